"""Whether two halves of the genes agree on what tells one cluster from another."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._core.arrays import Bools, Floats, Ints
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from .gaps import N_FOLDS

#: The counts of about this many cells are kept, within these bounds for each cluster.
_CELLS_KEPT = 12_000
_CELLS_PER_CLUSTER = (40, 500)
#: Depth is removed as a polynomial in its logarithm, with this many terms.
_DEPTH_TERMS = 4
#: Rounding leaves variances below this share where there are none.
_ROUNDING = 1e-9


def pair_reliabilities(matrix: Matrix, codes: Ints, ranks: Ints) -> Floats:
    """Return the reliability of each pair of clusters, in one pass; NaN if one has fewer cells than there are folds.

    ``ranks`` number each cluster's cells in a random order. Each half of the genes places the held-out cells along
    the difference of the two clusters' means. With depth removed and the two clusters weighted alike, the reliability
    is the correlation of the two placements, or that of their sum with the labels if that is lower.
    """
    sizes = np.bincount(codes[codes >= 0])
    is_kept = (codes >= 0) & (ranks < np.clip(_CELLS_KEPT // len(sizes), *_CELLS_PER_CLUSTER))
    counts = sparse.vstack(matrix.map_blocks(_keep_rows, is_kept), format="csr")
    codes, folds = codes[is_kept], ranks[is_kept] % N_FOLDS

    # Dealt by abundance, so that the halves hold about as many counts.
    by_abundance = np.argsort(np.ravel(counts.sum(axis=0)), kind="stable")
    halves = [_along_means(counts[:, np.sort(by_abundance[half::2])], codes, folds) for half in range(2)]
    depths = np.log1p(np.ravel(counts.sum(axis=1, dtype=np.float64)))
    depth_terms = np.vander(depths - depths.mean(), _DEPTH_TERMS)

    # For the row's cells against the column's cluster: mean products of depth's terms, both placements and the label.
    products = np.empty((len(sizes), len(sizes), _DEPTH_TERMS + 3, _DEPTH_TERMS + 3))
    for cluster in range(len(sizes)):
        own = codes == cluster
        signs = np.sign(np.arange(len(sizes)) - cluster)[:, None]
        placements = [signs * (half[own, cluster] - half[own].T) for half in halves]
        variables = np.stack(np.broadcast_arrays(*depth_terms[own].T, *placements, signs), axis=1)
        products[cluster] = variables @ variables.mT / own.sum()
    is_large = sizes >= N_FOLDS
    reliabilities = np.array([_reliability(products[row] + products[:, row]) for row in range(len(sizes))])
    return np.where(np.outer(is_large, is_large), reliabilities, np.nan)


def _keep_rows(block: Block, is_kept: Bools) -> sparse.csr_matrix:
    return block.to_csr()[is_kept].astype(np.float32)


def _along_means(counts: sparse.csr_matrix, codes: Ints, folds: Ints) -> Floats:
    """Return the product of each cell's log-normalised counts with each cluster's mean over the other folds.

    The totals are the half's own, so that the halves share no noise.
    """
    totals = np.maximum(np.ravel(counts.sum(axis=1, dtype=np.float64)), 1)
    values = np.log1p(counts.data * np.repeat(np.median(totals) / totals, np.diff(counts.indptr)))
    logged = sparse.csr_matrix((values, counts.indices, counts.indptr), shape=counts.shape)
    along = np.empty((len(codes), codes.max() + 1))
    for fold in range(N_FOLDS):
        training = np.flatnonzero(folds != fold)
        weights = 1 / np.bincount(codes[training])[codes[training]]
        averages = sparse.csr_matrix((weights, (codes[training], training)), shape=along.shape[::-1])
        along[folds == fold] = logged[folds == fold] @ (averages @ logged).T.toarray(order="C")
    return along


def _reliability(products: Floats) -> Floats:
    """Turn each pair's products into its reliability, between 0 and 1."""
    depth, rest = slice(_DEPTH_TERMS), slice(_DEPTH_TERMS, None)
    slopes = np.linalg.pinv(products[:, depth, depth], _ROUNDING, hermitian=True) @ products[:, depth, rest]
    covariances = products[:, rest, rest] - products[:, rest, depth] @ slopes
    variances = covariances.diagonal(axis1=1, axis2=2) + _ROUNDING * (1 + products.diagonal(axis1=1, axis2=2)[:, rest])
    first, second, label = variances.T
    between_halves = covariances[:, 0, 1] / np.sqrt(first * second)
    of_sum = first + second + 2 * covariances[:, 0, 1]
    with_label = covariances[:, :2, 2].sum(axis=1) / np.sqrt(of_sum * label)
    return np.clip(np.minimum(between_halves, with_label), 0.0, 1.0)
