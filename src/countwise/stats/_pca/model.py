"""Fitted components, and the projection of new samples onto them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.arrays import Array, Floats, Ints, MatrixLike
from ..._core.design.labels import Labels, LabelsLike, spelled_as_in
from ..._core.engine.matrix import Matrix, as_matrix
from .._dm.fit import fit_dm
from .._dm.model import DMFit, batch_labels, pooled_pi, prepare, restricted
from .projection import project, to_scores
from .values import SparsePart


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

    def project(self, counts: MatrixLike, *, batch: LabelsLike | None = None, n_jobs: int | None = None) -> Array:
        """Return the coordinates of new samples with the same features, on the scale of ``scores``.

        A batch that the fit knows keeps its composition and centre, and a new one gets its own. Features that the
        fit never saw are left out, also from the samples' totals.
        """
        matrix = as_matrix(counts, "DMPCA.project", n_jobs=n_jobs, allow_empty=True)
        if matrix.shape[1] != len(self.loadings):
            raise ValueError(f"The fit has {len(self.loadings):,} features, but the counts have {matrix.shape[1]:,}.")
        return _project(self, matrix, None if batch is None else batch_labels(batch, matrix.shape[0]))


def composition(fit: DMFit, counts: Matrix, batch: Labels | None) -> tuple[Floats, Ints]:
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
    )


def _project(reference: DMPCA, counts: Matrix, batch: Labels | None) -> Array:
    is_seen = pooled_pi(reference.fit) > 0
    if not is_seen.all():
        reference = on_features(reference, np.flatnonzero(is_seen))
        counts = counts.select_columns(is_seen)
    counts = counts.unwidened()
    pi, codes = composition(reference.fit, counts, None)
    if batch is not None:
        by_batch, codes = composition(_with_new_batches(reference.fit, counts, batch), counts, batch)
        pi = np.vstack([by_batch[:-1], pi])
    part = SparsePart(reference.fit.alpha0, pi)
    projection = project(counts, part, codes, reference.loadings, np.zeros(pi.shape), reference.common_total)
    means = reference.means[-1:]
    if batch is not None:
        known = reference.means[:-1]
        means = np.vstack([known, projection.means[len(known) : -1], means])
    scores = to_scores(projection.moved, means @ reference.loadings, codes, projection.placed_depths)
    return scores * reference.shrinkage.astype(np.float32)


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
