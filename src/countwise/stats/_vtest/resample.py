"""The distances' sum of squares in permuted or bootstrapped data.

:func:`_from_sparse` takes any data. Each of the three other routes is for one kind of job, where it is several times
as fast; ``benchmarks/speed/vtest.py`` measures that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints
from ..._core.engine.threads import map_tasks
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.jit.vectors import count_bits
from ..._core.numerics.random import State, below, binomial, branch
from . import cost
from .columns import Fragments, is_binary, wide_arrays
from .powers import power_total
from .squared import SLAB_ENTRIES, centred_squares, sample_total

#: The most entries of distance matrices that are made in order to save time.
TABLE_ENTRIES = 1 << 27
#: The memory that further threads may take for resamples of their own.
PARALLEL_BYTES = 1 << 31
#: The operations of one task, and the fewest that are worth starting threads for.
TASK_OPERATIONS = 5e7
THREAD_OPERATIONS = 1e7
#: The sparse route builds a scipy matrix for each resample: a fixed cost, and this many passes over the values.
SCIPY_OPERATIONS = 1e6
SCIPY_PASSES = 5

# Columns of the sums of a binary resample, in the order that `centred_squares` takes them.
_T, _T_SQUARED, _PROJECTION, _MEAN_SQUARED, _GRAM = range(5)


class Draws(NamedTuple):
    """The resamples ``first`` to ``last`` of a random stream, with or without replacement."""

    stream: State
    first: int
    last: int
    replace: bool


@dataclass(frozen=True)
class Route:
    """``prepare()`` returns a function of :class:`Draws` and a number of threads, which gives their totals.

    ``operations`` and ``n_bytes`` are the cost of one resample; ``batch`` is the most computed at a time.
    """

    operations: float
    n_bytes: int
    prepare: Callable[[], Callable[[Draws, int], Floats]]
    batch: int = 64

    def run(self, stream: State, count: int, *, replace: bool, n_jobs: int) -> Floats:
        """Return the totals of ``count`` resamples."""
        totals = self.prepare()
        step = max(1, min(self.batch, int(TASK_OPERATIONS / self.operations)))
        batches = [Draws(stream, first, min(first + step, count), replace) for first in range(0, count, step)]
        outer = min(n_jobs, 1 + PARALLEL_BYTES // self.n_bytes)
        inner = 1
        if self.operations > cost.LONGEST_STEP or count * self.operations < THREAD_OPERATIONS:
            # The threads share each long resample instead, in pieces between which Ctrl-C works.
            outer = 1
            inner = n_jobs
        return np.concatenate(map_tasks(lambda draws: totals(draws, inner), batches, n_jobs=outer, label="V test"))


def routes(sample: sparse.csr_matrix, blocks: Ints, power: float, count: int) -> dict[str, Route]:
    """List the ways to resample a standardised group ``count`` times."""
    n, width = sample.shape
    short, long = sorted(sample.shape)
    n_blocks = int(blocks.max()) + 1
    binary = is_binary(sample)
    power = 2.0 if binary else power
    lengths = np.diff(sample.indptr)
    counts = np.bincount(sample.indices, minlength=width)
    dealing = cost.DEAL_OPERATIONS * sample.nnz
    n_bytes = 48 * (sample.nnz + n)

    def on_fragments(totals: Callable[..., Floats], *arguments: float) -> Callable[[], Callable[[Draws, int], Floats]]:
        return lambda: partial(totals, Fragments.of(sample, blocks), n, *arguments)

    if power == 2:
        products = min(cost.gram_operations(lengths, width), cost.gram_operations(counts, n))
    else:
        products = cost.overlap_operations(counts, n, power)
    operations = SCIPY_OPERATIONS + SCIPY_PASSES * dealing + products
    found = {"sparse": Route(operations, n_bytes, on_fragments(_from_sparse, power))}

    operations = dealing + cost.bit_operations(short, long)
    if binary and n * width <= 64 * max(SLAB_ENTRIES, sample.nnz) and operations <= cost.LONGEST_STEP:
        found["bits"] = Route(operations, n_bytes, on_fragments(_from_bits))

    operations = dealing + cost.dense_operations(long, short)
    if power == 2 and n * width <= max(SLAB_ENTRIES, 3 * sample.nnz) and operations <= cost.LONGEST_STEP:
        batch = max(1, min(64, (1 << 17) // (n * width)))
        found["dense"] = Route(operations, n_bytes + 16 * n * width, on_fragments(_from_dense), batch)

    if n_blocks * n * n <= TABLE_ENTRIES:
        route = table_route(n_blocks, n, partial(_make_tables, sample, blocks, power))
        making = n * n / 2 * width * cost.power_operations(power)
        found["tables"] = Route(route.operations + making / count, route.n_bytes, route.prepare)
    return found


def table_route(n_blocks: int, n: int, tables: Callable[[], Floats]) -> Route:
    """Look distances up in ``tables()``, one N x N matrix a block."""
    operations = n_blocks * n * (n + 2 * cost.DEAL_OPERATIONS)
    return Route(operations, 16 * n_blocks * n, lambda: partial(_from_tables, tables()))


@kernel
def deal(stream: State, draw: int, starts: Ints, n: int, replace: bool) -> tuple[Array, Array]:
    """Return which fragments make up resample number ``draw``, and the row that each lands in.

    Each block is permuted over the ``n`` rows or, with ``replace``, drawn with replacement. The work is
    proportional to the fragments, since rows that are empty in a block need not be placed.
    """
    state = branch(stream, draw)
    counts = np.empty(len(starts) - 1, np.int64)
    total = 0
    for block in range(len(counts)):
        count = starts[block + 1] - starts[block]
        if replace:
            state, count = binomial(state, n, count / n)
        counts[block] = count
        total += count
    sources = np.empty(total, np.uint64)
    targets = np.empty(total, np.uint32)
    order = np.empty(n, np.uint32)
    for row in range(n):
        order[row] = row
    end = 0
    for block in range(len(counts)):
        first = starts[block]
        size = starts[block + 1] - starts[block]
        chosen = sources[end : end + counts[block]]
        rows = targets[end : end + counts[block]]
        end += counts[block]
        for k in range(len(rows)):
            state, step = below(state, n - k)
            other = np.uint32(k + step)
            rows[k] = order[other]
            order[other] = order[k]
            order[k] = rows[k]
            source = k
            if replace:
                state, source = below(state, size)
            chosen[k] = first + source
    return sources, targets


def _from_sparse(fragments: Fragments, n: int, power: float, draws: Draws, n_jobs: int) -> Floats:
    """Build each resample as a sparse matrix, and measure it as the data were."""
    totals = []
    for draw in range(draws.first, draws.last):
        sources, targets = deal(draws.stream, draw, fragments.starts, n, draws.replace)
        pieces = fragments.matrix[sources.view(np.int64)] if draws.replace else fragments.matrix
        rows = np.repeat(targets.view(np.int32), np.diff(pieces.indptr))
        sample = sparse.csr_matrix((pieces.data, (rows, pieces.indices)), shape=(n, pieces.shape[1]))
        totals.append(sample_total(sample, n_jobs) if power == 2 else power_total(sample, power, n_jobs))
    return np.array(totals)


def _from_dense(fragments: Fragments, n: int, draws: Draws, n_jobs: int) -> Floats:
    """Multiply dense resamples through BLAS, many at a time. For few features or few samples at power 2."""
    width = fragments.matrix.shape[1]
    samples = np.zeros((draws.last - draws.first, width, n))
    _fill_centred(draws, fragments.starts, *wide_arrays(fragments.matrix), samples)
    t = np.einsum("rji,rji->ri", samples, samples)
    sides = samples if width <= n else samples.swapaxes(1, 2)
    grams = sides @ sides.swapaxes(1, 2)
    none = np.zeros(len(samples))
    return centred_squares(n, t.sum(axis=1), (t * t).sum(axis=1), none, none, np.einsum("rij,rij->r", grams, grams))


@simd_kernel
def _fill_centred(draws: Draws, starts: Ints, indptr: Ints, indices: Array, data: Floats, samples: Floats) -> None:
    """Write the resamples into ``samples`` (draws, width, n), which is zero, and centre each feature."""
    n = samples.shape[2]
    stops = indptr[1:]
    for draw in range(len(samples)):
        sample = samples[draw]
        sources, targets = deal(draws.stream, draws.first + draw, starts, n, draws.replace)
        for k in range(len(sources)):
            for entry in range(np.uint64(indptr[sources[k]]), np.uint64(stops[sources[k]])):
                sample[indices[entry], targets[k]] = data[entry]
        for column in range(len(sample)):
            values = sample[column]
            total = 0.0
            for row in range(n):
                total += values[row]
            for row in range(n):
                values[row] -= total / n


def _from_bits(fragments: Fragments, n: int, draws: Draws, n_jobs: int) -> Floats:
    """Pack resamples into words and count shared bits. For 0/1 data, such as carriers of variants or open peaks."""
    sums = np.zeros((draws.last - draws.first, 5))
    indptr, indices, _ = wide_arrays(fragments.matrix)
    _sum_binary(draws, fragments.starts, indptr, indices, n, fragments.matrix.shape[1], sums)
    return centred_squares(n, *sums.T)


@simd_kernel
def _sum_binary(draws: Draws, starts: Ints, indptr: Ints, indices: Array, n: int, width: int, sums: Floats) -> None:
    """Fill a row of ``sums`` for each resample of 0/1 data."""
    stops = indptr[1:]
    for draw in range(len(sums)):
        sources, targets = deal(draws.stream, draws.first + draw, starts, n, draws.replace)
        bits = np.zeros(((max(n, width) + 63) // 64, min(n, width)), np.uint64)
        counts = np.zeros(width, np.int64)
        squares = np.zeros(n)
        dots = np.zeros(n)
        for k in range(len(sources)):
            for entry in range(np.uint64(indptr[sources[k]]), np.uint64(stops[sources[k]])):
                counts[indices[entry]] += 1
        for k in range(len(sources)):
            row = targets[k]
            for entry in range(np.uint64(indptr[sources[k]]), np.uint64(stops[sources[k]])):
                column = indices[entry]
                squares[row] += 1.0
                dots[row] += counts[column] * (1.0 / n)
                place, vector = (row, column) if width <= n else (column, row)
                bits[np.uint64(place) >> np.uint64(6), vector] |= np.uint64(1) << (np.uint64(place) & np.uint64(63))
        for row in range(n):
            t = squares[row] - 2.0 * dots[row]
            sums[draw, _T] += t
            sums[draw, _T_SQUARED] += t * t
            sums[draw, _PROJECTION] += dots[row] * dots[row]
        for column in range(width):
            sums[draw, _MEAN_SQUARED] += (counts[column] / n) * (counts[column] / n)
        sums[draw, _GRAM] = _bit_gram_squares(bits)


@simd_kernel
def _bit_gram_squares(bits: Array) -> float:
    """Return the sum of squares of the Gram matrix of the vectors packed down the columns of ``bits``."""
    shared = np.zeros(bits.shape[1], np.int64)
    total = 0.0
    for i in range(len(shared)):
        for word in range(len(bits)):
            others = bits[word]
            own = bits[word, i]
            for j in range(i + 1):
                shared[j] += count_bits(own & others[j])
        total -= float(shared[i]) * shared[i]
        for j in range(i + 1):
            total += 2.0 * shared[j] * shared[j]
            shared[j] = 0
    return total


def _from_tables(tables: Floats, draws: Draws, n_jobs: int) -> Floats:
    """Look each block's distances up. For a few wide blocks, such as chromosomes, and for given distances."""
    totals = np.empty(draws.last - draws.first)
    _look_up(draws, np.arange(len(tables) + 1) * tables.shape[1], tables, totals)
    return totals


@simd_kernel
def _look_up(draws: Draws, starts: Ints, tables: Floats, totals: Floats) -> None:
    """Write the total of each resample of ``tables`` (n_blocks, n, n)."""
    n_blocks, n = tables.shape[:2]
    origins = np.empty((n_blocks, n), np.uint32)
    distances = np.zeros(n)
    for draw in range(len(totals)):
        sources, targets = deal(draws.stream, draws.first + draw, starts, n, draws.replace)
        for block in range(n_blocks):
            for k in range(block * n, (block + 1) * n):
                origins[block, targets[k]] = np.int64(sources[k]) - block * n
        # One of the distances serves as a centre, which keeps the sums from cancelling.
        centre = total = squares = 0.0
        for block in range(n_blocks):
            centre += tables[block, origins[block, 1], origins[block, 0]]
        for i in range(1, n):
            for block in range(n_blocks):
                row = origins[block, i]
                for j in range(i):
                    distances[j] += tables[block, row, origins[block, j]]
            for j in range(i):
                total += distances[j] - centre
                squares += (distances[j] - centre) * (distances[j] - centre)
                distances[j] = 0.0
        totals[draw] = squares - total * total / (n * (n - 1) / 2)


def _make_tables(sample: sparse.csr_matrix, blocks: Ints, power: float) -> Floats:
    """Return each block's distances, (n_blocks, n, n)."""
    n = sample.shape[0]
    columns = sample.T.tocsr()
    tables = np.zeros((blocks.max() + 1, n, n))
    step = max(1, min(SLAB_ENTRIES // n, int(2e8 / (n * n * cost.power_operations(power)))))
    for first in range(0, len(blocks), step):
        _add_distances(columns[first : first + step].toarray(), blocks[first : first + step].copy(), power, tables)
    for table in tables:
        table += table.T
    return tables


@simd_kernel
def _add_distances(columns: Floats, blocks: Ints, power: float, tables: Floats) -> None:
    """Add each of ``columns`` (width, n) to the lower triangle of its block's table."""
    for column in range(len(columns)):
        values = columns[column]
        for i in range(len(values)):
            target = tables[blocks[column], i]
            if power == 2.0:
                for j in range(i):
                    target[j] += (values[i] - values[j]) * (values[i] - values[j])
            elif power == 1.0:
                for j in range(i):
                    target[j] += abs(values[i] - values[j])
            else:
                for j in range(i):
                    target[j] += abs(values[i] - values[j]) ** power
