"""The tree model over spots, with features as its samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

from ..._core.arrays import Array, Floats
from ..._core.matrix import Matrix, as_matrix
from .._tree.match import Matched, distinct_names, match
from .._tree.tree import Tree


@dataclass(frozen=True)
class Components:
    """Principal components: spots x components, features x components, and the variance of each."""

    scores: Floats
    loadings: Floats
    variance: Floats


def transposed(matrix: Matrix) -> Matrix:
    """Return features x spots for an in-memory matrix."""
    return as_matrix(matrix.load().to_csr().T, matrix.origin.caller, n_jobs=matrix.n_jobs)


def quadtree_over(coordinates: Floats, spot_names: Any) -> Matched:
    """Tie a quadtree to the spots, whose names may repeat."""
    names = distinct_names(spot_names)
    return match(Tree.from_coordinates(coordinates, names), names)


def embed_leaves(residuals: sparse.csr_matrix, matched: Matched, n_comps: int) -> Components:
    """Return the PCA of leaves x rows, whose entries sum a row's residuals along the path from the root to the leaf.

    That matrix is dense, so it is only ever applied to vectors.
    """
    paths, residuals = _paths(matched), residuals.astype(np.float64)
    shape = (paths.shape[0], residuals.shape[0])

    def centred(values: Array) -> Array:
        return values - values.mean(axis=0)

    def forward(loadings: Array) -> Array:
        return centred(paths @ (residuals.T @ loadings))

    def backward(scores: Array) -> Array:
        return residuals @ (paths.T @ centred(scores))

    generator = np.random.default_rng(0)
    if not forward(generator.standard_normal(shape[1])).any():
        return Components(np.zeros((shape[0], n_comps)), np.eye(shape[1], n_comps), np.zeros(n_comps))
    operator = LinearOperator(shape, forward, backward, matmat=forward, rmatmat=backward, dtype=np.float64)
    _, singular, axes = svds(operator, n_comps, v0=generator.standard_normal(min(shape)), tol=1e-5)
    order = np.argsort(-singular)
    loadings = axes[order].T
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(n_comps)])
    return Components(forward(loadings), loadings, singular[order] ** 2 / (shape[0] - 1))


def _paths(matched: Matched) -> sparse.csr_matrix:
    """Return leaves x branches, with 1 for each branch above the leaf."""
    rows, nodes = [np.arange(len(matched.leaves))], [matched.leaves]
    while len(nodes[-1]):
        above = matched.tree.parents[nodes[-1]]
        rows.append(rows[-1][above > 0])
        nodes.append(above[above > 0])
    leaf, branch = np.concatenate(rows), np.concatenate(nodes) - 1
    return sparse.csr_matrix((np.ones(len(leaf)), (leaf, branch)), shape=(len(rows[0]), matched.tree.n_nodes - 1))
