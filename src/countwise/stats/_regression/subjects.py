"""Several replicates of one subject: weigh them by their correlation, and take the variance from the subjects.

The model is fitted as if replicates were independent. Its scores are then regressed on the design by generalised least
squares, under a variance that a subject's replicates share. The contrast's score is a sum over subjects, and their own
parts measure its variance, so the test holds when that working model is wrong, as it is with random slopes.

Arrays have a row for each feature, and the replicates on their last axis, in the order of the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Floats, Ints, frozen
from ..._core.design.comparisons import UntestableError
from ..._core.numerics.jit import bare_kernel
from .model import Restated

_TINY = 1e-30
#: Added to a column's squared length, in proportion, so that a column without information can be solved for.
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


class Parts(NamedTuple):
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
        """Return the scale and its weights if subjects vary alike. Those outside the contrast add little."""
        typical = np.square(self.left).sum(axis=1, keepdims=True) / (self.left.sum(axis=1, keepdims=True) + _TINY)
        weights = 1.0 / (self.left + _LEAST_LEFT * typical + _TINY)
        return self.squares(weights) / ((weights * self.left).sum(axis=1) + _TINY), weights

    def sandwich(self) -> tuple[Floats, Floats]:
        """Return the scale and its weights if each subject has a variance of its own.

        A part is stretched by what the fit absorbed of it, and again by as much as that exceeds the subjects' mean: a
        subject who is followed for longer has both more leverage and, with a slope of its own, more variance.
        """
        stretch = self.size / np.maximum(self.left, _LEAST_LEFT * self.size + _TINY)
        takes_part = self.size > 1e-9
        mean_left = (takes_part / np.maximum(stretch, 1.0)).sum(axis=1) / np.maximum(takes_part.sum(axis=1), 1)
        weights = stretch**2 * mean_left[:, None]
        return self.squares(weights) / ((stretch * self.left).sum(axis=1) + _TINY), weights

    def sphericity(self) -> Floats:
        """Estimate Box's epsilon from the angles between different subjects' parts."""
        n_tested = self.scores.shape[1]
        lengths = np.square(self.scores).sum(axis=1)
        same_subject = np.square(lengths).sum(axis=1)
        aligned = np.square(self.scores @ self.scores.swapaxes(1, 2)).sum(axis=(1, 2)) - same_subject
        n_directions = (np.square(lengths.sum(axis=1)) - same_subject) / np.maximum(aligned, _TINY)
        return np.clip(n_directions, 1.0, n_tested) / n_tested


class _Fit(NamedTuple):
    """The generalised least squares of each feature, on an orthonormal basis of the whitened design."""

    #: As in `Parts`.
    scores: Floats
    overlaps: Floats
    #: Each subject's squared length of the tested directions, with replicates weighted: (n_features, n_subjects).
    weighted_size: Floats
    #: The tested columns, and last the scores, in the tested directions: (n_features, n_tested, n_tested + 1).
    triangle: Floats
    #: The tested directions' variance that is counting noise.
    counting: Floats
    #: The weighted sum of the residuals' squares, its expectation, and a typical weight.
    squares: Floats
    expected: Floats
    typical_weight: Floats

    def parts(self) -> Parts:
        """Add what the working model expects of each part."""
        size = np.einsum("faag->fg", self.overlaps[:, :, -self.scores.shape[1] :])
        left = np.maximum(size - np.einsum("fapg,fapg->fg", self.overlaps, self.overlaps), 0.0)
        return Parts(self.scores, self.overlaps, size, left)

    def other_scale(self, parts: Parts) -> tuple[Floats, Floats]:
        """Measure the residuals beside the subjects' parts. As without subjects, each counts by its information."""
        per_size = self.weighted_size / (parts.size**2 + _TINY)
        squares = np.maximum(self.squares - parts.squares(per_size), 0.0)
        expected = self.expected - (per_size * parts.left).sum(axis=1)
        is_known = expected > _NO_INFORMATION
        return squares / np.where(is_known, expected, np.inf), is_known * expected / self.typical_weight


class _Work(NamedTuple):
    """A thread's arrays for one feature."""

    #: Each replicate's subject. Unsigned, so that indexing needs no check of the sign.
    codes: Array
    #: One over the variance that is a replicate's own, and its root.
    weights: Floats
    roots: Floats
    #: The design's columns and last the scores; then the basis and the residuals: (n_columns + 1, n_replicates).
    rows: Floats
    #: For each subject: what whitening removes, per unit of its sum; and room for a sum.
    removed: Floats
    sums: Floats


@dataclass(frozen=True)
class Subjects:
    """The subjects of a model's replicates."""

    restated: Restated
    #: For each place of the model.
    codes: Ints
    #: Whether no part of the contrast can be estimated within subjects.
    is_between: bool

    @cached_property
    def _numbers(self) -> Array:
        """The codes, counted from 0 without gaps."""
        return np.unique(self.codes, return_inverse=True)[1].astype(np.uint64)

    @cached_property
    def sizes(self) -> Ints:
        """Each subject's number of replicates."""
        return np.unique(self.codes, return_counts=True)[1]

    @property
    def typical_size(self) -> float:
        """The number of replicates that a replicate's subject has, on average."""
        return float(self.sizes @ self.sizes / self.sizes.sum())

    @property
    def n_tested(self) -> int:
        """The number of tested columns."""
        return self.restated.model.n_tested

    @cached_property
    def columns(self) -> Floats:
        """The whole design, blocks included, with the tested columns last: (n_columns, n_replicates)."""
        model = self.restated.model
        blocks = self.restated.blocks == np.arange(len(model.block_starts) - 1)[:, None]
        return np.vstack([blocks, model.columns[:, : len(self.codes)]])

    def require_enough(self, source: str) -> None:
        """Refuse a contrast whose subjects are too few to show how much they differ."""
        evenly = np.ones((1, len(self.codes)))
        parts = self._fit(0 * evenly, evenly, np.ones(1), np.full(1, 1 / 3)).parts()
        _, weights = parts.pooled() if self.is_between else parts.sandwich()
        (df,) = parts.df(weights)
        is_alone = (parts.left < _LEAST_LEFT * parts.size) & (parts.size > _LEAST_LEFT)
        if df < FEWEST_SUBJECT_DF or parts.left.sum() < _NO_INFORMATION or (is_alone.any() and not self.is_between):
            raise UntestableError(
                f"The contrast rests on too few subjects of {source} to show how much subjects differ in it. It needs "
                "two or more on each side, or three that each have both sides. Add subjects, or test a contrast that "
                "more of them share."
            )

    def share_of_subjects(self, scores: Floats, information: Floats) -> Floats:
        """Return the share of each feature's variance that lies between subjects, and its typical information.

        The share is by moments, and NaN if it is unknown.
        """
        found = np.empty((2, len(scores)))
        _fill_shares(frozen(scores), frozen(information), self._numbers, np.empty((2, len(self.sizes))), found)
        return found

    def regress(self, scores: Floats, information: Floats, dispersions: Floats, correlations: Floats) -> BySubject:
        """Regress ``scores`` on the design. ``correlations`` is the part of each dispersion that a subject shares."""
        fit = self._fit(scores, information, dispersions, correlations)
        parts = fit.parts()
        scale, weights = parts.pooled()
        sphericity = np.ones(len(scores))
        if not self.is_between:
            own_scale, weights = parts.sandwich()
            scale, sphericity = np.maximum(scale, own_scale), parts.sphericity()
        df = np.where(parts.left.sum(axis=1) > _NO_INFORMATION, parts.df(weights) * sphericity, 0.0)

        along = fit.triangle[:, :, -1]
        to_coefficients = np.linalg.inv(fit.triangle[:, :, :-1]) * self.restated.model.per_unit[-self.n_tested :, None]
        return BySubject(
            np.einsum("fab,fb->fa", to_coefficients, along),
            np.square(to_coefficients).sum(axis=2),
            np.square(along).sum(axis=1),
            fit.counting / self.n_tested,
            sphericity,
            scale,
            df,
            *fit.other_scale(parts),
        )

    def _fit(self, scores: Floats, information: Floats, dispersions: Floats, correlations: Floats) -> _Fit:
        n_features, n_tested, n_subjects = len(scores), self.n_tested, len(self.sizes)
        n_columns, n_replicates = self.columns.shape
        fit = _Fit(
            np.empty((n_features, n_tested, n_subjects)),
            np.empty((n_features, n_tested, n_columns, n_subjects)),
            np.zeros((n_features, n_subjects)),
            np.zeros((n_features, n_tested, n_tested + 1)),
            *np.zeros((4, n_features)),
        )
        weights, roots = np.empty((2, n_replicates))
        rows = np.empty((n_columns + 1, n_replicates))
        work = _Work(self._numbers, weights, roots, rows, *np.empty((2, n_subjects)))
        _fit_features(*map(frozen, (self.columns, scores, information, dispersions, correlations)), work, fit)
        return fit


@bare_kernel
def _fill_shares(scores: Floats, information: Floats, codes: Array, sums: Floats, out: Floats) -> None:
    """Set the two rows of `Subjects.share_of_subjects`, from the variance that is left about each subject's mean."""
    for row in range(len(scores)):
        for subject in range(sums.shape[1]):
            sums[0, subject], sums[1, subject] = 0.0, _TINY
        for i in range(len(codes)):
            sums[0, codes[i]] += scores[row, i]
            sums[1, codes[i]] += information[row, i]
        within = expected = squares = total = squared_information = 0.0
        for i in range(len(codes)):
            part = information[row, i] / sums[1, codes[i]]
            within += (scores[row, i] - part * sums[0, codes[i]]) ** 2
            expected += information[row, i] * (1.0 - part)
            squares += scores[row, i] ** 2
            total += information[row, i]
            squared_information += information[row, i] ** 2
        scale = squares / (total + _TINY)
        out[0, row] = 1.0 - within / (expected * scale + _TINY) if expected > _NO_INFORMATION else math.nan
        out[1, row] = squared_information / (total + _TINY)


@bare_kernel
def _sum_products(codes: Array, left: Floats, right: Floats, sums: Floats) -> None:
    """Set each subject's sum of ``left * right``."""
    for subject in range(len(sums)):
        sums[subject] = 0.0
    for i in range(len(codes)):
        sums[codes[i]] += left[i] * right[i]


@bare_kernel
def _whiten(work: _Work, values: Floats) -> None:
    """Take from standardised ``values`` what a subject's have in common."""
    _sum_products(work.codes, work.roots, values, work.sums)
    for subject in range(len(work.sums)):
        work.sums[subject] *= work.removed[subject]
    for i in range(len(values)):
        values[i] -= work.roots[i] * work.sums[work.codes[i]]


@bare_kernel
def _orthonormalise(rows: Floats, triangle: Floats) -> None:
    """Make all but the last of ``rows`` orthonormal, and take them from the last. Keep the end of the ``triangle``."""
    first_tested = len(rows) - triangle.shape[1]
    for k in range(len(rows)):
        taken = 0.0
        for earlier in range(k):
            overlap = 0.0
            for i in range(rows.shape[1]):
                overlap += rows[earlier, i] * rows[k, i]
            for i in range(rows.shape[1]):
                rows[k, i] -= overlap * rows[earlier, i]
            taken += overlap * overlap
            if earlier >= first_tested:
                triangle[earlier - first_tested, k - first_tested] = overlap
        if k == len(rows) - 1:
            return
        left = 0.0
        for i in range(rows.shape[1]):
            left += rows[k, i] * rows[k, i]
        length = math.sqrt(left + _RIDGE * (left + taken) + _TINY)
        for i in range(rows.shape[1]):
            rows[k, i] /= length
        if k >= first_tested:
            triangle[k - first_tested, k - first_tested] = length


@bare_kernel
def _load(columns: Floats, scores: Floats, information: Floats, shared: float, work: _Work) -> None:
    """Weigh and whiten the design and one feature's scores, for a variance ``shared`` within subjects."""
    rows, roots = work.rows, work.roots
    for i in range(len(roots)):
        known = information[i] + _TINY
        work.weights[i] = known / (1.0 - shared * known)
        roots[i] = math.sqrt(work.weights[i])
        rows[len(columns), i] = scores[i] / known * roots[i]
    _sum_products(work.codes, roots, roots, work.sums)
    for subject in range(len(work.sums)):
        work.removed[subject] = (1.0 - 1.0 / math.sqrt(1.0 + shared * work.sums[subject])) / work.sums[subject]
    for k in range(len(columns)):
        for i in range(len(roots)):
            rows[k, i] = columns[k, i] * roots[i]
    for k in range(len(rows)):
        _whiten(work, rows[k])


@bare_kernel
def _fit_features(
    columns: Floats, scores: Floats, information: Floats, dispersions: Floats, shares: Floats, work: _Work, out: _Fit
) -> None:
    """Fit each feature, of whose dispersion a subject's replicates have these ``shares`` in common."""
    codes, weights, rows = work.codes, work.weights, work.rows
    n_columns, n_tested = len(columns), out.scores.shape[1]
    for row in range(len(scores)):
        shared = shares[row] * dispersions[row]
        _load(columns, scores[row], information[row], shared, work)
        _orthonormalise(rows, out.triangle[row])

        total = squared_weights = squares = absorbed = counting = 0.0
        for i in range(len(weights)):
            total += weights[i]
            squared_weights += weights[i] ** 2
            squares += weights[i] * rows[n_columns, i] ** 2
        for k in range(n_columns):
            for i in range(len(weights)):
                absorbed += weights[i] * rows[k, i] ** 2
        for tested in range(n_tested):
            direction = rows[n_columns - n_tested + tested]
            _sum_products(codes, direction, rows[n_columns], out.scores[row, tested])
            for k in range(n_columns):
                _sum_products(codes, direction, rows[k], out.overlaps[row, tested, k])
            for i in range(len(weights)):
                out.weighted_size[row, codes[i]] += weights[i] * direction[i] ** 2
        for k in range(n_columns - n_tested, n_columns):
            _whiten(work, rows[k])
            for i in range(len(weights)):
                counting += rows[k, i] ** 2 * (1.0 - (dispersions[row] - shared) * weights[i])
        out.counting[row] = counting
        out.squares[row] = squares
        out.expected[row] = total - absorbed
        out.typical_weight[row] = squared_weights / total
