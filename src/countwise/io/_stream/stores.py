"""h5ad and zarr stores: open one, copy one piece by piece, and put one in place only when it is whole."""

from __future__ import annotations

import os
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from anndata.io import read_elem, sparse_dataset, write_elem
from scipy import sparse

_PIECE_BYTES = 1 << 25
#: Entries in a stored chunk of a sparse matrix's arrays.
_CHUNK = 1 << 18
_SPARSE = ("csr_matrix", "csc_matrix")


def is_zarr(path: Path) -> bool:
    """Say whether ``path`` is an existing zarr group."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


@contextmanager
def opened(path: Path, mode: str, *, as_zarr: bool) -> Iterator[Any]:
    """Yield the root group of a store."""
    if not as_zarr:
        with h5py.File(path, mode, rdcc_nbytes=0 if mode != "r" else None) as file:
            yield file
        return
    import zarr

    # Consolidated metadata would hide what is added, so it is bypassed, and renewed afterwards.
    root = zarr.open_group(path, mode=mode, use_consolidated=False, **({"zarr_format": 2} if mode == "w" else {}))
    if mode != "r+":
        yield root
        return
    with warnings.catch_warnings():  # These concern the format that the source already has.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part|zarr v3 autosharding")
        yield root
        zarr.consolidate_metadata(path)


def encoding(element: Any) -> str | None:
    """Return how anndata encoded an element. Writers other than h5py may store the name as bytes."""
    return _plain(element.attrs.get("encoding-type"))


def _plain(attribute: Any) -> Any:
    value = np.asarray(attribute)
    return (np.char.decode(value, "utf-8") if value.dtype.kind == "S" else value).tolist()


def _copy_attributes(old: Any, new: Any) -> None:
    new.attrs.update({name: _plain(value) for name, value in old.attrs.items()})


def on_disk(element: Any) -> Any:
    """Wrap a stored matrix without reading it."""
    return sparse_dataset(element) if encoding(element) in _SPARSE else element


@contextmanager
def staged(destination: Path) -> Iterator[Path]:
    """Yield a temporary path beside ``destination``, which takes its name only if the block succeeds."""
    with tempfile.TemporaryDirectory(dir=destination.parent, prefix=f".{destination.name}.partial-") as folder:
        draft = Path(folder) / "draft"
        yield draft
        if destination.exists() and (destination.is_dir() or draft.is_dir()):  # Only files replace each other.
            destination.rename(Path(folder) / "replaced")
        os.replace(draft, destination)


def copy_store(source: Path, draft: Path, *, as_zarr: bool, stop: threading.Event) -> None:
    """Copy everything, byte for byte if the format stays. Setting ``stop`` abandons the copy."""
    if is_zarr(source) != as_zarr:
        with opened(source, "r", as_zarr=not as_zarr) as old, opened(draft, "w", as_zarr=as_zarr) as new:
            _convert_group(old, new, stop)
        return
    files = [Path(folder, name) for folder, _, names in os.walk(source, followlinks=True) for name in names]
    for file in files if as_zarr else [source]:
        target = draft / file.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        _copy_file(file, target, stop)


def _copy_file(source: Path, target: Path, stop: threading.Event) -> None:
    with source.open("rb", buffering=0) as old, target.open("wb", buffering=0) as new:
        try:
            while not stop.is_set() and os.copy_file_range(old.fileno(), new.fileno(), _PIECE_BYTES):
                pass
        except (AttributeError, OSError):  # Not on this platform, or not between these file systems.
            while not stop.is_set() and (piece := old.read(1 << 20)):
                while piece:
                    piece = piece[new.write(piece) :]


def _convert_group(old: Any, new: Any, stop: threading.Event) -> None:
    _copy_attributes(old, new)
    for name in old:
        element = old[name]
        if not hasattr(element, "dtype") and encoding(element) in (None, "dict", "raw", *_SPARSE):
            _convert_group(element, new.create_group(name), stop)
        elif getattr(element, "ndim", 0) and element.size and element.dtype.kind in "biuf":
            _convert_array(element, new, name, stop)
        else:
            write_elem(new, name, read_elem(element) if encoding(element) else element[...])


def _convert_array(old: Any, group: Any, name: str, stop: threading.Event) -> None:
    rows = max(1, _CHUNK * old.shape[0] // old.size)
    new = _create_array(group, name, old.shape, old.dtype, (min(rows, old.shape[0]), *old.shape[1:]))
    _copy_attributes(old, new)
    for start in range(0, old.shape[0], 16 * rows):
        if not stop.is_set():
            new[start : start + 16 * rows] = old[start : start + 16 * rows]


def _create_array(group: Any, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]) -> Any:
    if isinstance(group, h5py.Group):
        return group.create_dataset(name, shape, dtype, chunks=chunks, maxshape=(None, *shape[1:]), fill_time="never")
    return group.create_array(name, shape=shape, dtype=dtype, chunks=chunks)


def put(root: Any, slot: str, key: str, value: Any) -> None:
    """Set, or with ``None`` remove, one entry of a mapping such as ``uns``."""
    if slot not in root:
        write_elem(root, slot, {})
    if key in root[slot]:
        del root[slot][key]
    if value is not None:
        write_elem(root[slot], key, value)


def write_layer(root: Any, key: str, shape: tuple[int, int], dtype: Any, pieces: Iterable[sparse.csr_matrix]) -> None:
    """Write a CSR layer from consecutive runs of its rows."""
    put(root, "layers", key, None)
    group = root["layers"].create_group(key)
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape)})
    arrays = {
        name: _create_array(group, name, (0,), kind, (_CHUNK,))
        for name, kind in (("data", dtype), ("indices", "int32"))
    }
    offsets, end = [np.zeros(1, np.int64)], 0
    for piece in pieces:
        for name, array in arrays.items():
            array.resize((end + piece.nnz,))
            array[end:] = getattr(piece, name)
        offsets.append(piece.indptr[1:].astype(np.int64) + end)
        end += piece.nnz
    kind = np.int32 if end <= np.iinfo(np.int32).max else np.int64
    _create_array(group, "indptr", (shape[0] + 1,), kind, (min(_CHUNK, shape[0] + 1),))[:] = np.concatenate(offsets)
