"""Fit the null of a dense family by its name."""

from __future__ import annotations

import math
from numbers import Real

import numpy as np

from ..._core.design.choices import Family
from ..._core.engine.matrix import Matrix
from ..._core.engine.totals import column_totals
from ..._core.numerics.concentration import check_alpha0
from .dense import BINOMIAL, NEGATIVE_BINOMIAL, DenseNull
from .dirichlet import fit_dirichlet
from .negative_binomial import MIN_SIZE, fit_sizes


def fit_dense(counts: Matrix, family: Family, *, theta: float | None = None, alpha0: float | None = None) -> DenseNull:
    """Fit any family but the multinomial; ``theta`` and ``alpha0`` are used instead of being estimated."""
    if family == "dirichlet":
        return fit_dirichlet(counts, None if alpha0 is None else check_alpha0(alpha0))
    if theta is not None and (isinstance(theta, bool) or not isinstance(theta, Real) or not theta >= MIN_SIZE):
        raise ValueError(f"theta must be a positive number, from {MIN_SIZE:g} up to inf, not {theta!r}.")
    totals = column_totals(counts)
    pi = totals / totals.sum(dtype=np.float64)
    if family == "negative_binomial" and theta is None:
        return DenseNull(NEGATIVE_BINOMIAL, pi, fit_sizes(counts, pi))
    sizes = np.full(len(pi), math.inf if theta is None else float(theta))
    return DenseNull(BINOMIAL if family == "binomial" else NEGATIVE_BINOMIAL, pi, sizes)
