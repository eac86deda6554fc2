"""Parquet's columns are read with their types."""

import sys

import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.io.files import contents

pytest.importorskip("pyarrow")

FRAME = pd.DataFrame({"S1": [5, 2**40], "S2": np.array([0, 7], "f4")}, pd.Index(["NA", 'say "x"\ty'], name="gene"))


def read(folder, frame, **options):
    frame.to_parquet(folder / "a.parquet")
    return cw.io.read_counts(folder / "a.parquet", **options)


def test_counts_of_any_type_and_annotations(tmp_path):
    adata = read(tmp_path, FRAME.assign(S3=["1", "2"], GC=np.array([0.1, 41], "f4"), Length=[900, None]))
    assert contents(adata) == (["S1", "S2", "S3"], FRAME.index.tolist(), [[5, 2**40], [0, 7], [1, 2]])
    np.testing.assert_equal(adata.var.to_dict("list"), {"GC": [0.1, 41], "Length": [900, np.nan]})


def test_a_stored_fraction_is_no_thousand(tmp_path):
    assert contents(read(tmp_path, FRAME.assign(S2=[1.234, 7.5]), round_estimates=True))[2][1] == [1, 8]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"S2": [1, None]}, r"line 3, column 3 \('S2'\): an empty cell"),
        ({"S2": [1.234, 2]}, "line 2, column 3.*is not a whole number"),
        ({"S2": [1, -2]}, "line 3, column 3.*is negative"),
        ({"S2": [[1], [2]]}, "not plain values"),
        ({"symbol": ["a\0b", "a\0c"]}, "a NUL byte"),
    ],
)
def test_faults_are_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, FRAME.assign(**changes))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        cw.io.read_counts(tmp_path / "a.parquet")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_half_floats_are_read_without_a_warning(tmp_path):
    assert contents(read(tmp_path, FRAME[["S2"]].astype("f2")))[2] == [[0, 7]]
