"""Split every count in two, or hold out a part of a matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array, Floats, Indices, Ints, MatrixLike, Seed, frozen
from .._core.checks import check_choice, check_fraction
from .._core.design.choices import HoldOut
from .._core.design.labels import LabelsLike
from .._core.docstrings import documented
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix, as_matrix
from .._core.numerics.jit import kernel
from .._core.numerics.random import State, branch, draw_seed, polya
from ._dm.model import DMFit, prepare


@dataclass(frozen=True, eq=False)
class Urn:
    """Deals counts to the training part. ``mass`` (n_batches, n_features) is alpha0 pi, or infinite for coin flips."""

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


@documented
def split_counts(
    counts: MatrixLike,
    fit: DMFit | None = None,
    *,
    fraction: float = 0.5,
    batch: LabelsLike | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> CountSplit:
    """Split every count in two, so that one part can suggest a hypothesis and the other can test it.

    :func:`countwise.pp.split_counts` describes the method and the other arguments.

    Parameters
    ----------
    fit
        Split by the Polya urn of this null, from :func:`fit_dm`. By default the split is binomial.

    Examples
    --------
    >>> import countwise as cw
    >>> parts = cw.stats.split_counts(cw.datasets.pbmc().X, fraction=0.8)
    >>> int(parts.train.sum() + parts.test.sum())
    486651
    """
    fraction = check_fraction("fraction", fraction)
    if fit is None and batch is not None:
        raise ValueError("The binomial split has no use for batch: pass a fit with it.")
    return CountSplit(*split_matrix(as_matrix(counts, "split_counts", n_jobs=n_jobs), fraction, rng, fit, batch))


def split_matrix(
    counts: Matrix, fraction: float, rng: Seed, fit: DMFit | None = None, batch: LabelsLike | None = None
) -> tuple[Any, Any]:
    """Return two integer CSR matrices that sum to ``counts``: by coin flips, or by the Polya urn of ``fit``."""
    largest, totals = zip(*counts.map_blocks(_largest_and_total), strict=True)
    # The total enters the seed. Otherwise splitting a part again would reuse the draws that made that part.
    seed = np.uint64(branch(draw_seed(rng), sum(totals) % (1 << 62)))
    codes: tuple[Ints, ...] = ()
    if fit is None:
        urn = Urn.binomial(seed, fraction, counts.shape[1])
    else:
        _, pi, codes = prepare(fit, counts, batch, "split_counts")
        urn = Urn(seed, fraction, fit.alpha0 * pi)
    dtype = np.int32 if max(largest) <= np.iinfo(np.int32).max else np.int64
    train = counts.map_values(urn.fill_train, *codes, dtype=dtype, drop_zeros=True)
    return train, counts.map_values(urn.fill_test, *codes, dtype=dtype, drop_zeros=True)


def held_out(counts: Matrix, hold_out: HoldOut, test_fraction: float, rng: Seed) -> tuple[Matrix, Matrix]:
    """Return training and test matrices, neither empty, from an in-memory matrix."""
    check_choice("hold_out", hold_out, HoldOut)
    test_fraction = check_fraction("test_fraction", test_fraction)
    if hold_out == "counts":
        train, test = split_matrix(counts, 1 - test_fraction, rng)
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


def _largest_and_total(block: Block) -> tuple[int, int]:
    return int(block.data.max(initial=0)), int(block.data.sum())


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
