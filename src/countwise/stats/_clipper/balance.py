"""Make the two conditions equally deep, which Clipper's guarantee needs and no size factor achieves.

The mean of a logarithm depends on depth however the counts are scaled. So the deeper condition is thinned at random,
and where its replicates are sums of many more cells, cells are left out first.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.design.thinning import thin
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack
from ..._core.numerics.random import State

#: A gap in mean log depth is left alone under this many standard errors of a mean of values with unit spread.
_HARMLESS_GAP = 0.5
#: Replicates with this many times the other side's cells are smoother than thinning alone can undo.
_MANY_MORE_CELLS = math.log(2.5)


@dataclass(frozen=True)
class Thinned(Stack):
    """A stack in which each row keeps a count with its chance ``kept``, the same way in every pass."""

    kept: Floats
    keys: Ints
    seed: State

    def scan(self, start: Callable[[], Any], add: Callable[..., Any], *per_row: Array, **options: Any) -> Any:
        """Make one pass over the thinned rows."""
        return super().scan(start, partial(_add_thinned, add, self.seed), self.kept, self.keys, *per_row, **options)

    def map_rows(self, function: Callable[..., Array], *per_row: Array) -> Array:
        """Apply ``function`` to the thinned rows."""
        return super().map_rows(partial(_map_thinned, function, self.seed), self.kept, self.keys, *per_row)


def _add_thinned(add: Callable[..., Any], seed: State, summary: Any, block: Block, *per_row: Array) -> Any:
    return add(summary, thin(block, per_row[0], per_row[1], seed), *per_row[2:])


def _map_thinned(function: Callable[..., Array], seed: State, block: Block, *per_row: Array) -> Array:
    return function(thin(block, per_row[0], per_row[1], seed), *per_row[2:])


def depth_shares(depths: Array, conditions: Bools, paired: Bools) -> Floats | None:
    """Return the share of its counts that each row is to keep, or ``None`` if the conditions are as good as equal."""
    sizes = conditions.sum(axis=0)
    return _shares(depths, conditions.T, paired, _HARMLESS_GAP * math.sqrt(1 / sizes[0] + 1 / sizes[1]))


def cell_shares(n_cells: Ints, in_group: Bools, paired: Bools) -> Floats | None:
    """Return the share of its cells that each replicate is to keep, or ``None`` if all may stay."""
    return _shares(n_cells, (in_group, ~in_group), paired, _MANY_MORE_CELLS)


def _shares(amounts: Array, sides: Sequence[Bools] | Bools, paired: Bools, harmless: float) -> Floats | None:
    """Bring each pair down to its lesser member, and the other rows of the greater side down by one factor."""
    logs = np.log(np.where(amounts > 0, amounts, 1))
    shares = np.ones(len(amounts))
    if abs(logs[sides[0]].mean() - logs[sides[1]].mean()) <= harmless:
        return None
    for members in (paired, ~paired):
        first, second = (members & side for side in sides)
        if first.any() and second.any():
            gap = logs[first] - logs[second] if members is paired else logs[first].mean() - logs[second].mean()
            shares[first], shares[second] = np.exp(-np.maximum(gap, 0.0)), np.exp(np.minimum(gap, 0.0))
    return shares


def row_keys(conditions: Bools) -> Ints:
    """Key each row by its place within its condition, so that draws do not depend on the other rows."""
    return (np.cumsum(conditions, axis=0) * conditions).sum(axis=1)
