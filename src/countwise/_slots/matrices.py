"""Fetch the counts, and say where they are if the matrix holds something else."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .._core.checks import alternatives
from .._core.engine.block import Domain
from .._core.engine.matrix import Matrix, Origin, as_matrix
from .containers import require_anndata
from .settings import scanpy_jobs
from .sources import counts_place_of, owner_of
from .spelling import Place

if TYPE_CHECKING:
    from anndata import AnnData


def read_matrix(
    adata: AnnData, caller: str, *, layer: str | None, n_jobs: int | None = None, domain: Domain = "counts"
) -> Matrix:
    """Fetch ``X`` or a layer, as `sources.locate` found it, for the function named ``caller``."""
    data = stored_matrix(adata, caller, layer)
    place = counts_place_of(adata, layer)
    suggest = partial(_where_counts_are, owner_of(adata), place)
    origin = Origin(caller, place.expression, adata.obs_names, adata.var_names, suggest, "adata.obs")
    return as_matrix(data, origin, domain=domain, n_jobs=scanpy_jobs(n_jobs))


def stored_matrix(adata: AnnData, caller: str, layer: str | None) -> Any:
    """Fetch ``X`` or a layer as it is stored."""
    require_anndata(adata, caller)
    if layer is not None and layer not in adata.layers:
        raise KeyError(f"adata.layers has no {layer!r}. {alternatives(layer, _layer_names(adata))}")
    data = adata.X if layer is None else adata.layers[layer]
    if data is None:
        cure = _where_counts_are(adata, Place("X")) or f"Pass a layer. {alternatives('counts', _layer_names(adata))}"
        raise ValueError(f"adata.X is empty. {cure}")
    return data


def stored_embedding(adata: AnnData, key: str) -> Any:
    """Fetch the entry of ``obsm`` that the user named in ``use_rep``, as it is stored."""
    embeddings = owner_of(adata).obsm
    if not isinstance(key, str):
        raise TypeError(f"use_rep must be the name of an entry of adata.obsm, not {type(key).__name__}.")
    if key not in embeddings:
        cure = " countwise.pp.dm_pca(adata) makes it." if key == "X_pca" else ""
        raise KeyError(f"use_rep={key!r} is not in adata.obsm. {alternatives(key, embeddings)}{cure}")
    return embeddings[key]


def _layer_names(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]  # anndata 0.14 lists X as the layer None.


def _where_counts_are(adata: AnnData, tried: Place) -> str:
    for name in sorted(_layer_names(adata), key=lambda name: "count" not in name.lower()):
        if tried != Place("layers", name) and _starts_with_counts(adata.layers[name]):
            return f"adata.layers[{name!r}] holds whole numbers: pass layer={name!r}."
    if tried.slot != "X" and _starts_with_counts(adata.X):
        return f"adata.X holds whole numbers: pass {'layer' if tried.slot == 'layers' else 'use'}=None."
    if tried.slot != "raw" and adata.raw is not None and _starts_with_counts(adata.raw.X):
        return "adata.raw.X holds whole numbers: pass use='raw'."
    return ""


def _starts_with_counts(data: Any) -> bool:
    if data is None:
        return False
    try:
        as_matrix(data[:1000], "countwise").map_blocks(id)
    except ValueError:
        return False
    return True
