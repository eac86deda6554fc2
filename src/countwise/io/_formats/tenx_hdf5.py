"""The HDF5 files of 10x Genomics' Cell Ranger and Space Ranger, in both layouts."""

from __future__ import annotations

from dataclasses import replace

import h5py
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from ..._core.checks import alternatives, listing
from .._files.source import Source
from .._layout.table import Table, as_labels, checked_table, names_index
from .._parsing.hdf5 import is_hdf5, load_names, load_rows, open_hdf5
from .base import FileFormat, InputFile
from .names import gene_frame
from .spatial import with_positions


def is_tenx(source: Source) -> bool:
    """Say whether a file is HDF5 with a matrix of barcodes."""
    if not is_hdf5(source):
        return False
    with open_hdf5(source) as root:
        return bool(_matrices(root))


def _matrices(root: h5py.File) -> dict[str, h5py.Group]:
    """Return the one group of Cell Ranger 3 and later, or the group of each genome before that."""
    groups = {name: item for name, item in root.items() if isinstance(item, h5py.Group) and "barcodes" in item}
    return {"matrix": groups["matrix"]} if "matrix" in groups else groups


def _read(file: InputFile) -> Table:
    wanted = file.request.genome
    with open_hdf5(file.source) as root:
        groups = _matrices(root)
        tables = {
            name: _read_group(group, name, file)
            for name, group in groups.items()
            if wanted not in groups or name == wanted
        }
    table = _side_by_side(tables, file.label)
    if wanted is not None:
        table = _of_genome(table, wanted, [name for name in groups if name != "matrix"], file.label)
    return with_positions(replace(table, of_cells=True, key="gene_ids"), file.source, file.request.encoding)


def _read_group(group: h5py.Group, name: str, file: InputFile) -> Table:
    label = file.label
    is_new = "features" in group
    keys = ("features/id", "features/name", "features/feature_type") if is_new else ("genes", "gene_names")
    barcodes = load_names(group, "barcodes", label)
    ids, symbols, *types = features = [load_names(group, key, label) for key in keys]
    if any(len(column) != len(ids) for column in features):
        raise OSError("the features' ids, names and types differ in number")
    genomes = [] if is_new else [name] * len(ids)
    if getattr(group.get("features/genome"), "shape", None) == (len(ids),):
        genomes = load_names(group, "features/genome", label)
    var = gene_frame(
        ids, symbols, types[0] if types else None, [("genome", as_labels(genomes))] if genomes else [], label
    )
    counts = load_rows(group, (len(barcodes), len(ids)), label)
    obs = pd.DataFrame(index=names_index(barcodes))
    return checked_table(counts, obs, var, label, fractions=file.request.round_estimates)


def _side_by_side(tables: dict[str, Table], label: str) -> Table:
    """Join the genomes of an old file, as later versions of Cell Ranger do themselves."""
    first, *others = tables.values()
    if not others:
        return first
    if not all(table.obs.index.equals(first.obs.index) for table in others):
        options = " or ".join(f"genome={name!r}" for name in tables)
        raise ValueError(f"{label} holds several genomes, each with its own cells: {listing(tables)}. Pass {options}.")
    var = pd.concat([table.var for table in tables.values()]).astype({"genome": "category"})
    counts = sparse.hstack([table.counts for table in tables.values()], format="csr")
    return replace(first, counts=counts, var=var.set_axis(make_index_unique(var.index)))


def _of_genome(table: Table, wanted: str, groups: list[str], label: str) -> Table:
    genomes = table.var["genome"].astype(object) if "genome" in table.var else pd.Series(dtype=object)
    kept = (genomes == wanted).to_numpy()
    if not kept.any():
        raise ValueError(
            f"{label} has no genome {wanted!r}. {alternatives(wanted, groups or genomes.dropna().unique())}"
        )
    return replace(table, counts=table.counts[:, kept], var=table.var[kept].copy())


TENX_HDF5 = FileFormat(
    "10x HDF5", lambda file: is_tenx(file.source), _read, ("genome", "round_estimates"), is_hdf5=True
)
