"""The test itself: split, choose f and c on one half, test them on the other, and refit on the whole."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Floats, Ints, Seed
from ..._core.matrix import Matrix
from ..._core.pvalues import neg_log10
from ..._core.random import draw_seed
from .batches import Batch, Layout, check_running, map_tables, run_tasks
from .bound import Evidence, best_of, evaluate
from .options import Design, Options
from .pearson import log_chi2_tail, pearson_statistics
from .products import FREE, Constraint, centre_covariate, contrasts
from .random_pairs import best_pair
from .search import search
from .spectral import leading_f
from .splits import composition, fit_concentrations, split
from .tables import Part, Tables, segment_sums, unit_length

logger = logging.getLogger("countwise")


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


@dataclass(frozen=True)
class Plan:
    """What is done to every batch. The rows of ``perp`` are contrasts over all samples, for a single table."""

    options: Options
    design: Design | None = None
    perp: Floats | None = None

    def constraint(self, tables: Tables, part: Part) -> Constraint:
        """Restate the design, or the contrasts to avoid, for the rows of one part."""
        if self.perp is not None:
            return avoiding(self.perp[:, tables.samples], part)
        if self.design is None:
            return FREE
        groups, loadings = self.design.groups[tables.samples], self.design.loadings[tables.samples]
        signs = self.options.contrast == "signs"
        return centre_covariate(Constraint(groups, loadings, self.design.n_groups, signs, FREE.basis), part)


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


def concentrations(tables: Tables, shares: Floats, options: Options) -> Floats:
    """Return each table's concentration under the null."""
    known = options.known_alpha0
    return fit_concentrations(tables, shares) if known is None else np.full(len(tables), known)


def orient(part: Part, constraint: Constraint, shares: Floats, f: Floats, c: Floats) -> tuple[Floats, Floats]:
    """Scale c to length 1 and fix the sign that f and c share.

    With a design, c rises with the covariate or the order of the groups. Otherwise the most abundant feature
    has the lower f. A table with no contrast gets zeros.
    """
    rows, columns = part.counts.row_starts, part.counts.column_starts
    widths, filled = np.diff(columns), np.diff(columns) > 0
    if constraint.n_groups:
        trend = (constraint.groups + constraint.loadings - 1) * part.weights.root
        flip = segment_sums(c * trend, rows) < 0
    else:
        largest = np.repeat(np.maximum.reduceat(shares, columns[:-1][filled]), widths[filled])
        candidates = np.flatnonzero(shares == largest)
        flip = np.zeros(len(widths), bool)
        flip[filled] = f[candidates[np.searchsorted(candidates, columns[:-1][filled])]] > 0.5
    f = np.where(np.repeat(flip, widths), 1 - f, f) * np.repeat(segment_sums(c * c, rows) > 0, widths)
    return f, unit_length(np.where(np.repeat(flip, np.diff(rows)), -c, c), rows) + 0.0


def _examine_batch(plan: Plan, tables: Tables, batch: Batch) -> tuple[Floats, Scattered, Scattered]:
    options, counts = plan.options, tables.counts
    shares = composition(tables)
    alpha0 = concentrations(tables, shares, options)
    whole = tables.whole(alpha0)
    constraint = plan.constraint(tables, whole)

    def refit() -> tuple[Floats, Floats]:
        f = choose_f(whole, constraint, options, tables.streams, 0, batch.stop)
        return orient(whole, constraint, shares, f, contrasts(whole, constraint, f))

    def try_split(number: int) -> Evidence:
        check_running(batch.stop)
        train, held_out = split(tables, number, options.train_fraction, alpha0, shares)
        allowed = plan.constraint(tables, train)
        f = choose_f(train, allowed, options, tables.streams, number + 1, batch.stop)
        return evaluate(held_out, f, contrasts(train, allowed, f, held_out))

    if options.method == "rand":
        f, c, n_pairs = best_pair(tables, whole, constraint, options.n_restarts, batch.stop)
        evidence = best_of([evaluate(whole, f, c)], n_pairs)
        f, c = refit()
    else:
        tasks = [partial(try_split, number) for number in range(options.n_splits)]
        (f, c), *trials = run_tasks([refit, *tasks], tables, batch)
        evidence = best_of(trials, options.n_splits)

    sizes = segment_sums(tables.depths, counts.row_starts), np.diff(counts.row_starts), np.diff(counts.column_starts)
    numbers = batch.first + np.arange(len(tables))
    return (
        np.stack([*evidence, *sizes, pearson_statistics(tables, shares), alpha0]),
        Scattered(tables.by_column(numbers), tables.places, f),
        Scattered(tables.by_row(numbers), tables.samples, c),
    )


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


def examine_tables(matrix: Matrix, layout: Layout, plan: Plan, rng: Seed) -> Findings:
    """Test every table of a matrix."""
    if plan.design is not None:
        layout = replace(layout, sample_groups=np.where(plan.design.groups < 0, -1, layout.sample_groups))
    elif plan.options.contrast == "signs":
        raise ValueError("contrast='signs' keeps c to the signs of a grouping: pass groupby with it.")
    figures, f_parts, c_parts = zip(
        *map_tables(matrix, layout, draw_seed(rng), partial(_examine_batch, plan)), strict=True
    )
    *evidence, n_counts, n_samples, n_features, chi2, alpha0 = np.concatenate(figures, axis=1)
    degrees = (n_samples - 1).clip(0) * (n_features - 1).clip(0)
    log_chi2 = log_chi2_tail(chi2, degrees)
    columns = {
        **pvalue_columns(Evidence(*evidence)),
        "n_counts": n_counts.astype(np.int64),
        "n_samples": n_samples.astype(np.int64),
        "n_features": n_features.astype(np.int64),
        "chi2_pvalue": np.exp(log_chi2),
        "neg_log10_chi2_pvalue": neg_log10(log_chi2),
        "alpha0": alpha0,
    }
    if plan.options.null == "multinomial":
        _hint_at_overdispersion(chi2, degrees, log_chi2)
    f, c = (Scattered(*map(np.concatenate, zip(*parts, strict=True))) for parts in (f_parts, c_parts))
    results = pd.DataFrame(columns, index=pd.Index(layout.names, dtype=object))
    return Findings(results, f._replace(members=layout.features(f.tables, f.members)), c)


def _hint_at_overdispersion(chi2: Floats, degrees: Floats, log_pvalues: Floats) -> None:
    n_wide = np.count_nonzero((chi2 > 2 * degrees) & (log_pvalues < np.log(1e-3)))
    n_testable = np.count_nonzero(degrees)
    # In a single table, overdispersion cannot be told from the structure that the user is looking for.
    if 2 * n_wide > n_testable:
        logger.log(
            logging.WARNING if n_testable > 1 else logging.INFO,
            "%d of %d tables are overdispersed: they vary over twice as much as multinomial counts. If the samples "
            "are biological replicates, that alone makes OASIS reject: pass null='dm'.",
            n_wide,
            n_testable,
        )
