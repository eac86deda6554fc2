"""The regression's pieces, against scipy, mpmath and brute force."""

import formulaic
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import digamma, expit

from countwise._core.design.depth import log_counting_tail
from countwise._core.engine.matrix import Stack, as_matrix
from countwise._core.numerics.pvalues import log_f_tail, simes
from countwise._core.numerics.shrinkage import shrink
from countwise._core.numerics.special import lane_exp, lane_log_gamma
from countwise.stats._regression.fitting import Regression, Scales, scale_prior
from countwise.stats._regression.model import restate
from countwise.stats._regression.newton import Workspace, fill_dm_scores
from countwise.stats._regression.references import Features
from countwise.stats._regression.subjects import Subjects
from countwise.stats._sizes import library_sizes, robust_sizes


@given(st.floats(-60, 60))
def test_lane_exp(value):
    assert lane_exp(value) == pytest.approx(np.exp(value), rel=1e-13)


@given(st.floats(0.5, 1e5))
def test_lane_log_gamma(value):
    assert lane_log_gamma(value) == pytest.approx(float(mpmath.loggamma(value)), rel=1e-12, abs=1e-9)


def beta_shapes(logit, dispersion):
    return 1 / (dispersion * expit(-logit)), 1 / (dispersion * expit(logit))


def dm_scores(hits, trials, logit, dispersion):
    work = Workspace.of(restate(np.column_stack([np.ones(len(hits)), hits]), np.eye(2)[1:], "ab").model)
    work.hits[: len(hits)], work.trials[: len(hits)], work.logit[:] = hits, trials, logit
    fill_dm_scores(work, dispersion)
    return work.score[: len(hits)], work.weight[: len(hits)]


@given(st.floats(0.5, 7), st.floats(0, 1), st.floats(-30, 6), st.floats(-4, 0))
def test_the_score_is_the_slope_of_mpmaths_beta_binomial_at_its_concentration(log_total, share, logit, log_phi):
    n, dispersion = round(10**log_total), 10**log_phi
    x = round(n * share**6)

    def log_likelihood(eta):
        b, c, gamma = a / (1 + mpmath.exp(-eta)), a / (1 + mpmath.exp(eta)), mpmath.loggamma
        return gamma(b + x) - gamma(b) + gamma(c + n - x) - gamma(c)

    with mpmath.workdps(60):
        a = (2 + 2 * mpmath.cosh(logit)) / dispersion
        slope = float(mpmath.diff(log_likelihood, mpmath.mpf(logit)))
    assert dm_scores(np.array([x, 0, n]), n, logit, dispersion)[0][0] == pytest.approx(slope, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("n", [30, 2000])
@pytest.mark.parametrize("dispersion", [0.001, 0.1, 1.0])
@pytest.mark.parametrize("logit", [-8.0, -3.0, 0.0, 4.0])
def test_over_all_counts_the_score_has_mean_zero_and_about_its_information(n, dispersion, logit):
    hits = np.arange(n + 1.0)
    chances = stats.betabinom.pmf(hits, n, *beta_shapes(logit, dispersion))
    scores, information = dm_scores(hits, n, logit, dispersion)
    assert chances @ scores == pytest.approx(0, abs=1e-5)
    assert 0.95 < chances @ scores**2 / information[0] < 1.01 + 0.65 * dispersion


DESIGNS = {
    "two groups": lambda g, rng: np.column_stack([np.ones(24), g]),
    "pairs": lambda g, rng: np.column_stack([np.ones(24), np.tile(np.eye(12), (2, 1))[:, 1:], g]),
    "numbers": lambda g, rng: np.column_stack([np.ones(24), rng.normal(50, 10, 24), np.arange(24) % 3 == 0, 7 * g]),
    "no column of ones": lambda g, rng: np.column_stack(
        [1 + (u := rng.uniform(1, 2, 24)), u, np.arange(24) % 3 == 0, g]
    ),
}


@pytest.fixture(params=DESIGNS)
def problem(request):
    """A regression of shares, its design in the model's order, and each feature's hits, trials and dispersion."""
    rng = np.random.default_rng(0)
    design = DESIGNS[request.param](np.repeat([0.0, 1.0], 12), rng)
    counts = rng.negative_binomial(3, 3 / (3 + np.geomspace(4, 400, 6) * rng.uniform(0.5, 2, (24, 1))))
    restated = restate(design, np.eye(design.shape[1])[-1:], ["x"] * design.shape[1])
    counts = np.ascontiguousarray(counts[restated.order].T, float)
    data = Features(np.ones(6, bool), "all").counts(counts)
    regression = Regression.of(data, np.arange(6), restated, 1, "")
    return (
        regression,
        design[restated.order],
        [(x, counts.sum(axis=0), regression.dispersions[j]) for j, x in enumerate(counts)],
    )


def solved(score, design, hits, trials):
    """The logits at which the scores are orthogonal to the design, by scipy."""
    basis = np.linalg.qr(design)[0]
    start = basis.T @ np.log((hits + 1) / (trials - hits))
    found = optimize.root(lambda beta: basis.T @ score(basis @ beta), start, method="lm")
    assert np.abs(found.fun).max() < 1e-6
    return basis @ found.x


def test_the_statistic_is_the_score_test_of_a_direct_solution(problem):
    regression, design, features = problem
    for (x, n, dispersion), found in zip(features, regression._score().chi_square, strict=True):

        def score(logit, x=x, n=n, dispersion=dispersion):
            b, c = beta_shapes(logit, dispersion)
            return (digamma(b + x) - digamma(b) - digamma(c + n - x) + digamma(c)) / dispersion

        logit = solved(score, design[:, :-1], x, n)
        weights = 1 / (dispersion + 1 / (n * expit(logit) * expit(-logit)))
        slopes = design.T @ score(logit)
        assert found == pytest.approx(slopes @ np.linalg.solve(design.T * weights @ design, slopes), rel=0.01, abs=2e-3)


def test_the_fold_change_is_the_quasi_binomial_estimate_of_a_direct_solution(problem):
    regression, design, features = problem
    values = regression._fit(np.zeros(24)).coefficients.values[:, 0]
    for (x, n, dispersion), found in zip(features, values, strict=True):

        def score(logit, x=x, n=n, dispersion=dispersion):
            return (x - n * expit(logit)) / (1 + dispersion * n * expit(logit) * expit(-logit))

        assert found == pytest.approx(np.linalg.lstsq(design, solved(score, design, x, n))[0][-1], abs=2e-3)


@pytest.mark.parametrize("design", ["~ group", "~ 0 + group", "~ donor + group"])
def test_the_compared_samples_are_those_of_the_two_levels(design):
    table = pd.DataFrame({"group": np.repeat(list("abc"), 6), "donor": list("uvwxyz") * 3})
    matrix = np.asarray(formulaic.model_matrix(design, table))
    restated = restate(matrix, matrix[6:7] - matrix[12:13], ["x"] * matrix.shape[1])
    assert sorted(restated.order[restated.is_compared]) == list(range(6, 18))


@given(st.integers(0, 1000), st.integers(1, 2))
def test_a_restated_model_estimates_the_same_contrast(seed, n_tested):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(14), np.eye(4)[np.arange(14) % 4][:, 1:], rng.normal(size=(14, 3))])
    contrast, y = np.zeros((n_tested, 7)), rng.normal(size=14)
    contrast[:, 4 - seed % 2 :] = rng.normal(size=(n_tested, 3 + seed % 2))
    restated = restate(design, contrast, list("abcdefg"))
    columns, starts, _, per_unit = restated.model
    blocks = np.arange(14)[:, None] >= starts[:-1]
    blocks &= np.arange(14)[:, None] < starts[1:]
    again = np.linalg.lstsq(np.column_stack([blocks, columns[:, :14].T]), y[restated.order], rcond=None)[0]
    expected = contrast @ np.linalg.lstsq(design, y, rcond=None)[0]
    np.testing.assert_allclose((again[-len(per_unit) :] * per_unit)[-n_tested:], expected, atol=1e-8)
    assert restated.residual_df == 7


@given(st.integers(0, 1000), st.integers(1, 2), st.floats(0, 0.95))
def test_subjects_are_weighed_as_by_generalised_least_squares(seed, n_tested, correlation):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(30), np.arange(30) % 3 == 0, rng.normal(size=(30, 3))])
    restated = restate(design, np.eye(5)[-n_tested:], "abcde")
    design, codes = design[restated.order], 5 * rng.permutation(np.arange(30) % 9)
    scores, information = rng.normal(size=(1, 30)), rng.uniform(0.1, 1.9, (1, 30))
    found = Subjects(restated, codes, False).regress(scores, information, np.full(1, 0.5), np.full(1, correlation))

    shared = 0.5 * correlation
    covariance = np.diag(1 / information[0] - shared) + shared * (codes[:, None] == codes)
    weighted = np.linalg.solve(covariance, design).T
    inverse = np.linalg.inv(weighted @ design)
    steps, variances = (inverse @ weighted @ (scores / information)[0])[-n_tested:], inverse[-n_tested:, -n_tested:]
    np.testing.assert_allclose(found.steps[0], steps, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.variances[0], np.diag(variances), rtol=1e-6)
    assert found.chi_square[0] == pytest.approx(steps @ np.linalg.solve(variances, steps), rel=1e-6, abs=1e-8)


def test_with_equal_visits_the_scale_between_subjects_is_that_of_the_t_test_of_their_means():
    codes = np.repeat(np.arange(10), 3)
    restated = restate(np.column_stack([np.ones(30), codes < 4]), np.eye(2)[1:], "ab")
    scores = np.random.default_rng(0).normal(size=(5, 30))
    found = Subjects(restated, codes, True).regress(scores, np.ones((5, 30)), np.ones(5), np.linspace(0, 0.9, 5))
    means = scores.reshape(5, 10, 3).mean(axis=2)
    t = stats.ttest_ind(means[:, :4], means[:, 4:], axis=1).statistic
    np.testing.assert_allclose(found.chi_square / found.scale, t**2, rtol=0.05)
    np.testing.assert_allclose(found.df, 8, rtol=0.02)


def test_dense_counts_get_the_robust_sizes_of_their_blocks():
    counts = np.random.default_rng(0).negative_binomial(2, 0.05, (12, 300)) * (np.arange(12) != 3)[:, None]
    by_blocks = library_sizes(Stack([as_matrix(counts, "test")]), np.ones(12, bool), "robust")[1]
    np.testing.assert_allclose(robust_sizes(counts.T.astype(float)), by_blocks, rtol=1e-10)


def test_donors_are_absorbed_and_not_solved_for():
    design = np.column_stack([np.ones(600), np.tile(np.eye(300), (2, 1))[:, 1:], np.repeat([0, 1], 300)])
    model = restate(design, np.eye(301)[-1:], ["x"] * 301).model
    assert (len(model.columns), len(model.block_starts)) == (1, 301)


@pytest.mark.parametrize(
    ("statistic", "q", "df"), [(3.0, 1, 4.0), (90.0, 3, 20.0), (4000.0, 1, 900.0), (900.0, 4, 3e3)]
)
def test_f_tail_also_where_it_underflows(statistic, q, df):
    expected = mpmath.log(mpmath.betainc(df / 2, q / 2, 0, df / (df + q * statistic), regularized=True))
    assert log_f_tail(np.array([statistic]), q, np.array([df]))[0] == pytest.approx(float(expected), rel=1e-5)


@given(st.lists(st.tuples(st.floats(1e-30, 1), st.integers(0, 3)), min_size=1, max_size=20))
def test_simes_is_the_least_adjusted_pvalue_of_a_set(members):
    pvalues, sets = map(np.array, zip(*members, strict=True))
    expected = [stats.false_discovery_control(pvalues[sets == k]).min() if k in sets else 1.0 for k in range(4)]
    np.testing.assert_allclose(np.exp(simes(np.log(pvalues), sets, 4)), expected)


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0.01, 0.99), st.booleans())
def test_the_counting_tail_is_the_binomials(total, share, chance, raised):
    x = round(total * share)
    expected = stats.binom.logsf(x - 1, total, chance) if raised else stats.binom.logcdf(x, total, chance)
    found = log_counting_tail(*(np.array([value]) for value in (x + 0.0, total + 0.0, total * chance, raised)))[0]
    assert found == pytest.approx(expected, abs=1e-8) if expected > -660 else expected - 1e-6 <= found < -660


def test_the_prior_of_the_scales_is_recovered():
    rng, df = np.random.default_rng(0), np.full(6000, 5.0)
    prior = scale_prior(Scales(2.5 * rng.f(df, 8), df), rng.random(6000))
    assert np.median(prior.scale) == pytest.approx(2.5, rel=0.06)
    assert np.median(prior.df) == pytest.approx(8, rel=0.2)


def test_shrinkage_is_near_the_posterior_mean_and_spares_a_lone_large_change():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.3, 2, 5000)
    estimates = rng.normal(0, np.sqrt(1 + errors**2))
    estimates[0], errors[0] = 12.0, 0.5
    shrunk = shrink(estimates, errors)
    assert np.abs(shrunk - estimates / (1 + errors**2))[1:].mean() < 0.06
    assert shrunk[0] > 11.5
