"""Several samples of one subject: which designs the regression refuses, and that the cures are safe."""

import itertools

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise.stats._regression.subjects import _error_rate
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
        ("~ center(week) * diet", "diet", "out of the design"),
        ("~ C(week) * diet", ("diet", "fat", "chow"), "out of the design"),
        ("~ center(week) * diet", None, "two periods"),
        ("~ animal + center(week) * diet", None, "two periods"),
        ("~ 0 + group", [-1, -1, 1, 1], "take what varies"),
        ("~ animal + lane + period", None, "take 'lane' out"),
    ],
)
def test_replicates_that_share_their_variation_are_refused(visits, design, contrast, cure):
    with pytest.raises(ValueError, match=f"independent evidence.*{cure}"):
        run(study(visits), design, contrast)


def test_a_design_matrix_is_refused_like_its_formula(visits):
    fat, week = visits["diet"] == "fat", visits["week"] - 2.5
    with pytest.raises(ValueError, match="independent evidence"):
        run(study(visits), np.column_stack([np.ones(72), week, fat, week * fat]), np.eye(4)[2:])


def test_a_trend_across_animals_seen_at_different_times_needs_their_term(visits):
    adata = study(visits[(visits["week"] < 3) == (visits["animal"] < 6)])
    with pytest.raises(ValueError, match="a term of their own"):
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
