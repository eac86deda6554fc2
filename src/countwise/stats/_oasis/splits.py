"""Fit each table's concentration, and split it into two halves that are independent under the null."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.concentration import maximise
from ..._core.numerics.jit import kernel
from ..._core.numerics.jit.vectors import count_bits
from ..._core.numerics.random import binomial, bits, branch, polya, uniform
from .tables import Counts, Part, Tables, weigh

#: A row with fewer counts than this gives an exact share to training. Its reads are the bits of one word.
_SHALLOW = 64
#: Rows whose reads are chosen together.
_ROWS_AT_ONCE = 256
#: Counts below this are split by look-up.
_TABULATED = 64


def fit_concentrations(tables: Tables, shares: Floats) -> Floats:
    """Return each table's maximum-likelihood concentration, with its composition fixed at ``shares``."""
    counts = tables.counts
    alpha0 = np.full(len(tables), np.inf)
    n_terms = np.diff(counts.indptr[counts.row_starts]).astype(np.int64) + np.diff(counts.row_starts)
    _fit_each(counts, tables.depths, shares, np.empty((3, n_terms.max())), alpha0)
    return alpha0


@kernel
def _fit_each(counts: Counts, depths: Floats, shares: Floats, terms: Floats, alpha0: Floats) -> None:
    """Write each table's likelihood as the ``terms`` that `maximise` takes. A count or a total of 1 adds nothing."""
    indptr, columns, values, row_starts, column_starts = counts
    share = terms[0]
    count = terms[1]
    weight = terms[2]
    for table in range(len(alpha0)):
        own = shares[column_starts[table] : column_starts[table + 1]]
        first, last = row_starts[table], row_starts[table + 1]
        n = 0
        for k in range(indptr[first], indptr[last]):
            if values[k] > 1:
                share[n], count[n], weight[n] = own[columns[k]], values[k], 1.0
                n += 1
        for row in range(first, last):
            if depths[row] > 1:
                share[n], count[n], weight[n] = 1.0, depths[row], -1.0
                n += 1
        if len(own) > 1 and last - first > 1:
            alpha0[table] = maximise(share[:n], count[:n], weight[:n])[0]


class _Law(NamedTuple):
    """How one split is drawn."""

    number: int
    fraction: float
    binomial_cdf: Floats
    alpha0: Floats  #: One a table.
    shares: Floats  #: One a column.


def split(tables: Tables, number: int, fraction: float, alpha0: Floats, shares: Floats) -> tuple[Part, Part]:
    """Return the training and the held-out half of split ``number``.

    Under the multinomial, a row's reads are independent draws. A uniformly random subset of them, of a size that
    depends only on their number, therefore leaves two independent multinomials. A shallow row gives ``fraction``
    of its reads, rounded at random. A deep row is dealt binomially, which comes as close and takes less time.

    Where ``alpha0`` is finite, halves of fixed sizes would share the row's composition, so each count is dealt by
    Polya's urn. The halves are then independent and Dirichlet-multinomial, with concentrations
    ``fraction * alpha0`` and ``(1 - fraction) * alpha0``.
    """
    whole = tables.counts
    law = _Law(number, fraction, _binomial_cdf(fraction), alpha0, shares)
    packed = whole._replace(
        indptr=np.empty_like(whole.indptr), columns=np.empty_like(whole.columns), values=np.empty_like(whole.values)
    )
    rest = np.empty_like(whole.values)
    depths = np.empty_like(tables.depths)
    n_entries = _split_each(whole, tables.depths, tables.samples, tables.streams, law, packed, depths, rest)
    train = packed._replace(columns=packed.columns[:n_entries], values=packed.values[:n_entries])
    held_out = whole._replace(values=rest)
    return weigh(train, depths, fraction * alpha0), weigh(held_out, tables.depths - depths, (1 - fraction) * alpha0)


@kernel
def _split_each(
    whole: Counts,
    depths: Floats,
    samples: Ints,
    streams: Array,
    law: _Law,
    train: Counts,
    train_depths: Floats,
    held_out: Floats,
) -> int:
    """Split every row by the stream of its table, split and sample; return the nonzeros packed into ``train``."""
    indptr, columns, values, row_starts, column_starts = whole
    _, fraction, cdf, alpha0, shares = law
    train_indptr, train_columns, train_values, _, _ = train
    n_packed = train_indptr[0] = np.uint64(0)
    states, chosen_reads = _start_rows(row_starts, depths, samples, streams, law)
    for table in range(len(streams)):
        concentration = alpha0[table]
        # A single count is Bernoulli under the urn too.
        tabulated = _TABULATED if concentration == math.inf else 2
        for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
            state = states[row]
            start, end = indptr[row], indptr[row + np.uint64(1)]
            # In both loops a zero is written too, and then overwritten, which spares an unpredictable branch.
            if concentration == math.inf and depths[row] < _SHALLOW:
                chosen = chosen_reads[row]
                depth = n_left = count_bits(chosen)
                for k in range(start, end):
                    chosen >>= np.uint64(np.int64(values[k]))
                    n_later = count_bits(chosen)
                    part = n_left - n_later
                    n_left = n_later
                    held_out[k] = values[k] - part
                    train_columns[n_packed] = columns[k]
                    train_values[n_packed] = part
                    n_packed += np.uint64(part > 0)
            else:
                depth = np.int64(0)
                for k in range(start, end):
                    count = np.int64(values[k])
                    if count < tabulated:
                        state, u = uniform(state)
                        part = _look_up(cdf, np.uint64(count), u)
                    elif concentration == math.inf:
                        state, part = binomial(state, count, fraction)
                    else:
                        mass = concentration * shares[column_starts[table] + columns[k]]
                        state, part = polya(state, count, fraction, mass)
                    depth += part
                    held_out[k] = count - part
                    train_columns[n_packed] = columns[k]
                    train_values[n_packed] = part
                    n_packed += np.uint64(part > 0)
            train_indptr[row + np.uint64(1)] = n_packed
            train_depths[row] = depth
    return int(n_packed)


@kernel
def _start_rows(row_starts: Ints, depths: Floats, samples: Ints, streams: Array, law: _Law) -> tuple[Array, Array]:
    """Return each row's stream, and for a shallow row a word with a bit for each read that goes to training."""
    states = np.empty(len(samples), np.uint64)
    chosen = np.empty(len(samples), np.uint64)
    for table in range(len(streams)):
        stream = branch(streams[table], law.number)
        for row in range(np.uint64(row_starts[table]), np.uint64(row_starts[table + 1])):
            states[row] = branch(stream, samples[row])
    for start in range(0, len(states), _ROWS_AT_ONCE):
        end = start + _ROWS_AT_ONCE
        _choose_reads(states[start:end], depths[start:end], law.fraction, chosen[start:end])
    return states, chosen


@kernel
def _choose_reads(states: Array, depths: Floats, fraction: float, chosen: Array) -> None:
    """Set a uniformly random ``fraction`` of the lowest ``depth`` bits of each word, rounded at random.

    This is Floyd's sampling, with a step for all rows at once so that it vectorises. A deep row gets no bit.
    """
    n_reads = np.empty(len(states), np.int64)
    next_reads = np.empty(len(states), np.int64)
    later_states = np.empty_like(states)
    n_steps = 0
    for row in range(len(states)):
        later_states[row], u = uniform(states[row])
        n_reads[row] = depths[row] if depths[row] < _SHALLOW else 0.0
        n_chosen = min(int(fraction * n_reads[row] + u), n_reads[row])
        next_reads[row] = n_reads[row] - n_chosen
        n_steps = max(n_steps, n_chosen)
        chosen[row] = 0
    for step in range(n_steps):
        for row in range(len(states)):
            last = np.uint64(min(next_reads[row] + step, _SHALLOW - 1))
            later_states[row], word = bits(later_states[row])
            read = (word >> np.uint64(8)) * (last + np.uint64(1)) >> np.uint64(56)  # Uniform from 0 to last.
            is_taken = (chosen[row] >> read) & np.uint64(1)
            marks = (np.uint64(1) << read) | (is_taken << last)
            chosen[row] |= marks if next_reads[row] + step < n_reads[row] else np.uint64(0)


@lru_cache(maxsize=8)
def _binomial_cdf(fraction: float) -> Floats:
    """Return P(Binomial(n, fraction) <= k) at [n, k]."""
    mass = np.zeros((_TABULATED, _TABULATED))
    mass[0, 0] = 1.0
    for n in range(1, _TABULATED):
        mass[n] = (1 - fraction) * mass[n - 1] + fraction * np.roll(mass[n - 1], 1)
    return np.where(np.tri(_TABULATED, k=-1, dtype=bool), np.cumsum(mass, axis=1), 1.0)


@kernel
def _look_up(cdf: Floats, count: np.uint64, u: float) -> int:
    """Return the binomial quantile ``u`` of ``count`` trials."""
    # Four steps without a branch settle nearly every count of a sparse table.
    part = int(u > cdf[count, 0]) + int(u > cdf[count, 1]) + int(u > cdf[count, 2]) + int(u > cdf[count, 3])
    while u > cdf[count, np.uint64(part)]:
        part += 1
    return part
