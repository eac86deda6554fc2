"""Tests of groups in the layout that scanpy's ``rank_genes_groups`` readers take: record arrays, a field a group."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.design.labels import Labels

#: scanpy's name and type for a column of the flat table.
_RANKED = {
    "names": ("feature", object),
    "scores": ("score", np.float32),
    "logfoldchanges": ("log2_fold_change_pooled", np.float32),
    "pvals": ("pvalue", np.float64),
    "pvals_adj": ("pvalue_adj", np.float64),
}
#: HDF5 describes a record type in one message of 64 KiB, with this much for each field besides its name.
_HEADER_BYTES, _FIELD_BYTES = 65_400, 52
_TOO_MANY_FIELDS = 1000
NOT_SAVED = "Too many groups to save in scanpy's layout. The table 'results' holds the same values."


class WideRecords(np.recarray):
    """A record array with more fields than a file can describe. anndata saves a note in its place."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _as_wide, (self.view(np.recarray),)


def rank_layout(results: pd.DataFrame, groups: list[str]) -> dict[str, Array]:
    """Repeat a flat table, which lists the same number of features for each of ``groups``, as scanpy stores it.

    Unlike a key or a column, the name of a field may hold a slash.
    """
    if "" in groups:
        raise ValueError(
            "A group is named by the empty string, which scanpy's layout cannot hold. Rename it, or make those "
            "labels missing."
        )
    padded_names = sum(len(group.encode()) // 8 * 8 + 8 for group in groups)
    is_wide = len(groups) >= _TOO_MANY_FIELDS or padded_names + _FIELD_BYTES * len(groups) > _HEADER_BYTES
    layout = {}
    for field, (column, dtype) in _RANKED.items():
        records = _records(results[column].to_numpy(dtype).reshape(len(groups), -1), groups)
        layout[field] = _as_wide(records) if is_wide else records
    return layout


def _records(values: Array, groups: list[str]) -> Array:
    """Make each row of ``values`` a field."""
    fields = np.dtype([(group, values.dtype) for group in groups])
    if not values.dtype.hasobject:
        return np.array(values.T, order="C").view(fields)[:, 0].view(np.recarray)
    # numpy allows no view of references, and fills `empty` records with them five times slower than `zeros`.
    records = np.zeros(values.shape[1], fields)
    for group, row in zip(groups, values, strict=True):
        records[group] = row
    return records.view(np.recarray)


def named_groups(column: pd.Series, groups: Labels, within: Labels | None) -> pd.Categorical | None:
    """Return each row's label as the layout names it, for scanpy's plots, or ``None`` if ``column`` already does."""
    if within is not None:
        names = [f"{stratum}|{group}" for stratum in within.names for group in groups.names]
        labelled = (within.codes >= 0) & (groups.codes >= 0)
        codes = np.where(labelled, within.codes * len(groups.names) + groups.codes, -1)
        if len(set(names)) < len(names):
            raise ValueError(
                f"The labels of {within.source} and {groups.source} clash when joined by '|'. Rename some."
            )
        return pd.Categorical.from_codes(codes, pd.Index(names)).remove_unused_categories()
    if all(isinstance(label, str) for label in column.dropna().unique()):
        return None
    return pd.Categorical.from_codes(groups.codes, pd.Index(groups.names))


def _as_wide(records: Array) -> Array:
    _teach_anndata()
    return records.view(WideRecords)


@cache
def _teach_anndata() -> None:
    """Register the writer of `WideRecords`. anndata has no public way to do so."""
    import h5py
    import zarr
    from anndata._io.specs import _REGISTRY, IOSpec

    def write_note(store: Any, key: str, _records: WideRecords, *, _writer: Any, **_: Any) -> None:
        _writer.write_elem(store, key, NOT_SAVED)

    for store_type in (h5py.Group, zarr.Group):
        _REGISTRY.register_write(store_type, WideRecords, IOSpec("string", "0.2.0"))(write_note)
