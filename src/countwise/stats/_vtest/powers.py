"""The spread of distances of any power, from the pairs of rows that share a nonzero column.

With a_i the distance of row i from zero, the distance of two rows is a_i + a_j + e_ij, where the overlap e_ij
sums |x - y|^power - |x|^power - |y|^power over the columns in which both are nonzero.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints
from ..._core.engine.block import balanced_bounds
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import simd_kernel
from .columns import Fragments, wide_arrays
from .cost import power_operations
from .null import Spread
from .squared import central_sums


def power_spread(sample: sparse.csr_matrix, blocks: Ints, power: float, n_jobs: int) -> Spread:
    """Measure a group that is in memory."""
    n = sample.shape[0]
    parts = _measure(Fragments.of(sample, blocks), n, power, n_jobs)
    return Spread.of(n, power_total(sample, power, n_jobs), *parts)


def power_total(sample: sparse.csr_matrix, power: float, n_jobs: int) -> float:
    """Return the centred sum of squares of the whole distances alone."""
    n = sample.shape[0]
    rows, pairs, _, _ = _measure(Fragments(sample, np.array([0, n])), n, power, n_jobs)
    return float(rows[0] + pairs[0])


def _measure(fragments: Fragments, n: int, power: float, n_jobs: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each block's row squares, pair squares, row cubes and rounding noise."""
    matrix = fragments.matrix
    starts = fragments.starts
    columns = matrix.tocsc()
    raised = sparse.csc_matrix((np.abs(columns.data) ** power, columns.indices, columns.indptr), shape=matrix.shape)
    ends = np.repeat(starts[1:], np.diff(starts))
    visits = np.append(0, np.cumsum(np.diff(columns.indptr)[matrix.indices]))[matrix.indptr]
    work = visits + np.append(0, np.cumsum(ends - np.arange(len(ends))))
    spans = list(pairwise(balanced_bounds(work, int(2e8 / power_operations(power))).tolist()))
    arrays = (*wide_arrays(matrix)[:2], *wide_arrays(columns), raised.data, ends)
    overlaps = np.zeros(len(ends))
    squares = np.zeros(len(ends))

    def task(span: tuple[int, int]) -> Floats:
        first, last = span
        sums = np.zeros(ends[last - 1] - first)
        _add_overlaps(*arrays, power, first, sums, squares[first:last])
        return sums

    # A task's sums are as long as its block, so only a few are held at a time.
    for start in range(0, len(spans), 16 * n_jobs):
        some = spans[start : start + 16 * n_jobs]
        for (first, _), sums in zip(some, map_tasks(task, some, n_jobs=n_jobs, label="V test"), strict=True):
            overlaps[first : first + len(sums)] += sums

    def by_block(values: Floats) -> Floats:
        return np.add.reduceat(values, starts[:-1])

    effects = ((n - 2) * np.asarray(raised.sum(axis=1)).ravel() + overlaps) / np.sqrt(n - 2)
    effect_squares = by_block(effects**2)
    overlap_squares = by_block(squares)
    rows, cubes = central_sums(n, by_block(effects), effect_squares, by_block(effects**3))
    pairs = overlap_squares - by_block(overlaps**2) / (n - 2) + by_block(overlaps) ** 2 / (2 * (n - 1) * (n - 2))
    return rows, pairs, cubes, 1e-13 * (effect_squares + overlap_squares)


@simd_kernel
def _add_overlaps(
    indptr: Ints,
    indices: Array,
    column_starts: Ints,
    column_rows: Array,
    column_values: Floats,
    column_raised: Floats,
    ends: Ints,
    power: float,
    first: int,
    sums: Floats,
    squares: Floats,
) -> None:
    """Pair each row from ``first`` with the later ones up to its entry of ``ends``.

    Both rows' ``sums`` get the overlap and the earlier row's ``squares`` its square; both count from ``first``.
    """
    overlaps = np.zeros(len(sums))
    cursors = np.full(len(column_starts), -1)
    for offset in range(len(squares)):
        row = first + offset
        for column in indices[indptr[row] : indptr[row + 1]]:
            at = max(cursors[column], column_starts[column])
            stop = column_starts[column + 1]
            while column_rows[at] < row:
                at += 1
            cursors[column] = at
            x = column_values[at]
            own = column_raised[at]
            later = column_rows[at + 1 : stop]
            values = column_values[at + 1 : stop]
            raised = column_raised[at + 1 : stop]
            if power == 1.0:
                for k in range(len(later)):
                    overlaps[np.uint64(later[k] - first)] += abs(x - values[k]) - own - raised[k]
            else:
                for k in range(len(later)):
                    overlaps[np.uint64(later[k] - first)] += abs(x - values[k]) ** power - own - raised[k]
        found = overlaps[offset + 1 : ends[row] - first]
        others = sums[offset + 1 : ends[row] - first]
        total = square = 0.0
        for k in range(len(found)):
            total += found[k]
            square += found[k] * found[k]
            others[k] += found[k]
            found[k] = 0.0
        sums[offset] += total
        squares[offset] = square
