"""Test every feature in every comparison."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.special import log_ndtr

from ..._core.arrays import Array
from ..._core.checks import check_choice, check_fits, check_integer, listing
from ..._core.concentration import check_alpha0
from ..._core.labels import Labels
from ..._core.matrix import Matrix
from ..._core.pvalues import Correction, adjust, neg_log10
from . import designs
from .contrasts import log_mean_z, pooled_fold_change, shrunk_fold_change
from .pairs import log_sign_flip_tail
from .permutation import log_tail

Null: TypeAlias = Literal["permutation", "dm", "multinomial"]

#: The level at which a comparison is judged too small to make a discovery.
_USUAL_LEVEL = 0.05

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class GroupTest:
    """One group's tests: ``features`` maps a column's name to its values, and ``summary`` holds single numbers."""

    group: str
    features: dict[str, Array]
    summary: dict[str, Any]


def compare_groups(
    matrix: Matrix,
    labels: Labels,
    targets: Sequence[int],
    reference: int | None,
    *,
    samples: Labels | None,
    null: Null,
    min_counts: int,
    alpha0: float | None,
    correction: Correction,
) -> list[GroupTest]:
    """Test the features of each target group against the reference group, or the rest if that is ``None``."""
    check_choice("null", null, Null)
    check_choice("correction", correction, Correction)
    min_counts = check_integer("min_counts", min_counts, 0)
    alpha0 = None if alpha0 is None else check_alpha0(alpha0)
    check_fits(
        len(targets) * matrix.shape[1] * (250 + 64 * matrix.n_jobs),
        f"Testing the {len(targets):,} groups of {labels.source}",
        "Check that it holds groups, or test some of them at a time with groups=[...].",
    )
    if samples is not None:
        comparisons = designs.between_replicates(matrix, labels, samples, targets, reference, alpha0)
    elif reference is not None:
        comparisons = designs.against_reference(matrix, labels, targets, reference, alpha0)
    else:
        comparisons = designs.against_rest(matrix, labels, targets, alpha0)
    tests = [
        _test(labels.names[target], comparison, null, min_counts, correction)
        for target, comparison in zip(targets, comparisons, strict=True)
    ]
    _warn(tests, min_counts)
    return tests


def _test(name: str, comparison: designs.Comparison, null: Null, min_counts: int, correction: Correction) -> GroupTest:
    group, others, pi = comparison.group, comparison.others, comparison.pool.pi
    n_counts = group.n_counts + others.n_counts
    tested = n_counts >= max(min_counts, 1)
    if null == "permutation":
        z, skewness = comparison.cumulants.standardised()
        z, log_floor = z[tested], comparison.cumulants.log_floor()
        terms = comparison.pair_terms
        tail = log_tail(z, skewness[tested]) if terms is None else log_sign_flip_tail(terms[tested])
    else:
        z = log_mean_z(group, others, pi, comparison.pool.alpha0 if null == "dm" else math.inf)[tested]
        tail, log_floor = log_ndtr(-np.abs(z)), -math.inf
    log_pvalues = np.clip(tail + math.log(2.0), log_floor, 0.0)
    pvalues = np.exp(log_pvalues)

    def spread(values: Array, untested: float) -> Array:
        full = np.full(len(tested), untested)
        full[tested] = values
        return full

    features = {
        "score": spread(z, 0.0),
        "log2_fold_change": shrunk_fold_change(group, others, pi),
        "log2_fold_change_pooled": pooled_fold_change(group, others),
        "pvalue": spread(pvalues, 1.0),
        "pvalue_adj": spread(adjust(pvalues, correction), 1.0),
        "neg_log10_pvalue": spread(neg_log10(log_pvalues), 0.0),
        "tested": tested,
        "n_counts": n_counts.astype(np.int64),
        "fraction_group": group.n_nonzero / group.n_samples,
        "fraction_reference": others.n_nonzero / others.n_samples,
    }
    summary = {
        "n_group": int(group.n_samples),
        "n_reference": int(others.n_samples),
        "n_pairs": comparison.n_pairs,
        "n_tested": len(pvalues),
        "alpha0": comparison.pool.alpha0,
        "linear_score": comparison.pool.linear and null == "permutation",
        "min_pvalue": math.exp(log_floor),
    }
    return GroupTest(name, features, summary)


def _warn(tests: list[GroupTest], min_counts: int) -> None:
    if untested := [test.group for test in tests if not test.summary["n_tested"]]:
        logger.warning("No feature was tested for %s: none has min_counts=%d counts.", listing(untested), min_counts)
    small = [test for test in tests if test.summary["min_pvalue"] * test.summary["n_tested"] > _USUAL_LEVEL]
    if small:
        worst = max(small, key=lambda test: test.summary["min_pvalue"])
        logger.warning(
            "There are too few samples for a permutation test to single out a feature of %s. With %d against %d, "
            "no p-value of %r can be below %.2g. countwise.tl.clipper controls the FDR with few replicates.",
            listing(test.group for test in small),
            worst.summary["n_group"],
            worst.summary["n_reference"],
            worst.group,
            worst.summary["min_pvalue"],
        )
