"""h5ad and zarr stores: open one, copy one piece by piece, and add to one."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import h5py
import numpy as np
from anndata.io import read_elem, sparse_dataset, write_elem
from scipy import sparse

from ..._core.engine.writing import hdf5, signals

#: Called between the steps of long work; it raises to end the work.
Check: TypeAlias = Callable[[], None]

_PIECE_BYTES = 1 << 25
#: Entries in a stored chunk of a sparse matrix's arrays.
_CHUNK = 1 << 18
_SPARSE = ("csr_matrix", "csc_matrix")


def is_zarr(path: Path) -> bool:
    """Say whether ``path`` is an existing zarr group."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield the root group of a store, for reading."""
    if is_zarr(path):
        import zarr

        yield zarr.open_group(path, mode="r", use_consolidated=False)
    else:
        with h5py.File(path, "r") as file:
            yield file


@contextmanager
def writing(path: Path, mode: Literal["w", "r+"], *, as_zarr: bool) -> Iterator[tuple[Any, Check]]:
    """Yield the root group of a store, and a check that raises once a write has failed or a signal waits."""
    if not as_zarr:
        with hdf5.writing(path, mode) as file_and_check:
            yield file_and_check
        return
    import zarr

    # zarr writes on threads of its own, which a signal would leave running in a folder that is being deleted.
    with signals.held():
        # Consolidated metadata would hide what is added, so it is bypassed, and renewed afterwards.
        root = zarr.open_group(path, mode=mode, use_consolidated=False, **({"zarr_format": 2} if mode == "w" else {}))
        if mode == "w":
            yield root, signals.check
            return
        with warnings.catch_warnings():  # These concern the format that the source already has.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part|zarr v3 autosharding")
            yield root, signals.check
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


def copy_store(source: Path, draft: Path, *, as_zarr: bool, check: Check) -> None:
    """Copy everything, byte for byte if the format stays, into a store that refers to no other file."""
    if is_zarr(source) != as_zarr:
        with opened(source) as old, writing(draft, "w", as_zarr=as_zarr) as (new, written):
            _convert_group(old, new, partial(_check_all, check, written))
    elif as_zarr:
        for folder, _, names in os.walk(source, followlinks=True):
            target = draft / Path(folder).relative_to(source)
            target.mkdir()
            for name in names:
                _copy_file(Path(folder, name), target / name, check)
    else:
        _copy_file(source, draft, check)
        _copy_outside_parts(source, draft, check)


def _check_all(*checks: Check) -> None:
    for check in checks:
        check()


def _copy_file(source: Path, target: Path, check: Check) -> None:
    check()
    with source.open("rb", buffering=0) as old, target.open("wb", buffering=0) as new:
        try:
            while os.copy_file_range(old.fileno(), new.fileno(), _PIECE_BYTES):
                check()
        except (AttributeError, OSError):  # Not on this platform, or not between these file systems.
            while piece := old.read(1 << 20):
                check()
                while piece:
                    piece = piece[new.write(piece) :]


def _copy_outside_parts(source: Path, draft: Path, check: Check) -> None:
    """Replace the draft's links to other files by what they lead to."""
    with opened(source) as old, writing(draft, "r+", as_zarr=False) as (new, written):
        copied: list[str] = []
        for name, _ in outside_parts(old):
            if not name.startswith(tuple(copied)):
                parent, _, key = name.rpartition("/")
                del new[name]
                _convert(old[name], new[parent or "/"], key, partial(_check_all, check, written))
                copied.append(f"{name}/")


def _convert(element: Any, group: Any, name: str, check: Check) -> None:
    """Copy an element into ``group``, whatever the format of either, and matrices piece by piece."""
    check()
    if not hasattr(element, "dtype") and encoding(element) in (None, "dict", "raw", *_SPARSE):
        _convert_group(element, group.create_group(name), check)
    elif getattr(element, "ndim", 0) and element.size and element.dtype.kind in "biuf":
        _convert_array(element, group, name, check)
    else:
        write_elem(group, name, read_elem(element) if encoding(element) else element[...])


def _convert_group(old: Any, new: Any, check: Check) -> None:
    _copy_attributes(old, new)
    for name in old:
        _convert(old[name], new, name, check)


def _convert_array(old: Any, group: Any, name: str, check: Check) -> None:
    rows = max(1, _CHUNK * old.shape[0] // old.size)
    new = _create_array(group, name, old.shape, old.dtype, (min(rows, old.shape[0]), *old.shape[1:]))
    _copy_attributes(old, new)
    for start in range(0, old.shape[0], 16 * rows):
        check()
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


def write_matrix(
    root: Any,
    slot: str,
    key: str,
    shape: tuple[int, int],
    dtype: Any,
    pieces: Iterable[sparse.csr_matrix],
    check: Check,
) -> None:
    """Write a CSR matrix into ``layers`` or ``obsm``, from consecutive runs of its rows."""
    put(root, slot, key, None)
    group = root[slot].create_group(key)
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": list(shape)})
    arrays = {
        name: _create_array(group, name, (0,), kind, (_CHUNK,))
        for name, kind in (("data", dtype), ("indices", "int32"))
    }
    offsets = [np.zeros(1, np.int64)]
    end = 0
    for piece in pieces:
        check()
        for name, array in arrays.items():
            array.resize((end + piece.nnz,))
            array[end:] = getattr(piece, name)
        offsets.append(piece.indptr[1:].astype(np.int64) + end)
        end += piece.nnz
    kind = np.int32 if end <= np.iinfo(np.int32).max else np.int64
    _create_array(group, "indptr", (shape[0] + 1,), kind, (min(_CHUNK, shape[0] + 1),))[:] = np.concatenate(offsets)


def outside_parts(group: h5py.Group, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, list[Path]]]:
    """Yield the name of each external link and virtual or external dataset, outermost first, with its files."""
    above = (*above, group)
    for key in group:
        name = f"{prefix}/{key}"
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.SoftLink):
            continue
        element = group.get(key)
        if element is None:
            raise ValueError(f"{name} in {group.file.filename} is a link to {link.filename}, which cannot be opened.")
        files = [Path(element.file.filename)] if isinstance(link, h5py.ExternalLink) else []
        if isinstance(element, h5py.Dataset):
            files += _files_of(element)
        if files:
            yield name, files
        if isinstance(element, h5py.Group) and element not in above:
            yield from outside_parts(element, name, above)


def _files_of(dataset: h5py.Dataset) -> list[Path]:
    """List the files that hold the values of a virtual or external dataset."""
    if not dataset.is_virtual:
        return [Path(name) for name, _, _ in dataset.external or ()]
    own = Path(dataset.file.filename)
    return [own if source.file_name == "." else own.parent / source.file_name for source in dataset.virtual_sources()]
