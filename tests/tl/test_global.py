"""The whole table against each term of a design."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.null_grid import by_subject, exceeds_allowance, global_test, longitudinal
from tests.storage import assert_same, round_trip

pytestmark = pytest.mark.compiled


def study(sizes=(8, 8), fold=1.0, spreads=(0.2, 0.2), n_features=200, seed=0):
    """In group b a tenth of the features rise and a tenth fall. Age goes with the group, and changes half of them."""
    rng = np.random.default_rng(seed)
    in_b = np.arange(sum(sizes)) >= sizes[0]
    age = rng.random(len(in_b)) + 0.5 * in_b
    logs = rng.normal(size=(len(in_b), n_features)) * np.repeat(spreads, sizes)[:, None]
    logs += np.log(fold) * np.outer(in_b, np.resize([1, -1] + [0] * 8, n_features))
    logs += 0.5 * np.outer(age, np.resize([0, 0, 1, -1], n_features))
    obs = pd.DataFrame({"group": np.where(in_b, "b", "a"), "age": age, "sex": np.resize(["f", "m"], len(in_b))})
    return ad.AnnData(rng.poisson(500 * np.exp(logs)), obs=obs.rename(index=str))


def run(adata, design="~ age + group", **options):
    return cw.tl.global_test(adata, design, out=True, **options).set_index("term")


def test_r_squared_lies_between_the_mean_and_the_pooled_one_of_the_logarithms():
    adata = study(fold=1.5)
    design = np.column_stack([np.ones(16), adata.obs["age"], adata.obs["group"] == "b"])
    full, reduced = (np.linalg.lstsq(columns, np.log(adata.X), rcond=None)[1] for columns in (design, design[:, :2]))
    found = run(adata).loc["group"]
    assert np.mean(1 - full / reduced) < found["r_squared"] < 1 - full.sum() / reduced.sum()
    assert found["statistic"] == pytest.approx(13 * found["r_squared"] / (1 - found["r_squared"]))
    assert found["pvalue"] < 0.005


def test_terms_are_tested_in_no_order_and_without_their_interactions():
    adata = study(fold=1.2)
    found = run(adata, "~ sex * group + age")
    assert list(found.index) == ["sex", "group", "age", "sex:group"]
    additive = run(adata, "~ age + group + sex")
    np.testing.assert_allclose(found["r_squared"][["sex", "group"]], additive["r_squared"][["sex", "group"]], rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{"n_features": 1000, "sizes": (5, 5)}, {"sizes": (5, 25), "spreads": (0.4, 0.2)}], ids=str
)
def test_a_covariate_and_a_group_that_varies_more_are_no_discovery(options):
    pvalues = [run(study(seed=seed, **options), n_perms=99)["pvalue"]["group"] for seed in range(12)]
    assert np.count_nonzero(np.less_equal(pvalues, 0.05)) <= 2
    assert 0.25 < np.mean(pvalues) < 0.75


def test_a_change_in_one_dominant_feature_is_found():
    adata = study(n_features=2000)
    adata.X[:, 0] *= np.repeat([200, 340], 8)
    assert run(adata)["pvalue"]["group"] < 0.02


@pytest.mark.parametrize("change", ["few and large", "many and small"])
def test_a_change_is_found_beside_noise_that_hides_it_from_the_other_weightings(change):
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        in_b, signs, places = np.arange(16) >= 8, np.resize([1, -1], 400), np.arange(400)
        if change == "few and large":  # Beside a factor that all features follow.
            logs = 0.05 * np.outer(rng.normal(size=16), signs) + 1.5 * np.outer(in_b, signs * (places < 4))
        else:  # Beside a few features that vary wildly.
            logs = rng.normal(size=(16, 400)) * np.where(places < 30, 1.0, 0.1) + 0.04 * np.outer(in_b, signs)
        counts = rng.poisson(np.where(places == 399, 2e5, 2000.0) * np.exp(logs))
        adata = ad.AnnData(counts, obs=pd.DataFrame({"group": in_b}).rename(index=str))
        return run(adata, "~ group", n_perms=199)["pvalue"].item()

    assert np.median([pvalue(seed) for seed in range(5)]) <= 0.02


def test_sums_of_many_cells_are_not_told_from_sums_of_few():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"donor": np.repeat(np.arange(16), [3] * 8 + [60] * 8)}).rename(index=str)
    obs["group"] = np.where(obs["donor"] < 8, "a", "b")
    adata = ad.AnnData(rng.poisson(20 * rng.lognormal(0, np.resize([0.2, 2.0], 200), (len(obs), 200))), obs=obs)
    assert run(adata, "~ group", sample_key="donor")["pvalue"].item() > 0.05


def test_pairs_are_swapped_and_too_few_of_them_get_a_warning(caplog):
    adata = study((4, 4), fold=3.0)
    adata.obs["donor"] = list("wxyz") * 2
    found = run(adata, "~ donor + group", sample_key="donor", n_perms=4000)
    assert found["pvalue"].item() == pytest.approx(1 / 8, abs=0.02)
    assert "cannot be under about 0.1" in caplog.text


@pytest.mark.parametrize("term", ["arm", "center(time)", "center(time):arm"])
def test_a_change_between_or_within_subjects_is_found_in_its_term(term):
    found = run(longitudinal(24, 100, planted={term: 1.0}), "~ center(time) * arm + (1 | subject)", n_perms=199)
    assert found["pvalue"][term] <= 0.02


@pytest.mark.parametrize("term", ["arm", "center(time):arm"])
def test_arms_drawn_by_subject_give_no_discoveries(term):
    adata = longitudinal(16, 100)
    assert not exceeds_allowance(sum(by_subject(adata, term, seed, 0.3, global_test) for seed in range(12)), 12)


def test_what_cannot_be_tested_is_skipped_with_its_reason(tmp_path):
    adata = study((10, 10), fold=2.0)
    adata.obs["type"] = ["lone", *["x", "x", "y", "y"] * 4, "x", "y", "y"]
    adata.obs["gender"] = adata.obs["sex"]
    cw.tl.global_test(adata, "~ sex + gender + group", within="type")
    stored = adata.uns["global_test"]
    assert stored["results"][["within", "term"]].to_numpy().tolist() == [["x", "group"], ["y", "group"]]
    assert len(stored["skipped"]) == 7
    assert cw.get.results(adata, within="y", group="group", fdr=0.05)["feature"].tolist() == ["all"]
    assert_same(round_trip(adata, tmp_path, "h5ad").uns["global_test"]["results"], stored["results"])
    with pytest.raises(ValueError, match=r"No term .* confounded"):
        run(adata, "~ sex + gender")
    with pytest.raises(TypeError, match="terms of a formula"):
        run(adata, adata.obs[["age"]])
    with pytest.raises(ValueError, match="n_perms must be"):
        run(adata, n_perms=0)
