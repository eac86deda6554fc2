"""How well each table's contrast of the samples agrees with what is known about them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.arrays import Floats, MatrixLike
from ..._core.checks import listing
from ..._core.design.choices import Group
from ..._core.design.labels import Labels
from .tables import reciprocal


def oasis_agreement(c: MatrixLike, groupby: ArrayLike, *, group: Group = None) -> Floats:
    """Return for each table the absolute cosine between the signs of its contrast and two groups of samples.

    :func:`countwise.get.table_agreement` describes the measure.

    Parameters
    ----------
    c
        Samples x tables, dense or sparse, as in the result of :func:`oasis_tables`.
    groupby
        A label or a number for each sample. Numbers are split at their median, and missing values are left out.
    group
        The label to set against all others. It is needed if there are more than two.

    Examples
    --------
    >>> import countwise as cw
    >>> c = [[0.5, 0.5], [0.5, -0.5], [-0.5, 0.5], [-0.5, -0.5]]
    >>> cw.stats.oasis_agreement(c, ["a", "a", "b", "b"]).tolist()
    [1.0, 0.0]
    """
    sides = _sides(groupby, group)
    signs = sparse.csr_matrix(c).sign() if sparse.issparse(c) else np.sign(np.asarray(c))
    if signs.ndim != 2 or signs.shape[0] != len(sides):
        raise ValueError(f"c must have a row for each of the {len(sides):,} samples, but has shape {signs.shape}.")
    is_known = np.abs(sides)
    n_in_table = is_known @ abs(signs)
    return np.abs(sides @ signs) * reciprocal(np.sqrt(n_in_table * is_known.sum()))


def _sides(groupby: ArrayLike, group: Group) -> Floats:
    """Return +1 or -1 for each sample, and 0 where its value is missing."""
    labels = Labels.of(groupby, "groupby")
    column = pd.Series(groupby)
    if len(labels.names) < 2:
        raise ValueError(f"Agreement needs two groups, but groupby holds only {listing(labels.names)}.")
    if group is not None:
        is_high = labels.codes == labels.code(group, "group")
    elif len(labels.names) == 2:
        is_high = labels.codes == 1
    elif column.dtype.kind in "iufmM":
        # The codes rise with the values. If the median is the largest value, it is the high side.
        median = np.median(labels.codes[labels.codes >= 0])
        is_high = labels.codes > min(median, len(labels.names) - 2)
    else:
        raise ValueError(
            f"A contrast has two sides, but groupby holds {listing(labels.names)}. Name one as group, to set it "
            "against the rest."
        )
    return np.where(is_high, 1.0, -1.0) * (labels.codes >= 0)
