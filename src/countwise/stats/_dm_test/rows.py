"""Comparisons in which every row is a replicate. All groups and strata share the same two passes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.design.comparisons import Comparison, Design, UntestableError
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.concentration import Profile
from ..._core.numerics.jit import kernel
from .._dm.fit import fit_concentration
from .._dm.histogram import pooled_composition, pooled_terms
from .contrasts import Evidence, Side
from .detection import highest_level, preferred_levels
from .moments import Moments, Plan, Rows
from .permutation import cumulants
from .survey import COUNTS, NONZERO, RARITY, survey

R = TypeVar("R")

#: Comparisons times features that one second pass serves; a thread keeps 64 bytes for each.
SUMS_PER_PASS = 1 << 21
#: A group with at most this share of its reference's counts hardly moves the reference's composition.
_MINOR = 0.1

logger = logging.getLogger("countwise")


def compare_rows(
    matrix: Matrix, design: Design, alpha0: float | None, conclude: Callable[[Comparison, Evidence], R]
) -> list[R | UntestableError]:
    """Return ``conclude(comparison, evidence)`` for each comparison of the design, or why it was skipped."""
    surveyed = Surveyed(matrix, design, alpha0)
    outcomes = {comparison: design.attempt(surveyed.check, comparison) for comparison in design.comparisons}
    testable = [comparison for comparison, refusal in outcomes.items() if refusal is None]
    concluded: dict[Comparison, R] = {}
    step = max(SUMS_PER_PASS // matrix.shape[1], 1)
    for first in range(0, len(testable), step):
        batch = testable[first : first + step]
        concluded.update(zip(batch, surveyed.compare(batch, conclude), strict=True))
    return [concluded[comparison] if refusal is None else refusal for comparison, refusal in outcomes.items()]


class Surveyed:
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
        self.features, histogram, self.depths = survey(matrix, self.slots, n_slots, *batches)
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
        both = np.add(*self._features(comparison))
        depths = self._depths(comparison)
        preferred = preferred_levels(both[:, COUNTS], both[:, NONZERO], both[:, RARITY], np.concatenate(depths))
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
    return Side(depths, *_side_sums(depths, features))


@kernel
def _side_sums(depths: Ints, features: Floats) -> tuple[int, Floats, Floats, Floats]:
    """Return the fields of a `Side` after its depths, from the survey's sums (n_features, 4)."""
    total_depth = depths.sum()
    n_counts = np.empty(len(features))
    n_nonzero = np.empty(len(features))
    shares = np.empty(len(features))
    for feature in range(len(features)):
        n_counts[feature] = features[feature, COUNTS]
        n_nonzero[feature] = features[feature, NONZERO]
        shares[feature] = n_counts[feature] / total_depth
    return total_depth, n_counts, n_nonzero, shares


def _sorted_by_code(codes: Ints, values: Ints, n_codes: int) -> list[Ints]:
    """Return the values of each code in rising order, leaving out those of -1."""
    ends = np.cumsum(np.bincount(codes + 1, minlength=n_codes + 1))
    return np.split(values[np.lexsort((values, codes))], ends[:-1])[1:]
