"""The score of a count, and the pass that sums its powers for the permutation distribution.

The score is the chance that a feature would be seen in a fixed number of the sample's reads. Draw m of its n counts
without replacement. A feature with x counts is among them with the chance

    g = 1 - C(n - x, m) / C(n, m)

whose mean, for a true share s, is 1 - (1 - s)^m at every depth n >= m, however s varies between samples. It rises
like s for a rare feature and is bounded like a rank for a common one. The score adds g at m and at m / 8, so that it
keeps rising over two more orders of magnitude, and is divided by the draws, which puts it on the scale of a share.
m is a power of two, 2^level, so that comparisons which choose alike can share their sums.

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
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel, simd_kernel, strict_kernel
from ..._core.numerics.jit.vectors import add_to_row, allocate, prefetch, subtract_from_row
from ..._core.numerics.special import lane_exp, lane_log, lane_log1p

#: How often a typical sample that has a feature shows it among the draws: as a rule, and at most.
_USUAL_HITS, _MOST_HITS = 1.4, 4.0
#: The second number of draws is smaller by this factor, and has this weight.
_FEWER_BY, _WEIGHT_OF_FEW = 8.0, 0.5
#: The share of a side's counts that may lie in samples with fewer counts than are drawn.
_SHALLOW_SHARE = 0.01
#: Products of up to this many factors are exact. Longer ones are right to 5e-6.
_EXACT_FACTORS = 12
#: Counts up to this need only a short product.
_SMALL_COUNT = 5
#: Counts are scored in multiples of this, since a remainder would not be vectorised.
PADDING = 16
_NEARLY_ONE = 1.0 - 1e-15
_LOG_TWO = math.log(2.0)

#: The columns of the sums: y, y w, y w^2, y^2, y^2 w, y^3, and the counting variance of y.
Y, Y_W, Y_WW, YY, YY_W, YYY, NOISE = range(7)
#: With one to spare, a feature's sums fill a cache line.
_WIDTH = 8
#: Counts above 1 that wait to be scored together. One entry can add a task for each of up to 64 levels.
_TASKS, _SPARE_TASKS = 512, 72


@strict_kernel
def _per_count_left(depth: float, n_drawn: int) -> float:
    """Return one over the counts that are left. It serves a whole sample, and must not become a division for each."""
    return 1.0 / max(depth - n_drawn, 1.0)


@inlined_kernel
def chance_of_missing(count: float, draws: float, depth: float, is_small: bool) -> float:
    """Return C(depth - count, draws) / C(depth, draws), which is symmetric in ``count`` and ``draws``.

    Both forms are computed and one is chosen, so that loops over this vectorise. ``is_small`` promises a count below
    ``_SMALL_COUNT``; as a constant, it removes the work that only larger ones need.
    """
    few = min(count, draws)
    many = max(count, draws)
    exact = 1.0
    for k in range(_SMALL_COUNT - 1 if is_small else _EXACT_FACTORS):
        exact *= 1.0 - many * _per_count_left(depth, k) if k < few else 1.0
    # Two factors that lie j either side of the middle multiply to 1 - loss. Every such pair gets the mean of j^2.
    middle = depth - 0.5 * (few - 1.0)
    mean_square = (few * few - 1.0) * (1 / 12)
    loss = min(many * (2.0 * middle - many) / (middle * middle - mean_square), _NEARLY_ONE)
    approximate = lane_exp(max(0.5 * few * lane_log1p(-loss), -700.0))
    chance = approximate if few > _EXACT_FACTORS and not is_small else exact
    return 0.0 if few + many > depth else chance


@inlined_kernel
def _detection(count: float, draws: float, depth: float, is_small: bool) -> tuple[float, float]:
    """Return g for a positive count, and what its last count added."""
    missed_before = chance_of_missing(count - 1.0, draws, depth, is_small)
    step = missed_before * min(draws / (depth - count + 1.0), 1.0)
    return 1.0 - missed_before + step, step


@inlined_kernel
def detection_score(count: float, draws: float, depth: float, is_small: bool) -> tuple[float, float]:
    """Return the score of a positive count, and an estimate of its variance from counting alone."""
    few_draws = max(np.floor(draws / _FEWER_BY), 1.0)
    among_many, step_of_many = _detection(count, draws, depth, is_small)
    among_few, step_of_few = _detection(count, few_draws, depth, is_small)
    per_draw = 1.0 / (draws + _WEIGHT_OF_FEW * few_draws)
    step = (step_of_many + _WEIGHT_OF_FEW * step_of_few) * per_draw
    return (among_many + _WEIGHT_OF_FEW * among_few) * per_draw, count * step * step * (1.0 - count / depth)


@simd_kernel
def fill_scores(n_listed: int, counts: Floats, draws: Floats, depth: float, scores: Floats, noises: Floats) -> None:
    """Apply :func:`detection_score` to the first ``n_listed`` counts of a sample.

    The arrays are overwritten from there to the next multiple of ``PADDING``, and must be that long.
    """
    n = n_listed + -n_listed % PADDING
    for k in range(n_listed, n):
        counts[k] = draws[k] = 1.0
    n_large = 0
    for k in range(n):
        n_large += counts[k] > _SMALL_COUNT
    if n_large:
        for k in range(n):
            scores[k], noises[k] = detection_score(counts[k], draws[k], depth, False)
    else:
        for k in range(n):
            scores[k], noises[k] = detection_score(counts[k], draws[k], depth, True)


@simd_kernel
def preferred_levels(n_counts: Floats, n_nonzero: Floats, rarity: Floats, n_samples: int, mean_depth: float) -> Ints:
    """Choose each feature's level from sums over all the samples compared. No label enters the choice.

    ``rarity`` is the sum of sqrt(depth / count) over the samples that have the feature. Its mean gives a typical
    share, and the score is made to bend about there. For a feature whose shares range widely, a change shows best
    among the low ones if nearly all samples have it, and among the high ones if most lack it, since zeros stay put.
    """
    levels = np.empty(len(n_counts), np.int64)
    for feature in range(len(levels)):
        n_present = max(n_nonzero[feature], 1.0)
        reads_per_hit = (rarity[feature] / n_present) ** 2
        width = max(n_counts[feature] / n_present / mean_depth * reads_per_hit, 1.0)
        lean = 2.0 * (n_nonzero[feature] / n_samples) ** 4 - 1.0
        hits = min(_USUAL_HITS * lane_exp(lean * lane_log(width)), _MOST_HITS)
        levels[feature] = np.rint(lane_log(max(reads_per_hit * hits, 1.0)) / _LOG_TWO)
    return levels


@kernel
def highest_level(depths: Ints) -> int:
    """Return the highest level that a side with these positive depths, in rising order, can supply.

    Beyond half of a typical sample the score would only say whether the feature is present.
    """
    most_left_out = _SHALLOW_SHARE * depths.sum()
    shallow = 0
    left_out = depths[0]
    while left_out < most_left_out:
        shallow += 1
        left_out += depths[shallow]
    most_draws = min(depths[shallow], depths[len(depths) // 2] // 2)
    level = 0
    while most_draws >> level > 1:
        level += 1
    return level


class Plan(NamedTuple):
    """At which levels rows are scored, and where their sums go.

    Every row goes to one line, which has a level for each feature. There is a line for each comparison's group in each
    batch, and then one for each background's other rows. A background (a batch's reference, or for the rest all its
    rows) serves several comparisons, and so is needed at every level in their range. Its sums are those of its rows'
    lines, with corrections where the range has several levels. A count of 1 has one score at all levels and needs none.
    """

    #: (n_lines, n_features).
    levels: Array
    #: The least level of each background, (n_backgrounds, n_features).
    lowest: Array
    #: Where a feature's corrections begin in the sums, (n_backgrounds, n_features + 1). There is one for each level:
    #: what the rows of lines at other levels should get at this one, less what they got.
    starts: Ints

    @classmethod
    def of(cls, levels: list[Array], ranges: list[tuple[Array, Array]]) -> Plan:
        """Lay out the sums, given the levels of each group's line, and the least and greatest of each background."""
        # The kernels read a background even for the rows that have none.
        lowest, highest = map(np.array, zip(*ranges or [(levels[0], levels[0])], strict=True))
        by_line = np.array([*levels, *highest])
        lengths = np.where(highest > lowest, highest.astype(np.int64) - lowest + 1, 0)
        ends = by_line.size + np.cumsum(lengths).reshape(lengths.shape)
        return cls(by_line, lowest, np.column_stack([ends[:, 0] - lengths[:, 0], ends]))


class Rows(NamedTuple):
    """Each row's depth, its line, and the background that it is part of; -1 for none."""

    depths: Ints
    lines: Ints
    backgrounds: Ints


class Moments(NamedTuple):
    """The sums of one pass, laid out by ``plan``. A background's line and corrections hold its whole sums."""

    plan: Plan
    #: A row for each line and feature, and then for each correction.
    sums: Floats

    @classmethod
    def of(cls, matrix: Matrix, plan: Plan, rows: Rows) -> Moments:
        """Make the pass."""
        start = partial(allocate, int(plan.starts[-1, -1]), _WIDTH, np.float64)
        sums = matrix.unwidened().scan(start, partial(_add, plan), *rows)[0]
        lines = sums[: plan.levels.size].reshape(*plan.levels.shape, _WIDTH)
        n_own = len(lines) - len(plan.lowest)
        members = rows.backgrounds >= 0
        background_of = np.full(len(lines), -1)
        background_of[rows.lines[members]] = rows.backgrounds[members]
        for line in np.flatnonzero(background_of[:n_own] >= 0):
            lines[n_own + background_of[line]] += lines[line]
        for uncorrected, starts in zip(lines[n_own:], plan.starts, strict=True):
            sums[starts[0] : starts[-1]] += np.repeat(uncorrected, np.diff(starts), axis=0)
        return cls(plan, sums)

    def of_lines(self, first: int, n_lines: int) -> Floats:
        """Return the sums of a run of lines, (n_lines, n_features, 8)."""
        n_features = self.plan.levels.shape[1]
        return self.sums[first * n_features : (first + n_lines) * n_features].reshape(n_lines, n_features, _WIDTH)


@inlined_kernel
def locate_background(plan: Plan, background: int, levels: Array, places: Ints) -> None:
    """Fill ``places`` with the row of the sums that holds a background at each feature's level."""
    starts = plan.starts[background]
    lowest = plan.lowest[background]
    first_place = (len(plan.levels) - len(plan.lowest) + background) * len(levels)
    for feature in range(len(levels)):
        corrected = starts[feature] + levels[feature] - lowest[feature]
        places[feature] = corrected if starts[feature] < starts[feature + 1] else first_place + feature


class _Tasks(NamedTuple):
    """Counts that wait to be scored: each with its draws and its place in the sums, and the results."""

    counts: Floats
    draws: Floats
    places: Ints
    #: For a correction, the task whose score it replaces; else -1.
    replaced: Ints
    scores: Floats
    noises: Floats


def _add(plan: Plan, sums: Floats, block: Block, *per_row: Ints) -> None:
    length = _TASKS + _SPARE_TASKS + PADDING
    tasks = _Tasks(
        counts=np.empty(length),
        draws=np.empty(length),
        places=np.empty(length, np.int64),
        replaced=np.empty(length, np.int64),
        scores=np.empty(length),
        noises=np.empty(length),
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
    block: tuple[Ints, Indices, Array], rows: Rows, order: Ints, plan: Plan, scratch: tuple[_Tasks, Array], sums: Floats
) -> None:
    """Add each row of a block to its line, and to its background's corrections."""
    indptr, indices, data = block
    tasks, by_size = scratch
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
            n_small += np.uint64((count > 1) & (count <= _SMALL_COUNT))
            n_large += np.uint64(count > _SMALL_COUNT)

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
