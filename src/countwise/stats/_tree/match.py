"""Tie a tree, in any form that users give it, to the columns of a matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Ints
from ..._core.checks import alternatives, listing
from ..._core.engine.matrix import Matrix
from . import walk
from .tree import Tree, as_names, find_leaves, induce, without_support


@dataclass(frozen=True)
class Matched:
    """A tree in which every internal node splits, the leaf of each column, and each node's taxon or ``""``."""

    tree: Tree
    leaves: Ints
    taxa: Array


def distinct_names(names: Any) -> Array:
    """Add a number to repeated and empty names, for trees that are built on the columns themselves."""
    names = as_names(names)
    taken = set(names)
    if len(taken) < len(names) or "" in taken:
        repeats: dict[str, int] = {}
        for place in np.flatnonzero(pd.Index(names, dtype=object).duplicated() | (names == "")):
            name = renamed = names[place]
            while renamed in taken:
                repeats[name] = repeats.get(name, 0) + 1
                renamed = f"{name}-{repeats[name]}"
            names[place] = renamed
            taken.add(renamed)
    return names


def feature_frame(features: Any, counts: Matrix) -> pd.DataFrame:
    """Read the argument ``features`` as a table that is indexed by the names of the columns of ``counts``."""
    if features is None:
        return pd.DataFrame(index=counts.feature_names)
    frame = features if isinstance(features, pd.DataFrame) else pd.DataFrame(index=as_names(features))
    if len(frame) != counts.shape[1]:
        raise ValueError(f"features has {len(frame):,} entries, but there are {counts.shape[1]:,} features (columns).")
    return frame


def resolve(tree: Any, features: pd.DataFrame) -> tuple[Tree, Array]:
    """Return the tree that a ``tree`` argument stands for, and the name by which it knows each row of ``features``."""
    if isinstance(tree, Tree):
        return tree, as_names(features.index)
    if hasattr(tree, "preorder"):
        return Tree.from_skbio(tree), as_names(features.index)
    if isinstance(tree, str) and tree not in features.columns and tree.lstrip("\ufeff \t\r\n")[:1] in ("(", "["):
        return Tree.from_newick(tree), as_names(features.index)
    if isinstance(tree, np.ndarray) and tree.ndim == 2:
        names = distinct_names(features.index)
        return Tree.from_linkage(tree, names), names
    if isinstance(tree, str | list | tuple | pd.Index):
        return taxonomy_of(features, tree, "tree", " For a file, pass countwise.io.read_newick(path).")
    raise TypeError(
        "tree must be a stats.Tree, Newick text, a scikit-bio tree, a scipy linkage, or the name(s) of taxonomy "
        f"columns of adata.var, not {type(tree).__name__}. For a file, pass countwise.io.read_newick(path)."
    )


def taxonomy_of(features: pd.DataFrame, keys: Any, argument: str, hint: str = "") -> tuple[Tree, Array]:
    """Return the tree of the taxonomy columns that the user named in ``argument``, and its name for each feature."""
    columns = [keys] if isinstance(keys, str) else list(keys)
    for key in columns:
        if key not in features.columns:
            raise KeyError(
                f"{argument}={key!r} is not a column of adata.var. {alternatives(key, features.columns)}{hint}"
            )
    names = distinct_names(features.index)
    return Tree.from_taxonomy(features[columns].set_axis(names)), names


def require_distinct(names: Array) -> None:
    """Refuse feature names that cannot be matched one to one."""
    index = pd.Index(names, dtype=object)
    if not index.is_unique:
        raise ValueError(
            "Features are matched by name, but these names occur more than once: "
            f"{listing(index[index.duplicated()].unique(), 5)}. Sum or rename those features."
        )


def match(tree: Tree, names: Array) -> Matched:
    """Prune ``tree`` to the features called ``names``."""
    require_distinct(names)
    if len(names) < 2:
        raise ValueError(f"A tree model needs at least two leaves with data, but has {len(names)}.")
    leaves = find_leaves(tree, names)
    pruned, kept = induce(tree, leaves)
    return Matched(pruned, np.searchsorted(kept, leaves), _clade_names(tree)[kept])


def branch_table(matched: Matched) -> pd.DataFrame:
    """Tabulate the branches as :meth:`Tree.from_branches` reads them: row k leads to node k + 1."""
    tree = matched.tree
    columns = {
        "parent": tree.parents[1:],
        "child": np.arange(1, tree.n_nodes),
        "depth": tree.depths[tree.parents[1:]],
        "n_leaves": walk.count_below(tree.parents, tree.is_leaf)[1:],
        "taxon": categories(matched.taxa[1:]),
        "name": categories(tree.names[1:]),
        "length": tree.lengths[1:],
    }
    return pd.DataFrame(columns)


def categories(values: Array) -> pd.Categorical:
    """Encode labels in the order in which they first appear."""
    codes, distinct = pd.factorize(values)
    return pd.Categorical.from_codes(codes, distinct)


def match_named(tree: Any, features: pd.DataFrame, taxonomy_key: Any) -> Matched:
    """Match a ``tree`` argument to ``features``, and name its clades from their taxonomy columns if given."""
    matched = match(*resolve(tree, features))
    if taxonomy_key is None:
        return matched
    return replace(matched, taxa=shared_taxa(matched, *taxonomy_of(features, taxonomy_key, "taxonomy_key")))


def same_clades(left: Tree, right: Tree, names: Array) -> bool:
    """Say whether two trees group the features called ``names`` alike, in whatever order they list children."""
    # A clade is known by the sum of random numbers that stand for its leaves.
    tokens = np.random.default_rng(0).integers(1 << 62, size=len(names)) // len(names)
    clades = []
    for tree in (left, right):
        values = np.zeros(tree.n_nodes, np.int64)
        values[find_leaves(tree, names)] = tokens
        clades.append(np.union1d(walk.count_below(tree.parents, values), [0]))
    return np.array_equal(clades[0], clades[1])


def shared_taxa(matched: Matched, taxonomy: Tree, names: Array) -> Array:
    """Name each node by the lowest taxon of ``taxonomy`` that holds all its leaves; ``names`` are the columns'."""
    tips = find_leaves(taxonomy, names)
    parents = matched.tree.parents
    bounds = np.full((2, len(parents)), -taxonomy.n_nodes, np.int64)
    bounds[:, matched.leaves] = -tips, tips
    first = -walk.largest_below(parents, bounds[0])
    common = walk.largest_below(parents, bounds[1])
    # In preorder, the first ancestor of the last tip that does not follow the first tip holds both.
    while (late := common > first).any():
        common[late] = taxonomy.parents[common[late]]
    return _clade_names(taxonomy)[common]


def _clade_names(tree: Tree) -> Array:
    """Return the name of the smallest named clade around each node."""
    labels = np.where(tree.is_leaf, "", tree.names)
    if tree.levels is None:  # In a taxonomy, a number is a taxon's identifier and not a support value.
        labels = without_support(labels)
    return np.append(labels, "")[walk.nearest_marked(tree.parents, labels != "")]
