"""One OASIS table as a heat map, ordered by what the test found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import colors, patches, ticker, transforms
from mpl_toolkits.axes_grid1 import make_axes_locatable
from scipy import sparse

from .._core.arrays import Array, Floats, Ints
from .._core.checks import alternatives, check_integer
from .._core.design.choices import Group
from .._core.design.labels import Labels
from .._core.engine.block import Block
from .._core.engine.totals import sum_groups
from .._slots import Column, Use, locate, read_column, read_matrix, read_result, restrict, takes_accessors
from . import _canvas
from ._names import lowest_rank

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

#: Past this, neighbouring samples are pooled, since a column must be a pixel or two wide to be seen.
_MOST_COLUMNS = 300
_MOST_NAMES = 40


@dataclass(frozen=True)
class _Table:
    """A table's samples with counts, ordered by c, and its features, with the results that order them."""

    name: str
    samples: Ints
    c: Floats
    features: Ints
    f: Floats


@takes_accessors
def oasis_table(
    adata: AnnData,
    table: Group = None,
    *,
    key: str = "oasis",
    color: Column | None = None,
    n_features: int = 20,
    feature_names: Column | None = None,
    layer: str | None = None,
    use: Use = None,
    cmap: str = "viridis",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw one table of an OASIS test, with samples ordered by c and features by f.

    A cell shows a feature's share of a sample's counts in the table, on a square-root scale. c is drawn above and
    f to the right. With over 300 samples, neighbours in the order are pooled.

    Parameters
    ----------
    adata
        Holds the result of :func:`countwise.tl.oasis_test`, and the counts.
    table
        The name of a row of its results. By default, the table with the smallest p-value.
    key
        The ``key_added`` of the test.
    color
        Column of ``obs``, labels or numbers, to draw above the samples. By default the test's ``groupby``.
    n_features
        The most features to show. Those that follow c most closely in counts are kept.
    feature_names
        Column of ``var`` to label the features with, instead of ``var_names``. A lineage shows its lowest named rank.
    layer
        Read ``adata.layers[layer]``. By default the counts are those that the test read.
    cmap
        The colour map of the shares.
    ax
        Axes to draw in. The margins take their room from them.

    Returns
    -------
    Axes | None
        The heat map's axes, unless the figure was shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> ax = cw.pl.oasis_table(adata, color="strain", feature_names="target", show=False)
    """
    test = read_result(adata, key, "tl.oasis_test")
    params = test["params"]
    n_features = check_integer("n_features", n_features)
    adata, layer = locate(adata, "oasis_table", layer, use, test)
    color = params.get("groupby") if color is None else color
    annotation = None if color is None else read_column(adata, "obs", color, "color")
    names = adata.var_names if feature_names is None else read_column(adata, "var", feature_names, "feature_names")
    found, counts = _read_table(adata, key, test, table, layer)
    n_samples = len(found.samples)
    n_present = len(found.features)
    pools = _pools(n_samples)
    c = np.bincount(pools, found.c) / np.bincount(pools)
    shown = _telling_features(counts, c, found.f, n_features)

    given = ax is not None
    labelled = len(shown) <= _MOST_NAMES
    ax = _canvas.axes(ax, (8.5, 3.0 + 0.17 * min(max(len(shown), 12), _MOST_NAMES)))
    shares = (counts[:, shown] / counts.sum(axis=1, keepdims=True)).T
    image = _draw_columns(ax, shares, n_samples, cmap=cmap, norm=colors.PowerNorm(0.5, vmin=0))
    ax.set_xlabel(f"{n_samples:,} samples, ordered by c" + (", neighbours pooled" if len(c) < n_samples else ""))
    ax.set_ylabel(("" if len(shown) == n_present else f"{len(shown):,} of ") + f"{n_present:,} features")
    _name_ticks(ax.yaxis, [lowest_rank(name) for name in np.asarray(names)[found.features[shown]]] if labelled else [])
    if n_samples <= _MOST_NAMES:
        _name_ticks(ax.xaxis, np.asarray(adata.obs_names)[found.samples], rotation=90)
    else:  # A number at the right edge would run into the axis of f.
        ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick < 0.96 * n_samples])

    margins = make_axes_locatable(ax)
    side = margins.append_axes("right", 0.45, pad=0.25, ylim=ax.get_ylim(), xlim=(-0.25, 1.25), xlabel="f")
    side.hlines(np.arange(len(shown)) + 0.5, 0, found.f[shown], color=_canvas.GREY, linewidth=1)
    side.plot(found.f[shown], np.arange(len(shown)) + 0.5, "o", color="black", markersize=3 if labelled else 1)
    side.set(xticks=[0, 1], yticks=[])
    side.spines[["top", "right", "left"]].set_visible(False)
    bar = ax.figure.colorbar(image, margins.append_axes("right", 0.14, pad=0.15), ticks=ticker.MaxNLocator(4))
    bar.set_label("share of the sample's counts")
    if annotation is not None:
        _annotate(adata, ax, margins, str(color), annotation, found.samples, grow=not given)
    top = margins.append_axes("top", 0.7, pad=0.08, xlim=ax.get_xlim(), xticks=[], ylabel="c")
    top.stairs(c, np.linspace(0, n_samples, len(c) + 1), fill=True, color="#555555")
    top.yaxis.set_major_locator(ticker.MaxNLocator(3))
    top.spines[["top", "right", "bottom"]].set_visible(False)
    # The layout engine sees only the main axes, so the title and the legend hang on those.
    above = 64 if annotation is None else 88
    ax.set_title(_title(found.name, test["results"].loc[found.name]), fontsize="medium", y=1, pad=above)
    return _canvas.finish(ax, "oasis_table", show, save, given=given)


def _pools(n_samples: int) -> Ints:
    return np.arange(n_samples) * min(n_samples, _MOST_COLUMNS) // n_samples


def _read_table(
    adata: AnnData, key: str, test: Mapping[str, Any], table: Any, layer: str | None
) -> tuple[_Table, Array]:
    """Return the table and its counts, as pools of samples x features."""
    params = test["params"]
    results = test["results"]
    name = str(results["neg_log10_pvalue"].idxmax() if table is None else table)
    if name not in results.index:
        raise KeyError(f"adata.uns[{key!r}] has no table {name!r}. {alternatives(name, results.index)}")
    number = results.index.get_loc(name)
    set_name = name
    rows = np.ones(adata.n_obs, bool)
    if params.get("within") is None:
        f = adata.var[f"{key}_f"].to_numpy()
    else:
        group = number * len(test["groups"]) // len(results)
        f = adata.varm[f"{key}_f"][:, group]
        set_name = name.removeprefix(f"{test['groups'][group]}|")
        rows = _members(adata, "obs", params["within"], str(test["groups"][group]))
    if params.get("groupby") is not None:
        rows &= read_column(adata, "obs", params["groupby"], "groupby").notna().to_numpy()
    mask = ~np.isnan(f)
    if params.get("table_key") is not None:
        mask &= _members(adata, "var", params["table_key"], set_name)
    matrix = restrict(read_matrix(adata, "oasis_table", layer=layer), mask)
    samples = np.flatnonzero(rows & (matrix.map_rows(Block.row_totals) > 0))
    if len(samples) == 0:
        raise ValueError(f"The table {name!r} has no counts to draw.")
    c = adata.obsm[f"{key}_c"][:, [number]]
    c = (c.toarray() if sparse.issparse(c) else np.asarray(c))[:, 0]
    samples = samples[np.argsort(c[samples], kind="stable")]
    codes = np.full(adata.n_obs, -1)
    codes[samples] = _pools(len(samples))
    counts = sum_groups(matrix, codes, int(codes.max()) + 1)
    present = counts.any(axis=0)
    features = np.flatnonzero(mask)[present]
    return _Table(name, samples, c[samples], features, f[features]), counts[:, present]


def _members(adata: AnnData, axis: Any, column: str, name: str) -> Array:
    labels = Labels.of(read_column(adata, axis, column, "the test's key"), f"adata.{axis}[{column!r}]")
    return labels.codes == labels.code(name, "table")


def _telling_features(counts: Array, c: Floats, f: Floats, n_features: int) -> Ints:
    """Pick the features that add most to the statistic, and order them by f and then by their direction."""
    depths = counts.sum(axis=1)
    totals = counts.sum(axis=0)
    pull = (c / np.sqrt(depths)) @ counts - (c @ np.sqrt(depths)) * totals / depths.sum()
    kept = np.lexsort((-totals, -np.abs(pull)))[:n_features]
    return kept[np.lexsort((-pull[kept], -f[kept]))]


def _draw_columns(ax: Axes, values: Array, n_samples: int, **style: Any) -> Any:
    return ax.imshow(values, aspect="auto", interpolation="nearest", extent=(0, n_samples, len(values), 0), **style)


def _name_ticks(axis: Any, names: Any, **style: Any) -> None:
    axis.set_ticks(
        np.arange(len(names)) + 0.5, [_canvas.literal(name, 28) for name in names], fontsize="small", **style
    )


def _title(name: str, row: pd.Series) -> str:
    strength = row["neg_log10_pvalue"]
    bound = f"{row['pvalue']:.2g}" if strength < 300 else f"1e-{int(strength)}"
    return f"{_canvas.literal(name)}: p ≤ {bound}, effect size {row['effect_size']:.2f}"


def _annotate(
    adata: AnnData, ax: Axes, margins: Any, color: str, values: pd.Series, samples: Ints, *, grow: bool
) -> None:
    """Draw a strip above the heat map. In a pooled column, each label's height is its share of the pool."""
    strip = margins.append_axes("top", 0.28, pad=0.06, xticks=[], yticks=[])
    strip.set_ylabel(_canvas.literal(color, 20), rotation=0, ha="right", va="center", fontsize="small")
    pools = _pools(len(samples))
    sizes = np.bincount(pools)
    if values.dtype.kind in "iuf":
        means = pd.Series(values.to_numpy(np.float64, na_value=np.nan)[samples]).groupby(pools).mean()
        image = _draw_columns(strip, means.to_numpy()[None], len(samples), cmap="cividis")
        strip.figure.colorbar(image, margins.append_axes("right", 0.14, pad=0.85), label=_canvas.literal(color))
        margins.append_axes("right", 0.01, pad=0.8).set_axis_off()
        return
    labels = Labels.of(values, color)
    shades = [*_canvas.group_colors(adata, color, labels), _canvas.GREY]
    codes = labels.codes[samples]
    stacked = codes[np.lexsort((codes, pools))]
    cells = np.cumsum(sizes) - sizes + np.arange(sizes.max())[:, None] * sizes // sizes.max()
    _draw_columns(strip, colors.to_rgba_array(shades)[stacked[cells]], len(samples))
    present = np.unique(codes)
    handles = [patches.Patch(color=shades[code]) for code in present]
    _canvas.side_legend(ax, handles, [[*labels.names, "missing"][code] for code in present], color, grow=grow)
    if (legend := ax.get_legend()) is not None:
        legend.set_bbox_to_anchor(
            (1, 1), ax.transAxes + transforms.ScaledTranslation(1.8, 1, ax.figure.dpi_scale_trans)
        )
