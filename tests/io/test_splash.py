import gzip

import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.io.files import contents, tarred, write

ROWS = [
    ("lung_10", "TTGA", "CC", 5),
    ("lung_2", "ACGT", "TT", 7),
    ("lung_2", "ACGT", "CC", 2),
    ("lung_10", "ACGT", "CC", 1),
]
EXPECTED = ["lung_2", "lung_10"], ["ACGT_CC", "ACGT_TT", "TTGA_CC"], [[2, 7, 0], [1, 0, 5]]
TABBED, JOINED = "{0}\t{1}\t{2}\t{3}\n", "{3} {1}{2} {0}\n"
MAPPING = "sample_name_to_id.mapping.txt"


def dump(row, rows=ROWS):
    return "".join(row.format(*values) for values in rows)


NUMBERED = dump(TABBED).replace("lung_10", "0").replace("lung_2", "1")


@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
@pytest.mark.parametrize(
    ("text", "anchor_length"),
    [
        (dump(TABBED), None),
        (dump(TABBED), 4),
        ("sample\tanchor\ttarget\tcount\n" + dump(TABBED), None),
        ("# run 3\nCount,Target,Anchor,Sample ID\n" + dump("{3}.0,{2},{1},{0}\r\n"), None),
        ("who\tanchor\tnext\tseen\n" + dump(TABBED), None),
        (dump(JOINED), 4),
        ("count anchor_target sample\n" + dump(JOINED), 4),
        (gzip.compress(dump(JOINED).encode(), mtime=0), 4),
    ],
)
def test_every_layout_gives_the_same_table(tmp_path, reader, text, anchor_length):
    adata = getattr(cw.io, reader)(write(tmp_path, text), anchor_length=anchor_length)
    assert (contents(adata), adata.X.dtype, adata.obs.shape[1]) == (EXPECTED, np.int32, 0)
    assert adata.var.to_dict("list") == {"anchor": ["ACGT", "ACGT", "TTGA"], "target": ["CC", "TT", "CC"]}


def test_a_random_dump_matches_a_pivot_table(tmp_path):
    rng = np.random.default_rng(0)
    sequences = ["".join(rng.choice(list("ACGT"), size)) for size in rng.integers(1, 40, 60)]
    frame = pd.DataFrame({"sample": rng.choice(list("abc"), 200), "count": rng.integers(1, 99, 200)})
    frame = frame.assign(anchor=rng.choice(sequences, 200), target=rng.choice(sequences, 200))
    frame = frame.drop_duplicates(["sample", "anchor", "target"])
    parts = frame[:10], frame[10:40], frame[40:]
    paths = [write(tmp_path, part.to_csv(index=False), f"bin{k}.csv") for k, part in enumerate(parts)]
    pivot = frame.pivot_table("count", "sample", ["anchor", "target"], "sum", fill_value=0)
    assert contents(cw.io.read_splash(paths)) == (list("abc"), list(map("_".join, pivot)), pivot.to_numpy().tolist())


@pytest.mark.parametrize("row", ["{0}\t{1}\tACGT\tCC\t{2}\n", "{2} ACGTCC {0}_{1}\n"])
def test_barcodes_make_cells_that_take_their_samples_annotations(tmp_path, row):
    text = dump(row, [("b_1", "AAAACCCC", 1), ("a_1", "GGGGTTTT", 2), ("a_1", "AAAACCCC", 3)])
    sheet = write(tmp_path, "sample,tissue\nb_1,lung\na_1,liver\n", "sheet.csv")
    adata = cw.io.read_splash(write(tmp_path, text), anchor_length=4, metadata=sheet)
    assert contents(adata) == (["a_1_AAAACCCC", "a_1_GGGGTTTT", "b_1_AAAACCCC"], ["ACGT_CC"], [[3], [2], [1]])
    assert adata.obs.iloc[1].to_dict() == {"sample": "a_1", "barcode": "GGGGTTTT", "tissue": "liver"}


def test_a_name_that_ends_like_dna_is_no_barcode(tmp_path):
    assert cw.io.read_splash(write(tmp_path, "1 ACGT ko_GATA\n1 ACGT wt\n"), anchor_length=2).obs.shape == (2, 0)


@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
def test_a_run_with_numbered_samples(tmp_path, caplog, reader):
    lines = NUMBERED.splitlines(keepends=True)
    files = {
        "result_dumps/bin0.satc.dump": "".join(lines[:1]),
        "result_dumps/bin1.satc.dump": "",
        "result_dumps/bin2.satc.dump": "".join(lines[1:]),
        "input.txt": "lung_10 a.fastq\nlung_2 b.fastq\n",
        MAPPING: "lung_10 0\n\nlung_2 1\nunused 2\n",
    }
    paths = [write(tmp_path / "run", content, name) for name, content in files.items()]
    for path in (tmp_path / "run", paths[0].parent, paths[:3], write(tmp_path, tarred(files), "run.tar.gz")):
        assert contents(getattr(cw.io, reader)(path)) == EXPECTED
    assert "not SPLASH dumps: 'input.txt'" in caplog.text


def test_numbers_are_names_if_nothing_says_otherwise(tmp_path, caplog):
    path = write(tmp_path, NUMBERED, "run/dumps/a.txt")
    assert cw.io.read_splash(path).obs_names.tolist() == ["0", "1"]
    assert "pass mapping=" in caplog.text
    assert contents(cw.io.read_splash(path, mapping=write(tmp_path, "lung_2 1\nlung_10 0\n", "ids"))) == EXPECTED
    joined = write(tmp_path, "5 ACGT 0\n7 ACGT 1\n")
    adata = cw.io.read_splash(joined, anchor_length=2, mapping=write(tmp_path, "1 0\n0 1\n", "ids"))
    assert contents(adata) == (["0", "1"], ["AC_GT"], [[5], [7]])


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ("a 0\n", "lacks the sample ids '1'"),
        ("a 0\nb\n", "line 2: 'b' is not"),
        ("a 0\nb 0\n", "line 2, column 2"),
        ("a 0\na 1\n", "duplicate sample name"),
    ],
)
def test_faults_of_the_mapping(tmp_path, mapping, message):
    write(tmp_path, mapping, MAPPING)
    with pytest.raises(ValueError, match=message):
        cw.io.read_splash(write(tmp_path, NUMBERED))


@pytest.mark.parametrize(
    ("text", "anchor_length", "message"),
    [
        (dump(JOINED), None, "Pass anchor_length="),
        (dump(JOINED), 6, "line 1, column 2.*does not fit anchor_length=6"),
        (dump(TABBED), 3, "line 1, column 2.*does not fit anchor_length=3"),
        (dump(TABBED), 0, "anchor_length must be"),
        (dump(TABBED) + "lung_2\tACGT\tTT\t1\n", None, "line 5, column 1: a duplicate of line 2"),
        (dump(TABBED) + "lung_2\tACGT\tT", None, "line 5, column 4.*truncated"),
        (dump(TABBED) + "lung_2\tACGT\tTX\t1\n", None, "line 5, column 3.*'TX' is not a DNA sequence"),
        (dump(JOINED) + "1 ACXTTT lung_2\n", 4, "line 5, column 2.*not a DNA sequence"),
        (dump(TABBED) + "\tACGT\tTT\t1\n", None, "line 5, column 1.*empty cell"),
        (dump(TABBED) + f"a\tACGT\t{'A' * 1001}\t1\n", None, "line 5, column 3.*limit of 1000"),
        ("a\tACGT\tTT\t\n" + dump(TABBED), None, "line 1, column 4.*empty cell"),
        ("a\tACGT\tTT\tmany\n" + dump(TABBED), None, "line 1, column 4.*not a count"),
        ("a\tACGT\tTT\t0.5\n", None, "line 1, column 4.*not a whole number"),
        ("sample\tanchor\ttarget\tcount\n", None, "no rows of counts"),
        ("anchor\teffect_size_bin\nACGT\t0.5\n", None, "SPLASH"),
    ],
)
@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
def test_faults_are_placed(tmp_path, reader, text, anchor_length, message):
    with pytest.raises(ValueError, match=message):
        getattr(cw.io, reader)(write(tmp_path, text), anchor_length=anchor_length)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("no dump\n", r"bin1\.txt, line 1: not a SPLASH"),
        (dump(JOINED), "different layouts"),
        (dump(TABBED), "of .*bin0"),
    ],
)
def test_a_faulty_bin_is_never_skipped(tmp_path, other, message):
    write(tmp_path, dump(TABBED), "bin0.txt")
    write(tmp_path, other, "bin1.txt")
    with pytest.raises(ValueError, match=message):
        cw.io.read_splash(tmp_path)


def test_a_table_of_paired_guides_is_not_taken_for_a_dump(tmp_path):
    adata = cw.io.read_counts(write(tmp_path, "id\tleft\tright\tday0\np1\tACGTACGT\tTTGATTGA\t5\n"))
    assert contents(adata) == (["day0"], ["p1"], [[5]])
