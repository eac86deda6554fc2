"""Residuals that give a zero count a value, and so fill the whole matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array, Floats, Indices, Ints, frozen
from ..._core.checks import check_allocation
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from ..._core.numerics.jit import kernel

BINOMIAL, NEGATIVE_BINOMIAL, DIRICHLET = range(3)

#: Entries filled by one kernel call, so that Ctrl-C is heard.
_ENTRIES_A_CALL = 1 << 24


@dataclass(frozen=True)
class DenseNull:
    """A fitted null. Features with ``pi`` 0 and empty rows have residual 0.

    ``size`` holds each feature's negative-binomial size (infinite for the Poisson) or Dirichlet parameter.
    ``alpha0`` is the Dirichlet's concentration.
    """

    kind: int
    pi: Floats
    size: Floats
    alpha0: float = math.inf

    def residuals(self, counts: Matrix, dtype: np.dtype[Any]) -> Array:
        """Return the residual of every entry."""
        cure = "Select features first, or use family='multinomial' or pp.dm_residuals, which stay sparse."
        check_allocation(math.prod(counts.shape) * dtype.itemsize, "The dense matrix of residuals", cure)
        out = np.zeros(counts.shape, dtype)
        counts.map_blocks(partial(self._fill, out))
        return out

    def at_nonzeros(self, block: Block) -> Floats:
        """Return the residuals of a block's stored entries."""
        out = np.empty(len(block.data))
        _score_nonzeros(*block.arrays, self._depths(block), self.kind, self.pi, self.size, self.alpha0, out)
        return out

    def _depths(self, block: Block) -> Floats:
        totals = block.row_totals().astype(np.float64)
        return totals + (totals > 0) * np.count_nonzero(self.pi) if self.kind == DIRICHLET else totals

    def _fill(self, out: Array, block: Block) -> None:
        rows = out[block.start : block.start + block.n_rows]
        depths = self._depths(block)
        step = max(1, _ENTRIES_A_CALL // block.n_columns)
        for first in range(0, block.n_rows, step):
            part = slice(first, first + step)
            _score_zeros(frozen(depths[part]), self.kind, self.pi, self.size, self.alpha0, rows[part])
        rows[np.repeat(np.arange(block.n_rows), np.diff(block.indptr)), block.indices] = self.at_nonzeros(block)


@kernel
def _poisson_term(x: float, mean: float, gap: float) -> float:
    """Return x log(x / mean) - (x - mean), given ``gap`` = mean - x with all its digits."""
    if x == 0.0:
        return mean
    return gap - x * (math.log1p(gap / x) if gap > -0.5 * x else math.log(mean / x))


@kernel
def _score_nonzeros(
    indptr: Ints,
    indices: Indices,
    counts: Ints,
    depths: Floats,
    kind: int,
    pi: Floats,
    size: Floats,
    alpha0: float,
    out: Floats,
) -> None:
    for row in range(len(depths)):
        n = depths[row]
        for k in range(indptr[row], indptr[row + 1]):
            j = indices[k]
            x = float(counts[k] + (kind == DIRICHLET))
            mean = n * pi[j]
            if kind == DIRICHLET:
                own = alpha0 * x / n
                term = (own - size[j]) * math.log(x / n) - math.lgamma(own) + math.lgamma(size[j])
            else:
                term = _poisson_term(x, mean, mean - x)
                if kind == BINOMIAL:
                    term += _poisson_term(n - x, n - mean, x - mean)
                elif size[j] < math.inf:
                    term -= _poisson_term(x + size[j], mean + size[j], mean - x)
            out[k] = 0.0 if x == mean else math.copysign(math.sqrt(abs(term)), x - mean)


@kernel
def _score_zeros(depths: Floats, kind: int, pi: Floats, size: Floats, alpha0: float, out: Array) -> None:
    """Fill ``out`` (rows, features) with the residuals that zero counts would have."""
    by_feature = np.zeros(len(pi))
    for j in range(len(pi)):
        if kind == BINOMIAL and pi[j] < 1.0:
            by_feature[j] = -math.log1p(-pi[j])
        elif kind == DIRICHLET and pi[j] > 0.0:
            by_feature[j] = math.lgamma(size[j])
    for row in range(len(depths)):
        n = depths[row]
        target = out[row]
        if n == 0.0:
            continue
        if kind == BINOMIAL:
            for j in range(len(pi)):
                target[j] = 0.0 - math.sqrt(n * by_feature[j])
        elif kind == NEGATIVE_BINOMIAL:
            for j in range(len(pi)):
                mean = n * pi[j]
                target[j] = 0.0 - math.sqrt(size[j] * math.log1p(mean / size[j]) if size[j] < math.inf else mean)
        else:
            own = alpha0 / n
            log_share = -math.log(n)
            log_gamma = math.lgamma(own)
            for j in range(len(pi)):
                if pi[j] > 0.0:
                    term = (own - size[j]) * log_share - log_gamma + by_feature[j]
                    target[j] = math.copysign(math.sqrt(abs(term)), 1.0 - n * pi[j])
