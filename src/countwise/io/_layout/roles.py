"""Sort the columns of a wide table into names, annotations and counts."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from ..._core.checks import alternatives, listing
from .._parsing.grid import quote
from . import words
from .columns import Columns, Role, role_of
from .measures import Measures, find_measures
from .naming import Naming, find_naming
from .strangers import Lineup, Verdict, judge_strangers, shape

logger = logging.getLogger("countwise")

#: So many additions do not all come out right by chance.
_TELLING_ADDITIONS = 12


@dataclass(frozen=True)
class Roles:
    """Which columns to read as what. Others are not read."""

    naming: Naming
    annotations: list[int]
    counts: list[int]
    #: Annotations that are known only by their first cells, and counts that may be annotations.
    guessed: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)
    measures: Measures | None = None


def assign_roles(columns: Columns) -> Roles:
    """Judge each column by itself, and then those that passed for counts beside each other."""
    _check_annotations(columns)
    naming = find_naming(columns)
    own = _own_roles(columns, naming)
    totals = _totals(columns, own[Role.COUNTS])
    candidates = _without(own[Role.COUNTS], totals)
    if not candidates:
        raise columns.header.error(
            len(columns.names) - 1, f"none of the columns holds counts: {listing(columns.names)}."
        )
    known = [*own[Role.ANNOTATION], *own[Role.TEXT], *totals]
    if measures := find_measures(columns, candidates):
        counts = measures.columns
        doubtful = list[int]()
        candidates = _without(candidates, measures.others)
    else:
        margins = _margins(columns, candidates)
        known = known + margins
        candidates = _without(candidates, margins)
        counts, doubtful = _true_counts(columns, candidates, known)
    annotations = sorted(known + _without(candidates, counts))
    _report(columns, _without(annotations, [*naming.positions, *own[Role.TEXT]]), doubtful)
    return Roles(naming, annotations, counts, own[Role.TEXT], doubtful, measures)


def _without(columns: Iterable[int], unwanted: Iterable[int]) -> list[int]:
    return sorted(set(columns).difference(unwanted))


def _check_annotations(columns: Columns) -> None:
    for name in columns.request.annotations:
        if name not in columns.names:
            label = columns.body.label
            raise ValueError(f"annotations names {name!r}, which {label} lacks. {alternatives(name, columns.names)}")


def _own_roles(columns: Columns, naming: Naming) -> dict[Role, list[int]]:
    own: dict[Role, list[int]] = {role: [] for role in Role}
    for k in range(len(columns.names)):
        if k not in (naming.column, naming.row_numbers):
            own[Role.ANNOTATION if k in naming.positions else role_of(columns, k)].append(k)
    return own


def _true_counts(columns: Columns, candidates: list[int], annotations: list[int]) -> tuple[list[int], list[int]]:
    """Return the candidates that are counts, and those of them that are in doubt."""
    verdicts = judge_strangers(Lineup(columns, candidates))
    counts = [k for k in candidates if verdicts.get(k) is not Verdict.ANNOTATION] or candidates
    texts = sorted(k for k in annotations if columns.is_text[k])
    counts = _without(counts, _beyond_text(Lineup(columns, counts), texts))
    return counts, [k for k in counts if verdicts.get(k) is Verdict.DOUBT]


def _totals(columns: Columns, counts: list[int]) -> list[int]:
    """Find totals. A sample may be called "Total" too, but is not at least the sum of the others in every row."""
    names = columns.names
    claimed = [k for k in counts if words.is_total(names[k]) and names[k] not in (*columns.request.column, "")]
    totals: list[int] = []
    for k in claimed:
        others = [other for other in counts if other != k and other not in totals]
        values = columns.body.numbers([k, *others])[1]
        if names[k] not in columns.listed and len(others) > 1 and (values[:, 0] >= values[:, 1:].sum(axis=1)).all():
            totals.append(k)
    return totals


def _margins(columns: Columns, counts: list[int]) -> list[int]:
    """Find a column that is exactly the sum of the others, whatever its heading, unless it is known for a sample."""
    if len(counts) < 3:
        return []
    values = columns.body.numbers(counts)[1]
    place = int(values.sum(axis=0).argmax())
    name = columns.names[counts[place]]
    own = values[:, place]
    if name in columns.listed or not own.any() or (2 * own != values.sum(axis=1)).any():
        return []
    others = (columns.names[k] for k in counts if k != counts[place])
    return [counts[place]] if is_margin(name, others, np.count_nonzero(values) - 2 * np.count_nonzero(own)) else []


def is_margin(name: str, others: Iterable[str], n_additions: int | np.integer) -> bool:
    """Say whether a row or column that equals the sum of the ``others`` is their total: not by chance, nor a clade."""
    if any(other.startswith((f"{name}|", f"{name};")) for other in others):
        return False
    return bool(n_additions >= _TELLING_ADDITIONS or (n_additions > 0 and (name == "All" or words.is_total(name))))


def _beyond_text(lineup: Lineup, texts: Sequence[int]) -> list[int]:
    """Annotations stand before or after the counts, so text among numbers means that some of those are no counts.

    Returns the columns that the sample sheet shows to be annotations, and asks about any others.
    """
    columns = lineup.columns
    counts = lineup.counts
    names = columns.names
    listed = columns.listed
    between = [k for k in texts if counts[0] < k < counts[-1] and names[k] not in columns.request.annotations]
    if not between or all(names[k] in listed for k in counts):
        return []
    runs = [list(run) for _, run in groupby(counts, lambda k: int(np.searchsorted(between, k)))]
    named = [run for run in runs if any(names[k] in listed for k in run)]
    if len(named) == 1:
        return [k for k in counts if k not in named[0]]
    culprits = [names[k] for k in _culprits(lineup, runs, between)]
    cure = f"pass annotations={culprits!r}" if culprits and all(culprits) else "name them in annotations="
    problem = (
        f"this column holds text ({quote(max(columns.body.column(between[-1]), key=len))}) between columns of numbers. "
        f"Correct it; or, if some columns are not counts, {cure}."
    )
    raise columns.header.error(between[-1], problem)


def _culprits(lineup: Lineup, runs: list[list[int]], between: list[int]) -> list[int]:
    """Return the columns that are no counts, or none if the evidence could name a real sample."""
    names = lineup.columns.names
    like_samples = {k for k in lineup.edges if lineup.follows_the_others(k)}
    with_core = [run for run in runs if not set(run).isdisjoint(lineup.core)]
    if len(with_core) > 1 or like_samples.issuperset(lineup.edges):
        # With samples on both sides, the text is a note, unless it is named like them and is a sample gone wrong.
        is_sample = {shape(names[k]) for k in lineup.core} & {shape(names[k]) for k in between}
        return [] if is_sample else between
    main = max(with_core or runs, key=len)
    others = _without(lineup.counts, main)
    is_clear = bool(with_core) or 2 * len(others) <= len(main)
    return others if is_clear and like_samples.isdisjoint(others) else []


def _report(columns: Columns, annotations: list[int], doubtful: list[int]) -> None:
    names = columns.names
    label = columns.body.label
    numeric = [names[k] for k in annotations if not columns.is_text[k] and names[k] not in columns.request.annotations]
    if numeric:
        is_usual = {words.plain(name) for name in numeric} <= {"length"}
        is_located = columns.located and all(words.heads_location(name) for name in numeric)
        level = logging.INFO if is_usual or is_located else logging.WARNING
        logger.log(level, "%s: took %s for annotations, not for counts.", label, listing(numeric))
    if doubtful:
        logger.warning(
            "%s: took %s for counts, though unlike the other columns. Name any that is no %s in annotations=.",
            label,
            listing(names[k] for k in doubtful),
            "feature" if columns.of_samples else "sample",
        )
