"""Scatter plots of samples in an embedding."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from .._core.arrays import Floats
from .._core.checks import alternatives, check_integer, listing
from .._core.design.labels import Labels
from .._slots import Column, Use, locate, refuse_container, stored_keys, takes_accessors
from ._canvas import GREY, MANY_MARKS, PALETTE, Save, axes, finish, group_styles, literal, settle, side_legend
from ._embedding_values import dense, principal_components, read_color

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_GROUPS = 120
#: Many points are drawn in this many rounds over the groups.
_N_ROUNDS = 8
_TITLES = {"pca": "PCA", "umap": "UMAP", "tsne": "t-SNE"}
_AXIS_NAMES = {"pca": "PC", "umap": "UMAP", "tsne": "t-SNE", "diffmap": "DC"}


@takes_accessors
def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    color: Column | None = None,
    components: Sequence[int] | None = None,
    size: float | None = None,
    feature_names: Column | None = None,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the samples in an embedding.

    Parameters
    ----------
    adata
        Holds the embedding in ``obsm``.
    basis
        Its key, with or without ``"X_"``: ``"embedding_aggregation"``, ``"counts_aggregation"``, ``"oasis_iter"``,
        ``"spatial_residuals"``, or any other, such as ``"umap"``. It may be left out if there is only one.
        ``"spatial"`` is drawn to scale, with y downwards as in an image. Of ``"dtm_residuals"`` and
        ``"gdm_residuals"``, whose columns are branches, the principal components are drawn.
    color
        Column of ``obs``, or a feature. Labels take the colours in ``uns[color + "_colors"]`` if there are any.
    components
        One or two components, counted from 1; the first two by default. A single one is drawn with the points
        spread vertically.
    size
        The area of a marker in square points; by default it falls with the number of samples, and spatial spots
        fill their grid.
    feature_names
        Column of ``var``, such as symbols, in which to look ``color`` up.
    layer
        Take a feature's values from ``adata.layers[layer]`` instead of ``X``.
    use
        Or name the matrix: ``"X"``, ``"raw"``, ``"layers.<name>"``, ``"obsm.<name>"`` or an ``anndata.acc`` accessor.
    ax
        Draw on these axes instead of a new figure.
    show
        Show the figure and return ``None``; ``False`` returns the axes.
    save
        Also write the figure to this file. ``True`` or an extension, such as ``".png"``, names it after the plot.

    Examples
    --------
    >>> import countwise as cw
    >>> import scanpy as sc
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_scores(adata)
    >>> adata.obsm["X_pca"] = sc.pp.pca(adata.layers["dm_scores"], n_comps=5)
    >>> cw.pl.embedding(adata, "pca", color="cell_type", show=False).get_xlabel()
    'PC 1'
    """
    key = _find(adata, basis)
    stored = adata.obsm[key]
    chosen = _components(components, stored.shape[1], key)
    is_residuals = key in stored_keys(adata, "pp.dtm_residuals", "pp.gdm_residuals")
    if is_residuals:
        stored = principal_components(stored, max(chosen))
    points = dense(getattr(stored, "values", stored)[:, [number - 1 for number in chosen]])
    source, layer = locate(adata, "embedding", layer, use)
    values = None if color is None else read_color(source, color, feature_names, layer)
    continuous = values is not None and values.dtype.kind in "iuf"
    labels = None if values is None or continuous else Labels.of(values, f"adata.obs[{color!r}]")
    if labels is not None and len(labels.names) > _MOST_GROUPS:
        raise ValueError(f"{labels.source} has {len(labels.names):,} labels; at most {_MOST_GROUPS} can be drawn.")

    given = ax is not None
    ax = axes(ax, (5.0, 4.5))
    name = key.removeprefix("X_")
    on_slide = name == "spatial" and len(chosen) == 2
    ax.set(
        xlabel=_axis_name(name, chosen[0], is_residuals), title=literal(_TITLES.get(name, name.replace("_", " ")), 50)
    )
    if len(chosen) == 1:
        points = np.column_stack([points, np.random.default_rng(0).uniform(size=len(points))])
        ax.set(yticks=[], ylabel="Samples, spread at random")
    else:
        ax.set_ylabel(_axis_name(name, chosen[1], is_residuals))
    area = float(np.clip(12_000 / len(points), 1, 45)) if size is None else size
    style: dict[str, Any] = {"s": area, "linewidths": 0, "alpha": 0.85, "rasterized": len(points) > MANY_MARKS}
    n_earlier = len(ax.collections)
    if labels is not None:
        _draw_groups(ax, points, labels, group_styles(adata, str(color), labels), str(color), style, grow=not given)
    elif values is not None:
        _draw_gradient(ax, points, values, style)
    else:
        ax.scatter(*points.T, color=PALETTE[0], **style)
    ax.locator_params(axis="x", nbins=6)
    if on_slide:
        ax.set_aspect("equal")
        ax.yaxis.set_inverted(True)
        if size is None:
            _fill_grid(ax, points, ax.collections[n_earlier:])
    return finish(ax, "embedding", show, save, given=given)


def _find(adata: AnnData, basis: str | None) -> str:
    embeddings = [key for key in adata.obsm if key.startswith("X_")]
    if not embeddings and basis not in adata.obsm:
        refuse_container(adata)
    if basis is None and len(embeddings) != 1:
        raise ValueError(f"Name the embedding to draw as basis. adata.obsm has: {listing(embeddings)}.")
    for key in embeddings if basis is None else (f"X_{basis}", basis):
        if key in adata.obsm:
            return key
    raise KeyError(f"adata.obsm has no embedding {basis!r}. {alternatives(f'X_{basis}', adata.obsm)}")


def _components(components: Sequence[int] | None, available: int, key: str) -> list[int]:
    if available == 0:
        raise ValueError(f"adata.obsm[{key!r}] has no component to draw: no significant structure was found.")
    if components is None:
        return [1, 2][:available]
    chosen = [check_integer("Each of components", number) for number in np.atleast_1d(components)]
    if len(chosen) not in (1, 2) or max(chosen) > available:
        raise ValueError(f"components must be one or two of the numbers 1 to {available}, not {components!r}.")
    return chosen


def _axis_name(basis: str, number: int, is_residuals: bool) -> str:
    if basis == "spatial" and number <= 3:
        return f"Spatial {'xyz'[number - 1]}"
    return f"{'PC' if is_residuals else _AXIS_NAMES.get(basis, 'Component')} {number}"


def _fill_grid(ax: Axes, points: Floats, scatters: Sequence[Any]) -> None:
    """Make each spot as wide as the usual distance to its nearest neighbour."""
    spots = np.unique(points[np.isfinite(points).all(axis=1)], axis=0)
    if len(spots) < 2:
        return
    spacing = np.median(KDTree(spots).query(spots, k=2)[0][:, 1])
    ax.update_datalim([spots.min(axis=0) - spacing / 2, spots.max(axis=0) + spacing / 2])
    ax.autoscale_view()
    settle(ax)
    points_per_unit = ax.bbox.width / np.ptp(ax.get_xlim()) * 72 / ax.figure.dpi
    for scatter in scatters:
        scatter.set_sizes([np.clip(spacing * points_per_unit, 0.7, 25) ** 2])
        scatter.set_alpha(1.0)


def _draw_gradient(ax: Axes, points: Floats, values: pd.Series, style: dict[str, Any]) -> None:
    shades = values.to_numpy(np.float64, na_value=np.nan)
    known = np.isfinite(shades)
    if not known.all():
        ax.scatter(*points[~known].T, color=GREY, **style)
    order = np.flatnonzero(known)[np.argsort(shades[known], kind="stable")]  # High values last, to stay visible.
    drawn = ax.scatter(points[order, 0], points[order, 1], c=shades[order], cmap="viridis", **style)
    ax.figure.colorbar(drawn, ax=ax, label=literal(values.name))


def _draw_groups(
    ax: Axes,
    points: Floats,
    labels: Labels,
    looks: list[tuple[str, str]],
    title: str,
    style: dict[str, Any],
    *,
    grow: bool,
) -> None:
    names = [*labels.names, "no label"] if labels.n_missing else labels.names
    looks = [*looks, (GREY, "o")]
    if labels.n_missing:
        ax.scatter(*points[labels.codes < 0].T, color=GREY, **style)
    # Small groups last, so that they stay visible; and in rounds, so that the last does not cover those it mixes with.
    n_rounds = _N_ROUNDS if len(points) > MANY_MARKS else 1
    rounds = np.random.default_rng(0).integers(n_rounds, size=len(points))
    for number, code in product(range(n_rounds), np.argsort(-labels.sizes, kind="stable")):
        members = (labels.codes == code) & (rounds == number)
        ax.scatter(*points[members].T, color=looks[code][0], marker=looks[code][1], **style)
    handles = [Line2D([], [], color=shade, marker=marker, linestyle="") for shade, marker in looks[: len(names)]]
    side_legend(ax, handles, names, title, grow=grow)
