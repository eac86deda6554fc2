"""Match the samples of a table to the rows of a sample sheet, whose names often differ in a regular way."""

from __future__ import annotations

import re
import unicodedata
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence

_ENDINGS = re.compile(
    r"(\.(gz|bz2|xz|txt|tsv|csv|tab|xlsx|out|counts?|htseq|featurecounts|bam|sam|cram|sorted|fastq|fq|mpa|zst|parquet))+$",
    re.IGNORECASE,
)


def without_endings(name: str) -> str:
    """Strip the endings of file formats, unless nothing else is left."""
    return _ENDINGS.sub("", name) or name


def match_exactly(names: Sequence[str], keys: Sequence[str]) -> dict[int, int]:
    """Map the place of each name to that of the equal key."""
    places = {unicodedata.normalize("NFC", key): place for place, key in enumerate(keys) if key}
    found = (places.get(name if name.isascii() else unicodedata.normalize("NFC", name)) for name in names)
    return {place: key for place, key in enumerate(found) if key is not None}


def match_loosely(names: Sequence[str], keys: Sequence[str]) -> dict[int, int]:
    """Match names that differ by folders, file endings, R's respelling or a tail, if that is beyond doubt.

    Every name or every key must find exactly one partner, and no two may find the same.
    """
    reduced = [_reduce(name) for name in names], [_reduce(key) for key in keys]
    for pairs in (_equal(*reduced), _extending(*reduced), [pair[::-1] for pair in _extending(*reduced[::-1])]):
        left, right = Counter(pair[0] for pair in pairs), Counter(pair[1] for pair in pairs)
        if len(pairs) == len(left) == len(right) == min(len(names), len(keys)):
            return dict(pairs)
    return {}


def _reduce(name: str) -> str:
    """Drop folders and endings, and undo what R's ``make.names`` does: ``1-a`` and ``X1.a`` both give ``1.a``."""
    stem = without_endings(name)
    if stem != name:
        stem = re.split(r"[/\\]", stem)[-1]
    return re.sub(r"[\W_]", ".", re.sub(r"^X(?=\d)", "", stem)).casefold()


def _equal(names: Sequence[str], keys: Sequence[str]) -> list[tuple[int, int]]:
    if len(set(keys)) < len(keys):
        return []
    return list(match_exactly(names, keys).items())


def _extending(short: Sequence[str], long: Sequence[str]) -> list[tuple[int, int]]:
    """Pair names with those that go on after a separator, or that all go on with the same word."""
    order = sorted(range(len(long)), key=long.__getitem__)
    ordered = [long[place] for place in order]
    found: list[tuple[int, int, str]] = []
    for place, name in enumerate(short):
        start, stop = bisect_left(ordered, name), bisect_left(ordered, name + "\U0010ffff")
        if not name or len(found) > 20 * (len(short) + len(long)):
            return []
        found += [(place, order[k], ordered[k][len(name) :]) for k in range(start, stop)]
    separated = [(place, other) for place, other, tail in found if tail.startswith(".")]
    tails = Counter(tail for _, _, tail in found if tail[:1].isalpha())
    if separated or not tails:
        return separated
    word, n_with_word = tails.most_common(1)[0]
    return [(place, other) for place, other, tail in found if tail == word and n_with_word > 1]
