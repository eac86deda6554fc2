"""The likelihood along the concentration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import Floats
from .._core.docstrings import documented
from .._slots import read_result
from ._canvas import GREY, PALETTE, Save, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


@documented
def alpha_profile(
    adata: AnnData,
    *,
    key: str = "alpha_profile",
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the log-likelihood along ``alpha0``, with the estimates marked.

    Each curve is measured from its own peak, whose gain over the multinomial is in the legend. What lies far below
    the peaks is cut off.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.alpha_profile`.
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
    >>> cw.tl.alpha_profile(adata)
    >>> cw.pl.alpha_profile(adata, show=False).get_xscale()
    'log'
    """
    entry = read_result(adata, key, "tl.alpha_profile")
    results = entry["results"][np.isfinite(entry["results"]["alpha0"])]
    given = ax is not None
    ax = axes(ax)
    ax.set(xscale="log", xlabel=r"Concentration $\alpha_0$", ylabel="Log-likelihood from its peak (nats per count)")
    ax.axhline(0.0, color=GREY, linewidth=0.8)

    def mark(alpha0: float, color: str, **style: Any) -> None:
        if results["alpha0"].min() <= alpha0 <= results["alpha0"].max():
            ax.axvline(alpha0, color=color, linewidth=1.0, **style)

    curves = (
        ("All counts", "gain_per_count", entry["alpha0"], "-"),
        (f"Held-out {entry['params']['hold_out']}", "held_out_gain_per_count", entry["alpha0_held_out"], "--"),
    )
    heights = results - results.max()
    for (name, column, peak, line), color in zip(curves, PALETTE, strict=False):
        label = f"{name}: best at {_spell(peak)}, {results[column].max():.3g} over the multinomial"
        ax.plot(results["alpha0"], heights[column], line, marker=".", markersize=4, color=color, label=label)
        mark(peak, color, linestyle=line)
    mark(entry["alpha0_moments"], "black", linestyle=":", label=f"Moment estimate: {_spell(entry['alpha0_moments'])}")
    _zoom(ax, [heights[column].to_numpy() for _, column, _, _ in curves], np.log10(results["alpha0"].to_numpy()))
    ax.legend(loc="lower left", bbox_to_anchor=(0.0, 1.0), frameon=False, fontsize="small", borderaxespad=0.2)
    return finish(ax, "alpha_profile", show, save, given=given)


def _zoom(ax: Axes, curves: list[Floats], decades: Floats) -> None:
    """Show the heights that each curve takes within a factor of ten of its peak, or at the points next to it."""
    near: list[float] = []
    for gains in curves:
        if np.isfinite(gains).any():
            peak = np.nanargmax(gains)
            is_close = (np.abs(decades - decades[peak]) <= 1) | (np.abs(np.arange(len(gains)) - peak) <= 1)
            near.extend(gains[is_close & np.isfinite(gains)])
    if near and (span := max(near) - min(near)) > 0:
        ax.set_ylim(min(near) - 0.05 * span, max(near) + 0.08 * span)


def _spell(alpha0: float) -> str:
    if np.isinf(alpha0):
        return "infinity (the multinomial)"
    return f"{alpha0:,.0f}" if 100 <= alpha0 < 1e7 else f"{alpha0:.3g}"
