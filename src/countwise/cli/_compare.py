"""``countwise compare``: choose a method, read its options, and run it."""

from __future__ import annotations

import csv
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import countwise as cw

from ._findings import Findings, table, taxonomy_of
from ._job import Job
from ._options import EXISTING, FILE, FRACTION, given, refuse_without, with_job
from ._report import Report, kept_warnings
from ._scheduler import with_scheduler

if TYPE_CHECKING:
    from anndata import AnnData

#: The column of ``obs`` that holds the two sides when they are given as lists of samples.
_SIDES = "comparison"
REGRESSION = "dm_regression"
SCREEN = "screen_test"
#: The options that only some methods take.
_OWN_OPTIONS = {
    "dm_test": ("groupby", "group", "reference", "paired", "batch_key", "null", "min_counts"),
    "clipper": ("groupby", "group", "reference", "paired", "analysis", "normalize", "n_permutations"),
    REGRESSION: (
        *("design", "contrast", "reduced", "log2_threshold", "feature_key", "table_key", "tree", "taxonomy_key"),
        *("normalize", "min_counts"),
    ),
}
#: Their defaults differ between the methods, or from the same word typed, so they are passed only if given.
_LEFT_TO_THE_LIBRARY = ("reference", "normalize")
_NORMALIZATIONS = ("tmm", "robust", "total", "none")
#: ``NAME=`` before a contrast. An equals sign after a bracket, a quote or a comma belongs to the contrast.
_NAMED = re.compile(r"""([^=,(\["`]+)=(.+)""", re.DOTALL)


class MethodOrColumn(click.Choice):
    """One of the normalisations, or the name of a column."""

    def __init__(self) -> None:
        super().__init__(_NORMALIZATIONS)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Take any word: the columns are not known yet."""
        return value

    def get_metavar(self, *_: Any, **__: Any) -> str:
        """Show the choices in the help."""
        return f"[{'|'.join(_NORMALIZATIONS)}|COLUMN]"


def _split_commas(text: str) -> list[str]:
    """Split at commas. A part that holds one is put in double quotes, as in a CSV file."""
    return [part.strip() for line in csv.reader(text.splitlines(), skipinitialspace=True) for part in line]


def _read_contrasts(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    """Return a lone contrast that has no name as it is, and otherwise a dictionary of them by name."""
    contrasts: dict[str, Any] = {}
    for text in texts:
        named = _NAMED.fullmatch(text)
        contrast = _read_contrast(named[2] if named else text)
        if len(texts) == 1 and not named:
            return contrast
        name = named[1].strip() if named else "{1} vs {2}".format(*contrast) if isinstance(contrast, tuple) else text
        if name in contrasts:
            raise click.BadParameter(
                f"two contrasts are called {name!r}. Leave one out, or give each a name of its own, as in "
                "--contrast NAME=COLUMN,GROUP,REFERENCE."
            )
        contrasts[name] = contrast
    return contrasts or None


def _read_contrast(text: str) -> Any:
    """Read a column and two of its levels, weights, or the name of a term or coefficient."""
    parts = _split_commas(text)
    if len(parts) == 1:
        return parts[0]
    try:
        return [float(part) for part in parts] or text
    except ValueError:
        pass
    # The first comma is inside brackets, as in "poly(age, 2)".
    if sum(map(parts[0].count, "([")) > sum(map(parts[0].count, ")]")):
        return text
    if len(parts) != 3:
        raise click.BadParameter(
            f"write COLUMN,GROUP,REFERENCE, the name of a term, or a weight for each coefficient, not {text!r}. Put a "
            "label that holds a comma in double quotes."
        )
    return tuple(parts)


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
    multiple=True,
    callback=_read_contrasts,
    help="Regression: COLUMN,GROUP,REFERENCE; a term; or weights, 0,1,-1. May be repeated, and named: NAME=...  "
    "[default: the last term]",
)
@click.option("--reduced", help='Regression: test all that the design has beyond this formula, such as "~ day".')
@click.option(
    "--log2-threshold",
    type=click.FloatRange(0),
    default=0.0,
    help="Regression: test for a log2 fold change larger than this, up or down.",
)
@click.option("--sample-key", help="A column of donors, by which cells are summed to replicates.")
@click.option(
    "--paired/--no-paired",
    default=None,
    help="Require every donor in both groups, or ignore pairs.  [default: pair those in both]",
)
@click.option("--within", help="A sample column, such as the cell type: compare inside each of its groups.")
@click.option("--batch-key", help="dm_test: a sample column, such as the lane. Cells are compared within their batch.")
@click.option("--feature-key", help="Regression: sum the features by this feature column or rank, such as genus.")
@click.option("--table-key", help="Regression: a feature column, such as the exons' gene. Test usage in each table.")
@click.option("--tree", help="Regression: test clades. A Newick file or .qza, or taxonomy columns, a,b,c.")
@click.option(
    "--taxonomy-key",
    help="Regression: the feature column or columns that name the clades of --tree, or hold the rank --feature-key.",
)
@click.option("--sets", type=EXISTING, help="Regression: also test the sets of features in this GMT file.")
@click.option(
    "--feature-names",
    help="A feature column, such as symbols, that labels the figures and that --sets lists.  "
    "[default: the taxonomy in figures, else the features' own names]",
)
@click.option("--time-key", help="Regression: a sample column, such as the visit. Draw the top features along it.")
@click.option("--report", type=FILE, help="Also write a report: one HTML file that opens offline.")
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
    sets: Path | None,
    feature_names: str | None,
    time_key: str | None,
    report: Path | None,
    **options: Any,
) -> None:
    """Find the features that differ between groups, with the DM test, the regression or Clipper.

    The TSV has a row for each comparison and feature, with the features' annotations.

    Example: countwise compare counts.csv --metadata samples.csv --groupby cell_type -o genes.h5ad

    Example: countwise compare counts.csv --metadata samples.csv --design "~ batch + dex"
    --contrast dex,treated,control -o genes.h5ad

    Example: countwise compare table.qza --metadata samples.tsv --design "~ diet * day + (1 | mouse)" --time-key day
    -o taxa.h5ad --report taxa.html

    Example: countwise compare guides.csv --group day18a,day18b --reference day0 --gene-key Gene -o screen.h5ad
    """
    method = _choose_method(method, options["design"])
    options = _own_options(method, options)
    _require_sense(job, method, rank_by, level, options)
    _require_sense_of_screen(gene_key)
    if report is not None and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report is a web page, so its name must end in .html, not {report.name}.")
    findings = Findings(method if gene_key is None else SCREEN, fdr, options.get("tree") is not None, time_key)
    figures = findings.plots() + ["discoveries"] * isinstance(options.get("contrast"), dict)
    job.check_outputs(figures, _named_file(options.get("tree")), _named_file(controls), sets, report=report)
    adata = job.read()
    if adata.obs.columns.empty and (flags := given("groupby", "design", "sample_key", "within", "batch_key")):
        raise ValueError(f"{flags[0]} needs the samples' columns, and there are none. Pass a sheet with --metadata.")
    findings = _with_names(findings, job, adata, feature_names, options.get("feature_key"))
    job.say("Testing")
    with _guides_as_a_step(gene_key), kept_warnings() as warnings:
        if method == REGRESSION:
            _regress(adata, **options, **job.common)
        else:
            own: dict[str, Any] = {"fdr": fdr, "rng": job.seed} if method == "clipper" else {}
            _test_groups(adata, method, **options, **own, **job.common)
        if gene_key is not None:
            cw.tl.screen_test(adata, gene_key, key=method, controls=_read_controls(adata, controls))
        if sets is not None:
            cw.tl.set_test(adata, sets, key=method, feature_names=feature_names, n_jobs=job.threads)
    with kept_warnings() as global_warnings:
        has_global_test = report is not None and method == REGRESSION and _test_globally(job, adata, options)
    job.say(findings.summary(adata))
    if sets is not None:
        job.say(f"{len(cw.get.results(adata, 'set_test', fdr=fdr)):,} sets at FDR {fdr:g}")
    page = Report(job, adata, findings, method, has_global_test, sets is not None, warnings, global_warnings)
    job.save(
        adata,
        partial(table, adata, findings.key, level, rank_by),
        {name: partial(findings.draw, name) for name in figures},
        {} if report is None else {report: page.write},
    )


def _with_names(
    findings: Findings, job: Job, adata: AnnData, feature_names: str | None, feature_key: str | None
) -> Findings:
    """Choose what labels the features. Columns that only the figures read are checked before the work."""
    var = adata.raw.var if job.use == "raw" and adata.raw is not None else adata.var
    for flag, name, known in (("--time-key", findings.time_key, adata.obs), ("--feature-names", feature_names, var)):
        if name is not None and name not in known:
            raise ValueError(f"{flag} {name!r} is no column. The columns are: {', '.join(map(str, known)) or 'none'}.")
    taxonomy = None if job.values_slot == "obsm" or findings.key == SCREEN else taxonomy_of(var)
    return replace(findings, names=feature_names or (None if feature_key else taxonomy), taxonomy=taxonomy)


def _test_globally(job: Job, adata: AnnData, options: dict[str, Any]) -> bool:
    """Run the global test, and say whether it could be run. The report is worth writing without it."""
    shared = {name: options[name] for name in ("sample_key", "within", "normalize", "min_counts") if name in options}
    try:
        cw.tl.global_test(adata, options["design"], **shared, rng=job.seed, **job.common)
    except (ValueError, MemoryError) as error:
        logging.getLogger("countwise").warning("The report has no global test. %s", error)
        return False
    return True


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
    if options.get("tree") is None and options.get("feature_key") is None:
        refuse_without("--tree or --feature-key", "taxonomy_key")
    if method != REGRESSION:
        refuse_without("--design", "sets", "time_key")
    if job.figures is None and not given("report"):
        refuse_without("--figures or --report", "time_key")
        if not given("sets"):
            refuse_without("--figures, --report or --sets", "feature_names")
    if options.get("paired") and options["sample_key"] is None:
        raise click.UsageError("--paired needs --sample-key, the column that names each pair.")
    if level == "tables" and rank_by != "evidence":
        raise click.UsageError(f"A table has no fold change, so --level tables cannot go with --rank-by {rank_by}.")


def _regress(adata: AnnData, design: str, tree: str | None, taxonomy_key: str | None, **options: Any) -> None:
    cw.tl.dm_regression(
        adata,
        design,
        tree=None if tree is None else _read_tree(adata, tree),
        taxonomy_key=None if taxonomy_key is None else _read_columns(adata, taxonomy_key),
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


def _choose_method(method: str, design: str | None) -> str:
    """Return the method: --design selects the regression."""
    if design is None and method == REGRESSION:
        raise click.UsageError(f'--method {REGRESSION} needs --design, such as --design "~ batch + condition".')
    if design is not None and method != REGRESSION and given("method"):
        raise click.UsageError(f"--design selects the regression, so it cannot go with --method {method}.")
    return method if design is None else REGRESSION


def _own_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the method's arguments, and refuse the other methods' options."""
    foreign = [name for name in options if name not in _OWN_OPTIONS[method] and _takers(name)]
    for name in filter(given, foreign):
        raise click.UsageError(_refusal(method, name))
    unsaid = [name for name in _LEFT_TO_THE_LIBRARY if not given(name)]
    own = {name: value for name, value in options.items() if name not in (*foreign, *unsaid)}
    normalize = own.get("normalize", "tmm")
    if method == "clipper" and normalize not in _NORMALIZATIONS:
        raise click.UsageError(
            f"Clipper takes --normalize {', '.join(_NORMALIZATIONS)}, not {normalize!r}. A column needs --design."
        )
    if normalize == "none":
        if method == REGRESSION:
            raise click.UsageError("The regression needs library sizes. For plain shares, pass --normalize total.")
        own["normalize"] = None
    return own


def _takers(name: str) -> list[str]:
    return [method for method, names in _OWN_OPTIONS.items() if name in names]


def _refusal(method: str, name: str) -> str:
    flag = given(name)[0]
    if method == REGRESSION and name in ("groupby", "group", "reference"):
        return f"{flag} cannot go with --design. Say what to compare with --contrast COLUMN,GROUP,REFERENCE."
    if method == REGRESSION and name == "paired":
        return '--paired and --no-paired cannot go with --design. To pair, add the column: "~ donor + condition".'
    needs = ["--design" if taker == REGRESSION else f"--method {taker}" for taker in _takers(name)]
    return f"{flag} needs {' or '.join(needs)}."


def _named_file(text: str | None) -> Path | None:
    """Return the file that --tree or --controls names, if it names one."""
    return Path(text) if text is not None and os.path.exists(text) and not os.path.isdir(text) else None


def _read_columns(adata: AnnData, text: str) -> str | list[str]:
    """Read the name of one feature column, or of several."""
    return text if text in adata.var.columns or "," not in text else _split_commas(text)


def _read_tree(adata: AnnData, text: str) -> Any:
    """Load the tree's file, or else read the names of taxonomy columns."""
    if (path := _named_file(text)) is not None:
        return cw.io.read_newick(path)
    columns = _read_columns(adata, text)
    for name in [columns] if isinstance(columns, str) else columns:
        if name not in adata.var.columns:
            known = ", ".join(map(str, adata.var.columns)) or "none"
            raise ValueError(f"--tree {name!r} is neither a file nor a feature column. The columns are: {known}.")
    return columns


def _require_sense_of_screen(gene_key: str | None) -> None:
    """Refuse options that do not go with --gene-key, or need it."""
    if gene_key is None:
        refuse_without("--gene-key", "controls")
    elif flags := given("table_key", "tree", "feature_key", "sets", "time_key", "null", "analysis", "n_permutations"):
        raise click.UsageError(f"--gene-key tests genes from their guides' plain fold changes: leave {flags[0]} out.")


def _read_controls(adata: AnnData, text: str | None) -> str | list[str] | None:
    """Read a feature column, a file with a name on each line, or names with commas between."""
    if text is None or text in adata.var.columns:
        return text
    if (path := _named_file(text)) is None:
        return _split_commas(text)
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise ValueError(f"--controls {text} must be UTF-8 text, with a guide or a gene on each line.") from None
    return [line.strip() for line in lines if line.strip()]


def _is_not_about_guides(record: logging.LogRecord) -> bool:
    return "found nothing for" not in record.getMessage()


@contextmanager
def _guides_as_a_step(gene_key: str | None) -> Iterator[None]:
    """Drop the warning that the samples are too few to call a guide, if genes are what is called."""
    logger = logging.getLogger("countwise")
    if gene_key is not None:
        logger.addFilter(_is_not_about_guides)
    try:
        yield
    finally:
        logger.removeFilter(_is_not_about_guides)
