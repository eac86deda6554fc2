"""tl.dm_test with batch_key: against permutation within batches, its error rate and power, and bad input."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise._core import checks
from countwise._core.design.comparisons import Design
from countwise._core.design.labels import Labels
from countwise._core.engine.executor import ThreadEngine
from countwise._core.engine.matrix import as_matrix
from countwise.stats._dm_test import rows as row_tests
from countwise.stats._dm_test.scores import preferred_levels
from tests.null_grid import across_batches, exceeds_allowance, labelling
from tests.shared import real_data
from tests.storage import OUT_OF_CORE, assert_same, out_of_core
from tests.tl.test_dm_test import draw, make, run

REFERENCES = pytest.mark.parametrize("reference", ["rest", "b"])


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    counts = draw(rng, rng.integers(30, 300, 90), 25)
    return make(counts, group=list("abcbde") * 15, lane=rng.choice(list("xyz"), 90), kind=np.arange(90) // 45)


@pytest.mark.parametrize("reference", [None, 1])
def test_cumulants_are_those_of_every_permutation_within_batches(reference):
    rng = np.random.default_rng(0)
    batch = np.repeat([0, 1, 2, 3], [6, 5, 2, 3])
    inside = np.isin(np.arange(16), [0, 1, 6, 7, 8, 9, 11])
    x = rng.multinomial(64, rng.dirichlet(np.full(12, 3.0), 4)[batch])
    sides, batches = Labels.of(~inside, "sides"), Labels.of(batch, "batch")
    design = Design(sides, (0,), reference, batches=batches)
    (found,) = row_tests.compare_rows(as_matrix(x, "test"), design, 1.0, lambda _, evidence: evidence.cumulants)

    x = x[:13]  # The last batch lacks the group.
    rarity = np.sqrt(64 / np.where(x, x, np.inf)).sum(axis=0)
    draws = 2 ** np.minimum(preferred_levels(x.sum(axis=0) + 0.0, (x > 0).sum(axis=0) + 0.0, rarity, 13, 64.0), 5)
    scores = sum(w * stats.hypergeom.sf(0, 64, x, np.maximum(draws // k, 1)) for w, k in ((1, 1), (0.5, 8)))
    ways = [combinations(np.flatnonzero(batch == b), inside[batch == b].sum()) for b in range(3)]
    sums = np.array([scores[np.concatenate(chosen)].sum(axis=0) for chosen in product(*ways)])
    z = (scores[inside[:13]].sum(axis=0) - sums.mean(axis=0)) / sums.std(axis=0)
    np.testing.assert_allclose(found.statistic / np.sqrt(found.variance), z, atol=1e-4)
    np.testing.assert_allclose((found.third_up + found.third_down) / found.variance**1.5, stats.skew(sums), atol=1e-4)
    assert np.exp(found.log_labellings) == pytest.approx(len(sums))


@REFERENCES
def test_one_batch_is_no_batch(adata, reference):
    adata.obs["lane"] = "x"
    assert_same(run(adata, reference=reference, batch_key="lane"), run(adata, reference=reference), 1e-7)


@REFERENCES
def test_lone_sides_missing_labels_and_empty_cells_add_nothing(adata, reference, caplog):
    options = {"groups": "a", "reference": reference, "batch_key": "lane"}
    expected = run(adata[12:].copy(), **options)
    # Only the group; only others; the group beside an empty cell; and no label.
    adata.obs.loc[adata.obs_names[:12], "lane"] = ["p", "q", "q", "q", "q", "q", "r", "r", None, None, None, None]
    adata.X[7] = 0
    assert_same(run(adata, **options), expected, 1e-7)
    assert "4 samples have no label in adata.obs['lane']" in caplog.text


@REFERENCES
def test_a_comparison_is_the_same_alone_within_a_kind_and_compact(adata, reference):
    options = {"reference": reference, "batch_key": "lane", "alpha0": 50.0}
    expected = run(adata[45:].copy(), groups="c", **options).loc["c"]
    found = run(adata, within="kind", compact=True, **options).loc["c"].query("within == '1'")
    np.testing.assert_allclose(found[expected.columns].to_numpy(float), expected.to_numpy(float), rtol=1e-5, atol=1e-7)


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
@pytest.mark.parametrize("n_lines", [1, 8])
def test_files_dask_and_many_passes_give_the_same_result(adata, how, n_lines, tmp_path, monkeypatch):
    calls = [{"batch_key": "lane", **options} for options in ({}, {"reference": "b", "within": "kind"})]
    expected = [run(adata, **options) for options in calls]
    monkeypatch.setattr(row_tests, "SUMS_PER_PASS", n_lines * adata.n_vars)
    held = out_of_core(adata, how, tmp_path, rows=40)
    for options, results in zip(calls, expected, strict=True):
        assert_same(run(held, **options), results, 1e-7)


def test_many_lines_do_not_make_many_passes(adata, tmp_path, monkeypatch):
    reads, chunk = [], ThreadEngine.chunk
    monkeypatch.setattr(ThreadEngine, "chunk", lambda self, *span: reads.append(self.in_memory) or chunk(self, *span))
    monkeypatch.setattr(row_tests, "SUMS_PER_PASS", 1)
    run(out_of_core(adata, "backed_csr", tmp_path), batch_key="lane")
    assert reads.count(False) == 4


@REFERENCES
def test_fold_changes_are_free_of_the_batch(reference):
    in_a, in_x = np.arange(200) < 100, np.isin(np.arange(200) // 10, [*range(9), 10, 11])
    shares = np.where(in_x[:, None], [1, 4, 5, 20], [8, 1, 1, 20]) * np.where(in_a[:, None], [2, 1, 0, 1], 1)
    shares[:, -1] = 30 - shares[:, :-1].sum(axis=1)
    counts = shares * np.where(in_x, 1000, 300)[:, None] * np.where(in_a, 1, 3)[:, None]
    adata = make(counts, group=np.where(in_a, "a", "b"), lane=in_x)
    found = run(adata, groups="a", reference=reference, batch_key="lane", alpha0=1.0)
    for column in ("log2_fold_change", "log2_fold_change_pooled"):
        np.testing.assert_allclose(found[column].iloc[:2], [1, 0], atol=1e-3)
        assert found[column].iloc[2] < -10


def confounded(rng, sizes, depths=(1000, 1000), fold=1.0, n_genes=1500):
    """Cells of a and b with these numbers in each batch. Each batch has its own composition."""
    cells = np.repeat(np.arange(np.size(sizes)), np.ravel(sizes))
    lane, in_a = cells // 2, cells % 2 == 0
    effects = rng.lognormal(0, 0.4, (len(sizes), n_genes))[lane] * np.where(in_a[:, None], fold, 1)
    depth = np.broadcast_to(depths, np.shape(sizes)).ravel()[cells] * rng.lognormal(0, 0.5, len(cells))
    return make(draw(rng, depth, n_genes, effects), group=np.where(in_a, "a", "b"), lane=lane)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("sizes", "depths"),
    [
        ([(90, 100), (10, 200)], (1000, 1000)),
        ([(1, 8)] * 60, (1000, 1000)),
        ([(2, 10)] * 40, (500, 5000)),
        ([(20, 150), (150, 20)], [(30_000, 3000), (3000, 30_000)]),
    ],
)
def test_no_difference_gives_uniform_pvalues(sizes, depths):
    results = run(confounded(np.random.default_rng(1), sizes, depths), groups="a", batch_key="lane").query("tested")
    assert 0.02 < (results["pvalue"] < 0.05).mean() < 0.065
    assert (results["pvalue_adj"] < 0.05).sum() <= 1


@pytest.mark.compiled
def test_batches_that_lean_opposite_ways_do_not_cancel_each_others_tails():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.r_[np.full(4000, 0.05), 2000], (406, 4001))
    adata = make(counts, group=np.repeat(list("abab"), [3, 200, 200, 3]), lane=np.arange(406) // 203)
    assert (run(adata, groups="a", batch_key="lane", min_counts=1)["pvalue"] < 0.001).sum() <= 8


@pytest.mark.compiled
def test_changed_genes_are_found_as_by_a_linear_model_with_the_batch():
    changed = np.arange(500) % 10 == 9
    sizes = [(90, 100), (10, 200), (2, 2)]
    adata = confounded(np.random.default_rng(2), sizes, (3000, 3000), np.where(changed, 1.7, 1), 500)
    found = run(adata, groups="a", batch_key="lane")["pvalue_adj"].to_numpy() < 0.05
    logs = np.log1p(3000 * adata.X / adata.X.sum(axis=1, keepdims=True))
    design = np.column_stack([adata.obs["group"] == "a", np.eye(3)[adata.obs["lane"]]])
    slopes, squares = np.linalg.lstsq(design, logs, rcond=None)[:2]
    t = slopes[0] / np.sqrt(np.linalg.inv(design.T @ design)[0, 0] * squares / 400)
    by_model = stats.false_discovery_control(2 * stats.t.sf(abs(t), 400)) < 0.05
    assert found[changed].mean() >= 0.9 * by_model[changed].mean() > 0.5


@pytest.mark.compiled
def test_the_null_grids_batches_mislead_a_test_that_ignores_them():
    counts = draw(np.random.default_rng(0), np.full(200, 3000), 150)
    found = [across_batches(labelling(counts, (100, 100), 1, "unpaired", seed), batch_key=None) for seed in range(6)]
    assert exceeds_allowance(np.count_nonzero(found), len(found))


@pytest.mark.compiled
def test_null_guides_in_one_real_replicate_seldom_give_a_gene():
    screen, rng = real_data("papalexi"), np.random.default_rng(0)
    controls = screen[screen.obs["target"] == "non-targeting"]
    counts, replicate = sparse.csr_matrix(controls.X), controls.obs["replicate"].cat.codes.to_numpy()
    found = np.zeros(2, int)
    for seed in range(21):
        guide = np.zeros(len(replicate), bool)
        for rows, size in ((replicate == seed % 3, 135), (replicate != seed % 3, 15)):
            guide[rng.choice(np.flatnonzero(rows), size, replace=False)] = True
        tests = (cw.stats.dm_test(counts, guide, groups=True, batch=batch) for batch in (replicate, None))
        found += [test.results["pvalue_adj"].min() <= 0.05 for test in tests]
    assert exceeds_allowance(found, 21).tolist() == [False, True]


@REFERENCES
def test_a_group_in_a_batch_of_its_own_is_skipped_or_refused(adata, reference, caplog):
    adata.obs["lane"] = adata.obs["lane"].where(adata.obs["group"] != "c", "own")
    cause = "'c' shares no batch of adata.obs"
    with pytest.raises(ValueError, match=cause):
        run(adata, groups="c", reference=reference, batch_key="lane")
    assert "c" not in run(adata, reference=reference, batch_key="lane").index
    assert adata.uns["dm_test"]["skipped"]["group"].tolist() == ["c"]
    assert cause in caplog.text
    with pytest.raises(ValueError, match=cause):
        cw.get.results(adata, "dm_test", group="c")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": "lame"}, "Did you mean 'lane'"),
        ({"batch_key": "group"}, "shares no batch"),
        ({"batch_key": "patchy", "groups": "c"}, r"group 'c'.*and a label in adata.obs\['patchy'\]"),
        ({"sample_key": "kind"}, "not both.*dm_regression"),
        ({"null": "dm"}, "null='permutation'"),
    ],
)
def test_bad_input_is_named(adata, options, message):
    adata.obs["patchy"] = adata.obs["lane"].where(adata.obs["group"] != "c")
    with pytest.raises((ValueError, KeyError), match=message):
        run(adata, **{"batch_key": "lane", **options})


def test_too_many_batches_are_refused_before_they_are_summed(monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 10**8)
    counts = sparse.eye(2000, 1000, format="csr") + sparse.eye(2000, 1000, -1000, format="csr")
    with pytest.raises(MemoryError, match="within 1,000 batches"):
        cw.stats.dm_test(counts, np.arange(2000) % 2, batch=np.arange(2000) // 2, n_jobs=1)


def test_batches_so_fine_that_many_cells_meet_no_reference_get_a_warning(adata, caplog):
    run(adata, groups="a", reference="b", batch_key="lane")
    assert "left out" not in caplog.text
    adata.obs["well"] = np.where(np.arange(90) < 30, -1, np.arange(90))
    run(adata, groups="a", reference="b", batch_key="well")
    assert "10 of the groups' 15 samples are left out" in caplog.text
