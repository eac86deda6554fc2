"""Which samples each comparison sets against which, and the passes over the data that it takes."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.jobs import add_up
from ..._core.labels import Labels
from ..._core.matrix import Matrix, as_matrix
from ..._core.totals import sum_replicates
from .._dm.fit import fit_histogram
from .._dm.histogram import Histogram, Tally, summarise
from .pairs import MAX_EXACT_PAIRS
from .permutation import Cumulants, cumulants
from .sums import Pool, Side, Sums, gather

#: Pools times features that one pass serves; a thread keeps 104 bytes for each.
POOLED_FEATURES = 1 << 20
#: The largest drift that is left to the model's score. At twice this, depth alone makes real cells look different.
_MAX_DRIFT = 4.0

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Comparison:
    """A group and what it is compared with, reduced to sums, with the null fitted to the two together."""

    group: Side
    others: Side
    pool: Pool
    cumulants: Cumulants
    #: The samples, such as donors, that are on both sides.
    n_pairs: int = 0
    #: Each pair's term of the statistic, (n_features, n_pairs), if the test is to go through all their signs.
    pair_terms: Floats | None = None


def against_rest(matrix: Matrix, labels: Labels, targets: Sequence[int], alpha0: float | None) -> Iterator[Comparison]:
    """Compare each target group with all other labelled rows, in two passes."""
    histogram = summarise(matrix, np.minimum(labels.codes, 0))
    _note_empty(int(labels.sizes.sum() - histogram.totals.weights.sum()))
    slots = np.append(np.full(len(labels.names), len(targets)), -1)
    slots[list(targets)] = np.arange(len(targets))
    pool = _fit(histogram, slots, alpha0)
    # Which score a group needs is known only with its depth, after this pass.
    pools = [pool] if pool.linear else [pool, replace(pool, linear=True)]
    sums = gather(matrix, labels.codes, pools)
    for slot, target in enumerate(targets):
        group, others = sums[0].split(slot)
        _require_counts(labels, target, None, group.n_samples, others.n_samples)
        chosen = -1 if _needs_linear(pool, (group.n_samples, others.n_samples), (group.depth, others.depth)) else 0
        yield _compare(pools[chosen], sums[chosen], slot)


def against_reference(
    matrix: Matrix, labels: Labels, targets: Sequence[int], reference: int, alpha0: float | None
) -> Iterator[Comparison]:
    """Compare each target group with the reference as if the two were alone in the data.

    The score is free of depth only at the composition of the samples compared, so every pair has its own fit.
    """
    batches = np.full(len(labels.names) + 1, -1)
    batches[[reference, *targets]] = np.arange(len(targets) + 1)
    histogram = summarise(matrix, batches[labels.codes], len(targets) + 1)
    sizes = np.bincount(histogram.totals.keys, histogram.totals.weights, len(targets) + 1)
    _note_empty(int(labels.sizes[[reference, *targets]].sum() - sizes.sum()))
    for target in targets:
        _require_counts(labels, target, reference, sizes[batches[target]], sizes[0])
    depths = histogram.totals.totals(len(sizes))
    n_features = matrix.shape[1]
    entries, totals = _by_batch(histogram.entries, len(sizes), n_features), _by_batch(histogram.totals, len(sizes), 1)

    def pool_of(target: int) -> Pool:
        slots, own = np.full(len(labels.names) + 1, -1), batches[target]
        slots[[target, reference]] = 0, 1
        both = Histogram(_joined(entries[own], entries[0]), _joined(totals[own], totals[0]), (1, n_features))
        pool = _fit(both, slots, alpha0)
        return replace(pool, linear=_needs_linear(pool, (sizes[own], sizes[0]), (depths[own], depths[0])))

    step = max(POOLED_FEATURES // n_features, 1)
    for first in range(0, len(targets), step):
        pools = [pool_of(target) for target in targets[first : first + step]]
        yield from map(_compare, pools, gather(matrix, labels.codes, pools))


def between_replicates(
    matrix: Matrix, labels: Labels, samples: Labels, targets: Sequence[int], reference: int | None, alpha0: float | None
) -> Iterator[Comparison]:
    """Sum each sample's cells on either side, in one pass, and compare the sums."""
    codes = labels.codes
    if reference is not None:
        codes = np.where(np.isin(codes, [reference, *targets]), codes, -1)
    replicates = sum_replicates(matrix, codes, samples.codes)
    has_counts = replicates.totals.any(axis=1)
    for target in targets:
        inside = np.flatnonzero(has_counts & (replicates.groups == target))
        opposed = replicates.groups != target if reference is None else replicates.groups == reference
        outside = np.flatnonzero(has_counts & opposed)
        _require_counts(labels, target, reference, len(inside), len(outside), f" and a label in {samples.source}")
        donors, places = np.unique(replicates.samples[outside], return_inverse=True)
        totals = np.zeros((len(inside) + len(donors), matrix.shape[1]), np.int64)
        totals[: len(inside)] = replicates.totals[inside]
        for row, place in zip(outside, places, strict=True):
            totals[len(inside) + place] += replicates.totals[row]
        sides = np.repeat([0, 1], [len(inside), len(donors)])
        yield _within_donors(totals, sides, np.append(replicates.samples[inside], donors), alpha0, matrix.n_jobs)


def _within_donors(totals: Array, sides: Ints, donors: Ints, alpha0: float | None, n_jobs: int) -> Comparison:
    """Swap the two replicates of a donor that is on both sides, and permute the other replicates among themselves."""
    matrix = as_matrix(totals, "dm_test", n_jobs=n_jobs)
    pool = _fit(summarise(matrix), np.array([0, 1, -1]), alpha0)
    sizes, depths = np.bincount(sides).tolist(), np.bincount(sides, totals.sum(axis=1)).tolist()
    pool = replace(pool, linear=_needs_linear(pool, sizes, depths))
    group, others = gather(matrix, sides, [pool])[0].split(0)

    def of_stratum(rows: Ints) -> Cumulants:
        (sums,) = gather(as_matrix(totals[rows], "dm_test", n_jobs=1), sides[rows], [pool])
        return _compare(pool, sums).cumulants

    paired = np.bincount(donors)[donors] == 2
    strata = [np.flatnonzero(donors == donor) for donor in np.unique(donors[paired])]
    n_pairs, single = len(strata), np.flatnonzero(~paired)
    if len(np.unique(sides[single])) == 2:
        strata.append(single)
    parts = [of_stratum(rows) for rows in strata]
    exact = len(strata) == n_pairs <= MAX_EXACT_PAIRS
    terms = np.column_stack([part.statistic for part in parts]) if exact else None
    return Comparison(group, others, pool, reduce(add_up, parts), n_pairs, terms)


def _fit(histogram: Histogram, slots: Ints, alpha0: float | None) -> Pool:
    """Fit the null. Beyond a depth of alpha0 its score is nearly log x, which drifts most, so take the linear one."""
    fit = fit_histogram(histogram, alpha0=alpha0)
    mean_depth = float(fit.n_counts.sum() / histogram.totals.weights.sum())
    return Pool(slots, fit.alpha0, fit.pi, mean_depth, linear=mean_depth > fit.alpha0)


def _needs_linear(pool: Pool, sizes: Sequence[float], depths: Sequence[float]) -> bool:
    """Say whether two sides, of these sizes and total depths, must be compared by the linear score.

    The model's score drifts with depth / alpha0, and that drift is set against a standard error.
    """
    gap = abs(depths[0] / sizes[0] - depths[1] / sizes[1]) / pool.alpha0
    return pool.linear or bool(gap * math.sqrt(sizes[0] * sizes[1] / (sizes[0] + sizes[1])) > _MAX_DRIFT)


def _compare(pool: Pool, sums: Sums, slot: int = 0) -> Comparison:
    group, others = sums.split(slot)
    return Comparison(group, others, pool, cumulants(group, others, sums.powers, linear=pool.linear))


def _by_batch(tally: Tally, n_batches: int, width: int) -> list[Tally]:
    """Give each batch a tally of its own; a batch spans ``width`` keys."""
    batches, keys = np.divmod(tally.keys, width)
    places = np.split(np.argsort(batches, kind="stable"), np.cumsum(np.bincount(batches, minlength=n_batches))[:-1])
    return [Tally(keys[place], tally.counts[place], tally.weights[place]) for place in places]


def _joined(left: Tally, right: Tally) -> Tally:
    """Append one tally to another. An entry may then be listed twice, which no sum over the tally minds."""
    return Tally(*map(np.concatenate, zip(left, right, strict=True)))


def _note_empty(n_empty: int) -> None:
    if n_empty:
        logger.warning("%d samples have no counts and are left out of dm_test.", n_empty)


def _require_counts(
    labels: Labels, target: int, reference: int | None, n_inside: float, n_outside: float, also: str = ""
) -> None:
    name = repr(labels.names[target])
    if not n_inside:
        raise ValueError(
            f"No member of group {name} of {labels.source} has counts{also}. Leave the group out with groups=[...]."
        )
    if not n_outside:
        others = "the other groups" if reference is None else f"the reference {labels.names[reference]!r}"
        raise ValueError(
            f"There is nothing to compare group {name} with: no member of {others} of {labels.source} has counts{also}."
        )
