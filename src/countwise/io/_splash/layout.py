"""Recognise the layouts of a dump."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .._formats.base import Candidate
from .._formats.biom import is_json
from .._layout import words
from .._parsing.grid import Grid

_BASES = re.compile("[ACGTN]+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d[\d.,eE+-]*")
_LAYOUTS = {
    3: ("count", "sequence", "sample"),
    4: ("sample", "anchor", "target", "count"),
    5: ("sample", "barcode", "anchor", "target", "count"),
}


@dataclass(frozen=True)
class Layout:
    """What each column of a dump holds, and the line on which its rows start."""

    columns: list[str]
    first_line: int


def find_layout(head: Grid, *, sure: bool) -> Layout | None:
    """Recognise a dump. Unless ``sure`` that it is one, a header must name anchors, and sequences must be long."""
    above: list[str] = []
    faulty: int | None = None
    for row in range(min(len(head), 20)):
        cells = head.row(row) if head.used[row] < 20 else []
        names = [_role(cell) for cell in cells]
        if {"sample", "anchor", "target", "count"} <= set(names):
            return Layout(names, int(head.lines[row]) + 1)
        columns = _LAYOUTS.get(len(cells), ())
        found = dict(zip(columns, cells, strict=False))
        sequence = found.get("sequence") or found.get("anchor", "") + found.get("target", "")
        if columns and _NUMBER.fullmatch(found["count"]) and _BASES.fullmatch(sequence):
            if not sure and not _is_telling(sequence, above, len(cells), head.separator):
                return None
            return Layout(list(columns), int(head.lines[row if faulty is None else faulty]))
        if head.commented[row]:
            continue
        # A row with sequences or as many cells as a row is no title, and must not be skipped for being faulty.
        is_row = any(_BASES.fullmatch(cell) and len(cell) > 1 for cell in cells[1:])
        if is_row or (columns and any(map(_NUMBER.fullmatch, cells))):
            faulty = row if faulty is None else faulty
        elif faulty is None:
            above = cells
    return None


def _is_telling(sequence: str, above: list[str], width: int, separator: str) -> bool:
    """Tell a dump from a table of guides or other sequences, by its first row and the line above."""
    if len(above) >= width - 1:
        return any("anchor" in cell.lower() for cell in above)
    return len(sequence) >= (32 if width == 3 and separator != " " else 4)


def are_dumps(files: Sequence[Candidate], anchor_length: int | None) -> bool:
    """Say whether files of unknown kind are dumps, by the user's word, their names or the first few's rows."""
    if any(file.source.name.lower().endswith(".mtx") for file in files):
        return False
    if anchor_length is not None or any(file.source.name.endswith(".dump") for file in files):
        return all(file.hdf5_keys is None for file in files[:3])
    return any(map(_looks_like_a_dump, files[:3]))


def _looks_like_a_dump(file: Candidate) -> bool:
    try:
        return file.hdf5_keys is None and not is_json(file) and find_layout(file.cells.head, sure=False) is not None
    except MemoryError:
        raise
    except (ValueError, ImportError):  # The file's own reader reports it.
        return False


def _role(heading: str) -> str:
    word = words.plain(heading)
    if word in ("barcode", "cellbarcode", "cbc"):
        return "barcode"
    return "sample" if words.heads_samples(heading) else "count" if words.heads_counts(heading) else word
