"""The counts of some anchors, in the one form that dumps and binary files are both read into."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Ints
from .._layout.table import narrowed
from . import sequences


class Label(NamedTuple):
    """A sample or a cell as a file spells it: the sample's name or id, and a barcode if there is one."""

    sample: str
    barcode: str = ""


@dataclass(frozen=True)
class AnchorCounts:
    """Labels x pairs of anchor and target, with the pairs in sorted order. Sequences are letters."""

    matrix: sparse.csr_matrix
    labels: Sequence[Label]
    #: Sorted and distinct.
    anchors: Array
    #: In any order, and not always distinct.
    targets: Array
    #: Each pair's row of ``anchors``.
    of_anchor: Ints
    #: Each pair's row of ``targets``.
    of_target: Ints

    def select(self, wanted: Bools) -> AnchorCounts:
        """Keep the anchors that are ``wanted``."""
        if wanted.all():
            return self
        pairs = np.flatnonzero(wanted[self.of_anchor])
        return replace(
            self,
            matrix=self.matrix[:, pairs],
            anchors=self.anchors[wanted],
            targets=self.targets[self.of_target[pairs]],
            of_anchor=(np.cumsum(wanted) - 1)[self.of_anchor[pairs]],
            of_target=np.arange(len(pairs)),
        )

    def among(self, listed: Array | None) -> AnchorCounts:
        """Keep the anchors that are among the sorted byte strings ``listed``, or all for ``None``."""
        if listed is None:
            return self
        anchors = sequences.as_strings(self.anchors)
        return self.select(listed[np.searchsorted(listed, anchors).clip(max=len(listed) - 1)] == anchors)

    def on_rows(self, rows: Mapping[Label, int]) -> sparse.csr_matrix:
        """Return the counts with each label in its place among ``rows``, which may have further labels."""
        places = np.array([rows[label] for label in self.labels], np.int64)
        order = np.argsort(places)
        matrix = self.matrix if (np.diff(places) > 0).all() else self.matrix[order]
        lengths = np.zeros(len(rows) + 1, np.int64)
        lengths[places[order] + 1] = np.diff(matrix.indptr)
        return sparse.csr_matrix((matrix.data, matrix.indices, np.cumsum(lengths)), (len(rows), matrix.shape[1]))

    def features(self) -> pd.DataFrame:
        """Name and annotate the pairs."""
        targets, places = sequences.sort_distinct(self.targets)
        joined = np.hstack([self.anchors[self.of_anchor], self.targets[self.of_target]])
        joined[:, self.anchors.shape[1] - 1] = ord("_")
        var = pd.DataFrame(index=sequences.sorted_index(joined))
        var["anchor"] = pd.Categorical.from_codes(self.of_anchor, sequences.sorted_index(self.anchors))
        var["target"] = pd.Categorical.from_codes(places[self.of_target], sequences.sorted_index(targets))
        return var

    def describe_entry(self, row: int, pair: int) -> str:
        """Name one count for a message."""
        [anchor] = sequences.decode(self.anchors[[self.of_anchor[pair]]])
        [target] = sequences.decode(self.targets[[self.of_target[pair]]])
        return f"sample {'_'.join(filter(None, self.labels[row]))!r}, anchor {anchor} and target {target}"


def number_pairs(anchors: Array, targets: Array, n_targets: int) -> tuple[Array, Ints, Ints]:
    """Return the place of each row's pair among the sorted, distinct pairs, and their anchors and targets."""
    places, keys = pd.factorize(anchors.astype(np.int64) * n_targets + targets, sort=True)
    return places.astype(np.int32), *np.divmod(keys, n_targets)


def first_repeated(rows: Array, pairs: Array) -> int:
    """Return the first entry whose row and pair an earlier entry has too."""
    return int(pd.MultiIndex.from_arrays([rows, pairs]).duplicated().argmax())


def merge(parts: Sequence[tuple[str, AnchorCounts]]) -> AnchorCounts:
    """Join counts, each given with the name of its file. They may share anchors, but not entries."""
    files, pieces = zip(*parts, strict=True)
    if len(pieces) == 1:
        return pieces[0]
    anchors, of_anchor = _pool([piece.anchors for piece in pieces], [piece.of_anchor for piece in pieces])
    targets, of_target = _pool([piece.targets for piece in pieces], [piece.of_target for piece in pieces])
    new_pair, of_anchor, of_target = number_pairs(of_anchor, of_target, len(targets))
    labels = list(dict.fromkeys(label for piece in pieces for label in piece.labels))
    row_of = {label: row for row, label in enumerate(labels)}

    entries = sparse.hstack([piece.on_rows(row_of) for piece in pieces], format="csr").tocoo()
    pairs = new_pair[entries.col]
    matrix = sparse.csr_matrix((narrowed(entries.data), (entries.row, pairs)), (len(labels), len(of_anchor)))
    merged = AnchorCounts(matrix, labels, anchors, targets, of_anchor, of_target)
    if matrix.nnz < entries.nnz:
        later = first_repeated(entries.row, pairs)
        earlier = np.argmax((entries.row == entries.row[later]) & (pairs == pairs[later]))
        ends = np.cumsum([piece.matrix.shape[1] for piece in pieces])
        first, second = (files[k] for k in np.searchsorted(ends, entries.col[[earlier, later]], side="right"))
        raise ValueError(
            f"{second}: a duplicate of the count of {merged.describe_entry(entries.row[later], pairs[later])} "
            f"in {first}. Read each bin of one run once."
        )
    return merged


def _pool(letters: Sequence[Array], codes: Sequence[Ints]) -> tuple[Array, Array]:
    """Return the distinct sequences of several lists, and where each list's codes now point."""
    distinct, places = sequences.sort_distinct(sequences.stack(letters))
    offsets = np.cumsum([0, *map(len, letters)])
    return distinct, np.concatenate([places[own + offset] for own, offset in zip(codes, offsets, strict=False)])
