import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

import countwise as cw
from tests.screens import screen
from tests.shared import real_data
from tests.storage import round_trip
from tests.studies import with_results

GUIDE_TESTS = {
    "dm_regression": lambda adata: cw.tl.dm_regression(adata, "~ day", contrast=("day", "end", "start")),
    "dm_test": lambda adata: cw.tl.dm_test(adata, "day", groups=["end"], reference="start"),
    "clipper": lambda adata: cw.tl.clipper(adata, "day", group="end", reference="start"),
}


def library(n_each=(1, 3)):
    return screen(0, n_genes=150, guides=(6, 10), n_controls=100, n_depleted=15, n_enriched=5, n_each=n_each)


@pytest.fixture
def adata():
    adata = library()
    GUIDE_TESTS["dm_regression"](adata)
    return adata


@pytest.mark.parametrize(
    ("method", "n_each"), [*((name, n) for name in GUIDE_TESTS for n in ((1, 3), (2, 2))), ("dm_test", (1, 1))]
)
def test_genes_are_found_from_any_test_of_guides(method, n_each):
    adata = library(n_each)
    GUIDE_TESTS[method](adata)
    cw.tl.screen_test(adata, "gene")
    found = cw.get.results(adata, fdr=0.05, annotations="effect")
    is_right = found["effect"] * found["log2_fold_change"] > 0
    assert is_right.sum() >= 16
    assert (~is_right).sum() <= 2
    assert set(found["group"]) == {"end"}


def test_the_wrapper_stores_what_the_array_function_gives(adata):
    guides = adata.uns["dm_regression"]["results"]
    changes = guides["log2_fold_change"].where(guides["tested"])
    expected = cw.stats.screen_test(changes, adata.var["gene"], abundance=guides["n_counts"], correction="by")
    reordered = cw.tl.screen_test(adata[:, ::-1], "gene", correction="by", copy=True)
    assert "screen_test" not in adata.uns
    stored = reordered.uns["screen_test"]["results"]
    pd.testing.assert_frame_equal(stored.drop(columns=["group", "numerator", "denominator"]), expected.results)
    assert set(zip(stored["numerator"], stored["denominator"], strict=True)) == {("end", "start")}


def test_vanished_guides_stored_by_0_2_0_get_a_fold_change_that_their_counts_can_show():
    adata = library()
    adata.X[:, adata.var["gene"] == "gene99"] = np.array([[255], [0], [0], [0]])
    GUIDE_TESTS["dm_regression"](adata)
    guides = adata.uns["dm_regression"]["results"].drop(columns=["numerator", "denominator"])
    guides.loc[(adata.var["gene"] == "gene99").to_numpy(), "log2_fold_change"] = -20.0
    adata.uns["dm_regression"]["results"] = guides
    cw.tl.screen_test(adata, "gene")
    gene = cw.get.results(adata, fdr=0.05).set_index("feature").loc["gene99"]
    assert gene["log2_fold_change"] == pytest.approx(-8, abs=0.2)


def test_controls_are_a_column_a_mask_a_gene_or_guides(adata):
    mask = adata.var["is_control"]
    spellings = ["is_control", mask.to_numpy(), mask[::-1], "control", ["control"], list(adata.var_names[mask])]
    entries = [cw.tl.screen_test(adata, "gene", controls=each, copy=True).uns["screen_test"] for each in spellings]
    assert "control" not in set(entries[0]["results"]["feature"])
    assert 95 <= entries[0]["comparisons"].loc["end", "n_pool"] <= 100
    for entry in entries[1:]:
        pd.testing.assert_frame_equal(entry["results"], entries[0]["results"])


@pytest.mark.parametrize("key", ["dm_regression", "dm_test", "clipper"])
def test_each_comparison_is_tested_on_its_own(key):
    adata = with_results()
    adata.var["target"] = np.arange(60) // 6
    cw.tl.screen_test(adata, "target", key=key)
    found = cw.get.results(adata, "screen_test", fdr=0.05)
    assert found[["within", "group", "feature"]].to_numpy().tolist() == [["B|1", "$t^$", "0"], ["T/2", "$t^$", "0"]]
    assert cw.pl.ranks(adata, "screen_test", within="T/2", show=False).get_title().endswith(" in T/2")


def test_genes_are_drawn_from_a_file_and_guides_stay_at_hand(adata, tmp_path):
    cw.tl.screen_test(adata, "gene")
    adata = round_trip(adata, tmp_path, "h5ad")
    n_depleted = len(cw.get.results(adata, fdr=0.05, direction="down"))
    for plot, options in ((cw.pl.ranks, {}), (cw.pl.volcano, {}), (cw.pl.volcano, {"kind": "ma"})):
        ax = plot(adata, features="gene3", show=False, **options)
        assert ax.get_title() == "end against start"
        assert [text.get_text() for text in ax.texts] == ["gene3"]
        assert ax.get_legend().get_texts()[0].get_text() == f"{n_depleted} down"
    assert "151 genes" in cw.pl.pvalue_ecdf(adata, show=False).get_ylabel()
    guides = cw.pl.features(adata, "gene3", feature_names="gene", show=False).get_xticklabels()
    assert {label.get_text() for label in guides} == {
        f"gene3 ({name})" for name in adata.var.query("gene == 'gene3'").index
    }
    assert len(cw.get.results(adata, "dm_regression")) == adata.n_vars


def test_a_slope_has_no_reference(tmp_path):
    adata = library()
    adata.obs["days"] = [0.0, 17, 18, 19]
    cw.tl.dm_regression(adata, "~ days")
    cw.tl.screen_test(adata, "gene")
    assert cw.pl.volcano(round_trip(adata, tmp_path, "h5ad"), show=False).get_title() == "days"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "several results"),
        ({"key": "usage"}, "shares of a table"),
        ({"key": "clades"}, "shares of a table or a clade"),
        ({"key": "composition_test"}, "holds no result of"),
        ({"gene_key": "genes"}, "Did you mean 'gene'"),
        ({"key_added": "dm_test"}, "would replace"),
        ({"controls": "family"}, "must be True"),
        ({"controls": ["G|1", "LacZ"]}, "names 'LacZ'"),
        ({"controls": "G|1"}, r"'B\|1\|.*' cannot be tested. Only 5 control guides"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(options, message):
    adata = with_results()
    with pytest.raises((ValueError, KeyError), match=message):
        cw.tl.screen_test(adata, **{"gene_key": "gene", "key": "dm_test", **options})
    assert "screen_test" not in adata.uns


def test_guides_must_have_one_change_and_one_name(adata):
    with pytest.raises(ValueError, match="no guide 'new"):
        cw.tl.screen_test(_renamed(adata, "new"), "gene")
    with pytest.raises(ValueError, match="Several guides are named 'guide1'"):
        cw.tl.screen_test(_renamed(adata, "guide1"), "gene")
    adata.obs["arm"] = list("abcc")
    cw.tl.dm_regression(adata, "~ arm")
    with pytest.raises(ValueError, match="several coefficients"):
        cw.tl.screen_test(adata, "gene")


def _renamed(adata, first):
    adata = adata.copy()
    adata.var_names = [first, *adata.var_names[1:]]
    return adata


@pytest.mark.compiled
def test_essential_genes_are_depleted_in_hap1():
    adata = real_data("crispr_hap1")
    cw.tl.dm_regression(adata, "~ timepoint", contrast=("timepoint", "T18", "T0"))
    cw.tl.screen_test(adata, "gene")
    genes = cw.get.results(adata, annotations=["in_CEGv2", "in_NEGv1"])
    known = genes[genes["in_CEGv2"] | genes["in_NEGv1"]]
    assert average_precision_score(known["in_CEGv2"], -known["statistic"]) >= 0.97
    depleted = known[(known["pvalue_adj"] <= 0.05) & (known["log2_fold_change"] < 0)]
    assert len(depleted) > 400
    assert depleted["in_NEGv1"].mean() <= 0.1


@pytest.mark.compiled
def test_the_known_hits_of_a_trail_screen_are_enriched():
    adata = real_data("screen_trail")
    cw.tl.dm_regression(adata, "~ arm", contrast=("arm", "drug", "dmso"))
    cw.tl.screen_test(adata, "gene")
    assert {"CASP8", "BAX", "FADD"} <= set(cw.get.results(adata, fdr=0.001, direction="up")["feature"])
