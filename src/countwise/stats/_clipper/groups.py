"""Clipper on labelled rows: each comparison of a design, with one table for them all."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Bools, Ints, MatrixLike, Seed
from ..._core.design.choices import (
    ClipperAnalysis,
    ClipperProcedure,
    ClipperScore,
    Group,
    Groups,
    Normalization,
    domain_of,
)
from ..._core.design.comparisons import REST, Comparison, Design, UntestableError, joined, sort_out
from ..._core.design.depth import cell_shares
from ..._core.design.labels import Labels, LabelsLike, column_labels, column_mask, row_labels
from ..._core.design.replicates import Replicates, Sides, sum_replicates
from ..._core.design.results import Findings, feature_table, spread, summary_table
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, Stack, as_matrix, map_strata, restrict
from ..._core.engine.totals import sum_groups
from .analysis import Options, analyse, explain_counts
from .result import ClipperResult

#: The fields of a result that are words.
_TEXT = ("note", "procedure", "score")

Outcome: TypeAlias = tuple[Comparison, ClipperResult] | UntestableError


logger = logging.getLogger("countwise")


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


@documented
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
    groupby
        The condition of each row.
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

    compared, skipped = _compare_groups(restrict(matrix, in_use), design, options, rng)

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


def _compare_groups(
    matrix: Matrix, design: Design, options: Options, rng: Seed
) -> tuple[list[tuple[Comparison, ClipperResult]], pd.DataFrame]:
    """Return the comparisons that could be made with their results, and a table of the others."""
    matrix = explain_counts(matrix)
    if design.within is not None and isinstance(rng, np.random.Generator | np.random.BitGenerator):
        # Strata run side by side, and must not race for one generator.
        rng = int(np.random.default_rng(rng).integers(1 << 62))
    if design.samples is not None:
        found = dict(_between_replicates(matrix, design, options, rng))
        outcomes = [found[comparison] for comparison in design.comparisons]
    elif design.within is None:
        outcomes = _between_rows(design, options, rng, 0, matrix, np.arange(matrix.shape[0]))
    else:
        by_stratum = map_strata(matrix, design.strata, design.n_strata, partial(_between_rows, design, options, rng))
        outcomes = [outcome for stratum in by_stratum for outcome in stratum]
    return sort_out([design.keys(comparison) for comparison in design.comparisons], outcomes)


def _name(design: Design, comparison: Comparison) -> str:
    return joined(design.keys(comparison)) if len(design.targets) * design.n_strata > 1 else ""


def _between_rows(
    design: Design, options: Options, rng: Seed, stratum: int, matrix: Matrix | None, rows: Ints
) -> list[Outcome]:
    """Make a stratum's comparisons on a matrix that holds these ``rows`` of the design."""

    def compare(comparison: Comparison) -> tuple[Comparison, ClipperResult]:
        sides = design.sides(comparison, design.strata[rows], design.groups.codes[rows])
        design.require_members(comparison, np.count_nonzero(sides == 0), np.count_nonzero(sides == 1))
        assert matrix is not None  # A stratum with members has rows.
        return comparison, analyse(
            Stack([matrix]), sides, np.zeros(len(rows), bool), options, rng, name=_name(design, comparison)
        )

    return [design.attempt(compare, Comparison(stratum, group)) for group in design.targets]


def _between_replicates(
    matrix: Matrix, design: Design, options: Options, rng: Seed
) -> Iterator[tuple[Comparison, Outcome]]:
    """Sum the cells once, and once more for each group whose comparisons must leave cells out."""
    replicates = sum_replicates(matrix, design)
    is_raw = options.normalize is None

    def stack(totals: Array) -> Stack:
        domain = domain_of(options.normalize)
        return Stack([as_matrix(totals, "clipper", domain=domain, n_jobs=matrix.n_jobs, allow_empty=True)])

    def compare(job: tuple[Comparison, Sides, Array | None]) -> tuple[Comparison, ClipperResult]:
        comparison, sides, fewer = job
        if is_raw and np.ptp(sides.n_cells):
            logger.warning(
                "sample_key sums from %d to %d cells a replicate, and normalize=None compares those sums as they "
                "are. Use normalize='tmm' or 'total' on raw counts.",
                *(sides.n_cells.min(), sides.n_cells.max()),
            )
        scored = None if fewer is None else stack(fewer)
        return comparison, analyse(
            stack(sides.totals), 1 - sides.in_group, sides.paired, options, rng, scored, _name(design, comparison)
        )

    for group in design.targets:
        laid_out = {}
        for comparison in (Comparison(stratum, group) for stratum in range(design.n_strata)):
            sides = design.attempt(partial(replicates.sides, keep_empty=is_raw), comparison)
            if isinstance(sides, UntestableError):
                yield comparison, sides
            else:
                laid_out[comparison] = sides
        fewer = {} if is_raw else _sum_fewer_cells(matrix, replicates, laid_out, rng)
        for comparison, sides in laid_out.items():
            yield comparison, design.attempt(compare, (comparison, sides, fewer.get(comparison)))


def _sum_fewer_cells(
    matrix: Matrix, replicates: Replicates, laid_out: dict[Comparison, Sides], rng: Seed
) -> dict[Comparison, Array]:
    """Sum a random part of the cells of the side that has many more, in one pass for comparisons that share no cell."""
    codes = np.full(matrix.shape[0], -1)
    spans = {}
    n_sums = 0
    for comparison, sides in laid_out.items():
        if (shares := cell_shares(sides.n_cells, sides.in_group, sides.paired)) is None:
            continue
        places = np.append(sides.of_replicates, -1)[replicates.of_rows]
        cells = np.random.default_rng(rng).permutation(np.flatnonzero(places >= 0))
        turns = pd.Series(places[cells]).groupby(places[cells]).cumcount().to_numpy()
        cells = cells[turns < np.maximum(np.rint(shares * sides.n_cells), 1)[places[cells]]]
        codes[cells] = n_sums + places[cells]
        spans[comparison] = slice(n_sums, n_sums + len(shares))
        n_sums += len(shares)
    if not spans:
        return {}
    logger.info("One condition has many more cells to a replicate, so a random part of them is scored.")
    totals = sum_groups(matrix, codes, n_sums)
    return {comparison: totals[span] for comparison, span in spans.items()}
