"""The tree model over spots, with features as its samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, svds

from ..._core.arrays import Array, Floats, FloatType, MatrixLike
from ..._core.checks import check_float_type, check_integer
from ..._core.design.choices import Concentration
from ..._core.design.positions import check_coordinates
from ..._core.engine.matrix import as_matrix
from .._tree.match import Matched, distinct_names, match
from .._tree.tree import Tree
from .likelihood import NodeCounts
from .model import branch_residuals, check_branch_allocation, fit_nodes

_DEFAULT_COMPONENTS = 30


@dataclass(frozen=True, eq=False)
class SpatialResiduals:
    """The result of :func:`spatial_residuals`. :func:`countwise.pp.dtm_residuals` describes the columns."""

    #: Features x branches of the quadtree.
    residuals: sparse.csr_matrix
    #: Spots x components.
    embedding: Array
    #: Features x components.
    loadings: Array
    #: The variance of each component.
    variance: Floats
    #: A row for each column of the residuals.
    branches: pd.DataFrame
    #: A row for each internal node of the quadtree.
    nodes: pd.DataFrame
    #: Of the fitted counts, with the multinomial coefficients.
    log_likelihood: float


def spatial_residuals(
    counts: MatrixLike,
    coordinates: ArrayLike,
    *,
    n_comps: int | None = None,
    concentration: Concentration = "node",
    dtype: FloatType = "float32",
    n_jobs: int | None = None,
) -> SpatialResiduals:
    """Find where on a slide, and at what scale, each feature departs from the pooled counts; and embed the spots.

    :func:`countwise.pp.spatial_residuals` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Spots x features, in memory: sparse, dense or a DataFrame.
    coordinates
        A row for each spot, with one to three columns.

    Examples
    --------
    >>> import countwise as cw
    >>> import numpy as np
    >>> counts = cw.datasets.simulate_dm(n_samples=64, n_features=50).X
    >>> found = cw.stats.spatial_residuals(counts, np.indices((8, 8)).reshape(2, -1).T, n_comps=5)
    >>> found.embedding.shape, found.residuals.shape
    ((64, 5), (50, 84))
    """
    float_type = check_float_type(dtype)
    matrix = as_matrix(counts, "spatial_residuals", n_jobs=n_jobs)
    matrix.require_memory()
    positions = check_coordinates(coordinates, "coordinates")
    if len(positions) != matrix.shape[0]:
        raise ValueError(f"coordinates has {len(positions):,} rows, but there are {matrix.shape[0]:,} spots (rows).")
    n_comps = _check_components(n_comps, *matrix.shape)
    by_feature = as_matrix(matrix.load().to_csr().T, matrix.origin.caller, n_jobs=matrix.n_jobs)
    spots = distinct_names(matrix.sample_names)
    nodes = NodeCounts(by_feature, match(Tree.from_coordinates(positions, spots), spots))
    check_branch_allocation(nodes, float_type)
    model = fit_nodes(nodes, concentration)
    residuals = branch_residuals(model, nodes, float_type)
    embedding, loadings, variance = _embed_leaves(residuals, model.matched, n_comps)
    return SpatialResiduals(
        residuals=residuals,
        embedding=embedding.astype(float_type),
        loadings=loadings.astype(float_type),
        variance=variance,
        branches=model.branch_table(),
        nodes=model.node_table(),
        log_likelihood=model.log_likelihood,
    )


def _check_components(n_comps: int | None, n_spots: int, n_genes: int) -> int:
    most = min(n_spots, n_genes) - 1
    if most < 1:
        raise ValueError(f"spatial_residuals needs at least two spots and two genes, but has {n_spots} x {n_genes}.")
    n_comps = min(_DEFAULT_COMPONENTS, most) if n_comps is None else check_integer("n_comps", n_comps)
    if n_comps > most:
        raise ValueError(f"n_comps can be at most {most} for {n_spots} spots x {n_genes} genes, not {n_comps}.")
    return n_comps


def _embed_leaves(residuals: sparse.csr_matrix, matched: Matched, n_comps: int) -> tuple[Floats, Floats, Floats]:
    """Return the scores, loadings and variances of the PCA of leaves x rows.

    Its entries sum a row's residuals along the path from the root to the leaf. That matrix is dense, so it is only
    ever applied to vectors.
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
        return np.zeros((shape[0], n_comps)), np.eye(shape[1], n_comps), np.zeros(n_comps)
    operator = LinearOperator(shape, forward, backward, matmat=forward, rmatmat=backward, dtype=np.float64)
    _, singular, axes = svds(operator, n_comps, v0=generator.standard_normal(min(shape)), tol=1e-5)
    order = np.argsort(-singular)
    loadings = axes[order].T
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(n_comps)])
    return forward(loadings), loadings, singular[order] ** 2 / (shape[0] - 1)


def _paths(matched: Matched) -> sparse.csr_matrix:
    """Return leaves x branches, with 1 for each branch above the leaf."""
    rows = [np.arange(len(matched.leaves))]
    nodes = [matched.leaves]
    while len(nodes[-1]):
        above = matched.tree.parents[nodes[-1]]
        rows.append(rows[-1][above > 0])
        nodes.append(above[above > 0])
    leaf = np.concatenate(rows)
    branch = np.concatenate(nodes) - 1
    return sparse.csr_matrix((np.ones(len(leaf)), (leaf, branch)), shape=(len(rows[0]), matched.tree.n_nodes - 1))
