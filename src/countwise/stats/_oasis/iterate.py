"""OASIS-iter: one direction after another, each at right angles to those before."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from ..._core.arrays import Array, Floats, MatrixLike, Seed
from ..._core.checks import check_fraction, check_integer
from ..._core.design.choices import OasisNull
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.random import draw_seed
from .batches import Batch, Layout, map_tables, run_tasks
from .bound import Evidence, best_of, evaluate
from .procedure import Options, avoiding, choose_f, concentrations, orient, pvalue_columns
from .splits import split
from .tables import FREE, Part, Tables, composition, contrasts, masses, unit_length


@dataclass(frozen=True, eq=False)
class OasisComponents:
    """The result of :func:`oasis_iter`."""

    #: The held-out evidence for each direction tested, the one that ended the search included.
    results: pd.DataFrame
    #: Samples x significant directions: orthonormal contrasts, refitted on the whole table.
    c: Floats
    #: Features x significant directions: the weights.
    f: Floats
    #: The null's concentration; infinite for the multinomial.
    alpha0: float


def directions(part: Part, options: Options, streams: Array, key: int, stop: Array) -> Iterator[tuple[Floats, Floats]]:
    """Yield f and c of a single table for ever; c is 0 once the table has no direction left."""
    found = np.empty((0, len(part.weights.root)))
    while True:
        constraint = avoiding(found, part)
        f = choose_f(part, constraint, options, streams, key + (len(found) << 32), stop)
        c = contrasts(part, constraint, f)
        yield f, c
        found = np.vstack([found, unit_length(c, part.counts.row_starts)])


def held_out_evidence(
    halves: Sequence[tuple[Part, Part]], options: Options, tables: Tables, batch: Batch
) -> Iterator[Evidence]:
    """Yield the evidence for each direction in turn, corrected for the number of splits."""
    steps = [
        partial(next, _test_in_turn(directions(train, options, tables.streams[:1], number + 1, batch.stop), held_out))
        for number, (train, held_out) in enumerate(halves)
    ]
    while True:
        yield best_of(run_tasks(steps, tables, batch), len(halves))


def _test_in_turn(pairs: Iterator[tuple[Floats, Floats]], held_out: Part) -> Iterator[Evidence]:
    """Test each direction, and let it count only for what the earlier ones leave unexplained.

    The earlier contrasts were estimated with noise, so part of their signal lies at right angles to them and
    would pass for a new direction. Each direction is therefore tested again, with the earlier f regressed out of
    its f on the held-out counts, and the weaker result stands. The earlier c serve as instruments, since they
    share no noise with those counts. What is left of f need not lie in [0, 1], so the second bound takes its
    variance wherever that exceeds Hoeffding's 1/4.
    """
    earlier: list[tuple[Floats, Floats, Floats]] = []
    for f, c in pairs:
        evidence = evaluate(held_out, f, c)
        deviations = contrasts(held_out, FREE, f)
        if earlier:
            old_f, old_c, old_deviations = map(np.array, zip(*earlier, strict=True))
            inverse = np.linalg.pinv(old_c @ old_deviations.T, rtol=1e-10)
            new_f = f - inverse @ (old_c @ deviations) @ old_f
            new_c = c - old_deviations @ c @ inverse @ old_c
            rest = evaluate(held_out, new_f, new_c)
            gaussian = np.log(2) - ndtri_exp(rest.log_asymptotic - np.log(2)) ** 2 / 2
            evidence = evidence._replace(
                log_bound=np.maximum.reduce([evidence.log_bound, rest.log_bound, gaussian]),
                log_asymptotic=np.maximum(evidence.log_asymptotic, rest.log_asymptotic),
            )
        yield evidence
        earlier.append((f, unit_length(c, held_out.counts.row_starts), deviations))


def refit(whole: Part, n_comps: int, options: Options, streams: Array, stop: Array) -> tuple[Floats, Floats, Floats]:
    """Return f (columns x n_comps), c (rows x n_comps) and the statistic of the first directions of a table."""
    mass = masses(whole)[0]
    f = np.zeros((len(mass), n_comps))
    c = np.zeros((len(whole.weights.root), n_comps))
    spectrum = np.zeros(n_comps)
    for k, (weights, contrast) in enumerate(islice(directions(whole, options, streams, 0, stop), n_comps)):
        f[:, k], c[:, k] = orient(whole, FREE, mass, weights, contrast)
        spectrum[k] = np.linalg.norm(contrast)
    return f, c, spectrum


def tabulate(evidence: Sequence[Evidence]) -> pd.DataFrame:
    """Make a row for each direction, named from 1."""
    names = pd.Index([str(k + 1) for k in range(len(evidence))], dtype=object)
    return pd.DataFrame(pvalue_columns(Evidence(*np.concatenate(evidence, axis=1))), index=names)


def oasis_iter(
    counts: MatrixLike,
    *,
    max_comps: int = 10,
    level: float = 0.05,
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> OasisComponents:
    """Find the directions in which the samples of a table differ, until one is not significant.

    :func:`countwise.tl.oasis_iter` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features: sparse, dense, a DataFrame or a Dask array.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.simulate_planted(30, 10, n_groups=3, depth=100).X
    >>> cw.stats.oasis_iter(counts).c.shape
    (30, 2)
    """
    options = Options("opt", null, alpha0, "fixed", n_splits, train_fraction, n_restarts)
    max_comps = check_integer("max_comps", max_comps)
    level = check_fraction("level", level)
    matrix = as_matrix(counts, "oasis_iter", n_jobs=n_jobs)
    process = partial(_iterate, matrix.shape, options, max_comps, level)
    return map_tables(matrix, Layout.single(matrix.shape), draw_seed(rng), process)[0]


def _iterate(
    shape: tuple[int, int], options: Options, max_comps: int, level: float, tables: Tables, batch: Batch
) -> OasisComponents:
    shares = composition(tables)
    alpha0 = concentrations(tables, shares, options)
    halves = [split(tables, number, options.train_fraction, alpha0, shares) for number in range(options.n_splits)]
    tried = []
    n_found = 0
    for evidence in islice(held_out_evidence(halves, options, tables, batch), max_comps):
        tried.append(evidence)
        if evidence.log_bound[0] > np.log(level):
            break
        n_found += 1
    c = np.zeros((shape[0], n_found))
    f = np.zeros((shape[1], n_found))
    f[tables.places], c[tables.samples], _ = refit(tables.whole(alpha0), n_found, options, tables.streams, batch.stop)
    return OasisComponents(tabulate(tried).assign(significant=np.arange(len(tried)) < n_found), c, f, float(alpha0[0]))
