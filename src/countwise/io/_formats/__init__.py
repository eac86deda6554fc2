"""The formats that are read, one module each. To add one, write its module and enter it in ``FORMATS``."""

from __future__ import annotations

from ..._core.checks import listing
from .._files.foreign import hdf5_kind, refuse_foreign
from . import biom, gct, loom, matrix_market, mothur, stored, tables, tenx_hdf5, tools
from .base import FileFormat, InputFile

#: The first that recognises something reads it. Any text is a table at last.
FORMATS: tuple[FileFormat, ...] = (
    stored.H5AD,
    stored.H5MU,
    tenx_hdf5.TENX_HDF5,
    biom.BIOM_HDF5,
    loom.LOOM,
    matrix_market.MATRIX_MARKET,
    biom.BIOM_JSON,
    gct.GCT,
    mothur.MOTHUR,
    tools.TOOL_TABLE,
    tables.TABLE,
)


def format_of_file(file: InputFile) -> FileFormat:
    """Return a file's format, or say what the file is if it is not read."""
    if file.hdf5_keys is None:
        refuse_foreign(file.source)
    for known in FORMATS:
        if known.is_hdf5 == (file.hdf5_keys is not None) and known.recognises(file):
            return known
    keys = file.hdf5_keys or frozenset()
    kind = hdf5_kind(keys) or f"an HDF5 file, but not of a format that is read here. It holds {listing(sorted(keys))}"
    raise ValueError(f"{file.label} is {kind}.")
