"""Find files that hold the same cells or samples again, by their counts.

A copy is left out. Between two ways of counting the same reads only the user can choose. A file that the user named
is always read, with a warning if it is a twin.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from .._files.source import Source
from .._formats.tools import BRACKEN_REPORT
from .._layout.matching import without_endings
from .._layout.table import Table
from .choosing import same_cells_error, sample_path

logger = logging.getLogger("countwise")

Read: TypeAlias = tuple[Source, Table]

#: Two samples do not agree in so many nonzero counts by chance.
_TOO_MANY_FOR_CHANCE = 20
#: The deepest cells of each matrix are sought in the others.
_PROBES = 50
#: Two counts of the same reads differ by less than this share of what separate cells or samples differ by.
_FAR_CLOSER = 0.1
#: A matrix may have this share more cells than its only copy, as after a stricter filter, and still be left out.
_FEW_MORE_CELLS = 0.1
#: Bracken's results are made from Kraken's, and so are what a folder of both was run for; best first.
_REFINED = ("Bracken", BRACKEN_REPORT)


class Twin(NamedTuple):
    """File ``spare`` holds what file ``other`` does. Unless it ``is_copy``, it is no more spare than that."""

    spare: int
    other: int
    evidence: str
    is_copy: bool = True


def without_twins(files: Sequence[Read], asked: Collection[str]) -> Sequence[Read]:
    """Leave out the files that hold others' cells or samples again."""
    if len(files) == 1:
        return files
    files = _of_one_profiler(files, asked)
    are_cells = all(table.of_cells for _, table in files)
    spare: set[int] = set()
    for twin in _twin_matrices(files) if are_cells else _twin_samples(files):
        file, other = files[twin.spare][0], files[twin.other][0]
        if twin.spare in spare or twin.other in spare:
            continue
        if file.label in asked:
            logger.warning("%s and %s: %s. Was one sample read twice?", other.label, file.label, twin.evidence)
        elif twin.is_copy:
            logger.warning("Left out %s, which repeats %s: %s.", file.label, other.label, twin.evidence)
            spare.add(twin.spare)
        else:
            raise same_cells_error([other, file])
    return [read for k, read in enumerate(files) if k not in spare]


def _of_one_profiler(files: Sequence[Read], asked: Collection[str]) -> Sequence[Read]:
    """Keep the taxonomic profiles of one program and rank, since each of the others counts the same reads again."""
    files = _with_shallow_reports_as_krakens(files)
    methods = [f"{table.profiler} at rank {table.rank}" if table.rank else table.profiler for _, table in files]
    sizes = Counter(
        method for method, (_, table) in zip(methods, files, strict=True) if method for _ in table.obs.index
    )
    if len(sizes) < 2:
        return files
    examples = [f"{method} ({files[methods.index(method)][0].label})" for method in sizes]
    problem = f"There are profiles of several kinds, which may be of the same samples: {'; '.join(examples)}."
    if all(file.label in asked for file, _ in files):
        logger.warning("%s Check that no sample is read twice.", problem)
        return files
    refined = next((name for name in _REFINED if any(table.profiler == name for _, table in files)), None)
    best = {method for method, (_, table) in zip(methods, files, strict=True) if table.profiler == refined}
    if len(best) != 1 or sizes[method := best.pop()] < max(sizes.values()):
        raise ValueError(f"{problem} Pass a list of the files to read.")
    logger.warning("%s Read only those of %s. To read others, pass a list of them.", problem, method)
    return [read for read, own in zip(files, methods, strict=True) if own in (method, "")]


def _with_shallow_reports_as_krakens(files: Sequence[Read]) -> Sequence[Read]:
    """Take reports that look like Bracken's for Kraken's, as a blank's may be, if none was made from those here."""
    krakens = [table for _, table in files if table.profiler == "Kraken"]
    reports = [table for _, table in files if table.profiler == BRACKEN_REPORT]
    if not krakens or any(_may_refine(report, kraken) for report in reports for kraken in krakens):
        return files
    return [
        (file, replace(table, profiler="Kraken", rank="") if table.profiler == BRACKEN_REPORT else table)
        for file, table in files
    ]


def _may_refine(report: Table, kraken: Table) -> bool:
    """Bracken only moves reads to taxa that Kraken found, so each of them keeps at least its own."""
    if len(report.obs) > 1 or len(kraken.obs) > 1 or not (report.key and kraken.key):
        return True  # Combined tables are not compared.
    ours, theirs = (
        pd.Series(table.counts.toarray()[0], table.var[table.key].astype(str)).groupby(level=0).sum()
        for table in (report, kraken)
    )
    ours = ours[ours > 0]
    return bool((ours >= theirs.reindex(ours.index)).all() and ours.sum() <= theirs.sum())


def _twin_samples(files: Sequence[Read]) -> Iterator[Twin]:
    """Compare whole samples. A merged table is kept before the files that it was made from, and those before copies."""
    seen: dict[int, tuple[int, str]] = {}
    by_place: dict[tuple[str, ...], int] = {}
    ranks = [(-len(table.obs), len(file.folders), len(file.label)) for file, table in files]
    for k in sorted(range(len(files)), key=ranks.__getitem__):
        file, table = files[k]
        repeats = []
        for name, content in zip(table.obs.index, _contents(table), strict=True):
            name = name or without_endings(file.name)
            if content is not None and (first := seen.setdefault(content, (k, name)))[0] != k:
                repeats.append(Twin(k, first[0], f"the samples {first[1]!r} and {name!r} have the same counts"))
        if len(repeats) == len(table.obs):
            yield repeats[0]
        elif repeats:
            logger.warning("%s: %s. Was one sample read twice?", file.label, repeats[0].evidence)
        # A result of the same name in a sample's subfolder may be a rerun, or too small to have been told above.
        folders = file.folders
        above = (by_place.get((*folders[:depth], file.name)) for depth in range(len(folders)))
        for other in (other for other in above if other is not None and files[other][1].var is table.var):
            if len(table.obs) == len(files[other][1].obs) and not repeats:
                yield from _rerun(k, other, table.counts.toarray(), files[other][1].counts.toarray())
        by_place[*folders, file.name] = k


def _contents(table: Table) -> Iterator[int | None]:
    """Yield a hash of each sample's counts, or ``None`` if they are few enough to recur by chance."""
    counts = table.counts
    for first, last in zip(counts.indptr[:-1], counts.indptr[1:], strict=True):
        features, values = counts.indices[first:last], counts.data[first:last].astype(np.int64)
        if last - first < _TOO_MANY_FOR_CHANCE:
            yield None
        elif table.is_partial:  # Each such table has features of its own.
            yield hash(frozenset(zip(table.var.index[features], values.tolist(), strict=True)))
        else:
            yield hash((features.astype(np.int64).tobytes(), values.tobytes()))


def _rerun(spare: int, other: int, ours: Array, theirs: Array) -> Iterator[Twin]:
    """Separate reads of even one library differ by counting noise: (a - b)^2 is a + b on average."""
    totals = ours.astype(np.float64) + theirs
    distances = (ours - theirs)[totals > 0].astype(np.float64) ** 2 / totals[totals > 0]
    if len(distances) and not distances.any():
        yield Twin(spare, other, "they have the same counts")
    elif len(distances) >= _TOO_MANY_FOR_CHANCE and np.median(distances) < _FAR_CLOSER**2 and distances.mean() < 1:
        yield Twin(spare, other, "their counts differ by far less than counting noise", is_copy=False)


def _twin_matrices(files: Sequence[Read]) -> Iterator[Twin]:
    """Compare the cells that have one barcode. Barcodes alone say nothing: all raw matrices of a kit have the same."""
    tables = [table for _, table in files]
    depths = [np.asarray(table.counts.sum(axis=1)).ravel() for table in tables]
    probes = [np.argsort(-own, kind="stable")[:_PROBES] for own in depths]
    barcodes = pd.Index(np.concatenate([table.obs.index[rows] for table, rows in zip(tables, probes, strict=True)]))
    owners = np.repeat(np.arange(len(tables)), list(map(len, probes)))
    probe_rows = np.concatenate(probes)
    copies = []
    recounts = []
    for k, table in enumerate(tables):
        rows = table.obs.index.get_indexer(barcodes)
        for owner in set(owners[rows >= 0].tolist()) - {k}:
            shared = (owners == owner) & (rows >= 0)
            ours, theirs = tables[owner].counts[probe_rows[shared]], table.counts[rows[shared]]
            if ours.shape != theirs.shape or not ours.nnz:
                continue
            if not (ours != theirs).nnz:
                is_whole = shared.sum() == len(probes[owner])
                if ours.nnz >= _TOO_MANY_FOR_CHANCE or (is_whole and _may_be_a_part(files[owner], files[k])):
                    copies.append(sorted((owner, k), key=lambda k: _preference(files[k])))
            elif _are_reads_of(ours, theirs):
                recounts.append(Twin(k, owner, "their cells have the same reads", is_copy=False))
    for part, whole in sorted(set(map(tuple, copies)), key=lambda pair: (_preference(files[pair[0]]), pair)):
        parts = [tables[other].obs.index for other in {other for other, same in copies if same == whole}]
        is_extra = ~tables[whole].obs.index.isin(parts[0].append(parts[1:]))
        # Beyond a filtered matrix lie empty droplets, beyond a run's samples multiplets, and beyond a subset cells.
        n_kept = len(is_extra) - is_extra.sum()
        is_subset = is_extra.sum() > (_FEW_MORE_CELLS * n_kept if len(parts) == 1 else n_kept)
        loses_cells = is_subset and np.median(depths[whole][is_extra]) >= np.median(depths[part]) / 2
        evidence = "their shared cells have the same counts"
        if lost := depths[whole][is_extra].sum():
            evidence += f"; {is_extra.sum():,} of its barcodes, with {lost:,} counts, are in no smaller matrix"
        yield Twin(whole, part, evidence, is_copy=not loses_cells)
    yield from recounts


def _preference(read: Read) -> tuple[int, int, int, str]:
    """Order matrices of the same cells: a filtered one before the raw one, and a run's samples before their pool."""
    file, table = read
    return len(table.obs), len(sample_path(file)), len(file.label), file.label


def _may_be_a_part(part: Read, whole: Read) -> bool:
    """Say whether equal cells are evidence however few their counts: among more cells, or in another's subfolder."""
    inner, outer = sample_path(part[0]), sample_path(whole[0])
    return len(part[1].obs) < len(whole[1].obs) or (len(outer) < len(inner) and inner[: len(outer)] == outer)


def _are_reads_of(ours: sparse.csr_matrix, theirs: sparse.csr_matrix) -> bool:
    """Say whether each cell has the features that we saw in it, far more fully than its neighbour in depth does."""
    by_depth = np.argsort(theirs.getnnz(axis=1), kind="stable")
    seen, found = ours[by_depth[:-1]].astype(bool), theirs[by_depth].astype(bool)
    n_missed = seen.nnz - seen.multiply(found[:-1]).nnz
    n_missed_by_chance = seen.nnz - seen.multiply(found[1:]).nnz
    return n_missed_by_chance >= _TOO_MANY_FOR_CHANCE / _FAR_CLOSER and n_missed < _FAR_CLOSER * n_missed_by_chance
