"""Clipper's scores beside their mirror image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from .._core.checks import check_integer
from .._core.design.choices import Group
from .._core.docstrings import documented
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import Comparison

if TYPE_CHECKING:
    from anndata import AnnData


@documented
def clipper(
    adata: AnnData,
    *,
    key: str = "clipper",
    group: Group = None,
    within: Group = None,
    n_bins: int = 50,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Plot Clipper's positive scores, the mirror image of its negative scores, and the cutoff.

    The mirror image, divided by the number of permutations, estimates how many of the positive scores are
    noise. The two should agree at low scores; the discoveries are the excess on the right. Scores of 0 are
    left out.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.clipper`.
    key
        Its name in ``uns``.
    n_bins
        The number of bins.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.clipper(adata, "cell_type", group="CD19+ B")
    >>> cw.pl.clipper(adata, show=False).get_xlabel()
    'Size of the contrast score'
    """
    n_bins = check_integer("n_bins", n_bins)
    comparison = Comparison.choose(StoredTest.find(adata, key, ["tl.clipper"]), group, within)
    results = comparison.rows
    summary = comparison.summary
    scores = results["score"].to_numpy()
    found = results["discovery"].to_numpy()
    h = max(int(summary["n_permutations"]), 1)
    edges = np.linspace(0.0, np.abs(scores).max() or 1.0, n_bins + 1)
    positive = np.histogram(scores[scores > 0], edges)[0]
    mirror = np.histogram(-scores[scores < 0], edges)[0] / h

    given = ax is not None
    ax = _canvas.axes(ax)
    ax.stairs(positive, edges, fill=True, color=_canvas.PALETTE[0], alpha=0.55, label="Positive scores")
    label = "Negative scores, mirrored" + (f" and divided by {h:,}" if h > 1 else "")
    ax.stairs(mirror, edges, color=_canvas.PALETTE[1], linewidth=1.6, label=label)
    level = f"FDR {float(comparison.test.params['fdr']):g}"
    if found.any():
        threshold = summary.get("threshold")
        cutoff = scores[found].min() if pd.isna(threshold) else threshold
        label = f"Cutoff {cutoff:.3g}: {np.count_nonzero(found):,} discovered at {level}"
        ax.axvline(cutoff, ymax=0.78, color="black", linestyle="--", linewidth=1.2, label=label)
    else:
        ax.plot([], [], " ", label=f"Nothing discovered at {level}")

    # The top of the axes is kept clear for the legend.
    bottom = 0.5 / h
    tallest = float(np.max([positive, mirror], initial=5.0))
    ax.set_ylim(bottom, bottom * (tallest / bottom) ** 1.3)
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_xlim(0.0, edges[-1] * 1.02)
    ax.set_xlabel("Size of the contrast score")
    ax.set_ylabel("Features")
    ax.set_title(comparison.title)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return _canvas.finish(ax, "clipper", show, save, given=given)
