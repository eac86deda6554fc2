"""Held-out likelihood of competing nulls, and the likelihood along the concentration."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.arrays import Bools, Floats, MatrixLike, Seed
from .._core.checks import check_choice, check_integer
from .._core.design.choices import Concentration, HoldOut, TreeSource
from .._core.design.labels import column_mask
from .._core.engine.matrix import Matrix, as_matrix, restrict
from .._core.engine.totals import column_totals
from .._core.numerics.concentration import check_alpha0, gains_at
from ._dm.fit import fit_histogram, log_likelihood, moments, newton
from ._dm.histogram import summarise
from ._dm.model import smoothed
from ._dtm.model import held_out_log_likelihood
from ._families import negative_binomial
from ._split import held_out
from ._tree.match import feature_frame, match, resolve
from ._tree.tree import Tree


def _in_use(counts: MatrixLike, mask: ArrayLike | None, caller: str, n_jobs: int | None) -> tuple[Matrix, Bools]:
    """Narrow ``mask`` to the features with counts: each of the others would be given half a count in training."""
    matrix = as_matrix(counts, caller, n_jobs=n_jobs)
    matrix.require_memory()
    in_use = column_mask(mask, counts) & (column_totals(matrix) > 0)
    if not in_use.any():
        raise ValueError("The features of the mask have no counts.")
    return matrix, in_use


@dataclass(frozen=True, eq=False)
class NullComparison:
    """The result of :func:`compare_nulls`. :func:`countwise.tl.compare_nulls` describes the columns."""

    #: A row for each null, with its means over the splits.
    results: pd.DataFrame
    #: A row for each split and null.
    splits: pd.DataFrame
    #: The null that predicts best.
    best: str


def compare_nulls(
    counts: MatrixLike,
    *,
    tree: Tree | TreeSource | None = None,
    features: ArrayLike | pd.DataFrame | None = None,
    concentration: Concentration = "node",
    mask: ArrayLike | None = None,
    hold_out: HoldOut = "samples",
    test_fraction: float = 0.2,
    n_splits: int = 3,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> NullComparison:
    """Compare null models by their held-out log-likelihood per count; higher is better.

    :func:`countwise.tl.compare_nulls` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.
    tree, features
        Also score this tree; see :func:`fit_tree`.
    mask
        A boolean for each feature. The others take no part.

    Examples
    --------
    >>> import countwise as cw
    >>> gain = cw.stats.compare_nulls(cw.datasets.pbmc().X, n_splits=1).results["gain_per_count"]
    >>> bool(gain["dm"] > gain["multinomial"])
    True
    """
    check_choice("concentration", concentration, Concentration)
    matrix, in_use = _in_use(counts, mask, "compare_nulls", n_jobs)
    if tree is not None:
        tree, names = resolve(tree, feature_frame(features, matrix))
        matched = match(tree, names[in_use])
    matrix = restrict(matrix, in_use)
    generator = np.random.default_rng(rng)
    rows = []
    for split in range(check_integer("n_splits", n_splits)):
        train, test = held_out(matrix, hold_out, test_fraction, generator)
        scores, n_counts = _score_flat_nulls(train, test)
        if tree is not None:
            scores["tree"] = held_out_log_likelihood(
                train, test, matched, concentration, new_samples=hold_out == "samples"
            )
        for null, total in scores.items():
            rows.append((split, null, total, n_counts, total / n_counts, (total - scores["multinomial"]) / n_counts))
    columns = ["split", "null", "log_likelihood", "n_counts", "log_likelihood_per_count", "gain_per_count"]
    splits = pd.DataFrame(rows, columns=columns).astype({"null": pd.CategoricalDtype(list(scores))})
    results = splits.groupby("null", observed=True).agg(
        log_likelihood_per_count=("log_likelihood_per_count", "mean"),
        gain_per_count=("gain_per_count", "mean"),
        gain_min=("gain_per_count", "min"),
        gain_max=("gain_per_count", "max"),
    )
    results = results.set_axis(pd.Index(list(scores), dtype=object))
    return NullComparison(results, splits, str(results["gain_per_count"].idxmax()))


def _score_flat_nulls(train: Matrix, test: Matrix) -> tuple[dict[str, float], float]:
    seen = summarise(train)
    unseen = summarise(test)
    fixed = fit_histogram(seen)
    pi = smoothed(fixed).pi
    joint = smoothed(fit_histogram(seen, joint=True))
    sizes = negative_binomial.fit_sizes(train, seen)
    given = negative_binomial.log_probability_of_totals(test, pi, sizes)
    scores = {
        "multinomial": unseen.multinomial_log_likelihood(pi),
        "dm": log_likelihood(unseen, fixed.alpha0, pi),
        "dm_joint": log_likelihood(unseen, joint.alpha0, joint.pi),
        "negative_binomial": negative_binomial.log_likelihood(test, pi, sizes) - given,
    }
    return scores, float(unseen.feature_totals.sum())


@dataclass(frozen=True, eq=False)
class AlphaProfile:
    """The result of :func:`alpha_profile`. :func:`countwise.tl.alpha_profile` describes the columns."""

    #: A row for each concentration, in rising order.
    results: pd.DataFrame
    #: The maximum of the likelihood of all the counts.
    alpha0: float
    #: The estimate by moments.
    alpha0_moments: float
    #: The maximum of the likelihood of the held-out counts.
    alpha0_held_out: float


def alpha_profile(
    counts: MatrixLike,
    *,
    grid: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    hold_out: HoldOut = "samples",
    test_fraction: float = 0.2,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> AlphaProfile:
    """Trace the Dirichlet-multinomial log-likelihood per count along the concentration ``alpha0``.

    :func:`countwise.tl.alpha_profile` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.
    mask
        A boolean for each feature. The others take no part.

    Examples
    --------
    >>> import countwise as cw
    >>> round(cw.stats.alpha_profile(cw.datasets.pbmc().X, grid=[10, 1000]).alpha0)
    532
    """
    points = None if grid is None else _check_grid(grid)
    matrix = restrict(*_in_use(counts, mask, "alpha_profile", n_jobs))
    whole = summarise(matrix)
    train, test = map(summarise, held_out(matrix, hold_out, test_fraction, rng))
    fit = fit_histogram(whole)
    train_pi = smoothed(fit_histogram(train, alpha0=math.inf)).pi
    if points is None:
        # With no overdispersion, show where the likelihood leaves the multinomial's: around the samples' depth.
        centre = fit.alpha0 if math.isfinite(fit.alpha0) else 10.0 * float(whole.totals.counts.max())
        points = centre * np.logspace(-2, 2, 41)
    results = pd.DataFrame({"alpha0": points})
    for prefix, histogram, pi in (("", whole, fit.pi), ("held_out_", test, train_pi)):
        n_counts = histogram.feature_totals.sum()
        level = histogram.multinomial_log_likelihood(pi) / n_counts
        gains = gains_at(histogram.terms(pi), points) / n_counts
        results[f"{prefix}log_likelihood_per_count"] = level + gains
        results[f"{prefix}gain_per_count"] = gains
    return AlphaProfile(results, fit.alpha0, moments(whole, fit.pi[None]).alpha0, newton(test, train_pi).alpha0)


def _check_grid(grid: Any) -> Floats:
    if np.ndim(grid) != 1 or len(grid) == 0:
        raise ValueError(f"grid must list values of alpha0, such as np.logspace(1, 5, 21), not {grid!r}.")
    return np.unique([check_alpha0(alpha0) for alpha0 in grid])
