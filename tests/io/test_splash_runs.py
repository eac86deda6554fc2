"""Binary files, and what a run's folder says about its samples and anchors."""

import gzip
import shutil

import numpy as np
import pytest
import zstandard

import countwise as cw
from tests.io.files import contents, tarred, write
from tests.io.splash_runs import MAPPING, entries, entries_of, random_rows, satc, satc_payload, write_run
from tests.shared import shared_file
from tests.storage import assert_same

ROWS = random_rows(0)


def real_run(name):
    return shared_file(f"data/splash_runs/{name}")


@pytest.mark.parametrize("barcodes", [("",), ("ACGTA", "TTGCA")])
@pytest.mark.parametrize(("order", "marked"), [(0, False), (0, True), (1, True), (2, True)])
@pytest.mark.parametrize("length", [9, 32])
def test_every_kind_of_satc_file_gives_its_rows(tmp_path, monkeypatch, order, marked, barcodes, length):
    monkeypatch.setattr("countwise.io._splash.satc.CHUNK_RECORDS", 16)
    monkeypatch.setattr("countwise.io._splash.satc._UNPACKED_AT_ONCE", 20)
    rows = [*random_rows(order, 4, 3, length=length, barcodes=barcodes), (0, barcodes[0], "T" * length, "T" * 7, 2**40)]
    rows = rows if order == 1 else sorted(rows, key=lambda row: row[3] if order else row)
    payload = satc_payload(rows, order, marked=marked, count_bytes=8)
    frames = b"".join(zstandard.compress(payload[start : start + 37]) for start in range(0, len(payload), 37))
    adata = cw.io.read_splash(write(tmp_path, frames, "unnamed"))
    assert entries(adata) == entries_of(rows, str)
    assert adata.var_names.is_monotonic_increasing
    assert adata.var_names.tolist() == [f"{anchor}_{target}" for anchor, target in adata.var.to_numpy()]


@pytest.mark.parametrize("barcodes", [("",), ("ACGTA", "TTGCA")])
def test_satc_files_and_both_dumps_give_one_anndata_from_a_folder_or_an_archive(tmp_path, caplog, barcodes):
    rows = random_rows(1, 5, barcodes=barcodes)
    expected = cw.io.read_splash(write_run(tmp_path / "one", rows, 1))
    assert entries(expected) == entries_of(rows)
    for form in ("satc", "tabbed", "joined"):
        run = write_run(tmp_path / form, rows, 8, form)
        files = {f"run/{path.relative_to(run)}": path.read_bytes() for path in run.rglob("*") if path.is_file()}
        [folder] = run.glob("result_*")
        for path in (run, folder, sorted(folder.iterdir()), write(tmp_path, tarred(files), "run.tar.gz")):
            adata = cw.io.read_splash(path)
            assert_same(adata, expected)
            assert adata.X.dtype == np.int32
    assert not caplog.text


def test_a_folder_is_read_from_its_satc_bins_unless_only_its_dumps_are_complete(tmp_path, caplog):
    write_run(tmp_path, ROWS)
    write_run(tmp_path, [(*row[:4], 1) for row in ROWS], form="joined")
    write(tmp_path, satc(ROWS[:3]), "result_satc/after_correction.scores.satc")
    assert entries(cw.io.read_splash(tmp_path)) == entries_of(ROWS)
    (tmp_path / "result_satc/bin1.satc").unlink()
    assert cw.io.read_splash(tmp_path).X.sum() == len(ROWS)
    assert not caplog.text
    shutil.rmtree(tmp_path / "result_dumps")
    cw.io.read_splash(tmp_path)
    assert "lacks the bins '1'" in caplog.text
    for path in tmp_path.glob("result_satc/bin*"):
        path.unlink()
    assert entries(cw.io.read_splash(tmp_path)) == entries_of(ROWS[:3])
    assert "only the anchors that SPLASH found significant" in caplog.text


def test_read_counts_knows_a_run_by_its_content(tmp_path):
    for form in ("satc", "joined"):
        run = write_run(tmp_path / form, ROWS, form=form)
        for path in (run, *run.glob("result_*")):
            assert entries(cw.io.read_counts(path)) == entries_of(ROWS)
    assert entries(cw.io.read_counts(write(tmp_path, satc(ROWS), "renamed/counts.bin"))) == entries_of(ROWS, str)
    with pytest.raises(ValueError, match="ends inside its header"):
        cw.io.read_counts(write(tmp_path, b"", "cut/bin0.satc"))
    assert cw.io.read_counts(write(tmp_path, zstandard.compress(b"gene\ta\tb\ng\t1\t2\n"), "t.zst")).shape == (2, 1)


def test_a_satc_file_that_was_compressed_again(tmp_path):
    write(tmp_path, gzip.compress(satc(ROWS)), "bin0.satc.gz")
    assert entries(cw.io.read_splash(tmp_path)) == entries_of(ROWS, str)


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"a.satc": satc(ROWS)}, {"anchor_length": 27}, "anchor_length=27 contradicts .*a.satc, whose anchors have 9"),
        ({"a.satc": satc(ROWS)}, {"sample_labels": "names"}, "holds ids"),
        ({"a.satc": satc(ROWS)}, {"sample_labels": "id"}, "sample_labels must be"),
        ({"a.satc": "1 ACGT s\n"}, {}, "a.satc, byte 1: not a .satc"),
        ({"a.satc": satc([], lengths=[0, 4, 4])}, {}, "no rows of counts"),
        ({"a.satc": satc(ROWS[:3] + ROWS[1:2])}, {}, "a.satc, record 4: a duplicate"),
        ({"a.satc": satc(ROWS), "b.satc": satc(ROWS[5:])}, {}, "b.satc: a duplicate .* in .*a.satc"),
        ({"a.satc": satc(ROWS), "b.satc": satc([(0, "", "AC", "GT", 1)])}, {}, "not of one run"),
        ({"a.satc": satc(ROWS), "b.txt": "1 ACGT s\n"}, {}, "Read them apart"),
        ({"a.satc": satc([(0, "", "AC", "GT", 2**53)], count_bytes=8)}, {}, "record 1: its count is out of range"),
    ],
)
def test_faults_of_satc_files(tmp_path, files, options, message):
    with pytest.raises(ValueError, match=message):
        cw.io.read_splash([write(tmp_path, content, name) for name, content in files.items()], **options)


def test_two_runs_in_a_folder_and_a_stream_beyond_the_limit_are_refused(tmp_path, monkeypatch):
    shutil.copytree(write_run(tmp_path, ROWS) / "result_satc", tmp_path / "other_satc")
    with pytest.raises(ValueError, match="several runs"):
        cw.io.read_splash(tmp_path)
    monkeypatch.setattr("countwise.io._files.source.FREE_BYTES", 0)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        cw.io.read_splash(write(tmp_path, zstandard.compress(satc_payload(ROWS) + bytes(1 << 23)), "a.satc"))


@pytest.mark.parametrize("witness", ["scores", "satc"])
def test_the_anchor_length_is_the_runs_own(tmp_path, witness):
    dumps = write_run(tmp_path, ROWS, form="joined") / "result_dumps"
    write(tmp_path, "anchor\tpval_opt\nACGT\t1\n", "other.after_correction.scores.tsv")
    write(tmp_path, "", "result.after_correction.all_anchors.tsv")
    if witness == "satc":
        write(tmp_path, "anchor\tpval_opt\n", "result.after_correction.scores.tsv")
        write(tmp_path, satc(ROWS[:1]), "result_satc/after_correction.scores.satc")
    for reader in (cw.io.read_splash, cw.io.read_counts):
        assert entries(reader(dumps)) == entries(reader(dumps, anchor_length=9)) == entries_of(ROWS)
        with pytest.raises(ValueError, match=f"anchor_length=7 contradicts .*{witness}, whose|scores.tsv, whose"):
            reader(dumps, anchor_length=7)


def test_bins_alone_show_an_anchor_length_that_is_too_short(tmp_path):
    write(tmp_path, "1 AACCGG s\n", "bin0.satc.dump")
    write(tmp_path, "1 AACTTT s\n", "bin1.satc.dump")
    with pytest.raises(ValueError, match="31 by default"):
        cw.io.read_splash(tmp_path)
    for reader in (cw.io.read_splash, cw.io.screen_splash):
        with pytest.raises(ValueError, match=r"anchor AAC lies in .*--anchor_len"):
            reader(tmp_path, anchor_length=3)
    assert cw.io.read_splash(tmp_path, anchor_length=4).var_names.tolist() == ["AACC_GG", "AACT_TT"]


@pytest.mark.parametrize(
    ("place", "mapping", "options", "counts"),
    [
        ("result_dumps/bin0.satc.dump", "1 0\n0 1\n", {}, {"0": 5, "1": 7}),
        ("result_dumps/bin0.satc.dump", "1 0\n0 1\n", {"sample_labels": "ids"}, {"0": 7, "1": 5}),
        ("bin0.satc.dump", "1 0\n0 1\n", {"sample_labels": "names"}, {"0": 5, "1": 7}),
        ("bin0.satc.dump", "1 0\n0 1\n", {"sample_labels": "ids"}, {"0": 7, "1": 5}),
        ("bin0.satc.dump", "1 0\n0 1\n", {}, None),
        ("result_dumps/mine.txt", "1 0\n0 1\n", {}, None),
        ("bin0.satc.dump", "0 0\n1 1\n", {}, {"0": 5, "1": 7}),
        ("bin0.satc.dump", "1 0\n2 1\n", {}, {"1": 5, "2": 7}),
        ("bin0.satc.dump", "0 2\n1 1\n", {}, {"0": 5, "1": 7}),
    ],
)
def test_numbers_are_names_or_ids_as_the_run_shows_or_the_user_says(tmp_path, place, mapping, options, counts):
    write(tmp_path, mapping, MAPPING)
    path = write(tmp_path, "0\tAC\tGT\t5\n1\tAC\tGT\t7\n", place)
    if counts is None:
        with pytest.raises(ValueError, match="names or ids: 0 is both a sample's name and the id of sample 1"):
            cw.io.read_splash(path)
    else:
        assert cw.io.read_splash(path, **options).to_df()["AC_GT"].to_dict() == counts


@pytest.mark.parametrize("form", ["satc", "joined"])
@pytest.mark.parametrize("spelled", ["{0}\n{1}\n", "# mine\nrank,Anchor\n1,{0}\n2,{1}\n", "anchor\tp\n{1}\t0\n{0}\t1"])
def test_a_list_of_anchors_reads_as_a_subset(tmp_path, caplog, form, spelled):
    run = write_run(tmp_path / "run", ROWS, form=form)
    whole, wanted = cw.io.read_splash(run), [ROWS[-1][2], ROWS[0][2]]
    expected = contents(whole[:, whole.var["anchor"].isin(wanted)])
    assert contents(cw.io.read_splash(run, anchors=write(tmp_path, spelled.format(*wanted)))) == expected
    assert contents(cw.io.read_splash(run, anchors=[*map(str.lower, wanted), "TTTTTTTTT"])) == expected
    assert "lacks 1 of the 3 listed anchors" in caplog.text


def test_faults_of_a_list_of_anchors(tmp_path):
    run = write_run(tmp_path / "run", ROWS)
    for anchors, message in [
        ([], "lists no anchor"),
        (["ACGT", 5], "holds 5"),
        ("ACGT", r"none of the 1 listed anchors, such as ACGT \(4 bases\)"),
        (write(tmp_path, "ACGT\nAXGT\n"), "line 2, column 1: 'AXGT' is not a DNA"),
    ]:
        with pytest.raises(ValueError, match=message):
            cw.io.read_splash(run, anchors=anchors)


@pytest.mark.compiled
def test_real_satc_files_equal_their_dumps():
    expected = cw.io.read_splash(real_run("sarscov2_rbd/tab_layout_run/result_dumps"))
    assert expected.shape == (9, 43_916)
    for name in ("tab_layout_run", "default_run.tar.xz"):
        assert_same(cw.io.read_splash(real_run(f"sarscov2_rbd/{name}")), expected)
    binary, text = real_run("mouse_16s/result_satc/bin0.satc"), real_run("mouse_16s/result_dumps/bin0.satc.dump.xz")
    assert_same(cw.io.read_splash(binary), cw.io.read_splash(text))


@pytest.mark.compiled
@pytest.mark.parametrize("reader", ["read_splash", "read_counts"])
def test_real_runs_with_numbered_samples_or_shorter_anchors(reader):
    totals = getattr(cw.io, reader)(real_run("numbered_samples")).to_df().sum(axis=1)
    assert totals[["2", "10"]].tolist() == [27_897, 89_254]
    assert set(getattr(cw.io, reader)(real_run("airway")).var["anchor"].str.len()) == {27}
