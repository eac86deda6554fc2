"""AnnData and MuData as they were stored: h5ad, h5mu and zarr, which may be packed in an archive."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
from anndata import AnnData

from ..._core.checks import alternatives, listing
from .._files.source import Source, reporting_damage
from .._layout.request import Request
from .._parsing.hdf5 import open_hdf5
from .base import FileFormat, InputFile

_ZARR_ROOTS = ("zarr.json", ".zgroup")
#: The groups of a SpatialData store.
_SPATIAL = ("tables", "table", "images", "labels", "points", "shapes")


def _read_h5ad(file: InputFile) -> AnnData:
    with open_hdf5(file.source) as root, _holding_anndata(file.label, (TypeError, ValueError)):
        # Only read_h5ad knows the layouts of old versions, and it needs a path.
        adata = ad.io.read_elem(root) if root.driver == "fileobj" else ad.read_h5ad(file.source.on_disk)
    return _chosen_matrix(adata, file.request, file.label)


def _read_h5mu(file: InputFile) -> AnnData:
    with open_hdf5(file.source) as root:
        return _read_modality(root, file.request, file.label)


def _choose(names: list[str], request: Request, what_it_is: str, parts: str) -> str:
    """Return the only AnnData of a container, or the one that ``modality=`` names."""
    if not names:
        raise ValueError(f"{what_it_is} with no {parts}, and holds no counts.")
    if request.modality is None and len(names) > 1:
        options = " or ".join(f"modality={name!r}" for name in names)
        raise ValueError(f"{what_it_is}, with the {parts} {listing(names)}. Choose one with {options}.")
    name = names[0] if request.modality is None else request.modality
    if name not in names:
        raise ValueError(f"{what_it_is}, and has no modality {name!r}. {alternatives(name, names)}")
    return name


def _read_modality(root: Any, request: Request, label: str) -> AnnData:
    """Read one modality, with those of the shared columns of ``obs`` that it lacks."""
    modalities = [str(name) for name in root["mod"].attrs.get("mod-order", sorted(root["mod"]))]
    modality = _choose(modalities, request, f"{label} is MuData", "modalities")
    with _holding_anndata(label, (TypeError, ValueError)):
        adata = ad.io.read_elem(root["mod"][modality])
        shared = ad.io.read_elem(root["obs"])
    if shared.index.is_unique and adata.obs_names.isin(shared.index).all():
        for column in shared:
            if column not in adata.obs and column.partition(":")[0] not in modalities:
                adata.obs[column] = shared[column].loc[adata.obs_names]
    return _chosen_matrix(adata, request, label)


def is_zarr(path: Path, members: list[Source]) -> bool:
    """Say whether a folder, or an archive with these members, is a zarr store."""
    return any((path / name).is_file() for name in _ZARR_ROOTS) or _packed_root(members) is not None


def _packed_root(members: list[Source]) -> Source | None:
    roots = [file for file in members if file.name in _ZARR_ROOTS]
    return min(roots, key=lambda file: len(file.path.parts), default=None)


def read_zarr(path: Path, members: list[Source], request: Request) -> AnnData:
    """Read an AnnData, a modality of MuData or a table of SpatialData."""
    import zarr

    label = str(path)
    store = _store(path, members)
    with _holding_anndata(label, (OSError, KeyError, TypeError, ValueError)):
        root = zarr.open_group(store, mode="r")
        is_spatial = "spatialdata_attrs" in root.attrs or ("obs" not in root and any(key in root for key in _SPATIAL))
        adata = None if "mod" in root or is_spatial else ad.read_zarr(store)
    if adata is not None:
        return _chosen_matrix(adata, request, label)
    if not is_spatial:
        return _read_modality(root, request, label)
    tables: Any = next((root[key] for key in ("tables", "table") if key in root), {})
    name = _choose(sorted(tables), request, f"{label} is SpatialData", "tables")
    with _holding_anndata(label, (OSError, KeyError, TypeError, ValueError)):
        adata = ad.io.read_elem(tables[name])
    return _chosen_matrix(adata, request, label)


def _store(path: Path, members: list[Source]) -> Path | Any:
    """Return the folder, or the archive's members in memory, where their chunks stay compressed."""
    from zarr.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    if (root := _packed_root(members)) is None:
        return path
    chunks = {}
    for file in members:
        if file.path.is_relative_to(root.path.parent):
            with reporting_damage(file.label), file.open_packed() as packed:
                chunks[str(file.path.relative_to(root.path.parent))] = Buffer.from_bytes(packed.read())
    return MemoryStore(chunks, read_only=True)


@contextmanager
def _holding_anndata(label: str, errors: tuple[type[Exception], ...]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise ValueError(f"{label} is damaged or does not hold an AnnData ({error}).") from None
    except Exception as error:
        if type(error).__name__ != "IORegistryError":  # anndata does not export the class.
            raise
        raise ValueError(f"{label} was written by a later version of anndata ({error}). Upgrade anndata.") from None


def _chosen_matrix(adata: AnnData, request: Request, label: str) -> AnnData:
    if not request.raw:
        return adata
    if adata.raw is None:
        raise ValueError(f"{label} has no raw, so leave out raw=True.")
    return adata.raw.to_adata()


H5AD = FileFormat(
    "h5ad", lambda file: file.holds("obs", "var") and not file.holds("mod"), _read_h5ad, ("raw",), is_hdf5=True
)
H5MU = FileFormat("MuData", lambda file: file.holds("mod", "obs"), _read_h5mu, ("modality", "raw"), is_hdf5=True)
