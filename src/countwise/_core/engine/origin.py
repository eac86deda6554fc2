"""Where a matrix came from, so that an error can name the place and the cure."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .block import MAX_COUNT, Domain


@dataclass(frozen=True)
class Origin:
    """The function that reads a matrix, how the user would spell the matrix, and its names."""

    caller: str
    place: str = "the matrix"
    row_names: Any = None
    column_names: Any = None
    #: Called only after a failure, to say where counts can be found instead.
    suggest: Callable[[], str] | None = None
    #: How the user would spell the table that describes the rows, if the matrix came with one.
    row_table: str | None = None

    def invalid(self, domain: Domain, value: float, row: int, column: int) -> ValueError:
        """Describe an entry outside the domain."""
        if self.row_names is None:
            where = f"row {row}, column {column}"
        else:
            where = f"cell {str(self.row_names[row])!r}, gene {str(self.column_names[column])!r}"
        shown = "NaN" if math.isnan(value) else f"{value:.4g}"
        if math.isfinite(value) and value % 1 and float(shown) % 1 == 0:
            shown = repr(value)
        needs = "raw counts" if domain == "counts" else "finite values"
        message = f"{self.caller} needs {needs}, but {self.place} holds {shown} ({where})."
        if domain != "counts" or not math.isfinite(value):
            cure = "Drop or fill in the samples or features that hold such values."
        elif value >= MAX_COUNT:
            cure = "Counts must be below 2**53."
        else:
            cure = "Counts are whole numbers from 0 up: pass them as they were before any normalisation."
        return ValueError(f"{message}\n{self._suggestion(domain) or cure}")

    def empty(self) -> ValueError:
        """Describe a matrix with no counts."""
        message = f"{self.caller} needs counts, but {self.place} is all zero."
        return ValueError(f"{message}\n{self._suggestion('counts') or 'Check the layer and any filtering.'}")

    def _suggestion(self, domain: Domain) -> str:
        return self.suggest() if self.suggest is not None and domain == "counts" else ""
