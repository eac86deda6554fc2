"""Evidence against the null as samples accumulate."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._core.docstrings import documented
from .._slots import read_result
from ._canvas import GREY, PALETTE, Save, axes, finish, literal

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


@documented
def evalue_process(
    adata: AnnData,
    *,
    key: str = "dm_evalues",
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the running product of the samples' e-values, with the threshold and its first crossing.

    Without ``fit_from`` the product is not an e-process, so it is drawn with no threshold.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.dm_evalues`.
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
    >>> reference, new = adata[:500].copy(), adata[500:].copy()
    >>> cw.pp.dm_residuals(reference)
    >>> cw.tl.dm_evalues(new, fit_from=reference)
    >>> cw.pl.evalue_process(new, show=False).get_xlabel()
    'Samples seen'
    """
    entry = read_result(adata, key, "tl.dm_evalues")
    results = entry["results"]
    crossing = int(entry["first_crossing"])
    path = np.append(0.0, results["log_eprocess"]) / math.log(10)
    given = ax is not None
    ax = axes(ax)
    ax.plot(path, drawstyle="steps-post", color=PALETTE[0])
    ax.set(xlabel="Samples seen", ylabel=r"$\log_{10}$ running product of e-values")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if not entry["anytime_valid"]:
        ax.set_title("Not a sequential test: that takes fit_from", fontsize="medium")
        return finish(ax, "evalue_process", show, save, given=given)
    level = float(entry["params"]["level"])
    label = f"Threshold for level {level:g}" + (": never reached" if crossing < 0 else "")
    ax.axhline(-math.log10(level), color=GREY, linestyle="--", label=label)
    if crossing >= 0:
        label = f"First crossing: sample {crossing + 1:,} ({literal(results.index[crossing])})"
        ax.plot(crossing + 1, path[crossing + 1], "o", color=PALETTE[1], label=label)
    ax.legend(loc="lower left", bbox_to_anchor=(0.0, 1.0), frameon=False, fontsize="small", borderaxespad=0.2)
    return finish(ax, "evalue_process", show, save, given=given)
