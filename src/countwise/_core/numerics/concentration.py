"""Maximum likelihood for one Dirichlet concentration, shared by the flat, tree and per-table models.

With the composition fixed, a Dirichlet-multinomial's log-likelihood exceeds the multinomial's by

    gain(alpha0) = sum over terms of weight * log_rising_excess(alpha0 * share, count)

A term is a count with its feature's share and a positive weight (how often it occurs), or a row total with
share 1 and a negative weight. Counts of 0 and 1 add nothing and may be left out. All three arrays are
writable, contiguous float64. Terms of several models may be pooled to give them one concentration.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Floats
from .jit import kernel, simd_kernel
from .jit.vectors import add_to_row
from .special import HUGE, excess_slopes, log_rising_excess

#: Shares, counts and weights.
Terms: TypeAlias = tuple[Floats, Floats, Floats]
#: Their places in that tuple, or in an array (3, n).
SHARE, COUNT, WEIGHT = range(3)

#: The estimate when no row ever shows two features, and the likelihood rises all the way to 0.
MIN_ALPHA0 = 1e-8
#: Beyond this the model cannot be told from the multinomial, and the estimate is infinity.
MAX_ALPHA0 = 1e15

#: The ratio of neighbours on the coarse grid.
_GRID_STEP = 8.0
_LONGEST_STEP = 3.0
_LOG_FLOOR = math.log(MIN_ALPHA0)
_LOG_CEILING = math.log(MAX_ALPHA0)
#: A search ends with a step in log alpha0 that is shorter than this.
TOLERANCE = 1e-7
MAX_STEPS = 100
#: Where a search over many terms ends. Newton's error is the square of its last step.
_LAST_STEP = 1e-4
#: A maximum that has moved by less than this factor is taken for the same one.
_SAME_PEAK = 1.5
#: From so many terms, the search starts on a condensed copy.
_MANY_TERMS = 4096
#: The condensed copy has 2^bits bins for each doubling.
_ENTRY_BITS = 3
_TOTAL_BITS = 5
_MANTISSA_BITS = 52


def check_alpha0(alpha0: Any) -> float:
    """Require a usable concentration; infinity stands for the multinomial."""
    if isinstance(alpha0, bool) or not isinstance(alpha0, Real) or not float(alpha0) >= 1e-12:
        raise ValueError(f"alpha0 must be a positive number, from 1e-12 up to inf, not {alpha0!r}.")
    return float(alpha0) if float(alpha0) < 1e100 else math.inf


@simd_kernel
def gain(share: Floats, count: Floats, weight: Floats, alpha0: float) -> float:
    """Return the log-likelihood at ``alpha0`` less the multinomial's."""
    if alpha0 > HUGE:
        return 0.0
    total = 0.0
    for k in range(len(count)):
        total += weight[k] * log_rising_excess(alpha0 * share[k], count[k])
    return total


@simd_kernel
def gain_slopes(share: Floats, count: Floats, weight: Floats, alpha0: float) -> tuple[float, float]:
    """Return the first two derivatives of :func:`gain` in log alpha0, for a finite concentration."""
    slope = curvature = 0.0
    for k in range(len(count)):
        first, second = excess_slopes(alpha0 * share[k], count[k])
        slope += weight[k] * first
        curvature += weight[k] * second
    return slope, curvature


@kernel
def newton_step(
    at: float, slope: float, curvature: float, bracket: tuple[float, float], tolerance: float
) -> tuple[float, tuple[float, float], bool]:
    """Take a safeguarded step towards a maximum; return the next point, the narrowed bracket, and whether it is found.

    Points are logarithms of concentrations. A maximum beyond MIN_ALPHA0 or MAX_ALPHA0 is found at -inf or inf.
    """
    if slope == 0.0 and curvature == 0.0:
        return math.inf, bracket, True
    low, high = bracket = (at, bracket[1]) if slope > 0.0 else (bracket[0], at)
    if low >= _LOG_CEILING:
        return math.inf, bracket, True
    if high <= _LOG_FLOOR:
        return -math.inf, bracket, True
    longest_uphill = _LONGEST_STEP if slope > 0.0 else -_LONGEST_STEP
    step = -slope / curvature if curvature < 0.0 else longest_uphill
    if abs(step) < tolerance:
        return at + step, bracket, True
    # Towards either end the gain flattens like exp(-|log alpha0|), where Newton would creep by 1 a step.
    if abs(step) > 0.9:
        step = longest_uphill
    following = min(max(at + step, _LOG_FLOOR), _LOG_CEILING)
    if not low < following < high:
        following = 0.5 * (low + high)
    return following, bracket, high - low < tolerance


@kernel
def climb(share: Floats, count: Floats, weight: Floats, start: float, tolerance: float) -> tuple[float, int]:
    """Return the nearest maximum, which lies in [MIN_ALPHA0, MAX_ALPHA0] or is infinity, and the steps taken."""
    at = min(max(math.log(start), _LOG_FLOOR), _LOG_CEILING)
    bracket = (-math.inf, math.inf)
    n_steps = 0
    is_found = False
    while not is_found and n_steps < MAX_STEPS:
        slope, curvature = gain_slopes(share, count, weight, math.exp(at))
        at, bracket, is_found = newton_step(at, slope, curvature, bracket, tolerance)
        n_steps += 1
    return max(math.exp(at), MIN_ALPHA0), n_steps


@kernel
def _grid(count: Floats) -> Floats:
    """Return concentrations from 0.1 up to where the largest count cannot tell the model from the multinomial."""
    deepest = 2.0
    for k in range(len(count)):
        deepest = max(deepest, count[k])
    n_points = 1
    while 0.1 * _GRID_STEP**n_points < min(1e3 * deepest, MAX_ALPHA0):
        n_points += 1
    grid = np.empty(n_points)
    for point in range(n_points):
        grid[point] = 0.1 * _GRID_STEP**point
    return grid


@kernel
def best_start(share: Floats, count: Floats, weight: Floats) -> float:
    """Return the best concentration of a coarse grid.

    With very unequal depths the likelihood can have several maxima, one of them at infinity, so a climb from
    an arbitrary start may end on the wrong one.
    """
    best = 1.0
    best_gain = -math.inf
    previous = -math.inf
    peak = 0.0
    peak_gain = -math.inf
    rising = True
    for alpha0 in _grid(count):
        value = gain(share, count, weight, alpha0)
        if rising and value < previous and previous > peak_gain:
            peak = alpha0 / _GRID_STEP
            peak_gain = previous
        if value > best_gain:
            best = alpha0
            best_gain = value
        rising = value >= previous
        previous = value
    # An inner peak below 0 on the grid may top 0 between its points; if not, the caller falls back to infinity.
    return peak if best_gain <= 0.0 and peak > 0.0 else best


@kernel
def maximise(share: Floats, count: Floats, weight: Floats) -> tuple[float, float, int]:
    """Return the maximum-likelihood concentration, its gain and the Newton iterations."""
    alpha0, iterations = climb(share, count, weight, best_start(share, count, weight), TOLERANCE)
    value = gain(share, count, weight, alpha0)
    if value > _rounding(count, weight):
        return alpha0, value, iterations
    return math.inf, 0.0, iterations


def maximise_many(share: Floats, count: Floats, weight: Floats) -> tuple[float, float, int]:
    """Do as :func:`maximise`, but search on a condensed copy, so that all terms are evaluated only a few times.

    That halves the time of a fit on bulk counts. The rows' totals must be the last terms.
    """
    if len(count) >= _MANY_TERMS:
        start = maximise(*_condense(share, count, weight))[0]
        if MIN_ALPHA0 < start < math.inf:
            alpha0, iterations = climb(share, count, weight, start, _LAST_STEP)
            value = gain(share, count, weight, alpha0)
            if value > _rounding(count, weight):
                return alpha0, value, iterations
    return maximise(share, count, weight)


class Profile(NamedTuple):
    """The best concentration of some terms, and their gains on the grid of :func:`best_start`."""

    alpha0: float
    grid: Floats
    gains: Floats

    @classmethod
    def of(cls, terms: Terms) -> Profile:
        """Search the terms, as :func:`maximise_many` takes them."""
        grid = _grid(terms[COUNT])
        return cls(maximise_many(*terms)[0], grid, gains_at(terms, grid))

    def maximum_with(self, added: Terms, both: Terms) -> float:
        """Return the best concentration of ``both``: the profile's terms, hardly changed, and a few ``added`` ones.

        If the same peak is still the highest on the grid, it is climbed with no new search. That takes 0.6 of the
        time of :func:`maximise_many`, which a screen would pay for every group.
        """
        if len(both[COUNT]) >= _MANY_TERMS and MIN_ALPHA0 < self.alpha0 < math.inf:
            gains = self.gains + gains_at(_condense(*added), self.grid)
            best = gains.argmax()
            if gains[best] > 0.0 and 1 / _GRID_STEP < self.grid[best] / self.alpha0 < _GRID_STEP:
                alpha0, _ = climb(*both, self.alpha0, _LAST_STEP)
                if 1 / _SAME_PEAK < alpha0 / self.alpha0 < _SAME_PEAK:
                    return alpha0
        return maximise_many(*both)[0]


def gains_at(terms: Terms, concentrations: Floats) -> Floats:
    """Return :func:`gain` at each of some concentrations."""
    return np.array([gain(*terms, alpha0) for alpha0 in concentrations.tolist()])


@simd_kernel
def _rounding(count: Floats, weight: Floats) -> float:
    """Return the gain that rounding alone could give."""
    scale = 0.0
    for k in range(len(count)):
        scale += abs(weight[k]) * count[k]
    return 1e-13 * scale


def _condense(share: Floats, count: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Replace the terms of like share and count by their mean: entries and totals apart, and totals more finely."""
    first_total = len(weight) - np.count_nonzero(weight < 0)
    parts = ((slice(first_total), _ENTRY_BITS), (slice(first_total, None), _TOTAL_BITS))
    means = [_bin_means(share[part], count[part], weight[part], bits) for part, bits in parts]
    share, count, weight = np.concatenate(means, axis=1)
    return share, count, weight


@kernel
def _bin_means(share: Floats, count: Floats, weight: Floats, bits: int) -> Floats:
    """Return the mean share, the mean count and the weight of each bin, (3, n). Weights must all have one sign.

    A float's bin is named by its exponent and the first ``bits`` of its mantissa.
    """
    if len(count) == 0:
        return np.empty((3, 0))
    shift = _MANTISSA_BITS - bits
    share_words = share.view(np.int64)
    count_words = count.view(np.int64)
    least_share = most_share = share_words[0] >> shift
    least_count = most_count = count_words[0] >> shift
    for k in range(len(count)):
        least_share = min(least_share, share_words[k] >> shift)
        most_share = max(most_share, share_words[k] >> shift)
        least_count = min(least_count, count_words[k] >> shift)
        most_count = max(most_count, count_words[k] >> shift)
    width = most_count - least_count + 1
    sums = np.zeros(((most_share - least_share + 1) * width, 4))
    for k in range(len(count)):
        place = ((share_words[k] >> shift) - least_share) * width + (count_words[k] >> shift) - least_count
        add_to_row(sums, place, (weight[k] * share[k], weight[k] * count[k], weight[k], 0.0))
    means = np.empty((3, min(len(sums), len(count))))
    n_kept = 0
    for place in range(len(sums)):
        share_sum = sums[place, SHARE]
        count_sum = sums[place, COUNT]
        total = sums[place, WEIGHT]
        if total != 0.0:
            means[SHARE, n_kept] = share_sum / total
            means[COUNT, n_kept] = count_sum / total
            means[WEIGHT, n_kept] = total
            n_kept += 1
    return means[:, :n_kept]
