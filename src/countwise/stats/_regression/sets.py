"""Sets of features against a design, with the replicates as the units.

A set is one more feature, whose score in each replicate is the sum of its members' standardised scores. Its variance is
measured between replicates, so it holds however the members are correlated. Arrays have a row for each set.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import chdtri

from ..._core.arrays import Floats, MatrixLike
from ..._core.checks import check_integer
from ..._core.design.choices import Contrast, SizeMethod
from ..._core.design.comparisons import UntestableError
from ..._core.design.contrasts import name_contrasts
from ..._core.design.labels import LabelsLike, aligned
from ..._core.design.results import Findings, feature_table, significance, spread, summary_table, with_categories
from ..._core.design.sets import SetsLike, read_sets
from ..._core.docstrings import documented
from ..._core.engine.matrix import as_matrix
from ..._core.engine.threads import map_tasks
from ..._core.numerics.pvalues import Correction, log_f_tail
from .analysis import SIDES, Question
from .api import Study, read_study
from .fitting import Regression, pulled_in
from .model import Restated
from .references import centred
from .standardised import TINY, levelled, standardise
from .subjects import Subjects

#: The entries of the sets' weighted designs that one task holds.
_TASK_ENTRIES = 1 << 18
#: A column that keeps less than this part of its squared length says nothing new about a set.
_DEPENDENT_BELOW = 1e-10
#: See `as_if_unchanged`.
_BEYOND_CHANCE = 0.05
#: A set varies at least this part of what it would if its members were independent.
LEAST_OF_INDEPENDENT = 0.5
#: Some of a set's variance is always a replicate's own.
_MOST_CORRELATION = 0.95


@dataclass(frozen=True, eq=False)
class SetTestResult:
    """The result of :func:`set_test`. :func:`countwise.tl.set_test` describes the columns."""

    #: A row for each set, in each stratum of ``within`` and for each of several contrasts.
    results: pd.DataFrame
    #: A row for each stratum and contrast.
    comparisons: pd.DataFrame
    #: The first ``row`` and the ``library_size`` of each replicate that was fitted.
    replicates: pd.DataFrame
    #: The strata that could not be tested, each with its ``reason``.
    skipped: pd.DataFrame


@documented
def set_test(
    counts: MatrixLike,
    sets: SetsLike,
    design: str | ArrayLike | pd.DataFrame,
    contrast: Contrast = None,
    *,
    feature_names: ArrayLike | None = None,
    covariates: pd.DataFrame | None = None,
    samples: LabelsLike | None = None,
    within: LabelsLike | None = None,
    normalize: SizeMethod | ArrayLike = "robust",
    reduced: str | None = None,
    feature_groups: LabelsLike | None = None,
    min_counts: int = 20,
    min_features: int = 3,
    correction: Correction = "bh",
    n_jobs: int | None = None,
) -> SetTestResult:
    """Test whether the features of each set, taken together, follow a contrast.

    This is :func:`countwise.tl.set_test` for a matrix. The method is described there, and the arguments that describe
    the study in :func:`dm_regression`.

    Parameters
    ----------
    sets
        A dictionary of each set's members, a table of ``source``, ``target`` and perhaps ``weight``, or a GMT file.
    feature_names
        What the sets call each feature. By default a DataFrame's columns, and otherwise the features' numbers.
    min_features
        A set with fewer tested members is not tested.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> treated = np.repeat([0, 1], 4)
    >>> means = np.full((8, 500), 200.0)
    >>> means[4:, :20] *= 1.2
    >>> counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    >>> sets = {"raised": range(20), "other": range(20, 40)}
    >>> found = cw.stats.set_test(counts, sets, np.column_stack([np.ones(8), treated])).results
    >>> (found["pvalue_adj"] < 0.05).tolist()
    [True, False]
    """
    min_features = check_integer("min_features", min_features)
    if feature_names is not None and feature_groups is not None:
        raise ValueError("Summed features are named by their groups, so the sets must be too: leave feature_names out.")
    study = read_study(
        as_matrix(counts, "set_test", n_jobs=n_jobs),
        counts,
        design,
        name_contrasts(contrast, reduced),
        covariates=covariates,
        samples=samples,
        within=within,
        normalize=normalize,
        feature_groups=feature_groups,
        min_counts=min_counts,
        correction=correction,
    )
    names = study.names
    if feature_names is not None:
        if np.shape(feature_names) != (len(names),):
            raise ValueError(f"feature_names needs one name for each of the {len(names):,} features.")
        names = pd.Index(np.asarray(aligned(feature_names, counts, "columns"), object))
    known = read_sets(sets, names)
    strata, skipped = study.analysis.run(study.replicates, partial(_test_stratum, study, known.members, min_features))
    findings, replicates = zip(*strata, strict=True)
    results = with_categories(feature_table(findings, known.names), SIDES)
    return SetTestResult(results, summary_table(findings), pd.concat(replicates, ignore_index=True), skipped)


class SetTests(NamedTuple):
    """Each set's F test."""

    statistic: Floats
    df: Floats
    log_pvalue: Floats
    #: The members' mean change in the tested coefficients, after one step from the null fit: (n_sets, n_tested).
    steps: Floats


def _test_stratum(
    study: Study, members: sparse.csr_array, min_features: int, question: Question
) -> tuple[Findings, pd.DataFrame]:
    """Test the sets that have enough tested members, and list the replicates' sizes."""
    readings = _readings(study, question)
    restated, features = readings[0].restated, readings[0].features
    members = members[:, features]
    n_features = np.diff(members.indptr).astype(np.int64)
    tested = n_features >= min_features
    if not tested.any():
        raise UntestableError(
            f"No set has min_features={min_features} members among the {len(features):,} features that "
            "have the counts to be tested. Lower it, or use larger sets."
        )
    stretches = as_if_unchanged(readings[0])
    members = members[np.flatnonzero(tested)] @ sparse.diags_array(stretches)
    tests = reduce(_weaker, (_test(reading, members, stretches) for reading in readings))

    largest = np.abs(tests.steps).argmax(axis=1)
    change = tests.steps[np.arange(len(largest)), largest]
    n_tested = restated.model.n_tested
    statistic = np.sign(change) * np.sqrt(tests.statistic) if n_tested == 1 else tests.statistic
    sides = spread(np.array(question.hypothesis.sides(restated.estimated), object)[largest], tested, None)
    columns = {
        "n_features": n_features,
        "log2_fold_change": spread(change / math.log(2), tested, np.nan),
        "statistic": spread(statistic, tested, 0.0),
        **significance(tests.log_pvalue, tested, study.analysis.correction),
        "df": spread(tests.df, tested, np.nan),
        **dict(zip(SIDES, sides.T, strict=True)),
    }
    summary = {"n_replicates": len(question.members), "n_tested": len(change), "n_coefficients_tested": n_tested}
    rows = question.replicates.first_rows[question.members]
    sizes = question.fitted.reference.sizes(question.fitted.counts)
    return Findings(question.keys, columns, summary), pd.DataFrame(
        {**question.keys, "row": rows, "library_size": sizes}
    )


def _readings(study: Study, question: Question) -> list[Regression]:
    """Return the regressions in all of which a set must change. The first gives its fold change.

    Robust sizes are tilted so that the features' changes centre on 0. The tilt's error is the same in every feature and
    leaves no trace in the residuals, so a large set would take it for a change. Without the tilt, a set would take for
    its own the changes of other features that go one way. So both are asked.
    """
    regression, library = levelled(study, question)
    if library is None or (tilted := centred(library, regression)) is None:
        return [regression]
    return [replace(regression, data=tilted.counts(regression.data.counts)), regression]


def as_if_unchanged(regression: Regression) -> Floats:
    """Return the factors that take out of each feature's null variance what its change adds beyond chance.

    Otherwise the members that change most would count least. Changes within chance stay in, since favouring the
    features that happen to follow the labels is liberal.
    """
    tests, n_tested = regression.test(), regression.restated.model.n_tested
    explained = n_tested * tests.statistic
    return np.sqrt((tests.df + explained) / (tests.df + np.minimum(explained, chdtri(n_tested, _BEYOND_CHANCE))))


def _weaker(first: SetTests, second: SetTests) -> SetTests:
    """Keep each set's larger p-value, or 1 if its changes go different ways."""
    agree = np.einsum("sa,sa->s", first.steps, second.steps) > 0
    statistic, df, log_pvalue = np.where(second.log_pvalue > first.log_pvalue, second[:3], first[:3])
    return SetTests(statistic * agree, df, np.where(agree, log_pvalue, 0.0), first.steps)


def _test(regression: Regression, members: sparse.csr_array, stretches: Floats) -> SetTests:
    """Add up each set's scores, and regress the sums on the design. The ``members`` hold the ``stretches``."""
    scores, information, factors = standardise(regression)
    counting = information * (factors[:, None] - regression.dispersions[:, None] * information)
    # Scores of sparse features are nearly two-valued, so a few replicates agree more often than normal ones would.
    unchanged = information / ((information.mean(axis=1) + TINY) * stretches**2)[:, None]
    least = np.maximum(counting, LEAST_OF_INDEPENDENT * unchanged)
    restated, subjects = regression.restated, regression.subjects

    def test_some(run: slice) -> SetTests:
        some = members[run]
        sums = some @ scores, abs(some) @ information + TINY, some.power(2) @ least
        return _by_replicate(restated, *sums) if subjects is None else _by_subject(subjects, *sums)

    step = max(_TASK_ENTRIES // (restated.model.columns if subjects is None else subjects.columns).size, 1)
    runs = [slice(first, first + step) for first in range(0, members.shape[0], step)]
    found = map_tasks(test_some, runs, n_jobs=regression.n_jobs, label=regression.label)
    return SetTests._make(map(np.concatenate, zip(*found, strict=True)))


def _by_replicate(restated: Restated, scores: Floats, information: Floats, least: Floats) -> SetTests:
    """Fit the compared replicates by weighted least squares. ``least`` is a floor for each score's variance."""
    model = restated.model
    n_tested = model.n_tested
    roots = np.sqrt(information) * restated.is_compared
    starts = model.block_starts.astype(np.int64)
    # A block costs one mean, as in the features' fit. Replicates after the last block are in none.
    blocks = sparse.csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts), (len(starts) - 1, roots.shape[1]))
    shares = roots / ((roots**2 @ blocks.T) @ blocks + TINY)

    def within_blocks(values: Floats) -> Floats:
        return values - shares * (((roots * values) @ blocks.T) @ blocks)

    design = np.stack([within_blocks(roots * column) for column in model.columns[:, : roots.shape[1]]], axis=1)
    basis = _orthonormal(design)
    tested = basis[:, -n_tested:]
    response = within_blocks(roots * scores / information)
    along = np.einsum("spn,sn->sp", basis, response)
    residuals = response - np.einsum("sp,spn->sn", along, basis)
    along = along[:, -n_tested:]

    n_fitted = np.count_nonzero(blocks @ restated.is_compared) + basis.any(axis=2).sum(axis=1)
    df = np.maximum(np.count_nonzero(restated.is_compared) - n_fitted, 1.0)
    least_scale = np.einsum("san,san,sn->s", tested, tested, least / information) / n_tested
    scale = np.maximum(np.square(residuals).sum(axis=1) / df, least_scale)
    fitted = np.einsum("sa,san->sn", along, tested)
    # Under permutation, the score's skewness is about the product of those of the contrast and of the null residuals.
    skewness = _cubes(fitted) * _cubes(fitted + residuals) * np.sqrt(np.count_nonzero(restated.is_compared))
    statistic = pulled_in(np.square(along).sum(axis=1) / (scale + TINY), skewness) / n_tested
    steps = np.einsum("sab,sb->sa", np.linalg.pinv(tested @ design[:, -n_tested:].swapaxes(1, 2)), along)
    return SetTests(statistic, df, log_f_tail(statistic, n_tested, df), steps * model.per_unit[-n_tested:])


def _cubes(values: Floats) -> Floats:
    """Return the sum of the cubes of each row, scaled to a length of 1."""
    return (values**3).sum(axis=1) / (np.square(values).sum(axis=1) ** 1.5 + TINY)


def _orthonormal(design: Floats) -> Floats:
    """Make each of the columns (n_sets, n_columns, n_replicates) orthonormal to the earlier ones, or else 0."""
    basis = np.zeros(design.shape)
    for k in range(design.shape[1]):
        column, earlier = design[:, k], basis[:, :k]
        column = column - np.einsum("sp,spn->sn", np.einsum("spn,sn->sp", earlier, column), earlier)
        length = np.square(column).sum(axis=1, keepdims=True)
        is_new = length > _DEPENDENT_BELOW * np.square(design).sum(axis=2).max(axis=1, keepdims=True)
        basis[:, k] = is_new * column / np.sqrt(length + TINY)
    return basis


def _by_subject(subjects: Subjects, scores: Floats, information: Floats, least: Floats) -> SetTests:
    """Regress as a feature's scores are, under the correlation within subjects that each set shows."""
    n_tested = subjects.restated.model.n_tested
    # With this dispersion, the best-measured replicate has no noise beyond what the correlation divides up.
    dispersions = 1.0 / information.max(axis=1)
    shares, typical = np.nan_to_num(subjects.share_of_subjects(scores, information))
    most = dispersions * typical
    found = subjects.regress(scores, information, dispersions, np.clip(shares / most, 0.0, _MOST_CORRELATION))
    scale = np.maximum(found.scale, least.sum(axis=1) / information.sum(axis=1))
    statistic = found.chi_square / (n_tested * scale + TINY) * (found.df > 0)
    df = np.maximum(found.df, 1.0)
    return SetTests(statistic, df, log_f_tail(statistic, n_tested * found.sphericity, df), found.steps)
