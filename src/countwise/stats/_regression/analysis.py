"""A regression from start to end.

`Procedure` takes one set of replicates from counts to p-values and fold changes. `Analysis` runs it for a contrast in
each stratum, and tabulates what it found.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.checks import about, check_allocation
from ..._core.design.comparisons import UntestableError, sort_out
from ..._core.design.contrasts import Hypothesis, build_hypothesis
from ..._core.design.depth import bursts_along, depth_shares_along, thin_columns
from ..._core.design.formula import Covariates
from ..._core.design.replicates import Replicates
from ..._core.design.results import Findings, significance, spread
from ..._core.engine.threads import progress
from ..._core.numerics.pvalues import Correction, simes
from ..._core.numerics.shrinkage import as_sure_as_the_test, shrink
from .fitting import Changes, Regression, Tests
from .model import Restated, restate
from .references import Abundance, Clades, Reference, Usage
from .subjects import require_independence

#: The columns that say what a fold change is of.
SIDES = ("numerator", "denominator")
#: From this many rows, with no samples named, they are likely to be cells.
_MANY_ROWS = 1000
#: Thinning to less than this part gets a warning.
_LITTLE_KEPT = 0.1
#: What a feature or a branch takes at the peak, for each replicate, tested coefficient and stratum.
_BYTES_PER_COUNT, _BYTES_PER_COEFFICIENT, _BYTES_PER_RESULT = 24, 64, 350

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

        # The test is made on thinned counts if depth follows the contrast, and the estimates always on all of them.
        kept = depth_shares_along(restated.explained_logs(reference.sizes(counts)))
        _warn_of_heavy_thinning(kept)
        thinned = thin_columns(counts, kept)
        balanced = data if thinned is counts else reference.counts(thinned)
        regression = Regression.of(balanced, np.flatnonzero(tested), restated, self.n_jobs, self.label)
        if isinstance(question, Abundance):
            reference = question.final_reference(reference, regression)
            data, balanced = reference.counts(counts), reference.counts(thinned)
        tests = replace(regression, data=balanced).test()
        regression = replace(regression, data=data)
        changes = regression.estimate(tests)

        bursts = bursts_along(replicates, members, restated.explained_logs(replicates.n_cells[members]))
        if bursts is not None:
            tests = _no_surer_than_bursts(tests, regression, reference.bursts(bursts, counts.sum(axis=1))[tested])

        if not (is_estimable := changes.is_estimable).any():
            return None
        tested[tested] = is_estimable
        tests = Tests._make(figures[is_estimable] for figures in tests)
        changes = Changes._make(figures[is_estimable] for figures in changes)
        hits, misses = data.hits_and_misses()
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


def _no_surer_than_bursts(tests: Tests, regression: Regression, bursts: Floats) -> Tests:
    """Raise the p-values to those against the noise of sampling cells, in which counts come in ``bursts``.

    A sum of few cells often lacks a bursty feature that a sum of many has, and the DM score takes that for a fall.
    """
    is_bursty = bursts > 1.0
    by_counts = regression.subset(is_bursty).log_counting_pvalues(bursts[is_bursty])
    return tests._replace(log_pvalue=np.maximum(tests.log_pvalue, spread(by_counts, is_bursty, -np.inf)))


class Stratum(NamedTuple):
    """The findings of one stratum."""

    features: Findings
    tables: Findings | None
    replicates: pd.DataFrame


@dataclass(frozen=True)
class Analysis:
    """Everything that is asked, apart from the counts."""

    covariates: Covariates
    procedure: Procedure
    #: A library size for each row of the counts, if the user gave them.
    row_sizes: Floats | None
    correction: Correction

    def run(self, replicates: Replicates) -> tuple[list[Stratum], pd.DataFrame]:
        """Return the strata that could be tested, and a table of the others."""
        design = replicates.design
        if design.samples is None and len(replicates.totals) >= _MANY_ROWS:
            logger.warning(
                "Each of the %s rows is taken as an independent replicate. If they are cells, name their donors with "
                "sample_key: otherwise differences between donors become discoveries.",
                f"{len(replicates.totals):,}",
            )
        hypothesis = build_hypothesis(self.covariates, replicates.first_rows)
        self._require_memory(replicates, n_tested=len(hypothesis.contrast))
        outcomes = []
        with progress(design.n_strata, self.procedure.label) as advance:
            for stratum in range(design.n_strata):
                outcomes.append(design.attempt(partial(self._test, replicates, hypothesis), stratum))
                advance(1)
        return sort_out([design.stratum_key(stratum) for stratum in range(design.n_strata)], outcomes)

    def _require_memory(self, replicates: Replicates, n_tested: int) -> None:
        """Refuse what cannot fit: the sums, the working copies of the largest stratum, and the results of all."""
        question = self.procedure.question
        n_rows = len(question.matched.tree.parents) if isinstance(question, Clades) else replicates.totals.shape[1]
        largest = int(np.bincount(replicates.strata).max())
        working = _BYTES_PER_COUNT * largest + _BYTES_PER_COEFFICIENT * n_tested
        results = _BYTES_PER_RESULT * replicates.design.n_strata
        check_allocation(
            replicates.totals.nbytes + n_rows * (working + results),
            f"Regressing {n_rows:,} features on {len(replicates.totals):,} replicates",
            "If the rows are cells, sum them by donor with sample_key. Otherwise drop rare features with mask_var.",
        )

    def _test(self, replicates: Replicates, hypothesis: Hypothesis, stratum: int) -> Stratum:
        members = replicates.rows(stratum)
        if n_empty := len(replicates.rows(stratum, keep_empty=True)) - len(members):
            logger.warning("%d replicates have no counts and are left out.", n_empty)
        if not len(members):
            raise UntestableError("No replicate has counts.")
        hypothesis.require_levels(members)
        restated = _restate(hypothesis, members, is_stratum=replicates.design.within is not None)
        members = members[restated.order]
        if (samples := replicates.design.samples) is not None:
            require_independence(hypothesis, members, replicates.samples[members], restated, samples.source)
        answer = self.procedure.run(replicates, members, restated, self._given_sizes(replicates, members))
        if answer is None:
            raise UntestableError(
                f"No feature has min_counts={self.procedure.min_counts} counts, and as many beside it."
            )
        tested, n_counts, tests, changes = answer.tested, answer.n_counts, answer.tests, answer.changes

        errors = changes.standard_error
        if restated.model.n_tested == 1:
            errors = as_sure_as_the_test(changes.value, errors, tests.log_pvalue)

        keys = replicates.design.stratum_key(stratum)
        columns = {
            "log2_fold_change": spread(changes.value / math.log(2), tested, np.nan),
            "standard_error": spread(changes.standard_error / math.log(2), tested, np.nan),
            "log2_fold_change_shrunk": spread(shrink(changes.value, errors) / math.log(2), tested, 0.0),
            "statistic": spread(tests.statistic, tested, 0.0),
            **significance(tests.log_pvalue, tested, self.correction),
            "n_counts": n_counts.astype(np.int64),
            "df": spread(tests.df, tested, np.nan),
            "concentration": spread(answer.concentration, tested, np.nan),
            **_name_sides(hypothesis.sides(restated.estimated), changes.reported, tested),
        }
        involved = np.array(hypothesis.names)[hypothesis.contrast.any(axis=0)]
        summary = {
            "n_replicates": len(members),
            "n_tested": len(tests.df),
            "n_coefficients_tested": restated.model.n_tested,
            "residual_df": restated.residual_df,
            "coefficients": ", ".join(involved),
            "variable": hypothesis.variables[-1] if hypothesis.variables else "",
            "reference": answer.reference,
        }
        tables = self._test_tables(keys, tests.log_pvalue, tested, n_counts)
        return Stratum(Findings(keys, columns, summary), tables, _describe(replicates, members, answer.sizes, keys))

    @about("normalize")
    def _given_sizes(self, replicates: Replicates, members: Ints) -> Floats | None:
        """Add up the rows' sizes. One that is the same in all cells of every replicate is the replicate's own."""
        if self.row_sizes is None:
            return None
        used = replicates.of_rows >= 0
        codes = replicates.of_rows[used]
        sizes = self.row_sizes[used]
        if not (np.isfinite(sizes) & (sizes >= 0)).all() or not np.bincount(codes, sizes)[members].all():
            raise ValueError("The sizes of normalize must be positive numbers, with none missing.")
        firsts = self.row_sizes[replicates.first_rows]
        per_replicate = (sizes == firsts[codes]).all() and len(np.unique(sizes)) > 1
        return (firsts if per_replicate else np.bincount(codes, sizes).astype(np.float64))[members]

    def _test_tables(
        self, keys: dict[str, str], log_pvalues: Floats, tested: Bools, n_counts: Array
    ) -> Findings | None:
        question = self.procedure.question
        if not isinstance(question, Usage):
            return None
        codes = question.tables.codes
        n_tables = len(question.tables.names)
        n_tested = np.bincount(codes[tested], minlength=n_tables)
        combined = simes(log_pvalues, codes[tested], n_tables)
        columns = {
            **significance(combined[n_tested > 0], n_tested > 0, self.correction),
            "n_features": question.tables.sizes,
            "n_tested": n_tested,
            "n_counts": np.bincount(codes + 1, n_counts, n_tables + 1)[1:].astype(np.int64),
        }
        return Findings(keys, columns, {})


def _describe(replicates: Replicates, members: Ints, sizes: Floats, keys: dict[str, str]) -> pd.DataFrame:
    """Tabulate the replicates, in the order of the rows."""
    order = np.argsort(replicates.first_rows[members])
    members = members[order]
    totals = replicates.depths[members]
    columns = {"row": replicates.first_rows[members], "n_rows": replicates.n_cells[members], "n_counts": totals}
    return pd.DataFrame({**keys, **columns, "library_size": sizes[order]})


def _restate(hypothesis: Hypothesis, members: Ints, *, is_stratum: bool) -> Restated:
    """Restate the design of some replicates. A term, or a stratum, is tested on what can be estimated."""
    in_part = is_stratum or hypothesis.is_term
    restated = restate(hypothesis.matrix[members], hypothesis.contrast, hypothesis.names, in_part=in_part)
    if not is_stratum and restated.model.n_tested < len(hypothesis.contrast):
        logger.warning(
            "%d of the term's %d coefficients can be estimated, and are tested. The others have no replicates, or "
            "repeat other columns of the design.",
            restated.model.n_tested,
            len(hypothesis.contrast),
        )
    return restated


def _name_sides(sides: list[tuple[str, ...]], reported: Ints, tested: Bools) -> dict[str, Array]:
    """Give each feature the sides of the column that it reports. Where there is a choice, an untested one has none."""
    labels = spread(np.array(sides, object)[reported], tested, sides[0] if len(sides) == 1 else None)
    return dict(zip(SIDES, labels.T, strict=True))
