"""Concentration by depth in a tree."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._core.arrays import Floats
from .._core.docstrings import documented
from .._core.numerics.concentration import MIN_ALPHA0
from .._slots import read_result, stored_keys
from . import _canvas

if TYPE_CHECKING:
    from anndata import AnnData

_FUNCTIONS = ("pp.dtm_residuals", "pp.gdm_residuals", "pp.spatial_residuals")
_MOST_MEDIANS = 40
#: The golden ratio's multiples spread points evenly, and the same way each time.
_JITTER_STEP = 0.6180339887


@documented
def tree_dispersion(
    adata: AnnData,
    *,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Plot each node's concentration against its depth. The lower it is, the more samples differ at that split.

    A line joins the medians. Estimates at either limit stand on rows of their own: ``∞`` where a split is not
    overdispersed, and ``0`` where no sample takes two branches. Nodes that the counts say nothing about are left out.

    Parameters
    ----------
    adata
        Holds a result of :func:`~countwise.pp.dtm_residuals`, :func:`~countwise.pp.gdm_residuals` or
        :func:`~countwise.pp.spatial_residuals`.
    key
        The ``key_added`` of that call. Needed only if there are several, and none is ``"dtm_residuals"``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(n_features=32, alpha0=lambda depth: 200 / 2**depth)
    >>> cw.pp.dtm_residuals(adata, adata.uns["tree"])
    >>> cw.pl.tree_dispersion(adata, show=False).get_xlabel()
    'Depth in the tree'
    """
    if key is None:
        available = stored_keys(adata, *_FUNCTIONS)
        key = available[0] if len(available) == 1 else "dtm_residuals"
    entry = read_result(adata, key, *_FUNCTIONS)
    ordered = "stages" in entry
    table = entry["stages" if ordered else "nodes"]
    table = table[table["informative"]]
    if table.empty:
        raise ValueError(f"No node of adata.uns[{key!r}] has an estimated concentration, so there is nothing to plot.")
    depths = np.asarray(table.index if ordered else table["depth"], float)
    alpha0 = table["alpha0"].to_numpy()

    given = ax is not None
    ax = _canvas.axes(ax)
    heights = _place(ax, alpha0)
    crowded = len(np.unique(depths)) < len(depths)
    jitter = 0.6 * ((np.arange(len(depths)) * _JITTER_STEP + 0.5) % 1 - 0.5) * crowded
    size = np.clip(10_000 / len(depths), 4, 22)
    opacity = np.clip(25 / np.sqrt(len(depths)), 0.2, 0.7)
    label = f"{'stage' if ordered else 'node'} (n = {len(depths):,})"
    style = {"s": size, "alpha": opacity, "linewidths": 0, "rasterized": len(depths) > 5000}
    ax.scatter(depths + jitter, heights, color=_canvas.PALETTE[0], label=label, **style)
    ax.plot(*_medians(depths, heights), color=_canvas.PALETTE[1], marker="o", markersize=3, label="median")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set(xlabel="Stage" if ordered else "Depth in the tree", ylabel=r"Concentration $\alpha_0$")
    ax.set_xlim(depths.min() - (margin := max(0.6, 0.02 * np.ptp(depths))), depths.max() + margin)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small", borderaxespad=0)
    return _canvas.finish(ax, "tree_dispersion", show, save, given=given)


def _place(ax: Axes, alpha0: Floats) -> Floats:
    """Set up a logarithmic axis with a row beyond each end that an estimate has reached; return the heights."""
    at_zero = alpha0 <= 1.01 * MIN_ALPHA0
    at_infinity = np.isinf(alpha0)
    inside = np.log10(alpha0[~at_zero & ~at_infinity])
    low, high = (int(np.floor(inside.min())), int(np.floor(inside.max())) + 1) if len(inside) else (0, 1)
    ticks = {10.0**power: f"$10^{{{power}}}$" for power in range(low, high + 1, (high - low) // 8 + 1)}
    gap = 10 ** (0.12 * (high - low))
    bottom = 10.0**low / gap
    top = 10.0**high * gap
    for reached, row, name, divide in ((at_zero, bottom, "0", gap**0.5), (at_infinity, top, "∞", gap**-0.5)):
        if reached.any():
            ticks[row] = name
            ax.axhline(row * divide, color=_canvas.GREY, linewidth=0.8, linestyle=":")
    ax.set_yscale("log")
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set_yticks([], minor=True)
    ax.set_ylim(min(ticks) / gap**0.5, max(10.0**high, *ticks) * gap**0.5)
    return np.where(at_zero, bottom, np.minimum(alpha0, top))


def _medians(depths: Floats, heights: Floats) -> tuple[list[float], list[float]]:
    """Return the median at each depth, or in each run of depths if there are many."""
    runs = (depths - depths.min()) // (np.ptp(depths) // _MOST_MEDIANS + 1)
    members = [runs == run for run in np.unique(runs)]
    # Not an average of the two middle values, which could be on the rows of the limits.
    medians = [float(np.quantile(heights[run], 0.5, method="lower")) for run in members]
    return [float(depths[run].mean()) for run in members], medians
