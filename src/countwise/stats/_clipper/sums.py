"""One pass that sums every feature over both conditions and over one side of each relabelling."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._core.arrays import Bools, Floats, Indices, Ints, frozen
from ..._core.engine.block import Block
from ..._core.engine.matrix import Stack
from ..._core.numerics.jit import kernel

#: Counts below this have their logarithm looked up, since most counts of a cell are tiny.
_TABULATED = 8

#: Sums by name, each made when it is first needed: most data has nothing missing and nothing negative.
_Tally: TypeAlias = dict[str, Floats]


@dataclass(frozen=True)
class Sums:
    """Sums over sets of rows, as arrays of sets x features. The first two sets are the conditions."""

    #: The values that are scored.
    values: Floats
    #: How many values each sum holds; one column if nothing is missing.
    sizes: Floats
    #: The two conditions' values before any logarithm.
    linear: Floats
    #: Each feature's sum of absolute values, to which the rounding error of a mean is proportional.
    magnitude: Floats
    #: What must be added to leave no value negative.
    shift: float


def sum_sets(stack: Stack, members: Bools, size_factors: Floats | None) -> Sums:
    """Sum over the sets that ``members`` (rows x sets) marks: log2(1 + count / size factor), or the values as given."""
    if size_factors is None:
        tally, lows = stack.scan(dict, _add_values, members, merge=_merge)
    else:
        tally, lows = stack.scan(dict, _add_counts, members, size_factors, merge=_merge)
    values = tally["values"]
    sizes = np.count_nonzero(members, axis=0)[:, None] - tally.get("missing", 0.0)
    magnitude = values[0] + values[1]
    if "negative" in tally:
        magnitude -= 2.0 * tally["negative"][0]
    return Sums(values, sizes, tally.get("linear", values[:2]), magnitude, -min(lows, default=-0.0))


def _add(tally: _Tally, name: str, block: Block, values: Floats, members: Bools) -> None:
    if name not in tally:
        tally[name] = np.zeros((members.shape[1], block.n_columns))
    _add_rows(block.indptr, block.indices, frozen(values), frozen(np.ascontiguousarray(members)), tally[name])


def _merge(left: _Tally, right: _Tally) -> _Tally:
    with np.errstate(over="ignore", invalid="ignore"):
        return left | right | {name: left[name] + right[name] for name in left.keys() & right.keys()}


def _add_counts(tally: _Tally, block: Block, members: Bools, size_factors: Floats) -> None:
    linear, logs = np.empty((2, len(block.data)))
    _normalize(block.indptr, block.data, frozen(size_factors), np.empty(_TABULATED), linear, logs)
    _add(tally, "values", block, logs, members)
    _add(tally, "linear", block, linear, members[:, :2])


def _add_values(tally: _Tally, block: Block, members: Bools) -> float | None:
    """Return the lowest value of either condition, if it is negative."""
    values = block.data
    if (missing := np.isnan(values)).any():
        _add(tally, "missing", block, missing.astype(np.float64), members)
        values = np.where(missing, 0.0, values)
    _add(tally, "values", block, values, members)
    if values.min(initial=0.0) == 0.0:
        return None
    used = members[:, 0] | members[:, 1]
    _add(tally, "negative", block, np.minimum(values, 0.0), used[:, None])
    lowest = float((values if used.all() else values[np.repeat(used, np.diff(block.indptr))]).min(initial=0.0))
    return lowest or None


@kernel
def _normalize(indptr: Ints, counts: Ints, size_factors: Floats, table: Floats, linear: Floats, logs: Floats) -> None:
    """Fill in the entries of the rows that have a size factor."""
    for row in range(len(size_factors)):
        if size_factors[row] > 0.0:
            scale = 1.0 / size_factors[row]
            for count in range(1, len(table)):
                table[count] = math.log2(1.0 + count * scale)
            for k in range(indptr[row], indptr[row + 1]):
                count = counts[k]
                linear[k] = count * scale
                logs[k] = table[count] if count < len(table) else math.log2(1.0 + count * scale)


@kernel
def _add_rows(indptr: Ints, indices: Indices, values: Floats, members: Bools, sums: Floats) -> None:
    for which in range(len(sums)):
        target = sums[which]
        for row in range(len(members)):
            if members[row, which]:
                columns = indices[indptr[row] : indptr[row + 1]]
                entries = values[indptr[row] : indptr[row + 1]]
                for k in range(len(columns)):
                    target[np.uint32(columns[k])] += entries[k]
