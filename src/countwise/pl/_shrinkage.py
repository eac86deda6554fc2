"""How far the Dirichlet-multinomial discounts repeated counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.checks import check_choice, check_integer
from .._core.design.choices import Family
from .._slots import Use, locate, read_labels, read_matrix, read_result
from .._slots.fits import read_fit
from ..stats._families.shrinkage import COUNT_BINS, shrinkage_by_count
from ._canvas import GREY, PALETTE, Save, axes, finish

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


def shrinkage(
    adata: AnnData,
    *,
    key: str = "dm_residuals",
    baseline: Family = "multinomial",
    layer: str | None = None,
    use: Use = None,
    n_points: int = 2000,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the size of DM residuals against another family's, for counts of 1, 2, 3-5 and over 5.

    Against the multinomial, counts of 1 lie on the diagonal and larger ones below it. The legend gives the ratio
    of the mean sizes over all entries of each bin. Both residuals are computed from the stored fit and the counts
    as they are now, at the nonzeros only.

    Parameters
    ----------
    adata
        Raw counts in memory, with a fit of :func:`countwise.pp.dm_residuals`.
    key
        The fit's name in ``uns``.
    baseline
        A family of :func:`countwise.pp.residuals`. The multinomial takes the fit's composition, batches included;
        the others are fitted to all samples together.
    layer
        Where the counts are, if they have moved since the fit.
    use
        Or name the matrix: ``"X"``, ``"raw"``, ``"layers.<name>"``, ``"obsm.<name>"`` or an ``anndata.acc`` accessor.
    n_points
        About how many entries of each bin to draw.
    ax
        Draw on these axes instead of a new figure.
    show
        Show the figure and return ``None``; ``False`` returns the axes.
    save
        Also write the figure to this file. ``True`` or an extension, such as ``".png"``, names it after the plot.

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
    >>> ax.get_legend().get_texts()[0].get_text()
    '1 (1.00)'
    """
    check_choice("baseline", baseline, Family)
    entry = read_result(adata, key, "pp.dm_residuals", "pp.dm_scores")
    source, layer = locate(adata, "shrinkage", layer, use, entry)
    counts = read_matrix(source, "shrinkage", layer=layer)
    counts.require_memory()
    batch_key = entry["params"].get("batch_key")
    batch = None if batch_key is None else read_labels(adata, "obs", str(batch_key), "batch_key")
    fit = read_fit(adata, source.var_names, key)
    bins = shrinkage_by_count(counts, fit, batch, baseline, check_integer("n_points", n_points))

    given = ax is not None
    ax = axes(ax)
    ax.axline((0.0, 0.0), slope=1.0, color=GREY, linewidth=0.8, zorder=1)
    for part in bins:
        k = list(COUNT_BINS).index(part.name)
        ax.scatter(
            part.pairs[:, 0],
            part.pairs[:, 1],
            s=7,
            color=PALETTE[k],
            marker="o^sD"[k],
            alpha=0.6,
            linewidths=0,
            label=f"{part.name} ({part.ratio:.2f})",
            zorder=2 - k / 10,
            rasterized=True,
        )
    name = baseline.replace("_", " ")
    name = name.capitalize() if baseline in ("poisson", "dirichlet") else name
    ax.set(xlim=(0, None), ylim=(0, None), xlabel=f"|{name} residual|", ylabel="|DM residual|")
    ax.legend(
        title=f"Count (mean DM / mean {name})",
        loc="lower left",
        bbox_to_anchor=(0.0, 1.0),
        ncols=4,
        frameon=False,
        alignment="left",
        fontsize="small",
        title_fontsize="small",
        markerscale=2.5,
        columnspacing=0.8,
        handletextpad=0.1,
        borderaxespad=0.2,
    )
    return finish(ax, "shrinkage", show, save, given=given)
