"""A fitted Dirichlet-multinomial null, and what it makes of counts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ..._core.arrays import Floats, FloatType, Ints, MatrixLike
from ..._core.checks import check_float_type, listing
from ..._core.design.labels import Labels, LabelsLike, spelled_as_in
from ..._core.engine.matrix import Matrix, as_matrix
from .transforms import DevianceTerms, LogProbability, Score

#: The count credited to a feature that the fit never saw.
UNSEEN_COUNT = 0.5


@dataclass(frozen=True, eq=False)
class DMFit:
    """A Dirichlet-multinomial null, as :func:`fit_dm` returns it.

    It applies to the counts it was fitted on, or to new samples with the same features. A feature that the fit
    never saw is given the share of half a count, so that results stay finite; the other shares do not change.
    """

    #: The concentration; ``inf`` if the counts are not overdispersed.
    alpha0: float
    #: The composition, (n_features,); with batches, (n_batches, n_features).
    pi: Floats
    #: Of the fitted counts, given their row totals and with the multinomial coefficients.
    log_likelihood: float
    #: False if the search stopped early, or if the likelihood rises all the way to ``alpha0 = 0``.
    converged: bool
    #: The steps that the search took.
    n_iterations: int
    #: The counts behind each row of ``pi``, (n_batches,).
    n_counts: Floats
    #: The names of the rows of ``pi``, or ``None`` without batches.
    batches: tuple[str, ...] | None = None

    def residuals(
        self,
        counts: MatrixLike,
        *,
        batch: LabelsLike | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> Any:
        """Return the residuals of ``counts`` as a CSR matrix with its nonzero pattern.

        ``batch`` labels the rows, for a fit with batches; a row with no label takes the pooled composition.
        """
        matrix, fill, codes = _transform(self, "residuals", counts, batch, n_jobs)
        return matrix.map_values(fill, *codes, dtype=check_float_type(dtype))

    def scores(
        self,
        counts: MatrixLike,
        *,
        batch: LabelsLike | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> Any:
        """Return the scores of ``counts`` as a CSR matrix with its nonzero pattern."""
        matrix, fill, codes = _transform(self, "scores", counts, batch, n_jobs)
        return matrix.map_values(fill, *codes, dtype=check_float_type(dtype))

    def log_prob(self, counts: MatrixLike, *, batch: LabelsLike | None = None, n_jobs: int | None = None) -> Floats:
        """Return the log-probability of each row of ``counts``, given its total."""
        matrix, pi, codes = prepare(self, counts, batch, "DMFit.log_prob", n_jobs)
        return matrix.map_rows(LogProbability(self.alpha0, pi).of_rows, *codes)


def _transform(
    fit: DMFit, kind: Literal["residuals", "scores"], counts: MatrixLike, batch: LabelsLike | None, n_jobs: int | None
) -> tuple[Matrix, Callable[..., None], tuple[Ints, ...]]:
    """Return the matrix, what fills in a block's values, and the rows' codes that it takes."""
    matrix, pi, codes = prepare(fit, counts, batch, f"DMFit.{kind}", n_jobs)
    values = DevianceTerms(fit.alpha0, pi, root=True) if kind == "residuals" else Score(fit.alpha0, pi)
    return matrix.unwidened(), values.fill, codes


def stream_rows(
    fit: DMFit, kind: Literal["residuals", "scores"], counts: Matrix, batch: Labels | None, dtype: FloatType
) -> Iterator[sparse.csr_matrix]:
    """Yield the residuals or the scores a few rows at a time."""
    matrix, fill, codes = _transform(fit, kind, counts, batch, None)
    return matrix.stream_values(fill, *codes, dtype=dtype)


def _require_fit(fit: object) -> None:
    """Require that the argument ``fit`` is one."""
    if not isinstance(fit, DMFit):
        raise TypeError(f"fit must be the result of countwise.stats.fit_dm, not {type(fit).__name__}.")


def pooled_pi(fit: DMFit) -> Floats:
    """Return the composition of all batches together."""
    return fit.pi if fit.batches is None else np.average(fit.pi, axis=0, weights=fit.n_counts)


def smoothed(fit: DMFit) -> DMFit:
    """Give unseen features half a count and rescale to a sum of 1, as likelihoods of held-out data require."""
    pi = _floored(np.atleast_2d(fit.pi), fit.n_counts)
    return replace(fit, pi=(pi / pi.sum(axis=1, keepdims=True)).reshape(fit.pi.shape))


def _floored(pi: Floats, n_counts: Floats) -> Floats:
    return np.where(pi > 0, pi, UNSEEN_COUNT / np.maximum(n_counts, 1)[:, None])


def batch_labels(batch: Any, n_rows: int) -> Labels:
    """Encode the ``batch`` argument of the array API."""
    labels = batch if isinstance(batch, Labels) else Labels.of(batch, "batch")
    if len(labels.codes) != n_rows:
        raise ValueError(f"batch has {len(labels.codes):,} labels for {n_rows:,} rows.")
    return labels


def prepare(
    fit: DMFit, counts: MatrixLike, batch: Any, caller: str, n_jobs: int | None = None
) -> tuple[Matrix, Floats, tuple[Ints, ...]]:
    """Return the matrix, a positive composition for each batch, and the per-row codes (if any) for `transforms`."""
    _require_fit(fit)
    matrix = as_matrix(counts, caller, n_jobs=n_jobs, allow_empty=True)
    if matrix.shape[1] != fit.pi.shape[-1]:
        raise ValueError(f"The fit has {fit.pi.shape[-1]:,} features, but the counts have {matrix.shape[1]:,}.")
    pooled = _floored(pooled_pi(fit)[None], fit.n_counts.sum(keepdims=True))
    if batch is None:
        return matrix, pooled, ()
    if fit.batches is None:
        raise ValueError("Batches were given, but the fit has none. Fit with batches, or leave them out.")
    labels = batch_labels(batch, matrix.shape[0])
    places = {name: place for place, name in enumerate(fit.batches)}
    names = [spelled_as_in(places, name) for name in labels.names]
    if unknown := [name for name in names if name not in places]:
        raise ValueError(
            f"The fit has no composition for the batches {listing(unknown)} of {labels.source}; it has "
            f"{listing(fit.batches)}. To fit their compositions and keep the concentration, pass alpha0={fit.alpha0:g}."
        )
    codes = np.array([*(places[name] for name in names), len(places)], np.int64)[labels.codes]
    return matrix, np.vstack([_floored(fit.pi, fit.n_counts), pooled]), (codes,)


def restricted(fit: DMFit, places: Ints) -> DMFit:
    """Carry a fit over to other features; ``places`` gives each one's column in the fit, or -1 for a new one.

    Given their total, some features of a Dirichlet-multinomial follow one with the same alpha0 pi_j. So where
    features are dropped, the concentration shrinks with the share that remains.
    """
    pi = np.where(places >= 0, np.atleast_2d(fit.pi)[:, places], 0.0)
    kept = pi.sum(axis=1)
    n_counts = fit.n_counts * kept
    if not n_counts.any():
        raise ValueError("The fit saw no counts in any of the shared features.")
    pi /= np.where(kept > 0, kept, 1.0)[:, None]
    alpha0 = fit.alpha0 * float(n_counts.sum() / fit.n_counts.sum())
    return replace(fit, alpha0=alpha0, pi=pi[0] if fit.batches is None else pi, n_counts=n_counts)
