"""``countwise compare``."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._job import Job
from ._options import FRACTION, refuse_without, with_job

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame

_OWN_OPTIONS = {"dm_test": ("null", "min_counts"), "clipper": ("analysis", "normalize", "n_permutations")}
#: The column of ``obs`` that holds the two sides when they are given as lists of samples.
_SIDES = "comparison"


@click.command()
@with_job
@click.option(
    "--method", type=click.Choice(["dm_test", "clipper"]), default="dm_test", help="Clipper suits few samples."
)
@click.option("--groupby", help="The sample column that holds the groups.")
@click.option("--group", help="The group to test (dm_test: all by default). Without --groupby: sample names, a,b,c.")
@click.option("--reference", default="rest", help="The group to compare with. Without --groupby: sample names.")
@click.option("--sample-key", help="A column of donors: cells are summed, and donors in both groups are paired.")
@click.option("--fdr", type=FRACTION, default=0.05, help="The false discovery rate.")
@click.option(
    "--null",
    type=click.Choice(["permutation", "dm", "multinomial"]),
    default="permutation",
    help="dm_test: what the statistic is compared with.",
)
@click.option("--min-counts", type=click.IntRange(0), default=20, help="dm_test: features with fewer are not tested.")
@click.option(
    "--analysis",
    type=click.Choice(["differential", "enrichment"]),
    default="differential",
    help="Clipper: two-sided or one-sided.",
)
@click.option(
    "--normalize", type=click.Choice(["tmm", "total", "none"]), default="tmm", help="Clipper: how depth is removed."
)
@click.option("--n-permutations", type=click.IntRange(1), help="Clipper: permutations of the labels.  [default: 1]")
@click.option(
    "--rank-by",
    type=click.Choice(["evidence", "depletion", "enrichment"]),
    default="evidence",
    help="The order of the TSV; the last two go by fold change, as screens do.",
)
def compare(
    job: Job,
    method: str,
    groupby: str | None,
    group: str | None,
    reference: str,
    fdr: float,
    rank_by: str,
    **options: Any,
) -> None:
    """Find the features that differ between groups, with the DM test or Clipper.

    The TSV has a row for each group and feature, with the features' annotations.

    Example: countwise compare counts.csv --metadata samples.csv --groupby cell_type -o genes.h5ad
    """
    options = _own_options(method, options)
    if group is None and (groupby is None or method == "clipper"):
        raise click.UsageError("Say what to compare: --groupby COLUMN (Clipper needs --group too), or --group a,b,c.")
    if job.tsv is None:
        refuse_without("--tsv", "rank_by")
    figure = "clipper" if method == "clipper" else "pvalue_ecdf"
    job.check_outputs([figure])
    adata = job.read()
    if groupby is None:
        groupby, group, reference = _label_sides(adata, str(group), reference), "group", "reference"
    job.say("Testing")
    options |= {"reference": reference, **job.common}
    if method == "clipper":
        cw.tl.clipper(adata, groupby, group=group, fdr=fdr, rng=job.seed, **options)
        results = adata.uns[method]["results"].rename_axis("feature").reset_index()
        found, evidence = results["discovery"], -results["score"]
    else:
        cw.tl.dm_test(adata, groupby, groups="all" if group is None else [group], **options)
        results = adata.uns[method]["results"].reset_index(drop=True)
        found, evidence = results["pvalue_adj"] <= fdr, -results["neg_log10_pvalue"]
    job.say(f"{found.sum():,} discoveries at FDR {fdr:g}")
    change = results["log2_fold_change"]
    order = {"evidence": evidence, "depletion": change, "enrichment": -change}[rank_by]
    ranked = results.loc[order.where(results.get("tested", order.notna())).sort_values(kind="stable").index]
    if "group" in ranked:
        ranked = ranked.sort_values("group", kind="stable")
    job.save(adata, lambda: [_annotated(ranked, adata.var)], {figure: partial(getattr(cw.pl, figure), key=method)})


def _own_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Drop the other method's options, and refuse them if they were given."""
    other = "clipper" if method == "dm_test" else "dm_test"
    refuse_without(f"--method {other}", *_OWN_OPTIONS[other])
    own = {name: value for name, value in options.items() if name not in _OWN_OPTIONS[other]}
    return own | ({"normalize": None} if own.get("normalize") == "none" else {})


def _label_sides(adata: AnnData, group: str, reference: str) -> str:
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
    second = ~first if reference == "rest" else members(reference)
    if (first & second).any():
        raise ValueError(f"The sample {adata.obs_names[first & second][0]!r} is in both --group and --reference.")
    column = _SIDES
    while column in adata.obs:
        column += "_new"
    adata.obs[column] = pd.Categorical.from_codes(first + 2 * second - 1, ["group", "reference"])
    return column


def _annotated(results: DataFrame, var: DataFrame) -> DataFrame:
    """Add the features' annotations, such as a guide's gene. A repeated name is ambiguous and gets none."""
    unique = var[~var.index.duplicated(keep=False)]
    return results.astype({"feature": str}).join(unique, on="feature", rsuffix="_annotation")
