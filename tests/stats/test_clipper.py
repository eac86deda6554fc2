import math
from collections import Counter
from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse, stats

from countwise.stats import clipper
from countwise.stats._clipper import scores as scoring
from countwise.stats._clipper.scores import draw_relabellings
from tests.shared import reference
from tests.storage import FORMATS

EVERY = 10**6


def exact_mean(values):
    present = [Fraction(value) for value in values if not math.isnan(value)]
    return sum(present) / len(present) if present else None


def exact_score(values, m, analysis, procedure, score, shift):
    """The paper's score of one feature in rational arithmetic, with every class of permutations for GZ."""
    sides = list(combinations(range(len(values)), m)) if procedure == "gz" else [tuple(range(m))]
    if analysis == "differential" and 2 * m == len(values):
        sides = [side for side in sides if 0 in side]
    means = [(exact_mean(values[list(side)]), exact_mean(np.delete(values, side))) for side in sides]
    if any(None in pair for pair in means):
        return 0
    gaps = [abs(x - y) if analysis == "differential" else x - y for x, y in means]
    if procedure != "gz":
        return gaps[0] if score == "minus" else (max(means[0]) + shift) * np.sign(gaps[0])
    second, first = sorted(gaps)[-2:]
    size = first - second if score == "minus" else abs(first) * (first > second)
    return size if gaps[0] == first else -size


def exact_qvalues(scores, h):
    sizes = {abs(score) for score in scores} - {0}
    rate = {t: Fraction(1 + sum(c <= -t for c in scores), h * max(1, sum(c >= t for c in scores))) for t in sizes}
    return [float(min([1, *(rate[t] for t in sizes if t <= score)])) for score in scores]


@st.composite
def comparisons(draw):
    analysis, procedure = draw(st.sampled_from([("differential", "gz"), ("enrichment", "gz"), ("enrichment", "bc")]))
    m = draw(st.integers(1, 3))
    n = m if procedure == "bc" else draw(st.integers(1 + (m == 1), 3))
    generator = np.random.default_rng(draw(st.integers(0, 1000)))
    values = generator.integers(draw(st.sampled_from([0, -3])), 5, (m + n, 30)).astype(float)
    values[:m, :12] += 4
    values[generator.random(values.shape) < draw(st.sampled_from([0, 0.15]))] = np.nan
    return values, m, analysis, procedure, draw(st.sampled_from(["minus", "max"]))


@pytest.mark.parametrize("unit", [1.0, 0.1, 1e-7 / 3])
@given(case=comparisons())
def test_scores_and_qvalues_are_those_of_exact_arithmetic_in_any_unit(case, unit):
    values, m, analysis, procedure, score = case
    h = EVERY if procedure == "gz" else None
    options = {"analysis": analysis, "procedure": procedure, "score": score, "n_permutations": h, "fdr": 0.25}
    result = clipper(values[:m] * unit, values[m:] * unit, **options)
    shift = Fraction(-min(np.nanmin(values), 0))
    scores = [exact_score(column, m, analysis, procedure, score, shift) for column in values.T]
    np.testing.assert_allclose(result.scores / unit, np.array(scores, float), rtol=1e-12)
    assert result.qvalues.tolist() == exact_qvalues(scores, max(result.n_permutations, 1))
    assert (result.discoveries == (result.scores >= (result.threshold or np.inf))).all()


@pytest.mark.parametrize("number", range(14))
def test_reference_case(number):
    known = reference("clipper")
    case = known["cases"][number]
    expected, data = case["expected"], known["datasets"][case["data"]]
    options = {"analysis": case["analysis"], "procedure": case["procedure"].lower(), "score": case["score"]}
    matrices = np.transpose(data["experimental"]), np.transpose(data["background"])
    for fdr, threshold, found in zip(known["fdr_levels"], expected["thresholds"], expected["discoveries"], strict=True):
        result = clipper(*matrices, fdr=fdr, n_permutations=case["h"], **options)
        np.testing.assert_allclose(result.scores, expected["scores"], rtol=0, atol=1e-8)
        np.testing.assert_allclose(result.qvalues, expected["q_values"], rtol=0, atol=1e-7)
        assert result.threshold == (threshold and pytest.approx(threshold, abs=1e-8))
        assert np.flatnonzero(result.discoveries).tolist() == found


@given(arrays(np.int64, 40, elements=st.integers(-4, 9)))
def test_abh_is_bh_on_the_mirrored_negative_scores(scores):
    scores[0] = -1
    result = clipper(scores + 4, np.full(40, 4), analysis="enrichment", procedure="abh")
    null = np.concatenate([scores[scores < 0], -scores[scores < 0]])
    pvalues = (null >= scores[:, None]).mean(axis=1)
    np.testing.assert_allclose(result.qvalues, stats.false_discovery_control(pvalues), atol=1e-13)
    assert result.threshold is None


@pytest.mark.parametrize(
    ("analysis", "m", "n", "h"),
    [("enrichment", 1, 1, None), ("enrichment", 2, 1, None), ("differential", 2, 1, 1), ("differential", 3, 3, 3)],
)
def test_fdr_is_held_with_power(analysis, m, n, h):
    generator, rounds = np.random.default_rng(1), []
    for seed in range(40):
        values = generator.normal(generator.normal(0, 2, 500), 1, (m + n, 500))
        values[:m, :100] += 6
        found = clipper(values[:m], values[m:], analysis=analysis, fdr=0.2, n_permutations=h, rng=seed).discoveries
        rounds.append((found[100:].sum() / max(found.sum(), 1), found[:100].mean()))
    proportion, power = np.transpose(rounds)
    assert 0.1 < proportion.mean() < 0.2 + 2 * stats.sem(proportion)
    assert power.mean() > 0.9


@pytest.mark.parametrize(
    ("m", "n", "options", "expected"),
    [
        (2, 2, {"analysis": "enrichment"}, ("bc", "minus", 0)),
        (2, 2, {"analysis": "enrichment", "n_permutations": 3}, ("gz", "max", 3)),
        (20, 15, {"analysis": "enrichment"}, ("gz", "max", 1)),
        (3, 3, {}, ("gz", "max", 1)),
        (3, 3, {"n_permutations": EVERY}, ("gz", "max", 9)),
        (1, 200, {"n_permutations": EVERY}, ("gz", "max", 200)),
        (1000, 700, {"n_permutations": 5}, ("gz", "max", 5)),
    ],
)
def test_defaults_follow_the_design(m, n, options, expected):
    result = clipper(np.ones((m, 3)), np.zeros((n, 3)), **options)
    assert (result.procedure, result.score, result.n_permutations) == expected
    assert result.scores.tolist() == [1, 1, 1]


@pytest.mark.parametrize(("analysis", "m", "n"), [("differential", 3, 3), ("enrichment", 2, 2), ("enrichment", 4, 2)])
@pytest.mark.parametrize("share", [0.25, 0.8])
def test_permutations_are_distinct_uniform_and_never_the_truth(analysis, m, n, share):
    truth = np.random.default_rng(0).permutation(m + n) < m
    mirrored = analysis == "differential"
    others = math.comb(m + n, m) // (1 + mirrored) - 1
    drawn = Counter()
    for seed in range(300):
        splits = np.vstack([truth, draw_relabellings(truth, np.zeros_like(truth), analysis, int(share * others), seed)])
        assert (splits.sum(axis=1) == m).all()
        classes = [tuple(split ^ (mirrored and split[0])) for split in splits]
        assert len(set(classes)) == len(classes)
        drawn.update(classes[1:])
    assert len(drawn) == others
    assert stats.chisquare(list(drawn.values())).pvalue > 0.001


def test_permutations_give_the_same_scores_in_several_passes(monkeypatch):
    first, second = np.random.default_rng(0).poisson(3, (2, 4, 50))
    at_once = clipper(first, second, n_permutations=20, normalize="total")
    monkeypatch.setattr(scoring, "SPLITS_PER_PASS", 3)
    assert (clipper(first, second, n_permutations=20, normalize="total").scores == at_once.scores).all()


@pytest.mark.parametrize("analysis", ["differential", "enrichment"])
def test_paired_scores_are_those_of_every_change_of_sign(analysis):
    first, second = np.random.default_rng(0).normal(size=(2, 4, 60))
    gaps = np.array(list(product((1, -1), repeat=4))) @ (first - second) / 4
    gaps = np.abs(gaps[:8]) if analysis == "differential" else gaps
    result = clipper(first, second, analysis=analysis, paired=True, n_permutations=EVERY)
    assert result.n_permutations == len(gaps) - 1
    np.testing.assert_allclose(result.scores, gaps.max(axis=0) * np.where(gaps.argmax(axis=0) == 0, 1, -1))


def test_pairing_holds_the_fdr_and_finds_what_differences_between_subjects_hide():
    generator, rounds = np.random.default_rng(1), []
    for seed in range(30):
        first, second = generator.normal(generator.normal(0, 10, (4, 400)), 1, (2, 4, 400))
        first[:, :80] += 5
        found, blind = (clipper(first, second, fdr=0.2, paired=pair, rng=seed).discoveries for pair in (True, False))
        rounds.append((found[80:].sum() / max(found.sum(), 1), found[:80].mean(), blind[:80].mean()))
    proportion, power, unpaired_power = np.transpose(rounds)
    assert 0.1 < proportion.mean() < 0.2 + 2 * stats.sem(proportion)
    assert power.mean() > 0.95 > 0.5 > unpaired_power.mean()


def test_a_replicate_without_counts_takes_its_partner_out():
    first, second = np.random.default_rng(0).poisson(5, (2, 4, 40))
    first[1] = 0
    result = clipper(first, second, paired=True, normalize="total")
    assert np.flatnonzero(result.size_factors == 0).tolist() == [1, 5]
    assert (result.n_experimental, result.n_background) == (3, 3)


def test_only_the_seed_moves_the_scores():
    first, second = np.random.default_rng(0).normal(size=(2, 8, 50))
    scores = [clipper(first, second, rng=rng).scores.tolist() for rng in (3, np.random.default_rng(3), 4)]
    assert scores[0] == scores[1] != scores[2]


def dense_tmm(counts):
    """Robinson and Oshlack's factors times the totals, by ranking dense rows."""
    counts = counts[:, counts.any(axis=0)].astype(float)
    totals = counts.sum(axis=1)
    quartiles = np.quantile(counts, 0.75, axis=1) / totals
    closeness = -np.abs(quartiles - quartiles.mean()) if np.median(quartiles) > 0 else np.sqrt(counts).sum(axis=1)
    pivot, sizes = counts[np.argmax(closeness)], []
    for row, total in zip(counts, totals, strict=True):
        x, r = row[row * pivot > 0], pivot[row * pivot > 0]
        keep = np.ones(len(x), bool)
        for key, trim in ((x / r, 0.3), (x * r, 0.05)):
            ranks, cut = stats.rankdata(key), math.floor(len(x) * trim)
            keep &= (ranks >= cut + 1) & (ranks <= len(x) - cut)
        ratios = np.log2(x / total / (r / pivot.sum()))
        variances = (total - x) / total / x + (pivot.sum() - r) / pivot.sum() / r
        sizes.append(total * 2 ** np.average(ratios[keep], weights=1 / variances[keep]) if keep.any() else total)
    return np.array(sizes)


@pytest.mark.parametrize("mean", [0.02, 0.15, 1.0, 300.0])
@pytest.mark.parametrize("normalize", ["tmm", "total"])
def test_normalising_is_scoring_the_logarithms_of_scaled_counts(mean, normalize):
    generator = np.random.default_rng(2)
    counts = generator.poisson(mean * generator.gamma(1, 1, 301) * generator.uniform(0.5, 2, (25, 1)))
    counts[np.arange(25), np.arange(25)] += 1
    sizes = dense_tmm(counts) if normalize == "tmm" else counts.sum(axis=1)
    scaled = counts / (sizes / np.median(sizes))[:, None]
    result = clipper(counts[:10], counts[10:], normalize=normalize)
    np.testing.assert_allclose(result.size_factors, sizes / np.median(sizes), rtol=1e-12)
    np.testing.assert_allclose(result.scores, clipper(*np.split(np.log2(1 + scaled), [10])).scores, atol=1e-12)
    np.testing.assert_allclose(result.mean_background, scaled[10:].mean(axis=0), rtol=1e-12)


def test_tmm_is_not_misled_by_a_few_abundant_changes():
    means = np.full((6, 400), 500.0)
    means[:3, :40] *= 11
    counts = np.random.default_rng(0).poisson(means)
    tmm, total = (clipper(counts[:3], counts[3:], normalize=how).log2_fold_changes for how in ("tmm", "total"))
    assert np.median(tmm[40:]) == pytest.approx(0, abs=0.03)
    assert np.median(total[40:]) == pytest.approx(-1, abs=0.03)


def test_tmm_of_one_feature_is_its_count():
    np.testing.assert_allclose(clipper([[2], [4]], [[12]], normalize="tmm").size_factors, [0.5, 1, 3])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("normalize", ["tmm", None])
def test_every_format_gives_the_same_result(form, normalize):
    first, second = np.random.default_rng(0).poisson(1.5, (2, 4, 40))
    result = clipper(FORMATS[form](first), FORMATS[form](second), normalize=normalize)
    assert (result.scores == clipper(first, second, normalize=normalize).scores).all()


def test_tables_are_matched_by_name_and_a_vector_is_one_replicate():
    first, second = pd.Series([5, 1, 3], list("abc"), dtype="Int64"), pd.Series([1.0, 4.0, 2.0], list("cba"))
    assert clipper(first, second, analysis="enrichment").scores.tolist() == [3, -3, 2]
    assert clipper([5, 1, 3], sparse.csr_matrix([2, 4, 1]), analysis="enrichment").scores.tolist() == [3, -3, 2]


def test_fold_changes_are_finite_unless_a_condition_is_missing(caplog):
    result = clipper([8, 0, 0, 2, np.nan], [2, 4, 0, 0, 3], analysis="enrichment")
    np.testing.assert_array_equal(result.log2_fold_changes, [2, -2, 0, 1, np.nan])
    assert result.scores[4] == 0
    assert "1 features score 0 because missing values" in caplog.text
    assert clipper([3, -1], [0, 0], analysis="enrichment").log2_fold_changes.tolist() == [2, -1]


def test_replicates_without_counts_are_left_out(caplog):
    first, second = np.random.default_rng(0).poisson(5, (2, 3, 40))
    result = clipper(np.vstack([first, np.zeros(40)]), second, normalize="tmm")
    assert (result.scores == clipper(first, second, normalize="tmm").scores).all()
    assert (result.n_experimental, result.size_factors[3]) == (3, 0)
    assert "1 replicates have no counts" in caplog.text


@pytest.mark.parametrize(("means", "warned"), [((1, 1), False), ((1, 2), True), ((100, 200), True)])
def test_thinning_is_logged(means, warned, caplog):
    caplog.set_level("INFO")
    clipper(*(np.random.default_rng(0).poisson(mean, (5, 200)) for mean in means), normalize="total")
    assert ("differ in depth" in caplog.text) == warned


@pytest.mark.parametrize("value", [0.0, 0.1, -7.3])
@pytest.mark.parametrize(("m", "procedure"), [(7, "gz"), (3, "bc"), (3, "abh")])
def test_constant_data_has_no_discoveries(value, m, procedure):
    result = clipper(np.full((m, 30), value), np.full((3, 30), value), analysis="enrichment", procedure=procedure)
    assert (result.qvalues == 1).all()
    np.testing.assert_allclose(result.log2_fold_changes, 0, atol=1e-12)
    assert "every score is 0" in result.note


def test_an_empty_result_says_why(caplog):
    scores = np.array([9.0] * 19 + [-1, 0.5])
    result = clipper(scores, np.zeros(21), analysis="enrichment")
    assert result.threshold is None
    assert "at least 20 discoveries or none, and 19 of the 21" in result.note
    assert result.note in caplog.text
    assert clipper(scores, np.zeros(21), analysis="enrichment", fdr=1 / 19).note == ""
    assert "stands out" in clipper(-scores, np.zeros(21), analysis="enrichment", procedure="abh").note
    assert "Rows must be replicates" in clipper(*np.random.default_rng(0).random((2, 50, 3))).note


@pytest.mark.parametrize("procedure", ["bc", "abh"])
def test_a_region_is_called_when_its_median_reaches_the_cutoff(procedure):
    generator = np.random.default_rng(0)
    chip, control = generator.poisson(10, (2, 600))
    chip[:200] += np.repeat(generator.integers(0, 25, 20), 10)
    result = clipper(chip, control, analysis="enrichment", procedure=procedure, fdr=0.1)
    labels = np.repeat(np.arange(60.0), 10)
    labels[-10:] = np.nan
    by_label = result.score_regions(labels)
    medians = np.median((chip - control).reshape(60, 10), axis=1)[:-1]
    called = medians >= (result.threshold or result.scores[result.discoveries].min())
    assert by_label["score"].tolist() == medians.tolist()
    assert by_label["discovery"].tolist() == called.tolist()
    assert 5 < called.sum() < 20
    intervals = pd.DataFrame({"start": np.arange(59) * 10, "stop": np.arange(1, 60) * 10}, index=by_label.index)
    pd.testing.assert_frame_equal(result.score_regions(intervals), by_label)


@pytest.mark.parametrize(
    ("regions", "message"),
    [(["a", "b"], "each of the 3 features"), ([(0, 4)], r"interval 0 is \(0, 4\)"), ([(0.5, 2)], "whole numbers")],
)
def test_bad_regions_are_named(regions, message):
    with pytest.raises(ValueError, match=message):
        clipper([1, 2, 3], [0, 0, 0], analysis="enrichment").score_regions(regions)


ONES = np.ones((2, 3))


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        ([1, 2], [2, 1], {}, "1 against 1"),
        *((ONES, ONES, {"fdr": fdr}, "fdr must lie strictly") for fdr in (0, 1, 5, np.nan, "0.05")),
        (ONES, ONES, {"analysis": "both"}, "analysis must be one of"),
        (ONES, ONES, {"procedure": "bh"}, "'bc', 'gz', 'abh', None"),
        (ONES, ONES, {"n_permutations": 0}, "n_permutations must be"),
        (ONES, ONES, {"procedure": "bc"}, "enrichment analysis only"),
        (ONES, ONES[:1], {"procedure": "abh", "analysis": "enrichment"}, "this is 2 against 1"),
        (ONES, ONES, {"procedure": "bc", "analysis": "enrichment", "n_permutations": 2}, "permutes nothing"),
        (ONES, ONES[:1], {"paired": True}, "2 and 1 rows"),
        ([[1], [0]], [[0], [1]], {"paired": True, "normalize": "total"}, "this is 1 against 1"),
        (ONES, ONES[:, :2], {}, "transpose both"),
        (ONES, ONES[:0], {}, r"background has shape \(0, 3\)"),
        (pd.DataFrame({"gene": ["a"], "x": [1]}), ONES, {}, "experimental are not numeric: 'gene'"),
        (pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1, 2]}), {}, "background lacks 'a'"),
        (ONES, ONES * np.inf, {}, "background holds inf"),
        (ONES * 1e308, ONES, {}, "too large"),
        (ONES / 2, ONES, {"normalize": "tmm"}, "(?s)experimental holds 0.5.*normalize=None"),
        (ONES, ONES * 0, {"normalize": "total"}, "background condition has no counts"),
        (ONES * 0, ONES * 0, {"normalize": "tmm"}, "experimental condition has no counts"),
    ],
)
def test_bad_input_is_named(first, second, options, message):
    with pytest.raises(ValueError, match=message):
        clipper(first, second, **options)


def test_more_permutations_than_fit_are_refused():
    with pytest.raises(MemoryError, match="Lower n_permutations"):
        clipper(np.ones((50, 2)), np.ones((50, 2)), n_permutations=10**13)
