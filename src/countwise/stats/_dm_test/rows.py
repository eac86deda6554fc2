"""Comparisons in which every row is a replicate. All groups and strata share the same two passes.

The first finds the depths, counts and histogram, from which levels, fold changes and the fit follow. The second sums
the scores.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.design.comparisons import Comparison, Design, UntestableError
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.concentration import Profile
from ..._core.numerics.jit import simd_kernel
from ..._core.numerics.jit.vectors import add_to_row, allocate, prefetch
from .._dm.fit import fit_concentration
from .._dm.histogram import Collector, Histogram, pooled_composition, pooled_terms
from .permutation import Cumulants, cumulants
from .scores import Moments, Plan, Rows, highest_level, preferred_levels

R = TypeVar("R")

#: Comparisons times features that one second pass serves; a thread keeps 64 bytes for each.
SUMS_PER_PASS = 1 << 21
#: A group with at most this share of its reference's counts hardly moves the reference's composition.
_MINOR = 0.1

#: What the first pass sums: counts, samples with a count, and the sum of sqrt(depth / count) over those.
COUNTS, NONZERO, RARITY = range(3)
#: With one to spare, a feature's sums are one vector.
_WIDTH = 4

logger = logging.getLogger("countwise")


class Side(NamedTuple):
    """The samples on one side of a comparison."""

    #: Of each sample; all are positive.
    depths: Ints
    total_depth: int
    #: Of each feature, as are the fields below.
    n_counts: Floats
    n_nonzero: Floats
    #: The side's pooled composition. Pairs enter both sides with the same weight, so that donors cancel.
    shares: Floats


class Evidence(NamedTuple):
    """A comparison reduced to what its p-values and fold changes depend on."""

    group: Side
    others: Side
    #: The concentration fitted to the two sides together.
    alpha0: float
    cumulants: Cumulants
    n_pairs: int = 0
    #: Each pair's term of the statistic, (n_features, n_pairs), if the test is to go through all their signs.
    pair_terms: Floats | None = None
    #: For replicates of unequal depth: the group's, all, and the group's expected counts, in units of a burst.
    counting: Floats | None = None


def compare_rows(
    matrix: Matrix, design: Design, alpha0: float | None, conclude: Callable[[Comparison, Evidence], R]
) -> list[R | UntestableError]:
    """Return ``conclude(comparison, evidence)`` for each comparison of the design, or why it was skipped."""
    surveyed = _Surveyed(matrix, design, alpha0)
    outcomes = {comparison: design.attempt(surveyed.check, comparison) for comparison in design.comparisons}
    testable = [comparison for comparison, refusal in outcomes.items() if refusal is None]
    concluded: dict[Comparison, R] = {}
    step = max(SUMS_PER_PASS // matrix.shape[1], 1)
    for first in range(0, len(testable), step):
        batch = testable[first : first + step]
        concluded.update(zip(batch, surveyed.compare(batch, conclude), strict=True))
    return [concluded[comparison] if refusal is None else refusal for comparison, refusal in outcomes.items()]


class _Surveyed:
    """A matrix after the first pass.

    A slot holds the rows of one target group in one stratum. Each stratum has one more, for the reference or for
    the groups that are not tested.
    """

    def __init__(self, matrix: Matrix, design: Design, alpha0: float | None) -> None:
        self.matrix = matrix
        self.design = design
        self.alpha0 = alpha0
        self.against_rest = design.reference is None
        self.width = len(design.targets) + 1
        self.places = np.full(len(design.groups.names) + 1, self.width - 1)
        self.places[list(design.targets)] = np.arange(len(design.targets))
        self.slots = np.where(design.strata < 0, -1, design.strata * self.width + self.places[design.groups.codes])
        n_slots = design.n_strata * self.width
        batches = (design.strata, design.n_strata) if self.against_rest else (self.slots, n_slots)
        self.features, histogram, self.depths = _survey(matrix, self.slots, n_slots, *batches)
        self.histograms = histogram.by_batch()
        self.profiles: dict[int, Profile] = {}
        if n_empty := np.count_nonzero((self.slots >= 0) & (self.depths == 0)):
            logger.warning("%d samples have no counts and are left out of dm_test.", n_empty)
        self.slots[self.depths == 0] = -1
        self.slot_depths = _sorted_by_code(self.slots, self.depths, n_slots)
        if self.against_rest:
            strata = np.where(self.slots < 0, -1, design.strata)
            self.stratum_depths = _sorted_by_code(strata, self.depths, design.n_strata)
            by_stratum = self.features.reshape(design.n_strata, self.width, *self.features.shape[1:])
            self.stratum_features = by_stratum.sum(axis=1)
            self.stratum_alpha0: dict[int, float] = {}

    def check(self, comparison: Comparison) -> None:
        """Refuse a comparison with an empty side."""
        self.design.require_members(comparison, *map(len, self._depths(comparison)))

    def compare(self, batch: Sequence[Comparison], conclude: Callable[[Comparison, Evidence], R]) -> list[R]:
        """Make the second pass for some comparisons."""
        in_parallel = partial(map_tasks, n_jobs=self.matrix.n_jobs, label="dm_test")
        strata, backgrounds = np.unique([comparison.stratum for comparison in batch], return_inverse=True)
        plan = Plan.of(np.array(in_parallel(self._levels, batch)), backgrounds)
        # Both maps end in a further -1, which the rows that are left out select.
        line_of = np.full(len(self.slot_depths) + 1, -1)
        background_of = np.full(len(self.slot_depths) + 1, -1)
        for number, stratum in enumerate(strata):
            end = (stratum + 1) * self.width
            members = slice(end - (self.width if self.against_rest else 1), end)
            background_of[members] = number
            line_of[members] = len(batch) + number
        line_of[[self._slots(comparison)[0] for comparison in batch]] = np.arange(len(batch))
        moments = Moments(self.matrix, plan, Rows(self.depths, line_of[self.slots], background_of[self.slots]))

        def finish(number: int) -> R:
            comparison = batch[number]
            own = moments.lines[number]
            background = moments.of_background(number, backgrounds[number])
            depths = self._depths(comparison)
            found = cumulants(depths, (own, background - own if self.against_rest else background))
            group, others = map(_side, depths, self._features(comparison))
            alpha0 = self._concentration(comparison, group, others)
            return conclude(comparison, Evidence(group, others, alpha0, found))

        return in_parallel(finish, range(len(batch)))

    def _slots(self, comparison: Comparison) -> tuple[int, int]:
        """Return the slot of the group, and the last slot of its stratum."""
        first = comparison.stratum * self.width
        return first + self.places[comparison.group], first + self.width - 1

    def _depths(self, comparison: Comparison) -> tuple[Ints, Ints]:
        """Return the depths of the group and of its reference, in rising order."""
        own, last = (self.slot_depths[slot] for slot in self._slots(comparison))
        if not self.against_rest:
            return own, last
        everyone = self.stratum_depths[comparison.stratum]
        earlier_equals = np.arange(len(own)) - np.searchsorted(own, own)
        return own, np.delete(everyone, np.searchsorted(everyone, own) + earlier_equals)

    def _features(self, comparison: Comparison) -> tuple[Floats, Floats]:
        own, last = (self.features[slot] for slot in self._slots(comparison))
        return own, self.stratum_features[comparison.stratum] - own if self.against_rest else last

    def _levels(self, comparison: Comparison) -> Array:
        own, others = self._features(comparison)
        sums = (own[:, column] + others[:, column] for column in (COUNTS, NONZERO, RARITY))
        depths = self._depths(comparison)
        n_rows = sum(map(len, depths))
        preferred = preferred_levels(*sums, n_rows, sum(side.sum() for side in depths) / n_rows)
        return np.minimum(preferred, min(map(highest_level, depths))).astype(np.int8)

    def _concentration(self, comparison: Comparison, group: Side, others: Side) -> float:
        """Fit the samples compared, as if they were alone in the data."""
        if self.alpha0 is not None:
            return self.alpha0
        if self.against_rest:
            return self._stratum_concentration(comparison.stratum)
        own, reference = self._slots(comparison)
        both = (self.histograms[own], self.histograms[reference])
        if group.total_depth > _MINOR * others.total_depth:
            return fit_concentration(*both)
        pi = pooled_composition(both)
        return self._profile(reference).maximum_with(self.histograms[own].terms(pi), pooled_terms(both, pi))

    def _stratum_concentration(self, stratum: int) -> float:
        """Fit a stratum, once for all its comparisons."""
        if stratum not in self.stratum_alpha0:
            self.stratum_alpha0[stratum] = fit_concentration(self.histograms[stratum])
        return self.stratum_alpha0[stratum]

    def _profile(self, reference: int) -> Profile:
        """Search the likelihood of a reference's slot, once for all its comparisons."""
        if reference not in self.profiles:
            histogram = self.histograms[reference]
            self.profiles[reference] = Profile.of(histogram.terms(pooled_composition([histogram])))
        return self.profiles[reference]


def _side(depths: Ints, features: Floats) -> Side:
    total_depth = int(depths.sum())
    n_counts = features[:, COUNTS]
    return Side(depths, total_depth, n_counts, features[:, NONZERO], n_counts / total_depth)


def _sorted_by_code(codes: Ints, values: Ints, n_codes: int) -> list[Ints]:
    """Return the values of each code in rising order, leaving out those of -1."""
    ends = np.cumsum(np.bincount(codes + 1, minlength=n_codes + 1))
    return np.split(values[np.lexsort((values, codes))], ends[:-1])[1:]


def _survey(matrix: Matrix, slots: Ints, n_slots: int, batches: Ints, n_batches: int) -> tuple[Floats, Histogram, Ints]:
    """Sum features by each row's slot, tally counts by its batch, and find its depth. Rows with -1 are left out."""
    start = partial(_start, n_slots, n_batches, matrix.shape)
    (features, collector), depths = matrix.unwidened().scan(start, _add, slots, batches, finish=_compact)
    return features, collector.histogram(matrix.n_jobs), np.concatenate(depths)


def _start(n_slots: int, n_batches: int, shape: tuple[int, int]) -> tuple[Floats, Collector]:
    n_rows, n_features = shape
    features = allocate(n_slots * n_features, _WIDTH, np.float64).reshape(n_slots, n_features, _WIDTH)
    return features, Collector.empty((n_batches, n_features), n_rows)


def _add(tally: tuple[Floats, Collector], block: Block, slots: Ints, batches: Ints) -> Ints:
    features, collector = tally
    depths = block.row_totals().astype(np.int64)
    # The rows of a slot are taken together, while its sums are in cache.
    _add_rows(block.arrays, frozen(slots), depths, np.argsort(slots, kind="stable"), features)
    collector.add(block, batches)
    return depths


def _compact(tally: tuple[Floats, Collector]) -> tuple[Floats, Collector]:
    features, collector = tally
    return features, collector.compact()


@simd_kernel
def _add_rows(block: tuple[Ints, Indices, Array], slots: Ints, depths: Ints, order: Ints, features: Floats) -> None:
    """Add each row to its slot of ``features``."""
    indptr, indices, data = block
    rarities = np.empty(min(len(data), features.shape[1]))
    for row in order:
        if slots[row] < 0:
            continue
        columns = indices[indptr[row] : indptr[row + 1]]
        counts = data[indptr[row] : indptr[row + 1]]
        own = features[slots[row]]
        depth = np.float32(depths[row])
        for k in range(len(counts)):
            prefetch(own, columns[k])
        for k in range(len(counts)):
            rarities[k] = math.sqrt(depth / np.float32(counts[k]))
        for k in range(len(counts)):
            add_to_row(own, columns[k], (np.float64(counts[k]), 1.0, rarities[k], 0.0))
