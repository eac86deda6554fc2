"""Contrast scores: large and positive for an interesting feature, and of random sign for any other.

GZ's scores need relabellings of the replicates. One pass sums every feature over both conditions and over one side
of each relabelling.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from itertools import combinations, repeat
from typing import TypeAlias

import numpy as np

from ..._core.arrays import Bools, Floats, Indices, Ints, Seed, frozen
from ..._core.checks import check_allocation
from ..._core.design.choices import ClipperAnalysis, ClipperProcedure, ClipperScore
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack
from ..._core.numerics.jit import kernel

#: Relabellings summed in one pass, and the most sums that a thread holds.
SPLITS_PER_PASS, SUMS_PER_PASS = 256, 1 << 23

#: Times a feature's sum of absolute values, this bounds the rounding error of a difference of its means.
_ROUNDING = 8 * np.finfo(np.float64).eps

#: Counts below this have their logarithm looked up, since most counts of a cell are tiny.
_TABULATED = 8

#: Sums by name, each made when it is first needed: most data has nothing missing and nothing negative.
_Tally: TypeAlias = dict[str, Floats]


logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Variant:
    """The choices with their defaults filled in. ``n_permutations`` is the paper's h, and 0 but for GZ."""

    analysis: ClipperAnalysis
    procedure: ClipperProcedure
    score: ClipperScore
    n_permutations: int


@dataclass(frozen=True)
class Sums:
    """Sums over sets of rows, as arrays of sets x features. The first two sets are the conditions."""

    #: The values that are scored.
    values: Floats
    #: How many values each sum holds; one column if nothing is missing.
    sizes: Floats
    #: The two conditions' values before any logarithm.
    linear: Floats
    #: Each feature's sum of absolute values, to which the rounding error of a mean is proportional.
    magnitude: Floats
    #: What must be added to leave no value negative.
    shift: float


def contrast_scores(
    stack: Stack, conditions: Bools, paired: Bools, size_factors: Floats | None, variant: Variant, rng: Seed
) -> tuple[Floats, Floats, Sums]:
    """Return each feature's score, the rounding error that it may carry, and the sums behind it.

    ``conditions`` (rows x 2) marks the experimental and the background replicates.
    """
    # A side with no value has a mean of NaN, which reaches the score and is dealt with there.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        if variant.procedure == "gz":
            sums, scores, lead = _against_relabellings(stack, conditions, paired, size_factors, variant, rng)
        else:
            sums = sum_sets(stack, conditions, size_factors)
            scores = lead = _difference(sums.values[0], sums.sizes[0], sums.values[1], sums.sizes[1])
            if variant.score == "max":
                scores = np.copysign((sums.values / sums.sizes).max(axis=0) + sums.shift, lead)
    if not float(sums.magnitude.max()) * len(conditions) < np.inf:
        raise ValueError("The values are too large to add up in floating point. Divide them all by a constant.")
    noise = _ROUNDING * sums.magnitude
    if sums.sizes.shape[1] > 1 and (n_undefined := np.count_nonzero(np.isnan(lead))):
        logger.warning(
            "%d features score 0 because missing values leave a condition, or a side of a permutation, with no "
            "mean. The fold change is NaN where it is a condition.",
            n_undefined,
        )
    return np.where((np.abs(lead) > noise) & (np.abs(scores) > noise), scores, 0.0), noise, sums


def _difference(first: Floats, m: Floats, second: Floats, n: Floats) -> Floats:
    """Subtract the means of two sums. With one division, whole numbers give the correctly rounded fraction."""
    difference = first * n
    difference -= second * m
    difference /= m * n
    return np.where(m * n > 0, difference, np.nan) if m.shape[-1] > 1 else difference


def _against_relabellings(
    stack: Stack, conditions: Bools, paired: Bools, size_factors: Floats | None, variant: Variant, rng: Seed
) -> tuple[Sums, Floats, Floats]:
    """Return the sums, the scores, and the lead of each feature's top statistic over the next."""
    is_two_sided = variant.analysis == "differential"
    used = conditions[:, 0] | conditions[:, 1]
    splits = draw_relabellings(conditions[used, 0], paired[used], variant.analysis, variant.n_permutations, rng)
    # Only the smaller side is summed. The other is the total less that, which loses no accuracy to speak of.
    flipped = 2 * np.count_nonzero(conditions[:, 0]) > splits.shape[1]
    step = max(1, min(SPLITS_PER_PASS, SUMS_PER_PASS // stack.n_features))
    first, second = np.full((2, stack.n_features), -np.inf)
    for start in range(0, len(splits), step):
        batch = splits[start : start + step]
        members = np.zeros((len(used), 2 + len(batch)), bool)
        members[:, :2] = conditions
        members[used, 2:] = batch.T ^ flipped
        sums = sum_sets(stack, members, size_factors)
        side = sums.values[2:]
        size = sums.sizes[2:]
        other_side = sums.values[:2].sum(axis=0) - side
        other_size = sums.sizes[:2].sum(axis=0) - size
        if flipped:
            permuted = _difference(other_side, other_size, side, size)
        else:
            permuted = _difference(side, size, other_side, other_size)
        _keep_top_two(first, second, np.abs(permuted) if is_two_sided else permuted)
    observed = _difference(sums.values[0], sums.sizes[0], sums.values[1], sums.sizes[1])
    observed = np.abs(observed) if is_two_sided else observed
    _keep_top_two(first, second, observed[None])
    lead = first - second
    strength = lead if variant.score == "minus" else np.abs(first)
    return sums, np.where(observed == first, strength, -strength), lead


def _keep_top_two(first: Floats, second: Floats, statistics: Floats) -> None:
    """Update each feature's two largest statistics in place. A NaN stays."""
    for row in statistics:
        np.maximum(second, np.minimum(first, row), out=second)
        np.maximum(first, row, out=first)


def count_classes(m: int, n: int, analysis: ClipperAnalysis, most: int, n_pairs: int = 0) -> int:
    """Count the distinct divisions of the replicates, the true one included, but no further than ``most``."""
    copies = 2 if analysis == "differential" and m == n else 1
    count = 1 << n_pairs
    for k in range(min(m, n) - n_pairs):
        if count >= most * copies:
            break
        count = count * (m + n - 2 * n_pairs - k) // (k + 1)
    return min(count // copies, most)


def draw_relabellings(experimental: Bools, paired: Bools, analysis: ClipperAnalysis, n_splits: int, rng: Seed) -> Bools:
    """Draw distinct divisions other than the true one, uniformly. Each row marks the experimental side of one.

    The k-th ``paired`` replicates of the two conditions only swap with each other; the rest are permuted freely.
    """
    what = f"Drawing {n_splits:,} permutations"
    check_allocation(n_splits * (2.0 * len(experimental) + 200), what, "Lower n_permutations.")
    generator = np.random.default_rng(rng)
    if not paired.any():
        return _draw_freely(experimental, analysis, n_splits, generator)
    firsts = np.flatnonzero(paired & experimental)
    seconds = np.flatnonzero(paired & ~experimental)
    # Where a division and its mirror image are one class, the one that leaves the last pair alone stands for it.
    free = len(firsts) - (analysis == "differential" and 2 * np.count_nonzero(experimental) == len(experimental))
    splits = np.tile(experimental, (n_splits, 1))
    seen = {experimental.tobytes()}
    while (found := len(seen) - 1) < n_splits:
        split = splits[found]
        swaps = generator.random(free) < 0.5
        split[firsts[:free]] = ~swaps
        split[seconds[:free]] = swaps
        split[~paired] = generator.permutation(experimental[~paired])
        seen.add(split.tobytes())
    return splits


def _draw_freely(
    experimental: Bools, analysis: ClipperAnalysis, n_splits: int, generator: np.random.Generator
) -> Bools:
    size = len(experimental)
    m = int(np.count_nonzero(experimental))
    smaller = min(m, size - m)
    # Where a division and its mirror image are one class, the one that leaves out the last replicate stands for it.
    mirrored = analysis == "differential" and m == size - m
    candidates = size - mirrored
    truth = experimental ^ (experimental[-1] if mirrored else m > smaller)
    seen = {np.packbits(truth).tobytes()}

    # Redrawing repeats is quick while most classes are unused; otherwise there are few enough to list.
    if count_classes(m, size - m, analysis, 2 * n_splits + 2) < 2 * n_splits + 2:
        listed = np.array(list(combinations(range(candidates), smaller)))
        draws = iter(generator.permutation(listed))
    else:
        draws = (generator.choice(candidates, smaller, replace=False) for _ in repeat(None))
    splits = np.zeros((n_splits, size), bool)
    while (found := len(seen) - 1) < n_splits:
        splits[found] = False
        splits[found, next(draws)] = True
        seen.add(np.packbits(splits[found]).tobytes())
    return ~splits if m > smaller else splits


def sum_sets(stack: Stack, members: Bools, size_factors: Floats | None) -> Sums:
    """Sum over the sets that ``members`` (rows x sets) marks: log2(1 + count / size factor), or the values as given."""
    if size_factors is None:
        tally, lows = stack.scan(dict, _add_values, members, merge=_merge)
    else:
        tally, lows = stack.scan(dict, _add_counts, members, size_factors, merge=_merge)
    values = tally["values"]
    sizes = np.count_nonzero(members, axis=0)[:, None] - tally.get("missing", 0.0)
    magnitude = values[0] + values[1]
    if "negative" in tally:
        magnitude -= 2.0 * tally["negative"][0]
    return Sums(values, sizes, tally.get("linear", values[:2]), magnitude, -min(lows, default=-0.0))


def _add(tally: _Tally, name: str, block: Block, values: Floats, members: Bools) -> None:
    if name not in tally:
        tally[name] = np.zeros((members.shape[1], block.n_columns))
    _add_rows(block.indptr, block.indices, frozen(values), frozen(np.ascontiguousarray(members)), tally[name])


def _merge(left: _Tally, right: _Tally) -> _Tally:
    with np.errstate(over="ignore", invalid="ignore"):
        return left | right | {name: left[name] + right[name] for name in left.keys() & right.keys()}


def _add_counts(tally: _Tally, block: Block, members: Bools, size_factors: Floats) -> None:
    linear, logs = np.empty((2, len(block.data)))
    _normalize(block.indptr, block.data, frozen(size_factors), np.empty(_TABULATED), linear, logs)
    _add(tally, "values", block, logs, members)
    _add(tally, "linear", block, linear, members[:, :2])


def _add_values(tally: _Tally, block: Block, members: Bools) -> float | None:
    """Return the lowest value of either condition, if it is negative."""
    values = block.data
    if (missing := np.isnan(values)).any():
        _add(tally, "missing", block, missing.astype(np.float64), members)
        values = np.where(missing, 0.0, values)
    _add(tally, "values", block, values, members)
    if values.min(initial=0.0) == 0.0:
        return None
    used = members[:, 0] | members[:, 1]
    _add(tally, "negative", block, np.minimum(values, 0.0), used[:, None])
    lowest = float((values if used.all() else values[np.repeat(used, np.diff(block.indptr))]).min(initial=0.0))
    return lowest or None


@kernel
def _normalize(indptr: Ints, counts: Ints, size_factors: Floats, table: Floats, linear: Floats, logs: Floats) -> None:
    """Write count / size factor into ``linear`` and log2(1 + that) into ``logs``, for the rows that have a factor."""
    for row in range(len(size_factors)):
        if size_factors[row] > 0.0:
            scale = 1.0 / size_factors[row]
            for count in range(1, len(table)):
                table[count] = math.log2(1.0 + count * scale)
            for k in range(indptr[row], indptr[row + 1]):
                count = counts[k]
                linear[k] = count * scale
                logs[k] = table[count] if count < len(table) else math.log2(1.0 + count * scale)


@kernel
def _add_rows(indptr: Ints, indices: Indices, values: Floats, members: Bools, sums: Floats) -> None:
    """Add each row of a block to the ``sums`` (sets x features) of the sets that it is a member of."""
    for which in range(len(sums)):
        target = sums[which]
        for row in range(len(members)):
            if members[row, which]:
                columns = indices[indptr[row] : indptr[row + 1]]
                entries = values[indptr[row] : indptr[row + 1]]
                for k in range(len(columns)):
                    target[np.uint32(columns[k])] += entries[k]
