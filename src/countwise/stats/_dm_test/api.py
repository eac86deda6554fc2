"""The test of groups, on arrays: from each comparison's evidence to its p-values and fold changes."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from ..._core.arrays import Bools, Floats, Ints, MatrixLike
from ..._core.checks import check_allocation, check_choice, check_integer, listing
from ..._core.design.choices import DMTestNull, Group, Groups
from ..._core.design.comparisons import REST, Comparison, Design, joined, sort_out
from ..._core.design.depth import log_counting_tail
from ..._core.design.labels import LabelsLike, row_labels
from ..._core.design.replicates import sum_replicates
from ..._core.design.results import Findings, feature_table, significance, spread, summary_table
from ..._core.docstrings import documented
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.concentration import check_alpha0
from ..._core.numerics.jit import kernel
from ..._core.numerics.pvalues import Correction, rising_order
from ..._core.numerics.special import lane_log
from .permutation import log_sign_flip_tail, log_tail
from .replicates import compare_replicates
from .rows import Evidence, compare_rows

#: The level at which a comparison is judged too small to make a discovery.
_USUAL_LEVEL = 0.05

_PER_LOG_TWO = 1.0 / math.log(2.0)

logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class DMTestResult:
    """The result of :func:`dm_test`. :func:`countwise.tl.dm_test` describes the columns."""

    #: A row for each comparison and feature, by falling ``score`` within a comparison.
    results: pd.DataFrame
    #: A row for each comparison.
    comparisons: pd.DataFrame
    #: The comparisons of ``within`` or ``batch`` that could not be made, each with its ``reason``.
    skipped: pd.DataFrame
    #: The name of the reference group, or ``None`` for all other groups together.
    reference: str | None


@documented
def dm_test(
    counts: MatrixLike,
    groupby: LabelsLike,
    *,
    groups: Groups = "all",
    reference: Group = REST,
    samples: LabelsLike | None = None,
    paired: bool | None = None,
    within: LabelsLike | None = None,
    batch: LabelsLike | None = None,
    null: DMTestNull = "permutation",
    min_counts: int = 20,
    alpha0: float | None = None,
    correction: Correction = "bh",
    n_jobs: int | None = None,
) -> DMTestResult:
    """Find the features whose share of the counts differs between groups, whatever the groups' depths.

    This is :func:`countwise.tl.dm_test` for a matrix and labels; the method and the other arguments are described
    there.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array. Features are named by a DataFrame's columns,
        and otherwise by their numbers.
    groupby
        The group of each row.
    within
        A label for each row, such as its cell type. The comparisons are made inside each.
    batch
        The batch of each row. Rows are compared only within their batch.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> found = cw.stats.dm_test(adata.to_df(), adata.obs["cell_type"], groups="CD19+ B")
    >>> found.results["feature"][0]
    'CD79A'
    """
    check_choice("null", null, DMTestNull)
    check_choice("correction", correction, Correction)
    check_integer("min_counts", min_counts, 0)
    alpha0 = None if alpha0 is None else check_alpha0(alpha0)
    if batch is not None:
        _check_batches_apply(samples is not None, null)
    matrix = as_matrix(counts, "dm_test", n_jobs=n_jobs)
    design = Design.of_groups(
        row_labels(groupby, "groupby", counts),
        groups,
        reference,
        samples=None if samples is None else row_labels(samples, "samples", counts),
        within=None if within is None else row_labels(within, "within", counts),
        batches=None if batch is None else row_labels(batch, "batch", counts),
        paired=paired,
    )
    findings, skipped = _compare(matrix, design, alpha0, partial(_conclude, design, null, min_counts, correction))
    _warn(findings, min_counts)
    comparisons = summary_table(findings, "group")
    baseline = None if design.reference is None else design.reference_name
    results = feature_table(findings, matrix.feature_names, n_jobs=matrix.n_jobs)
    return DMTestResult(results, comparisons, skipped, baseline)


def _check_batches_apply(has_samples: bool, null: DMTestNull) -> None:
    if has_samples:
        raise ValueError(
            "dm_test takes batches or samples (batch_key or sample_key), but not both. If each sample is on both sides "
            "and in one batch, its pairing already removes the batch: leave the batches out. Otherwise use "
            "countwise.tl.dm_regression with a design such as '~ batch + condition' and sample_key."
        )
    if null != "permutation":
        raise ValueError(
            f"null={null!r} has one composition for all samples, and so cannot compare within batches. Use "
            "null='permutation', or countwise.tl.dm_regression with a design such as '~ batch + condition'."
        )


def _compare(
    matrix: Matrix, design: Design, alpha0: float | None, conclude: Callable[[Comparison, Evidence], Findings]
) -> tuple[list[Findings], pd.DataFrame]:
    """Return the findings of each comparison, and a table of those skipped."""
    comparisons = design.comparisons
    check_allocation(
        len(comparisons) * matrix.shape[1] * ((160 if design.batches is None else 224) + 48 * matrix.n_jobs),
        f"Making {len(comparisons):,} comparisons of {design.groups.source}",
        "Check that it holds groups, or test some of them at a time with groups=[...].",
    )
    if design.samples is None:
        outcomes = compare_rows(matrix, design, alpha0, conclude)
    else:
        replicates = sum_replicates(matrix, design)

        def compare(comparison: Comparison) -> Findings:
            return conclude(comparison, compare_replicates(replicates, comparison, alpha0))

        outcomes = map_tasks(partial(design.attempt, compare), comparisons, n_jobs=matrix.n_jobs, label="dm_test")
    return sort_out([design.keys(comparison) for comparison in comparisons], outcomes)


def _conclude(
    design: Design,
    null: DMTestNull,
    min_counts: int,
    correction: Correction,
    comparison: Comparison,
    evidence: Evidence,
) -> Findings:
    """Test and describe every feature, and list them by falling score."""
    group, others = evidence.group, evidence.others
    n_counts = (group.n_counts + others.n_counts).astype(np.int64)
    depths = (group.total_depth, others.total_depth)
    mean_depth = sum(depths) / (len(group.depths) + len(others.depths))
    shrunk_change, pooled_change = _fold_changes(
        group.shares, others.shares, n_counts, depths, mean_depth, evidence.alpha0
    )
    tested = n_counts >= max(min_counts, 1)
    if null == "permutation":
        z, tail = _permutation_tail(evidence, tested)
        log_floor = evidence.cumulants.log_floor()
    else:
        z = _log_mean_z(evidence, evidence.alpha0 if null == "dm" else math.inf)[tested]
        tail = log_ndtr(-np.abs(z))
        log_floor = -math.inf
    # Most samples can lean one way while a few outliers pull the pooled share the other. That is no clear change.
    agrees = z * pooled_change.compress(tested) > 0
    score = spread(np.where(agrees, z, 0.0), tested, 0.0)
    log_pvalues = np.where(agrees, np.maximum(tail + math.log(2.0), log_floor), 0.0)
    columns = {
        "score": score,
        "log2_fold_change": shrunk_change,
        "log2_fold_change_pooled": pooled_change,
        **significance(log_pvalues, tested, correction),
        "n_counts": n_counts,
        "fraction_group": group.n_nonzero / len(group.depths),
        "fraction_reference": others.n_nonzero / len(others.depths),
    }
    summary = {
        "n_group": len(group.depths),
        "n_reference": len(others.depths),
        "n_pairs": evidence.n_pairs,
        "n_tested": len(z),
        "alpha0": evidence.alpha0,
        "linear_score": False,
        "min_pvalue": math.exp(log_floor),
    }
    return Findings(design.keys(comparison), columns, summary, rising_order(-score))


def _permutation_tail(evidence: Evidence, tested: Bools) -> tuple[Floats, Floats]:
    """Return the tested features' z, and the log-probability beyond it on its own side."""
    z, skewness = evidence.cumulants.standardised(tested)
    if evidence.pair_terms is None:
        tail = log_tail(z, skewness, evidence.cumulants.dimension)
    else:
        tail = log_sign_flip_tail(evidence.pair_terms[tested])
    if evidence.counting is not None:
        observed, total, expected = evidence.counting[:, tested]
        tail = np.maximum(tail, log_counting_tail(observed, total, expected, z > 0))
    return z, tail


@kernel
def _fold_changes(
    shares: Floats, other_shares: Floats, n_counts: Ints, depths: tuple[int, int], mean_depth: float, alpha0: float
) -> tuple[Floats, Floats]:
    """Return the shrunk and the pooled log2 ratios of the sides' compositions, given their total ``depths``.

    The shrunk one is that of the posterior compositions (x + alpha0 pi) / (n + alpha0), and 0 for no counts. It takes
    both sides at the mean depth: at their own, the shallower would be pulled harder towards pi, which can reverse the
    sign.

    The pooled one adds one count, shared out in proportion to depth. A small side gets almost none of it, so a side
    that lacks the feature has at least half a count of its own, though never over half of the other side's share.
    """
    kept = mean_depth / (mean_depth + alpha0)
    pulled = 1.0 / (1.0 + mean_depth / alpha0)
    depth, other_depth = depths
    one_count = 1.0 / (depth + other_depth)
    shrunk = np.empty(len(shares))
    pooled = np.empty(len(shares))
    for feature in range(len(shares)):
        share = shares[feature]
        other_share = other_shares[feature]
        prior = pulled * n_counts[feature] * one_count if n_counts[feature] > 0 else 1.0
        shrunk[feature] = (kept * share + prior) / (kept * other_share + prior)
        floor = (share == 0) * 0.5 * min(1.0 / depth, other_share)
        other_floor = (other_share == 0) * 0.5 * min(1.0 / other_depth, share)
        pooled[feature] = max(share + one_count, floor) / max(other_share + one_count, other_floor)
    for ratios in (shrunk, pooled):
        for feature in range(len(ratios)):
            ratios[feature] = lane_log(ratios[feature]) * _PER_LOG_TWO
    return shrunk, pooled


def _log_mean_z(evidence: Evidence, alpha0: float) -> Floats:
    """Return the difference of log mean compositions over its standard error, by the delta method.

    A count has the variance n pi (1 - pi) (n + alpha0) / (1 + alpha0).
    """
    n_counts = evidence.group.n_counts + evidence.others.n_counts
    pi = n_counts / n_counts.sum()
    informative = (pi > 0) & (pi < 1)
    pi = np.where(informative, pi, 0.5)
    contrast = np.zeros(len(pi))
    variance = 0.0
    for sign, side in ((1, evidence.group), (-1, evidence.others)):
        depth = float(side.total_depth)
        squares = float(np.square(side.depths, dtype=np.float64).sum())
        # Half a count stands in for none, but never so much that an absent feature would seem raised.
        count = np.where(side.n_counts > 0, side.n_counts, 0.5 * np.minimum(pi * depth, 1.0))
        contrast += sign * np.log(count / depth)
        of_side = depth if math.isinf(alpha0) else (squares + alpha0 * depth) / (1 + alpha0)
        variance += of_side / depth**2
    return np.where(informative, contrast / np.sqrt(variance * (1 - pi) / pi), 0.0)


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
