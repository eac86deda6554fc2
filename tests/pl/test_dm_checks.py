import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest

import countwise as cw
from tests.storage import dense, round_trip

PLOTS = [cw.pl.alpha_profile, cw.pl.null_comparison, cw.pl.evalue_process, cw.pl.shrinkage]


@pytest.fixture(scope="module")
def adata():
    reference, adata = (cw.datasets.simulate_dm(60, 12, alpha0=a, depth=40, pi=np.arange(1, 13)) for a in (200, 6))
    adata.obs_names = [f"${k}^$" for k in range(60)]
    for each in (reference, adata):
        cw.pp.dm_residuals(each)
    cw.tl.dm_evalues(adata, fit_from=reference)
    cw.tl.compare_nulls(adata, n_splits=2)
    cw.tl.alpha_profile(adata)
    return adata


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("suffix", ["h5ad", pytest.param("zarr", marks=pytest.mark.compiled)])
def test_plots_draw_from_a_file_on_given_axes(adata, suffix, tmp_path):
    saved, (figure, grid) = round_trip(adata, tmp_path, suffix), plt.subplots(2, 2)
    for plot, ax in zip(PLOTS, grid.ravel(), strict=True):
        assert plot(saved, ax=ax) is ax
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    figure.canvas.draw()


@pytest.mark.parametrize("plot", PLOTS)
def test_a_missing_result_names_the_function_to_run(plot):
    with pytest.raises(KeyError, match=r"Run countwise\.(tl|pp)\.\w+ first"):
        plot(ad.AnnData(np.ones((2, 2))))


def test_the_profile_shows_both_curves_and_the_estimates(adata):
    ax, entry = cw.pl.alpha_profile(adata, show=False), adata.uns["alpha_profile"]
    curves = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) > 2]
    gains = entry["results"][["gain_per_count", "held_out_gain_per_count"]]
    np.testing.assert_allclose(curves, (gains - gains.max()).T)
    assert np.min(curves) < ax.get_ylim()[0] < 0
    assert legend(ax)[0].startswith(f"All counts: best at {entry['alpha0']:.3g}, ")
    flat = cw.tl.alpha_profile(ad.AnnData(np.ones((5, 3))), grid=[1, 10, np.inf], copy=True)
    assert "infinity" in legend(cw.pl.alpha_profile(flat, show=False))[0]


def test_the_comparison_has_a_bar_a_null_and_marks_the_best(adata):
    ax, gain = cw.pl.null_comparison(adata, show=False), adata.uns["compare_nulls"]["results"]["gain_per_count"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], gain.max() - gain)
    assert ax.lines[1].get_xydata().tolist() == [[0, gain.argmax()]]


def test_the_process_marks_its_crossing_only_where_it_is_valid(adata):
    path, threshold, crossing = cw.pl.evalue_process(adata, show=False).lines
    np.testing.assert_allclose(np.diff(path.get_ydata()) * np.log(10), adata.obs["dm_log_evalue"], atol=1e-9)
    assert crossing.get_xdata()[0] == np.argmax(path.get_ydata() >= threshold.get_ydata()[0]) > 0
    ax = cw.pl.evalue_process(cw.tl.dm_evalues(adata, copy=True), show=False)
    assert len(ax.lines) == 1
    assert "fit_from" in ax.get_title()


@pytest.mark.parametrize("baseline", ["multinomial", "binomial", "poisson", "negative_binomial", "dirichlet"])
def test_shrinkage_draws_the_residuals_of_each_bin(adata, baseline):
    ax = cw.pl.shrinkage(adata, kind="scatter", baseline=baseline, show=False)
    layers, counts = cw.pp.residuals(adata, family=baseline, key_added="base", copy=True).layers, dense(adata.X)
    for points, text, (low, high) in zip(ax.collections, legend(ax), [(1, 1), (2, 2), (3, 5), (6, 99)], strict=True):
        expected = np.abs([dense(layers[key])[(low <= counts) & (counts <= high)] for key in ("base", "dm_residuals")])
        np.testing.assert_allclose(np.sort(points.get_offsets().T), np.sort(expected), atol=1e-5)
        assert text.endswith(f"({expected[1].mean() / expected[0].mean():.2f})")


def test_shrinkage_follows_the_fits_layer_and_batches_and_thins_the_points():
    counts = np.random.default_rng(0).integers(0, 3, (40, 10))
    adata = ad.AnnData(np.log1p(counts), obs={"batch": np.arange(40) % 2}, layers={"counts": counts})
    cw.pp.dm_residuals(adata, layer="counts", batch_key="batch", alpha0=3)
    ax = cw.pl.shrinkage(adata, kind="scatter", n_points=20, show=False)
    ones, twos = (points.get_offsets() for points in ax.collections)
    assert len(ones) == len(twos) == 20
    np.testing.assert_allclose(*ones.T, atol=1e-6)
    assert np.abs(ones[:, 1, None] - np.abs(adata.layers["dm_residuals"].data)).min(axis=1).max() < 1e-6


def sizes_by_bin(adata, alpha0):
    """The absolute multinomial and DM residuals of each bin's entries."""
    counts = dense(adata.X)
    both = np.abs(
        [dense(cw.pp.dm_residuals(adata, alpha0=each, dtype="float64", out=True)) for each in (np.inf, alpha0)]
    )
    return [both[:, (low <= counts) & (counts <= high)] for low, high in [(1, 1), (2, 2), (3, 5), (6, 99)]]


def heights(ax):
    return [bar.get_height() for bar in ax.patches]


def test_the_bins_show_their_ratio_spread_and_share(adata):
    ax = cw.pl.shrinkage(adata, show=False)
    bins = sizes_by_bin(adata, adata.uns["dm_residuals"]["alpha0"])
    np.testing.assert_allclose(heights(ax), [dm.mean() / plain.mean() for plain, dm in bins], rtol=1e-5)
    for lines, percentiles in zip(ax.collections, ([25, 75], [5, 95]), strict=True):
        expected = [np.percentile(dm[plain > 0] / plain[plain > 0], percentiles) for plain, dm in bins]
        np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 1], expected, rtol=1e-4)
    assert ax.get_xticklabels()[1].get_text() == f"2\n({bins[1].shape[1] / np.count_nonzero(dense(adata.X)):.1%})"


def test_the_curves_are_the_ratios_at_other_concentrations(adata):
    *curves, fitted = cw.pl.shrinkage(adata, kind="alpha0", show=False).lines
    assert fitted.get_xdata()[0] == pytest.approx(adata.uns["dm_residuals"]["alpha0"])
    for place in (0, -1):
        expected = [dm.mean() / plain.mean() for plain, dm in sizes_by_bin(adata, curves[0].get_xdata()[place])]
        np.testing.assert_allclose([curve.get_ydata()[place] for curve in curves], expected, rtol=1e-6)


def test_a_multinomial_fit_shrinks_nothing_but_has_curves(adata):
    plain = cw.pp.dm_residuals(adata, alpha0=np.inf, copy=True)
    assert heights(cw.pl.shrinkage(plain, show=False)) == [1, 1, 1, 1]
    ax = cw.pl.shrinkage(plain, kind="alpha0", show=False)
    assert "multinomial" in ax.get_title()
    assert ax.lines[-1].get_ydata()[0] < 0.6


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (cw.pp.dm_scores, {}),
        (cw.pp.dm_pca, {"n_comps": 2, "key_added": "mine"}),
        (cw.pp.dm_pca, {"n_comps": 2, "mask": np.arange(12) > 3}),
        (cw.pp.highly_deviant_genes, {"n_top_genes": 3}),
        (cw.pp.split_counts, {"null": "dm"}),
        (cw.tl.dm_deviance, {"mask": np.arange(12) > 3}),
    ],
)
def test_shrinkage_follows_any_fit(adata, fit, options, tmp_path):
    fitted = round_trip(fit(ad.AnnData(adata.X), alpha0=5, copy=True, **options), tmp_path, "h5ad")
    bins = sizes_by_bin(ad.AnnData(adata.X[:, options.get("mask", slice(None))]), 5)
    expected = [dm.mean() / plain.mean() for plain, dm in bins]
    np.testing.assert_allclose(heights(cw.pl.shrinkage(fitted, show=False)), expected, rtol=1e-5)
    with pytest.raises(KeyError, match="holds no result"):
        cw.pl.shrinkage(fitted, key="misspelt")


def test_shrinkage_fits_the_concentration_that_a_negative_binomial_split_lacks(adata):
    splits = (cw.pp.split_counts(ad.AnnData(adata.X), null=null, copy=True) for null in ("dm", "negative_binomial"))
    np.testing.assert_allclose(*(heights(cw.pl.shrinkage(split, show=False)) for split in splits))
