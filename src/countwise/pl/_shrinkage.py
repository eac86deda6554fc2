"""How far the Dirichlet-multinomial discounts repeated counts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from .. import stats
from .._core.checks import check_choice, check_integer
from .._core.design.choices import Family
from .._core.design.labels import Labels
from .._core.docstrings import documented
from .._core.engine.matrix import Matrix
from .._slots import Use, locate, read_mask, read_matrix, read_result, restrict, stored_keys
from .._slots.fits import read_batches, read_fit
from ..stats._families.shrinkage import COUNT_BINS, CountBin, shrinkage_by_alpha0, shrinkage_by_count
from ._canvas import GREY, PALETTE, Save, axes, finish, top_legend

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

Kind = Literal["bins", "alpha0", "scatter"]

#: The functions that store a whole fit, and those that store only its concentration.
_WHOLE_FITS = ("pp.dm_residuals", "pp.dm_scores", "pp.dm_pca")
_CONCENTRATIONS = ("pp.highly_deviant_genes", "tl.dm_deviance", "tl.alpha_profile", "tl.dm_evalues", "pp.split_counts")
_COLORS = dict(zip(COUNT_BINS, PALETTE, strict=False))
_MARKERS = dict(zip(COUNT_BINS, "o^sD", strict=True))


@documented
def shrinkage(
    adata: AnnData,
    *,
    key: str = "dm_residuals",
    kind: Kind = "bins",
    baseline: Family = "multinomial",
    layer: str | None = None,
    use: Use = None,
    n_points: int = 2000,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw how much smaller DM residuals are than another family's, for counts of 1, 2, 3-5 and over 5.

    A bin's ratio is the mean size of its DM residuals over the mean size of the baseline's. Against the multinomial
    it is 1 for counts of 1, and falls as counts repeat. Both residuals are computed from the stored fit and the counts
    as they are now, at the nonzeros only.

    Parameters
    ----------
    adata
        Raw counts in memory, with a fit of :func:`~countwise.pp.dm_residuals`, :func:`~countwise.pp.dm_scores` or
        :func:`~countwise.pp.dm_pca`. The concentration that ``highly_deviant_genes``, ``dm_deviance``,
        ``alpha_profile``, ``dm_evalues`` or ``split_counts`` stored will do too, with the composition of the counts.
    key
        The fit's name in ``uns``. If there is no ``"dm_residuals"``, the default is the first fit that there is.
    kind
        ``"bins"`` draws each bin's ratio, the spread of its entries' own ratios, and its share of the entries.
        ``"alpha0"`` draws the ratios from a hundredth of the fitted concentration to a hundred times it.
        ``"scatter"`` draws the two residuals of single entries.
    baseline
        A family of :func:`countwise.pp.residuals`. The multinomial takes the fit's composition, batches included;
        the others are fitted to all samples together.
    layer
        Where the counts are, if they have moved since the fit.
    n_points
        How many entries of each bin the scatter draws.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_residuals(adata)
    >>> ax = cw.pl.shrinkage(adata, show=False)
    >>> [f"{bar.get_height():.1f}" for bar in ax.patches]
    ['1.0', '0.9', '0.8', '0.7']
    """
    check_choice("kind", kind, Kind)
    check_choice("baseline", baseline, Family)
    n_points = check_integer("n_points", n_points)
    counts, fit, batch = _read_fitted_counts(adata, key, layer, use)
    name = baseline.capitalize() if baseline in ("poisson", "dirichlet") else baseline.replace("_", " ")

    given = ax is not None
    if kind == "alpha0":
        ratios = shrinkage_by_alpha0(counts, fit, batch, baseline)
        ax = axes(ax)
        _draw_curves(ax, ratios, fit.alpha0, name)
    else:
        bins = shrinkage_by_count(counts, fit, batch, baseline, n_points)
        ax = axes(ax)
        (_draw_bins if kind == "bins" else _draw_scatter)(ax, bins, name)
    ax.set_title(
        f"Shrinkage of DM residuals at $\\alpha_0$ = {_spelled(fit.alpha0)}", pad=34 if kind == "scatter" else 22
    )
    return finish(ax, "shrinkage", show, save, given=given)


def _read_fitted_counts(
    adata: AnnData, key: str, layer: str | None, use: Use
) -> tuple[Matrix, stats.DMFit, Labels | None]:
    """Return the counts of the features that were fitted, their fit, and the samples' batches."""
    available = [*stored_keys(adata, *_WHOLE_FITS), *stored_keys(adata, *_CONCENTRATIONS)]
    if key == "dm_residuals" and key not in available and available:
        key = available[0]
    entry = read_result(adata, key, *_WHOLE_FITS, *_CONCENTRATIONS)
    source, layer = locate(adata, "shrinkage", layer, use, entry)
    in_use = read_mask(source, entry["params"].get("mask_var"))
    counts = restrict(read_matrix(source, "shrinkage", layer=layer), in_use)
    counts.require_memory()
    batch_key = entry["params"].get("batch_key")
    batch = None if batch_key is None else read_batches(adata, batch_key)
    if entry["function"] in _WHOLE_FITS:
        return counts, read_fit(adata, source.var_names[in_use], key, _WHOLE_FITS), batch
    alpha0 = None if entry["params"].get("null") == "negative_binomial" else float(entry["alpha0"])
    return counts, stats.fit_dm(counts, alpha0=alpha0, batch=batch), batch


def _spelled(alpha0: float) -> str:
    if math.isinf(alpha0):
        return "∞ (the multinomial)"
    return f"{alpha0:,.0f}" if alpha0 >= 100 else f"{alpha0:.3g}"


def _draw_bins(ax: Axes, bins: list[CountBin], baseline: str) -> None:
    places = np.arange(len(bins))
    lowest, lower, _, upper, highest = np.transpose([part.percentiles for part in bins])
    ax.axhline(1.0, color=GREY, linewidth=0.8, zorder=0)
    bars = ax.bar(places, [part.ratio for part in bins], width=0.7, color=PALETTE[5], label="Ratio of the means")
    half = ax.vlines(places, lower, upper, color="black", linewidth=4, label="Middle 50% of entries")
    most = ax.vlines(places, lowest, highest, color="black", linewidth=1, label="Middle 90%")
    for bar in bars:
        ratio = bar.get_height()
        ax.annotate(f"{ratio:.2f}", (bar.get_x(), ratio), xytext=(1, 2), textcoords="offset points", fontsize="small")
    ax.set_xticks(places, [f"{part.name}\n({_percent(part.share)})" for part in bins])
    ax.set(xlabel="Count (share of the nonzero entries)", ylabel=f"|DM residual| / |{baseline} residual|")
    ax.margins(y=0.08)
    top_legend(ax, handles=[bars, half, most], handlelength=1.2)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "<0.1%"


def _draw_curves(ax: Axes, ratios: pd.DataFrame, fitted: float, baseline: str) -> None:
    for name in ratios:
        ax.plot(ratios[name], color=_COLORS[name], marker=_MARKERS[name], markersize=4, label=f"Count {name}")
    if math.isfinite(fitted):
        ax.axvline(fitted, color=GREY, linestyle="--", linewidth=1, zorder=0, label="Fitted")
    ax.set(xscale="log", xlabel="Concentration $\\alpha_0$ (lower is more overdispersed)")
    ax.set(ylim=(0, None), ylabel=f"Mean |DM residual| / mean |{baseline}|")
    top_legend(ax, ncols=5, handlelength=1.4)


def _draw_scatter(ax: Axes, bins: list[CountBin], baseline: str) -> None:
    ax.axline((0.0, 0.0), slope=1.0, color=GREY, linewidth=0.8, zorder=1)
    for k, part in enumerate(bins):
        ax.scatter(
            part.pairs[:, 0],
            part.pairs[:, 1],
            s=7,
            color=_COLORS[part.name],
            marker=_MARKERS[part.name],
            alpha=0.6,
            linewidths=0,
            label=f"{part.name} ({part.ratio:.2f})",
            zorder=2 - k / 10,
            rasterized=True,
        )
    ax.set(xlim=(0, None), ylim=(0, None), xlabel=f"|{baseline} residual|", ylabel="|DM residual|")
    top_legend(ax, ncols=4, title=f"Count (mean DM / mean {baseline})", title_fontsize="small", markerscale=2.5)
