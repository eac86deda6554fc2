"""The statistic of a paired design: the sum over the pairs of a weighted difference of scores."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.jit import bare_kernel
from ..._core.listing import list_above
from ..._core.vectors import allocate, prefetch
from .detection import fill_scores, preferred_levels
from .pairs import MAX_EXACT_PAIRS
from .permutation import Cumulants
from .survey import COUNTS, NONZERO, RARITY

#: The terms of so many pairs are summed while they are in cache. Those of an exact test take a single call.
_PAIRS_PER_CALL = 2 * MAX_EXACT_PAIRS
#: The features that are scored together, while the next are on their way from memory.
_STRIP = 256
_COUNTS_PER_CACHE_LINE = 8


class _Room(NamedTuple):
    """What a strip of one replicate is scored in."""

    features: Array
    counts: Floats
    draws: Floats
    scores: Floats
    noises: Floats


def compare_pairs(totals: Ints, depths: Ints, pairs: Ints, sums: Floats) -> tuple[Cumulants, Floats | None]:
    """Return the cumulants under swaps within ``pairs`` (2, n_pairs) of rows, given the column ``sums`` of those rows.

    If the pairs are few enough for an exact test, also return their terms, (n_features, n_pairs).
    """
    n_pairs = pairs.shape[1]
    n_features = totals.shape[1]
    draws = 2.0 ** preferred_levels(sums[COUNTS], sums[NONZERO], sums[RARITY], depths[pairs.ravel()])
    room = _Room(np.empty(_STRIP, np.uint32), *allocate(4, _STRIP, np.float64))
    statistic, variance, third = np.zeros((3, n_features))
    for first in range(0, n_pairs, _PAIRS_PER_CALL):
        some = np.array(pairs.T[first : first + _PAIRS_PER_CALL], order="C")
        terms = np.zeros((len(some), n_features))
        _add_differences(totals, depths, some, draws, room, terms)
        statistic += terms.sum(axis=0)
        variance += np.einsum("pf,pf->f", terms, terms)
    cumulants = Cumulants(statistic, variance, third, n_pairs * math.log(2), n_pairs)
    return cumulants, terms.T if n_pairs <= MAX_EXACT_PAIRS else None


@bare_kernel
def _add_differences(totals: Ints, depths: Ints, pairs: Ints, draws: Floats, room: _Room, terms: Floats) -> None:
    """Score both members of each pair at one number of draws, at most half the shallower's counts, and subtract."""
    for pair in range(len(pairs)):
        first_depth = float(depths[pairs[pair, 0]])
        second_depth = float(depths[pairs[pair, 1]])
        most_draws = max(min(first_depth, second_depth) // 2, 1.0)
        weight = math.sqrt(2.0 / (1.0 / first_depth + 1.0 / second_depth))
        for member in range(2):
            counts = totals[pairs[pair, member]]
            replicate = (second_depth, most_draws, -weight) if member else (first_depth, most_draws, weight)
            for start in range(0, len(counts), _STRIP):
                end = min(start + _STRIP, len(counts))
                # Past the end of a row lies the next, which as a rule is of the next pair.
                for ahead in range(end, end + _STRIP, _COUNTS_PER_CACHE_LINE):
                    prefetch(counts, ahead)
                _add_scores(counts[start:end], replicate, draws[start:end], room, terms[pair, start:end])


@bare_kernel
def _add_scores(counts: Ints, replicate: tuple[float, float, float], draws: Floats, room: _Room, term: Floats) -> None:
    """Add the scores of some counts of a replicate to ``term``, given its depth, the most draws and its weight."""
    depth, most_draws, weight = replicate
    repeated = room.features[: list_above(counts, np.float32(1.0), room.features)]
    for k in range(len(repeated)):
        room.counts[k] = counts[repeated[k]]
        room.draws[k] = min(draws[repeated[k]], most_draws)
    fill_scores(len(repeated), room.counts, room.draws, depth, room.scores, room.noises)
    for k in range(len(repeated)):
        term[repeated[k]] += weight * room.scores[k]
    # A count of 1 scores 1 / depth at any number of draws.
    of_single = weight / depth
    for feature in range(len(counts)):
        term[feature] += of_single if counts[feature] == 1 else 0.0
