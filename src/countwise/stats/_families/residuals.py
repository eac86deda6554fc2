"""Residuals of the classical count models. All but the multinomial give a zero count a value, and so are dense."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from ..._core.arrays import Array, Floats, FloatType, Indices, Ints, MatrixLike, frozen
from ..._core.checks import check_allocation, check_choice, check_float_type
from ..._core.design.choices import Family
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.totals import column_totals
from ..._core.numerics.concentration import check_alpha0
from ..._core.numerics.jit import kernel
from .._dm.fit import fit_dm
from .._dm.histogram import summarise
from .negative_binomial import check_theta, fit_sizes

#: Beyond this the log-gamma terms of a residual cancel to noise.
MAX_CONCENTRATION = 1e12
BINOMIAL, NEGATIVE_BINOMIAL, DIRICHLET = range(3)

#: Entries filled by one kernel call, so that Ctrl-C is heard.
_ENTRIES_A_CALL = 1 << 24


@dataclass(frozen=True, eq=False)
class FamilyResiduals:
    """The result of :func:`family_residuals`."""

    #: Samples x features: CSR for the multinomial, and otherwise dense.
    residuals: MatrixLike
    #: Each feature's share.
    pi: Floats
    #: For the negative binomial, each feature's size; infinite where the Poisson fits best.
    theta: Floats | None = None
    #: For the Dirichlet, its concentration.
    alpha0: float | None = None


def family_residuals(
    counts: MatrixLike,
    *,
    family: Family = "multinomial",
    theta: float | None = None,
    alpha0: float | None = None,
    dtype: FloatType = "float32",
    n_jobs: int | None = None,
) -> FamilyResiduals:
    """Fit a classical model of counts and return its residuals.

    :func:`countwise.pp.residuals` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.

    Examples
    --------
    >>> import countwise as cw
    >>> cw.stats.family_residuals([[4, 0], [0, 4]], family="poisson").residuals.astype(float).round(2).tolist()
    [[0.88, -1.41], [-1.41, 0.88]]
    """
    check_choice("family", family, Family)
    for name, value, owner in (("theta", theta, "negative_binomial"), ("alpha0", alpha0, "dirichlet")):
        if value is not None and family != owner:
            raise ValueError(f"{name} belongs to family={owner!r}, not to {family!r}.")
    float_type = check_float_type(dtype)
    matrix = as_matrix(counts, "family_residuals", n_jobs=n_jobs)
    matrix.require_memory()
    if family == "multinomial":
        fit = fit_dm(matrix, alpha0=math.inf)
        return FamilyResiduals(fit.residuals(matrix, dtype=dtype), fit.pi)
    null = fit_dense(matrix, family, theta=theta, alpha0=alpha0)
    return FamilyResiduals(
        residuals=null.residuals(matrix, float_type),
        pi=null.pi,
        theta=null.size if family == "negative_binomial" else None,
        alpha0=null.alpha0 if family == "dirichlet" else None,
    )


def fit_dense(counts: Matrix, family: Family, *, theta: float | None = None, alpha0: float | None = None) -> DenseNull:
    """Fit any family but the multinomial; ``theta`` and ``alpha0`` are used instead of being estimated."""
    if family == "dirichlet":
        return _fit_dirichlet(counts, None if alpha0 is None else check_alpha0(alpha0))
    totals = column_totals(counts)
    pi = totals / totals.sum(dtype=np.float64)
    if family == "negative_binomial" and theta is None:
        return DenseNull(NEGATIVE_BINOMIAL, pi, fit_sizes(counts, summarise(counts)))
    sizes = np.full(len(pi), math.inf if theta is None else check_theta(theta))
    return DenseNull(BINOMIAL if family == "binomial" else NEGATIVE_BINOMIAL, pi, sizes)


def _fit_dirichlet(counts: Matrix, alpha0: float | None) -> DenseNull:
    """Fit the concentration by maximum likelihood at the pooled composition; empty rows and features are left out."""
    (totals, log_sums), parts = counts.scan(partial(np.zeros, (2, counts.shape[1])), _add_block)
    seen = totals > 0
    depths = np.concatenate(parts)
    depths = depths[depths > 0] + np.count_nonzero(seen)
    pi = np.where(seen, totals + len(depths), 0.0) / depths.sum()
    if alpha0 is None:
        mean_log_share = log_sums[seen] / len(depths) - np.log(depths).mean()
        alpha0 = _concentration(pi[seen], float(pi[seen] @ (np.log(pi[seen]) - mean_log_share)))
    elif alpha0 > MAX_CONCENTRATION:
        raise ValueError(f"family='dirichlet' needs an alpha0 of at most {MAX_CONCENTRATION:g}, not {alpha0:g}.")
    return DenseNull(DIRICHLET, pi, alpha0 * pi, alpha0)


def _add_block(sums: Floats, block: Block) -> Floats:
    totals, log_sums = sums
    totals += np.bincount(block.indices, block.data, block.n_columns)
    log_sums += np.bincount(block.indices, np.log1p(block.data), block.n_columns)
    return block.row_totals().astype(np.float64)


def _concentration(pi: Floats, divergence: float) -> float:
    """Solve the score equation, given the mean Kullback-Leibler divergence of the rows from ``pi``."""

    def score(log_alpha0: float) -> float:
        mass = math.exp(log_alpha0) * np.append(pi, 1.0)
        gap = np.where(mass < 1e4, np.log(mass) - special.digamma(mass), (0.5 + 1 / (12 * mass)) / mass)
        return float(pi @ gap[:-1] - gap[-1]) - divergence

    ceiling = math.log(MAX_CONCENTRATION)
    if len(pi) == 1 or score(ceiling) >= 0:
        raise ValueError(
            "family='dirichlet' cannot estimate a concentration, because every sample has the same composition. "
            "Pass alpha0, or use more samples or features."
        )
    return math.exp(optimize.brentq(score, math.log(1e-6), ceiling, xtol=1e-12))


@dataclass(frozen=True)
class DenseNull:
    """A fitted null. Features with ``pi`` 0 and empty rows have residual 0.

    ``size`` holds each feature's negative-binomial size (infinite for the Poisson) or Dirichlet parameter.
    ``alpha0`` is the Dirichlet's concentration.
    """

    kind: int
    pi: Floats
    size: Floats
    alpha0: float = math.inf

    def residuals(self, counts: Matrix, dtype: np.dtype[Any]) -> Array:
        """Return the residual of every entry."""
        cure = "Select features first, or use family='multinomial' or pp.dm_residuals, which stay sparse."
        check_allocation(math.prod(counts.shape) * dtype.itemsize, "The dense matrix of residuals", cure)
        out = np.zeros(counts.shape, dtype)
        counts.map_blocks(partial(self._fill, out))
        return out

    def at_nonzeros(self, block: Block) -> Floats:
        """Return the residuals of a block's stored entries."""
        out = np.empty(len(block.data))
        _score_nonzeros(*block.arrays, self._depths(block), self.kind, self.pi, self.size, self.alpha0, out)
        return out

    def _depths(self, block: Block) -> Floats:
        totals = block.row_totals().astype(np.float64)
        return totals + (totals > 0) * np.count_nonzero(self.pi) if self.kind == DIRICHLET else totals

    def _fill(self, out: Array, block: Block) -> None:
        rows = out[block.start : block.start + block.n_rows]
        depths = self._depths(block)
        step = max(1, _ENTRIES_A_CALL // block.n_columns)
        for first in range(0, block.n_rows, step):
            part = slice(first, first + step)
            _score_zeros(frozen(depths[part]), self.kind, self.pi, self.size, self.alpha0, rows[part])
        rows[np.repeat(np.arange(block.n_rows), np.diff(block.indptr)), block.indices] = self.at_nonzeros(block)


@kernel
def _poisson_term(x: float, mean: float, gap: float) -> float:
    """Return x log(x / mean) - (x - mean), given ``gap`` = mean - x with all its digits."""
    if x == 0.0:
        return mean
    return gap - x * (math.log1p(gap / x) if gap > -0.5 * x else math.log(mean / x))


@kernel
def _score_nonzeros(
    indptr: Ints,
    indices: Indices,
    counts: Ints,
    depths: Floats,
    kind: int,
    pi: Floats,
    size: Floats,
    alpha0: float,
    out: Floats,
) -> None:
    """Set ``out`` to the residual of each stored entry."""
    for row in range(len(depths)):
        n = depths[row]
        for k in range(indptr[row], indptr[row + 1]):
            j = indices[k]
            x = float(counts[k] + (kind == DIRICHLET))
            mean = n * pi[j]
            if kind == DIRICHLET:
                own = alpha0 * x / n
                term = (own - size[j]) * math.log(x / n) - math.lgamma(own) + math.lgamma(size[j])
            else:
                term = _poisson_term(x, mean, mean - x)
                if kind == BINOMIAL:
                    term += _poisson_term(n - x, n - mean, x - mean)
                elif size[j] < math.inf:
                    term -= _poisson_term(x + size[j], mean + size[j], mean - x)
            out[k] = 0.0 if x == mean else math.copysign(math.sqrt(abs(term)), x - mean)


@kernel
def _score_zeros(depths: Floats, kind: int, pi: Floats, size: Floats, alpha0: float, out: Array) -> None:
    """Fill ``out`` (rows, features) with the residuals that zero counts would have."""
    by_feature = np.zeros(len(pi))
    for j in range(len(pi)):
        if kind == BINOMIAL and pi[j] < 1.0:
            by_feature[j] = -math.log1p(-pi[j])
        elif kind == DIRICHLET and pi[j] > 0.0:
            by_feature[j] = math.lgamma(size[j])
    for row in range(len(depths)):
        n = depths[row]
        target = out[row]
        if n == 0.0:
            continue
        if kind == BINOMIAL:
            for j in range(len(pi)):
                target[j] = 0.0 - math.sqrt(n * by_feature[j])
        elif kind == NEGATIVE_BINOMIAL:
            for j in range(len(pi)):
                mean = n * pi[j]
                target[j] = 0.0 - math.sqrt(size[j] * math.log1p(mean / size[j]) if size[j] < math.inf else mean)
        else:
            own = alpha0 / n
            log_share = -math.log(n)
            log_gamma = math.lgamma(own)
            for j in range(len(pi)):
                if pi[j] > 0.0:
                    term = (own - size[j]) * log_share - log_gamma + by_feature[j]
                    target[j] = math.copysign(math.sqrt(abs(term)), 1.0 - n * pi[j])
