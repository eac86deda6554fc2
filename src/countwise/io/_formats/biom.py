"""BIOM tables in HDF5 (versions 2.0 and 2.1) and JSON (1.0). Its TSV form is an ordinary table."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from .._files.source import Source
from .._layout.table import Table, annotation_frame, checked_table
from .._parsing.hdf5 import as_text, check_claim, load, load_names, load_rows, open_hdf5, vector
from .._parsing.text import whole_text
from .base import FileFormat, InputFile


def is_json(file: InputFile) -> bool:
    """Say whether a file starts as a JSON object does."""
    return file.source.starts_with(rb'\s*\{\s*("|$)')


def _read_hdf5(stored: InputFile) -> Table:
    source = stored.source
    with open_hdf5(source) as file:
        for axis in ("sample", "observation"):
            check_claim(vector(file, f"{axis}/ids"), source.label, of_names=True)
        shape = len(file["sample/ids"]), len(file["observation/ids"])
        if "shape" in file.attrs and np.ravel(file.attrs["shape"]).tolist() != [shape[1], shape[0]]:
            raise OSError(
                f"its shape is {file.attrs['shape']}, but it names {shape[1]:,} rows and {shape[0]:,} columns"
            )
        matrix = load_rows(file["sample/matrix"], shape, source.label)
        obs, var = (_hdf5_frame(file[axis], source.label) for axis in ("sample", "observation"))
    return checked_table(matrix, obs, var, source.label, fractions=stored.request.round_estimates)


def _hdf5_frame(axis: h5py.Group, label: str) -> pd.DataFrame:
    names = load_names(axis, "ids", label)
    metadata = axis.get("metadata", {})
    if isinstance(metadata, h5py.Dataset):
        columns = _json_metadata(metadata, label)
    else:
        arrays = {key: item for key, item in metadata.items() if isinstance(item, h5py.Dataset) and item.ndim}
        columns = [
            (key.replace("@@SLASH@@", "/"), list(map(as_text, load(item, label)))) for key, item in arrays.items()
        ]
    for key, cells in columns:
        if len(cells) != len(names):
            raise OSError(f"{axis.name} has {len(names):,} ids, but {len(cells):,} values of {key!r}")
    return annotation_frame(columns, names, label)


def _json_metadata(dataset: h5py.Dataset, label: str) -> list[tuple[str, list[str]]]:
    """Read the metadata of BIOM 2.0, which is one JSON text with a record for each id."""
    try:
        texts = np.ravel(load(dataset, label))
        return _record_columns((json.loads(as_text(texts[0])) if len(texts) else None) or [])
    except (json.JSONDecodeError, TypeError, AttributeError, RecursionError) as error:
        raise OSError(f"{dataset.name} is not a JSON list of records: {error}") from None


def _record_columns(records: Sequence[dict[str, Any] | None]) -> list[tuple[str, list[str]]]:
    filled = [record or {} for record in records]
    keys = dict.fromkeys(key for record in filled for key in record)
    return [(key, [as_text(record.get(key)) for record in filled]) for key in keys]


def _read_json(file: InputFile) -> Table:
    source = file.source
    text = whole_text(source, file.request.encoding)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        place = f"{source.label}, line {error.lineno}, column {error.colno}"
        raise ValueError(f"{place}: not valid JSON ({error.msg}). The file may be truncated.") from None
    except (RecursionError, ValueError) as error:
        raise _damaged(source, error) from None
    try:
        obs, var = (_json_frame(document[axis], source.label) for axis in ("columns", "rows"))
        shape, data = (len(var), len(obs)), np.array(document["data"], np.float64)
        if tuple(map(float, document.get("shape", shape))) != shape:
            raise ValueError(f"its shape is {document['shape']}, but it names {shape[0]} rows and {shape[1]} columns")
        if _is_dense(document, data, shape):
            matrix = sparse.coo_matrix(data.reshape(shape) if not data.size else data)
        else:
            entries = data.reshape(len(data), 3)
            places = entries[:, :2]
            if not ((places >= 0) & (places < shape) & (places == np.floor(places))).all():
                raise ValueError("an entry lies outside the table")
            matrix = sparse.coo_matrix((entries[:, 2], tuple(places.T.astype(np.int64))), shape=shape)
    except KeyError as error:
        raise ValueError(
            f"{source.label} is JSON, but not a BIOM table, and holds no counts: it lacks the field {error}."
        ) from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise _damaged(source, error) from None
    return checked_table(matrix.T, obs, var, source.label, fractions=file.request.round_estimates)


def _is_dense(document: dict[str, Any], data: np.ndarray, shape: tuple[int, int]) -> bool:
    """Early versions of biom-format left out the matrix type. The shape of the data then tells, if it fits only one."""
    if "matrix_type" in document:
        return bool(document["matrix_type"].lower() == "dense")
    if data.shape != shape or not data.size:
        return False
    places = data[:, :2]
    if shape[1] == 3 and (places < shape).all() and len(np.unique(places, axis=0)) == len(places):
        raise KeyError("matrix_type")
    return True


def _json_frame(entries: Sequence[dict[str, Any]], label: str) -> pd.DataFrame:
    columns = _record_columns([entry.get("metadata") for entry in entries])
    return annotation_frame(columns, [as_text(entry["id"]) for entry in entries], label)


def _damaged(source: Source, error: Exception) -> ValueError:
    return ValueError(f"{source.label} is a truncated or damaged BIOM table ({error}). Copy or write it again.")


BIOM_HDF5 = FileFormat("BIOM 2", lambda file: file.holds("observation"), _read_hdf5, ("round_estimates",), is_hdf5=True)
BIOM_JSON = FileFormat("BIOM 1", is_json, _read_json, ("round_estimates",))
