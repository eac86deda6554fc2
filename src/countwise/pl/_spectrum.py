"""The strength of each component of an aggregation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._core.checks import listing
from .._core.docstrings import documented
from .._slots import read_result, stored_keys
from ._canvas import FAINT, PALETTE, Save, axes, finish, literal, top_legend

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_AGGREGATIONS = ("tl.embedding_aggregation", "tl.counts_aggregation")


@documented
def spectrum(
    adata: AnnData, key: str | None = None, *, ax: Axes | None = None, show: bool | None = None, save: Save = None
) -> Axes | None:
    """Draw the strength of each component of an aggregation, to choose ``n_comps`` at the elbow.

    For :func:`~countwise.tl.embedding_aggregation` it is the component's share of the variance of the tables'
    contrasts. For :func:`~countwise.tl.counts_aggregation` it is the OASIS statistic of the stacked tables.

    Parameters
    ----------
    adata
        Holds the result of either.
    key
        Its name in ``uns``. By default ``"embedding_aggregation"``, or else the only aggregation.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> cw.tl.embedding_aggregation(adata)
    >>> [round(float(bar.get_height())) for bar in cw.pl.spectrum(adata, show=False).patches[:3]]
    [85, 14, 0]
    """
    if key is None:
        available = stored_keys(adata, *_AGGREGATIONS)
        if len(available) > 1 and "embedding_aggregation" not in available:
            raise ValueError(f"adata.uns holds several aggregations ({listing(available)}): name one as key.")
        key = available[0] if len(available) == 1 else "embedding_aggregation"
    entry = read_result(adata, key, *_AGGREGATIONS)
    if "variance_ratio" in entry:
        heights, label = 100 * np.asarray(entry["variance_ratio"]), "Variance of the tables' contrasts (%)"
    else:
        heights, label = np.asarray(entry["spectrum"]), "OASIS statistic of the stacked tables"
    n_kept = int(entry["params"]["n_comps"])

    given = ax is not None
    ax = axes(ax, (5.0, 3.6))
    numbers = np.arange(1, len(heights) + 1)
    ax.bar(numbers[:n_kept], heights[:n_kept], color=PALETTE[0], label="In the embedding")
    if n_kept < len(heights):
        ax.bar(numbers[n_kept:], heights[n_kept:], color=FAINT, label="Left out")
    ax.set(xlabel="Component", ylabel=label, xlim=(0.4, len(heights) + 0.6))
    ax.locator_params(axis="x", integer=True, nbins=11, min_n_ticks=1)
    ax.set_title(f"{literal(key.replace('_', ' '))} of {len(entry['tables']):,} tables", pad=22)
    top_legend(ax)
    return finish(ax, "spectrum", show, save, given=given)
