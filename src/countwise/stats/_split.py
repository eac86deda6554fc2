"""Split every count in two, or hold out a part of a matrix."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from .._core.arrays import Array, Floats, Indices, Ints, MatrixLike, Seed, frozen
from .._core.checks import check_choice, check_fraction, listing
from .._core.design.choices import HoldOut, SplitNull
from .._core.design.labels import LabelsLike
from .._core.docstrings import documented
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix, as_matrix
from .._core.numerics.jit import kernel
from .._core.numerics.random import State, branch, draw_seed, polya
from ._dm.fit import fit_dm, summarise_batches
from ._dm.model import DMFit, batch_labels, prepare
from ._families.negative_binomial import MIN_SIZE, check_theta, fit_sizes, sizes_at_true_depth

logger = logging.getLogger("countwise")

#: The check of a split looks at no more rows than this, evenly spaced, and at so many of the most abundant features.
_CHECKED_ROWS = 1000
_CHECKED_FEATURES = 1000
#: The chance that the check warns although the parts are independent.
_CHECK_LEVEL = 1e-3
#: Sizes that are fitted about smaller batches get a warning.
_FEW_IN_BATCH = 10


@dataclass(frozen=True, eq=False)
class Urn:
    """Deals counts to the training part.

    ``mass`` (n_batches, n_features) is alpha0 pi, or the negative binomial's size, or infinite for coin flips.
    """

    seed: State
    fraction: float
    mass: Floats

    @classmethod
    def binomial(cls, seed: State, fraction: float, n_features: int) -> Urn:
        """Return the urn that deals each count independently."""
        return cls(seed, fraction, np.full((1, n_features), math.inf))

    def train(self, block: Block, codes: Ints | None = None) -> Ints:
        """Return the training part of each stored entry."""
        out = np.empty(len(block.data), np.int64)
        seed = np.uint64(self.seed)
        _deal(*block.arrays, block.start, block.batches(codes), seed, self.fraction, frozen(self.mass), out)
        return out

    def fill_train(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the training part to ``out``."""
        out[:] = self.train(block, codes)

    def fill_test(self, block: Block, out: Array, codes: Ints | None = None) -> None:
        """Write the rest to ``out``. Repeating the draw lets each part be computed alone, and lazily."""
        out[:] = block.data - self.train(block, codes)


@dataclass(frozen=True, eq=False)
class CountSplit:
    """The result of :func:`split_counts`."""

    #: The training part: integer CSR, or a lazy Dask array for a Dask input.
    train: MatrixLike
    #: The rest of the counts.
    test: MatrixLike
    #: For the negative binomial, each feature's size; infinite where the split is binomial.
    theta: Floats | None = None


@documented
def split_counts(
    counts: MatrixLike,
    fit: DMFit | None = None,
    *,
    fraction: float = 0.5,
    null: SplitNull | None = None,
    theta: ArrayLike | None = None,
    batch: LabelsLike | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> CountSplit:
    """Split every count in two, so that one part can suggest a hypothesis and the other can test it.

    :func:`countwise.pp.split_counts` describes the method and the other arguments.

    Parameters
    ----------
    fit
        Split by the Polya urn of this null, from :func:`fit_dm`.
    null
        By default ``"dm"`` if there is a ``fit``, and otherwise ``"multinomial"``.
    theta
        For ``null="negative_binomial"``: one size, or one for each feature. A Series is matched by name if the
        features have names.

    Examples
    --------
    >>> import countwise as cw
    >>> parts = cw.stats.split_counts(cw.datasets.pbmc().X, fraction=0.8)
    >>> int(parts.train.sum() + parts.test.sum())
    486651
    """
    fraction = check_fraction("fraction", fraction)
    if null is None:
        null = "multinomial" if fit is None else "dm"
    check_choice("null", null, SplitNull)
    for name, value, owner in (("fit", fit, "dm"), ("theta", theta, "negative_binomial")):
        if value is not None and null != owner:
            raise ValueError(f"{name} belongs to null={owner!r}, not to {null!r}.")
    if null == "multinomial" and batch is not None:
        raise ValueError("The binomial split has no use for batch: pass a fit with it, or another null.")
    matrix = as_matrix(counts, "split_counts", n_jobs=n_jobs)
    if null == "negative_binomial":
        if theta is not None and batch is not None:
            raise ValueError("Batches serve only to fit theta. Give theta or the batches, not both.")
        sizes = _fitted_sizes(matrix, batch) if theta is None else _given_sizes(matrix, theta)
        return CountSplit(*_split(matrix, fraction, rng, sizes[None]), theta=sizes)
    if null == "multinomial":
        return CountSplit(*_split(matrix, fraction, rng, checked=null))
    fit = fit_dm(matrix, batch=batch) if fit is None else fit
    _, pi, codes = prepare(fit, matrix, batch, "split_counts")
    return CountSplit(*_split(matrix, fraction, rng, fit.alpha0 * pi, *codes, checked=null))


def _fitted_sizes(counts: Matrix, batch: LabelsLike | None) -> Floats:
    """Fit a size for each feature, about each batch's own composition. Rows with no batch are left out."""
    labels = None if batch is None else batch_labels(batch, counts.shape[0])
    if labels is not None and (n_typical := np.median(labels.sizes[labels.codes[labels.codes >= 0]])) < _FEW_IN_BATCH:
        logger.warning(
            "A typical row's batch has only %d rows, so its composition takes up their noise and the parts stay "
            "dependent. Use larger batches.",
            n_typical,
        )
    histogram = summarise_batches(counts, labels)
    codes = () if labels is None else (labels.codes,)
    return sizes_at_true_depth(fit_sizes(counts, histogram, *codes), histogram)


def _given_sizes(counts: Matrix, theta: Any) -> Floats:
    """Return the user's size for each feature."""
    n_features, names = counts.shape[1], counts.feature_names
    if np.ndim(theta) == 0:
        return np.full(n_features, check_theta(theta))
    if isinstance(theta, pd.Series) and counts.origin.column_names is not None and not theta.index.equals(names):
        theta = theta[~theta.index.duplicated(keep=False)]
        if len(missing := names.difference(theta.index)):
            raise ValueError(
                f"theta needs one size for each feature's name, but has none or several for {listing(missing)}."
            )
        theta = theta.reindex(names)
    sizes = np.asarray(theta)
    if sizes.dtype.kind not in "iuf" or sizes.shape != (n_features,):
        raise ValueError(
            f"theta must hold one number for each of the {n_features:,} features, "
            f"but has dtype {sizes.dtype} and shape {sizes.shape}."
        )
    if (is_bad := ~(sizes >= MIN_SIZE)).any():
        raise ValueError(
            f"theta must be positive, from {MIN_SIZE:g} up to inf, but is not for {listing(names[is_bad])}. "
            "It is the size, or 1 / dispersion: give inf for a feature with no overdispersion."
        )
    return sizes.astype(np.float64)


def _split(
    counts: Matrix,
    fraction: float,
    rng: Seed,
    mass: Floats | None = None,
    *codes: Ints,
    checked: SplitNull | None = None,
) -> tuple[Any, Any]:
    """Return two integer CSR matrices that sum to ``counts``: by coin flips, or by Polya urns of this ``mass``.

    ``checked`` names the null behind the urns, for a warning if it does not fit.
    """
    step = math.ceil(counts.shape[0] / _CHECKED_ROWS) if checked else None
    largest, totals, rows = zip(*counts.map_blocks(partial(_survey, step)), strict=True)
    # The total enters the seed. Otherwise splitting a part again would reuse the draws that made that part.
    seed = np.uint64(branch(draw_seed(rng), sum(totals) % (1 << 62)))
    urn = Urn.binomial(seed, fraction, counts.shape[1]) if mass is None else Urn(seed, fraction, mass)
    if checked:
        sample = as_matrix(sparse.vstack(rows, "csr"), "split_counts", n_jobs=1, allow_empty=True).load()
        _warn_of_dependence(urn, sample, sample.batches(codes[0][::step].copy() if codes else None), checked)
    dtype = np.int32 if max(largest) <= np.iinfo(np.int32).max else np.int64
    train = counts.map_values(urn.fill_train, *codes, dtype=dtype, drop_zeros=True)
    return train, counts.map_values(urn.fill_test, *codes, dtype=dtype, drop_zeros=True)


def held_out(counts: Matrix, hold_out: HoldOut, test_fraction: float, rng: Seed) -> tuple[Matrix, Matrix]:
    """Return training and test matrices, neither empty, from an in-memory matrix."""
    check_choice("hold_out", hold_out, HoldOut)
    test_fraction = check_fraction("test_fraction", test_fraction)
    if hold_out == "counts":
        train, test = _split(counts, 1 - test_fraction, rng)
        if not (train.nnz and test.nnz):
            raise ValueError(f"There are too few counts to hold out test_fraction={test_fraction:g} of them.")
    else:
        rows = counts.load().to_csr()
        order = np.random.default_rng(rng).permutation(np.flatnonzero(np.diff(rows.indptr)))
        if len(order) < 3:
            raise ValueError(
                f"Holding out samples takes at least 3 with counts, and there are {len(order)}. Pass hold_out='counts'."
            )
        n_test = min(max(round(test_fraction * len(order)), 1), len(order) - 2)
        train, test = rows[np.sort(order[n_test:])], rows[np.sort(order[:n_test])]
    caller = counts.origin.caller
    n_jobs = counts.n_jobs
    return as_matrix(train, caller, n_jobs=n_jobs), as_matrix(test, caller, n_jobs=n_jobs)


def _survey(step: int | None, block: Block) -> tuple[int, int, sparse.csr_matrix | None]:
    """Return a block's largest count, its total, and its part of every ``step``-th row of the matrix."""
    rows = None if step is None else block.to_csr()[np.arange(-block.start % step, block.n_rows, step)]
    return int(block.data.max(initial=0)), int(block.data.sum()), rows


def _warn_of_dependence(urn: Urn, sample: Block, codes: Ints, null: SplitNull) -> None:
    """Split some rows, and test whether the residuals of their two parts are correlated.

    Each feature is tested, for a few that fit badly, and so is the sum of all, for many that are a little off.
    """
    abundance = np.bincount(sample.indices, sample.data, sample.n_columns)
    features = np.argsort(-abundance, kind="stable")[:_CHECKED_FEATURES]
    alpha0 = float(urn.mass[0].sum())
    dealt = urn.train(sample, codes)
    train, test = (
        _residuals(replace(sample, data=part), features, codes, share * alpha0)
        for part, share in ((dealt, urn.fraction), (sample.data - dealt, 1 - urn.fraction))
    )

    products = train * test
    variances = np.sum(train**2, axis=0) * np.mean(test**2, axis=0)
    products, variances = np.column_stack([products, products.sum(axis=1)]), np.append(variances, variances.sum())
    # A rare feature's products are mostly small and sometimes huge. The variance under independence is too small if a
    # huge one came up, and the observed one if none did.
    variances = np.maximum(variances, np.sum(products**2, axis=0))
    z = np.abs(products.sum(axis=0)) / np.sqrt(np.maximum(variances, 1e-12))
    if z.max() > -special.ndtri(_CHECK_LEVEL / (2 * len(z))):
        logger.warning(
            "The counts do not follow null=%r: the two parts are correlated (z = %.0f), so clusters found in one will "
            "have markers in the other even if all samples are alike. Pass null='negative_binomial'.",
            null,
            z.max(),
        )


def _residuals(part: Block, features: Ints, codes: Ints, alpha0: float) -> Floats:
    """Return the Pearson residuals of some features of one part, about that part's own composition in each batch."""
    counts = part.to_csr()[:, features].toarray()
    totals = part.row_totals()[:, None]
    # In a pooled composition the noise of a few deep rows would shift all residuals alike, and pass for correlation.
    precisions = 1 / (1 + totals / alpha0)
    batches = codes == np.unique(codes)[:, None]
    pi = (batches @ (precisions * counts)) / np.maximum(batches @ (precisions * totals), 1e-12)
    means = totals * (batches.T @ pi)
    return (counts - means) * np.sqrt(precisions / np.maximum(means, 1e-12))


@kernel
def _deal(
    indptr: Ints,
    indices: Indices,
    counts: Ints,
    first_row: int,
    codes: Ints,
    seed: State,
    fraction: float,
    mass: Floats,
    train: Ints,
) -> None:
    """Set ``train`` to a draw from each count's urn, by a stream for each row of the whole matrix."""
    for row in range(len(codes)):
        state = branch(seed, first_row + row)
        masses = mass[codes[row]]
        for k in range(indptr[row], indptr[row + 1]):
            state, train[k] = polya(state, counts[k], fraction, masses[indices[k]])
