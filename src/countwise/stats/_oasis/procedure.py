"""The test itself: split, choose f and c on one half, test them on the other, and refit on the whole."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_choice, check_fraction, check_integer
from ..._core.design.choices import GroupingRule, OasisMethod, OasisNull
from ..._core.design.comparisons import Design
from ..._core.engine.matrix import Matrix
from ..._core.numerics.concentration import check_alpha0
from ..._core.numerics.pvalues import log_gamma_tail, neg_log10
from ..._core.numerics.random import State, draw_seed
from .batches import Batch, Layout, check_running, map_tables, run_tasks
from .bound import Evidence, best_of, evaluate, pearson_statistics
from .search import best_pair, leading_f, search
from .splits import fit_concentrations, split
from .tables import FREE, Constraint, Part, Tables, centre_covariate, composition, contrasts, segment_sums, unit_length

_MOST_ENUMERATED = 24

#: Samples x tables from which the contrasts are stored sparse, if that is smaller.
_MOST_DENSE = 1 << 27
#: A table's evidence, its counts, samples and features, Pearson's statistic and the concentration.
_N_FIGURES = len(Evidence._fields) + 5


logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Options:
    """See :func:`countwise.stats.oasis_test`."""

    method: OasisMethod = "opt"
    null: OasisNull = "multinomial"
    alpha0: float | None = None
    contrast: GroupingRule = "fixed"
    n_splits: int = 5
    train_fraction: float = 0.25
    n_restarts: int = 10
    max_enumerated: int = 10

    def __post_init__(self) -> None:
        check_choice("method", self.method, OasisMethod)
        check_choice("null", self.null, OasisNull)
        check_choice("contrast", self.contrast, GroupingRule)
        # Plain Python numbers keep the kernels to one specialisation.
        for name, minimum in (("n_splits", 1), ("n_restarts", 1), ("max_enumerated", 0)):
            object.__setattr__(self, name, check_integer(name, getattr(self, name), minimum))
        object.__setattr__(self, "train_fraction", check_fraction("train_fraction", self.train_fraction))
        if self.max_enumerated > _MOST_ENUMERATED:
            raise ValueError(f"max_enumerated must be at most {_MOST_ENUMERATED}: each feature doubles the work.")
        if self.alpha0 is not None:
            if self.null != "dm":
                raise ValueError("alpha0 is the concentration of the overdispersed null: pass null='dm' with it.")
            object.__setattr__(self, "alpha0", check_alpha0(self.alpha0))
        if self.method == "rand" and self.contrast == "signs":
            raise ValueError("contrast='signs' learns weights from a split, and method='rand' makes none. Use 'opt'.")

    def check_grouping(self, has_groupby: bool) -> None:
        """Refuse a contrast that needs a grouping which is not there."""
        if self.contrast == "signs" and not has_groupby:
            raise ValueError("contrast='signs' keeps c to the signs of a grouping: pass groupby with it.")

    @property
    def known_alpha0(self) -> float | None:
        """The concentration of every table, or ``None`` if each is to be fitted."""
        return self.alpha0 if self.null == "dm" else math.inf


@dataclass(frozen=True)
class Plan:
    """What is done to every batch. The rows of ``perp`` are contrasts over all samples, for a single table."""

    options: Options
    design: Design | None = None
    perp: Floats | None = None
    #: The concentration of each table of the layout, or NaN where it is to be fitted on the table.
    alpha0: Floats | None = None

    def without_unlabelled(self, layout: Layout) -> Layout:
        """Leave out the samples that the design has no value for."""
        self.options.check_grouping(self.design is not None)
        if self.design is None:
            return layout
        return replace(layout, sample_groups=np.where(self.design.groups.codes < 0, -1, layout.sample_groups))

    def constraint(self, tables: Tables, part: Part) -> Constraint:
        """Restate the design, or the contrasts to avoid, for the rows of one part."""
        if self.perp is not None:
            return avoiding(self.perp[:, tables.samples], part)
        if self.design is None:
            return FREE
        labels = self.design.groups
        trend = self.design.trend
        groups = labels.codes[tables.samples]
        loadings = np.ones(len(groups)) if trend is None else trend[tables.samples]
        signs = self.options.contrast == "signs"
        return centre_covariate(Constraint(groups, loadings, len(labels.names), signs, FREE.basis), part)


class Scattered(NamedTuple):
    """Values for some samples, or some features, of each table."""

    tables: Ints
    members: Ints
    values: Floats


@dataclass(frozen=True)
class Findings:
    """A row of ``results`` for each table, and its f and c where it has counts."""

    results: pd.DataFrame
    f: Scattered
    c: Scattered

    @classmethod
    def of_no_table(cls) -> Findings:
        """Return the usual columns with no rows."""
        columns, _ = _tabulate(np.empty((_N_FIGURES, 0)))
        nothing = Scattered(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls(pd.DataFrame(columns, index=pd.Index([], dtype=object)), nothing, nothing)

    def contrast_matrix(self, n_samples: int) -> MatrixLike:
        """Return c as samples x tables: sparse if the matrix is very large and mostly 0."""
        tables, samples, values = self.c
        shape = (n_samples, len(self.results))
        if shape[0] * shape[1] > max(_MOST_DENSE, 2 * len(values)):
            return sparse.csr_matrix((values, (samples, tables)), shape=shape, dtype=np.float32)
        dense = np.zeros(shape, np.float32)
        dense[samples, tables] = values
        return dense

    def weight_matrix(self, layout: Layout) -> Floats:
        """Return f as features x groups of samples, with NaN for a feature in no table."""
        tables, features, values = self.f
        weights = np.where(layout.feature_sets[:, None] < 0, np.nan, np.zeros(len(layout.names) // layout.n_sets))
        weights[features, tables // layout.n_sets] = values
        return weights


class Overdispersion(NamedTuple):
    """How many tables vary over twice as much as multinomial counts, of those that can vary."""

    n_wide: int
    n_testable: int

    def hint(self, options: Options) -> None:
        """Suggest the overdispersed null if most tables call for it."""
        if options.null != "multinomial" or 2 * self.n_wide <= self.n_testable:
            return
        # In a single table, overdispersion cannot be told from the structure that the user is looking for.
        logger.log(
            logging.WARNING if self.n_testable > 1 else logging.INFO,
            "%d of %d tables are overdispersed: they vary over twice as much as multinomial counts. If the samples "
            "are biological replicates, that alone makes OASIS reject: pass null='dm'.",
            *self,
        )


def examine_tables(matrix: Matrix, layout: Layout, plan: Plan, rng: Seed) -> Findings:
    """Test every table of a matrix, and log a hint if most are overdispersed."""
    if plan.design is not None and plan.options.known_alpha0 is None:
        return _examine_between_replicates(matrix, layout, plan, plan.design, draw_seed(rng))
    findings, spread = examine_seeded(matrix, layout, plan, draw_seed(rng))
    spread.hint(plan.options)
    return findings


def _examine_between_replicates(matrix: Matrix, layout: Layout, plan: Plan, design: Design, seed: State) -> Findings:
    """Take the concentrations from a regression on the design, and let no p-value be below that regression's.

    One concentration fitted to a whole table errs both ways. It takes a difference between the groups for noise, and
    it understates the variance of the most abundant feature.
    """
    from .._regression.guard import assess_tables  # Most calls never need the regression's modules.

    log_pvalues, alpha0 = assess_tables(matrix, design, layout.feature_sets, layout.names[: layout.n_sets])
    findings = examine_seeded(matrix, layout, replace(plan, alpha0=alpha0), seed)[0]
    for name in ("pvalue", "pvalue_asymptotic"):
        strength = np.fmin(findings.results[f"neg_log10_{name}"], neg_log10(log_pvalues))
        findings.results[f"neg_log10_{name}"] = strength
        findings.results[name] = 10.0**-strength
    return findings


def examine_seeded(matrix: Matrix, layout: Layout, plan: Plan, seed: State) -> tuple[Findings, Overdispersion]:
    """Test every table. Given the samples and ``seed``, its findings depend only on its own name and counts."""
    layout = plan.without_unlabelled(layout)
    figures, f_parts, c_parts = zip(*map_tables(matrix, layout, seed, partial(_examine_batch, plan)), strict=True)
    columns, spread = _tabulate(np.concatenate(figures, axis=1))
    f, c = (Scattered(*map(np.concatenate, zip(*parts, strict=True))) for parts in (f_parts, c_parts))
    results = pd.DataFrame(columns, index=pd.Index(layout.names, dtype=object))
    return Findings(results, f._replace(members=layout.features(f.tables, f.members)), c), spread


def screen_tables(matrix: Matrix, layout: Layout, plan: Plan, seed: State) -> tuple[dict[str, Array], Overdispersion]:
    """Return the columns of :func:`examine_seeded`'s results alone, for a matrix that is as small as a batch."""
    process = partial(_examine_batch, plan, refit=False)
    [(figures, _, _)] = map_tables(matrix, plan.without_unlabelled(layout), seed, process, together=True)
    return _tabulate(figures)


def _examine_batch(
    plan: Plan, tables: Tables, batch: Batch, *, refit: bool = True
) -> tuple[Floats, Scattered | None, Scattered | None]:
    """Return the figures of a batch (figures x tables) and, with ``refit``, its f and c on all counts."""
    options = plan.options
    shares = composition(tables)
    alpha0 = concentrations(tables, shares, options)
    if plan.alpha0 is not None:
        given = plan.alpha0[batch.first : batch.first + len(tables)]
        alpha0 = np.where(np.isnan(given), alpha0, given)
    whole = tables.whole(alpha0)
    constraint = plan.constraint(tables, whole)

    def refit_whole() -> tuple[Scattered | None, Scattered | None]:
        if not refit:
            return None, None
        f = choose_f(whole, constraint, options, tables.streams, 0, batch.stop)
        f, c = orient(whole, constraint, shares, f, contrasts(whole, constraint, f))
        numbers = batch.first + np.arange(len(tables))
        by_feature = Scattered(tables.by_column(numbers), tables.places, f)
        return by_feature, Scattered(tables.by_row(numbers), tables.samples, c)

    def try_split(number: int) -> Evidence:
        check_running(batch.stop)
        train, held_out = split(tables, number, options.train_fraction, alpha0, shares)
        allowed = plan.constraint(tables, train)
        f = choose_f(train, allowed, options, tables.streams, number + 1, batch.stop)
        return evaluate(held_out, f, contrasts(train, allowed, f, held_out))

    if options.method == "rand":
        f, c, n_pairs = best_pair(tables, whole, constraint, options.n_restarts, batch.stop)
        evidence = best_of([evaluate(whole, f, c)], n_pairs)
        fitted = refit_whole()
    else:
        tasks = [partial(try_split, number) for number in range(options.n_splits)]
        fitted, *trials = run_tasks([refit_whole, *tasks], tables, batch)
        evidence = best_of(trials, options.n_splits)

    n_counts = segment_sums(tables.depths, tables.counts.row_starts)
    n_samples = np.diff(tables.counts.row_starts)
    n_features = np.diff(tables.counts.column_starts)
    chi2 = pearson_statistics(tables, shares)
    return np.stack([*evidence, n_counts, n_samples, n_features, chi2, alpha0]), *fitted


def concentrations(tables: Tables, shares: Floats, options: Options) -> Floats:
    """Return each table's concentration under the null."""
    known = options.known_alpha0
    return fit_concentrations(tables, shares) if known is None else np.full(len(tables), known)


def avoiding(vectors: Floats, part: Part) -> Constraint:
    """Keep c at right angles to the rows of ``vectors``, given that it is 0 where the part has no counts."""
    if vectors.size == 0:
        return FREE
    _, strengths, directions = np.linalg.svd(vectors * (part.weights.root > 0), full_matrices=False)
    return Constraint.orthogonal_to(directions[strengths > 1e-10 * strengths[0]] * (part.weights.root > 0))


def choose_f(part: Part, constraint: Constraint, options: Options, streams: Array, key: int, stop: Array) -> Floats:
    """Return each table's f by the chosen method; ``key`` is 0 for the whole, and numbers the splits from 1."""
    if options.method == "asymptotic":
        # On a training half, noise moves the eigenvector far more than its last digits do.
        return leading_f(part, constraint, stop, precise=key == 0)
    return search(part, constraint, streams, key, options.n_restarts, options.max_enumerated, stop)


def orient(part: Part, constraint: Constraint, shares: Floats, f: Floats, c: Floats) -> tuple[Floats, Floats]:
    """Scale c to length 1 and fix the sign that f and c share.

    With a design, c rises with the covariate or the order of the groups. Otherwise the most abundant feature
    has the lower f. A table with no contrast gets zeros.
    """
    rows = part.counts.row_starts
    columns = part.counts.column_starts
    widths = np.diff(columns)
    if constraint.n_groups:
        trend = (constraint.groups + constraint.loadings - 1) * part.weights.root
        flip = segment_sums(c * trend, rows) < 0
    else:
        filled = widths > 0
        firsts = columns[:-1][filled]
        largest = np.repeat(np.maximum.reduceat(shares, firsts), widths[filled])
        candidates = np.flatnonzero(shares == largest)
        most_abundant = candidates[np.searchsorted(candidates, firsts)]
        flip = np.zeros(len(widths), bool)
        flip[filled] = f[most_abundant] > 0.5
    has_contrast = segment_sums(c * c, rows) > 0
    f = np.where(np.repeat(flip, widths), 1 - f, f) * np.repeat(has_contrast, widths)
    c = np.where(np.repeat(flip, np.diff(rows)), -c, c)
    return f, unit_length(c, rows) + 0.0  # Adding 0 turns -0 into 0.


def _tabulate(figures: Floats) -> tuple[dict[str, Array], Overdispersion]:
    *evidence, n_counts, n_samples, n_features, chi2, alpha0 = figures
    degrees = (n_samples - 1).clip(0) * (n_features - 1).clip(0)
    log_chi2 = log_gamma_tail(np.maximum(degrees, 1) / 2, np.where(degrees > 0, chi2, 0.0) / 2)
    columns: dict[str, Array] = {
        **pvalue_columns(Evidence(*evidence)),
        "n_counts": n_counts.astype(np.int64),
        "n_samples": n_samples.astype(np.int64),
        "n_features": n_features.astype(np.int64),
        "chi2_pvalue": np.exp(log_chi2),
        "neg_log10_chi2_pvalue": neg_log10(log_chi2),
        "alpha0": alpha0,
    }
    is_wide = (chi2 > 2 * degrees) & (log_chi2 < np.log(1e-3))
    return columns, Overdispersion(int(np.count_nonzero(is_wide)), int(np.count_nonzero(degrees)))


def pvalue_columns(evidence: Evidence) -> dict[str, Floats]:
    """Return the columns that every table of OASIS results has."""
    return {
        "pvalue": np.exp(np.minimum(evidence.log_bound, 0.0)),
        "neg_log10_pvalue": neg_log10(evidence.log_bound),
        "pvalue_asymptotic": np.exp(np.minimum(evidence.log_asymptotic, 0.0)),
        "neg_log10_pvalue_asymptotic": neg_log10(evidence.log_asymptotic),
        "statistic": evidence.statistic,
        "effect_size": evidence.effect_size,
    }
