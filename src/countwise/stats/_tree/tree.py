"""The public tree type, and how one is pruned or built from a taxonomy or from coordinates."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Bools, Floats, Ints, frozen
from ..._core.checks import alternatives, listing
from ..._core.design.choices import SkbioTree
from ..._core.design.labels import without_dictionary
from ..._core.design.positions import check_coordinates
from . import newick, walk

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
_UNKNOWN = re.compile(r"(\w{0,3}__)?(unassigned|unclassified|unknown|none|nan|na|n/a)?", re.IGNORECASE)
#: mothur appends each rank's bootstrap confidence, as in ``Bacteria(100)``.
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
#: A support value, several as in IQ-TREE's ``95.2/100``, or one before a taxon as in GTDB's ``100:g__Name``.
_SUPPORT = re.compile(rf"^{_NUMBER}(/{_NUMBER})*(:|$)")


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A rooted tree over features or spots, held as arrays.

    Make one with :func:`countwise.io.read_newick` or a ``from_`` method. Nodes are numbered in preorder: 0 is the
    root, and a node's descendants follow it directly.

    Parameters
    ----------
    parents
        The parent of each node, and -1 for the root. Nodes may come in any order, and are renumbered.
    names
        The label of each node, and ``""`` for none. No two leaves may share one.
    lengths
        The length of the branch above each node, and NaN for none. The models do not use it.
    levels
        Depths that have a meaning of their own, and so survive pruning: ranks in a taxonomy, halvings in a
        quadtree. By default a node's depth is its number of ancestors.

    Examples
    --------
    >>> import countwise as cw
    >>> tree = cw.stats.Tree.from_newick("((a:1,b:2)left:1,(c:1,d:1):3);")
    >>> tree
    Tree with 4 leaves and 3 internal nodes, 2 deep
    >>> tree.prune(["a", "b", "d"]).to_newick()
    '((a:1.0,b:2.0)left:1.0,d:4.0);'
    """

    parents: Ints
    names: Array
    lengths: Floats
    levels: Ints | None

    def __init__(self, parents: Any, names: Any, *, lengths: Any = None, levels: Any = None) -> None:
        parents = np.asarray(parents)
        order = _preorder(parents)
        renumbered = np.full(len(order) + 1, -1, np.int64)
        renumbered[order] = np.arange(len(order))
        object.__setattr__(self, "parents", frozen(renumbered[parents[order]]))
        fields = {
            "names": as_names(names),
            "lengths": np.full(len(order), np.nan) if lengths is None else np.asarray(lengths, np.float64),
            "levels": None if levels is None else np.asarray(levels, np.int64),
        }
        for field, values in fields.items():
            if values is not None and values.shape != order.shape:
                raise ValueError(
                    f"{field} must have one entry for each of the {len(order):,} nodes, not {values.shape}."
                )
            object.__setattr__(self, field, None if values is None else frozen(values[order]))
        tips = pd.Index(self.leaf_names, dtype=object)
        if len(repeated := tips[tips.duplicated() & (self.leaf_names != "")].unique()):
            raise ValueError(
                f"Each tip needs a name of its own, but these occur more than once: {listing(repeated, 5)}."
            )

    @classmethod
    def from_newick(cls, text: str) -> Tree:
        """Parse Newick text; :func:`countwise.io.read_newick` reads a file and describes the dialect."""
        if not isinstance(text, str):
            raise TypeError(f"from_newick takes text, not {type(text).__name__}. For files, see io.read_newick.")
        parents, names, lengths = newick.parse(text)
        return cls(parents, names, lengths=lengths)

    @classmethod
    def from_taxonomy(cls, taxonomy: pd.DataFrame | pd.Series) -> Tree:
        """Nest features by their taxa. A node's depth is its rank, from 1 for the first.

        Parameters
        ----------
        taxonomy
            Indexed by feature: a column for each rank, highest first, or one column of lineages such as
            ``"k__Bacteria; p__Firmicutes"``, separated by ``;`` or ``|``. Ranks that are missing, a bare prefix
            (``g__``), or "unassigned", "unclassified", "unknown" or "NA" are skipped, so that a feature hangs from
            its last known taxon.
        """
        parents, names, levels = nest(taxonomy)
        return cls(parents, names, levels=levels)

    @classmethod
    def from_linkage(cls, linkage: ArrayLike, names: Iterable[Hashable]) -> Tree:
        """Convert the result of :func:`scipy.cluster.hierarchy.linkage`; ``names`` are those of its observations."""
        merges = np.asarray(linkage, np.float64)
        tips = as_names(names)
        n = len(tips)
        if merges.shape != (n - 1, 4):
            raise ValueError(f"A linkage of {n:,} leaves has shape {(n - 1, 4)}, not {merges.shape}.")
        if not np.array_equal(np.sort(merges[:, :2], axis=None), np.arange(2 * n - 2)):
            raise ValueError("This is not a linkage: its first two columns must use every cluster once.")
        parents = np.full(2 * n - 1, -1)
        parents[merges[:, :2].astype(np.int64)] = np.arange(n, 2 * n - 1)[:, None]
        heights = np.r_[np.zeros(n), merges[:, 2], np.nan]
        return cls(parents, np.r_[tips, [""] * (n - 1)], lengths=heights[parents] - heights[:-1])

    @classmethod
    def from_skbio(cls, tree: SkbioTree) -> Tree:
        """Convert a ``skbio.TreeNode`` and all that hangs from it."""
        if not hasattr(tree, "preorder"):
            raise TypeError(f"from_skbio takes a skbio.TreeNode, not {type(tree).__name__}.")
        nodes = list(tree.preorder(include_self=True))
        numbers = {id(node): number for number, node in enumerate(nodes)}
        return cls(
            [numbers.get(id(node.parent), -1) for node in nodes],
            [node.name for node in nodes],
            lengths=[np.nan if node.length is None else node.length for node in nodes],
        )

    @classmethod
    def from_coordinates(cls, coordinates: ArrayLike, names: Iterable[Hashable]) -> Tree:
        """Build a quadtree (an octree in three dimensions). A node's depth is how often the box was halved.

        The bounding box is halved along each axis until every point has a cell of its own. Points with identical
        coordinates become siblings.

        Parameters
        ----------
        coordinates
            A row for each point, with one to three columns.
        names
            The name of each point.
        """
        points = check_coordinates(coordinates, "coordinates")
        tips = as_names(names)
        if len(tips) != len(points):
            raise ValueError(f"There are {len(points):,} points but {len(tips):,} names.")
        parents, levels = _subdivide(points)
        return cls(parents, np.r_[np.full(len(parents) - len(tips), "", object), tips], levels=levels)

    @classmethod
    def from_order(cls, names: Iterable[Hashable]) -> Tree:
        """Build the comb that splits off one of ``names`` at a time: the tree of the ordered model."""
        tips = as_names(names)
        if len(tips) < 2:
            raise ValueError(f"An order needs at least two features, not {len(tips)}.")
        stages = np.arange(len(tips) - 1) * 2
        labels = np.full(2 * len(tips) - 1, "", object)
        labels[1::2], labels[-1] = tips[:-1], tips[-1]
        return cls(np.r_[-1, np.repeat(stages, 2)], labels)

    @classmethod
    def from_branches(cls, branches: pd.DataFrame) -> Tree:
        """Recover the tree of a stored result, such as ``adata.uns["dtm_residuals"]["branches"]``.

        Its nodes have the numbers that the table's ``parent`` and ``child`` give.
        """
        needed = ["parent", "child", "depth", "name", "length"]
        if not isinstance(branches, pd.DataFrame) or not set(needed) <= set(branches.columns):
            raise ValueError(f"branches must be a DataFrame with the columns {listing(needed)}.")
        table = branches.sort_values("child")
        if not np.array_equal(table["child"], np.arange(1, len(table) + 1)):
            raise ValueError("branches must be the whole table, with one row for each child from 1 up.")
        levels = np.r_[0, table["depth"] + 1]
        levels[table["parent"]] = table["depth"]
        names = np.r_[[""], table["name"].to_numpy(object)]
        return cls(np.r_[-1, table["parent"]], names, lengths=np.r_[np.nan, table["length"]], levels=levels)

    @property
    def n_nodes(self) -> int:
        """The number of nodes, leaves included."""
        return len(self.parents)

    @property
    def n_leaves(self) -> int:
        """The number of leaves."""
        return int(np.count_nonzero(self.is_leaf))

    @cached_property
    def is_leaf(self) -> Bools:
        """Whether each node is a leaf."""
        return frozen(np.append(self.parents[1:] != np.arange(self.n_nodes - 1), True))

    @property
    def leaf_names(self) -> Array:
        """The names of the leaves, from left to right."""
        return self.names[self.is_leaf]

    @cached_property
    def depths(self) -> Ints:
        """The depth of each node."""
        if self.levels is not None:
            return self.levels
        return frozen(walk.sum_above(self.parents, self.parents >= 0).astype(np.int64))

    def leaves_under(self, node: int) -> Array:
        """Return the names of the leaves that descend from the node with this number."""
        if not isinstance(node, int | np.integer) or not 0 <= node < self.n_nodes:
            raise ValueError(f"node must be a number from 0 to {self.n_nodes - 1}, not {node!r}.")
        outside = np.append(self.parents[node + 1 :] < node, True)
        clade = slice(node, node + 1 + int(outside.argmax()))
        return self.names[clade][self.is_leaf[clade]]

    def prune(self, names: Iterable[Hashable]) -> Tree:
        """Keep the leaves with these names. Nodes left with one child are removed, and their lengths added up."""
        return induce(self, find_leaves(self, as_names(names)))[0]

    def to_newick(self) -> str:
        """Write the tree as Newick text."""
        return newick.write(self.parents, self.names, self.lengths)

    def __repr__(self) -> str:
        n_internal = self.n_nodes - self.n_leaves
        return f"Tree with {self.n_leaves:,} leaves and {n_internal:,} internal nodes, {self.depths.max():,} deep"


def as_names(names: Iterable[Hashable]) -> Array:
    """Convert labels to an array of strings, with ``""`` for ``None``."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a sequence of names, not {names!r}.")
    array = np.array(names if isinstance(names, np.ndarray | pd.Index | pd.Series) else list(names), dtype=object)
    if array.ndim == 1 and pd.api.types.infer_dtype(array, skipna=False) == "string":
        return array
    return np.array(["" if name is None else str(name) for name in array], dtype=object)


def _preorder(parents: Array) -> Ints:
    if parents.ndim != 1 or parents.dtype.kind != "i" or ((parents < -1) | (parents >= len(parents))).any():
        raise ValueError("parents must give, for each node, the number of its parent, or -1 for the root.")
    roots = np.flatnonzero(parents < 0)
    if len(roots) != 1:
        raise ValueError(f"A tree has one root, whose parent is -1, but parents has {len(roots)}.")
    order = walk.preorder(parents.astype(np.int64), int(roots[0]))
    if len(order) < len(parents):
        raise ValueError(f"parents has a cycle: {len(parents) - len(order):,} nodes do not descend from the root.")
    return order


def locate_leaves(tree: Tree, names: Array) -> Ints:
    """Return the node of the leaf with each name, or -1."""
    named = np.flatnonzero(tree.is_leaf & (tree.names != ""))
    places = pd.Index(tree.names[named], dtype=object).get_indexer(pd.Index(names, dtype=object))
    return np.append(named, -1)[places]


def find_leaves(tree: Tree, names: Array) -> Ints:
    """Return the node of the leaf with each name, and require them all."""
    leaves = locate_leaves(tree, names)
    missing = names[leaves < 0]
    if len(missing):
        cure = "Drop them, as with adata[:, adata.var_names.isin(tree.leaf_names)], or use a tree that has them."
        if str(missing[0]).replace(" ", "_") in {tip.replace(" ", "_") for tip in tree.leaf_names}:
            cure = "One side has spaces where the other has underscores: rename the features to match."
        raise ValueError(
            f"{len(missing):,} of {len(names):,} features are not tips of the tree: {listing(missing, 5)}. "
            f"Its tips are {listing(tree.leaf_names, 3)}. {cure}"
        )
    return leaves


def induce(tree: Tree, leaves: Ints) -> tuple[Tree, Ints]:
    """Return the smallest tree that relates ``leaves``, and the number in ``tree`` of each of its nodes."""
    if not len(leaves):
        raise ValueError("Pruning would leave no tree: give at least one name.")
    keep = np.zeros(tree.n_nodes, bool)
    keep[leaves] = True
    alive = walk.count_below(tree.parents, keep) > 0
    keep |= np.bincount(tree.parents[1:][alive[1:]], minlength=tree.n_nodes) > 1
    kept = np.flatnonzero(keep)
    if len(kept) == tree.n_nodes:
        return tree, kept
    # Cutting the tree below every kept node leaves chains, each of which becomes one branch.
    top = walk.nearest_marked(tree.parents, np.append(keep, True)[tree.parents])
    above = tree.parents[top[kept]]
    lengths = np.bincount(top[alive], tree.lengths[alive], tree.n_nodes)[top[kept]]
    parents = np.where(above < 0, -1, np.searchsorted(kept, above))
    levels = None if tree.levels is None else tree.levels[kept]
    return Tree(parents, tree.names[kept], lengths=lengths, levels=levels), kept


def nest(taxonomy: Any) -> tuple[Ints, Array, Ints]:
    """Return the parent, name and rank of each node: the root, the taxa, then the features."""
    if not isinstance(taxonomy, pd.DataFrame | pd.Series):
        raise TypeError(
            "A taxonomy is a DataFrame with a column for each rank, or a Series of lineages, indexed by feature; "
            f"got {type(taxonomy).__name__}."
        )
    ranks = _ranks(pd.DataFrame(taxonomy))
    parents = [np.array([-1])]
    names = [np.array([""], object)]
    levels = [np.array([0])]
    home = np.zeros(len(taxonomy), np.int64)
    n_nodes = 1
    for level, (codes, taxa) in enumerate(ranks, start=1):
        known = np.flatnonzero(codes >= 0)
        # A name is only unique under its parent: many families have an "uncultured" genus.
        pairs, inverse = np.unique(home[known] * len(taxa) + codes[known], return_inverse=True)
        parents.append(pairs // len(taxa))
        names.append(taxa[pairs % len(taxa)])
        levels.append(np.full(len(pairs), level))
        home[known] = n_nodes + inverse
        n_nodes += len(pairs)
    if n_nodes == 1:
        raise ValueError("The taxonomy names no taxon: every value is missing or unassigned.")
    features = np.array([str(name) for name in taxonomy.index], object)
    taxon_levels = np.concatenate(levels)
    return (
        np.concatenate([*parents, home]),
        np.concatenate([*names, features]),
        np.r_[taxon_levels, taxon_levels[home] + 1],
    )


def taxa_at(taxonomy: pd.DataFrame, rank: str) -> pd.Series:
    """Return each feature's taxon at a rank: a column's name or, in lineages, one of `RANKS`. Unknown ones are missing.

    A name that occurs under several parents, as "uncultured" does, is preceded by its lineage.
    """
    levels = [pd.Series(np.array([*taxa, None], object)[codes], dtype=object) for codes, taxa in _ranks(taxonomy)]
    places = {name: place for place, name in enumerate(taxonomy.columns)}
    if taxonomy.shape[1] == 1:
        # A prefix such as g__ names its rank. Lineages without any list every rank in order.
        prefixes = [taxa.dropna().astype(str).str[:3].replace("d__", "k__").unique() for taxa in levels]
        places = {name: place for name in RANKS for place, own in enumerate(prefixes) if f"{name[0]}__" in own}
        places = places or dict(zip(RANKS, range(len(levels)), strict=False))
    place = places.get(rank, places.get(rank.lower().replace("domain", "kingdom")))
    if place is None:
        raise KeyError(f"feature_key={rank!r} is no column of adata.var and no rank. {alternatives(rank, places)}")
    taxa = levels[place]
    lineages = pd.concat(levels[: place + 1], axis=1).map(lambda taxon: taxon or "").agg("; ".join, axis=1)
    is_ambiguous = lineages.groupby(taxa).transform("nunique") > 1
    return taxa.mask(is_ambiguous, lineages)


def _ranks(table: pd.DataFrame) -> list[tuple[Ints, Array]]:
    """Return, for each rank, the features' codes (-1 where unknown) and the names that they stand for."""
    columns = [pd.factorize(without_dictionary(column)) for _, column in table.items()]
    if len(columns) != 1:
        return [_encode(codes, [str(name) for name in distinct]) for codes, distinct in columns]
    codes, distinct = columns[0]
    separator = ";" if any(";" in str(lineage) for lineage in distinct) else "|"
    lineages = [str(lineage).split(separator) for lineage in distinct]
    return [
        _encode(codes, [lineage[rank] if rank < len(lineage) else "" for lineage in lineages])
        for rank in range(max(map(len, lineages), default=0))
    ]


def _encode(codes: Ints, spellings: list[str]) -> tuple[Ints, Array]:
    cleaned = [_CONFIDENCE.sub("", spelling.strip()) for spelling in spellings]
    merged, taxa = pd.factorize(np.array([None if _UNKNOWN.fullmatch(name) else name for name in cleaned], object))
    return np.append(merged, -1)[codes], np.asarray(taxa, object)


def without_support(labels: Array) -> Array:
    """Reduce the labels of internal nodes to the taxa that they name; a bare support value names none."""
    codes, distinct = pd.factorize(labels)
    return np.array([_SUPPORT.sub("", label) for label in distinct], object)[codes]


def _subdivide(points: Floats) -> tuple[Ints, Ints]:
    """Return the parent and level of each node of a quadtree: the cells that hold several points, then the points."""
    low = points.min(axis=0) / 2  # Halved, so that the widest range of floats does not overflow.
    span = points.max(axis=0) / 2 - low
    places = (points / 2 - low) / np.where(span > 0, span, 1.0)
    n_corners = 1 << points.shape[1]
    home = np.zeros(len(points), np.int64)
    waiting = np.arange(len(points))
    parents = [np.array([-1])]
    n_cells = 1
    while len(waiting):
        # Doubling and subtracting 1 are exact, so points that differ at all come apart in the end.
        upper = places >= 0.5
        places = 2 * places - upper
        keys = home[waiting] * n_corners + upper @ (1 << np.arange(points.shape[1]))
        cells, first, cell, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        shared = sizes > 1
        parents.append(cells[shared] // n_corners)
        moved = shared[cell]
        home[waiting[moved]] = n_cells + (np.cumsum(shared) - 1)[cell[moved]]
        n_cells += len(parents[-1])
        # Points that coincide can never be parted: they stay siblings in the cell that they have reached.
        divisible = np.bincount(cell, (places != places[first][cell]).any(axis=1)) > 0
        waiting = waiting[divisible[cell]]
        places = places[divisible[cell]]
    levels = np.repeat(np.arange(len(parents)), [len(level) for level in parents])
    return np.concatenate([*parents, home]), np.r_[levels, levels[home] + 1]
