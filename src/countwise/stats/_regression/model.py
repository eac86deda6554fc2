"""A design matrix and a contrast, restated as blocks, nuisance columns and tested columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Bools, Floats, Ints, frozen
from ..._core.checks import listing
from ..._core.design.comparisons import UntestableError

#: A column that others explain but for this part of its length is a combination of them.
_DEPENDENT_BELOW = 1e-8
#: Samples are padded to a multiple of this, since one left over costs as much as two vectors of them.
_VECTOR = 4
#: See `Restated.is_compared`.
NEGLIGIBLE_LEVERAGE, FEWEST_COMPARED_DF = 0.1, 1.5


class Model(NamedTuple):
    """What the kernels fit. Samples are in the order of their blocks; those after the last block are in none."""

    #: (n_columns, n_samples): the nuisance columns, then the tested ones. The last samples may be padding.
    columns: Floats
    #: Unsigned, so that the kernels' loops over a block vectorise. One for each block, and one more.
    block_starts: Array
    n_tested: int
    #: What turns the coefficient of each column, which is scaled to at most 1, back to the user's units.
    per_unit: Floats


@dataclass(frozen=True)
class Restated:
    """A model, and what ties it to the user's design."""

    model: Model
    #: The sample at each place of the model.
    order: Ints
    residual_df: int
    #: (n_tested, n_columns): the combination of the user's coefficients that each tested column estimates. Where a
    #: row of the contrast was dropped, the others take up its part, and so differ from the rows that were asked for.
    estimated: Floats

    def explained_logs(self, sizes: Array) -> Floats:
        """Return the part of log ``sizes``, one for each place of the model, that the tested columns alone explain."""
        return self.estimators @ np.log(sizes) @ self.tested_columns

    def residuals(self, rows: Floats) -> Floats:
        """Return what least squares on the whole design leaves of each row."""
        centred = _centre(rows, self.model.block_starts)
        return centred - centred @ self.basis @ self.basis.T

    @property
    def tested_columns(self) -> Floats:
        """The tested columns in the user's units, (n_tested, n_samples)."""
        n_tested = self.model.n_tested
        return self.model.columns[-n_tested:, : len(self.order)] / self.model.per_unit[-n_tested:, None]

    @cached_property
    def spans(self) -> Floats:
        """The range of each tested column. A change over that range has no unit."""
        return np.ptp(self.tested_columns, axis=1)

    @cached_property
    def estimators(self) -> Floats:
        """The samples' weights in the least-squares estimate of each tested coefficient, (n_tested, n_samples)."""
        n_tested = self.model.n_tested
        inverse = np.linalg.pinv(self.model.columns[:, : len(self.order)].T)
        return inverse[-n_tested:] * self.model.per_unit[-n_tested:, None]

    @cached_property
    def blocks(self) -> Ints:
        """Each sample's block; those in none get one number more than the last."""
        return np.searchsorted(self.model.block_starts[1:], np.arange(len(self.order), dtype=np.uint64), "right")

    @cached_property
    def basis(self) -> Floats:
        """An orthonormal basis of the columns, (n_samples, n_columns). Its last ones are what the contrast adds."""
        return np.linalg.qr(self.model.columns[:, : len(self.order)].T)[0]

    @cached_property
    def is_compared(self) -> Bools:
        """Say which samples the contrast rests on, or could by the null model. A third group's are not among them.

        Their leverage in the tested columns, as the null model predicts it, is not negligible. If those samples have
        next to no replicates among themselves, all samples are taken.
        """
        model = self.model
        basis = self.basis
        nuisance = basis[:, : -model.n_tested]
        leverage = (basis[:, -model.n_tested :] ** 2).sum(axis=1)
        centred = _centre(leverage[None], model.block_starts)[0]
        predicted = leverage - centred + nuisance @ (centred @ nuisance)
        chosen = predicted > NEGLIGIBLE_LEVERAGE * np.average(predicted, weights=leverage)
        in_block = self.blocks < len(model.block_starts) - 1
        free = 1.0 - (basis**2).sum(axis=1) - in_block / np.bincount(self.blocks)[self.blocks]
        return chosen | (free[chosen].sum() < FEWEST_COMPARED_DF)


def restate(design: Floats, contrast: Floats, names: Sequence[str], *, in_part: bool = False) -> Restated:
    """Prepare a design (n_samples, n_columns) for a test of ``contrast`` (n_tested, n_columns) = 0.

    Nuisance columns that repeat others are dropped, since the test does not depend on them. If that is so of a tested
    one, the error names the columns that it is confounded with. With ``in_part``, it is enough that some row of
    the contrast can be estimated, as when a factorial has an empty cell.
    """
    involved = (contrast != 0).any(axis=0)
    blocks, absorbed = _find_blocks(design, ~involved)
    order = np.argsort(np.where(blocks < 0, len(blocks), blocks), kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(blocks[blocks >= 0]))]).astype(np.uint64)

    # The contrast's own columns are split into the directions that it tests and those that it leaves free.
    rows = contrast[:, involved]
    free = np.linalg.svd(rows)[2][len(rows) :]
    tested = np.linalg.pinv(rows).T @ design[:, involved].T
    nuisance = np.vstack([design[:, ~involved & ~absorbed].T, free @ design[:, involved].T])
    columns = np.vstack([nuisance, tested])[:, order]
    independent = _independent(columns, starts)
    n_tested = int(np.count_nonzero(independent[len(nuisance) :]))
    if n_tested < (1 if in_part else len(tested)):
        raise _confounded(design, contrast, names)
    if _independent(np.vstack([columns[: len(nuisance)], np.ones(len(design))]), starts)[-1]:
        raise ValueError(
            "Without the contrast the design has no intercept, so the test would ask whether each feature holds half "
            "of the counts. Add a column of ones, or contrast the groups' columns with one another, as in [-1, 1]."
        )
    columns = _centre(columns, starts)
    is_kept = independent[len(nuisance) :]
    estimated = contrast[is_kept]
    if not is_kept.all():
        parts = _combinations(columns[independent], columns[len(nuisance) :][~is_kept])
        estimated = estimated + parts[-n_tested:] @ contrast[~is_kept]
    columns = columns[independent]
    units = np.abs(columns).max(axis=1)
    residual_df = len(design) - len(columns) - (len(starts) - 1)
    if residual_df < 1:
        raise UntestableError(
            f"The design has as many coefficients as there are replicates ({len(design):,}), so nothing is left to "
            "estimate their variation from. Add replicates or drop an interaction; with no replicates, "
            "countwise.tl.clipper can still test for enrichment."
        )
    scaled = np.zeros((len(columns), len(design) + -len(design) % _VECTOR))
    scaled[:, : len(design)] = columns / units[:, None]
    model = Model(frozen(scaled), frozen(starts), n_tested, frozen(1.0 / units))
    return Restated(model, order, residual_df, estimated)


def _find_blocks(design: Floats, candidates: Bools) -> tuple[Ints, Bools]:
    """Find indicator columns that share no sample, the smallest first; return each sample's block and those columns.

    With an intercept, the samples that are left over are one more block.
    """
    sizes = np.count_nonzero(design, axis=0)
    indicators = candidates & (sizes > 0) & (np.count_nonzero(design == 1, axis=0) == sizes)
    blocks = np.full(len(design), -1)
    absorbed = np.zeros(len(sizes), bool)
    n_blocks = 0
    for column in sorted(np.flatnonzero(indicators), key=lambda column: sizes[column]):
        members = np.flatnonzero(design[:, column])
        if sizes[column] == len(design):
            members = np.flatnonzero(blocks < 0)
        if (blocks[members] < 0).all():
            blocks[members] = n_blocks
            absorbed[column] = True
            n_blocks += len(members) > 0
    return blocks, absorbed


def _centre(rows: Floats, starts: Array) -> Floats:
    """Subtract each block's mean from each row."""
    centred = rows.copy()
    starts = starts.astype(np.int64)
    if len(starts) > 1:
        sizes = np.diff(starts)
        means = np.add.reduceat(rows[:, : starts[-1]], starts[:-1], axis=1) / sizes
        centred[:, : starts[-1]] -= np.repeat(means, sizes, axis=1)
    return centred


def _independent(columns: Floats, starts: Array) -> Bools:
    """Say which columns are no combination of the blocks and the earlier columns."""
    basis = np.zeros(columns.shape)
    independent = np.zeros(len(columns), bool)
    for k, column in enumerate(_centre(columns, starts)):
        for _ in range(2):  # The second round removes the rounding error of the first.
            column = column - (basis[:k] @ column) @ basis[:k]
        length = np.linalg.norm(column)
        if length > _DEPENDENT_BELOW * np.linalg.norm(columns[k]):
            basis[k] = column / length
            independent[k] = True
    return independent


def _combinations(independent: Floats, dependent: Floats) -> Floats:
    """Return how much of each ``independent`` column is in each ``dependent`` one, whatever their units."""
    lengths = np.linalg.norm(independent, axis=1)
    return np.linalg.lstsq(independent.T / lengths, dependent.T, rcond=None)[0] / lengths[:, None]


def _confounded(design: Floats, contrast: Floats, names: Sequence[str]) -> UntestableError:
    """Name the columns of the combinations that are 0 in every sample and yet change the contrast."""
    lengths = np.linalg.norm(design, axis=0)
    involved = (contrast != 0).any(axis=0)
    if (absent := involved & (lengths == 0)).any():
        shown = listing(np.asarray(names)[absent])
        return UntestableError(f"The contrast cannot be estimated: no replicate with counts has {shown}.")
    lengths[lengths == 0] = 1.0
    # The triangle has the design's null space, without a matrix of replicates x replicates.
    _, strengths, directions = np.linalg.svd(np.linalg.qr(design / lengths, mode="r"))
    null = directions[np.count_nonzero(strengths > 10 * _DEPENDENT_BELOW) :]
    weights = np.abs(null.T @ (null @ (contrast / lengths).T)).max(axis=1)
    partners = np.asarray(names)[(weights > 1e-6 * weights.max()) & ~involved]
    tested = listing(np.asarray(names)[involved])
    if not set(partners) - {"Intercept"}:
        return UntestableError(f"The contrast of {tested} cannot be estimated: it does not vary among the replicates.")
    confounded = f"The design is confounded: {tested} cannot be told from {listing(partners)}."
    if all(set(name.split(":")) & set(np.asarray(names)[involved]) for name in partners):
        return UntestableError(
            f"{confounded} No replicate is where its interactions are all 0. Test the interaction, put first a level "
            "that has replicates of both kinds, or give a spline constraints='center'."
        )
    return UntestableError(
        f"{confounded} If that term names subjects, such as donors, families or cages, they are the replicates: write "
        "(1 | subject) with its column in place of the term, or sum their rows with sample_key. If it is a batch, "
        "these data cannot tell the two apart. "
        "Drop it only if it is the condition under another name."
    )
