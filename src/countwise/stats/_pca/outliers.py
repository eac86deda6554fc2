"""The rows that a sample's axes explain least.

A type of cell that is rare enough for a sample to miss has a component only if each of its cells lies far out. Those
cells then point along it, which spares the passes that it would take to grow from nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.arrays import Floats, Ints

MOST_OUTLIERS = 128


@dataclass
class Outliers:
    """Rows with the sums of squares that are left of them, their numbers, their t and their effective depths."""

    squares: Floats
    rows: Ints
    values: sparse.csr_matrix
    depths: Floats

    @classmethod
    def empty(cls, n_features: int) -> Outliers:
        """Start with none."""
        return cls(
            np.empty(0), np.empty(0, np.int64), sparse.csr_matrix((0, n_features), dtype=np.float32), np.empty(0)
        )

    def __add__(self, other: Outliers) -> Outliers:
        """Keep the furthest of both."""
        squares = np.r_[self.squares, other.squares]
        rows = np.r_[self.rows, other.rows]
        kept = np.lexsort((rows, -squares))[:MOST_OUTLIERS]
        own, others = np.sort(kept[kept < len(self.rows)]), np.sort(kept[kept >= len(self.rows)])
        values = sparse.vstack([self.values[own], other.values[others - len(self.rows)]], format="csr")
        kept = np.r_[own, others]
        return Outliers(squares[kept], rows[kept], values, np.r_[self.depths, other.depths][kept])

    def take_in(self, other: Outliers) -> None:
        """Do as ``+``, in place."""
        vars(self).update(vars(self + other))
