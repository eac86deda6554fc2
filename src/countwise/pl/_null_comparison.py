"""Held-out likelihood of each null."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._slots import read_result
from ._canvas import GREY, PALETTE, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_NAMES = {"dm": "DM", "dm_joint": "DM, joint fit", "negative_binomial": "negative binomial", "tree": "tree DM"}


def null_comparison(
    adata: AnnData, *, key: str = "compare_nulls", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw each null's held-out gain over the multinomial: a bar for the mean and a dot for each split.

    The best null is coloured, and each label gives the log-likelihood a count itself.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.compare_nulls`.
    key
        Its name in ``uns``.
    ax
        Draw on these axes instead of a new figure.
    show
        Show the figure and return ``None``; ``False`` returns the axes.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.compare_nulls(adata)
    >>> len(cw.pl.null_comparison(adata, show=False).patches)
    4
    """
    entry = read_result(adata, key, "tl.compare_nulls")
    results, splits = entry["results"], entry["splits"]
    given, ax = ax is not None, axes(ax, (6.0, 3.4))
    places = np.arange(len(results))
    colors = [PALETTE[5] if null == entry["best"] else GREY for null in results.index]
    ax.barh(places, results["gain_per_count"], height=0.6, color=colors)
    rows = results.index.get_indexer(splits["null"].astype(str))
    ax.plot(splits["gain_per_count"], rows, ".", color="black", markersize=4, clip_on=False)
    ax.axvline(0.0, color="black", linewidth=0.8)
    levels = results["log_likelihood_per_count"]
    ax.set_yticks(places, [f"{_NAMES.get(null, null)}\n{level:#.4g} a count" for null, level in levels.items()])
    ax.set(ylim=(len(results) - 0.5, -0.5), xlabel="Gain over the multinomial (nats a count)", ylabel="Null")
    ax.set_title(f"Log-likelihood of held-out {entry['params']['hold_out']}", fontsize="medium")
    ax.locator_params(axis="x", nbins=5)
    return finish(ax, show, given=given)
