"""A small dense array at power 2, measured as it lies: packing it into sparse blocks would take most of the time."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Floats, Ints, frozen
from ..._core.engine.executor import ThreadEngine
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import kernel, simd_kernel
from . import cost
from .columns import Columns, empty_survey
from .gram import SLAB_ENTRIES
from .spread import Spread
from .squared import spread_of_sums


def small_array(matrix: Matrix, codes: Ints) -> Floats | None:
    """Return the values if they are all one group, finite, and few enough for one matrix product."""
    engine = matrix.engine
    if not (isinstance(engine, ThreadEngine) and isinstance(engine.stored, np.ndarray)):
        return None
    short, long = sorted(matrix.shape)
    if short * long > SLAB_ENTRIES or cost.dense_operations(long, short) > cost.LONGEST_STEP:
        return None
    if matrix.reader.column_map is not None or codes.any():
        return None
    values = np.ascontiguousarray(engine.stored, dtype=np.float64)
    return frozen(values) if np.isfinite(values).all() else None  # The blocks' reader names a bad value's place.


def survey_array(values: Floats) -> Floats:
    """Return the summary that :func:`.columns.survey` makes of one group."""
    summary = empty_survey((4, 1, values.shape[1]))
    _survey_columns(values, *summary[:, 0])
    return summary


def suits(columns: Columns) -> bool:
    """Say whether each column is a block, and the nonzeros are so many that their pairs would cost more."""
    n = columns.n
    width = len(columns.counts)
    short, long = sorted((n, width))
    by_nonzeros = cost.sparse_operations(np.broadcast_to(columns.counts.sum() / long, long))
    return columns.n_blocks == width and cost.dense_operations(long, short) < by_nonzeros


def array_spread(values: Floats, columns: Columns) -> Spread:
    """Measure the group that ``values`` holds."""
    n = columns.n
    width = len(columns.positions)
    if width < values.shape[1]:
        values = frozen(values.take(columns.positions, axis=1))
    # As in the other routes, only a column that is mostly nonzero is shifted.
    shifts = np.where(columns.crowded, columns.means, 0.0)
    # One allocation: of two, the allocator hands the pages back after each call, and mapping them again is slow.
    short = min(n, width)
    room = np.empty(n * width + short * short)
    sample = room[: n * width].reshape(n, width)
    gram = room[n * width :].reshape(short, short)
    means = np.zeros(width)
    _standardise_array(values, frozen(shifts), columns.scale, sample, means)
    sums = np.zeros((4, width + 1))
    _add_array_sums(sample, means, *sums)
    side = sample.T if width <= n else sample
    np.matmul(side, side.T, out=gram)
    grams = np.append(np.zeros(width), np.vdot(gram, gram))
    return spread_of_sums(n, means, np.arange(width), sums.T, grams)


@kernel
def _survey_columns(values: Floats, counts: Floats, sums: Floats, lows: Floats, highs: Floats) -> None:
    """Update each column's number of nonzeros, sum, minimum and maximum."""
    for row in values:
        for column in range(len(row)):
            value = row[column]
            counts[column] += value != 0.0
            sums[column] += value
            lows[column] = value if value < lows[column] else lows[column]
            highs[column] = value if value > highs[column] else highs[column]


@kernel
def _standardise_array(values: Floats, shifts: Floats, scale: float, sample: Floats, means: Floats) -> None:
    """Write ``(values - shifts) / scale`` into ``sample``, and its columns' means into ``means``."""
    for row in range(len(values)):
        source = values[row]
        target = sample[row]
        for column in range(len(source)):
            target[column] = (source[column] - shifts[column]) / scale
            means[column] += target[column]
    for column in range(len(means)):
        means[column] /= len(values)


@simd_kernel
def _add_array_sums(
    sample: Floats, means: Floats, t_sums: Floats, t_squares: Floats, t_cubes: Floats, projections: Floats
) -> None:
    """Add t, t^2, t^3 and (x.m)^2 of every row to the last four arrays: for each column, then for the whole."""
    whole = len(means)
    for row in sample:
        row_t = row_dot = 0.0
        for column in range(whole):
            dot = row[column] * means[column]
            t = row[column] * row[column] - 2.0 * dot
            t_sums[column] += t
            t_squares[column] += t * t
            t_cubes[column] += t * t * t
            projections[column] += dot * dot
            row_t += t
            row_dot += dot
        t_sums[whole] += row_t
        t_squares[whole] += row_t * row_t
        t_cubes[whole] += row_t * row_t * row_t
        projections[whole] += row_dot * row_dot
