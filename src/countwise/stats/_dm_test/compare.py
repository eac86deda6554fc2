"""Test every feature in every comparison."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from ..._core.arrays import Bools, Floats
from ..._core.checks import check_allocation, check_choice, check_integer, listing
from ..._core.design.choices import DMTestNull
from ..._core.design.comparisons import Comparison, Design, joined, sort_out
from ..._core.design.counting import log_counting_tail
from ..._core.design.replicates import sum_replicates
from ..._core.design.results import Findings, significance
from ..._core.engine.matrix import Matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.concentration import check_alpha0
from ..._core.numerics.jit import kernel
from ..._core.numerics.pvalues import Correction, rising_order
from .contrasts import Evidence, describe, log_mean_z
from .pairs import log_sign_flip_tail
from .replicates import compare_replicates
from .rows import compare_rows
from .tail import log_tail

#: The level at which a comparison is judged too small to make a discovery.
_USUAL_LEVEL = 0.05

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Options:
    """The user's choices, checked."""

    null: DMTestNull
    min_counts: int
    alpha0: float | None
    correction: Correction

    def __post_init__(self) -> None:
        check_choice("null", self.null, DMTestNull)
        check_choice("correction", self.correction, Correction)
        check_integer("min_counts", self.min_counts, 0)
        if self.alpha0 is not None:
            object.__setattr__(self, "alpha0", check_alpha0(self.alpha0))


def compare_groups(matrix: Matrix, design: Design, options: Options) -> tuple[list[Findings], pd.DataFrame]:
    """Return the findings of each comparison, with features by falling score, and a table of those skipped."""
    comparisons = design.comparisons
    check_allocation(
        len(comparisons) * matrix.shape[1] * (160 + 48 * matrix.n_jobs),
        f"Making {len(comparisons):,} comparisons of {design.groups.source}",
        "Check that it holds groups, or test some of them at a time with groups=[...].",
    )
    conclude = partial(_conclude, design, options)
    if design.samples is None:
        outcomes = compare_rows(matrix, design, options.alpha0, conclude)
    else:
        replicates = sum_replicates(matrix, design)

        def compare(comparison: Comparison) -> Findings:
            return conclude(comparison, compare_replicates(replicates, comparison, options.alpha0))

        outcomes = map_tasks(partial(design.attempt, compare), comparisons, n_jobs=matrix.n_jobs, label="dm_test")
    findings, skipped = sort_out([design.keys(comparison) for comparison in comparisons], outcomes)
    _warn(findings, options.min_counts)
    return findings, skipped


def _conclude(design: Design, options: Options, comparison: Comparison, evidence: Evidence) -> Findings:
    described = describe(evidence)
    tested = described.n_counts >= max(options.min_counts, 1)
    if options.null == "permutation":
        z, tail = _permutation_tail(evidence, tested)
        log_floor = evidence.cumulants.log_floor()
    else:
        z = log_mean_z(evidence, evidence.alpha0 if options.null == "dm" else math.inf)[tested]
        tail = log_ndtr(-np.abs(z))
        log_floor = -math.inf
    score, log_pvalues = _two_sided(z, tail, log_floor, described.pooled_change, tested)
    columns = {
        "score": score,
        "log2_fold_change": described.shrunk_change,
        "log2_fold_change_pooled": described.pooled_change,
        **significance(log_pvalues, tested, options.correction),
        "n_counts": described.n_counts,
        "fraction_group": described.fraction_group,
        "fraction_reference": described.fraction_reference,
    }
    summary = {
        "n_group": len(evidence.group.depths),
        "n_reference": len(evidence.others.depths),
        "n_pairs": evidence.n_pairs,
        "n_tested": len(z),
        "alpha0": evidence.alpha0,
        "linear_score": False,
        "min_pvalue": math.exp(log_floor),
    }
    return Findings(design.keys(comparison), columns, summary, rising_order(-score))


@kernel
def _two_sided(z: Floats, tail: Floats, log_floor: float, changes: Floats, tested: Bools) -> tuple[Floats, Floats]:
    """Return the score of every feature, and the log p-value of the ``tested``, whose ``z`` and ``tail`` are given."""
    scores = np.zeros(len(tested))
    log_pvalues = np.empty(len(z))
    for place, feature in enumerate(np.flatnonzero(tested)):
        # Most samples can lean one way while a few outliers pull the pooled share the other. That is no clear change.
        agrees = z[place] * changes[feature] > 0
        scores[feature] = z[place] if agrees else 0.0
        log_pvalues[place] = min(max(tail[place] + math.log(2.0), log_floor), 0.0) if agrees else 0.0
    return scores, log_pvalues


def _permutation_tail(evidence: Evidence, tested: Bools) -> tuple[Floats, Floats]:
    """Return the tested features' z, and the log-probability beyond it on its own side."""
    z, skewness = evidence.cumulants.standardised(tested)
    if evidence.pair_terms is None:
        tail = log_tail(z, skewness, evidence.cumulants.dimension)
    else:
        tail = log_sign_flip_tail(evidence.pair_terms[tested])
    if evidence.counting is not None:
        observed, total, expected = (values[tested] for values in evidence.counting)
        tail = np.maximum(tail, log_counting_tail(observed, total, expected, z > 0))
    return z, tail


def _warn(findings: list[Findings], min_counts: int) -> None:
    if untested := [joined(part.keys) for part in findings if not part.summary["n_tested"]]:
        logger.warning("No feature was tested for %s: none has min_counts=%d counts.", listing(untested), min_counts)
    small = [
        part
        for part in findings
        if part.summary["min_pvalue"] * part.summary["n_tested"] > _USUAL_LEVEL
        and part.columns["pvalue_adj"].min() > _USUAL_LEVEL
    ]
    if small:
        worst = max(small, key=lambda part: part.summary["min_pvalue"])
        logger.warning(
            "dm_test found nothing for %s, where there are too few samples for a permutation test to single out a "
            "feature. With %d against %d, no p-value of %r can be below %.2g. countwise.tl.dm_regression works with "
            "few replicates, and countwise.tl.clipper even with two against one.",
            listing(joined(part.keys) for part in small),
            worst.summary["n_group"],
            worst.summary["n_reference"],
            joined(worst.keys),
            worst.summary["min_pvalue"],
        )
