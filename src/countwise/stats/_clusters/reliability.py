"""Whether two halves of the genes agree on what tells one cluster from another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..._core.arrays import Bools, Floats, Ints
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix
from .gaps import N_FOLDS

#: The counts of about this many cells are kept, within these bounds for each cluster.
_CELLS_KEPT = 12_000
_CELLS_PER_CLUSTER = (40, 500)
#: Depth is removed as a polynomial in its logarithm, with at most this many terms, and this many cells for each.
_DEPTH_TERMS, _CELLS_PER_TERM = 4, 5
#: Rounding leaves variances below this share of the placements' squares where there are none.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Halves:
    """Where each half of the genes places some held-out cells."""

    #: A cell's product with each cluster's mean over the other folds, (2, n_cells, n_clusters).
    placements: Floats
    codes: Ints
    folds: Ints
    log_depths: Floats
    #: Of each cluster, with the cells that were not kept.
    sizes: Ints

    @classmethod
    def read(cls, matrix: Matrix, codes: Ints, ranks: Ints) -> Halves:
        """Read the counts once. ``ranks`` number each cluster's cells in a random order."""
        sizes = np.bincount(codes[codes >= 0])
        is_kept = (codes >= 0) & (ranks < np.clip(_CELLS_KEPT // len(sizes), *_CELLS_PER_CLUSTER))
        counts = sparse.vstack(matrix.map_blocks(_keep_rows, is_kept), format="csr")
        codes, folds = codes[is_kept], ranks[is_kept] % N_FOLDS
        # Dealt by abundance, so that the halves hold about as many counts.
        by_abundance = np.argsort(np.ravel(counts.sum(axis=0)), kind="stable")
        placements = [_along_means(counts[:, np.sort(by_abundance[half::2])], codes, folds) for half in range(2)]
        return cls(np.array(placements), codes, folds, np.log1p(np.ravel(counts.sum(axis=1, dtype=np.float64))), sizes)

    def reliabilities(self, clusters: Ints, *, remove_depth: bool) -> Floats:
        """Return the reliability of each pair of ``clusters``; NaN if one has fewer cells than there are folds.

        It is the correlation of the halves along the difference of the pair's means, over the cells of all these
        clusters: the pair's own were chosen for agreeing. It is no more than their sum's with the pair's labels.
        """
        cells = np.flatnonzero(np.isin(self.codes, clusters))
        members = self.codes[cells] == clusters[:, None]
        averages = members / members.sum(axis=1, keepdims=True)
        weights = self.sizes[clusters] @ averages / self.sizes[clusters].sum()
        placements = self.placements[:, cells][:, :, clusters]
        floor = _ROUNDING * (1 + np.abs(placements).max() ** 2)
        regressed = partial(_less_polynomial, self.log_depths[cells], self.folds[cells], weights)
        first, second = (regressed(half, _DEPTH_TERMS if remove_depth else 1) for half in placements)

        spreads = (_of_differences(half.T * weights @ half) + floor for half in (first, second))
        between_halves = _of_differences(first.T * weights @ second) / np.sqrt(np.multiply(*spreads))

        # For the row's cells, along its difference from the column's cluster. Depth stays in: real stages differ in it.
        both = regressed(placements.sum(axis=0), 1)
        along = (members.T * both).sum(axis=1, keepdims=True) - both
        means = averages @ along
        variances = np.maximum(averages @ along**2 - means**2, 0.0) + floor
        half_distances = (means + means.T) / 2
        with_labels = half_distances / np.sqrt(half_distances**2 + (variances + variances.T) / 2)

        is_large = self.sizes[clusters] >= N_FOLDS
        return np.where(np.outer(is_large, is_large), np.clip(np.minimum(between_halves, with_labels), 0, 1), np.nan)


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


def _less_polynomial(log_depths: Floats, folds: Ints, weights: Floats, placements: Floats, most_terms: int) -> Floats:
    """Regress a polynomial in log depth out of each fold on its own, since each has its own means."""
    left = np.empty_like(placements)
    for fold in np.unique(folds):
        own = folds == fold
        terms = np.vander(log_depths[own] - log_depths.mean(), np.clip(own.sum() // _CELLS_PER_TERM, 1, most_terms))
        roots = np.sqrt(weights[own, None])
        left[own] = placements[own] - terms @ np.linalg.lstsq(roots * terms, roots * placements[own])[0]
    return left


def _of_differences(covariances: Floats) -> Floats:
    """Turn the covariances of two sets of columns into those of their differences between each pair."""
    own = covariances.diagonal()
    return own[:, None] + own - covariances - covariances.T
