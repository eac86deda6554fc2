"""How much of the samples' depth is left in each layer and embedding."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.arrays import Floats
from .._core.checks import alternatives, check_integer
from .._core.engine.block import Block
from .._slots import Column, Place, Use, locate, read_labels, read_matrix, source_of, stored_keys, takes_accessors
from ..stats._components import depth_correlations, principal_components
from ._canvas import PALETTE, Save, axes, finish, literal, top_legend
from ._embedding import dense, residual_keys

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


@takes_accessors
def depth_coupling(
    adata: AnnData,
    keys: str | Sequence[str] | None = None,
    *,
    groupby: Column | None = None,
    n_comps: int = 10,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw how closely the leading components of each layer or embedding follow the samples' depth.

    A dot is one component's absolute Pearson correlation with the logarithm of the total counts, and the bar is the
    largest. A normalisation that removed depth has a short bar. The components of a layer are computed here, by
    centred PCA of all its features; those of an embedding are its first columns.

    Parameters
    ----------
    adata
        Holds the raw counts, and layers or embeddings made from them.
    keys
        What to draw: ``"X"``, names of layers, and keys of ``obsm`` with or without ``"X_"``. By default ``X``, every
        layer and every embedding. ``X`` and layers must be in memory to be drawn.
    groupby
        Column of ``obs``. Cell types differ in depth for real, so name them to correlate within them.
        Samples with no label are left out.
    n_comps
        How many leading components of each to look at.
    layer
        Take the depths from the counts in ``adata.layers[layer]`` instead of ``X``.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_scores(adata)
    >>> ax = cw.pl.depth_coupling(adata, groupby="cell_type", show=False)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['X (the counts)', 'dm_scores']
    """
    n_comps = check_integer("n_comps", n_comps)
    counts_place = source_of(layer, use)
    source, layer = locate(adata, "depth_coupling", layer, use)
    depths = read_matrix(source, "depth_coupling", layer=layer).map_rows(Block.row_totals)
    groups = np.zeros(len(depths), np.int64) if groupby is None else read_labels(adata, "obs", groupby, "groupby").codes
    places = _find(adata, keys)
    correlations = [depth_correlations(_components(adata, place, n_comps), depths, groups) for place in places]

    given = ax is not None
    ax = axes(ax, (6.0, 1.5 + 0.4 * len(places)))
    rows = np.arange(len(places))
    bars = ax.barh(rows, [each.max() for each in correlations], height=0.6, color=PALETTE[5], label="The largest")
    n_drawn = max(map(len, correlations))
    dots = np.concatenate(correlations), np.repeat(rows, [len(each) for each in correlations])
    ax.scatter(*dots, s=12, color="black", clip_on=False, zorder=3, label=f"Each of the first {n_drawn} components")
    worst = [f"{each.max():.2f} (component {each.argmax() + 1})" for each in correlations]
    ax.bar_label(bars, worst, padding=6, fontsize="small")
    names = [literal(place.key or "X") + " (the counts)" * (place == counts_place) for place in places]
    ax.set_yticks(rows, names)
    ax.spines["bottom"].set_bounds(0, 1)
    within = "" if groupby is None else f" within {literal(groupby)}"
    ax.set(xlim=(0, 1.4), xticks=np.linspace(0, 1, 6), ylim=(len(places) - 0.5, -0.5))
    ax.set_xlabel(f"|Correlation| with log total counts{within}")
    ax.set_title("Depth left in the components (lower is better)", pad=22)
    top_legend(ax)
    return finish(ax, "depth_coupling", show, save, given=given)


def _find(adata: AnnData, keys: str | Sequence[str] | None) -> list[Place]:
    """Return the places that ``keys`` name, or by default those of all matrices and embeddings."""
    matrices = {} if adata.X is None else {"X": Place("X")}
    matrices |= {name: Place("layers", name) for name in adata.layers if name is not None}
    in_obsm = {name: Place("obsm", name) for name in adata.obsm}
    if keys is None:
        ours = [*stored_keys(adata, "pp.dm_pca"), *residual_keys(adata)]
        embeddings = [place for name, place in in_obsm.items() if name.startswith("X_") or name in ours]
        return [*matrices.values(), *(place for place in embeddings if adata.obsm[place.key].shape[1])]
    known = {name.removeprefix("X_"): place for name, place in in_obsm.items()} | in_obsm | matrices
    known |= {str(place): place for place in known.values()}
    names = [keys] if isinstance(keys, str) else list(keys)
    if not names:
        raise ValueError("keys names nothing to draw. Leave it out to draw every layer and embedding.")
    for name in names:
        if name not in known:
            cure = alternatives(name, [*matrices, *in_obsm])
            raise KeyError(f"keys names {name!r}, which is neither a layer nor a key of adata.obsm. {cure}")
    return [known[name] for name in names]


def _components(adata: AnnData, place: Place, n_comps: int) -> Floats:
    """Return the first columns of an embedding, or the principal components of a matrix of features."""
    if place.slot == "obsm" and place.key not in residual_keys(adata):
        stored = adata.obsm[place.key]
        return dense(getattr(stored, "values", stored)[:, :n_comps])
    source, layer = locate(adata, "depth_coupling", None, str(place))
    matrix = read_matrix(source, "depth_coupling", layer=layer, domain="real")
    if not matrix.in_memory:
        raise ValueError(
            f"The components of {place.expression} can be found only in memory. Load it with adata.to_memory(), or "
            "name embeddings alone as keys."
        )
    return principal_components(matrix.load().to_csr(), min(n_comps, matrix.shape[0] - 1, matrix.shape[1]))[0]
