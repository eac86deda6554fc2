"""Sequences as *letters*: rows of bytes, filled up with NULs, of which every row has at least one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Indices, Ints
from ..._core.numerics.jit import kernel
from ..._core.numerics.random import branch
from .._layout.table import names_index

#: The letters that a sequence may hold, and the NUL that fills its row.
ALPHABET = b"ACGTNacgtn\0"

_BASES = np.frombuffer(b"ACGT", np.uint8)
_TWO_BITS = np.array([b"ACGT".find(byte) for byte in range(256)], np.int64)
_MOST_PACKED = 31
_ROWS_AT_ONCE = 1 << 14
#: Not a line end, which a quoted cell of a sample sheet may hold.
_SEPARATOR = "\x1e"


def spell(packed: Array, length: int) -> Array:
    """Turn numbers with two bits a base, the first base highest, into letters."""
    letters = np.zeros((len(packed), length + 1), np.uint8)
    _unpack_bases(packed, letters)
    return letters


@kernel
def _unpack_bases(packed: Array, letters: Array) -> None:
    """Fill all but the last column of ``letters``."""
    last = letters.shape[1] - 2
    for row in range(len(packed)):
        for at in range(last + 1):
            letters[row, at] = _BASES[(packed[row] >> np.uint64(2 * (last - at))) & np.uint64(3)]


@kernel
def _pack_bases(letters: Array, two_bits: Ints, keys: Ints) -> bool:
    """Turn each row but its last byte into a number that sorts alike, unless it holds other letters than ACGT."""
    for row in range(len(letters)):
        key = np.int64(0)
        for at in range(letters.shape[1] - 1):
            if two_bits[letters[row, at]] < 0:
                return False
            key = key * 4 + two_bits[letters[row, at]]
        keys[row] = key
    return True


def as_strings(letters: Array) -> Array:
    """View letters as one byte string a row."""
    return np.ascontiguousarray(letters).view(f"S{letters.shape[1]}")[:, 0]


def sort_distinct(letters: Array) -> tuple[Array, Indices]:
    """Return the distinct rows in sorted order, and each row's place among them."""
    keys: Array = np.empty(len(letters), np.int64)
    if letters.shape[1] - 1 > _MOST_PACKED or not _pack_bases(letters, _TWO_BITS, keys):
        keys = as_strings(letters)
    if (keys[1:] > keys[:-1]).all():
        return letters, np.arange(len(letters), dtype=np.int32)
    order = np.argsort(keys)
    keys = keys[order]
    is_new = np.append(True, keys[1:] != keys[:-1])
    places = np.empty(len(order), np.int32)
    places[order] = np.cumsum(is_new) - 1
    return letters[order[is_new]], places


def stack(parts: Sequence[Array]) -> Array:
    """Join letters of any widths, top to bottom."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])


def encode(names: Sequence[str]) -> Array:
    """Turn text into letters."""
    strings = np.array([name.encode() for name in names], "S")
    width = strings.itemsize + 1
    return strings.astype(f"S{width}").view(np.uint8).reshape(len(names), width)


def decode(letters: Array) -> list[str]:
    """Turn letters into text."""
    names: list[str] = []
    for start in range(0, len(letters), _ROWS_AT_ONCE):
        rows = letters[start : start + _ROWS_AT_ONCE].copy()
        rows[:, -1] = ord(_SEPARATOR)
        names += rows.tobytes().replace(b"\0", b"").decode().split(_SEPARATOR)[:-1]
    return names


def sorted_index(letters: Array) -> pd.Index:
    """Make an index of sorted, distinct sequences."""
    index = names_index(decode(letters))
    _ = index.is_monotonic_increasing  # Having seen that they rise, pandas need not hash them to know them distinct.
    return index


def fingerprints(letters: Array) -> Array:
    """Return 64 evenly spread bits for each row, whatever the width to which it is filled up."""
    words = np.pad(letters, ((0, 0), (0, -letters.shape[1] % 8))).view(np.uint64)
    found = np.empty(len(letters), np.uint64)
    _hash_rows(words, found)
    return found


@kernel
def _hash_rows(words: Array, found: Array) -> None:
    """Fold the nonzero words of each row into one."""
    for row in range(len(words)):
        state = np.uint64(0)
        for word in words[row]:
            if word:
                state = branch(state, word)
        found[row] = state
