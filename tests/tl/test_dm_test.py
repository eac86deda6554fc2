"""What tl.dm_test computes: formulas, designs, error rates and bad input."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise._core.engine.executor import ThreadEngine
from countwise.stats._dm_test import rows as row_tests
from countwise.stats._dm_test.scores import preferred_levels
from tests.shared import real_data
from tests.storage import FORMATS, OUT_OF_CORE, assert_same, out_of_core


def make(counts, **obs):
    adata = ad.AnnData(counts)
    adata.var_names = [f"g{j:04}" for j in range(adata.n_vars)]
    for name, values in obs.items():
        adata.obs[name] = values
    return adata


def draw(rng, depths, n_genes, fold=1.0):
    """Counts whose genes each have their own dispersion, as real ones do and the DM's do not."""
    means, shapes = np.geomspace(1, 100, n_genes), rng.choice([0.7, 5.0, 100.0], n_genes)
    rates = means / means.sum() * rng.gamma(shapes, 1 / shapes, (len(depths), n_genes)) * fold
    return rng.poisson(np.asarray(depths)[:, None] * rates / rates.sum(axis=1, keepdims=True))


def run(adata, groupby="group", **options):
    """Return the results by group and feature."""
    cw.tl.dm_test(adata, groupby, **options)
    return (
        adata.uns["dm_test"]["results"]
        .astype({"group": str, "feature": str})
        .set_index(["group", "feature"])
        .sort_index()
    )


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    counts = draw(rng, rng.integers(30, 70, 48), 25)
    counts[:, 1] = 0
    return make(counts, group=list("aabc") * 12, donor=np.repeat(list("uvwxyz"), 8))


def test_default_is_the_test_written_out_densely():
    rng = np.random.default_rng(0)
    x = rng.multinomial(64, rng.dirichlet(np.geomspace(0.3, 6, 25), 48))
    inside, n = np.arange(48) % 4 == 2, np.full(48, 64)
    found = run(make(x, group=inside), groups=True, min_counts=1).loc["True"]
    present = x > 0
    rarity = np.sqrt(np.divide(64, x, out=np.zeros(x.shape), where=present)).sum(axis=0)
    draws = 2 ** np.minimum(preferred_levels(x.sum(axis=0) + 0.0, present.sum(axis=0) + 0.0, rarity, 48, 64.0), 5)
    scores = sum(w * stats.hypergeom.sf(0, 64, x, np.maximum(draws // k, 1)) for w, k in ((1, 1), (0.5, 8)))
    u, e = inside - inside.mean(), scores - scores.mean(axis=0)
    alpha0 = cw.stats.fit_dm(x).alpha0
    b = alpha0 * x.sum(axis=0) / n.sum()
    sd = np.sqrt((u**2).sum() * (e**2).sum(axis=0) / 47)
    z, skew = u @ e / sd, 48 * (u**3).sum() * (e**3).sum(axis=0) / (47 * 46) / sd**3
    deviate = stats.norm.isf(stats.t.sf(abs(z) * np.sqrt(46 / (47 - z**2)), 46))
    tail = np.where(z * skew > 0, stats.pearson3.sf(deviate, abs(skew)), stats.norm.sf(deviate))
    agrees = z * (x[inside].mean(axis=0) - x[~inside].mean(axis=0)) > 0
    z, tail = np.where(agrees, z, 0), np.minimum(np.where(agrees, tail, 0.5), 0.5)
    posterior = (x + b) / (n + alpha0)[:, None]
    expected = {
        "score": z,
        "pvalue": 2 * tail,
        "neg_log10_pvalue": -np.log10(2 * tail),
        "pvalue_adj": stats.false_discovery_control(2 * tail),
        "log2_fold_change": np.log2(posterior[inside].mean(axis=0) / posterior[~inside].mean(axis=0)),
        "n_counts": x.sum(axis=0),
        "fraction_group": (x[inside] > 0).mean(axis=0),
        "fraction_reference": (x[~inside] > 0).mean(axis=0),
    }
    assert agrees.mean() > 0.7
    for column, values in expected.items():
        np.testing.assert_allclose(found[column], values, rtol=1e-3, atol=1e-9, err_msg=column)


@pytest.mark.parametrize("null", ["dm", "multinomial"])
def test_parametric_nulls_use_the_variance_of_scipys_distributions(adata, null):
    adata = adata[:, 12:].copy()
    found = run(adata, null=null, alpha0=40.0).loc["a"]
    n, pi, inside = adata.X.sum(axis=1), adata.X.sum(axis=0) / adata.X.sum(), (adata.obs["group"] == "a").to_numpy()
    variance = stats.dirichlet_multinomial.var(40 * pi, n) if null == "dm" else stats.binom.var(n[:, None], pi)
    shares = [adata.X[side].sum(axis=0) / n[side].sum() for side in (inside, ~inside)]
    error = np.sqrt(sum(variance[side].sum(axis=0) / n[side].sum() ** 2 for side in (inside, ~inside))) / pi
    z = np.log(shares[0] / shares[1]) / error
    assert found["tested"].all()
    np.testing.assert_allclose(found["pvalue"], 2 * stats.norm.sf(abs(z)))
    np.testing.assert_allclose(found["log2_fold_change_pooled"], np.log2(shares[0] / shares[1]), atol=0.1)


@pytest.mark.parametrize("null", ["permutation", "dm", "multinomial"])
def test_a_gene_absent_from_a_group_is_finite_and_lower(adata, null):
    adata.X[(adata.obs["group"] == "b").to_numpy()] *= np.arange(25) % 2 == 0
    results = run(adata, null=null, min_counts=0)
    assert np.isfinite(results.to_numpy(float)).all()
    assert (results.loc["b"].iloc[3::2][["score", "log2_fold_change_pooled"]] < 0).all(axis=None)
    assert results.loc[("b", "g0001"), ["tested", "pvalue", "pvalue_adj", "log2_fold_change"]].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("sample_key", [None, "donor"])
def test_a_comparison_does_not_depend_on_the_other_groups(adata, sample_key, monkeypatch):
    monkeypatch.setattr(row_tests, "SUMS_PER_PASS", 1)
    alone = adata[adata.obs["group"] != "a"].copy()
    expected = run(alone, sample_key=sample_key).loc["c"]
    assert_same(run(adata, reference="b", sample_key=sample_key).loc["c"], expected, 1e-6)
    assert adata.uns["dm_test"]["names"].dtype.names == ("a", "c")

    adata.obs["is_b"] = adata.obs["group"] == "b"
    expected = run(adata, "is_b", sample_key=sample_key).loc["True"]
    for groups in ("all", "b", ["c", "b", "b"]):
        assert_same(run(adata, groups=groups, sample_key=sample_key).loc["b"], expected, 1e-6)


def test_a_mask_acts_like_subsetting(adata):
    adata.var["keep"] = np.arange(25) >= 20
    whole, part = run(adata[:, 20:].copy()).loc["a"], run(adata, mask_var="keep", correction="bonferroni").loc["a"]
    assert_same(part.drop(columns="pvalue_adj"), whole.drop(columns="pvalue_adj"))
    np.testing.assert_allclose(part["pvalue_adj"], np.minimum(5 * part["pvalue"], 1))


def test_unpaired_samples_are_tested_as_their_sums(adata):
    adata.obs["group"] = adata.obs["donor"] < "x"
    summed = make(adata.X.reshape(6, 8, -1).sum(axis=1), group=np.arange(6) < 3)
    assert_same(run(adata, sample_key="donor"), run(summed), 1e-7)


def paired(n_donors, n_genes=30, seed=0):
    """Donors differ by far more than the treatment, which raises the last gene."""
    rng = np.random.default_rng(seed)
    rates = np.repeat(rng.lognormal(6, 0.7, (n_donors, n_genes)), 2, axis=0)
    rates[1::2, -1] *= 1.5
    return make(rng.poisson(rates), group=["ctrl", "stim"] * n_donors, donor=np.arange(2 * n_donors) // 2)


def test_pairing_finds_what_donors_hide_and_is_exact():
    adata = paired(9)
    assert run(adata)["pvalue"].iloc[-1] > 0.02
    assert run(adata, sample_key="donor")["pvalue"].iloc[-1] == pytest.approx(2 / 2**9)
    summary = adata.uns["dm_test"]["comparisons"].loc["stim"]
    assert summary[["n_group", "n_reference", "n_pairs"]].tolist() == [9, 9, 9]
    assert summary["min_pvalue"] == pytest.approx(2 / 2**9)


def test_donors_of_one_condition_are_permuted_among_themselves():
    adata = paired(7)
    floors = []
    for rows in ([10], [10, 12], [10, 12, 13], [10, 13]):
        part = adata[[*range(10), *rows]].copy()
        assert np.isfinite(run(part, sample_key="donor")["score"]).all()
        floors.append(part.uns["dm_test"]["comparisons"]["min_pvalue"].iloc[0])
    np.testing.assert_allclose(floors, [2 / 32, 2 / 32, 2 / 64, 2 / 64])


@pytest.mark.compiled
@pytest.mark.parametrize("n_donors", [10, 30])
def test_paired_test_keeps_its_level(n_donors):
    pvalues = run(paired(n_donors, 1500), groups="stim", sample_key="donor")["pvalue"]
    assert 0.035 < (pvalues < 0.05).mean() < 0.065
    assert pvalues.iloc[-1] < 0.005


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("sizes", "depths"),
    [
        ((200, 200), (1000, 1000)),
        ((30, 370), (1000, 1000)),
        ((600, 600), (700, 2100)),
        ((24, 24), (1e6, 3e6)),
    ],
)
@pytest.mark.parametrize("reference", ["rest", False])
def test_no_difference_gives_uniform_pvalues_at_any_depths(sizes, depths, reference):
    adata = make(draw(np.random.default_rng(1), np.repeat(depths, sizes), 2000), group=np.repeat([True, False], sizes))
    results = run(adata, groups=True, reference=reference).query("tested")
    assert 0.025 < (results["pvalue"] < 0.05).mean() < 0.065
    assert (results["pvalue_adj"] < 0.05).sum() <= 1


@pytest.mark.compiled
def test_doubled_genes_are_found():
    group, changed = np.arange(400) < 200, np.arange(500) % 20 == 19
    counts = draw(np.random.default_rng(2), np.full(400, 2000), 500, np.where(np.outer(group, changed), 2, 1))
    results = run(make(counts, group=group), groups=True)
    logs = np.log1p(2000 * counts / counts.sum(axis=1, keepdims=True))
    by_t_test = stats.false_discovery_control(stats.ttest_ind(logs[group], logs[~group]).pvalue) < 0.05
    found = (results["pvalue_adj"] < 0.05) & (results["log2_fold_change"] > 0)
    assert found[changed].mean() >= 0.9 * by_t_test[changed].mean() > 0.8


@pytest.mark.compiled
def test_pvalues_that_underflow_still_rank():
    group = np.arange(4000) < 2000
    counts = draw(np.random.default_rng(3), np.full(4000, 5000), 20, np.where(np.outer(group, np.arange(20) > 9), 9, 1))
    results = run(make(counts, group=group), groups=True).query("pvalue == 0")
    assert len(results) > 1
    assert results["neg_log10_pvalue"].is_unique
    assert results["neg_log10_pvalue"].between(320, 1300).all()


@pytest.mark.compiled
@pytest.mark.parametrize("name", ["pbmc3k", "yeast_snf2"])
def test_thinning_real_samples_makes_no_discoveries(name):
    adata, rng = real_data(name), np.random.default_rng(0)
    alike = adata.obs.iloc[:, 0].isin(["Naive CD4 T", "WT"]).to_numpy()
    counts = sparse.csr_matrix(adata.X[alike])
    group = rng.permutation(counts.shape[0]) % 2 == 0
    counts.data = rng.binomial(counts.data, np.repeat(np.where(group, 1 / 3, 1), np.diff(counts.indptr)))
    assert (run(make(counts, group=group), groups=True)["pvalue_adj"] < 0.05).sum() < 3


@pytest.mark.compiled
def test_fold_changes_rank_essential_guides():
    from sklearn.metrics import average_precision_score

    adata = real_data("crispr_hap1")
    change = run(adata, "timepoint", reference="T0").loc["T18"]["log2_fold_change"]
    known = adata.var.query("in_CEGv2 or in_NEGv1")
    assert average_precision_score(known["in_CEGv2"], -change[known.index]) >= 0.94


@pytest.mark.compiled
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_result(adata, form):
    other = ad.AnnData(np.log1p(adata.X), adata.obs, adata.var, layers={"counts": FORMATS[form](adata.X)})
    assert_same(run(other, use="layers.counts"), run(adata))


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_files_and_dask_give_the_same_result(adata, how, tmp_path):
    held = out_of_core(adata, how, tmp_path, rows=13)
    for options in ({}, {"reference": "b"}, {"sample_key": "donor"}, {"within": "donor"}):
        assert_same(run(held, **options), run(adata, **options), 1e-7)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("options", "passes"), [({}, 2), ({"reference": "b"}, 2), ({"sample_key": "donor"}, 1), ({"within": "donor"}, 2)]
)
def test_a_file_is_read_at_most_twice(adata, options, passes, tmp_path, monkeypatch):
    reads, scan = [], ThreadEngine.scan
    monkeypatch.setattr(ThreadEngine, "scan", lambda self, *job: reads.append(self.in_memory) or scan(self, *job))
    run(out_of_core(adata, "backed_csr", tmp_path), **options)
    assert reads.count(False) == passes


@pytest.mark.parametrize("reference", ["rest", "b"])
def test_unlabelled_and_empty_cells_and_unused_categories_are_left_out(adata, reference, caplog):
    expected = run(adata[5:].copy(), reference=reference)
    adata.obs["group"] = pd.Categorical([None] * 3 + adata.obs["group"].tolist()[3:], categories=list("azbc"))
    adata.X[3:5] = 0
    assert_same(run(adata, reference=reference), expected, 1e-7)
    assert "3 samples have no label" in caplog.text
    assert "2 samples have no counts" in caplog.text


def test_a_one_cell_group_cannot_beat_its_permutations(adata, caplog):
    adata.obs["group"] = ["lone"] + ["crowd"] * 47
    adata.X[0, 5] = 500
    assert run(adata)["pvalue"].min() == pytest.approx(2 / 48)
    assert "tl.dm_regression" in caplog.text


@pytest.mark.parametrize("null", ["permutation", "dm"])
@pytest.mark.parametrize(
    "counts", [[[50, 3], [2, 60]], [[30], [40], [5], [9]], [[9, 18], [10, 20], [30, 60], [5, 10]], 40 * np.eye(4)]
)
def test_degenerate_tables_give_finite_results(counts, null):
    results = run(make(np.array(counts), group=np.arange(len(counts)) % 2), null=null)
    assert np.isfinite(results.to_numpy(float)).all()
    assert results["pvalue"].between(0, 1).all()


def test_says_when_nothing_is_tested(adata, caplog):
    assert (run(adata, min_counts=10**6, sample_key="donor")["pvalue_adj"] == 1).all()
    assert "No feature was tested for 'a', 'b', 'c'" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "grop"}, "Did you mean 'group'"),
        ({"groupby": "same"}, "needs two groups.*only 'x'"),
        ({"groupby": "blank"}, "empty string"),
        ({"groups": ["a", "q"]}, "groups='q' has no members.*'a', 'b', 'c'"),
        ({"reference": "q"}, "reference='q' has no members"),
        ({"groups": "a", "reference": "a"}, "leaves no group"),
        ({"groups": []}, "leaves no group"),
        ({"groupby": "dead", "groups": True}, "No member of group 'True'"),
        ({"groupby": "dead", "groups": False}, "nothing to compare group 'False'"),
        ({"groupby": "dead", "reference": True}, "no member of the reference 'True'"),
        ({"sample_key": "patchy"}, r"group 'c'.*and a label in adata.obs\['patchy'\]"),
        ({"paired": True}, "needs sample_key"),
        ({"paired": True, "sample_key": "group"}, "in one only"),
        ({"within": "group"}, "both adata.obs"),
        ({"null": "poisson"}, "null must be one of"),
        ({"correction": "holm"}, "correction must be one of"),
        ({"min_counts": -1}, "min_counts must be"),
        ({"alpha0": 0}, "alpha0 must be"),
        ({"layer": "logged"}, "needs raw counts"),
        ({"key_added": "a/b"}, "key_added"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(adata, options, message):
    adata.X[0] = 0
    adata.layers["logged"] = np.log1p(adata.X)
    patchy = adata.obs["donor"].where(adata.obs["group"] != "c")
    adata.obs = adata.obs.assign(same="x", blank=["", "x"] * 24, dead=np.arange(48) == 0, patchy=patchy)
    before = adata.copy()
    with pytest.raises((ValueError, KeyError), match=message):
        cw.tl.dm_test(adata, **{"groupby": "group", **options})
    assert_same(adata, before)
