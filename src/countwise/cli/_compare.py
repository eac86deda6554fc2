"""``countwise compare``."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from . import _compare_report as report
from . import _compare_screen as screen
from ._compare_options import (
    REGRESSION,
    SCREEN,
    MethodOrColumn,
    choose_method,
    named_file,
    own_options,
    read_columns,
    read_contrast,
    read_tree,
)
from ._job import Job
from ._options import FRACTION, given, refuse_without, with_job
from ._scheduler import with_scheduler

if TYPE_CHECKING:
    from anndata import AnnData

#: The column of ``obs`` that holds the two sides when they are given as lists of samples.
_SIDES = "comparison"


@click.command()
@with_job
@with_scheduler
@click.option(
    "--method",
    type=click.Choice(["dm_test", "clipper", REGRESSION]),
    default="dm_test",
    help="With few samples, use --design, which selects the regression, or Clipper.",
)
@click.option("--groupby", help="The sample column that holds the groups.")
@click.option("--group", help="The group to test (dm_test: all by default). Without --groupby: sample names, a,b,c.")
@click.option(
    "--reference",
    default="rest",
    show_default="all other groups",
    help="The group to compare with. Without --groupby: sample names.",
)
@click.option("--design", help='A formula on the sample columns, such as "~ batch + dex".')
@click.option(
    "--contrast",
    callback=read_contrast,
    help="Regression: COLUMN,GROUP,REFERENCE; a term; or weights, 0,1,-1.  [default: the last term]",
)
@click.option("--sample-key", help="A column of donors, by which cells are summed to replicates.")
@click.option(
    "--paired/--no-paired",
    default=None,
    help="Require every donor in both groups, or ignore pairs.  [default: pair those in both]",
)
@click.option("--within", help="A sample column, such as the cell type: compare inside each of its groups.")
@click.option("--table-key", help="Regression: a feature column, such as the exons' gene. Test usage in each table.")
@click.option("--tree", help="Regression: test clades. A Newick file or .qza, or taxonomy columns, a,b,c.")
@click.option("--taxonomy-key", help="Regression: the feature column or columns that name the clades of --tree.")
@click.option("--gene-key", help="A screen: the feature column of the guides' genes. Report genes instead of guides.")
@click.option(
    "--controls",
    help="With --gene-key: control genes or guides, a,b,c, or a file that lists them, or a feature column.  "
    "[default: rank each gene against the others]",
)
@click.option("--fdr", type=FRACTION, default=0.05, help="The false discovery rate.")
@click.option(
    "--null",
    type=click.Choice(["permutation", "dm", "multinomial"]),
    default="permutation",
    help="dm_test: what the statistic is compared with.",
)
@click.option(
    "--min-counts", type=click.IntRange(0), default=20, help="dm_test, regression: features with fewer are not tested."
)
@click.option(
    "--analysis",
    type=click.Choice(["differential", "enrichment"]),
    default="differential",
    help="Clipper: two-sided or one-sided.",
)
@click.option(
    "--normalize",
    type=MethodOrColumn(),
    default="tmm",
    show_default="tmm for Clipper, robust for the regression",
    help="How depth is removed. The regression also takes a sample column of sizes, or a feature column of controls.",
)
@click.option("--n-permutations", type=click.IntRange(1), help="Clipper: permutations of the labels.  [default: 1]")
@click.option(
    "--rank-by",
    type=click.Choice(["evidence", "depletion", "enrichment"]),
    default="evidence",
    help="The order of the TSV; the last two go by fold change, as screens do.",
)
@click.option(
    "--level",
    type=click.Choice(["features", "tables"]),
    default="features",
    help="With --table-key: what the TSV has a row for. The h5ad holds both.",
)
def compare(
    job: Job,
    method: str,
    fdr: float,
    rank_by: str,
    level: str,
    gene_key: str | None,
    controls: str | None,
    **options: Any,
) -> None:
    """Find the features that differ between groups, with the DM test, the regression or Clipper.

    The TSV has a row for each comparison and feature, with the features' annotations.

    Example: countwise compare counts.csv --metadata samples.csv --groupby cell_type -o genes.h5ad

    Example: countwise compare counts.csv --metadata samples.csv --design "~ batch + dex"
    --contrast dex,treated,control -o genes.h5ad

    Example: countwise compare guides.csv --group day18a,day18b --reference day0 --gene-key Gene -o screen.h5ad
    """
    method = choose_method(method, options["design"])
    options = own_options(method, options)
    _require_sense(job, method, rank_by, level, options)
    screen.require_sense(gene_key)
    reported = method if gene_key is None else SCREEN
    figures = report.figure_names(reported, on_tree=options.get("tree") is not None)
    job.check_outputs(figures, named_file(options.get("tree")), named_file(controls))
    adata = job.read()
    if adata.obs.columns.empty and (flags := given("groupby", "design", "sample_key", "within")):
        raise ValueError(f"{flags[0]} needs the samples' columns, and there are none. Pass a sheet with --metadata.")
    job.say("Testing")
    with screen.guides_as_a_step(gene_key):
        if method == REGRESSION:
            _regress(adata, **options, **job.common)
        else:
            own: dict[str, Any] = {"fdr": fdr, "rng": job.seed} if method == "clipper" else {}
            _test_groups(adata, method, **options, **own, **job.common)
        if gene_key is not None:
            cw.tl.screen_test(adata, gene_key, key=method, controls=screen.read_controls(adata, controls))
    job.say(report.summary(adata, reported, fdr))
    job.save(adata, partial(report.table, adata, reported, level, rank_by), report.figures(figures, reported, fdr))


def _require_sense(job: Job, method: str, rank_by: str, level: str, options: dict[str, Any]) -> None:
    """Refuse, before any file is read, options that leave the question open or would have no effect."""
    if method != REGRESSION and options["group"] is None and (options["groupby"] is None or method == "clipper"):
        raise click.UsageError(
            "Say what to compare: --groupby COLUMN (Clipper needs --group too), --group a,b,c, or --design FORMULA."
        )
    if job.tsv is None:
        refuse_without("--tsv", "rank_by", "level")
    if options.get("table_key") is None:
        refuse_without("--table-key", "level")
    if options.get("tree") is None:
        refuse_without("--tree", "taxonomy_key")
    if options.get("paired") and options["sample_key"] is None:
        raise click.UsageError("--paired needs --sample-key, the column that names each pair.")
    if level == "tables" and rank_by != "evidence":
        raise click.UsageError(f"A table has no fold change, so --level tables cannot go with --rank-by {rank_by}.")


def _regress(adata: AnnData, design: str, tree: str | None, taxonomy_key: str | None, **options: Any) -> None:
    cw.tl.dm_regression(
        adata,
        design,
        tree=None if tree is None else read_tree(adata, tree),
        taxonomy_key=None if taxonomy_key is None else read_columns(adata, taxonomy_key),
        **options,
    )


def _test_groups(adata: AnnData, method: str, groupby: str | None, group: str | None, **options: Any) -> None:
    if groupby is None:
        groupby = _label_sides(adata, str(group), options.get("reference"))
        group = "group"
        options["reference"] = "reference"
    if method == "clipper":
        options["group"] = group
    elif group is not None:
        options["groups"] = [group]
    getattr(cw.tl, method)(adata, groupby, **options)


def _label_sides(adata: AnnData, group: str, reference: str | None) -> str:
    """Store the two sides in a new column of ``obs``, and return its name."""
    import pandas as pd

    def members(names: str) -> Any:
        wanted = [name.strip() for name in names.split(",")]
        if unknown := [name for name in wanted if name not in adata.obs_names]:
            raise ValueError(
                f"There is no sample {unknown[0]!r}; the first are {', '.join(adata.obs_names[:8])}. "
                "To name a group of a sample column, pass --groupby."
            )
        return adata.obs_names.isin(wanted)

    first = members(group)
    is_rest = reference is None or (reference == "rest" and reference not in adata.obs_names)
    second = ~first if is_rest else members(str(reference))
    if (first & second).any():
        raise ValueError(f"The sample {adata.obs_names[first & second][0]!r} is in both --group and --reference.")
    column = _SIDES
    while column in adata.obs:
        column += "_new"
    adata.obs[column] = pd.Categorical.from_codes(first + 2 * second - 1, ["group", "reference"])
    return column
