"""Sort the columns of a wide table into names, annotations and counts.

A column of numbers under an unfamiliar heading may be an annotation, and is judged beside the other counts.
"""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np

from ..._core.arrays import Array
from ..._core.checks import alternatives, listing
from .._parsing.grid import DOUBTFUL, NEGATIVE, quote
from . import words
from .columns import Columns, NameColumns, Role, find_naming, role_of
from .measures import Measures, find_measures

logger = logging.getLogger("countwise")

#: So many additions do not all come out right by chance.
_TELLING_ADDITIONS = 12


@dataclass(frozen=True)
class Roles:
    """Which columns to read as what. Others are not read."""

    naming: NameColumns
    annotations: list[int]
    counts: list[int]
    #: Annotations that are known only by their first cells, and counts that may be annotations.
    guessed: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)
    measures: Measures | None = None


def assign_roles(columns: Columns) -> Roles:
    """Judge each column by itself, and then those that passed for counts beside each other."""
    for name in columns.request.annotations:
        if name not in columns.names:
            label = columns.body.label
            raise ValueError(f"annotations names {name!r}, which {label} lacks. {alternatives(name, columns.names)}")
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


def _own_roles(columns: Columns, naming: NameColumns) -> dict[Role, list[int]]:
    own: dict[Role, list[int]] = {role: [] for role in Role}
    for k in range(len(columns.names)):
        if k not in (naming.column, naming.row_numbers):
            own[Role.ANNOTATION if k in naming.positions else role_of(columns, k)].append(k)
    return own


def _true_counts(columns: Columns, candidates: list[int], annotations: list[int]) -> tuple[list[int], list[int]]:
    """Return the candidates that are counts, and those of them that are in doubt."""
    roles = _judge_outer_columns(NumericColumns(columns, candidates))
    counts = [k for k in candidates if roles.get(k) is not Role.ANNOTATION] or candidates
    texts = sorted(k for k in annotations if columns.is_text[k])
    counts = _without(counts, _beyond_text(NumericColumns(columns, counts), texts))
    return counts, [k for k in counts if roles.get(k) is Role.DOUBT]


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


def _beyond_text(numbers: NumericColumns, texts: Sequence[int]) -> list[int]:
    """Annotations stand before or after the counts, so text among numbers means that some of those are no counts.

    Returns the columns that the sample sheet shows to be annotations, and asks about any others.
    """
    columns = numbers.columns
    counts = numbers.counts
    names = columns.names
    listed = columns.listed
    between = [k for k in texts if counts[0] < k < counts[-1] and names[k] not in columns.request.annotations]
    if not between or all(names[k] in listed for k in counts):
        return []
    runs = [list(run) for _, run in groupby(counts, lambda k: int(np.searchsorted(between, k)))]
    named = [run for run in runs if any(names[k] in listed for k in run)]
    if len(named) == 1:
        return [k for k in counts if k not in named[0]]
    non_counts = [names[k] for k in _non_counts(numbers, runs, between)]
    cure = f"pass annotations={non_counts!r}" if non_counts and all(non_counts) else "name them in annotations="
    problem = (
        f"this column holds text ({quote(max(columns.body.column(between[-1]), key=len))}) between columns of numbers. "
        f"Correct it; or, if some columns are not counts, {cure}."
    )
    raise columns.header.error(between[-1], problem)


def _non_counts(numbers: NumericColumns, runs: list[list[int]], between: list[int]) -> list[int]:
    """Return the columns that are no counts, or none if the evidence could name a real sample."""
    names = numbers.columns.names
    like_samples = {k for k in numbers.edges if numbers.follows_the_others(k)}
    with_core = [run for run in runs if not set(run).isdisjoint(numbers.core)]
    if len(with_core) > 1 or like_samples.issuperset(numbers.edges):
        # With samples on both sides, the text is a note, unless it is named like them and is a sample gone wrong.
        is_sample = {shape(names[k]) for k in numbers.core} & {shape(names[k]) for k in between}
        return [] if is_sample else between
    main = max(with_core or runs, key=len)
    others = _without(numbers.counts, main)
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


#: Annotations stand before or after the counts, so only this many columns at each end are judged.
_EDGE = 30
_ENOUGH_ROWS = 20
_CONTROL = re.compile(
    r"(?i).*(?<![a-z])(input|plasmid|pdna|library|initial|final|baseline|blank|ntc|water|h2o|mock|neg(ative)?|"
    r"pos(itive)?|control|ctrl|(un)?treated|vehicle|dmso|wt|ko|igg|pool(ed)?|undetermined|zymo|ref(erence)?)(?![a-z]).*"
)
_NO_TAXON = re.compile(r"(?i)(un(assigned|classified|known|identified|mapped)|others?|na|root|no ?hit)\b.*|.*(;|__).*")
_QUANTITY = re.compile(
    r"(?i)(.*[^a-z])?(rank|score|tier|length|len|width|size|exons?|introns?|isoforms|transcripts|gc|pct|percent|id|"
    r"index|version|distance|dist|position|pos|start|end|offset|p(val(ue)?|adj)|qval(ue)?|fdr|log2?fc|fold|mean|median|"
    r"max|min|sd|var(iance)?|mappability|coverage|depth|prevalence|year|month|plot|ph|weight|bmi|temperature|"
    r"n(count|feature|genes?|umis?))([^a-z].*)?|(n|num|number|total)[ ._][a-z].*"
)


def shape(heading: str) -> str:
    """Reduce a heading to its pattern, which the samples of a study share: ``WT_rep12`` gives ``a_a9``."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", heading))


@dataclass(frozen=True)
class NumericColumns:
    """The columns that passed for ``counts``, of which the ``core`` are beyond doubt."""

    columns: Columns
    counts: Sequence[int]

    @cached_property
    def edges(self) -> list[int]:
        """The columns near either end."""
        return sorted({*self.counts[:_EDGE], *self.counts[-_EDGE:]})

    @cached_property
    def kind(self) -> words.Kind | None:
        """The kind of name that heads the columns: one of features if rows are samples, or else barcodes."""
        headings = [self.columns.names[k] for k in self.counts]
        if self.columns.of_samples:
            return words.kind_of(headings, sure=True)
        return words.BARE_BARCODES if words.BARE_BARCODES.describes(headings) else None

    @cached_property
    def family(self) -> list[int]:
        """The columns with a number in a heading of a shared pattern, such as ``ctrl_1`` and ``drug_2``."""
        names = self.columns.names
        # Gene symbols have numbers and patterns by chance, so features must share their letters too.
        pattern = (lambda name: re.sub(r"\d+", "9", name)) if self.columns.of_samples else shape
        patterns = {k: pattern(names[k]) for k in self.edges if words.is_numbered(names[k])}
        sizes = Counter(patterns.values())
        least = max(len(self.edges) / 2, 2) if self.columns.of_samples else 2
        return [k for k, found in patterns.items() if sizes[found] >= least]

    @cached_property
    def on_sheet(self) -> list[int]:
        """The columns that a sample sheet describes. A bare list of names singles some out, and is no sheet."""
        sheet = self.columns.request.metadata
        if sheet is None or sheet.is_list:
            return []
        return [k for k in self.counts if self.columns.names[k] in self.columns.listed]

    @cached_property
    def core(self) -> list[int]:
        """The columns that are certainly counts, in order."""
        if self.kind is not None:
            return [k for k in self.edges if self.kind.matches(self.columns.names[k])]
        return sorted({*self.on_sheet, *self.family})

    @cached_property
    def _shapes(self) -> set[str]:
        return {shape(self.columns.names[k]) for k in self.core[:_EDGE] + self.core[-_EDGE:]}

    def is_named_apart(self, k: int) -> bool:
        """Say whether there is a core, and a heading has neither its pattern nor its first letters."""
        name = self.columns.names[k]
        if self.columns.of_samples:
            return bool(self.core)
        is_akin = (
            name.isdigit()
            or shape(name) in self._shapes
            or any(self.columns.names[c][:3] == name[:3] for c in self.core[:_EDGE])
        )
        return bool(self.core) and not is_akin

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        return self.columns.body.reals(self.edges)

    def values(self, k: int) -> Array:
        """Return the first values of a column."""
        return self._cells[1][:, self.edges.index(k)]

    def peers(self, k: int) -> list[int]:
        """Return the columns to compare one with."""
        return [other for other in self.edges if other != k and (other in self.core or len(self.core) < 2)]

    def share_of_non_counts(self, k: int) -> float:
        """Return the share of a column's first cells that are fractions or negative."""
        cell_kinds = self._cells[0][:, self.edges.index(k)]
        return float(((cell_kinds > DOUBTFUL) & (cell_kinds <= NEGATIVE)).sum() / max(len(cell_kinds), 1))

    def follows_the_others(self, k: int) -> bool | None:
        """Say whether a column is high where the samples are, as they are among themselves; ``None`` if unclear."""
        places = [self.edges.index(other) for other in self.peers(k)]
        if self.columns.of_samples or len(places) < 2 or len(self.columns.body) < _ENOUGH_ROWS:
            return None
        logs = np.log1p(self._cells[1][:, places].clip(0))
        usual = _correlation(logs[:, ::2].mean(axis=1), logs[:, 1::2].mean(axis=1))
        own = _correlation(np.log1p(self.values(k).clip(0)), logs.mean(axis=1))
        if usual < 0.5:
            return None
        return True if own > 0.7 * usual else False if own < 0.45 * usual else None


def _correlation(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    spread = np.sqrt((first @ first) * (second @ second))
    return float(first @ second / spread) if spread else 0.0


def _not_a_taxon(numbers: NumericColumns, k: int) -> Role | None:
    """Beside lineages, sequences or OTU ids, any other heading is the samples' metadata, except ``Unassigned``."""
    if numbers.kind not in (words.LINEAGES, words.SEQUENCES, words.OTU_IDS):
        return None
    name = numbers.columns.names[k]
    is_taxon = _NO_TAXON.fullmatch(name) or re.fullmatch("Bacteria|Archaea|Eukaryota|Viruses|[ACGTN]{20,}", name)
    return Role.COUNTS if is_taxon else Role.ANNOTATION


def _named_as_a_quantity(numbers: NumericColumns, k: int) -> Role | None:
    """``n_exons`` or ``rank`` beside ``S1`` and ``S2`` is no sample. ``MAX`` and ``Id2`` are genes, though."""
    name = numbers.columns.names[k]
    if not _QUANTITY.fullmatch(re.sub("(?<=[a-z])(?=[A-Z][a-z]{3})", " ", name)) and not _QUANTITY.fullmatch(name):
        return None
    if numbers.columns.of_samples:
        return Role.ANNOTATION if name[0].islower() or numbers.core else None
    if numbers.on_sheet or numbers.is_named_apart(k):
        return Role.ANNOTATION
    return None if numbers.core or _CONTROL.fullmatch(name) else Role.DOUBT


def _named_as_a_control(numbers: NumericColumns, k: int) -> Role | None:
    """A blank or a plasmid pool is named and distributed unlike the other samples, and is one all the same."""
    is_control = not numbers.columns.of_samples and _CONTROL.fullmatch(numbers.columns.names[k])
    return Role.COUNTS if is_control else None


def _not_whole(numbers: NumericColumns, k: int) -> Role | None:
    """Fractions in most rows of one column, and in no row of the counts, are not estimates of the same kind."""
    others = numbers.peers(k)
    if numbers.share_of_non_counts(k) <= 0.5 or len(others) < 2:
        return None
    if 2 * sum(numbers.share_of_non_counts(other) > 0 for other in others) >= len(others):
        return None
    return Role.ANNOTATION if numbers.is_named_apart(k) else Role.DOUBT


def _row_numbers(numbers: NumericColumns, k: int) -> Role | None:
    """Counts do not go up by one in each row."""
    steps = np.diff(numbers.values(k))
    return Role.ANNOTATION if len(steps) >= 7 and (steps == 1).all() and numbers.is_named_apart(k) else None


def _distributed_like_the_samples(numbers: NumericColumns, k: int) -> Role | None:
    """Abundant features are abundant in every sample, whatever it is called."""
    return Role.COUNTS if numbers.follows_the_others(k) else None


def _absent_from_the_sheet(numbers: NumericColumns, k: int) -> Role | None:
    """The sheet settles it, unless the column is named like the samples that it describes and may be one more."""
    if not numbers.on_sheet:
        return None
    is_unlike = numbers.is_named_apart(k) or (numbers.follows_the_others(k) is False and numbers.values(k).all())
    return Role.ANNOTATION if is_unlike else Role.COUNTS


def _unrelated_to_the_samples(numbers: NumericColumns, k: int) -> Role | None:
    """A length is never zero and ignores abundance. A sample of another kind ignores it too, but has zeros."""
    if numbers.follows_the_others(k) is not False:
        return None
    if numbers.is_named_apart(k):
        return Role.ANNOTATION if numbers.values(k).all() else Role.DOUBT
    return None if numbers.core else Role.DOUBT


def _named_apart(numbers: NumericColumns, k: int) -> Role | None:
    """A heading unlike all others is too little to go by, and too much to pass over."""
    return Role.DOUBT if numbers.is_named_apart(k) else None


RULES: tuple[Callable[[NumericColumns, int], Role | None], ...] = (
    _not_a_taxon,
    _named_as_a_quantity,
    _named_as_a_control,
    _not_whole,
    _row_numbers,
    _distributed_like_the_samples,
    _absent_from_the_sheet,
    _unrelated_to_the_samples,
    _named_apart,
)


def _judge_outer_columns(numbers: NumericColumns) -> dict[int, Role]:
    """Apply the rules to the columns before and after the core; the first that applies decides."""
    core = numbers.core
    names = numbers.columns.names
    if len(numbers.counts) < 2 or numbers.columns.header.row is None:
        return {}
    outside = [k for k in numbers.edges if not core or not core[0] <= k <= core[-1]]
    suspects = [k for k in outside if names[k] and names[k] not in numbers.columns.listed]
    return {k: next(filter(None, (rule(numbers, k) for rule in RULES)), Role.COUNTS) for k in suspects}
