"""Columns of obs as people type and store them."""

import warnings

import anndata as ad
import formulaic
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import assert_same

AGES = [str(age) for age in range(30, 78, 2)]


def study(n_visits=1, **of_donors):
    """Each donor has these values, and a row for each visit."""
    obs = pd.DataFrame(of_donors).rename(index="d{}".format).reset_index(names="donor")
    obs = obs.loc[obs.index.repeat(n_visits)].reset_index(drop=True).rename(index="s{}".format)
    obs["arm"] = np.resize(["ctrl", "stim"], len(obs))
    return ad.AnnData(np.random.default_rng(0).poisson(50, (len(obs), 6)), obs=obs)


def run(adata, design, **options):
    return cw.tl.dm_regression(adata, design, normalize="total", out=True, **options)


def with_stray(values, stray):
    return [*values[:3], stray, *values[4:]]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    ("ages", "stray", "term"),
    [
        (AGES, "45y", "age"),
        (AGES[:6], "unknown", "age"),
        (AGES * 5, ">89", "age"),
        (AGES * 5, "45y", "age"),
        (AGES, "45,5", "center(age)"),
        (AGES[:2] * 4, "45y", "I(age)"),
    ],
)
def test_one_cell_of_text_among_measurements_is_named(ages, stray, term, dtype):
    adata = study(age=pd.Series(with_stray(ages, stray), dtype=dtype))
    with pytest.raises(ValueError, match=rf"\['age'\] holds numbers, but also '{stray}', first in row 's3',.*C\(age\)"):
        run(adata, f"~ {term} + arm")


def test_the_age_of_a_donor_with_two_rows_is_named_too(caplog):
    adata = study(2, age=with_stray(list(range(30, 54)), "45y"))
    with pytest.raises(ValueError, match=r"'45y', first in row 's6' \('d3' of adata.obs\['donor'\]\)"):
        run(adata, "~ age + arm", sample_key="donor")
    run(adata, "~ age + arm")
    assert "'45y', first in row 's6', so all are taken as labels" in caplog.text
    with pytest.raises(ValueError, match="'>89'"):
        run(study(2, age=with_stray(AGES, ">89")), "~ age + arm")


@pytest.mark.parametrize(
    ("name", "values", "n_visits", "options"),
    [
        ("dose", ["0", "10", "vehicle"] * 3, 1, {}),
        ("dose", ["0.1", "0.3", "1", "3", "10", "vehicle", "vehicle"] * 3, 1, {}),
        ("dose", ["1", "2", "3", "4", *["vehicle"] * 4], 1, {"contrast": ("dose", "4", "vehicle")}),
        ("dose", [*map(str, np.geomspace(0.1, 99, 12)), "vehicle"], 2, {}),
        ("pt", ["101", "102", "102b"], 2, {}),
        ("pt", with_stray(AGES, "34b"), 2, {}),
        ("pt", with_stray(AGES, "34b"), 2, {"sample_key": "pt"}),
        ("mouse", with_stray(AGES, "34b"), 2, {"sample_key": "donor"}),
    ],
)
def test_labels_that_are_mostly_numbers_stay_labels(name, values, n_visits, options):
    adata = study(n_visits, **{name: values})
    assert_same(run(adata, f"~ {name} + arm", **options), run(adata, f"~ C({name}) + arm", **options), 1e-9)


@pytest.mark.parametrize("term", ["C(age)", "I(age == '>89')"])
def test_a_formula_can_insist_on_text(term):
    assert run(study(2, age=with_stray(AGES, ">89")), f"~ {term} + arm", sample_key="donor")["tested"].all()


def test_a_missing_covariate_names_its_rows_and_their_donors():
    adata = study(2, age=with_stray([30.5, 40.5, 50.5, 60.5, 70.5], np.nan))
    with pytest.raises(ValueError, match=r"'age' of adata.obs has missing .* 2 row\(s\): 's6', 's7'\. Fill"):
        run(adata, "~ age + arm")
    with pytest.raises(ValueError, match=r"'s6', 's7' \('d3' of adata.obs\['donor'\]\)"):
        run(adata, "~ age + arm", sample_key="donor")


@pytest.mark.parametrize(
    ("written", "hint", "cured"),
    [
        ("I(age^2)", r"as in I\(age\*\*2\)", "I(age**2)"),
        ("ns(age, 3)", r"write cr\(x, df=3, constraints='center'\)", "cr(age, df=3, constraints='center')"),
        ("factor(arm)", r"write C\(x\)", "C(arm)"),
        ("as.numeric(age)", r"write I\(x\)", "I(age)"),
        ("relevel(arm, 'stim')", r"write C\(x, contr.treatment\(base=", "C(arm, contr.treatment(base='stim'))"),
    ],
)
def test_a_formula_from_r_gets_a_hint_that_works(written, hint, cured):
    adata = study(age=np.arange(30, 42))
    with pytest.raises(ValueError, match=hint):
        run(adata, f"~ {written}")
    assert run(adata, f"~ {cured}")["tested"].all()


def test_a_formula_does_not_silence_the_warnings_of_other_threads(monkeypatch):
    """The filters belong to the process, and threads that swap them at once can leave them swapped."""
    model_matrix = formulaic.model_matrix

    def interrupted(*args, **options):
        warnings.warn("From another thread.", stacklevel=1)
        return model_matrix(*args, **options)

    monkeypatch.setattr(formulaic, "model_matrix", interrupted)
    with pytest.warns(UserWarning, match="another thread"):
        run(study(age=AGES), "~ arm")


@pytest.mark.parametrize(
    "call",
    [
        lambda adata: cw.tl.dm_test(adata, "arm", sample_key="donor", within="site", out=True),
        lambda adata: cw.tl.clipper(adata, "arm", group="stim", sample_key="donor", out=True),
        lambda adata: cw.tl.oasis_test(adata, groupby="arm", table_key="gene", out=True),
        lambda adata: run(adata, "~ site + C(dose) + arm", sample_key="donor", table_key="gene"),
        lambda adata: run(adata, "~ I(dose)", tree="gene"),
        lambda adata: run(adata, adata.obs[["site", "arm"]]),
        lambda adata: cw.tl.composition_test(adata, "arm", "~ site", sample_key="donor", min_counts=1, out=True),
        lambda adata: cw.stats.dm_test(adata.X, adata.obs["patchy"].array).results,
        lambda adata: cw.stats.oasis_test(adata.X, groupby=adata.obs["dose"]).pvalue,
        lambda adata: cw.stats.oasis_correlation(adata.obs["site"], adata.obs["dose"]).pvalue,
        lambda adata: cw.pp.dm_residuals(adata, batch_key="site", copy=True).layers["dm_residuals"],
    ],
)
def test_arrow_dictionaries_are_read_as_categoricals(call):
    pa = pytest.importorskip("pyarrow")
    adata = study(2, site=list("yx") * 4, dose=[0, 0, 5, 5] * 2)
    adata.obs["patchy"] = adata.obs["arm"].shift()
    adata.var["gene"] = list("aabbcc")
    arrow = adata.copy()
    for plain, encoded in ((adata.obs, arrow.obs), (adata.var, arrow.var)):
        for name in plain:
            plain[name] = pd.Categorical(plain[name], plain[name].dropna().unique()[::-1])
            codes = plain[name].cat.codes.to_numpy()
            entries = pa.array(plain[name].cat.categories.tolist())
            indices = pa.array(codes.astype(np.uint32), mask=codes < 0)
            encoded[name] = pd.arrays.ArrowExtensionArray(pa.DictionaryArray.from_arrays(indices, entries))
    assert_same(call(arrow), call(adata))
