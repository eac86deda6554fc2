"""The two passes of :func:`countwise.io.screen_splash` over the bins, on threads or on a Dask client.

The first finds the samples, and meets a damaged bin before any time has gone into testing. The second tests.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats
from ..._core.checks import check_integer
from ..._core.design.labels import Labels
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.spill import Spill
from ..._core.engine.threads import progress, run_threads, stream_on
from ..._core.numerics.random import State
from ...stats._oasis.batches import Layout
from ...stats._oasis.procedure import Overdispersion, Plan, screen_tables
from .._files.source import open_source
from .anchors import describe_targets
from .counts import AnchorCounts, Label, decode, encode, fingerprints, merge
from .outputs import Columns
from .run import Bin, Run

if TYPE_CHECKING:
    from distributed import Client

P = TypeVar("P")

#: The fingerprints of anchors are compared in so many ranges, one at a time.
_N_RANGES = 32
#: Targets that the table of all anchors shows of each.
_TOP_TARGETS = 2


@dataclass(frozen=True)
class Workers:
    """Threads, or a Dask client if there is one."""

    n_jobs: int
    client: Client | None

    def threads_a_bin(self, n_bins: int) -> int:
        """Return the threads that one bin may use while the others run."""
        return 1 if self.client is not None else max(1, self.n_jobs // n_bins)

    def run(
        self, task: Callable[[Bin], Iterator[P]], bins: Sequence[Bin], keep: Callable[[int, P], object], label: str
    ) -> None:
        """Call ``keep(number of the bin, piece)`` in this process, for each piece that ``task`` yields of a bin."""
        if (client := self.client) is not None:
            with client.get_executor(pure=False) as executor:
                tasks = [_BinTask(task, file) for file in bins]
                results = stream_on(executor, _BinTask.run, tasks, partial(_bins_in_flight, client), label)
                for number, pieces in enumerate(results):
                    for piece in pieces:
                        keep(number, piece)
            return
        waiting = iter(range(len(bins)))

        def steps() -> Iterator[object]:
            """Take bins in turn. An error or Ctrl-C stops each thread at its next piece."""
            for number in waiting:
                yield from (keep(number, piece) for piece in task(bins[number]))
                advance(1)

        with progress(len(bins), label, "bins") as advance:
            run_threads(list, [steps() for _ in range(min(self.n_jobs, len(bins)))], 0, "")


def _bins_in_flight(client: Client) -> int:
    """Hand a cluster two bins at a time for each of its threads. Finished ones would otherwise pile up there."""
    return 2 * sum(client.nthreads().values())


class _BinTask:
    """A task and its bin. It is no dataclass, which Dask would take apart, and reads a packed bin only when sent."""

    def __init__(self, task: Callable[[Bin], Iterator[Any]], file: Bin) -> None:
        self.task = task
        self.file = file

    def __getstate__(self) -> dict[str, Any]:
        """Refer to a file by its whole path, or carry its bytes if it is a member of an archive."""
        source = self.file.source
        if source.on_disk is not None:
            source = open_source(source.on_disk.absolute())
        else:
            with source.open_packed() as packed:
                source = replace(source, open_packed=partial(io.BytesIO, packed.read()))
        return {"task": self.task, "file": replace(self.file, source=source)}

    def run(self) -> list[Any]:
        return list(self.task(self.file))


@dataclass(frozen=True)
class Survey:
    """The labels of all bins, the number of anchors, and the files in which an anchor's rows lie apart."""

    labels: list[Label]
    n_anchors: int
    scattered: frozenset[str]


class _BinSurvey(NamedTuple):
    """One bin's labels, and the sorted, distinct fingerprints of its anchors."""

    labels: set[Label]
    anchors: Array
    is_scattered: bool


def survey_run(run: Run, workers: Workers, folder: Path) -> Survey:
    """Read every bin once, and make sure that no anchor lies in two. The fingerprints wait in ``folder``."""
    labels: set[Label] = set()
    scattered: set[str] = set()
    spill = Spill[tuple[int, Array]](folder / "anchors")
    range_starts = np.arange(1, _N_RANGES, dtype=np.uint64) * np.uint64(2**64 // _N_RANGES)

    def keep(number: int, found: _BinSurvey) -> None:
        labels.update(found.labels)
        if found.is_scattered:
            scattered.add(run.bins[number].source.name)
        for k, part in enumerate(np.split(found.anchors, np.searchsorted(found.anchors, range_starts))):
            if len(part):
                spill.put(k, (number, part), rank=number)

    workers.run(_survey_bin, run.bins, keep, "Checking SPLASH bins")
    if not labels:
        raise run.no_counts()
    n_anchors = 0
    for places in filter(None, map(spill.places, range(_N_RANGES))):
        parts = dict(map(spill.take, places))
        every = np.sort(np.concatenate(list(parts.values())))
        n_anchors += len(every)
        for fingerprint in every[1:][every[1:] == every[:-1]]:
            holders = [run.bins[number] for number, part in parts.items() if fingerprint in part]
            _refuse_shared_anchor(fingerprint, holders, run)
    return Survey(sorted(labels), n_anchors, frozenset(scattered))


def _survey_bin(file: Bin) -> Iterator[_BinSurvey]:
    labels: set[Label] = set()
    found = [np.empty(0, np.uint64)]
    for chunk in file.chunks():
        labels.update(chunk.labels)
        found.append(fingerprints(chunk.anchors))
    every = np.sort(np.concatenate(found))
    repeats = np.flatnonzero(every[1:] == every[:-1])
    yield _BinSurvey(labels, np.delete(every, repeats), len(repeats) > 0)


def _refuse_shared_anchor(fingerprint: np.uint64, holders: list[Bin], run: Run) -> None:
    """Raise an error, unless it is different anchors that have the fingerprint."""
    first_holder: dict[str, Bin] = {}
    for file in holders:
        for chunk in file.chunks(again=True):
            for anchor in decode(chunk.anchors[fingerprints(chunk.anchors) == fingerprint]):
                if (first := first_holder.setdefault(anchor, file)) is not file:
                    length = " Check that anchor_length is the run's --anchor_len." if run.naming.joined else ""
                    raise ValueError(
                        f"The anchor {anchor} lies in both {first.source.label} and {file.source.label}, so these "
                        f"are not bins of one run, and cannot be tested apart.{length} Files that share anchors can "
                        "be read together by read_splash."
                    )


@dataclass(frozen=True)
class Filters:
    """The checked arguments that choose anchors; see :func:`countwise.io.screen_splash`."""

    fdr: float
    min_samples: int
    min_counts: int
    min_effect_size: float

    def __post_init__(self) -> None:
        check_integer("min_samples", self.min_samples, 0)
        check_integer("min_counts", self.min_counts, 0)
        for name in ("fdr", "min_effect_size"):
            if not isinstance(value := getattr(self, name), int | float | np.number) or not 0 <= value <= 1:
                raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")

    def passing(self, pvalues: Floats, effect_sizes: Floats) -> Bools:
        """Say which anchors have a table that is significant and strong enough, given groups x anchors of both."""
        return np.any((pvalues <= self.fdr) & (effect_sizes >= self.min_effect_size), axis=0)


class Candidates(NamedTuple):
    """Anchors that would pass without a correction, with the figures of their tables as groups x anchors."""

    file: str
    counts: AnchorCounts
    pvalues: Floats
    effect_sizes: Floats


class Tested(NamedTuple):
    """What is left of a chunk of a bin. Without anchors to test, it has only ``n_listed``."""

    n_listed: int
    pvalues: Floats
    spread: Overdispersion
    candidates: Candidates | None = None
    #: Its rows of the table of all anchors, if that is wanted.
    rows: Columns | None = None


@dataclass(frozen=True)
class Screening:
    """All that the test of a bin needs to know of the call and of the other bins."""

    plan: Plan
    seed: State
    #: Each label's place among the samples of the whole run.
    rows: dict[Label, int]
    groups: Labels | None
    listed: Array | None
    filters: Filters
    scattered: frozenset[str]
    wants_table: bool
    n_jobs: int

    def __call__(self, file: Bin) -> Iterator[Tested]:
        """Test a bin a chunk at a time, or whole if an anchor's rows lie apart in it."""
        label = file.source.label
        chunks = (chunk.among(self.listed) for chunk in file.chunks(again=True))
        if file.source.name in self.scattered:
            yield self._test(label, merge([(label, chunk) for chunk in chunks]))
        else:
            yield from (self._test(label, chunk) for chunk in chunks)

    def tables(self, counts: AnchorCounts, n_jobs: int) -> tuple[Matrix, Layout]:
        """Lay counts out as ``tl.oasis_test`` would those of the whole run."""
        layout = Layout.of_sets(len(self.rows), self.groups, counts.of_anchor, decode(counts.anchors))
        return as_matrix(counts.on_rows(self.rows), "screen_splash", n_jobs=n_jobs, allow_empty=True), layout

    def _test(self, label: str, listed: AnchorCounts) -> Tested:
        counts = listed.select(self._deep_enough(listed))
        if not len(counts.anchors):
            return Tested(len(listed.anchors), np.empty(0), Overdispersion(0, 0))
        matrix, layout = self.tables(counts, self.n_jobs)
        results, spread = screen_tables(matrix, layout, self.plan, self.seed)

        pvalues = results["pvalue"].reshape(-1, len(counts.anchors))
        effect_sizes = results["effect_size"].reshape(pvalues.shape)
        hopeful = self.filters.passing(pvalues, effect_sizes)
        candidates = Candidates(label, counts.select(hopeful), pvalues[:, hopeful], effect_sizes[:, hopeful])
        rows = self._table_rows(counts, results) if self.wants_table else None
        return Tested(len(listed.anchors), results["pvalue"], spread, candidates if hopeful.any() else None, rows)

    def _deep_enough(self, counts: AnchorCounts) -> Bools:
        """Apply the filters on a table's margins. The test is conditional on those, so they cannot bias it."""
        n_anchors = len(counts.anchors)
        if not (self.filters.min_samples or self.filters.min_counts):
            return np.ones(n_anchors, bool)
        is_tested = np.ones(len(self.rows), bool) if self.groups is None else self.groups.codes >= 0
        if self.plan.design is not None:
            is_tested &= self.plan.design.groups.codes >= 0
        entries = counts.on_rows(self.rows)[is_tested].tocoo()
        shape = (entries.shape[0], n_anchors)
        depths = sparse.csc_matrix((entries.data.astype(np.int64), (entries.row, counts.of_anchor[entries.col])), shape)
        n_counts = np.asarray(depths.sum(axis=0)).ravel()
        return (np.diff(depths.indptr) >= self.filters.min_samples) & (n_counts >= self.filters.min_counts)

    def _table_rows(self, counts: AnchorCounts, results: Columns) -> Columns:
        n_anchors = len(counts.anchors)
        starts = np.append(0, np.cumsum(np.bincount(counts.of_anchor)))
        totals = np.bincount(counts.matrix.indices, counts.matrix.data, len(counts.of_anchor)).astype(np.float64)
        described = describe_targets(starts, totals, counts.targets, counts.of_target, _TOP_TARGETS)
        if self.groups is None:
            return {"anchor": counts.anchors, **results, **described}
        group, anchor = np.divmod(np.arange(len(results["pvalue"])), n_anchors)
        names = {"anchor": counts.anchors[anchor], "group": encode(self.groups.names)[group]}
        return names | results | {name: column[anchor] for name, column in described.items()}
