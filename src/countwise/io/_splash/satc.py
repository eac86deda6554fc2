"""SPLASH's binary ``.satc`` files: one zstd stream of a header and prefix-coded records (see docs/splash.md)."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Ints, frozen
from ..._core.engine.block import MAX_COUNT
from ..._core.numerics.jit import kernel
from .._files.source import ZSTD_MAGIC, DamagedError, Source
from .._layout.table import narrowed
from .._parsing.grid import repeated_entry
from .counts import AnchorCounts, Label, decode, spell

#: The fields, in the order in which the header gives their widths. Decoded records have a row for each.
SAMPLE, BARCODE, ANCHOR, TARGET, COUNT = range(5)
_FIELD_NAMES = ("sample id", "barcode", "anchor", "target", "count")
_FIELD_ORDERS = (
    (SAMPLE, BARCODE, ANCHOR, TARGET, COUNT),
    (ANCHOR, TARGET, SAMPLE, BARCODE, COUNT),
    (TARGET, ANCHOR, SAMPLE, BARCODE, COUNT),
)
#: A first byte from here up gives the order of the fields. Older files lack that byte.
_ORDER_MARK = 128
_HEADER_BYTES = 10
_UNPACKED_AT_ONCE = 1 << 20
#: Records in a chunk, about: as many entries as OASIS takes in a batch.
CHUNK_RECORDS = 1 << 18


@dataclass(frozen=True)
class Header:
    """The order of the fields, their widths in bytes, the lengths of sequences in bases, and its own size."""

    order: tuple[int, ...]
    widths: tuple[int, ...]
    lengths: dict[int, int]
    size: int

    @classmethod
    def parse(cls, start: bytes, label: str) -> Header:
        """Read the first unpacked bytes of the file called ``label``."""
        is_marked = bool(start) and start[0] >= _ORDER_MARK
        size = _HEADER_BYTES if is_marked else _HEADER_BYTES - 1
        if len(start) < size:
            raise DamagedError(f"{label} is truncated: it ends inside its header. Copy it again.")
        order = start[0] - _ORDER_MARK if is_marked else 0
        *widths, barcode, anchor, target, _gap = start[size - 9 : size]
        lengths = {BARCODE: barcode, ANCHOR: anchor, TARGET: target}
        fits = max(widths) <= 8 and all(length <= 4 * widths[field] for field, length in lengths.items())
        if order >= len(_FIELD_ORDERS) or not (fits and anchor and target and widths[COUNT]):
            raise ValueError(
                f"{label}, header: the bytes {start[:size].hex(' ')} describe no .satc layout with sequences of up to "
                "32 bases. The file is damaged or of another kind; if SPLASH's satc_dump reads it, read that dump."
            )
        return cls(_FIELD_ORDERS[order], tuple(widths), lengths, size)

    def ends(self) -> Ints:
        """Return the byte of a record at which each field ends."""
        ends = np.empty(len(self.order), np.int64)
        ends[list(self.order)] = np.cumsum([self.widths[field] for field in self.order])
        return ends


@dataclass(frozen=True)
class SatcBin:
    """A ``.satc`` file. Its samples are ids."""

    source: Source
    header: Header

    @classmethod
    def open(cls, source: Source) -> SatcBin:
        """Read the header."""
        return cls(source, Header.parse(next(_unpacked(source, _HEADER_BYTES), b""), source.label))

    def chunks(self, *, again: bool = False) -> Iterator[AnchorCounts]:
        """Yield the counts a few anchors at a time, as a dump does. A run of one anchor is never cut."""
        for first, records in self._runs():
            yield self._counts(first, records)

    def _runs(self) -> Iterator[tuple[int, Array]]:
        """Yield about ``CHUNK_RECORDS`` records (fields x records) at a time, and the number of those before."""
        widths = np.array(self.header.widths)
        ends = self.header.ends()
        previous = np.zeros(len(widths), np.uint64)
        records = np.empty((len(widths), CHUNK_RECORDS), np.uint64)
        n_held = n_yielded = 0
        unread = b""
        at = self.header.size
        for piece in _unpacked(self.source, _UNPACKED_AT_ONCE):
            if n_yielded + n_held == 0 and any((unread + piece)[at : at + 1]):
                raise self._damaged(0, "the first record repeats bytes of a record before it")
            unread += piece
            while True:
                data = frozen(np.frombuffer(unread, np.uint8))
                at, n_held = _decode_records(data, at, widths, ends, previous, records, n_held)
                if n_held < records.shape[1]:
                    break
                n_whole = int(_run_starts(records[ANCHOR])[-1])
                if n_whole:
                    yield n_yielded, self._checked(n_yielded, records[:, :n_whole])
                n_yielded += n_whole
                n_held -= n_whole
                room = np.empty((len(widths), max(CHUNK_RECORDS, 2 * n_held)), np.uint64)
                room[:, :n_held] = records[:, n_whole:]
                records = room
            unread = unread[at:]
            at = 0
            if unread and unread[0] > ends.max():
                raise self._damaged(n_yielded + n_held, f"it repeats {unread[0]} bytes of a record of {ends.max()}")
        if unread:
            raise self._damaged(n_yielded + n_held, "the file ends inside this record")
        if n_held:
            yield n_yielded, self._checked(n_yielded, records[:, :n_held])

    def _checked(self, first: int, records: Array) -> Array:
        """Refuse sequences longer than the header says, and counts beyond the limit."""
        largest = {field: 4**length - 1 for field, length in self.header.lengths.items()} | {COUNT: MAX_COUNT - 1}
        for field, limit in largest.items():
            if int(records[field].max()) > limit:
                record = first + int(np.argmax(records[field] > np.uint64(limit)))
                raise self._damaged(record, f"its {_FIELD_NAMES[field]} is out of range")
        return records

    def _damaged(self, record: int, problem: str) -> DamagedError:
        return DamagedError(
            f"{self.source.label}, record {record + 1:,}: {problem}. The file is truncated or damaged: copy it again."
        )

    def _labels(self, records: Array) -> tuple[list[Label], Ints]:
        """Return the distinct samples or cells, and each record's place among them."""
        rows, ids = pd.factorize(records[SAMPLE])
        if not self.header.lengths[BARCODE]:
            return [Label(str(sample)) for sample in ids.tolist()], rows
        of_barcode, packed = pd.factorize(records[BARCODE])
        barcodes = decode(spell(packed, self.header.lengths[BARCODE]))
        rows, cells = pd.factorize(rows * len(barcodes) + of_barcode)
        return [Label(str(ids[cell // len(barcodes)]), barcodes[cell % len(barcodes)]) for cell in cells], rows

    def _counts(self, first: int, records: Array) -> AnchorCounts:
        """Arrange records as a matrix. ``first`` is the number of records before them."""
        places: Array | range = range(records.shape[1])
        if not _are_sorted(records[ANCHOR], records[TARGET]):
            places = np.lexsort((records[TARGET], records[ANCHOR]))
            records = np.take(records, places, axis=1)
        starts = np.append(_run_starts(records[ANCHOR], records[TARGET]), records.shape[1])
        n_pairs = len(starts) - 1
        labels, rows = self._labels(records)
        matrix = sparse.csc_matrix((narrowed(records[COUNT]), rows, starts), (len(labels), n_pairs)).tocsr()

        anchors = records[ANCHOR][starts[:-1]]
        is_new = np.append(True, anchors[1:] != anchors[:-1])
        anchors = spell(anchors[is_new], self.header.lengths[ANCHOR])
        targets = spell(records[TARGET][starts[:-1]], self.header.lengths[TARGET])
        counts = AnchorCounts(matrix, labels, anchors, targets, np.cumsum(is_new) - 1, np.arange(n_pairs))
        if not matrix.has_canonical_format:
            pairs = np.repeat(np.arange(n_pairs), np.diff(starts))
            _, later = repeated_entry(rows, pairs)
            entry = counts.describe_entry(rows[later], pairs[later])
            raise self._damaged(first + int(places[later]), f"a duplicate of the count of {entry}")
        matrix.eliminate_zeros()
        return counts


def is_satc(source: Source) -> bool:
    """Tell a ``.satc`` file by its name, or by a zstd stream that starts with its header."""
    if source.name.lower().endswith(".satc"):
        return True
    try:
        return _is_zstd(source) and bool(SatcBin.open(source))
    except ValueError:
        return False


def _is_zstd(source: Source) -> bool:
    with source.open_packed() as file:
        return file.read(len(ZSTD_MAGIC)) == ZSTD_MAGIC


def _unpacked(source: Source, size: int) -> Iterator[bytes]:
    """Yield the bytes of the zstd stream, also if the file was compressed once more."""
    if not _is_zstd(source):
        if not ZSTD_MAGIC.startswith(source.opening[: len(ZSTD_MAGIC)]):
            raise ValueError(f"{source.label}, byte 1: not a .satc file, which is a zstd stream. Is it a text dump?")
        stream = source.read()
        if not stream.startswith(ZSTD_MAGIC):
            raise DamagedError(f"{source.label} is truncated: it ends inside its header. Copy it again.")
        source = replace(source, open_packed=partial(io.BytesIO, stream))
    return source.pieces(size)


def _run_starts(*fields: Array) -> Ints:
    """Return the records that differ from the one before in any of some fields."""
    changes = np.logical_or.reduce([field[1:] != field[:-1] for field in fields])
    return np.flatnonzero(np.append(True, changes))


def _are_sorted(anchors: Array, targets: Array) -> bool:
    same_anchor = anchors[1:] == anchors[:-1]
    return not ((anchors[1:] < anchors[:-1]) | (same_anchor & (targets[1:] < targets[:-1]))).any()


@kernel
def _decode_records(
    data: Array, at: int, widths: Ints, ends: Ints, previous: Array, records: Array, n_held: int
) -> tuple[int, int]:
    """Append whole records from ``data[at:]`` to ``records``; return the new ``at`` and ``n_held``.

    It stops when ``records`` is full, and at a record that is cut or repeats more bytes than a record has.
    """
    size = ends.max()
    while n_held < records.shape[1] and at < len(data):
        repeated = np.int64(data[at])
        origin = at + 1 - repeated  # Where the record would start, had it been written in full.
        if repeated > size or origin + size > len(data):
            break
        for field in range(COUNT + 1):
            value = previous[field]
            n_new = min(ends[field] - repeated, widths[field])
            if n_new > 0:
                value = value >> np.uint64(8 * n_new) if n_new < 8 else np.uint64(0)
                for byte in range(np.uint64(origin + ends[field] - n_new), np.uint64(origin + ends[field])):
                    value = (value << np.uint64(8)) | np.uint64(data[byte])
                previous[field] = value
            records[field, n_held] = value
        at = int(origin + size)
        n_held += 1
    return at, n_held
