"""The second pass: the sums of the scores' powers that the permutation distribution depends on.

A row of depth n has the weight w = sqrt(n), halfway between what counting noise and what biological variation would
ask for. With f its score, y = w f is 0 wherever the count is, so only nonzeros are visited.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.vectors import add_to_row, allocate, prefetch, subtract_from_row
from .detection import PADDING, SMALL_COUNT, fill_scores

#: The columns of the sums: y, y w, y w^2, y^2, y^2 w, y^3, and the counting variance of y.
Y, Y_W, Y_WW, YY, YY_W, YYY, NOISE = range(7)
#: With one to spare, a feature's sums fill a cache line.
_WIDTH = 8
#: Counts above 1 that wait to be scored together. One entry can add a task for each of up to 64 levels.
_TASKS, _SPARE_TASKS = 512, 72


class Plan(NamedTuple):
    """At which levels rows are scored, and where their sums go.

    Every row goes to one line, which has a level for each feature. There is a line for each comparison's group, and
    then one for each background's other rows. A background (the reference, or for the rest the whole stratum) serves
    several comparisons, and so is needed at every level in their range. Its sums are those of its rows' lines, with
    corrections where the range has several levels. A count of 1 has one score at all levels and needs none.
    """

    #: (n_lines, n_features).
    levels: Array
    #: The least level of each background, (n_backgrounds, n_features).
    lowest: Array
    #: Where a feature's corrections begin in the sums, (n_backgrounds, n_features + 1). There is one for each level:
    #: what the rows of lines at other levels should get at this one, less what they got.
    starts: Ints

    @classmethod
    def of(cls, levels: Array, backgrounds: Ints) -> Plan:
        """Lay out the sums, given each comparison's levels and the number of its background."""
        by_background = [levels[backgrounds == number] for number in range(backgrounds.max() + 1)]
        lowest = np.array([part.min(axis=0) for part in by_background])
        highest = np.array([part.max(axis=0) for part in by_background])
        levels = np.vstack([levels, highest])
        lengths = np.where(highest > lowest, highest.astype(np.int64) - lowest + 1, 0)
        ends = levels.size + np.cumsum(lengths).reshape(lengths.shape)
        return cls(levels, lowest, np.column_stack([ends[:, 0] - lengths[:, 0], ends]))


class Rows(NamedTuple):
    """Each row's depth, its line, and the background that it is part of; -1 for none."""

    depths: Ints
    lines: Ints
    backgrounds: Ints


class Moments:
    """The sums of one pass, laid out by ``plan``."""

    def __init__(self, matrix: Matrix, plan: Plan, rows: Rows) -> None:
        self.plan = plan
        start = partial(allocate, int(plan.starts[-1, -1]), _WIDTH, np.float64)
        self.sums = matrix.unwidened().scan(start, partial(_add, plan), *rows)[0]
        #: (n_lines, n_features, 8).
        self.lines = self.sums[: plan.levels.size].reshape(*plan.levels.shape, _WIDTH)
        self.uncorrected = np.zeros((*plan.lowest.shape, _WIDTH))
        members = rows.backgrounds >= 0
        background_of = np.full(len(self.lines), -1)
        background_of[rows.lines[members]] = rows.backgrounds[members]
        for line in np.flatnonzero(background_of >= 0):
            self.uncorrected[background_of[line]] += self.lines[line]

    def of_background(self, comparison: int, background: int) -> Floats:
        """Return a background's sums at the levels of one comparison, (n_features, 8)."""
        plan = self.plan
        levels = (plan.levels[comparison], plan.lowest[background])
        return _corrected(self.uncorrected[background], plan.starts[background], *levels, self.sums)


class _Tasks(NamedTuple):
    """Counts that wait to be scored: each with its draws and its place in the sums, and room for the results."""

    counts: Floats
    draws: Floats
    places: Ints
    #: For a correction, the task whose score it replaces; else -1.
    replaced: Ints
    scores: Floats
    noises: Floats


def _add(plan: Plan, sums: Floats, block: Block, *per_row: Ints) -> None:
    room = _TASKS + _SPARE_TASKS + PADDING
    tasks = _Tasks(
        counts=np.empty(room),
        draws=np.empty(room),
        places=np.empty(room, np.int64),
        replaced=np.empty(room, np.int64),
        scores=np.empty(room),
        noises=np.empty(room),
    )
    by_size = np.empty((3, min(len(block.data), block.n_columns) + 1), np.uint64)
    # The rows of a line are taken together, while its sums are in cache.
    rows = Rows(*map(frozen, per_row))
    order = np.argsort(rows.lines, kind="stable")
    _add_rows(block.arrays, rows, order, Plan(*map(frozen, plan)), (tasks, by_size), sums)


@inlined_kernel
def _terms(score: float, noise: float, depth: float, weight: float) -> tuple[float, ...]:
    """Return what a score adds to each column of the sums."""
    y = weight * score
    return y, y * weight, y * depth, y * y, y * y * weight, y * y * y, noise * depth, 0.0


@bare_kernel
def _add_rows(
    block: tuple[Ints, Indices, Array], rows: Rows, order: Ints, plan: Plan, room: tuple[_Tasks, Array], sums: Floats
) -> None:
    """Add each row of a block to its line, and to its background's corrections."""
    indptr, indices, data = block
    tasks, by_size = room
    singles = by_size[0]
    small = by_size[1]
    large = by_size[2]
    for row in order:
        line = rows.lines[row]
        if line < 0:
            continue
        first_place = line * plan.levels.shape[1]
        # The entries are parted without a branch, which would be mispredicted for a third of them.
        n_singles = n_small = n_large = np.uint64(0)
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            count = data[k]
            singles[n_singles] = indices[k]
            prefetch(sums, first_place + indices[k])
            small[n_small] = large[n_large] = k
            n_singles += np.uint64(count == 1)
            n_small += np.uint64((count > 1) & (count <= SMALL_COUNT))
            n_large += np.uint64(count > SMALL_COUNT)

        depth = float(rows.depths[row])
        terms = _terms(1.0 / depth, (1.0 - 1.0 / depth) / (depth * depth), depth, math.sqrt(depth))
        for k in range(n_singles):
            add_to_row(sums, first_place + np.int64(singles[k]), terms)

        for entries in (small[:n_small], large[:n_large]):
            _add_repeated(block, entries, (line, rows.backgrounds[row], depth), plan, tasks, sums)


@bare_kernel
def _add_repeated(
    block: tuple[Ints, Indices, Array],
    entries: Array,
    row: tuple[int, int, float],
    plan: Plan,
    tasks: _Tasks,
    sums: Floats,
) -> None:
    """Score some ``entries`` of one row, given its line, background and depth, at every level that is needed."""
    _, indices, data = block
    line, background, depth = row
    levels = plan.levels[line]
    starts = plan.starts[max(background, 0)]
    lowest = plan.lowest[max(background, 0)]
    first_place = line * len(levels)
    n_tasks = 0
    for entry in entries:
        feature = np.uint32(indices[entry])
        count = np.float64(data[entry])
        level = levels[feature]
        own = n_tasks
        n_tasks = _queue(tasks, n_tasks, count, level, first_place + feature, -1)
        start = starts[feature]
        for step in range(starts[feature + np.uint32(1)] - start if background >= 0 else 0):
            if lowest[feature] + step != level:
                prefetch(sums, start + step)
                n_tasks = _queue(tasks, n_tasks, count, lowest[feature] + step, start + step, own)
        if n_tasks >= _TASKS:
            _add_tasks(tasks, n_tasks, depth, sums)
            n_tasks = 0
    _add_tasks(tasks, n_tasks, depth, sums)


@inlined_kernel
def _queue(tasks: _Tasks, n_tasks: int, count: float, level: int, place: int, replaced: int) -> int:
    """Append a task, and return how many there are."""
    last = np.uint64(n_tasks)
    tasks.counts[last] = count
    tasks.draws[last] = 1 << int(level)
    tasks.places[last] = place
    tasks.replaced[last] = replaced
    return n_tasks + 1


@bare_kernel
def _add_tasks(tasks: _Tasks, n_tasks: int, depth: float, sums: Floats) -> None:
    """Score the waiting counts of a row, and add each to its place."""
    for k in range(n_tasks):
        tasks.draws[k] = min(tasks.draws[k], depth)
    fill_scores(n_tasks, tasks.counts, tasks.draws, depth, tasks.scores, tasks.noises)
    weight = math.sqrt(depth)
    for k in range(n_tasks):
        add_to_row(sums, tasks.places[k], _terms(tasks.scores[k], tasks.noises[k], depth, weight))
        if tasks.replaced[k] >= 0:
            own = np.uint64(tasks.replaced[k])
            subtract_from_row(sums, tasks.places[k], _terms(tasks.scores[own], tasks.noises[own], depth, weight))


@kernel
def _corrected(uncorrected: Floats, starts: Ints, levels: Array, lowest: Array, sums: Floats) -> Floats:
    """Return a background's sums with each feature brought to its level."""
    corrected = uncorrected.copy()
    for feature in range(len(levels)):
        start = starts[feature]
        if start < starts[feature + 1]:
            place = start + levels[feature] - lowest[feature]
            for column in range(_WIDTH):
                corrected[feature, column] += sums[place, column]
    return corrected
