"""Loom: a dense matrix of features x cells in HDF5, with an array for each annotation."""

from __future__ import annotations

import html
import logging
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.checks import alternatives, listing
from .._files.source import check_memory
from .._layout.table import Table, annotation_frame, as_labels, checked_table
from .._parsing.hdf5 import load, load_names, open_hdf5
from .base import FileFormat, InputFile

logger = logging.getLogger("countwise")

#: The attributes that hold the names, as loompy, anndata and Seurat write them.
_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "barcode", "Barcode", "index", "_index")
_FEATURE_NAMES = (
    "Gene",
    "var_names",
    "gene_names",
    "gene_name",
    "Accession",
    "gene_id",
    "target_name",
    "index",
    "_index",
)
_VALUES_AT_ONCE = 1 << 23
#: A row, a column and a value, and then the same in the checked matrix.
_BYTES_AN_ENTRY = 32


def _read(file: InputFile) -> Table:
    with open_hdf5(file.source) as root:
        matrix = _chosen_matrix(root, file)
        if not isinstance(matrix, h5py.Dataset) or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise OSError(f"{matrix.name} is not a matrix of numbers")
        var = _frame(root["row_attrs"], _FEATURE_NAMES, matrix.shape[0], file.label)
        obs = _frame(root["col_attrs"], _CELL_NAMES, matrix.shape[1], file.label)
        counts = _sparse_transposed(matrix, file.label)
    table = checked_table(counts, obs, var, file.label, fractions=file.request.round_estimates)
    return replace(table, of_cells=True, measure="".join(file.request.column))


def _chosen_matrix(root: h5py.File, file: InputFile) -> Any:
    layers = root["layers"] if isinstance(root.get("layers"), h5py.Group) else {}
    if not file.request.column:
        if len(layers):
            logger.info("%s: read the main matrix. column= chooses a layer: %s.", file.label, listing(layers))
        return root["matrix"]
    wanted = ",".join(file.request.column)
    if wanted not in list(layers):
        raise ValueError(f"column names {wanted!r}, which is no layer of {file.label}. {alternatives(wanted, layers)}")
    return layers[wanted]


def _frame(group: h5py.Group, usual_keys: tuple[str, ...], size: int, label: str) -> pd.DataFrame:
    items = group.items() if isinstance(group, h5py.Group) else ()
    arrays = {key: item for key, item in items if isinstance(item, h5py.Dataset) and item.shape == (size,)}
    texts = [key for key, item in arrays.items() if item.dtype.kind in "OS"]
    name_key = next((key for key in (*usual_keys, *texts) if key in arrays), None)
    if name_key is None:
        raise ValueError(f"{label} is a loom file, but {group.name} has no list of {size:,} names.")
    columns = [
        (key, as_labels(_texts(group, key, label)) if key in texts else load(item, label))
        for key, item in arrays.items()
        if key != name_key and item.dtype.kind in "OSbiuf"
    ]
    return annotation_frame(columns, _texts(group, name_key, label), label)


def _texts(group: h5py.Group, key: str, label: str) -> list[str]:
    """Read text, of which loompy stores all that is not ASCII as XML does: ``na&#239;ve``."""
    return [html.unescape(text) if "&#" in text else text for text in load_names(group, key, label)]


def _sparse_transposed(matrix: h5py.Dataset, label: str) -> sparse.csr_matrix:
    """Read whole chunks of cells at a time, so that the matrix is never dense."""
    n_features, n_cells = matrix.shape
    chunk = matrix.chunks[1] if matrix.chunks else 1
    step = max(_VALUES_AT_ONCE // max(n_features, 1) // chunk, 1) * chunk
    value_type = (
        np.promote_types(matrix.dtype, np.float32) if matrix.dtype.kind == "f" else matrix.dtype.newbyteorder("=")
    )
    pieces = [sparse.csr_matrix((0, n_features), dtype=value_type)]
    for start in range(0, n_cells, step):
        pieces.append(sparse.csr_matrix(matrix[:, start : start + step].astype(value_type, copy=False).T))
        n_entries = sum(piece.nnz for piece in pieces)
        check_memory(_BYTES_AN_ENTRY * n_entries, f"{label}: {n_entries:,} counts", "Use a machine with more memory.")
    return sparse.vstack(pieces, format="csr")


LOOM = FileFormat(
    "loom",
    lambda file: file.holds("matrix", "row_attrs", "col_attrs"),
    _read,
    ("column", "round_estimates"),
    is_hdf5=True,
)
