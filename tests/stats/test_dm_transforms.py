import math

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import countwise as cw
from countwise.stats._dm.model import smoothed

WIDE_RANGE = np.array(
    [
        [1, 2, 3, 4, 5, 12, 13, 31, 32, 33, 0],
        [10**8, 10**7, 1000, 1, 0, 2, 30, 5, 10**5, 3, 1],
        [10**8 + 3, 10**7, 1000, 1, 0, 2, 30, 5, 10**5, 3, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 7, 0, 0, 0, 0, 0, 10**6],
        [0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
)


def exact(counts, alpha0):
    """Residuals and scores from their definitions, in 60 digits."""
    residuals, scores = np.zeros(counts.shape), np.zeros(counts.shape)
    with mp.workdps(60):
        for i, j in zip(*np.nonzero(counts), strict=True):
            x, n = mp.mpf(int(counts[i, j])), mp.mpf(int(counts[i].sum()))
            pi = mp.mpf(int(counts[:, j].sum())) / int(counts.sum())
            if math.isinf(alpha0):
                c, scores[i, j] = x * mp.log(x / (n * pi)), x / (n * mp.sqrt(pi))
            else:
                a, b = alpha0 * x / n, alpha0 * pi
                c = mp.loggamma(x + a) - mp.loggamma(a) - mp.loggamma(x + b) + mp.loggamma(b)
                w = mp.psi(0, n + alpha0) - mp.psi(0, alpha0)
                scores[i, j] = b * (mp.psi(0, x + b) - mp.psi(0, b)) / (w * mp.sqrt(alpha0 * (b + 1)))
            residuals[i, j] = mp.sign(c) * mp.sqrt(abs(c))
    return residuals, scores


@pytest.mark.parametrize("alpha0", [1e-6, 1e-3, 1.0, 50.0, 5e3, 1e6, 1e9, 1e12, 1e15, math.inf])
def test_residuals_and_scores_match_mpmath(alpha0):
    fit = cw.stats.fit_dm(WIDE_RANGE, alpha0=alpha0)
    residuals, scores = exact(WIDE_RANGE, alpha0)
    np.testing.assert_allclose(fit.residuals(WIDE_RANGE, dtype="float64").toarray(), residuals, rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(fit.scores(WIDE_RANGE, dtype="float64").toarray(), scores, rtol=1e-10)
    np.testing.assert_allclose(fit.residuals(WIDE_RANGE).toarray(), residuals, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(fit.scores(WIDE_RANGE).toarray(), scores, rtol=1e-6)


@pytest.mark.parametrize("kind", ["residuals", "scores"])
def test_a_value_does_not_depend_on_the_rows_beside_it(kind):
    generator = np.random.default_rng(0)
    counts = generator.poisson(generator.choice([0, 0.02, 0.5, 40], (12, 1)) * generator.exponential(size=700))
    batch = np.arange(12) % 3
    transform = getattr(cw.stats.fit_dm(counts, batch=batch), kind)
    alone = [transform(counts[[row]], batch=batch[[row]]).toarray()[0] for row in range(12)]
    np.testing.assert_array_equal(transform(counts, batch=batch).toarray(), alone)


@pytest.mark.parametrize("alpha0", [1e-6, 1.0, 1e15, math.inf])
def test_counts_that_match_the_composition_exactly_have_no_residual(alpha0):
    counts = np.tile(np.arange(1, 60), (3, 1))
    assert abs(cw.stats.fit_dm(counts, alpha0=alpha0).residuals(counts, dtype="float64")).max() < 1e-6


@pytest.mark.parametrize("depth", [1, 4, 11])
def test_the_null_mean_of_a_score_does_not_depend_on_depth(depth):
    fit = cw.stats.fit_dm([[1, 3]], alpha0=2.5)
    outcomes = np.column_stack([np.arange(depth + 1), depth - np.arange(depth + 1)])
    chances = stats.betabinom.pmf(outcomes[:, 0], depth, *(2.5 * fit.pi))
    np.testing.assert_allclose(np.exp(fit.log_prob(outcomes)), chances)
    b = 2.5 * fit.pi
    np.testing.assert_allclose(chances @ fit.scores(outcomes, dtype="float64").toarray(), b / np.sqrt(2.5 * (b + 1)))


def test_an_unseen_feature_is_credited_half_a_count():
    fit = cw.stats.fit_dm([[6, 4, 0]], alpha0=5)
    assert fit.residuals([[0, 0, 1]])[0, 2] == pytest.approx(math.sqrt(math.log(10 / 0.5)))
    assert np.isfinite(fit.scores([[1, 0, 9]]).data).all()
    assert np.exp(smoothed(fit).log_prob(np.eye(3))).tolist() == pytest.approx(np.array([6, 4, 0.5]) / 10.5)


def test_mismatched_input_is_refused():
    fit = cw.stats.fit_dm([[6, 4, 1]])
    with pytest.raises(ValueError, match="3 features, but the counts have 2"):
        fit.residuals([[1, 2]])
    with pytest.raises(ValueError, match="the fit has none"):
        fit.residuals([[1, 2, 3]], batch=["a"])
    for dtype in ("int32", "nonsense"):
        with pytest.raises(ValueError, match="dtype must be"):
            fit.scores([[1, 2, 3]], dtype=dtype)
