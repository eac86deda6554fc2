"""Several contrasts, reduced formulas, thresholds, factors for each count and summed features."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import round_trip
from tests.studies import CONTRAST, cells

PAIRED = "~ donor + arm"


@pytest.fixture
def groups():
    """Three groups at two times. The first genes rise in b."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"g": np.repeat(["a", "b", "c-1"], 6), "t": ["early", "late"] * 9}).rename(index="s{}".format)
    means = np.tile(rng.uniform(50, 200, 100), (18, 1))
    means[6:12, :10] *= 4
    return ad.AnnData(rng.negative_binomial(20, 20 / (20 + means)), obs=obs)


def pvalues(adata, design, **options):
    return cw.tl.dm_regression(adata, design, out=True, **options)["pvalue"].to_numpy()


def test_each_of_several_contrasts_is_what_its_own_call_gives(groups, tmp_path):
    contrasts = {"b/a": ("g", "b", "a"), "any": "g", "time": "t", "weights": {"g[T.b]": 1, "g[T.c-1]": -1}}
    cw.tl.dm_regression(groups, "~ t + g", contrast=contrasts)
    saved = round_trip(groups, tmp_path, "h5ad")
    for name, contrast in contrasts.items():
        alone = cw.tl.dm_regression(groups, "~ t + g", contrast=contrast, copy=True)
        own = cw.get.results(saved, group=name).drop(columns=["group", "contrast"])
        assert own.to_csv() == cw.get.results(alone).drop(columns="group").to_csv()
    assert cw.pl.volcano(saved, group="b/a", show=False).get_title() == "b/a: b against a"
    assert cw.pl.features(saved, group="b/a", show=False).get_ylabel() == "Counts per million"


def test_fits_side_by_side_give_what_one_thread_gives_and_their_warnings_name_them(caplog):
    adata = cells()
    adata = adata[~((adata.obs["type"] == "T/2") & (adata.obs["donor"] == adata.obs["donor"].iloc[0]))].copy()
    options = {"contrast": {"up": CONTRAST, "again": CONTRAST}, "within": "type", "sample_key": "donor", "out": True}
    sizes = np.where(adata.obs["donor"] == adata.obs["donor"].iloc[0], 1000.0, 1.0)
    one, several = (cw.tl.dm_regression(adata, PAIRED, normalize=sizes, n_jobs=n, **options) for n in (1, 3))
    pd.testing.assert_frame_equal(one, several)
    named = [message[message.rindex("(In") :] for message in caplog.messages if "times as large" in message]
    assert sorted(named) == 2 * ["(In 'B|1|again'.)"] + 2 * ["(In 'B|1|up'.)"]


def test_contrasts_are_made_within_each_type_and_one_that_fails_is_skipped():
    adata = cells()
    cw.tl.dm_regression(adata, PAIRED, contrast={"up": CONTRAST, "donors": "donor"}, within="type")
    entry = adata.uns["dm_regression"]
    assert list(entry["comparisons"].index) == ["B|1|up", "B|1|donors", "T/2|up", "T/2|donors"]
    assert entry["skipped"]["contrast"].tolist() == ["up", "donors"]
    assert len(cw.get.results(adata, group="up", within="T/2", fdr=0.01)) == 6


@pytest.mark.parametrize("design", ["~ 0 + g", "~ g"])
@pytest.mark.parametrize("text", ["g[b] - (g[a] + g[c-1]) / 2", "-0.5 * g[a] + g[b] - 0.5*g[c-1]"])
def test_arithmetic_on_names_gives_the_weights(groups, design, text):
    expected = pvalues(groups, "~ 0 + g", contrast=[-0.5, 1, -0.5])
    np.testing.assert_allclose(np.log(pvalues(groups, design, contrast=text)), np.log(expected), rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("design", "reduced", "contrast"),
    [("~ t + g", "~ t", "g"), ("~ g", "~ 1", "g"), ("~ 0 + g", "~ 1", "g"), ("~ t * g", "~ g + t", "t:g")],
)
def test_a_reduced_formula_tests_what_it_leaves_out(groups, design, reduced, contrast):
    found, expected = pvalues(groups, design, reduced=reduced), pvalues(groups, design, contrast=contrast)
    np.testing.assert_allclose(np.log(found), np.log(expected), rtol=0.1, atol=0.1)


@pytest.mark.compiled
@pytest.mark.parametrize("n_replicates", [3, 20])
def test_changes_on_the_threshold_are_null_and_those_beyond_it_are_found(n_replicates):
    rng = np.random.default_rng(0)
    changes = np.r_[np.resize([3, -3], 100), np.resize([1, -1], 1900), np.zeros(4000)]
    treated = np.repeat([0, 1], n_replicates)
    means = rng.lognormal(5, 1, 6000) * 2.0 ** np.outer(treated, changes)
    adata = ad.AnnData(rng.negative_binomial(10, 10 / (10 + means)), obs=pd.DataFrame({"t": treated}).rename(index=str))
    found = pvalues(adata, "~ t", log2_threshold=1)
    assert 0.03 < (found[100:2000] < 0.05).mean() < 0.07
    assert (found[2000:] < 0.01).mean() < 0.001
    assert (found[:100] < 0.01).mean() > 0.9
    assert (found >= pvalues(adata, "~ t")).all()


def test_factors_that_are_the_same_for_every_feature_are_library_sizes(groups):
    sizes = groups.X.sum(axis=1) * np.linspace(0.8, 1.2, 18)
    groups.layers["lengths"] = np.outer(sizes, np.arange(1, 101))
    expected = pvalues(groups, "~ g", normalize=sizes)
    table = groups.to_df("lengths")
    for factors in ("layers.lengths", groups.layers["lengths"], table[::-1], table.T):
        np.testing.assert_allclose(pvalues(groups, "~ g", normalize=factors), expected, rtol=1e-5)


@pytest.mark.parametrize("source", ["column", "lineage", "ranks"])
def test_features_are_summed_by_a_column_or_a_rank(source):
    adata = cells()
    genera = [f"g__Genus{j // 6}" if j < 54 else None for j in range(60)]
    adata.var["Genus"] = genera
    adata.var["lineage"] = [f"k__B; p__P; {genus or 'g__'}; s__{j}" for j, genus in enumerate(genera)]
    adata.var["kingdom"] = "B"
    options = {
        "feature_key": "Genus",
        "taxonomy_key": {"lineage": "lineage", "ranks": ["kingdom", "Genus"]}.get(source),
    }
    if source == "lineage":
        options["feature_key"] = "genus"
    cw.tl.dm_regression(adata, PAIRED, contrast=CONTRAST, **options)
    summed = ad.AnnData(adata.X.reshape(-1, 10, 6).sum(axis=2), obs=adata.obs)
    results = adata.uns["dm_regression"]["results"]
    np.testing.assert_allclose(results["pvalue"], pvalues(summed, PAIRED, contrast=CONTRAST))
    assert results["feature"].tolist() == [*pd.unique(pd.Series(genera).dropna()), "unassigned"]
    assert cw.get.results(adata, annotations="kingdom").iloc[0][["feature", "kingdom"]].tolist() == ["g__Genus0", "B"]
    assert cw.pl.features(adata, "g__Genus0", show=False).collections


def test_the_signed_statistic_is_the_deviate_of_the_pvalue(groups):
    from scipy.stats import norm

    cw.tl.dm_regression(groups, "~ g", contrast=("g", "a", "b"))
    table = cw.get.results(groups)
    expected = np.sign(table["log2_fold_change"]) * norm.isf(table["pvalue"] / 2)
    np.testing.assert_allclose(table["signed_statistic"], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": {1: "g", "1": "t"}}, "a name of its own"),
        ({"contrast": {}}, "empty dictionary"),
        ({"contrast": "g[b] - g[d]"}, "no weighted sum"),
        ({"contrast": "g[b] * g[a] - 1"}, "no weighted sum"),
        ({"contrast": "g", "reduced": "~ t"}, "not both"),
        ({"reduced": "~ t * g"}, "no special case"),
        ({"reduced": "~ g + t"}, "whole design"),
        ({"log2_threshold": 1}, "one fold change"),
        ({"log2_threshold": -1}, "from 0 up"),
        ({"normalize": np.zeros((18, 100))}, "must be positive"),
        ({"normalize": pd.DataFrame(1.0, ["s0"], ["0"])}, "It lacks"),
    ],
)
def test_mistakes_name_their_cause(groups, options, message):
    with pytest.raises(ValueError, match=message):
        cw.tl.dm_regression(groups, "~ t + g", **options)


def test_a_reduced_formula_reports_a_plain_difference_without_an_intercept(groups):
    two = groups[:12].copy()
    found = cw.tl.dm_regression(two, "~ 0 + g + t", reduced="~ t", out=True)
    assert found["log2_fold_change"][:10].mean() == pytest.approx(2, abs=0.2)
    assert set(found["numerator"]) == {"b"}


def test_levels_are_tested_against_a_trend_in_the_same_numbers(groups):
    groups.obs["hour"] = np.repeat([0, 1, 2], 6)
    cw.tl.dm_regression(groups, "~ C(hour)", reduced="~ hour")
    assert groups.uns["dm_regression"]["comparisons"]["n_coefficients_tested"].tolist() == [1]
    assert len(cw.get.results(groups, fdr=0.01)) == 10
    expected = pvalues(groups, "~ C(hour)", contrast=("hour", 1, 0))
    np.testing.assert_allclose(pvalues(groups, "~ C(hour)", contrast="hour[1] - hour[0]"), expected)
    with pytest.raises(ValueError, match="as labels and another as a trend"):
        cw.tl.dm_regression(groups, "~ hour", contrast={"slope": "hour", "early": ("hour", 1, 0)})


def test_one_mistyped_time_point_is_named(groups, caplog):
    groups.obs["week"] = [*np.repeat(["0", "1", "2", "6"], 4), "6", "2w"]
    cw.tl.dm_regression(groups, "~ week")
    assert "'2w', first in row 's17'" in caplog.text
