"""Columns of numbers that stand beside the counts under an unfamiliar heading, and may not be counts."""

# A rule's docstring states its reason, which is no command.
# ruff: noqa: D401

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from .._parsing.grid import DOUBTFUL, NEGATIVE
from . import kinds, words
from .columns import Columns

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


class Verdict(Enum):
    """What becomes of a column. One in ``DOUBT`` is read as counts, with a warning."""

    COUNTS = auto()
    DOUBT = auto()
    ANNOTATION = auto()


def shape(heading: str) -> str:
    """Reduce a heading to its pattern, which the samples of a study share: ``WT_rep12`` gives ``a_a9``."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", heading))


@dataclass(frozen=True)
class Lineup:
    """The columns that passed for ``counts``, of which the ``core`` are beyond doubt."""

    columns: Columns
    counts: Sequence[int]

    @cached_property
    def edges(self) -> list[int]:
        """The columns near either end."""
        return sorted({*self.counts[:_EDGE], *self.counts[-_EDGE:]})

    @cached_property
    def kind(self) -> kinds.Kind | None:
        """The kind of name that heads the columns: one of features if rows are samples, or else barcodes."""
        headings = [self.columns.names[k] for k in self.counts]
        if self.columns.of_samples:
            return kinds.kind_of(headings, sure=True)
        return kinds.BARE_BARCODES if kinds.BARE_BARCODES.describes(headings) else None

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


def _not_a_taxon(lineup: Lineup, k: int) -> Verdict | None:
    """Beside lineages, sequences or OTU ids, any other heading is the samples' metadata, except ``Unassigned``."""
    if lineup.kind not in (kinds.LINEAGES, kinds.SEQUENCES, kinds.OTU_IDS):
        return None
    name = lineup.columns.names[k]
    is_taxon = _NO_TAXON.fullmatch(name) or re.fullmatch("Bacteria|Archaea|Eukaryota|Viruses|[ACGTN]{20,}", name)
    return Verdict.COUNTS if is_taxon else Verdict.ANNOTATION


def _named_as_a_quantity(lineup: Lineup, k: int) -> Verdict | None:
    """``n_exons`` or ``rank`` beside ``S1`` and ``S2`` is no sample. ``MAX`` and ``Id2`` are genes, though."""
    name = lineup.columns.names[k]
    if not _QUANTITY.fullmatch(re.sub("(?<=[a-z])(?=[A-Z][a-z]{3})", " ", name)) and not _QUANTITY.fullmatch(name):
        return None
    if lineup.columns.of_samples:
        return Verdict.ANNOTATION if name[0].islower() or lineup.core else None
    if lineup.on_sheet or lineup.is_named_apart(k):
        return Verdict.ANNOTATION
    return None if lineup.core or _CONTROL.fullmatch(name) else Verdict.DOUBT


def _named_as_a_control(lineup: Lineup, k: int) -> Verdict | None:
    """A blank or a plasmid pool is named and distributed unlike the other samples, and is one all the same."""
    is_control = not lineup.columns.of_samples and _CONTROL.fullmatch(lineup.columns.names[k])
    return Verdict.COUNTS if is_control else None


def _not_whole(lineup: Lineup, k: int) -> Verdict | None:
    """Fractions in most rows of one column, and in no row of the counts, are not estimates of the same kind."""
    others = lineup.peers(k)
    if lineup.share_of_non_counts(k) <= 0.5 or len(others) < 2:
        return None
    if 2 * sum(lineup.share_of_non_counts(other) > 0 for other in others) >= len(others):
        return None
    return Verdict.ANNOTATION if lineup.is_named_apart(k) else Verdict.DOUBT


def _row_numbers(lineup: Lineup, k: int) -> Verdict | None:
    """Counts do not go up by one in each row."""
    steps = np.diff(lineup.values(k))
    return Verdict.ANNOTATION if len(steps) >= 7 and (steps == 1).all() and lineup.is_named_apart(k) else None


def _distributed_like_the_samples(lineup: Lineup, k: int) -> Verdict | None:
    """Abundant features are abundant in every sample, whatever it is called."""
    return Verdict.COUNTS if lineup.follows_the_others(k) else None


def _absent_from_the_sheet(lineup: Lineup, k: int) -> Verdict | None:
    """The sheet settles it, unless the column is named like the samples that it describes and may be one more."""
    if not lineup.on_sheet:
        return None
    is_unlike = lineup.is_named_apart(k) or (lineup.follows_the_others(k) is False and lineup.values(k).all())
    return Verdict.ANNOTATION if is_unlike else Verdict.COUNTS


def _unrelated_to_the_samples(lineup: Lineup, k: int) -> Verdict | None:
    """A length is never zero and ignores abundance. A sample of another kind ignores it too, but has zeros."""
    if lineup.follows_the_others(k) is not False:
        return None
    if lineup.is_named_apart(k):
        return Verdict.ANNOTATION if lineup.values(k).all() else Verdict.DOUBT
    return None if lineup.core else Verdict.DOUBT


def _named_apart(lineup: Lineup, k: int) -> Verdict | None:
    """A heading unlike all others is too little to go by, and too much to pass over."""
    return Verdict.DOUBT if lineup.is_named_apart(k) else None


RULES: tuple[Callable[[Lineup, int], Verdict | None], ...] = (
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


def judge_strangers(lineup: Lineup) -> dict[int, Verdict]:
    """Apply the rules to the columns before and after the core; the first that applies decides."""
    core = lineup.core
    names = lineup.columns.names
    if len(lineup.counts) < 2 or lineup.columns.header.row is None:
        return {}
    outside = [k for k in lineup.edges if not core or not core[0] <= k <= core[-1]]
    suspects = [k for k in outside if names[k] and names[k] not in lineup.columns.listed]
    return {k: next(filter(None, (rule(lineup, k) for rule in RULES)), Verdict.COUNTS) for k in suspects}
