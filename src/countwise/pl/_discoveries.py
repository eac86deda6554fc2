"""How many discoveries each comparison of a test has."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from .._core.docstrings import documented
from .._slots.methods import PLAIN, functions_that
from ..get._results import changed, discovered
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import counted_once, summary_of

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_ROWS, _MOST_COLUMNS = 60, 15


@documented
def discoveries(
    adata: AnnData,
    key: str | None = None,
    *,
    fdr: float = 0.05,
    min_log2_fold_change: float | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Count the discoveries that went up and down, in a grid of cell types by contrasts or groups.

    The rows are the labels of the test's ``within``, or else its comparisons. Past 60 rows or 15 columns, those with
    the most discoveries are drawn. A type with more cells has more power, so a count is no size of an effect.

    Parameters
    ----------
    adata
        Holds a test of features, as for :func:`volcano`.
    key
        Its name in ``uns``. It may be left out if there is only one.
    fdr
        Count the discoveries at this false discovery rate.
    min_log2_fold_change
        Count only those at least this far from 0, as :func:`countwise.get.results` filters them.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> cw.pl.discoveries(adata, show=False).get_title()
    'Discoveries at FDR 0.05'
    """
    test = StoredTest.find(adata, key, functions_that(lambda method: method.has_changes))
    rows = test.table()
    found = discovered(rows, fdr) & changed(rows[PLAIN], min_log2_fold_change) & counted_once(rows)
    is_by_type = "within" in rows
    keys = [rows[name] for name in ("within", "group") if name in rows]
    counts = pd.DataFrame({"all": found, "up": found & (rows[PLAIN] >= 0)}).groupby(keys, observed=True).sum()
    labels = pd.Series(
        [
            f"↑{n_up:,}  ↓{n_all - n_up:,}" if n_all and _has_direction(test, comparison) else f"{n_all:,}"
            for comparison, n_all, n_up in counts.itertuples()
        ],
        counts.index,
    )
    totals = _as_grid(counts["all"], test) if is_by_type else counts[["all"]]
    shape = totals.shape
    totals = _richest(_richest(totals, _MOST_ROWS).T, _MOST_COLUMNS).T
    texts = (_as_grid(labels, test) if is_by_type else labels.to_frame("all")).loc[totals.index, totals.columns]
    row_names, column_names = ([_canvas.literal(name) for name in names] for names in totals.axes)

    given = ax is not None
    margins = [0.08 * max(map(len, names)) for names in (row_names, column_names)]
    ax = _canvas.axes(
        ax, (max(1.3 * totals.shape[1], 2.8) + 0.6 + margins[0], 1.1 + 0.3 * len(totals) + 0.5 * margins[1])
    )
    values = totals.to_numpy(np.float64, na_value=np.nan)
    shade = PowerNorm(0.5, 0, max(np.nanmax(values), 1.0))
    ax.pcolormesh(np.ma.masked_invalid(values), cmap="Blues", norm=shade, edgecolors="white", linewidth=1.5)
    for (row, column), text in np.ndenumerate(texts.fillna("not tested").to_numpy(object)):
        value = values[row, column]
        color = _canvas.GREY if np.isnan(value) else "white" if shade(value) > 0.6 else "black"
        ax.text(column + 0.5, row + 0.5, text, ha="center", va="center", fontsize="small", color=color)
    ax.set_yticks(np.arange(len(row_names)) + 0.5, row_names)
    ax.set(xticks=[], ylim=(len(row_names), 0))
    if is_by_type:
        ax.set_xticks(np.arange(len(column_names)) + 0.5, column_names)
        if len(column_names) > 1 and max(map(len, column_names)) > 14:
            ax.tick_params(axis="x", labelrotation=30)
            for label in ax.get_xticklabels():
                label.set(ha="right", rotation_mode="anchor")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(f"Discoveries at FDR {fdr:g}")
    if totals.shape != shape:
        ax.set_xlabel(f"The {totals.size:,} of {shape[0] * shape[1]:,} comparisons with the most", fontsize="small")
    return _canvas.finish(ax, "discoveries", show, save, given=given)


def _has_direction(test: StoredTest, comparison: tuple[str, str] | str) -> bool:
    within, group = comparison if isinstance(comparison, tuple) else (None, comparison)
    return summary_of(test, group, within).get("n_coefficients_tested", 1) == 1


def _as_grid(values: pd.Series, test: StoredTest) -> pd.DataFrame:
    """Give each label of ``within`` a row, also those that were skipped, and each group a column."""
    grid = values.unstack().rename(index=str, columns=str)
    skipped = pd.DataFrame(test.entry.get("skipped", {})).get("within", ())
    return grid.reindex(list(dict.fromkeys([*grid.index, *map(str, skipped)])))


def _richest(totals: pd.DataFrame, most: int) -> pd.DataFrame:
    """Keep the rows with the most discoveries, in their order."""
    return totals[totals.sum(axis=1).rank(method="first", ascending=False) <= most]
