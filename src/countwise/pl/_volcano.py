"""Fold changes against their evidence, or against abundance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import Bools, Floats
from .._core.checks import check_choice, check_integer
from .._core.design.choices import Group
from .._slots import Column, takes_accessors
from .._slots.methods import functions_that
from ..get._results import changed, discovered
from ..get._stored import StoredTest
from . import _canvas
from ._callouts import call_out
from ._comparison import Comparison, counted_once
from ._names import named_rows, row_names

if TYPE_CHECKING:
    from anndata import AnnData

Kind = Literal["volcano", "ma"]


@takes_accessors
def volcano(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    kind: Kind = "volcano",
    fdr: float = 0.05,
    min_log2_fold_change: float | None = None,
    shrunk: bool | None = None,
    n_labels: int = 12,
    features: str | Sequence[str] | None = None,
    feature_names: Column | Sequence[Column] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw each tested feature's fold change against its evidence, and label the strongest discoveries.

    The evidence is the p-value, or Clipper's contrast score. A label that finds no free place is left out.

    Parameters
    ----------
    adata
        Holds a result of :func:`~countwise.tl.dm_regression`, :func:`~countwise.tl.dm_test`,
        :func:`~countwise.tl.clipper`, :func:`~countwise.tl.composition_test` or :func:`~countwise.tl.screen_test`.
    key
        Its name in ``uns``. It may be left out if there is only one.
    kind
        ``"ma"`` draws the fold change against the abundance instead, or against a screen's number of guides.
    fdr
        Colour the discoveries at this false discovery rate.
    min_log2_fold_change
        Colour only those drawn at least this far from 0, as :func:`countwise.get.results` filters them.
    shrunk
        Draw ``log2_fold_change_shrunk`` of :func:`countwise.get.results` instead of ``log2_fold_change_plain``.
    n_labels
        How many discoveries to label.
    features
        Label these instead, by their own names or by ``feature_names``.
    feature_names
        Column of ``var`` to label the features with, such as symbols. A lineage shows its lowest named rank.
        A list names the columns of a taxonomy's ranks, from the highest down.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> cw.pl.volcano(adata, group="CD19+ B", show=False).get_title()
    'CD19+ B against rest'
    """
    check_choice("kind", kind, Kind)
    n_labels = check_integer("n_labels", n_labels, 0)
    test = StoredTest.find(adata, key, functions_that(lambda method: method.has_changes))
    comparison = Comparison.choose(test, group, within)
    named = None if features is None else named_rows(adata, test, comparison.rows, features, feature_names)
    rows = comparison.tested(named)
    change, change_label = comparison.fold_changes(rows, shrunk=shrunk)
    found = (discovered(rows, fdr) & changed(change, min_log2_fold_change)).to_numpy()
    labelled = rows[found].head(n_labels) if named is None else named[named["tested"]]
    names = row_names(adata, test, labelled, feature_names)

    given = ax is not None
    ax = _canvas.axes(ax, (5.5, 4.8))
    if kind == "volcano":
        points = np.column_stack([change, test.method.evidence.of(rows)])
        ax.set(xlabel=change_label, ylabel=test.method.evidence.label)
    else:
        abundance = test.method.abundance.of(rows)
        points = np.column_stack([abundance, change])
        ax.set(xlabel=test.method.abundance.label, ylabel=change_label)
        ax.set_xscale("log" if abundance.min() > 0 else "symlog")
    rule = ax.axvline if kind == "volcano" else ax.axhline
    least = max(min_log2_fold_change or 0.0, comparison.threshold)
    for level in (-least, least) if least else (0.0,):
        rule(level, color=_canvas.GREY, linewidth=0.6, linestyle="--", zorder=0)
    draw_discoveries(ax, comparison, points, found, counted_once(rows), change.to_numpy(), fdr)
    ax.set_title(comparison.title, pad=22)
    call_out(ax, points[rows.index.get_indexer(labelled.index)], names, points)
    return _canvas.finish(ax, "volcano", show, save, given=given)


def draw_discoveries(
    ax: Axes, comparison: Comparison, points: Floats, found: Bools, counted: Bools, change: Floats, fdr: float
) -> None:
    """Scatter the points, with those ``found`` coloured by the sign of ``change``. The legend has those ``counted``."""
    size = float(np.clip(10_000 / len(points), 6, 30))
    style: dict[str, Any] = {"s": size, "linewidths": 0, "rasterized": len(points) > _canvas.MANY_MARKS}
    ax.scatter(*points[~found].T, color=_canvas.FAINT, **style)
    sets = [("changed", found, _canvas.UP)]
    if comparison.has_direction:
        sets = [("down", found & (change < 0), _canvas.DOWN), ("up", found & (change >= 0), _canvas.UP)]
    beyond = f" by over {comparison.threshold:g} log₂" if comparison.threshold else ""
    for name, members, color in sets:
        level = f"{beyond} at FDR {fdr:g}" if name != "down" else ""
        ax.scatter(*points[members].T, color=color, label=f"{(members & counted).sum():,} {name}{level}", **style)
    ax.margins(0.08)
    _canvas.top_legend(ax, markerscale=np.sqrt(30 / size))
