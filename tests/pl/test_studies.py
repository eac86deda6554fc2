"""The plots of subjects, several contrasts and many cell types."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from scipy.optimize import root

import countwise as cw
from tests.pl.test_comparisons import require_heights, scatters, summed, texts
from tests.storage import round_trip
from tests.studies import CONTRAST, N_RAISED, cells

DAYS = [0.0, 1.5, 4.0, 7.0]


def visits():
    """12 mice on 2 diets x 4 days, all of one depth. On fat, the first feature rises by 0.2 a day in the logarithm."""
    rng = np.random.default_rng(0)
    obs = pd.MultiIndex.from_product([list("abcdefghijkl"), DAYS]).to_frame(index=False, name=["mouse", "day"])
    obs["diet"] = np.where(obs["mouse"] < "g", "chow", "fat")
    obs["weight"] = rng.normal(size=len(obs))
    obs["size"] = 1.0
    means = np.full((len(obs), 60), 300.0) * rng.lognormal(0, 0.1, (12, 60)).repeat(4, axis=0)
    means[:, 0] *= np.exp(0.2 * obs["day"] * (obs["diet"] == "fat"))
    return ad.AnnData(rng.poisson(means), obs=obs.rename(index=str))


def courses(ax):
    return [line.get_xydata() for line in ax.lines]


def segments(ax):
    return next(each for each in ax.collections if isinstance(each, LineCollection)).get_segments()


def test_a_saturated_fit_is_each_groups_mean_at_each_time():
    adata = visits()
    cw.tl.dm_regression(adata, "~ diet * C(day) + (1 | mouse)", normalize="size")
    panels = cw.pl.time_course(adata, "day", n_features=2, show=False)
    per_million = 1e6 * adata.X[:, 0] / adata.X.sum(axis=1).mean()
    means = pd.Series(per_million).groupby([adata.obs["diet"].to_numpy(), adata.obs["day"].to_numpy()]).mean()
    np.testing.assert_allclose(np.vstack(courses(panels[0]))[:, 1], means, rtol=1e-4)
    assert len(segments(panels[0])) == 12 * 3
    assert texts(panels[1].get_legend().get_texts()) == ["chow", "fat"]
    assert panels[0].figure.get_suptitle() == "diet:C(day)"


def test_a_trend_has_the_stored_slope_and_stays_in_each_groups_times():
    adata = visits()
    adata = adata[(adata.obs["diet"] == "fat") | (adata.obs["day"] < 7)].copy()
    cw.tl.dm_regression(adata, "~ weight + diet * day", normalize="size")
    chow, fat = courses(cw.pl.time_course(adata, "day", "0", show=False))
    slopes = [np.polyfit(line[:, 0], np.log2(line[:, 1]), 1)[0] for line in (chow, fat)]
    assert slopes[1] - slopes[0] == pytest.approx(adata.uns["dm_regression"]["results"]["log2_fold_change"][0], 0.01)
    np.testing.assert_allclose([np.ptp(chow[:, 0]), np.ptp(fat[:, 0])], [4, 7])


def test_a_share_is_fitted_on_the_logit_scale():
    adata = visits()[:, :2].copy()
    cw.tl.composition_test(adata, None, "~ day", reference="total")
    adata.uns["composition_test"]["results"]["concentration"] = np.inf
    (line,) = courses(cw.pl.time_course(adata, "day", "0", show=False))
    design = np.column_stack([np.ones(adata.n_obs), adata.obs["day"]])
    found = root(lambda b: (adata.X[:, 0] - adata.X.sum(axis=1) / (1 + np.exp(-design @ b))) @ design, [0, 0]).x
    np.testing.assert_allclose(line[:, 1], 100 / (1 + np.exp(-found[0] - found[1] * line[:, 0])), rtol=1e-5)


def test_numbers_that_a_named_contrast_made_labels_are_fitted_as_labels():
    adata = visits()
    cw.tl.dm_regression(adata, "~ day + (1 | mouse)", contrast={"late": ("day", 7, 0)})
    assert len(courses(cw.pl.time_course(adata, "day", "0", show=False))[0]) == len(DAYS)
    assert texts(cw.pl.features(adata, "0", show=False).get_legend().get_texts()) == ["0.0", "7.0"]


@pytest.mark.parametrize("dtype", ["dates", "labels"])
def test_time_may_be_dates_or_labels_and_a_feature_may_lack_counts(dtype):
    adata = visits()
    days = adata.obs["day"]
    adata.obs["when"] = (
        pd.Timestamp("2020") + pd.to_timedelta(days, "D") if dtype == "dates" else "d" + days.astype(str)
    )
    adata.X[days.to_numpy() == 0, 1] = 0
    adata.X[:, 2] = 0
    cw.tl.dm_regression(adata, "~ diet + when")
    lacking, empty = cw.pl.time_course(adata, "when", ["1", "2"], groupby="diet", show=False)
    assert np.ptp(courses(lacking)[0][:, 0]) == pytest.approx(7 if dtype == "dates" else 3)
    assert max(line[:, 1].max() for line in courses(empty)) < 0.01


def test_subjects_are_joined_despite_a_covariate_of_the_visit_and_one_repeated_visit():
    adata = visits()
    adata.obs.loc["1", "day"] = 0.0
    cw.tl.dm_regression(adata, "~ weight + C(day) + (1 | mouse)")
    assert len(segments(cw.pl.features(adata, "0", show=False))) == 11 * 3


@pytest.fixture(scope="module")
def by_type(tmp_path_factory):
    adata = cells()
    contrasts = {"on": CONTRAST, "off": ("arm", "ctrl", "$t^$")}
    cw.tl.dm_regression(adata, "~ donor + arm", contrast=contrasts, sample_key="donor", within="type")
    return round_trip(adata, tmp_path_factory.mktemp("saved"), "h5ad")


def test_one_feature_is_drawn_in_every_type_as_in_each_alone(by_type):
    ax = cw.pl.features(by_type, "g0", group="on", show=False)
    assert texts(ax.get_xticklabels()) == ["B|1 *", "T/2 *"]
    assert len(segments(ax)) == 10
    for slot, name in enumerate(["B|1", "T/2"]):
        alone = scatters(cw.pl.features(by_type, "g0", group="on", within=name, show=False))
        for points, expected in zip(scatters(ax), alone, strict=True):
            own = points[np.isfinite(points[:, 1]) & (np.abs(points[:, 0] - slot) < 0.5)]
            np.testing.assert_allclose(own[:, 1], expected[:, 1])


def test_the_overview_counts_each_comparison_and_shows_what_was_skipped(by_type):
    ax = cw.pl.discoveries(by_type, min_log2_fold_change=1, show=False)
    assert texts(ax.get_yticklabels()) == ["B|1", "T/2", "lone"]
    assert texts(ax.get_xticklabels()) == ["on", "off"]
    assert texts(ax.texts) == [f"↑{N_RAISED}  ↓0", f"↑0  ↓{N_RAISED}"] * 2 + ["not tested"] * 2


def test_an_overview_of_many_groups_keeps_the_richest(by_type, monkeypatch):
    monkeypatch.setattr("countwise.pl._discoveries._MOST_ROWS", 1)
    adata = by_type.copy()
    results = adata.uns["dm_regression"]["results"]
    results.loc[results["within"] == "B|1", "pvalue_adj"] = 1.0
    assert texts(cw.pl.discoveries(adata, show=False).get_yticklabels()) == ["T/2"]


def test_the_top_taxa_are_bars_with_the_others_summed():
    adata = cells()
    adata.var["genus"] = [f"Genus{j // 6}" for j in range(60)]
    cw.tl.dm_regression(adata, "~ arm", contrast={"on": CONTRAST}, sample_key="donor", feature_key="genus")
    ax = cw.pl.composition(adata, kind="bars", n_features=3, show=False)
    genera = summed(adata).T.groupby(np.arange(60) // 6).sum().T
    shares = 100 * genera.div(genera.sum(axis=1), axis=0)[genera.sum().nlargest(3).index]
    heights = np.reshape([bar.get_height() for bar in ax.patches], (4, -1))
    np.testing.assert_allclose(np.sort(heights[:3]), np.sort(shares.T))
    np.testing.assert_allclose(heights.sum(axis=0), 100)
    assert texts(ax.get_legend().get_texts())[::3] == ["7 others", "Genus0 *"]


def test_columns_of_ranks_name_a_feature_by_the_lowest():
    adata = cells()
    adata.var["genus"] = ["Prevotella", "Blautia", None] * 20
    adata.var["species"] = ["copri", None, None] * 20
    cw.tl.dm_test(adata, "arm", groups=["ctrl"])
    ax = cw.pl.features(adata, ["g0", "g1", "g2"], feature_names=["family", "genus", "species"], show=False)
    assert texts(ax.get_xticklabels()) == ["Prevotella copri", "Blautia", "F0"]


def test_the_volcano_shows_the_threshold_that_was_tested():
    adata = cells()
    cw.tl.dm_regression(adata, "~ arm", contrast=CONTRAST, sample_key="donor", log2_threshold=0.5)
    ax = cw.pl.volcano(adata, show=False)
    assert [line.get_xdata()[0] for line in ax.lines] == [-0.5, 0.5]
    assert "6 up by over 0.5" in texts(ax.get_legend().get_texts())[1]


def test_points_are_scaled_by_a_layer_of_factors_and_a_table_gets_a_warning(caplog):
    adata = cells()
    factors = np.outer(adata.X.sum(axis=1), np.ones(60))
    factors[adata.obs["arm"] != "ctrl", 0] *= 4
    adata.layers["lengths"] = factors
    cw.tl.dm_regression(adata, "~ arm", contrast=CONTRAST, sample_key="donor", normalize="layers.lengths")
    counts, sizes = summed(adata), summed(ad.AnnData(factors, obs=adata.obs))["0"]
    expected = 1e6 * counts["g0"] / (sizes * adata.X.sum() / sizes.sum())
    require_heights(cw.pl.features(adata, "g0", show=False), expected, counts.index.get_level_values("arm"))
    cw.tl.dm_regression(adata, "~ arm", contrast=CONTRAST, sample_key="donor", normalize=factors)
    cw.pl.features(adata, "g0", show=False)
    assert "is not stored" in caplog.text


@pytest.mark.parametrize("option", ["table_key", "tree"])
def test_two_features_that_make_a_whole_are_counted_once(option):
    adata = cells()[:, np.r_[0:3, 10:50]].copy()
    adata.X[:, :3] *= 3
    # Each of the three raised features has one partner. The others are in tables of three, and one of four.
    adata.var["pair"] = [f"t{k}" for k in (0, 1, 2, 0, 1, 2, *(3 + np.minimum(np.arange(37) // 3, 11)))]
    cw.tl.dm_regression(adata, "~ arm", contrast={"on": CONTRAST}, sample_key="donor", **{option: "pair"})
    rows = cw.get.results(adata)
    assert set(rows["feature"][rows["mirrored"]]) == {"g0", "g1", "g2"}
    n_once = len(cw.get.results(adata, fdr=1e-3)) - 3
    plots = [cw.pl.volcano, cw.pl.ranks, *([cw.pl.tree] if option == "tree" else [])]
    for plot in plots:
        legend = texts(plot(adata, group="on", fdr=1e-3, show=False).get_legend().get_texts())
        assert sum(int(text.split()[0]) for text in legend) == n_once
    (cell,) = texts(cw.pl.discoveries(adata, fdr=1e-3, show=False).texts)
    assert sum(int(part[1:]) for part in cell.split()) == n_once
    assert f"{len(rows) - 3} tests" in cw.pl.pvalue_ecdf(adata, show=False).get_ylabel()
    (label,) = cw.pl.volcano(adata, features="g0", show=False).texts
    assert label.xy[0] == pytest.approx(rows.set_index("feature").loc["g0", "log2_fold_change"])


@pytest.mark.parametrize(("normalize", "n_mirrored"), [("total", 1), ("size", 0)])
def test_the_only_two_features_mirror_each_other_unless_sizes_are_given(normalize, n_mirrored):
    adata = visits()[:, :2].copy()
    cw.tl.dm_regression(adata, "~ diet", normalize=normalize)
    assert cw.get.results(adata)["mirrored"].sum() == n_mirrored


def test_mistakes_are_named_and_leave_no_figure(by_type):
    with pytest.raises(ValueError, match="or name one feature"):
        cw.pl.features(by_type, ["g0", "g1"], group="on")
    with pytest.raises(KeyError, match="time_key"):
        cw.pl.time_course(by_type, "day", group="on", within="B|1")
    with pytest.raises(ValueError, match="from 1 to 24"):
        cw.pl.time_course(by_type, "arm", group="on", within="B|1", n_features=30)
    adata = cells()
    cw.tl.dm_regression(adata, pd.DataFrame({"one": 1.0, "arm": adata.obs["arm"] == "ctrl"}), tree="lineage")
    with pytest.raises(ValueError, match="Use a formula"):
        cw.pl.time_course(adata, "arm")
    with pytest.raises(ValueError, match="nested clades"):
        cw.pl.composition(adata)
    assert not plt.get_fignums()


def test_a_default_interaction_is_named_in_full_and_a_long_title_stays_on_the_figure():
    adata = visits()
    adata.obs = adata.obs.rename(columns={"day": "days_on_the_diet"})
    cw.tl.dm_regression(adata, "~ diet * days_on_the_diet + (1 | mouse)")
    cw.tl.set_test(adata, {"a": ["0", "1", "2"]})
    term, rows = "diet:days_on_the_diet", cw.get.results(adata)
    assert set(rows["group"]) == set(cw.get.results(adata, "set_test")["group"]) == {term}
    for name in (term, adata.uns["dm_regression"]["comparisons"]["variable"].item()):
        pd.testing.assert_frame_equal(cw.get.results(adata, group=name), rows)
    assert texts(cw.pl.discoveries(adata, show=False).get_yticklabels()) == [term]
    for plot in (cw.pl.sets, cw.pl.volcano):
        ax = plot(adata, show=False)
        ax.figure.draw_without_rendering()
        assert all(ax.figure.bbox.contains(*corner) for corner in ax.title.get_window_extent().corners())
