"""The regression, on arrays: read the arguments, and lay out the results."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, Ints, MatrixLike
from ..._core.checks import about, alternatives, check_choice, check_integer, listing
from ..._core.design.choices import Contrast, SizeMethod, TreeSource
from ..._core.design.comparisons import Design
from ..._core.design.contrasts import name_contrasts
from ..._core.design.formula import Covariates
from ..._core.design.labels import Labels, LabelsLike, aligned, row_labels
from ..._core.design.replicates import Replicates, sum_replicates
from ..._core.design.results import feature_table, summary_table, with_categories
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.totals import sum_groups
from ..._core.numerics.pvalues import Correction
from .._tree.match import Matched, branch_table, feature_frame, match_named
from .._tree.tree import Tree
from .analysis import SIDES, Analysis, Procedure, Stratum
from .references import Abundance, Clades, Reference, Usage

#: The columns of ``comparisons`` that hold text.
_TEXTS = ("coefficients", "variable", "reference")


@dataclass(frozen=True, eq=False)
class DMRegressionResult:
    """The result of :func:`dm_regression`. :func:`countwise.tl.dm_regression` describes the columns."""

    #: A row for each feature, or branch, in each stratum of ``within`` and for each of several contrasts.
    results: pd.DataFrame
    #: A row for each stratum.
    comparisons: pd.DataFrame
    #: A row for each replicate that was fitted.
    replicates: pd.DataFrame
    #: The strata that could not be tested, each with its ``reason``.
    skipped: pd.DataFrame
    #: With ``tables``, a row for each table in each stratum.
    tables: pd.DataFrame | None
    #: With ``tree``, a row for each branch, from which :meth:`Tree.from_branches` recovers the pruned tree.
    branches: pd.DataFrame | None
    #: With ``keep_counts``, the summed counts, with a row for each of ``replicates``.
    counts: Ints | None
    #: The columns of the covariates that the design uses.
    variables: tuple[str, ...]
    #: The contrasts as numbers: each ``contrast``, ``row`` of weights and ``coefficient``, with its ``weight``.
    weights: pd.DataFrame | None = None


@documented
def dm_regression(
    counts: MatrixLike,
    design: str | ArrayLike | pd.DataFrame,
    contrast: Contrast = None,
    *,
    covariates: pd.DataFrame | None = None,
    samples: LabelsLike | None = None,
    within: LabelsLike | None = None,
    tables: LabelsLike | None = None,
    tree: Tree | TreeSource | None = None,
    features: ArrayLike | pd.DataFrame | None = None,
    taxonomy_key: str | Sequence[str] | None = None,
    normalize: SizeMethod | ArrayLike = "robust",
    reduced: str | None = None,
    log2_threshold: float = 0.0,
    feature_groups: LabelsLike | None = None,
    min_counts: int = 20,
    correction: Correction = "bh",
    keep_counts: bool = False,
    n_jobs: int | None = None,
) -> DMRegressionResult:
    """Test each feature's share of the counts against a design, with few replicates and any covariates.

    This is :func:`countwise.tl.dm_regression` for a matrix; the method and the other arguments are described there.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array. Features are named by a DataFrame's columns,
        and otherwise by their numbers.
    design
        A design matrix with a row for each row of ``counts`` and its own intercept, or a formula on ``covariates``.
    contrast
        What is tested; by default the last column of a matrix, or the last term of a formula.
    covariates
        A row for each row of ``counts``.
    within
        A label for each row, such as its cell type. Each is fitted on its own.
    tables
        The table of each feature, such as an exon's gene.
    tree, features, taxonomy_key
        Test the branches of this tree; see :func:`fit_tree`.
    normalize
        ``"robust"``, ``"tmm"`` or ``"total"``; a size for each row; a factor for each count, samples x features; or
        control features, as a mask or by name.
    feature_groups
        A label for each feature, such as its genus. Features are summed by it, and those with none to one.
    keep_counts
        Also return the replicates' summed counts.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> treated = np.array([0, 0, 0, 1, 1, 1])
    >>> means = np.full((6, 500), 200.0)
    >>> means[3:, :20] *= 4
    >>> counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    >>> found = cw.stats.dm_regression(counts, np.column_stack([np.ones(6), treated]), [0, 1]).results
    >>> int((found["pvalue_adj"][:20] < 0.05).sum()), round(float(found["log2_fold_change"][:20].mean()))
    (20, 2)
    """
    analysis, summed, names, _, _ = read_study(
        as_matrix(counts, "dm_regression", n_jobs=n_jobs),
        counts,
        design,
        name_contrasts(contrast, reduced),
        covariates=covariates,
        samples=samples,
        within=within,
        tables=tables,
        tree=tree,
        features=features,
        taxonomy_key=taxonomy_key,
        normalize=normalize,
        log2_threshold=log2_threshold,
        feature_groups=feature_groups,
        min_counts=min_counts,
        correction=correction,
    )
    terms, question = analysis.covariates, analysis.procedure.question
    strata, skipped = analysis.run(summed, analysis.test_features, side_by_side=True)

    findings = [stratum.features for stratum in strata]
    branches = _describe_branches(question.matched) if isinstance(question, Clades) else None
    results = with_categories(feature_table(findings, names if branches is None else branches["feature"]), SIDES)
    after_feature = results.columns.tolist().index("feature") + 1
    by_table = None
    if isinstance(question, Usage):
        labels = question.tables
        results.insert(after_feature, "table", _repeat(labels, len(strata)))
        by_table = feature_table([stratum.tables for stratum in strata if stratum.tables], labels.names, "table")
    elif branches is not None:
        for place, column in enumerate(("taxon", "child", "parent", "n_leaves"), after_feature):
            results.insert(place, column, pd.concat([branches[column]] * len(strata), ignore_index=True))
    replicates = pd.concat([stratum.replicates for stratum in strata], ignore_index=True)
    return DMRegressionResult(
        results=results,
        comparisons=with_categories(
            summary_table(findings, "within" if None in terms.contrasts else "contrast"), _TEXTS
        ),
        replicates=with_categories(replicates, findings[0].keys),
        skipped=skipped,
        tables=by_table,
        branches=branches,
        counts=summed.totals[summed.of_rows[replicates["row"]]] if keep_counts else None,
        variables=() if terms.formula is None else terms.formula.variables,
        weights=_weights(strata),
    )


class Study(NamedTuple):
    """What is asked, and of which counts."""

    analysis: Analysis
    replicates: Replicates
    #: Of the replicates' features, which are the ``groups`` of the matrix's if there are any.
    names: pd.Index
    matrix: Matrix
    groups: Labels | None

    def sum_rows(self, codes: Ints, n_sums: int) -> Ints:
        """Read the counts again, and sum the rows by other ``codes`` than their replicates."""
        totals = sum_groups(self.matrix, codes, n_sums)
        return totals if self.groups is None else totals @ _indicators(self.groups)


def read_study(
    matrix: Matrix,
    counts: MatrixLike,
    design: str | ArrayLike | pd.DataFrame,
    contrasts: Mapping[str | None, Any],
    *,
    covariates: pd.DataFrame | None,
    samples: LabelsLike | None,
    within: LabelsLike | None,
    normalize: Any,
    min_counts: int,
    correction: Correction = "bh",
    feature_groups: LabelsLike | None = None,
    log2_threshold: float = 0.0,
    tables: LabelsLike | None = None,
    tree: Tree | TreeSource | None = None,
    features: ArrayLike | pd.DataFrame | None = None,
    taxonomy_key: str | Sequence[str] | None = None,
) -> Study:
    """Read the arguments of `dm_regression`, and sum the counts.

    ``matrix`` reads ``counts``, whose own labels line up the other arguments.
    """
    check_choice("correction", correction, Correction)
    min_counts = check_integer("min_counts", min_counts, 0)
    if not (isinstance(log2_threshold, Real) and 0 <= log2_threshold < math.inf):
        raise ValueError(f"log2_threshold is the size of a log2 fold change, from 0 up, not {log2_threshold!r}.")
    n_rows = matrix.shape[0]
    names = matrix.feature_names
    samples = None if samples is None else row_labels(samples, "samples", counts)
    within = None if within is None else row_labels(within, "within", counts)
    source = matrix.origin.row_table or "covariates"
    table = aligned(covariates, counts, "index")
    terms = Covariates.read(aligned(design, counts, "index"), contrasts, table, source, samples)
    if len(terms.table) != n_rows:
        raise ValueError(f"{terms.source} has {len(terms.table):,} rows, but the counts have {n_rows:,}.")
    if taxonomy_key is not None and tree is None:
        raise ValueError("taxonomy_key names the branches of a tree. To test the taxonomy's own, pass it as tree=.")
    matched = None if tree is None else match_named(tree, feature_frame(features, matrix), taxonomy_key)
    everyone = Design(Labels(np.zeros(n_rows, np.int64), ["all"], "the design"), (0,), samples=samples, within=within)
    layout = replace(everyone, groups=terms.distinct_rows(everyone.strata >= 0, samples))

    if isinstance(normalize, pd.DataFrame):
        normalize = factors_by_name(normalize, matrix.sample_names, names)
    normalize = aligned(aligned(normalize, counts, "index"), counts, "columns")
    groups = None
    if feature_groups is not None:
        groups, normalize = _read_groups(aligned(feature_groups, counts, "columns"), names, normalize, tables, tree)
        names = pd.Index(groups.names)
    question, row_sizes = _ask(names, n_rows, aligned(tables, counts, "columns"), matched, normalize)
    summed = sum_replicates(matrix, layout)
    if groups is not None:
        summed = _sum_features(summed, groups)
    procedure = Procedure(question, min_counts, matrix.n_jobs, matrix.origin.caller, log2_threshold * math.log(2))
    return Study(Analysis(terms, procedure, row_sizes, correction), summed, names, matrix, groups)


def _weights(strata: list[Stratum]) -> pd.DataFrame:
    """Tabulate the weights that are not 0. A lone contrast has an empty name."""
    hypotheses = {stratum.features.keys.get("contrast", ""): stratum.hypothesis for stratum in strata}
    rows = [
        (name, row, hypothesis.names[column], hypothesis.contrast[row, column])
        for name, hypothesis in hypotheses.items()
        for row, column in np.argwhere(hypothesis.contrast)
    ]
    table = pd.DataFrame(rows, columns=["contrast", "row", "coefficient", "weight"])
    return with_categories(table, ["contrast", "coefficient"])


@about("normalize")
def factors_by_name(factors: pd.DataFrame, samples: pd.Index, features: pd.Index) -> Floats:
    """Line up a table of factors with the counts, whichever way round it is. Counts without names go by position."""
    named = factors.rename(index=str, columns=str)
    samples, features = samples.astype(str), features.astype(str)
    for table in (named, named.T):
        is_unique = table.index.is_unique and table.columns.is_unique
        if is_unique and samples.isin(table.index).all() and features.isin(table.columns).all():
            return table.loc[samples, features].to_numpy(np.float64, na_value=np.nan)
    if factors.shape == (len(samples), len(features)) and isinstance(factors.index, pd.RangeIndex):
        return factors.to_numpy(np.float64, na_value=np.nan)
    labels = named.index.append(named.columns)
    lacking = samples.append(features).difference(labels)
    raise ValueError(
        f"A table for normalize needs a row for each sample and a column for each feature, once each. It lacks "
        f"{listing(lacking, 5)}, and has {listing(named.index, 3)} by {listing(named.columns, 3)}."
    )


@about("tree", "normalize")
def _read_groups(labels: Any, names: pd.Index, normalize: Any, tables: Any, tree: Any) -> tuple[Labels, Any]:
    """Return the groups of features, and a mask of controls as one of the groups that hold any."""
    if tables is not None or tree is not None or np.ndim(normalize) == 2:
        raise ValueError("Summed features cannot have table_key, a tree or a factor for each count. Give only one.")
    groups = labels if isinstance(labels, Labels) else Labels.of(labels, "feature_groups")
    if len(groups.codes) != len(names):
        raise ValueError(f"{groups.source} has {len(groups.codes):,} values, but there are {len(names):,} features.")
    codes, distinct = pd.factorize(groups.or_unassigned())
    groups = Labels(codes, list(distinct), groups.source)
    if np.ndim(normalize) == 1 and np.asarray(normalize).dtype.kind in "OU" and pd.Index(normalize).isin(names).all():
        normalize = names.isin(normalize)
    if np.shape(normalize) == codes.shape and np.asarray(normalize).dtype == bool:
        normalize = np.bincount(codes, normalize) > 0
    return groups, normalize


def _indicators(groups: Labels) -> sparse.csr_array:
    n_features = len(groups.codes)
    return sparse.csr_array((np.ones(n_features, np.int64), (np.arange(n_features), groups.codes)))


def _sum_features(replicates: Replicates, groups: Labels) -> Replicates:
    members = _indicators(groups)
    squares = None if replicates.squares is None else replicates.squares @ members
    return replace(replicates, totals=np.ascontiguousarray(replicates.totals @ members), squares=squares)


def _repeat(labels: Labels, times: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.tile(labels.codes, times), pd.Index(labels.names))


@about("tree", "normalize")
def _ask(
    names: pd.Index, n_rows: int, tables: Any, tree: Matched | None, normalize: Any
) -> tuple[Reference | Abundance, Floats | None]:
    """Return what the counts are out of, and the rows' library sizes if they are given."""
    if tables is None and tree is None:
        return _read_normalize(normalize, names, n_rows)
    if tables is not None and tree is not None:
        raise ValueError("Give table_key or tree, not both: a count is out of its table or of its parent node.")
    if not (isinstance(normalize, str) and normalize in ("robust", "total")):
        raise ValueError("Shares of a table or of a clade need no library size: leave normalize out.")
    if tree is not None:
        return Clades(tree), None
    labels = tables if isinstance(tables, Labels) else Labels.of(tables, "tables")
    if len(labels.codes) != len(names):
        raise ValueError(f"tables has {len(labels.codes):,} values, but there are {len(names):,} features (columns).")
    return Usage(labels), None


def _read_normalize(normalize: Any, names: pd.Index, n_rows: int) -> tuple[Reference | Abundance, Floats | None]:
    if normalize is None or isinstance(normalize, str):
        check_choice("normalize", normalize, SizeMethod)
        return Abundance(names, next(method for method in get_args(SizeMethod) if method == normalize)), None
    values = np.asarray(normalize)
    if values.dtype.kind in "iuf" and values.shape in ((n_rows,), (n_rows, len(names))):
        return Abundance(names, "total"), values.astype(np.float64)
    if values.dtype.kind in "OU" and values.ndim == 1:
        if unknown := [name for name in values if name not in names]:
            raise KeyError(f"The control feature {str(unknown[0])!r} was not found. {alternatives(unknown[0], names)}")
        values = names.isin(values)
    if values.dtype != bool or values.shape != (len(names),) or not values.any():
        raise ValueError(
            f"normalize must be 'robust', 'tmm' or 'total', a size for each of the {n_rows:,} rows, a factor for each "
            f"count, or some control features, by name or as a mask of length {len(names):,}."
        )
    return Abundance(names, "total", values), None


def _describe_branches(matched: Matched) -> pd.DataFrame:
    """Tabulate the branches, each with a ``feature`` name of its own: a tip's, or its taxon's and its node's number."""
    table = branch_table(matched)
    tree = matched.tree
    names = []
    for node, taxon, n_leaves in zip(table["child"], table["taxon"], table["n_leaves"], strict=True):
        if tree.is_leaf[node]:
            names.append(tree.names[node])
        else:
            names.append(f"{taxon or 'clade'} ({n_leaves} tips, node {node})")
    return table.assign(feature=pd.Categorical(names))
