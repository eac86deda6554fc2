"""Doing just what an error says gives the right result, from Python and from the command line."""

import ast
import re
import shlex

import anndata as ad
import pytest
from click.testing import CliRunner

import countwise as cw
from countwise.cli import main
from tests.io.files import CSR, contents, fill, hdf5_file, write
from tests.io.test_cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

RIGHT = ["S1", "S2"], ["Ga", "Gb", "Gc"], [[5, 1, 0], [0, 7, 2]]


def table(header, *rows):
    """Fill in the counts of RIGHT, as {0} and {1}."""
    rows = rows * 3 if len(rows) == 1 else rows
    lines = (f"{gene},{row.format(*counts)}\n" for gene, row, *counts in zip(RIGHT[1], rows, *RIGHT[2], strict=True))
    return header + "\n" + "".join(lines)


def long(header, row):
    entries = [(s, g, RIGHT[2][i][j]) for i, s in enumerate(RIGHT[0]) for j, g in enumerate(RIGHT[1])]
    return header + "\n" + "".join(row.format(*entry, k) + "\n" for k, entry in enumerate(entries))


def star(counts, wrong):
    rows = (
        f"{gene}\t{count + other}\t{other}\t{count}\n"
        for gene, count, other in zip(RIGHT[1], counts, wrong, strict=True)
    )
    return "N_unmapped\t1\t1\t1\n" + "".join(rows)


def genomes(folder):
    old = CSR | {"genes": ["E1", "E2", "E3"], "gene_names": RIGHT[1], "barcodes": RIGHT[0]}
    other = old | {"barcodes": ["S3", "S4"]}
    arrays = {
        f"{genome}/{key}": values for genome, group in (("hg19", old), ("mm10", other)) for key, values in group.items()
    }
    return hdf5_file(folder / "a.h5", arrays)


MARKET = "%%MatrixMarket matrix coordinate real general\n3 2 4\n1 1 5.2\n2 1 1\n2 2 6.6\n3 2 2\n"
#: The files, which of the options in the error to take, and the result if it is not RIGHT.
ERRORS = {
    "number before text": (table("gene,x,symbol,S1,S2", "3,A,{0},{1}"), 0),
    "number after text": (table("gene,S1,S2,symbol,map q", "{0},{1},A,3"), 0),
    "numbers on both sides": (table("gene,x,symbol,S1,S2,kind,y", "3,A,{0},{1},B,4"), 0),
    "text among samples": (table("gene,S1,note,S2", "{0},fine,{1}"), 0),
    "fractions beside counts": (table("gene,liver,lung,odds", "{0},{1},0.5"), 0, (["liver", "lung"], *RIGHT[1:])),
    "estimates": (table("gene,S1,S2", "{0}.21,{1}"), 0),
    "estimates with three decimals": (table("gene,S1,S2", "{0}.214,{1}", "{0},{1}", "{0},{1}"), 0),
    "estimates in a long table": (long("sample,gene,count", "{0},{1},{2}.25"), 0),
    "estimates in a matrix": ({"matrix.mtx": MARKET, "barcodes.tsv": "S1\nS2\n", "genes.tsv": "Ga\nGb\nGc\n"}, 0),
    "salmon": (lambda _: CASES / "salmon-quant-folder", 0),
    "parts": (table("gene,S1_CDS,S1_UTR,S2_CDS,S2_UTR", "{0},9,{1},8"), 0),
    "parts, second": (table("gene,intron.S1,intron.S2,exon.S1,exon.S2", "9,8,{0},{1}"), 1),
    "long with two counts": (long("sample,gene,reads,umis", "{0},{1},{3},{2}"), 1),
    "long with unknown measures": (long("mouse,thing,seen,kept", "{0},{1},{2},{3}"), 0),
    "unclear strand": ({"S1.tab": star(RIGHT[2][0], [1, 1, 1]), "S2.tab": star(RIGHT[2][1], [1, 1, 2])}, 2),
    "strands that differ": ({"S1.tab": star(RIGHT[2][0], [0, 0, 0]), "S2.tab": star(RIGHT[2][1], [3, 3, 3])}, 0),
    "genomes": (genomes, 0),
    "modalities": (lambda _: CASES / "h5mu/x.h5mu", 0, (["c1", "c2"], RIGHT[1], [[1, 2, 3], [4, 5, 6]])),
    "unmarked UTF-16": (table("gene,Иван,S2", "{0},{1}").encode("utf-16-le"), 0, (["Иван", "S2"], *RIGHT[1:])),
    "long with numbered measures": (long("sample,gene,take1,take2", "{0},{1},{2},{3}"), 0),
}


def make(folder, files):
    if callable(files):
        return files(folder)
    return fill(folder / "run", files)[0].parent if isinstance(files, dict) else write(folder, files)


@pytest.mark.parametrize("name", ERRORS)
def test_the_option_in_an_error_reads_the_file(tmp_path, name):
    files, choice, *result = ERRORS[name]
    path = make(tmp_path, files)
    with pytest.raises(ValueError, match="=") as caught:
        cw.io.read_counts(path)
    option, value = re.findall(r"(\w+)=(True|'[^']*'|\[.*?\])", str(caught.value))[choice]
    assert contents(cw.io.read_counts(path, **{option: ast.literal_eval(value)})) == (result or [RIGHT])[0]


@pytest.mark.parametrize("name", ERRORS)
def test_the_flag_in_an_error_reads_the_file(tmp_path, name):
    files, choice, *result = ERRORS[name]
    line = ["normalize", str(make(tmp_path, files)), "--alpha0", "10", "-q", "-o", str(tmp_path / "out.h5ad")]
    message = CliRunner().invoke(main, line).output.splitlines()[-1]
    flags = re.findall(r"--round-estimates|(?:--annotations (?:'[^']*'|\w+) ?)+|--\w+ '[^']*'", message)[choice]
    assert CliRunner().invoke(main, [*line, *shlex.split(flags)]).exit_code == 0
    assert contents(ad.read_h5ad(tmp_path / "out.h5ad")) == (result or [RIGHT])[0]


#: Advice to change the file: the file, the advice, the change, and the result if it is not RIGHT.
EDITS = {
    "numbers as samples": (
        table("thing,1,2", "{0},{1}"),
        "head the first column 'id'",
        ("thing", "id"),
        (["1", "2"], *RIGHT[1:]),
    ),
    "numbers as features": (
        "thing,S1,S2\n7,5,0\n3,1,7\n",
        "head the column 'id'",
        ("thing", "id"),
        (RIGHT[0], ["7", "3"], [[5, 1], [0, 7]]),
    ),
    "no header": (table("", "{0},{1}"), "Add a line of sample names", ("\n", "gene,S1,S2\n")),
    "two headers": (
        "things,a,b\n" + table("units,S1,S2", "{0},{1}"),
        "put '#' before the other",
        ("things", "#things"),
    ),
    "long": (
        "mouse,thing,count\nS1,7,5\nS1,3,1\nS2,7,0\nS2,3,7\n",
        "head its columns",
        ("mouse,thing", "sample,feature"),
        (RIGHT[0], ["7", "3"], [[5, 1], [0, 7]]),
    ),
    "false total": (
        table("gene,S1,S2", "{0},{1}") + "Total,9,9\n",
        "Remove it if it holds totals",
        ("Total,9,9\n", ""),
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_the_change_in_an_error_repairs_the_file(tmp_path, name):
    text, advice, change, *result = EDITS[name]
    with pytest.raises(ValueError, match=advice):
        cw.io.read_counts(write(tmp_path, text))
    assert contents(cw.io.read_counts(write(tmp_path, text.replace(*change, 1)))) == (result or [RIGHT])[0]


@pytest.mark.parametrize(
    "text",
    [
        table("gene,liver,note,lung", "{0},fine,{1}"),
        table("gene,S1,S2,S3", "{0},failed,{1}"),
        table("gene,S1,S2,S3", "{0},{1},0.5"),
        table("gene,S1_TPM,S2_TPM", "{0}.5,{1}.5"),
        table("", "{0},x,{1}").lstrip(),
        "level,S1,S2\n1,5,0\n1,1,7\n",
    ],
)
def test_no_advice_names_a_sample_or_leads_astray(tmp_path, text):
    with pytest.raises(ValueError, match=r"counts\.txt, line") as caught:
        cw.io.read_counts(write(tmp_path, text))
    assert not re.search(r"annotations=\[|'id'", str(caught.value))
    assert "TPM" not in text or "round_estimates" not in str(caught.value)


def test_counts_in_raw_are_pointed_out_by_their_flag(tmp_path):
    line = ["normalize", str(CASES / "h5ad-counts-in-raw/cxg.h5ad"), "-o", str(tmp_path / "out.h5ad")]
    assert CliRunner().invoke(main, line).output.endswith("pass --use 'raw'.\n")
    assert CliRunner().invoke(main, [*line, "--use", "raw", "--force"]).exit_code == 0
    assert CliRunner().invoke(main, [*line, "--raw", "--force"]).exit_code == 0
    assert ad.read_h5ad(tmp_path / "out.h5ad").X.sum() == 30
