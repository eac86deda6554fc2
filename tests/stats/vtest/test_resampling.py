from itertools import permutations, product

import numpy as np
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise.stats._vtest.columns import Fragments
from countwise.stats._vtest.resample import deal, routes
from tests.shared import real_data
from tests.stats.vtest import oracle

STREAM = np.uint64(7)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("shape", [(70, 6), (6, 70)])
@pytest.mark.parametrize(
    ("kind", "power", "route"),
    [("binary", 1, "bits"), ("counts", 2, "dense"), ("counts", 2, "sparse"), ("real", 1.5, "sparse")],
)
def test_each_route_measures_the_matrix_that_was_dealt(kind, power, route, shape, replace):
    X = oracle.example(kind, *shape)
    X[0] = 1  # Routes are never given an empty column.
    sample, blocks = sparse.csr_matrix(X), np.arange(shape[1]) % 4
    totals = routes(sample, blocks, power, 2)[route].run(STREAM, 2, replace=replace, n_jobs=1)
    fragments = Fragments.of(sample, blocks)
    for draw, total in enumerate(totals):
        sources, targets = deal(STREAM, draw, fragments.starts, shape[0], replace)
        dealt = np.zeros(shape)
        np.add.at(dealt, targets, fragments.matrix.toarray()[sources])
        if not replace:
            for block in range(4):
                assert sorted(map(tuple, dealt[:, blocks == block])) == sorted(map(tuple, X[:, blocks == block]))
        assert total == pytest.approx(oracle.statistic(dealt, power) * X.size * (len(X) - 1) / 2, rel=1e-9)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize(("power", "route"), [(2, "dense"), (2, "tables"), (1, "tables"), (3, "tables")])
def test_resamples_follow_the_enumerated_distribution(power, route, replace):
    X = np.array([[0.0, 1.0, 0.5], [0.0, 0.0, 0.0], [2.0, 3.0, 0.0]])
    orders = [list(order) for order in (product(range(3), repeat=3) if replace else permutations(range(3)))]
    exact = [9 * oracle.statistic(np.column_stack([X[a, :1], X[b, 1:]]), power) for a in orders for b in orders]
    values, counts = np.unique(np.round(exact, 6), return_counts=True)
    drawn = routes(sparse.csr_matrix(X), np.array([0, 1, 1]), power, 1)[route].run(
        STREAM, 400, replace=replace, n_jobs=1
    )
    gaps = np.abs(drawn[:, None] - values)
    assert gaps.min(axis=1).max() < 1e-5
    assert (
        stats.chisquare(np.bincount(gaps.argmin(axis=1), minlength=len(values)), 400 * counts / counts.sum())[1] > 1e-3
    )


def test_valid_and_unbiased_pvalues_differ_by_the_ties():
    X = np.array([[1, 1], [1, 1], [0, 0], [0, 0]]) * 0.1 + 0.3
    valid, unbiased = (cw.stats.v_test(X, n_perms=300, unbiased=flag) for flag in (False, True))
    ties = np.isclose(valid.null_statistics, valid.statistic, atol=0).sum()
    assert 75 < ties < 125  # The columns align in a third of the permutations, and V can be no larger.
    assert valid.pvalue == (1 + ties) / 301
    assert unbiased.pvalue == 0
    assert unbiased.neg_log10_pvalue == pytest.approx(np.log10(301))


def test_resamples_depend_on_the_seed_and_not_on_the_threads():
    X = oracle.example("real", 12, 5)
    first, again, other = (
        cw.stats.v_test(X, n_perms=130, rng=seed, n_jobs=n_jobs).null_statistics
        for seed, n_jobs in [(1, 1), (1, 3), (2, 1)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(("width", "expected"), [(49, "permutation"), (50, "chi2")])
def test_auto_switches_at_fifty_blocks(width, expected):
    X = np.hstack([oracle.example("real", 20, width), np.ones((20, 5))])
    assert cw.stats.v_test(X, n_perms=2).method == expected
    assert cw.stats.v_test(np.tile(X, 2), np.tile(np.arange(width + 5), 2), n_perms=2).method == expected


def test_auto_permutes_very_sparse_or_dominated_features_unless_the_answer_is_plain():
    rare = np.zeros((200, 60))
    rare[np.random.default_rng(0).integers(200, size=60), np.arange(60)] = 1
    assert cw.stats.v_test(rare, n_perms=2).method == "permutation"
    rare[:3] = 1
    assert cw.stats.v_test(rare, n_perms=2).method == "chi2"
    dominated = oracle.example("real", 20, 60)
    dominated[:, 0] *= 30
    assert cw.stats.v_test(dominated, n_perms=2).method == "permutation"


def assert_level(pvalues, *, exact=True):
    rejected = np.count_nonzero(np.array(pvalues) <= 0.05)
    assert rejected <= stats.binom.ppf(0.999, len(pvalues), 0.05)
    assert not exact or rejected >= stats.binom.ppf(0.001, len(pvalues), 0.05)


@pytest.mark.compiled
@pytest.mark.parametrize("frequencies", [(0.1, 0.2), (0.2, 0.55), (0.8, 0.9)])
@pytest.mark.parametrize(("method", "width"), [("permutation", 10), ("chi2", 100)])
def test_level_on_the_papers_null_models(frequencies, method, width):
    rng = np.random.default_rng(0)
    samples = rng.random((300, 50, width)) < rng.uniform(*frequencies, width)
    assert_level([cw.stats.v_test(X, method=method, n_perms=39, rng=rng).pvalue for X in samples])


@pytest.mark.compiled
@pytest.mark.parametrize(("method", "n_blocks"), [("permutation", 5), ("bootstrap", 5), ("chi2", 50), ("normal", 50)])
def test_level_on_dependent_blocks(method, n_blocks):
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(200, 150, n_blocks, 3)).cumsum(axis=3).reshape(200, 150, -1) > 0.5
    blocks = np.repeat(np.arange(n_blocks), 3)
    pvalues = [cw.stats.v_test(X, blocks, method=method, n_perms=39, rng=rng).pvalue for X in samples]
    assert_level(pvalues, exact=method != "bootstrap")
    assert cw.stats.v_test(samples[0], method=method, n_perms=99).pvalue <= 0.01


@pytest.mark.compiled
@pytest.mark.parametrize("shape", [(50, 200), (200, 60)])
def test_auto_holds_its_level_on_features_seen_in_one_percent(shape):
    rng = np.random.default_rng(2)
    samples = (rng.random((300, *shape)) < 0.01) * rng.lognormal(size=(300, *shape))
    assert_level([cw.stats.v_test(X, n_perms=39, rng=rng).pvalue for X in samples], exact=False)


@pytest.mark.compiled
@pytest.mark.parametrize("method", ["permutation", "bootstrap", "chi2", "normal"])
def test_two_populations_are_found(method):
    rng = np.random.default_rng(3)
    X = rng.random((60, 100)) < np.repeat(rng.uniform(0.15, 0.85, (2, 100)), 30, axis=0)
    assert cw.stats.v_test(X, method=method, n_perms=199).pvalue <= 0.005


@pytest.mark.compiled
def test_pooled_european_populations_are_rejected():
    assert cw.stats.v_test(real_data("genotypes_1000g_eur").X).pvalue < 1e-10
