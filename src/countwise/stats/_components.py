"""Principal components of a normalised matrix, and how closely components follow depth."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, svds

from .._core.arrays import Floats, Ints

#: Up to this many entries, a matrix is decomposed as a dense one.
_MOST_DENSE = 100_000


def principal_components(matrix: Any, n_comps: int) -> tuple[Floats, Floats]:
    """Return the samples' first principal components, and each one's share of the variance.

    A sparse matrix is centred without being made dense.
    """
    n_rows, n_columns = matrix.shape
    if n_comps >= n_rows:
        raise ValueError(f"{n_rows} samples have no principal component {n_comps}.")
    matrix = matrix.astype(np.float64) if sparse.issparse(matrix) else np.asarray(matrix, np.float64)
    means = np.asarray(matrix.mean(axis=0)).reshape(1, -1)
    squares = (matrix.multiply(matrix) if sparse.issparse(matrix) else matrix * matrix).sum()
    total = squares - n_rows * (means**2).sum()
    if total <= 1e-12 * squares:  # All samples are alike.
        return np.zeros((n_rows, n_comps)), np.zeros(n_comps)
    if n_comps < n_columns and n_rows * n_columns > _MOST_DENSE:
        centred = aslinearoperator(matrix) - aslinearoperator(np.ones((n_rows, 1))) @ aslinearoperator(means)
        start = np.random.default_rng(0).normal(size=min(matrix.shape))
        left, spreads, _ = svds(centred, n_comps, v0=start, tol=1e-4)
    else:
        left, spreads, _ = np.linalg.svd(np.asarray(matrix - means), full_matrices=False)
    leading = np.argsort(-spreads)[:n_comps]
    scores = (left * spreads)[:, leading]
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(n_comps)])
    return scores * signs, spreads[leading] ** 2 / total


def depth_correlations(components: Floats, depths: Floats, groups: Ints) -> Floats:
    """Return each component's absolute Pearson correlation with log depth, after both are centred within groups.

    Samples with no counts, no coordinates or the group -1 are left out. A component that does not vary gets 0.
    """
    kept = (depths > 0) & (groups >= 0) & np.isfinite(components).all(axis=1)
    values = np.column_stack([np.log(depths[kept]), components[kept]])
    rounding_error = 1e-10 * np.linalg.norm(values, axis=0)
    for group in np.unique(groups[kept]):
        members = groups[kept] == group
        values[members] -= values[members].mean(axis=0)
    lengths = np.linalg.norm(values, axis=0)
    if lengths[0] <= rounding_error[0]:
        raise ValueError("Depth does not vary among these samples, or within their groups: nothing can follow it.")
    # Components past the rank of a matrix are rounding error beside the first.
    varies = lengths[1:] > rounding_error[1:].max()
    products = np.abs(values[:, 0] @ values[:, 1:])
    return np.divide(products, lengths[0] * lengths[1:], out=np.zeros(len(products)), where=varies)
