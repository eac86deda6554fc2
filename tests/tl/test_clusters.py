"""`tl.cluster_test`: its error rate and power, its parts against other routes, and bad input."""

from itertools import groupby
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import countwise as cw
from countwise._core.engine.executor import ThreadEngine
from countwise.stats._clusters import gaps
from tests.populations import KINDS, population
from tests.shared import real_data
from tests.storage import OUT_OF_CORE, assert_same, out_of_core


def kmeans(points, n_clusters, seed=0):
    return KMeans(n_clusters, n_init=1, random_state=seed).fit_predict(points)


def clustered(adata, n_clusters, seed=0):
    cw.pp.dm_pca(adata, n_comps=20)
    adata.obs["cluster"] = pd.Categorical(kmeans(adata.obsm["X_pca"], n_clusters, seed))
    return adata


def of_points(points, clusters, **options):
    """Test an embedding alone, beside counts that say nothing."""
    return cw.stats.cluster_test(np.ones((len(points), 2), int), points, clusters, **options)


def balls(sizes, distance, seed=0, n_comps=10):
    """Gaussian balls of unit variance, each that far from every other."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(labels), n_comps))
    return noise + distance / np.sqrt(2) * np.eye(n_comps)[labels], labels


def three_types():
    """Two types of 150 cells, each cut in two at random, and one of 60 that only the sample `s0` has."""
    rng = np.random.default_rng(0)
    means = np.ones((360, 120))
    means[150:300, :20], means[300:, 20:40] = 5, 5
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(means)))
    adata.obs["cluster"] = pd.Categorical(["a1", "a2"] * 75 + ["b1", "b2"] * 75 + ["$c$"] * 60)
    adata.obs["sample"] = pd.Categorical(["s0", "s1", "s2"] * 100 + ["s0"] * 60)
    cw.pp.dm_pca(adata, n_comps=10)
    return adata


def verdicts(adata):
    return dict(adata.uns["cluster_test"]["results"][["cluster", "verdict"]].to_numpy())


@pytest.mark.compiled
@pytest.mark.parametrize("kind", KINDS)
def test_one_population_is_seldom_split(kind):
    runs = (clustered(population(kind, 400, n_genes=300, seed=seed), 2 + seed, seed) for seed in range(12))
    assert sum(cw.tl.cluster_test(adata, "cluster", out=True)["population"].nunique() > 1 for adata in runs) <= 1


def test_the_least_favourable_single_mode_keeps_the_level():
    """A uniform stick has no gap, but no peak either. The margin for bent continua is taken away."""
    n_split = 0
    with patch.object(gaps, "GAP_RATIO", 1.0):
        for seed in range(100):
            rng = np.random.default_rng(seed)
            points = np.column_stack([rng.uniform(0, 30, 300), rng.normal(size=(300, 2))])
            n_split += len(of_points(points, points[:, 0] // 10, level=0.2).populations) > 1
    assert n_split <= 20


@pytest.mark.parametrize(("sizes", "distance"), [((300, 300), 5), ((800, 25), 9), ((200, 200, 200, 40), 8)])
def test_types_that_a_gap_parts_are_found_from_too_many_clusters(sizes, distance):
    for seed in range(5):
        points, labels = balls(sizes, distance, seed)
        clusters = 10 * labels + np.where(np.take(sizes, labels) > 100, kmeans(points[:, -3:], 3), 0)
        assert adjusted_rand_score(labels, of_points(points, clusters).labels.codes) == 1


@pytest.mark.compiled
def test_a_continuum_is_graded_and_noise_is_unsupported():
    found = {}
    for kind in ("independent genes", "straight gradient"):
        adata = clustered(population(kind, 900, seed=1), 4)
        cw.tl.cluster_test(adata, "cluster")
        found[kind] = set(verdicts(adata).values())
    assert found == {"independent genes": {"unsupported"}, "straight gradient": {"graded"}}


@pytest.mark.compiled
def test_many_small_clusters_of_noise_are_unsupported():
    """The cells of two such clusters agree between the halves, because they were clustered on both."""
    adata = clustered(population("independent genes", 600, seed=3), 15)
    assert cw.tl.cluster_test(adata, "cluster", out=True)["reliability"].max() < 0.2


@pytest.mark.compiled
def test_random_clusters_take_no_credit_for_a_gradient_that_runs_through_them():
    adata = population("straight gradient", 600, seed=1)
    cw.pp.dm_pca(adata, n_comps=20)
    adata.obs["random"] = np.arange(600) % 4
    assert cw.tl.cluster_test(adata, "random", out=True)["reliability"].max() < 0.2


@pytest.mark.compiled
def test_clusters_that_differ_only_in_depth_are_unsupported():
    adata = population("independent genes", 600, depths="two levels", seed=2)
    cw.pp.dm_pca(adata, n_comps=20)
    depths = np.ravel(adata.X.sum(axis=1))
    adata.obs["deep"] = depths > np.exp(np.log(depths).mean())
    assert cw.tl.cluster_test(adata, "deep", out=True)["reliability"].max() < 0.15


def test_an_arc_is_not_split_for_the_cells_that_its_projection_piles_at_the_ends():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 4, 40_000)
    points = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.02, (len(angles), 2))
    clusters = np.floor(angles)
    assert len(of_points(points, clusters).populations) == 1
    with patch.object(gaps, "GAP_RATIO", 1.0):
        assert len(of_points(points, clusters).populations) > 1


def test_the_cells_around_two_clusters_fill_the_waist_of_their_hourglass():
    points = np.random.default_rng(0).normal(size=(4000, 2))
    quarters = (np.arctan2(*points.T) / (np.pi / 2) + 0.5) % 4 // 1
    assert len(of_points(points, quarters).populations) == 1
    assert len(of_points(points, np.where(quarters % 2, np.nan, quarters)).populations) == 2


def test_a_bridge_of_doublets_does_not_join_two_types():
    points, labels = balls((500, 500), 16)
    shares = np.random.default_rng(1).uniform(0.15, 0.85, (40, 1))
    points = np.vstack([points, shares * points[:40] + (1 - shares) * points[-40:]])
    clusters = np.r_[labels, 2 + (shares[:, 0] > 0.5)]
    found = of_points(points, clusters).labels
    assert found[0] != found[999]


def test_random_labels_take_no_credit_for_a_gap_that_runs_through_all_of_them():
    n_split = 0
    for seed in range(30):
        points, _ = balls((60, 60), 30, seed)
        n_split += len(of_points(points, np.random.default_rng(seed).permutation(120) % 8).populations) > 1
    assert n_split <= 2


def test_a_window_has_the_larger_of_two_binomial_tails():
    positions = np.sort(np.r_[np.linspace(-0.2, 0.2, 40), 0.4, 0.5, 0.6, np.linspace(0.8, 1.2, 25)])
    log_pvalues, ratios = gaps._test_windows([positions], np.array([0.25]), np.array([0.75]))
    chance = gaps.GAP_RATIO / (gaps.GAP_RATIO + 1)
    assert log_pvalues[0] == pytest.approx(max(stats.binom.logcdf(3, 3 + flank, chance) for flank in (40, 25)))
    assert ratios[0] == pytest.approx(3 / 25)


def test_each_fold_is_placed_by_the_discriminant_of_the_others():
    points, labels = balls((40, 60), 3, n_comps=4)
    cloud = gaps.Cloud(points, labels, np.arange(100) % gaps.N_FOLDS)
    positions, offsets = cloud.project(cloud.codes == 0, cloud.codes == 1)
    for fold in cloud.folds:
        others, codes = np.delete(cloud.points, fold, axis=0), np.delete(cloud.codes, fold)
        origin, target = (others[codes == side].mean(axis=0) for side in (0, 1))
        covariance = sum(np.cov(others[codes == side].T, bias=True) for side in (0, 1))
        direction = np.linalg.inv(covariance + np.trace(covariance) / 4 * np.eye(4)) @ (target - origin)
        expected = (cloud.points[fold] - origin) @ direction / ((target - origin) @ direction)
        np.testing.assert_allclose(positions[fold], expected, atol=1e-8)
        aside = cloud.points[fold] - origin - np.outer(expected, target - origin)
        np.testing.assert_allclose(offsets[fold], (aside**2).sum(axis=1), atol=1e-8)


@pytest.mark.parametrize("spread", [0.1, 0.2])
def test_reliability_is_the_correlation_of_two_halves_along_the_true_direction(spread):
    rng = np.random.default_rng(0)
    time, slopes = rng.uniform(-1, 1, 1000), rng.normal(0, spread, 200)
    counts = rng.poisson(3 * np.exp(np.outer(time, slopes - slopes.mean())))
    halves = [np.log1p(counts[:, half::2]) @ (slopes - slopes[half::2].mean())[half::2] for half in range(2)]
    expected = min(np.corrcoef(halves)[0, 1], np.corrcoef(sum(halves), time > 0)[0, 1])
    found = cw.stats.cluster_test(counts, time[:, None], time > 0)
    assert found.splits["reliability"][0] == pytest.approx(expected, abs=0.08)


@given(st.integers(0, 1000), st.floats(1e-6, 1e6), st.floats(0, 8))
def test_the_result_is_the_same_in_any_frame_and_agrees_with_itself(seed, scale, distance):
    points, _ = balls((60, 40, 30), distance, seed, n_comps=3)
    clusters = (points > 1) @ [1, 2, 4]
    found = of_points(points, clusters)
    moved = of_points(scale * (points @ stats.ortho_group.rvs(3, random_state=seed) + 7), clusters)
    np.testing.assert_allclose(moved.splits["pvalue"], found.splits["pvalue"], rtol=1e-6)
    is_cut = found.splits["verdict"] == "distinct"
    assert is_cut.equals(found.splits["pvalue"] <= 0.05)
    assert len(found.populations) == is_cut.sum() + 1
    shares = found.results["n_cells"] / found.results.groupby("population", observed=True)["n_cells"].transform("sum")
    is_main = (shares >= 0.9) & is_cut.any()
    assert is_main.equals(found.results["verdict"] == "distinct")
    assert is_main.equals(found.results["pvalue"] <= 0.05)
    assert found.populations["n_cells"].tolist() == sorted(found.labels.value_counts(), reverse=True)


@pytest.mark.compiled
class TestOnCounts:
    def test_populations_verdicts_and_samples(self, caplog):
        adata = three_types()
        cw.tl.cluster_test(adata, "cluster", sample_key="sample")
        assert adata.obs["cluster_test"].tolist() == ["0"] * 150 + ["1"] * 150 + ["2"] * 60
        assert verdicts(adata) == dict.fromkeys(["a1", "a2", "b1", "b2"], "unsupported") | {"$c$": "distinct"}
        populations = adata.uns["cluster_test"]["populations"]
        assert populations["n_samples"].tolist() == [3, 3, 1]
        assert populations["single_sample"].tolist() == [False, False, True]
        assert populations[["top_sample", "top_sample_share"]].iloc[2].tolist() == ["s0", 1.0]
        assert "rest on one sample" in caplog.text
        assert cw.get.results(adata, fdr=0.05)["group"].tolist() == ["$c$"]

    @pytest.mark.parametrize("how", OUT_OF_CORE)
    def test_files_and_dask_give_the_same(self, how, tmp_path):
        adata = three_types()
        expected = cw.tl.cluster_test(adata, "cluster", out=True)
        assert_same(cw.tl.cluster_test(out_of_core(adata, how, tmp_path), "cluster", out=True), expected, 1e-9)

    def test_the_counts_are_read_once(self):
        adata = three_types()
        with patch.object(ThreadEngine, "scan", autospec=True, side_effect=ThreadEngine.scan) as scan:
            cw.tl.cluster_test(adata, "cluster")
        assert scan.call_count == 1

    def test_any_embedding_serves(self):
        adata = three_types()
        adata.obsm["harmony"] = pd.DataFrame(adata.obsm.pop("X_pca"), index=adata.obs_names, dtype="Float64")
        assert cw.tl.cluster_test(adata, "cluster", use_rep="harmony", out=True)["population"].nunique() == 3
        with pytest.raises(KeyError, match=r"countwise\.pp\.dm_pca\(adata\) makes it"):
            cw.tl.cluster_test(adata, "cluster")

    def test_cells_with_no_label_are_left_out(self):
        adata = three_types()
        adata.obs.loc[adata.obs["cluster"] == "$c$", "cluster"] = np.nan
        adata.obsm["X_pca"][300:] = np.nan
        cw.tl.cluster_test(adata, "cluster")
        assert adata.obs["cluster_test"].isna().tolist() == [False] * 300 + [True] * 60
        assert_same(adata.uns["cluster_test"]["results"], cw.tl.cluster_test(adata[:300].copy(), "cluster", out=True))

    def test_one_cluster_is_one_population(self, caplog):
        adata = three_types()
        adata.obs["cluster"] = "all"
        cw.tl.cluster_test(adata, "cluster")
        assert "cluster at a higher resolution" in caplog.text
        assert adata.uns["cluster_test"]["results"]["pvalue"].tolist() == [1.0]
        assert cw.pl.cluster_tree(adata, show=False).get_title() == "One cluster"
        with pytest.raises(ValueError, match="no split to draw"):
            cw.pl.cluster_tree(adata, split=0)

    def test_tiny_clusters_join_the_type_that_they_lie_in(self):
        adata = three_types()
        adata.obs["cluster"] = ["one", *["three"] * 3, *adata.obs["cluster"][4:]]
        cw.tl.cluster_test(adata, "cluster")
        assert adata.obs["cluster_test"].tolist() == ["0"] * 150 + ["1"] * 150 + ["2"] * 60
        assert verdicts(adata)["one"] == verdicts(adata)["three"] == "unsupported"

    def test_a_stray_cell_leaves_its_type_distinct(self):
        adata = three_types()
        adata.obs["cluster"] = [*adata.obs["cluster"][:-1], "stray"]
        row = cw.tl.cluster_test(adata, "cluster", out=True).set_index("cluster").loc["$c$"]
        assert (row["verdict"], row["pvalue"] < 1e-6, row["reliability"] > 0.8) == ("distinct", True, True)

    def test_identical_cells_are_one_population(self):
        found = cw.stats.cluster_test(np.full((60, 9), 2), np.full((60, 3), 0.1), np.arange(60) % 3)
        assert set(found.results["verdict"]) == {"unsupported"}
        assert len(found.populations) == 1

    def test_300_clusters(self):
        points, labels = balls((1500, 900, 600), 12)
        assert adjusted_rand_score(labels, of_points(points, kmeans(points, 300)).labels.codes) == 1

    @pytest.mark.parametrize(
        ("change", "options", "message"),
        [
            (lambda adata: adata.obs.__setitem__("cluster", adata.obs_names), {}, "cluster at a lower resolution"),
            (lambda adata: adata.obs.__setitem__("cluster", np.nan), {}, "missing"),
            (lambda adata: adata.obsm["X_pca"].__setitem__(7, np.inf), {}, "first in row 7"),
            (lambda adata: adata.obs.__setitem__("sample", None), {"sample_key": "sample"}, "missing|has a sample"),
            (lambda adata: None, {"level": 5}, "level"),
            (lambda adata: None, {"key_added": "cluster"}, "would replace the clusters"),
        ],
    )
    def test_bad_input_is_refused_with_the_cure(self, change, options, message):
        adata = three_types()
        change(adata)
        with pytest.raises(ValueError, match=message):
            cw.tl.cluster_test(adata, "cluster", **options)
        assert "cluster_test" not in adata.uns

    def test_the_tree_keeps_populations_together_and_the_histogram_has_the_cells(self):
        adata = three_types()
        cw.tl.cluster_test(adata, "cluster", sample_key="sample")
        ax = cw.pl.cluster_tree(adata, show=False)
        ax.figure.canvas.draw()
        leaves = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
        assert r"\$c\$ (60)" in leaves
        assert len(list(groupby(leaf[0] for leaf in leaves))) == 3
        assert "2 (one sample)" in [label.get_text() for label in ax.get_yticklabels()]

        ax = cw.pl.cluster_tree(adata, split=("b2", "b1"), show=False)
        assert "is unsupported" in ax.get_title()
        ax = cw.pl.cluster_tree(adata, split=("a1", "b2"), show=False)
        number = int(ax.get_title().split()[1])
        assert "is distinct" in ax.get_title()
        drawn = sum(bar.get_height() for bars in ax.containers for bar in bars)
        assert drawn == adata.uns["cluster_test"]["histograms"][number].sum() >= 135
        for split in (4, ("a1", "a1"), ("a1", "z")):
            with pytest.raises(ValueError, match=r"numbered from 0 to 3|two different clusters"):
                cw.pl.cluster_tree(adata, split=split)

    def test_real_cell_lines_are_recovered_and_each_stays_whole(self):
        adata = real_data("hashed_lines")
        adata = clustered(adata[adata.obs["cell_line"].notna()].copy(), 16)
        cw.tl.cluster_test(adata, "cluster")
        assert adjusted_rand_score(adata.obs["cell_line"], adata.obs["cluster_test"]) > 0.9
        assert adata.obs["cluster_test"].nunique() == 4

    def test_real_cell_lines_are_recovered_from_300_tiny_clusters_among_doublets(self, caplog):
        adata = clustered(real_data("hashed_lines"), 300)
        cw.tl.cluster_test(adata, "cluster")
        assert "under 10 cells" in caplog.text
        assert adjusted_rand_score(*adata.obs[["cell_line", "cluster_test"]].dropna().to_numpy().T) > 0.9
