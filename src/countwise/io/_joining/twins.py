"""Find files that hold the same cells or samples again, by their counts.

A copy is left out. Between two ways of counting the same reads only the user can choose. A file that the user named
is always read, with a warning if it is a twin.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats
from ..._core.checks import listing
from .._files.source import Source
from .._formats.tools import BRACKEN_REPORT
from .._layout.sheet import without_endings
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
#: An empty droplet has less than this share of a cell's counts, and all together less than so many times the cells'.
_EMPTY_DEPTH, _MOST_AMBIENT = 0.1, 3
#: Whole files are compared in so many features. A pair needs some with so many counts, which seldom tie by chance.
_COMPARED_FEATURES, _FEWEST_DEEP_FEATURES, _DEEP = 200, 50, 20
_MOST_LANES = 32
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
    if all(table.of_cells for _, table in files):
        return _without(_twin_matrices(files), files, asked)
    kept = _without(_copies(files), _with_shared_summaries(files), asked)
    return _without(_recounts(kept), kept, asked)


def _without(twins: Iterable[Twin], files: Sequence[Read], asked: Collection[str]) -> Sequence[Read]:
    spare: set[int] = set()
    for twin in twins:
        file, other = files[twin.spare][0], files[twin.other][0]
        if twin.spare in spare or twin.other in spare:
            continue
        if file.label in asked:
            logger.warning("%s and %s: %s. Was one sample read twice?", other.label, file.label, twin.evidence)
        elif twin.is_copy:
            logger.warning("Left out %s, which repeats %s: %s.", file.label, other.label, twin.evidence)
            spare.add(twin.spare)
        else:
            raise same_cells_error([other, file], twin.evidence)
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


def _copies(files: Sequence[Read]) -> Iterator[Twin]:
    """Compare whole samples. A merged table is kept before the files that it was made from, and those before copies."""
    seen: dict[tuple[object, ...], tuple[int, str]] = {}
    ranks = [(-len(table.obs), len(file.folders), len(file.label)) for file, table in files]
    for k in sorted(range(len(files)), key=ranks.__getitem__):
        file, table = files[k]
        # Few counts recur by chance, and are a copy only below a file of the same name.
        places = [(*folders, file.name) for folders in accumulate([(folder,) for folder in file.folders], initial=())]
        repeats = []
        for name, content, n_counts in zip(table.obs.index, _contents(table), table.counts.getnnz(axis=1), strict=True):
            name = name or without_endings(file.name)
            keys = [(content,)] if n_counts >= _TOO_MANY_FOR_CHANCE else [(content, *place) for place in places]
            seen.setdefault(keys[-1], (k, name))
            other, other_name = next(seen[key] for key in keys if key in seen)
            if other != k:
                repeats.append(Twin(k, other, f"the samples {other_name!r} and {name!r} have the same counts"))
        if len(repeats) == len(table.obs):
            yield repeats[0]
        elif repeats:
            logger.warning("%s: %s. Was one sample read twice?", file.label, repeats[0].evidence)


def _contents(table: Table) -> Iterator[int]:
    """Yield a hash of each sample's counts."""
    counts = table.counts
    for first, last in pairwise(counts.indptr):
        features, values = counts.indices[first:last], counts.data[first:last].astype(np.int64)
        if table.is_partial:  # Each such table has features of its own.
            yield hash(frozenset(zip(table.var.index[features], values.tolist(), strict=True)))
        else:
            yield hash((features.astype(np.int64).tobytes(), values.tobytes()))


def _with_shared_summaries(files: Sequence[Read]) -> Sequence[Read]:
    """Give a merged table the unassigned reads of the files that it was made from."""
    counted = [table for _, table in files if table.summary is not None]
    if len(counted) in (0, len(files)):
        return files
    known = pd.concat([table.summary for table in counted]).set_axis([*chain.from_iterable(map(_contents, counted))])
    known = known[~known.index.duplicated()]
    completed = []
    for file, table in files:
        if table.summary is None and len(table.obs) > 1:
            table = replace(table, summary=known.reindex(list(_contents(table))))
        completed.append((file, table))
    return completed


def _recounts(files: Sequence[Read]) -> Iterator[Twin]:
    """Find reruns, and lanes beside their sum, by each file's totals of some well-counted features."""
    tables = [table for _, table in files]
    if any(table.var is not tables[0].var for table in tables):
        return
    deep = np.flatnonzero(2 * sum(map(_feature_totals, tables)) >= _DEEP * len(tables))
    compared = deep[:: len(deep) // _COMPARED_FEATURES + 1]
    totals = np.array([_feature_totals(table)[compared] for table in tables])
    for k, own in enumerate(totals):
        for other in np.flatnonzero(_are_reruns(own, totals[:k])).tolist():
            yield Twin(k, other, "their counts differ by far less than counting noise", is_copy=False)
        if lanes := _lanes_of(own, totals):
            names = listing((files[lane][0].label for lane in lanes), 4)
            yield Twin(k, lanes[0], f"{files[k][0].label} is the sum of {names}", is_copy=False)


def _feature_totals(table: Table) -> Floats:
    return np.asarray(table.counts.sum(axis=0, dtype=np.float64)).ravel()


def _are_reruns(own: Floats, others: Floats) -> Bools:
    """Separate reads of even one library differ by counting noise: (a - b)^2 is a + b on average."""
    is_deep = own + others >= _DEEP
    n_deep = is_deep.sum(axis=1)
    distances = (own - others) ** 2 / np.maximum(own + others, 1)
    n_close = (is_deep & (distances < _FAR_CLOSER**2)).sum(axis=1)
    is_close = (2 * n_close > n_deep) & (distances.sum(axis=1) < n_deep)
    return is_close & (n_deep >= _FEWEST_DEEP_FEATURES) & distances.any(axis=1)


def _lanes_of(own: Floats, others: Floats) -> list[int]:
    """Return the files that add up to exactly ``own``, if any do. Least squares picks them from the smaller ones."""
    smaller = np.flatnonzero((others <= own).all(axis=1) & (others < own).any(axis=1))
    if not 2 <= len(smaller) <= _MOST_LANES or np.count_nonzero(own) < _FEWEST_DEEP_FEATURES:
        return []
    lanes = smaller[np.linalg.lstsq(others[smaller].T, own)[0] > 0.5]
    return lanes.tolist() if (others[lanes].sum(axis=0) == own).all() else []


def _twin_matrices(files: Sequence[Read]) -> Iterator[Twin]:
    """Compare the cells that have one barcode. Barcodes alone say nothing: all raw matrices of a kit have the same."""
    tables = [table for _, table in files]
    depths = [np.asarray(table.counts.sum(axis=1)).ravel() for table in tables]
    probes = [np.argsort(-own, kind="stable")[:_PROBES] for own in depths]
    spellings = _spellings([table.obs.index[rows] for table, rows in zip(tables, probes, strict=True)])
    owners = np.repeat(np.arange(len(tables)), list(map(len, probes)))
    probe_rows = np.concatenate(probes)
    copies = []
    recounts = []
    for k, table in enumerate(tables):
        rows = np.maximum(*map(table.obs.index.get_indexer, spellings))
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
        is_extra = ~tables[whole].obs.index.isin(np.concatenate(_spellings(parts)))
        # Beyond a filtered matrix lie empty droplets, beyond a run's samples multiplets, and beyond a subset cells.
        n_kept = len(is_extra) - is_extra.sum()
        is_subset = is_extra.sum() > (_FEW_MORE_CELLS * n_kept if len(parts) == 1 else n_kept)
        loses_cells = is_subset and not _are_empty_droplets(depths[whole][is_extra], depths[whole][~is_extra])
        evidence = "their shared cells have the same counts"
        if lost := depths[whole][is_extra].sum():
            evidence += f"; {is_extra.sum():,} of its barcodes, with {lost:,} counts, are in no smaller matrix"
        yield Twin(whole, part, evidence, is_copy=not loses_cells)
    yield from recounts


def _spellings(barcodes: Sequence[pd.Index]) -> tuple[pd.Index, pd.Index]:
    """Return barcodes without and with the ``-1`` that Cell Ranger appends, and other programs drop."""
    bare = barcodes[0].append(list(barcodes[1:])).str.removesuffix("-1")
    return bare, bare + "-1"


def _are_empty_droplets(depths: Array, of_cells: Array) -> bool:
    is_shallow = np.median(depths) < _EMPTY_DEPTH * np.median(of_cells)
    return bool(is_shallow and depths.sum() < _MOST_AMBIENT * of_cells.sum())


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
    if ours.sum() < _FAR_CLOSER * theirs.sum():  # A far deeper library of like cells has all their features too.
        return False
    by_depth = np.argsort(theirs.getnnz(axis=1), kind="stable")
    seen, found = ours[by_depth[:-1]].astype(bool), theirs[by_depth].astype(bool)
    n_missed = seen.nnz - seen.multiply(found[:-1]).nnz
    n_missed_by_chance = seen.nnz - seen.multiply(found[1:]).nnz
    return n_missed_by_chance >= _TOO_MANY_FOR_CHANCE / _FAR_CLOSER and n_missed < _FAR_CLOSER * n_missed_by_chance
