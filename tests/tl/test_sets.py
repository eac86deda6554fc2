"""Sets of features against a stored regression."""

import gzip

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countwise as cw
from tests.null_grid import by_subject, exceeds_allowance, labelling, longitudinal, set_test
from tests.storage import assert_same, round_trip

pytestmark = pytest.mark.compiled

SETS = {name: [f"g{j}" for j in range(20 * k, 20 * k + 20)] for k, name in enumerate(("up", "down", "$flat$"))}


def study(fold=1.4, sizes=(6, 6), n_features=200, shared=0.0, seed=0):
    """In group b the first 20 genes rise and the next fall. Each run of 20 shares noise of the size ``shared``."""
    rng = np.random.default_rng(seed)
    in_b = np.arange(sum(sizes)) >= sizes[0]
    logs = rng.normal(0, 0.2, (len(in_b), n_features)) + rng.normal(0, shared, (len(in_b), n_features // 20)).repeat(
        20, 1
    )
    logs[in_b, :40] += np.log(fold) * np.repeat([1, -1], 20)
    obs = {"group": np.where(in_b, "b", "a"), "day": np.arange(len(in_b)) % 3, "age": rng.random(len(in_b))}
    adata = ad.AnnData(rng.poisson(500 * np.exp(logs)), obs=pd.DataFrame(obs).rename(index=str))
    adata.var_names = [f"g{j}" for j in range(n_features)]
    return adata


def run(adata, sets=SETS, design="~ group", **options):
    cw.tl.dm_regression(adata, design, **options)
    return cw.tl.set_test(adata, sets, out=True)


def test_a_set_is_tested_about_as_its_mean_logarithm_is():
    adata = study(shared=0.3, fold=1.6).copy()
    adata.obs["size"] = 1.0
    found = run(adata, design="~ age + group", normalize="size")
    design = np.column_stack([np.ones(12), adata.obs["age"], adata.obs["group"] == "b"])
    means = np.log2(adata.X[:, :60]).reshape(12, 3, 20).mean(axis=2)
    coefficients, squares = np.linalg.lstsq(design, means, rcond=None)[:2]
    t = coefficients[-1] / np.sqrt(squares / 9 * np.linalg.inv(design.T @ design)[-1, -1])
    np.testing.assert_allclose(found["statistic"], t, rtol=0.1, atol=0.1)
    np.testing.assert_allclose(found["log2_fold_change"], coefficients[-1], atol=0.05)
    np.testing.assert_allclose(found["pvalue"], 2 * stats.t.sf(found["statistic"].abs(), 9))
    assert found[["numerator", "denominator", "n_features"]].iloc[0].tolist() == ["b", "a", 20]


def test_correlated_members_give_no_discoveries():
    found = [set_test(study(1.0, (4, 4), shared=0.3, seed=seed)) for seed in range(20)]
    assert not exceeds_allowance(np.count_nonzero(found), 20)


def test_a_large_set_takes_neither_the_error_of_the_centre_nor_the_changes_of_others_for_its_own():
    sets = {"rest": range(60, 200), "all": range(200)}
    pvalues = []
    for seed in range(12):
        adata = study(1.0, seed=seed)
        adata.X[6:, :60] *= 1 + seed % 2
        found = cw.stats.set_test(adata.X, sets, "~ group", covariates=adata.obs).results
        pvalues += found["pvalue"][: 2 - seed % 2].tolist()
    assert np.count_nonzero(np.less(pvalues, 0.05)) <= 2


def test_a_few_members_that_change_much_carry_their_set():
    adata = study(1.0, shared=0.15)
    adata.X[6:, :4] *= 20
    assert run(adata)["pvalue"][0] < 0.001


def test_a_third_group_that_varies_less_lends_no_certainty():
    adata = study(shared=0.3)
    third = ad.AnnData(np.full((12, 200), 500), obs=adata.obs.assign(group="c"), var=adata.var)
    both = ad.concat([adata, third], index_unique="-")
    found = run(both, contrast=("group", "b", "a"), normalize="total")
    np.testing.assert_allclose(found["statistic"], run(adata, normalize="total")["statistic"], rtol=0.1, atol=0.1)


def test_one_outlier_in_a_small_group_is_no_discovery():
    adata = study(1.0, (3, 40))
    adata.X[0, :20] *= 20
    assert run(adata)["pvalue"][0] > 0.005


def test_replicates_that_happen_to_agree_are_no_surer_than_their_counts():
    adata = study(1.0, (3, 3))
    adata.X[:, :20] = 0
    adata.X[:, :3] = np.repeat([3, 4], 3)[:, None]
    assert run(adata)["pvalue"][0] > 0.2


def test_few_pairs_of_sparse_features_agree_no_more_than_independent_members_allow(monkeypatch):
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 * (rng.random((10, 6000)) < 0.5))
    sheet = pd.DataFrame({"donor": list("abcde") * 2, "group": np.repeat(["a", "b"], 5)})
    sets = {k: [k] for k in range(6000)}

    def tail():
        found = cw.stats.set_test(counts, sets, "~ donor + group", covariates=sheet, min_features=1).results
        return (found["pvalue"] < 0.001).mean()

    assert tail() < 0.001
    monkeypatch.setattr("countwise.stats._regression.sets.LEAST_OF_INDEPENDENT", 0.0)
    assert tail() > 0.0015


@pytest.mark.parametrize(("sizes", "depth_ratio", "design"), [((5, 40), 30, "unpaired"), ((8, 80), 1, "paired")])
def test_unequal_depths_and_sums_of_sparse_counts_give_no_discoveries(sizes, depth_ratio, design):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.geomspace(0.3, 30, 300) * rng.gamma(0.2, 5, (200, 300)))
    found = [set_test(labelling(counts, sizes, depth_ratio, design, 2 * seed + 1)) for seed in range(10)]
    assert np.count_nonzero(found) <= 2


@pytest.mark.parametrize("term", ["arm", "center(time):arm"])
def test_subjects_are_the_units(term):
    adata = longitudinal(16, 100, planted={term: 2.0})
    sets = {"up": adata.var_names[adata.var["sign"] > 0], "down": adata.var_names[adata.var["sign"] < 0]}
    found = run(adata, sets, "~ center(time) * arm + (1 | subject)", contrast=term)
    assert (found["statistic"] * [1, -1] > 4).all()
    assert (found["df"] < 15).all()
    adata = longitudinal(16, 100)
    assert not exceeds_allowance(sum(by_subject(adata, term, seed, test=set_test) > 0 for seed in range(12)), 12)


@pytest.mark.parametrize(
    "options",
    [
        {"contrast": ("day", 2, 0)},
        {"contrast": [0, -1, 0]},
        {"contrast": pd.Series({"group[T.b]": -1.0})},
        {"contrast": {"group[T.b]": -1.0}},
        {"contrast": pd.DataFrame({"group[T.b]": [1.0, 0.0], "day": [0.0, 1.0]})},
        {"contrast": {"z": ("day", 2, 0), "a": "group", "w": pd.Series({"group[T.b]": -1.0})}},
        {"reduced": "~ 1"},
        {"normalize": "tmm", "contrast": "group"},
        {"normalize": [f"g{j}" for j in range(100, 200)]},
    ],
)
def test_the_stored_regression_is_asked_again(options, tmp_path):
    adata = study()
    cw.tl.dm_regression(adata, "~ group + day", **options)
    adata = round_trip(adata, tmp_path, "h5ad")
    cw.tl.set_test(adata, SETS)
    found = adata.uns["set_test"]["results"]
    direct = cw.stats.set_test(adata.to_df(), SETS, "~ group + day", covariates=adata.obs, **options).results
    np.testing.assert_allclose(found["statistic"], direct["statistic"], atol=1e-6)
    assert list(found["group"].unique()) == list(cw.get.results(adata)["group"].unique())
    assert cw.pl.sets(round_trip(adata, tmp_path, "h5ad"), group=found["group"][0], show=False).has_data()


def test_every_spelling_of_sets_agrees(tmp_path):
    adata = study()
    expected = run(adata)
    text = "".join("\t".join([name, "about", *members, members[0], ""]) + "\r\n" for name, members in SETS.items())
    (tmp_path / "s.gmt").write_text(text + "\n", "utf-8-sig")
    (tmp_path / "s.gmt.gz").write_bytes(gzip.compress(text.encode()))
    table = pd.Series(SETS).explode().rename_axis("source").reset_index(name="target").astype("category")
    for sets in (tmp_path / "s.gmt", str(tmp_path / "s.gmt.gz"), table):
        assert_same(cw.tl.set_test(adata, sets, out=True), expected)
    signed = table[:40].assign(source="both", weight=np.repeat([1, -1], 20))
    assert cw.tl.set_test(adata, signed, out=True)["statistic"].item() > expected["statistic"].abs().max()


def test_symbols_are_found_in_a_column_under_a_mask(caplog):
    adata = study()
    mask = np.arange(200) > 4
    expected = run(adata, mask_var=mask)
    adata.var["symbol"] = pd.Categorical([*adata.var_names[:-1], None])
    adata.var_names = [f"ENSG{j}" for j in range(200)]
    with pytest.raises(ValueError, match=r"0 of the sets' 60 members.*'g0'.*'ENSG5'.*feature_names"):
        run(adata, mask_var=mask)
    assert_same(cw.tl.set_test(adata, SETS, feature_names="symbol", out=True), expected)
    found = cw.tl.set_test(
        adata, SETS | {"alien": ["None", "nan"], "two": ["g9", "g8"]}, feature_names="symbol", out=True
    )
    assert found["n_features"].tolist() == [15, 20, 20, 0, 2]
    assert found["pvalue_adj"].tolist() == [*expected["pvalue_adj"], 1, 1]
    assert "not tested: 'alien'" in caplog.text


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({}, "no set with a member"),
        ({"a": "g1"}, "must be a list"),
        (["g1", "g2"], "must be a dictionary"),
        ({"a": ["G1", "G2", "G3"]}, "differ in case"),
        ({"a": ["g1", "g2"]}, "No set has min_features=3"),
        ({1: ["g1"], "1": ["g2"]}, "Several sets are named"),
        (pd.DataFrame({"geneset": ["a"], "genesymbol": ["g1"]}), "needs the columns"),
        (pd.DataFrame({"source": "a", "target": "g1", "weight": [1, 2]}), "two different weights"),
        (pd.DataFrame({"source": "a", "target": "g1", "weight": [np.nan]}), "finite number"),
        ("a,g1,g2\n", "Line 1 .* has no tab"),
        ("a\tg1\na\tg2\n", "Line 2 .* again"),
    ],
)
def test_bad_sets_are_refused(sets, message, tmp_path):
    if isinstance(sets, str):
        (tmp_path / "s.gmt").write_text(sets)
        sets = tmp_path / "s.gmt"
    with pytest.raises((ValueError, TypeError), match=message):
        run(study(), sets)


def test_a_regression_that_cannot_be_asked_again_is_refused():
    adata = study()
    adata.var["gene"] = np.arange(200) // 4
    with pytest.raises(KeyError, match=r"Run countwise\.tl\.dm_regression first"):
        cw.tl.set_test(adata, SETS)
    for options, message in [
        ({"design": adata.obs[["age"]].assign(one=1.0), "contrast": "age"}, "give dm_regression a formula"),
        ({"normalize": np.ones(adata.shape)}, "Keep them in a layer"),
        ({"table_key": "gene"}, "without table_key"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(adata, **options)
    run(adata)
    with pytest.raises(ValueError, match="would replace the regression"):
        cw.tl.set_test(adata, SETS, key_added="dm_regression")
    with pytest.raises(ValueError, match="have changed since"):
        cw.tl.set_test(adata[:, :100].copy(), SETS)


def test_the_plot_ranks_the_sets_and_other_plots_keep_to_the_genes(caplog):
    adata = study()
    cw.tl.dm_regression(adata, "~ group")
    cw.tl.set_test(adata, {f"GO_{name}": members for name, members in SETS.items()})
    assert len(cw.get.results(adata)) == 200
    table = cw.get.results(adata, "set_test")
    ax = cw.pl.sets(adata, show=False)
    assert [bar.get_width() for bar in ax.patches] == table["statistic"].tolist()
    assert ax.get_yticklabels()[2].get_text() == r"\$flat\$ (20)"
    assert len({bar.get_facecolor() for bar in ax.patches}) == 3
    assert ax.get_title() == "group: b against a"
    cw.tl.dm_regression(adata, "~ age")
    cw.pl.sets(adata, show=False)
    assert "has since been replaced" in caplog.text


def test_a_file_is_read_by_its_content_and_a_missing_one_is_explained(tmp_path):
    adata, path = study(), tmp_path / "sets.gmt.gz"
    expected = run(adata)
    path.write_text("".join("\t".join([name, "", *members]) + "\n" for name, members in SETS.items()), "utf-16")
    assert_same(cw.tl.set_test(adata, path, out=True), expected)
    with pytest.raises(FileNotFoundError, match="No sets come with countwise"):
        cw.tl.set_test(adata, "hallmark")


def test_ids_that_differ_in_their_version_are_told_so():
    adata = study()
    adata.var_names += ".12"
    with pytest.raises(ValueError, match="version after the dot"):
        run(adata)
