"""Join the tables of several files, most often one for each sample."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.checks import listing
from ..._core.engine.threads import progress
from .._files.folders import FoundFiles
from .._files.source import DamagedError, LimitError, NoCountsError, Source
from .._layout.counts import normalisation_in
from .._layout.sheet import without_endings
from .._layout.table import Table, as_labels, first_repeat, names_index
from .choosing import refuse_alternatives, sample_names
from .twins import without_twins

logger = logging.getLogger("countwise")


def read_each(gathered: FoundFiles, read: Callable[[Source], Table], names: Sequence[str] | None = None) -> Table:
    """Read and join the files. One with a rare ending that holds no counts of the same features is left out."""
    endings = Counter(_ending(file) for file in gathered.files)
    usual = max(endings.values())
    needed = [file.label in gathered.asked or endings[_ending(file)] == usual for file in gathered.files]
    by_need = sorted(range(len(needed)), key=lambda k: not needed[k])
    tables: dict[int, Table] = {}
    first: tuple[Source, Table] | None = None
    with progress(len(needed), "Reading files", "files") as advance:
        for k in by_need:
            file = gathered.files[k]
            try:
                table = read(file)
                first = first or (file, table)
                tables[k] = _aligned(file, table, *first)
            except ValueError as error:
                is_something_else = isinstance(error, NoCountsError) or normalisation_in(file.name, ())
                is_stray = is_something_else and file.label not in gathered.asked
                is_last_hope = not tables and k == by_need[-1]
                if is_last_hope or (needed[k] and not is_stray) or isinstance(error, DamagedError | LimitError):
                    raise
                logger.warning("Left out %s, which does not hold counts like the other files. %s", file.label, error)
            advance(1)
    read_files = [(gathered.files[k], tables[k]) for k in sorted(tables)]
    files, kept = zip(*without_twins(read_files, gathered.asked), strict=True)
    return _joined(files, kept, names)


def _ending(file: Source) -> str:
    return PurePosixPath(file.name).suffix.lower()


def _feature_keys(tables: Sequence[Table]) -> list[pd.Index]:
    """Identify features by their ids, if all tables have them: two taxa, or two genes, may share a name."""
    keys = {table.key for table in tables}
    key = keys.pop() if len(keys) == 1 else None
    return [table.var.index if key is None else pd.Index(table.var[key].astype(str)) for table in tables]


def _aligned(file: Source, table: Table, first_file: Source, first: Table) -> Table:
    """Put the features in the order of the first file's, and share its ``var``."""
    strands = {table.measure, first.measure}
    if len(strands) > 1 and strands <= {"unstranded", "forward", "reverse"}:
        raise ValueError(
            f"By their totals, {first_file.label} is {first.measure} and {file.label} is {table.measure}. To read "
            f"them alike, pass strand={first.measure!r} or strand={table.measure!r}."
        )
    ours, theirs = _feature_keys([table, first])
    if ours.equals(theirs):
        return replace(table, var=first.var)
    if not (table.is_partial and first.is_partial):
        for has, lacks, extra in (
            (first_file, file, theirs.difference(ours, sort=False)),
            (file, first_file, ours.difference(theirs, sort=False)),
        ):
            if len(extra):
                raise ValueError(
                    f"{lacks.label} lacks features that {has.label} has: {listing(extra, 4)}. It may be truncated, or "
                    "counted against another annotation; if it is not a sample, pass a list of the files that are."
                )
    if not (ours.is_unique and theirs.is_unique):
        raise ValueError(f"{file.label} and {first_file.label} repeat feature names, and in a different order.")
    if table.is_partial and first.is_partial:
        return table
    return replace(table, counts=table.counts[:, ours.get_indexer(theirs)].sorted_indices(), var=first.var)


def _joined(files: Sequence[Source], tables: Sequence[Table], given: Sequence[str] | None) -> Table:
    first = tables[0]
    if all(table.of_cells for table in tables) and (given is not None or len(tables) > 1):
        if given is None:
            refuse_alternatives(files, "")
        obs = _cells(tables, sample_names(files) if given is None else given)
        named_after_files = False
    else:
        obs, named_after_files = _samples(files, tables, given)
    counts, var = _stacked(tables)
    positions = [table.spatial for table in tables if table.spatial is not None]
    if 0 < len(positions) < len(tables):
        lacking = next(file for file, table in zip(files, tables, strict=True) if table.spatial is None)
        logger.warning("%s has no positions of spots, so obsm['spatial'] is left out.", lacking.label)
    spatial = np.concatenate(positions) if len(positions) == len(tables) else None
    summary = _summary(files, tables)
    return replace(
        first, counts=counts, obs=obs, var=var, summary=summary, spatial=spatial, named_after_files=named_after_files
    )


def _stacked(tables: Sequence[Table]) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """Stack the counts, over the union of the features if each table lists only those that it saw."""
    if len(tables) == 1:
        return tables[0].counts, tables[0].var
    if all(table.var is tables[0].var for table in tables):
        return sparse.vstack([table.counts for table in tables], format="csr"), tables[0].var
    keys = _feature_keys(tables)
    all_keys = keys[0].append(keys[1:])
    is_new = ~all_keys.duplicated()
    union = all_keys[is_new]
    pieces = []
    for table, own in zip(tables, keys, strict=True):
        columns = union.get_indexer(own)[table.counts.indices]
        pieces.append(
            sparse.csr_matrix((table.counts.data, columns, table.counts.indptr), (len(table.obs), len(union)))
        )
    var = _concatenated([table.var for table in tables], is_new)
    return sparse.vstack(pieces, format="csr").sorted_indices(), var


def _concatenated(frames: Sequence[pd.DataFrame], kept: np.ndarray | slice = slice(None)) -> pd.DataFrame:
    """Join frames by rows, into columns that can be stored: a mixture of types becomes labels."""
    frame = pd.concat(frames).iloc[kept].copy()
    for key in frame:
        if not isinstance(frame[key].dtype, pd.CategoricalDtype) and not pd.api.types.is_numeric_dtype(frame[key]):
            frame[key] = as_labels(["" if pd.isna(value) else str(value) for value in frame[key].astype(object)])
    return frame


def _cells(tables: Sequence[Table], samples: Sequence[str]) -> pd.DataFrame:
    """Record each cell's sample and barcode, and put the sample before the barcodes unless they are distinct."""
    obs = _concatenated([table.obs for table in tables])
    codes = np.repeat(np.arange(len(tables)), [len(table.obs) for table in tables])
    barcodes = obs.index.tolist()
    # Parse's own column tells the biological samples within each sublibrary.
    obs["library" if "sample" in obs else "sample"] = pd.Categorical.from_codes(codes, names_index(samples))
    obs["barcode"] = as_labels(barcodes)
    if obs.index.is_unique:
        return obs
    return obs.set_axis(
        names_index([f"{samples[k]}_{barcode}" for k, barcode in zip(codes.tolist(), barcodes, strict=True)])
    )


def _samples(
    files: Sequence[Source], tables: Sequence[Table], given: Sequence[str] | None
) -> tuple[pd.DataFrame, bool]:
    """Name the samples, and say whether all are called after their files."""
    stems = _file_names(files, tables) if given is None else given
    if given is not None and (several := [f.label for f, t in zip(files, tables, strict=True) if len(t.obs) > 1]):
        raise ValueError(f"{several[0]} holds several samples, so one name cannot be given to it.")
    # A heading that several files share, such as "counts" or "aligned.bam", names no sample.
    uses = Counter(name for table in tables for name in table.obs.index.tolist())
    own = [
        given is None and (len(table.obs) != 1 or (table.obs.index[0] != "" and uses[table.obs.index[0]] == 1))
        for table in tables
    ]
    parts = [table.obs.index.tolist() if keep else [stem] for table, stem, keep in zip(tables, stems, own, strict=True)]
    names = [name for part in parts for name in part]
    if repeat := first_repeat(names):
        holders = [file.label for file, part in zip(files, parts, strict=True) for _ in part]
        raise ValueError(
            f"{holders[repeat[0]]} and {holders[repeat[1]]} give the duplicate sample name {names[repeat[0]]!r}. "
            "Leave one out or rename it."
        )
    obs = _concatenated([table.obs for table in tables]).set_axis(names_index(names))
    return obs, given is None and not any(own)


def _summary(files: Sequence[Source], tables: Sequence[Table]) -> pd.DataFrame | None:
    if all(table.summary is None for table in tables):
        return None
    frames = [pd.DataFrame(index=range(len(table.obs))) if table.summary is None else table.summary for table in tables]
    summary = pd.concat(frames)
    for file, frame in zip(files, frames, strict=True):
        if len(frame) == 1 and frame.shape[1] < summary.shape[1]:  # Merging leaves them out on purpose.
            logger.warning("%s lacks summary rows that other files have: check that it was not cut short.", file.label)
            break
    return summary


def _file_names(files: Sequence[Source], tables: Sequence[Table]) -> list[str]:
    """Call each sample after its file, or after its folder if the files have one name."""
    stems = [table.stem for table in tables if table.stem is not None]
    if len(set(stems)) == len(files):
        return stems
    names = [file.name for file in files]
    if len(set(names)) == 1 and len(files) > 1:
        return _folder_names(files)
    shared = {_ending(file) for file in files}
    if len(shared) == 1 and len(files) > 1 and shared.pop()[1:].isalpha():
        names = [name.rsplit(".", 1)[0] for name in names]
    return [without_endings(name) for name in names]


def _folder_names(files: Sequence[Source]) -> list[str]:
    """Take the nearest folders that differ: ``S1`` of ``S1/salmon/quant.sf``."""
    ways = [file.folders for file in files]
    while all(len(way) > 1 for way in ways) and len({way[-1] for way in ways}) == 1:
        ways = [way[:-1] for way in ways]
    return [way[-1] if way else "" for way in ways]
