"""Matrix Market files and their names are read as strictly as text tables."""

import gzip
import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import countwise as cw
from countwise.io._files import source
from tests.io.files import contents, write

BANNER = "%%MatrixMarket matrix coordinate integer general\n"
MATRIX = BANNER + "%\n3 2 3\n1 1 4\n3 1 1\n2 2 7\n"
FEATURES = "E1\tGa\tGene Expression\nE2\tGb\tGene Expression\nE3\tGc\tGene Expression\n"
EXPECTED = ["AAAC-1", "AAAG-1"], ["Ga", "Gb", "Gc"], [[4, 0, 1], [0, 7, 0]]


def read(folder, matrix=MATRIX, barcodes="AAAC-1\nAAAG-1\n", features=FEATURES):
    for name, content in {"matrix.mtx": matrix, "barcodes.tsv": barcodes, "features.tsv": features}.items():
        write(folder, content, name)
    return cw.io.read_counts(folder)


FORMS = {
    "capitals": MATRIX.upper(),
    "real": MATRIX.replace("integer", "real").replace(" 7\n", " 7.000000000000000e+00\n"),
    "three decimals": MATRIX.replace(" 7\n", " 7.000\n"),
    "exponents everywhere": MATRIX.replace("3 2 3", "3e+00 2 3").replace("2 2 7", "2e0 2 70e-1"),
    "tabs and blanks": MATRIX.replace("1 1 4", " 1\t1   4 "),
    "blank lines and comments": MATRIX.replace("3 1 1\n", "\n3 1 1\n% checked\n") + "\n",
    "crlf": MATRIX.replace("\n", "\r\n"),
    "cut crlf": MATRIX.replace("\n", "\r\n")[:-1],
    "a last blank": MATRIX[:-1] + " ",
    "utf-16": MATRIX.encode("utf-16"),
    "gzip": gzip.compress(MATRIX.encode()),
    "a listed zero": MATRIX.replace("3 2 3", "3 2 4") + "3 2 0\n",
    "dense": "%%MatrixMarket matrix array integer general\n3 2\n4\n0\n1\n0\n7\n0\n",
}


@pytest.mark.parametrize("piece", [7, 1 << 20])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(tmp_path, monkeypatch, form, piece):
    monkeypatch.setattr(source, "PIECE_BYTES", piece)
    adata = read(tmp_path, FORMS[form])
    assert (contents(adata), adata.X.dtype, adata.X.nnz) == (EXPECTED, np.int32, 3)


@given(data=st.data(), dense=st.booleans(), symmetric=st.booleans(), field=st.sampled_from(["integer", "real"]))
def test_what_scipy_writes_is_read_back(tmp_path_factory, data, dense, symmetric, field):
    values = data.draw(st.lists(st.sampled_from([0, 0, 1, 12, 100_000, 2**40]), min_size=16, max_size=16))
    counts = np.reshape(values, (4, 4)).astype(float if field == "real" else np.int64)
    counts = counts + counts.T if symmetric else counts[:, :3]
    text = io.BytesIO()
    scipy.io.mmwrite(
        text, counts if dense else sparse.coo_array(counts), symmetry="symmetric" if symmetric else "general"
    )
    barcodes = "".join(f"c{k}\n" for k in range(counts.shape[1]))
    adata = read(tmp_path_factory.mktemp("matrix"), text.getvalue(), barcodes, "a\nb\nc\nd\n")
    np.testing.assert_array_equal(adata.X.toarray(), counts.T)


def test_exponents_and_patterns(tmp_path):
    assert read(tmp_path, MATRIX.upper().replace(" 7", " 1e+05")).X[1, 1] == 100_000
    pattern = BANNER.replace("integer", "pattern") + "3 2 2\n1 1\n2 2\n"
    assert contents(read(tmp_path, pattern))[2] == [[1, 0, 0], [0, 1, 0]]


FAULTS = {
    "thousands": (MATRIX.replace(" 7", " 1,234"), "line 6, column 3: '1,234' is not a count"),
    "decimal comma": (MATRIX.replace(" 7", " 0,75"), "line 6, column 3: '0,75' is not a count"),
    "quotes": (MATRIX.replace(" 7", ' "7"'), "line 6: a quote"),
    "letters": (MATRIX.replace(" 7", " 5abc"), "line 6, column 3: '5abc' is not a count"),
    "fraction": (MATRIX.upper().replace(" 7", " 5.7"), "line 6, column 3: 5.7 .*'Gb'. is not a whole number"),
    "cut exponent": (MATRIX[:-1] + "e+", r"line 6, column 3: '7e\+' is not a count"),
    "negative": (MATRIX.replace(" 7", " -7"), "line 6, column 3: -7 .* is negative"),
    "huge": (MATRIX.replace(" 7", f" {2**53}"), "line 6, column 3: .* too large"),
    "repeat": (MATRIX.replace("2 2 7", "1 1 7"), "line 6, column 1: a duplicate of line 4.*'AAAC-1', feature 'Ga'"),
    "row 0": (MATRIX.replace("3 1 1", "0 1 1"), "line 5, column 1: there is no row 0"),
    "column 3": (MATRIX.replace("3 1 1", "3 3 1"), "line 5, column 2: there is no column 3"),
    "fraction of a row": (MATRIX.replace("3 1 1", "2.5 1 1"), "line 5, column 1: '2.5' is not the number of a row"),
    "cut line": (MATRIX[:-3], "line 6, column 3: 2 fields.*truncated"),
    "long line": (MATRIX.replace("3 1 1", "3 1 1 9"), "line 5, column 4: 4 fields"),
    "cut file": (MATRIX[:-6], "line 5: the file is truncated"),
    "more entries": (MATRIX + "3 2 1\n", "line 7: more entries than the 3 that line 3 declares"),
    "no banner": (MATRIX.removeprefix(BANNER), "line 1: '%' is not the banner"),
    "complex": (MATRIX.replace("integer", "complex"), "line 1: .*'complex' has no counts"),
    "no sizes": (BANNER, "line 2: '' does not give the numbers"),
    "symmetric but not square": (MATRIX.replace("general", "symmetric"), "line 3: .*of a symmetric matrix"),
    "other sizes": (MATRIX.replace("3 2 3", "4000000000 2 3"), "line 3: the matrix is 4,000,000,000 x 2"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_placed(tmp_path, fault):
    content, message = FAULTS[fault]
    with pytest.raises(ValueError, match=rf"matrix\.mtx, {message}"):
        read(tmp_path, content)


def test_a_last_line_without_its_end_gets_a_warning(tmp_path, caplog):
    read(tmp_path, MATRIX[:-1])
    assert "matrix.mtx has no line end" in caplog.text


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (FEATURES.replace("E2\tGb\tGene Expression", "E2"), r"features\.tsv, line 2, column 2: a ragged row"),
        (FEATURES.replace("E3", ""), r"features\.tsv, line 3, column 1: an empty cell"),
        (FEATURES.replace("E3", '"E3'), r"features\.tsv, line 3: a quote is never closed"),
        (FEATURES + "E4\tGd\tGene Expression\n", "names 4 features"),
        ("Gene Expression\tGa\nGene Expression\tGb\nGene Expression\tGc\n", "line 1, column 1: .*the ids first"),
        ("\n", r"features\.tsv is empty"),
    ],
)
def test_faults_of_features_are_placed(tmp_path, features, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, features=features)


@pytest.mark.parametrize(
    ("barcodes", "features"),
    [
        ('"x"\n"1" "AAAC-1"\n"2" "AAAG-1"\n', '"x"\n"1" "Ga"\n"2" "Gb"\n"3" "Gc"\n'),
        ("x\n1 AAAC-1\n2 AAAG-1\n", "x\n1\tGa\n2\tGb\n3\tGc\n"),
        ('"AAAC-1"\n"AAAG-1"\n', '"E1"\t"Ga"\n"E2"\t"Gb"\n"E3"\t"Gc"\n'),
        ('"","x"\n"1","AAAC-1"\n"2","AAAG-1"\n', '"","V1","V2"\n"1","E1","Ga"\n"2","E2","Gb"\n"3","E3","Gc"\n'),
        ("sample\tbarcode\na\tAAAC-1\na\tAAAG-1\n", FEATURES.replace("\t", ",")),
        ("AAAC-1\nAAAG-1\n", "genome\tgene_id\tgene_name\nhg\tE1\tGa\nhg\tE2\tGb\nhg\tE3\tGc\n"),
        ("barcode\nAAAC-1\nAAAG-1\n", "symbol\tgene_id\nGa\tE1\nGb\tE2\nGc\tE3\n"),
        ("AAAC-1\r\nAAAG-1", "E1\tGa\tPeaks\tchr1\t1\t9\nE2\tGb\tPeaks\nGc\t\tPeaks\n"),
    ],
)
def test_names_as_r_and_others_write_them(tmp_path, barcodes, features):
    assert contents(read(tmp_path, MATRIX, barcodes, features)) == EXPECTED


def test_a_gene_that_is_called_like_a_heading_is_no_header(tmp_path):
    assert read(tmp_path, features="X\nGb\nGc, 2 b\n").var_names.tolist() == ["X", "Gb", "Gc, 2 b"]


def test_peaks_are_named_by_their_coordinates_whatever_their_file_is_called(tmp_path):
    var = read(tmp_path, features="1\t10\t20\n2\t30\t40\n3\t5\t9\n").var
    assert var["end"].to_dict() == {"1:10-20": 20, "2:30-40": 40, "3:5-9": 9}
