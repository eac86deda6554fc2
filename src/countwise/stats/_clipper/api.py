"""Clipper on labelled rows, with one table for all comparisons."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Bools, MatrixLike, Seed
from ..._core.design.choices import (
    ClipperAnalysis,
    ClipperProcedure,
    ClipperScore,
    Group,
    Groups,
    Normalization,
    domain_of,
)
from ..._core.design.comparisons import REST, Design
from ..._core.design.labels import Labels, LabelsLike, column_labels, column_mask, row_labels
from ..._core.design.results import Findings, feature_table, spread, summary_table
from ..._core.engine.matrix import as_matrix, restrict
from .design import Options
from .groups import compare_groups
from .result import ClipperResult

#: The fields of a result that are words.
_TEXT = ("note", "procedure", "score")


@dataclass(frozen=True, eq=False)
class ClipperGroupsResult:
    """The result of :func:`clipper_groups`. :func:`countwise.tl.clipper` describes the columns."""

    #: A row for each comparison and feature.
    results: pd.DataFrame
    #: With ``regions``, a row for each comparison and region.
    regions: pd.DataFrame | None
    #: A row for each comparison.
    comparisons: pd.DataFrame
    #: The comparisons of ``within`` that could not be made, each with its ``reason``.
    skipped: pd.DataFrame
    #: The names of the groups that were compared with the reference.
    groups: tuple[str, ...]
    #: The name of the reference group, or ``None`` for all other groups together.
    reference: str | None


def clipper_groups(
    counts: MatrixLike,
    groupby: LabelsLike,
    *,
    group: Group = None,
    groups: Groups = None,
    reference: Group = REST,
    samples: LabelsLike | None = None,
    paired: bool | None = None,
    within: LabelsLike | None = None,
    regions: LabelsLike | None = None,
    analysis: ClipperAnalysis = "differential",
    fdr: float = 0.05,
    normalize: Normalization = "tmm",
    procedure: ClipperProcedure | None = None,
    score: ClipperScore | None = None,
    n_permutations: int | None = None,
    mask: ArrayLike | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> ClipperGroupsResult:
    """Find the features that differ between groups of rows at a given FDR, without p-values.

    :func:`countwise.tl.clipper` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array.
    groupby
        The condition of each row.
    samples
        The donor or replicate of each row, by which rows are summed.
    within
        A label for each row, such as its cell type. The comparisons are made inside each.
    regions
        The region of each feature.
    mask
        A boolean for each feature. The others take no part.

    Examples
    --------
    >>> import countwise as cw
    >>> import numpy as np
    >>> means = np.full((6, 1000), 100)
    >>> means[:3, :50] = 400
    >>> counts = np.random.default_rng(0).poisson(means)
    >>> found = cw.stats.clipper_groups(counts, ["treated"] * 3 + ["control"] * 3, group="treated")
    >>> int(found.results["discovery"][:50].sum())
    50
    """
    options = Options(analysis, fdr, normalize, procedure, score, n_permutations)
    if (group is None) == (groups is None):
        raise TypeError("Name the experimental condition with group=, or several with groups=, but not both.")
    matrix = as_matrix(counts, "clipper_groups", domain=domain_of(normalize), n_jobs=n_jobs)
    in_use = column_mask(mask, counts)
    design = Design.of_groups(
        row_labels(groupby, "groupby", counts),
        [group] if groups is None else groups,
        reference,
        argument="group" if groups is None else "groups",
        samples=None if samples is None else row_labels(samples, "samples", counts),
        paired=paired,
        within=None if within is None else row_labels(within, "within", counts),
    )
    labels = None if regions is None else column_labels(regions, "regions", counts)

    compared, skipped = compare_groups(restrict(matrix, in_use), design, options, rng)

    results = [(design.keys(comparison), result) for comparison, result in compared]
    findings = [_findings(keys, result, in_use) for keys, result in results]
    return ClipperGroupsResult(
        results=feature_table(findings, matrix.feature_names),
        regions=None if labels is None else _region_table(results, replace(labels, codes=labels.codes[in_use])),
        comparisons=summary_table(findings, "group").astype({"threshold": float} | dict.fromkeys(_TEXT, "category")),
        skipped=skipped,
        groups=tuple(design.groups.names[code] for code in design.targets),
        reference=None if design.reference is None else design.reference_name,
    )


def _findings(keys: dict[str, str], result: ClipperResult, mask: Bools) -> Findings:
    columns = {
        "score": spread(result.scores, mask, 0.0),
        "qvalue": spread(result.qvalues, mask, 1.0),
        "discovery": spread(result.discoveries, mask, False),
        "log2_fold_change": spread(result.log2_fold_changes, mask, np.nan),
        "mean_group": spread(result.mean_experimental, mask, np.nan),
        "mean_reference": spread(result.mean_background, mask, np.nan),
    }
    summary = {
        "threshold": result.threshold,
        **{name: getattr(result, name) for name in (*_TEXT, "n_permutations")},
        "n_group": result.n_experimental,
        "n_reference": result.n_background,
        "n_pairs": result.n_pairs,
    }
    return Findings(keys, columns, summary)


def _region_table(results: list[tuple[dict[str, str], ClipperResult]], regions: Labels) -> pd.DataFrame:
    tables = [(keys, result.score_regions(regions)) for keys, result in results]
    findings = [Findings(keys, {name: table[name].to_numpy() for name in table}, {}) for keys, table in tables]
    return feature_table(findings, tables[0][1].index, "region")
