import csv
import subprocess
import sys
from unittest.mock import Mock

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import countwise as cw
from countwise.cli import main
from tests.shared import shared_file
from tests.storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

GENES = ["=SUM(A1)", "+1", "-x", "@home", "$a^b$", *(f"g{j}" for j in range(55))]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    """Twenty samples as a CSV with its sheet and as h5ad; the first 25 genes are raised in the treated half."""
    monkeypatch.chdir(tmp_path)
    means = np.full((20, 60), 40.0)
    means[10:, :25] *= 3
    counts = pd.DataFrame(np.random.default_rng(0).poisson(means), [f"s{i}" for i in range(20)], GENES)
    sheet = pd.DataFrame({"arm": pd.Categorical(["control"] * 10 + ["=treated"] * 10)}, counts.index)
    counts.T.rename_axis("gene").to_csv("counts.csv")
    sheet.rename_axis("sample").to_csv("sheet.csv")
    adata = ad.AnnData(counts, obs=sheet)
    adata.write_h5ad("counts.h5ad")
    return adata


def run(line, *paths):
    result = CliRunner().invoke(main, [*line.split(), *map(str, paths)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def table(path="out.tsv"):
    return pd.read_csv(path, sep="\t")


@pytest.mark.parametrize("source", ["counts.csv", "counts.h5ad", "counts.zarr", "csc.h5ad"])
def test_normalize_matches_the_library_and_streams_where_it_can(study, source):
    from scipy import sparse

    study.write_zarr("counts.zarr")
    ad.AnnData(sparse.csc_matrix(study.X)).write_h5ad("csc.h5ad")
    result = run(f"normalize {source} --transform scores --threads 1 -o new/out.h5ad")
    assert ("Streaming" in result.output) == (source in ("counts.h5ad", "counts.zarr"))
    cw.pp.dm_scores(study)
    assert_same(ad.read_h5ad("new/out.h5ad").layers["dm_scores"], study.layers["dm_scores"], 1e-6)


@pytest.mark.parametrize("extra", ["", "--figures ."], ids=["streamed", "in memory"])
def test_normalize_adds_the_components_of_the_library(study, extra, tmp_path):
    study.layers["counts"] = study.X.copy()
    study.X = np.log1p(study.X)
    study.write_h5ad("layered.h5ad")
    flags = "--pca --n-comps 4 --layer counts --batch-key arm --alpha0 500 --seed 3"
    assert ("Streaming" in run(f"normalize layered.h5ad {flags} {extra} -o out.h5ad").output) == (not extra)
    options = {"layer": "counts", "batch_key": "arm", "alpha0": 500.0}
    cw.pp.dm_residuals(study, **options)
    cw.pp.dm_pca(study, n_comps=4, rng=3, **options)
    written = ad.read_h5ad("out.h5ad")
    for slot in ("var", "obsm", "varm"):
        assert_same(getattr(written, slot), getattr(study, slot), 1e-3)
    assert written.uns["dm_pca"]["params"] == study.uns["dm_pca"]["params"]
    assert (tmp_path / "pca.png").exists() == bool(extra)


@pytest.mark.parametrize("extra", ["", "--tsv out.tsv"], ids=["streamed", "in memory"])
@pytest.mark.parametrize("options", [{}, {"use": "raw", "batch_key": "arm", "alpha0": 500.0}])
def test_normalize_fits_once_for_values_and_components(study, extra, options, monkeypatch):
    from countwise.stats._dm import fit

    study.raw = study.copy()
    cw.pp.dm_residuals(study, alpha0=1.0)  # A stale fit, which must not be applied.
    study.write_h5ad("fitted.h5ad")
    cw.pp.dm_residuals(study, **options)
    monkeypatch.setattr(fit, "summarise", summarise := Mock(wraps=fit.summarise))
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    run(f"normalize fitted.h5ad --pca --n-comps 3 {flags} {extra} -o out.h5ad")
    assert summarise.call_count == 1
    written = ad.read_h5ad("out.h5ad")
    assert_same(written.layers["dm_residuals"], study.layers["dm_residuals"], 1e-5)
    assert written.uns["dm_residuals"]["params"] == study.uns["dm_residuals"]["params"]


@pytest.mark.parametrize(
    ("flags", "message"), [("--pca --tree sheet.csv", "drop it or --tree"), ("--n-comps 3", "--pca")]
)
def test_normalize_refuses_components_that_it_would_not_make(flags, message):
    result = CliRunner().invoke(main, f"normalize counts.h5ad {flags} -o out.h5ad".split())
    assert result.exit_code == 2
    assert message in result.output


def test_the_tsv_holds_the_values_and_no_formula(study, tmp_path):
    assert run("normalize counts.csv -q -o out.h5ad --tsv out.tsv --figures figures").output == ""
    with open("out.tsv", newline="") as file:
        rows = list(csv.reader(file, delimiter="\t"))
    assert [row[1] for row in rows[1:6]] == ["'=SUM(A1)", "'+1", "'-x", "'@home", "$a^b$"]
    np.testing.assert_allclose(table()["dm_residuals"], ad.read_h5ad("out.h5ad").layers["dm_residuals"].data, rtol=1e-6)
    assert (tmp_path / "figures/shrinkage.png").read_bytes().startswith(b"\x89PNG")


def test_strands_stay_as_they_are_in_the_tsv(study):
    plain, formulas = ["+", "-", ".", "+;+;-", "+/-"], ["-1+1", "+A1", "-;=A1", "=", "--A1"]
    study.var["strand"] = (plain + formulas) * 6
    study.write_h5ad("counts.h5ad")
    run("compare counts.h5ad --groupby arm -o out.h5ad --tsv out.tsv")
    assert set(table()["strand"]) == {*plain, *(f"'{text}" for text in formulas)}


def test_normalize_takes_a_tree(tmp_path):
    adata = cw.datasets.simulate_tree(20, 8)
    adata.write_h5ad("leaves.h5ad")
    (tmp_path / "tree.nwk").write_text(adata.uns["tree"])
    run("normalize leaves.h5ad --tree tree.nwk --concentration depth -o out.h5ad --tsv out.tsv --figures .")
    cw.pp.dtm_residuals(adata, adata.uns["tree"], concentration="depth")
    assert_same(ad.read_h5ad("out.h5ad").obsm["dtm_residuals"], adata.obsm["dtm_residuals"], 1e-6)
    assert len(table()) == adata.obsm["dtm_residuals"].nnz


@pytest.mark.parametrize("method", ["dm_test", "clipper --normalize none --analysis enrichment"])
def test_compare_ranks_the_raised_genes_first(method):
    line = f"compare counts.csv --method {method} --rank-by enrichment -o out.h5ad --tsv out.tsv --force"
    run(f"{line} --metadata sheet.csv --groupby arm --group =treated --figures .")
    by_column = table()
    assert {name.removeprefix("'") for name in by_column["feature"][:25]} == set(GENES[:25])
    run(f"{line} --group {','.join(f's{i}' for i in range(10, 20))}")
    np.testing.assert_allclose(table()["log2_fold_change"], by_column["log2_fold_change"])


@pytest.mark.parametrize("options", ["--min-counts 10", "--min-counts 100000"])
def test_oasis_finds_anchors_and_embeds_strains(options):
    cw.datasets.simulate_strains(12, 10, depth=40, strain_fraction=0.4).write_h5ad("strains.h5ad")
    result = run(f"oasis strains.h5ad {options} -o out.h5ad --tsv out.tsv --figures . --color strain --aggregate")
    assert ("exploratory" in result.stderr) == ("100000" in options)
    adata = ad.read_h5ad("out.h5ad")
    assert table()["pvalue"].is_monotonic_increasing
    assert set(table()["table"]) == set(adata.var["anchor"])
    for name in ("X_embedding_aggregation", "X_counts_aggregation"):
        assert (pd.crosstab(adata.obs["strain"], adata.obsm[name][:, 0] > 0) > 0).sum().sum() == 2


def test_exchangeability_rejects_the_pooled_arms_and_repeats_with_its_seed():
    line = "exchangeability counts.h5ad --transform scores --method permutation --n-perms 99 -o out.h5ad --force"
    run(f"{line} --tsv out.tsv --figures .")
    assert table()["pvalue"].tolist() == [0.01]
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(f"{line} --within arm --seed {seed} --tsv {name}.tsv")
    assert table("a.tsv").equals(table("b.tsv"))
    assert not table("a.tsv").equals(table("c.tsv"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nonsense", "No such command"),
        ("--nonsense", "No such option"),
        ("normalize missing.csv -o out.h5ad", "does not exist"),
        ("normalize counts.csv", "Missing option"),
        ("normalize counts.csv -o out.csv", "must end in .h5ad"),
        ("normalize counts.csv -o counts.h5ad", "Pass --force"),
        ("normalize counts.h5ad -o counts.h5ad --force", "never overwritten"),
        ("normalize counts.csv -o out.h5ad --tsv out.h5ad", "same name"),
        ("normalize counts.csv -o counts.csv/out.h5ad", "cannot be written"),
        ("normalize logged.h5ad -o out.h5ad", "pass --layer 'counts'"),
        ("normalize broken.h5ad -o out.h5ad", "broken.h5ad"),
        ("normalize counts.h5ad -o out.h5ad --batch-key lane", "--batch-key 'lane' is not a column"),
        ("normalize counts.csv -o out.h5ad --concentration depth", "needs --tree"),
        ("normalize counts.csv -o out.h5ad --tree sheet.csv --transform scores", "drop --transform"),
        ("compare counts.csv -o out.h5ad", "Say what to compare"),
        ("compare counts.csv -o out.h5ad --group treated", "no sample 'treated'"),
        ("compare counts.csv -o out.h5ad --group s1,s2 --reference s2,s3", "in both"),
        ("compare counts.h5ad -o out.h5ad --groupby arm --analysis enrichment", "needs --method clipper"),
        ("compare counts.h5ad -o out.h5ad --groupby arm --group z", "--group 'z' has no members"),
        ("compare counts.h5ad -o out.h5ad --groupby arm --rank-by depletion", "--rank-by needs --tsv"),
        ("normalize counts.h5ad -o out.h5ad --tsv -", "standard output"),
        ("normalize . -o out.h5ad --tsv counts.csv --force", "never overwritten"),
        ("oasis counts.h5ad -o out.h5ad --n-comps 3", "--n-comps needs --aggregate"),
        ("oasis counts.h5ad -o out.h5ad --aggregate --color arm", "--color needs --figures"),
        ("oasis counts.h5ad -o out.h5ad --aggregate --within arm", "cannot go with --within"),
        ("oasis counts.h5ad -o out.h5ad --aggregate", "as --table-key"),
        ("oasis counts.h5ad -o out.h5ad --aggregate --table-key t --figures . --color z", "Available: arm"),
        ("compare counts.h5ad -o out.h5ad --groupby arm --fdr 5", "--fdr"),
    ],
)
def test_a_mistake_prints_one_line_and_writes_nothing(study, tmp_path, line, message):
    ad.AnnData(np.log1p(study.X), layers={"counts": study.X}).write_h5ad("logged.h5ad")
    (tmp_path / "broken.h5ad").write_bytes((tmp_path / "counts.h5ad").read_bytes()[:3000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code != 0
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("\n") == 1
    assert message in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_nullable_strings_from_pandas_3_are_kept(study):
    study.var["symbol"] = pd.array(GENES, dtype="string")
    with ad.settings.override(allow_write_nullable_strings=True):
        study.write_h5ad("counts.h5ad")
    run("compare counts.h5ad --groupby arm -o out.h5ad --tsv out.tsv")
    assert ad.read_h5ad("out.h5ad").var["symbol"].tolist() == GENES
    assert "'@home" in table()["symbol"].tolist()


def test_nothing_is_written_into_a_zarr_input(study):
    study.write_zarr("counts.zarr")
    assert "never overwritten" in CliRunner().invoke(main, "normalize counts.zarr -o counts.zarr/out.h5ad").stderr


def test_an_unforeseen_failure_is_one_line_too(monkeypatch):
    monkeypatch.setattr(cw.io, "read_counts", lambda *_, **__: 1 / 0)
    result = CliRunner().invoke(main, "normalize counts.csv -o out.h5ad", catch_exceptions=False)
    assert result.stderr == "Error: ZeroDivisionError('division by zero'). Pass --debug to see where it arose.\n"


def test_advice_is_spelled_as_flags(study):
    study.layers["logged"] = np.log1p(study.X)
    study.write_h5ad("both.h5ad")
    assert "pass no --layer." in CliRunner().invoke(main, "normalize both.h5ad --layer logged -o out.h5ad").stderr


@pytest.mark.parametrize("options", ["", "--tsv out.tsv"])
def test_table_options_on_an_h5ad_get_a_warning(options):
    warning = run(f"normalize counts.h5ad --samples rows -o out.h5ad {options}").stderr
    assert "--samples" in warning
    assert " ," not in warning


def test_results_outlive_a_figure_with_nothing_to_draw(study, tmp_path):
    study.obs["comparison"] = "mine"
    study.write_h5ad("counts.h5ad")
    result = run("compare counts.h5ad --group s1,s2,s3 --min-counts 999999 -o out.h5ad --figures . --tsv out.tsv.gz")
    assert "pvalue_ecdf.png is left blank" in result.stderr
    assert (tmp_path / "pvalue_ecdf.png").exists()
    assert len(table("out.tsv.gz")) == 60
    assert set(ad.read_h5ad("out.h5ad").obs["comparison"]) == {"mine"}


def test_debug_lets_the_exception_through():
    result = CliRunner().invoke(main, ["normalize", "counts.csv", "-o", "counts.h5ad", "--debug"])
    assert isinstance(result.exception, FileExistsError)


@pytest.mark.parametrize("command", ["", *main.commands])
def test_every_command_has_an_example_and_a_version(command):
    assert f"Example: countwise {command}" in run(f"{command} --help").output
    assert run(f"{command} --version").output == f"countwise {cw.__version__}\n"
    assert "Commands:" in CliRunner().invoke(main, []).output


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "countwise.cli", "oasis", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numba", "scanpy", "anndata", "numpy", "matplotlib"}


def test_the_demo_writes_its_files_and_keeps_them_without_force(tmp_path, monkeypatch):
    cells, strains = cw.datasets.pbmc()[::14, :60].copy(), cw.datasets.simulate_strains
    study = cw.datasets.simulate_study(3, 30, 40)
    monkeypatch.setattr(cw.datasets, "pbmc", lambda: cells)
    monkeypatch.setattr(cw.datasets, "simulate_strains", lambda rng: strains(16, 10, depth=100, rng=rng))
    monkeypatch.setattr(cw.datasets, "simulate_study", lambda rng: study)
    output = run("demo -o demo").output
    assert "strain of 100% of samples" in output
    assert "T at 5% FDR: 4 of 4 changed genes" in output
    assert len(list((tmp_path / "demo").glob("*.png"))) == 11
    assert "dm_residuals" in ad.read_h5ad("demo/pbmc.h5ad").layers
    assert "--force" in CliRunner().invoke(main, ["demo", "-o", "demo"]).stderr


@pytest.mark.compiled
class TestRealFiles:
    def test_a_screen_gives_ranked_guides(self):
        counts = shared_file("data/crispr_leukemia/leukemia.new.csv")
        run("compare --group HL60.final,KBM7.final --rank-by depletion -o out.h5ad --tsv out.tsv", counts)
        essential = table()["Gene"].isin(table(shared_file("data/crispr_leukemia/CEGv2.txt"))["GENE"])
        assert essential[:1000].mean() > 3 * essential.mean()

    def test_a_qiime_table_gives_tree_residuals(self):
        folder = shared_file("data/moving_pictures")
        run("normalize -o out.h5ad --tree", folder / "rooted-tree.qza", folder / "table.qza")
        assert ad.read_h5ad("out.h5ad").obsm["dtm_residuals"].shape[0] == 34

    def test_a_bulk_table_gives_clippers_genes(self):
        folder = shared_file("data/airway")
        line = "compare --method clipper --groupby dex --group treated --sample-key celltype -o out.h5ad"
        line += " --tsv out.tsv --metadata"
        run(line, folder / "airway_metadata.csv", folder / "airway_rawcounts.csv")
        assert table().set_index("feature").loc["ENSG00000096060", "discovery"]  # FKBP5, a glucocorticoid target.

    def test_a_splash_dump_gives_a_table_and_an_embedding(self):
        dump = shared_file("data/anchor_target_airway/sample_anchor_target_count.tsv.gz")
        run("oasis --aggregate -o out.h5ad --tsv out.tsv", dump)
        assert len(table()) == 10145
        assert ad.read_h5ad("out.h5ad").obsm["X_embedding_aggregation"].shape == (8, 2)
