"""Fit the Dirichlet-multinomial null."""

from __future__ import annotations

import logging
import math

import numpy as np

from ..._core.arrays import Floats, MatrixLike
from ..._core.checks import check_allocation, check_choice
from ..._core.design.choices import FitMethod
from ..._core.design.labels import LabelsLike
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.concentration import MIN_ALPHA0, check_alpha0, maximise_many
from . import solvers
from .collector import summarise
from .histogram import Histogram, pooled_composition, pooled_terms
from .model import DMFit, batch_labels

logger = logging.getLogger("countwise")

_SOLVERS = {"newton": solvers.newton, "fixed_point": solvers.fixed_point, "moments": solvers.moments}


def fit_dm(
    counts: MatrixLike,
    *,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batch: LabelsLike | None = None,
    n_jobs: int | None = None,
) -> DMFit:
    r"""Fit a Dirichlet-multinomial null in one pass over the counts.

    Given its total :math:`n_i`, row :math:`i` follows :math:`\mathrm{DM}(n_i, \alpha_0 \pi)`. The composition
    :math:`\pi` is the pooled one unless ``joint``.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array.
    alpha0
        Use this concentration instead of estimating it. ``inf`` is the multinomial.
    method
        ``"newton"`` and ``"fixed_point"`` reach the same maximum of the likelihood; ``"moments"`` is in closed form.
    joint
        Maximise the likelihood over the composition as well.
    batch
        A label for each row. Each batch gets its own composition; all share the concentration. Rows with a
        missing label are left out.
    n_jobs
        Threads; ``None`` is every core the process may use.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.pbmc().X
    >>> fit = cw.stats.fit_dm(counts)
    >>> round(fit.alpha0)
    532
    >>> fit.residuals(counts).nnz == counts.nnz
    True
    """
    check_choice("method", method, FitMethod)
    if joint and method == "moments":
        raise ValueError("joint=True maximises the likelihood: use method='newton' or 'fixed_point', not 'moments'.")
    alpha0 = None if alpha0 is None else check_alpha0(alpha0)
    matrix = as_matrix(counts, "fit_dm", n_jobs=n_jobs)
    if batch is None:
        return fit_histogram(summarise(matrix), alpha0=alpha0, method=method, joint=joint)
    labels = batch_labels(batch, matrix.shape[0])
    n_batches = max(len(labels.names), 1)
    check_allocation(
        160 * n_batches * matrix.shape[1], f"Fitting {n_batches:,} batches", f"Is {labels.source} a batch?"
    )
    histogram = summarise(matrix, labels.codes, n_batches)
    return fit_histogram(histogram, alpha0=alpha0, method=method, joint=joint, batches=tuple(labels.names))


def fit_histogram(
    histogram: Histogram,
    *,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batches: tuple[str, ...] | None = None,
) -> DMFit:
    """Do the part of :func:`fit_dm` that needs no more passes over the data."""
    pi = _pooled_shares(histogram)
    estimate = _SOLVERS[method](histogram, pi) if alpha0 is None else solvers.Estimate(alpha0, pi)
    if joint:
        estimate = solvers.joint(histogram, estimate, by_newton=method == "newton", hold_alpha0=alpha0 is not None)
    if alpha0 is None and estimate.alpha0 <= 1.01 * MIN_ALPHA0:
        logger.warning("No sample holds two different features, so alpha0 has no estimate above %g.", MIN_ALPHA0)
        estimate = estimate._replace(converged=False)
    elif not estimate.converged:
        logger.warning("The fit did not converge in %d iterations. Try method='newton'.", estimate.n_iterations)
    elif alpha0 is None and math.isinf(estimate.alpha0):
        logger.info("The counts are not overdispersed: alpha0 is infinite, and the model is the multinomial.")
    return DMFit(
        alpha0=float(estimate.alpha0),
        pi=estimate.pi[0] if batches is None else estimate.pi,
        log_likelihood=solvers.log_likelihood(histogram, estimate.alpha0, estimate.pi, estimate.gain),
        converged=estimate.converged,
        n_iterations=estimate.n_iterations,
        n_counts=histogram.feature_totals.sum(axis=1),
        batches=batches,
    )


def fit_concentration(*histograms: Histogram) -> float:
    """Return the ``alpha0`` of :func:`fit_histogram` alone, for the rows of some histograms of one batch each."""
    return maximise_many(*pooled_terms(histograms, pooled_composition(histograms)))[0]


def _pooled_shares(histogram: Histogram) -> Floats:
    """Return each batch's composition. A batch with no counts takes that of all."""
    totals = histogram.feature_totals
    has_counts = totals.sum(axis=1) > 0
    if not has_counts.any():
        raise ValueError("There are no counts to fit in the selected samples and features.")
    pi = np.where(has_counts[:, None], totals, totals.sum(axis=0))
    return pi / pi.sum(axis=1, keepdims=True)
