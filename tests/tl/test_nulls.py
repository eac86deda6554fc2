import math

import anndata as ad
import numpy as np
import pytest
from scipy import stats
from scipy.cluster.hierarchy import linkage

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats._families import negative_binomial
from countwise.stats._split import held_out
from tests.shared import real_data, shared_file
from tests.storage import assert_same


def parts(counts, hold_out, fraction=0.2):
    matrices = held_out(as_matrix(counts, "test"), hold_out, fraction, 0)
    return [matrix.load().to_csr().toarray() for matrix in matrices]


def half_count_shares(train):
    totals = np.maximum(train.sum(0), 0.5)
    return totals / totals.sum()


def per_count(adata, **options):
    cw.tl.compare_nulls(adata, **options)
    return adata.uns["compare_nulls"]["results"]["log_likelihood_per_count"]


@pytest.fixture
def counts():
    """Twenty samples; the last 15 features are each seen once, so that training misses some."""
    return np.hstack([cw.datasets.simulate_dm(20, 6, alpha0=15, depth=70).X.toarray(), np.eye(20, 15, dtype=int)])


@pytest.mark.parametrize("hold_out", ["samples", "counts"])
def test_held_out_likelihoods_match_scipy(counts, hold_out):
    train, test = parts(counts, hold_out)
    assert (train.sum(0) + test.sum(0) == counts.sum(0)).all()
    assert test.sum() / counts.sum() == pytest.approx(0.2, abs=0.03)
    assert (train.sum(0) == 0).any()
    pi, totals, alpha0 = half_count_shares(train), test.sum(1), cw.stats.fit_dm(train).alpha0
    found = per_count(ad.AnnData(counts), hold_out=hold_out, n_splits=1) * test.sum()
    assert found["multinomial"] == pytest.approx(stats.multinomial.logpmf(test, totals, pi).sum())
    assert found["dm"] == pytest.approx(stats.dirichlet_multinomial.logpmf(test, alpha0 * pi, totals).sum())
    joint = cw.stats.fit_dm(train, joint=True)
    pi = np.where(joint.pi > 0, joint.pi, 0.5 / train.sum())
    expected = stats.dirichlet_multinomial.logpmf(test, joint.alpha0 * pi / pi.sum(), totals).sum()
    assert found["dm_joint"] == pytest.approx(expected)


def test_negative_binomial_likelihood_matches_scipy_over_a_wide_range_of_depths():
    counts = cw.datasets.simulate_dm(30, 4, alpha0=9, depth=np.append(0, np.geomspace(1, 1e7, 29).round())).X.toarray()
    pi, sizes = half_count_shares(counts), np.array([0.01, 3.0, 800.0, math.inf])
    means = np.outer(counts.sum(1), pi)[1:]
    expected = stats.nbinom.logpmf(counts[1:, :3], sizes[:3], sizes[:3] / (sizes[:3] + means[:, :3])).sum()
    expected += stats.poisson.logpmf(counts[1:, 3], means[:, 3]).sum()
    assert negative_binomial.log_likelihood(as_matrix(counts, "test"), pi, sizes) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("alpha0", [12.0, math.inf])
def test_negative_binomials_with_tied_sizes_score_as_the_dm_once_totals_are_given(counts, alpha0):
    fit, matrix = cw.stats.fit_dm(counts, alpha0=alpha0), as_matrix(counts, "test")
    model = (matrix, fit.pi, alpha0 * fit.pi)
    given = negative_binomial.log_likelihood(*model) - negative_binomial.log_probability_of_totals(*model)
    assert given == pytest.approx(fit.log_likelihood)


@pytest.mark.compiled
def test_the_null_that_made_the_data_wins():
    dm = per_count(cw.datasets.simulate_dm(60, 200, alpha0=100))
    assert dm["dm"] > dm["negative_binomial"] > dm["multinomial"]
    plain = per_count(cw.datasets.simulate_dm(60, 200, alpha0=math.inf))
    assert plain["multinomial"] == pytest.approx(plain.max(), abs=1e-4)
    generator, sizes = np.random.default_rng(0), np.tile([0.3, 100.0], 100)
    mixed = ad.AnnData(generator.negative_binomial(sizes, sizes / (sizes + 5), (200, 200)))
    cw.tl.compare_nulls(mixed)
    assert mixed.uns["compare_nulls"]["best"] == "negative_binomial"


def test_results_summarise_the_splits_and_ignore_empty_features(counts):
    adata = ad.AnnData(np.hstack([counts, np.zeros((20, 50), int)]))
    np.testing.assert_allclose(per_count(adata, n_splits=2), per_count(ad.AnnData(counts), n_splits=2))
    entry = adata.uns["compare_nulls"]
    first, second = entry["splits"]["log_likelihood_per_count"].to_numpy().reshape(2, 4)
    gains = np.array([first - first[0], second - second[0]])
    assert (first != second).all()
    summaries = entry["results"][["gain_per_count", "gain_min", "gain_max"]]
    np.testing.assert_allclose(summaries.T, [gains.mean(0), gains.min(0), gains.max(0)], atol=1e-12)


def test_a_star_tree_scores_as_the_flat_model(counts):
    adata = ad.AnnData(counts)
    found = per_count(adata, tree=f"({','.join(adata.var_names)});", n_splits=1)
    assert found["tree"] == pytest.approx(found["dm"])


def test_a_linkage_covers_all_features_even_where_some_are_dropped(counts):
    adata = ad.AnnData(np.hstack([np.zeros((20, 1), int), counts[:, :6]]))
    found = per_count(adata, tree=linkage(adata.X.T), concentration="global", n_splits=1)
    assert found["multinomial"] < found["tree"] < 0


@pytest.mark.compiled
def test_the_phylogeny_beats_the_flat_model_on_moving_pictures():
    tree = shared_file("data/moving_pictures/tree.nwk").read_text()
    found = per_count(real_data("moving_pictures"), tree=tree, hold_out="counts", test_fraction=0.3)
    assert found["tree"] > -0.28 > found["dm"] > found["multinomial"]


def test_the_profile_matches_scipy_on_a_given_grid(counts):
    adata = ad.AnnData(counts)
    cw.tl.alpha_profile(adata, grid=[300, math.inf, 2])
    results, (train, test) = adata.uns["alpha_profile"]["results"], parts(counts, "samples")
    assert results["alpha0"].tolist() == [2, 300, math.inf]
    for prefix, fitted, scored in (("", counts, counts), ("held_out_", train, test)):
        pi, totals = half_count_shares(fitted), scored.sum(1)
        expected = [stats.dirichlet_multinomial.logpmf(scored, alpha0 * pi, totals).sum() for alpha0 in (2, 300)]
        expected = np.append(expected, stats.multinomial.logpmf(scored, totals, pi).sum()) / scored.sum()
        np.testing.assert_allclose(results[f"{prefix}log_likelihood_per_count"], expected)
        np.testing.assert_allclose(results[f"{prefix}gain_per_count"], expected - expected[-1], atol=1e-12)


def test_the_profile_ignores_empty_features(counts):
    padded = np.hstack([counts, np.zeros((20, 500), int)])
    assert_same(*(cw.tl.alpha_profile(ad.AnnData(x), copy=True).uns for x in (padded, counts)), 1e-9)


def test_the_default_profile_peaks_at_the_true_concentration():
    adata = cw.datasets.simulate_dm(100, 15, alpha0=30, depth=60)
    cw.tl.alpha_profile(adata)
    entry = adata.uns["alpha_profile"]
    assert entry["results"].set_index("alpha0")["gain_per_count"].idxmax() == pytest.approx(entry["alpha0"])
    assert [entry[name] for name in ("alpha0", "alpha0_moments", "alpha0_held_out")] == pytest.approx([30] * 3, rel=0.3)


def test_without_overdispersion_the_profile_only_rises():
    adata = ad.AnnData(np.tile([5, 9, 2], (6, 1)))
    cw.tl.alpha_profile(adata)
    assert adata.uns["alpha_profile"]["alpha0"] == math.inf
    assert (np.diff(adata.uns["alpha_profile"]["results"]["gain_per_count"]) > 0).all()


@pytest.mark.parametrize("function", [cw.tl.compare_nulls, cw.tl.alpha_profile])
def test_too_little_data_to_hold_out_is_named(function):
    two = ad.AnnData(np.array([[30, 4], [0, 0], [6, 25]]))
    with pytest.raises(ValueError, match=r"there are 2\. Pass hold_out='counts'"):
        function(two)
    function(two, hold_out="counts", key_added="out")
    assert np.isfinite(two.uns["out"]["results"]).all(axis=None)
    with pytest.raises(ValueError, match="too few counts"):
        function(ad.AnnData(np.array([[1, 0]])), hold_out="counts")
