"""The DM's contrast and score, sixteen counts at a time, in single or double precision.

Both are sums over m < x. The first few terms, the head, are taken one by one, and the rest from Stirling's series.
No step subtracts two large numbers, so single precision gives six digits, and double precision ten.
The exception is a contrast near 0, whose error in single precision does not fall below 1e-11.

This is a fast path beside `special`: it makes ``dm_residuals`` 6 to 11 times as fast as a loop over single counts.
Single precision takes a further quarter off the time.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .jit import bare_kernel, inlined_kernel
from .jit.vectors import (
    WIDTH,
    Value,
    allocate,
    if_positive,
    in_lanes,
    is_single,
    larger,
    list_above,
    load,
    nearest_doublings,
    square_roots,
    store,
)
from .special import HUGE, digamma_tail, later_stirling_terms, signed_root

#: The entries of a strip: few enough that the next strip's can be on their way from memory all at once.
STRIP = 256

#: Single precision holds every step for concentrations in this range, and for shares that are no smaller than this.
_SINGLE_CONCENTRATIONS = (1e-6, 1e12)
_LEAST_SINGLE_SHARE = 1e-12
_LOG_TWO = math.log(2.0)


class Entries(NamedTuple):
    """Up to ``STRIP`` entries, all fields in one precision."""

    counts: Array
    #: alpha0 times a share. For a contrast, it is the smaller of the observed and the expected share.
    masses: Array
    #: For a contrast, alpha0 times the observed less the expected share. For a rise, what to multiply it by.
    extras: Array
    results: Array


class Strip(NamedTuple):
    """Entries that are evaluated together, and space for copies of those that have a tail, with their places."""

    entries: Entries
    tails: Entries
    places: Array

    @classmethod
    def empty(cls, dtype: type) -> Strip:
        """Allocate a strip. Lanes past the last entry are computed too, so they start out valid."""
        n_fields = len(Entries._fields)
        fields = allocate(2 * n_fields, STRIP, dtype)
        fields[:] = 1.0
        return cls(Entries(*fields[:n_fields]), Entries(*fields[n_fields:]), np.empty(STRIP, np.uint32))


def fits_single_precision(alpha0: float, least_share: float) -> bool:
    """Say whether float32 has the range for a concentration, and for shares from ``least_share`` up."""
    lowest, highest = _SINGLE_CONCENTRATIONS
    return lowest <= alpha0 <= highest and least_share >= _LEAST_SINGLE_SHARE


@inlined_kernel
def set_contrast(entries: Entries, place: int, count: float, observed: float, expected: float, alpha0: float) -> None:
    """Enter a count with its shares, which are 1e-20 or more. Their difference is taken before any is rounded."""
    scale = min(alpha0, HUGE)
    entries.counts[place] = count
    entries.masses[place] = scale * min(observed, expected)
    entries.extras[place] = scale * (observed - expected)


@bare_kernel
def evaluate_contrasts(strip: Strip, root: bool, out: Array) -> None:
    """Set ``out`` to the contrasts c of as many entries as it holds, or with ``root`` to sign(c) sqrt(|c|)."""
    entries = strip.entries
    counts, masses, gaps, results = _in_lanes(entries)
    head = np.float32(_head_length(load(counts, 0)))
    n_tails = list_above(entries.counts[: len(out)], head, strip.places)
    # The tails are most of the work, and in a sparse matrix few counts have one.
    if 2 * n_tails > len(out):
        _set_tails(entries, len(out))
    else:
        _set_few_tails(strip, n_tails)
    # In short loops the processor overlaps more entries than it would in one long one.
    growths = in_lanes(strip.tails.results)  # The tails are done with this buffer.
    for k in range(_n_vectors(len(out))):
        store(growths, k, _head_growth(load(counts, k), load(masses, k), load(gaps, k)))
    for k in range(_n_vectors(len(out))):
        size = _log1p_of_lanes(load(growths, k)) + load(results, k)
        store(results, k, if_positive(0.0 - load(gaps, k), 0.0 - size, size))
    for k in range(len(out)):
        contrast = entries.results[k]
        out[k] = signed_root(contrast) if root else contrast


@bare_kernel
def evaluate_rises(entries: Entries, floor: float, out: Array) -> None:
    """Set ``out`` to ``extra * scaled_digamma_rise(mass, count) / sqrt(mass + floor)``, for as many as it holds."""
    counts, masses, factors, results = _in_lanes(entries)
    for k in range(_n_vectors(len(out))):
        mass = load(masses, k)
        store(results, k, load(factors, k) * _rise(load(counts, k), mass) / square_roots(mass + floor))
    for k in range(len(out)):
        out[k] = entries.results[k]


@bare_kernel
def _set_tails(entries: Entries, n_entries: int) -> None:
    """Set the results to the tails of the contrasts."""
    counts, masses, gaps, results = _in_lanes(entries)
    for k in range(_n_vectors(n_entries)):
        store(results, k, _tail_of_contrast(load(counts, k), load(masses, k), load(gaps, k)))


@inlined_kernel
def _set_few_tails(strip: Strip, n_tails: int) -> None:
    """Do as :func:`_set_tails`, but evaluate only the entries at the strip's first ``n_tails`` places."""
    entries, tails, places = strip
    for k in range(n_tails):
        place = places[k]
        tails.counts[k] = entries.counts[place]
        tails.masses[k] = entries.masses[place]
        tails.extras[k] = entries.extras[place]
    _set_tails(tails, n_tails)
    for k in range(STRIP):
        entries.results[k] = 0.0
    for k in range(n_tails):
        entries.results[places[k]] = tails.results[k]


@inlined_kernel
def _n_vectors(n_entries: int) -> int:
    """Return how many rows of lanes hold so many entries."""
    return (n_entries + WIDTH - 1) // WIDTH


@inlined_kernel
def _in_lanes(entries: Entries) -> tuple[Array, Array, Array, Array]:
    """View the fields as (n, WIDTH)."""
    return in_lanes(entries.counts), in_lanes(entries.masses), in_lanes(entries.extras), in_lanes(entries.results)


@inlined_kernel
def _head_length(value: Value) -> int:
    """Return after how many terms the series are right to 1e-7 in single precision, or to 1e-12 in double."""
    return 3 if is_single(value) else 8


@inlined_kernel
def _log1p_of_lanes(value: Value) -> Value:
    """Return log(1 + value) for a value of 0 or more, from the series of artanh."""
    doublings, scale = nearest_doublings(1.0 + value)
    offset = value * scale + (scale - 1.0)
    t = offset / (2.0 + offset)
    s = t * t
    if is_single(value):
        high = 2 / 7 + s * (2 / 9)
    else:
        highest = 2 / 15 + s * (2 / 17 + s * (2 / 19 + s * (2 / 21)))
        high = 2 / 7 + s * (2 / 9 + s * (2 / 11 + s * (2 / 13 + s * highest)))
    return doublings * _LOG_TWO + t * (2.0 + s * (2 / 3 + s * (2 / 5 + s * high)))


@inlined_kernel
def _head_growth(count: Value, low: Value, signed_gap: Value) -> Value:
    """Return the product of (low + gap + m) / (low + m) over the m < count of the head, less 1."""
    gap = larger(signed_gap, 0.0 - signed_gap)
    if is_single(count):  # So few factors cannot leave the range.
        return _scaled_head_growth(count, low, gap, 1.0)
    return _scaled_head_growth(count, low, gap, 1.0 / (low + gap + _head_length(count)))


@inlined_kernel
def _scaled_head_growth(count: Value, low: Value, gap: Value, unit: Value) -> Value:
    """Do as :func:`_head_growth`, with every factor multiplied by ``unit``."""
    # The product of the smaller factors, and by how much that of the larger ones exceeds it.
    step = gap * unit
    product = low * unit
    excess = step
    for m in range(1, _head_length(count)):
        factor = if_positive(count - m, (low + m) * unit, 1.0)
        rise = if_positive(count - m, step, 0.0)
        excess = excess * (factor + rise) + rise * product
        product = product * factor
    return excess / product


@inlined_kernel
def _tail_of_contrast(count: Value, low: Value, signed_gap: Value) -> Value:
    """Return the sum of log((low + gap + m) / (low + m)) over the m < count that follow the head."""
    head = _head_length(count)
    gap = larger(signed_gap, 0.0 - signed_gap)
    n_later = larger(count - head, 0.0)
    low_start = low + head
    high_start = low_start + gap
    per_low_start = 1.0 / low_start
    per_high_start = 1.0 / high_start
    per_low_end = 1.0 / (low_start + n_later)
    per_high_end = 1.0 / (high_start + n_later)
    leading = gap * _log1p_of_lanes(n_later * per_high_start) + n_later * _log1p_of_lanes(gap * per_low_end)
    leading = leading - (low_start - 0.5) * _log1p_of_lanes((gap * per_low_start) * (n_later * per_high_end))
    first_term = (gap * per_high_start * per_low_start - gap * per_high_end * per_low_end) * (1 / 12)
    at_end = later_stirling_terms(per_high_end) - later_stirling_terms(per_low_end)
    at_start = later_stirling_terms(per_high_start) - later_stirling_terms(per_low_start)
    return if_positive(n_later * gap, leading + (first_term + (at_end - at_start)), 0.0)


@inlined_kernel
def _rise(count: Value, mass: Value) -> Value:
    """Return the sum over m < count of mass / (mass + m)."""
    head = _head_length(count)
    n_later = larger(count - head, 0.0)
    start = mass + head
    end = start + n_later
    per_start = 1.0 / start

    # The terms 0 < m < head, over a common denominator.
    denominator = (mass + 1.0) * per_start
    numerator = if_positive(count - 1.0, 1.0, 0.0)
    for m in range(2, head):
        factor = (mass + m) * per_start
        numerator = numerator * factor + if_positive(count - m, denominator, 0.0)
        denominator = denominator * factor

    growth = n_later * per_start
    tail = _log1p_of_lanes(growth) + 0.5 * growth / end + (digamma_tail(start) - digamma_tail(end))
    return 1.0 + mass * (per_start * numerator / denominator + tail)
