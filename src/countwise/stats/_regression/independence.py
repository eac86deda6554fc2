"""Refuse a design in which the replicates of one subject would count as independent evidence on the contrast.

Without ``(1 | subject)``, replicates are taken for independent. So a design that splits a subject is asked: if all
variation were of a kind that a subject's replicates share, would the F test keep its level? The answer needs no counts.
"""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import fdtrc, fdtri

from ..._core.arrays import Floats, Ints
from ..._core.checks import listing
from ..._core.design.comparisons import UntestableError
from ..._core.design.contrasts import Hypothesis
from .model import Restated

#: A design is refused if shared variation can take a test at this level past that error rate.
_LEVEL = 0.01
_MOST_ERROR_RATE = 0.015
#: A sum of squares under this, for each replicate, is rounding error.
_NEGLIGIBLE = 1e-10

logger = logging.getLogger("countwise")


def require_independence(hypothesis: Hypothesis, members: Ints, subjects: Ints, restated: Restated, key: str) -> None:
    """Check the ``members`` of a stratum, in the order of the model. ``key`` names the column of their ``subjects``."""
    subjects = np.unique(subjects, return_inverse=True)[1]
    if subjects.max() + 1 == len(subjects):
        return
    table = hypothesis.table.iloc[members].reset_index(drop=True)
    kinds = [_indicators(subjects)]
    if hypothesis.treatments:
        kinds.append(_indicators(table.groupby([subjects, *hypothesis.treatments], observed=True).ngroup().to_numpy()))
    if _compares_courses(hypothesis, table, subjects):
        kinds.append(_own_courses(subjects, restated))
    if any(_is_liberal(effects, restated) for effects in kinds):
        column = key.partition("[")[2].strip("']") or "subject"
        raise UntestableError(
            f"{listing(_varying(table, subjects))} varies within a sample of {key}, and parts of one sample would "
            f"count as independent evidence on the contrast. {_cure(column, table)}"
        )


def warn_of_own_courses(hypothesis: Hypothesis, members: Ints, restated: Restated) -> None:
    """Warn of a design such as ``~ subject + time * arm``, which gives a subject a level but no course of its own."""
    if len(hypothesis.variables) < 2:
        return
    table = hypothesis.table.iloc[members].reset_index(drop=True)
    for name in table.select_dtypes("category").columns.difference(hypothesis.variables):
        subjects = pd.factorize(table[name])[0]
        if _compares_courses(hypothesis, table, subjects) and _is_liberal(_own_courses(subjects, restated), restated):
            logger.warning(
                "Each replicate of one %r counts as independent evidence on the interaction of %s. If subjects differ "
                "in their own course, that gives false discoveries. %s",
                *(name, listing(hypothesis.variables), _cure(name, table)),
            )


def _cure(column: str, table: pd.DataFrame) -> str:
    term = f"(1 | {column if column.isidentifier() else f'`{column}`'})"
    return f"Write {term} in place of its term." if column in table else f"Add {term} to the design's formula."


def _compares_courses(hypothesis: Hypothesis, table: pd.DataFrame, subjects: Ints) -> bool:
    """Say whether the contrast is an interaction of a column that varies within subjects with one that does not."""
    varies = table.groupby(subjects).nunique().gt(1)[np.bincount(subjects) > 1]
    is_inside = varies[hypothesis.variables].mean() >= 0.5
    return bool(is_inside.any() and not is_inside.all())


def _is_liberal(effects: sparse.csr_array, restated: Restated) -> bool:
    """Say whether independent ``effects``, (n_replicates, n_effects) with orthogonal columns, mislead the test."""
    fitted = sparse.hstack([_block_basis(restated), sparse.csr_array(restated.basis)], format="csr")
    tested = restated.basis[:, -restated.model.n_tested :]
    return _error_rate(effects, fitted, tested, restated.residual_df) > _MOST_ERROR_RATE


def _error_rate(effects: sparse.csr_array, fitted: sparse.csr_array, tested: Floats, residual_df: int) -> float:
    """Return how often the F test at `_LEVEL` rejects if normal ``effects`` are all that varies.

    ``fitted`` and ``tested`` are orthonormal bases of the design and of what the contrast adds to the rest of it. The
    sums of squares of the contrast and of the residuals are each taken as a scaled chi-square (Satterthwaite).
    """
    negligible = _NEGLIGIBLE * len(tested)
    in_contrast = effects.T @ tested
    contrast_mean = np.square(in_contrast).sum()
    if contrast_mean < negligible:
        return 0.0
    contrast_df = contrast_mean**2 / np.square(in_contrast.T @ in_contrast).sum()

    # The residuals' moments are traces of diag(sizes) - in_design @ in_design.T, which is too large to form.
    sizes = effects.power(2).sum(axis=0)
    in_design = effects.T @ fitted
    absorbed = in_design.power(2).sum(axis=1)
    residual_mean = sizes.sum() - absorbed.sum()
    if residual_mean < negligible:
        return 1.0
    residual_squares = sizes @ sizes - 2 * sizes @ absorbed + (in_design.T @ in_design).power(2).sum()

    n_tested = tested.shape[1]
    inflation = (contrast_mean / n_tested) / (residual_mean / residual_df)
    critical = fdtri(n_tested, residual_df, 1 - _LEVEL)
    return float(fdtrc(contrast_df, residual_mean**2 / residual_squares, critical / inflation))


def _indicators(codes: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def _block_basis(restated: Restated) -> sparse.csr_array:
    """Return a column of length 1 for each block of the model."""
    starts: Ints = restated.model.block_starts.astype(np.int64)
    sizes = starts[1:] - starts[:-1]
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    entries = (sizes[blocks] ** -0.5, (np.arange(len(blocks)), blocks))
    return sparse.csr_array(entries, shape=(len(restated.order), len(sizes)))


def _own_courses(subjects: Ints, restated: Restated) -> sparse.csr_array:
    """Give each subject an orthonormal basis of its level and of its own part of the tested columns."""
    tested = restated.basis[:, -restated.model.n_tested :]
    order = np.argsort(subjects, kind="stable")
    bases = []
    for rows in np.split(order, np.cumsum(np.bincount(subjects))[:-1]):
        vectors, strengths, _ = np.linalg.svd(np.column_stack([np.ones(len(rows)), tested[rows]]), full_matrices=False)
        bases.append(vectors[:, strengths**2 > _NEGLIGIBLE])
    return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, bases))))[np.argsort(order)]


def _varying(table: pd.DataFrame, units: Ints) -> pd.Index:
    """Name the columns that take several values in some unit."""
    return table.columns[table.groupby(units).nunique().gt(1).any()]
