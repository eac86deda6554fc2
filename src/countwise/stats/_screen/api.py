"""The test of a screen's genes, on arrays."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Bools, Floats
from ..._core.checks import check_choice
from ..._core.design.labels import Labels
from ..._core.design.results import Findings, feature_table, significance, spread
from ..._core.numerics.pvalues import Correction
from .genes import FEWEST_IN_POOL, Guides, against_controls, against_other_genes, n_beside_largest

#: Controls are suspect if this share of the other guides lies on one side of their median.
_LOPSIDED = 0.7
#: The other genes are no stand-in for controls if this share of the guides had to be set aside.
_MANY_CHANGED = 0.15

logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class ScreenTestResult:
    """The result of :func:`screen_test`. :func:`countwise.tl.screen_test` describes the columns."""

    #: A row for each gene that is not made of controls, named in the column ``feature``.
    results: pd.DataFrame
    #: The number of guides that the genes were ranked against.
    n_pool: int
    #: Their median log2 fold change, from which the genes' are measured.
    baseline: float


def screen_test(
    log2_fold_changes: ArrayLike,
    genes: ArrayLike | Labels,
    *,
    controls: ArrayLike | None = None,
    abundance: ArrayLike | None = None,
    correction: Correction = "bh",
) -> ScreenTestResult:
    """Find the genes whose guides are depleted or enriched, from a fold change for each guide.

    This is :func:`countwise.tl.screen_test` for arrays; the method is described there. All arrays list the guides in
    the same order.

    Parameters
    ----------
    log2_fold_changes
        One for each guide. A guide with NaN is left out.
    genes
        Each guide's gene. A guide with no label is left out, unless it is a control.
    controls
        True for the control guides, of which at least 20 are needed. By default the other genes' guides stand in.
    abundance
        Anything that rises with a guide's counts, such as their total. The fold changes of scarce guides are then
        scaled down to the noise of the others.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested genes, for each direction apart.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> changes = np.random.default_rng(0).normal(0, 0.5, 2000)
    >>> changes[:12] -= 3
    >>> genes = cw.stats.screen_test(changes, np.arange(2000) // 4).results
    >>> genes["feature"][genes["pvalue_adj"] <= 0.05].tolist()
    ['0', '1', '2']
    """
    check_choice("correction", correction, Correction)
    labels = genes if isinstance(genes, Labels) else Labels.of(genes, "genes")
    changes = _numbers(log2_fold_changes, "log2_fold_changes", labels)
    is_control = _controls(controls, labels)
    is_targeting = (labels.codes >= 0) & ~is_control
    used = ~np.isnan(changes) & (is_targeting | is_control)
    n_guides = np.bincount(labels.codes[used & is_targeting], minlength=len(labels.names))
    tested = n_guides > 0
    if not tested.any():
        raise ValueError(f"No gene of {labels.source} has a guide that has a fold change and is not a control.")
    numbers = np.cumsum(tested) - 1
    guides = Guides(
        changes[used],
        np.where(is_targeting, numbers[labels.codes], -1)[used],
        None if abundance is None else _abundance(abundance, labels, used),
    )

    if controls is None:
        _check_other_genes(guides)
        found = against_other_genes(guides, correction)
        _warn_if_many_changed(found.pool)
    else:
        _check_controls(guides)
        found = against_controls(guides, correction)

    columns = {
        "log2_fold_change": spread(found.log2_fold_change, tested, np.nan),
        "statistic": spread(found.statistic, tested, 0.0),
        **significance(found.log_pvalues, tested, correction),
        "pvalue_adj": spread(found.pvalue_adj, tested, 1.0),
        "n_guides": n_guides,
    }
    is_listed = np.bincount(labels.codes[is_targeting], minlength=len(labels.names)) > 0
    listed = Findings({}, {name: values[is_listed] for name, values in columns.items()}, {})
    results = feature_table([listed], pd.Index(labels.names)[is_listed])
    return ScreenTestResult(results, int(found.pool.sum()), float(np.median(guides.changes[found.pool])))


def _check_length(values: Array, name: str, genes: Labels) -> None:
    if values.shape != genes.codes.shape:
        raise ValueError(
            f"{name} must have one value for each of the {len(genes.codes):,} guides, but has shape {values.shape}."
        )


def _numbers(values: ArrayLike, name: str, genes: Labels) -> Floats:
    try:
        numbers = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None
    _check_length(numbers, name, genes)
    if np.isinf(numbers).any():
        raise ValueError(
            f"{name} is infinite for guide {np.isinf(numbers).argmax()}. Add a pseudocount before the log."
        )
    return numbers


def _abundance(values: ArrayLike, genes: Labels, used: Bools) -> Floats:
    abundance = _numbers(values, "abundance", genes)
    if (missing := np.isnan(abundance) & used).any():
        raise ValueError(f"abundance is missing for guide {missing.argmax()}, which has a fold change.")
    return abundance[used]


def _controls(controls: ArrayLike | None, genes: Labels) -> Bools:
    if controls is None:
        return np.zeros(len(genes.codes), bool)
    mask = np.asarray(controls)
    if mask.dtype != bool:
        raise ValueError(f"controls must be True for the control guides and else False, but has dtype {mask.dtype}.")
    _check_length(mask, "controls", genes)
    return mask


def _check_other_genes(guides: Guides) -> None:
    if (n_others := n_beside_largest(guides.genes)) < FEWEST_IN_POOL:
        raise ValueError(
            f"A gene is ranked against the guides of other genes, and needs at least {FEWEST_IN_POOL} of them. "
            f"The largest gene has only {n_others} beside it."
        )


def _warn_if_many_changed(pool: Bools) -> None:
    if (share := np.mean(~pool)) > _MANY_CHANGED:
        logger.warning(
            "%.0f%% of the guides belong to genes that clearly changed. Ranking a gene against the others assumes "
            "that most did not, or unchanged genes are called in the opposite direction. Name some controls.",
            100 * share,
        )


def _check_controls(guides: Guides) -> None:
    is_control = guides.genes < 0
    if is_control.sum() < FEWEST_IN_POOL:
        raise ValueError(
            f"Only {is_control.sum()} control guides have a fold change, and at least {FEWEST_IN_POOL} are needed. "
            "Leave controls out to rank each gene against the others."
        )
    sides = np.sign(guides.changes[~is_control] - np.median(guides.changes[is_control]))
    for side, word in ((-1, "below"), (1, "above")):
        if (share := np.mean(sides == side)) > _LOPSIDED:
            logger.warning(
                "%.0f%% of the targeting guides are %s the controls' median. Unless most genes do have an effect, "
                "the controls are unlike the other guides, as those that cut nowhere can be, and genes are called "
                "for that alone. Use controls that cut, or leave controls out.",
                100 * share,
                word,
            )
