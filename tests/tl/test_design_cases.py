"""Small simulated studies, each with a design that is easy to get wrong. The planted features come first."""

from pathlib import Path

import pandas as pd
import pytest

import countwise as cw

pytestmark = pytest.mark.compiled

CASES = Path(__file__).parent / "data" / "designs"


def read(case):
    return cw.io.read_counts(CASES / case / "counts.csv", metadata=CASES / case / "sheet.csv")


def regress(case, design, **options):
    return cw.tl.dm_regression(read(case), design, out=True, n_jobs=1, **options)


def n_found(results):
    return (results["pvalue_adj"] < 0.05).sum()


def assert_finds_the_planted_genes(results):
    assert n_found(results[:30]) >= 24
    assert n_found(results[30:]) <= 5


def test_a_dominant_taxon_is_unchanged_under_the_true_sizes():
    contrast = ("group", "after", "before")
    taxon = regress("own-sizes-dominant-taxon", "~ group", contrast=contrast, normalize="size").iloc[0]
    assert abs(taxon["log2_fold_change"]) < 0.35
    assert taxon["pvalue_adj"] > 0.05


def test_genes_are_found_though_they_are_higher_in_another_tissue():
    contrast = ("group", "heart_mut", "heart_wt")
    assert_finds_the_planted_genes(regress("higher-in-another-tissue", "~ group", contrast=contrast))


def test_a_dose_in_molar_is_not_shrunk_away():
    found = regress("dose-in-molar", "~ molar", contrast="molar")
    assert (found["log2_fold_change_shrunk"] / found["log2_fold_change"])[:30].median() > 0.8


def test_visits_of_one_animal_are_refused_and_the_cures_find_nothing():
    options = {"contrast": ("diet", "fat", "chow"), "sample_key": "animal"}
    with pytest.raises(ValueError, match=r"'week' varies .* independent .* Add \(1 \| animal\)"):
        regress("visits-of-one-animal", "~ center(week) * diet", **options)
    assert n_found(regress("visits-of-one-animal", "~ diet", **options)) <= 1
    by_week = regress("visits-of-one-animal", "~ diet", within="week", **options)
    assert max(n_found(rows) for _, rows in by_week.groupby("within", observed=True)) <= 1


def test_siblings_as_a_term_are_refused_and_the_cures_find_nothing():
    with pytest.raises(ValueError, match=r"\(1 \| subject\)"):
        regress("siblings-in-families", "~ family + exposed")
    assert n_found(regress("siblings-in-families", "~ exposed + (1 | family)")) <= 1
    assert n_found(regress("siblings-in-families", "~ exposed", sample_key="family")) <= 1


def test_the_hits_of_a_resistance_screen_are_found():
    adata = read("resistance-screen")
    cw.tl.dm_regression(adata, "~ arm", contrast=("arm", "drug", "dmso"), n_jobs=1)
    genes = cw.tl.screen_test(adata, "gene", out=True)
    assert n_found(genes[:10]) >= 9
    assert n_found(genes[10:]) <= 2


def test_a_series_of_weights_is_matched_by_name():
    weights = pd.Series({"group[ill_M]": 1, "group[ill_F]": 0, "group[well_M]": -1, "group[well_F]": 0})
    assert_finds_the_planted_genes(regress("contrast-series", "~ 0 + group", contrast=weights))


def test_a_factor_coded_1_and_2_in_an_interaction_gets_a_warning_whose_cure_works(caplog):
    case = "factor-coded-1-2-in-interaction"
    assert n_found(regress(case, "~ C(condition) * assay", contrast=("assay", "ribo", "rna"))) <= 2
    assert "outside the data" not in caplog.text
    regress(case, "~ condition * assay", contrast=("assay", "ribo", "rna"))
    assert "at condition = 0, outside the data (1 to 2)" in caplog.text


def test_a_row_names_the_season_that_is_up():
    adata = read("four-seasons")
    cw.tl.dm_regression(adata, "~ season", n_jobs=1)
    row = cw.get.results(adata).set_index("feature").loc["g0"]
    assert row[["group", "numerator", "denominator"]].tolist() == ["season", "winter", "autumn"]
    assert row["log2_fold_change"] > 1


def test_an_interaction_with_a_natural_spline_is_tested():
    assert_finds_the_planted_genes(regress("natural-spline-interaction", "~ group * cr(hour, df=4)"))


def test_a_slope_with_empty_levels_is_refused_and_the_cure_works():
    with pytest.raises(ValueError, match="For its slope, pass contrast='dose'"):
        regress("slope-with-empty-levels", "~ dose", contrast=["dose", "", ""])
    assert_finds_the_planted_genes(regress("slope-with-empty-levels", "~ dose", contrast="dose"))


@pytest.mark.parametrize("contrast", [[1], "nope", pd.Series({"nope": 1})], ids=["weights", "name", "series"])
def test_all_fourteen_coefficients_are_listed(contrast):
    with pytest.raises(ValueError, match=r"arm\[T.drug\]:day\[T.d6\]"):
        regress("fourteen-coefficients", "~ arm * day", contrast=contrast)


def test_siblings_are_not_independent_evidence():
    assert n_found(regress("random-intercept", "~ exposed + (1 | family)")) <= 1


def test_a_switch_to_longer_transcripts_is_no_change_given_their_lengths():
    factors = pd.read_csv(CASES / "gene-length-offsets" / "factors.csv", index_col=0)
    assert n_found(regress("gene-length-offsets", "~ group")) > 20
    assert n_found(regress("gene-length-offsets", "~ group", normalize=factors)) <= 2


def test_only_changes_beyond_a_threshold_are_found():
    results = regress("test-against-a-threshold", "~ group", log2_threshold=1)
    assert n_found(results[100:120]) >= 18
    assert n_found(results) - n_found(results[100:120]) <= 2


def test_two_terms_are_tested_at_once():
    assert_finds_the_planted_genes(regress("two-terms-at-once", "~ group * time", reduced="~ time"))


def test_a_query_with_half_the_genes_keeps_the_spread_of_its_reference(caplog):
    folder = CASES / "query-with-half-the-genes"
    reference, query = (cw.io.read_counts(folder / name) for name in ("reference.csv", "query.csv"))
    cw.pp.dm_pca(reference, n_comps=5, n_jobs=1)
    cw.pp.dm_pca(query, fit_from=reference, n_jobs=1)
    assert query.obsm["X_pca"][:, :2].std() == pytest.approx(reference.obsm["X_pca"][:, :2].std(), rel=0.2)
    assert "carry only" not in caplog.text
