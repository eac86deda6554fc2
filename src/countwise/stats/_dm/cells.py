"""Finding a row's entries in a flat table of (level, feature): level count - 1, or the last for larger counts.

The histogram and the transforms both spend their time on such tables. Working out the cells in a loop of its own,
which vectorises, leaves the loop that visits them with no branch and next to no arithmetic.
"""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array, Indices, Ints
from ..._core.jit import kernel

#: Fewer counts are tabulated where batches x features are many, to stay within this many cells.
_CELLS = 1 << 21
#: These levels, which nearly every feature reaches, lie level by level. The others lie feature by feature, so that
#: the few abundant features keep their many levels in a few cache lines.
_COMMON = 2


def depth_for(n_keys: int, most: int) -> int:
    """Return the largest count to tabulate for so many features."""
    return min(most, max(_COMMON, _CELLS // n_keys))


def lay_out(table: Array) -> Array:
    """Flatten tables of (batch, level, feature) to (batch, cell)."""
    n_batches, n_levels, width = table.shape
    flat = np.empty((n_batches, n_levels * width))
    flat[:, : _COMMON * width] = table[:, :_COMMON].reshape(n_batches, -1)
    for batch in range(n_batches):
        flat[batch, _COMMON * width :].reshape(width, -1)[:] = table[batch, _COMMON:].T
    return flat


def decode(cells: Ints, depth: int, width: int) -> tuple[Ints, Ints]:
    """Return the level and the feature of each cell."""
    common_levels, common_features = np.divmod(cells, width)
    features, levels = np.divmod(cells - _COMMON * width, depth + 1 - _COMMON)
    common = common_levels < _COMMON
    return np.where(common, common_levels, levels + _COMMON), np.where(common, common_features, features)


@kernel
def locate(counts: Array, columns: Indices, depth: int, width: int, offset: int, levels: Array, cells: Array) -> int:
    """Set each entry's level (uint8) and flat cell (uint32), and return the row's total."""
    total, stride, start = 0, np.uint32(depth + 1 - _COMMON), np.uint32(_COMMON * width - _COMMON)
    for k in range(len(counts)):
        count = int(counts[k])
        level = np.uint32(min(count - 1, depth))
        feature = np.uint32(offset + columns[k])
        levels[k] = level
        cells[k] = level * np.uint32(width) + feature if level < _COMMON else start + feature * stride + level
        total += count
    return total


@kernel
def flagged(words: Array, n: int, places: Ints) -> int:
    """List which of the first ``n`` bytes of ``words`` (uint64) are 1, skipping eight zeros at a time."""
    flags, found = words.view(np.uint8), 0
    for word in range((n + 7) // 8):
        if words[word]:
            for k in range(8 * word, min(8 * word + 8, n)):
                places[found] = k
                found += int(flags[k])
    return found
