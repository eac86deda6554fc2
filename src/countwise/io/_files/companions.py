"""Find the files that go with a matrix: its barcodes, its features and the positions of its spots."""

from __future__ import annotations

import logging
import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from .source import Source, is_hidden, open_source, unpacked_name

logger = logging.getLogger("countwise")

_TABLE_ENDINGS = ("tsv", "txt", "csv", "bed", "parquet", "mtx_cols", "mtx_rows")
_MATRIX_WORD = re.compile(r"matrix|\.(mtx|h5|hdf5)$|mtx", re.IGNORECASE)
#: Words that differ between the files of one sample.
_NOISE = frozenset(
    {"count", "counts", "sparse", "dge", "umi", "expression", "feature", "bc", "cell", "filtered", "raw"}
)


@dataclass(frozen=True)
class CompanionKind:
    """What a file is for. Its name is the matrix's, with one of these ``words`` in place of "matrix"; best first."""

    usual_name: str
    words: tuple[str, ...]
    #: Whether the samples of a study may share one such file.
    may_be_shared: bool = True


CELLS = CompanionKind(
    "barcodes.tsv",
    (
        r"barcodes?(?!\.prefix)",
        "cell_metadata",
        "(?<=quants_mat_)rows",
        "col_?names",
        "(?<!quants_mat_)cols",
        "cells?(_?(names|ids))?",
        "samples",
    ),
)
FEATURES = CompanionKind(
    "features.tsv",
    (
        "features?",
        r"(all_)?genes?(?!\.names)",
        "peaks",
        "(?<=quants_mat_)cols",
        "(gene|feature|row)_?names",
        "(?<!quants_mat_)rows",
    ),
)
SYMBOLS = CompanionKind("genes.names.txt", (r"genes\.names",), may_be_shared=False)
PREFIXES = CompanionKind("barcodes.prefix.txt", (r"barcodes\.prefix",), may_be_shared=False)
CENTROIDS = CompanionKind("cells.csv", ("cells",), may_be_shared=False)
POSITIONS = CompanionKind("tissue_positions.csv", ("(spatial_)?tissue_positions(_list)?",), may_be_shared=False)


def neighbours(source: Source, wanted: Callable[[str], object], *folders: str) -> list[Source]:
    """List the files with ``wanted`` names in folders relative to that of ``source``, on disk or in its archive."""
    if source.on_disk is None:
        places = {posixpath.normpath(source.path.parent / folder) for folder in folders}
        named = [file for file in source.siblings if wanted(file.name) and not is_hidden(file.path)]
        return [file for file in named if str(file.path.parent) in places]
    found = []
    for folder in folders:
        place = Path(os.path.normpath(source.on_disk.parent / folder))
        names = sorted(os.listdir(place)) if place.is_dir() and os.access(place, os.R_OK) else []
        paths = [place / name for name in names if wanted(unpacked_name(name)) and not is_hidden(Path(name))]
        found += [open_source(path) for path in paths if path.is_file()]
    return found


def _tokens(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", text.casefold()))


def _key_of_matrix(matrix: Source) -> tuple[str, ...]:
    return _tokens(_MATRIX_WORD.sub(" ", matrix.name))


@lru_cache(maxsize=1 << 14)
def _keys(name: str, kind: CompanionKind) -> tuple[tuple[int, tuple[str, ...]], ...]:
    """Return what is left of a file's name without a word that tells its kind, and the rank of word and ending."""
    stem, _, ending = name.lower().rpartition(".")
    if ending not in _TABLE_ENDINGS:
        return ()
    stem += "." + ending.removeprefix("mtx_") if ending.startswith("mtx_") else ""
    keys = []
    for rank, word in enumerate(kind.words):
        for found in re.finditer(f"{word}(?![a-z])", stem):
            rest = _MATRIX_WORD.sub(" ", f"{stem[: found.start()]} {stem[found.end() :]}")
            keys.append((rank * len(_TABLE_ENDINGS) + _TABLE_ENDINGS.index(ending), _tokens(rest)))
    return tuple(keys)


def is_companion(file: Source) -> bool:
    """Say whether a file is named like one that goes with a matrix."""
    return any(_keys(file.name, kind) for kind in (CELLS, FEATURES, SYMBOLS, PREFIXES, POSITIONS))


def is_own(file: Source, matrix: Source, kind: CompanionKind) -> bool:
    """Say whether a file is named for just this matrix."""
    return any(key == _key_of_matrix(matrix) for _, key in _keys(file.name, kind))


def companion(matrix: Source, kind: CompanionKind) -> Source | None:
    """Return the file named for this matrix, else one named for a part of its name, else the only one unclaimed."""
    near = neighbours(matrix, lambda name: _keys(name, kind), ".")
    wanted = _key_of_matrix(matrix)
    named = [(rank, key, file) for file in near for rank, key in _keys(file.name, kind)]
    if own := [(rank, file) for rank, key, file in named if key == wanted]:
        return min(own, key=lambda found: found[0])[1]
    telling = set(wanted) - _NOISE
    within = [(-len(set(key) & set(wanted)), rank, file) for rank, key, file in named if set(key) - _NOISE <= telling]
    if not kind.may_be_shared:
        within = [(0, rank, file) for rank, key, file in named if set(key) - _NOISE == telling]
    if within:
        return min(within, key=lambda found: found[:2])[2]
    return _unclaimed(matrix, kind, near) if kind.may_be_shared else None


def _unclaimed(matrix: Source, kind: CompanionKind, near: list[Source]) -> Source | None:
    """GEO names a shared file after the series, and the matrices after their samples."""
    claimed = {_key_of_matrix(file) for file in neighbours(matrix, lambda name: name.lower().endswith(".mtx"), ".")}
    other = FEATURES if kind is CELLS else CELLS
    spare = []
    for file in near:
        keys = [key for _, key in _keys(file.name, kind)]
        all_keys = [*keys, *(key for _, key in _keys(file.name, other))]
        if keys and not claimed.intersection(all_keys) and not any(token.startswith("gsm") for token in keys[0]):
            spare.append(file)
    if len(spare) != 1:
        return None
    logger.log(
        logging.WARNING if kind is CELLS else logging.INFO, "%s: took names from %s.", matrix.label, spare[0].name
    )
    return spare[0]


def required_companion(matrix: Source, kind: CompanionKind) -> Source:
    """Return a file without which the matrix cannot be read."""
    if (found := companion(matrix, kind)) is None:
        prefix = re.sub(r"matrix\.mtx$|mtx$", "", matrix.name, flags=re.IGNORECASE)
        prefix = prefix if prefix != matrix.name else ""
        raise FileNotFoundError(
            f"{matrix.label} needs {prefix}{kind.usual_name} (or .gz) beside it, to name its counts."
        )
    return found
