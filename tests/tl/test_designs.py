"""What dm_test and Clipper share: labels, pairs, within=, and designs whose sides differ in depth."""

import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from countwise._core.engine.executor import ThreadEngine
from tests.shared import real_data
from tests.simulated_studies import bursty
from tests.storage import OUT_OF_CORE, assert_same, out_of_core, round_trip

METHODS = ["dm_test", "clipper"]


def cells(n_cells=144, n_genes=60, seed=0):
    """Four donors, three conditions and two types. The first 25 genes are raised by "stim"."""
    rng, row = np.random.default_rng(seed), np.arange(n_cells)
    obs = {
        "condition": np.array(["ctrl", "stim", "drug"])[row % 3],
        "donor": np.array(list("wxyz"))[row // 3 % 4],
        "type": np.array(["B", "T/NK"])[row // 12 % 2],
    }
    rates = rng.gamma(3, 1, n_genes) * rng.gamma(5, 0.2, (n_cells, n_genes))
    rates[row % 3 == 1, :25] *= 3
    return ad.AnnData(rng.poisson(rates), obs=pd.DataFrame(obs, index=row.astype(str)))


def run(method, adata, groupby="condition", **options):
    getattr(cw.tl, method)(adata, groupby, **{"groups": "all", **options})
    return adata.uns[method]


def n_found(entry):
    results = entry["results"]
    return int((results["discovery"] if "discovery" in results else results["pvalue_adj"] <= 0.05).sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"reference": "ctrl"}, {"sample_key": "donor"}])
def test_within_equals_each_subset_on_its_own(method, options):
    adata = cells()
    together = run(method, adata, within="type", **options)["results"]
    for name in ("B", "T/NK"):
        alone = run(method, adata[adata.obs["type"] == name].copy(), **options)["results"]
        assert_same(together[together["within"] == name].drop(columns="within").reset_index(drop=True), alone, 1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sample_key", [None, "donor"])
def test_a_type_that_cannot_be_tested_is_reported_and_skipped(method, sample_key, caplog, tmp_path):
    adata = cells()
    adata = adata[(adata.obs["type"] == "B") | (adata.obs["condition"] != "ctrl")].copy()
    entry = run(method, adata, groups="stim", reference="ctrl", within="type", sample_key=sample_key)
    assert entry["comparisons"].index.tolist() == ["B|stim"]
    assert entry["skipped"]["within"].tolist() == ["T/NK"]
    assert "reference 'ctrl'" in entry["skipped"]["reason"][0]
    assert "'T/NK|stim' cannot be tested" in caplog.text
    # The entry has the same layout with and without sample_key.
    assert_same(round_trip(ad.AnnData(uns=adata.uns), tmp_path, "zarr" if sample_key else "h5ad").uns[method], entry)
    adata.obs["copy"] = adata.obs["condition"]
    with pytest.raises(ValueError, match="cannot be tested"):
        run(method, adata, within="copy", sample_key=sample_key)


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
@pytest.mark.parametrize("sample_key", [None, "donor"])
def test_clipper_within_on_files_and_dask(how, sample_key, tmp_path):
    adata = cells()
    adata.X[adata.obs["condition"] == "drug"] *= 3
    options = {"within": "type", "sample_key": sample_key}
    held = out_of_core(adata, how, tmp_path, rows=50)
    assert_same(run("clipper", held, **options), run("clipper", adata, **options), 1e-9)


@pytest.mark.compiled
def test_clipper_sums_all_types_in_one_pass(tmp_path, monkeypatch):
    reads, scan = [], ThreadEngine.scan
    monkeypatch.setattr(ThreadEngine, "scan", lambda self, *job: reads.append(self.in_memory) or scan(self, *job))
    run("clipper", out_of_core(cells(), "backed_csr", tmp_path), within="type", sample_key="donor")
    assert reads.count(False) == 1


def test_clipper_groups_are_single_calls_stacked():
    adata = cells()
    adata.var["peak"] = np.arange(60) // 6
    many = run("clipper", adata, reference="ctrl", region_key="peak")
    for group in ("drug", "stim"):
        one = run("clipper", adata, groups=None, group=group, reference="ctrl", region_key="peak")
        for table in ("results", "regions"):
            np.testing.assert_array_equal(many[table].query("group == @group")["score"], one[table]["score"])
        assert many["comparisons"].loc[group, "n_reference"] == one["n_reference"] == 48


@pytest.mark.parametrize("method", METHODS)
def test_a_group_named_rest_is_not_taken_for_all_others_in_silence(method, caplog):
    adata = cells()
    expected = run(method, adata, groups="stim", reference="ctrl")["results"]
    against_all = run(method, adata, groups="stim")["results"]
    adata.obs["condition"] = adata.obs["condition"].replace("ctrl", "rest")
    assert_same(run(method, adata, groups="stim", reference="rest")["results"], expected)
    assert "that group alone" in caplog.text
    assert_same(run(method, adata, groups="stim")["results"], against_all)
    assert "all other groups together" in caplog.text
    caplog.clear()
    assert_same(run(method, adata, groups="stim", reference=None)["results"], against_all)
    assert "'rest'" not in caplog.text


@pytest.mark.parametrize("method", METHODS)
def test_keywords_keep_their_meaning_where_it_is_not_in_doubt(method):
    adata = cells()
    adata.obs["three"] = adata.obs["condition"].replace({"drug": "all", "ctrl": "rest"})
    adata.obs["two"] = adata.obs["three"].replace("all", "stim")
    assert len(run(method, adata, "three")["comparisons"]) == 3
    assert run(method, adata, "three", groups=["all"])["comparisons"].index.tolist() == ["all"]
    assert run(method, adata, "three", groups="rest", reference="rest")["comparisons"]["n_reference"].item() == 96
    assert len(run(method, adata, "two", reference="rest")["comparisons"]) == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda adata: run("dm_test", adata),
        lambda adata: run("clipper", adata),
        lambda adata: cw.tl.oasis_test(adata, groupby="condition"),
        lambda adata: cw.tl.dm_regression(adata, "~ condition", sample_key="donor"),
    ],
)
def test_labels_that_differ_only_in_case_are_pointed_out(call, caplog):
    adata = cells()
    adata.obs["condition"] = adata.obs["condition"].replace("drug", "Ctrl ")
    call(adata)
    assert "differ only in case or blanks: 'Ctrl ', 'ctrl'" in caplog.text


@pytest.mark.parametrize("method", METHODS)
def test_a_replicate_with_no_counts_leaves_its_partner_unpaired(method):
    adata = cells()
    adata = adata[adata.obs["condition"] != "drug"].copy()
    empty = (adata.obs["condition"] == "stim") == adata.obs["donor"].isin(["w", "x"])
    adata.X[empty.to_numpy()] = 0
    entry = run(method, adata, groups="stim", sample_key="donor", paired=True)
    assert entry["comparisons"][["n_group", "n_reference", "n_pairs"]].iloc[0].tolist() == [2, 2, 0]
    assert_same(entry["results"], run(method, adata[~empty].copy(), groups="stim", sample_key="donor")["results"])


def test_dm_test_can_require_or_ignore_pairs():
    adata = cells()
    options = {"groups": "stim", "reference": "ctrl", "sample_key": "donor"}
    assert_same(run("dm_test", adata, paired=True, **options)["results"], run("dm_test", adata, **options)["results"])
    free = run("dm_test", adata, paired=False, **options)
    assert free["comparisons"][["n_pairs", "min_pvalue"]].iloc[0].tolist() == pytest.approx([0, 2 / 70])
    adata.obs["library"] = adata.obs["condition"] + adata.obs["donor"]
    assert_same(free["results"], run("dm_test", adata, **options | {"sample_key": "library"})["results"], 1e-9)


def test_the_array_function_is_the_wrapper():
    adata = cells()
    shuffled = adata.obs.iloc[::-1]
    found = cw.stats.dm_test(adata.to_df(), shuffled["condition"], samples=shuffled["donor"], within=shuffled["type"])
    assert_same(found.results, run("dm_test", adata, sample_key="donor", within="type")["results"])
    with pytest.raises(ValueError, match="groupby has 3 values, but there are 144 samples"):
        cw.stats.dm_test(adata.X, list("abc"))


@pytest.mark.compiled
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n_donors", "share"), [(8, 0.01), (20, 0.05), (30, 0.03)])
def test_a_few_cells_of_each_donor_against_the_rest_give_nothing(method, n_donors, share):
    rng = np.random.default_rng(1)
    obs = {"donor": rng.integers(n_donors, size=3000), "rare": rng.random(3000) < share}
    adata = ad.AnnData(bursty(3000, 1200, 1), obs=obs)
    assert n_found(run(method, adata, "rare", groups=True, sample_key="donor")) == 0
    adata.X[np.ix_(obs["rare"], np.arange(1200) % 4 == 0)] += 3
    assert n_found(run(method, adata, "rare", groups=True, sample_key="donor")) > 200


@pytest.mark.compiled
@pytest.mark.parametrize("normalize", ["tmm", "robust", "total"])
@pytest.mark.parametrize("kept", [0.8, 1 / 3])
def test_clipper_is_not_misled_by_the_depth_of_cells(normalize, kept):
    counts, rng = bursty(800, 1200, 2), np.random.default_rng(2)
    counts[:400] = rng.binomial(counts[:400], kept)
    adata = ad.AnnData(counts, obs={"shallow": np.arange(800) < 400})
    entry = run("clipper", adata, "shallow", groups=True, normalize=normalize)
    assert n_found(entry) == 0
    assert abs(entry["results"]["log2_fold_change"][-300:].median()) < 0.06


@pytest.mark.compiled
def test_shuffled_cell_types_within_donors_give_nothing_and_stimulation_much(caplog):
    kang, rng = real_data("kang_ifnb"), np.random.default_rng(0)
    by_donor = kang.obs.groupby("donor", observed=True)["cell_type"]
    kang.obs["shuffled"] = by_donor.transform(lambda types: rng.permutation(types.to_numpy()))
    assert n_found(run("dm_test", kang, "shuffled", sample_key="donor")) == 0
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        monocytes = kang[kang.obs["cell_type"] == "CD14 Mono"].copy()
        assert n_found(run("dm_test", monocytes, reference="ctrl", sample_key="donor")) > 1100
    assert "too few" not in caplog.text


def test_the_pooled_fold_change_shares_out_one_count():
    adata = ad.AnnData(np.array([[1, 59], [0, 40], [7, 143], [2, 148]]), obs={"group": list("aabb")})
    results = run("dm_test", adata, "group", groups="a")["results"].set_index("feature")
    # Of the one count, the group gets a quarter, as it has a quarter of the depth.
    assert results.loc["0", "log2_fold_change_pooled"] == pytest.approx(np.log2((1.25 / 100) / (9.75 / 300)))


@pytest.mark.parametrize("sample_key", [None, "row"])
def test_a_small_group_that_lacks_a_gene_gets_half_a_count(sample_key):
    counts = np.tile([2, 0, 1, 497], (1000, 1))
    counts[:2] = [0, 0, 1, 349]
    counts[2] = [2, 1, 1, 496]
    adata = ad.AnnData(counts, obs={"small": np.arange(1000) < 2, "row": np.arange(1000)})
    results = run("dm_test", adata, "small", sample_key=sample_key)["results"].sort_values("feature")
    small, large = (results.loc[results["group"] == name, "log2_fold_change_pooled"] for name in ("True", "False"))
    # Of the first gene 2.8 counts are expected. Of the second so few that half a count would be a rise.
    np.testing.assert_allclose(small[:3], np.log2([0.5 / 2.8, 1 / 2, 500 / 350]), atol=0.01)
    np.testing.assert_allclose(large, -small)


@pytest.mark.compiled
@pytest.mark.parametrize("sample_key", [None, "donor"])
def test_the_score_and_both_fold_changes_agree_in_sign(sample_key):
    counts, rng = bursty(600, 400, 3), np.random.default_rng(3)
    small = np.arange(600) < 60
    counts[small] = rng.binomial(counts[small], 0.15 * (np.arange(400) % 3 > 0))
    adata = ad.AnnData(counts, obs={"small": small, "donor": rng.integers(10, size=600)})
    results = run("dm_test", adata, "small", sample_key=sample_key)["results"].query("score != 0")
    assert len(results) > 300
    for column in ("log2_fold_change", "log2_fold_change_pooled"):
        assert (np.sign(results[column]) == np.sign(results["score"])).all()


@pytest.mark.compiled
def test_deep_counts_with_two_modes_keep_the_power_of_ranks():
    from scipy import stats

    rng, group = np.random.default_rng(4), np.arange(200) < 100
    levels = np.where(rng.random((200, 300)) < 0.2, 60, 1) * rng.lognormal(2.5, 0.5, (200, 300))
    levels[group, :30] *= 0.6
    adata = ad.AnnData(rng.poisson(levels), obs={"group": group})
    shares = adata.X / adata.X.sum(axis=1, keepdims=True)
    by_ranks = stats.false_discovery_control(stats.mannwhitneyu(shares[group], shares[~group]).pvalue) <= 0.05
    results = run("dm_test", adata, "group", groups=True)["results"].query("pvalue_adj <= 0.05")
    assert by_ranks[:30].sum() > 20
    assert (results["feature"].astype(int) < 30).sum() >= 0.7 * by_ranks[:30].sum()


def test_rarefied_counts_give_one_answer_in_any_order_of_the_rows():
    rng = np.random.default_rng(0)
    groups = np.repeat(["a", "b"], [10, 19])
    for depth in (1000, 2000, 5000, 20000):
        counts = rng.multinomial(depth, np.full(50, 0.02), len(groups))
        forward, backward = (
            cw.stats.dm_test(counts[::step], groups[::step]).results.sort_values(["group", "feature"])["pvalue"]
            for step in (1, -1)
        )
        np.testing.assert_allclose(forward, backward, rtol=1e-6)


def test_one_misspelt_name_does_not_make_labels_go_by_position():
    counts = pd.DataFrame(np.arange(1, 13).reshape(4, 3) * 10, index=list("abcd"))
    with pytest.raises(ValueError, match="in another order, but lacks 'a'"):
        cw.stats.dm_test(counts, pd.Series(list("xxyy"), index=list("dcbA")))
    assert len(cw.stats.dm_test(counts, pd.Series(list("xxyy"), index=list("Abcd"))).results)
