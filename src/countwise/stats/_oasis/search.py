"""Find the f in {0, 1} that maximises the statistic, by enumeration or by ascent from several starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, frozen
from ..._core.numerics.jit import kernel
from ..._core.numerics.jit.vectors import WIDTH, Value, allocate, if_positive, load, store
from ..._core.numerics.random import bits, branch
from . import gram
from .batches import check_running
from .products import Constraint, constrain, deviations, gradient, masses
from .tables import Part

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

# Rows of `_Room.lanes`.
_N_LANE_ROWS = 5
_VALUE, _RECORD, _REACH, _ALIVE, _SMOOTH = range(_N_LANE_ROWS)


class _Room(NamedTuple):
    """Working space for the largest table of a batch. In the lanes, f is -1 or 1, or 0 in a lane that is not used."""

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
    height, width = (int(np.diff(starts).max()) for starts in (part.counts.row_starts, part.counts.column_starts))
    n_groups = constraint.n_groups
    room = _Room(
        f=allocate(width),
        g=allocate(width),
        c=allocate(height),
        sums=allocate(n_groups),
        lanes=allocate(_N_LANE_ROWS),
        boldness=allocate(_N_PATTERNS),
        norms=np.empty(n_groups),
    )
    room.boldness[:] = 0.0 if n_groups else _BOLDNESS
    if n_groups in (1, 2) and not constraint.signs:
        max_enumerated = min(max_enumerated, 5)  # With one contrast to follow, a single step is exact.
    f = np.zeros(part.counts.column_starts[-1])
    starts = _Starts(streams, key, n_restarts, max_enumerated)
    _search_each(narrow, masses(part), constraint, starts, room, gram.Gram.allocate(), frozen(stop), f)
    check_running(stop)
    return f


@kernel
def _search_each(
    part: Part,
    masses: tuple[Floats, Floats],
    constraint: Constraint,
    starts: _Starts,
    room: _Room,
    own_gram: gram.Gram,
    stop: Array,
    all_f: Floats,
) -> None:
    """Write each table's best f into ``all_f``. Sixteen starts move at a time, until none of them improves."""
    counts, weights = part
    all_mass, all_energy = masses
    streams, key, n_restarts, max_enumerated = starts
    f, g, c, sums, lanes, boldness, norms = room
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
