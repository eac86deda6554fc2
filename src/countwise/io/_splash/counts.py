"""The counts of some anchors, in the one form that dumps and binary files are both read into.

Sequences are held as *letters*: rows of bytes, filled up with NULs, of which every row has at least one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Indices, Ints
from ..._core.numerics.jit import kernel
from .._layout.table import names_index, narrowed
from .._parsing.grid import repeated_entry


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
        anchors = _as_strings(self.anchors)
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
        targets, places = sort_distinct(self.targets)
        joined = np.hstack([self.anchors[self.of_anchor], self.targets[self.of_target]])
        joined[:, self.anchors.shape[1] - 1] = ord("_")
        var = pd.DataFrame(index=_sorted_index(joined))
        var["anchor"] = pd.Categorical.from_codes(self.of_anchor, _sorted_index(self.anchors))
        var["target"] = pd.Categorical.from_codes(places[self.of_target], _sorted_index(targets))
        return var

    def describe_entry(self, row: int, pair: int) -> str:
        """Name one count for a message."""
        [anchor] = decode(self.anchors[[self.of_anchor[pair]]])
        [target] = decode(self.targets[[self.of_target[pair]]])
        return f"sample {'_'.join(filter(None, self.labels[row]))!r}, anchor {anchor} and target {target}"


def number_pairs(anchors: Array, targets: Array, n_targets: int) -> tuple[Array, Ints, Ints]:
    """Return the place of each row's pair among the sorted, distinct pairs, and their anchors and targets."""
    places, keys = pd.factorize(anchors.astype(np.int64) * n_targets + targets, sort=True)
    return places.astype(np.int32), *np.divmod(keys, n_targets)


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
        earlier, later = repeated_entry(entries.row, pairs)
        ends = np.cumsum([piece.matrix.shape[1] for piece in pieces])
        first, second = (files[k] for k in np.searchsorted(ends, entries.col[[earlier, later]], side="right"))
        raise ValueError(
            f"{second}: a duplicate of the count of {merged.describe_entry(entries.row[later], pairs[later])} "
            f"in {first}. Read each bin of one run once."
        )
    return merged


def _pool(letters: Sequence[Array], codes: Sequence[Ints]) -> tuple[Array, Array]:
    """Return the distinct sequences of several lists, and where each list's codes now point."""
    distinct, places = sort_distinct(stack(letters))
    offsets = np.cumsum([0, *map(len, letters)])
    return distinct, np.concatenate([places[own + offset] for own, offset in zip(codes, offsets, strict=False)])


#: The letters that a sequence may hold, and the NUL that fills its row.
ALPHABET = b"ACGTNacgtn\0"

#: The letters that each value of a packed byte stands for.
_FOUR_BASES = np.array(list(map(bytes, product(b"ACGT", repeat=4)))).view(np.uint32)
_TWO_BITS = np.array([b"ACGT".find(byte) for byte in range(256)], np.int64)
_MOST_PACKED = 31
_ROWS_AT_ONCE = 1 << 14
#: Not a line end, which a quoted cell of a sample sheet may hold.
_SEPARATOR = "\x1e"


def spell(packed: Array, length: int) -> Array:
    """Turn numbers with two bits a base, the first base highest, into letters."""
    bases = _FOUR_BASES.take(packed.astype(">u8").view(np.uint8)).view(np.uint8).reshape(len(packed), 32)
    return np.pad(bases[:, 32 - length :], ((0, 0), (0, 1)))


@kernel
def _pack_bases(letters: Array, two_bits: Ints, keys: Ints) -> bool:
    """Turn each row but its last byte into a number that sorts alike, unless it holds other letters than ACGT."""
    for row in range(len(letters)):
        key = np.int64(0)
        for at in range(letters.shape[1] - 1):
            if two_bits[letters[row, at]] < 0:
                return False
            key = key * 4 + two_bits[letters[row, at]]
        keys[row] = key
    return True


def _as_strings(letters: Array) -> Array:
    """View letters as one byte string a row."""
    return np.ascontiguousarray(letters).view(f"S{letters.shape[1]}")[:, 0]


def sort_distinct(letters: Array) -> tuple[Array, Indices]:
    """Return the distinct rows in sorted order, and each row's place among them."""
    keys: Array = np.empty(len(letters), np.int64)
    if letters.shape[1] - 1 > _MOST_PACKED or not _pack_bases(letters, _TWO_BITS, keys):
        keys = _as_strings(letters)
    if (keys[1:] > keys[:-1]).all():
        return letters, np.arange(len(letters), dtype=np.int32)
    order = np.argsort(keys)
    keys = keys[order]
    is_new = np.append(True, keys[1:] != keys[:-1])
    places = np.empty(len(order), np.int32)
    places[order] = np.cumsum(is_new) - 1
    return letters[order[is_new]], places


def stack(parts: Sequence[Array]) -> Array:
    """Join letters of any widths, top to bottom."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])


def encode(names: Sequence[str]) -> Array:
    """Turn text into letters."""
    strings = np.array([name.encode() for name in names], "S")
    width = strings.itemsize + 1
    return strings.astype(f"S{width}").view(np.uint8).reshape(len(names), width)


def decode(letters: Array) -> list[str]:
    """Turn letters into text."""
    names: list[str] = []
    for start in range(0, len(letters), _ROWS_AT_ONCE):
        rows = letters[start : start + _ROWS_AT_ONCE].copy()
        rows[:, -1] = ord(_SEPARATOR)
        names += rows.tobytes().replace(b"\0", b"").decode().split(_SEPARATOR)[:-1]
    return names


def _sorted_index(letters: Array) -> pd.Index:
    """Make an index of sorted, distinct sequences."""
    index = names_index(decode(letters))
    _ = index.is_monotonic_increasing  # Having seen that they rise, pandas need not hash them to know them distinct.
    return index


def fingerprints(letters: Array) -> Array:
    """Return 64 evenly spread bits for each row, whatever the width to which it is filled up."""
    words = np.pad(letters, ((0, 0), (0, -letters.shape[1] % 8))).view(np.uint64)
    # pandas hashes 0 to 0, so the filling adds nothing. Odd weights tell the words' places apart.
    weights = pd.util.hash_array(np.arange(words.shape[1], dtype=np.uint64)) | np.uint64(1)
    return pd.util.hash_array(words.ravel()).reshape(words.shape) @ weights
