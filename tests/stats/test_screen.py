from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import countwise as cw
from tests.null_grid import exceeds_allowance
from tests.screens import genes_of, screen


def against(controls, guides):
    changes = np.r_[controls, guides]
    is_control = np.arange(len(changes)) < len(controls)
    return cw.stats.screen_test(changes, np.where(is_control, "none", "gene"), controls=is_control).results.iloc[0]


def normal_scores(values):
    return stats.norm.ppf(stats.rankdata(values) / (len(values) + 1))


@pytest.mark.parametrize("n_guides", [1, 2, 3, 4])
def test_the_tail_is_close_to_that_of_every_way_to_shuffle_the_guides(n_guides):
    values = np.arange(20.0 + n_guides)
    subsets = np.array(list(combinations(range(len(values)), n_guides)))
    sums = normal_scores(values)[subsets].sum(axis=1)
    order = np.argsort(sums)
    for place in np.unique(np.geomspace(1, len(sums) / 10, 12).astype(int)) - 1:
        chosen = subsets[order[place]]
        gene = against(np.delete(values, chosen), values[chosen])
        exact = 2 * np.mean(sums <= sums[order[place]] + 1e-12)
        assert gene["statistic"] == pytest.approx(sums[order[place]] / sums.std())
        assert gene["pvalue"] == pytest.approx(exact) if n_guides == 1 else gene["pvalue"] >= 0.85 * exact


def test_a_pvalue_among_all_guides_is_that_of_scipys_permutation_test():
    changes = np.random.default_rng(0).standard_t(3, 300).round(1)  # With ties.
    changes[:6] -= 1
    gene = cw.stats.screen_test(changes, np.arange(300) // 6).results.iloc[0]
    scores = normal_scores(changes)
    exact = stats.permutation_test((scores[:6], scores[6:]), lambda own, _, axis: own.sum(axis), random_state=0)
    assert gene["pvalue"] == pytest.approx(exact.pvalue, rel=0.25)
    assert gene["log2_fold_change"] == pytest.approx(np.median(changes[:6]) - np.median(changes))


@pytest.mark.parametrize(
    "library",
    [
        {},
        {"guides": (4, 4)},
        {"guides": (1, 1)},
        {"guides": (1, 60), "n_genes": 60},
        {"n_controls": 20},
        {"n_controls": 300},
    ],
    ids=str,
)
def test_a_screen_with_no_effect_seldom_gives_a_discovery(library):
    n_runs_with_one = sum(genes_of(screen(seed, **library))["called"].any() for seed in range(60))
    assert not exceeds_allowance(n_runs_with_one, 60)


def test_without_abundance_genes_of_scarce_guides_are_called():
    n_runs_with_one = sum(genes_of(screen(seed), abundance=None)["called"].any() for seed in range(30))
    assert exceeds_allowance(n_runs_with_one, 30)


@pytest.mark.parametrize("n_controls", [0, 300])
def test_planted_genes_are_found_in_their_direction(n_controls):
    genes = genes_of(screen(0, guides=(6, 10), n_controls=n_controls, n_depleted=50, n_enriched=20))
    for side in (-1, 1):
        called = genes["called"] & (np.sign(genes["log2_fold_change"]) == side)
        assert called[np.sign(genes["effect"]) == side].mean() > 0.8
        assert np.mean(np.sign(genes["effect"][called]) != side) <= 0.1


def test_many_depleted_genes_do_not_make_the_others_enriched(caplog):
    genes = genes_of(screen(0, n_genes=200, guides=(50, 50), n_depleted=50))
    assert genes["called"][genes["effect"] < 0].all()
    assert genes["called"][genes["effect"] == 0].sum() <= 3
    assert "25% of the guides belong to genes that clearly changed" in caplog.text


def test_each_direction_is_corrected_apart():
    genes = genes_of(screen(0, n_depleted=50, n_enriched=5))
    for side in (genes["log2_fold_change"] < 0, genes["log2_fold_change"] > 0):
        expected = stats.false_discovery_control(genes["pvalue"].where(side, 1.0))
        np.testing.assert_allclose(genes["pvalue_adj"][side], expected[side])


def test_the_order_of_guides_and_a_common_shift_change_nothing():
    adata = screen(0, n_depleted=30)
    changes = np.random.default_rng(0).normal(adata.var["effect"])
    genes = adata.var["gene"].to_numpy()
    abundance = adata.X[0] // 50
    order = np.random.default_rng(1).permutation(len(genes))
    first = cw.stats.screen_test(changes, genes, abundance=abundance)
    second = cw.stats.screen_test(changes[order] + 3, genes[order], abundance=abundance[order])
    assert second.baseline == pytest.approx(first.baseline + 3)
    np.testing.assert_allclose(second.results["pvalue"], first.results["pvalue"])


def test_guides_without_a_value_or_a_gene_are_left_out():
    changes = np.random.default_rng(0).normal(size=100)
    genes = [f"g{j // 4:02d}" for j in range(96)] + [None] * 4
    changes[:6] = np.nan
    found = cw.stats.screen_test(changes, genes)
    assert found.n_pool == 90
    assert found.results["n_guides"][:3].tolist() == [0, 2, 4]
    assert found.results.loc[0, ["tested", "pvalue", "pvalue_adj"]].tolist() == [False, 1, 1]


def test_equal_fold_changes_give_no_evidence():
    found = cw.stats.screen_test(np.zeros(1000), np.arange(1000) // 3, abundance=np.arange(1000))
    assert (found.results["pvalue"] == 1).all()


def test_controls_unlike_the_other_guides_get_a_warning(caplog):
    against(np.arange(20.0), np.arange(20.0))
    assert not caplog.text
    against(np.arange(20.0), np.arange(20.0) - 8)
    assert "90% of the targeting guides are below" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log2_fold_changes": np.zeros(39)}, "each of the 40 guides"),
        ({"log2_fold_changes": ["a"] * 40}, "must hold numbers"),
        ({"log2_fold_changes": np.r_[0, -np.inf, np.zeros(38)]}, "infinite for guide 1"),
        ({"log2_fold_changes": np.full(40, np.nan)}, "No gene"),
        ({"genes": np.arange(40) // 30}, "only 10 beside it"),
        ({"controls": np.arange(40) < 5}, "Only 5 control guides"),
        ({"controls": np.ones(40, bool)}, "No gene"),
        ({"controls": np.arange(40)}, "must be True"),
        ({"abundance": np.full(40, np.nan)}, "missing for guide 0"),
        ({"correction": "holm"}, "must be one of"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        cw.stats.screen_test(**{"log2_fold_changes": np.arange(40.0), "genes": np.arange(40) // 4, **change})


def test_hits_that_fill_the_most_abundant_bin_are_not_scaled_away():
    rng = np.random.default_rng(0)
    genes = np.arange(2000) // 4
    changes = rng.normal(0, 0.5, 2000) + 6 * (genes < 30)
    total = rng.lognormal(5, 0.5, 2000) * (1 + 2**changes)
    called = cw.stats.screen_test(changes, genes, abundance=total).results["pvalue_adj"] <= 0.05
    assert called[:30].all()
    assert called[30:].sum() <= 3
