"""Replicates as points, in a slot for each feature."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from .._core.arrays import Bools, Floats, Ints
from . import _canvas
from ._replicates import Abundances, Replicates

if TYPE_CHECKING:
    from anndata import AnnData

#: The part of a feature's slot that holds points.
_SLOT = 0.76
_LONGEST_NAME = 40
#: Past this many levels, lines between partners would hide the points.
_MOST_JOINED_LEVELS = 8


def strip_axes(ax: Axes | None, names: Sequence[str], replicates: Replicates) -> Axes:
    """Return axes that have room for the features and their slanted names."""
    n_levels = 5 if replicates.trend is not None else len(replicates.levels.names)
    overhang = 0.05 * min(max(map(len, names)), _LONGEST_NAME)
    width = float(np.clip(1.0 + 0.26 * n_levels * len(names), 3.6, 16.0))
    return _canvas.axes(ax, (width + overhang / 2, 4.0 + overhang))


def draw_strips(
    ax: Axes, adata: AnnData, replicates: Replicates, abundances: Abundances, names: Sequence[str], *, grow: bool
) -> None:
    """Draw each feature's replicates side by side: by level with a bar at the mean, or along a trend."""
    shown = replicates.levels.codes >= 0
    values = abundances.values[shown]
    size = float(np.clip(600 / np.isfinite(values).sum(axis=0).max(initial=1), 3, 22))
    style: dict[str, Any] = {"s": size, "linewidths": 0, "alpha": 0.85, "rasterized": values.size > _canvas.MANY_MARKS}
    if replicates.trend is None:
        _draw_levels(ax, adata, replicates, shown, values, style, grow=grow)
    else:
        trend = replicates.trend[shown]
        places = np.arange(len(names)) + _SLOT * ((trend - trend.min()) / (np.ptp(trend) or 1.0) - 0.5)[:, None]
        drawn = ax.scatter(places.ravel(), values.ravel(), c=np.repeat(trend, len(names)), **style)
        ax.figure.colorbar(drawn, ax=ax, label=_canvas.literal(replicates.variable))
    for slot in range(1, len(names), 2):
        ax.axvspan(slot - 0.5, slot + 0.5, color="#F4F4F4", linewidth=0, zorder=0)
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(names) > 1 else {}
    ax.set_xticks(
        range(len(names)), [_canvas.literal(name, _LONGEST_NAME) for name in names], fontsize="small", **slanted
    )
    ax.set(xlim=(-0.5, len(names) - 0.5), ylabel=abundances.label)
    if abundances.log:
        logarithmic(ax, values)


def starred(names: Sequence[str], found: Bools) -> list[str]:
    """Put a star after the names of discoveries."""
    return [f"{name} *" if star else name for name, star in zip(names, found, strict=True)]


def explain_stars(ax: Axes, found: Bools, fdr: float) -> None:
    """Say under the axes what a star means."""
    ax.set_xlabel(f"* changed at FDR {fdr:g}" if found.any() else f"None changed at FDR {fdr:g}", fontsize="small")


def _draw_levels(
    ax: Axes, adata: AnnData, replicates: Replicates, shown: Bools, values: Floats, style: dict[str, Any], *, grow: bool
) -> None:
    levels = replicates.levels
    slots = np.arange(values.shape[1])
    codes = levels.codes[shown]
    width = _SLOT / len(levels.names)
    centres = (np.arange(len(levels.names)) + 0.5) * width - _SLOT / 2
    # The members of a pair are moved alike, so that their lines stay parallel.
    units = np.arange(len(codes)) if replicates.pairs is None else replicates.pairs[shown]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, units.max() + 1)[units] * width
    places = slots + (centres[codes] + jitter)[:, None]
    if replicates.pairs is not None and len(levels.names) <= _MOST_JOINED_LEVELS:
        join_partners(ax, units, codes, places, values)
    colors = _canvas.group_colors(adata, replicates.variable, levels)
    present = np.unique(codes)
    for code in present:
        members = codes == code
        ax.scatter(places[members].ravel(), values[members].ravel(), color=colors[code], zorder=2, **style)
        means = pd.DataFrame(values[members]).mean().to_numpy()
        left = slots + centres[code] - 0.4 * width
        ax.hlines(means, left, left + 0.8 * width, color="black", linewidth=1.2, zorder=3)
    handles = [Line2D([], [], color=colors[code], marker="o", linestyle="") for code in present]
    _canvas.side_legend(ax, handles, [levels.names[code] for code in present], None, grow=grow)


def join_partners(ax: Axes, pairs: Ints, levels: Ints, places: Floats, values: Floats, alpha: float = 0.7) -> None:
    """Draw a line from each replicate to its partner at the next level."""
    order = np.lexsort((levels, pairs))
    linked = pairs[order[1:]] == pairs[order[:-1]]
    points = np.stack([places, values], axis=-1)
    segments = np.stack([points[order[:-1][linked]], points[order[1:][linked]]], axis=2).reshape(-1, 2, 2)
    whole = segments[np.isfinite(segments).all(axis=(1, 2))]
    ax.add_collection(LineCollection(list(whole), colors=_canvas.GREY, linewidths=0.6, alpha=alpha, zorder=1))


def logarithmic(ax: Axes, values: Floats) -> None:
    """Use a logarithmic axis, with room for zeros at its foot if there are any."""
    positive = values[values > 0]
    if not len(positive):
        return
    if (values == 0).any():
        foot = 10 ** np.floor(np.log10(positive.min()))
        ax.set_yscale("symlog", linthresh=foot, linscale=0.4)
        decades = np.arange(np.log10(foot), np.log10(1.6 * positive.max()))
        ax.set_yticks([0.0, *10**decades])
        ax.set_ylim(-0.3 * foot, 1.6 * positive.max())
    else:
        ax.set_yscale("log")
        if (span := positive.max() / positive.min()) < 100:  # Whole decades would give one tick, or none.
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if span > 6 else MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
