"""Estimate the concentrations of a tree model."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from ..._core.arrays import Floats
from ..._core.checks import check_choice
from ..._core.design.choices import Concentration
from ..._core.numerics.concentration import check_alpha0
from .._tree.tree import Tree
from .caution import ARBITRARY_ALPHA0, cautious_alpha0, supporting_samples, typical_alpha0
from .likelihood import Likelihood
from .model import TreeModel, shares_of
from .node_counts import NodeCounts

logger = logging.getLogger("countwise")


def fit_nodes(nodes: NodeCounts, concentration: Concentration = "node", alpha0: Any = None) -> TreeModel:
    """Fit all nodes by maximum likelihood at the pooled shares; ``alpha0`` gives the concentrations instead."""
    check_choice("concentration", concentration, Concentration)
    matched = nodes.matched
    tree = nodes.tree
    given = None if alpha0 is None else concentrations(tree, alpha0)
    likelihood = Likelihood(nodes)
    n_counts = likelihood.n_counts
    if not n_counts[0]:
        raise ValueError("There are no counts to fit in the selected samples and features.")
    shares = shares_of(tree, n_counts)
    n_seen_children = np.bincount(tree.parents[1:], n_counts[1:] > 0, tree.n_nodes)
    informative = (n_seen_children > 1) & likelihood.repeated
    if given is not None:
        return TreeModel(matched, likelihood.log_likelihood(shares, given), n_counts, given, informative, given)

    groups = {"node": np.arange(tree.n_nodes), "depth": tree.depths, "global": np.zeros(tree.n_nodes, np.int64)}
    group = np.unique(groups[concentration], return_inverse=True)[1]
    members = np.flatnonzero(informative)
    estimates = np.full(group.max() + 1, np.nan)
    total_gain = likelihood.solve(shares, members, group[members], estimates)
    # The likelihood is flat in the others, but new samples need a value, and an ordinary one is safest.
    typical = typical_alpha0(estimates)
    estimates[np.isnan(estimates)] = typical or ARBITRARY_ALPHA0
    if not len(members):
        logger.warning("No node has both two branches in use and a sample with two counts: alpha0 is arbitrary.")
    # Each node spends one of its samples on its shares; nodes that share an estimate pool the rest.
    spare_samples = supporting_samples(tree.parents, nodes.survey.n_repeated.sum(axis=0))[members] - 1
    n_samples = 1 + np.bincount(group[members], spare_samples, len(estimates))
    cautious = cautious_alpha0(estimates, n_samples, typical)
    log_likelihood = likelihood.multinomial(shares) + total_gain
    return TreeModel(matched, log_likelihood, n_counts, estimates[group], informative, cautious[group])


def concentrations(tree: Tree, alpha0: Any) -> Floats:
    """Spread one concentration, or one for each internal node, over all nodes."""
    inner = ~tree.is_leaf
    values = np.full(tree.n_nodes, np.inf)
    if np.shape(alpha0) not in ((), (np.count_nonzero(inner),)):
        raise ValueError(
            f"alpha0 must be one number, or one for each of the {np.count_nonzero(inner):,} internal nodes of the "
            f"pruned tree in preorder, but has shape {np.shape(alpha0)}."
        )
    values[inner] = [check_alpha0(value) for value in np.atleast_1d(alpha0).tolist()]
    return values
