"""The plots of tests of features."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import PathCollection
from matplotlib.text import Text

import countwise as cw
from countwise.pl._callouts import spaced
from countwise.pl._names import lowest_rank
from tests.storage import round_trip
from tests.studies import CONTRAST, N_RAISED, cells, with_results


@pytest.fixture(scope="module")
def adata(tmp_path_factory):
    return round_trip(with_results(), tmp_path_factory.mktemp("saved"), "h5ad")


def scatters(ax):
    return [np.asarray(each.get_offsets()) for each in ax.collections if isinstance(each, PathCollection)]


def texts(artists):
    return [text.get_text().replace("\\", "") for text in artists]


def require_apart(ax):
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def require_heights(ax, values, arms):
    """The first two scatters hold the controls' values and the others'."""
    for points, chosen in zip(scatters(ax), (arms == "ctrl", arms != "ctrl"), strict=True):
        np.testing.assert_allclose(np.sort(points[:, 1]), np.sort(np.asarray(values)[chosen]))


def summed(adata, rows=slice(None)):
    part = adata[rows]
    return part.to_df().groupby([part.obs["donor"], part.obs["arm"]], observed=True).sum()


def test_the_volcano_shows_the_stored_values_and_labels_the_discoveries(adata):
    ax = cw.pl.volcano(adata, "dm_regression", within="T/2", min_log2_fold_change=1, feature_names="symbol", show=False)
    stored = adata.uns["dm_regression"]["results"].query("within == 'T/2'")
    expected = stored[["log2_fold_change", "neg_log10_pvalue"]].to_numpy()
    others, down, up = scatters(ax)
    np.testing.assert_allclose(np.sort(up, axis=0), np.sort(expected[:N_RAISED], axis=0))
    assert (len(others), len(down)) == (60 - N_RAISED, 0)
    assert set(texts(ax.texts)) == set(adata.var["symbol"][:N_RAISED])
    assert texts([ax.title]) == ["$t^$ against ctrl in T/2"]
    require_apart(ax)


@pytest.mark.parametrize(("key", "column"), [("dm_test", "log2_fold_change_pooled"), ("clipper", "log2_fold_change")])
def test_crowded_labels_do_not_overlap_in_an_ma_plot(adata, key, column):
    ax = cw.pl.volcano(adata, key, within="B|1", kind="ma", features=adata.var_names, show=False)
    stored = adata.uns[key]["results"].query("within == 'B|1'")
    np.testing.assert_allclose(np.sort(np.vstack(scatters(ax))[:, 1]), np.sort(stored[column]))
    assert len(ax.texts) > 50
    require_apart(ax)


@pytest.mark.parametrize("key", ["dm_test", "clipper"])
def test_features_are_summed_as_in_the_test_and_pairs_are_joined(adata, key):
    ax = cw.pl.features(adata, "$S2^$", key=key, within="T/2", feature_names="symbol", show=False)
    sums = summed(adata, adata.obs["type"] == "T/2")
    shares = 1e6 * sums["g2"] / sums.sum(axis=1)
    require_heights(ax, shares, sums.index.get_level_values("arm"))
    joined = sorted(segment[:, 1].tolist() for segment in ax.collections[0].get_segments())
    np.testing.assert_allclose(joined, sorted(shares.unstack()[["ctrl", "$t^$"]].to_numpy().tolist()))


@pytest.mark.parametrize("change", ["none", "reorder", "repeat names"])
@pytest.mark.filterwarnings("ignore:Observation names")
def test_a_regressions_features_are_scaled_by_its_library_sizes(adata, change):
    stored = adata.uns["dm_regression"]["replicates"].query("within == 'B|1'")
    arms = adata.obs["arm"][stored.index].to_numpy()
    counts = summed(adata, adata.obs["type"] == "B|1")["g9"][list(zip(stored["sample"], arms, strict=True))]
    sizes = stored["library_size"] * stored["n_counts"].sum() / stored["library_size"].sum()
    later = adata[::-1].copy() if change == "reorder" else adata.copy()
    if change == "repeat names":
        later.obs_names = ["cell"] * later.n_obs
    ax = cw.pl.features(later, "g9", key="dm_regression", within="B|1", show=False)
    require_heights(ax, 1e6 * counts.to_numpy() / sizes, arms)


def test_other_replicates_than_those_tested_get_a_warning(adata, caplog):
    cw.pl.features(adata[20:], key="dm_regression", within="B|1", show=False)
    assert "plain totals" in caplog.text


def test_usage_and_branches_are_shares_of_their_own_totals(adata):
    sums = summed(adata)
    arms = sums.index.get_level_values("arm")
    ax = cw.pl.features(adata, "g13", key="usage", show=False)
    require_heights(ax, 100 * sums["g13"] / sums.iloc[:, 1::12].sum(axis=1), arms)
    ax = cw.pl.features(adata, key="usage", table="G|1", show=False)
    assert texts(ax.get_xticklabels()) == list(adata.var_names[1::12])
    ax = cw.pl.features(adata, "g__Genus0", key="clades", show=False)
    assert texts(ax.get_xticklabels()) == ["Genus0 (6 tips)"]
    require_heights(ax, 100 * sums.iloc[:, :6].sum(axis=1) / sums.iloc[:, :18].sum(axis=1), arms)


def test_the_rest_is_every_other_group_and_cells_are_not_joined(adata):
    ax = cw.pl.features(adata, "g0", key="markers", group="b", show=False)
    assert [len(points) for points in scatters(ax)] == [adata.n_obs - 12, 12]
    assert isinstance(ax.collections[0], PathCollection)
    ax = cw.pl.features(adata, "g0", key="markers", group="b", groupby="type", show=False)
    assert texts(ax.get_legend().get_texts()) == ["B|1", "T/2", "lone"]


def test_a_blocking_factor_pairs_bulk_samples_and_a_number_is_a_trend():
    sums = summed(cells())
    bulk = sc.AnnData(sums.to_numpy(), obs=sums.index.to_frame(index=False).rename(index=str))
    bulk.obs["age"] = np.arange(10.0) ** 2
    cw.tl.dm_regression(bulk, "~ donor + arm")
    assert len(cw.pl.features(bulk, "0", show=False).collections[0].get_segments()) == 5
    cw.tl.composition_test(bulk, None, "~ arm + age")
    (points,) = scatters(cw.pl.features(bulk, "0", key="composition_test", show=False))
    np.testing.assert_allclose(points[:, 1], 100 * sums["g0"] / sums.sum(axis=1))
    assert np.corrcoef(points[:, 0], bulk.obs["age"])[0, 1] == pytest.approx(1)
    assert len(cw.pl.composition(bulk, kind="bars", show=False).patches) == sums.size


def test_composition_shows_the_crosstab_and_stars_the_discoveries(adata):
    shares = 100 * pd.crosstab([adata.obs["arm"], adata.obs["donor"]], adata.obs["type"], normalize="index")
    adata = adata.copy()
    adata.uns["composition_test"]["results"]["pvalue_adj"] = [0.5, 0.01, 1.0]
    ax = cw.pl.composition(adata, log=True, show=False)
    np.testing.assert_allclose(np.sort(np.vstack(scatters(ax))[:, 1]), np.sort(shares, axis=None))
    assert texts(ax.get_xticklabels()) == ["B|1", "T/2 *", "lone"]
    bars = cw.pl.composition(adata, kind="bars", show=False).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], shares.to_numpy().T.ravel())


def test_the_tree_names_the_changed_clade_at_its_place(adata):
    ax = cw.pl.tree(adata, fdr=1e-4, show=False)
    assert len(ax.collections[0].get_segments()) == len(adata.uns["clades"]["branches"])
    heights = dict(zip(texts(ax.texts), (text.xy[1] for text in ax.texts), strict=True))
    assert heights["Genus0 (6 tips)"] == pytest.approx(1 - 3 / 60)
    require_apart(cw.pl.tree(adata, fdr=1.0, n_labels=40, show=False))


def test_only_the_smaller_side_of_a_split_is_marked_and_most_tips_name_it():
    adata = cells()
    adata.var.loc["g5", "lineage"] = "k__B; p__Stray"
    newick = "((g0:1,g1:1,g2:1,g3:1,g4:1,g5:1):2,(" + ",".join(f"g{j}:1" for j in range(6, 60)) + "):1);"
    cw.tl.dm_regression(adata, "~ arm", contrast=CONTRAST, sample_key="donor", tree=newick, taxonomy_key="lineage")
    ax = cw.pl.tree(adata, fdr=1e-4, branch_lengths=True, show=False)
    assert texts(ax.texts) == ["mostly Genus0 (6 tips)"]
    lower, higher = scatters(ax)
    assert len(lower) == 0
    np.testing.assert_allclose(higher, [[2 / 3, 1 - 3 / 60]])
    assert texts(cw.pl.tree(adata[:, 1:], fdr=1e-4, show=False).texts) == ["B (6 tips)"]


@given(st.lists(st.floats(0, 1), max_size=20))
def test_spaced_labels_keep_their_order_gap_and_bounds(heights):
    moved = spaced(np.sort(heights), 0.05)
    assert (np.diff(moved) > 0.05 - 1e-9).all()
    assert ((moved > 0) & (moved < 1)).all()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("k__Bacteria; p__Firmicutes; g__; s__", "Firmicutes"),
        ("k__Bacteria; g__Bacteroides; s__fragilis", "Bacteroides fragilis"),
        ("k__Bacteria|s__Escherichia_coli", "Escherichia_coli"),
        ("Bacteria(100);Bacillota(99);unclassified;", "Bacillota"),
        ("k__; p__", "unassigned"),
        ("HBA1;HBA2", "HBA1;HBA2"),
    ],
)
def test_a_lineage_shows_its_lowest_named_rank(name, shown):
    assert lowest_rank(name) == shown


def test_ranks_show_features_or_the_medians_of_their_groups(adata):
    change = adata.uns["one"]["results"]["log2_fold_change"].dropna()
    ax = cw.pl.ranks(adata, "one", n_labels=1, show=False)
    assert texts(ax.texts) == [change.idxmin(), change.idxmax()]
    ax = cw.pl.ranks(adata, "one", by="gene", features="G|3", show=False)
    np.testing.assert_allclose(
        scatters(ax)[0][:, 1], np.sort(change.groupby(adata.var["gene"], observed=True).median())
    )
    assert texts(ax.texts) == ["G|3"]


def test_clipper_and_the_ecdf_choose_a_comparison(adata):
    scores = adata.uns["clipper"]["results"].query("within == 'T/2'")["score"]
    assert cw.pl.clipper(adata, within="T/2", show=False).patches[0].get_data().values.sum() == (scores > 0).sum()
    for options, counted in [
        ({"key": "dm_regression"}, "120 tests"),
        ({"key": "dm_regression", "within": "T/2"}, "60 tests"),
        ({"key": "usage", "level": "tables"}, "12 tables"),
        ({"key": "composition_test"}, "2 tests"),
    ]:
        assert counted in cw.pl.pvalue_ecdf(adata, show=False, **options).get_ylabel()


def test_highly_deviant_genes_are_ranked():
    adata = cells()
    cw.pp.highly_deviant_genes(adata, n_top_genes=5, key_added="mine")
    ax = cw.pl.highly_deviant_genes(adata, key="mine", n_labels=1, feature_names="symbol", show=False)
    np.testing.assert_allclose(scatters(ax)[0][:, 1], adata.var["mine_deviance"].nlargest(5))
    assert texts(ax.texts) == [adata.var["symbol"][adata.var["mine_deviance"].idxmax()]]


def test_save_takes_a_path_or_scanpys_spellings(adata, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ax = plt.subplots(figsize=(2, 2))[1]
    assert cw.pl.composition(adata, ax=ax, save=tmp_path / "new" / "a.svg") is ax
    cw.pl.pvalue_ecdf(adata, ax=ax, save=True)
    before, sc.settings.figdir = sc.settings.figdir, tmp_path / "mine"
    try:
        cw.pl.pvalue_ecdf(adata, ax=ax, save=".png")
    finally:
        sc.settings.figdir = before
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert written == {"new/a.svg", "pvalue_ecdf.pdf", "mine/pvalue_ecdf.png"}


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        ("volcano", {"key": "dm_regression"}, "Choose one with within="),
        ("volcano", {"key": "markers"}, "Choose one with group="),
        ("volcano", {"key": "oasis"}, "holds no result of"),
        ("features", {"key": "usage", "features": "g100"}, "Did you mean 'g10'"),
        ("features", {"key": "usage", "features": []}, "0 features are chosen"),
        ("features", {"key": "usage", "table": "G"}, "has no table"),
        ("features", {"key": "usage", "table": "G|1", "features": "g1"}, "not both"),
        ("features", {"key": "one", "table": "G|1"}, "needs a regression with table_key"),
        ("composition", {"kind": "bars", "log": True}, "leave log out"),
        ("tree", {"key": "usage"}, "no test of branches"),
        ("tree", {"branch_lengths": True}, "no branch lengths"),
        ("ranks", {"key": "one", "by": "gene", "feature_names": "symbol"}, "leave feature_names out"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(adata, plot, options, message):
    with pytest.raises((KeyError, ValueError), match=message):
        getattr(cw.pl, plot)(adata, **options)
    assert not plt.get_fignums()


def test_a_clade_inside_one_that_went_the_other_way_keeps_its_own_shade():
    adata = cells()
    treated = (adata.obs["arm"] != "ctrl").to_numpy()
    adata.X[treated, :18] //= 8  # The phylum falls, and its first genus still rises within it.
    cw.tl.dm_regression(adata, "~ donor + arm", contrast=CONTRAST, sample_key="donor", tree="lineage")
    ax = cw.pl.tree(adata, show=False)
    for artist in (*ax.collections, *ax.lines):
        artist.set_visible(False)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1].astype(int)
    genus = next(text for text in ax.texts if text.get_text().startswith("Genus0 (6"))
    x, y = ax.transData.transform((0.95, genus.xy[1])).astype(int)
    red, _, blue, _ = pixels[y, x]
    assert red - blue > 25


def test_an_axis_with_zeros_has_no_tick_between_zero_and_the_first_decade():
    adata = cells()
    adata.X[:3, 0] = 0
    cw.tl.dm_test(adata, "arm", groups=["ctrl"])
    assert cw.pl.features(adata, "g0", show=False).get_yticks().tolist() == [0, 10_000, 100_000]
