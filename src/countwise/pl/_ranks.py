"""A screen's guides or genes in the order of their fold changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._core.checks import check_integer
from .._core.design.choices import Group
from .._slots import Column, takes_accessors
from .._slots.methods import functions_that
from ..get._results import discovered
from ..get._stored import StoredTest
from . import _canvas
from ._callouts import call_out
from ._comparison import Comparison, counted_once
from ._names import named_rows, row_names
from ._volcano import draw_discoveries

if TYPE_CHECKING:
    from anndata import AnnData


@takes_accessors
def ranks(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    by: Column | None = None,
    fdr: float = 0.05,
    n_labels: int = 6,
    features: str | Sequence[str] | None = None,
    feature_names: Column | Sequence[Column] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the fold changes in rising order, as for a screen, and label both ends.

    Parameters
    ----------
    adata
        Holds a test of features or of a screen's genes, as for :func:`volcano`.
    key
        Its name in ``uns``. It may be left out if there is only one.
    by
        Column of ``var``, such as the guides' gene. Each of its groups is drawn at the median of its tested features.
        That is a summary and no test, so nothing is coloured as a discovery. To test genes, run
        :func:`countwise.tl.screen_test` and leave this out.
    fdr
        Colour the discoveries at this false discovery rate.
    n_labels
        How many to label at each end.
    features
        Label these instead; with ``by``, these groups.
    feature_names
        Column of ``var`` to label single features with.
        A list names the columns of a taxonomy's ranks, from the highest down.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.clipper(adata, "cell_type", group="CD19+ B")
    >>> cw.pl.ranks(adata, show=False).get_ylabel()
    'log₂ fold change'
    """
    n_labels = check_integer("n_labels", n_labels, 0)
    if by is not None and feature_names is not None:
        raise ValueError("With by, the points are named by that column: leave feature_names out.")
    functions = functions_that(lambda method: method.has_changes if by is None else method.has_replicates)
    test = StoredTest.find(adata, key, functions)
    comparison = Comparison.choose(test, group, within)
    # The median of a group is of all its features.
    named = comparison.rows if by is not None else None
    if by is None and features is not None:
        named = named_rows(adata, test, comparison.rows, features, feature_names)
    rows = comparison.tested(named)
    change, change_label = comparison.fold_changes(rows)
    rows = rows.assign(change=change)
    if by is not None:
        rows = _medians(rows, test.annotation(adata, rows["feature"], by, "by"))
        change_label = f"Median {change_label[0].lower()}{change_label[1:]}"
    rows = rows.sort_values("change", kind="stable").reset_index(drop=True)
    if features is None:
        labelled = rows[(rows.index < n_labels) | (rows.index >= len(rows) - n_labels)]
    else:
        labelled = named_rows(adata, comparison.test, rows, features, feature_names)
    names = row_names(adata, comparison.test, labelled, feature_names)
    points = np.column_stack([rows.index + 1, rows["change"]])
    found = discovered(rows, fdr).to_numpy() if by is None else None

    given = ax is not None
    ax = _canvas.axes(ax, (5.5, 4.8))
    ax.axhline(0.0, color=_canvas.GREY, linewidth=0.6, linestyle="--", zorder=0)
    if found is None:
        ax.scatter(*points.T, sizes=[8], color=_canvas.GREY, linewidths=0, rasterized=len(rows) > _canvas.MANY_MARKS)
        ax.scatter(*points[labelled.index].T, sizes=[12], color="black", linewidths=0)
        ax.margins(0.08)
    else:
        draw_discoveries(ax, comparison, points, found, counted_once(rows), points[:, 1], fdr)
    unit = test.method.unit if by is None else f"groups of {_canvas.literal(by)}"
    ax.set(xlabel=f"Rank among {len(rows):,} {unit}", ylabel=change_label)
    ax.locator_params(axis="x", nbins=5, integer=True)
    ax.set_title(comparison.title, pad=22 if by is None else None)
    call_out(ax, points[labelled.index], names, points)
    return _canvas.finish(ax, "ranks", show, save, given=given)


def _medians(rows: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    medians = rows["change"].groupby(groups, observed=True).median()
    if medians.empty:
        raise ValueError("No tested feature has a label in the column that by names.")
    return pd.DataFrame({"feature": medians.index.astype(str), "change": medians.to_numpy()})
