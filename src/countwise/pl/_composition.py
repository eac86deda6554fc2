"""The proportions of cell types or of taxa in each replicate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import Floats
from .._core.checks import check_choice, check_integer
from .._core.design.choices import Group
from .._core.design.labels import Labels
from .._slots import Column, Use, stored_keys, takes_accessors
from ..get._results import discovered
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import Comparison
from ._names import distinct_names
from ._replicates import Replicates, find_replicates, read_abundances
from ._strips import draw_strips, explain_stars, starred, strip_axes

if TYPE_CHECKING:
    from anndata import AnnData

Kind = Literal["points", "bars"]

_MOST_NAMED_BARS = 40
_N_TAXA = 12
#: The colour of the features that are not drawn one by one.
_OTHERS = "#E4E4E4"


@takes_accessors
def composition(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    kind: Kind = "points",
    n_features: int | None = None,
    groupby: Column | None = None,
    feature_names: Column | Sequence[Column] | None = None,
    fdr: float = 0.05,
    log: bool = False,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the shares of cell types, or of the most abundant taxa, in each replicate, and star those that changed.

    These are plain shares. The test measures a type against those that did not change, so a share can move and have
    no star.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.composition_test`, and the cells or the table that it counted; or else
        one of :func:`countwise.tl.dm_regression`, whose features may be summed to a rank by ``feature_key``.
    key
        Its name in ``uns``. It may be left out if there is only one.
    kind
        ``"points"`` draws each type's replicates as :func:`features` does. ``"bars"`` stacks each replicate's types.
    n_features
        How many of the most abundant to draw; bars sum the others. By default all cell types, or 12 features.
    groupby
        Column of ``obs`` to set the replicates apart by, with all its levels. By default, what was compared.
    feature_names
        Column of ``var`` to label the features with. A lineage shows its lowest named rank.
        A list names the columns of a taxonomy's ranks, from the highest down.
    fdr
        Star the discoveries at this false discovery rate.
    log
        Draw the points on a logarithmic axis, which shows rare types.
    layer, use
        Where the counts are, if no longer where the test read them.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> adata = ad.AnnData(np.random.default_rng(0).poisson(200, (8, 6)))
    >>> adata.obs["condition"] = ["healthy"] * 4 + ["infected"] * 4
    >>> cw.tl.composition_test(adata, None, "~ condition")
    >>> cw.pl.composition(adata, show=False).get_ylabel()
    'Share of cells (%)'
    """
    check_choice("kind", kind, Kind)
    if log and kind == "bars":
        raise ValueError("Stacked bars cannot be drawn on a logarithmic axis: leave log out.")
    test = _find(adata, key)
    comparison = Comparison.choose(test, group, within)
    rows = comparison.rows.sort_index()
    if "child" in rows:
        raise ValueError(f"{test.source} is a test of nested clades. Draw it with pl.tree, or test a rank's taxa.")
    if n_features is not None or test.method.unit != "cell types":
        rows = rows.nlargest(check_integer("n_features", _N_TAXA if n_features is None else n_features), "n_counts")
    types = distinct_names(adata, test, rows, feature_names)
    found = discovered(rows, fdr).to_numpy()
    replicates = find_replicates(adata, comparison, groupby)
    shares = read_abundances(adata, comparison, replicates, rows, layer, use, plain=True)._replace(log=log)
    names = starred(types, found)

    given = ax is not None
    if kind == "points":
        ax = strip_axes(ax, names, replicates)
        draw_strips(ax, adata, replicates, shares, names, grow=not given)
        for label, star in zip(ax.get_xticklabels(), found, strict=True):
            label.set_fontweight("bold" if star else "normal")
    else:
        ax = _canvas.axes(ax, (float(np.clip(1.5 + 0.25 * len(replicates), 4.5, 12.0)), 4.6))
        if (type_key := test.counted_labels) is None:
            colors = [color for color, _ in _canvas.default_styles(len(types))]
        else:
            colors = _canvas.group_colors(adata, type_key, Labels(np.arange(len(types)), types, type_key))
        heights = shares.values
        if n_others := len(comparison.rows) - len(rows):
            heights = np.column_stack([heights, 100 - heights.sum(axis=1)])
            colors.append(_OTHERS)
            names.append(f"{n_others:,} other{'s' * (n_others > 1)}")
        bars = _draw_bars(ax, replicates, heights, colors)
        ax.set_ylabel(shares.label)
        _canvas.side_legend(ax, bars[::-1], names[::-1], None, grow=not given)
    ax.set_title(comparison.title)
    explain_stars(ax, found, fdr)
    return _canvas.finish(ax, "composition", show, save, given=given)


def _find(adata: AnnData, key: str | None) -> StoredTest:
    """Fetch the test. Without a key, one of cell types goes before a regression of features."""
    functions = ["tl.composition_test", "tl.dm_regression"]
    return StoredTest.find(adata, key, functions[:1] if key is None and stored_keys(adata, functions[0]) else functions)


def _draw_bars(ax: Axes, replicates: Replicates, shares: Floats, colors: list[str]) -> list[Any]:
    """Stack the types of each replicate, with the levels apart and named above. Return each type's bars."""
    levels = replicates.levels
    shown = np.flatnonzero((levels.codes >= 0) & np.isfinite(shares).all(axis=1))
    shown = shown[np.lexsort((np.array(replicates.names)[shown], levels.codes[shown]))]
    codes = levels.codes[shown]
    shares = shares[shown]
    is_named = len(shown) <= _MOST_NAMED_BARS
    places = np.arange(len(shown), dtype=np.float64)
    if replicates.trend is None:
        places += codes * max(0.6, len(shown) / 60)
        present = np.unique(codes)
        above = ax.secondary_xaxis("top")
        names = [_canvas.literal(levels.names[code], 20) for code in present]
        above.set_xticks([places[codes == code].mean() for code in present], names, fontsize="small")
        above.tick_params(length=0, labelrotation=90 if len(present) > 4 else 0)
        above.spines["top"].set_visible(False)
    else:
        ends = [f"{_canvas.literal(replicates.variable)} {value:g}" for value in replicates.trend[shown[[0, -1]]]]
        ax.secondary_xaxis("top").set_xticks(places[[0, -1]], ends, fontsize="small")
    bottoms = np.cumsum(shares, axis=1) - shares
    width = 0.9 if is_named else 1.0
    bars = [ax.bar(places, shares[:, k], width, bottoms[:, k], color=color) for k, color in enumerate(colors)]
    ax.set(xticks=[], ylim=(0, 100), xlim=(places[0] - 0.7, places[-1] + 0.7))
    if is_named:
        ax.set_xticks(places, [_canvas.literal(replicates.names[k], 20) for k in shown], rotation=90, fontsize="small")
    return bars
