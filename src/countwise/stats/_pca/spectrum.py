"""The leading eigenvectors of an operator, and the largest eigenvalue that noise would give.

Block Lanczos finds them in many narrow products, and Davidson's method refines a good start in a few wide ones.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ..._core.arrays import Array, Floats

MAX_PRODUCTS = 200
#: Blocks that a restart keeps beyond the wanted vectors, and blocks that the basis gains between restarts.
_BLOCKS_KEPT = 2
_BLOCKS_HELD = 20
#: Single-precision products say nothing below this share of the largest eigenvalue.
_ROUNDING = 1e-6
#: A correction divides by no less than this share of the eigenvalue, which a feature's own noise may reach.
_LEAST_GAP = 0.25
#: The least share of signal that a component is credited with, so that none becomes a column of zeros.
LEAST_SHARE = 0.01
#: Variances are pooled in bins of this relative width, so that the cost does not grow with their number.
_BIN_WIDTH = 0.002


class Eigen(NamedTuple):
    """Eigenvalues in falling order, their vectors as columns, and how the search went."""

    values: Floats
    vectors: Array
    n_products: int
    converged: bool


def basis_size(size: int, n_wanted: int, width: int) -> int:
    """Return the most vectors that :func:`leading_eigenvectors` holds."""
    return min(size, n_wanted + (_BLOCKS_KEPT + _BLOCKS_HELD) * width)


def leading_eigenvectors(
    apply: Callable[[Array], Array],
    size: int,
    n_wanted: int,
    width: int,
    tol: float,
    generator: np.random.Generator,
    n_spare: int = 0,
) -> Eigen:
    """Search until every wanted pair has ``|A v - value v| <= tol * value``.

    ``apply`` multiplies up to ``width`` float32 columns of length ``size`` by A, which is positive semi-definite.
    Up to ``n_spare`` further pairs are returned as they stand.
    """
    n_kept = n_wanted + _BLOCKS_KEPT * width
    basis = np.empty((size, basis_size(size, n_wanted, width)), np.float32, order="F")
    projected = np.zeros((basis.shape[1], basis.shape[1]))
    block = _orthonormal(generator.standard_normal((size, min(width, size)), np.float32), basis[:, :0], 0.0, generator)
    coupled = end = n_products = 0
    while True:
        start, end = end, end + block.shape[1]
        basis[:, start:end] = block
        product = apply(block)
        n_products += 1
        # The product overlaps only this block and the one before, or all that a restart has kept.
        overlaps = basis[:, coupled:end].T @ product
        projected[:coupled, start:end] = 0.0
        projected[coupled:end, start:end] = overlaps
        outside = product - basis[:, coupled:end] @ overlaps
        coupled = start
        rising, rotation = np.linalg.eigh(projected[:end, :end], UPLO="U")
        values = np.maximum(rising[::-1], 0.0)
        rotation = rotation[:, ::-1].astype(np.float32)

        # Only the newest block's product leaves the basis, so it holds the errors of all pairs.
        newest = rotation[start:end, :n_wanted]
        errors = np.sqrt(np.abs(np.einsum("bk,bk->k", newest, _gram(outside) @ newest)))
        floor = _ROUNDING * values[0]
        converged = end == size or (end >= n_wanted and bool((errors <= tol * values[:n_wanted] + floor).all()))
        if converged or (n_products >= MAX_PRODUCTS and end >= n_wanted):
            found = slice(n_wanted + n_spare)
            return Eigen(values[found], basis[:, :end] @ rotation[:, found], n_products, converged)

        block = _orthonormal(outside, basis[:, :end], floor, generator)
        if end + block.shape[1] > basis.shape[1]:
            basis[:, :n_kept] = basis[:, :end] @ rotation[:, :n_kept]
            projected[:n_kept, :n_kept] = np.diag(values[:n_kept])
            coupled, end = 0, n_kept


def refined_eigenvectors(
    apply: Callable[[Array], Array],
    start: Array,
    product: Array,
    hints: Array,
    diagonal: Floats,
    n_rows: int,
    n_wanted: int,
    width: int,
    tol: float,
    generator: np.random.Generator,
) -> Eigen:
    """Refine the eigenvectors of A = e' e from independent columns ``start`` and their ``product`` with A.

    Beside its leading components, A is nearly its ``diagonal`` if e has many rows. So each pair's residual over
    ``value - diagonal`` nearly corrects it, and ``apply`` gets ``width`` such corrections at a time. The last ones
    are added without a product, and their effect is taken to be that of the step before. The search ends when that
    leaves every wanted pair a residual of ``tol`` times its value, over the root of its share of signal.

    Among the first corrections, those beyond ``n_wanted`` give way to the main directions of the columns of ``hints``
    that the start lacks.
    """
    squares, directions = np.linalg.eigh(_gram(start))
    whitening: Array = (directions / np.sqrt(squares)).astype(np.float32)
    basis, products = start @ whitening, product @ whitening
    last_error = 0.0
    for n_products in count(1):
        rising, rotation = np.linalg.eigh(basis.T.astype(np.float64) @ products)
        kept = slice(2 * start.shape[1])
        values = np.maximum(rising[::-1][kept], 0.0)
        leading: Array = rotation[:, ::-1][:, kept].astype(np.float32)
        basis, products = basis @ leading, products @ leading

        edge = separable_edge(np.ones(n_rows), diagonal - basis**2 @ values)
        noise = np.maximum(diagonal - basis**2 @ np.maximum(values - edge, 0.0), 0.0)
        scales = values[:width] + max(_ROUNDING * values[0] / tol, np.finfo(np.float32).tiny)
        residuals = products[:, :width] - basis[:, :width] * values[:width].astype(np.float32)
        gaps = np.maximum(scales - noise[:, None], _LEAST_GAP * scales)
        corrections = (residuals / gaps).astype(np.float32)

        errors = np.linalg.norm(residuals, axis=0) / scales * np.sqrt(signal_shares(values[:width], edge))
        error = errors[:n_wanted].max()
        expected = error * error / last_error if error < last_error else error
        # One product says too little of what the start has missed altogether.
        converged = len(values) == len(basis) or (n_products > 1 and bool(expected <= tol))
        if converged or n_products >= MAX_PRODUCTS:
            break
        last_error = error
        if n_products == 1:
            lacking = _whitened(hints - basis @ (basis.T @ hints), 0.0)[:, : width - n_wanted]
            corrections = np.hstack([corrections[:, :n_wanted], lacking])
        block = _orthonormal(corrections - basis @ (basis.T @ corrections), basis, _ROUNDING, generator)
        basis, products = np.hstack([basis, block]), np.hstack([products, apply(block)])
    vectors, _ = np.linalg.qr(basis[:, :n_wanted] + corrections[:, :n_wanted])
    return Eigen(values[:n_wanted], vectors, n_products, converged)


def _orthonormal(vectors: Array, basis: Array, floor: float, generator: np.random.Generator) -> Array:
    """Return orthonormal columns at right angles to ``basis`` that span ``vectors``, which nearly are already.

    Directions no longer than ``floor`` are rounding, and random ones take their place.
    """
    n_columns = min(vectors.shape[1], len(basis) - basis.shape[1])
    block = _whitened(vectors, floor)[:, :n_columns]
    while True:
        n_missing = n_columns - block.shape[1]
        if n_missing:
            block = np.hstack([block, _whitened(generator.standard_normal((len(basis), n_missing), np.float32), 0.0)])
        remainder = block - basis @ (basis.T @ block)
        block = _whitened(remainder, 1e-3)
        # Whitening magnifies what rounding left along the basis, unless the projection removed little.
        if block.shape[1] == n_columns and np.linalg.eigvalsh(remainder.T @ remainder)[0] > 0.25:
            return block


def _whitened(vectors: Array, floor: float) -> Array:
    """Return the directions of ``vectors`` that are longer than ``floor``, at length 1 and longest first."""
    squares, directions = np.linalg.eigh(_gram(vectors))
    kept = np.flatnonzero(squares > max(floor**2, _ROUNDING**2 * squares[-1]))[::-1]
    return vectors @ (directions[:, kept] / np.sqrt(squares[kept])).astype(np.float32)


def _gram(vectors: Array) -> Floats:
    """Return the columns' inner products, in double precision."""
    precise = vectors.astype(np.float64)
    return precise.T @ precise


def noise_edge(
    scores: Array, loadings: Array, row_squares: Floats, column_squares: Floats, n_covariates: int = 0
) -> float:
    """Return the edge for e' e, given its leading components and the sums of squares of its rows and columns.

    The noise is what the components above the edge leave, so the two are found in turns, from many components down.
    """
    eigenvalues = np.einsum("ik,ik->k", scores, scores, dtype=np.float64)
    n_rows = int(np.count_nonzero(row_squares)) - n_covariates
    n_columns = int(np.count_nonzero(column_squares))
    # Take no more than a quarter of the rank for signal, so that enough is left to measure the noise.
    n_signal = min(len(eigenvalues), max(min(n_rows, n_columns), 0) // 4)
    while True:
        signal = scores[:, :n_signal]
        rows = row_squares - np.einsum("ik,ik->i", signal, signal, dtype=np.float64)
        columns = column_squares - loadings[:, :n_signal] ** 2 @ eigenvalues[:n_signal]
        edge = separable_edge(rows, columns, n_covariates)
        n_above = int(np.count_nonzero(eigenvalues > edge))
        if n_above >= n_signal:
            return edge
        n_signal = n_above


def separable_edge(row_squares: Floats, column_squares: Floats, n_covariates: int = 0) -> float:
    """Return the upper edge of the Marchenko-Pastur law for entries of variance r_i c_j, with these margins.

    The resolvent has a real solution at every tau / (x y) for which
    tau = sum of r y / (1 - r y) = sum of c x / (1 - c x), and the edge is the least of these.
    """
    rows = row_squares[row_squares > 0]
    columns = column_squares[column_squares > 0]
    if not len(rows) or not len(columns):
        return 0.0
    # Each covariate takes a degree of freedom, so the same sum of squares lies in fewer rows.
    free_share = max(len(rows) - n_covariates, 1) / len(rows)
    row_variances, row_sizes = _pooled(rows / rows.sum())
    margins = (row_variances / free_share, row_sizes * free_share), _pooled(columns)

    def log_eigenvalue(log_tau: float) -> float:
        return log_tau - sum(np.log(_solve(*margin, np.exp(log_tau))) for margin in margins)

    bounds = (np.log(1e-3), np.log(len(rows) + len(columns)))
    return float(np.exp(minimize_scalar(log_eigenvalue, bounds=bounds, method="bounded").fun))


def _pooled(variances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the number of the variances in each bin."""
    bins = (np.log(variances.max() / variances) / _BIN_WIDTH).astype(np.int64)
    sizes = np.bincount(bins)
    filled = sizes > 0
    return np.bincount(bins, variances)[filled] / sizes[filled], sizes[filled].astype(np.float64)


def _solve(variances: Floats, sizes: Floats, tau: float) -> float:
    """Return the x at which the sum of v x / (1 - v x) is ``tau``."""
    relative = variances / variances.max()
    # At the upper end, the largest variance alone exceeds tau.
    upper = (tau + 1) / (tau + 1 + min(sizes[variances.argmax()], 1.0))
    root = brentq(lambda x: sizes @ (relative * x / (1 - relative * x)) - tau, 0.0, upper, xtol=1e-15)
    return root / variances.max()


def signal_shares(eigenvalues: Floats, edge: float) -> Floats:
    """Return the share of each eigenvalue that lies above the noise's edge."""
    noise_shares = np.divide(edge, eigenvalues, out=np.ones(len(eigenvalues)), where=eigenvalues > edge)
    return np.maximum(1 - noise_shares, LEAST_SHARE)
