import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats._evalues import split_ratios

PI = np.array([0.6, 0.39, 0.01])
NULLS = [0.05, 4.0, 1e4, math.inf]


def every_row(total):
    return np.array([row for row in product(range(total + 1), repeat=3) if sum(row) == total])


def log_dm(rows, alpha0, pi=PI):
    if math.isinf(alpha0):
        return stats.multinomial.logpmf(rows, rows.sum(-1), pi)
    return stats.dirichlet_multinomial.logpmf(rows, alpha0 * pi, rows.sum(-1))


def evalues(rows, alpha0, **options):
    return cw.stats.dm_evalues(rows, cw.stats.fit_dm([[60, 39, 1]], alpha0=alpha0), **options)


def mixture(rows, alpha0):
    return evalues(rows, alpha0).results["log_evalue"].to_numpy()


def split(row, trains, alpha0):
    block = as_matrix(np.tile(row, (len(trains), 1)), "test").load()
    out, codes = np.empty(len(trains)), np.zeros(len(trains), np.int64)
    split_ratios(*block.arrays, codes, np.array([alpha0]), PI[None], trains[:, row > 0].ravel(), out)
    return out


@pytest.mark.parametrize("alpha0", NULLS)
@pytest.mark.parametrize("total", [1, 2, 7])
def test_mixture_has_null_mean_one_by_enumeration(alpha0, total):
    rows = every_row(total)
    log_evalue = mixture(rows, alpha0)
    assert np.exp(log_dm(rows, alpha0) + log_evalue).sum() == pytest.approx(1, abs=1e-9)
    assert (np.ptp(log_evalue) > 0.01) == (total > 1)


@pytest.mark.parametrize("alpha0", NULLS)
@pytest.mark.parametrize("total", [1, 2, 6])
def test_split_has_null_mean_one_by_enumeration_of_rows_and_splits(alpha0, total):
    mean, spread = 0.0, 0.0
    for row in every_row(total):
        trains = np.array(list(product(*(range(x + 1) for x in row))))
        log_evalue = split(row, trains, alpha0)
        mean += np.exp(log_dm(row, alpha0) + stats.binom.logpmf(trains, row, 0.5).sum(1) + log_evalue).sum()
        spread = max(spread, np.ptp(log_evalue))
    assert mean == pytest.approx(1, abs=1e-9)
    assert total < 6 or spread > 0.01


@given(st.lists(st.integers(1, 5) | st.integers(100, 200) | st.integers(0, 10**6), min_size=3, max_size=3).filter(any))
def test_mixture_is_the_mean_of_scipys_likelihood_ratios(row):
    row = np.array(row)
    for alpha0 in (1e-3, 40.0):
        grid = min(alpha0, 16 * row.sum()) * 2 ** -np.linspace(0.25, 6, 24)
        expected = special.logsumexp([log_dm(row, a) for a in grid]) - math.log(24) - log_dm(row, alpha0)
        assert mixture(row[None], alpha0)[0] == pytest.approx(expected, abs=1e-6)


def test_split_scores_the_test_half_against_the_posterior_predictive():
    row, train, alpha0 = np.array([9, 3, 14]), np.array([4, 0, 5]), 12.0
    posterior = (alpha0 * PI + train) / (alpha0 + train.sum())
    expected = log_dm(row - train, alpha0, posterior) - log_dm(row - train, alpha0 + train.sum(), posterior)
    assert split(row, train[None], alpha0)[0] == pytest.approx(expected)


def test_first_crossing_is_the_first_time_the_product_reaches_the_threshold():
    rows = np.array([[0, 0, 3], [6, 4, 0], [0, 0, 9], *[[60, 39, 1]] * 9, [0, 0, 30]])
    products = np.cumprod(np.exp(mixture(rows, 50.0)))
    assert products[1] < products[0] < products[2]
    assert evalues(rows, 50.0, level=1.001 / products[0]).first_crossing == 0
    assert evalues(rows, 50.0, level=0.999 / products[0]).first_crossing == 2
    assert evalues(rows, 50.0, level=0.999 / products.max()).first_crossing == -1
