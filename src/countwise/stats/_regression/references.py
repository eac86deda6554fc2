"""What each count is set against. That choice alone turns one regression into tests of features, usage and clades."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.arrays import Bools, Floats, Ints
from ..._core.design.labels import Labels
from ..._core.numerics.jit import kernel
from .._tree.match import Matched
from .features import Counts

#: Library sizes are multiplied by this, so that every share is small and its odds are the count over the size.
_AS_OFFSET = 1e6


class Reference(ABC):
    """Turns the replicates' counts, (n_features, n_replicates), into what is regressed."""

    #: What results call it.
    name: str

    @abstractmethod
    def counts(self, counts: Floats) -> Counts:
        """Attach to each row what it is set against."""

    def sizes(self, counts: Floats) -> Floats:
        """Return the replicates' library sizes, on the scale of their totals."""
        return counts.sum(axis=0)

    def bursts(self, of_features: Floats, n_counts: Floats) -> Floats:
        """Return the size of the bursts of each row, given those of the features and their counts."""
        return of_features


@dataclass(frozen=True)
class Library(Reference):
    """A feature against the library size, which is the replicate's total times its factor."""

    factors: Floats
    name: str

    def sizes(self, counts: Floats) -> Floats:
        """Scale the totals."""
        totals = counts.sum(axis=0)
        return totals * self.factors * (totals.sum() / (totals @ self.factors))

    def counts(self, counts: Floats) -> Counts:
        """Make the sizes an offset, which no feature's own count moves."""
        n_features = len(counts)
        return Counts(
            counts, _AS_OFFSET * self.sizes(counts)[None], np.zeros(n_features, np.int64), np.zeros(n_features)
        )


@dataclass(frozen=True)
class Features(Reference):
    """A feature against the counts of some others: all, the controls, or those that have not changed."""

    members: Bools
    name: str

    def sizes(self, counts: Floats) -> Floats:
        """Scale the members' sum."""
        sums = self.members @ counts
        return sums * (counts.sum() / sums.sum())

    def counts(self, counts: Floats) -> Counts:
        """Sum the members. One of them is set against the rest, so a lone member cannot be tested."""
        weights = self.members.astype(np.float64)
        return Counts(counts, (weights @ counts)[None], np.zeros(len(counts), np.int64), weights)


@dataclass(frozen=True)
class Usage(Reference):
    """A feature against the rest of its table."""

    tables: Labels
    name: str = "the rest of its table"

    def counts(self, counts: Floats) -> Counts:
        """Sum each table. Features in none are set against an empty one, and so are not tested."""
        n_tables = len(self.tables.names)
        codes = self.tables.codes
        table_of = np.where(codes < 0, n_tables, codes)
        weights = (codes >= 0).astype(np.float64)
        members = sparse.csr_matrix((weights, (table_of, np.arange(len(codes)))), (n_tables + 1, len(codes)))
        return Counts(counts, members @ counts, table_of, weights)


@dataclass(frozen=True)
class Clades(Reference):
    """A branch against its siblings. Row k is the branch that leads to node k + 1."""

    matched: Matched
    name: str = "its siblings"

    def counts(self, counts: Floats) -> Counts:
        """Sum the counts up the tree."""
        parents = self.matched.tree.parents
        nodes = np.zeros((len(parents), counts.shape[1]))
        nodes[self.matched.leaves] = counts
        _sum_upwards(parents, nodes)
        return Counts(nodes[1:], nodes, parents[1:].copy(), np.ones(len(parents) - 1))

    def bursts(self, of_features: Floats, n_counts: Floats) -> Floats:
        """Average the bursts of each branch's leaves, by their counts."""
        sums = self.counts(np.column_stack([of_features * n_counts, n_counts])).counts
        return np.maximum(sums[:, 0] / np.maximum(sums[:, 1], 1.0), 1.0)


@kernel
def _sum_upwards(parents: Ints, nodes: Floats) -> None:
    """Add each row of ``nodes`` to its parent's. In preorder, going backwards finishes a node before its parent."""
    for node in range(len(parents) - 1, 0, -1):
        for i in range(nodes.shape[1]):
            nodes[parents[node], i] += nodes[node, i]
