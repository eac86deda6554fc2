"""Each rule of the regression, with a case that goes right with it and wrong without it.

A case returns a figure that should be small.
"""

import numpy as np
import pandas as pd
import pytest

import countwise as cw
from countwise._core.design import depth
from countwise.stats._regression import analysis, fitting, model, references, subjects
from tests.null_grid import longitudinal
from tests.simulated_studies import draw, two_groups

pytestmark = pytest.mark.compiled


def design_of(*n_samples):
    """An intercept, any further groups, and last the first group, which is compared with the second."""
    groups = np.repeat(np.arange(len(n_samples)), n_samples)
    return np.column_stack([groups >= 0, *(groups == k for k in [*range(2, len(n_samples)), 0])]).astype(float)


def in_pairs(n_pairs):
    return np.column_stack([np.tile(np.eye(n_pairs), (2, 1)), np.repeat([1, 0], n_pairs)])


def run(counts, design, **options):
    return cw.stats.dm_regression(counts, design, **options).results


def unsized(counts, design):
    return run(counts, design, normalize=np.ones(len(counts)))


def n_found(results):
    return int((results["pvalue_adj"] <= 0.05).sum())


def tail_excess(results):
    """How many times too many p-values are under 0.001."""
    return 1000 * (results["pvalue"][results["tested"]] < 0.001).mean()


def patchy(rng, shape, presence, mean=100, spread=1.0):
    """Like taxa: absent from many samples, and lognormal in the others."""
    return mean * rng.lognormal(0, spread, shape) * (rng.random(shape) < presence)


def missed_among_patchy_features(rng):
    means = patchy(rng, (120, 400), 0.6, 30, 0.5)
    means[:60, :100] /= 8
    return 1 - n_found(unsized(rng.poisson(means), design_of(60, 60))[:100]) / 100


def size_of_the_change_to_all_zeros(rng):
    counts = draw(rng, np.full((6, 200), 100.0))
    counts[:3, 0] = 0
    return abs(run(counts, design_of(3, 3))["log2_fold_change"][0])


def change_when_one_outlier_opposes_a_clear_fall(rng):
    counts = draw(rng, np.full((60, 200), 100.0), 1.0)
    counts[:30, 0] = [20_000, *rng.poisson(5, 29)]
    row = unsized(counts, design_of(30, 30)).iloc[0]
    assert row["pvalue_adj"] < 0.05
    return row["log2_fold_change"]


def shrinkage_of_a_clear_rise_with_one_bloom(rng):
    means = patchy(rng, (100, 300), 0.3)
    means[:, 0] = [20_000, *[30] * 49, *[0] * 49, 300]
    row = unsized(rng.poisson(means), design_of(50, 50)).iloc[0]
    return 1 - row["log2_fold_change_shrunk"] / row["log2_fold_change"]


def missed_among_rare_features(rng):
    means = patchy(rng, (80, 3000), 0.25, 30, 0.3)
    means[:40, :1000] *= rng.random((40, 1000)) < 0.2
    return 1 - n_found(unsized(rng.poisson(means), design_of(40, 40))[:1000]) / 1000


def evidence_of_a_repeated_library(rng):
    counts = np.repeat(rng.poisson(100, (2, 200)), 2, axis=0)
    return n_found(run(counts, design_of(2, 2)))


def tail_in_a_small_group(rng):
    return tail_excess(unsized(rng.poisson(patchy(rng, (65, 5000), 0.08)), design_of(5, 60)))


def tail_beside_a_steady_third_group(rng):
    counts = draw(rng, np.full((30, 2000), 300.0), np.repeat([0.3, 0.01], [10, 20])[:, None])
    return tail_excess(run(counts, design_of(5, 5, 20)))


def missed_beside_groups_that_vary_alike(rng):
    means = np.full((24, 2000), 500.0)
    means[:2, :200] *= 2.5
    counts = draw(rng, means, rng.lognormal(-3.5, 1.2, 2000))
    return 1 - n_found(unsized(counts, design_of(*[2] * 12))[:200]) / 200


def evidence_of_one_outlying_pair(rng):
    counts = draw(rng, np.tile(rng.lognormal(3, 1, 1000), (8, 1)))
    counts[:, 0] = [200, 0, 0, 0, 2, 0, 0, 0]
    return run(counts, in_pairs(4))["neg_log10_pvalue"][0]


def evidence_of_an_erratic_feature_in_three_pairs(rng):
    """One in 32 of the features that are high in a random half of the samples looks like this."""
    counts = draw(rng, np.full((6, 5000), 500.0), rng.lognormal(-4, 0.7, 5000))
    counts[:, 0] = [2000, 2400, 1700, 500, 480, 520]
    return unsized(counts, in_pairs(3))["neg_log10_pvalue"][0]


def evidence_of_an_erratic_feature_in_two_pairs(rng):
    counts = draw(rng, np.full((4, 5000), 500.0), rng.lognormal(-4, 0.7, 5000))
    counts[:, 0] = [2000, 2100, 500, 520]
    return unsized(counts, in_pairs(2))["neg_log10_pvalue"][0]


def pvalue_of_a_feature_that_every_treated_sample_lacks(rng):
    counts = draw(rng, np.tile(rng.lognormal(5, 0.5, (4, 500)), (2, 1)))
    counts[:4, 0] = 0
    return run(counts, in_pairs(4))["pvalue"][0]


def false_in_tables_of_two_features(rng):
    counts = np.vstack([draw(rng, np.full((4, 2), 1000.0), 0.1) for _ in range(100)])
    results = run(counts, np.tile(design_of(2, 2), (100, 1)), within=np.arange(400) // 4, normalize="total")
    return (results["pvalue"][::2] < 0.05).mean()


def missed_between_two_single_samples(rng):
    means = np.full((12, 1000), 500.0)
    means[0, :100] *= 4
    return 1 - n_found(unsized(draw(rng, means, 0.02), design_of(1, 1, 10))[:100]) / 100


def missed_among_steady_features_of_erratic_peers(rng):
    means = patchy(rng, (50, 1000), 0.5, 200, 0.5)
    means[:, :50] = patchy(rng, (50, 50), 1.0, 150, 0.5)
    means[:25, :50] /= 2
    return 1 - n_found(unsized(rng.poisson(means), design_of(25, 25))[:50]) / 50


def false_at_unequal_depth(rng):
    means = patchy(rng, (100, 500), np.linspace(0.2, 1, 500), 300) * np.repeat([1 / 30, 1], 50)[:, None]
    return n_found(run(rng.poisson(means), design_of(50, 50), normalize="total"))


def false_between_few_cells_and_many(rng):
    n_cells = np.repeat([1, 60], 20)
    cells = pd.DataFrame({"sample": np.repeat(np.arange(40), n_cells), "few": np.repeat(n_cells == 1, n_cells)})
    counts = draw(rng, np.full((len(cells), 300), 20.0), np.repeat([0.02, 5.0], [250, 50]))
    return n_found(run(counts, "~ few", covariates=cells, samples=cells["sample"]))


def false_share_when_changes_go_one_way(rng):
    counts, design = two_groups(rng, (20, 20), np.where(np.arange(1000) < 350, -1.0, 0.0), 100, 0.3)
    results = run(counts, design)
    return n_found(results[350:]) / n_found(results)


def centres_missed_among_noisy_changes_that_go_one_way(rng):
    """The unchanged features are at 0.3, and the others lower by about as much as their errors."""
    missed = 0
    for _ in range(100):
        errors = rng.uniform(0.25, 0.8, 150)
        changes = rng.normal(0.3 - (np.arange(150) < 55) * rng.uniform(0.3, 1.2, 150), errors)
        centre, unchanged_share, *_ = references.centre_of_changes(changes, errors)
        missed += references.of_a_majority(centre, unchanged_share) == 0
    return missed


def bias_in_a_small_shallow_group(rng):
    means = np.outer(np.repeat([0.03, 1], [5, 150]), rng.lognormal(1, 1.2, 1000))
    found = cw.stats.dm_regression(draw(rng, means, 1.0), design_of(5, 150)).replicates
    factors = np.log(found["library_size"] / found["n_counts"])
    return abs(factors[:5].mean() - factors[5:].mean())


def missed_beside_a_large_erratic_feature(rng):
    means = np.tile(rng.lognormal(4, 0.5, 300), (12, 1))
    means[:, -1] = 20_000 * rng.lognormal(0, 1, 12)
    means[:6, :30] *= 2
    return 1 - n_found(run(draw(rng, means), design_of(6, 6))[:30]) / 30


def spread_of_sizes(counts):
    found = cw.stats.dm_regression(counts, design_of(20, 20)).replicates
    return np.ptp(np.log10(found["library_size"] / found["n_counts"]))


def spread_of_sizes_when_one_feature_takes_a_sample(rng):
    means = np.full((40, 100), 25.0)
    means[0] = [2400] + [0.02] * 99
    return spread_of_sizes(draw(rng, means))


def spread_of_sizes_when_few_features_are_common(rng):
    means = patchy(rng, (40, 100), 0.6, 20) * (np.arange(40) % 2)[:, None]
    means[:, 0] = 2400 - means.sum(axis=1).clip(max=2300)
    return spread_of_sizes(rng.poisson(means))


def wrong_way_when_everything_changes(rng):
    changes = np.resize([-6, -3, 3, 6.0], 200)
    results = run(*two_groups(rng, (10, 10), changes - np.log2(np.mean(2**changes)), 2000, 0.1))
    return np.abs(results["log2_fold_change"] - changes + np.log2(np.mean(2**changes))).median()


def worst_bias_when_most_change_both_ways(rng):
    biases = []
    for _ in range(6):
        changes = rng.uniform(0.4, 1.2, 200) * rng.choice([-1, 0, 1], 200, p=[0.37, 0.26, 0.37])
        results = run(*two_groups(rng, (50, 50), changes, 50, 1.0))
        biases.append(abs((results["log2_fold_change"] - changes).median()))
    return max(biases)


def false_when_the_commonest_type_grows(rng):
    means = np.tile([40.0, 400, 20, 80, 30, 60], (20, 1))
    means[:10, 1] *= 4
    return n_found(run(draw(rng, means, 0.02), design_of(10, 10)).drop(index=1))


def shift_of_steady_features_when_the_others_move_together(rng):
    """Most features follow one unknown factor, such as contamination. The abundant, steady ones do not."""
    loadings, levels = np.repeat([0.0, 0.4], [90, 210]), np.repeat([2000, 30], [90, 210])
    studies = (levels * np.exp(np.outer(rng.normal(size=30), loadings)) for _ in range(20))
    changes = (run(draw(rng, means, 0.01), design_of(15, 15))["log2_fold_change"] for means in studies)
    return np.median([abs(change[:90].mean()) for change in changes])


def of_visits(adata, design, **options):
    return cw.tl.dm_regression(adata, f"{design} + (1 | subject)", normalize="total", out=True, **options)


def tail_when_the_smaller_arm_is_followed_for_longer(rng):
    adata = longitudinal(40, 3000, visits=(10, 10))
    adata.obs["arm"] = np.where(adata.obs["subject"] < 10, "b", "a")
    adata = adata[(adata.obs["arm"] == "b") | (adata.obs["time"] < 3) | (adata.obs["subject"] > 36)].copy()
    return 100 * (of_visits(adata, "~ center(time) * arm")["pvalue"] < 0.01).mean()


def tail_of_many_times_that_vary_along_one_slope(rng):
    adata = longitudinal(24, 2000, visits=(6, 6), slope_sd=1.0)
    return 100 * (of_visits(adata, "~ C(time) * arm")["pvalue"] < 0.01).mean()


def missed_trends_among_subjects_who_drop_out(rng):
    adata = longitudinal(40, 1000, visits=(1, 6), slope_sd=0.0, planted={"center(time)": 0.15})
    return 1 - n_found(of_visits(adata, "~ center(time)")[adata.var["sign"].to_numpy() != 0]) / 100


def missed_among_taxa_that_bloom_in_single_visits(rng):
    adata = longitudinal(60, 1200, visits=(5, 5))
    means = np.exp(rng.normal(0, 0.5, (60, 1200))[adata.obs["subject"]] + rng.normal(0, 4, adata.shape))
    means[(adata.obs["arm"] == "b").to_numpy(), :300] /= 5
    adata.X = rng.poisson(means)
    found = cw.tl.dm_regression(adata, "~ arm + (1 | subject)", normalize=np.ones(adata.n_obs), out=True)
    return 1 - n_found(found[:300]) / 300


def unchanged(first, *_):
    return first


#: A case, the bound on its figure, and what switches the rule off.
RULES = {
    "most dispersion": (missed_among_patchy_features, 0.2, fitting, "MOST_DISPERSION", 100.0),
    "pseudocount": (size_of_the_change_to_all_zeros, 10, fitting, "PSEUDOCOUNT", 0.0),
    "signs agree": (change_when_one_outlier_opposes_a_clear_fall, 0, fitting, "SIGNS_AGREE_BELOW", 0.0),
    "scales under the null": (
        missed_among_rare_features,
        0.67,
        fitting,
        "scales_under_the_null",
        lambda residuals, _: fitting.Scales.of(residuals),
    ),
    "as sure as the test": (
        shrinkage_of_a_clear_rise_with_one_bloom,
        0.2,
        analysis,
        "as_sure_as_the_test",
        lambda _, errors, __: errors,
    ),
    "counting noise": (evidence_of_a_repeated_library, 10, fitting, "at_least_counting_noise", unchanged),
    "skewness": (tail_in_a_small_group, 2, fitting, "unskewed", lambda scores, scale: scores.chi_square / scale),
    "compared samples": (tail_beside_a_steady_third_group, 3, model, "NEGLIGIBLE_LEVERAGE", -1.0),
    "hint": (missed_beside_groups_that_vary_alike, 0.3, fitting, "hint_of_other_samples", lambda *_: 1.0),
    "lost df": (evidence_of_one_outlying_pair, 2, fitting, "lost_df_discount", lambda df: 1.0),
    "pairs": (evidence_of_an_erratic_feature_in_three_pairs, 7.6, fitting, "pairs_discount", lambda restated: 1.0),
    "support": (
        pvalue_of_a_feature_that_every_treated_sample_lacks,
        1e-5,
        fitting,
        "support_of",
        lambda own, _: own.df,
    ),
    "single df": (evidence_of_an_erratic_feature_in_two_pairs, 5, fitting, "single_df_discount", lambda _: 1.0),
    "few features": (false_in_tables_of_two_features, 0.1, fitting, "most_prior_df", lambda n_features: np.inf),
    "no replicates": (missed_between_two_single_samples, 0.2, model, "FEWEST_COMPARED_DF", -1.0),
    "enough df": (missed_among_steady_features_of_erratic_peers, 0.13, fitting, "ENOUGH_DF", np.inf),
    "thinning": (false_at_unequal_depth, 2, depth, "REGRESSION_DEPTH_DRIFT", np.inf),
    "bursts": (false_between_few_cells_and_many, 2, depth, "REGRESSION_CELL_GAP", np.inf),
    "centring": (false_share_when_changes_go_one_way, 0.1, references, "centred", unchanged),
    "centre of a majority": (worst_bias_when_most_change_both_ways, 0.4, references, "of_a_majority", unchanged),
    "beyond chance": (
        shift_of_steady_features_when_the_others_move_together,
        0.012,
        references,
        "beyond_chance",
        unchanged,
    ),
    "least unchanged": (centres_missed_among_noisy_changes_that_go_one_way, 3, references, "LEAST_UNCHANGED", 0.0),
    "symmetric scores": (bias_in_a_small_shallow_group, 0.05, references, "MOST_SKEWNESS", np.inf),
    "steady features": (missed_beside_a_large_erratic_feature, 0.3, references, "FEWEST_TO_WEIGH", np.inf),
    "bounded sizes": (spread_of_sizes_when_one_feature_takes_a_sample, 1.2, references, "MOST_SIZE_FACTOR", np.inf),
    "common features": (spread_of_sizes_when_few_features_are_common, 0.3, references, "FEWEST_TO_WEIGH", 0),
    "majority": (wrong_way_when_everything_changes, 0.5, references, "MAJORITY", 0.0),
    "setting aside": (false_when_the_commonest_type_grows, 3, references, "CHANGED_BELOW", 1e-300),
    "working model": (missed_trends_among_subjects_who_drop_out, 0.36, fitting, "MOST_CORRELATION", 0.0),
    "typical size": (missed_among_taxa_that_bloom_in_single_visits, 0.455, subjects.Subjects, "typical_size", 1.0),
    "sandwich": (
        tail_when_the_smaller_arm_is_followed_for_longer,
        2,
        subjects.Parts,
        "sandwich",
        subjects.Parts.pooled,
    ),
    "sphericity": (
        tail_of_many_times_that_vary_along_one_slope,
        2,
        subjects.Parts,
        "sphericity",
        lambda parts: np.ones(len(parts.scores)),
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_case_needs_the_rule(rule, monkeypatch):
    case, bound, *switch = RULES[rule]
    assert case(np.random.default_rng(0)) < bound
    monkeypatch.setattr(*switch)
    assert case(np.random.default_rng(0)) > bound
