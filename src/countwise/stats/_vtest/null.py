"""The null distribution of V: its moments, which form of it is used, and the p-value.

A block's centred distances split into two orthogonal parts that no permutation mixes: row effects (some samples
are far from all others; N - 1 dimensions) and the pair effects that remain (N (N - 3) / 2 dimensions).
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from ..._core.arrays import Array, Floats, Seed
from ..._core.checks import check_choice, check_integer
from ..._core.design.choices import VTestMethod
from ..._core.numerics.random import State, branch, draw_seed
from .cost import OPERATIONS_AN_HOUR

RESAMPLED = ("permutation", "bootstrap")
#: The paper's advice on when the chi-square mixture is accurate.
MIN_BLOCKS = 50
#: By Edgeworth's expansion, this much skewness turns a level of 0.05 into 0.053, and 0.01 into 0.012.
MAX_EXTRA_SKEWNESS = 0.1
#: Below this share of the mixture's variance, fewer than ten blocks matter and the mixture wastes power.
MIN_VARIANCE_SHARE = 0.9
#: A bound on the exact p-value below which the default number of permutations could add nothing.
DECISIVE = 1e-3
#: Work past this is announced, since a table of the same size with more features may take a moment.
SLOW_OPERATIONS = 1e10

#: A resample this close to the observed V, relatively, ties with it.
TIE_TOLERANCE = 1e-10

# The moment generating function is inverted along a hyperbola through its saddle point. The hyperbola leans
# towards decay, but by less than 45 degrees, past which a nearly normal term would grow.
_STEP = 0.04
_NODES = np.arange(_STEP / 2, 7.0, _STEP)
_PATH = 1j * np.sinh(_NODES) + 0.5 * (np.cosh(_NODES) - 1.0)
_TANGENT = 1j * np.cosh(_NODES) + 0.5 * np.sinh(_NODES)
#: The log of a chance that is lost in rounding beside 1.
_NEGLIGIBLE = -40.0


logger = logging.getLogger("countwise")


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


@dataclass(frozen=True)
class Spread:
    """Sums of squares of centred distances: ``total`` for the whole distance, the arrays for each block's.

    ``row_cubes`` are the sums of cubes of the effects whose sums of squares are ``rows``. ``decorrelated`` says
    that the blocks were seen to be far less correlated than independent ones would be by chance.
    """

    n: int
    total: float
    rows: Floats
    pairs: Floats
    row_cubes: Floats
    decorrelated: bool = False

    @classmethod
    def of(cls, n: int, total: float, rows: Floats, pairs: Floats, row_cubes: Floats, noise: Floats) -> Spread:
        """Keep the blocks whose distances differ by more than their rounding ``noise``."""
        rows = np.where(rows > noise, rows, 0.0)
        pairs = np.where((pairs > noise) & (n > 3), pairs, 0.0)
        kept = rows + pairs > 0
        return cls(n, max(total, 0.0) if kept.any() else 0.0, rows[kept], pairs[kept], row_cubes[kept])

    @classmethod
    def flat(cls, n: int, total: float = 0.0) -> Spread:
        """Describe samples that cannot be tested."""
        return cls(n, total, np.zeros(0), np.zeros(0), np.zeros(0))

    @property
    def n_blocks(self) -> int:
        """The number of blocks whose distances vary."""
        return len(self.rows)

    @property
    def degrees(self) -> tuple[int, int]:
        """The dimensions of the row effects and of the pair effects."""
        return self.n - 1, max(self.n * (self.n - 3) // 2, 0)

    @property
    def weights(self) -> tuple[float, float]:
        """The weights of the two chi-square variables that ``total`` tends to."""
        first, second = self.degrees
        return float(self.rows.sum()) / max(first, 1), float(self.pairs.sum()) / max(second, 1)

    @property
    def mean(self) -> float:
        """The exact mean of ``total`` under permutation."""
        return float(self.rows.sum() + self.pairs.sum())

    @property
    def variance(self) -> float:
        """The exact variance of ``total`` under permutation, by Schur's orthogonality relations."""
        first, second = self.degrees
        return 4 * (_over_pairs(self.rows) / max(first, 1) + _over_pairs(self.pairs) / max(second, 1))

    @property
    def limit_variance(self) -> float:
        """The variance of the chi-square mixture, which is never below the exact one."""
        return 2 * sum(df * weight**2 for df, weight in zip(self.degrees, self.weights, strict=True))

    @property
    def extra_skewness(self) -> float:
        """The skewness that the mixture lacks, from two blocks whose extreme values meet in one sample.

        It is exact for the row effects. A product of pair effects is taken to be as skewed as chi2(1), which
        it tends to for single features.
        """
        n = self.n
        rows = n / ((n - 1) * (n - 2)) * _over_pairs(self.row_cubes)
        pairs = math.sqrt(8.0) * _over_pairs((self.pairs / math.sqrt(self.degrees[1])) ** 1.5)
        return 8 * (rows + pairs) / self.variance**1.5


def _over_pairs(values: Floats) -> float:
    """Sum the products of two different entries, without subtracting a dominant entry's square."""
    return float((values[1:] * np.cumsum(values)[:-1]).sum())


@dataclass(frozen=True)
class Options:
    """Checked arguments."""

    method: VTestMethod
    n_perms: int
    unbiased: bool
    max_hours: float
    seed: State

    @classmethod
    def of(cls, method: VTestMethod, n_perms: int, unbiased: bool, max_hours: float, rng: Seed) -> Options:
        """Check the user's arguments."""
        check_choice("method", method, VTestMethod)
        if not isinstance(unbiased, bool | np.bool_):
            raise ValueError(f"unbiased must be True or False, not {unbiased!r}.")
        hours = check_positive("max_hours", max_hours, finite=False)
        return cls(method, check_integer("n_perms", n_perms), bool(unbiased), hours, draw_seed(rng))

    @property
    def min_samples(self) -> int:
        """The fewest samples for which the null is defined."""
        return 4 if self.method in ("chi2", "normal") else 2

    def check_samples(self, n: int) -> None:
        """Refuse too few samples."""
        if n < 2:
            raise ValueError(f"The V test compares pairs of samples (rows), but there is only {n}.")
        if n < self.min_samples:
            raise ValueError(
                f"method={self.method!r} needs at least 4 samples (rows), but there are {n}. Use method='permutation'."
            )

    def stream(self, group: int) -> State:
        """Return the random stream of a group."""
        return np.uint64(branch(self.seed, group))

    def surely_resamples(self, n: int, n_blocks: int) -> bool:
        """Say whether the shape alone calls for resampling."""
        return self.method in RESAMPLED or (self.method == "auto" and (n < 4 or n_blocks < MIN_BLOCKS))

    def resolve(self, spread: Spread) -> VTestMethod:
        """Return the null to use."""
        if self.method != "auto":
            return self.method
        if self.surely_resamples(spread.n, spread.n_blocks) or spread.variance < 1e-100 * spread.limit_variance:
            return "permutation"
        even = spread.variance >= MIN_VARIANCE_SHARE * spread.limit_variance
        if even and spread.extra_skewness <= MAX_EXTRA_SKEWNESS:
            return "chi2"
        # Cantelli's inequality bounds the exact permutation p-value, whatever the shape of its distribution.
        bound = spread.variance / (spread.variance + max(spread.total - spread.mean, 0.0) ** 2)
        if bound <= DECISIVE and log_upper_tail(spread.total, spread.weights, spread.degrees) <= np.log(DECISIVE):
            return "chi2"
        return "permutation"

    def afford(self, operations: float, cure: str) -> None:
        """Refuse more work than is allowed, and announce any that is slow."""
        hours = operations / OPERATIONS_AN_HOUR
        work = f"This V test needs {operations:.1e} operations, which at 1e9 a second is"
        if hours > self.max_hours:
            raise ValueError(
                f"{work} {hours:,.3g} hours of processor time, more than max_hours={self.max_hours:g}. {cure}"
            )
        if operations > SLOW_OPERATIONS:
            duration = f"{hours * 3600:.0f} seconds" if hours * 60 < 2 else f"{hours * 60:,.0f} minutes"
            logger.warning("%s %s of processor time. %s", work, duration, cure)


def check_positive(name: str, value: Any, *, finite: bool = True) -> float:
    """Require a number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0 or (finite and value == np.inf):
        raise ValueError(f"{name} must be a {'finite ' if finite else ''}number above 0, not {value!r}.")
    return float(value)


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


def log_upper_tail(value: float, weights: Sequence[float], degrees: Sequence[float]) -> float:
    """Return log P(sum of weight * chi2(degrees) > value). Some weight is positive, and no degree is 1."""
    if value <= 0.0:
        return 0.0
    largest = max(weights)
    # In units of twice the largest weight, the terms are gamma variables and the nearest branch point is 1.
    scales, shapes = np.array([(weight / largest, df / 2) for weight, df in zip(weights, degrees, strict=True)]).T
    excess = value / (2 * largest) - shapes @ scales
    saddle = _saddle(excess, scales, shapes)
    peak = shapes @ _deficit(scales * saddle) - saddle * excess
    if saddle < 0 and peak < _NEGLIGIBLE:  # By Chernoff's bound, the lower tail is at most exp(peak).
        return 0.0
    rates = scales / (1.0 - scales * saddle)
    width = (shapes @ rates**2 + saddle**-2) ** -0.5
    z = width * _PATH
    slope = shapes @ (scales * saddle * rates) - excess
    exponent = slope * z + shapes @ _deficit(np.outer(rates, z))
    integral = (np.exp(exponent) / (saddle + z) * _TANGENT).imag.sum() * width * _STEP / math.pi
    log_mass = min(float(peak) + math.log(abs(integral)), 0.0)
    return log_mass if saddle > 0 else math.log1p(-math.exp(log_mass))


def _saddle(excess: float, scales: Floats, shapes: Floats) -> float:
    """Return the integrand's minimum on the side of its pole at 0 that gives the smaller tail."""

    def point(x: float) -> float:
        return 1.0 / (1.0 + math.exp(-x)) if excess > 0 else -math.exp(x)

    def imbalance(x: float) -> float:
        """Compare the rising and the falling part of the slope, on the log scale, where both are nearly straight."""
        scaled = scales * point(x)
        return math.log(shapes @ (scaled**2 / (1.0 - scaled))) - math.log1p(excess * point(x))

    nearest, furthest = -60.0, 35.0
    # For a value within rounding of 0 the minimum lies further out than floats can tell.
    return point(brentq(imbalance, nearest, furthest) if imbalance(furthest) > 0 else furthest)


def _deficit(x: Array) -> Array:
    """Return -log(1 - x) - x, which is multiplied by up to 1e15 degrees of freedom and so must not cancel."""
    series = x * x * np.polyval(1.0 / np.arange(9, 1, -1), x)
    return np.where(np.abs(x) < 0.01, series, -np.log(1.0 - x) - x)
