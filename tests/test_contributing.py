"""The test and the file format that the contributors' page adds work once they are entered."""

import numpy as np
import pytest

import countwise as cw
from countwise._slots.methods import METHODS
from countwise.io import _formats
from tests.blocks import ROOT, code_blocks
from tests.null_grid import every_test, labelling

PAGE = ROOT / "docs" / "contributing.md"

pytestmark = pytest.mark.skipif(not PAGE.exists(), reason="the docs are not part of this copy")


def defined_with(name):
    [code] = [block.code for block in code_blocks(PAGE) if f"{name} =" in block.code]
    names = {}
    exec(code, names)
    return names


def test_the_toy_test_is_tabulated_drawn_and_put_through_the_null_grid(monkeypatch):
    names = defined_with("ENTRY")
    monkeypatch.setitem(METHODS, *names["ENTRY"].popitem())
    monkeypatch.setattr(cw.tl, "share_test", names["share_test"], raising=False)
    adata = cw.datasets.pbmc()
    cw.tl.share_test(adata, "cell_type", groups="CD19+ B")
    assert "CD79A" in cw.get.results(adata, fdr=0.05, min_log2_fold_change=2, direction="up")["feature"].tolist()
    for plot in (cw.pl.volcano, cw.pl.ranks, cw.pl.features):
        assert plot(adata, show=False).get_title() == "CD19+ B against rest"
    assert "Share test" in cw.pl.pvalue_ecdf(adata, show=False).get_legend().get_texts()[0].get_text()
    overdispersed = np.random.default_rng(0).negative_binomial(1, 0.01, (10, 50))
    assert every_test()["share_test"](labelling(overdispersed, (5, 5), 1, "unpaired", 0)) > 0


def test_the_toy_format_is_read(tmp_path, monkeypatch):
    names = defined_with("TALLY")
    monkeypatch.setattr(_formats, "FORMATS", (names["TALLY"], *_formats.FORMATS))
    path = tmp_path / "counts.txt"
    path.write_text("#tally\na\tx\t1\na\ty\t2\nb\tx\t3\n")
    assert cw.io.read_counts(path).to_df().to_dict("index") == {"a": {"x": 1, "y": 2}, "b": {"x": 3, "y": 0}}
