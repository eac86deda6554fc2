"""A regression from start to end: fit and test each stratum of the replicates."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Bools, Floats, Ints
from ..._core.checks import about
from ..._core.design.comparisons import UntestableError, sort_out
from ..._core.design.covariates import Covariates
from ..._core.design.replicates import Replicates
from ..._core.design.results import Findings, significance, spread
from ..._core.engine.threads import progress
from ..._core.numerics.pvalues import Correction, simes
from ..._core.numerics.shrinkage import as_sure_as_the_test, shrink
from .hypothesis import Hypothesis, state
from .model import Restated, restate
from .procedure import Procedure
from .references import Usage
from .subjects import require_independence

#: The columns that say what a fold change is of.
SIDES = ("numerator", "denominator")
#: From this many rows, with no samples named, they are likely to be cells.
_MANY_ROWS = 1000

logger = logging.getLogger("countwise")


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
        hypothesis = state(self.covariates, replicates.first_rows)
        outcomes = []
        with progress(design.n_strata, self.procedure.label) as advance:
            for stratum in range(design.n_strata):
                outcomes.append(design.attempt(partial(self._test, replicates, hypothesis), stratum))
                advance(1)
        return sort_out([design.stratum_key(stratum) for stratum in range(design.n_strata)], outcomes)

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
    totals = replicates.totals[members].sum(axis=1)
    columns = {"row": replicates.first_rows[members], "n_rows": replicates.n_cells[members], "n_counts": totals}
    return pd.DataFrame({**keys, **columns, "library_size": sizes}).sort_values("row")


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
