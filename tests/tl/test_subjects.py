"""Several samples of one subject: random effects, and the designs that are refused without them."""

import itertools

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise.stats._regression.independence import _error_rate
from tests.null_grid import by_subject, exceeds_allowance, longitudinal
from tests.shared import real_data


def study(obs, n_genes=20):
    """No gene follows the design, but each animal has its own level and its own slope in each."""
    rng = np.random.default_rng(0)
    levels, slopes = rng.normal(0, 0.5, (2, obs["animal"].max() + 1, n_genes))[:, obs["animal"]]
    means = 300 * np.exp(levels + slopes * (obs[["week"]].to_numpy() - 2.5) / 2)
    return ad.AnnData(rng.poisson(rng.gamma(50, means / 50)), obs=obs.reset_index(drop=True).rename(index=str))


@pytest.fixture
def visits():
    obs = pd.DataFrame(itertools.product(range(12), range(6)), columns=["animal", "week"])
    obs["diet"] = np.where(obs["animal"] < 6, "chow", "fat")
    obs["period"] = np.where(obs["week"] < 3, "early", "late")
    obs["lane"] = np.where(obs["week"] % 2, "odd", "even")
    obs["group"] = obs["diet"] + "_" + obs["period"]
    return obs


def run(adata, design, contrast=None, **options):
    return cw.tl.dm_regression(adata, design, contrast=contrast, sample_key="animal", out=True, **options)


@pytest.mark.parametrize(
    ("design", "contrast", "cure"),
    [
        ("~ center(week) * diet", "diet", "Add"),
        ("~ C(week) * diet", ("diet", "fat", "chow"), "Add"),
        ("~ center(week) * diet", None, "Add"),
        ("~ animal + center(week) * diet", None, "Write"),
        ("~ 0 + group", [-1, -1, 1, 1], "Add"),
        ("~ animal + lane + period", None, "Write"),
    ],
)
def test_replicates_that_share_their_variation_are_refused(visits, design, contrast, cure):
    with pytest.raises(ValueError, match=rf"independent evidence.*{cure} \(1 \| animal\)"):
        run(study(visits), design, contrast)


def test_a_design_matrix_is_refused_like_its_formula(visits):
    fat, week = visits["diet"] == "fat", visits["week"] - 2.5
    with pytest.raises(ValueError, match="independent evidence"):
        run(study(visits), np.column_stack([np.ones(72), week, fat, week * fat]), np.eye(4)[2:])


def test_a_trend_across_animals_seen_at_different_times_needs_their_term(visits):
    adata = study(visits[(visits["week"] < 3) == (visits["animal"] < 6)])
    with pytest.raises(ValueError, match="independent evidence"):
        run(adata, "~ week", "week")
    assert run(adata, "~ animal + week", "week")["tested"].all()


@pytest.mark.compiled
@pytest.mark.parametrize("design", ["~ diet", "~ animal + period * diet", "~ animal + period", "~ period"])
def test_the_cures_hold_their_level_when_animals_have_their_own_levels_and_slopes(visits, design):
    assert (run(study(visits, 2000), design)["pvalue"] < 0.01).mean() < 0.02


@pytest.mark.parametrize(("design", "fewest_pairs"), [("~ period", 1), ("~ animal + period", 2)])
def test_two_conditions_may_be_paired_in_any_part(design, fewest_pairs):
    layouts = []
    for n_pairs, n_early, n_late in itertools.product([1, 2, 3, 8], [0, 1, 6], [0, 1, 2]):
        periods = ["early", "late"] * n_pairs + ["early"] * n_early + ["late"] * n_late
        animals = [*np.repeat(range(n_pairs), 2), *range(n_pairs, n_pairs + n_early + n_late)]
        if n_pairs >= fewest_pairs and len(animals) > 2:
            layouts.append(pd.DataFrame({"animal": animals, "period": periods, "week": 0, "layout": len(layouts)}))
    results = run(study(pd.concat(layouts)), design, within="layout")
    assert results["within"].nunique() == len(layouts)
    assert results["tested"].all()


def test_the_error_rate_is_that_of_simulated_f_tests(visits):
    visits = visits[(visits["week"] <= visits["animal"] % 3)]
    basis = np.linalg.qr(np.column_stack([np.ones(len(visits)), visits["week"], visits["diet"] == "fat"]))[0]
    effects = np.eye(12)[visits["animal"]]
    values = effects @ np.random.default_rng(0).normal(size=(12, 40_000))
    df = len(visits) - 3
    statistic = (basis[:, 2] @ values) ** 2 / (np.square(values - basis @ (basis.T @ values)).sum(axis=0) / df)
    expected = np.mean(stats.f.sf(statistic, 1, df) < 0.01)
    found = _error_rate(sparse.csr_array(effects), sparse.csr_array(basis), basis[:, 2:], df)
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.compiled
@pytest.mark.parametrize("design", ["~ diet", "~ animal + period * diet"])
def test_the_cures_seldom_give_a_discovery_for_real_subjects_in_random_arms(design):
    adata = real_data("dietswap")
    adata.obs["animal"] = pd.factorize(adata.obs["subject"])[0]
    adata.obs["period"] = np.where(adata.obs["timepoint"].astype(int) > 3, "late", "early")
    arms = [np.random.default_rng(seed).permutation(["chow", "fat"] * 19)[adata.obs["animal"]] for seed in range(40)]
    obs = pd.concat([adata.obs.assign(diet=diet, seed=seed) for seed, diet in enumerate(arms)], ignore_index=True)
    labellings = ad.AnnData(sparse.vstack([sparse.csr_matrix(adata.X)] * 40), obs=obs.rename(index=str))
    least = run(labellings, design, within="seed").groupby("within", observed=True)["pvalue_adj"].min()
    assert len(least) == 40
    assert (least < 0.05).sum() <= 7


@pytest.mark.compiled
def test_real_taxa_that_move_together_seldom_give_a_discovery_in_random_arms():
    adata = real_data("ihmp_t2d")
    adata = adata[adata.obs["site"] != "feces"]
    common = np.flatnonzero(np.ravel(adata.X.sum(axis=0)) >= 20)
    adata = adata[:, np.sort(np.random.default_rng(0).permutation(common)[:300])].copy()
    adata.obs["time"] = adata.obs["visit"].astype(float)
    assert sum(by_subject(adata, "arm", seed) > 0 for seed in range(24)) <= 3


@pytest.mark.compiled
@pytest.mark.parametrize("contrast", ["arm", "center(time):arm"])
@pytest.mark.parametrize("n_subjects", [10, 30])
def test_arms_drawn_by_subject_seldom_give_a_discovery_despite_random_slopes(contrast, n_subjects):
    adata = longitudinal(n_subjects, 200, seed=n_subjects)
    found = [by_subject(adata, contrast, seed) for seed in range(20)]
    assert not exceeds_allowance(np.count_nonzero(found), len(found), level=0.03), found


@pytest.mark.compiled
@pytest.mark.parametrize("design", ["~ C(time) * arm + (1 | subject)", "~ time * arm + (time | subject)"])
def test_several_coefficients_that_vary_unlike_keep_their_level(design):
    adata = longitudinal(24, 2000, visits=(4, 4))
    results = cw.tl.dm_regression(adata, design, reduced="~ 1", out=True, normalize="total")
    assert 0.002 < (results["pvalue"] < 0.01).mean() < 0.02


@pytest.mark.compiled
@pytest.mark.parametrize(("contrast", "change"), [("arm", 1.5), ("center(time)", 0.4), ("center(time):arm", 0.7)])
def test_planted_changes_are_found_with_their_size_and_honest_intervals(contrast, change):
    adata = longitudinal(40, 1000, slope_sd=0.1, planted={contrast: change})
    results = cw.tl.dm_regression(adata, "~ center(time) * arm + (1 | subject)", contrast=contrast, out=True)
    planted, others = results[adata.var["sign"].to_numpy() != 0], results[adata.var["sign"].to_numpy() == 0]
    truth = change * adata.var["sign"].to_numpy()[planted.index]
    assert (planted["pvalue_adj"] < 0.05).mean() > 0.8
    assert (others["pvalue_adj"] < 0.05).sum() <= 10
    assert (planted["log2_fold_change"] / truth).mean() == pytest.approx(1, abs=0.07)
    missed = np.abs(results["log2_fold_change"] - change * adata.var["sign"].to_numpy()) / results["standard_error"]
    assert 0.9 < (missed < 1.96).mean() < 0.98


def test_with_equal_visits_subjects_are_tested_like_the_t_test_of_their_mean_logs(visits):
    adata = study(visits.assign(week=2.5), 300)
    found = cw.tl.dm_regression(adata, "~ diet + (1 | animal)", normalize=np.ones(72), out=True)
    means = np.log(adata.X).reshape(12, 6, -1).mean(axis=1)
    t = stats.ttest_ind(means[6:], means[:6]).statistic
    assert np.corrcoef(np.sign(found["log2_fold_change"]) * np.sqrt(found["statistic"]), t)[0, 1] > 0.93
    assert found["df"].between(9.9, 30.1).all()


def test_spellings_of_the_same_subjects_agree(visits):
    adata = study(visits.assign(cage=visits["animal"] // 2, library=range(72)))

    def pvalues(random):
        return cw.tl.dm_regression(adata, f"~ {random} week + diet", out=True)["pvalue"]

    for nested in ("(1 | cage/animal) +", "(1 | animal) + (1 | cage) +", "(1 + week | cage) +"):
        pd.testing.assert_series_equal(pvalues(nested), pvalues("(1|cage) +"))
    pd.testing.assert_series_equal(pvalues("(1 | library) +"), pvalues(""))
    assert not np.allclose(pvalues("(1 | animal) +"), pvalues("(1 | cage) +"))


@pytest.mark.parametrize(
    ("design", "animals", "message"),
    [
        ("~ diet + (1 | animal) + (1 | lane)", range(12), "crossed"),
        ("~ animal + week + (1 | animal)", range(12), r"Keep only \(1 \| animal\)"),
        ("~ diet + (1 | animal)", [0, 6], "too few subjects"),
        ("~ diet + (1 | animal)", [0, 6, 7], "too few subjects"),
        ("~ week + (1 | animal)", [0, 1], "too few subjects"),
        ("~ week * diet + (1 | animal)", [0, 6, 7, 8, 9], "too few subjects"),
    ],
)
def test_subjects_that_cannot_be_fitted_are_explained(visits, design, animals, message):
    with pytest.raises(ValueError, match=message):
        cw.tl.dm_regression(study(visits[visits["animal"].isin(animals)]), design)


@pytest.mark.parametrize(("course", "warns"), [("center(week)", True), ("period", False)])
def test_subjects_as_a_term_get_a_warning_if_they_can_have_their_own_course(visits, caplog, course, warns):
    adata = study(visits if warns else visits[visits["week"].isin([0, 5])])
    cw.tl.dm_regression(adata, f"~ animal + {course} * diet")
    assert ("Write (1 | animal) in place of its term" in caplog.text) == warns


def test_cells_are_summed_by_sample_before_subjects_are_weighed(visits):
    adata = study(visits)
    adata.obs["visit"] = adata.obs_names
    halves = [ad.AnnData(part, obs=adata.obs) for part in (adata.X // 2, adata.X - adata.X // 2)]
    design = "~ week + diet + (1 | animal)"
    cells = ad.concat(halves, index_unique="-")
    cw.tl.composition_test(cells, None, design, sample_key="visit")
    expected = cw.tl.composition_test(adata, None, design, out=True)
    np.testing.assert_allclose(cells.uns["composition_test"]["results"]["pvalue"], expected["pvalue"], rtol=1e-6)
    assert cells.uns["composition_test"]["comparisons"]["n_subjects"].tolist() == [12]
