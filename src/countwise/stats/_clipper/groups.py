"""Clipper for each comparison of a design."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Ints, Seed
from ..._core.design.choices import domain_of
from ..._core.design.comparisons import Comparison, Design, UntestableError, joined, sort_out
from ..._core.design.replicates import Replicates, Sides, sum_replicates
from ..._core.engine.matrix import Matrix, Stack, as_matrix, map_strata
from ..._core.engine.totals import sum_groups
from .analysis import analyse, explain_counts
from .balance import cell_shares
from .design import Options
from .result import ClipperResult

Outcome: TypeAlias = tuple[Comparison, ClipperResult] | UntestableError

logger = logging.getLogger("countwise")


def compare_groups(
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
