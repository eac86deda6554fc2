"""Checks of where samples lie in space, and features in an order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..checks import listing
from .labels import without_dictionary


def sort_features(column: pd.Series, source: str) -> Ints:
    """Return the positions of the features by rising value; ties keep their order."""
    column = without_dictionary(column)
    ranked = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if not (ranked or column.dtype.kind in "iufmM"):
        raise ValueError(f"{source} must hold numbers, dates or an ordered categorical, but has dtype {column.dtype}.")
    if column.isna().any():
        raise ValueError(f"{source} is missing for {listing(column.index[column.isna()], 5)}. Drop those features.")
    return np.asarray((column.cat.codes if ranked else column).array.argsort(kind="stable"))


def check_coordinates(coordinates: Any, source: str) -> Floats:
    """Require finite points in one to three dimensions."""
    try:
        points = np.asarray(coordinates, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{source} must be a dense array of numbers, with a row for each point.") from None
    if points.ndim != 2 or len(points) == 0 or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"{source} must have a row for each point and 1 to 3 columns, but has shape {points.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise ValueError(
            f"{source} is missing or infinite for {len(bad):,} point(s), the first in row {bad[0]}. Drop those points."
        )
    return points
