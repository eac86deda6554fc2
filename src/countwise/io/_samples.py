"""Join the tables of several files, most often one for each sample."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import pandas as pd
from scipy import sparse

from .._core.checks import listing
from .._core.threads import progress
from ._files import DamagedError, LimitError, Source
from ._folders import Gathered
from ._matching import without_endings
from ._table import Table, first_repeat, names_index

logger = logging.getLogger("countwise")


def read_each(gathered: Gathered, read: Callable[[Source], Table], names: Sequence[str] | None = None) -> Table:
    """Read and join the files. One with a rare ending that holds no counts of the same features is left out."""
    endings = Counter(_ending(file) for file in gathered.files)
    usual = max(endings.values())
    needed = [file.label in gathered.asked or endings[_ending(file)] == usual for file in gathered.files]
    tables: dict[int, Table] = {}
    first: tuple[Source, Table] | None = None
    with progress(len(needed), "Reading files", "files") as advance:
        for k in sorted(range(len(needed)), key=lambda k: not needed[k]):
            file = gathered.files[k]
            try:
                table = read(file)
                first = first or (file, table)
                tables[k] = _aligned(file, table, *first)
            except ValueError as error:
                if needed[k] or isinstance(error, DamagedError | LimitError):
                    raise
                logger.warning("Left out %s, which does not hold counts like the other files. %s", file.label, error)
            advance(1)
    order = sorted(tables)
    return _joined([gathered.files[k] for k in order], [tables[k] for k in order], names)


def _ending(file: Source) -> str:
    return PurePosixPath(file.name).suffix.lower()


def _aligned(file: Source, table: Table, first_file: Source, first: Table) -> Table:
    """Put the features in the order of the first file's, and share its ``var``."""
    ours, theirs = table.var.index, first.var.index
    if ours.equals(theirs):
        return replace(table, var=first.var)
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
    return replace(table, counts=table.counts[:, ours.get_indexer(theirs)].sorted_indices(), var=first.var)


def _joined(files: Sequence[Source], tables: Sequence[Table], given: Sequence[str] | None) -> Table:
    stems = _file_names(files) if given is None else given
    if given is not None and (several := [f.label for f, t in zip(files, tables, strict=True) if len(t.obs) > 1]):
        raise ValueError(f"{several[0]} holds several samples, so one name cannot be given to it.")
    # A heading that several files share, such as "counts" or "aligned.bam", names no sample.
    uses = Counter(name for table in tables for name in table.obs.index)
    own = [
        given is None and (len(table.obs) > 1 or (table.obs.index[0] != "" and uses[table.obs.index[0]] == 1))
        for table in tables
    ]
    parts = [table.obs.index if keep else [stem] for table, stem, keep in zip(tables, stems, own, strict=True)]
    names = [name for part in parts for name in part]
    if repeat := first_repeat(names):
        holders = [file.label for file, part in zip(files, parts, strict=True) for _ in part]
        raise ValueError(
            f"{holders[repeat[0]]} and {holders[repeat[1]]} give the duplicate sample name {names[repeat[0]]!r}. "
            "Leave one out or rename it."
        )
    obs = pd.concat([table.obs for table in tables]).set_axis(names_index(names))
    obs = obs.astype({key: "category" for key in obs if not pd.api.types.is_numeric_dtype(obs[key])})
    summary = None
    if any(table.summary is not None for table in tables):
        frames = [pd.DataFrame(index=range(len(t.obs))) if t.summary is None else t.summary for t in tables]
        summary = pd.concat(frames)
        if summary.isna().any(axis=None):
            short = next(f for f, frame in zip(files, frames, strict=True) if frame.shape[1] < summary.shape[1])
            logger.warning("%s lacks summary rows that other files have: check that it was not cut short.", short.label)
    counts = sparse.vstack([table.counts for table in tables], format="csr") if tables[1:] else tables[0].counts
    return Table(counts, obs, tables[0].var, summary, named_after_files=given is None and not any(own))


def _file_names(files: Sequence[Source]) -> list[str]:
    """Call each sample after its file, or after its folder if the files have one name."""
    names = [file.name for file in files]
    if len(set(names)) == 1 and len(files) > 1:
        return [file.path.parent.name for file in files]
    shared = {_ending(file) for file in files}
    if len(shared) == 1 and len(files) > 1 and shared.pop()[1:].isalpha():
        names = [name.rsplit(".", 1)[0] for name in names]
    return [without_endings(name) for name in names]
