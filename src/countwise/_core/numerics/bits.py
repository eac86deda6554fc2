"""Words of 64 bits as sets."""

from __future__ import annotations

import numpy as np

from .jit import kernel


@kernel
def count_bits(word: np.uint64) -> np.int64:
    """Count the set bits, in the form that LLVM turns into one instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))
