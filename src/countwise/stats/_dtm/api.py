"""The models on a tree and on an order of the features, on arrays. An order is the tree model on a comb."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Array, Floats, FloatType, MatrixLike
from ..._core.checks import check_allocation, check_float_type, listing
from ..._core.design.choices import Concentration, TreeSource
from ..._core.engine.matrix import Matrix, as_matrix
from .._tree.match import Matched, distinct_names, feature_frame, match, match_named, require_distinct, resolve
from .._tree.tree import Tree, as_names
from .likelihood import NodeCounts
from .model import (
    TreeModel,
    branch_residuals,
    check_branch_allocation,
    fit_nodes,
    largest_residuals,
    shares_of,
    stage_residuals,
)

#: The nodes of a comb: each stage, the feature that it splits off, and the rest that it passes on.
_STAGES = slice(0, -1, 2)
_TAKEN = slice(1, None, 2)
_PASSED = slice(2, None, 2)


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
        model = _from_stages(self.order, self.stages, self.log_likelihood)
        _check_size(matrix.shape[0], len(self.order), float_type)
        model = model.for_features(names, None if order is None else _comb(order, names).tree)
        largest = self.stages.sort_index()["largest_residual"].to_numpy(float, copy=True)
        residuals = stage_residuals(model, NodeCounts(matrix, model.matched), float_type, largest)
        return _order_fit(model, residuals, largest)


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
    nodes = NodeCounts(matrix, _comb(np.arange(len(names)) if order is None else order, names))
    model = fit_nodes(nodes, alpha0=alpha0)
    residuals = stage_residuals(model, nodes, float_type)
    return _order_fit(model, residuals, largest_residuals(residuals))


def _in_memory(counts: MatrixLike, caller: str, n_jobs: int | None) -> Matrix:
    matrix = as_matrix(counts, caller, n_jobs=n_jobs)
    matrix.require_memory()
    return matrix


def _tree_fit(model: TreeModel, residuals: sparse.csr_matrix, largest: Floats) -> TreeFit:
    branches = model.branch_table().assign(largest_residual=largest)
    return TreeFit(residuals, branches, model.node_table(), model.log_likelihood)


def _check_size(n_samples: int, n_features: int, dtype: np.dtype[Any]) -> None:
    what = f"The dense residuals of {n_samples:,} samples x {n_features - 1:,} stages"
    check_allocation(n_samples * (n_features - 1) * dtype.itemsize, what, "Use fewer features, or pp.dm_residuals.")


def _comb(order: Any, features: pd.Index) -> Matched:
    """Tie an order, of names or of positions, to the columns. Names with no column are skipped."""
    if isinstance(order, set | frozenset) or np.ndim(order) != 1:
        raise TypeError(
            f"order must be a column of adata.var, or a list of names or positions, not {type(order).__name__}."
        )
    if np.asarray(order).dtype.kind in "iu":
        if not np.array_equal(np.sort(order), np.arange(len(features))):
            raise ValueError(f"An order of positions must hold each of 0 to {len(features) - 1} once.")
        names = distinct_names(features)
        return match(Tree.from_order(names[np.asarray(order)]), names)
    names = as_names(features)
    listed = as_names(order)
    require_distinct(listed)
    if len(missing := names[~pd.Index(names).isin(listed)]):
        raise ValueError(f"order leaves out {len(missing):,} features: {listing(missing, 5)}. List them, or drop them.")
    return match(Tree.from_order(listed[pd.Index(listed).isin(names)]), names)


def _order_fit(model: TreeModel, residuals: Array, largest: Floats) -> OrderFit:
    """Tabulate the stages in the order of the residuals' columns."""
    tree = model.matched.tree
    stages = {
        "feature": tree.names[_TAKEN],
        "n_counts": model.n_counts[_TAKEN],
        "n_remaining": model.n_counts[_PASSED],
        "pi": shares_of(tree, model.n_counts)[_TAKEN],
        "alpha0": model.alpha0[_STAGES],
        "informative": model.informative[_STAGES],
        "alpha0_cautious": model.alpha0_cautious[_STAGES],
        "largest_residual": largest,
    }
    return OrderFit(residuals, tree.leaf_names, pd.DataFrame(stages), model.log_likelihood)


def _from_stages(order: Array, table: pd.DataFrame, log_likelihood: float) -> TreeModel:
    """Undo :func:`_order_fit`. The columns of the result are the features of ``order``."""
    tree = Tree.from_order(order)
    if not np.array_equal(table["feature"].sort_index(), tree.names[_TAKEN]):
        raise ValueError("The stored order and the table of stages do not agree. Fit it again.")
    table = table.sort_index()
    n_counts = np.zeros(tree.n_nodes)
    alpha0 = np.full(tree.n_nodes, np.inf)
    informative = np.zeros(tree.n_nodes, bool)
    n_counts[_TAKEN] = table["n_counts"]
    n_counts[_PASSED] = table["n_remaining"]
    n_counts[0] = n_counts[1] + n_counts[2]
    alpha0[_STAGES] = table["alpha0"]
    informative[_STAGES] = table["informative"]
    cautious = alpha0.copy()
    cautious[_STAGES] = table["alpha0_cautious"]
    return TreeModel(match(tree, tree.leaf_names), float(log_likelihood), n_counts, alpha0, informative, cautious)
