"""Held-out likelihood of each null."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.docstrings import documented
from .._slots import read_result
from ._canvas import GREY, PALETTE, Save, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_NAMES = {"dm": "DM", "dm_joint": "DM, joint fit", "negative_binomial": "negative binomial", "tree": "tree DM"}
#: From this ratio of the largest shortfall to the smallest, the axis is logarithmic.
_WIDE_RANGE = 20


@documented
def null_comparison(
    adata: AnnData,
    *,
    key: str = "compare_nulls",
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw how far each null's held-out likelihood is below the best: a bar for the mean and a dot for each split.

    The best null has a diamond, and each label gives the log-likelihood per count itself. The axis is logarithmic
    where the shortfalls differ widely.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.compare_nulls`.
    key
        Its name in ``uns``.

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
    results = entry["results"]
    splits = entry["splits"]
    given = ax is not None
    ax = axes(ax, (6.0, 3.4))
    places = np.arange(len(results))
    gaps = results["gain_per_count"].max() - results["gain_per_count"]
    ax.barh(places, gaps, height=0.6, color=GREY)
    # Each split is measured against the best null in the same split, which takes out what all nulls share.
    nulls = splits["null"].astype(str)
    of_best = splits[nulls == entry["best"]].set_index("split")["gain_per_count"]
    split_gaps = splits["split"].map(of_best) - splits["gain_per_count"]
    ax.plot(split_gaps, results.index.get_indexer(nulls), ".", color="black", markersize=4, clip_on=False)
    ax.plot(0, results.index.get_loc(entry["best"]), "D", color=PALETTE[0], clip_on=False, zorder=3)
    ax.axvline(0.0, color="black", linewidth=0.8)
    sizes = gaps[np.isfinite(gaps) & (gaps > 0)]
    if len(sizes) and sizes.max() > _WIDE_RANGE * sizes.min():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(max(sizes.min(), 1e-5 * sizes.max()))))
    else:
        ax.locator_params(axis="x", nbins=5)
    levels = results["log_likelihood_per_count"]
    ax.set_yticks(places, [f"{_NAMES.get(null, null)}\n{level:#.4g} per count" for null, level in levels.items()])
    ax.set(ylim=(len(results) - 0.5, -0.5), xlabel="Shortfall from the best null (nats per count)", ylabel="Null")
    ax.set_title(f"Log-likelihood of held-out {entry['params']['hold_out']}", fontsize="medium")
    return finish(ax, "null_comparison", show, save, given=given)
