"""tl.dm_regression's fold changes, intervals and library sizes, on counts that its model did not generate."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.shared import real_data
from tests.simulated_studies import draw, two_groups

pytestmark = pytest.mark.compiled

CHANGES = np.resize([-2.0, 0, 0, 0, 2.0, 0, 0, 0], 6000)


def assert_accurate(results, changes):
    found = results[changes != 0]
    truth = changes[changes != 0]
    assert found["log2_fold_change"] @ truth / (truth @ truth) == pytest.approx(1, abs=0.07)
    assert 0.90 <= (np.abs(found["log2_fold_change"] - truth) < 1.96 * found["standard_error"]).mean() <= 0.98


@pytest.mark.parametrize("sizes", [(3, 3), (5, 40), (50, 50)])
@pytest.mark.parametrize("mean", [5, 200])
@pytest.mark.parametrize(("spread", "lognormal"), [(0.05, False), (1.0, False), (1.5, True)])
def test_fold_changes_are_unbiased_and_intervals_cover(sizes, mean, spread, lognormal):
    counts, design = two_groups(np.random.default_rng(0), sizes, CHANGES, mean, spread, lognormal=lognormal)
    results = cw.stats.dm_regression(counts, design, min_counts=1).results
    assert_accurate(results[results["tested"]], CHANGES[results["tested"]])


@pytest.mark.parametrize("n_pairs", [3, 12])
@pytest.mark.parametrize("dispersion", [0.05, 1.0])
def test_so_they_do_in_pairs(n_pairs, dispersion):
    rng, treated = np.random.default_rng(0), np.repeat([1, 0], n_pairs)
    means = np.tile(rng.lognormal(4, 1, (n_pairs, len(CHANGES))), (2, 1)) * 2 ** np.outer(treated, CHANGES)
    design = np.column_stack([np.tile(np.eye(n_pairs), (2, 1)), treated])
    assert_accurate(cw.stats.dm_regression(draw(rng, means, dispersion), design).results, CHANGES)


def test_no_counts_read_as_a_fall_however_few_were_expected():
    rng = np.random.default_rng(0)
    counts, design = two_groups(rng, (3, 300), np.zeros(200), 0.1, 0.1)
    counts[:, 0] = 1000
    counts[:3, 1:] = 0
    results = cw.stats.dm_regression(counts, design, normalize="total").results[1:].query("tested")
    assert results["log2_fold_change"].between(-3, 0).all()


def test_the_concentration_is_that_of_dirichlet_multinomial_counts():
    rng = np.random.default_rng(0)
    counts = rng.multinomial(50_000, rng.dirichlet(2000 * rng.dirichlet(np.full(300, 2.0)), 40))
    results = cw.stats.dm_regression(counts, np.column_stack([np.ones(40), np.arange(40) % 2])).results
    assert results["concentration"].median() == pytest.approx(2000, rel=0.15)


def fitted(counts, groups, **options):
    adata = ad.AnnData(np.asarray(counts), obs=pd.DataFrame({"group": list(groups)}).rename(index=str))
    cw.tl.dm_regression(adata, "~ group", **options)
    return adata.uns["dm_regression"]


def test_replicates_that_agree_exactly_keep_the_error_of_counting():
    counts = np.repeat(np.random.default_rng(0).poisson(100, (2, 100)), 3, axis=0)
    errors = fitted(counts, "aaabbb")["results"]["standard_error"]
    assert errors.median() == pytest.approx(np.sqrt(2 / 300) / np.log(2), rel=0.15)


def test_a_feature_that_only_a_third_group_has_is_not_tested():
    counts = draw(np.random.default_rng(0), np.full((9, 100), 100.0))
    counts[:6, 0] = 0
    assert fitted(counts, "aaabbbccc", contrast=("group", "b", "a"))["results"]["tested"].tolist() == [0] + [1] * 99


def test_a_perfect_switch_is_found_and_a_table_that_one_side_lacks_is_not_tested():
    counts = draw(np.random.default_rng(0), np.full((8, 400), 250.0))
    counts[:4, 0] = counts[4:, 1] = counts[:4, 2:4] = 0
    design = np.column_stack([np.ones(8), np.arange(8) < 4])
    results = cw.stats.dm_regression(counts, design, tables=np.arange(400) // 2).results
    assert results["pvalue_adj"][0] < 1e-4
    assert results.index[~results["tested"]].tolist() == [2, 3]


def test_a_size_far_from_its_total_and_heavy_thinning_get_warnings(caplog):
    rng = np.random.default_rng(0)
    counts = draw(rng, np.full((8, 200), 100.0))
    fitted(counts, "ab" * 4, normalize=counts.sum(axis=1) * np.array([0.02] + [1] * 7))
    assert "50 times as large or as small" in caplog.text
    assert "thinned" not in caplog.text
    fitted(rng.binomial(counts, np.tile([[1], [0.01]], (4, 1))), "ab" * 4)
    assert "thinned" in caplog.text


def test_a_type_is_not_measured_against_one_that_vanished():
    entry = fitted([[95, 174, 597], [92, 156, 622], [0, 175, 375], [0, 204, 399]], "aabb")
    assert abs(entry["results"]["log2_fold_change"][2]) < 1
    assert entry["results"]["log2_fold_change"][0] < -5


@pytest.mark.parametrize(
    ("n_features", "normalize", "reference"),
    [
        (8, "robust", "all other features but '0'"),
        (8, "total", "all other features"),
        (8, ["6", "7"], "'6', '7'"),
        (200, "robust", "robust sizes"),
        (200, "tmm", "TMM sizes"),
        (200, np.ones(12), "the given sizes"),
    ],
)
def test_the_result_names_its_reference(n_features, normalize, reference, caplog):
    means = np.full((12, n_features), 300.0)
    means[6:, 0] *= 8
    entry = fitted(draw(np.random.default_rng(1), means, 0.01), "a" * 6 + "b" * 6, normalize=normalize)
    assert entry["comparisons"]["reference"].item() == reference
    assert not caplog.text


def test_sizes_that_leave_out_depth_get_a_warning(caplog):
    rng, depths = np.random.default_rng(0), np.geomspace(1, 3, 8)
    counts, factors = draw(rng, np.outer(depths, np.full(200, 100))), rng.lognormal(0, 0.05, 8)
    fitted(counts, "ab" * 4, normalize=factors * depths)
    assert not caplog.text
    fitted(counts, "ab" * 4, normalize=factors)
    assert "norm.factors" in caplog.text


def test_a_dominant_taxon_that_all_but_vanishes(caplog):
    adata = real_data("ravel_bv")
    cw.tl.dm_regression(adata, "~ condition", contrast=("condition", "bacterial_vaginosis", "healthy"))
    entry = adata.uns["dm_regression"]
    results = entry["results"].set_index("feature").join(adata.var["taxon_annotation"])
    assert results.loc["Lactobacillus crispatus", "log2_fold_change"] < -6
    found = results[results["pvalue_adj"] <= 0.05].groupby("taxon_annotation", observed=True)["log2_fold_change"]
    assert found.min()["bv-associated"] > 0 > found.max()["hv-associated"]
    assert (entry["replicates"]["library_size"] / entry["replicates"]["n_counts"]).min() > 0.05
    assert "No majority" in caplog.text
