"""The test of one bin: what a thread or a Dask worker does in :func:`countwise.io.screen_splash`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats
from ..._core.checks import check_integer
from ..._core.design.labels import Labels
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.random import State
from ...stats._oasis.batches import Layout
from ...stats._oasis.procedure import Overdispersion, Plan, screen_tables
from .counts import AnchorCounts, Label, merge
from .outputs import Columns
from .run import Bin
from .sequences import decode, encode
from .targets import describe_targets

#: Targets that the table of all anchors shows of each.
_TOP_TARGETS = 2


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
