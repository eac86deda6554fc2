import shlex
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import countwise as cw
from countwise.cli import main
from tests.studies import CONTRAST, N_RAISED, cells

pytestmark = pytest.mark.filterwarnings("ignore:::anndata")

PAIRED = "--design '~ donor + arm' --contrast 'arm,$t^$,ctrl' --sample-key donor"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = cells()
    adata.obs["size"] = adata.X[:, N_RAISED:].sum(axis=1)
    adata.obs["dose, mg"] = adata.obs["arm"].cat.rename_categories({"ctrl": "0,0", "$t^$": "1,5"})
    adata.obs["state"] = np.resize(["rest", "run", "walk"], adata.n_obs)
    adata.write_h5ad("in.h5ad")
    return adata


def invoke(line):
    arguments = ["compare", "in.h5ad", "-o", "out.h5ad", "--force", *shlex.split(line)]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def run(line):
    result = invoke(f"{line} --tsv out.tsv")
    assert result.exit_code == 0, result.output
    return pd.read_csv("out.tsv", sep="\t")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--within type --normalize tmm", {"within": "type", "normalize": "tmm"}),
        ("--normalize size --min-counts 5000", {"normalize": "size", "min_counts": 5000}),
        ("--log2-threshold 1.5", {"log2_threshold": 1.5}),
        ("--feature-key phylum --taxonomy-key lineage", {"feature_key": "phylum", "taxonomy_key": "lineage"}),
        ("--table-key gene", {"table_key": "gene"}),
        ("--tree family,gene", {"tree": ["family", "gene"]}),
    ],
)
def test_a_design_gives_the_librarys_regression(study, flags, options):
    table = run(f"{PAIRED} {flags}")
    cw.tl.dm_regression(study, "~ donor + arm", contrast=CONTRAST, sample_key="donor", **options)
    expected = cw.get.results(study, annotations="symbol")
    assert table["feature"].tolist() == expected["feature"].tolist()
    assert table["symbol"].fillna("").tolist() == expected["symbol"].astype(object).fillna("").tolist()
    np.testing.assert_allclose(table["pvalue"], expected["pvalue"])
    assert list(table)[-3:] == ["numerator", "denominator", "log2_fold_change_plain"]


@pytest.mark.parametrize("contrast", ['"dose, mg", "1,5", "0,0"', '"dose, mg"', "0,-1"])
def test_a_contrast_is_levels_a_term_or_weights(contrast):
    table = run(f"--design '~ `dose, mg`' --contrast '{contrast}' --sample-key donor")
    assert set(table["feature"][:N_RAISED]) == {f"g{j}" for j in range(N_RAISED)}


def test_several_contrasts_are_each_what_it_is_alone_and_get_an_overview():
    first = "--design '~ state + arm' --contrast 'arm,$t^$,ctrl'"
    alone = run(first)
    assert "contrast" not in alone
    table = run(f"{first} --contrast 'in a hurry=state,run,walk' --contrast state --figures .")
    assert table["contrast"].unique().tolist() == ["$t^$ vs ctrl", "in a hurry", "state"]
    pd.testing.assert_frame_equal(table[:60].drop(columns="contrast"), alone)
    assert Path("discoveries.png").exists()


def test_reduced_and_batches_are_the_librarys(study):
    cw.tl.dm_regression(study, "~ donor + arm + type", reduced="~ donor")
    cw.tl.dm_test(study, "arm", batch_key="donor")
    for key, line in [
        ("dm_regression", "--design '~ donor + arm + type' --reduced '~ donor'"),
        ("dm_test", "--groupby arm --batch-key donor"),
    ]:
        np.testing.assert_allclose(run(line)["pvalue"], cw.get.results(study, key)["pvalue"])


def test_sets_are_matched_by_a_feature_column(study):
    Path("sets.gmt").write_text("\t".join(["raised", "", *study.var["symbol"][:N_RAISED]]))
    assert "--feature-names" in invoke(f"{PAIRED} --sets sets.gmt").stderr
    assert "1 sets at FDR" in invoke(f"{PAIRED} --sets sets.gmt --feature-names symbol").stdout


def test_the_two_features_of_a_table_are_one_discovery(study):
    study.var["pair"] = np.arange(60) % 30
    study.write_h5ad("in.h5ad")
    printed = invoke(f"{PAIRED} --table-key pair --fdr 0.001 --tsv out.tsv").stdout
    assert f"\n{N_RAISED} discoveries" in printed
    assert (pd.read_csv("out.tsv", sep="\t")["pvalue_adj"] <= 0.001).sum() == 2 * N_RAISED


def test_tables_have_a_tsv_of_their_own_and_figures_choose_a_comparison():
    table = run(f"{PAIRED} --table-key gene --level tables --within type --figures .")
    assert (len(table), list(table)[:2], list(table)[-1]) == (24, ["within", "table"], "family")
    assert set(table["table"][:N_RAISED]) == {f"G|{j}" for j in range(N_RAISED)}
    assert {path.stem for path in Path().glob("*.png")} == {"pvalue_ecdf", "volcano", "features"}


def test_a_tree_file_is_named_by_the_taxonomy_and_never_overwritten(study):
    Path("tree.nwk").write_text(cw.stats.Tree.from_taxonomy(study.var["lineage"]).to_newick())
    table = run(f"{PAIRED} --tree tree.nwk --taxonomy-key lineage --rank-by enrichment --figures .")
    assert table["taxon"][0] == "g__Genus0"
    assert Path("tree.png").exists()
    assert "never overwritten" in invoke(f"{PAIRED} --tree tree.nwk --tsv tree.nwk").stderr


@pytest.mark.parametrize("method", ["dm_test", "clipper --normalize robust"])
@pytest.mark.parametrize(("flag", "n_pairs"), [("", 5), ("--paired", 5), ("--no-paired", 0)])
def test_groups_are_compared_within_types_paired_or_not(method, flag, n_pairs):
    table = run(f"--method {method} --groupby arm --group '$t^$' --sample-key donor --within type {flag}")
    assert table["within"].tolist() == ["B|1"] * 60 + ["T/2"] * 60
    assert ad.read_h5ad("out.h5ad").uns[method.split()[0]]["comparisons"]["n_pairs"].tolist() == [n_pairs] * 2


def test_released_columns_keep_their_places():
    assert list(run("--groupby arm"))[:4] == ["group", "feature", "score", "log2_fold_change"]
    assert list(run("--groupby arm --group ctrl --method clipper"))[:4] == ["feature", "score", "qvalue", "discovery"]


@pytest.mark.parametrize(("flag", "n_reference"), [("", 41), ("--reference rest", 21)])
def test_only_a_typed_rest_means_the_group_of_that_name(flag, n_reference):
    run(f"--groupby state --group run {flag}")
    assert ad.read_h5ad("out.h5ad").uns["dm_test"]["comparisons"]["n_reference"].tolist() == [n_reference]


@pytest.mark.compiled
def test_a_thousand_groups_are_written(monkeypatch):
    monkeypatch.setattr("countwise.cli._findings._ROWS_AT_ONCE", 1500)
    obs = pd.DataFrame({"guide": np.repeat(np.arange(1000), 2).astype(str)}).rename(index=str)
    ad.AnnData(np.random.default_rng(0).poisson(20, (2000, 4)), obs=obs).write_h5ad("in.h5ad")
    assert run("--groupby guide")["group"].value_counts().tolist() == [4] * 1000


@pytest.mark.parametrize(
    "design",
    [
        "~ arm + I(open('ran', 'w'))",
        "~ arm + {open('ran', 'w')}",
        "~ arm + __import__('pathlib').Path('ran').touch()",
        "~ arm + np.save('ran', 1)",
        "~ arm + I(size.to_csv('ran'))",
        "~ arm + I((size).to_csv('ran'))",
        "~ arm + `open('ran', 'w')`",
        "~ C(arm, levels=[open('ran', 'w')])",
    ],
)
def test_a_formula_runs_no_code(design):
    result = invoke(f"--design {shlex.quote(design)}")
    assert result.stderr.startswith("Error: The design")
    assert [path.name for path in Path().iterdir()] == ["in.h5ad"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--method dm_regression", "needs --design"),
        ("--design ~arm --method clipper", "cannot go with --method clipper"),
        ("--design ~arm --groupby arm", "with --contrast"),
        ("--design ~arm --no-paired", "To pair, add the column"),
        ("--design ~arm --null dm", "--null needs --method dm_test"),
        ("--design ~arm --normalize none", "--normalize total"),
        ("--design ~arm --contrast arm,ctrl", "COLUMN,GROUP,REFERENCE"),
        ("--design ~arm --contrast 'poly(size, 2)'", "--contrast 'poly(size, 2)' is no term"),
        ("--design ~arm --contrast arm,ctrl,ctrl", "--contrast arm,ctrl,ctrl compares nothing"),
        ("--design ~arm --contrast arm --contrast arm", "give each a name of its own"),
        ("--design ~arm --contrast a=arm --contrast a=0,1", "two contrasts are called 'a'"),
        ("--design ~arm --contrast 'cr(size, df=3)'", "--contrast 'cr(size, df=3)' is no term"),
        ("--design ~arm --contrast arm --reduced ~1", "--contrast or --reduced, not both"),
        ("--design ~arm --batch-key donor", "--batch-key needs --method dm_test"),
        ("--design ~arm --time-key size", "--time-key needs --figures or --report"),
        ("--design ~arm --time-key day --report out.html", "--time-key 'day' is no column"),
        ("--design ~arm --report out.pdf", "must end in .html"),
        ("--groupby arm --sets in.h5ad", "--sets needs --design"),
        ("--groupby arm --log2-threshold 1", "--log2-threshold needs --design"),
        ("--design ~arm --taxonomy-key lineage", "needs --tree"),
        ("--design ~arm --tree missing.nwk", "neither a file nor a feature column"),
        ("--design ~arm --tree lineage --table-key gene", "--table-key or --tree, not both"),
        ("--design ~arm --tree lineage --normalize tmm", "leave --normalize out"),
        ("--design ~arm --level tables --tsv out.tsv", "needs --table-key"),
        ("--design ~arm --table-key gene --level tables --tsv out.tsv --rank-by depletion", "no fold change"),
        ("--design ~arms", "not a column of the sample sheet"),
        ("--design ~arm+size --sample-key donor", "Keep --sample-key, and replace it by its mean"),
        ("--groupby arm --group ctrl --group other", "--group is given 2 times"),
        ("--groupby arm --group sample_key", "--group 'sample_key' has no members"),
        ("--groupby arm --tree lineage", "--tree needs --design"),
        ("--groupby arm --paired", "--paired needs --sample-key"),
        ("--groupby arm --within arm", "--groupby and --within are both"),
        ("--groupby arm --group ctrl --method clipper --normalize size", "A column needs --design"),
    ],
)
def test_a_mistake_is_one_line_in_the_commands_words(line, message):
    result = invoke(line)
    assert result.exit_code != 0
    assert result.stderr.count("\n") == 1
    assert message in result.stderr
    assert "adata" not in result.stderr
    assert not Path("out.h5ad").exists()
