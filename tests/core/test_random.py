import numpy as np
import pytest
from scipy import stats

from countwise._core.numerics import random
from countwise._core.numerics.jit import kernel


@kernel
def draw_polya(seed, size, n, fraction, mass):
    out = np.empty(size, np.int64)
    for k in range(size):
        out[k] = random.polya(random.branch(seed, k), n, fraction, mass)[1]
    return out


def goodness_of_fit(draws, law):
    edges = np.unique(law.ppf(np.linspace(0.05, 0.95, 12)))
    edges = edges[law.sf(edges) > 1e-3]
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(observed, len(draws) * np.diff([0, *law.cdf(edges), 1])).pvalue


@pytest.mark.parametrize(("n", "p"), [(1, 0.25), (16, 0.5), (30, 0.2), (30, 0.9), (41, 0.25), (900, 0.7), (10**8, 0.3)])
def test_binomial_draws_follow_scipy(n, p):
    draws = draw_polya(random.draw_seed(0), 10_000, n, p, np.inf)
    assert goodness_of_fit(draws, stats.binom(n, p)) > 1e-3


@pytest.mark.parametrize(("n", "mass"), [(5, 0.3), (24, 10.0), (60, 0.01), (60, 2.0), (500, 300.0)])
def test_polya_draws_follow_the_beta_binomial(n, mass):
    draws = draw_polya(random.draw_seed(1), 10_000, n, 0.25, mass)
    assert goodness_of_fit(draws, stats.betabinom(n, 0.25 * mass, 0.75 * mass)) > 1e-3


def test_neighbouring_streams_are_uncorrelated():
    draws = draw_polya(random.draw_seed(2), 10_000, 10, 0.5, np.inf)
    assert stats.pearsonr(draws[1:], draws[:-1]).pvalue > 1e-3
