"""Counts drawn from the Dirichlet-tree multinomial."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._core.arrays import Seed
from .._core.checks import check_integer
from .._core.docstrings import documented
from .._core.numerics.random import draw_seed
from ..stats import Tree
from ..stats._dtm.model import concentrations
from ..stats._dtm.simulate import draw_counts, random_tree
from ._dm import composition, sample_depths


@documented
def simulate_tree(
    n_samples: int = 400,
    n_features: int | None = None,
    *,
    tree: Tree | None = None,
    alpha0: ArrayLike | Callable[[int], float] = 20.0,
    depth: ArrayLike = 1000,
    pi: ArrayLike | None = None,
    rng: Seed = 0,
) -> AnnData:
    """Simulate samples whose counts are divided at each node of a tree, with Dirichlet-multinomial noise.

    Parameters
    ----------
    n_samples
        The number of samples.
    n_features
        The leaves of a random binary tree; 128 by default.
    tree
        Use this tree instead, less its nodes with one child. Its leaves are the features, from left to right.
        :meth:`Tree.from_order <countwise.stats.Tree.from_order>` gives the ordered model.
    alpha0
        The concentration: one number, one for each internal node in preorder, or a function of a node's depth in
        the tree. ``inf`` gives multinomial splits.
    depth
        The total of each sample: one whole number, or one a sample.
    pi
        The mean composition, up to scale. By default it is drawn log-normal, with standard deviation 1.

    Returns
    -------
    AnnData
        CSR counts in ``X``, and Newick text in ``uns["tree"]``. The truth is in ``var["pi"]`` and in
        ``uns["simulation"]["alpha0"]``, which follows the table ``nodes`` of :func:`countwise.pp.dtm_residuals`.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(n_features=16, alpha0=lambda depth: 200 / 2**depth)
    >>> adata.shape, float(adata.uns["simulation"]["alpha0"][0])
    ((400, 16), 200.0)
    """
    n_samples = check_integer("n_samples", n_samples)
    generator = np.random.default_rng(rng)
    if tree is None:
        tree = random_tree(128 if n_features is None else check_integer("n_features", n_features, 2), generator)
    elif not isinstance(tree, Tree):
        raise TypeError(f"tree must be a stats.Tree, not {type(tree).__name__}.")
    elif n_features not in (None, tree.n_leaves):
        raise ValueError(f"n_features={n_features}, but the tree has {tree.n_leaves} leaves. Give one of the two.")
    elif tree.n_leaves < 2 or "" in tree.leaf_names:
        raise ValueError("tree needs at least two leaves, and a name for each.")
    tree = tree.prune(tree.leaf_names)
    inner = ~tree.is_leaf
    by_node = concentrations(tree, [alpha0(d) for d in tree.depths[inner].tolist()] if callable(alpha0) else alpha0)
    shares = composition(pi, tree.n_leaves, generator)
    return AnnData(
        draw_counts(tree, shares, by_node, sample_depths(depth, n_samples), draw_seed(generator)),
        obs=pd.DataFrame(index=[f"sample_{i}" for i in range(n_samples)]),
        var=pd.DataFrame({"pi": shares}, index=tree.leaf_names),
        uns={"tree": tree.to_newick(), "simulation": {"alpha0": by_node[inner]}},
    )
