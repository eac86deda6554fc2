"""What a format is, and what it is shown in order to recognise and read a file."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

from anndata import AnnData

from .._files.source import Source
from .._layout.request import Request
from .._layout.table import Table
from .._parsing.cells import Cells, open_cells
from .._parsing.hdf5 import is_hdf5, open_hdf5


@dataclass(frozen=True)
class InputFile:
    """One file, with the views of it that several formats need, each made once."""

    source: Source
    request: Request

    @property
    def label(self) -> str:
        """What messages call the file."""
        return self.source.label

    @cached_property
    def hdf5_keys(self) -> frozenset[str] | None:
        """The names at the root, if it is an HDF5 file."""
        if not is_hdf5(self.source):
            return None
        with open_hdf5(self.source) as file:
            return frozenset(map(str, file))

    def holds(self, *keys: str) -> bool:
        """Say whether it is an HDF5 file with all these names at its root."""
        return self.hdf5_keys is not None and self.hdf5_keys.issuperset(keys)

    @cached_property
    def cells(self) -> Cells:
        """Its rows, if it is text, a workbook or Parquet."""
        return open_cells(self.source, encoding=self.request.encoding, sheet=self.request.sheet)


@dataclass(frozen=True)
class FileFormat:
    """A format of single files, which are joined if there are several. It has a use for the named ``options``."""

    name: str
    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile], Table | AnnData]
    options: Collection[str] = ()
    is_hdf5: bool = False
