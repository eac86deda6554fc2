"""The pieces of the two-group test, against enumeration and mpmath."""

from itertools import permutations, product

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

import countwise as cw
from countwise._core.design.comparisons import Design
from countwise._core.design.labels import Labels
from countwise._core.engine.matrix import as_matrix
from countwise.stats._dm_test.permutation import log_sign_flip_tail, log_tail
from countwise.stats._dm_test.replicates import compare_pairs
from countwise.stats._dm_test.rows import compare_rows
from countwise.stats._dm_test.scores import chance_of_missing, detection_score, highest_level, preferred_levels


def cumulants_of(counts, sides):
    design = Design(Labels(sides, ["in", "out"], "sides"), (0,), 1)
    return compare_rows(as_matrix(counts, "test"), design, 1.0, lambda _, evidence: evidence.cumulants)[0]


@given(st.integers(1, 3000), st.floats(0, 1), st.floats(0, 0.5))
@example(201, 0.25, 0.5)
def test_chance_of_missing_is_hypergeometric(depth, share, drawn):
    count, draws = round(depth * share), max(round(depth * drawn**4), 1)
    expected = stats.hypergeom.pmf(0, depth, count, draws)
    for is_small in {False, count < 5}:
        found = chance_of_missing(float(count), float(draws), float(depth), is_small)
        assert found == pytest.approx(expected, abs=5e-6)


@given(st.floats(0.001, 0.9), st.sampled_from([1, 4, 32]))
def test_the_mean_score_does_not_depend_on_depth(share, draws):
    def mean_score(depth):
        scores = [detection_score(float(count), float(draws), float(depth), False)[0] for count in range(1, depth + 1)]
        return stats.binom.pmf(np.arange(1, depth + 1), depth, share) @ scores

    assert mean_score(draws) == pytest.approx(mean_score(5 * draws + 3), rel=1e-3)


@given(seed=st.integers(0, 1000), n=st.integers(3, 6))
def test_cumulants_are_those_of_all_labellings_at_equal_depths(seed, n):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(40, rng.dirichlet(np.ones(4), n))
    sides = (np.arange(n) >= rng.integers(1, n)).astype(np.int64)
    everything = np.array([cumulants_of(counts, np.array(order)).statistic for order in set(permutations(sides))])
    found = cumulants_of(counts, sides)
    np.testing.assert_allclose(found.variance, (everything**2).mean(axis=0), rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(found.third_up + found.third_down, (everything**3).mean(axis=0), rtol=1e-6, atol=1e-12)


@pytest.mark.compiled
@pytest.mark.parametrize(("small", "large", "shape", "least"), [(300, 3000, 1e6, 0.85), (30_000, 3000, 2.0, 0.4)])
def test_a_small_group_of_another_depth_varies_no_more_than_is_said(small, large, shape, least):
    rng = np.random.default_rng(0)
    sides = (np.arange(300) >= 30).astype(np.int64)
    counts = rng.poisson(np.where(sides, large, small)[:, None] / 1500 * rng.gamma(shape, 1 / shape, (300, 1500)))
    z, _ = cumulants_of(counts, sides).standardised(np.ones(1500, bool))
    assert least < z.std() < 1.1
    assert abs(z.mean()) < 0.1


@pytest.mark.parametrize("scale", [1, 10**8])
def test_a_feature_with_the_same_count_everywhere_has_no_statistic(scale):
    counts = np.tile([3, 5, 9], (5, 1)) * scale
    z, skewness = cumulants_of(counts, np.array([0, 0, 1, 1, 1])).standardised(np.ones(3, bool))
    assert not z.any()
    assert not skewness.any()


@pytest.mark.parametrize("n", [6, 12, 60, 5000])
def test_few_samples_get_students_tail(n):
    correlations = np.array([0.01, 0.2, 0.45] if n > 100 else [0.1, 0.5, 0.9, 0.99])
    expected = stats.t.logsf(correlations * np.sqrt((n - 2) / (1 - correlations**2)), n - 2)
    np.testing.assert_allclose(log_tail(correlations * np.sqrt(n - 1), 0 * correlations, n - 1), expected, rtol=2e-3)


@pytest.mark.parametrize("skewness", [0.02, 0.5, 2.0, 30.0])
@pytest.mark.parametrize("z", [0.3, 5.0, 36.0, 45.0, 900.0, 20_000.0])
def test_long_tail_is_pearson_iii_and_short_tail_is_normal(z, skewness):
    shape = 4 / mpmath.mpf(skewness) ** 2
    long = float(mpmath.log(mpmath.gammainc(shape, shape + z * mpmath.sqrt(shape), regularized=True)))
    found = log_tail(np.array([z, -z, -z, z, z]), np.array([skewness, -skewness, skewness, -skewness, 0.0]))
    np.testing.assert_allclose(found, [long, long, *[stats.norm.logsf(z)] * 3], rtol=1e-9)


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=9))
def test_sign_flip_tail_is_that_of_enumeration_with_ties(terms):
    sums = np.array(list(product([-1, 1], repeat=len(terms)))) @ terms
    found = log_sign_flip_tail(np.array([terms]) / 7.0)
    np.testing.assert_allclose(np.exp(found), np.mean(sums >= abs(sum(terms))))


@pytest.mark.compiled
def test_sign_flip_tail_of_equal_terms_is_the_sign_test():
    terms = np.where(np.arange(24) < np.arange(12, 25)[:, None], 0.3, -0.3)
    np.testing.assert_allclose(np.exp(log_sign_flip_tail(terms)), stats.binom.sf(np.arange(11, 24), 24, 0.5))


@given(st.lists(st.integers(1, 30) | st.integers(1, 10**12), min_size=1, max_size=30))
def test_the_highest_level_suits_the_typical_sample_and_nearly_all_counts(depths):
    depths = np.sort(depths)

    def suits(level):
        left_out = depths[depths < 2**level].sum()
        return 2 ** (level + 1) <= depths[len(depths) // 2] and left_out < 0.01 * depths.sum()

    assert highest_level(depths) == max(filter(suits, range(50)), default=0)


@given(st.integers(0, 1000))
def test_features_share_a_score_only_if_they_have_the_same_count_and_draws(seed):
    rng = np.random.default_rng(seed)
    totals = rng.choice([0, 1, 2, 3, 258, 259, 514, 65_538], (6, 40), p=rng.dirichlet(np.ones(8)))
    totals[:, 0] += 1
    depths = totals.sum(axis=1)
    rarity = np.sqrt(depths[:, None] / np.where(totals, totals, np.inf))
    sums = np.array([totals.sum(axis=0), np.count_nonzero(totals, axis=0), rarity.sum(axis=0)])
    pairs = np.arange(6).reshape(2, 3)
    _, terms = compare_pairs(totals, depths, pairs, sums)
    for pair, found in zip(pairs.T, terms.T, strict=True):
        draws = np.minimum(2.0 ** preferred_levels(*sums, 6, depths.mean()), max(depths[pair].min() // 2, 1))
        score = np.vectorize(lambda *given: detection_score(*map(float, given), False)[0] if given[0] else 0.0)
        first, second = score(totals[pair], draws, depths[pair, None])
        weight = np.sqrt(stats.hmean(depths[pair]))
        np.testing.assert_allclose(found / weight + second, first, rtol=1e-8, atol=1e-13)


@pytest.mark.compiled
@pytest.mark.parametrize(("in_reference", "in_group"), [(2000, 2000), (2000, 5), (1e9, 50), (1e9, 1e9), (300, 1e9)])
def test_a_small_group_and_a_large_reference_get_the_concentration_of_both(in_reference, in_group):
    rng = np.random.default_rng(0)
    pi = rng.dirichlet(np.full(1500, 2.0))
    shares = np.vstack([rng.dirichlet(in_group * pi, 20), rng.dirichlet(in_reference * pi, 300)])
    counts = rng.multinomial(3000, shares)
    found = cw.stats.dm_test(counts, ["group"] * 20 + ["control"] * 300, reference="control")
    assert found.comparisons["alpha0"].item() == pytest.approx(cw.stats.fit_dm(counts).alpha0, rel=1e-6)


@pytest.mark.parametrize("is_many", [False, True])
def test_a_shallow_group_can_make_another_peak_of_the_likelihood_the_highest(monkeypatch, is_many):
    if is_many:
        monkeypatch.setattr("countwise._core.numerics.concentration._MANY_TERMS", 0)
    rng = np.random.default_rng(2)
    kinds = [(8, 100_000, 1e5), (100, 50, 100), (10, 50, 1)]
    rows = [rng.multinomial(depth, rng.dirichlet(np.full(20, alpha0 / 20), n)) for n, depth, alpha0 in kinds]
    alone = cw.stats.fit_dm(np.vstack(rows[:2])).alpha0
    together = cw.stats.fit_dm(np.vstack(rows)).alpha0
    assert alone > 100 * together
    found = cw.stats.dm_test(np.vstack(rows), ["control"] * 108 + ["group"] * 10, reference="control")
    assert found.comparisons["alpha0"].item() == pytest.approx(together, rel=1e-6)
