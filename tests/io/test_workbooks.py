import datetime
import gzip
import sys

import pytest

import countwise as cw
from tests.io.files import contents, write, zipped

openpyxl = pytest.importorskip("openpyxl")

ROWS = [["gene", "a", 2], ["NA", 239.0, 0], [], ['say "x"\ty', "12", 1e5]]
EXPECTED = ["a", "2"], ["NA", 'say "x"\ty'], [[239, 12], [0, 100000]]


def workbook(folder, name="book.xlsx", formats=(), **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for place, number_format in dict(formats).items():
            page[place].number_format = number_format
    book.save(folder / name)
    return folder / name


def test_a_workbook_plain_or_compressed(tmp_path):
    path = workbook(tmp_path, counts=ROWS)
    assert contents(cw.io.read_counts(path)) == EXPECTED
    assert contents(cw.io.read_counts(write(tmp_path, gzip.compress(path.read_bytes()), "book.xlsx.gz"))) == EXPECTED


def test_notes_titles_and_margins_are_skipped(tmp_path):
    path = workbook(tmp_path, notes=[["Read me"], ["Run 3"]], counts=[["Counts"], [], *([None, *row] for row in ROWS)])
    assert contents(cw.io.read_counts(path)) == EXPECTED


def test_sheets_are_chosen_by_name_and_the_default_is_reported(tmp_path, caplog):
    path = workbook(tmp_path, first=ROWS, second=[["gene", "x"], ["g", 1]])
    assert contents(cw.io.read_counts(path)) == EXPECTED
    assert caplog.text.count("read sheet 'first' and not 'second'") == 1
    assert contents(cw.io.read_counts(path, sheet="second")) == (["x"], ["g"], [[1]])
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        cw.io.read_counts(path, sheet="secnd")
    with pytest.raises(ValueError, match="not an Excel workbook"):
        cw.io.read_counts(write(tmp_path, "gene,a\ng,1\n"), sheet="first")


def test_names_are_as_the_spreadsheet_shows_them(tmp_path):
    day = datetime.datetime(2024, 3, 1)
    path = workbook(tmp_path, formats={"A2": "d-mmm", "A3": "000"}, counts=[["gene", "a"], [day, 1], [7, 2], [day, 3]])
    assert cw.io.read_counts(path).var_names.tolist() == ["1-Mar", "007", "2024-03-01"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "an empty cell"), ("=A1", "an empty cell"), (1.234, "not a whole number"), (True, "'TRUE' is not a count")],
)
def test_faults_name_the_row_and_column(tmp_path, cell, message):
    with pytest.raises(ValueError, match=f"line 5, column 3.*{message}"):
        cw.io.read_counts(workbook(tmp_path, counts=[*ROWS, ["g", 1, cell]]))


def test_a_workbook_as_sample_sheet(tmp_path):
    sheet = workbook(tmp_path, "samples.xlsx", samples=[["id", "dose", "note"], [2, 0.125], ["a", 10, "redone"]])
    obs = cw.io.read_counts(workbook(tmp_path, counts=ROWS), metadata=sheet).obs
    assert (obs["dose"].tolist(), obs["note"].isna().tolist()) == ([10, 0.125], [False, True])


def test_empty_and_damaged_workbooks_and_a_missing_extra(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="is empty"):
        cw.io.read_counts(workbook(tmp_path))
    with pytest.raises(ValueError, match="damaged workbook"):
        cw.io.read_counts(write(tmp_path, zipped({"xl/workbook.xml": "<"}), "bad.xlsx"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        cw.io.read_counts(tmp_path / "book.xlsx")
