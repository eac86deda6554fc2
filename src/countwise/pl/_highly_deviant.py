"""The genes' deviances, and which were chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._core.checks import check_integer
from .._slots import Column, as_read_for, read_column, read_result, takes_accessors
from . import _canvas
from ._callouts import call_out
from ._names import lowest_rank

if TYPE_CHECKING:
    from anndata import AnnData

_DEFAULT_KEY = "highly_deviant_genes"
#: The share of the genes, none of them chosen, that may lie below the axis.
_CUT_OFF = 0.05


@takes_accessors
def highly_deviant_genes(
    adata: AnnData,
    *,
    key: str = _DEFAULT_KEY,
    n_labels: int = 10,
    feature_names: Column | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the genes' deviances in falling order, with the chosen genes coloured and the first labelled.

    Both axes are logarithmic, so genes with no deviance above 0 are left out. The lowest twentieth may be cut off.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.pp.highly_deviant_genes`.
    key
        Its name in ``uns``.
    n_labels
        How many genes to label.
    feature_names
        Column of ``var`` to label them with, such as symbols.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.highly_deviant_genes(adata, n_top_genes=200)
    >>> cw.pl.highly_deviant_genes(adata, show=False).get_ylabel()
    'DM deviance'
    """
    n_labels = check_integer("n_labels", n_labels, 0)
    adata = as_read_for(adata, read_result(adata, key, "pp.highly_deviant_genes"))
    is_default = key == _DEFAULT_KEY and f"{key}_deviance" not in adata.var.columns
    mark, score = ("highly_variable", "dm_deviance") if is_default else (key, f"{key}_deviance")
    deviances = read_column(adata, "var", score, "the deviance").to_numpy(np.float64)
    order = np.argsort(-deviances, kind="stable")[: np.count_nonzero(deviances > 0)]
    if not len(order):
        raise ValueError("No gene has a deviance above 0, so there is nothing to draw.")
    chosen = read_column(adata, "var", mark, "the choice").to_numpy(bool)[order]
    names = own = np.asarray(adata.var_names, object)
    if feature_names is not None:
        names = read_column(adata, "var", feature_names, "feature_names").to_numpy(object)
        names = np.where(pd.isna(names), own, names)
    points = np.column_stack([np.arange(1.0, len(order) + 1), deviances[order]])

    given = ax is not None
    ax = _canvas.axes(ax)
    for name, members, color in (("chosen", chosen, _canvas.PALETTE[0]), ("others", ~chosen, _canvas.FAINT)):
        label = f"{members.sum():,} {name}"
        is_large = members.sum() > _canvas.MANY_MARKS
        ax.scatter(*points[members].T, sizes=[12], color=color, linewidths=0, label=label, rasterized=is_large)
    ax.set(xscale="log", yscale="log", xlabel="Rank", ylabel="DM deviance")
    ax.margins(0.08)
    # The last few genes can fall by many orders of magnitude, and would squeeze all others against the top.
    lowest = points[chosen, 1].min(initial=np.quantile(points[:, 1], _CUT_OFF))
    room = max(points[0, 1] / lowest, 2.0) ** 0.08
    ax.set_ylim(lowest / room, points[0, 1] * room**2)
    _canvas.top_legend(ax, markerscale=1.5)
    call_out(ax, points[:n_labels], [lowest_rank(name) for name in names[order[:n_labels]]], points)
    return _canvas.finish(ax, "highly_deviant_genes", show, save, given=given)
