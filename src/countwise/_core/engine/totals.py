"""Sums over groups of rows: the totals of columns and of groups."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Ints, frozen
from ..checks import check_allocation
from ..numerics.jit import kernel
from .block import Block
from .matrix import Matrix

#: Sums from which threads share one array.
_WORTH_SHARING = 1 << 22


def sum_groups(matrix: Matrix, codes: Ints, n_groups: int) -> Array:
    """Sum the rows that share a code into a dense (n_groups, n_columns) array; a code of -1 is left out."""
    return sum_groups_with(matrix, codes, n_groups, type(None), _ignore)[0]


def sum_groups_with(
    matrix: Matrix, codes: Ints, n_groups: int, start: Callable[[], Any], add: Callable[..., None]
) -> tuple[Array, Any]:
    """Do as :func:`sum_groups`, and in the same pass ``add(summary, block, codes)`` to a summary made by ``start``."""
    shape = (n_groups, matrix.shape[1])
    dtype = np.int64 if matrix.reader.domain == "counts" else np.float64
    # Whole numbers add up to the same in any order, so threads can take turns at one array where copies would weigh.
    share = dtype is np.int64 and not matrix.engine.lazy and shape[0] * shape[1] > _WORTH_SHARING
    n_copies = 1 if share else matrix.n_jobs + 1
    check_allocation(
        8 * shape[0] * shape[1] * n_copies, f"Summing {n_groups:,} groups", "Use fewer groups or features."
    )
    if not share:
        return matrix.scan(partial(_start_both, shape, dtype, start), partial(_add_both, add), codes)[0]
    totals, turn = np.zeros(shape, dtype), threading.Lock()

    def add_in_turn(summary: Any, block: Block, block_codes: Ints) -> None:
        add(summary, block, block_codes)
        with turn:
            _add_block(totals, block, block_codes)

    return totals, matrix.scan(start, add_in_turn, codes)[0]


def column_totals(matrix: Matrix) -> Array:
    """Sum each column."""
    return sum_groups(matrix, np.zeros(matrix.shape[0], np.int64), 1)[0]


def _ignore(*_: object) -> None:
    pass


def _start_both(shape: tuple[int, int], dtype: type, start: Callable[[], Any]) -> tuple[Array, Any]:
    return np.zeros(shape, dtype), start()


def _add_both(add: Callable[..., None], summary: tuple[Array, Any], block: Block, codes: Ints) -> None:
    _add_block(summary[0], block, codes)
    add(summary[1], block, codes)


def _add_block(totals: Array, block: Block, codes: Ints) -> None:
    _add_rows(*block.arrays, frozen(codes), totals)


@kernel
def _add_rows(indptr: Ints, indices: Indices, data: Array, codes: Ints, totals: Array) -> None:
    """Add each row of a block to the row of ``totals`` that its code names."""
    for row in range(len(codes)):
        if codes[row] >= 0:
            target = totals[codes[row]]
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                target[np.uint32(indices[k])] += data[k]
