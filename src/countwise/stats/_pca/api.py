"""From counts to components."""

from __future__ import annotations

import logging
from functools import partial
from numbers import Real

import numpy as np

from ..._core.arrays import Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_integer
from ..._core.design.labels import LabelsLike
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.threads import serial_blas
from ..._core.numerics.jit.vectors import WIDTH
from .._dm.fit import fit_dm
from .._dm.model import batch_labels, pooled_pi
from .krylov import Eigen, leading_eigenvectors
from .model import DMPCA, composition
from .noise import noise_edge, signal_shares
from .projection import project, to_scores
from .standardised import Moments, standardise
from .values import SparsePart

logger = logging.getLogger("countwise")

#: Centring in single precision leaves less than this share of the sum of squares where samples do not differ.
_ROUNDING = 1e-12


def dm_pca(
    counts: MatrixLike,
    *,
    n_comps: int = 50,
    batch: LabelsLike | None = None,
    shrink: bool = True,
    common_depth: bool = True,
    alpha0: float | None = None,
    tol: float = 0.03,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> DMPCA:
    """Find the principal components of standardised Dirichlet-multinomial scores, with no dense matrix.

    :func:`countwise.pp.dm_pca` gives the formula.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array.
    n_comps
        How many components. Small data give fewer: one less than the samples, or than the features with counts.
    batch
        A label for each row. Each batch gets its own composition and centre.
    shrink
        Multiply each component by the root of its share of signal.
    common_depth
        Place every sample where it would lie at one depth. Without it and ``shrink``, the scores are those of the SVD.
    alpha0
        Use this concentration instead of estimating it. ``inf`` is the multinomial.
    tol
        The relative residual that the worst component may keep. The leading ones are far more exact.
    rng
        Seed of the solver's start.
    n_jobs
        Threads; ``None`` is every core the process may use.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.pbmc().X
    >>> result = cw.stats.dm_pca(counts, n_comps=10)
    >>> result.scores.shape, result.project(counts[:5]).shape
    ((700, 10), (5, 10))
    """
    n_comps = check_integer("n_comps", n_comps)
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")
    generator = np.random.default_rng(rng)
    matrix = as_matrix(counts, "dm_pca", n_jobs=n_jobs)
    labels = None if batch is None else batch_labels(batch, matrix.shape[0])
    fit = fit_dm(matrix, alpha0=alpha0, batch=labels)
    features = np.flatnonzero(pooled_pi(fit))
    n_comps = _within_rank(n_comps, matrix.shape[0], len(features))

    matrix = matrix.unwidened()
    pi, codes = composition(fit, matrix, labels)
    part = SparsePart(fit.alpha0, pi)
    with serial_blas():
        eigen, moments = _find_axes(matrix, part, codes, features, n_comps, tol, generator)
    loadings = np.zeros((matrix.shape[1], n_comps), np.float32)
    largest = eigen.vectors[np.abs(eigen.vectors).argmax(axis=0), np.arange(n_comps)]
    loadings[features] = eigen.vectors * np.sign(largest)

    centres = _centres(moments.means, moments.n_filled_rows)
    common_total = _typical_total(moments.totals) if common_depth else None
    projection = project(matrix, part, codes, loadings, centres, common_total)
    svd_scores = to_scores(projection.own, centres @ loadings, codes, projection.depths)
    column_squares = moments.column_squares(centres)
    rounding = _ROUNDING * float(moments.weighted_squares.sum())
    edge = max(noise_edge(svd_scores, loadings, projection.squares, column_squares), rounding)
    shrinkage = np.sqrt(signal_shares(eigen.values, edge)) if shrink else np.ones(n_comps)

    means = _centres(projection.means, moments.n_filled_rows)
    scores = to_scores(projection.moved, means @ loadings, codes, projection.placed_depths)
    scores *= shrinkage.astype(np.float32)
    degrees = matrix.shape[0] - 1
    return DMPCA(
        scores=scores,
        loadings=loadings,
        variance=eigen.values / degrees,
        variance_ratio=eigen.values / max(column_squares.sum(), rounding),
        shrinkage=shrinkage,
        noise_edge=edge / degrees,
        n_signal=int(np.count_nonzero(eigen.values > edge)),
        fit=fit,
        means=means,
        common_total=common_total,
        converged=eigen.converged,
    )


def _find_axes(
    counts: Matrix,
    part: SparsePart,
    codes: Ints,
    features: Ints,
    n_comps: int,
    tol: float,
    generator: np.random.Generator,
) -> tuple[Eigen, Moments]:
    """Return the leading eigenvectors of e' e on ``features``. The tiles of e live only for this call."""
    standardised = standardise(counts, part, codes)
    moments = standardised.moments
    gram_times = partial(standardised.gram_times, _centres(moments.means, moments.n_filled_rows), features)
    eigen = leading_eigenvectors(gram_times, len(features), n_comps, WIDTH, tol, generator)
    if not eigen.converged:
        logger.warning(
            "dm_pca did not reach tol=%g in %d passes; its last components are rough.", tol, eigen.n_products
        )
    return eigen, moments


def _typical_total(totals: Floats) -> float:
    """Return the geometric mean over the rows that have counts: the depth that moves them least."""
    return float(np.exp(np.log(totals[totals > 0]).mean()))


def _within_rank(n_comps: int, n_samples: int, n_features: int) -> int:
    most = min(n_samples, n_features) - 1
    if most < 1:
        raise ValueError(
            f"dm_pca needs two samples and two features with counts, but has {n_samples:,} and {n_features:,}."
        )
    if n_comps > most:
        logger.info("%d samples and %d features with counts give only %d components.", n_samples, n_features, most)
    return min(n_comps, most)


def _centres(means: Floats, n_rows: Ints) -> Floats:
    """Return each batch's mean. The last, for rows with no label, is the mean of the batches' rows together."""
    if len(means) == 1:
        return means
    return np.vstack([means[:-1], np.average(means[:-1], axis=0, weights=n_rows[:-1])])
