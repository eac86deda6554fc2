"""The distribution of stored p-values against the uniform."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._core.arrays import Floats
from .._core.checks import listing
from .._core.design.choices import Group
from .._slots import current_keys
from .._slots.methods import functions_that
from ..get._stored import Level, StoredTest
from ._canvas import GREY, PALETTE, Save, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData

#: The logarithmic axis ends here; smaller p-values are counted at its edge.
_SMALLEST = 1e-20


def pvalue_ecdf(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    level: Level = "features",
    log: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the share of p-values at or below each level, beside the uniform diagonal.

    Where nothing differs, a valid test stays on or under the diagonal. OASIS is drawn beside Pearson's test.

    Parameters
    ----------
    adata
        Holds a result with p-values.
    key
        The result's key in ``uns``. By default ``"oasis"``, or else the only result that has p-values.
    group, within
        Draw only these comparisons of a test, as in :func:`countwise.get.results`. By default all are pooled.
    level
        ``"tables"`` draws the p-values of a regression's tables.
    log
        Use logarithmic axes, which show the tail down to 1e-20.
    ax
        Draw on these axes instead of a new figure.
    show
        Show the figure and return ``None``; ``False`` returns the axes.
    save
        Also write the figure to this file. ``True`` or an extension, such as ``".png"``, names it after the plot.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.oasis_test(adata, within="cell_type")
    >>> cw.pl.pvalue_ecdf(adata, log=True, show=False).get_xscale()
    'log'
    """
    unit, curves = _read_pvalues(adata, key, group, within, level)
    given = ax is not None
    ax = axes(ax)
    n_tests = max(map(len, curves.values()))
    low = min(max(min(pvalues[0] for pvalues in curves.values()) / 2, _SMALLEST), 0.1 / n_tests) if log else 0.0
    for (name, pvalues), shade, dashes in zip(curves.items(), PALETTE, ("-", "-."), strict=False):
        levels, counts = np.unique(np.concatenate([[low], np.maximum(pvalues, low), [1.0]]), return_counts=True)
        shares = np.minimum((np.cumsum(counts) - 1) / len(pvalues), 1.0)
        ax.step(levels, shares, dashes, where="post", color=shade, label=name)
    ax.plot([low, 1], [low, 1], "--", color=GREY, linewidth=1, label="Uniform", zorder=0)
    ax.set(xlabel="p-value", ylabel=f"Share of {n_tests:,} {unit} at or below it")
    if log:
        ax.set(xscale="log", yscale="log", xlim=(low, 1.5), ylim=(0.5 / n_tests, 1.3))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)
    return finish(ax, "pvalue_ecdf", show, save, given=given)


def _read_pvalues(
    adata: AnnData, key: str | None, group: Any, within: Any, level: Level
) -> tuple[str, dict[str, Floats]]:
    """Return what was tested, and the sorted p-values of each curve."""
    functions = functions_that(lambda method: method.pvalues)
    if key is None:
        available = current_keys(adata, *functions)
        if len(available) > 1 and "oasis" not in available:
            raise ValueError(f"Several results have p-values ({listing(available)}): name one as key.")
        key = available[0] if len(available) == 1 else "oasis"
    test = StoredTest.find(adata, key, functions)
    results = test.table(level, group=group, within=within)
    results = results.loc[results["tested"], list(test.method.pvalues)]
    columns = test.method.pvalues
    unit = "tests" if test.method.unit in ("features", "cell types", "groups") else test.method.unit
    curves = {name: np.sort(results[column].dropna().to_numpy(np.float64)) for column, name in columns.items()}
    curves = {name: pvalues for name, pvalues in curves.items() if len(pvalues)}
    if not curves:
        raise ValueError(f"adata.uns[{key!r}] has no p-value to draw: nothing was tested.")
    return "tables" if level == "tables" else unit, curves
