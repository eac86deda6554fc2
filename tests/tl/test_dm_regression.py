"""tl.dm_regression: designs, questions, error rates and bad input."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countwise as cw
from countwise._core.engine.executor import ThreadEngine
from tests.shared import real_data, shared_file
from tests.simulated_studies import draw
from tests.storage import FORMATS, OUT_OF_CORE, assert_same, out_of_core, round_trip

PAIRED, STIM = "~ donor + condition", ("condition", "stim", "ctrl")


def framed(counts, **obs):
    return ad.AnnData(counts, obs=pd.DataFrame(obs, index=[f"s{k}" for k in range(len(counts))]))


@pytest.fixture
def adata():
    """Four donors in three conditions. "stim" raises the first of 8 genes eightfold."""
    rng = np.random.default_rng(0)
    means = np.tile(rng.lognormal(5, 0.3, (4, 8)), (3, 1))
    means[4:8, 0] *= 8
    obs = {
        "condition": np.repeat(["ctrl", "stim", "veh"], 4),
        "donor": list("wxyz") * 3,
        "age": rng.uniform(20, 70, 12),
    }
    adata = framed(draw(rng, means, 0.02), **obs)
    adata.var["gene"] = ["a/1"] * 3 + ["b"] * 3 + ["c", None]
    return adata


def run(adata, design=PAIRED, **options):
    cw.tl.dm_regression(adata, design, **{"contrast": STIM, "normalize": "total", **options})
    return adata.uns["dm_regression"]["results"]


def figures(results):
    return results.drop(columns=["numerator", "denominator"])


def test_all_spellings_of_one_contrast_agree(adata):
    expected = run(adata)
    assert expected["pvalue"].idxmin() == 0
    matrix = pd.get_dummies(adata.obs[["donor", "condition"]], drop_first=True).assign(one=1)
    for design, contrast in [
        (PAIRED, "condition[T.stim]"),
        (PAIRED, [0, 0, 0, 0, 1, 0]),
        ("~ 0 + condition + donor", STIM),
        ("~ 0 + condition + donor", [-1, 1, 0, 0, 0, 0]),
        ("C(condition, contr.sum) + C(donor)", STIM),
        (matrix.iloc[::-1], "condition_stim"),
        (matrix.to_numpy(float), np.eye(6)[3]),
        (adata.obs[["donor", "condition"]], STIM),
    ]:
        found = run(adata, design, contrast=contrast)
        np.testing.assert_allclose(found["log2_fold_change"], expected["log2_fold_change"], atol=0.02)
        np.testing.assert_allclose(found["statistic"], expected["statistic"], rtol=0.05, atol=0.01)
    backwards = run(adata, contrast=("condition", "ctrl", "stim"))
    np.testing.assert_allclose(backwards["log2_fold_change"], -expected["log2_fold_change"], atol=1e-6)
    np.testing.assert_allclose(backwards["pvalue"], expected["pvalue"], rtol=1e-5)


@pytest.mark.parametrize("design", [PAIRED, "~ 0 + condition + donor"])
def test_a_whole_factor_is_tested_at_once(adata, design):
    found = run(adata, design, contrast="condition")
    assert adata.uns["dm_regression"]["comparisons"]["n_coefficients_tested"].item() == 2
    assert found["pvalue"][0] < 1e-4
    assert found["log2_fold_change"][0] == pytest.approx(3, abs=0.6)
    np.testing.assert_allclose(found["pvalue"], stats.f.sf(found["statistic"], 2, found["df"]))


def test_numbers_and_interactions():
    rng, dose, sex = np.random.default_rng(1), np.tile([0, 1, 2, 4, 8.5], 4), np.repeat(["f", "m"], 10)
    means = np.full((20, 8), 300.0)
    means[:, 0] *= 2 ** (-0.25 * dose)
    means[:, 1] *= 2 ** (-0.25 * dose * (sex == "m"))
    adata = framed(draw(rng, means, 0.01), dose=dose, sex=sex)
    controls = np.arange(8) > 1
    slope = run(adata, "~ sex + dose", contrast="dose", normalize=controls)["log2_fold_change"]
    assert slope[0] == pytest.approx(-0.25, abs=0.04)
    steps = run(adata, "~ sex + scale(dose)", contrast=("dose", 10, 0), normalize=controls)["log2_fold_change"]
    np.testing.assert_allclose(steps, 10 * slope, atol=0.02)
    for contrast in ("dose:sex", None):
        assert (run(adata, "~ sex * dose", contrast=contrast, normalize=controls)["pvalue"] < 0.002).tolist() == [
            k == 1 for k in range(8)
        ]


@pytest.mark.parametrize("name", ["body-site", "cell type", "orig.ident", "class", "C", "a/b (c)", "größe"])
@pytest.mark.parametrize("quote", ["", "`"])
def test_any_column_name_works_with_or_without_quotes(adata, name, quote, tmp_path):
    expected = run(adata)
    adata.obs = adata.obs.rename(columns={"condition": name})
    assert_same(run(adata, f"~ C(donor) + {quote}{name}{quote}", contrast=(name, "stim", "ctrl")), expected)
    assert len(run(adata, f"~ donor + {quote}{name}{quote}", contrast=name)) == 8


def test_donors_and_conditions_coded_as_numbers_are_labels(adata, caplog):
    expected = figures(run(adata))
    adata.obs["donor"], adata.obs["condition"] = [3, 17, 18, 90] * 3, np.repeat([0, 1, 2], 4)
    assert_same(figures(run(adata, contrast=("condition", 1, 0))), expected)
    assert "taken as labels" in caplog.text
    adata.obs["k"] = adata.obs["donor"]
    assert_same(figures(run(adata, "~ k + condition", contrast=("condition", 1, 0), sample_key="k")), expected)
    run(adata, "~ k + condition", contrast=("condition", 1, 0))
    assert "write C(k)" in caplog.text


@pytest.mark.parametrize(
    "design",
    [
        "~ I(lane == 1) + condition",
        "~ I(early == True) + condition",
        "~ C(lane, Treatment(2)) + C(condition, Treatment('veh'))",
        "~ I(early * 2) + condition",
        "~ I((lane > 0) & (lane < 2)) + condition",
        "~ I(kind == 'one (1)') + condition",
    ],
)
def test_labels_keep_their_values_inside_a_call(adata, design):
    early = np.tile([True, True, False, False], 3)
    adata.obs = adata.obs.assign(early=early, lane=pd.Categorical(2 - early), kind=np.where(early, "one (1)", "two"))
    expected = run(adata, "~ early + condition")["log2_fold_change"]
    np.testing.assert_allclose(run(adata, design)["log2_fold_change"], expected, atol=0.02)


def test_a_spline_is_tested_as_a_whole(adata):
    run(adata, "~ condition + cr(age, df=3)", contrast="age")
    assert adata.uns["dm_regression"]["comparisons"]["n_coefficients_tested"].item() == 2


def test_sizes_and_controls_in_a_series_are_matched_by_name(adata):
    sizes, controls = pd.Series(np.linspace(1, 3, 12), adata.obs_names), pd.Series(np.arange(8) > 4, adata.var_names)
    for normalize in (sizes, controls):
        expected = run(adata, normalize=normalize.to_numpy())
        assert_same(run(adata, normalize=normalize[::-1]), expected)
        found = cw.stats.dm_regression(adata.to_df(), PAIRED, STIM, covariates=adata.obs, normalize=normalize[::-1])
        assert_same(found.results, expected)


def test_a_coefficient_means_the_same_in_every_type(adata):
    cells = split_into_cells(adata, 2)
    cells.obs["type"] = np.repeat(["all", "lacking"], 12)
    cells = cells[(cells.obs["type"] == "all") | (cells.obs["condition"] != "ctrl")].copy()
    assert set(run(cells, contrast="condition[T.veh]", within="type")["within"]) == {"all"}
    run(cells, contrast="condition", within="type")
    assert cells.uns["dm_regression"]["comparisons"]["n_coefficients_tested"].tolist() == [2, 1]


def test_a_nuisance_term_that_repeats_others_changes_nothing(adata):
    adata.obs["sex"] = list("ffmm") * 3
    assert_same(run(adata, "~ sex + donor + condition"), run(adata), 1e-6)


def split_into_cells(adata, n_cells=3):
    parts = np.random.default_rng(0).multinomial(adata.X, np.full(n_cells, 1 / n_cells))
    obs = pd.concat([adata.obs] * n_cells, ignore_index=True).rename(index=str)
    return ad.AnnData(parts.transpose(2, 0, 1).reshape(-1, adata.n_vars), obs=obs, var=adata.var)


def test_sample_key_sums_cells_by_sample_and_row_of_the_design(adata):
    cells = split_into_cells(adata)
    assert_same(run(cells, sample_key="donor"), run(adata), 1e-6)
    assert cells.uns["dm_regression"]["replicates"]["n_rows"].tolist() == [3] * 12
    adata.obs["size"] = np.linspace(1, 2, 12)
    cells.obs["size"] = np.tile(adata.obs["size"], 3)
    assert_same(run(cells, sample_key="donor", normalize="size"), run(adata, normalize="size"), 1e-6)
    cells.obs["size"] = cells.X.sum(axis=1)
    assert_same(run(cells, sample_key="donor", normalize="size"), run(adata, normalize=adata.X.sum(axis=1)), 1e-6)


def test_within_fits_each_type_alone_and_skips_one_without_the_condition(adata, caplog, tmp_path):
    cells = split_into_cells(adata)
    cells.obs["type"] = np.repeat(["B", "T/NK", "rare"], 12)
    cells = cells[(cells.obs["type"] != "rare") | (cells.obs["condition"] != "stim")].copy()
    cells = cells[(cells.obs["type"] != "B") | (cells.obs["condition"] != "veh")].copy()
    found = run(cells, sample_key="donor", within="type", table_key="gene")
    for name in ("B", "T/NK"):
        alone = run(cells[cells.obs["type"] == name].copy(), table_key="gene")
        assert_same(found[found["within"] == name].iloc[:, 1:].reset_index(drop=True), alone, 1e-6)
    entry = cells.uns["dm_regression"]
    assert entry["skipped"]["reason"].tolist() == ["No replicate with counts has 'condition' at 'stim'."]
    assert "'rare' cannot be tested" in caplog.text
    for suffix in ("h5ad", "zarr"):
        assert_same(round_trip(cells, tmp_path, suffix).uns["dm_regression"], entry)


def test_usage_is_the_regression_of_each_feature_out_of_its_table(adata):
    found, tables = run(adata, table_key="gene"), adata.uns["dm_regression"]["tables"].set_index("table")
    assert found["tested"].tolist() == [True] * 6 + [False] * 2
    alone = run(adata[:, :3].copy())
    np.testing.assert_allclose(found["log2_fold_change"][:3], alone["log2_fold_change"], atol=0.02)
    simes = found.groupby("table", observed=True)["pvalue"].agg(lambda p: stats.false_discovery_control(p).min())
    np.testing.assert_allclose(tables["pvalue"], simes)
    assert (tables["pvalue_adj"] < 0.05).to_dict() == {"a/1": True, "b": False, "c": False}


def test_a_branch_is_tested_out_of_its_parent_and_named(adata, tmp_path):
    adata.var["lineage"] = ["k;p1;g1"] * 2 + ["k;p1;g2"] * 2 + ["k;p2;g3"] * 4
    found = run(adata, tree="(((0,1),(2,3)),((4,5),(6,7)));", taxonomy_key="lineage").set_index("child")
    assert found.query("pvalue_adj < 0.01 and log2_fold_change > 0")["feature"].tolist() == [
        "p1 (4 tips, node 1)",
        "g1 (2 tips, node 2)",
        "0",
    ]
    entry = round_trip(adata, tmp_path, "h5ad").uns["dm_regression"]
    assert cw.stats.Tree.from_branches(entry["branches"]).leaves_under(2).tolist() == ["0", "1"]
    halves = run(framed(adata.X.reshape(12, 2, 4).sum(axis=2), **adata.obs.to_dict("list")))
    assert found.loc[1, "log2_fold_change"] == pytest.approx(halves["log2_fold_change"][0], abs=0.02)
    assert set(run(adata, tree="lineage")["taxon"]) == {"p1", "g1", "g2", "g3"}


@pytest.mark.parametrize("normalize", ["robust", "tmm", "spike", ["2", "3", "4"], ["5"]])
def test_library_sizes_undo_the_change_of_one_large_feature(adata, normalize):
    adata.var["spike"] = np.arange(8) > 3
    assert run(adata)["log2_fold_change"][1:].mean() < -0.7
    change = run(adata, normalize=normalize)["log2_fold_change"]
    assert abs(change[1:].mean()) < 0.3
    assert change[0] == pytest.approx(3, abs=1.0 if normalize == "tmm" else 0.4)


@pytest.mark.compiled
@pytest.mark.parametrize("depths", [(1, 1), (1, 0.2)])
def test_robust_sizes_ignore_a_fifth_of_the_features_rising(depths):
    rng, treated = np.random.default_rng(2), np.arange(10) >= 5
    means = np.outer(np.repeat(depths, 5), rng.lognormal(5, 1, 1000))
    means[treated, :200] *= 4
    found = run(framed(draw(rng, means), treated=treated), "~ treated", contrast=None, normalize="robust")
    assert abs(found["log2_fold_change"][200:].median()) < 0.08


def test_a_group_of_zeros_has_a_finite_shrunk_change_and_a_small_pvalue(adata):
    adata.X[4:8, 1] = 0
    row = run(adata).iloc[1]
    assert -12 < row["log2_fold_change_shrunk"] < -3
    assert row["pvalue"] < 1e-3
    assert np.isfinite(row[["log2_fold_change", "standard_error"]].to_numpy(float)).all()


@pytest.mark.compiled
def test_a_feature_that_vanished_from_one_baseline_is_not_shrunk_to_nothing():
    rng, late = np.random.default_rng(0), np.arange(4) > 0
    means = np.tile(rng.lognormal(6, 0.5, 2000), (4, 1))
    means[late, :200] /= 30
    counts = draw(rng, means)
    counts[:, 0], counts[:, 1] = [1000, 0, 0, 0], [1000, 0, 1, 0]
    shrunk = run(framed(counts, late=late), "~ late", contrast=None)["log2_fold_change_shrunk"]
    assert shrunk.iloc[0] < shrunk.iloc[1] / 2 < -1


def test_masks_untested_features_and_empty_rows(adata, caplog):
    adata.X[:, 7] = [1] + [0] * 11
    expected = run(adata[1:, 1:].copy())
    assert expected.iloc[-1][["tested", "pvalue", "pvalue_adj", "log2_fold_change_shrunk"]].tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(expected["pvalue_adj"][:6], stats.false_discovery_control(expected["pvalue"][:6]))
    adata.X[0, 1:] = 0
    assert_same(run(adata, mask_var=np.arange(8) > 0), expected)
    assert "1 replicates have no counts" in caplog.text


@pytest.mark.compiled
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_result(adata, form):
    other = ad.AnnData(np.log1p(adata.X), adata.obs, adata.var, layers={"counts": FORMATS[form](adata.X)})
    assert_same(run(other, use="layers.counts"), run(adata))


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_files_and_dask_give_the_same_result_in_one_pass(adata, how, tmp_path, monkeypatch):
    cells, reads, scan = split_into_cells(adata), [], ThreadEngine.scan
    monkeypatch.setattr(ThreadEngine, "scan", lambda self, *job: reads.append(self.in_memory) or scan(self, *job))
    options = {"sample_key": "donor", "normalize": "robust"}
    assert_same(run(out_of_core(cells, how, tmp_path, rows=7), **options), run(cells, **options))
    assert reads.count(False) <= 1


@pytest.mark.compiled
def test_threads_and_the_order_of_samples_change_nothing():
    rng = np.random.default_rng(3)
    counts = draw(rng, np.outer(np.repeat([1, 40], 6), rng.lognormal(2, 1, 4000)))
    adata = framed(counts, condition=np.repeat(["ctrl", "stim"], 6), donor=list("uvwxyz") * 2)
    expected = run(adata, normalize="robust", n_jobs=1)
    assert_same(run(adata[::-1].copy(), normalize="robust", n_jobs=3), expected, 1e-4)


@pytest.mark.compiled
def test_many_rows_without_sample_key_get_a_warning(caplog):
    adata = framed(np.random.default_rng(0).poisson(2, (1200, 5)), condition=["ctrl", "stim"] * 600)
    assert run(adata, "~ condition")["tested"].all()
    assert "name their donors with sample_key" in caplog.text


def simulated(seed, n_each, changes, dispersion):
    """Negative-binomial counts in two groups with a batch, and the sizes that were used."""
    rng, treated = np.random.default_rng(seed), np.arange(2 * n_each) >= n_each
    batch, depths = np.arange(2 * n_each) % 2, rng.uniform(0.5, 2, 2 * n_each)
    folds = 2 ** (np.outer(treated, changes) + np.outer(batch, rng.normal(0, 0.3, len(changes))))
    means = folds * rng.lognormal(5, 1, len(changes)) * depths[:, None]
    counts = draw(rng, means, dispersion * rng.lognormal(0, 0.4, len(changes)))
    return framed(counts, treated=treated, batch=batch.astype(str), size=depths)


@pytest.mark.compiled
@pytest.mark.parametrize(("n_each", "dispersion"), [(3, 0.05), (8, 0.2), (30, 0.5), (30, 3.0)])
def test_intervals_cover_and_pvalues_are_uniform(n_each, dispersion):
    changes = np.where(np.arange(4000) < 2000, np.random.default_rng(0).normal(0, 1, 4000), 0.0)
    found = run(simulated(1, n_each, changes, dispersion), "~ batch + treated", contrast=None, normalize="size")
    covered = np.abs(found["log2_fold_change"] - changes) < 1.96 * found["standard_error"]
    assert 0.93 <= covered[:2000].mean() <= 0.97
    assert 0.93 <= covered[2000:].mean() <= 0.97
    assert 0.03 < (found["pvalue"][2000:] < 0.05).mean() < 0.065
    errors = {name: ((found[name] - changes) ** 2).mean() for name in ("log2_fold_change", "log2_fold_change_shrunk")}
    assert errors["log2_fold_change_shrunk"] < errors["log2_fold_change"]


@pytest.mark.compiled
def test_three_against_three_finds_most_fourfold_changes():
    changes = np.where(np.arange(2000) < 200, np.resize([2, -2], 2000), 0.0)
    found = run(simulated(2, 3, changes, 0.05), "~ treated", contrast=None, normalize="robust")["pvalue_adj"] <= 0.05
    assert found[:200].mean() > 0.7
    assert found[200:].sum() < 0.1 * found.sum()


@pytest.mark.compiled
def test_one_outlier_in_one_pair_is_no_discovery():
    adata = simulated(3, 10, np.zeros(1000), 0.1)
    adata.obs["donor"] = list("abcdefghij") * 2
    adata.X[:, 0] = [0, 0, 0, 1, 2, 2000] + [0] * 5 + [1, 0, 0, 0, 2, 0, 0, 0, 0]
    assert run(adata, "~ donor + treated", contrast=None)["pvalue"][0] > 0.005


@pytest.mark.compiled
def test_real_effects_are_found():
    airway = real_data("airway")
    assert (run(airway, "~ celltype + dex", contrast=None, normalize="robust")["pvalue_adj"] <= 0.05).sum() > 4000
    kang = real_data("kang_ifnb")
    naive = run(kang[kang.obs["cell_type"] == "CD4 Naive T"].copy(), sample_key="donor", normalize="robust")
    assert (naive["pvalue_adj"] <= 0.05).sum() > 150
    assert "ISG15" in set(naive.nsmallest(20, "pvalue")["feature"])
    gut, tree = real_data("moving_pictures"), cw.io.read_newick(shared_file("data/moving_pictures/tree.nwk"))
    clades = run(gut, "~ subject + body-site", contrast=("body-site", "gut", "tongue"), tree=tree, taxonomy_key="Taxon")
    assert "f__Lachnospiraceae" in set(clades.query("pvalue_adj < 0.05 and log2_fold_change > 0")["taxon"])


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ("~ copy + condition", {}, r"confounded: 'condition\[T.stim\]' cannot be told from 'copy\[T.stim\]'"),
        ("~ donor * condition", {}, "as many coefficients as there are replicates"),
        ("~ patchy + condition", {}, r"'patchy' of adata.obs has missing or infinite values, in 1 row"),
        ("~ log(zero) + condition", {}, "not finite"),
        ("~ log(donor) + condition", {}, "holds labels"),
        ("~ same + donor", {"contrast": "same"}, "takes only one value"),
        ("~ zero + donor", {"contrast": "zero"}, "no replicate with counts has 'zero'"),
        ("~ conditon", {}, "Did you mean 'condition'"),
        ("y ~ condition", {}, "starts with '~'"),
        ("~ condition +", {}, "is not a formula"),
        ("~ 1", {}, "names no column"),
        ("~ condition + open('f', 'w')", {}, "calls 'open'"),
        ("~ condition + np.load('f')", {}, "calls 'np.load'"),
        ("~ condition + {age.sum()}", {}, "holds '{'"),
        ("~ condition + I(age).T", {}, "holds '.'"),
        ("~ condition + I(age.T)", {}, "'age.T', which is not a column"),
        ("~ condition + scale(age, _context=1)", {}, "sets '_context'"),
        ("~ condition + poly(age, degree='x')", {}, "cannot be evaluated"),
        (PAIRED, {"contrast": ("condition", "stm", "ctrl")}, "Did you mean 'stim'"),
        (PAIRED, {"contrast": ("condition", "stim", "stim")}, "compares nothing"),
        (PAIRED, {"contrast": ("age", 1, 0)}, "not in the design"),
        (PAIRED, {"contrast": "age"}, "no term or coefficient"),
        (PAIRED, {"contrast": [0, 1]}, "a number for each of the design's 6 columns: 'Intercept'"),
        (PAIRED, {"contrast": np.zeros(6)}, "all zero"),
        (PAIRED, {"contrast": ("stim", "ctrl")}, "contrast must be"),
        ("~ age + condition", {"sample_key": "donor"}, r"\['age'\] varies within a sample.*its mean"),
        ("~ condition + sex", {"sample_key": "donor", "contrast": "sex"}, "parts of one sample"),
        ("~ sex + condition + donor", {"sample_key": "copy"}, "'sex', 'donor' varies within a sample"),
        ("~ 0 + age", {"contrast": None}, "no intercept"),
        (pd.get_dummies(pd.Series(list("ab") * 6)), {"contrast": None}, "no intercept"),
        ("~ 1 + condition - condition", {"contrast": None}, "no term to test"),
        ("~ condition | donor", {}, "several parts"),
        ("~ C(condition, levels=['stim', 'ctrl'])", {}, "levels= lacks 'veh'"),
        ("~ condition + I(''' ' ''' and print #'\n('x'))", {}, "is not a formula"),
        (PAIRED, {"normalize": "cpm"}, "no method, and no column"),
        (PAIRED, {"normalize": "donor"}, "must hold library sizes"),
        (PAIRED, {"normalize": "gene"}, "True for the control features"),
        (PAIRED, {"normalize": "zero"}, "must be positive"),
        (PAIRED, {"normalize": ["nope"]}, "control feature 'nope' was not found"),
        (PAIRED, {"normalize": [1.0, 2.0]}, "a size for each of the 12 rows"),
        (PAIRED, {"normalize": "tmm", "table_key": "gene"}, "need no library size"),
        (PAIRED, {"tree": "gene", "table_key": "gene"}, "not both"),
        (PAIRED, {"taxonomy_key": "gene"}, "pass it as tree="),
        (PAIRED, {"min_counts": 10**9}, "No feature has min_counts"),
        (PAIRED, {"layer": "logged"}, "needs raw counts"),
        (np.ones((5, 2)), {}, "has 5 rows, but the counts have 12"),
        (np.ones(12), {}, "design must be a formula"),
        (pd.DataFrame(np.eye(12, 2), index=list("abcdefghijkl")), {}, "names neither"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(adata, design, options, message):
    adata.layers["logged"] = np.log1p(adata.X)
    adata.obs = adata.obs.assign(copy=adata.obs["condition"], patchy=adata.obs["age"].shift(), zero=0.0, same="x")
    adata.obs["sex"] = list("ffmm") * 3
    before = adata.copy()
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        run(adata, design, **options)
    assert_same(adata, before)


def test_doses_in_single_precision_are_named_as_typed(adata):
    expected = run(adata)
    adata.obs["dose"] = np.repeat(np.float32([0, 0.1, 0.3]), 4)
    assert_same(figures(run(adata, "~ donor + dose", contrast=("dose", 0.1, 0))), figures(expected))


def test_a_time_point_with_one_replicate_does_not_turn_levels_into_a_trend(adata):
    adata.obs["time"] = np.repeat([0, 6, 24], 4)
    adata = adata[:9].copy()
    assert_same(figures(run(adata, "~ time", contrast=("time", 6, 0))), figures(run(adata, "~ condition")))


def test_a_trend_can_be_forced_in_numbers_of_any_type(adata, caplog):
    adata.obs["time"] = np.repeat([0, 6, 24], 4)
    expected = run(adata, "~ time", contrast=None)
    for stored in (adata.obs["time"].astype(str).astype("category"), adata.obs["time"].astype(object)):
        adata.obs["time"] = stored
        assert_same(run(adata, "~ I(time)", contrast=None), expected)
    run(adata, "~ time", contrast=None)
    assert "numbers as objects" in caplog.text


@pytest.mark.compiled
@pytest.mark.parametrize("options", [{}, {"normalize": "tmm"}, {"tree": "lineage"}])
def test_the_regression_is_refused_a_limit_that_it_would_pass(options, monkeypatch):
    deep = np.arange(200) % 2 == 0
    adata = ad.AnnData(np.random.default_rng(0).poisson(np.where(deep, 6, 2)[:, None], (200, 3000)), obs={"deep": deep})
    adata.var["lineage"] = [f"k;f{j // 4};g{j // 2}" for j in range(3000)]
    cw.tl.dm_regression(adata[:8, :200].copy(), "~ deep", **options)
    tracemalloc.start()
    try:
        cw.tl.dm_regression(adata, "~ deep", n_jobs=1, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", str(peak))
    with pytest.raises(MemoryError, match=r"Regressing [\d,]+ features on 200 replicates.*sample_key"):
        cw.tl.dm_regression(adata, "~ deep", n_jobs=1, **options)
