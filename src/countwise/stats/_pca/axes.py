"""The principal axes of e: found on a sample of the rows in memory and, unless that is all rows, refined on all."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._core.arrays import Array, Floats, Ints, ceil_div
from ..._core.checks import memory_limit
from ..._core.engine.matrix import Matrix
from ..._core.engine.sample import Sample
from ..._core.numerics.jit.vectors import WIDTH
from .covariates import within_batches
from .outliers import MOST_OUTLIERS
from .spectrum import Eigen, basis_size, leading_eigenvectors, refined_eigenvectors
from .standardised import Moments, SparsePart, Standardised, measure_and_keep, measure_and_multiply
from .weights import feature_weights

#: The most rows of the sample. It may have so many entries for each of them, which take up to so many bytes.
MOST_ROWS = 1 << 17
_ENTRIES_PER_ROW = 1 << 10
_BYTES_PER_ENTRY = 14
#: It takes no more than this share of the memory, unless that leaves it the entries of fewer rows than this.
_SAMPLE_SHARE = 0.25
_LEAST_ROWS = 1 << 11
#: A sample's axes differ from those of all rows by more than this residual, so it is not solved more exactly.
_SAMPLE_TOL = 0.03
#: Rows that are all alike leave less than this share of the sum of squares, and only rounding to refine.
_NO_VARIANCE = 1e-10
#: The least vectors beyond the wanted ones in the first pass over all rows, and in each later one.
_SPARE_AT_FIRST = 32
_SPARE_LATER = 8


def sample_limits() -> tuple[int, int]:
    """Return the most rows and the most entries of the sample."""
    affordable = int(_SAMPLE_SHARE * memory_limit()) // (_BYTES_PER_ENTRY * _ENTRIES_PER_ROW)
    n_rows = min(MOST_ROWS, max(affordable, _LEAST_ROWS))
    return MOST_ROWS, n_rows * _ENTRIES_PER_ROW


def solver_bytes(counts: Matrix, sample: Sample, n_solved: int, n_comps: int) -> int:
    """Return what :func:`find_axes` holds for ``n_solved`` features, beside the sample."""
    n_vectors = basis_size(n_solved, n_comps, WIDTH)
    # The basis, what a step or a restart adds to it, and the projected problem.
    of_lanczos = 4 * n_solved * (n_vectors + n_comps + 6 * WIDTH) + 32 * n_vectors**2
    if len(sample.rows) == counts.shape[0]:
        return of_lanczos
    width = _in_panels(n_comps + _SPARE_AT_FIRST)
    # The basis and its product, each rotated too, and the outliers.
    of_davidson = n_solved * (56 * width + 16 * MOST_OUTLIERS)
    of_pass = 4 * width * (2 + counts.n_jobs) * counts.shape[1]
    return max(of_lanczos, of_davidson + of_pass)


def typical_total(totals: Floats) -> float:
    """Return the geometric mean over the rows that have counts: the depth that moves them least."""
    return float(np.exp(np.log(totals[totals > 0]).mean()))


def find_axes(
    counts: Matrix,
    sample: Sample,
    part: SparsePart,
    codes: Ints,
    covariates: Array,
    totals: Floats,
    features: Ints,
    n_comps: int,
    tol: float,
    generator: np.random.Generator,
) -> tuple[Standardised, Eigen]:
    """Return e, and its leading axes on ``features``. The counts are not read if the sample is all of them."""

    def weights_for(moments: Moments) -> Floats:
        return feature_weights(part.alpha0, part.pooled_pi, moments.column_squares, typical_total(totals))

    is_whole = len(sample.rows) == counts.shape[0]
    own_codes, own_covariates = codes[sample.rows], covariates
    if not is_whole:
        design = covariates[sample.rows].astype(np.float64)
        own_covariates = within_batches(design, own_codes, part.shape[0], totals[sample.rows] > 0).astype(np.float32)
    rough, tiles = measure_and_keep(sample, part, own_codes, own_covariates)
    rough_weights = weights_for(rough)
    of_sample = Standardised(counts, part, own_codes, own_covariates, rough, rough_weights, tiles)
    search = partial(leading_eigenvectors, partial(of_sample.gram_times, features), len(features), n_comps, WIDTH)
    if is_whole:
        eigen = search(tol, generator)
        tiles.clear()  # The coordinates need their room.
        return of_sample, eigen

    n_spare = _in_panels(n_comps + _SPARE_AT_FIRST) - n_comps
    start = search(max(tol, _SAMPLE_TOL), generator, n_spare).vectors * rough_weights[features, None].astype(np.float32)
    tiles.clear()
    moments, product, outliers = measure_and_multiply(counts, of_sample, codes, covariates, features, start)

    weights = weights_for(moments)
    of_all = Standardised(counts, part, codes, covariates, moments, weights)
    if moments.column_squares.sum() <= _NO_VARIANCE * moments.uncentred_squares.sum():
        return of_all, Eigen(np.zeros(n_comps), np.linalg.qr(start[:, :n_comps])[0], 1, True)
    scales = weights[features, None].astype(np.float32)
    eigen = refined_eigenvectors(
        partial(of_all.gram_times, features),
        start / scales,
        product * scales,
        hints=outliers * scales,
        diagonal=(weights**2 * moments.column_squares)[features],
        n_rows=int(moments.n_filled_rows.sum()),
        n_wanted=n_comps,
        width=_in_panels(n_comps + _SPARE_LATER),
        tol=tol,
        generator=generator,
    )
    return of_all, eigen


def _in_panels(n_vectors: int) -> int:
    """Round up to whole panels, whose further lanes are free."""
    return ceil_div(n_vectors, WIDTH) * WIDTH
