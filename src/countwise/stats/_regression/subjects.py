"""Several replicates of one subject: weigh them by their correlation, and take the variance from the subjects.

The model is fitted as if replicates were independent. Its scores are then regressed on the design by generalised least
squares, under a variance that a subject's replicates share. The contrast's score is a sum over subjects, and their own
parts measure its variance, so the test holds when that working model is wrong, as it is with random slopes.

Arrays have a row for each feature, and the replicates on their last axis, in the order of their subjects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Floats, Ints
from ..._core.design.comparisons import UntestableError
from .model import Restated

_TINY = 1e-30
#: Added to the diagonal of a Gram matrix, in proportion, so that a column without information can be solved for.
_RIDGE = 1e-10
#: A subject's own part counts as if the fit had left at least this much of its variance.
_LEAST_LEFT = 0.1
#: A contrast needs this many degrees of freedom between its subjects.
FEWEST_SUBJECT_DF = 1.5
#: An expected sum of squares under this is that of replicates which were fitted as all zero.
_NO_INFORMATION = 2e-3


class BySubject(NamedTuple):
    """What the regression of some features' scores found."""

    #: The tested coefficients of one step from the fit, and their variances at a scale of 1: (n_features, n_tested).
    steps: Floats
    variances: Floats
    chi_square: Floats
    #: The part of its variance that is counting noise.
    counting_share: Floats
    #: Of the tested directions, the share that vary independently and alike (Box's epsilon).
    sphericity: Floats
    #: The scale that the subjects' own parts show, and that of all other residuals, with their degrees of freedom.
    scale: Floats
    df: Floats
    other_scale: Floats
    other_df: Floats


class _Parts(NamedTuple):
    """Each subject's part of the contrast's score, and what the working model expects of it."""

    #: After the full fit, (n_features, n_tested, n_subjects).
    scores: Floats
    #: The inner products, in each subject, of the tested directions with all: (n_features, n_tested, n_columns, ...).
    overlaps: Floats
    #: The variance of a part, and what the fit leaves of that: (n_features, n_subjects).
    size: Floats
    left: Floats

    def squares(self, weights: Floats) -> Floats:
        """Return the weighted sum of the parts' squares."""
        return np.einsum("fg,fag,fag->f", weights, self.scores, self.scores)

    def df(self, weights: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom of `squares`."""
        n_features, n_tested, n_columns, _ = self.overlaps.shape
        own = self.overlaps[:, :, -n_tested:]
        absorbed = np.einsum("fapg,fbpg->fabg", self.overlaps, self.overlaps)
        within = np.einsum("fg,fabg,fabg->f", weights**2, own, own - 2 * absorbed)
        stacked = (self.overlaps * np.sqrt(weights)[:, None, None]).swapaxes(1, 2).reshape(n_features, n_columns, -1)
        across = np.square(stacked @ stacked.swapaxes(1, 2)).sum(axis=(1, 2))
        return np.square((weights * self.left).sum(axis=1)) / np.maximum(within + across, _TINY)

    def pooled(self) -> tuple[Floats, Floats]:
        """Return the scale and the degrees of freedom if subjects vary alike. Those outside the contrast add little."""
        typical = np.square(self.left).sum(axis=1, keepdims=True) / (self.left.sum(axis=1, keepdims=True) + _TINY)
        weights = 1.0 / (self.left + _LEAST_LEFT * typical + _TINY)
        return self.squares(weights) / ((weights * self.left).sum(axis=1) + _TINY), self.df(weights)

    def sandwich(self) -> tuple[Floats, Floats]:
        """Return the scale and the degrees of freedom if each subject has a variance of its own.

        A part is stretched by what the fit absorbed of it, and again by as much as that exceeds the subjects' mean: a
        subject who is followed for longer has both more leverage and, with a slope of its own, more variance.
        """
        stretch = self.size / np.maximum(self.left, _LEAST_LEFT * self.size + _TINY)
        takes_part = self.size > 1e-9
        mean_left = (takes_part / np.maximum(stretch, 1.0)).sum(axis=1) / np.maximum(takes_part.sum(axis=1), 1)
        weights = stretch**2 * mean_left[:, None]
        return self.squares(weights) / ((stretch * self.left).sum(axis=1) + _TINY), self.df(weights)

    def sphericity(self) -> Floats:
        """Estimate Box's epsilon from the angles between different subjects' parts."""
        n_tested = self.scores.shape[1]
        lengths = np.square(self.scores).sum(axis=1)
        same_subject = np.square(lengths).sum(axis=1)
        aligned = np.square(self.scores @ self.scores.swapaxes(1, 2)).sum(axis=(1, 2)) - same_subject
        n_directions = (np.square(lengths.sum(axis=1)) - same_subject) / np.maximum(aligned, _TINY)
        return np.clip(n_directions, 1.0, n_tested) / n_tested


@dataclass(frozen=True)
class Subjects:
    """The subjects of a model's replicates."""

    restated: Restated
    #: For each place of the model.
    codes: Ints
    #: Whether no part of the contrast can be estimated within subjects.
    is_between: bool

    @cached_property
    def order(self) -> Ints:
        """The places of the model, by subject."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def sizes(self) -> Ints:
        """Each subject's number of replicates."""
        return np.unique(self.codes, return_counts=True)[1]

    @cached_property
    def columns(self) -> Floats:
        """The whole design, blocks included, with the tested columns last: (n_columns, n_replicates)."""
        model = self.restated.model
        blocks = self.restated.blocks == np.arange(len(model.block_starts) - 1)[:, None]
        return np.vstack([blocks, model.columns[:, : len(self.codes)]])[:, self.order]

    def sums(self, values: Floats) -> Floats:
        """Add up the last axis by subject."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def _repeated(self, values: Floats) -> Floats:
        return np.repeat(values, self.sizes, axis=-1)

    def require_enough(self, source: str) -> None:
        """Refuse a contrast whose subjects are too few to show how much they differ."""
        evenly = np.ones((1, len(self.codes)))
        parts = self._parts(self._basis(evenly, 0.5 * evenly[:, :1])[0], 0 * evenly)
        df = (parts.pooled() if self.is_between else parts.sandwich())[1][0]
        is_alone = (parts.left < _LEAST_LEFT * parts.size) & (parts.size > _LEAST_LEFT)
        if df < FEWEST_SUBJECT_DF or parts.left.sum() < _NO_INFORMATION or (is_alone.any() and not self.is_between):
            raise UntestableError(
                f"The contrast rests on too few subjects of {source} to show how much subjects differ in it. It needs "
                "two or more on each side, or three that each have both sides. Add subjects, or test a contrast that "
                "more of them share."
            )

    def share_of_subjects(self, scores: Floats, information: Floats) -> Floats:
        """Return the share of each feature's variance that lies between subjects, by moments; NaN if it is unknown."""
        totals = self._repeated(self.sums(information)) + _TINY
        within = np.square(scores - information * self._repeated(self.sums(scores)) / totals).sum(axis=1)
        expected = (information * (1.0 - information / totals)).sum(axis=1)
        scale = np.square(scores).sum(axis=1) / (information.sum(axis=1) + _TINY)
        return np.where(expected > _NO_INFORMATION, 1.0 - within / (expected * scale + _TINY), np.nan)

    def regress(self, scores: Floats, information: Floats, dispersions: Floats, correlations: Floats) -> BySubject:
        """Regress ``scores`` on the design. ``correlations`` is the part of each dispersion that a subject shares."""
        model = self.restated.model
        n_tested = model.n_tested
        information = information + _TINY
        shared = (correlations * dispersions)[:, None]
        weights = information / (1.0 - shared * information)
        basis, inverse = self._basis(weights, shared)
        tested = basis[:, -n_tested:]
        standardised = self._whiten((scores / information * np.sqrt(weights))[:, None], weights, shared)
        along = basis @ standardised.swapaxes(1, 2)
        residuals = (standardised - along.swapaxes(1, 2) @ basis)[:, 0]
        along = along[:, -n_tested:, 0]
        parts = self._parts(basis, residuals)

        scale, df = parts.pooled()
        sphericity = np.ones(len(scores))
        if not self.is_between:
            own_scale, df = parts.sandwich()
            scale, sphericity = np.maximum(scale, own_scale), parts.sphericity()
        df = np.where(parts.left.sum(axis=1) > _NO_INFORMATION, df * sphericity, 0.0)

        counting = weights / information * (1.0 - dispersions[:, None] * information)
        counting_share = np.einsum("fan,fn->f", np.square(self._whiten(tested, weights, shared)), counting) / n_tested
        to_coefficients = inverse[:, -n_tested:, -n_tested:] * model.per_unit[-n_tested:]
        steps = np.einsum("fa,fab->fb", along, to_coefficients)
        variances = np.square(to_coefficients).sum(axis=1)
        others = self._other_scale(basis, residuals, weights, parts)
        return BySubject(steps, variances, np.square(along).sum(axis=1), counting_share, sphericity, scale, df, *others)

    def _whiten(self, values: Floats, weights: Floats, shared: Floats) -> Floats:
        """Take from standardised ``values`` (n_features, n_rows, n_replicates) what a subject's have in common."""
        roots = np.sqrt(weights)[:, None]
        totals = self.sums(weights)
        removed = (1.0 - 1.0 / np.sqrt(1.0 + shared * totals)) / totals
        return values - roots * self._repeated(removed[:, None] * self.sums(roots * values))

    def _basis(self, weights: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """Return an orthonormal basis of the whitened design, and the triangle that takes the design to it."""
        design = self._whiten(self.columns * np.sqrt(weights)[:, None], weights, shared)
        gram = design @ design.swapaxes(1, 2)
        diagonal = np.einsum("fpp->fp", gram)
        diagonal += _RIDGE * diagonal + _TINY
        inverse = np.linalg.inv(np.linalg.cholesky(gram))
        return inverse @ design, inverse

    def _parts(self, basis: Floats, residuals: Floats) -> _Parts:
        n_tested = self.restated.model.n_tested
        tested = basis[:, -n_tested:]
        overlaps = self.sums(tested[:, :, None] * basis[:, None])
        size = np.einsum("faag->fg", overlaps[:, :, -n_tested:])
        left = np.maximum(size - np.einsum("fapg,fapg->fg", overlaps, overlaps), 0.0)
        return _Parts(self.sums(tested * residuals[:, None]), overlaps, size, left)

    def _other_scale(self, basis: Floats, residuals: Floats, weights: Floats, parts: _Parts) -> tuple[Floats, Floats]:
        """Measure the residuals beside the subjects' parts. As without subjects, each counts by its information."""
        n_tested = self.restated.model.n_tested
        per_size = self.sums(weights * np.square(basis[:, -n_tested:]).sum(axis=1)) / (parts.size**2 + _TINY)
        squares = np.einsum("fn,fn,fn->f", weights, residuals, residuals) - parts.squares(per_size)
        free = 1.0 - np.einsum("fpn,fpn->fn", basis, basis)
        expected = (weights * free).sum(axis=1) - (per_size * parts.left).sum(axis=1)
        typical = np.square(weights).sum(axis=1) / weights.sum(axis=1)
        is_known = expected > _NO_INFORMATION
        return np.maximum(squares, 0.0) / np.where(is_known, expected, np.inf), np.where(
            is_known, expected / typical, 0
        )
