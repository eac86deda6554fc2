"""Tools whose tables are only a choice of columns. To read another, add it to ``LAYOUTS``."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._core.checks import alternatives
from .._layout import words
from .._layout.columns import Columns, NameColumns
from .._layout.header import Header
from .._layout.long import LongColumns, read_long
from .._layout.measures import find_measures
from .._layout.roles import Roles
from .._layout.table import Table, names_index
from .._layout.wide import read_wide
from .._parsing.grid import Grid
from .base import FileFormat, InputFile

_NUMBER = r"\d[\d.,eE+-]*"
_KRAKEN_RANK = r"([A-Z]\d*|-)"
_TAXON = ("rank", "taxonomy_id", "name")
#: The headings that mark a layout lie within this many columns, below no more than so many lines that are not comments.
_WIDEST, _DEEPEST = 12, 6


@dataclass(frozen=True)
class Layout:
    """A tool's table. Headings are matched by their letters and digits, and patterns whatever their case."""

    tool: str
    #: The headings by which it is known. If it has no header, ``first_row`` is the pattern that marks it, and these
    #: are given to its columns.
    marks: Sequence[str]
    first_row: str = ""
    #: The column of feature names, or else the first so headed, and the one that tells features of the same name apart.
    name: str = ""
    key: str = ""
    #: The pattern of the count columns' headings. Its group ``sample`` names them; else the file names its one sample.
    counts: str = ""
    #: The columns that ``column=`` may choose instead, and those that go to ``var``.
    other_counts: Sequence[str] = ()
    annotations: Sequence[str] = ()
    #: In a table with a row for each sample and feature, the column of sample names.
    sample: str = ""
    #: In a report of a tree of taxa: the pattern of the columns that count a taxon's whole clade.
    clade_counts: str = ""
    holds_estimates: bool = False
    #: Whether it lists only the features that were seen, so that several files join over their union.
    is_partial: bool = False
    #: Patterns of the ends of its files' names, best first. They pick its files from a folder, and leave the sample.
    endings: Sequence[str] = ()
    #: Why it cannot be read, if it holds no counts.
    refusal: str = ""
    #: With more columns than this, it is a table of counts that has the tool's results beside them.
    widest: int = sys.maxsize


_KRAKEN_ENDINGS = (r"([._-]?kraken2?)?[._-]?(k2?)?report2?(\.txt|\.tsv)?", r"\.kraken2?(\.txt|\.tsv)?")
# Of a report's two counts, that of the clade holds its members' reads again.
_KRAKEN = Layout(
    "Kraken",
    ("percent", "clade_reads", "taxon_reads", *_TAXON),
    first_row=rf"{_NUMBER}(\t{_NUMBER}){{2}}\t{_KRAKEN_RANK}\t{_NUMBER}\t[^\t]+",
    name="name",
    key="taxonomy_id",
    counts="taxon_reads",
    clade_counts="clade_reads",
    annotations=("rank", "taxonomy_id"),
    is_partial=True,
    endings=_KRAKEN_ENDINGS,
)
_POSITIONS = "these are the positions of spots, and the file holds no counts. Read the folder above 'spatial'"

LAYOUTS = (
    Layout(
        "salmon",
        ("Name", "Length", "EffectiveLength", "TPM", "NumReads"),
        counts="NumReads",
        annotations=("Length",),
        holds_estimates=True,
        endings=(r"(quant)?(?<!genes)\.sf", r"(quant\.)?genes\.sf"),
    ),
    Layout(
        "kallisto",
        ("target_id", "length", "eff_length", "est_counts", "tpm"),
        counts="est_counts",
        annotations=("length",),
        holds_estimates=True,
        endings=(r"abundance\.(tsv|txt)",),
    ),
    Layout(
        "RSEM",
        ("effective_length", "expected_count", "TPM", "FPKM"),
        counts="expected_count",
        other_counts=("posterior_mean_count",),
        annotations=("transcript_id(s)", "gene_id"),
        holds_estimates=True,
        endings=(r"(rsem)?\.genes\.results(\.txt|\.tsv)?", r"(rsem)?\.isoforms\.results(\.txt|\.tsv)?"),
    ),
    Layout(
        "STAR",
        ("gene", "unstranded", "forward", "reverse"),
        first_row=rf"N_unmapped(\t{_NUMBER}){{3}}",
        counts="unstranded|forward|reverse",
        endings=(r"ReadsPerGene(\.out)?\.(tab|txt|tsv)",),
    ),
    Layout(
        "STAR, as the GDC has it",
        ("unstranded", "stranded_first", "stranded_second"),
        counts="unstranded|stranded_first|stranded_second",
        annotations=("gene_name", "gene_type"),
        endings=(r"\.rna_seq\.(augmented_)?star_gene_counts\.tsv",),
    ),
    Layout(
        "Bracken",
        ("name", "taxonomy_id", "taxonomy_lvl", "new_est_reads"),
        name="name",
        key="taxonomy_id",
        counts="new_est_reads",
        other_counts=("kraken_assigned_reads", "added_reads"),
        annotations=("taxonomy_id", "taxonomy_lvl"),
        is_partial=True,
        endings=(r"[._-]bracken(\.txt|\.tsv|\.out)?",),
    ),
    Layout(
        "Bracken, combined",
        ("name", "taxonomy_id", "taxonomy_lvl"),
        name="name",
        key="taxonomy_id",
        counts="(?P<sample>.+)_num",
        annotations=("taxonomy_id", "taxonomy_lvl"),
        is_partial=True,
    ),
    _KRAKEN,
    replace(
        _KRAKEN,
        tool="Kraken, with minimizers",
        marks=("percent", "clade_reads", "taxon_reads", "minimizers", "distinct_minimizers", *_TAXON),
        first_row=rf"{_NUMBER}(\t{_NUMBER}){{4}}\t{_KRAKEN_RANK}\t{_NUMBER}\t[^\t]+",
    ),
    Layout(
        "Kraken, combined",
        ("perc", "tot_all", "tot_lvl"),
        name="name",
        key="taxid",
        counts="(?!tot_lvl)(?P<sample>.+)_lvl",
        clade_counts="(?!tot_all).+_all",
        annotations=("lvl_type", "taxid"),
        is_partial=True,
    ),
    Layout(
        "KrakenUniq",
        ("reads", "taxReads", "kmers", "taxID", "taxName"),
        name="taxName",
        key="taxID",
        counts="taxReads",
        annotations=("rank", "taxID"),
        is_partial=True,
        endings=_KRAKEN_ENDINGS,
    ),
    Layout(
        "Centrifuge",
        ("name", "taxID", "taxRank", "numReads", "numUniqueReads"),
        name="name",
        key="taxID",
        counts="numUniqueReads",
        other_counts=("numReads",),
        annotations=("taxID", "taxRank", "genomeSize"),
        is_partial=True,
    ),
    Layout(
        "Kaiju",
        ("file", "percent", "reads", "taxon_id", "taxon_name"),
        name="taxon_name",
        counts="reads",
        annotations=("taxon_id",),
        sample="file",
        is_partial=True,
    ),
    Layout(
        "MetaPhlAn",
        ("clade_name", "estimated_number_of_reads_from_the_clade"),
        counts="estimated_number_of_reads_from_the_clade",
        annotations=("clade_taxid",),
        holds_estimates=True,
        is_partial=True,
    ),
    Layout(
        "MetaPhlAn",
        ("clade_name", "estimated_number_of_bases_from_the_clade"),
        refusal="MetaPhlAn's profile of long reads counts their bases. It holds no counts of reads",
    ),
    Layout(
        "MetaPhlAn",
        ("clade_name", "relative_abundance"),
        refusal="MetaPhlAn's profile holds no counts, only relative abundances. Run it with -t rel_ab_w_read_stats",
    ),
    Layout(
        "mothur",
        ("taxlevel", "rankID", "taxon", "daughterlevels"),
        refusal="mothur's summary counts each read at every rank. Read the .shared file, with its taxonomy=",
    ),
    Layout(
        "MAGeCK",
        ("File", "Label", "Reads", "Mapped", "Zerocounts"),
        refusal="MAGeCK's summary holds no counts of guides. Read the .count.txt beside it",
    ),
    Layout(
        "StringTie",
        ("Gene ID", "Coverage", "FPKM", "TPM"),
        refusal="StringTie's table holds no counts, only coverage, FPKM and TPM. Make them with its prepDE.py",
    ),
    Layout(
        "DESeq2",
        ("baseMean", "log2FoldChange", "lfcSE"),
        refusal="these are DESeq2's results, and the file holds no counts. Write counts(dds) from R",
        widest=8,
    ),
    Layout(
        "SPLASH",
        ("anchor",),
        first_row=r"anchor\t(.*\t)?effect_size.*",
        refusal="these are SPLASH's scores, not counts. Run it with --dump_sample_anchor_target_count_txt",
    ),
    Layout("Space Ranger", ("barcode", "in_tissue", "array_row", "array_col"), refusal=_POSITIONS),
    Layout("Space Ranger", ("barcode",), first_row=r"[ACGT]+-\d+\t[01](\t-?\d+(\.\d+)?){4}", refusal=_POSITIONS),
    Layout(
        "BD Rhapsody",
        ("Cell_Index", "Sample_Tag", "Sample_Name"),
        refusal="these are the cells' sample tags, and the file holds no counts. Pass it as metadata= with the counts",
        widest=3,
    ),
    Layout(
        "Cell Ranger",
        ("Estimated Number of Cells", "Mean Reads per Cell"),
        refusal="Cell Ranger's summary holds no counts. Read the folder that it lies in",
    ),
)


def find_layout(head: Grid) -> tuple[Layout, Header] | None:
    """Recognise a tool's table by its first rows."""
    lines = _heading_lines(head)
    first_row = "\t".join(cell[:200] for cell in head.row(0)[:50])
    for layout in LAYOUTS:
        if layout.first_row:
            if re.fullmatch(layout.first_row, first_row):
                return layout, Header(list(layout.marks), head, is_supplied=True)
        elif (header := _marked_header(head, lines, layout.marks)) is not None and _fits(layout, header):
            return layout, header
    return None


def _fits(layout: Layout, header: Header) -> bool:
    if layout.refusal:
        return len(header.names) <= layout.widest
    return any(re.fullmatch(layout.counts, name, re.IGNORECASE) for name in header.names)


def _heading_lines(head: Grid) -> dict[int, set[str]]:
    """Return the first headings of each row that may be a header."""
    plain_rows = np.flatnonzero(~head.commented)
    top = head[: plain_rows[:_DEEPEST][-1] + 1 if len(plain_rows) else len(head)]
    columns = [top.column(k) for k in range(min(int(top.used.max()), _WIDEST))]
    return {row: {words.plain(cell[:60]) for cell in cells} for row, cells in enumerate(zip(*columns, strict=True))}


def _marked_header(head: Grid, lines: dict[int, set[str]], marks: Sequence[str]) -> Header | None:
    """Return the header that has all of ``marks``, if there is one."""
    wanted = set(map(words.plain, marks))
    row = next((row for row, headings in lines.items() if wanted <= headings), None)
    if row is None:
        return None
    names = head.row(row)
    body = head[row + 1 :]
    lacks_corner = len(body) > 0 and bool((body.used == len(names) + 1).all())
    return Header(["", *names] if lacks_corner else names, body, head[row : row + 1], shift=int(lacks_corner))


BRACKEN_REPORT = "Bracken's report"


def _read(file: InputFile) -> Table:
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
        sample = places[words.plain(layout.sample)]
        unread = sorted(set(range(len(header.names))) - {sample, name, *annotations})
        table = read_long(file.cells, header, LongColumns(sample, name, counts[0], True, unread), file.request)
    else:
        table = _read_wide(file, layout, header, Roles(NameColumns(name), annotations, counts))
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


def _count_columns(layout: Layout, header: Header, file: InputFile) -> list[int]:
    usual = [k for k, name in enumerate(header.names) if re.fullmatch(layout.counts, name, re.IGNORECASE)]
    if not file.request.column:
        return usual
    offered = [header.names[k] for k in usual] + [name for name in layout.other_counts if name in header.names]
    for name in file.request.column:
        if name not in offered:
            raise ValueError(f"column names {name!r}, which is no count of {file.label}. {alternatives(name, offered)}")
    return [header.names.index(name) for name in file.request.column]


def _read_wide(file: InputFile, layout: Layout, header: Header, roles: Roles) -> Table:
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
    if layout.clade_counts and not file.request.column:
        table = _read_report(file, layout, header, roles)
    else:
        table = read_wide(file.cells, header, roles, file.request, estimates=layout.holds_estimates)
    table = replace(table, orientation="took the rows for features")
    if measures is not None:
        return measures.choose(table, header, file.request)
    return replace(table, obs=table.obs.set_axis(names_index(samples)), measure="" if any(samples) else headings[0])


def _read_report(file: InputFile, layout: Layout, header: Header, roles: Roles) -> Table:
    """Read each taxon's own reads from a report in Kraken's form.

    Bracken writes one too, in which the taxa of one rank have all the reads. It gives those that once had members
    no reads of their own, so the reads of their clades stand in.
    """
    clades = [k for k, name in enumerate(header.names) if re.fullmatch(layout.clade_counts, name)]
    clades = clades if len(clades) == len(roles.counts) else roles.counts
    both = read_wide(
        file.cells, header, replace(roles, counts=list(dict.fromkeys(roles.counts + clades))), file.request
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


def _sample_of(file: InputFile, layout: Layout) -> str | None:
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
