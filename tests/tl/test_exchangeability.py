import pickle

import anndata as ad
import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise.stats._vtest import api, squared
from tests.stats.vtest import oracle
from tests.storage import OUT_OF_CORE, assert_same, dense, out_of_core, round_trip


@pytest.fixture
def adata():
    """Two clusters with more cells than genes, one with fewer, one of two cells, and an unlabelled cell."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.array(["a/b", "mixed", "small", "tiny", None]), [40, 40, 9, 2, 1]))
    X = oracle.example("counts", 92, 14)
    X[np.flatnonzero(labels == "mixed")[:20]] += 3
    data = ad.AnnData(sparse.csr_matrix(X), layers={"root": np.sqrt(X)}, obsm={"X_pca": rng.normal(size=(92, 6))})
    data.obs["cluster"] = pd.Categorical(labels)
    data.var["pathway"] = pd.Categorical([*"abcdeabcdeaaf", None])
    data.var["kept"] = np.arange(14) != 2
    return data


def run(data, **options):
    cw.tl.exchangeability_test(data, **{"method": "chi2", **options})
    return data.uns["exchangeability"]["results"]


@pytest.mark.parametrize("power", [1, 2])
def test_each_cluster_is_tested_on_its_own(adata, power, caplog):
    results = run(adata, within="cluster", block_key="pathway", mask_var="kept", power=power)
    part = adata[:, adata.var["kept"] & adata.var["pathway"].notna()]
    for name in ("a/b", "mixed", "small"):
        values = dense(part[part.obs["cluster"] == name].X)
        expected = cw.stats.v_test(values, part.var["pathway"], power=power, method="chi2")
        assert results.loc[name, "statistic"] == pytest.approx(oracle.statistic(values, power))
        assert results.loc[name, "neg_log10_pvalue"] == pytest.approx(expected.neg_log10_pvalue)
    assert list(results["n_samples"]) == [40, 40, 9, 2]
    assert list(results["pvalue_adj"] < 0.01) == [False, True, False, False]
    np.testing.assert_allclose(results["pvalue_adj"], [*stats.false_discovery_control(results["pvalue"][:3]), 1])
    assert "Not tested" in caplog.text
    assert "'tiny'" in caplog.text


def test_permutations_within_clusters_find_the_mixed_one(adata):
    results = run(adata, within="cluster", method="auto", n_perms=99, correction="bonferroni")
    assert set(results["method"]) == {"permutation"}
    assert list(results["pvalue"] == 0.01) == [False, True, False, False]
    assert results.loc["mixed", "pvalue_adj"] == pytest.approx(0.03)


def test_three_samples_have_a_statistic_but_no_asymptotic_test(adata):
    adata.obs["first"] = np.arange(92) < 3
    row = run(adata, within="first").loc["True"]
    assert row["statistic"] == pytest.approx(oracle.statistic(dense(adata.X[:3])))
    assert (row["pvalue"], row["n_blocks"]) == (1, 0)


def test_layers_and_representations_are_read(adata):
    adata.obsm["frame"] = pd.DataFrame(adata.obsm["X_pca"], index=adata.obs_names)
    for options, values in [
        ({"layer": "root"}, adata.layers["root"]),
        ({"use": "layers.root"}, adata.layers["root"]),
        ({"use_rep": "frame"}, adata.obsm["X_pca"]),
        ({"use_rep": "X_pca", "n_comps": 3}, adata.obsm["X_pca"][:, :3]),
    ]:
        assert run(adata, **options).loc["all", "statistic"] == pytest.approx(oracle.statistic(values))


@pytest.mark.parametrize("how", OUT_OF_CORE)
@pytest.mark.parametrize("options", [{}, {"within": "cluster", "block_key": "pathway", "mask_var": "kept"}])
def test_out_of_core_gives_the_same_result(adata, how, options, tmp_path):
    stored = out_of_core(adata, how, tmp_path, rows=7 if how == "dask_csr" else 37)
    assert_same(run(stored, **options), run(adata, **options), rtol=1e-9)


def test_a_wide_group_too_large_for_one_task_is_streamed(adata, tmp_path, monkeypatch):
    expected = run(adata, within="cluster", block_key="pathway")
    monkeypatch.setattr(api, "TASK_ENTRIES", 0)
    monkeypatch.setattr(squared, "PASS_ENTRIES", 200)
    stored = out_of_core(adata, "dask_csr", tmp_path)
    assert_same(run(stored, within="cluster", block_key="pathway"), expected, rtol=1e-9)


def test_the_tasks_survive_pickling_as_they_must_on_a_cluster(adata, tmp_path):
    def schedule(graph, keys, **_):
        return dask.get(pickle.loads(cloudpickle.dumps(graph)), keys)

    options = {"within": "cluster", "block_key": "pathway"}
    with dask.config.set(scheduler=schedule):
        results = run(out_of_core(adata, "dask_csr", tmp_path, rows=20), **options)
    assert_same(results, run(adata, **options), rtol=1e-9)


@pytest.mark.parametrize("how", ["backed_csr", "dask_dense"])
@pytest.mark.parametrize(
    "options", [{"method": "permutation"}, {"method": "bootstrap"}, {"method": "auto"}, {"power": 1}]
)
def test_other_options_need_the_data_in_memory(adata, how, options, tmp_path):
    with pytest.raises(ValueError, match=r"(chi2|power=2).*needs the data in memory"):
        run(out_of_core(adata, how, tmp_path), **options)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_results_survive_a_file_and_plot_from_it(adata, suffix, tmp_path):
    run(adata, within="cluster", mask_var=adata.var["kept"].to_numpy(), rng=np.random.default_rng(0))
    loaded = round_trip(adata, tmp_path, suffix)
    assert_same(loaded.uns["exchangeability"]["results"], adata.uns["exchangeability"]["results"])
    assert len(cw.pl.exchangeability(loaded, show=False).patches) == 3


def test_copy_leaves_the_input_alone(adata):
    before = adata.copy()
    result = cw.tl.exchangeability_test(adata, method="chi2", key_added="v", copy=True)
    assert list(result.uns["v"]["results"].index) == ["all"]
    assert_same(adata, before)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"within": "leiden"}, KeyError, "within='leiden'.*'cluster'"),
        ({"block_key": "cluster"}, KeyError, "column of adata.obs"),
        ({"block_key": "pathway", "mask_var": np.arange(14) == 13}, ValueError, "has a label"),
        ({"use_rep": "pca"}, KeyError, "'X_pca'"),
        ({"use": "obsm.X_pca", "n_comps": 2}, ValueError, "use_rep='X_pca'"),
        ({"use_rep": "X_pca", "layer": "root"}, ValueError, "'layer' cannot apply"),
        ({"use_rep": "X_pca", "n_comps": 7}, ValueError, "only 6 columns"),
        ({"n_comps": 3}, ValueError, "use_rep"),
        ({"correction": "holm"}, ValueError, "correction"),
        ({"layer": "holes"}, ValueError, r"NaN \(cell '91', gene '13'\)"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(adata, options, error, message):
    adata.layers["holes"] = adata.layers["root"].copy()
    adata.layers["holes"][-1, -1] = np.nan
    before = adata.copy()
    with pytest.raises(error, match=message):
        run(adata, **options)
    assert_same(adata, before)
