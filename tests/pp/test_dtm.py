import anndata as ad
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.cluster import hierarchy
from skbio import TreeNode

import countwise as cw
from countwise._core import checks
from countwise.stats import Tree
from countwise.stats._dtm import model
from tests.storage import FORMATS, assert_same, out_of_core, round_trip

NEWICK = "((a:1,b:1,c:1)Left:2,((d,(e,f)0.97)'100:g__Right',gone):1,g)Root;"
LINEAGES = ["k__B; p__F; g__X", "k__B; p__F; g__X", "k__B; p__F; g__Y", "k__B; p__P", "k__B; p__P", "k__B", None]


@pytest.fixture
def adata():
    tree = Tree.from_newick(NEWICK).prune(list("abcdefg"))
    simulated = cw.datasets.simulate_tree(12, tree=tree, alpha0=[8, 2, 15, 4], depth=[0, 1, 9, 30, 70, 400] * 2)
    simulated.var["Taxon"] = pd.Categorical(LINEAGES)
    del simulated.uns["simulation"]
    return simulated[:, list("gcafbed")].copy()


def run(adata, tree=NEWICK, **options):
    return cw.pp.dtm_residuals(adata, tree, copy=True, **{"dtype": "float64", **options})


def values(adata):
    return adata.obsm["dtm_residuals"].toarray()


def contrast(x, total, pi, alpha0):
    with mpmath.workdps(40):
        observed, inverse = mpmath.mpf(int(x)) / int(total), 1 / mpmath.mpf(alpha0)
        return float(mpmath.fsum(mpmath.log((observed + m * inverse) / (pi + m * inverse)) for m in range(int(x))))


@pytest.mark.parametrize("alpha0", [None, 1e-8, 1e14, np.inf])
def test_residuals_match_the_definition(adata, alpha0):
    result = run(adata, alpha0=alpha0)
    branches, nodes = (result.uns["dtm_residuals"][name] for name in ("branches", "nodes"))
    tree, counts = Tree.from_branches(branches), adata.to_df()
    expected, reached = np.zeros((2, 12, len(branches)))
    for k, branch in enumerate(branches.itertuples()):
        x, total = (counts[tree.leaves_under(node)].sum(axis=1).to_numpy() for node in (branch.child, branch.parent))
        assert (branch.pi, branch.n_counts) == (x.sum() / total.sum(), x.sum())
        reached[:, k] = x > 0
        for i in np.flatnonzero(x):
            expected[i, k] = contrast(x[i], total[i], branch.pi, nodes.loc[branch.parent, "alpha0"])
    np.testing.assert_allclose(values(result), np.sign(expected) * np.sqrt(np.abs(expected)), atol=1e-9)
    assert result.obsm["dtm_residuals"].nnz == reached.sum()
    assert isinstance(result.obsm["dtm_residuals"], sparse.csr_matrix)


def test_a_star_tree_is_the_flat_model(adata):
    result = run(adata, f"({','.join(adata.var_names)});")
    cw.pp.dm_residuals(adata, dtype="float64")
    tree, flat = result.uns["dtm_residuals"], adata.uns["dm_residuals"]
    np.testing.assert_allclose(values(result), adata.layers["dm_residuals"].toarray(), atol=1e-9)
    assert tree["nodes"]["alpha0"].item() == pytest.approx(flat["alpha0"], rel=1e-9)
    assert tree["log_likelihood"] == pytest.approx(flat["log_likelihood"], abs=1e-9)


def test_the_tables_describe_the_pruned_tree(adata):
    entry = run(adata).uns["dtm_residuals"]
    branches = entry["branches"]
    assert branches["parent"].tolist() == [0, 1, 1, 1, 0, 5, 5, 7, 7, 0]
    assert branches["depth"].tolist() == [0, 1, 1, 1, 0, 1, 1, 2, 2, 0]
    assert branches["n_leaves"].tolist() == [3, 1, 1, 1, 3, 1, 2, 1, 1, 1]
    assert branches["taxon"].tolist() == ["Left"] * 4 + ["g__Right"] * 5 + ["Root"]
    assert entry["nodes"]["n_children"].to_dict() == {0: 3, 1: 3, 5: 2, 7: 2}
    pruned = "((a:1.0,b:1.0,c:1.0)Left:2.0,(d,(e,f)0.97)'100:g__Right',g);"
    assert Tree.from_branches(branches[::-1]).to_newick() == pruned
    with pytest.raises(ValueError, match="whole table"):
        Tree.from_branches(branches[2:])


def test_a_taxonomy_labels_the_branches_of_a_phylogeny(adata):
    taxa = run(adata, taxonomy_key="Taxon").uns["dtm_residuals"]["branches"]["taxon"]
    assert taxa.tolist() == ["p__F", "g__X", "g__X", "g__Y", "k__B", "p__P", "k__B", "p__P", "k__B", ""]


def test_a_taxonomy_is_a_tree_pooled_by_rank(adata):
    adata.var[["kingdom", "phylum", "genus"]] = adata.var["Taxon"].str.split("; ", expand=True)
    result = run(adata, "Taxon", concentration="depth")
    assert_same(run(adata, ["kingdom", "phylum", "genus"], concentration="depth"), result)
    nodes = result.uns["dtm_residuals"]["nodes"].set_index("taxon")
    assert nodes["depth"].to_dict() == {"": 0, "k__B": 1, "p__F": 2, "g__X": 3, "p__P": 2}
    assert nodes.loc["p__F", "alpha0"] == nodes.loc["p__P", "alpha0"]
    assert result.uns["dtm_residuals"]["branches"].set_index("name").loc["c", "taxon"] == "g__Y"


def test_every_form_of_a_tree_gives_the_same(adata):
    assert_same(run(adata, Tree.from_newick(NEWICK)), run(adata))
    assert_same(run(adata, TreeNode.read([NEWICK], convert_underscores=False)), run(adata))
    linkage = hierarchy.linkage(adata.X.toarray().T)
    assert_same(run(adata, linkage), run(adata, Tree.from_linkage(linkage, adata.var_names)))


@pytest.mark.parametrize("form", FORMATS)
def test_storage_does_not_matter(adata, form):
    other = ad.AnnData(obs=adata.obs, var=adata.var, layers={"counts": FORMATS[form](adata.X.toarray())})
    np.testing.assert_array_equal(values(run(other, use="layers.counts")), values(run(adata)))


@pytest.mark.compiled
def test_threads_and_blocks_do_not_matter():
    adata = cw.datasets.simulate_tree(1500, 600, depth=3000, alpha0=100)
    one, two = (run(adata, adata.uns["tree"], n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_same(one, two, rtol=1e-13)
    tail = run(adata[-5:].copy(), None, fit_from=one)
    np.testing.assert_allclose(values(tail), values(one)[-5:], atol=1e-9)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_names_matter_only_where_names_are_matched(adata):
    expected = values(run(adata, "Taxon"))
    adata.var_names = ["a", "a", "a-1", "", "", "b", "c"]
    np.testing.assert_array_equal(values(run(adata, "Taxon")), expected)
    with pytest.raises(ValueError, match="more than once: 'a'"):
        run(adata)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_saved_fit_applies_to_new_samples(adata, tmp_path, suffix):
    fitted = run(adata, concentration="depth", taxonomy_key=["Taxon"])
    saved = round_trip(fitted, tmp_path, suffix)
    assert_same(saved, fitted)
    for tree in (None, NEWICK):
        applied = run(adata[3:8, ::-1].copy(), tree, fit_from=saved)
        np.testing.assert_allclose(values(applied), values(fitted)[3:8], atol=1e-9)
    for table in ("nodes", "branches"):
        assert_same(applied.uns["dtm_residuals"][table], fitted.uns["dtm_residuals"][table])


@pytest.mark.filterwarnings("ignore:X converted to numpy array")
def test_new_samples_may_lack_features_and_show_unseen_ones(adata):
    counts = adata.to_df()
    fitted = run(ad.AnnData(counts.assign(a=0, e=0, f=0)))
    applied = run(adata, None, fit_from=fitted)
    assert np.isfinite(values(applied)).all()
    total, alpha0 = counts[["a", "b", "c"]].sum(axis=1), fitted.uns["dtm_residuals"]["nodes"].loc[1, "alpha0_cautious"]
    row = counts["a"].argmax()
    expected = contrast(counts["a"].max(), total.iloc[row], 0.5 / counts[["b", "c"]].sum().sum(), alpha0)
    assert values(applied)[row, 1] == pytest.approx(np.sqrt(expected))
    lacking, zeroed = (run(ad.AnnData(new), fit_from=fitted) for new in (counts.drop(columns="b"), counts.assign(b=0)))
    np.testing.assert_array_equal(values(lacking), values(zeroed))


def test_a_second_call_replaces_the_first(adata):
    expected = cw.pp.dtm_residuals(adata, "Taxon", key_added="tree_fit", copy=True)
    assert cw.pp.dtm_residuals(adata, NEWICK, key_added="tree_fit") is None
    cw.pp.dtm_residuals(adata, "Taxon", key_added="tree_fit")
    assert_same(adata, expected)
    assert adata.obsm["tree_fit"].dtype == np.float32


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tree": None}, TypeError, "needs a tree"),
        ({"tree": 3}, TypeError, "must be a stats.Tree"),
        ({"tree": "tree.nwk"}, KeyError, "read_newick"),
        ({"tree": "(a,b,c,d,e);"}, ValueError, "2 of 7 features are not tips of the tree: 'g', 'f'"),
        ({"taxonomy_key": "taxon"}, KeyError, "Did you mean 'Taxon'"),
        ({"concentration": "nodes"}, ValueError, "must be one of"),
        ({"alpha0": [1, 2]}, ValueError, "each of the 4 internal nodes"),
        ({"alpha0": -1}, ValueError, "positive"),
        ({"alpha0": 1, "concentration": "depth"}, ValueError, "not both"),
        ({"fit_from": ad.AnnData()}, KeyError, "Run countwise.pp.dtm_residuals"),
        ({"fit_from": ad.AnnData(), "alpha0": 1}, ValueError, "takes no alpha0"),
    ],
)
def test_bad_arguments_leave_adata_alone(adata, options, error, message):
    before = adata.copy()
    with pytest.raises(error, match=message):
        cw.pp.dtm_residuals(adata, **{"tree": NEWICK, **options})
    assert_same(adata, before)


def test_bad_data_is_named(adata, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="in memory"):
        run(out_of_core(adata, "dask_csr", tmp_path))
    with pytest.raises(ValueError, match="at least two leaves"):
        run(adata[:, :1])
    with pytest.raises(ValueError, match="all zero"):
        run(adata[:1])
    with pytest.raises(ValueError, match="no branch: 'g'"):
        run(adata, fit_from=run(adata[:, 1:]))
    with pytest.raises(ValueError, match="another tree"):
        run(adata, "Taxon", fit_from=run(adata))
    damaged = run(adata)
    damaged.uns["dtm_residuals"]["nodes"] = damaged.uns["dtm_residuals"]["nodes"][1:]
    with pytest.raises(ValueError, match="same tree"):
        run(adata, fit_from=damaged)
    monkeypatch.setattr(model, "check_allocation", lambda n_bytes, *why: checks.check_allocation(n_bytes * 1e12, *why))
    with pytest.raises(MemoryError, match="nonzero branches"):
        run(adata)
    adata.X = adata.X.toarray().astype(float)
    adata.X[4, 1] = 0.5
    with pytest.raises(ValueError, match="'sample_4', gene 'c'"):
        run(adata)
