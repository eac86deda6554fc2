"""The statistic of a paired design: the sum over the pairs of a weighted difference of scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.jit import bare_kernel, inlined_kernel
from ..._core.numerics.jit.vectors import allocate, list_above
from .detection import PADDING, fill_scores, preferred_levels
from .pairs import MAX_EXACT_PAIRS
from .permutation import Cumulants
from .survey import COUNTS, NONZERO, RARITY

#: The terms of so many pairs are summed while they are in cache. Those of an exact test take a single call.
_PAIRS_PER_CALL = 2 * MAX_EXACT_PAIRS
#: Counts of one level are remembered at their remainder by this power of two.
_REMEMBERED = 256


class _Room(NamedTuple):
    """What a replicate is scored in. Its features with the same count and draws share one task."""

    #: The features whose count is above 1, and the task of each.
    features: Array
    tasks: Array
    #: By level and remainder of a count, the task that was last made for it, in this replicate or an earlier one.
    latest: Array
    #: Of each task, as are the fields below.
    counts: Floats
    draws: Floats
    scores: Floats
    noises: Floats

    @classmethod
    def empty(cls, levels: Ints) -> _Room:
        """Make room for features of these levels."""
        by_feature = np.empty((2, len(levels)), np.uint32)
        latest = np.zeros((levels.max() + 1, _REMEMBERED), np.uint32)
        return cls(by_feature[0], by_feature[1], latest, *allocate(4, len(levels) + PADDING, np.float64))


def compare_pairs(totals: Ints, depths: Ints, pairs: Ints, sums: Floats) -> tuple[Cumulants, Floats | None]:
    """Return the cumulants under swaps within ``pairs`` (2, n_pairs) of rows, given the column ``sums`` of those rows.

    If the pairs are few enough for an exact test, also return their terms, (n_features, n_pairs).
    """
    n_pairs = pairs.shape[1]
    n_features = totals.shape[1]
    levels = preferred_levels(sums[COUNTS], sums[NONZERO], sums[RARITY], depths[pairs.ravel()])
    room = _Room.empty(levels)
    statistic, variance = np.zeros((2, n_features))
    for first in range(0, n_pairs, _PAIRS_PER_CALL):
        some = np.array(pairs.T[first : first + _PAIRS_PER_CALL], order="C")
        terms = np.zeros((len(some), n_features))
        _add_differences(totals, depths, some, levels, room, terms)
        statistic += terms.sum(axis=0)
        variance += np.einsum("pf,pf->f", terms, terms)
    third = np.zeros(n_features)  # Swaps give a symmetric distribution.
    cumulants = Cumulants(statistic, variance, third, n_pairs * math.log(2), n_pairs)
    return cumulants, terms.T if n_pairs <= MAX_EXACT_PAIRS else None


@bare_kernel
def _add_differences(totals: Ints, depths: Ints, pairs: Ints, levels: Ints, room: _Room, terms: Floats) -> None:
    """Score both members of each pair at one number of draws, at most half the shallower's counts, and subtract."""
    for pair in range(len(pairs)):
        first_depth = float(depths[pairs[pair, 0]])
        second_depth = float(depths[pairs[pair, 1]])
        most_draws = max(min(first_depth, second_depth) // 2, 1.0)
        weight = math.sqrt(2.0 / (1.0 / first_depth + 1.0 / second_depth))
        _add_scores(totals[pairs[pair, 0]], (first_depth, most_draws, weight), levels, room, terms[pair])
        _add_scores(totals[pairs[pair, 1]], (second_depth, most_draws, -weight), levels, room, terms[pair])


@bare_kernel
def _add_scores(counts: Ints, replicate: tuple[float, float, float], levels: Ints, room: _Room, term: Floats) -> None:
    """Add the scores of a replicate to ``term``, given its depth, the most draws and its weight."""
    depth, most_draws, weight = replicate
    repeated = room.features[: list_above(counts, np.float32(1.0), room.features)]
    n_tasks = _make_tasks(counts, repeated, levels, most_draws, room)
    fill_scores(n_tasks, room.counts, room.draws, depth, room.scores, room.noises)
    for k in range(len(repeated)):
        term[repeated[k]] += weight * room.scores[room.tasks[k]]
    # A count of 1 scores 1 / depth at any number of draws.
    of_single = weight / depth
    for feature in range(len(counts)):
        term[feature] += of_single if counts[feature] == 1 else 0.0


@inlined_kernel
def _make_tasks(counts: Ints, features: Array, levels: Ints, most_draws: float, room: _Room) -> int:
    """Give each of ``features`` a task with its count and draws, and return the number of tasks.

    A level follows the feature's abundance, so most pairs of a count and a level repeat.
    """
    n_tasks = np.uint32(0)
    for k in range(len(features)):
        count = counts[features[k]]
        level = np.uint64(levels[features[k]])
        remainder = np.uint64(count & (_REMEMBERED - 1))
        draws = min(float(1 << np.int64(level)), most_draws)
        task = room.latest[level, remainder]
        if not ((task < n_tasks) & (room.counts[task] == count) & (room.draws[task] == draws)):
            task = n_tasks
            n_tasks = np.uint32(n_tasks + 1)
            room.counts[task] = count
            room.draws[task] = draws
            room.latest[level, remainder] = task
        room.tasks[k] = task
    return int(n_tasks)
