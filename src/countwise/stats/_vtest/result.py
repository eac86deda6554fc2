"""What a V test returns, and how its p-value follows from the spread and any resamples."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..._core.arrays import Floats
from ..._core.checks import check_integer
from ..._core.design.choices import VTestMethod
from .mixture import log_upper_tail
from .spread import Spread

#: A resample this close to the observed V, relatively, ties with it.
TIE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class VTestResult:
    """The result of :func:`v_test` or :func:`v_test_distances`.

    Attributes
    ----------
    statistic
        V, the variance of the pairwise distances divided by the number of features.
    pvalue
        The probability of a V at least this large under the null.
    neg_log10_pvalue
        Its negative logarithm, finite where ``pvalue`` underflows. Where an unbiased estimate is 0, this is
        ``log10(n_perms + 1)``, the most that the resamples can show.
    method
        The null that was used; never ``"auto"``.
    null_mean, null_sd
        The exact mean and standard deviation of V under permutation.
    z_score
        ``(statistic - null_mean) / null_sd``, or 0 if V cannot vary beyond rounding. When it is positive, the
        exact permutation p-value is at most ``1 / (1 + z_score**2)`` for any data.
    weights, degrees_of_freedom
        Those of the two chi-square variables whose weighted sum is the ``"chi2"`` null.
    n_samples
        The number of samples.
    n_blocks
        The number of blocks whose distances vary. With fewer than two, nothing can be tested and p is 1.
    null_statistics
        V in each permutation or bootstrap sample; empty for the other nulls.
    """

    statistic: float
    pvalue: float
    neg_log10_pvalue: float
    method: str
    null_mean: float
    null_sd: float
    z_score: float
    weights: tuple[float, float]
    degrees_of_freedom: tuple[int, int]
    n_samples: int
    n_blocks: int
    null_statistics: Floats = field(repr=False, compare=False)

    def null_histogram(self, n_bins: int = 40) -> tuple[Floats, Floats]:
        """Return the null probability of each of ``n_bins`` equal bins of V, and the bins' edges."""
        n_bins = check_integer("n_bins", n_bins)
        if len(self.null_statistics) or self.null_sd == 0:
            values = self.null_statistics if len(self.null_statistics) else np.array([self.statistic])
            margin = 1e-6 * values.max() or 0.5
            counts, edges = np.histogram(values, n_bins, (values.min() - margin, values.max() + margin))
            return counts / len(values), edges
        sd = math.hypot(*(w * math.sqrt(2 * df) for w, df in zip(self.weights, self.degrees_of_freedom, strict=True)))
        if self.method == "normal":
            steps = np.linspace(-4.0, 4.0, n_bins + 1)
            return np.diff(ndtr(steps)), self.null_mean + sd * steps
        edges = np.linspace(max(self.null_mean - 4 * sd, 0.0), self.null_mean + 5 * sd, n_bins + 1)
        tails = np.exp([log_upper_tail(edge, self.weights, self.degrees_of_freedom) for edge in edges])
        return np.maximum(-np.diff(tails), 0.0), edges


def conclude(
    spread: Spread, method: VTestMethod, resamples: Floats | None, *, unbiased: bool, log_scale: float, n_features: int
) -> VTestResult:
    """Test ``spread.total``. ``log_scale`` is the logarithm of the unit in which distances were measured."""
    total = spread.total
    sd = math.sqrt(spread.variance)
    if resamples is not None:
        tolerance = TIE_TOLERANCE * max(total, spread.mean)
        if unbiased:
            pvalue = int(np.count_nonzero(resamples > total + tolerance)) / len(resamples)
        else:
            pvalue = (1 + int(np.count_nonzero(resamples >= total - tolerance))) / (1 + len(resamples))
        log_pvalue = math.log(pvalue or 1 / (1 + len(resamples)))
    else:
        if spread.n_blocks < 2:
            log_pvalue = 0.0
        elif method == "normal":
            log_pvalue = float(log_ndtr((spread.mean - total) / math.sqrt(spread.limit_variance)))
        else:
            log_pvalue = log_upper_tail(total, spread.weights, spread.degrees)
        pvalue = math.exp(log_pvalue)

    log_unit = 0.0
    if total or spread.n_blocks:
        log_unit = 2 * log_scale - math.log(n_features * spread.n * (spread.n - 1) / 2)
    if abs(log_unit) > 600:
        raise ValueError(
            f"V is too {'large' if log_unit > 0 else 'small'} for a float: the distances are of the order of "
            f"1e{log_scale / math.log(10):.0f}. Rescale the data, which changes no p-value, or lower the power."
        )
    unit = math.exp(log_unit)
    return VTestResult(
        statistic=float(total * unit),
        pvalue=float(pvalue),
        neg_log10_pvalue=abs(log_pvalue) / math.log(10),
        method=method,
        null_mean=spread.mean * unit,
        null_sd=sd * unit,
        z_score=float(total - spread.mean) / sd if sd > 1e-13 * spread.mean else 0.0,
        weights=(spread.weights[0] * unit, spread.weights[1] * unit),
        degrees_of_freedom=spread.degrees,
        n_samples=spread.n,
        n_blocks=spread.n_blocks,
        null_statistics=np.zeros(0) if resamples is None else np.maximum(resamples, 0.0) * unit,
    )
