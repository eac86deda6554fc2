"""The likelihood along the concentration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._slots import read_result
from ._canvas import GREY, PALETTE, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


def alpha_profile(
    adata: AnnData, *, key: str = "alpha_profile", ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Draw the gain in log-likelihood over the multinomial along ``alpha0``, with the estimates marked.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.alpha_profile`.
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
    >>> cw.tl.alpha_profile(adata)
    >>> cw.pl.alpha_profile(adata, show=False).get_xscale()
    'log'
    """
    entry = read_result(adata, key, "tl.alpha_profile")
    results = entry["results"][np.isfinite(entry["results"]["alpha0"])]
    given, ax = ax is not None, axes(ax)
    ax.set(xscale="log", xlabel=r"Concentration $\alpha_0$", ylabel="Gain over the multinomial (nats a count)")
    ax.axhline(0.0, color=GREY, linewidth=0.8)

    def mark(alpha0: float, color: str, **style: Any) -> None:
        if results["alpha0"].min() <= alpha0 <= results["alpha0"].max():
            ax.axvline(alpha0, color=color, linewidth=1.0, **style)

    curves = (
        ("All counts", "gain_per_count", entry["alpha0"], "-"),
        (f"Held-out {entry['params']['hold_out']}", "held_out_gain_per_count", entry["alpha0_held_out"], "--"),
    )
    for (name, column, peak, line), color in zip(curves, PALETTE, strict=False):
        label = f"{name}: best at {_spell(peak)}"
        ax.plot(results["alpha0"], results[column], line, marker=".", markersize=4, color=color, label=label)
        mark(peak, color, linestyle=line)
    mark(entry["alpha0_moments"], "black", linestyle=":", label=f"Moment estimate: {_spell(entry['alpha0_moments'])}")
    ax.legend(loc="lower left", bbox_to_anchor=(0.0, 1.0), frameon=False, fontsize="small", borderaxespad=0.2)
    return finish(ax, show, given=given)


def _spell(alpha0: float) -> str:
    if np.isinf(alpha0):
        return "infinity (the multinomial)"
    return f"{alpha0:,.0f}" if 100 <= alpha0 < 1e7 else f"{alpha0:.3g}"
