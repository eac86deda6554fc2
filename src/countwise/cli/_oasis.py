"""``countwise oasis``."""

from __future__ import annotations

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._job import Job
from ._options import FRACTION, refuse_without, with_job

if TYPE_CHECKING:
    from pandas import DataFrame

_FALLBACK_TABLES = 50


@click.command()
@with_job
@click.option("--table-key", help="A feature column that groups features into tables.  [default: anchor, if present]")
@click.option("--within", help="A sample column; each of its groups is tested alone.")
@click.option("--groupby", help="A sample column that fixes the contrast.")
@click.option(
    "--method", type=click.Choice(["opt", "rand", "asymptotic"]), default="opt", help="How f and c are found."
)
@click.option("--null", type=click.Choice(["multinomial", "dm"]), default="multinomial", help="dm suits replicates.")
@click.option("--n-splits", type=click.IntRange(1), default=5, help="Splits into training and held-out counts.")
@click.option("--fdr", type=FRACTION, default=0.05, help="The level at which a table is significant.")
@click.option(
    "--aggregate",
    type=click.Choice(["embedding", "counts", "both"]),
    is_flag=False,
    flag_value="both",
    help="Embed the samples from the significant tables; both ways if no value follows.",
)
@click.option("--min-counts", type=click.IntRange(0), default=1000, help="Aggregate tables with more counts than this.")
@click.option("--n-comps", type=click.IntRange(1), default=2, help="Components of the embedding.")
@click.option("--color", help="A sample column that colours the embedding.")
def oasis(
    job: Job,
    table_key: str | None,
    fdr: float,
    aggregate: str | None,
    min_counts: int,
    n_comps: int,
    color: str | None,
    **options: Any,
) -> None:
    """Test contingency tables with OASIS, and embed the samples from them.

    The TSV has a row for each table, the most significant first.

    Example: countwise oasis counts.tsv.gz --aggregate -o oasis.h5ad --tsv anchors.tsv
    """
    aggregations = [f"{kind}_aggregation" for kind in ("embedding", "counts") if aggregate in (kind, "both")]
    if aggregate is None:
        refuse_without("--aggregate", "min_counts", "n_comps", "color")
    elif options["within"] is not None:
        raise click.UsageError("--aggregate joins tables that share their samples, so it cannot go with --within.")
    if job.figures is None:
        refuse_without("--figures", "color")
    job.check_outputs(["pvalue_ecdf", *aggregations])
    adata = job.read()
    if table_key is None and "anchor" in adata.var:
        table_key = "anchor"
    if aggregations and table_key is None:
        raise ValueError("--aggregate joins many tables: name the feature column that defines them as --table-key.")
    if color is not None and color not in adata.obs:
        raise ValueError(f"--color {color!r} is no sample column. Available: {', '.join(adata.obs.columns) or 'none'}.")
    job.say("Testing" + (f" a table for each {table_key}" if table_key else ""))
    cw.tl.oasis_test(adata, table_key=table_key, rng=job.seed, **options, **job.common)
    results = adata.uns["oasis"]["results"]
    job.say(f"{(results['pvalue_adj'] <= fdr).sum():,} of {len(results):,} tables are significant at FDR {fdr:g}")

    figures: dict[str, Any] = {"pvalue_ecdf": partial(cw.pl.pvalue_ecdf, key="oasis")}
    ranked = results.sort_values(["neg_log10_pvalue", "neg_log10_pvalue_asymptotic"], ascending=False, kind="stable")
    selection = _selection(ranked, fdr, min_counts, n_comps) if aggregations else {}
    for name in aggregations:
        seed = {"rng": job.seed} if name == "counts_aggregation" else {}
        getattr(cw.tl, name)(adata, n_comps=n_comps, **selection, **seed, **job.common)
        job.say(f"obsm['X_{name}'] embeds the samples from {len(adata.uns[name]['tables']):,} tables")
        figures[name] = partial(cw.pl.embedding, basis=name, color=color)
    job.save(adata, lambda: [ranked.rename_axis("table").reset_index()], figures)


def _selection(ranked: DataFrame, fdr: float, min_counts: int, n_comps: int) -> dict[str, Any]:
    """Choose tables as the paper does, or else the strongest, so that a shallow study still gets its results."""
    n_passing = ((ranked["pvalue_adj"] <= fdr) & (ranked["n_counts"] > min_counts)).sum()
    if n_passing >= n_comps:
        return {"fdr": fdr, "min_counts": min_counts}
    tables = list(ranked.index[:_FALLBACK_TABLES])
    logging.getLogger("countwise").warning(
        "%d tables are significant with more than min_counts=%d counts. The embedding uses the %d tables with the "
        "smallest p-values instead, and is exploratory.",
        *(n_passing, min_counts, len(tables)),
    )
    return {"tables": tables}
