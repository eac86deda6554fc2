"""Refuse a design in which the replicates of one subject would count as independent evidence on the contrast.

The fit takes replicates for independent. So one question is asked of every design that splits a subject: if all
variation were of a kind that a subject's replicates share, would the F test keep its level? The answer needs no counts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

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


def require_independence(hypothesis: Hypothesis, members: Ints, subjects: Ints, restated: Restated, key: str) -> None:
    """Check the ``members`` of a stratum, in the order of the model. ``key`` names the column of their ``subjects``."""
    subjects = np.unique(subjects, return_inverse=True)[1]
    if subjects.max() + 1 == len(subjects):
        return
    table = hypothesis.table.iloc[members].reset_index(drop=True)
    stratum = hypothesis._replace(matrix=hypothesis.matrix[members], table=table, contrast=restated.estimated)
    tested = restated.basis[:, -restated.model.n_tested :]
    fitted = sparse.hstack([_block_basis(restated), sparse.csr_array(restated.basis)], format="csr")
    for effects, cure in _kinds_of_shared_variation(stratum, subjects, tested):
        if _error_rate(effects, fitted, tested, restated.residual_df) > _MOST_ERROR_RATE:
            raise UntestableError(
                f"{listing(_varying(table, subjects))} varies within a sample of {key}, and parts of one sample would "
                f"count as independent evidence on the contrast. {cure()}"
            )


def _kinds_of_shared_variation(
    hypothesis: Hypothesis, subjects: Ints, tested: Floats
) -> Iterator[tuple[sparse.csr_array, Callable[[], str]]]:
    """Yield a subject's own level, its own level under each treatment, and its own course along an interaction.

    Each comes as (n_replicates, n_effects) orthogonal columns, which say what each independent effect adds to each
    replicate, and with the advice for a test that cannot bear it.
    """
    table = hypothesis.table
    inside = _varying_in_most(table, subjects)
    courses = [name for name in hypothesis.variables if name in inside]
    arms = [name for name in hypothesis.variables if name not in inside]
    summing = "so that each sample's rows are summed, or test inside each of its levels with within=."

    if courses and arms:
        by_periods = (
            f"Samples differ in how they follow {listing(courses)}, so compare one change for each: replace it by a "
            "column of two periods, such as early and late, give the samples a term of their own, and test the "
            f"interaction of the period with {listing(arms)}."
        )
        yield _own_courses(subjects, tested), lambda: by_periods

    def for_own_levels() -> str:
        if _is_within_subjects(hypothesis, subjects):
            return "Give the samples a term of their own in the design, so that each is compared with itself."
        return f"Keep sample_key, and take what varies within a sample out of the design, {summing}"

    yield _indicators(subjects), for_own_levels
    if hypothesis.treatments:
        units = table.groupby([subjects, *hypothesis.treatments], observed=True).ngroup().to_numpy()
        yield (
            _indicators(units),
            lambda: f"Keep sample_key, and take {listing(_varying(table, units))} out of the design, {summing}",
        )


def _is_within_subjects(hypothesis: Hypothesis, subjects: Ints) -> bool:
    """Say whether differences inside the subjects are enough to estimate the contrast."""
    firsts = np.unique(subjects, return_index=True)[1]
    units = np.abs(hypothesis.matrix).max(axis=0)
    units[units == 0] = 1.0
    differences = (hypothesis.matrix - hypothesis.matrix[firsts[subjects]]) / units
    wanted = hypothesis.contrast / units
    reached = np.linalg.lstsq(differences.T, wanted.T, rcond=None)[0].T @ differences
    return bool(np.square(reached - wanted).sum() < _NEGLIGIBLE * np.square(wanted).sum())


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


def _own_courses(subjects: Ints, tested: Floats) -> sparse.csr_array:
    """Give each subject an orthonormal basis of its level and of its own part of the tested columns."""
    order = np.argsort(subjects, kind="stable")
    bases = []
    for rows in np.split(order, np.cumsum(np.bincount(subjects))[:-1]):
        vectors, strengths, _ = np.linalg.svd(np.column_stack([np.ones(len(rows)), tested[rows]]), full_matrices=False)
        bases.append(vectors[:, strengths**2 > _NEGLIGIBLE])
    return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, bases))))[np.argsort(order)]


def _varying(table: pd.DataFrame, units: Ints) -> pd.Index:
    """Name the columns that take several values in some unit."""
    return table.columns[table.groupby(units).nunique().gt(1).any()]


def _varying_in_most(table: pd.DataFrame, subjects: Ints) -> pd.Index:
    """Name the columns that take several values in at least half of the subjects that have several replicates."""
    varies = table.groupby(subjects).nunique().gt(1)
    return table.columns[varies[np.bincount(subjects) > 1].mean() >= 0.5]
