"""Comparisons of cells summed by sample: pairs swap within themselves, and the other sums are permuted freely."""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.design.comparisons import Comparison, Design
from ..._core.design.labels import Labels
from ..._core.design.replicates import Replicates, Sides, weighted_sums
from ..._core.engine.executor import add_up
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.jit import simd_kernel
from .._dm.fit import fit_concentration
from .._dm.histogram import summarise_sums
from .contrasts import Evidence, Side
from .differences import compare_pairs
from .permutation import Cumulants
from .rows import compare_rows
from .survey import COUNTS, NONZERO, RARITY

#: Sides whose depths, or numbers of cells, differ by more than this factor cannot simply be swapped.
_UNEVEN = math.log(1.25)
_GROUP_SHARES, _OTHER_SHARES, _OBSERVED, _TOTAL, _EXPECTED = range(5)


def compare_replicates(replicates: Replicates, comparison: Comparison, alpha0: float | None) -> Evidence:
    """Gather the evidence of one comparison."""
    sides = replicates.sides(comparison)
    depths = sides.depths
    pairs = np.flatnonzero(sides.paired).reshape(2, -1)
    singles = [np.flatnonzero(~sides.paired & side) for side in (sides.in_group, ~sides.in_group)]
    paired_sums = [_column_sums(sides.totals, depths, rows) for rows in pairs]
    side_sums = [
        sums + _column_sums(sides.totals, depths, rows) for sums, rows in zip(paired_sums, singles, strict=True)
    ]
    parts = []
    terms = None
    if pairs.size:
        of_pairs, terms = compare_pairs(sides.totals, depths, pairs, np.add(*paired_sums))
        parts.append(of_pairs)
    if not all(map(len, singles)):
        singles = []
    else:
        parts.append(_permute_singles(sides.totals, depths, singles))

    shares, counting = _stratified(sides.totals, depths, pairs, singles)
    group, others = (
        Side(depths[rows], int(depths[rows].sum()), sums[COUNTS], sums[NONZERO], share)
        for rows, sums, share in zip((sides.in_group, ~sides.in_group), side_sums, shares, strict=True)
    )
    return Evidence(
        group,
        others,
        fit_concentration(summarise_sums(sides.totals)) if alpha0 is None else alpha0,
        parts[0] if len(parts) == 1 else add_up(*parts),
        n_pairs=pairs.shape[1],
        pair_terms=None if singles else terms,
        counting=_counting_guard(replicates, sides, depths, counting),
    )


def _counting_guard(
    replicates: Replicates, sides: Sides, depths: Ints, counting: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """Return the counts for the bound from counting noise, if swapping the sides' labels is not exact."""
    cell_gap = abs(sides.log_gap(sides.n_cells))
    if cell_gap > _UNEVEN:
        members = np.flatnonzero(sides.of_replicates >= 0)
        counting = counting / replicates.burst_sizes(members, sides.totals, depths, sides.n_cells, cell_gap)
    elif not (sides.paired.any() and abs(sides.log_gap(depths)) > _UNEVEN):
        return None
    return counting[0], counting[1], counting[2]


def _stratified(totals: Array, depths: Ints, pairs: Ints, singles: list[Ints]) -> tuple[Floats, Floats]:
    """Pool over each pair and over the singles, as Mantel and Haenszel do.

    Returns the two sides' compositions, and the group's, all and the group's expected counts.
    """
    weights = np.zeros((5, len(depths)))
    # The depth of the group and of its reference in the stratum of each replicate.
    stratum_depths = np.zeros((2, len(depths)))
    stratum_depths[:, pairs[0]] = stratum_depths[:, pairs[1]] = depths[pairs]
    for rows in singles:
        stratum_depths[:, rows] = [[depths[side].sum()] for side in singles]
    inside, outside = np.concatenate([pairs[0], *singles[:1]]), np.concatenate([pairs[1], *singles[1:]])
    used = np.concatenate([inside, outside])
    weights[_EXPECTED, used] = stratum_depths[0, used] / stratum_depths[:, used].sum(axis=0)
    weights[_GROUP_SHARES, inside] = 1.0 - weights[_EXPECTED, inside]
    weights[_OTHER_SHARES, outside] = weights[_EXPECTED, outside]
    weights[_OBSERVED, inside] = 1.0
    weights[_TOTAL, used] = 1.0
    sums = weighted_sums(weights, totals)
    return sums[:2] / (weights[:2] @ depths)[:, None], sums[2:]


def _permute_singles(totals: Array, depths: Ints, singles: list[Ints]) -> Cumulants:
    """Test the unpaired replicates as rows, and weigh the statistic as that of as many pairs as it is worth."""
    rows = np.concatenate(singles)
    sizes = list(map(len, singles))
    design = Design(Labels(np.repeat([0, 1], sizes), ["group", "reference"], "the sides"), (0,), 1)
    (found,) = compare_rows(as_matrix(totals[rows], "dm_test", n_jobs=1), design, math.inf, lambda _, e: e.cumulants)
    assert isinstance(found, Cumulants)  # Both sides have members.
    typical_depth = 2.0 / sum(1.0 / depths[side].mean() for side in singles)
    return found.scaled(2.0 * sizes[0] * sizes[1] / len(rows) * math.sqrt(typical_depth))


@simd_kernel
def _column_sums(totals: Ints, depths: Ints, rows: Ints) -> Floats:
    """Return what `survey` sums for each feature over some rows: counts, nonzeros and rarity, (3, n_features)."""
    sums = np.zeros((3, totals.shape[1]))
    n_counts = sums[COUNTS]
    n_nonzero = sums[NONZERO]
    rarity = sums[RARITY]
    for row in rows:
        counts = totals[row]
        depth = np.float32(depths[row])
        for feature in range(len(counts)):
            present = counts[feature] > 0
            n_counts[feature] += counts[feature]
            n_nonzero[feature] += present
            rarity[feature] += math.sqrt(depth / np.float32(counts[feature])) if present else np.float32(0.0)
    return sums
