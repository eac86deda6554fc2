"""The tree of a clustering with its verdicts, and the held-out cells across one of its splits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.checks import check_integer, listing
from .._slots import takes_accessors
from ..get._stored import StoredTest
from . import _canvas

if TYPE_CHECKING:
    from anndata import AnnData

#: The colour and the marker of each verdict.
_STYLES = {"distinct": (_canvas.DOWN, "s"), "graded": (_canvas.PALETTE[4], "o"), "unsupported": (_canvas.GREY, "X")}
_ROW_INCHES, _MOST_INCHES = 0.24, 40.0


class _Branch(NamedTuple):
    """Some clusters in the order in which they are drawn, and the splits below them, from the leaves up."""

    clusters: list[int]
    splits: list[int]


@takes_accessors
def cluster_tree(
    adata: AnnData,
    key: str | None = None,
    *,
    split: int | tuple[str, str] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the clusters' tree with the verdicts, and for one split the histogram that shows its gap or the lack of one.

    Each band is a population. A fork has its split's number, in the colour of that split's verdict. Lengths of branches
    mean nothing.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.cluster_test`.
    key
        Its name in ``uns``. It may be left out if there is only one.
    split
        A fork's number, or two clusters, for the fork at which they part. Its histogram is drawn beside the tree, or
        alone if ``ax`` is given.

    Returns
    -------
    Axes | None
        The tree's axes, or with ``split`` the histogram's, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_pca(adata)
    >>> cw.tl.cluster_test(adata, "cell_type")
    >>> cw.pl.cluster_tree(adata, split=("CD19+ B", "CD56+ NK"), show=False).get_ylabel()
    'Held-out cells'
    """
    entry = StoredTest.find(adata, key, ["tl.cluster_test"]).entry
    clusters, splits = entry["results"], entry["splits"]
    names = pd.Index(clusters["cluster"].astype(str))
    forks = _forks(np.column_stack([names.get_indexer(splits[end].astype(str)) for end in ("cluster", "neighbor")]))
    number = None if split is None else _chosen_split(split, names, forks)

    given = ax is not None
    height = min(1.4 + _ROW_INCHES * len(names), _MOST_INCHES)
    if number is None:
        ax = _canvas.axes(ax, (6.5, height))
        _draw_tree(ax, entry, forks, None)
        return _canvas.finish(ax, "cluster_tree", show, save, given=given)
    if ax is None:
        figure = plt.figure(figsize=(11.5, max(height, 3.8)), layout="constrained")
        grid = figure.add_gridspec(1, 2, width_ratios=[6.5, 5])
        left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _draw_tree(left.subplots(), entry, forks, number)
        ax = right.subplots(subplot_kw={"box_aspect": 0.62, "anchor": "N"})
        ax.spines[["top", "right"]].set_visible(False)
    _draw_histogram(ax, entry, number)
    return _canvas.finish(ax, "cluster_tree", show, save, given=given)


def _forks(links: Any) -> list[tuple[_Branch, _Branch]]:
    """Return the two branches of each split, given the clusters at which they touch, from the root down."""
    branch_of = {cluster: _Branch([cluster], []) for cluster in range(len(links) + 1)}
    forks = []
    for number in reversed(range(len(links))):
        first, second = sorted((branch_of[end] for end in links[number]), key=lambda branch: len(branch.clusters))
        joined = _Branch(first.clusters + second.clusters, [*first.splits, *second.splits, number])
        branch_of |= dict.fromkeys(joined.clusters, joined)
        forks.append((first, second))
    return forks[::-1]


def _chosen_split(split: Any, names: pd.Index, forks: list[tuple[_Branch, _Branch]]) -> int:
    if not forks:
        raise ValueError("There is one cluster, so the tree has no split to draw.")
    if not isinstance(split, tuple | list):
        if (number := check_integer("split", split, 0)) >= len(forks):
            raise ValueError(f"split={number}, but the splits are numbered from 0 to {len(forks) - 1}.")
        return number
    pair = set(names.get_indexer([str(name) for name in split]))
    if len(split) != 2 or len(pair) != 2 or -1 in pair:
        raise ValueError(f"split={split!r} must name two different clusters of {listing(names)}.")
    return max(number for number, (first, second) in enumerate(forks) if pair <= {*first.clusters, *second.clusters})


def _draw_tree(ax: Axes, entry: Mapping[str, Any], forks: list[tuple[_Branch, _Branch]], chosen: int | None) -> None:
    order = forks[0][0].clusters + forks[0][1].clusters if forks else [0]
    clusters, row_of = entry["results"].iloc[order], np.argsort(order)
    points = 8.0 * min(1.0, _MOST_INCHES / (_ROW_INCHES * len(order)))

    places: dict[int, tuple[float, float]] = {}
    for number in reversed(range(len(forks))):
        tips = [places[side.splits[-1]] if side.splits else (0, row_of[side.clusters[0]]) for side in forks[number]]
        (first_x, first_y), (second_x, second_y) = tips
        x, y = places[number] = min(first_x, second_x) - 1, (first_y + second_y) / 2
        ax.plot([first_x, x, x, second_x], [first_y, first_y, second_y, second_y], color="0.35", linewidth=0.8)
        color, edge = _STYLES[entry["splits"]["verdict"].iloc[number]][0], "black" if number == chosen else "none"
        box = {"boxstyle": "round,pad=0.35", "facecolor": color, "edgecolor": edge, "linewidth": 1.5}
        ax.text(x, y, str(number), ha="center", va="center", fontsize=0.9 * points, color="white", bbox=box)

    handles = []
    for verdict, (color, marker) in _STYLES.items():
        rows = np.flatnonzero(clusters["verdict"] == verdict)
        ax.scatter(np.zeros(len(rows)), rows, 0.6 * points**2, color, marker=marker, linewidths=0, zorder=3)
        handles.append(Line2D([], [], color=color, marker=marker, linestyle="", label=f"{len(rows)} {verdict}"))
    _canvas.top_legend(ax, handles=handles)

    bands = pd.Series(np.arange(len(order))).groupby(clusters["population"].to_numpy(), sort=False).agg(["min", "max"])
    for top, bottom in bands.to_numpy()[::2]:
        ax.axhspan(top - 0.5, bottom + 0.5, color="0.94", linewidth=0, zorder=0)
    is_single = clusters.get("single_sample", pd.Series(False, clusters.index)).to_numpy()[bands["min"]]
    of_bands = [f"{name}{' (one sample)' * bool(single)}" for name, single in zip(bands.index, is_single, strict=True)]
    ax.set_yticks(bands.mean(axis=1), of_bands, fontsize=points)
    leaves = ax.secondary_yaxis("right")
    labels = [f"{_canvas.literal(row.cluster)} ({row.n_cells:,})" for row in clusters.itertuples()]
    leaves.set_yticks(np.arange(len(order)), labels, fontsize=points)
    leaves.set_ylabel("Cluster (cells)")
    for frame in (ax, leaves):
        frame.spines[:].set_visible(False)
        frame.tick_params(length=0)
    ax.set(xticks=[], ylim=(len(order) - 0.5, -0.5), ylabel="Population")
    title = f"{_canvas.literal(entry['params']['groupby'])}: {len(order)} clusters in {len(bands)} population"
    ax.set_title(title + "s" * (len(bands) > 1) if forks else "One cluster", pad=22)


def _draw_histogram(ax: Axes, entry: Mapping[str, Any], number: int) -> None:
    split, edges, cells = entry["splits"].iloc[number], entry["bin_edges"], np.asarray(entry["histograms"][number])
    first, second = (_canvas.literal(split[end], 18) for end in ("cluster", "neighbor"))
    parts = {f"side of {first}": _canvas.PALETTE[2], f"side of {second} ": _canvas.PALETTE[3], "others": _canvas.FAINT}
    for (label, color), counts, top in zip(parts.items(), cells, cells.cumsum(axis=0), strict=True):
        if counts.any():
            ax.bar(edges[:-1], counts, np.diff(edges), top - counts, align="edge", color=color, label=label)
    if cells.any():
        _canvas.top_legend(ax, handlelength=1.0, handletextpad=0.4)
    else:
        ax.text(0.5, 0.5, "The sides have too few cells, or do not differ.", ha="center", transform=ax.transAxes)
    if np.isfinite(split["window_start"]):
        ax.axvspan(split["window_start"], split["window_stop"], color="0.92", linewidth=0, zorder=0)
    pvalue = f"= {split['pvalue']:.2g}" if split["pvalue"] > 0 else "< 1e-300"
    reliability = "" if np.isnan(split["reliability"]) else f", reliability {split['reliability']:.2f}"
    ax.set_title(f"Split {number} is {split['verdict']}: p {pvalue}{reliability}", pad=22)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1 + 1.05 * cells.sum(axis=0).max()), ylabel="Held-out cells")
    ax.set_xlabel("Position, with the sides' medians at 0 and 1\nThe best window for a gap is shaded")
