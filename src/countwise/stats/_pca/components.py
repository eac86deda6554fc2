"""From counts to principal components, and the projection of new samples onto them."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_allocation, check_fraction, check_integer
from ..._core.design.labels import Labels, LabelsLike, spelled_as_in
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.sample import while_sampling
from ..._core.engine.threads import serial_blas
from .._dm.fit import fit_dm
from .._dm.model import DMFit, batch_labels, pooled_pi, prepare, restricted
from .axes import find_axes, sample_limits, solver_bytes, typical_total
from .covariates import checked_basis, read_design
from .spectrum import noise_edge, signal_shares
from .standardised import SparsePart, project, to_scores

logger = logging.getLogger("countwise")

#: Centring in single precision leaves less than this share of the sum of squares where samples do not differ.
_ROUNDING = 1e-12
#: Rows of the scores that are held in double precision at once.
_ROWS_AT_ONCE = 1 << 12
#: New samples get a warning if their features carry less than this share of the signal.
_ENOUGH_SIGNAL = 0.25
#: A direction of which the features carry less than this is not scaled up in full, since its noise would be too.
_LEAST_CARRIED = 0.01


@dataclass(frozen=True, eq=False)
class DMPCA:
    """The result of :func:`dm_pca`."""

    #: The samples' coordinates, (n_samples, n_comps), already multiplied by ``shrinkage``.
    scores: Array
    #: Orthonormal axes, (n_features, n_comps); 0 for a feature with no counts.
    loadings: Array
    #: The variance along each axis, before shrinkage.
    variance: Floats
    #: Its share of the variance of all features.
    variance_ratio: Floats
    #: The factor of each component: the root of its share of signal, or 1 without ``shrink``.
    shrinkage: Floats
    #: The largest variance that noise alone would give a component.
    noise_edge: float
    #: How many of the components lie above that edge.
    n_signal: int
    #: The null behind the scores.
    fit: DMFit
    #: Each feature's centre: a row for each of ``fit.batches``, if any, and a last one for all samples.
    means: Floats
    #: The total count at which every sample is placed, or ``None`` without ``common_depth``.
    common_total: float | None
    #: Whether the solver reached ``tol``.
    converged: bool
    #: The weight of each feature, below 1 where the typical feature of its abundance varies more than others.
    #: ``None`` is 1 for all.
    feature_weights: Floats | None = None

    def project(
        self,
        counts: MatrixLike,
        *,
        batch: LabelsLike | None = None,
        covariates: str | ArrayLike | None = None,
        obs: pd.DataFrame | None = None,
        n_jobs: int | None = None,
    ) -> Array:
        """Return the coordinates of new samples with the same features, on the scale of ``scores``.

        A batch that the fit knows keeps its composition and centre, and a new one gets its own. Features that the
        fit never saw are left out, also from the samples' totals. ``covariates`` are regressed out with the
        new samples' own slopes.
        """
        matrix = as_matrix(counts, "DMPCA.project", n_jobs=n_jobs, allow_empty=True)
        if matrix.shape[1] != len(self.loadings):
            raise ValueError(f"The fit has {len(self.loadings):,} features, but the counts have {matrix.shape[1]:,}.")
        labels = None if batch is None else batch_labels(batch, matrix.shape[0])
        return _project(self, matrix, labels, read_design(covariates, obs, counts, matrix))


@documented
def dm_pca(
    counts: MatrixLike,
    *,
    n_comps: int = 50,
    batch: LabelsLike | None = None,
    covariates: str | ArrayLike | None = None,
    obs: pd.DataFrame | None = None,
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
    n_comps
        How many components. Small data give fewer: one less than the samples, or than the features with counts.
    batch
        A label for each row. Each batch gets its own composition and centre.
    covariates
        What to regress out, within the batches: a formula on ``obs`` such as ``"~ pct_mito + phase"``, a DataFrame
        whose columns are all used, or a matrix. Each of its independent columns takes one from the samples' rank.
    obs
        The columns that the formula names, with a row for each row of the counts.
    shrink
        Multiply each component by the root of its share of signal.
    common_depth
        Place every sample where it would lie at one depth. Without it and ``shrink``, the scores are those of the SVD.
    tol
        The relative residual that the worst component may keep. The leading ones are far more exact. Large counts are
        read four times, or more often if that does not reach it.
    rng
        Seed of the solver's start, and of the rows that it starts on.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.pbmc().X
    >>> result = cw.stats.dm_pca(counts, n_comps=10)
    >>> result.scores.shape, result.project(counts[:5]).shape
    ((700, 10), (5, 10))
    """
    n_comps = check_integer("n_comps", n_comps)
    tol = check_fraction("tol", tol)
    generator = np.random.default_rng(rng)
    matrix = as_matrix(counts, "dm_pca", n_jobs=n_jobs)
    labels = None if batch is None else batch_labels(batch, matrix.shape[0])
    design = read_design(covariates, obs, counts, matrix)
    fit_counts = partial(fit_dm, alpha0=alpha0, batch=labels)
    fit, sample, totals = while_sampling(fit_counts, matrix, *sample_limits(), copy.deepcopy(generator))
    features = np.flatnonzero(pooled_pi(fit))
    matrix = matrix.unwidened()
    pi, codes = _composition(fit, matrix, labels)
    design = checked_basis(design, codes, len(pi), totals > 0).astype(np.float32)
    n_comps = _within_rank(n_comps, matrix.shape[0] - design.shape[1], len(features))
    of_solver = solver_bytes(matrix, sample, len(features), n_comps)
    _check_memory(matrix, len(pi), design.shape[1], n_comps, of_solver)

    part = SparsePart(fit.alpha0, pi)
    with serial_blas():
        standardised, eigen = find_axes(matrix, sample, part, codes, design, totals, features, n_comps, tol, generator)
    if not eigen.converged:
        logger.warning(
            "dm_pca did not reach tol=%g in %d passes; its last components are rough.", tol, eigen.n_products
        )
    loadings = np.zeros((matrix.shape[1], n_comps), np.float32)
    loadings[features] = eigen.vectors
    common_total = typical_total(totals) if common_depth else None
    svd_scores, row_squares, scores, means = standardised.coordinates(loadings, common_total)
    eigenvalues, rotation = _principal_rotation(svd_scores, eigen.vectors)
    for along_axes in (loadings, svd_scores, scores):
        along_axes[:] = along_axes @ rotation

    moments, weights = standardised.moments, standardised.weights
    column_squares = weights**2 * moments.column_squares
    rounding = _ROUNDING * float(weights**2 @ moments.uncentred_squares)
    edge = max(noise_edge(svd_scores, loadings, row_squares, column_squares, design.shape[1]), rounding)
    shrinkage = np.sqrt(signal_shares(eigenvalues, edge)) if shrink else np.ones(n_comps)
    scores *= shrinkage.astype(np.float32)
    degrees = matrix.shape[0] - 1
    return DMPCA(
        scores=scores,
        loadings=loadings,
        variance=eigenvalues / degrees,
        variance_ratio=eigenvalues / max(column_squares.sum(), rounding),
        shrinkage=shrinkage,
        noise_edge=edge / degrees,
        n_signal=int(np.count_nonzero(eigenvalues > edge)),
        fit=fit,
        means=means,
        common_total=common_total,
        converged=eigen.converged,
        feature_weights=weights,
    )


def _principal_rotation(scores: Array, axes: Array) -> tuple[Floats, Array]:
    """Return the scores' principal sums of squares, falling, and the rotation that gives them.

    It makes the largest loading of each of the rotated ``axes`` positive.
    """
    parts = (scores[first : first + _ROWS_AT_ONCE].astype(np.float64) for first in range(0, len(scores), _ROWS_AT_ONCE))
    rising, rotation = np.linalg.eigh(sum(part.T @ part for part in parts))
    rotation = rotation[:, ::-1].astype(np.float32)
    rotated = axes @ rotation
    largest = rotated[np.abs(rotated).argmax(axis=0), np.arange(len(rising))]
    return np.maximum(rising[::-1], 0.0), rotation * np.sign(largest)


def _within_rank(n_comps: int, n_samples: int, n_features: int) -> int:
    most = min(n_samples, n_features) - 1
    if most < 1:
        raise ValueError(
            f"dm_pca needs two samples and two features with counts, but has {n_samples:,} and {n_features:,}."
        )
    if n_comps > most:
        logger.info("%d samples and %d features with counts give only %d components.", n_samples, n_features, most)
    return min(n_comps, most)


def _check_memory(counts: Matrix, n_batches: int, n_covariates: int, n_comps: int, of_solver: int = 0) -> None:
    """Refuse a call that would not fit, given the bytes that the solver holds."""
    n_samples, n_features = counts.shape
    of_fit = (n_batches + n_covariates) * n_features * (80 + 32 * counts.n_jobs) + 56 * n_samples * n_covariates
    # The coordinates at two depths, each in pieces and joined, and the copies of the axes.
    of_projection = n_samples * (16 * n_comps + 160) + n_features * 20 * n_comps
    check_allocation(
        of_fit + max(of_solver, of_projection),
        f"{n_comps:,} components of {n_samples:,} samples and {n_features:,} features",
        "Lower n_comps, keep fewer features with mask_var, or fit on some samples and project the rest in parts.",
    )


def _composition(fit: DMFit, counts: Matrix, batch: Labels | None) -> tuple[Floats, Ints]:
    """Return a positive composition for each batch, and each row's. The last is pooled, for rows with no label."""
    _, pi, codes = prepare(fit, counts, batch, "dm_pca")
    return pi, codes[0] if codes else np.zeros(counts.shape[0], np.int64)


def on_features(result: DMPCA, places: Ints) -> DMPCA:
    """Carry components over to other features; ``places`` gives each one's column in the fit, or -1 for a new one."""
    fit = restricted(result.fit, places)
    is_known = places >= 0
    # Without some features, t grows and the root of the depth shrinks by the root of the share that remains.
    remaining = float(fit.n_counts.sum() / result.fit.n_counts.sum())
    means = result.means[:, places] * is_known / np.sqrt(remaining)
    return replace(
        result,
        fit=fit,
        means=means,
        common_total=None if result.common_total is None else result.common_total * remaining,
        loadings=result.loadings[places] * is_known[:, None],
        feature_weights=np.where(is_known, weights_of(result)[places], 1.0),
    )


def weights_of(result: DMPCA) -> Floats:
    """Return the features' weights as an array, also if the fit has none."""
    return np.ones(len(result.loadings)) if result.feature_weights is None else result.feature_weights


def _project(reference: DMPCA, counts: Matrix, batch: Labels | None, design: Floats) -> Array:
    is_seen = pooled_pi(reference.fit) > 0
    if not is_seen.all():
        reference = on_features(reference, np.flatnonzero(is_seen))
        counts = counts.select_columns(is_seen)
    counts = counts.unwidened()
    pi, codes = _composition(reference.fit, counts, None)
    if batch is not None:
        by_batch, codes = _composition(_with_new_batches(reference.fit, counts, batch), counts, batch)
        pi = np.vstack([by_batch[:-1], pi])
    _check_memory(counts, len(pi), design.shape[1], reference.loadings.shape[1])
    part = SparsePart(reference.fit.alpha0, pi)
    weights = weights_of(reference)
    axes = (weights[:, None] * _least_squares_axes(reference)).astype(np.float32)
    projection = project(counts, part, codes, axes, reference.common_total, np.zeros(pi.shape), weights)
    means = reference.means[-1:]
    if batch is not None:
        known = reference.means[:-1]
        means = np.vstack([known, projection.means[len(known) : -1], means])
    centred = projection.moved - (means @ axes).astype(np.float32)[codes]
    covariates = checked_basis(design, codes, len(pi), projection.depths > 0).astype(np.float32)
    return to_scores(centred, covariates, projection.placed_depths) * reference.shrinkage.astype(np.float32)


def _least_squares_axes(reference: DMPCA) -> Floats:
    """Return L (L' L)^-1 for the loadings L, which is L itself unless features were dropped after the fit."""
    loadings = reference.loadings.astype(np.float64)
    gram = loadings.T @ loadings
    signal = reference.variance * reference.shrinkage**2
    if np.diag(gram) @ signal < _ENOUGH_SIGNAL * signal.sum():
        logger.warning(
            "The %d features shared with the reference carry only %.0f%% of its signal, so the new samples are placed "
            "roughly. Run dm_pca on the reference again, with the shared features alone.",
            len(loadings),
            100 * np.diag(gram) @ signal / signal.sum(),
        )
    carried, directions = np.linalg.eigh(gram)
    inverse = directions / np.maximum(carried, _LEAST_CARRIED) @ directions.T
    return loadings @ inverse


def _with_new_batches(fit: DMFit, counts: Matrix, batch: Labels) -> DMFit:
    """Append a composition for each batch that the fit lacks; the concentration stays."""
    known = {name: place for place, name in enumerate(fit.batches or ())}
    new = [code for code, name in enumerate(batch.names) if spelled_as_in(known, name) not in known]
    if not new:
        return fit
    own = fit_dm(counts, alpha0=fit.alpha0, batch=batch)
    return replace(
        fit,
        pi=np.vstack([np.atleast_2d(fit.pi)[: len(known)], own.pi[new]]),
        n_counts=np.r_[fit.n_counts[: len(known)], own.n_counts[new]],
        batches=(*known, *(batch.names[code] for code in new)),
    )
