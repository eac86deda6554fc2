"""The tables of tools that :mod:`countwise.io._formats.layouts` describes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._core.checks import alternatives
from .._layout import words
from .._layout.columns import Columns
from .._layout.counts import Fractions
from .._layout.header import Header
from .._layout.long import LongColumns, read_long
from .._layout.measures import find_measures
from .._layout.naming import Naming
from .._layout.roles import Roles
from .._layout.table import Table, names_index
from .._layout.wide import fractions_of, read_wide
from .base import Candidate, FileFormat
from .layouts import Layout, find_layout

BRACKEN_REPORT = "Bracken's report"


def _read(file: Candidate) -> Table:
    found = find_layout(file.cells.head)
    assert found is not None
    layout, header = found
    if layout.refusal:
        raise header.no_counts(layout.refusal + ".")
    if not len(header.body):
        raise header.error(0, "there are no rows of counts below this header.")
    places = {words.plain(name): k for k, name in reversed(list(enumerate(header.names)))}
    if layout.name and words.plain(layout.name) not in places:
        raise header.error(0, f"{layout.tool}'s column {layout.name!r} is missing.")
    name = places[words.plain(layout.name)] if layout.name else _first_named(header)
    annotations = [k for word in map(words.plain, layout.annotations) if (k := places.get(word, name)) != name]
    counts = _count_columns(layout, header, file)
    if layout.sample:
        table = _read_long(
            file, header, LongColumns(places[words.plain(layout.sample)], name, counts[0], True), annotations
        )
    else:
        table = _read_wide(file, layout, header, Roles(Naming(name), annotations, counts))
    if layout.is_partial and not table.profiler:
        ranks = sorted(set(table.var["taxonomy_lvl"].dropna())) if "taxonomy_lvl" in table.var else []
        table = replace(table, profiler=layout.tool.partition(",")[0], rank=" and ".join(map(str, ranks)))
    return replace(
        table,
        format=f"{layout.tool}'s table",
        stem=_sample_of(file, layout),
        holds_estimates=layout.holds_estimates,
        is_partial=layout.is_partial,
        key=next(
            (column for column in table.var if layout.key and words.plain(column) == words.plain(layout.key)), None
        ),
    )


def _first_named(header: Header) -> int:
    """Return the first column that is headed like names, since R or pandas may have put row numbers before it."""
    if not header.names[0] and not all(map(str.isdigit, header.body.column(0))):
        return 0
    return next((k for k, name in enumerate(header.names) if words.heads_names(name)), 0)


def _count_columns(layout: Layout, header: Header, file: Candidate) -> list[int]:
    usual = [k for k, name in enumerate(header.names) if re.fullmatch(layout.counts, name, re.IGNORECASE)]
    if not file.request.column:
        return usual
    offered = [header.names[k] for k in usual] + [name for name in layout.other_counts if name in header.names]
    for name in file.request.column:
        if name not in offered:
            raise ValueError(f"column names {name!r}, which is no count of {file.label}. {alternatives(name, offered)}")
    return [header.names.index(name) for name in file.request.column]


def _read_long(file: Candidate, header: Header, columns: LongColumns, annotations: list[int]) -> Table:
    unread = set(range(len(header.names))) - {columns.sample, columns.feature, *annotations}
    fractions = fractions_of(file.cells, file.request, [header.names[columns.count]])
    table = read_long(file.cells, header, replace(columns, unread=sorted(unread)), file.request, fractions)
    assert table is not None
    return table


def _read_wide(file: Candidate, layout: Layout, header: Header, roles: Roles) -> Table:
    headings = [header.names[k] for k in roles.counts]
    named = [re.fullmatch(layout.counts, heading, re.IGNORECASE) for heading in headings]
    samples = [match.groupdict().get("sample", "") if match else "" for match in named]
    measures = None
    if samples.count("") > 1:
        if file.request.column:
            raise ValueError(f"{file.label} holds one sample, so column= must name one of its columns.")
        if (measures := find_measures(Columns(header, file.request, of_samples=False), roles.counts)) is None:
            raise header.error(roles.counts[1], "a second column of counts under the same heading.")
        roles = replace(roles, counts=measures.columns)
    fractions = fractions_of(file.cells, file.request, headings, estimates=layout.holds_estimates)
    if layout.clade_counts and not file.request.column:
        table = _read_report(file, layout, header, roles, fractions)
    else:
        table = read_wide(file.cells, header, roles, fractions, samples_in_rows=False)
    table = replace(table, orientation="took the rows for features")
    if measures is not None:
        return measures.choose(table, header, file.request)
    return replace(table, obs=table.obs.set_axis(names_index(samples)), measure="" if any(samples) else headings[0])


def _read_report(file: Candidate, layout: Layout, header: Header, roles: Roles, fractions: Fractions) -> Table:
    """Read each taxon's own reads from a report in Kraken's form.

    Bracken writes one too, in which the taxa of one rank have all the reads. It gives those that once had members
    no reads of their own, so the reads of their clades stand in.
    """
    clades = [k for k, name in enumerate(header.names) if re.fullmatch(layout.clade_counts, name)]
    clades = clades if len(clades) == len(roles.counts) else roles.counts
    both = read_wide(
        file.cells,
        header,
        replace(roles, counts=list(dict.fromkeys(roles.counts + clades))),
        fractions,
        samples_in_rows=False,
    )
    n_samples = len(roles.counts)
    table = replace(both, counts=both.counts[:n_samples], obs=both.obs.iloc[:n_samples])
    ranks = table.var.iloc[:, 0].to_numpy(str)
    is_inner = (ranks != ranks[-1]) & (ranks != "U")  # The last taxon has no members.
    if not is_inner.any() or table.counts[:, is_inner].nnz:
        return table
    own, of_clade = table.counts.toarray(), both.counts[-n_samples:].toarray()
    counts = sparse.csr_matrix(np.where((own == 0) & ~is_inner, of_clade, own))
    if "U" in ranks:  # Bracken leaves out the unclassified reads.
        return replace(table, counts=counts)
    return replace(table, counts=counts, profiler=BRACKEN_REPORT, rank=str(ranks[-1]))


def _sample_of(file: Candidate, layout: Layout) -> str | None:
    """Return the file's name without the tool's ending, or its folder's name if that is all of it."""
    for ending in layout.endings:
        if found := re.search(f"[._-]?(?:{ending})$", file.source.name, re.IGNORECASE):
            return file.source.name[: found.start()] or next(reversed(file.source.folders), None)
    return None


TOOL_TABLE = FileFormat(
    "a tool's table",
    lambda file: find_layout(file.cells.head) is not None,
    _read,
    ("column", "strand", "round_estimates", "sheet"),
)
