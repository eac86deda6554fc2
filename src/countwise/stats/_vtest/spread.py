"""How the pairwise distances spread, block by block, and the null moments that follow.

A block's centred distances split into two orthogonal parts that no permutation mixes: row effects (some samples
are far from all others; N - 1 dimensions) and the pair effects that remain (N (N - 3) / 2 dimensions).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Floats


@dataclass(frozen=True)
class Spread:
    """Sums of squares of centred distances: ``total`` for the whole distance, the arrays for each block's.

    ``row_cubes`` are the sums of cubes of the effects whose sums of squares are ``rows``. ``decorrelated`` says
    that the blocks were seen to be far less correlated than independent ones would be by chance.
    """

    n: int
    total: float
    rows: Floats
    pairs: Floats
    row_cubes: Floats
    decorrelated: bool = False

    @classmethod
    def of(cls, n: int, total: float, rows: Floats, pairs: Floats, row_cubes: Floats, noise: Floats) -> Spread:
        """Keep the blocks whose distances differ by more than their rounding ``noise``."""
        rows = np.where(rows > noise, rows, 0.0)
        pairs = np.where((pairs > noise) & (n > 3), pairs, 0.0)
        kept = rows + pairs > 0
        return cls(n, max(total, 0.0) if kept.any() else 0.0, rows[kept], pairs[kept], row_cubes[kept])

    @classmethod
    def flat(cls, n: int, total: float = 0.0) -> Spread:
        """Describe samples that cannot be tested."""
        return cls(n, total, np.zeros(0), np.zeros(0), np.zeros(0))

    @property
    def n_blocks(self) -> int:
        """The number of blocks whose distances vary."""
        return len(self.rows)

    @property
    def degrees(self) -> tuple[int, int]:
        """The dimensions of the row effects and of the pair effects."""
        return self.n - 1, max(self.n * (self.n - 3) // 2, 0)

    @property
    def weights(self) -> tuple[float, float]:
        """The weights of the two chi-square variables that ``total`` tends to."""
        first, second = self.degrees
        return float(self.rows.sum()) / max(first, 1), float(self.pairs.sum()) / max(second, 1)

    @property
    def mean(self) -> float:
        """The exact mean of ``total`` under permutation."""
        return float(self.rows.sum() + self.pairs.sum())

    @property
    def variance(self) -> float:
        """The exact variance of ``total`` under permutation, by Schur's orthogonality relations."""
        first, second = self.degrees
        return 4 * (_over_pairs(self.rows) / max(first, 1) + _over_pairs(self.pairs) / max(second, 1))

    @property
    def limit_variance(self) -> float:
        """The variance of the chi-square mixture, which is never below the exact one."""
        return 2 * sum(df * weight**2 for df, weight in zip(self.degrees, self.weights, strict=True))

    @property
    def extra_skewness(self) -> float:
        """The skewness that the mixture lacks, from two blocks whose extreme values meet in one sample.

        It is exact for the row effects. A product of pair effects is taken to be as skewed as chi2(1), which
        it tends to for single features.
        """
        n = self.n
        rows = n / ((n - 1) * (n - 2)) * _over_pairs(self.row_cubes)
        pairs = math.sqrt(8.0) * _over_pairs((self.pairs / math.sqrt(self.degrees[1])) ** 1.5)
        return 8 * (rows + pairs) / self.variance**1.5


def central_sums(n: int, first: Floats, second: Floats, third: Floats) -> tuple[Floats, Floats]:
    """Turn the sums of the first three powers of ``n`` values into those of their centred squares and cubes."""
    mean = first / n
    return second - mean * first, third - 3 * mean * second + 2 * mean * mean * first


def _over_pairs(values: Floats) -> float:
    """Sum the products of two different entries, without subtracting a dominant entry's square."""
    return float((values[1:] * np.cumsum(values)[:-1]).sum())
