"""The Dirichlet null for compositions with a pseudocount of 1."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy import optimize, special

from ..._core.arrays import Floats
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from .dense import DIRICHLET, DenseNull

#: Beyond this the log-gamma terms of a residual cancel to noise.
MAX_CONCENTRATION = 1e12


def fit_dirichlet(counts: Matrix, alpha0: float | None) -> DenseNull:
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
    sums[0] += np.bincount(block.indices, block.data, block.n_columns)
    sums[1] += np.bincount(block.indices, np.log1p(block.data), block.n_columns)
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
