"""Choose each table's f.

``method="opt"`` finds the f in {0, 1} that maximises the statistic, by enumeration or by ascent from several starts.
``"asymptotic"`` takes an eigenvector, and ``"rand"`` the best of many pairs of f and c that are drawn blindly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.numerics.jit import kernel, simd_kernel
from ..._core.numerics.jit.vectors import WIDTH, Value, allocate, if_positive, load, store
from ..._core.numerics.random import bits, branch
from . import gram
from .batches import check_running
from .tables import (
    Constraint,
    Counts,
    Part,
    Tables,
    Weights,
    constrain,
    contrasts,
    deviations,
    gradient,
    gradients,
    masses,
    reciprocal,
    segment_sums,
    unit_length,
)

_MAX_STEPS = 100
#: The search goes on while a step raises some lane's objective by this factor,
_PROGRESS = 1.0001
#: and so many steps as large would take that lane into the lead.
_PATIENCE = 3.0
#: Steps of power iteration towards the eigenvector before it is rounded.
_POWER_STEPS = 3
#: For successive features and steps, which lanes move boldly. If all did so at once, they would overshoot.
_N_PATTERNS = 8
_BOLDNESS = np.random.default_rng(0).random((_N_PATTERNS, WIDTH)) < 0.8
#: Bit k of word j is bit j of k, so that the lanes run through all values of four features.
_COUNTING = (0xAAAA, 0xCCCC, 0xF0F0, 0xFF00)
#: Row 16 j + v has the bits of v in lanes 4 j to 4 j + 3.
_NIBBLES = np.kron(np.eye(WIDTH // 4), np.arange(16)[:, None] >> np.arange(4) & 1).astype(np.float32)

# Rows of `_Workspace.lanes`.
_N_LANE_ROWS = 5
_VALUE, _RECORD, _REACH, _ALIVE, _SMOOTH = range(_N_LANE_ROWS)

#: Lanczos steps before a restart, and the most restarts.
_KRYLOV = 12
_MAX_CYCLES = 12
#: A table is done when its residual is this small against its eigenvalue.
_PRECISE, _ROUGH = 1e-8, 1e-2
_GOLDEN = (5**0.5 - 1) / 2

#: Contrasts tried with every f, as in the paper.
_N_CONTRASTS = 50


class _Workspace(NamedTuple):
    """Arrays for the largest table of a batch. In the lanes, f is -1 or 1, or 0 in a lane that is not used."""

    f: Array
    g: Array
    c: Array
    sums: Array
    lanes: Array
    boldness: Array
    norms: Floats


class _Starts(NamedTuple):
    """Where the search of each table starts."""

    streams: Array
    key: int
    n_restarts: int
    max_enumerated: int


def search(
    part: Part, constraint: Constraint, streams: Array, key: int, n_restarts: int, max_enumerated: int, stop: Array
) -> Floats:
    """Return the best f found for each table. A column with no counts here gets the table's mean of f."""
    narrow = part._replace(counts=part.counts._replace(values=part.counts.values.astype(np.float32)))
    height, width = _largest_shape(part.counts)
    n_groups = constraint.n_groups
    workspace = _Workspace(
        f=allocate(width),
        g=allocate(width),
        c=allocate(height),
        sums=allocate(n_groups),
        lanes=allocate(_N_LANE_ROWS),
        boldness=allocate(_N_PATTERNS),
        norms=np.empty(n_groups),
    )
    workspace.boldness[:] = 0.0 if n_groups else _BOLDNESS
    if n_groups in (1, 2) and not constraint.signs:
        max_enumerated = min(max_enumerated, 5)  # With one contrast to follow, a single step is exact.
    f = np.zeros(part.counts.column_starts[-1])
    starts = _Starts(streams, key, n_restarts, max_enumerated)
    _search_each(narrow, masses(part), constraint, starts, workspace, gram.Gram.allocate(), frozen(stop), f)
    check_running(stop)
    return f


@kernel
def _search_each(
    part: Part,
    masses: tuple[Floats, Floats],
    constraint: Constraint,
    starts: _Starts,
    workspace: _Workspace,
    own_gram: gram.Gram,
    stop: Array,
    all_f: Floats,
) -> None:
    """Write each table's best f into ``all_f``. Sixteen starts move at a time, until none of them improves."""
    counts, weights = part
    all_mass, all_energy = masses
    streams, key, n_restarts, max_enumerated = starts
    f, g, c, sums, lanes, boldness, norms = workspace
    is_free = constraint.n_groups == 0 and len(constraint.basis) == 0
    for table in range(len(streams)):
        first, last = counts.row_starts[table], counts.row_starts[table + 1]
        start, end = counts.column_starts[table], counts.column_starts[table + 1]
        mass = all_mass[start:end]
        energy = all_energy[start:end]
        best = all_f[start:end]
        n_seen = 0
        for column in range(len(mass)):
            n_seen += mass[column] > 0.0
        if n_seen < 2 or last - first < 2:
            continue
        exact = n_seen <= max_enumerated
        n_starts = 1 << (n_seen - 1) if exact else n_restarts + 1
        n_nonzero = np.int64(counts.indptr[last] - counts.indptr[first])
        is_single_pass = exact and n_starts <= WIDTH
        by_gram = is_free and not is_single_pass and gram.is_faster(last - first, len(mass), n_nonzero)
        if by_gram:
            gram.fill(own_gram, counts, weights, table, mass)
        # Splits count their streams up from 0, so starts count theirs down from the top.
        state = branch(streams[table], ~np.uint64(key))
        record = 0.0
        for done in range(0, n_starts, WIDTH):
            state = _start(state, exact, done, n_starts, mass, f, lanes)
            for step in range(_MAX_STEPS):
                if stop[0]:
                    return
                if by_gram:
                    _settle(own_gram, exact, mass, f, lanes)
                else:
                    deviations(counts, weights, table, f, c)
                    store(lanes, _VALUE, constrain(constraint, first, last, weights.root, weights.root, c, sums, norms))
                record, rising = _keep_best(record, f, lanes, best)
                if by_gram or exact or not rising:
                    break
                gradient(counts, weights, table, c, g)
                _advance(step, mass, energy, g, f, lanes, boldness)
        _fill_unseen(mass, best)


@kernel
def _start(state: np.uint64, exact: bool, done: int, n_starts: int, mass: Floats, f: Array, lanes: Array) -> np.uint64:
    """Fill the lanes with the next starts: consecutive corners, or random ones with the first lane smooth."""
    is_smooth = not exact and done == 0
    alive = _bits_as_lanes((1 << min(n_starts - done, WIDTH)) - 1)
    store(lanes, _ALIVE, alive)
    store(lanes, _SMOOTH, _bits_as_lanes(np.int64(is_smooth)))
    store(lanes, _RECORD, 0.0)
    seen = 0
    for column in range(len(mass)):
        if exact:
            word = np.int64(_COUNTING[seen] if seen < 4 else -((done >> seen) & 1))
            seen += mass[column] > 0.0
        else:
            state, drawn = bits(state)
            word = np.int64(drawn >> np.uint64(48))
        store(f, column, if_positive(_bits_as_lanes(word), 1.0, -1.0) * alive)
        if is_smooth:
            f[column, 0] = word / (1 << 15) - 1.0
    return state


@kernel
def _bits_as_lanes(word: np.int64) -> Value:
    """Put bit k of ``word`` in lane k."""
    spread = load(_NIBBLES, word & 15)
    for nibble in range(1, WIDTH // 4):
        spread = spread + load(_NIBBLES, 16 * nibble + ((word >> 4 * nibble) & 15))
    return spread


@kernel
def _settle(own_gram: gram.Gram, exact: bool, mass: Floats, f: Array, lanes: Array) -> None:
    """Find the value of each start: as it is if ``exact``, else after changing one column at a time while that helps.

    Gains fall off fast, so it ends when the leader is at rest and no lane would pass it by repeating its last gain.
    """
    if exact:
        store(lanes, _VALUE, gram.objective(own_gram.matrix, len(mass), f))
        return
    if lanes[_SMOOTH, 0] > 0.0:
        gram.round_eigenvector(own_gram, mass, _POWER_STEPS, f)
        lanes[_SMOOTH, 0] = 0.0
    for _ in range(_MAX_STEPS):
        value, gain = gram.sweep(own_gram.matrix, len(mass), f)
        store(lanes, _VALUE, value)
        store(lanes, _REACH, if_positive(gain - value * (_PROGRESS - 1.0), value + gain, 0.0))
        lead = reach = np.float32(0.0)
        for lane in range(WIDTH):
            lead = max(lead, lanes[_VALUE, lane])
            reach = max(reach, lanes[_REACH, lane])
        if reach <= lead:
            return


@kernel
def _keep_best(record: float, f: Array, lanes: Array, best: Floats) -> tuple[float, bool]:
    """Copy out a lane that beats ``record``; return the new record and whether any lane still improves."""
    winner = -1
    rising = False
    for lane in range(WIDTH):
        value = lanes[_VALUE, lane]
        if lanes[_SMOOTH, lane] > 0.0:
            rising = True
        elif value > lanes[_RECORD, lane] * _PROGRESS:
            rising |= value + _PATIENCE * (value - lanes[_RECORD, lane]) > record
            lanes[_RECORD, lane] = value
            if value > record:
                winner = lane
                record = value
    if winner >= 0:
        for column in range(len(best)):
            best[column] = f[column, winner] > 0.0
    return record, rising


@kernel
def _advance(step: int, mass: Floats, energy: Floats, g: Array, f: Array, lanes: Array, boldness: Array) -> None:
    """Move each lane to the sign of its gradient.

    A feature's own counts pull it to stay where it is, which traps plain ascent at corners that one flip would
    improve. A bold move leaves that pull out. The smooth lane does power iteration until it is rounded.
    """
    if step == _POWER_STEPS:
        lanes[_SMOOTH, 0] = 0.0
    alive = load(lanes, _ALIVE)
    smooth = load(lanes, _SMOOTH)
    for column in range(len(mass)):
        pull = load(g, column)
        bold = load(boldness, (column + step) % _N_PATTERNS)
        corner = if_positive(pull - bold * load(f, column) * energy[column], 1.0, -1.0) * alive
        store(f, column, if_positive(smooth, pull * (1.0 / (mass[column] + 1e-30)), corner))


@kernel
def _fill_unseen(mass: Floats, f: Floats) -> None:
    """Give the columns with no counts the table's mean of f."""
    marked = total = 0.0
    for column in range(len(f)):
        marked += mass[column] * f[column]
        total += mass[column]
    for column in range(len(f)):
        if mass[column] == 0.0:
            f[column] = marked / total


def _largest_shape(counts: Counts) -> tuple[int, int]:
    return int(np.diff(counts.row_starts).max()), int(np.diff(counts.column_starts).max())


def leading_f(part: Part, constraint: Constraint, stop: Array, *, precise: bool) -> Floats:
    """Return the f that minimises each table's asymptotic p-value, moved and scaled to fill [0, 1].

    It is an eigenvector. Restarted Lanczos runs on all tables at once, from products with their nonzeros: a wide
    table has no dense matrix to decompose, and power iteration takes hundreds of steps on a table with no structure.
    """
    starts = part.counts.column_starts
    sizes = np.diff(starts)
    scale = reciprocal(np.sqrt(masses(part)[0]))
    linear = constraint._replace(signs=False)

    def apply(vector: Floats) -> Floats:
        check_running(stop)
        return scale * gradients(part, contrasts(part, linear, scale * vector))

    # An irregular start that depends on nothing but a column's place in its table.
    places = np.arange(1, starts[-1] + 1) - np.repeat(starts[:-1], sizes)
    vector = unit_length(apply(places**2 * _GOLDEN % 1), starts)
    moving = np.ones(len(sizes), bool)
    tolerance = _PRECISE if precise else _ROUGH
    for _ in range(_MAX_CYCLES):
        basis = np.zeros((_KRYLOV + 1, len(vector)))
        projected = np.zeros((len(sizes), _KRYLOV + 1, _KRYLOV + 1))
        basis[0] = vector
        for k in range(_KRYLOV):
            image = apply(basis[k])
            projected[:, k, k] = segment_sums(image * basis[k], starts)
            for earlier in basis[k::-1]:
                image -= earlier * np.repeat(segment_sums(image * earlier, starts), sizes)
            length = np.sqrt(segment_sums(image * image, starts))
            length *= length > 1e-7 * projected[:, 0, 0]  # Otherwise the table has no direction left.
            projected[:, k + 1, k] = length
            basis[k + 1] = image * np.repeat(reciprocal(length), sizes)
        values, vectors = np.linalg.eigh(projected[:, :-1, :-1])
        improved = sum(basis[k] * np.repeat(vectors[:, k, -1], sizes) for k in range(_KRYLOV))
        # A finished table is left alone, so that its result does not depend on the others in its batch.
        vector = np.where(np.repeat(moving, sizes), improved, vector)
        residuals = np.abs(projected[:, -1, -2] * vectors[:, -1, -1])
        moving &= residuals > tolerance * values[:, -1]
        if not moving.any():
            break
    f = scale * vector
    filled = starts[:-1][sizes > 0]
    f -= np.repeat(np.minimum.reduceat(f, filled), sizes[sizes > 0])
    return f * np.repeat(reciprocal(np.maximum.reduceat(f, filled)), sizes[sizes > 0])


def best_pair(tables: Tables, whole: Part, constraint: Constraint, n_f: int, stop: Array) -> tuple[Floats, Floats, int]:
    """Return each table's f and c with the smallest bound, and the number of pairs that were tried."""
    n_c = 1 if constraint.n_groups in (1, 2) else _N_CONTRASTS
    counts = whole.counts
    f = np.zeros(counts.column_starts[-1])
    c = np.zeros(counts.row_starts[-1])
    height, width = _largest_shape(counts)
    trials = np.empty((n_f, width)), np.empty((n_f, height)), np.empty(height), np.empty(height, np.int64)
    _try_pairs(*whole, constraint, tables.samples, tables.streams, n_c, *trials, frozen(stop), f, c)
    check_running(stop)
    return f, c, n_f * n_c


@kernel
def _try_pairs(
    counts: Counts,
    weights: Weights,
    constraint: Constraint,
    samples: Ints,
    streams: Array,
    n_c: int,
    trial_f: Floats,
    trial_deviations: Floats,
    trial_c: Floats,
    words: Ints,
    stop: Array,
    f: Floats,
    c: Floats,
) -> None:
    """Bit k of a sample's word is its sign in contrast k; the samples of a group share a word."""
    groups, loadings, n_groups, _, _basis = constraint
    for table in range(len(streams)):
        first, last = counts.row_starts[table], counts.row_starts[table + 1]
        start, end = counts.column_starts[table], counts.column_starts[table + 1]
        root = weights.root[first:last]
        spread = weights.spread[first:last]
        state = branch(streams[table], ~np.uint64(0))
        for k in range(len(trial_f)):
            if stop[0]:
                return
            for column in range(end - start):
                state, word = bits(state)
                trial_f[k, column] = word >> np.uint64(63)
            deviations(counts, weights, table, trial_f[k], trial_deviations[k])
        for row in range(first, last):
            drawn = branch(streams[table], groups[row] if n_groups > 0 else samples[row]) >> np.uint64(1)
            words[row - first] = groups[row] if n_c == 1 else np.int64(drawn)
        record = 0.0
        for bit in range(n_c):
            for row in range(last - first):
                sign = 2.0 * ((words[row] >> bit) & 1) - 1.0
                trial_c[row] = sign * root[row] * loadings[first + row] if n_groups > 0 else sign
            k, score = _best_f(trial_c, trial_deviations, root, spread)
            if score > record:
                record = score
                for column in range(end - start):
                    f[start + column] = trial_f[k, column]
                for row in range(last - first):
                    c[first + row] = trial_c[row]


@simd_kernel
def _best_f(c: Floats, trial_deviations: Floats, root: Floats, spread: Floats) -> tuple[int, float]:
    """Return the f that suits ``c`` best, and a score that rises as the bound falls."""
    along = depth = variance = 0.0
    for row in range(len(root)):
        along += c[row] * root[row]
        depth += root[row] * root[row]
    along /= max(depth, 1.0)
    for row in range(len(root)):
        variance += ((c[row] - along * root[row]) * root[row]) ** 2 * spread[row]
    winner = 0
    largest = 0.0
    for k in range(len(trial_deviations)):
        statistic = 0.0
        for row in range(len(root)):
            statistic += c[row] * trial_deviations[k, row]
        if abs(statistic) > largest:
            winner = k
            largest = abs(statistic)
    return winner, largest * largest / (variance + 1e-9)
