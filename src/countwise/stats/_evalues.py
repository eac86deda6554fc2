"""E-values of single samples against a Dirichlet-multinomial null, in logs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._core.arrays import Floats, Indices, Ints, MatrixLike, Seed, frozen
from .._core.checks import check_choice, check_fraction, check_integer
from .._core.design.choices import EValueMethod
from .._core.design.labels import LabelsLike
from .._core.docstrings import documented
from .._core.engine.block import Block
from .._core.engine.matrix import Matrix, as_matrix
from .._core.numerics.concentration import TOLERANCE, climb
from .._core.numerics.jit import kernel
from .._core.numerics.pvalues import adjust, neg_log10
from .._core.numerics.random import State, draw_seed
from .._core.numerics.special import log_rising_excess
from ._dm.fit import newton
from ._dm.histogram import summarise
from ._dm.model import UNSEEN_COUNT, DMFit, prepare
from ._split import Urn

#: The mixture's concentrations, as fractions of the null's.
MIXTURE_GRID = 2.0 ** -np.arange(0.25, 6.1, 0.25)
#: Alternatives start from at most this many times a row's total. Far above it they could not be told from the
#: multinomial, and a null with alpha0 = infinity would have no alternative at all.
DEPTHS_TO_ANCHOR = 16.0

_N_FOLDS = 5
#: Counts up to this are multiplied out for the whole grid at once.
_LONGEST_PRODUCT = 128


@dataclass(frozen=True, eq=False)
class RowNulls:
    """Row i is tested against ``alpha0[codes[i]]`` and the positive composition ``pi[codes[i]]``."""

    alpha0: Floats
    pi: Floats
    codes: Ints


@dataclass(frozen=True, eq=False)
class DMEValues:
    """The result of :func:`dm_evalues`. :func:`countwise.tl.dm_evalues` describes the columns."""

    #: A row for each sample.
    results: pd.DataFrame
    #: The null's concentration; without a ``fit``, the median over the folds.
    alpha0: float
    #: Whether the running product of the e-values is an e-process, as it is with a ``fit``.
    anytime_valid: bool
    #: The row at which that process first reaches ``1 / level``, or -1.
    first_crossing: int


@documented
def dm_evalues(
    counts: MatrixLike,
    fit: DMFit | None = None,
    *,
    method: EValueMethod = "mixture",
    batch: LabelsLike | None = None,
    level: float = 0.05,
    n_splits: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> DMEValues:
    """Test each sample against a Dirichlet-multinomial null with an e-value, at any depth.

    :func:`countwise.tl.dm_evalues` describes the method and the other arguments.

    Parameters
    ----------
    fit
        A null that :func:`fit_dm` fitted on other samples. By default each of five folds is tested against the rest.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> monocytes = cw.stats.fit_dm(adata[adata.obs["cell_type"] == "CD14+ Monocyte"].X)
    >>> cw.stats.dm_evalues(adata[adata.obs["cell_type"] == "CD19+ B"].X, monocytes).first_crossing
    0
    """
    check_choice("method", method, EValueMethod)
    level = check_fraction("level", level)
    n_splits = check_integer("n_splits", n_splits)
    if fit is None and batch is not None:
        raise ValueError("batch picks among the compositions of a fit. Pass one, or test each batch apart.")
    matrix = as_matrix(counts, "dm_evalues", n_jobs=n_jobs)
    generator = np.random.default_rng(rng)
    nulls = cross_fitted_nulls(matrix, generator) if fit is None else stored_nulls(matrix, fit, batch)
    if method == "mixture":
        evaluate = partial(_by_mixture, nulls.alpha0, nulls.pi)
    else:
        evaluate = partial(_by_splits, nulls.alpha0, nulls.pi, [draw_seed(generator) for _ in range(n_splits)])
    log_evalue = matrix.map_rows(evaluate, nulls.codes)

    pvalue = np.exp(-np.maximum(log_evalue, 0.0))
    log_eprocess = np.cumsum(log_evalue)
    crossings = np.flatnonzero(log_eprocess >= -math.log(level))
    columns = {
        "log_evalue": log_evalue,
        "pvalue": pvalue,
        "pvalue_adj": adjust(pvalue, "bh"),  # BH on 1 / E is e-BH, valid under any dependence.
        "neg_log10_pvalue": neg_log10(-log_evalue),
        "log_eprocess": log_eprocess,
    }
    return DMEValues(
        results=pd.DataFrame(columns, index=matrix.sample_names.rename(None)),
        alpha0=float(np.median(nulls.alpha0)),
        anytime_valid=fit is not None,
        first_crossing=int(crossings[0]) if fit is not None and len(crossings) else -1,
    )


def stored_nulls(counts: Matrix, fit: DMFit, batch: LabelsLike | None) -> RowNulls:
    """Test every row against a fit that was made elsewhere."""
    _, pi, codes = prepare(fit, counts, batch, "dm_evalues")
    if fit.batches is not None and batch is None:
        raise ValueError(
            "The fit has a composition for each batch: pass batch_key (for arrays, batch) to say which applies."
        )
    return RowNulls(np.full(len(pi), fit.alpha0), pi, codes[0] if codes else np.zeros(counts.shape[0], np.int64))


def cross_fitted_nulls(counts: Matrix, rng: Seed) -> RowNulls:
    """Give each of five random folds a null fitted on the other four, in one pass.

    The concentration is itself fitted on folds that the composition left out. It then allows for the error of
    the composition, which with few samples would otherwise count as evidence against every row.
    """
    n_folds = min(_N_FOLDS, counts.shape[0])
    folds = np.random.default_rng(rng).permutation(counts.shape[0]) % n_folds
    histogram = summarise(counts, folds, n_folds)
    totals = histogram.feature_totals
    if np.count_nonzero(totals.any(axis=1)) < 3:
        raise ValueError(
            "Too few samples have counts to fit the null on some and test the others: at least 3 of the random "
            "folds need counts. Drop empty samples, check any mask, or pass fit_from."
        )
    others = totals.sum(axis=0) - totals
    alpha0 = np.full(n_folds, math.inf)
    for k in range(n_folds):
        rest = histogram.without(k)
        pi = _shares(others[k] - totals)
        if math.isinf(alpha0[k - 1]):
            alpha0[k] = newton(rest, pi).alpha0
        else:  # The last fold's estimate is close, and saves the search for a start.
            alpha0[k] = climb(*rest.terms(pi), alpha0[k - 1], TOLERANCE)[0]
    return RowNulls(alpha0, _shares(others), folds)


def _shares(totals: Floats) -> Floats:
    return np.maximum(totals, UNSEEN_COUNT) / np.maximum(totals.sum(axis=1, keepdims=True), 1.0)


def _by_mixture(alpha0: Floats, pi: Floats, block: Block, codes: Ints) -> Floats:
    out = np.empty(block.n_rows)
    mixture_ratios(*block.arrays, frozen(codes), frozen(alpha0), frozen(pi), frozen(MIXTURE_GRID), out)
    return out


def _by_splits(alpha0: Floats, pi: Floats, seeds: list[State], block: Block, codes: Ints) -> Floats:
    """Average over the splits, and over which half trains: a mean of e-values is one."""
    ratios = np.empty((len(seeds), 2, block.n_rows))
    for seed, pair in zip(seeds, ratios, strict=True):
        half = Urn.binomial(seed, 0.5, block.n_columns).train(block)
        for train, out in zip((half, block.data - half), pair, strict=True):
            split_ratios(*block.arrays, frozen(codes), frozen(alpha0), frozen(pi), train, out)
    return logsumexp(ratios, axis=(0, 1)) - math.log(2 * len(seeds))


@kernel
def mixture_ratios(
    indptr: Ints, indices: Indices, counts: Ints, codes: Ints, alpha0: Floats, pi: Floats, grid: Floats, out: Floats
) -> None:
    """Write each row's log mean likelihood ratio over a falling ``grid``. Counts of 1 cancel from every ratio."""
    null = len(grid)
    concentrations = np.empty(null + 1)
    inverse = np.empty(null + 1)
    products = np.empty(null + 1)
    logs = np.empty(null + 1)
    for row in range(len(codes)):
        first = indptr[row]
        last = indptr[row + 1]
        shares = pi[codes[row]]
        total = 0.0
        for k in range(first, last):
            total += counts[k]
        anchor = min(alpha0[codes[row]], DEPTHS_TO_ANCHOR * max(total, 1.0))
        for g in range(null + 1):
            concentrations[g] = alpha0[codes[row]] if g == null else anchor * grid[g]
            inverse[g] = 1.0 / concentrations[g]
            products[g] = 1.0
            logs[g] = -log_rising_excess(concentrations[g], total)
        for k in range(first, last):
            share = shares[indices[k]]
            count = counts[k]
            if count > _LONGEST_PRODUCT:
                for g in range(null + 1):
                    logs[g] += log_rising_excess(share * concentrations[g], float(count))
                continue
            for m in range(1, count):
                step = m / share
                for g in range(null + 1):
                    products[g] *= 1.0 + step * inverse[g]
                if products[null - 1] > 1e240:  # The smallest concentration has the largest product.
                    for g in range(null + 1):
                        logs[g] += math.log(products[g])
                        products[g] = 1.0
        peak = -math.inf
        mass = 0.0
        for g in range(null):
            logs[g] += math.log(products[g])
            peak = max(peak, logs[g])
        for g in range(null):
            mass += math.exp(logs[g] - peak)
        out[row] = peak + math.log(mass / null) - logs[null] - math.log(products[null])


@kernel
def split_ratios(
    indptr: Ints, indices: Indices, counts: Ints, codes: Ints, alpha0: Floats, pi: Floats, train: Ints, out: Floats
) -> None:
    """Write the log likelihood ratio of each row's held-out counts, given its ``train`` counts."""
    for row in range(len(codes)):
        first = indptr[row]
        last = indptr[row + 1]
        shares = pi[codes[row]]
        null = alpha0[codes[row]]
        n_train = n_test = 0.0
        for k in range(first, last):
            n_train += train[k]
            n_test += counts[k] - train[k]
        anchor = min(null, DEPTHS_TO_ANCHOR * max(n_train + n_test, 1.0))
        value = log_rising_excess(null + n_train, n_test) - log_rising_excess(anchor, n_test)
        for k in range(first, last):
            test = float(counts[k] - train[k])
            if test > 1.0 or (test > 0.0 and anchor < null):
                expected = (shares[indices[k]] + train[k] / null) / (1.0 + n_train / null)
                adapted = (shares[indices[k]] + train[k] / anchor) / (1.0 + n_train / anchor)
                under_alternative = log_rising_excess(anchor * adapted, test)
                under_null = log_rising_excess((null + n_train) * expected, test)
                value += under_alternative - under_null
                if anchor < null:
                    value += test * math.log(adapted / expected)
        out[row] = value
