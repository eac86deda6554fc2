import numpy as np
import pytest
import scanpy as sc
from scipy import stats

import countwise as cw
from tests.storage import round_trip


@pytest.fixture
def adata():
    data = cw.datasets.simulate_strains(12, 10, depth=30)
    cw.tl.oasis_test(data, table_key="anchor")
    return data


@pytest.mark.parametrize("log", [False, True])
def test_the_curves_are_scipys_ecdfs(adata, log):
    ax = cw.pl.pvalue_ecdf(adata, log=log, show=False)
    assert ax.get_xscale() == ("log" if log else "linear")
    for line, column in zip(ax.lines, ("pvalue", "chi2_pvalue"), strict=False):
        levels, shares = line.get_data()
        np.testing.assert_allclose(shares, stats.ecdf(adata.uns["oasis"]["results"][column]).cdf.evaluate(levels))
    np.testing.assert_array_equal(*ax.lines[2].get_data())


def test_untested_features_are_left_out(adata):
    cw.tl.dm_test(adata, "strain")
    tested = adata.uns["dm_test"]["results"]["tested"]
    assert not tested.all()
    assert f"of {tested.sum() // 2} tests" in cw.pl.pvalue_ecdf(adata, key="dm_test", show=False).get_ylabel()
    adata.uns["dm_test"]["results"]["tested"] = False
    with pytest.raises(ValueError, match="nothing was tested"):
        cw.pl.pvalue_ecdf(adata, key="dm_test")


def test_a_missing_or_ambiguous_result_is_named(adata):
    adata.uns = {"first": adata.uns["oasis"], "second": adata.uns["oasis"]}
    with pytest.raises(ValueError, match="'first', 'second'"):
        cw.pl.pvalue_ecdf(adata)
    adata.uns = {}
    with pytest.raises(KeyError, match="Run countwise"):
        cw.pl.pvalue_ecdf(adata)


def assert_curves(ax, *samples):
    assert len(ax.lines) == len(samples) + 1
    for line, pvalues in zip(ax.lines, samples, strict=False):
        levels, shares = line.get_data()
        np.testing.assert_allclose(shares, stats.ecdf(pvalues).cdf.evaluate(levels))


@pytest.fixture
def cells():
    data = cw.datasets.simulate_dm(48, 20, depth=300)
    data.obs["two"], data.obs["three"], data.obs["half"] = list("ab") * 24, list("abc") * 16, np.repeat(list("xy"), 24)
    data.var["null"] = np.arange(20) < 8
    return data


def rank_genes(cells, groupby, **options):
    logged = cells.copy()
    sc.pp.log1p(logged)
    sc.tl.rank_genes_groups(logged, groupby, **({"method": "wilcoxon"} | options))
    cells.uns["rank_genes_groups"] = logged.uns["rank_genes_groups"]


def test_our_test_beside_scanpys_on_the_known_nulls(cells, tmp_path):
    cw.tl.dm_test(cells, "two", min_counts=0)
    rank_genes(cells, "two")
    nulls = cells.var_names[:8]
    ours = cw.get.results(cells, group="a").set_index("feature").loc[nulls, "pvalue"].dropna()
    theirs = sc.get.rank_genes_groups_df(cells, "a").set_index("names").loc[nulls, "pvals"]
    saved = round_trip(cells, tmp_path, "h5ad")
    for subset in ("null", cells.var["null"], list(cells.var["null"]), nulls, set(nulls)):
        ax = cw.pl.pvalue_ecdf(saved, ["dm_test", "rank_genes_groups"], subset=subset, show=False)
        assert_curves(ax, ours, theirs)
    assert ax.lines[1].get_label() == "scanpy's wilcoxon: 8 tests of 'rank_genes_groups'"
    assert "subset" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("groupby", "options", "n_times"),
    [("two", {}, 1), ("three", {}, 3), ("three", {"groups": ["a", "b"]}, 2), ("three", {"reference": "c"}, 2)],
)
def test_only_mirror_images_count_once(cells, groupby, options, n_times):
    rank_genes(cells, groupby, **options)
    assert f"of {20 * n_times} tests" in cw.pl.pvalue_ecdf(cells, show=False).get_ylabel()
    cw.tl.dm_test(cells, groupby, **options)
    n_tested = cells.uns["dm_test"]["results"].query("tested")["feature"].nunique()
    assert f"of {n_tested * n_times} tests" in cw.pl.pvalue_ecdf(cells, show=False).get_ylabel()


def test_two_groups_count_once_in_each_stratum(cells):
    cw.tl.dm_test(cells, "two", within="half")
    expected = cw.get.results(cells, group="a").query("tested")["pvalue"]
    ax = cw.pl.pvalue_ecdf(cells, show=False)
    assert_curves(ax, expected)
    assert f"of {len(expected)} tests" in ax.get_ylabel()


def test_a_mask_of_features_selects_the_tables_that_it_covers(adata):
    is_null = adata.var["marks"] == "none"
    is_null.iloc[np.argmax(is_null)] = False
    whole = is_null.groupby(adata.var["anchor"], observed=True).all()
    expected = adata.uns["oasis"]["results"].loc[whole.index[whole]]
    assert len(expected) == 6
    assert_curves(cw.pl.pvalue_ecdf(adata, subset=is_null, show=False), expected["pvalue"], expected["chi2_pvalue"])


def test_samples_are_chosen_by_name(cells):
    cw.tl.dm_evalues(cells)
    ax = cw.pl.pvalue_ecdf(cells, subset=cells.obs_names[:9], show=False)
    assert_curves(ax, cells.obs["dm_evalue_pvalue"][:9])
    assert "9 samples" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("wilcoxon", {"subset": ["no such gene"]}, "selects nothing"),
        ("wilcoxon", {"subset": [True, False]}, "each of the 20 features"),
        ("wilcoxon", {"group": "z"}, "group='z' is not in"),
        ("wilcoxon", {"within": "x"}, "leave out within"),
        ("wilcoxon", {"key": []}, "no result"),
        ("logreg", {}, "gives none"),
    ],
)
def test_mistakes_are_named(cells, method, options, message):
    rank_genes(cells, "two", method=method)
    with pytest.raises((KeyError, ValueError), match=message):
        cw.pl.pvalue_ecdf(cells, **options)
