"""The V test of each group of samples, with one table of results."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.arrays import Floats, MatrixLike, Seed
from ..._core.checks import check_choice, listing
from ..._core.design.choices import VTestMethod
from ..._core.design.labels import Labels, LabelsLike, row_labels
from ..._core.design.results import spread
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.pvalues import Correction, adjust
from .features import block_codes, v_test_groups
from .options import Options
from .result import VTestResult

_MEASURES = ("z_score", "null_mean", "null_sd", "n_samples", "n_blocks")

logger = logging.getLogger("countwise")


@dataclass(frozen=True, eq=False)
class VTestWithinResult:
    """The result of :func:`v_test_within`. :func:`countwise.tl.exchangeability_test` describes the columns."""

    #: A row for each group.
    results: pd.DataFrame
    #: For each group, a histogram of V under the null.
    null_probabilities: Floats
    #: The edges of its bins.
    null_edges: Floats


def v_test_within(
    X: MatrixLike,
    within: LabelsLike | None,
    blocks: ArrayLike | None = None,
    *,
    power: float = 2,
    method: VTestMethod = "auto",
    n_perms: int = 1000,
    unbiased: bool = False,
    correction: Correction = "bh",
    max_hours: float = 1.0,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> VTestWithinResult:
    """Test each group of samples for structure with :func:`v_test`, and correct across the groups.

    :func:`countwise.tl.exchangeability_test` describes the method and the other arguments.

    Parameters
    ----------
    X
        Finite values, samples x features, as :func:`v_test` takes them.
    within
        A label for each row; rows with none are left out. ``None`` makes the one group ``"all"``.
    blocks
        A label for each feature. Features with the same label are permuted together.

    Examples
    --------
    >>> import countwise as cw
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(120, 200))
    >>> X[:30] += 1
    >>> results = cw.stats.v_test_within(X, ["mixed"] * 60 + ["pure"] * 60).results
    >>> (results["pvalue_adj"] < 0.001).to_dict()
    {'mixed': True, 'pure': False}
    """
    options = Options.of(method, n_perms, unbiased, max_hours, rng)
    check_choice("correction", correction, Correction)
    matrix = as_matrix(X, "v_test_within", domain="real", n_jobs=n_jobs)
    n_samples, n_features = matrix.shape
    options.check_samples(n_samples)
    groups = Labels(np.zeros(n_samples, np.int64), ["all"], "") if within is None else row_labels(within, "within", X)
    if not groups.names:
        raise ValueError("within gives no groups: every label is missing.")
    codes = None if blocks is None else block_codes(blocks, n_features)
    results = v_test_groups(matrix, groups.codes, len(groups.names), codes, power, options)
    probabilities, edges = map(np.array, zip(*(result.null_histogram() for result in results), strict=True))
    return VTestWithinResult(_table(results, groups.names, correction), probabilities, edges)


def _table(results: list[VTestResult], names: list[str], correction: Correction) -> pd.DataFrame:
    fields = ("statistic", "pvalue", "neg_log10_pvalue", "method", *_MEASURES)
    table = pd.DataFrame({name: [getattr(result, name) for result in results] for name in fields}, index=names)
    tested = table["n_blocks"].to_numpy() > 1
    if not tested.all():
        logger.warning(
            "Not tested (p = 1), for too few samples or under two blocks of features that vary: %s.",
            listing(table.index[~tested]),
        )
    adjusted = spread(adjust(table["pvalue"].to_numpy()[tested], correction), tested, 1.0)
    table.insert(2, "pvalue_adj", adjusted)
    return table.astype({"method": "category"})
