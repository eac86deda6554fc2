"""Open HDF5 files and load their arrays, with damage reported as the users' file's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from .._files.source import FREE_BYTES, DamagedError, LimitError, Source, check_memory
from .text import composed

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The signature follows a user block, if there is one. MuData writes one of 512 bytes.
_SIGNATURE_PLACES = (0, 512, 1024, 2048)
#: A name is held as bytes, as text, in an index and in that index's hash table.
_BYTES_A_NAME = 200
#: Deflate packs at most 1,032 to 1. An array that claims far more than that was never written.
_MAX_ARRAY_RATIO = 10_000
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "zstd", 32026: "Blosc2"}


def is_hdf5(source: Source) -> bool:
    """Say whether a file starts as HDF5 does."""
    return any(source.opening.startswith(_SIGNATURE, place) for place in _SIGNATURE_PLACES)


@contextmanager
def open_hdf5(source: Source) -> Iterator[h5py.File]:
    """Open a file, which may be compressed or a member of an archive."""
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  # Importing it registers its compression filters.

    place = source.in_place()
    try:
        with h5py.File(place, "r") as file:
            try:
                yield file
            except OSError:
                _refuse_missing_filter(file, source.label)
                raise
    except (BlockingIOError, PermissionError):  # Another program has it open for writing, or it is not ours to read.
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise DamagedError(f"{source.label} is truncated or damaged ({error}). Copy or write it again.") from None


def _refuse_missing_filter(file: h5py.File, label: str) -> None:
    def missing_filter(_: str, item: Any) -> str | None:
        if isinstance(item, h5py.Dataset):
            settings = item.id.get_create_plist()
            for code, *_rest in map(settings.get_filter, range(settings.get_nfilters())):
                if not h5py.h5z.filter_avail(code):
                    return _FILTERS.get(code, f"number {code}")
        return None

    if name := file.visititems(missing_filter):
        raise ValueError(
            f"{label} is compressed with the HDF5 filter {name}, which needs a plugin: pip install hdf5plugin."
        ) from None


def vector(group: h5py.Group, key: str) -> h5py.Dataset:
    """Return an array of one dimension, unread, within :func:`open_hdf5`."""
    item = group[key]
    if not isinstance(item, h5py.Dataset) or item.ndim != 1:
        raise OSError(f"{item.name} is not a list of values")
    return item


def check_claim(dataset: h5py.Dataset, label: str, *, of_names: bool = False) -> None:
    """Refuse, before it is read, an array that cannot fit or that the file is far too small to hold."""
    item_bytes = dataset.dtype.itemsize + (_BYTES_A_NAME if of_names or dataset.dtype.kind in "OS" else 0)
    n_bytes = (dataset.size or 0) * item_bytes
    what = f"{label}: the {dataset.size or 0:,} values of {dataset.name}"
    check_memory(n_bytes, what, "The file is damaged, or too large for this machine.")
    stored = dataset.id.get_storage_size()
    if n_bytes > FREE_BYTES and dataset.nbytes > _MAX_ARRAY_RATIO * stored and not dataset.is_virtual:
        raise LimitError(f"{what} are claimed, but the file holds only {stored:,} bytes of them. It is damaged.")


def load(dataset: h5py.Dataset, label: str) -> Any:
    """Read an array, unless it claims a size that cannot be."""
    check_claim(dataset, label)
    return dataset[()]


def load_names(group: h5py.Group, key: str, label: str) -> list[str]:
    """Read a list of names within :func:`open_hdf5`."""
    names = vector(group, key)
    check_claim(names, label, of_names=True)
    return [as_text(name) for name in names[()].tolist()]


def as_text(value: Any) -> str:
    """Spell a stored value; the parts of a list, such as a lineage, are joined by semicolons."""
    if isinstance(value, list | np.ndarray):
        return "; ".join(filter(None, (as_text(part).strip() for part in value)))
    text = value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)
    return composed(text)


def load_rows(group: h5py.Group, shape: tuple[int, int], label: str) -> sparse.csr_matrix:
    """Read a CSR matrix within :func:`open_hdf5`."""
    parts = [vector(group, key) for key in ("data", "indices", "indptr")]
    if len(parts[2]) != shape[0] + 1:
        raise OSError(f"it names {shape[0]:,} samples, but holds counts for {len(parts[2]) - 1:,}")
    if any(part.dtype.kind not in kinds for part, kinds in zip(parts, ("biuf", "iu", "iu"), strict=True) if len(part)):
        raise OSError(f"{group.name} does not hold a matrix of numbers")
    data, indices, indptr = (load(part, label) for part in parts)
    if (indptr[1:] < indptr[:-1]).any() or indptr[-1] != len(data):
        raise OSError(f"{group.name}/indptr does not fit the entries")
    try:
        matrix = sparse.csr_matrix((data, indices, indptr), shape=shape)
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise OSError(error) from None
    return matrix
