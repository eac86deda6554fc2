import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import optimize, special, stats

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise._core.numerics.concentration import maximise, maximise_many
from countwise.stats._dm import bins, histogram
from tests.shared import real_data

SMALL = cw.datasets.simulate_dm(40, 8, alpha0=6, depth=np.arange(40) * 9 + 2).X.toarray()
BATCH = np.arange(40) % 2


def scipy_log_likelihood(counts, alpha):
    return stats.dirichlet_multinomial.logpmf(counts, alpha, counts.sum(1)).sum()


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
def test_the_fit_is_scipys_maximum(method):
    fit = cw.stats.fit_dm(SMALL, method=method)
    pi = SMALL.sum(0) / SMALL.sum()
    best = optimize.minimize_scalar(lambda t: -scipy_log_likelihood(SMALL, np.exp(t) * pi), (0, 3), tol=1e-10)
    assert fit.converged
    assert fit.alpha0 == pytest.approx(np.exp(best.x), rel=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, rel=1e-12)
    assert fit.log_prob(SMALL).sum() == pytest.approx(-best.fun, rel=1e-12)


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
@pytest.mark.parametrize(
    ("name", "alpha0"),
    {
        "pbmc3k": 4709.08,
        "moving_pictures": 17.908,
        "kang_ifnb": 2170.53,
        "citeseq_adt": 72.587,
        "yeast_snf2": 93118.5,
    }.items(),
)
@pytest.mark.compiled
def test_known_concentrations_of_real_data(name, alpha0, method):
    assert cw.stats.fit_dm(real_data(name).X, method=method).alpha0 == pytest.approx(alpha0, rel=1e-4)


@pytest.mark.compiled
@pytest.mark.parametrize("method", ["newton", "fixed_point", "moments"])
@pytest.mark.parametrize("alpha0", [0.5, 30, 3000])
def test_simulated_concentrations_are_recovered(method, alpha0):
    counts = cw.datasets.simulate_dm(2000, 100, alpha0=alpha0, depth=np.arange(2000) * 2 + 100).X
    assert cw.stats.fit_dm(counts, method=method).alpha0 == pytest.approx(alpha0, rel=0.06)


@pytest.mark.parametrize("method", ["newton", "fixed_point", "moments"])
@pytest.mark.parametrize(
    "counts",
    [np.tile([30, 20, 10], (6, 1)), np.eye(4), [[5, 3, 0]], [[4], [9]]],
    ids=["equal", "singles", "row", "column"],
)
def test_counts_that_are_not_overdispersed_give_the_multinomial(counts, method):
    counts = np.array(counts, int)
    for joint in [False] if method == "moments" else [False, True]:
        fit = cw.stats.fit_dm(counts, method=method, joint=joint)
        assert fit.alpha0 == math.inf
        expected = stats.multinomial.logpmf(counts, counts.sum(1), counts.sum(0) / counts.sum()).sum()
        assert fit.log_likelihood == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("method", ["newton", "fixed_point", "moments"])
def test_rows_with_one_feature_each_end_at_the_lower_bound_and_say_so(method, caplog):
    fit = cw.stats.fit_dm(np.tile(np.eye(3) * 7, (4, 1)), method=method)
    assert 0 < fit.alpha0 < 1e-7
    assert not fit.converged
    assert "no estimate" in caplog.text


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
def test_one_deep_sample_does_not_hide_the_overdispersion_of_the_rest(method):
    shallow = cw.datasets.simulate_dm(60, 5, alpha0=2, depth=30, pi=np.ones(5)).X.toarray()
    counts = np.vstack([shallow, np.full(5, 10**6)])
    fit = cw.stats.fit_dm(counts, method=method)
    grid = [scipy_log_likelihood(counts, alpha0 * fit.pi) for alpha0 in np.geomspace(0.1, 1e9, 60)]
    assert fit.log_likelihood >= max(grid) - 1e-6


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
@pytest.mark.parametrize("batch", [None, BATCH])
def test_the_joint_fit_is_scipys_maximum(method, batch):
    parts = [SMALL] if batch is None else [SMALL[batch == b] for b in (0, 1)]

    def loss(theta):
        shares = special.softmax(theta[1:].reshape(len(parts), -1), axis=1)
        return -sum(scipy_log_likelihood(part, np.exp(theta[0]) * pi) for part, pi in zip(parts, shares, strict=True))

    fit = cw.stats.fit_dm(SMALL, method=method, joint=True, batch=batch)
    fixed = cw.stats.fit_dm(SMALL, batch=batch)
    best = optimize.minimize(loss, np.log([fixed.alpha0, *fixed.pi.ravel()]))
    assert fit.converged
    assert fit.log_likelihood > fixed.log_likelihood
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert fit.alpha0 == pytest.approx(np.exp(best.x[0]), rel=1e-4)


def test_a_joint_fit_keeps_a_given_concentration():
    fits = [cw.stats.fit_dm(SMALL, alpha0=3, joint=True, method=method) for method in ("newton", "fixed_point")]
    assert [fit.alpha0 for fit in fits] == [3, 3]
    np.testing.assert_allclose(fits[0].pi, fits[1].pi, rtol=1e-5)
    assert fits[0].log_likelihood > cw.stats.fit_dm(SMALL, alpha0=3).log_likelihood
    np.testing.assert_allclose(cw.stats.fit_dm(SMALL, alpha0=math.inf, joint=True).pi, SMALL.sum(0) / SMALL.sum())


@given(arrays(np.int64, array_shapes(min_dims=2, max_dims=2, max_side=7), elements=st.integers(0, 60)).filter(np.any))
def test_no_other_concentration_is_more_likely_and_the_joint_fit_is_no_less(counts):
    fit = cw.stats.fit_dm(counts)
    for alpha0 in (0.01, 0.3, 2.0, 20.0, 500.0, math.inf):
        assert cw.stats.fit_dm(counts, alpha0=alpha0).log_likelihood <= fit.log_likelihood + 1e-6
    assert cw.stats.fit_dm(counts, joint=True).log_likelihood >= fit.log_likelihood


@pytest.mark.compiled
@pytest.mark.parametrize("alpha0", [30.0, 3e3, 3e6, 3e9, math.inf])
@pytest.mark.parametrize("depth", [3e3, 1e7])
def test_a_condensed_start_ends_where_the_full_search_does(alpha0, depth):
    generator = np.random.default_rng(0)
    pi = generator.dirichlet(np.ones(1500))
    shares = generator.dirichlet(alpha0 * pi, 60) if math.isfinite(alpha0) else np.tile(pi, (60, 1))
    counts = generator.multinomial((depth * generator.lognormal(0, 1, 60)).astype(int), shares)
    terms = histogram.summarise(as_matrix(counts, "test")).terms(counts.sum(axis=0) / counts.sum())
    np.testing.assert_allclose(maximise_many(*terms)[:2], maximise(*terms)[:2], rtol=1e-6)


@pytest.mark.compiled
@pytest.mark.parametrize("alpha0", [30.0, 3e4, 3e7, math.inf])
@pytest.mark.parametrize("depth", [3e4, 3e7])
def test_binned_counts_give_the_fit_of_the_counts_themselves(monkeypatch, alpha0, depth):
    generator = np.random.default_rng(0)
    pi = generator.dirichlet(np.ones(300))
    shares = generator.dirichlet(alpha0 * pi, 200) if math.isfinite(alpha0) else np.tile(pi, (200, 1))
    counts = generator.multinomial((depth * generator.lognormal(0, 0.5, 200)).astype(int), shares)
    batch = np.arange(200) // 7 % 2
    monkeypatch.setattr(histogram, "_CELLS", 0)
    monkeypatch.setattr(histogram, "_WAITING", 500)
    monkeypatch.setattr(bins, "_RULES_PER_TASK", 300)
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 5000)
    binned = cw.stats.fit_dm(counts, batch=batch, n_jobs=3)
    masses = np.maximum(1e3 * binned.pi[batch], 1e-300)
    oracle = stats.dirichlet_multinomial.logpmf(counts, masses, counts.sum(axis=1)).sum()
    assert cw.stats.fit_dm(counts, batch=batch, alpha0=1e3).log_likelihood == pytest.approx(oracle, rel=1e-8)
    monkeypatch.setattr(histogram, "_MOST_BINNED_KEYS", 0)
    listed = cw.stats.fit_dm(counts, batch=batch, n_jobs=3)
    np.testing.assert_array_equal(binned.pi, listed.pi)
    # Near the multinomial it is the inverse that the counts determine.
    assert 1 / binned.alpha0 == pytest.approx(1 / listed.alpha0, rel=5e-5, abs=0)
    assert binned.log_likelihood == pytest.approx(listed.log_likelihood, abs=1e-10 * counts.sum())


def test_a_collector_travels_without_its_unused_slots():
    counts = np.random.default_rng(0).integers(2000, 4000, (50, 3))
    own = histogram.Collector.empty((1, 3), 100)
    own.add(as_matrix(counts, "test").load())
    assert len(pickle.dumps(own.bins)) < 2000
    both = pickle.loads(pickle.dumps(own.compact())) + own
    np.testing.assert_array_equal(both.histogram().feature_totals[0], 2 * counts.sum(axis=0))


def test_a_histogram_of_deep_counts_does_not_grow_with_the_rows():
    counts = np.random.default_rng(0).integers(2000, 60_000, (1200, 2))
    summary = histogram.summarise(as_matrix(counts, "test"))
    assert len(summary.entries.keys) <= 2 * 11 * 4
    np.testing.assert_array_equal(summary.feature_totals[0], counts.sum(axis=0))


@pytest.mark.parametrize("scale", [1, 2**45])
def test_the_histogram_survives_compaction_and_huge_counts(monkeypatch, scale):
    monkeypatch.setattr(histogram, "_MOST_BINNED_KEYS", 0)
    monkeypatch.setattr(histogram, "_LIST_LENGTH", 0)
    monkeypatch.setattr("countwise._core.engine.block.BLOCK_ENTRIES", 20)
    counts = SMALL * scale
    entries = histogram.summarise(as_matrix(counts, "test"), BATCH * 5000, 5001).entries
    rows, columns = np.nonzero(counts)
    pairs, weights = np.unique([counts[rows, columns], BATCH[rows] * 40_000 + columns], axis=1, return_counts=True)
    assert (np.diff(entries.keys // counts.shape[1]) >= 0).all()
    np.testing.assert_array_equal(np.array(entries)[:, np.lexsort(entries[:2])], [*pairs[::-1], weights])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha0": 0}, "alpha0 must be a positive"),
        ({"alpha0": math.nan}, "alpha0 must be a positive"),
        ({"method": "bfgs"}, "method must be one of"),
        ({"method": "moments", "joint": True}, "not 'moments'"),
        ({"batch": [1, 2]}, "2 labels for 40 rows"),
        ({"batch": np.ones((40, 2))}, "one-dimensional"),
        ({"batch": [None] * 40}, "no counts to fit"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cw.stats.fit_dm(SMALL, **options)


@pytest.mark.parametrize("method", ["newton", "fixed_point", "moments"])
def test_empty_rows_and_features_change_no_estimate(method):
    padded = cw.stats.fit_dm(np.pad(SMALL, ((0, 3), (0, 500))), method=method)
    assert padded.alpha0 == pytest.approx(cw.stats.fit_dm(SMALL, method=method).alpha0, rel=1e-9)


def test_collectors_add_up_and_are_left_as_they_were():
    counts = np.random.default_rng(0).integers(0, 2**19, (90, 400)) >> np.arange(400) % 19
    halves = [histogram.Collector.empty((2, 400), 90) for _ in range(2)]
    batches = np.arange(90) % 2
    for half, rows in zip(halves, (slice(2), slice(2, None)), strict=True):
        half.add(as_matrix(counts[rows], "test").load(), batches[rows])
    before = pickle.dumps([half.compact() for half in halves])
    found = (halves[0] + halves[1]).histogram().by_batch()
    assert pickle.dumps(halves) == before
    for batch, summary in enumerate(found):
        own = counts[batches == batch]
        np.testing.assert_array_equal(summary.feature_totals[0], own.sum(axis=0))
        keys, values, weights = summary.entries
        np.testing.assert_allclose(np.bincount(keys, weights * values**2), np.square(own).sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("n_rows", [2**16 - 1, 2**16, 2**16 + 1])
def test_a_count_that_every_row_has_is_tallied_in_full(n_rows):
    summary = histogram.summarise(as_matrix(np.tile([1, 2, 0, 7, 5], (n_rows, 1)), "test"))
    assert summary.entries.weights.tolist() == [n_rows] * 4
