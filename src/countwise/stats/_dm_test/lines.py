"""The rows of each group in each batch, and the pass that takes them to each comparison's cumulants.

A line is the rows of one target group in one batch of one stratum. It is compared with that batch's background: the
reference's rows there, or against the rest all rows. Without batches, a stratum is one batch.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.design.comparisons import Design
from ..._core.design.replicates import distinct
from ..._core.engine.matrix import Matrix, map_strata
from ..._core.engine.threads import map_tasks
from .permutation import DEPTH, SIZE, Backgrounds, Cumulants, cumulants, sum_weights
from .scores import Moments, Plan, Rows

#: The levels of some comparisons' features, by the slot of the group.
Levels = Mapping[int, Array]


class Lines:
    """The lines in the order of their groups' ``slots``, and the batches in the order of their strata.

    Each stratum has ``width`` slots, of which the last is no target's. Rows in the slot -1 take no part.
    """

    def __init__(self, design: Design, slots: Ints, width: int, depths: Ints) -> None:
        self.against_rest = design.reference is None
        self.width = width
        used = slots >= 0
        is_target = used & (slots % width < width - 1)
        labels = np.zeros(len(slots), np.int64) if design.batches is None else design.batches.codes
        #: Each row's batch, which here is one stratum's part of the user's.
        self.row_batches = np.full(len(slots), -1)
        (self.batch_strata, _), self.row_batches[used] = distinct(design.strata[used], labels[used])
        lines = np.full(len(slots), -1)
        (self.slots, self.batches), lines[is_target] = distinct(slots[is_target], self.row_batches[is_target])
        self.rows = Rows(depths, lines, np.where(is_target & (not self.against_rest), -1, self.row_batches))
        #: The `sum_weights` of each line, and of what it is compared with.
        self.group = sum_weights(lines, len(self.slots), depths)
        self.others = sum_weights(self.rows.backgrounds, len(self.batch_strata), depths)[self.batches]
        if self.against_rest:
            self.others -= self.group

    def of_slot(self, slot: int) -> slice:
        """Return the lines of a group."""
        return slice(*np.searchsorted(self.slots, [slot, slot + 1]).tolist())

    def meet_other_side(self) -> Bools:
        """Say for each row whether its batch holds both sides of some comparison."""
        return np.isin(self.row_batches, self.batches[self.others[:, SIZE] > 0])

    def depth_shares(self) -> Floats:
        """Return each line's share of the counts that it and its reference have together."""
        return self.group[:, DEPTH] / (self.group[:, DEPTH] + self.others[:, DEPTH])

    def compare(self, matrix: Matrix, levels: Levels) -> list[Cumulants]:
        """Return the cumulants of some comparisons from one pass, which holds the sums of all their lines."""
        moments = self._moments(matrix, self.rows, levels, levels)
        return self._cumulants(levels, moments, (moments, self._batches_of(levels)), matrix.n_jobs)

    def compare_dealt(self, matrix: Matrix, parcels: Sequence[Levels]) -> list[list[Cumulants]]:
        """Do as :meth:`compare` for any number of parcels, in two passes.

        One sums the backgrounds. The other deals the groups' rows out, so that few lines are held at a time.
        """
        everyone = {slot: levels for parcel in parcels for slot, levels in parcel.items()}
        backgrounds = (self._moments(matrix, self.rows, {}, everyone), self._batches_of(everyone))
        parcel_of = np.full(len(self.slots) + 1, -1)
        for number, parcel in enumerate(parcels):
            parcel_of[self._lines_of(parcel)] = number
        process = partial(self._compare_parcel, parcels, backgrounds)
        return map_strata(matrix.unwidened(), parcel_of[self.rows.lines], len(parcels), process)

    def _compare_parcel(
        self, parcels: Sequence[Levels], backgrounds: tuple[Moments, Ints], number: int, part: Matrix | None, rows: Ints
    ) -> list[Cumulants]:
        assert part is not None  # Every comparison has members.
        moments = self._moments(part, Rows(*(column[rows] for column in self.rows)), parcels[number], {})
        return self._cumulants(parcels[number], moments, backgrounds, n_jobs=1)

    def _lines_of(self, levels: Levels) -> Ints:
        spans = map(self.of_slot, levels)
        return np.array([line for span in spans for line in range(span.start, span.stop)], np.int64)

    def _batches_of(self, levels: Levels) -> Ints:
        return np.unique(self.batches[self._lines_of(levels)])

    def _moments(self, matrix: Matrix, rows: Rows, own: Levels, opposed: Levels) -> Moments:
        """Sum the lines of the comparisons ``own``, and the backgrounds of the comparisons ``opposed``."""
        lines, batches = self._lines_of(own), self._batches_of(opposed)
        by_stratum: dict[int, list[Array]] = {}
        for slot, levels in opposed.items():
            by_stratum.setdefault(slot // self.width, []).append(levels)
        ranges = {stratum: (np.min(part, axis=0), np.max(part, axis=0)) for stratum, part in by_stratum.items()}
        plan = Plan.of([own[slot] for slot in self.slots[lines]], [ranges[s] for s in self.batch_strata[batches]])
        row_lines = _places(rows.lines, lines, len(self.slots))
        row_backgrounds = _places(rows.backgrounds, batches, len(self.batch_strata))
        row_lines = np.where((row_lines < 0) & (row_backgrounds >= 0), len(lines) + row_backgrounds, row_lines)
        return Moments.of(matrix, plan, Rows(rows.depths, row_lines, row_backgrounds))

    def _cumulants(
        self, levels: Levels, own: Moments, backgrounds: tuple[Moments, Ints], n_jobs: int
    ) -> list[Cumulants]:
        """Join the sums of the comparisons' lines with those of the ``backgrounds``, given with their batches."""
        moments, batches = backgrounds
        slots = list(levels)
        spans = list(map(self.of_slot, slots))
        bounds = np.cumsum([0, *(span.stop - span.start for span in spans)])

        def join(number: int) -> Cumulants:
            span = spans[number]
            numbers = np.searchsorted(batches, self.batches[span])
            opposed = Backgrounds(moments, numbers, levels[slots[number]], self.against_rest)
            return cumulants(self.group[span], self.others[span], own.of_lines(bounds[number], len(numbers)), opposed)

        return map_tasks(join, range(len(slots)), n_jobs=n_jobs, label="dm_test")


def _places(codes: Ints, chosen: Ints, n_codes: int) -> Ints:
    """Return the place of each of ``codes`` among the ``chosen`` ones, or -1."""
    places = np.full(n_codes + 1, -1)
    places[chosen] = np.arange(len(chosen))
    return places[codes]
