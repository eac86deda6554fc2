"""The V test from one distance matrix a block."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Array, Floats, Seed
from ..._core.checks import check_allocation, check_integer
from ..._core.design.choices import VTestMethod
from ..._core.docstrings import documented
from ..._core.engine.threads import resolve_jobs
from .null import RESAMPLED, Options, Spread, VTestResult, conclude
from .resample import table_route

_NOT_A_LIST = (
    "distances must be a list of distance matrices, one for each independent block of features. One matrix cannot "
    "be tested, since permuting it leaves V as it is."
)


logger = logging.getLogger("countwise")


@documented
def v_test_distances(
    distances: Iterable[ArrayLike],
    *,
    n_features: int | None = None,
    method: VTestMethod = "auto",
    n_perms: int = 1000,
    unbiased: bool = False,
    max_hours: float = 1.0,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> VTestResult:
    """Run the V test on distances between samples, one matrix for each independent block.

    The distance of two samples is the sum of the matrices' entries, and V the variance of those sums. The blocks
    may be data of any kind, each with its own measure; a block with larger distances weighs more.

    Parameters
    ----------
    distances
        A list, or dictionary, of symmetric N x N matrices with zero diagonals, or of condensed vectors as
        :func:`scipy.spatial.distance.pdist` returns them. All have the samples in the same order.
    n_features
        The P that V is divided by, which changes no p-value. By default, the number of matrices.
    method
        The null: ``"auto"``, ``"permutation"``, ``"chi2"``, ``"normal"`` or ``"bootstrap"``, as in :func:`v_test`.
    n_perms
        The number of permutations or bootstrap samples, R.
    unbiased
        Report #{V* > V} / R, which can be 0, instead of the valid p-value (1 + #{V* >= V}) / (R + 1).
    max_hours
        Refuse a test of more operations than this many hours hold, at 1e9 a second.

    Returns
    -------
    VTestResult
        V, its p-value and its null distribution.

    Examples
    --------
    Three assays of the same 40 samples, which come from two populations:

    >>> import numpy as np
    >>> from scipy.spatial.distance import pdist
    >>> import countwise as cw
    >>> assays = np.random.default_rng(0).normal(size=(3, 40, 5))
    >>> assays[:, :20] += 2
    >>> cw.stats.v_test_distances([pdist(assay) for assay in assays], n_perms=999).pvalue
    0.001
    """
    options = Options.of(method, n_perms, unbiased, max_hours, rng)
    threads = resolve_jobs(n_jobs)
    given, n = _collect(distances)
    options.check_samples(n)
    n_features = len(given) if n_features is None else check_integer("n_features", n_features)
    check_allocation(
        32.0 * n * n, f"A V test on the distances of {n:,} samples", "Use v_test with power=2 on the features."
    )
    scale = max(abs(float(np.nanmax(values, initial=0))) for values in given.values()) or 1.0

    def tables() -> Floats:
        stacked = np.empty((len(given), n, n))
        for table, (name, values) in zip(stacked, given.items(), strict=True):
            table[:] = _square(name, values, n, scale)
        return stacked

    route = table_route(len(given), n, tables)

    def price() -> None:
        cure = "Use method='chi2', which needs no resampling, or fewer samples."
        check_allocation(8.0 * len(given) * n * n, f"Resampling {len(given):,} distance matrices", cure)
        options.afford(options.n_perms * route.operations, f"{cure} A lower n_perms also saves time.")

    if priced := options.surely_resamples(n, len(given)):
        price()
    spread = _spread((_square(name, values, n, scale) for name, values in given.items()), n)
    used = options.resolve(spread)
    resamples = None
    if spread.n_blocks < 2:
        logger.warning("The distances vary in fewer than two blocks, so nothing can be tested: p = 1.")
    elif used in RESAMPLED:
        if not priced:
            price()
        resamples = route.run(options.stream(0), options.n_perms, replace=used == "bootstrap", n_jobs=threads)
    return conclude(
        spread, used, resamples, unbiased=options.unbiased, log_scale=math.log(scale), n_features=n_features
    )


def _collect(distances: Any) -> tuple[dict[str, Array], int]:
    """Check the matrices' types and shapes; return them by the name that errors use, and N."""
    if not isinstance(distances, Iterable) or isinstance(distances, str) or getattr(distances, "ndim", 3) < 3:
        raise ValueError(_NOT_A_LIST)
    given: dict[str, Array] = {}
    sizes: dict[int, str] = {}
    order = None
    for key, matrix in distances.items() if isinstance(distances, Mapping) else enumerate(distances):
        name = f"distances[{key!r}]"
        if sparse.issparse(matrix):
            raise ValueError(f"{name} is sparse, like a neighbour graph, but the distance of every pair is needed.")
        if isinstance(matrix, pd.DataFrame):
            order = matrix.index if order is None else order
            if not matrix.index.equals(order):
                raise ValueError(f"{name} has other samples than the tables before it, or another order. Reindex it.")
        values = np.ma.filled(matrix.astype(float), np.nan) if np.ma.is_masked(matrix) else np.asarray(matrix)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold numbers only, but has dtype {values.dtype}.")
        n = len(values) if values.ndim == 2 else (1 + math.isqrt(1 + 8 * values.size)) // 2
        if values.shape not in ((n, n), (n * (n - 1) // 2,)):
            raise ValueError(f"{name} must be a square matrix or a condensed vector, but has shape {values.shape}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or infinite values. Drop the samples that have no distance.")
        given[name] = values
        sizes.setdefault(n, name)
    if not given:
        raise ValueError("distances is empty: pass one distance matrix for each independent block of features.")
    if all(values.shape == (len(given),) for values in given.values()):
        rows = np.array(list(given.values()))
        if rows.any() and not rows.diagonal().any() and np.allclose(rows, rows.T):
            raise ValueError(_NOT_A_LIST)  # The rows of one matrix, which have the length of condensed vectors.
    if len(sizes) > 1:
        found = " and ".join(f"{name} has {n:,}" for n, name in list(sizes.items())[:2])
        raise ValueError(f"Every distance matrix must have the same samples, but {found}.")
    return given, next(iter(sizes))


def _square(name: str, values: Array, n: int, scale: float) -> Floats:
    """Return a block's checked distances as an exactly symmetric matrix, in units of ``scale``."""
    scaled = values.astype(np.float64) / scale
    rounding = 1e-6 * scaled.max(initial=0.0)
    if scaled.min(initial=0.0) < -rounding:
        raise ValueError(f"{name} holds negative values, down to {values.min():.4g}, so it is not a distance.")
    if values.ndim == 1:
        lower = np.zeros((n, n))
        lower.T[np.tri(n, k=-1, dtype=bool).T] = scaled
    elif np.abs(scaled.diagonal()).max() > rounding:
        raise ValueError(f"{name} has a nonzero diagonal. If it holds similarities, turn them into distances.")
    elif np.abs(scaled - scaled.T).max() > rounding:
        raise ValueError(f"{name} is not symmetric. Average it with its transpose, or fill in the other triangle.")
    else:
        lower = np.tril(scaled, -1)
    return lower + lower.T


def _spread(tables: Iterable[Floats], n: int) -> Spread:
    total = np.zeros((n, n))
    parts = []
    for table in tables:
        mean = table.sum() / (n * (n - 1))
        table -= mean
        np.fill_diagonal(table, 0.0)
        total += table
        effects = table.sum(axis=1) / math.sqrt(max(n - 2, 1))
        rows = (effects**2).sum()
        squares = np.einsum("ij,ij->", table, table) / 2
        parts.append((rows, squares - rows, (effects**3).sum(), 1e-13 * squares + (1e-14 * n * mean) ** 2))
    return Spread.of(n, float(np.einsum("ij,ij->", total, total)) / 2, *np.array(parts).T)
