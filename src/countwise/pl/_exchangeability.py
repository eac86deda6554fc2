"""The observed V against its null distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from .. import _slots
from .._core.arrays import Floats
from .._core.design.labels import Labels
from .._core.docstrings import documented
from . import _canvas

if TYPE_CHECKING:
    from anndata import AnnData

_NULL = _canvas.PALETTE[5]
_OBSERVED = _canvas.PALETTE[1]
_NULL_NAMES = {"chi2": "chi-square"}
#: The axis of several groups is linear within this many standard deviations, and logarithmic beyond.
_LINEAR_SDS = 5.0


@documented
def exchangeability(
    adata: AnnData,
    *,
    key: str = "exchangeability",
    groups: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the observed V of :func:`countwise.tl.exchangeability_test` against its null distribution.

    One test is drawn as a histogram with a line at V. Several are drawn one above the other, in standard
    deviations of each one's null and with the adjusted p-values.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.exchangeability_test`.
    key
        Its name in ``uns``.
    groups
        The group or groups of ``within`` to draw; by default all.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.exchangeability_test(adata, within="cell_type", method="chi2")
    >>> ax = cw.pl.exchangeability(adata, show=False)
    >>> ax = cw.pl.exchangeability(adata, groups="Dendritic", show=False)
    """
    entry = _slots.read_result(adata, key, "tl.exchangeability_test")
    results = entry["results"]
    within = entry["params"].get("within")
    known = Labels(np.arange(len(results)), [str(name) for name in results.index], f"adata.uns[{key!r}]")
    wanted = known.names if groups is None else groups if pd.api.types.is_list_like(groups) else [groups]
    rows = [known.code(group, "groups") for group in wanted]
    if not rows:
        raise ValueError("groups is empty: name at least one group, or pass None for all.")
    probabilities = np.asarray(entry["null_probabilities"])[rows]
    edges = np.asarray(entry["null_edges"])[rows]
    given = ax is not None
    if len(rows) == 1:
        ax = _canvas.axes(ax)
        _draw_one(ax, results.iloc[rows[0]], probabilities[0], edges[0], named=within is not None)
    else:
        ax = _canvas.axes(ax, (7.0, 1.5 + max(0.24 * len(rows), min(0.45 * len(rows), 4.0))))
        _draw_several(ax, results.iloc[rows], probabilities, edges)
        ax.set_ylabel(_canvas.literal(within))
    return _canvas.finish(ax, "exchangeability", show, save, given=given)


def _draw_one(ax: Axes, result: pd.Series, probabilities: Floats, edges: Floats, *, named: bool) -> None:
    statistic = result["statistic"]
    width = edges[-1] - edges[0]
    null = _NULL_NAMES.get(result["method"], result["method"])
    ax.stairs(probabilities, edges, fill=True, color=_NULL, label=f"Null ({null})")
    label = f"Observed V = {statistic:.4g}"
    if edges[0] - 2 * width <= statistic <= edges[-1] + 2 * width:
        ax.axvline(statistic, ymax=0.8, color=_OBSERVED, linewidth=2, label=label)
    else:
        # On an axis that reached V, the null would shrink to a line.
        above = statistic > edges[-1]
        place = edges[-1] + 0.1 * width if above else edges[0] - 0.1 * width
        label += f", off the axis ({result['z_score']:+,.0f} SD)"
        ax.plot(place, probabilities.max() / 2, ">" if above else "<", color=_OBSERVED, markersize=11, label=label)
    ax.set(xlabel="V", ylabel="Probability", ylim=(0, 1.3 * probabilities.max()))
    ax.locator_params(axis="x", nbins=6)
    shown = f"p = {_shown(result['pvalue'], result['neg_log10_pvalue'])}".replace("= <", "<")
    verdict = "not tested" if result["n_blocks"] < 2 else shown
    ax.set_title(f"{_canvas.literal(result.name)}: {verdict}" if named else verdict)
    ax.legend(loc="upper left", frameon=False, fontsize="small")


def _draw_several(ax: Axes, results: pd.DataFrame, probabilities: Floats, edges: Floats) -> None:
    places = np.arange(len(results))
    scores = results["z_score"].to_numpy()
    tested = results["n_blocks"].to_numpy() > 1
    for place in places[tested & (results["null_sd"].to_numpy() > 0)]:
        standard = (edges[place] - results["null_mean"].iloc[place]) / results["null_sd"].iloc[place]
        heights = 0.75 * probabilities[place] / probabilities[place].max()
        ax.stairs(place + 0.3 - heights, standard, baseline=place + 0.3, fill=True, color=_NULL)
    ax.plot(scores[tested], places[tested], "o", color=_OBSERVED, markersize=5)
    ax.set_xscale("symlog", linthresh=_LINEAR_SDS, linscale=1.5)
    low, high = min(-_LINEAR_SDS, 1.5 * scores.min()), max(2 * _LINEAR_SDS, 1.5 * scores.max())
    decades = 10.0 ** np.arange(1, np.log10(max(high, -low)), 1 if max(high, -low) < 1e4 else 2)
    ax.set_xticks([*-decades[::-1], -3, 0, 3, *decades])
    ax.minorticks_off()
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    ax.set_yticks(places, [_canvas.literal(name) for name in results.index])
    ax.set(xlabel="V, in standard deviations from the null mean", xlim=(low, high), ylim=(len(places) - 0.5, -0.6))
    ax.grid(axis="y", color=_canvas.GREY, linewidth=0.4, alpha=0.5)
    ax.set_axisbelow(True)

    right = ax.secondary_yaxis("right")
    shown = map(_shown, results["pvalue_adj"], results["neg_log10_pvalue"])
    right.set_yticks(places, [text if done else "not tested" for text, done in zip(shown, tested, strict=True)])
    right.set_ylabel("Adjusted p-value")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    handles = [Patch(color=_NULL, label="Null"), Line2D([], [], marker="o", ls="", color=_OBSERVED, label="Observed")]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, frameon=False, borderaxespad=0)


def _shown(pvalue: float, neg_log10: float) -> str:
    """Format a p-value, telling one that underflowed from an unbiased estimate of 0."""
    return "< 1e-300" if pvalue < 1e-300 and neg_log10 > 300 else f"{pvalue:.2g}"
