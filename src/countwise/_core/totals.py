"""Sums over groups of rows: column totals, and cells summed to replicates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array, Indices, Ints, frozen
from .block import Block
from .checks import check_fits
from .jit import kernel
from .matrix import Matrix


def sum_groups(matrix: Matrix, codes: Ints, n_groups: int) -> Array:
    """Sum the rows that share a code into a dense (n_groups, n_columns) array; a code of -1 is left out."""
    shape = (n_groups, matrix.shape[1])
    cure = "Use fewer groups, or fewer features."
    check_fits(8 * shape[0] * shape[1] * (matrix.n_jobs + 1), f"Summing {n_groups:,} groups", cure)
    dtype = np.int64 if matrix.reader.domain == "counts" else np.float64
    return matrix.scan(partial(np.zeros, shape, dtype), _add_block, codes)[0]


def column_totals(matrix: Matrix) -> Array:
    """Sum each column."""
    return sum_groups(matrix, np.zeros(matrix.shape[0], np.int64), 1)[0]


@dataclass(frozen=True)
class Replicates:
    """One row of ``totals`` for each sample and group that share a cell, with the codes of both."""

    totals: Array
    groups: Ints
    samples: Ints
    n_cells: Ints


def sum_replicates(matrix: Matrix, groups: Ints, samples: Ints) -> Replicates:
    """Sum cells by sample within each group; a cell with either code -1 is left out."""
    known = (groups >= 0) & (samples >= 0)
    n_samples = max(int(samples.max()) + 1, 1)
    pairs, inverse, n_cells = np.unique(
        groups[known] * n_samples + samples[known], return_inverse=True, return_counts=True
    )
    codes = np.full(len(groups), -1, np.int64)
    codes[known] = inverse
    return Replicates(sum_groups(matrix, codes, len(pairs)), pairs // n_samples, pairs % n_samples, n_cells)


def _add_block(totals: Array, block: Block, codes: Ints) -> None:
    _add_rows(*block.arrays, frozen(codes), totals)


@kernel
def _add_rows(indptr: Ints, indices: Indices, data: Array, codes: Ints, totals: Array) -> None:
    for row in range(len(codes)):
        if codes[row] >= 0:
            target = totals[codes[row]]
            for k in range(indptr[row], indptr[row + 1]):
                target[indices[k]] += data[k]
