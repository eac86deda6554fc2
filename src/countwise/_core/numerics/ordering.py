"""The order of floats, from a sort of plain integers, which numpy vectorises better than any ``argsort``."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Ints, frozen
from .jit import kernel

_ALL_BUT_SIGN = (1 << 63) - 1


def rising_order(values: Floats) -> Ints:
    """Return ``np.argsort(values, kind="stable")``."""
    values = frozen(np.ascontiguousarray(values, np.float64))
    place_mask = (1 << len(values).bit_length()) - 1
    order = _keys(values, place_mask)
    order.sort()
    if _keep_places(order, place_mask, values):
        return order
    # Some values differ only in the bits that the places took, or are NaN. What is nearly in order sorts fast.
    return order[np.argsort(values[order], kind="stable")]


@kernel
def _keys(values: Floats, place_mask: int) -> Ints:
    """Return integers that rise with the values, with each one's place in its lowest bits."""
    keys = np.empty(len(values), np.int64)
    for place in range(len(values)):
        value = values[place] + 0.0  # This turns -0 into 0.
        word = np.float64(value).view(np.int64) if value == value else _ALL_BUT_SIGN
        rising = word ^ _ALL_BUT_SIGN if word < 0 else word
        keys[place] = (rising & ~place_mask) | place
    return keys


@kernel
def _keep_places(keys: Ints, place_mask: int, values: Floats) -> bool:
    """Turn sorted keys into places, and say whether those put the values in order."""
    is_rising = True
    previous = -np.inf
    for rank in range(len(keys)):
        keys[rank] &= place_mask
        value = values[np.uint64(keys[rank])]
        is_rising &= value >= previous
        previous = value
    return is_rising
