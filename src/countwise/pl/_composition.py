"""Cell-type proportions in each replicate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import Floats
from .._core.checks import check_choice
from .._core.design.choices import Group
from .._core.design.labels import Labels
from .._slots import Column, Use, takes_accessors
from ..get._results import discovered
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import Comparison
from ._replicates import Replicates, find_replicates, read_abundances
from ._strips import draw_strips, strip_axes

if TYPE_CHECKING:
    from anndata import AnnData

Kind = Literal["points", "bars"]

_MOST_NAMED_BARS = 40


@takes_accessors
def composition(
    adata: AnnData,
    key: str | None = None,
    *,
    within: Group = None,
    kind: Kind = "points",
    groupby: Column | None = None,
    fdr: float = 0.05,
    log: bool = False,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw each cell type's share of each replicate, and star the types that changed.

    These are plain shares. The test measures a type against those that did not change, so a share can move and have
    no star.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.composition_test`, and the cells or the table that it counted.
    key
        Its name in ``uns``. It may be left out if there is only one.
    within
        The label of the test's ``within`` column to draw, if there are several.
    kind
        ``"points"`` draws each type's replicates as :func:`features` does. ``"bars"`` stacks each replicate's types.
    groupby
        Column of ``obs`` to set the replicates apart by, with all its levels. By default, what was compared.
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
    comparison = Comparison.choose(StoredTest.find(adata, key, ["tl.composition_test"]), None, within)
    rows = comparison.rows.sort_index()
    types = [str(name) for name in rows["feature"]]
    found = discovered(rows, fdr).to_numpy()
    replicates = find_replicates(adata, comparison, groupby)
    shares = read_abundances(adata, comparison, replicates, rows, layer, use)._replace(log=log)
    starred = [f"{name} *" if star else name for name, star in zip(types, found, strict=True)]

    given = ax is not None
    if kind == "points":
        ax = strip_axes(ax, starred, replicates)
        draw_strips(ax, adata, replicates, shares, starred, grow=not given)
        for label, star in zip(ax.get_xticklabels(), found, strict=True):
            label.set_fontweight("bold" if star else "normal")
    else:
        ax = _canvas.axes(ax, (float(np.clip(1.5 + 0.25 * len(replicates), 4.5, 12.0)), 4.6))
        type_key = comparison.test.params.get("groupby")
        if type_key is None:
            colors = [color for color, _ in _canvas.default_styles(len(types))]
        else:
            colors = _canvas.group_colors(adata, type_key, Labels(np.arange(len(types)), types, type_key))
        bars = _draw_bars(ax, replicates, shares.values, colors)
        ax.set_ylabel(shares.label)
        _canvas.side_legend(ax, bars[::-1], starred[::-1], None, grow=not given)
    ax.set_title(comparison.title)
    ax.set_xlabel(f"* changed at FDR {fdr:g}" if found.any() else f"None changed at FDR {fdr:g}", fontsize="small")
    return _canvas.finish(ax, "composition", show, save, given=given)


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
