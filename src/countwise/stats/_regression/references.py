"""What each count is set against. That choice alone turns one regression into tests of features, usage and clades.

For features it is library sizes, controls, or the features that have not changed.
"""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Bools, Floats, Ints
from ..._core.checks import listing
from ..._core.design.choices import SizeMethod
from ..._core.design.comparisons import UntestableError
from ..._core.design.depth import depth_shares_along, thin_columns
from ..._core.design.labels import Labels
from ..._core.engine.matrix import Stack, as_matrix
from ..._core.numerics.jit import kernel
from .._sizes import candidates, library_sizes, robust_sizes
from .._tree.match import Matched
from .fitting import Regression, Tests
from .model import Restated
from .newton import TINY, Counts

#: Library sizes are multiplied by this, so that every share is small and its odds are the count over the size.
_AS_OFFSET = 1e6

#: With fewer features than this, no centre of their changes can be found, so changed ones are set aside instead.
_FEWEST_TO_CENTRE = 50
#: Weights need this many features that most replicates have. They move a size by at most this factor.
FEWEST_TO_WEIGH, MOST_SIZE_FACTOR = 20, 10.0
#: The level, after Bonferroni's correction, from which a feature is set aside.
CHANGED_BELOW = 0.05
#: The centre is fitted on this many features, less those whose score is more skewed than this.
_CENTRE_FEATURES = 2000
MOST_SKEWNESS = 0.3
#: The mixture of `centre_of_changes`: the means and standard deviations of the true log changes in its components.
_MEANS = np.array([0.0, 0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0, 0.0])
_WIDTHS = np.array([0.0, 0.1, 1 / 6, 1 / 6, 1 / 3, 1 / 3, 2 / 3, 2 / 3, 3.0])
#: Its first components are the unchanged features, and these many are those within about twofold.
_N_UNCHANGED, _N_NEAR = 2, 4
_FIRST_UNCHANGED = 0.7
_FEWEST_EM_STEPS, _MOST_EM_STEPS, _EM_TOLERANCE = 15, 150, 1e-4
#: The unchanged components are given at least this share. Left free, they would settle on any narrow peak.
LEAST_UNCHANGED = 0.5
#: Between these shares of unchanged features, a centre goes from being ignored to counting in full.
_DOUBTFUL_SHARES = 0.45, 0.49
#: It does the same between these many standard errors from 0. That error is measured on at most this many features.
_DOUBTFUL_ERRORS, _ERROR_FEATURES = (2.0, 3.0), 300
#: The features near the centre must be at least this share.
MAJORITY = 0.5
#: Given sizes are suspect if log depth has this standard deviation, and they follow it with less than this slope.
_UNEQUAL_DEPTH, _LEAST_SLOPE = 0.05, 0.3
_TOTAL = "all other features"

logger = logging.getLogger("countwise")


class Reference(ABC):
    """Turns the replicates' counts, (n_features, n_replicates), into what is regressed."""

    #: What results call it.
    name: str

    @abstractmethod
    def counts(self, counts: Floats) -> Counts:
        """Attach to each row what it is set against."""

    def sizes(self, counts: Floats) -> Floats:
        """Return the replicates' library sizes, on the scale of their totals."""
        return counts.sum(axis=0)

    def bursts(self, of_features: Floats, n_counts: Floats) -> Floats:
        """Return the size of the bursts of each row, given those of the features and their counts."""
        return of_features


@dataclass(frozen=True)
class Library(Reference):
    """A feature against the library size, which is the replicate's total times its factor."""

    factors: Floats
    name: str

    def sizes(self, counts: Floats) -> Floats:
        """Scale the totals."""
        totals = counts.sum(axis=0)
        return totals * self.factors * (totals.sum() / (totals @ self.factors))

    def counts(self, counts: Floats) -> Counts:
        """Make the sizes an offset, which no feature's own count moves."""
        n_features = len(counts)
        return Counts(
            counts, _AS_OFFSET * self.sizes(counts)[None], np.zeros(n_features, np.int64), np.zeros(n_features)
        )


@dataclass(frozen=True)
class Factors(Reference):
    """A feature against a size of its own in each replicate, such as the depth times its transcripts' length."""

    #: Over the replicates' totals, (n_features, n_replicates). Each feature's average 1.
    factors: Floats
    name: str = "the given factors"

    def sizes(self, counts: Floats) -> Floats:
        """Take the factors' geometric means."""
        return Library(np.exp(np.log(self.factors).mean(axis=0)), self.name).sizes(counts)

    def counts(self, counts: Floats) -> Counts:
        """Make each feature's factors an offset."""
        offsets = self.factors * (_AS_OFFSET * counts.sum(axis=0))
        return Counts(counts, offsets, np.arange(len(counts)), np.zeros(len(counts)))


@dataclass(frozen=True)
class Features(Reference):
    """A feature against the counts of some others: all, the controls, or those that have not changed."""

    members: Bools
    name: str

    def sizes(self, counts: Floats) -> Floats:
        """Scale the members' sum."""
        sums = self.members @ counts
        return sums * (counts.sum() / sums.sum())

    def counts(self, counts: Floats) -> Counts:
        """Sum the members. One of them is set against the rest, so a lone member cannot be tested."""
        weights = self.members.astype(np.float64)
        return Counts(counts, (weights @ counts)[None], np.zeros(len(counts), np.int64), weights)


@dataclass(frozen=True)
class Usage(Reference):
    """A feature against the rest of its table."""

    tables: Labels
    name: str = "the rest of its table"

    def counts(self, counts: Floats) -> Counts:
        """Sum each table. Features in none are set against an empty one, and so are not tested."""
        n_tables = len(self.tables.names)
        codes = self.tables.codes
        table_of = np.where(codes < 0, n_tables, codes)
        weights = (codes >= 0).astype(np.float64)
        members = sparse.csr_matrix((weights, (table_of, np.arange(len(codes)))), (n_tables + 1, len(codes)))
        return Counts(counts, members @ counts, table_of, weights)


@dataclass(frozen=True)
class Clades(Reference):
    """A branch against its siblings. Row k is the branch that leads to node k + 1."""

    matched: Matched
    name: str = "its siblings"

    def counts(self, counts: Floats) -> Counts:
        """Sum the counts up the tree."""
        parents = self.matched.tree.parents
        nodes = np.zeros((len(parents), counts.shape[1]))
        nodes[self.matched.leaves] = counts
        _sum_upwards(parents, nodes)
        return Counts(nodes[1:], nodes, parents[1:].copy(), np.ones(len(parents) - 1))

    def bursts(self, of_features: Floats, n_counts: Floats) -> Floats:
        """Average the bursts of each branch's leaves, by their counts."""
        sums = self.counts(np.column_stack([of_features * n_counts, n_counts])).counts
        return np.maximum(sums[:, 0] / np.maximum(sums[:, 1], 1.0), 1.0)


@kernel
def _sum_upwards(parents: Ints, nodes: Floats) -> None:
    """Add each row of ``nodes`` to its parent's. In preorder, going backwards finishes a node before its parent."""
    for node in range(len(parents) - 1, 0, -1):
        for i in range(nodes.shape[1]):
            nodes[parents[node], i] += nodes[node, i]


@dataclass(frozen=True)
class Abundance:
    """How the user asked for libraries to be sized: by a method, or by ``controls``."""

    names: pd.Index
    method: SizeMethod
    controls: Bools | None = None

    def first_reference(self, counts: Floats, given_sizes: Floats | None, restated: Restated) -> Reference:
        """Choose the reference before any feature is tested."""
        totals = counts.sum(axis=0)
        if given_sizes is not None and given_sizes.ndim == 2:
            relative = np.ascontiguousarray(given_sizes.T) / totals
            reference = Factors(relative / relative.mean(axis=1, keepdims=True))
            _warn_if_depth_is_left_out(reference.sizes(counts), totals * steady_factors(counts))
            return reference
        if given_sizes is not None:
            _warn_if_depth_is_left_out(given_sizes, totals * steady_factors(counts))
            return _library(given_sizes, totals, "the given sizes")
        if self.controls is not None:
            if not counts[self.controls].any(axis=0).all():
                raise UntestableError("A replicate has no counts in the control features, so it cannot be normalised.")
            return Features(self.controls, listing(self.names[self.controls]))
        if self.method == "tmm":
            balanced = thin_columns(counts, depth_shares_along(restated.explained_logs(totals), fully=True))
            return _library(_tmm_sizes(balanced), balanced.sum(axis=0), "TMM sizes")
        if self.method == "robust" and np.count_nonzero(counts.any(axis=1)) >= _FEWEST_TO_CENTRE:
            return Library(steady_factors(counts), "robust sizes")
        return _plain_shares(len(counts))

    def final_reference(self, first: Reference, regression: Regression) -> Reference:
        """Make a robust reference one against which most features do not follow the contrast."""
        if self.method != "robust":
            return first
        found = centred(first, regression) if isinstance(first, Library) else without_changed(regression, self.names)
        if found is not None:
            return found
        logger.warning(
            "No majority of the features keeps its proportions, so none can serve as the reference, and plain shares "
            "are tested: where one feature grows, the others fall. If some are known to be unchanged, name them."
        )
        return _plain_shares(len(self.names))


def _plain_shares(n_features: int) -> Features:
    return Features(np.ones(n_features, bool), _TOTAL)


def steady_factors(counts: Floats) -> Floats:
    """Return each replicate's size over its total, by the abundant features that vary least."""
    totals = counts.sum(axis=0)
    chosen = counts[candidates(counts.sum(axis=1))]
    if np.count_nonzero(2 * np.count_nonzero(chosen, axis=1) >= len(totals)) < FEWEST_TO_WEIGH:
        return np.ones(len(totals))
    factors = np.maximum(robust_sizes(chosen), 0.5) / totals
    return np.clip(factors / np.median(factors), 1 / MOST_SIZE_FACTOR, MOST_SIZE_FACTOR)


def _tmm_sizes(counts: Floats) -> Floats:
    stack = Stack([as_matrix(counts.T, "dm_regression", n_jobs=1)])
    return library_sizes(stack, np.ones(counts.shape[1], bool), "tmm")[1]


def _library(sizes: Floats, totals: Floats, name: str) -> Library:
    """Take some sizes as they are, and warn if they are far from the totals."""
    factors = np.divide(sizes, totals, out=np.ones(len(sizes)), where=totals > 0)
    if (furthest := np.exp(np.abs(np.log(factors / np.median(factors))).max())) > MOST_SIZE_FACTOR:
        logger.warning(
            "Of %s, one is %.3g times as large or as small as its library's total suggests. Unless you expect that, "
            "use normalize='robust' or 'total'.",
            name,
            furthest,
        )
    return Library(factors, name)


def _warn_if_depth_is_left_out(given: Floats, estimated: Floats) -> None:
    (_, covariance), (_, variance) = np.cov(np.log([given, estimated]))
    if variance > _UNEQUAL_DEPTH**2 and covariance < _LEAST_SLOPE * variance:
        logger.warning(
            "The sizes given as normalize= do not follow the libraries' depths. Sizes from spike-ins need not. But "
            "edgeR's norm.factors and transcripts' lengths leave depth out: multiply those by the library sizes."
        )


def centred(library: Library, regression: Regression) -> Library | None:
    """Tilt the sizes along each tested column until the unchanged features centre on 0; ``None`` if they are few."""
    sample = regression.sample(_CENTRE_FEATURES)
    tests = sample.test()
    is_usable = np.abs(tests.skewness) < MOST_SKEWNESS
    if np.count_nonzero(is_usable) < _FEWEST_TO_CENTRE:
        return library
    found = _centres(tests, is_usable, regression.restated)
    if found.near_share.min() < MAJORITY:
        return None
    errors = _errors_of_centres(sample.subset(is_usable), found.weights)
    tilts = of_a_majority(beyond_chance(found.centre, errors), found.unchanged_share)
    return replace(library, factors=library.factors * np.exp(tilts @ regression.restated.tested_columns))


def _errors_of_centres(regression: Regression, weights: Floats) -> Floats:
    """Return the standard error of each tested column's centre, which is a mean of changes with these ``weights``.

    Features rise and fall together, so it is measured between replicates, or subjects, and not between features.
    """
    restated, subjects = regression.restated, regression.subjects
    some = slice(None, None, len(regression.features) // _ERROR_FEATURES + 1)
    scores, information = regression.subset(np.arange(len(regression.features))[some]).null_scores()
    per_score = weights[:, some] / (information[:, restated.is_compared].mean(axis=1) + TINY)
    log_sizes = per_score @ scores / weights[:, some].sum(axis=1, keepdims=True)
    parts = restated.estimators * restated.residuals(log_sizes)
    if subjects is not None:
        parts = np.array([np.bincount(subjects.codes, part) for part in parts])
    return np.sqrt(np.square(parts).sum(axis=1) * len(restated.order) / restated.residual_df)


def beyond_chance(centres: Floats, errors: Floats) -> Floats:
    """Fade out a centre that random labels could give. Tilting to it would move all other features the other way."""
    return centres * np.interp(np.abs(centres) / (errors + TINY), _DOUBTFUL_ERRORS, (0.0, 1.0))


def of_a_majority(centres: Floats, unchanged_shares: Floats) -> Floats:
    """Fade out a centre that only a minority shares: it may as well be that of features which changed alike."""
    return centres * np.interp(unchanged_shares, _DOUBTFUL_SHARES, (0.0, 1.0))


def without_changed(regression: Regression, names: pd.Index) -> Features | None:
    """Set features aside until the rest keep their proportions; ``None`` if half of them would have to go.

    The one that goes is the furthest from the centre. It need not be the most significant: when a large feature
    changes, all the others' shares follow.
    """
    counts, features = regression.data.counts, regression.features
    n_present = np.count_nonzero(counts.any(axis=1))
    reference = _plain_shares(len(counts))
    while True:
        tests = regression.test()
        is_member = reference.members[features]
        if not (tests.log_pvalue[is_member] <= np.log(CHANGED_BELOW / len(features))).any():
            return reference
        if 2 * (np.count_nonzero(~reference.members) + 1) >= n_present:
            return None
        centres = _centres(tests, is_member, regression.restated).centre
        distances = (((tests.steps - centres) / tests.step_errors) ** 2).sum(axis=1)
        members = reference.members.copy()
        members[features[np.where(is_member, distances, -1.0).argmax()]] = False
        reference = Features(members, f"{_TOTAL} but {listing(names[~members])}")
        regression = replace(regression, data=reference.counts(counts))


class Centre(NamedTuple):
    """Where the unchanged features' log changes lie. Each field can have a first axis for the tested columns."""

    centre: Floats
    #: The shares of the features that are unchanged, and that are within twofold of the centre.
    unchanged_share: Floats
    near_share: Floats
    #: Of each feature in the centre.
    weights: Floats


def _centres(tests: Tests, chosen: Bools, restated: Restated) -> Centre:
    """Return `centre_of_changes` of the ``chosen`` features for each tested column, in that column's unit."""
    changes, errors = (figures[chosen] * restated.spans for figures in (tests.steps, tests.step_errors))
    found = Centre._make(map(np.array, zip(*map(centre_of_changes, changes.T, errors.T), strict=True)))
    return found._replace(centre=found.centre / restated.spans)


def centre_of_changes(changes: Floats, errors: Floats) -> Centre:
    """Find the log change that unchanged features show.

    The true changes are a mixture of normals about that centre, fitted by EM from the mode. The mode itself is pulled
    aside by changes that go one way, unless they are many errors wide.
    """
    trials = np.quantile(changes, np.linspace(0.05, 0.95, 37))
    widths = np.hypot(errors, _WIDTHS[1])
    centre = trials[(np.exp(-0.5 * ((trials[:, None] - changes) / widths) ** 2) / widths).sum(axis=1).argmax()]
    precisions = 1.0 / (errors**2 + _WIDTHS[:, None] ** 2)
    heights = np.sqrt(precisions)
    is_unchanged = np.arange(len(_MEANS)) < _N_UNCHANGED
    shares = np.where(is_unchanged, _FIRST_UNCHANGED / _N_UNCHANGED, (1 - _FIRST_UNCHANGED) / (~is_unchanged).sum())
    for step in range(_MOST_EM_STEPS):
        belonging = shares[:, None] * heights * np.exp(-0.5 * (changes - centre - _MEANS[:, None]) ** 2 * precisions)
        belonging /= belonging.sum(axis=0) + 1e-300
        seen = belonging.mean(axis=1) + 1e-12
        unchanged = seen[is_unchanged].sum()
        wanted = max(unchanged, LEAST_UNCHANGED)
        shares = seen * np.where(
            is_unchanged, wanted / unchanged, (1.0 - min(wanted, 0.999)) / seen[~is_unchanged].sum()
        )
        weights = (belonging[:_N_UNCHANGED] * precisions[:_N_UNCHANGED]).sum(axis=0) + 1e-300
        before, centre = centre, weights @ changes / weights.sum()
        if step >= _FEWEST_EM_STEPS and abs(centre - before) < _EM_TOLERANCE:
            break
    return Centre(centre, unchanged, seen[:_N_NEAR].sum(), weights)
