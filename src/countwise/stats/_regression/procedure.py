"""The test of one set of replicates: ask the question, and check the answer where the design is lopsided."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._core.replicates import Replicates
from ..._core.results import spread
from .features import Counts
from .fitting import Tests, assess_features, log_counting_pvalues
from .imbalance import cell_gap, thinned_to_balance
from .model import Restated
from .questions import Question


class Answer(NamedTuple):
    """What was regressed, which of its rows were tested, and their tests."""

    data: Counts
    tested: Bools
    tests: Tests


@dataclass(frozen=True)
class Procedure:
    """What stays the same between strata."""

    question: Question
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
        data, testable = question.counts(counts, given_sizes)
        tested = testable & data.have_counts(self.min_counts)
        features = np.flatnonzero(tested)
        if not len(features):
            return None
        tests = assess_features(data, features, restated, self.n_jobs, self.label)
        while (following := question.after(data, features, tests.log_pvalue)) is not None:
            question = following
            data = following.counts(counts, given_sizes)[0]
            tests = assess_features(data, features, restated, self.n_jobs, self.label)

        if (thinned := thinned_to_balance(counts, restated)) is not None:
            sizes = None if given_sizes is None else given_sizes * (thinned.sum(axis=0) / counts.sum(axis=0))
            tests = tests.no_surer_than(self._retest(question.counts(thinned, sizes)[0], features, restated))
        if gap := cell_gap(replicates.n_cells[members], restated):
            of_features = replicates.burst_sizes(
                members, counts.T, counts.sum(axis=0), replicates.n_cells[members], gap
            )
            bursts = question.bursts(of_features, counts.sum(axis=1))
            is_bursty = bursts[features] > 1.0
            bursty = features[is_bursty]
            by_counts = log_counting_pvalues(data, bursty, restated.model, bursts[bursty], self.n_jobs, self.label)
            tests = tests.no_surer_than(spread(by_counts, is_bursty, -np.inf))
        return Answer(data, tested, tests)

    def _retest(self, thinned: Counts, features: Ints, restated: Restated) -> Floats:
        """Return the features' log p-values on the thinned counts; 0 for one that has none left."""
        remains = thinned.have_counts(1)[features]
        if not remains.any():
            return np.zeros(len(features))
        tests = assess_features(thinned, features[remains], restated, self.n_jobs, self.label)
        return spread(tests.log_pvalue, remains, 0.0)
