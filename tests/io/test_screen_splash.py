import anndata as ad
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import countwise as cw
from countwise._core.numerics.pvalues import Adjustment
from countwise.io._splash.outputs import _as_lines
from tests.io.files import tarred, write
from tests.io.splash_runs import dump_line, name_of, random_rows, satc, spell, write_run
from tests.shared import shared_file
from tests.storage import assert_same, round_trip

ROWS = random_rows(0)
FAST = {"n_splits": 2, "n_restarts": 2, "max_enumerated": 4}
SHEET = pd.DataFrame(
    {
        "arm": ["a", "b", "a", "b", None, "b"],
        "site": ['=x\t"1"', '=x\t"1"', "y", "y", "y", '=x\t"1"'],
        "day": [1.0, 5, 2, 7, 1, 9],
    },
    index=[name_of(sample) for sample in range(6)],
)


@pytest.fixture
def run(tmp_path):
    return write_run(tmp_path / "run", ROWS)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("countwise.io._splash.satc.CHUNK_RECORDS", 20)
    monkeypatch.setattr("countwise.io._splash.dumps.CHUNK_ROWS", 20)
    monkeypatch.setattr("countwise.io._files.source.PIECE_BYTES", 256)
    monkeypatch.setattr("countwise.io._parsing.cells.HEAD_ROWS", 5)


def in_memory(path, metadata=None, anchors=None, **options):
    adata = cw.io.read_splash(path, metadata=metadata, anchors=anchors)
    cw.tl.oasis_test(adata, table_key="anchor", **options)
    return adata


def assert_keeps(screened, whole, wanted):
    """Require the anchors of the ``wanted`` tables, exactly as the test of the whole left them."""
    results = whole.uns["oasis"]["results"]
    anchors = results.index.str.split("|").str[-1]
    tables = anchors.isin(anchors[np.asarray(wanted)])
    expected = whole[:, whole.var["anchor"].isin(anchors[tables])].copy()
    expected.obsm["oasis_c"] = whole.obsm["oasis_c"][:, tables]
    expected.uns["oasis"] = {
        **whole.uns["oasis"],
        "results": results[tables],
        "screen": screened.uns["oasis"]["screen"],
    }
    assert_same(screened, expected)
    pd.testing.assert_frame_equal(screened.uns["oasis"]["results"], results[tables], check_exact=True)


def significant(adata):
    found = adata.uns["oasis"]["results"]["pvalue_adj"] <= 0.05
    assert 0 < found.sum() < len(found)
    return found


def read_table(path):
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, sep="\t")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(("n_bins", "n_jobs"), [(1, 2), (3, 1), (16, 3)])
@pytest.mark.parametrize("form", ["satc", "tabbed", "joined"])
def test_any_bins_and_threads_give_the_result_in_memory(tmp_path, run, form, n_bins, n_jobs):
    whole = in_memory(run, **FAST)
    screened = cw.io.screen_splash(write_run(tmp_path / "other", ROWS, n_bins, form), n_jobs=n_jobs, **FAST)
    assert_keeps(screened, whole, significant(whole))
    assert screened.uns["oasis"]["screen"]["n_anchors"] == screened.uns["oasis"]["screen"]["n_tested"] == 12


@pytest.mark.parametrize(
    "options",
    [
        {"method": "rand", "correction": "bh"},
        {"method": "asymptotic", "correction": "bonferroni"},
        {"null": "dm", "alpha0": 500, "rng": 4},
        {"groupby": "arm", "train_fraction": 0.5},
        {"groupby": "day", "contrast": "signs"},
        {"within": "site"},
    ],
)
def test_every_option_of_the_test_gives_the_result_in_memory(tmp_path, run, options):
    whole = in_memory(run, SHEET, **options, **FAST)
    screened = cw.io.screen_splash(run, metadata=SHEET, all_anchors=tmp_path / "all.tsv", **options, **FAST)
    assert_keeps(screened, whole, significant(whole))
    table = read_table(tmp_path / "all.tsv")
    names = table["group"].str.removeprefix("'") + "|" + table["anchor"] if "within" in options else table["anchor"]
    expected = whole.uns["oasis"]["results"]
    np.testing.assert_allclose(table.set_index(names).loc[expected.index, expected.columns], expected, rtol=1e-11)
    assert not any(name.startswith("=") for name in table.get("group", []))


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("form", ["satc", "tabbed"])
def test_cells_in_a_file_whose_anchors_lie_apart(tmp_path, form):
    rows = sorted(random_rows(2, 6, 4, barcodes=("ACGTA", "TTGCA")))
    path = write(tmp_path, satc(rows, 0) if form == "satc" else "".join(dump_line(row, form) for row in rows))
    whole = in_memory(path, **FAST)
    assert_keeps(cw.io.screen_splash(path, fdr=1, **FAST), whole, np.ones(6, bool))


@pytest.mark.parametrize("name", ["all.tsv", "all.tsv.gz", "all.parquet"])
def test_the_table_has_every_anchor_with_its_targets(tmp_path, run, name):
    if name.endswith("parquet"):
        pytest.importorskip("pyarrow")
    whole = in_memory(run, **FAST)
    cw.io.screen_splash(run, all_anchors=tmp_path / name, **FAST)
    expected = whole.uns["oasis"]["results"].join(cw.io.describe_anchors(whole))
    found = read_table(tmp_path / name).set_index("anchor").sort_index()
    pd.testing.assert_frame_equal(
        found, expected, check_dtype=False, check_index_type=False, check_names=False, rtol=1e-11, atol=0
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "run"]


def test_filters_on_depth_come_before_the_correction_and_that_on_effect_after(run):
    whole = in_memory(run, SHEET, groupby="arm", **FAST)
    results = whole.uns["oasis"]["results"]
    least = int(results["n_counts"].median())
    deep = results.index[(results["n_counts"] >= least) & (results["n_samples"] >= 5)]
    whole = in_memory(run, SHEET, deep, groupby="arm", **FAST)
    effects = whole.uns["oasis"]["results"]["effect_size"].where(significant(whole))
    screen = {"metadata": SHEET, "groupby": "arm", "min_effect_size": effects.max(), **FAST}
    for options in ({"min_counts": least, "min_samples": 5}, {"anchors": deep}):
        screened = cw.io.screen_splash(run, **screen, **options)
        assert_keeps(screened, whole, effects == effects.max())
        assert screened.uns["oasis"]["screen"]["n_tested"] == len(deep) < 12
    with pytest.raises(ValueError, match="at least 6 samples"):
        cw.io.screen_splash(run, **screen, min_samples=6)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_result_is_ready_for_aggregations_plots_and_files(tmp_path, run, suffix):
    adata = round_trip(cw.io.screen_splash(run, metadata=SHEET, key_added="test", **FAST), tmp_path, suffix)
    cw.tl.embedding_aggregation(adata, oasis_key="test", min_counts=0)
    side = adata.obsm["X_embedding_aggregation"][:, 0] > 0
    assert adata.obs.groupby(side)["arm"].nunique().tolist() == [1, 1]
    assert cw.pl.oasis_table(adata, key="test", show=False) is not None


@pytest.mark.parametrize("within", [None, "site"])
def test_a_run_with_nothing_significant_has_no_features(tmp_path, run, caplog, within):
    adata = cw.io.screen_splash(run, metadata=SHEET, within=within, fdr=0, **FAST)
    assert "No anchor passes" in caplog.text
    adata.write_h5ad(tmp_path / "none.h5ad")
    adata = ad.read_h5ad(tmp_path / "none.h5ad")
    assert (adata.shape, adata.obsm["oasis_c"].shape) == ((6, 0), (6, 0))
    assert list(adata.uns["oasis"]["results"]) == list(in_memory(run, **FAST).uns["oasis"]["results"])
    assert cw.io.describe_anchors(adata).empty
    assert cw.io.write_anchor_fasta(adata, tmp_path / "none.fa") == 0
    with pytest.raises(ValueError, match="without within" if within else "kept no anchor"):
        cw.tl.counts_aggregation(adata)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"null": "dm", "groupby": "arm"}, ValueError, "cannot be run bin by bin"),
        ({"within": "arm", "groupby": "arm"}, ValueError, "both 'arm'"),
        ({"groupby": "arms"}, KeyError, "Did you mean 'arm'"),
        ({"contrast": "signs"}, ValueError, "pass groupby"),
        ({"fdr": 5}, ValueError, "fdr must be"),
        ({"min_counts": -1}, ValueError, "min_counts must be"),
        ({"anchors": ["ACGT"]}, ValueError, "none of the 1 listed"),
        ({"overwrite": False}, FileExistsError, "overwrite=True"),
        ({"all_anchors": "run"}, IsADirectoryError, "is a folder"),
        ({"all_anchors": "absent/all.tsv"}, FileNotFoundError, "does not exist"),
        ({"all_anchors": "run/result_satc/bin0.satc"}, ValueError, "never overwritten"),
    ],
)
def test_a_refused_call_leaves_the_files_alone(tmp_path, run, monkeypatch, options, error, message):
    monkeypatch.chdir(tmp_path)
    old = write(tmp_path, "old", "all.tsv")
    with pytest.raises(error, match=message):
        cw.io.screen_splash(run, metadata=SHEET, **{"all_anchors": old, "overwrite": True} | options)
    assert (old.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)


@pytest.mark.usefixtures("small_chunks")
def test_an_anchor_in_two_files_is_refused_but_a_shared_fingerprint_is_not(tmp_path, run, monkeypatch):
    halves = [write(tmp_path, satc(rows), f"{k}.satc") for k, rows in enumerate([ROWS[:-1], ROWS[-1:]])]
    with pytest.raises(ValueError, match=rf"{ROWS[-1][2]} lies in both .*0\.satc and .*1\.satc"):
        cw.io.screen_splash(halves)
    monkeypatch.setattr("countwise.io._splash.bins.fingerprints", lambda letters: letters[:, 0].astype(np.uint64))
    whole = in_memory(run, **FAST)
    assert_keeps(cw.io.screen_splash(run, **FAST), whole, significant(whole))


@pytest.mark.usefixtures("small_chunks")
def test_a_fault_in_a_later_chunk_of_a_dump_has_its_line(tmp_path):
    path = write(tmp_path, "".join(dump_line(row, "tabbed") for row in [*ROWS, ROWS[-1]]))
    with pytest.raises(ValueError, match=f"line {len(ROWS) + 1}, column 1: a duplicate of line {len(ROWS)},"):
        cw.io.screen_splash(path, **FAST)


@pytest.mark.compiled
def test_workers_give_the_result_in_memory_and_report_a_cut_bin(tmp_path, run, monkeypatch):
    files = {str(path.relative_to(run)): path.read_bytes() for path in run.rglob("*") if path.is_file()}
    paths = ["run", write_run(tmp_path / "text", ROWS, 16, "joined"), write(tmp_path, tarred(files), "run.tar.gz")]
    whole = in_memory(run)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, memory_limit=0) as cluster, Client(cluster, set_as_default=False) as client:
        monkeypatch.chdir(tmp_path)
        cw.io.screen_splash(run, all_anchors="threads.tsv")
        cw.io.screen_splash(run, all_anchors="workers.tsv", client=client)
        assert (tmp_path / "threads.tsv").read_bytes() == (tmp_path / "workers.tsv").read_bytes()
        for path in paths:
            assert_keeps(cw.io.screen_splash(path, client=client), whole, significant(whole))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4 * 2 * 3
        write(run, files["result_satc/bin1.satc"][:-1] + b"\0" * 9, "result_satc/bin1.satc")
        with pytest.raises(ValueError, match=r"bin1\.satc"):
            cw.io.screen_splash(run, client=client)


@pytest.mark.compiled
def test_shallow_null_anchors_hold_the_level_and_planted_ones_are_found(tmp_path):
    rng = np.random.default_rng(0)
    means = np.tile(rng.gamma(3, size=(2100, 3, 1)), 10)
    means[:100, :2] = np.where(np.arange(10) % 2 == [[0], [1]], 12, 0.5)
    counts = rng.poisson(means)
    rows = [(int(s), "", spell(a, 9), spell(t, 7), int(counts[a, t, s])) for a, t, s in np.argwhere(counts)]
    adata = cw.io.screen_splash(write_run(tmp_path / "run", rows, 8), all_anchors=tmp_path / "all.tsv")
    planted = {spell(anchor, 9) for anchor in range(100)}
    found = set(adata.uns["oasis"]["results"].index)
    assert len(found & planted) >= 95
    assert len(found - planted) <= 5
    nulls = read_table(tmp_path / "all.tsv").query("anchor not in @planted")["pvalue"]
    assert all((nulls <= level).mean() <= level for level in (0.01, 0.05, 0.2))


@pytest.mark.compiled
def test_a_real_run_finds_splashs_anchors_and_the_lineages():
    folder = shared_file("data/splash_runs/sarscov2_rbd")
    adata = cw.io.screen_splash(folder / "default_run.tar.xz", metadata=folder / "samples.csv")
    whole = in_memory(folder / "tab_layout_run/result_dumps", folder / "samples.csv")
    assert_keeps(adata, whole, significant(whole))
    theirs = pd.read_csv(folder / "tab_layout_run/result.after_correction.scores.tsv.gz", sep="\t", index_col=0)
    assert theirs.index.isin(adata.var["anchor"]).mean() >= 0.95
    ours = cw.io.describe_anchors(whole).loc[theirs.index]
    np.testing.assert_allclose(ours["target_entropy"], theirs["target_entropy"], rtol=1e-5)
    np.testing.assert_array_equal(ours[["count_1", "count_2"]], theirs.filter(regex="cnt_most_freq_target_[12]$"))
    for name in ("embedding_aggregation", "counts_aggregation"):
        getattr(cw.tl, name)(adata)
        ranked = adata.obs["lineage"].to_numpy()[np.argsort(adata.obsm[f"X_{name}"][:, 0])]
        assert np.count_nonzero(ranked[1:] != ranked[:-1]) == 1


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni"])
@pytest.mark.parametrize("seed", range(4))
def test_the_streamed_correction_is_scipys(correction, seed):
    rng = np.random.default_rng(seed)
    pvalues = rng.choice([0.0, 1.0, *rng.random(40) ** (1 + 3 * seed)], 60)
    adjust = Adjustment.of(np.array_split(pvalues, 9), 60, correction)
    is_fdr = correction != "bonferroni"
    expected = stats.false_discovery_control(pvalues, method=correction) if is_fdr else np.minimum(60 * pvalues, 1)
    np.testing.assert_allclose(adjust(pvalues), expected, rtol=1e-13)


def test_numbers_are_written_as_python_formats_them():
    rng = np.random.default_rng(0)
    edges = [0, 1, 0.1, 1e-4, 9.9999999999996e-5, 0.9999999999996, 100.0000000000001, 5e-324, 1.7e308, np.inf]
    values = np.array([*edges, *(float(f"{x:.{rng.integers(1, 13)}g}") for x in 10 ** rng.uniform(-300, 11, 300))])
    assert _as_lines({"x": values}).decode().split() == [f"{value:.12g}" for value in values]
    assert _as_lines({"x": np.array([np.nan]), "n": np.array([2**53 - 1])}) == b"\t9007199254740991\n"
