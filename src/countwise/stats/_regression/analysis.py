"""A regression from start to end.

`Procedure` takes one set of replicates from counts to p-values and fold changes. `Analysis` runs it for each contrast
in each stratum, and tabulates what it found.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats, Ints, ceil_div
from ..._core.checks import check_allocation
from ..._core.design.comparisons import UntestableError, joined, sort_out
from ..._core.design.contrasts import Hypothesis, build_hypotheses
from ..._core.design.depth import bursts_along, depth_shares_along, thin_columns
from ..._core.design.formula import Covariates
from ..._core.design.labels import Labels
from ..._core.design.replicates import Replicates
from ..._core.design.results import Findings, significance, spread
from ..._core.engine.threads import map_tasks, serial_blas
from ..._core.numerics.pvalues import Correction, simes
from ..._core.numerics.shrinkage import as_sure_as_the_test, shrink
from .fitting import Changes, Regression, Tests
from .independence import require_independence, warn_of_own_courses
from .model import Restated, restate
from .references import Abundance, Clades, Reference, Usage
from .subjects import Subjects

R = TypeVar("R")

#: The columns that say what a fold change is of.
SIDES = ("numerator", "denominator")
#: From this many rows, with no samples named, they are likely to be cells.
_MANY_ROWS = 1000
#: Thinning to less than this part gets a warning.
_LITTLE_KEPT = 0.1
#: What a feature or a branch takes at the peak, for each replicate, tested coefficient and stratum.
_BYTES_PER_COUNT, _BYTES_PER_COEFFICIENT, _BYTES_PER_RESULT = 24, 64, 350
#: Fits run side by side while their working copies take less than this together.
_SIDE_BY_SIDE_BYTES = 1 << 27

logger = logging.getLogger("countwise")
#: The stratum and the contrast that this thread is fitting, if there are several.
_being_fitted = ContextVar("being_fitted", default="")


def _name_the_fit(record: logging.LogRecord) -> bool:
    """End a warning with the stratum and the contrast that it is about."""
    if name := _being_fitted.get():
        record.msg, record.args = f"{record.getMessage()} (In {name!r}.)", ()
    return True


logger.addFilter(_name_the_fit)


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
    #: The p-values against no change, whatever the threshold.
    log_pvalue_of_any_change: Floats


class Fitted(NamedTuple):
    """One set of replicates, ready to be tested."""

    #: On counts that are thinned if depth follows the contrast.
    regression: Regression
    reference: Reference
    #: All counts, (n_features, n_replicates), and which rows of the regression's data have enough.
    counts: Floats
    tested: Bools


@dataclass(frozen=True)
class Procedure:
    """What stays the same between strata."""

    question: Reference | Abundance
    min_counts: int
    n_jobs: int
    #: The caller's name, for the progress bar.
    label: str
    #: The size of a change, in natural logarithms, up to which the null holds.
    threshold: float = 0.0

    def fit(
        self,
        replicates: Replicates,
        members: Ints,
        restated: Restated,
        given_sizes: Floats | None = None,
        subjects: Subjects | None = None,
    ) -> Fitted | None:
        """Size the ``members`` of one stratum, in the order of the model; ``None`` if no feature has the counts."""
        question = self.question
        counts = np.ascontiguousarray(replicates.totals[members].T, np.float64)
        reference = (
            question.first_reference(counts, given_sizes, restated) if isinstance(question, Abundance) else question
        )
        data = reference.counts(counts)
        tested = data.have_counts(self.min_counts)
        if not restated.is_compared.all():
            tested &= data.have_counts(1, restated.is_compared)
        if not tested.any():
            return None

        # The test is made on thinned counts if depth follows the contrast, and the estimates always on all of them.
        kept = depth_shares_along(restated.explained_logs(reference.sizes(counts)))
        _warn_of_heavy_thinning(kept)
        thinned = thin_columns(counts, kept)
        balanced = data if thinned is counts else reference.counts(thinned)
        regression = Regression.of(balanced, np.flatnonzero(tested), restated, self.n_jobs, self.label, subjects)
        if isinstance(question, Abundance):
            reference = question.final_reference(reference, regression)
            regression = replace(regression, data=reference.counts(thinned))
        return Fitted(regression, reference, counts, tested)

    def test(self, fitted: Fitted, replicates: Replicates, members: Ints) -> Answer | None:
        """Test and estimate; ``None`` if no feature's change can be estimated."""
        balanced, reference, counts, tested = fitted
        restated = balanced.restated
        tests = balanced.test()
        data = reference.counts(counts)
        regression = replace(balanced, data=data)
        changes = regression.estimate(tests)

        bursts = bursts_along(replicates, members, restated.explained_logs(replicates.n_cells[members]))
        if bursts is not None:
            tests = _no_surer_than_bursts(tests, regression, reference.bursts(bursts, counts.sum(axis=1))[tested])

        if not (is_estimable := changes.is_estimable).any():
            return None
        of_any_change = tests.log_pvalue[is_estimable]
        if self.threshold:
            tests = balanced.test_beyond(self.threshold, tests)
        tested = spread(is_estimable, tested, False)
        tests = Tests._make(figures[is_estimable] for figures in tests)
        changes = Changes._make(figures[is_estimable] for figures in changes)
        hits, misses = data.hits_and_misses()
        share = hits[tested] / np.minimum(hits + misses, replicates.depths[members].sum())[tested]
        concentration = 1.0 / (changes.dispersion * share * np.maximum(1.0 - share, 1e-12))
        return Answer(
            tested, hits, tests, changes, concentration, reference.name, reference.sizes(counts), of_any_change
        )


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


class Question(NamedTuple):
    """One contrast in one stratum, fitted."""

    keys: dict[str, str]
    hypothesis: Hypothesis
    replicates: Replicates
    #: The stratum's replicates, in the order of the model.
    members: Ints
    fitted: Fitted


class Stratum(NamedTuple):
    """The findings of one contrast in one stratum."""

    features: Findings
    tables: Findings | None
    replicates: pd.DataFrame
    hypothesis: Hypothesis


@dataclass(frozen=True)
class Analysis:
    """Everything that is asked, apart from the counts."""

    covariates: Covariates
    procedure: Procedure
    #: A library size for each row of the counts, or a factor for each count, if the user gave them.
    row_sizes: Floats | None
    correction: Correction

    def run(
        self, replicates: Replicates, conclude: Callable[[Question], R], *, side_by_side: bool = False
    ) -> tuple[list[R], pd.DataFrame]:
        """Return ``conclude`` of each contrast in each stratum that could be fitted, and a table of the others.

        Much of a small fit runs on one thread, so several are faster ``side_by_side``, if ``conclude`` allows that.
        """
        design = replicates.design
        subjects = self.covariates.subjects(replicates.first_rows)
        if design.samples is None and subjects is None and len(replicates.totals) >= _MANY_ROWS:
            logger.warning(
                "Each of the %s rows is taken as an independent replicate. If they are cells, name their donors with "
                "sample_key: otherwise differences between donors become discoveries.",
                f"{len(replicates.totals):,}",
            )
        hypotheses = build_hypotheses(self.covariates, replicates.first_rows)
        n_tested = max(len(hypothesis.contrast) for hypothesis in hypotheses.values())
        if self.procedure.threshold and n_tested > 1:
            raise ValueError(
                f"log2_threshold applies to one fold change, but {n_tested} coefficients are tested at once. Name two "
                "levels, or one coefficient, with contrast=."
            )
        working_bytes = self._require_memory(replicates, n_tested, has_subjects=subjects is not None)
        sizes = self._given_sizes(replicates)
        asked = list(itertools.product(range(design.n_strata), hypotheses))
        every_keys = [design.stratum_key(stratum) | ({"contrast": name} if name else {}) for stratum, name in asked]
        n_jobs = self.procedure.n_jobs
        n_at_once = max(min(n_jobs, len(asked), side_by_side * _SIDE_BY_SIDE_BYTES // working_bytes), 1)
        each = replace(self, procedure=replace(self.procedure, n_jobs=ceil_div(n_jobs, n_at_once)))

        def answer(number: int) -> R:
            (stratum, name), keys = asked[number], every_keys[number]
            before = _being_fitted.set(joined(keys))
            try:
                return conclude(each._fit(replicates, keys, hypotheses[name], stratum, subjects, sizes))
            except UntestableError as error:
                if name and design.within is None:
                    raise UntestableError(f"{name!r} cannot be tested. {error}") from None
                raise
            finally:
                _being_fitted.reset(before)

        with serial_blas():
            attempt = partial(design.attempt, answer)
            outcomes = map_tasks(attempt, range(len(asked)), n_jobs=n_at_once, label=self.procedure.label)
        return sort_out(every_keys, outcomes)

    def _require_memory(self, replicates: Replicates, n_tested: int, *, has_subjects: bool) -> int:
        """Refuse what cannot fit: the sums, the results, and the largest stratum's copies, whose bytes it returns."""
        question = self.procedure.question
        n_rows = len(question.matched.tree.parents) if isinstance(question, Clades) else replicates.totals.shape[1]
        largest = int(np.bincount(replicates.strata).max())
        # Subjects and factors for each count both take arrays of the counts' size.
        is_doubled = has_subjects or (self.row_sizes is not None and self.row_sizes.ndim == 2)
        working = _BYTES_PER_COUNT * largest * (3 if is_doubled else 1) + _BYTES_PER_COEFFICIENT * n_tested
        results = _BYTES_PER_RESULT * replicates.design.n_strata * len(self.covariates.contrasts)
        check_allocation(
            replicates.totals.nbytes + n_rows * (working + results),
            f"Regressing {n_rows:,} features on {len(replicates.totals):,} replicates",
            "If the rows are cells, sum them by donor with sample_key. Otherwise drop rare features with mask_var.",
        )
        return max(n_rows * working, 1)

    def _fit(
        self,
        replicates: Replicates,
        keys: dict[str, str],
        hypothesis: Hypothesis,
        stratum: int,
        subjects: Labels | None,
        sizes: Floats | None,
    ) -> Question:
        members = replicates.rows(stratum)
        if n_empty := len(replicates.rows(stratum, keep_empty=True)) - len(members):
            logger.warning("%d replicates have no counts and are left out.", n_empty)
        if not len(members):
            raise UntestableError("No replicate has counts.")
        hypothesis.require_levels(members)
        restated = _restate(hypothesis, members, is_stratum=replicates.design.within is not None)
        members = members[restated.order]
        repeated = _repeated_subjects(replicates, hypothesis, members, restated, subjects)
        if sizes is not None and not (sizes[members] > 0).all():
            raise _not_positive()
        fitted = self.procedure.fit(replicates, members, restated, None if sizes is None else sizes[members], repeated)
        if fitted is None:
            raise self._too_few_counts()
        return Question(keys, hypothesis, replicates, members, fitted)

    def _too_few_counts(self) -> UntestableError:
        return UntestableError(f"No feature has min_counts={self.procedure.min_counts} counts, and as many beside it.")

    def test_features(self, question: Question) -> Stratum:
        """Test each feature, and tabulate."""
        keys, hypothesis, replicates, members, fitted = question
        restated = fitted.regression.restated
        if (answer := self.procedure.test(fitted, replicates, members)) is None:
            raise self._too_few_counts()
        tested, n_counts, tests, changes = answer.tested, answer.n_counts, answer.tests, answer.changes

        errors = changes.standard_error
        if restated.model.n_tested == 1:
            errors = as_sure_as_the_test(changes.value, errors, answer.log_pvalue_of_any_change)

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
        if (subjects := fitted.regression.subjects) is not None:
            summary["n_subjects"] = len(subjects.sizes)
        elif self.covariates.formula is not None and self.covariates.formula.groupings:
            summary["n_subjects"] = len(members)
        tables = self._test_tables(keys, tests.log_pvalue, tested, n_counts)
        described = _describe(replicates, members, answer.sizes, keys)
        return Stratum(Findings(keys, columns, summary), tables, described, hypothesis)

    def _given_sizes(self, replicates: Replicates) -> Floats | None:
        """Add up the rows' sizes. One that is the same in all cells of every replicate is the replicate's own."""
        if self.row_sizes is None:
            return None
        used = np.flatnonzero(replicates.of_rows >= 0)
        codes = replicates.of_rows[used]
        sizes = self.row_sizes[used]
        if not (np.isfinite(sizes) & (sizes >= 0)).all():
            raise _not_positive()
        firsts = self.row_sizes[replicates.first_rows]
        if (sizes == firsts[codes]).all() and (sizes != sizes[0]).any():
            return firsts
        return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ sizes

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


def _not_positive() -> ValueError:
    return ValueError("The sizes given as normalize= must be positive numbers, with none missing.")


def _repeated_subjects(
    replicates: Replicates, hypothesis: Hypothesis, members: Ints, restated: Restated, subjects: Labels | None
) -> Subjects | None:
    """Return the subjects, if some have several replicates. Otherwise check that replicates can be independent."""
    samples = replicates.design.samples
    codes = np.arange(len(members)) if subjects is None else subjects.codes[members]
    if samples is not None and pd.Series(codes).groupby(replicates.samples[members]).nunique().max() > 1:
        require_independence(hypothesis, members, replicates.samples[members], restated, samples.source)
    if subjects is None:
        warn_of_own_courses(hypothesis, members, restated)
    if subjects is None or len(np.unique(codes)) == len(codes):
        return None
    repeated = Subjects(restated, codes, hypothesis._replace(contrast=restated.estimated).is_between(members, codes))
    repeated.require_enough(subjects.source)
    return repeated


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
    labels = np.array([*sides, sides[0] if len(sides) == 1 else (None, None)], object)
    return dict(zip(SIDES, labels.T[:, spread(reported, tested, -1)], strict=True))
