"""Scatter plots of samples in an embedding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from .._core.arrays import Floats
from .._core.checks import alternatives, check_integer, listing
from .._core.design.labels import Labels
from .._core.engine.block import Block
from .._slots import (
    Column,
    Use,
    locate,
    read_column,
    read_matrix,
    refuse_container,
    source_of,
    stored_keys,
    stored_matrix,
    takes_accessors,
)
from ..stats._components import principal_components
from ._canvas import (
    GREY,
    MANY_MARKS,
    PALETTE,
    Save,
    axes,
    finish,
    group_styles,
    literal,
    new_panels,
    settle,
    side_legend,
)

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_GROUPS = 120
#: Many points are drawn in this many rounds over the groups.
_N_ROUNDS = 8
_TITLES = {"pca": "PCA", "umap": "UMAP", "tsne": "t-SNE"}
_AXIS_NAMES = {"pca": "PC", "umap": "UMAP", "tsne": "t-SNE", "diffmap": "DC"}


class _Coloring(NamedTuple):
    """What colours one panel: labels, or else numbers and the words for their scale."""

    name: str
    labels: Labels | None = None
    numbers: Floats | None = None
    scale: str = ""


@takes_accessors
def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    color: Column | Sequence[Column] | None = None,
    components: Sequence[int] | None = None,
    size: float | None = None,
    feature_names: Column | None = None,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | list[Axes] | None:
    """Draw the samples in an embedding.

    An axis gives its component's share of the variance, where that is stored with the embedding.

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
        Column of ``obs``, or a feature; a list draws a panel for each. Labels take the colours in
        ``uns[color + "_colors"]`` if there are any. If ``X`` holds raw counts, a feature is drawn as scanpy would
        normalise it: log1p of its counts at the median total.
    components
        One or two components, counted from 1; the first two by default. A single one is drawn with the points
        spread vertically.
    size
        The area of a marker in square points; by default it falls with the number of samples, and spatial spots
        fill their grid.
    feature_names
        Column of ``var``, such as symbols, in which to look ``color`` up.
    layer
        Take a feature's values from ``adata.layers[layer]`` instead of ``X``. A matrix that is named is drawn as it is
        stored, so ``use="X"`` draws raw counts.

    Returns
    -------
    Axes | list[Axes] | None
        The axes, or a list of them for several colours, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_pca(adata)
    >>> panels = cw.pl.embedding(adata, "pca", color=["cell_type", "CD79A"], show=False)
    >>> panels[0].get_xlabel()
    'PC 1 (...% of variance)'
    """
    key = _find(adata, basis)
    name = key.removeprefix("X_")
    points, axis_names = _coordinates(adata, key, components)
    colors = list(color) if isinstance(color, list | tuple | pd.Index | pd.Series | np.ndarray) else [color]
    colorings = _read_colors(adata, [each for each in colors if each is not None], feature_names, layer, use)
    given = ax is not None
    title = literal(_TITLES.get(name, name.replace("_", " ")), 50)
    if len(colorings) <= 1:
        panels = [axes(ax, (5.0, 4.5))]
        panels[0].set_title(title)
    elif given:
        raise ValueError(f"color names {len(colorings)} panels, but ax is one. Leave ax out, or draw them one by one.")
    else:
        panels = new_panels([coloring.name for coloring in colorings], title, (4.2, 3.6))

    area = float(np.clip(12_000 / len(points), 1, 45)) if size is None else size
    style: dict[str, Any] = {"s": area, "linewidths": 0, "alpha": 0.85, "rasterized": len(points) > MANY_MARKS}
    n_earlier = len(panels[0].collections)
    for panel, coloring in zip(panels, colorings or [_Coloring("")], strict=True):
        if coloring.labels is not None:
            looks = group_styles(adata, coloring.name, coloring.labels)
            _draw_groups(panel, points, coloring.labels, looks, coloring.name, style)
        elif coloring.numbers is not None:
            # Left to the layout, a colour bar would stand beyond the legends of other rows.
            bar_axes = panel.inset_axes((1.04, 0.0, 0.04, 1.0)) if len(panels) > 1 else None
            drawn = _draw_gradient(panel, points, coloring.numbers, style)
            panel.figure.colorbar(drawn, cax=bar_axes, ax=panel, label=coloring.scale)
        else:
            panel.scatter(*points.T, color=PALETTE[0], **style)
        panel.set_xlabel(axis_names[0])
        panel.locator_params(axis="x", nbins=6)
        if len(axis_names) == 2:
            panel.set_ylabel(axis_names[1])
        else:
            panel.set(yticks=[], ylabel="Samples, spread at random")
    if not given:
        _widen_for_legends(panels)
    if name == "spatial" and len(axis_names) == 2:
        for panel in panels:
            panel.set_aspect("equal")
            panel.yaxis.set_inverted(True)
            if size is None:
                _fill_grid(panel, points, panel.collections[n_earlier:])
    returned = finish(panels[0], "embedding", show, save, given=given)
    return panels if returned is not None and len(panels) > 1 else returned


def dense(values: Any) -> Floats:
    """Load a few columns of any kind of matrix."""
    if hasattr(values, "compute"):
        values = values.compute()
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, np.float64)


def residual_keys(adata: AnnData) -> list[str]:
    """List the keys of ``obsm`` whose columns are branches of a tree or stages of an order, and no components."""
    return stored_keys(adata, "pp.dtm_residuals", "pp.gdm_residuals")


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


def _coordinates(adata: AnnData, key: str, components: Sequence[int] | None) -> tuple[Floats, list[str]]:
    """Return each sample's two coordinates, and the label of each chosen component."""
    stored = adata.obsm[key]
    chosen = _components(components, stored.shape[1], key)
    basis = key.removeprefix("X_")
    if key in residual_keys(adata):
        stored, shares = principal_components(stored, max(chosen))
        basis = "pca"
    else:
        shares = _variance_shares(adata, key)
    points = dense(getattr(stored, "values", stored)[:, [number - 1 for number in chosen]])
    if len(chosen) == 1:
        points = np.column_stack([points, np.random.default_rng(0).uniform(size=len(points))])
    return points, [_axis_name(basis, number, shares) for number in chosen]


def _variance_shares(adata: AnnData, key: str) -> Floats:
    """Return the ``variance_ratio`` that scanpy's PCA, ``dm_pca`` or an aggregation stored with an embedding."""
    entry = adata.uns.get(key, adata.uns.get(key.removeprefix("X_")))
    return np.asarray(entry.get("variance_ratio", ()) if isinstance(entry, Mapping) else (), np.float64)


def _axis_name(basis: str, number: int, shares: Floats) -> str:
    if basis == "spatial" and number <= 3:
        return f"Spatial {'xyz'[number - 1]}"
    name = f"{_AXIS_NAMES.get(basis, 'Component')} {number}"
    return f"{name} ({shares[number - 1]:.1%} of variance)" if number <= len(shares) else name


def _read_colors(
    adata: AnnData, colors: list[Any], feature_names: str | None, layer: str | None, use: Use
) -> list[_Coloring]:
    """Fetch each of ``colors``: a column of ``obs``, or else a feature's values."""
    source, source_layer = locate(adata, "embedding", layer, use)
    features = [color for color in colors if isinstance(color, str) and color not in adata.obs.columns]
    values = {feature: _feature_values(source, feature, feature_names, source_layer) for feature in features}
    unit = ""
    if layer is not None or use is not None:
        place = source_of(layer, use)
        unit = f" in {literal(place.key or place.slot)}"
    elif features and (totals := _count_totals(adata)) is not None:
        median = np.median(totals[totals > 0])
        values = {feature: np.log1p(counts * median / np.maximum(totals, 1)) for feature, counts in values.items()}
        unit = f"\nlog1p(counts per {median:,.0f})"
    return [
        _Coloring(color, numbers=values[color], scale=literal(color) + unit)
        if isinstance(color, str) and color in values
        else _column_coloring(adata, color)
        for color in colors
    ]


def _column_coloring(adata: AnnData, color: str) -> _Coloring:
    column = read_column(adata, "obs", color, "color")
    if column.dtype.kind in "iuf":
        return _Coloring(color, numbers=column.to_numpy(np.float64, na_value=np.nan), scale=literal(color))
    labels = Labels.of(column, f"adata.obs[{color!r}]")
    if len(labels.names) > _MOST_GROUPS:
        raise ValueError(f"{labels.source} has {len(labels.names):,} labels; at most {_MOST_GROUPS} can be drawn.")
    return _Coloring(color, labels=labels)


def _feature_values(adata: AnnData, feature: str, feature_names: str | None, layer: str | None) -> Floats:
    names = adata.var_names if feature_names is None else read_column(adata, "var", feature_names, "feature_names")
    places = np.flatnonzero(np.asarray(names.astype(str), object) == feature)
    if not len(places):
        raise KeyError(
            f"color={feature!r} is not a column of adata.obs, nor a feature. "
            f"{alternatives(feature, [*adata.obs.columns, *names])}"
        )
    if len(places) > 1:
        raise ValueError(f"color={feature!r} names {len(places)} features. Make their names unique.")
    matrix = stored_matrix(adata, "embedding", layer)
    return dense(matrix.iloc[:, places].to_numpy() if isinstance(matrix, pd.DataFrame) else matrix[:, places]).ravel()


def _count_totals(adata: AnnData) -> Floats | None:
    """Return the samples' totals, or ``None`` if ``X`` cannot be read as raw counts."""
    try:
        return read_matrix(adata, "embedding", layer=None).map_rows(Block.row_totals)
    except ValueError:
        return None


def _widen_for_legends(panels: list[Axes]) -> None:
    """Add the width of the widest legend of each column to the figure, so that the panels keep their size."""
    widths: dict[int, float] = {}
    for panel in panels:
        if (legend := panel.get_legend()) is not None and (place := panel.get_subplotspec()) is not None:
            column = place.colspan.start
            widths[column] = max(widths.get(column, 0.0), legend.get_window_extent().width)
    if (figure := panels[0].get_figure(root=True)) is not None:
        figure.set_figwidth(figure.get_figwidth() + sum(widths.values()) / figure.dpi)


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


def _draw_gradient(ax: Axes, points: Floats, shades: Floats, style: dict[str, Any]) -> PathCollection:
    known = np.isfinite(shades)
    if not known.all():
        ax.scatter(*points[~known].T, color=GREY, **style)
    order = np.flatnonzero(known)[np.argsort(shades[known], kind="stable")]  # High values last, to stay visible.
    return ax.scatter(points[order, 0], points[order, 1], c=shades[order], cmap="viridis", **style)


def _draw_groups(
    ax: Axes,
    points: Floats,
    labels: Labels,
    looks: list[tuple[str, str]],
    title: str,
    style: dict[str, Any],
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
    side_legend(ax, handles, names, title, grow=False)
