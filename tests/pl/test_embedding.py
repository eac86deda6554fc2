import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.colors import to_hex
from scipy import sparse

import countwise as cw
from tests.storage import out_of_core, round_trip

POINTS = np.random.default_rng(0).normal(size=(200, 3))


@pytest.fixture
def adata():
    obs = pd.DataFrame(index=np.arange(200).astype(str))
    obs["two"] = pd.Categorical(["$\\bad{$", "_b"] * 100, categories=["unused", "$\\bad{$", "_b"])
    obs["forty"] = (np.arange(200) % 40).astype(str)
    obs["depth"], obs["name"] = np.arange(200.0), obs.index
    obs.loc["0", ["two", "depth"]] = np.nan
    return ad.AnnData(np.ones((200, 1)), obs=obs, obsm={"X_mine": POINTS})


def drawn(ax):
    ax.figure.canvas.draw()
    return np.vstack([collection.get_offsets() for collection in ax.collections])


@pytest.mark.parametrize("color", [None, "two", "forty", "depth"])
def test_every_sample_is_drawn_once(adata, color):
    points = drawn(cw.pl.embedding(adata, color=color, components=(3, 1), show=False))
    np.testing.assert_array_equal(np.sort(points, axis=0), np.sort(POINTS[:, [2, 0]], axis=0))


def test_labels_stay_text_and_take_scanpys_colours(adata):
    adata.uns["two_colors"] = np.array(["#000000", "#112233", "#445566"])
    legend = cw.pl.embedding(adata, "mine", color="two", show=False).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["\\$\\bad{\\$", "_b", "no label"]
    assert [to_hex(handle.get_color()) for handle in legend.legend_handles[:2]] == ["#112233", "#445566"]


def test_forty_groups_look_different_and_their_legend_fits(adata):
    ax = cw.pl.embedding(adata, "X_mine", color="forty", show=False)
    drawn(ax)
    assert len({(handle.get_color(), handle.get_marker()) for handle in ax.get_legend().legend_handles}) == 40
    assert all(ax.figure.bbox.contains(*corner) for corner in ax.get_legend().get_window_extent().corners())


def test_a_single_component_is_drawn_on_the_given_axes(adata, monkeypatch):
    adata.obsm["X_mine"] = POINTS[:, :1]
    ax = plt.subplots()[1]
    assert cw.pl.embedding(adata, ax=ax) is ax
    np.testing.assert_array_equal(drawn(ax)[:, 0], POINTS[:, 0])
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert cw.pl.embedding(adata, show=True) is None
    assert shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name the embedding"),
        ({"basis": "mien"}, "Did you mean 'X_mine'"),
        ({"basis": "empty"}, "no component"),
        ({"basis": "mine", "components": (1, 4)}, "numbers 1 to 3"),
        ({"basis": "mine", "color": "tow"}, "not a column"),
        ({"basis": "mine", "color": "name"}, "200 labels"),
    ],
)
def test_mistakes_are_named(adata, options, message):
    adata.obsm["X_empty"] = np.empty((200, 0))
    with pytest.raises((KeyError, ValueError), match=message):
        cw.pl.embedding(adata, **options)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (np.array([[1.0, 0, 0], [0, 0, 1]]), ["#ff0000", "#0000ff"]),
        ({"b": "blue", "a": "red"}, ["#ff0000", "#0000ff"]),
        (["red", "no colour"], ["#0072b2", "#d55e00"]),
        (None, ["#0072b2", "#d55e00"]),
    ],
)
def test_stored_colours_may_be_rgb_rows_or_a_mapping(adata, stored, expected):
    adata.obs["side"], adata.uns["side_colors"] = np.resize(["a", "b"], adata.n_obs), stored
    handles = cw.pl.embedding(adata, color="side", show=False).get_legend().legend_handles
    assert [to_hex(handle.get_color()) for handle in handles] == expected


def test_up_to_102_groups_have_colours_of_their_own(adata):
    for n_groups in (9, 25, 102):
        adata.obs["many"] = (np.arange(200) % n_groups).astype(str)
        handles = cw.pl.embedding(adata, color="many", show=False).get_legend().legend_handles
        assert len({to_hex(handle.get_color()) for handle in handles}) == n_groups


def test_a_gene_colours_the_points_of_a_named_umap(adata):
    adata.obsm["X_umap"], adata.var["symbol"] = POINTS, ["CD4"]
    adata.layers["scaled"] = sparse.csr_matrix(POINTS[:, :1])
    ax = cw.pl.embedding(adata, "umap", color="CD4", feature_names="symbol", layer="scaled", show=False)
    np.testing.assert_array_equal(ax.collections[0].get_array(), drawn(ax)[:, 0])
    assert ax.get_ylabel() == "UMAP 2"


def test_spots_fill_their_grid_to_scale(adata):
    adata.obsm["spatial"] = 7.0 * np.column_stack(np.divmod(np.arange(200), 10))
    ax = cw.pl.embedding(adata, "spatial", show=False)
    drawn(ax)
    step = np.diff(ax.transData.transform([[0, 0], [7, 7]]), axis=0)[0] * 72 / ax.figure.dpi
    np.testing.assert_allclose(step, np.sqrt(ax.collections[0].get_sizes()) * [1, -1], rtol=0.03)


@pytest.mark.parametrize("most_dense", [0, 10**6])
def test_tree_residuals_are_reduced_to_principal_components(most_dense, monkeypatch):
    monkeypatch.setattr("countwise.stats._components._MOST_DENSE", most_dense)
    adata = cw.datasets.simulate_tree(20, 8)
    cw.pp.dtm_residuals(adata, adata.uns["tree"])
    values = adata.obsm["dtm_residuals"].toarray().astype(float)
    expected = (values - values.mean(axis=0)) @ np.linalg.eigh(np.cov(values.T))[1][:, [-1, -2]]
    ax = cw.pl.embedding(adata, "dtm_residuals", show=False)
    np.testing.assert_allclose(abs(drawn(ax)), abs(expected), atol=1e-6)
    assert ax.get_ylabel() == f"PC 2 ({expected[:, 1].var() / values.var(axis=0).sum():.1%} of variance)"


def test_a_few_spots_are_whole(adata):
    adata = adata[:4].copy()
    adata.obsm["spatial"] = np.array([[0.0, 0], [0, 10], [10, 0], [10, 10]])
    ax = cw.pl.embedding(adata, "spatial", show=False)
    radius = np.sqrt(ax.collections[0].get_sizes()[0]) / 2 * ax.figure.dpi / 72
    centres = ax.transData.transform(drawn(ax))
    assert all(ax.bbox.padded(-radius).contains(*centre) for centre in centres)


def test_among_many_points_no_group_is_all_on_top(adata, monkeypatch):
    monkeypatch.setattr("countwise.pl._embedding.MANY_MARKS", 100)
    adata.obs["half"] = ["a", "b"] * 100
    points = drawn(cw.pl.embedding(adata, color="half", show=False))
    assert sorted(points[:, 0]) == sorted(POINTS[:, 0])
    assert 0.3 < np.isin(points[100:, 0], POINTS[::2, 0]).mean() < 0.7


@pytest.fixture
def counted(adata):
    counts = np.random.default_rng(0).poisson(np.arange(200)[:, None] * [0.1, 0.5]).astype(np.float32)
    return ad.AnnData(sparse.csr_matrix(counts), obs=adata.obs, var=pd.DataFrame(index=["a", "$b"]), obsm=adata.obsm)


def shades(ax):
    return np.asarray(ax.collections[-1].get_array())


@pytest.mark.filterwarnings("ignore:Some cells have zero counts")
def test_raw_counts_are_normalised_as_scanpy_does_unless_the_matrix_is_named(counted, tmp_path):
    logged = counted.copy()
    totals = np.ravel(counted.X.sum(axis=1))
    sc.pp.normalize_total(logged, target_sum=np.median(totals[totals > 0]))
    sc.pp.log1p(logged)
    for data in (counted, logged, out_of_core(counted, "backed_csr", tmp_path)):
        ax = cw.pl.embedding(data, color="a", show=False)
        np.testing.assert_allclose(shades(ax), np.sort(logged.X.toarray()[:, 0]), rtol=1e-5)
        assert ("log1p" in ax.collections[0].colorbar.ax.get_ylabel()) == (data is not logged)
    as_stored = shades(cw.pl.embedding(counted, color="a", use="X", show=False))
    np.testing.assert_array_equal(as_stored, np.sort(counted.X.toarray()[:, 0]))


def test_a_list_of_colours_gives_the_panels_of_single_calls(counted):
    colors = ["forty", "a", "obs.depth", "$b", "two"]
    panels = cw.pl.embedding(counted, color=colors, show=False)
    assert [panel.get_title() for panel in panels] == ["forty", "a", "depth", "\\$b", "two"]
    for panel, color in zip(panels[:2], colors, strict=False):
        np.testing.assert_array_equal(drawn(panel), drawn(cw.pl.embedding(counted, color=[color], show=False)))
    boxes = [panel.get_tightbbox() for panel in panels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    with pytest.raises(ValueError, match="5 panels, but ax is one"):
        cw.pl.embedding(counted, color=colors, ax=panels[0])


@pytest.mark.filterwarnings("ignore:The argument key_added is deprecated")  # scanpy 1.11 has no other spelling.
@pytest.mark.parametrize("key_added", [None, "other"])
def test_the_axes_give_the_variance_of_scanpys_components(key_added, tmp_path):
    adata = ad.AnnData(POINTS * [1, 2, 3])
    sc.pp.pca(adata, n_comps=2, key_added=key_added)
    share = np.linalg.eigvalsh(np.cov(adata.X.T))[1] / adata.X.var(axis=0, ddof=1).sum()
    ax = cw.pl.embedding(round_trip(adata, tmp_path, "h5ad"), key_added or "pca", components=(2, 1), show=False)
    assert ax.get_xlabel().endswith(f" 2 ({share:.1%} of variance)")
