"""Every way of writing a count table gives the same result, and what is ambiguous or wrong is placed."""

import bz2
import codecs
import csv
import gzip
import io
import logging
import lzma
import unicodedata

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countwise as cw
from countwise.io._files import source
from tests.io.files import contents, tarred, write, zipped

TABLE = "gene,NA,001,Zoë\n1-Mar,239,0,100000\nNA,0,0,0\n007,12,5,1\n"
EXPECTED = ["NA", "001", "Zoë"], ["1-Mar", "NA", "007"], [[239, 0, 12], [0, 0, 5], [100000, 0, 1]]
TABS, SEMICOLONS = TABLE.replace(",", "\t"), TABLE.replace(",", ";")
BODY = TABLE.split("\n", 1)[1]

FORMS = {
    "commas": TABLE,
    "tabs": TABS,
    "semicolons": SEMICOLONS,
    "bars": TABLE.replace(",", "|"),
    "aligned with blanks": TABLE.replace(",", "   "),
    "space after separator": TABLE.replace(",", ", "),
    "no-break spaces": TABLE.replace(",", "\xa0,\xa0"),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16": TABS.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + TABLE.encode("utf-16-be"),
    "utf-32": TABLE.encode("utf-32"),
    "windows code page": TABLE.encode("cp1252"),
    "separate accents": unicodedata.normalize("NFD", TABLE),
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "mixed line ends": TABLE.replace("\n", "\r", 1).replace("\n", "\r\n", 1),
    "no last line end": TABLE.rstrip(),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in TABLE.splitlines()),
    "padded quotes": TABLE.replace("Zoë", ' " Zoë " '),
    "blank rows": "\n" + TABLE.replace("\n", "\n\n  \n"),
    "rows of separators": TABLE.replace("\n", "\n,,,\n"),
    "trailing separators": TABS.replace("\n", "\t\t\n"),
    "the whole width of a worksheet": TABLE.replace("\n", "," * 16_000 + "\n"),
    "trailing separator in the header": TABLE.replace("\n", ",\n", 1),
    "trailing separator in the rows": "gene,NA,001,Zoë\n" + BODY.replace("\n", ",\n"),
    "empty first columns": "Counts\n" + "".join(f",,{line}\n" for line in TABLE.splitlines()),
    "title": "Raw counts, run 3\n" + TABLE,
    "title as a spreadsheet saves it": "Raw counts;;;\n;;;\n" + SEMICOLONS,
    "title with a number": "Counts of run,12,March\n" + TABLE,
    "titles with another separator": "Counts, raw\n" * 6 + SEMICOLONS,
    "export details": "Exported,2024\nSamples,3\n\n" + TABLE,
    "group names above the header": ",wild type,wild type,mutant\n" + TABLE,
    "comments": '# Program: count; Command: "a" "b"\n#a,b,c,d\n' + TABLE.replace("\nNA", "\n# checked\nNA") + "# end\n",
    "commented header": "# made by hand\n#" + TABS,
    "commented header of unknown words": TABS.replace("gene", "#things"),
    "code fence": f"```csv\n{TABLE}```\n",
    "declared separator": "sep=;\n" + SEMICOLONS,
    "empty corner": TABLE.removeprefix("gene"),
    "unknown corner": TABLE.replace("gene", "things"),
    "R's short header": TABS.removeprefix("gene\t"),
    "R's short header, quoted, under a title": 'Counts\n"NA" "001" "Zoë"\n' + BODY.replace(",", " "),
    "R's short header with trailing separators": TABLE.removeprefix("gene,").replace("\n", ",\n"),
    "R's row numbers": "".join(f'"{k or ""}",{line}\n' for k, line in enumerate(TABLE.splitlines())),
    "decimal point": TABLE.replace("239", "239.0").replace(",12", ",12.00"),
    "decimal comma": SEMICOLONS.replace("239", "239,0").replace(";0\n", ";0,0\n"),
    "quoted decimal comma": TABLE.replace("239", '"239,0"'),
    "three decimals": TABLE.replace("239", "239.000").replace("100000", "100000.000"),
    "exponents": SEMICOLONS.replace("100000", "1e+05").replace("239", "2,39E2").replace(";12", ";120e-1"),
    "signs": TABLE.replace("239,0", "+239,-0.0"),
    "row of totals": TABLE + "Total,251,5,100001\n",
    "gzip": gzip.compress(TABLE.encode("utf-16")),
    "bzip2": bz2.compress(TABLE.encode()),
    "xz": lzma.compress(TABLE.encode()),
    "zip": zipped({"counts.csv": TABLE, "__MACOSX/._counts.csv": "\0"}),
    "tar": tarred({"run/counts.csv": TABLE}),
}


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: cw.io.read_counts(write(tmp_path, content), **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    adata = read(FORMS[form])
    assert contents(adata) == EXPECTED
    assert (adata.X.format, adata.X.dtype, adata.X.nnz, adata.var.shape[1]) == ("csr", np.int32, 5, 0)


@pytest.mark.parametrize("form", ["crlf", "utf-16", "quotes", "windows code page", "comments", "three decimals"])
def test_pieces_may_end_anywhere(read, form, monkeypatch):
    monkeypatch.setattr(source, "PIECE_BYTES", 5)
    monkeypatch.setattr("countwise.io._parsing.cells._opening", lambda blocks: [next(blocks) for _ in range(4)])
    assert contents(read(FORMS[form])) == EXPECTED


def test_a_quoted_line_break_may_span_pieces(read, monkeypatch):
    monkeypatch.setattr(source, "PIECE_BYTES", 4)
    monkeypatch.setattr("countwise.io._parsing.cells.HEAD_ROWS", 3)
    text = 'gene,a,b\ng1,1,2\ng2,3,4\n"one\ntwo\nthree",5,6\ng4,7,8\n'
    assert read(text).var_names.tolist() == ["g1", "g2", "one\ntwo\nthree", "g4"]
    with pytest.raises(ValueError, match="line 7, column 3"):
        read(text.replace("8", "x"))


NAMES = st.text('abXY019 ,;\t"#=-é$', min_size=1, max_size=6).map(str.strip).filter(bool)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    data=st.data(), separator=st.sampled_from(",;\t"), quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, data, separator, quoting):
    samples, features = (data.draw(st.lists(NAMES, min_size=3, max_size=5, unique=True)) for _ in range(2))
    counts = data.draw(st.lists(st.integers(0, 2**53 - 1), min_size=25, max_size=25))
    counts = np.reshape(counts, (5, 5))[: len(features), : len(samples)]
    text = io.StringIO()
    rows = [["gene", *samples], *([name, *row] for name, row in zip(features, counts.tolist(), strict=True))]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
    adata = cw.io.read_counts(write(tmp_path_factory.mktemp("table"), text.getvalue()))
    assert contents(adata) == (samples, features, counts.T.tolist())


HEADER = "gene,a,b\n"
FAULTS = {
    "empty cell": (HEADER + "g1,1,2\ng2,,4\n", r"line 3, column 2 \('a'\): an empty cell"),
    "empty last cell": (HEADER + "g1,1,\ng2,3,4\n", r"line 2, column 3 \('b'\): an empty cell"),
    "empty column": (HEADER + "g1,1,\ng2,3,\n", r"line 2, column 3 \('b'\): an empty cell"),
    "empty name": (HEADER + "g1,1,2\n,3,4\n", "line 3, column 1.*a name is needed"),
    "missing value": (HEADER + "g1,1,NA\ng2,3,NA\ng3,3,4\n", "line 2, column 3.*'NA' is not a count"),
    "missing column": (HEADER + "g1,1,NA\ng2,3,NA\n", "line 2, column 3.*'NA' is not a count"),
    "dashes": (HEADER + "g1,1,-\ng2,3,-\ng3,3,4\n", "line 2, column 3.*'-' is not a count"),
    "missing first row": (HEADER + "g1,NA,n/a\ng2,3,4\n", "line 2, column 2.*'NA' is not a count"),
    "word": (HEADER + "g1,1,2\ng2,3,4e\n", "line 3, column 3.*'4e' is not a count"),
    "a letter that crashes loadtxt": (HEADER + "g1,1,2\ng2,3,\U0010ffff\n", "line 3, column 3.*is not a count"),
    "infinity": (HEADER + "g1,1.0,2\ng2,3,inf\n", "line 3, column 3.*'inf' is not a count"),
    "thousands comma": (HEADER + 'g1,1,"1,234"\n', "line 2, column 3.*'1,234' is ambiguous"),
    "thousands comma among tabs": ("gene\ta\ng1\t5\ng2\t1,234\n", "line 3, column 2.*'1,234' is ambiguous"),
    "round thousands": ("gene;a;b\ng1;5;1\ng2;7;12.000\n", r"line 3, column 3.*'12\.000' is ambiguous"),
    "millions": ("gene;a;b\ng1;5;1,234,567\ng2;7;2 345\n", "line 2, column 3.*no thousands separator"),
    "unquoted thousands": (HEADER + "g1,1,234,2\ng2,3,4\ng3,5,6\n", "line 2, column 4: a ragged row, with 4 fields"),
    "unquoted decimal commas": ("gene,a\ng1,239,0\ng2,5,0\n", "line 2, column 3: a ragged row"),
    "TPM": (HEADER + "g1,0.0,12.75\n", r"line 2, column 3.*'12\.75' is not a whole number.*TPM"),
    "tiny": (HEADER + "g1,1,1e-400\n", "is not a whole number"),
    "almost whole": (HEADER + "g1,1,3.00000000000000000001\n", "is not a whole number"),
    "negative": (HEADER + "g1,1,2\ng2,-3,4\n", "line 3, column 2.*negative"),
    "huge": (HEADER + f"g1,1,{2**53}\n", "line 2, column 3.*too large"),
    "huge exponent": (HEADER + "g1,1,1e99999999999\n", "too large"),
    "duplicate sample": (
        "# run 3\ngene,a,b,a\ng1,1,2,3\n",
        "line 2, column 4.*duplicate sample name, also in column 2",
    ),
    "duplicate sample in R's header": ("a,b,a\ng1,1,2,3\n", "line 1, column 3.*also in column 1"),
    "unnamed sample": ("gene,,b\ng1,1,2\n", "line 1, column 2.*no sample name"),
    "unnamed last sample": ("things,a,\ng1,1,2\n", "line 1, column 3.*no sample name"),
    "short row": (HEADER + "g1,1,2\n\ng2,3\ng3,5,6\n", r"line 4, column 3 \('b'\): a ragged row"),
    "short first row": ("things,a,b,c,d\ng1,1\ng2,3,4,5,6\ng3,5,6,7,8\n", "line 2, column 3.*ragged"),
    "cut inside a row": (HEADER + "g1,1,2\ng2,3", "line 3, column 3.*truncated"),
    "cut inside a name": (HEADER + "g1,1,2\ng", "line 3, column 2.*truncated"),
    "cut inside quotes": (HEADER + 'g1,1,2\n"g2', "line 3: a quote is never closed"),
    "only an open quote": ('"gene,a\ng1,2\n', "line 1: a quote is never closed"),
    "stray quotes": (HEADER + 'g0,1,1\n"g1,1,2\ng2",3,4\n', "line 3, column 1: a quote opens here"),
    "a stray quote": (HEADER + '"g0",1,1\n"g1,2\n"g2",3,4\n', "line 3, column 1: a quote opens here"),
    "a stray quote in the header": ('"","a","b\n"g1",1,2\n"g2",3,4\n', "line 1, column 3: a quote opens here"),
    "cut gzip": (gzip.compress(TABLE.encode())[:-12], "truncated or damaged.*line 1"),
    "cut bzip2": (bz2.compress(TABLE.encode())[:-12], "truncated or damaged"),
    "cut utf-16": (TABLE.encode("utf-16")[:-1], "truncated or damaged"),
    "cut zip": (zipped({"a.csv": TABLE})[:-30], "truncated or damaged"),
    "joined tables": (HEADER + "g1,1,2\n" + HEADER + "g2,3,4\n", "line 3, column 2.*'a' is not a count"),
    "two headers": ("things,a,b\nunits,reads,umis\ng1,1,2\n", "line 2: either this line or line 1"),
    "title or header": ("Counts, March\ngene,1,2\ng1,1,2\n", "line 2: either this line or line 1"),
    "no header": ("g1,1,2\ng2,3,4\n", "line 1, column 2: the table has no header"),
    "no names": ("a,b,c\n5,1,2\n3,3,4\n", "line 1, column 1.*only numbers"),
    "no counts": ("gene,Length\ng1,1200\n", "none of the columns holds counts"),
    "only a header": (HEADER, "line 1: no counts were found"),
    "only a header of numbers": ("gene,1,2\n", "no rows of counts"),
    "empty": ("\n\n", "is empty"),
    "STAR": ("N_unmapped\t1\t1\t1\ng1\t9\t3\t7\n", "each strand is counted.*strand='reverse'"),
    "number among annotations": ("gene,rank,symbol,a,b\ng1,2,A,1,2\n", r"column 3.*annotations=\['rank'\]"),
    "false totals": (HEADER + "g1,1,2\nTotal,1,3\n", "'Total', but is not the sum"),
    "long with other headings": ("mouse,thing,count,lane\nm1,g1,1,1\nm1,g2,2,1\n", "If the table is long"),
    "NUL": (HEADER + "g1,1,2\n\0\0\0", "line 3: a NUL byte"),
    "utf-16 unmarked": (TABLE.encode("utf-16-le"), "line 1: a NUL byte.*encoding='utf-16-le'"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(20), "Save it as .xlsx"),
    "R data": (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_placed(read, fault):
    content, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message) as caught:
        read(content)
    assert "counts.txt" in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.compiled
def test_a_large_table_matches_pandas_and_a_late_fault_is_placed(read):
    counts = np.random.default_rng(0).poisson(0.3, (30_000, 40))
    frame = pd.DataFrame(counts).rename(index="gene{}".format, columns="s{}".format)
    text = frame.to_csv()
    assert len(text) > 2 * source.PIECE_BYTES
    assert contents(read(text)) == (frame.columns.tolist(), frame.index.tolist(), counts.T.tolist())
    with pytest.raises(ValueError, match=r"line 30002, column 41 \('s39'\)"):
        read(text + "last" + ",0" * 39 + ",0.5\n")
    with pytest.raises(ValueError, match="names keep repeating"):
        read(HEADER + "g,1,2\n" * 20_000)


@pytest.mark.parametrize("fault", ["1.5", "1.000", "1e-400", "3.00000000000000000001", "-1", "nan", f"{2**53}.0"])
@pytest.mark.parametrize("count", ["7", "7.0"])
def test_a_fault_among_plain_rows_is_not_passed_over(read, monkeypatch, count, fault):
    monkeypatch.setattr(source, "PIECE_BYTES", 64)
    rows = "".join(f"g{k},{count},{k}\n" for k in range(30))
    assert read(HEADER + rows).X.sum() == 7 * 30 + 435
    with pytest.raises(ValueError, match="line 32, column 3"):
        read(HEADER + rows + f"last,1,{fault}\n")


def test_a_column_that_only_starts_with_text_is_not_dropped(read, monkeypatch):
    monkeypatch.setattr("countwise.io._parsing.cells.HEAD_ROWS", 3)
    with pytest.raises(ValueError, match=r"column 3.*most of it is numbers"):
        read(HEADER + "g1,1,low\ng2,1,low\ng3,1,5\ng4,1,6\ng5,1,7\n")


def test_guesses_and_doubts_are_logged(read, caplog):
    read(TABLE.rstrip().replace("007", "NA").encode("cp1252"))
    assert all(words in caplog.text for words in ("Windows-1252", "cut short", "share a name: 'NA'"))


def test_a_column_of_text_and_numbers_is_reported(read, caplog):
    assert read(HEADER + "g1,1,x\ng2,3,y\ng3,3,50\n").obs_names.tolist() == ["a"]
    assert "took 'b', which mixes text and numbers" in caplog.text


def test_a_named_code_page_is_used(read):
    assert read(TABLE.replace("Zoë", "Иван").encode("cp1251"), encoding="cp1251").obs_names[2] == "Иван"
    with pytest.raises(ValueError, match="'klingon' is not known"):
        read(TABLE, encoding="klingon")


@pytest.mark.parametrize(
    "content", [TABLE.replace("Zoë", "Иван").encode("cp1251"), TABLE.encode() + b"caf\xe9,1,2,3\n"]
)
def test_text_that_is_not_utf_8_is_never_read_in_silence(read, caplog, content):
    read(content)
    assert "is not UTF-8: read as Windows-1252. Pass encoding=" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-16-le", "cp1251"])
def test_a_named_encoding_leaves_other_files_as_they_are(read, tmp_path, caplog, encoding):
    sheet = write(tmp_path, "id,who\na,Zoë\n", "sheet.csv")
    assert read("gene,a\ng1,1\n".encode(encoding), encoding=encoding, metadata=sheet).obs["who"].tolist() == ["Zoë"]
    assert "not UTF-8" not in caplog.text


def test_the_first_letter_beyond_ascii_decides_the_encoding_of_the_rest(read, monkeypatch):
    monkeypatch.setattr(source, "PIECE_BYTES", 4)
    text = HEADER + "g1,1,2\ngé,3,4\ng3,5,6\n"
    assert read(text).var_names[1] == read(text.encode("cp1252")).var_names[1] == "gé"
    with pytest.raises(ValueError, match="line 5: byte 0xE9"):
        read(text.encode() + b"caf\xe9,1,2\n")


def test_names_keep_their_signs(read):
    names = ["#N/A", "=1+1", '5" UTR', '"FBgn1":"001"', "a,b;c", "$x$"]
    assert read("gene\ta\tb\n" + "".join(f"{name}\t1\t2\n" for name in names)).var_names.tolist() == names
    assert read("gene a b\ngi|12|x 1 2\ngi|13|y 3 4\ngi|14|z 3 4\n").var_names[0] == "gi|12|x"


@pytest.mark.parametrize("header", ["gene,1,2", ",1,2", "1,2", "things,01,02", "things,ctrl,2"])
def test_samples_may_be_numbers(read, header):
    assert contents(read(header + "\ng1,5,6\ng2,7,8\n")) == (header.split(",")[-2:], ["g1", "g2"], [[5, 7], [6, 8]])


@pytest.mark.parametrize("heading", ["EntrezID", "", "probeset_id"])
def test_features_may_be_numbers(read, heading):
    assert contents(read(f"{heading},a,b\n7157,5,6\n672,7,8\n")) == (["a", "b"], ["7157", "672"], [[5, 7], [6, 8]])


def test_names_may_stand_last(read):
    assert contents(read("a,b,gene\n5,6,g1\n3,8,g2\n")) == (["a", "b"], ["g1", "g2"], [[5, 3], [6, 8]])


def test_counts_beyond_32_bits_are_exact(read):
    assert read(f"gene,a,b\ng1,{2**53 - 1},9.007199254740991e15\n").X.data.tolist() == [2**53 - 1] * 2


def test_featurecounts(read, tmp_path):
    adata = read(
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tbam/a.bam\tbam/b.bam\n"
        "g1\t1\t100\t900\t+\t801\t5\t0\n"
        "g2\t2\t5\t70\t-\t66\t1\t2\n"
        "g3\tX;X\t5;100\t70;170\t-;-\t137\t0\t3\n",
        metadata=pd.DataFrame({"group": ["y", "x"]}, index=["b", "a"]),
    )
    assert contents(adata) == (["bam/a.bam", "bam/b.bam"], ["g1", "g2", "g3"], [[5, 1, 0], [0, 2, 3]])
    assert adata.var.columns.tolist() == ["Chr", "Start", "End", "Strand", "Length"]
    assert (adata.var["Length"].tolist(), adata.obs["group"].tolist()) == ([801, 66, 137], ["x", "y"])
    adata.write_h5ad(tmp_path / "out.h5ad")
    assert ad.read_h5ad(tmp_path / "out.h5ad").var.to_dict() == adata.var.to_dict()


@pytest.mark.parametrize("header", ["sgRNA\tGene", "SEQUENCE\tGENE"])
@pytest.mark.parametrize("n_samples", [1, 2])
def test_mageck_and_bagel(read, header, n_samples):
    rows = [
        [header, "T0", "T18"],
        ["ACGT\tNA", "239.0", "1.0"],
        ["AAGT\tNA", "5.0", "0.0"],
        ["TTGT\t1-Mar", "7.0", "2"],
    ]
    adata = read("".join("\t".join(row[: n_samples + 1]) + "\n" for row in rows))
    assert contents(adata) == (
        ["T0", "T18"][:n_samples],
        ["ACGT", "AAGT", "TTGT"],
        [[239, 5, 7], [1, 0, 2]][:n_samples],
    )
    assert adata.var.iloc[:, 0].tolist() == ["NA", "NA", "1-Mar"]


@pytest.mark.parametrize(
    ("headings", "values", "is_sample"),
    [
        ("Length", "1500", False),
        ("gene length (bp)", "1500", False),
        ("entrez_id", "7157", False),
        ("Gene", "7157", False),
        ("GC", "41", False),
        ("GC", "4100", True),
        ("Total", "11", False),
        ("Total", "8", True),
        ("start,end", "100,900", False),
        ("start,end", "900,100", True),
        ("pos,neg", "9,1", True),
    ],
)
def test_numeric_annotations_are_not_samples(read, headings, values, is_sample):
    adata = read(f"gene,a,b,{headings}\ng1,5,6,{values}\n")
    assert (adata.obs_names[2:] if is_sample else adata.var.columns).tolist() == headings.split(",")


def test_the_user_may_say_what_a_column_is(read):
    text = "gene,rank,symbol,a,Length\ng1,2,A,1,2\n"
    assert read(text, annotations="rank").var.columns.tolist() == ["rank", "symbol", "Length"]
    assert read(text, metadata=pd.DataFrame(index=["a", "Length"])).obs_names.tolist() == ["a", "Length"]
    with pytest.raises(ValueError, match="Did you mean 'rank'"):
        read(text, annotations=["rang"])


ROWS = "sample,group,GC,MAX\ns1,x,1,2\ns2,y,3,4\ns3,y,0,5\n"


def test_samples_in_rows(read, caplog):
    expected = ["s1", "s2", "s3"], ["GC", "MAX"], [[1, 2], [3, 4], [0, 5]]
    adata = read(ROWS, samples="rows")
    assert (contents(adata), adata.obs["group"].tolist()) == (expected, ["x", "y", "y"])
    with caplog.at_level(logging.INFO, "countwise"):
        assert contents(read(ROWS, metadata=pd.DataFrame(index=["s3", "s1", "s2"]))) == expected
    assert "took the rows for samples, as the sample sheet shows" in caplog.text
    with pytest.raises(ValueError, match=r"line 4, column 1: the duplicate sample name 's1' is also on line 2"):
        read(ROWS.replace("s3", "s1"), samples="rows")


def test_auto_takes_columns_and_says_so(read, caplog):
    with caplog.at_level(logging.INFO, "countwise"):
        assert contents(read(TABLE)) == contents(read(TABLE, samples="columns")) == EXPECTED
    assert caplog.text.count("took the columns for samples, by default") == 1
    with pytest.raises(ValueError, match="samples must be one of"):
        read(TABLE, samples="cols")


@pytest.fixture
def n_passes(monkeypatch):
    """Count how often a file is read in full-sized pieces."""
    sizes = []
    pieces = source.Source.pieces
    monkeypatch.setattr(source.Source, "pieces", lambda *args, **more: sizes.append(args[1:]) or pieces(*args, **more))
    return lambda: sizes.count(())


def test_auto_finds_samples_far_down_in_one_pass(read, n_passes):
    rows = "".join(f"x{k},{k % 7},{k % 3}\n" for k in range(600))
    sheet = pd.DataFrame(index=["x598", "x599"])
    adata = read("id,a,b\n" + rows, metadata=sheet)
    assert (adata.to_df().loc["x599"].to_dict(), adata.n_obs, n_passes()) == ({"a": 4, "b": 2}, 600, 1)
    text = "id,batch,a,GC,b\n" + "".join(f"x{k},{k % 2},{k % 7},{k % 5},{k % 3}\n" for k in range(600))
    found, told = read(text, metadata=sheet), read(text, metadata=sheet, samples="rows")
    assert (contents(found), found.obs.to_dict()) == (contents(told), told.obs.to_dict())
    assert (found.var_names.tolist(), found.obs.columns.tolist()) == (["a", "GC", "b"], ["batch"])
    with pytest.raises(ValueError, match="Pass samples='rows'"):
        read("id,a,b\nx1,1,1\n" + rows, metadata=sheet)


def test_auto_refuses_a_tie(read):
    with pytest.raises(ValueError, match="as many rows as columns"):
        read("id,a,b\na,1,2\nb,3,4\n", metadata=pd.DataFrame(index=["a", "b"]))


@pytest.mark.parametrize(("period", "shape"), [(2000, (1, 2000)), (1000, (4, 1000))], ids=["wide", "long"])
def test_three_columns_are_told_long_or_wide_in_one_pass(read, n_passes, monkeypatch, period, shape):
    monkeypatch.setattr(source, "PIECE_BYTES", 1000)
    adata = read("".join(f"m{k // 500},x{k % period},{k}\n" for k in range(2000)))
    assert (adata.shape, adata.X.sum(), n_passes()) == (shape, sum(range(2000)), 1)


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_a_quote_may_be_escaped_as_r_does_it(read, separator):
    rows = [['"a"', '"b"'], [r'"5\" UTR, \"x\", y"', "1", "2"], [r'"C:\dir\"', "3", "4"], ['"g3"', "5", "6"]]
    adata = read("".join(separator.join(row) + "\n" for row in rows))
    assert contents(adata) == (["a", "b"], ['5" UTR, "x", y', "C:\\dir\\", "g3"], [[1, 3, 5], [2, 4, 6]])


def test_a_note_may_hold_commas_and_line_breaks(read, tmp_path):
    note = "thawed, spun, washed\nthen, at last, frozen"
    sheet = write(tmp_path, f'sample,note,arm\na,"{note}",x\nb,fine,y\n', "sheet.csv")
    assert read(HEADER + "g1,1,2\n", metadata=sheet).obs["note"].tolist() == [note, "fine"]


def test_rounding_is_not_advised_to_one_who_asked_for_it(read):
    with pytest.raises(ValueError, match=r"'32\.125' is ambiguous.*two or four") as error:
        read(HEADER + "".join(f"g{k},32.125,{k + 1}.375\n" for k in range(150)), round_estimates=True)
    assert "round_estimates" not in str(error.value)


@pytest.mark.parametrize("count", ["239.0", "239,0", "2.39e+02", "239.00000000000000000"])
def test_counts_in_any_spelling_leave_the_names_alone(read, count):
    adata = read(f"gene;a;b\ng.0;{count};12345678.0\ng,0;12345679.0;{count}\n")
    assert contents(adata) == (["a", "b"], ["g.0", "g,0"], [[239, 12345679], [12345678, 239]])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf_16_gets_its_cure_and_no_guess(read, caplog, encoding):
    with pytest.raises(ValueError, match=encoding):
        read(TABLE.encode(encoding))
    assert (contents(read(TABLE.encode(encoding), encoding=encoding)), caplog.text) == (EXPECTED, "")


@pytest.mark.parametrize(("name", "guess"), [("肝臓", "Windows-1252"), ("処理", "Latin-1")])
def test_shift_jis_keeps_its_counts_and_needs_its_name(read, caplog, name, guess):
    content = TABLE.replace("Zoë", name).encode("shift_jis")
    assert contents(read(content))[1:] == EXPECTED[1:]
    assert caplog.text.count(f"read as {guess}. Pass encoding=") == 1
    assert read(content, encoding="shift_jis").obs_names[-1] == name


ENTRIES = [("s1", "NA", 3), ("s1", "001", 0), ("s2", "NA", 1), ("s2", "g3", 7)]
FROM_ENTRIES = ["s1", "s2"], ["NA", "001", "g3"], [[3, 0, 0], [1, 0, 7]]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("sample,feature,count\n", "{0},{1},{2}\n"),
        ("Gene ID\tCell\tUMIs\n", "{1}\t{0}\t{2}\n"),
        ("n;otu;site\n", "{2},0;{1};{0}\n"),
        ("mouse,thing,seen\n", "{0},{1},{2}\n"),
        ("gene,barcode,count\n", "{1},{0},{2}\n"),
        ("", "{0} {1} {2}\n"),
    ],
)
def test_long_tables(read, header, row):
    assert contents(read(header + "".join(row.format(*entry) for entry in ENTRIES))) == FROM_ENTRIES


def test_a_sample_sheet_tells_the_columns_of_a_long_table(read):
    text = "".join(f"{feature},{sample},{count}\n" for sample, feature, count in ENTRIES)
    assert contents(read(text, metadata=pd.DataFrame(index=["s1", "s2"]))) == FROM_ENTRIES


def test_the_features_of_a_long_screen_are_its_guides(read):
    adata = read("gene,sgRNA,sample,count\nA,a,s1,5\nA,b,s1,6\nA,a,s2,7\nB,c,s2,1\n")
    assert contents(adata) == (["s1", "s2"], ["a", "b", "c"], [[5, 6, 0], [7, 0, 1]])
    assert adata.var["gene"].tolist() == ["A", "A", "B"]


def test_further_columns_of_a_long_table_go_where_they_are_constant(read, caplog):
    adata = read("sample,dose,gene,Length,count,tpm\n1,0.5,g1,900,3,1.5\n1,0.5,g2,70,4,2.5\n2,1,g1,900,5,3.5\n")
    assert contents(adata) == (["1", "2"], ["g1", "g2"], [[3, 4], [5, 0]])
    assert (adata.obs.to_dict("list"), adata.var.to_dict("list")) == ({"dose": [0.5, 1]}, {"Length": [900, 70]})
    assert "left out column 'tpm'" in caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [("s1,g1,5", "line 4, column 1: a duplicate of line 2"), (",g1,5", "line 4, column 1"), ("s2,g1,.5", "column 3")],
)
def test_faults_of_long_tables(read, row, message):
    with pytest.raises(ValueError, match=message):
        read(f"sample,gene,count\ns1,g1,0\ns1,g2,1\n{row}\n")


@pytest.mark.parametrize("samples", ["columns", "rows"])
@pytest.mark.parametrize(("name", "step"), [("All", 1), ("Summe", 1), ("Total", -1), ("Assigned", -1)])
def test_margins_are_known_by_their_sums(tmp_path, caplog, name, step, samples):
    counts = pd.DataFrame(np.arange(1, 25).reshape(6, 4) ** 2, list("uvwxyz"), list("abcd"))
    table = counts.assign(**{name: counts.sum(axis=1)})
    table.loc[name] = table.sum()
    adata = cw.io.read_counts(write(tmp_path, table.iloc[::step, ::step].to_csv()), samples=samples)
    expected = counts.iloc[::step, ::step].to_numpy()
    np.testing.assert_array_equal(adata.X.toarray(), expected if samples == "rows" else expected.T)
    assert "sum of the others" in caplog.text


def test_a_sum_by_chance_is_kept_and_a_row_of_batches_is_pointed_out(tmp_path, caplog):
    assert cw.io.read_counts(write(tmp_path, "gene,a,b,c\nbatch,1,1,2\ng1,1,2,3\ng2,2,3,5\n")).shape == (3, 3)
    assert "took the rows 'batch' for counts" in caplog.text


def test_thousands_are_not_rounded_as_estimates(tmp_path):
    text = "gene;a;b;c\n" + "".join(f"g{k};{k + 1}.234;57;{k + 30}.100\n" for k in range(100))
    with pytest.raises(ValueError, match="may separate thousands"):
        cw.io.read_counts(write(tmp_path, text), round_estimates=True)
    assert cw.io.read_counts(write(tmp_path, text + "last;0.500;1;1\n"), round_estimates=True).X[0, 0] == 1


@pytest.mark.parametrize(
    ("header", "samples"),
    [('gene,"day\n0",b', ["day\n0", "b"]), ('"gene\nid",a,b', ["a", "b"]), ('"gene\nid",1,2', ["1", "2"])],
)
def test_a_heading_may_hold_a_line_break(read, tmp_path, header, samples):
    assert contents(read(header + "\ng1,5,6\ng2,7,8\n")) == (samples, ["g1", "g2"], [[5, 7], [6, 8]])
    sheet = write(tmp_path, 'sample,"RIN\n(score)",group\na,7,x\nb,8,y\n', "sheet.csv")
    assert read("gene,a,b\ng1,5,6\n", metadata=sheet).obs["RIN\n(score)"].tolist() == [7, 8]
