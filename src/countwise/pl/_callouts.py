"""Labels beside points, placed so that none covers another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import Floats, Ints
from ._canvas import GREY, literal, settle

#: The distances, in points, and the directions at which a label is tried.
_DISTANCES = np.array([4.0, 10, 17, 25, 35, 47, 60, 80, 105, 135])
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
#: Covering another point costs as much as moving this many points away.
_COST_OF_COVERING = 6.0
#: The same for a leader line that crosses a label, which is looked for at these fractions of its length.
_COST_OF_CROSSING = 60.0
_ALONG_LEADER = np.linspace(0.4, 1, 10)
_MARGIN = 1.5


def call_out(ax: Axes, points: Floats, names: Sequence[str], others: Floats) -> None:
    """Label ``points`` (n, 2) in turn, each at the closest free place. One that finds none is left out.

    ``others`` are the remaining points, which a label covers only if it must. Call this when all else is drawn.
    """
    if not len(names):
        return
    ax.autoscale_view()
    settle(ax)
    scale = 72 / ax.figure.dpi
    anchors = ax.transData.transform(points) * scale
    # Points that coincide on the page count once.
    crowd = np.unique((ax.transData.transform(others) * scale / 3).round(), axis=0) * 3
    frame = ax.bbox.get_points() * scale
    distances = np.repeat(_DISTANCES, len(_ANGLES))
    directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_DISTANCES), 1))
    taken_centres = anchors
    taken_halves = np.full_like(anchors, 1.5)
    for point, anchor, name in zip(points, anchors, names, strict=True):
        style: dict[str, Any] = {"fontsize": "x-small", "ha": "center", "va": "center"}
        probe = ax.text(0, 0, literal(name), style)
        half = np.array(probe.get_window_extent().size) * scale / 2 + _MARGIN
        probe.remove()
        to_edge = directions / np.abs(directions).max(axis=1, keepdims=True) * half
        centres = anchor + directions * distances[:, None] + to_edge
        inside = ((centres - half >= frame[0]) & (centres + half <= frame[1])).all(axis=1)
        free = inside & (_overlaps(centres, half, taken_centres, taken_halves) == 0)
        if not free.any():
            continue
        costs = distances + _COST_OF_COVERING * _overlaps(centres, half, crowd, np.zeros(2))
        leaders = anchor + (directions * distances[:, None])[:, None] * _ALONG_LEADER[:, None]
        crossings = _overlaps(leaders.reshape(-1, 2), np.zeros(2), taken_centres, taken_halves)
        costs += _COST_OF_CROSSING * crossings.reshape(len(centres), -1).any(axis=1)
        best = np.where(free, costs, np.inf).argmin()
        leader = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 1.5}
        label = ax.annotate(
            literal(name), point, centres[best] - anchor, textcoords="offset points", arrowprops=leader, **style
        )
        label.set_in_layout(False)
        crowd = np.vstack([crowd, leaders[best]])
        taken_centres = np.vstack([taken_centres, centres[best]])
        taken_halves = np.vstack([taken_halves, half])


def _overlaps(centres: Floats, half: Floats, other_centres: Floats, other_halves: Floats) -> Ints:
    """Count, for a box of half-size ``half`` at each of ``centres``, the other boxes that it meets."""
    return (np.abs(centres[:, None] - other_centres) < half + other_halves).all(axis=2).sum(axis=1)


def spaced(heights: Floats, gap: float) -> Floats:
    """Move rising ``heights`` between 0 and 1 until they are ``gap`` apart, and no further."""
    steps = gap * np.arange(len(heights))
    slack = heights - steps
    pushed_up = np.maximum.accumulate(slack)
    pushed_down = np.minimum.accumulate(slack[::-1])[::-1]
    return np.clip((pushed_up + pushed_down) / 2, gap / 2, 1 + gap / 2 - gap * len(heights)) + steps
