"""What a fold change is of, in words: which level is up against which."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Floats
from ..._core.design.formula import Formula

#: A weight under this part of the largest is rounding error.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Cells:
    """The combinations of levels of the contrast's factors, as the design codes them."""

    names: list[str]
    #: (n_cells, n_columns): each cell's row of the design or, with a ``slope``, what a rise in that adds to the row.
    rows: Floats
    #: The contrast's number, if it has one.
    slope: str | None

    @classmethod
    def of(cls, formula: Formula, spec: Any, table: pd.DataFrame, variables: list[str]) -> Cells | None:
        """Code the cells of ``variables``; ``None`` where the design does not give each a coefficient."""
        factors = [name for name in variables if formula.is_factor(name, table)]
        numbers = [name for name in variables if name not in factors]
        is_own = np.array([formula.used_by(column) <= set(variables) for column in spec.column_names])
        levels = [table[name].drop_duplicates().sort_values().tolist() for name in factors]
        if not variables or math.prod(map(len, levels)) > is_own.sum() + 1:
            return None
        if len(numbers) > 1 or not all(map(formula.rises_with, numbers)):
            return None
        cells = list(itertools.product(*levels))
        grid = table.iloc[np.zeros(len(cells), int)].reset_index(drop=True)
        for place, name in enumerate(factors):
            grid[name] = pd.Series([cell[place] for cell in cells], dtype=table[name].dtype)

        def coded(values: pd.Series) -> Floats:
            return np.asarray(formula.evaluate(grid.assign(**values.to_dict()), spec), np.float64) * is_own

        rows = coded(table[numbers].max())
        if numbers:
            rows = rows - coded(table[numbers].min())
        return cls([":".join(map(spelled, cell)) for cell in cells], rows, numbers[0] if numbers else None)

    @cached_property
    def _inverse(self) -> Floats:
        # Weights of levels add up to 0, which the last column asks for. Those of slopes need not.
        return np.linalg.pinv(np.column_stack([self.rows, np.full(len(self.rows), float(self.slope is None))]))

    def sides(self, weights: Floats) -> tuple[str, str] | None:
        """Say which cells the coefficients' ``weights`` compare; ``None`` if they are no comparison of cells."""
        of_cells = np.append(weights, 0.0) @ self._inverse
        if np.abs(of_cells @ self.rows - weights).max() > _NEGLIGIBLE * np.abs(weights).max():
            return None
        if self.slope is None:
            return _sides(of_cells, self.names)
        of_cells /= np.abs(of_cells).max()
        if np.count_nonzero(np.abs(of_cells) > _NEGLIGIBLE) > 1:
            return _sides(of_cells, [f"slope of {self.slope} in {name}" for name in self.names])
        only = np.abs(of_cells).argmax()
        where = f" in {self.names[only]}" if self.names[only] else ""
        higher, lower = f"higher {self.slope}{where}", f"lower {self.slope}{where}"
        return (higher, lower) if of_cells[only] > 0 else (lower, higher)


def describe(weights: Floats, names: Sequence[str], cells: Cells | None) -> tuple[str, str]:
    """Name the numerator and the denominator of a fold change: by levels if it can be, or else by coefficients."""
    return (cells and cells.sides(weights)) or _sides(weights, names)


def spelled(level: Any) -> str:
    """Write a level, a whole number without its ``.0``."""
    return level if isinstance(level, str) else f"{level:.12g}"


def _sides(weights: Floats, names: Sequence[str]) -> tuple[str, str]:
    """Write out the positive and the negative part of a weighted sum."""

    def positive_part(signed: Floats) -> str:
        chosen = np.flatnonzero(signed > _NEGLIGIBLE * np.abs(signed).max()).tolist()
        return " + ".join(f"{signed[k]:.3g} * ".removeprefix("1 * ") + names[k] for k in chosen) or "0"

    return positive_part(weights), positive_part(-weights)
