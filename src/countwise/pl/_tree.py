"""A regression's branches on their tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from .._core.arrays import Array, Floats, Ints
from .._core.checks import check_integer
from .._core.design.choices import Group
from .._slots import Column, stored_keys, takes_accessors
from ..get._results import discovered
from ..get._stored import StoredTest
from ..stats._tree import walk
from . import _canvas
from ._callouts import spaced
from ._comparison import Comparison, counted_once
from ._names import row_names

if TYPE_CHECKING:
    from anndata import AnnData

#: The height of a line of the labels, in points.
_LINE = 10.5
#: A clade that is this many points high gets a line of full weight.
_ROOM_FOR_A_LINE = 5.0


@dataclass(frozen=True)
class _Layout:
    """Each node's parent, number of tips and place. The root is at x = 0, and the furthest tip at 1."""

    parents: Ints
    n_tips: Ints
    x: Floats
    y: Floats

    @classmethod
    def of(cls, branches: pd.DataFrame, *, by_length: bool) -> _Layout:
        is_tip = branches["n_leaves"].to_numpy() == 1
        parents = np.r_[-1, branches["parent"]].astype(np.int64)
        n_tips = np.r_[is_tip.sum(), branches["n_leaves"]]
        tips_before = np.r_[0, np.cumsum(is_tip) - is_tip]
        if by_length:
            x = walk.sum_above(parents, np.r_[0.0, branches["length"].fillna(0.0).clip(lower=0.0)])
            if not x.any():
                raise ValueError("The tree has no branch lengths: leave branch_lengths out.")
        else:
            # By the size of its clade, so that a deep, lopsided tree is as legible as a balanced one.
            x = np.log(n_tips[0] / n_tips)
        return cls(parents, n_tips, x / x.max(), 1 - (tips_before + n_tips / 2) / n_tips[0])

    def box(self, node: int) -> Floats:
        """Return the closed outline of a clade, from its node to the tips."""
        left = self.x[node]
        half = self.n_tips[node] / self.n_tips[0] / 2
        bottom = self.y[node] - half
        top = self.y[node] + half
        return np.array([(left, bottom), (1.0, bottom), (1.0, top), (left, top), (left, bottom)])

    def holds(self, node: int, other: int) -> bool:
        """Say whether ``other`` lies below ``node``. Nodes are numbered in preorder."""
        return bool(other > node and abs(self.y[other] - self.y[node]) < self.n_tips[node] / self.n_tips[0] / 2)

    def elbows(self, nodes: Ints) -> list[Floats]:
        """Return the line from each node's parent to the node."""
        above = self.parents[nodes]
        corners = [(self.x[above], self.y[above]), (self.x[above], self.y[nodes]), (self.x[nodes], self.y[nodes])]
        return list(np.array(corners).transpose(2, 0, 1))


@takes_accessors
def tree(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    fdr: float = 0.05,
    n_labels: int = 20,
    feature_names: Column | Sequence[Column] | None = None,
    branch_lengths: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the tree of a regression, mark the clades whose share of their parent changed, and name the strongest.

    Where a node splits in two, one side gains what the other loses, so only the smaller side is marked. With
    the test's ``taxonomy_key``, a mixed clade is named "mostly" the lowest taxon that holds two thirds of its tips.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.dm_regression` with ``tree``.
    key
        Its name in ``uns``. It may be left out if there is only one.
    fdr
        Mark the discoveries at this false discovery rate.
    n_labels
        How many of them to shade and name, if the axes have the room.
    feature_names
        Column of ``var`` to name single tips with, instead of their taxon. Lineages name the clades too, if the test
        had no ``taxonomy_key``.
        A list names the columns of a taxonomy's ranks, from the highest down.
    branch_lengths
        Draw the branches to scale. By default a node is placed by the logarithm of its number of tips.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(20, 8)
    >>> adata.obs["site"] = ["gut", "skin"] * 10
    >>> cw.tl.dm_regression(adata, "~ site", contrast=("site", "gut", "skin"), tree=adata.uns["tree"])
    >>> cw.pl.tree(adata, show=False).get_title()
    'gut against skin'
    """
    n_labels = check_integer("n_labels", n_labels, 0)
    comparison = Comparison.choose(_find(adata, key), group, within)
    layout = _Layout.of(comparison.test.entry["branches"], by_length=branch_lengths)
    marked = comparison.rows[discovered(comparison.rows, fdr) & counted_once(comparison.rows)]
    names = row_names(adata, comparison.test, marked.head(n_labels), feature_names)
    nodes = marked["child"].to_numpy()
    is_up = (marked["log2_fold_change"] >= 0).to_numpy() | (not comparison.has_direction)

    given = ax is not None
    ax = _canvas.axes(ax, (7.5, max(6.5, 1.0 + n_labels * _LINE / 72)))
    n_tips = int(layout.n_tips[0])
    _draw_branches(ax, layout)
    sets = [("lower", ~is_up, _canvas.DOWN, "v"), (f"higher at FDR {fdr:g}", is_up, _canvas.UP, "^")]
    if not comparison.has_direction:
        sets = [(f"changed at FDR {fdr:g}", is_up, _canvas.UP, "o")]
    size = float(np.clip(3000 / max(len(nodes), 1), 6, 28))
    for name, members, color, marker in sets:
        chosen = nodes[members]
        ax.add_collection(LineCollection(layout.elbows(chosen), colors=color, linewidths=0.35 + size / 28))
        label = f"{len(chosen):,} {name}"
        ax.scatter(layout.x[chosen], layout.y[chosen], size, color, marker=marker, linewidths=0, label=label, zorder=3)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.01, 1.01), xticks=[], yticks=[], ylabel=f"{n_tips:,} tips")
    ax.spines[:].set_visible(False)
    ax.set_title(comparison.title, pad=22)
    _canvas.top_legend(ax, markerscale=np.sqrt(28 / size))
    _name_clades(ax, layout, nodes, names, np.where(is_up, _canvas.UP, _canvas.DOWN))
    return _canvas.finish(ax, "tree", show, save, given=given)


def _find(adata: AnnData, key: str | None) -> StoredTest:
    on_trees = [name for name in stored_keys(adata, "tl.dm_regression") if "branches" in adata.uns[name]]
    test = StoredTest.find(adata, on_trees[0] if key is None and len(on_trees) == 1 else key, ["tl.dm_regression"])
    if "branches" not in test.entry:
        raise ValueError(f"{test.source} is no test of branches. Run countwise.tl.dm_regression with tree=.")
    return test


def _draw_branches(ax: Axes, layout: _Layout) -> None:
    """Draw every branch. Those too close to be told apart fade, so that the trunk and the marks stand out."""
    nodes = np.arange(1, len(layout.parents))
    room = layout.n_tips[nodes] / layout.n_tips[0] * ax.bbox.height * 72 / ax.figure.dpi
    weights = np.clip(room / _ROOM_FOR_A_LINE, 0, 1)
    order = np.argsort(weights, kind="stable")
    greys = np.repeat(0.86 - 0.4 * weights[order, None], 3, axis=1)
    lines = LineCollection(layout.elbows(nodes[order]), colors=greys, linewidths=0.3 + 0.5 * weights[order])
    lines.set_rasterized(len(nodes) > _canvas.MANY_MARKS)
    ax.add_collection(lines)


def _shade(layout: _Layout, node: int, opposed: Ints) -> Path:
    """Outline a clade, less those of ``opposed`` inside it: the two colours on top of each other would make grey."""
    outlines = [layout.box(node)]
    inside = [other for other in opposed if layout.holds(node, other)]
    outermost = [other for other in inside if not any(layout.holds(above, other) for above in inside)]
    outlines += [layout.box(other)[::-1] for other in outermost]  # An outline that runs the other way is a hole.
    return Path.make_compound_path(*(Path(outline, closed=True) for outline in outlines))


def _name_clades(ax: Axes, layout: _Layout, nodes: Ints, names: list[str], colors: Array) -> None:
    """Shade the first clades, and list their names on the right in the order of the tree."""
    _canvas.settle(ax)
    gap = _LINE / (ax.bbox.height * 72 / ax.figure.dpi)
    order = np.argsort(layout.y[nodes[: min(len(names), int(1 / gap))]], kind="stable")
    for k, height in zip(order, spaced(layout.y[nodes[order]], gap), strict=True):
        x, y = layout.x[nodes[k]], layout.y[nodes[k]]
        shade = _shade(layout, nodes[k], nodes[order][colors[order] != colors[k]])
        ax.add_patch(PathPatch(shade, color=colors[k], alpha=0.16, linewidth=0, zorder=2.5))
        ax.plot([x, 1.0], [y, y], ":", color=colors[k], linewidth=0.7)
        leader = {"arrowstyle": "-", "color": colors[k], "linewidth": 0.6, "shrinkB": 0, "relpos": (0, 0.5)}
        place: dict[str, Any] = {"xytext": (1.08, height), "textcoords": "axes fraction", "va": "center"}
        ax.annotate(_canvas.literal(names[k], 44), (1.0, y), fontsize="small", arrowprops=leader, **place)
