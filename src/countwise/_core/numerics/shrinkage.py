"""Fold changes shrunk towards 0, by as much as all features together suggest."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri_exp

from ..arrays import Floats
from .pvalues import rising_order

_N_WIDTHS = 10
_MOST_FITTED = 3000
#: See `as_sure_as_the_test`.
_CLEAR_Z = 2.0


def _two_sided_z(log_pvalues: Floats) -> Floats:
    return np.abs(ndtri_exp(np.minimum(log_pvalues, 0.0) - np.log(2.0)))


def shrink_by_pvalues(estimates: Floats, log_pvalues: Floats) -> Floats:
    """Shrink estimates that have no standard errors, with those that their p-values imply. A p-value of 1 gives 0."""
    z = _two_sided_z(log_pvalues)
    informative = (z > 0) & (np.abs(estimates) > 0) & np.isfinite(estimates)
    shrunk = np.zeros(len(estimates))
    if informative.any():
        own = estimates[informative].astype(np.float64)
        shrunk[informative] = shrink(own, np.abs(own) / z[informative])
    return shrunk


def as_sure_as_the_test(estimates: Floats, errors: Floats, log_pvalues: Floats) -> Floats:
    """Cap a clear change's error at the one that its p-value implies. A few blooms make its mean uncertain."""
    z = _two_sided_z(log_pvalues)
    return np.where(z > _CLEAR_Z, np.minimum(errors, np.abs(estimates) / np.maximum(z, _CLEAR_Z)), errors)


def shrink(estimates: Floats, errors: Floats) -> Floats:
    """Return the posterior means under a mixture of normals about 0, whose weights are fitted by EM (Stephens 2017)."""
    narrowest = max(float(np.quantile(errors, 0.1)) / 2, 1e-12)
    widest = max(float(np.abs(estimates).max()), 2 * narrowest)
    variances = np.geomspace(narrowest, widest, _N_WIDTHS)[:, None] ** 2
    marginal = variances + errors**2
    logs = -0.5 * (np.log(marginal) + estimates**2 / marginal)
    densities = np.exp(logs - logs.max(axis=0))
    fitted = densities[:, rising_order(errors)[:: len(errors) // _MOST_FITTED + 1]]
    weights = np.full(_N_WIDTHS, 1 / _N_WIDTHS)
    for _ in range(60):
        # One imagined feature, spread over all widths, keeps a rare large change from being shrunk away.
        weights = (weights * (fitted @ (1.0 / (weights @ fitted))) + 1 / _N_WIDTHS) / (fitted.shape[1] + 1)
    posterior = weights[:, None] * densities
    return estimates * (posterior * variances / marginal).sum(axis=0) / posterior.sum(axis=0)
