"""Joint embeddings of samples from many tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_integer
from ..._core.engine.matrix import Matrix
from ..._core.numerics.random import draw_seed
from .batches import Batch, Layout, map_tables
from .iterate import held_out_evidence, refit, tabulate
from .overlaps import families
from .procedure import Options
from .splits import split
from .tables import Counts, Part, Tables, Weights, composition, gradients, reciprocal, segment_sums

#: The cut by effect size keeps at least this many tables.
_FEWEST_TABLES = 50
#: Components in a spectrum, at least, so that its elbow shows.
_SPECTRUM = 10
#: Up to this size the Gram matrix is decomposed directly.
_DIRECT = 1000


@dataclass(frozen=True, eq=False)
class OasisAggregate:
    """The result of :func:`embedding_aggregation` or :func:`counts_aggregation`."""

    #: Samples x components.
    embedding: Floats
    #: Features x components; NaN for a feature that was not used.
    loadings: Floats
    #: The names of the tables that were used.
    tables: tuple[str, ...]
    #: The strength of each of ten components, or of ``n_comps``.
    spectrum: Floats
    #: Of an aggregation of embeddings: each component's share of the contrasts' variance.
    variance_ratio: Floats | None = None
    #: Of an aggregation of counts: the held-out evidence for each component.
    results: pd.DataFrame | None = None


def select_tables(
    results: pd.DataFrame, fdr: float, min_counts: int, effect_quantile: float, c: MatrixLike = None, n_comps: int = 1
) -> Ints:
    """Return the rows of significant, deep tables with the largest effect sizes.

    Given the contrasts ``c`` (samples x tables), overlapping anchors count once, if that leaves ``n_comps`` tables.
    """
    check_integer("min_counts", min_counts, 0)
    for name, value in (("fdr", fdr), ("effect_quantile", effect_quantile)):
        if not isinstance(value, Real) or not 0 <= value <= 1:
            raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    significant = results["pvalue_adj"].to_numpy() <= fdr
    kept = np.flatnonzero(significant & (results["n_counts"].to_numpy() > min_counts))
    if len(kept) == 0:
        raise ValueError(
            f"No table is left to aggregate: {significant.sum():,} of {len(results):,} are significant at fdr={fdr}, "
            f"and none of those has more than min_counts={min_counts} counts. Loosen either, or pass tables."
        )
    if c is not None:
        kept = kept[_one_of_each_family(results.iloc[kept], c[:, kept], n_comps)]
    effects = results["effect_size"].to_numpy()[kept]
    return kept[effects >= min(np.quantile(effects, effect_quantile), np.sort(effects)[-_FEWEST_TABLES:][0])]


def _one_of_each_family(results: pd.DataFrame, c: MatrixLike, fewest: int) -> Ints:
    """Return the row with the largest effect size of each family, made up to ``fewest`` by the next largest."""
    by_effect = np.argsort(-results["effect_size"].to_numpy(), kind="stable")
    is_repeat = pd.Index(families([str(name) for name in results.index], c)[by_effect]).duplicated()
    n_kept = max(np.count_nonzero(~is_repeat), fewest)
    return np.sort(by_effect[np.argsort(is_repeat, kind="stable")[:n_kept]])


def aggregate_embeddings(
    matrix: Matrix, layout: Layout, alpha0: Floats, c: MatrixLike, n_comps: int, remove_depth: bool
) -> OasisAggregate:
    """Take the leading singular vectors of ``c`` (samples x tables), and project the features on them."""
    if n_comps > min(c.shape):
        raise ValueError(
            f"n_comps={n_comps} needs as many tables and samples, but there are {c.shape[1]:,} tables of "
            f"{c.shape[0]:,} samples. Lower n_comps, or loosen fdr and min_counts."
        )
    c = c.astype(np.float64)
    vectors, spectrum = _leading_singular(c, min(max(n_comps, _SPECTRUM), *c.shape))
    vectors = vectors[:, :n_comps] * (spectrum[:n_comps] > 0)
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(n_comps)])
    features = np.where(layout.feature_sets[:, None] < 0, np.nan, np.zeros(n_comps))
    root_depths = np.zeros(matrix.shape[0])
    project = partial(_project, vectors, alpha0)
    for numbers, places, loadings, roots in map_tables(matrix, layout, np.uint64(0), project):
        features[layout.features(numbers, places)] = loadings
        root_depths += roots
    if remove_depth:
        vectors = _at_common_depth(vectors, root_depths)
    total = (c.multiply(c) if sparse.issparse(c) else c * c).sum()
    return OasisAggregate(vectors, features, tuple(layout.names), spectrum, variance_ratio=spectrum**2 / (total or 1.0))


def _at_common_depth(contrasts: Floats, root_depths: Floats) -> Floats:
    """Place each sample where it would lie at the mean depth. One with no counts stays at 0.

    A sample's entry in a contrast is the root of its depth times the departure of its composition from the pooled one.
    """
    typical = np.sqrt((root_depths**2).sum() / max(int(np.count_nonzero(root_depths)), 1))
    return contrasts * (typical * reciprocal(root_depths))[:, None]


def _leading_singular(c: MatrixLike, k: int) -> tuple[Floats, Floats]:
    if min(c.shape) > max(_DIRECT, k):
        from scipy.sparse.linalg import svds

        vectors, values, _ = svds(c, k, v0=np.random.default_rng(0).normal(size=min(c.shape)))
        order = np.argsort(-values)
        return vectors[:, order], values[order]
    wide = c.shape[0] <= c.shape[1]
    gram = c @ c.T if wide else c.T @ c
    squares, vectors = np.linalg.eigh(gram.toarray() if sparse.issparse(gram) else gram)
    values = np.sqrt(np.where(squares > 1e-12 * squares[-1], squares, 0.0))[::-1][:k]
    vectors = vectors[:, ::-1][:, :k]
    return (vectors if wide else c @ vectors * reciprocal(values)), values


def _project(vectors: Floats, alpha0: Floats, tables: Tables, batch: Batch) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the features' tables, places and loadings, and each sample's sum of sqrt(its share of a table's depth)."""
    numbers = batch.first + np.arange(len(tables))
    whole = tables.whole(alpha0[numbers])
    scales = _table_scales(whole)
    loadings = [tables.by_column(scales) * gradients(whole, component) for component in vectors[tables.samples].T]
    root_depths = np.bincount(tables.samples, tables.by_row(scales) * whole.weights.root, len(vectors))
    return tables.by_column(numbers), tables.places, np.stack(loadings, axis=1), root_depths.astype(np.float64)


def _table_scales(whole: Part) -> Floats:
    """Return 1 / sqrt(M) for each table, where M is its effective depth."""
    return reciprocal(np.sqrt(segment_sums(whole.weights.root**2, whole.counts.row_starts)))


def aggregate_counts(
    matrix: Matrix, layout: Layout, alpha0: Floats, options: Options, n_comps: int, remove_depth: bool, rng: Seed
) -> OasisAggregate:
    """Run OASIS-iter on the tables side by side, each scaled by 1 / sqrt(M)."""
    process = partial(_iterate_stack, matrix.shape[0], alpha0, options, max(n_comps, _SPECTRUM))
    [found] = map_tables(matrix, layout, draw_seed(rng), process, together=True)
    numbers, places, f, c, spectrum, root_depths, results = found
    features = np.full((matrix.shape[1], n_comps), np.nan)
    features[layout.features(numbers, places)] = f[:, :n_comps]
    embedding = _at_common_depth(c[:, :n_comps], root_depths) if remove_depth else c[:, :n_comps].copy()
    return OasisAggregate(embedding, features, tuple(layout.names), spectrum, results=results)


def _iterate_stack(
    n_samples: int, alpha0: Floats, options: Options, n_tried: int, tables: Tables, batch: Batch
) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats, pd.DataFrame]:
    """Return the features' tables and places; f, c and the spectrum; the samples' root depths; and the evidence."""
    whole = tables.whole(alpha0)
    stack = partial(_stack, tables, n_samples, _table_scales(whole))
    train, held_out = split(tables, 0, options.train_fraction, alpha0, composition(tables))
    evidence = held_out_evidence([(stack(train), stack(held_out))], options, tables, batch)
    results = tabulate(list(islice(evidence, n_tried)))
    numbers = tables.by_column(np.arange(len(tables)))
    stacked = stack(whole)
    f, c, spectrum = refit(stacked, n_tried, options, tables.streams[:1], batch.stop)
    return numbers, tables.places, f, c, spectrum, stacked.weights.root, results


def _stack(tables: Tables, n_samples: int, scales: Floats, part: Part) -> Part:
    """Join a batch into one table with a row per sample. A row of a table counts for its effective depth, scaled."""
    counts, (inverse, root, spread) = part
    depth = tables.by_row(scales) * root**2
    lengths = np.diff(counts.indptr).astype(np.int64)
    values = counts.values * np.repeat(depth * inverse, lengths)
    columns = counts.columns + np.repeat(tables.by_row(counts.column_starts[:-1]), lengths)
    shape = (n_samples, int(counts.column_starts[-1]))
    joined = sparse.csr_matrix((values, (np.repeat(tables.samples, lengths), columns)), shape=shape)
    total = np.bincount(tables.samples, depth, n_samples).astype(np.float64)
    inverse = reciprocal(total)
    spread = np.bincount(tables.samples, depth**2 * spread, n_samples) * inverse**2
    arrays = joined.indptr.astype(np.uint64), joined.indices.astype(np.uint32), joined.data
    return Part(Counts(*arrays, *(np.array([0, size]) for size in shape)), Weights(inverse, np.sqrt(total), spread))
