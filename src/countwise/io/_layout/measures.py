"""Several columns for each sample, such as its strands or its raw and adjusted counts, of which one is to be read."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.checks import alternatives, listing
from . import words
from .columns import Columns
from .header import Header
from .request import Request
from .table import Table, names_index

logger = logging.getLogger("countwise")

_RAW = "raw|rawcounts?|counts?|reads?|readcounts?|num|numreads|expected|est|umis?"
_DERIVED = (
    "tpm|fpkm|uq|rpkm|cpm|rpm|log2?|norm|normali[sz]ed|adj|adjusted|scaled|corrected|frac|fraction|percent|pct|"
    "proportion|relabund"
)
_PARTS = (
    "cds|[35]'?utr|utr[35]?|exons?|exonic|introns?|intronic|(?:un)?spliced|ambiguous|ref|alt|uniq(?:ue)?|multi|total"
)
_STRANDS = {
    "unstranded": "unstranded|both",
    "forward": "forward|fwd|sense|stranded[ ._-]?(?:first|yes|forward)",
    "reverse": "reverse|rev|antisense|stranded[ ._-]?(?:second|reverse)",
}
#: Strands in one table, and with or without a treatment in another.
_SIGNS = {"forward": r"plus|\+", "reverse": "minus|-"}
_WORD = "|".join([_RAW, _DERIVED, _PARTS, *_STRANDS.values(), *_SIGNS.values(), "strand"])
_GAP = r"[ ._:|(-]+"
#: A library is stranded if one strand has this share of the reads, and unstranded if neither has more than that.
_STRANDED, _UNSTRANDED = 0.8, 0.6

#: For each measure, the column of each sample. A lone sample is called "".
Grouped = dict[str, dict[str, int]]


@dataclass(frozen=True)
class Measures:
    """The measures to read: one, or those of all strands, which only the totals can choose from."""

    groups: Grouped
    #: The columns of the measures that are not read.
    others: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        """The columns to read, measure by measure, with the samples in one order."""
        samples = next(iter(self.groups.values()))
        return [group[sample] for group in self.groups.values() for sample in samples]

    def choose(self, table: Table, header: Header, request: Request) -> Table:
        """Turn a table with a row for each of :attr:`columns` into one with a row for each sample."""
        samples = list(next(iter(self.groups.values())))
        obs = pd.DataFrame(index=names_index(samples))
        if len(self.groups) == 1:
            return replace(table, obs=obs, measure=next(iter(self.groups)))
        table = table.without_summary_rows()  # They tell the strand, and are no part of its total.
        rows = {name: slice(k * len(samples), (k + 1) * len(samples)) for k, name in enumerate(self.groups)}
        strand = request.strand if request.strand != "auto" else _infer_strand(table, rows, header)
        if strand not in rows:  # Both strands together are what an unstranded count would be.
            counts = table.counts[rows["forward"]].astype(np.promote_types(table.counts.dtype, np.int64))
            return replace(table, counts=counts + table.counts[rows["reverse"]], obs=obs, summary=None, measure=strand)
        summary = None if table.summary is None else table.summary.iloc[rows[strand]]
        return replace(table, counts=table.counts[rows[strand]], obs=obs, summary=summary, measure=strand)


def _infer_strand(table: Table, rows: dict[str, slice], header: Header) -> str:
    forward, reverse = (float(table.counts[rows[strand]].sum()) for strand in ("forward", "reverse"))
    leader = "forward" if forward > reverse else "reverse"
    share = max(forward, reverse) / max(forward + reverse, 1)
    if share >= _STRANDED:
        return leader
    if forward + reverse and share <= _UNSTRANDED and "unstranded" in rows:
        return "unstranded"
    if table.summary is not None and "N_noFeature" in table.summary and "unstranded" in rows:
        # The wrong strand leaves the reads of a stranded library with no feature; the right one loses few.
        missed = {strand: table.summary["N_noFeature"].iloc[part].sum() for strand, part in rows.items()}
        lost = {strand: missed[strand] - missed["unstranded"] for strand in ("forward", "reverse")}
        if lost[leader] < (1 - _STRANDED) * sum(lost.values()):
            return leader
    raise header.error(
        1,
        f"each strand is counted, and the totals (forward {forward:,.0f}, reverse {reverse:,.0f}) do not show which "
        "fits the library. Pass strand='unstranded', strand='forward' or strand='reverse'.",
    )


def _says(pattern: str, measure: str) -> bool:
    return bool(re.search(rf"(?:^|{_GAP})(?:{pattern})(?:$|{_GAP})", measure, re.IGNORECASE))


def is_measure(heading: str) -> bool:
    """Say whether a heading only names a measure, such as ``raw_counts`` or ``TPM``."""
    return bool(re.fullmatch(rf"(?:{_WORD})(?:{_GAP}(?:{_WORD}))*", heading[:60], re.IGNORECASE))


def lone_raw_measure(measures: Sequence[str]) -> str | None:
    """Return the one measure that is a raw count, if all the others are derived from it."""
    underived = [measure for measure in measures if not _says(_DERIVED, measure)]
    return underived[0] if len(underived) == 1 else None


def _group(names: Sequence[str], counts: Sequence[int], word: str) -> Grouped:
    """Split the headings into a sample and a measure, which all have at their end or all at their start."""
    measure = rf"(?P<measure>(?:{word})(?:{_GAP}(?:{word})){{0,3}})"
    found: list[Grouped] = []
    for form in (rf"(?:(?P<sample>.+?){_GAP})??{measure}\)?", rf"{measure}{_GAP}(?P<sample>.+)"):
        groups: Grouped = {}
        matches = map(re.compile(form, re.IGNORECASE).fullmatch, (names[k][:200] for k in counts))
        for k, match in zip(counts, matches, strict=True):
            if match:
                groups.setdefault(match["measure"], {}).setdefault(match["sample"] or "", k)
        found.append(groups)
    return max(found, key=lambda groups: sum(map(len, groups.values())))


def _known_measures(names: Sequence[str], counts: Sequence[int]) -> Grouped:
    some = [*counts[:10], *counts[:: len(counts) // 10 + 1], *counts[-10:]]
    if not _group(names, some, _WORD):
        return {}
    groups = _group(names, counts, _WORD)
    # Beside S1_TPM, S1 is the count. Beside S1_norm, it may be the tumour.
    samples = {sample for group in groups.values() for sample in group}
    bare = {names[k]: k for k in counts if names[k] in samples}
    return {"": bare} | groups if bare and "norm" not in map(str.lower, groups) else groups


def _asked_for(columns: Columns, counts: Sequence[int]) -> Measures:
    """``column=`` names headings, or the part that the headings of one measure share."""
    names = columns.names
    wanted = columns.request.column
    known = _known_measures(names, counts)
    if all(name in names for name in wanted):
        group = {name: names.index(name) for name in wanted}
        is_lone = len(wanted) == 1 and is_measure(wanted[0]) and not columns.of_samples
        groups = {wanted[0]: {"": group[wanted[0]]}} if is_lone else {"": group}
    elif len(wanted) == 1:
        groups = {measure: group for measure, group in known.items() if measure.lower() == wanted[0].lower()}
        groups = groups or _group(names, counts, re.escape(wanted[0]))
    else:
        groups = {}
    if len(groups) != 1:
        absent = next(name for name in wanted if name not in names)
        offered = [measure for measure in known if measure] or [names[k] for k in counts]
        raise ValueError(f"column names {absent!r}, which {columns.body.label} lacks. {alternatives(absent, offered)}")
    read = set(next(iter(groups.values())).values())
    return Measures(groups, tuple(k for k in counts if k not in read))


def _by_strand(groups: Grouped, *, with_signs: bool) -> Grouped | None:
    strands: Grouped = {}
    for measure, group in groups.items():
        if _says(_DERIVED, measure):
            continue
        fits = [name for name, pattern in _STRANDS.items() if _says(pattern, measure)]
        fits += [name for name, pattern in _SIGNS.items() if with_signs and _says(pattern, measure)]
        if not fits or fits[-1] in strands:
            return None
        strands[fits[-1]] = group
    return strands if {"forward", "reverse"} <= set(strands) else None


def _may_be_conditions(groups: Grouped, leftover: Sequence[str], request: Request) -> bool:
    """``WT_plus`` and ``WT_minus``, or ``sense_1`` and ``antisense_1``, are as likely to be samples of their own."""
    samples = [set(group) for group in groups.values()]
    is_signed = request.strand == "auto" and all(_says("|".join(_SIGNS.values()), measure) for measure in groups)
    are_replicates = all(sample.isdigit() for sample in samples[0]) and lone_raw_measure(list(groups)) is None
    is_whole = all(group == samples[0] for group in samples) and not any(map(words.is_numbered, leftover))
    return is_signed or are_replicates or not is_whole or len(leftover) > sum(map(len, samples))


def find_measures(columns: Columns, counts: Sequence[int]) -> Measures | None:
    """Choose among the measures, if the columns of ``counts`` hold several for each sample."""
    if columns.request.column:
        return _asked_for(columns, counts)
    names = columns.names
    label = columns.body.label
    if columns.of_samples or all(names[k] in columns.listed for k in counts):
        return None
    groups = _known_measures(names, counts)
    samples = [sample for group in groups.values() for sample in group]
    if len(set(samples)) == len(samples):
        return None
    grouped = {k for group in groups.values() for k in group.values()}
    if _may_be_conditions(groups, [names[k] for k in counts if k not in grouped], columns.request):
        logger.warning(
            "%s: took %s for samples. If they are measures of the same samples, choose one with column= or strand=.",
            label,
            listing((names[k] for k in sorted(grouped)), 4),
        )
        return None
    chosen = _choose(columns, groups)
    read = {k for group in chosen.values() for k in group.values()}
    return Measures(chosen, tuple(sorted(grouped - read)))


def _choose(columns: Columns, groups: Grouped) -> Grouped:
    names = columns.names
    on_sheet = [name for name, group in groups.items() if any(names[k] in columns.listed for k in group.values())]
    if len(on_sheet) == 1:
        return {on_sheet[0]: {names[k]: k for k in groups[on_sheet[0]].values()}}
    if strands := _by_strand(groups, with_signs=columns.request.strand != "auto"):
        return strands
    if (raw := lone_raw_measure(list(groups))) is not None:
        left_out = listing(measure for measure in groups if measure != raw)
        logger.warning("%s: read each sample's raw counts, and left out its %s.", columns.body.label, left_out)
        return {raw: groups[raw]}
    first = min(k for group in groups.values() for k in group.values())
    raise columns.header.error(first, ask_for_a_measure(list(groups)))


def ask_for_a_measure(measures: Sequence[str]) -> str:
    """Describe a choice that only the user can make."""
    offered = [measure for measure in measures if measure and not _says(_DERIVED, measure)][:6]
    if not offered:
        return f"the file holds no counts, only {listing(measures)}. Use the table as it was before normalisation."
    options = " or ".join(f"column={measure!r}" for measure in offered)
    return f"each sample has several measures: {listing(measures)}. Choose the counts with {options}."
