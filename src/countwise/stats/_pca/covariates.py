"""What is regressed out: from a formula to orthonormal columns at right angles to the batches."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Bools, Floats, Ints, MatrixLike
from ..._core.checks import check_allocation, listing
from ..._core.design.formula import Covariates
from ..._core.design.labels import aligned
from ..._core.engine.matrix import Matrix

logger = logging.getLogger("countwise")

#: A column is constant if centring leaves less than this share of its length.
_CONSTANT = 1e-10
#: A combination of columns of length 1 is no covariate if it is shorter than this. Their values may be float32.
_COLLINEAR = 1e-5


def read_design(covariates: Any, obs: pd.DataFrame | None, counts: MatrixLike, matrix: Matrix) -> Floats:
    """Return the design matrix of a formula on ``obs``, of a DataFrame or of an array. ``None`` has no columns."""
    n_rows = matrix.shape[0]
    if covariates is None:
        return np.empty((n_rows, 0))
    if isinstance(covariates, str) and obs is None:
        raise TypeError("A formula needs obs=, a DataFrame with a row for each row of the counts.")
    if not isinstance(covariates, str) and np.ndim(covariates) != 2:
        raise TypeError("covariates must be a formula such as '~ pct_mito + phase', a DataFrame or a matrix.")
    source = matrix.origin.row_table or "obs"
    terms = Covariates.read(aligned(covariates, counts, "index"), {}, aligned(obs, counts, "index"), source, None)
    if terms.formula is not None and terms.formula.groupings:
        raise ValueError("covariates cannot have a random effect. Make its column an ordinary term, or the batch.")
    if len(terms.table) != n_rows:
        raise ValueError(f"The covariates have {len(terms.table):,} rows, but the counts have {n_rows:,}.")
    terms.distinct_rows(np.ones(n_rows, bool), None)  # Refuses missing values.
    _check_levels(terms.table)
    if terms.formula is None:
        return terms.table.to_numpy()
    built = terms.formula.evaluate(terms.table)
    design = np.asarray(built, np.float64)
    if not (is_finite := np.isfinite(design).all(axis=0)).all():
        wrong = map(terms.formula.restore, np.array(built.model_spec.column_names)[~is_finite])
        raise ValueError(
            f"The covariate {listing(wrong)} is not finite for every sample, as when the log of 0 is taken or a "
            "constant is scaled. Use log1p, or drop the term."
        )
    return design


def _check_levels(table: pd.DataFrame) -> None:
    """Refuse a factor that names the samples, before it becomes a column for each."""
    levels = {name: column.nunique() for name, column in table.select_dtypes("category").items()}
    if names := [name for name, n_levels in levels.items() if n_levels == len(table)]:
        raise ValueError(
            f"The covariate {listing(names)} has a label of its own for each sample, so nothing would be left. Drop "
            "it, or if it holds numbers, convert it with pd.to_numeric."
        )
    n_columns = table.shape[1] + sum(levels.values())
    check_allocation(
        40 * len(table) * n_columns,
        f"{n_columns:,} columns of covariates",
        "Pass a factor with many levels as batch_key.",
    )


def within_batches(design: Floats, codes: Ints, n_batches: int, is_used: Bools) -> Floats:
    """Centre the design in each batch and make it orthonormal, without what is constant or collinear.

    The rows that are not used become 0.
    """
    used = design * is_used[:, None]
    sizes = np.bincount(codes[is_used], minlength=n_batches)
    batch_means = sum_by_batch(used, codes, n_batches) / np.maximum(sizes, 1)[:, None]
    centred = (design - batch_means[codes]) * is_used[:, None]

    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > _CONSTANT * np.linalg.norm(used, axis=0)
    scales = np.divide(1.0, lengths, out=np.zeros(len(lengths)), where=varies)
    squares, directions = np.linalg.eigh(centred.T @ centred * np.outer(scales, scales))
    kept = squares > _COLLINEAR**2
    return centred @ (scales[:, None] * directions[:, kept] / np.sqrt(squares[kept]))


def checked_basis(design: Floats, codes: Ints, n_batches: int, is_used: Bools) -> Floats:
    """Do as :func:`within_batches`, but refuse covariates that leave nothing, and warn of those that take nothing."""
    basis = within_batches(design, codes, n_batches, is_used)
    rank = basis.shape[1]
    sizes = np.bincount(codes[is_used])
    if rank and rank >= sizes.sum() - np.count_nonzero(sizes):
        raise ValueError(
            f"The covariates, of rank {rank:,}, explain all differences among {sizes.sum():,} samples"
            f"{' within their batches' * (n_batches > 1)}. Use fewer covariates, or more samples."
        )
    if design.shape[1] and not rank:
        logger.warning("The covariates do not vary%s, so they remove nothing.", " within a batch" * (n_batches > 1))
    return basis


def sum_by_batch(columns: Floats, codes: Ints, n_batches: int) -> Floats:
    """Return each batch's sum of each column, (n_batches, n_columns)."""
    sums = [np.bincount(codes, column, n_batches) for column in columns.T]
    return np.array(sums, np.float64).reshape(-1, n_batches).T
