"""Several matrices read as one, such as the replicates of two conditions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Array
from .jobs import add_up
from .matrix import Matrix


@dataclass(frozen=True)
class Stack:
    """Matrices of one width, read as if they were stacked. Per-row arrays span them all."""

    matrices: Sequence[Matrix]

    @property
    def n_features(self) -> int:
        """The number of columns."""
        return self.matrices[0].shape[1]

    def scan(
        self,
        start: Callable[[], Any],
        add: Callable[..., Any],
        *per_row: Array,
        merge: Callable[[Any, Any], Any] = add_up,
    ) -> tuple[Any, list[Any]]:
        """Make one pass, as :meth:`Matrix.scan` does."""
        scans = [matrix.scan(start, add, *part, merge=merge) for matrix, part in self._parts(per_row)]
        return reduce(merge, (summary for summary, _ in scans)), [value for _, values in scans for value in values]

    def map_rows(self, function: Callable[..., Array], *per_row: Array) -> Array:
        """Concatenate ``function(block, *per_row)`` over all blocks."""
        return np.concatenate([matrix.map_rows(function, *part) for matrix, part in self._parts(per_row)])

    def _parts(self, per_row: Sequence[Array]) -> list[tuple[Matrix, list[Array]]]:
        stops = np.cumsum([matrix.shape[0] for matrix in self.matrices])
        return [
            (matrix, [array[stop - matrix.shape[0] : stop] for array in per_row])
            for matrix, stop in zip(self.matrices, stops, strict=True)
        ]
