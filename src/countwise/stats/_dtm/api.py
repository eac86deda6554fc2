"""The models on a tree and on an order of the features, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Array, Floats, FloatType, MatrixLike
from ..._core.checks import check_allocation, check_float_type
from ..._core.design.choices import Concentration, TreeSource
from ..._core.engine.matrix import Matrix, as_matrix
from .._tree.match import feature_frame, match_named, resolve
from .._tree.tree import Tree
from . import ordered
from .fit import fit_nodes
from .model import TreeModel
from .node_counts import NodeCounts
from .residuals import branch_residuals, check_branch_allocation, largest_residuals, stage_residuals


@dataclass(frozen=True, eq=False)
class TreeFit:
    """The result of :func:`fit_tree`. :func:`countwise.pp.dtm_residuals` describes the columns."""

    #: Samples x branches.
    residuals: sparse.csr_matrix
    #: A row for each column of the residuals. :meth:`Tree.from_branches` recovers the pruned tree.
    branches: pd.DataFrame
    #: A row for each internal node, with its ``alpha0``.
    nodes: pd.DataFrame
    #: Of the fitted counts, with the multinomial coefficients.
    log_likelihood: float

    def apply(
        self,
        counts: MatrixLike,
        *,
        features: ArrayLike | pd.DataFrame | None = None,
        tree: Tree | TreeSource | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> TreeFit:
        """Return this fit with the residuals of new samples. Features are matched by name; missing ones count as zero.

        ``features`` is as in :func:`fit_tree`. If a ``tree`` is given, it must be the fitted one.
        """
        matrix = _in_memory(counts, "TreeFit.apply", n_jobs)
        frame = feature_frame(features, matrix)
        model = TreeModel.from_tables(self.branches, self.nodes, self.log_likelihood)
        model = model.for_features(frame.index, None if tree is None else resolve(tree, frame)[0])
        largest = self.branches.sort_values("child")["largest_residual"].to_numpy(float, copy=True)
        residuals = branch_residuals(model, NodeCounts(matrix, model.matched), check_float_type(dtype), largest)
        return _tree_fit(model, residuals, largest)


def fit_tree(
    counts: MatrixLike,
    tree: Tree | TreeSource,
    *,
    features: ArrayLike | pd.DataFrame | None = None,
    concentration: Concentration = "node",
    alpha0: ArrayLike | None = None,
    taxonomy_key: str | Sequence[str] | None = None,
    dtype: FloatType = "float32",
    n_jobs: int | None = None,
) -> TreeFit:
    """Fit a Dirichlet-multinomial at every internal node of a tree, and return the residuals on its branches.

    :func:`countwise.pp.dtm_residuals` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.
    tree
        A :class:`Tree`, Newick text, a scikit-bio tree, a scipy linkage, or taxonomy columns of ``features``.
    features
        The columns' names, to which tips are matched, or a DataFrame indexed by them that holds taxonomy columns.
        By default a DataFrame's own column names.
    taxonomy_key
        Columns of ``features`` by which the branches are named.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(n_samples=300, n_features=8)
    >>> fit = cw.stats.fit_tree(adata.to_df(), adata.uns["tree"])
    >>> fit.residuals.shape, fit.apply(adata.to_df()[:5]).residuals.shape
    ((300, 14), (5, 14))
    """
    float_type = check_float_type(dtype)
    matrix = _in_memory(counts, "fit_tree", n_jobs)
    if alpha0 is not None and concentration != "node":
        raise ValueError("Give alpha0 or concentration, not both: with alpha0 nothing is estimated.")
    nodes = NodeCounts(matrix, match_named(tree, feature_frame(features, matrix), taxonomy_key))
    check_branch_allocation(nodes, float_type)
    model = fit_nodes(nodes, concentration, alpha0)
    residuals = branch_residuals(model, nodes, float_type)
    return _tree_fit(model, residuals, largest_residuals(residuals))


@dataclass(frozen=True, eq=False)
class OrderFit:
    """The result of :func:`fit_order`. :func:`countwise.pp.gdm_residuals` describes the columns."""

    #: Samples x stages, dense. The last feature has no stage.
    residuals: Array
    #: The names of the features, first to last.
    order: Array
    #: A row for each column of the residuals, with its ``alpha0``.
    stages: pd.DataFrame
    #: Of the fitted counts, with the multinomial coefficients.
    log_likelihood: float

    def apply(
        self,
        counts: MatrixLike,
        *,
        features: ArrayLike | None = None,
        order: ArrayLike | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> OrderFit:
        """Return this fit with the residuals of new samples. Features are matched by name; missing ones count as zero.

        ``features`` is as in :func:`fit_order`. If an ``order`` is given, it must be the fitted one.
        """
        float_type = check_float_type(dtype)
        matrix = _in_memory(counts, "OrderFit.apply", n_jobs)
        names = feature_frame(features, matrix).index
        model = ordered.from_stages(self.order, self.stages, self.log_likelihood)
        _check_size(matrix.shape[0], len(self.order), float_type)
        model = model.for_features(names, None if order is None else ordered.comb(order, names).tree)
        largest = self.stages.sort_index()["largest_residual"].to_numpy(float, copy=True)
        return _order_fit(
            model, stage_residuals(model, NodeCounts(matrix, model.matched), float_type, largest), largest
        )


def fit_order(
    counts: MatrixLike,
    order: ArrayLike | None = None,
    *,
    features: ArrayLike | None = None,
    alpha0: ArrayLike | None = None,
    dtype: FloatType = "float32",
    n_jobs: int | None = None,
) -> OrderFit:
    """Fit the generalised Dirichlet-multinomial to ordered features, and return the residuals of its stages.

    :func:`countwise.pp.gdm_residuals` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.
    order
        The names or positions of the features, first to last. By default, the order of the columns.
    features
        The columns' names. By default a DataFrame's own.

    Examples
    --------
    >>> import countwise as cw
    >>> fit = cw.stats.fit_order([[5, 2, 1], [1, 3, 6], [2, 2, 2]], features=["early", "middle", "late"])
    >>> fit.stages["feature"].tolist()
    ['early', 'middle']
    """
    float_type = check_float_type(dtype)
    matrix = _in_memory(counts, "fit_order", n_jobs)
    _check_size(*matrix.shape, float_type)
    names = feature_frame(features, matrix).index
    nodes = NodeCounts(matrix, ordered.comb(np.arange(len(names)) if order is None else order, names))
    model = fit_nodes(nodes, alpha0=alpha0)
    residuals = stage_residuals(model, nodes, float_type)
    return _order_fit(model, residuals, largest_residuals(residuals))


def _in_memory(counts: MatrixLike, caller: str, n_jobs: int | None) -> Matrix:
    matrix = as_matrix(counts, caller, n_jobs=n_jobs)
    matrix.require_memory()
    return matrix


def _tree_fit(model: TreeModel, residuals: sparse.csr_matrix, largest: Floats) -> TreeFit:
    tables = model.tables()
    tables["branches"]["largest_residual"] = largest
    return TreeFit(residuals, **tables)


def _order_fit(model: TreeModel, residuals: Array, largest: Floats) -> OrderFit:
    tables = ordered.tables(model)
    tables["stages"]["largest_residual"] = largest
    return OrderFit(residuals, **tables)


def _check_size(n_samples: int, n_features: int, dtype: np.dtype[Any]) -> None:
    what = f"The dense residuals of {n_samples:,} samples x {n_features - 1:,} stages"
    check_allocation(n_samples * (n_features - 1) * dtype.itemsize, what, "Use fewer features, or pp.dm_residuals.")
