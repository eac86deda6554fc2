"""Hand each stratum's rows to a function that needs several passes over them, while reading the matrix once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse

from ..arrays import Ints
from .block import Block, Domain
from .matrix import Matrix, as_matrix

R = TypeVar("R")


def map_strata(
    matrix: Matrix, strata: Ints, n_strata: int, process: Callable[[int, Matrix | None, Ints], R]
) -> list[R]:
    """Return ``process(stratum, its matrix or None, its rows)`` for each stratum. One must fit in memory at a time."""
    gather = partial(_gather, process, matrix.origin.caller, matrix.reader.domain)
    return matrix.shuffle(partial(_deal, n_strata), gather, range(n_strata), strata, np.arange(len(strata)))


def _deal(n_strata: int, block: Block, strata: Ints, rows: Ints) -> list[tuple[sparse.csr_matrix, Ints]]:
    whole = block.to_csr()
    members = (np.flatnonzero(strata == stratum) for stratum in range(n_strata))
    return [(whole[own], rows[own]) for own in members]


def _gather(
    process: Callable[[int, Matrix | None, Ints], R],
    caller: str,
    domain: Domain,
    stratum: int,
    pieces: list[tuple[sparse.csr_matrix, Ints]],
) -> R:
    rows = np.concatenate([numbers for _, numbers in pieces])
    if not len(rows):
        return process(stratum, None, rows)
    stacked = sparse.vstack([piece for piece, _ in pieces], format="csr")
    return process(stratum, as_matrix(stacked, caller, domain=domain, n_jobs=1, allow_empty=True), rows)
