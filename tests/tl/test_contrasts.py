"""The regression's formulas and contrasts: what is tested, and how a row says so."""

import itertools
import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import assert_same, round_trip


@pytest.fixture
def adata():
    """A factorial at five doses. Gene 0 is raised eightfold by drug "b", gene 1 by "c", and gene 2 rises with dose."""
    cells = itertools.product(["ko", "wt"], "abc", [1.5, 2.0, 4.0, 8.0, 9.0])
    obs = pd.DataFrame(cells, columns=["strain", "drug", "dose"]).rename(index=str)
    means = np.full((30, 40), 300.0)
    means[obs["drug"] == "b", 0] *= 8
    means[obs["drug"] == "c", 1] *= 8
    means[:, 2] *= obs["dose"]
    means[:, -1] = 0
    return ad.AnnData(np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(100, means / 100)), obs=obs)


def run(adata, design, contrast=None, **options):
    cw.tl.dm_regression(adata, design, contrast=contrast, **options)
    return adata.uns["dm_regression"]["results"]


def sides(results, row):
    return tuple(results[["numerator", "denominator"]].iloc[row])


def test_named_weights_may_be_in_any_order_and_leave_coefficients_out(adata, tmp_path):
    expected = run(adata, "~ strain + drug", [0, 0, -1, 1])
    weights = pd.Series({"drug[T.c]": 1, "drug[T.b]": -1})
    assert_same(run(adata, "~ strain + drug", weights.to_frame().T), expected)
    assert_same(run(adata, "~ strain + drug", pd.Series([0, 0, -1, 1])), expected)
    assert_same(run(adata, "~ strain + drug", weights), expected)
    params = round_trip(adata, tmp_path, "h5ad").uns["dm_regression"]["params"]
    assert dict(zip(params["contrast_names"], params["contrast"], strict=True)) == weights.to_dict()


@pytest.mark.parametrize(
    ("design", "contrast", "message"),
    [
        ("~ drug", pd.Series({"drug[b]": 1, "drug[T.c]": -1}), r"Did you mean 'drug\[T.b\]'"),
        ("~ drug", pd.Series([1, -1], ["drug[T.b]"] * 2), "Give each name once"),
        ("~ C(drug, levels=['c', 'b'])", None, "levels= lacks 'a'"),
        ("~ C(dose, Treatment(2))", ("dose", 3, 2), "'3', which 'dose' lacks"),
        ("~ log(dose)", ("dose", 1, 0), "not finite at a value of contrast"),
        ("~ C(drug, levels=sorted('cba'))", None, "calls 'sorted'"),
        ("~ C(drug, contr.sum.__class__)", None, "not a column"),
        ("~ strain * cr(dose, df=3)", "strain", "constraints='center'"),
    ],
)
def test_a_mistake_is_named(adata, design, contrast, message):
    with pytest.raises((ValueError, KeyError), match=message):
        run(adata, design, contrast)


@pytest.mark.parametrize(
    "coding",
    [
        "levels=['c', 'b', 'a']",
        "levels=['unused', 'c', 'b', 'a']",
        "contr.helmert",
        "Helmert(reverse=False, scale=True)",
        "contr.diff(backward=False)",
        "contr.poly(scores=[1, 2, 5])",
        "contr.SAS",
        "contrasts=contr.custom([[1, 0], [0, 1], [0, 0]])",
    ],
)
def test_a_coding_does_not_change_the_contrast_of_two_levels(adata, coding):
    expected = run(adata, "~ drug", ("drug", "b", "a"))["log2_fold_change"]
    found = run(adata, f"~ C(drug, {coding})", ("drug", "b", "a"))["log2_fold_change"]
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_listed_levels_set_where_a_main_effect_is_taken(adata):
    adata.obs["is_wt"] = adata.obs["strain"] == "wt"
    adata.X[(adata.obs["is_wt"] & (adata.obs["drug"] == "b")).to_numpy(), 3] *= 4
    for factor, change in [("strain", 0), ("C(strain, levels=['wt', 'ko'])", 2), ("C(is_wt, levels=[True, False])", 2)]:
        found = run(adata, f"~ {factor} * drug", ("drug", "b", "a"))
        assert found["log2_fold_change"][3] == pytest.approx(change, abs=0.4)


@pytest.mark.parametrize(
    ("design", "contrast", "gene", "expected", "change"),
    [
        ("~ drug", ("drug", "a", "b"), 0, ("a", "b"), -3),
        ("~ drug", None, 0, ("b", "a"), 3),
        ("~ drug", None, 1, ("c", "a"), 3),
        ("~ 0 + drug", None, 1, ("c", "a"), 3),
        ("~ drug", "drug[T.c]", 1, ("c", "a"), 3),
        ("~ drug", [0, -0.5, 1], 0, ("c", "0.5 * a + 0.5 * b"), -1.5),
        ("~ C(drug, levels=['unused', 'b', 'c', 'a'])", None, 1, ("c", "b"), 3),
        ("~ C(drug, contr.sum)", None, 0, ("0.667 * b", "0.333 * a + 0.333 * c"), 2),
        ("~ log2(dose)", None, 2, ("higher dose", "lower dose"), 1),
        ("~ log2(dose)", [0, -1], 2, ("lower dose", "higher dose"), -1),
        ("~ log2(dose)", ("dose", 8, 2), 2, ("8", "2"), 2),
        ("~ I(-log2(dose))", None, 2, ("I(-log2(dose))", "0"), -1),
    ],
)
def test_a_row_says_what_its_change_is_of(adata, design, contrast, gene, expected, change):
    found = run(adata, design, contrast)
    assert sides(found, gene) == expected
    assert found["log2_fold_change"][gene] == pytest.approx(change, abs=0.35)


def test_a_row_names_the_sides_of_an_interaction(adata):
    is_wt = adata.obs["strain"] == "wt"
    adata.X[(is_wt & (adata.obs["drug"] == "c")).to_numpy(), 3] *= 4
    adata.X[(is_wt & (adata.obs["dose"] > 5)).to_numpy(), 4] *= 4
    for design, gene, expected in [
        ("~ strain * drug", 3, ("ko:a + wt:c", "ko:c + wt:a")),
        ("~ strain * center(dose)", 4, ("slope of dose in wt", "slope of dose in ko")),
    ]:
        found = run(adata, design)
        assert sides(found, gene) == expected
        assert found["log2_fold_change"][gene] > 0.2


def test_a_stratum_without_the_first_level_names_the_levels_that_it_compares(adata, tmp_path):
    adata = adata[(adata.obs["strain"] == "ko") | (adata.obs["drug"] != "a")].copy()
    run(adata, "~ drug", within="strain")
    found = cw.get.results(round_trip(adata, tmp_path, "zarr")).set_index(["within", "feature"])
    assert found.loc[("wt", "1"), ["numerator", "denominator"]].tolist() == ["b", "c"]
    assert found.loc[("wt", "1"), "log2_fold_change"] == pytest.approx(-3, abs=0.35)
    assert found.loc[("ko", "1"), ["numerator", "denominator"]].tolist() == ["c", "a"]
    assert found.loc[("ko", "39"), ["numerator", "denominator"]].isna().all()


def test_plots_say_which_level_is_up(adata):
    run(adata, "~ drug + strain")
    assert cw.pl.volcano(adata, show=False).get_title() == "strain: wt against ko"
    run(adata, "~ drug")
    assert cw.pl.volcano(adata, show=False).get_xlabel() == "Largest log₂ fold change against a"


def test_a_factorial_with_an_empty_cell_is_tested_on_the_cells_that_it_has(adata, caplog):
    adata = adata[(adata.obs["strain"] == "wt") | (adata.obs["drug"] != "a")].copy()
    adata.X[((adata.obs["strain"] == "wt") & (adata.obs["drug"] == "b")).to_numpy(), 3] *= 4
    found = run(adata, "~ strain * drug")
    assert "1 of the term's 2 coefficients can be estimated" in caplog.text
    assert sides(found, 3) == ("ko:c + wt:b", "ko:b + wt:c")
    assert found["log2_fold_change"][3] == pytest.approx(2, abs=0.4)
    assert found["pvalue"].idxmin() == 3
    with pytest.raises(ValueError, match="confounded"):
        run(adata, "~ strain * drug", np.eye(6)[4:])


@pytest.mark.parametrize(
    ("design", "contrast", "warns"),
    [
        ("~ strain * dose", "strain", True),
        ("~ strain * dose", ("strain", "wt", "ko"), True),
        ("~ strain * log(dose)", "strain[T.wt]", True),
        ("~ strain * log(dose)", ("strain", "wt", "ko"), False),
        ("~ strain * center(dose)", "strain", False),
        ("~ strain * dose", "dose", False),
        ("~ strain * dose", None, False),
        ("~ strain + dose", "strain", False),
    ],
)
def test_a_main_effect_outside_the_data_gets_a_warning(adata, caplog, design, contrast, warns):
    run(adata, design, contrast)
    assert ("outside the data" in caplog.text) == warns


def test_numbered_subjects_are_no_trend_in_silence(adata, caplog):
    adata.obs["k"] = adata.obs["patient"] = np.arange(30) % 15
    adata.obs["name"] = "p" + adata.obs["k"].astype(str)
    run(adata[1:].copy(), "~ k + strain")
    assert "write C(k)" in caplog.text
    expected = run(adata, "~ C(patient) + strain", sample_key="name")
    assert_same(run(adata, "~ patient + strain", sample_key="name"), expected)


def test_a_confounded_design_of_many_rows_is_explained_in_little_memory():
    arms = np.resize(["a", "b"], 15_000)
    covariates = pd.DataFrame({"batch": arms, "arm": arms})
    cw.stats.dm_regression(np.full((6, 3), 50), "~ arm", covariates=covariates[:6])  # Loads the kernels.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="confounded"):
            cw.stats.dm_regression(np.ones((15_000, 3), int), "~ batch + arm", covariates=covariates)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6
