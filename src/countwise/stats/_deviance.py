"""Sums of the Dirichlet-multinomial contrast over samples, features and blocks of both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._core.arrays import Bools, Floats, Indices, Ints, MatrixLike, frozen
from .._core.checks import check_allocation, check_integer
from .._core.design.labels import Labels, LabelsLike, column_labels, row_labels
from .._core.docstrings import documented
from .._core.engine.block import Block
from .._core.numerics.jit import kernel
from ._dm.model import DevianceTerms, DMFit, prepare

#: The columns of the sums: the contrasts, the counts and, for blocks only, the contrasts without their signs.
CONTRAST, COUNTS, UNSIGNED = range(3)


@dataclass(frozen=True, eq=False)
class DMDeviance:
    """The result of :func:`dm_deviance`. :func:`countwise.tl.dm_deviance` describes the columns."""

    #: The deviance of each sample.
    by_sample: Floats
    #: The deviance of each feature.
    by_feature: Floats
    #: Whether each feature has any count.
    has_counts: Bools
    #: A row for each group of samples and group of features.
    blocks: pd.DataFrame

    def most_deviant(self, n_features: int) -> Bools:
        """Mark the features of largest deviance, among those with counts. Ties go to the earlier feature."""
        candidates = np.flatnonzero(self.has_counts)
        # In single precision, features with the same counts tie whatever the order in which blocks were summed.
        order = np.argsort(-self.by_feature[candidates].astype(np.float32), kind="stable")
        chosen = np.zeros(len(self.has_counts), bool)
        chosen[candidates[order[: check_integer("n_features", n_features)]]] = True
        return chosen


@documented
def dm_deviance(
    counts: MatrixLike,
    fit: DMFit,
    *,
    batch: LabelsLike | None = None,
    groupby: LabelsLike | None = None,
    feature_groupby: LabelsLike | None = None,
    n_jobs: int | None = None,
) -> DMDeviance:
    """Sum the Dirichlet-multinomial deviance over each sample, each feature, and blocks of both.

    :func:`countwise.tl.dm_deviance` describes the method and the other arguments.

    Parameters
    ----------
    fit
        The null, from :func:`fit_dm`.
    groupby, feature_groupby
        A label for each row, and for each column. An axis with no labels is the one group ``"all"``.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.pbmc().X
    >>> deviance = cw.stats.dm_deviance(counts, cw.stats.fit_dm(counts))
    >>> deviance.by_sample.shape, int(deviance.most_deviant(200).sum())
    ((700,), 200)
    """
    matrix, pi, codes = prepare(fit, counts, batch, "dm_deviance", n_jobs)
    groups = None if groupby is None else row_labels(groupby, "groupby", counts)
    feature_groups = None if feature_groupby is None else column_labels(feature_groupby, "feature_groupby", counts)
    rows, columns = (
        Labels(np.zeros(size, np.int64), ["all"], "") if labels is None else labels
        for labels, size in zip((groups, feature_groups), matrix.shape, strict=True)
    )
    # The spare last place on each axis takes the code -1.
    shape = (len(rows.names) + 1, len(columns.names) + 1, 3)
    what = f"A table of {shape[0] - 1:,} x {shape[1] - 1:,} blocks"
    check_allocation(24.0 * shape[0] * shape[1] * (matrix.n_jobs + 3), what, "Use coarser groups.")
    add = partial(_add_block, DevianceTerms(fit.alpha0, pi, root=False), columns.codes)
    (features, blocks), samples = matrix.scan(partial(_empty_sums, matrix.shape[1], shape), add, rows.codes, *codes)
    blocks = blocks[:-1, :-1].reshape(-1, 3)
    row_codes, column_codes = np.divmod(np.arange(len(blocks)), len(columns.names))
    table = {
        "group": pd.Categorical.from_codes(row_codes, pd.Index(rows.names, dtype=object)),
        "var_group": pd.Categorical.from_codes(column_codes, pd.Index(columns.names, dtype=object)),
        "deviance": 2 * blocks[:, CONTRAST],
        "unsigned_deviance": 2 * blocks[:, UNSIGNED],
        "n_counts": blocks[:, COUNTS].astype(np.int64),
        "n_samples": rows.sizes[row_codes],
        "n_features": columns.sizes[column_codes],
    }
    return DMDeviance(
        2 * np.concatenate(samples), 2 * features[:, CONTRAST], features[:, COUNTS] > 0, pd.DataFrame(table)
    )


def _empty_sums(n_features: int, shape: tuple[int, int, int]) -> tuple[Floats, Floats]:
    return np.zeros((n_features, 2)), np.zeros(shape)


def _add_block(
    contrast: DevianceTerms,
    column_codes: Ints,
    sums: tuple[Floats, Floats],
    block: Block,
    row_codes: Ints,
    *batch: Ints,
) -> Floats:
    values = np.empty(len(block.data))
    samples = np.empty(block.n_rows)
    contrast.fill(block, values, *batch)
    _add_contrasts(*block.arrays, values, frozen(row_codes), frozen(column_codes), samples, *sums)
    return samples


@kernel
def _add_contrasts(
    indptr: Ints,
    indices: Indices,
    counts: Ints,
    contrasts: Floats,
    row_codes: Ints,
    column_codes: Ints,
    samples: Floats,
    features: Floats,
    blocks: Floats,
) -> None:
    """Sum into ``samples`` (n_rows,), ``features`` (n_features, 2) and ``blocks`` (groups, feature groups, 3)."""
    for row in range(len(row_codes)):
        total = 0.0
        cells = blocks[row_codes[row]]
        for k in range(indptr[row], indptr[row + 1]):
            j = np.uint32(indices[k])
            value = contrasts[k]
            total += value
            features[j, CONTRAST] += value
            features[j, COUNTS] += counts[k]
            group = column_codes[j]
            cells[group, CONTRAST] += value
            cells[group, UNSIGNED] += abs(value)
            cells[group, COUNTS] += counts[k]
        samples[row] = total
