"""Tools whose tables are only a choice of columns. To read another, add it to ``LAYOUTS``."""

from __future__ import annotations

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._layout import words
from .._layout.header import Header
from .._parsing.grid import Grid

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
    # Of a report's two counts, that of the clade holds its members' reads again.
    Layout(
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
    ),
    Layout(
        "Kraken, with minimizers",
        ("percent", "clade_reads", "taxon_reads", "minimizers", "distinct_minimizers", *_TAXON),
        first_row=rf"{_NUMBER}(\t{_NUMBER}){{4}}\t{_KRAKEN_RANK}\t{_NUMBER}\t[^\t]+",
        name="name",
        key="taxonomy_id",
        counts="taxon_reads",
        clade_counts="clade_reads",
        annotations=("rank", "taxonomy_id"),
        is_partial=True,
        endings=_KRAKEN_ENDINGS,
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
    lines = heading_lines(head)
    first_row = "\t".join(cell[:200] for cell in head.row(0)[:50])
    for layout in LAYOUTS:
        if layout.first_row:
            if re.fullmatch(layout.first_row, first_row):
                return layout, Header(list(layout.marks), head, is_supplied=True)
        elif (header := marked_header(head, lines, layout.marks)) is not None and _fits(layout, header):
            return layout, header
    return None


def _fits(layout: Layout, header: Header) -> bool:
    if layout.refusal:
        return len(header.names) <= layout.widest
    return any(re.fullmatch(layout.counts, name, re.IGNORECASE) for name in header.names)


def heading_lines(head: Grid) -> dict[int, set[str]]:
    """Return the first headings of each row that may be a header."""
    plain_rows = np.flatnonzero(~head.commented)
    top = head[: plain_rows[:_DEEPEST][-1] + 1 if len(plain_rows) else len(head)]
    columns = [top.column(k) for k in range(min(int(top.used.max()), _WIDEST))]
    return {row: {words.plain(cell[:60]) for cell in cells} for row, cells in enumerate(zip(*columns, strict=True))}


def marked_header(head: Grid, lines: dict[int, set[str]], marks: Sequence[str]) -> Header | None:
    """Return the header that has all of ``marks``, if there is one."""
    wanted = set(map(words.plain, marks))
    row = next((row for row, headings in lines.items() if wanted <= headings), None)
    if row is None:
        return None
    names = head.row(row)
    body = head[row + 1 :]
    lacks_corner = len(body) > 0 and bool((body.used == len(names) + 1).all())
    return Header(["", *names] if lacks_corner else names, body, head[row : row + 1], shift=int(lacks_corner))
