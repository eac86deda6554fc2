"""Formats that are not read as counts, so that a valid file is named and never called damaged."""

from __future__ import annotations

import re

from .source import Source

_FROM_R = "Write the counts from R with write.csv"
_COUNT_FIRST = "It holds no counts: count the reads first"
_UNPACK = "Unpack it first"

#: What a file starts with, what it then is, and what to do.
_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or .csv",
    rb"RD[XAB][23]\n|[XB]\n\0\0|A\n[23]\n\d{6}\n": f"an R data file. {_FROM_R}",
    rb"ARROW1\0|FEA1.*\0": "an Arrow (Feather) file. Save it as Parquet or .csv",
    rb"\x93NUMPY": "a NumPy array, which has no names. Save it as .h5ad or .csv",
    rb"\x80[\x02-\x05]": "a Python pickle. Save it as .h5ad or .csv",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Save the counts as .csv",
    rb"SQLite format 3\0": "an SQLite database. Export the counts as .csv",
    rb"CDF[\x01\x02\x05]": "a NetCDF file. Save the counts as .csv",
    rb"BAM\x01|CRAM[\x01-\x04]": f"a BAM or CRAM file of alignments. {_COUNT_FIRST}",
    rb"BUS\0": "a BUS file. It holds no counts: run bustools count",
    rb"BCF\x02": "a BCF file of variants. It holds no counts",
    rb"\x26\xfc\x8f\x88": "a bigWig file of coverage. It holds no counts",
    rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*|GIF8[79]a": "an image. It holds no counts",
    rb"%PDF-": "a PDF document. Export the table as .csv",
    rb"7z\xbc\xaf\x27\x1c": f"a 7-Zip archive. {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"\x1f\x9d": f"compressed with Unix compress. {_UNPACK}",
    rb"\x89HDF\r\n": "an HDF5 file, but text is needed here",
}
_TEXT = {
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself. Fetch it with git lfs pull",
    rb"\s*<(!(?i:doctype)|(?i:html)|\?xml)": "a web page or XML. It holds no counts: was the right link downloaded?",
    rb"##fileformat=VCF": "a VCF file of variants. It holds no counts",
    rb"##gff-version|(#[^\n]*\n)*([^\t\n]+\t){3}\d+\t\d+\t[^\t\n]+\t[-+.]\t[.012]\t\w+[ =]": (
        "a GTF or GFF annotation. It holds no counts"
    ),
    rb"@(HD\tVN|SQ\tSN):": f"a SAM file of alignments. {_COUNT_FIRST}",
    rb"@[^\n]+\n[ACGTN]+\r?\n\+": f"a FASTQ file of reads. {_COUNT_FIRST}",
    rb">[^\n]+\n[A-Za-z*-]{10,}\r?(\n|\Z)": "a FASTA file of sequences. It holds no counts",
    rb"\s*#(?i:nexus)|\s*\(\(|\s*\([^\t\n]*\)[^\t\n,]*;\s*\Z": "a tree. It holds no counts: read it with read_newick",
    rb"[CU]\t[^\t\n]+\t[^\t\n]+\t[\d|]+\t(\d+|A):\d": (
        "Kraken's verdict on each read. It holds no counts: use the file that --report writes"
    ),
    rb"#Compressed Format: groupIndex": (
        "a mothur count table in compressed form. Write it in full with count.seqs(count=..., compress=f)"
    ),
    rb"!Series_title\t": "a GEO series matrix. It holds no counts: use the series' supplementary files",
}
#: The members by which a zip archive is known.
_ZIPPED = {
    r"content\.xml": "an OpenDocument file. Save it as .xlsx or .csv",
    r"xl/workbook\.bin": "a binary Excel workbook. Save it as .xlsx or .csv",
    r"word/document\.xml": "a Word document. Save the table as .csv",
    r"Index/Document\.iwa": "an Apple Numbers document. Export it as .xlsx or .csv",
    r"[^/]+\.npy": "a NumPy archive, which has no names. Save it as .h5ad or .csv",
}
#: The objects by which an HDF5 file is known.
_HDF5 = {
    frozenset({"assays", "cell.names"}): "an h5Seurat file. Convert it to h5ad with SeuratDisk::Convert",
    frozenset({"umi", "count"}): "Cell Ranger's molecule_info. Use filtered_feature_bc_matrix.h5 beside it",
    frozenset({"aux", "est_counts"}): "kallisto's HDF5 output. Use abundance.tsv beside it",
    frozenset({"0", "info"}): "a GCTX file. Convert it to GCT",
}


def refuse_binary(source: Source) -> None:
    """Name a binary file that was to be read as text."""
    _refuse(source, _BINARY)


def refuse_foreign(source: Source) -> None:
    """Name a file of a known format that is no count table."""
    _refuse(source, _BINARY | _TEXT)


def _refuse(source: Source, formats: dict[bytes, str]) -> None:
    for start, description in formats.items():
        if re.match(start, source.opening, re.DOTALL):
            raise ValueError(f"{source.label} is {description}" + "." * (not description.endswith("?")))


def refuse_document(archive: Source, files: list[Source]) -> None:
    """Name a file that is a zip archive only in its make."""
    for member, description in _ZIPPED.items():
        if archive.opening.startswith(b"PK") and any(re.fullmatch(member, str(file.path)) for file in files[:100]):
            raise ValueError(f"{archive.label} is {description}.")


def hdf5_kind(keys: frozenset[str]) -> str | None:
    """Describe an HDF5 file by the objects at its root."""
    return next((description for marks, description in _HDF5.items() if marks <= keys), None)
