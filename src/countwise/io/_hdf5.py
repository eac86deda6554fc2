"""Open HDF5 files and load their arrays, with damage reported as the users' file's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
from scipy import sparse

from .._core.checks import check_fits
from ._files import DamagedError, Source


def is_hdf5(source: Source) -> bool:
    """Say whether a file starts as HDF5 does."""
    return source.start().startswith(b"\x89HDF\r\n\x1a\n")


@contextmanager
def open_hdf5(source: Source) -> Iterator[h5py.File]:
    """Open a file, which may be compressed or a member of an archive."""
    place = source.in_place()
    try:
        with h5py.File(place, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        if isinstance(error, BlockingIOError):  # Another program has it open for writing.
            raise
        raise DamagedError(f"{source.label} is truncated or damaged ({error}). Copy or write it again.") from None


def load(dataset: h5py.Dataset) -> Any:
    """Read an array, unless it claims a size that cannot fit."""
    check_fits(dataset.nbytes, f"The array {dataset.name}", "The file is damaged, or too large for this machine.")
    return dataset[()]


def load_rows(group: h5py.Group, shape: tuple[int, int]) -> sparse.csr_matrix:
    """Read a CSR matrix within :func:`open_hdf5`."""
    arrays = tuple(load(group[part]) for part in ("data", "indices", "indptr"))
    try:
        matrix = sparse.csr_matrix(arrays, shape=shape)
        matrix.check_format(full_check=True)
    except ValueError as error:
        raise OSError(error) from None
    return matrix
