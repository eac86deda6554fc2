"""The test of one set of replicates, from their counts to p-values and fold changes."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.design.replicates import Replicates
from ..._core.design.results import spread
from .balance import parts_to_keep, thinned
from .fitting import Changes, Regression, Tests
from .model import Restated
from .references import Reference
from .sizes import Abundance

#: The gap in log numbers of cells from which sums of few cells are told from sums of many.
HARMLESS_CELL_GAP = math.log(2.0)
#: Thinning to less than this part gets a warning.
_LITTLE_KEPT = 0.1

logger = logging.getLogger("countwise")


class Answer(NamedTuple):
    """What was found. ``tests``, ``changes`` and ``concentration`` have an entry for each row that was ``tested``."""

    tested: Bools
    n_counts: Floats
    tests: Tests
    changes: Changes
    concentration: Floats
    #: What the counts were set against, in words, and the replicates' library sizes.
    reference: str
    sizes: Floats


@dataclass(frozen=True)
class Procedure:
    """What stays the same between strata."""

    question: Reference | Abundance
    min_counts: int
    n_jobs: int
    #: The caller's name, for the progress bar.
    label: str

    def run(
        self, replicates: Replicates, members: Ints, restated: Restated, given_sizes: Floats | None = None
    ) -> Answer | None:
        """Test the ``members`` of one stratum, in the order of the model; ``None`` if no feature has the counts."""
        question = self.question
        counts = np.ascontiguousarray(replicates.totals[members].T, np.float64)
        reference = (
            question.first_reference(counts, given_sizes, restated) if isinstance(question, Abundance) else question
        )
        data = reference.counts(counts)
        tested = data.have_counts(self.min_counts) & data.have_counts(1, restated.is_compared)
        if not tested.any():
            return None

        kept = parts_to_keep(reference.sizes(counts), restated)
        _warn_of_heavy_thinning(kept)
        balanced = thinned(counts, kept)
        regression = Regression.of(
            reference.counts(balanced), np.flatnonzero(tested), restated, self.n_jobs, self.label
        )
        if isinstance(question, Abundance):
            reference = question.final_reference(reference, regression)
            regression = replace(regression, data=reference.counts(balanced))
        tests = regression.test()
        regression = replace(regression, data=reference.counts(counts))
        changes = regression.estimate(tests)

        if gap := cell_gap(replicates.n_cells[members], restated):
            bursts = replicates.burst_sizes(members, counts.T, counts.sum(axis=0), replicates.n_cells[members], gap)
            tests = no_surer_than_bursts(tests, regression, reference.bursts(bursts, counts.sum(axis=1))[tested])

        if not (is_estimable := changes.is_estimable).any():
            return None
        tested[tested] = is_estimable
        tests = Tests._make(figures[is_estimable] for figures in tests)
        changes = Changes._make(figures[is_estimable] for figures in changes)
        hits, misses = regression.data.hits_and_misses()
        share = hits[tested] / np.minimum(hits + misses, counts.sum())[tested]
        concentration = 1.0 / (changes.dispersion * share * np.maximum(1.0 - share, 1e-12))
        return Answer(tested, hits, tests, changes, concentration, reference.name, reference.sizes(counts))


def _warn_of_heavy_thinning(kept: Floats) -> None:
    if kept.min() < _LITTLE_KEPT:
        logger.warning(
            "Depth follows the contrast, so for the test the deeper replicates were thinned to as little as %.2g%% of "
            "their counts. If the shallow ones are failed libraries, drop them.",
            100 * kept.min(),
        )


def cell_gap(n_cells: Ints, restated: Restated) -> float:
    """Return by how much the log number of cells in a replicate follows the contrast, or 0 if by little."""
    gap = float(np.ptp(restated.association(np.log(n_cells))))
    return gap if gap > HARMLESS_CELL_GAP else 0.0


def no_surer_than_bursts(tests: Tests, regression: Regression, bursts: Floats) -> Tests:
    """Raise the p-values to those against the noise of sampling cells, in which counts come in ``bursts``.

    A sum of few cells often lacks a bursty feature that a sum of many has, and the DM score takes that for a fall.
    """
    is_bursty = bursts > 1.0
    by_counts = regression.subset(is_bursty).log_counting_pvalues(bursts[is_bursty])
    return tests._replace(log_pvalue=np.maximum(tests.log_pvalue, spread(by_counts, is_bursty, -np.inf)))
