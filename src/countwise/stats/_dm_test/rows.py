"""Comparisons in which every row is a replicate. All groups and strata share the same two passes.

The first finds the depths, counts and histogram, from which levels, fold changes and the fit follow. The second sums
the scores. With batches the depths are found before these, since they say which rows are compared and at what weight.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.design.comparisons import Comparison, Design, UntestableError
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks, serial_blas
from ..._core.numerics.concentration import Profile
from ..._core.numerics.jit import simd_kernel
from ..._core.numerics.jit.vectors import add_to_row, allocate, prefetch
from .._dm.fit import fit_concentration
from .._dm.histogram import Collector, pooled_composition, pooled_terms
from .lines import Lines
from .permutation import DEPTH, Cumulants
from .scores import highest_level, preferred_levels

R = TypeVar("R")

#: Lines times features that one second pass serves; a thread keeps 64 bytes for each.
SUMS_PER_PASS = 1 << 21
#: Batches multiply the lines. Beyond so many second passes, it is quicker to deal the rows out.
_MOST_PASSES = 4
#: What a thread keeps for each batch and feature, with a background at three levels.
_BYTES_PER_BATCH = 352
#: A group with at most this share of its reference's counts hardly moves the reference's composition.
_MINOR = 0.1
#: Batches may cost the groups this share of their rows without a warning.
_FEW_LOST = 0.1

#: What the first pass sums: counts, samples with a count, the sum of sqrt(depth / count) over those, and with batches
#: the counts at Mantel and Haenszel's weights. A feature's sums are one vector.
COUNTS, NONZERO, RARITY, _WEIGHTED = range(4)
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
    #: The side's pooled composition. A pair or a batch enters both sides with the same weight, so that it cancels.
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
    concluded = dict(zip(testable, surveyed.compare(testable, conclude), strict=True))
    return [concluded[comparison] if refusal is None else refusal for comparison, refusal in outcomes.items()]


class _Surveyed:
    """A matrix after the first pass.

    A slot holds the rows of one target group in one stratum. Each stratum has one more, for the reference or for
    the groups that are not tested.
    """

    lines: Lines

    def __init__(self, matrix: Matrix, design: Design, alpha0: float | None) -> None:
        self.matrix = matrix
        self.design = design
        self.alpha0 = alpha0
        self.against_rest = design.reference is None
        self.width = len(design.targets) + 1
        self.places = np.full(len(design.groups.names) + 1, self.width - 1)
        self.places[list(design.targets)] = np.arange(len(design.targets))
        self.slots = np.where(design.strata < 0, -1, design.strata * self.width + self.places[design.groups.codes])
        self.n_slots = design.n_strata * self.width
        if design.batches is None:
            self._survey_whole()
        else:
            self._survey_by_batch(design.batches.source)
        self.profiles: dict[int, Profile] = {}
        self.stratum_alpha0: dict[int, float] = {}
        self.slot_depths = _split_by_code(self.slots, self.n_slots, self.depths, self.depths)
        backgrounds = self.lines.rows.backgrounds
        strata = np.where(backgrounds < 0, -1, design.strata)
        self.background_depths = _split_by_code(strata, design.n_strata, self.depths, self.depths)
        if design.batches is not None:
            self.background_batches = _split_by_code(strata, design.n_strata, self.depths, backgrounds)

    def _survey_whole(self) -> None:
        """Make the first pass. The groups of a stratum share one background."""
        features = self._survey(self.n_slots, np.zeros(len(self.slots)), self.slots)
        self._leave_out_empty_rows()
        by_stratum = features.reshape(-1, self.width, *features.shape[1:])
        self.features = features
        self.backgrounds = by_stratum.sum(axis=1) if self.against_rest else by_stratum[:, -1]

    def _survey_by_batch(self, source: str) -> None:
        """Make the first pass. A group's background is that of the batches that it is in."""
        self.depths = self.matrix.unwidened().map_rows(Block.row_totals).astype(np.int64)
        self._leave_out_empty_rows()
        self._leave_out_lone_sides(source)
        self.lines = lines = Lines(self.design, self.slots, self.width, self.depths)
        n_batches = len(lines.batch_strata)
        check_allocation(
            n_batches * self.matrix.shape[1] * _BYTES_PER_BATCH * (self.matrix.n_jobs + 1),
            f"Comparing within {n_batches:,} batches of {source}",
            "Check that it holds batches, or use fewer features or threads.",
        )
        shares = lines.depth_shares()
        weights = np.append(1.0 - shares, 0.0)[lines.rows.lines]
        batch_slots = np.where(lines.rows.backgrounds < 0, -1, self.n_slots + lines.rows.backgrounds)
        features = self._survey(self.n_slots + n_batches, weights, self.slots, batch_slots)
        self.features, by_batch = np.split(features, [self.n_slots])
        self.backgrounds = np.zeros(self.features.shape)
        with serial_blas():
            for stratum in np.unique(lines.batch_strata):
                first, last = np.searchsorted(lines.batch_strata, [stratum, stratum + 1])
                inside = lines.slots // self.width == stratum
                line_shares = np.zeros((self.width, last - first))
                line_shares[lines.slots[inside] % self.width, lines.batches[inside] - first] = shares[inside]
                sums = self.backgrounds[stratum * self.width : (stratum + 1) * self.width]
                np.matmul(np.sign(line_shares), _flat(by_batch[first:last]), out=_flat(sums))
                sums[..., _WEIGHTED] = line_shares @ np.ascontiguousarray(by_batch[first:last, :, COUNTS])

    def _survey(self, n_slots: int, weights: Floats, *slots: Ints) -> Floats:
        """Find the depths and histograms, and return the features' sums by slot. A row can have several ``slots``."""
        strata = np.where(self.slots < 0, -1, self.design.strata)
        fitted, n_fitted = (strata, self.design.n_strata) if self.against_rest else (self.slots, self.n_slots)
        start = partial(_start, n_slots, n_fitted, self.matrix.shape)
        (features, collector), depths = self.matrix.unwidened().scan(
            start, _add, fitted, weights, *slots, finish=_compact
        )
        self.depths = np.concatenate(depths)
        self.histograms = collector.histogram(self.matrix.n_jobs).by_batch()
        return features

    def _leave_out_empty_rows(self) -> None:
        """Count and lay out the rows that have counts."""
        if n_empty := np.count_nonzero((self.slots >= 0) & (self.depths == 0)):
            logger.warning("%d samples have no counts and are left out of dm_test.", n_empty)
        self.slots[self.depths == 0] = -1
        self.sizes = np.bincount(self.slots + 1, minlength=self.n_slots + 1)[1:].reshape(-1, self.width)
        self.lines = Lines(self.design, self.slots, self.width, self.depths)

    def _leave_out_lone_sides(self, source: str) -> None:
        """Drop the rows whose batch lacks the other side, and warn if the tested groups lose many."""
        is_lone, is_target = ~self.lines.meet_other_side(), self.lines.rows.lines >= 0
        n_lost, n_rows = np.count_nonzero(is_lone & is_target), np.count_nonzero(is_target)
        if _FEW_LOST * n_rows < n_lost < n_rows:
            logger.warning(
                "%d of the groups' %d samples are left out of dm_test, since their batch of %s holds nothing to "
                "compare them with. Wider batches would keep them.",
                n_lost,
                n_rows,
                source,
            )
        self.slots[is_lone] = -1

    def check(self, comparison: Comparison) -> None:
        """Refuse a comparison with an empty side, or whose sides are in different batches."""
        sizes = self.sizes[comparison.stratum]
        n_own = sizes[self.places[comparison.group]]
        self.design.require_members(comparison, n_own, sizes.sum() - n_own if self.against_rest else sizes[-1])
        self.design.require_shared_batch(comparison, len(self._batches(comparison)))

    def compare(self, comparisons: Sequence[Comparison], conclude: Callable[[Comparison, Evidence], R]) -> list[R]:
        """Make the second pass, for as many comparisons at a time as its sums allow."""
        in_parallel = partial(map_tasks, n_jobs=self.matrix.n_jobs, label="dm_test")
        first_lines = np.cumsum([0, *(len(self._batches(comparison)) for comparison in comparisons)])
        passes = dict(zip(comparisons, first_lines // max(SUMS_PER_PASS // self.matrix.shape[1], 1), strict=False))
        parcels = [list(parcel) for _, parcel in groupby(comparisons, passes.get)]
        chosen = dict(zip(comparisons, in_parallel(self._levels, comparisons), strict=True))
        levels = [{self._slots(comparison)[0]: chosen[comparison] for comparison in parcel} for parcel in parcels]
        found: Iterable[list[Cumulants]]
        if self.design.batches is not None and len(parcels) > _MOST_PASSES:
            found = self.lines.compare_dealt(self.matrix, levels)
        else:
            found = map(partial(self.lines.compare, self.matrix), levels)

        def finish(item: tuple[Comparison, Cumulants]) -> R:
            comparison, cumulants = item
            group, others = self._sides(comparison)
            alpha0 = self._concentration(comparison, group, others)
            return conclude(comparison, Evidence(group, others, alpha0, cumulants))

        pairs = (list(zip(*parcel, strict=True)) for parcel in zip(parcels, found, strict=True))
        return [outcome for items in pairs for outcome in in_parallel(finish, items)]

    def _slots(self, comparison: Comparison) -> tuple[int, int]:
        """Return the slot of the group, and the last slot of its stratum."""
        first = comparison.stratum * self.width
        return first + self.places[comparison.group], first + self.width - 1

    def _batches(self, comparison: Comparison) -> Ints:
        return self.lines.batches[self.lines.of_slot(self._slots(comparison)[0])]

    def _depths(self, comparison: Comparison) -> tuple[Ints, Ints]:
        """Return the depths of the group and of its reference, in rising order."""
        own = self.slot_depths[self._slots(comparison)[0]]
        background = self.background_depths[comparison.stratum]
        if self.design.batches is not None:
            is_shared = np.bincount(self._batches(comparison), minlength=len(self.lines.batch_strata)) > 0
            background = background.compress(is_shared[self.background_batches[comparison.stratum]])
        if not self.against_rest:
            return own, background
        earlier_equals = np.arange(len(own)) - np.searchsorted(own, own)
        return own, np.delete(background, np.searchsorted(background, own) + earlier_equals)

    def _features(self, comparison: Comparison) -> tuple[Floats, Floats]:
        slot = self._slots(comparison)[0]
        own = self.features[slot]
        background = self.backgrounds[comparison.stratum if self.design.batches is None else slot]
        return own, background - own if self.against_rest else background

    def _sides(self, comparison: Comparison) -> tuple[Side, Side]:
        """Describe both sides. In a batch, each is weighted by the other's share of the depth (Mantel-Haenszel)."""
        own, opposed = self._features(comparison)
        group, others = map(_side, self._depths(comparison), (own, opposed))
        if self.design.batches is None:
            return group, others
        slot = self._slots(comparison)[0]
        depths, other_depths = (side[self.lines.of_slot(slot), DEPTH] for side in (self.lines.group, self.lines.others))
        depth = (depths * other_depths / (depths + other_depths)).sum()
        weighted = self.backgrounds[slot, :, _WEIGHTED]
        if self.against_rest:
            # The background holds the group at the reference's weights, which are 1 less its own.
            weighted = np.maximum(weighted - (group.n_counts - own[:, _WEIGHTED]), 0.0) * (others.n_counts > 0)
        return group._replace(shares=own[:, _WEIGHTED] / depth), others._replace(shares=weighted / depth)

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


def _flat(features: Floats) -> Floats:
    return features.reshape(len(features), -1)


def _split_by_code(codes: Ints, n_codes: int, depths: Ints, values: Ints) -> list[Ints]:
    """Return the values of each code's rows by rising depth, leaving out the rows of -1."""
    rows = np.flatnonzero(codes >= 0)
    ends = np.cumsum(np.bincount(codes[rows], minlength=n_codes))
    return np.split(values[rows[np.lexsort((depths[rows], codes[rows]))]], ends[:-1])


def _start(n_slots: int, n_fitted: int, shape: tuple[int, int]) -> tuple[Floats, Collector]:
    n_rows, n_features = shape
    features = allocate(n_slots * n_features, _WIDTH, np.float64).reshape(n_slots, n_features, _WIDTH)
    return features, Collector.empty((n_fitted, n_features), n_rows)


def _add(tally: tuple[Floats, Collector], block: Block, fitted: Ints, weights: Floats, *slots: Ints) -> Ints:
    features, collector = tally
    depths = block.row_totals().astype(np.int64)
    # The rows of a slot are taken together, while its sums are in cache.
    for codes in slots:
        _add_rows(block.arrays, (frozen(codes), depths, frozen(weights)), np.argsort(codes, kind="stable"), features)
    collector.add(block, fitted)
    return depths


def _compact(tally: tuple[Floats, Collector]) -> tuple[Floats, Collector]:
    features, collector = tally
    return features, collector.compact()


@simd_kernel
def _add_rows(
    block: tuple[Ints, Indices, Array], rows: tuple[Ints, Ints, Floats], order: Ints, features: Floats
) -> None:
    """Add each row to its slot of ``features``, given the ``rows``' slots, depths and weights."""
    slots, depths, weights = rows
    indptr, indices, data = block
    rarities = np.empty(min(len(data), features.shape[1]))
    for row in order:
        if slots[row] < 0:
            continue
        columns = indices[indptr[row] : indptr[row + 1]]
        counts = data[indptr[row] : indptr[row + 1]]
        own = features[slots[row]]
        depth = np.float32(depths[row])
        weight = weights[row]
        for k in range(len(counts)):
            prefetch(own, columns[k])
        for k in range(len(counts)):
            rarities[k] = math.sqrt(depth / np.float32(counts[k]))
        for k in range(len(counts)):
            count = np.float64(counts[k])
            add_to_row(own, columns[k], (count, 1.0, rarities[k], weight * count))
