"""A fitted Dirichlet-multinomial null, and what it makes of counts.

A block is cut into strips of entries, without regard to rows. `numerics.rising` evaluates each in the precision of the
output, so that a large count costs little more than a small one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.arrays import Array, Floats, FloatType, Indices, Ints, MatrixLike, frozen
from ..._core.checks import check_float_type, listing
from ..._core.design.labels import Labels, LabelsLike, spelled_as_in
from ..._core.engine.block import Block
from ..._core.engine.matrix import Matrix, as_matrix
from ..._core.numerics.jit import bare_kernel, inlined_kernel, kernel
from ..._core.numerics.jit.vectors import WIDTH, allocate, prefetch
from ..._core.numerics.rising import (
    STRIP,
    Strip,
    evaluate_contrasts,
    evaluate_rises,
    fits_single_precision,
    set_contrast,
)
from ..._core.numerics.special import HUGE, log_rising_excess, scaled_digamma_rise

#: The count credited to a feature that the fit never saw.
UNSEEN_COUNT = 0.5


@dataclass(frozen=True, eq=False)
class DMFit:
    """A Dirichlet-multinomial null, as :func:`fit_dm` returns it.

    It applies to the counts it was fitted on, or to new samples with the same features. A feature that the fit
    never saw is given the share of half a count, so that results stay finite; the other shares do not change.
    """

    #: The concentration; ``inf`` if the counts are not overdispersed.
    alpha0: float
    #: The composition, (n_features,); with batches, (n_batches, n_features).
    pi: Floats
    #: Of the fitted counts, given their row totals and with the multinomial coefficients.
    log_likelihood: float
    #: False if the search stopped early, or if the likelihood rises all the way to ``alpha0 = 0``.
    converged: bool
    #: The steps that the search took.
    n_iterations: int
    #: The counts behind each row of ``pi``, (n_batches,).
    n_counts: Floats
    #: The names of the rows of ``pi``, or ``None`` without batches.
    batches: tuple[str, ...] | None = None

    def residuals(
        self,
        counts: MatrixLike,
        *,
        batch: LabelsLike | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> Any:
        """Return the residuals of ``counts`` as a CSR matrix with its nonzero pattern.

        ``batch`` labels the rows, for a fit with batches; a row with no label takes the pooled composition.
        """
        matrix, fill, codes = _transform(self, "residuals", counts, batch, n_jobs)
        return matrix.map_values(fill, *codes, dtype=check_float_type(dtype))

    def scores(
        self,
        counts: MatrixLike,
        *,
        batch: LabelsLike | None = None,
        dtype: FloatType = "float32",
        n_jobs: int | None = None,
    ) -> Any:
        """Return the scores of ``counts`` as a CSR matrix with its nonzero pattern."""
        matrix, fill, codes = _transform(self, "scores", counts, batch, n_jobs)
        return matrix.map_values(fill, *codes, dtype=check_float_type(dtype))

    def log_prob(self, counts: MatrixLike, *, batch: LabelsLike | None = None, n_jobs: int | None = None) -> Floats:
        """Return the log-probability of each row of ``counts``, given its total."""
        matrix, pi, codes = prepare(self, counts, batch, "DMFit.log_prob", n_jobs)
        return matrix.map_rows(partial(_log_probabilities, self.alpha0, pi), *codes)


def _transform(
    fit: DMFit, kind: Literal["residuals", "scores"], counts: MatrixLike, batch: LabelsLike | None, n_jobs: int | None
) -> tuple[Matrix, Callable[..., None], tuple[Ints, ...]]:
    """Return the matrix, what fills in a block's values, and the rows' codes that it takes."""
    matrix, pi, codes = prepare(fit, counts, batch, f"DMFit.{kind}", n_jobs)
    values = DevianceTerms(fit.alpha0, pi, root=True) if kind == "residuals" else Score(fit.alpha0, pi)
    return matrix.unwidened(), values.fill, codes


def stream_rows(
    fit: DMFit, kind: Literal["residuals", "scores"], counts: Matrix, batch: Labels | None, dtype: FloatType
) -> Iterator[sparse.csr_matrix]:
    """Yield the residuals or the scores a few rows at a time."""
    matrix, fill, codes = _transform(fit, kind, counts, batch, None)
    return matrix.stream_values(fill, *codes, dtype=dtype)


def pooled_pi(fit: DMFit) -> Floats:
    """Return the composition of all batches together."""
    return fit.pi if fit.batches is None else np.average(fit.pi, axis=0, weights=fit.n_counts)


def smoothed(fit: DMFit) -> DMFit:
    """Give unseen features half a count and rescale to a sum of 1, as likelihoods of held-out data require."""
    pi = _floored(np.atleast_2d(fit.pi), fit.n_counts)
    return replace(fit, pi=(pi / pi.sum(axis=1, keepdims=True)).reshape(fit.pi.shape))


def _floored(pi: Floats, n_counts: Floats) -> Floats:
    return np.where(pi > 0, pi, UNSEEN_COUNT / np.maximum(n_counts, 1)[:, None])


def batch_labels(batch: Any, n_rows: int) -> Labels:
    """Encode the ``batch`` argument of the array API."""
    labels = batch if isinstance(batch, Labels) else Labels.of(batch, "batch")
    if len(labels.codes) != n_rows:
        raise ValueError(f"batch has {len(labels.codes):,} labels for {n_rows:,} rows.")
    return labels


def prepare(
    fit: DMFit, counts: MatrixLike, batch: Any, caller: str, n_jobs: int | None = None
) -> tuple[Matrix, Floats, tuple[Ints, ...]]:
    """Return the matrix, a positive composition for each batch, and each row's batch if one is given."""
    if not isinstance(fit, DMFit):
        raise TypeError(f"fit must be the result of countwise.stats.fit_dm, not {type(fit).__name__}.")
    matrix = as_matrix(counts, caller, n_jobs=n_jobs, allow_empty=True)
    if matrix.shape[1] != fit.pi.shape[-1]:
        raise ValueError(f"The fit has {fit.pi.shape[-1]:,} features, but the counts have {matrix.shape[1]:,}.")
    pooled = _floored(pooled_pi(fit)[None], fit.n_counts.sum(keepdims=True))
    if batch is None:
        return matrix, pooled, ()
    if fit.batches is None:
        raise ValueError("Batches were given, but the fit has none. Fit with batches, or leave them out.")
    labels = batch_labels(batch, matrix.shape[0])
    places = {name: place for place, name in enumerate(fit.batches)}
    names = [spelled_as_in(places, name) for name in labels.names]
    if unknown := [name for name in names if name not in places]:
        raise ValueError(
            f"The fit has no composition for the batches {listing(unknown)} of {labels.source}; it has "
            f"{listing(fit.batches)}. To fit their compositions and keep the concentration, pass alpha0={fit.alpha0:g}."
        )
    codes = np.array([*(places[name] for name in names), len(places)], np.int64)[labels.codes]
    return matrix, np.vstack([_floored(fit.pi, fit.n_counts), pooled]), (codes,)


def restricted(fit: DMFit, places: Ints) -> DMFit:
    """Carry a fit over to other features; ``places`` gives each one's column in the fit, or -1 for a new one.

    Given their total, some features of a Dirichlet-multinomial follow one with the same alpha0 pi_j. So where
    features are dropped, the concentration shrinks with the share that remains.
    """
    pi = np.where(places >= 0, np.atleast_2d(fit.pi)[:, places], 0.0)
    kept = pi.sum(axis=1)
    n_counts = fit.n_counts * kept
    if not n_counts.any():
        raise ValueError("The fit saw no counts in any of the shared features.")
    pi /= np.where(kept > 0, kept, 1.0)[:, None]
    alpha0 = fit.alpha0 * float(n_counts.sum() / fit.n_counts.sum())
    return replace(fit, alpha0=alpha0, pi=pi[0] if fit.batches is None else pi, n_counts=n_counts)


class _Rows(NamedTuple):
    """A block's arrays, with each row's batch and the one number that it contributes to its entries."""

    indptr: Ints
    indices: Indices
    data: Array
    codes: Ints
    factors: Floats


class _Buffers(NamedTuple):
    """A strip, with the share of each entry's feature and the factor of its row."""

    strip: Strip
    shares: Floats
    factors: Floats


class _EntryValues:
    """A value for each entry, under ``pi`` (n_batches, n_features), all positive. Rows name their batch by codes."""

    def __init__(self, alpha0: float, pi: Floats) -> None:
        self.alpha0 = alpha0
        self.pi = np.array(pi, np.float64, order="C")
        self.least_share = float(self.pi.min())

    def _buffers(self, totals: Floats, out: Array) -> _Buffers:
        """Work in single precision if that is what ``out`` holds, and if its range will do."""
        least_share = min(self.least_share, 1.0 / totals.max(initial=1.0))
        is_single = out.dtype == np.float32 and fits_single_precision(self.alpha0, least_share)
        return _Buffers(Strip.empty(np.float32 if is_single else np.float64), *allocate(2, STRIP, np.float64))


class DevianceTerms(_EntryValues):
    """The contrast c = sum over m < x of log((alpha0 x / n + m) / (alpha0 pi + m)), or with ``root`` the residual."""

    def __init__(self, alpha0: float, pi: Floats, *, root: bool) -> None:
        super().__init__(alpha0, pi)
        self.root = root

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        totals = block.row_totals().astype(np.float64, copy=False)
        rows = _Rows(*block.arrays, block.batches(codes), totals)
        _fill_contrasts(rows, self.alpha0, frozen(self.pi), self.root, self._buffers(totals, out), out)


class Score(_EntryValues):
    """The score s = b g / (w sqrt(alpha0 (b + floor)))."""

    def __init__(self, alpha0: float, pi: Floats, floor: float = 1.0) -> None:
        super().__init__(alpha0, pi)
        self.floor = floor

    def fill(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the value of each stored entry to ``out``."""
        self.fill_and_measure(block, out, codes)

    def fill_and_measure(self, block: Block, out: Array, codes: Ints | None = None) -> tuple[Floats, Floats]:
        """Do as :meth:`fill`, and return each row's total and its effective depth alpha0 w."""
        alpha0 = min(self.alpha0, HUGE)
        totals = block.row_totals().astype(np.float64, copy=False)
        depths = _effective_depths(alpha0, totals)
        rows = _Rows(*block.arrays, block.batches(codes), math.sqrt(alpha0) / np.maximum(depths, 1.0))
        _fill_scores(rows, alpha0, frozen(self.pi), self.floor, self._buffers(totals, out), out)
        return totals, depths


@bare_kernel
def _fill_contrasts(rows: _Rows, alpha0: float, pi: Floats, root: bool, buffers: _Buffers, out: Array) -> None:
    """Set ``out`` to each entry's contrast, or with ``root`` to its residual. A row's factor is its total."""
    strip, shares, totals = buffers
    row = 0
    for start in range(0, len(out), STRIP):
        counts = rows.data[start : start + STRIP]
        row = _look_up(rows, pi, row, start, buffers)
        for k in range(len(counts)):
            count = np.float64(counts[k])
            set_contrast(strip.entries, k, count, count / totals[k], shares[k], alpha0)
        _fetch_next(out, start)
        evaluate_contrasts(strip, root, out[start : start + STRIP])


@bare_kernel
def _fill_scores(rows: _Rows, alpha0: float, pi: Floats, floor: float, buffers: _Buffers, out: Array) -> None:
    """Set ``out`` to each entry's score, for a finite concentration."""
    strip, shares, factors = buffers
    row = 0
    for start in range(0, len(out), STRIP):
        counts = rows.data[start : start + STRIP]
        row = _look_up(rows, pi, row, start, buffers)
        for k in range(len(counts)):
            strip.entries.counts[k] = counts[k]
            strip.entries.masses[k] = alpha0 * shares[k]
            strip.entries.extras[k] = factors[k]
        _fetch_next(out, start)
        evaluate_rises(strip.entries, floor, out[start : start + STRIP])


@inlined_kernel
def _look_up(rows: _Rows, pi: Floats, row: int, start: int, buffers: _Buffers) -> int:
    """Set the shares and factors of the strip at ``start``, which begins in ``row`` or later. Return its last row."""
    _fetch_next(rows.indices, start)
    stop = min(start + STRIP, len(rows.data))
    first = start
    while first < stop:
        while rows.indptr[row + 1] <= first:
            row += 1
        last = min(rows.indptr[row + 1], stop)
        composition = pi[rows.codes[row]]
        columns = rows.indices[first:last]
        shares = buffers.shares[first - start :]
        factors = buffers.factors[first - start :]
        factor = rows.factors[row]
        for k in range(len(columns)):
            shares[k] = composition[np.uint32(columns[k])]
        for k in range(len(columns)):
            factors[k] = factor
        first = last
    _fetch_next(rows.data, start)
    return row


@inlined_kernel
def _fetch_next(array: Array, start: int) -> None:
    """Request the strip after the one at ``start`` from memory. Asking for all arrays at once would stall."""
    for k in range(start + STRIP, min(start + 2 * STRIP, len(array)), WIDTH):
        prefetch(array, k)


@kernel
def _effective_depths(alpha0: float, totals: Floats) -> Floats:
    """Return alpha0 (digamma(n + alpha0) - digamma(alpha0)) for each total n."""
    depths = np.empty(len(totals))
    for row in range(len(totals)):
        depths[row] = scaled_digamma_rise(alpha0, totals[row])
    return depths


def _log_probabilities(alpha0: float, pi: Floats, block: Block, codes: Ints | None = None) -> Floats:
    out = np.empty(block.n_rows)
    _fill_log_probabilities(*block.arrays, block.batches(codes), alpha0, frozen(pi), out)
    return out


@kernel
def _fill_log_probabilities(
    indptr: Ints, indices: Indices, data: Ints, codes: Ints, alpha0: float, pi: Floats, out: Floats
) -> None:
    """Set ``out`` to the log-probability of each CSR row given its total, with the multinomial coefficient."""
    for row in range(len(codes)):
        value = total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            count = float(data[k])
            share = pi[codes[row], indices[k]]
            value = value + count * math.log(share)
            total = total + count
            if count > 1.0:
                value += log_rising_excess(alpha0 * share, count) - math.lgamma(count + 1.0)
        out[row] = value + math.lgamma(total + 1.0) - log_rising_excess(alpha0, total)
