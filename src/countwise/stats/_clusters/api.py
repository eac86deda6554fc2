"""The test of a clustering: its populations, and a verdict on each cluster."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array, Bools, Floats, Ints, MatrixLike, Seed
from ..._core.checks import check_allocation, check_fraction, listing
from ..._core.design.labels import Labels, LabelsLike, aligned, row_labels
from ..._core.docstrings import documented
from ..._core.engine.matrix import as_matrix
from ..._core.numerics.pvalues import neg_log10
from .gaps import BIN_EDGES, N_FOLDS, Cloud, cut_links, join
from .reliability import Halves

VERDICTS = ("distinct", "graded", "unsupported")
#: The reliability from which a cluster is graded.
GRADED = 0.3
#: A cluster with this share of its population stands for it, so that a few stray cells do not change its verdict.
_MAIN_SHARE = 0.9
#: Typical clusters of fewer cells get a warning.
_FEW_CELLS = 10
#: A sample supports a population with this many cells, and this share of those that its size would give it.
_SUPPORTING_CELLS, _SUPPORTING_SHARE = 3, 0.2
#: A discriminant inverts a matrix of this many columns squared, thousands of times.
_MOST_COLUMNS = 1000
#: Each cluster keeps at least 40 cells, and each of those is placed along every cluster.
_BYTES_PER_PAIR = 4000

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class ClusterTestResult:
    """What :func:`cluster_test` found. :func:`countwise.tl.cluster_test` describes the tables."""

    #: Each cell's population; missing where its cluster is.
    labels: pd.Categorical
    #: A row for each cluster.
    results: pd.DataFrame
    #: A row for each population.
    populations: pd.DataFrame
    #: A row for each split of the clusters' tree, from the root down.
    splits: pd.DataFrame
    #: Splits x 3 x bins: the held-out cells on the side of ``cluster``, on that of ``neighbor``, and around them.
    histograms: Ints
    bin_edges: Floats


@documented
def cluster_test(
    counts: MatrixLike,
    embedding: MatrixLike,
    clusters: LabelsLike,
    *,
    samples: LabelsLike | None = None,
    level: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> ClusterTestResult:
    """Merge clusters into populations that gaps part from one another, and give each cluster a verdict.

    This is :func:`countwise.tl.cluster_test` on arrays.

    Parameters
    ----------
    embedding
        Cells x components, in which the gaps are looked for.
    clusters
        A label for each cell. Cells with none are left out.
    samples
        The donor or sample of each cell, to count those that support each population.
    level
        The chance of any false split that is allowed.

    Examples
    --------
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.ones((300, 200))
    >>> means[200:, :20] = 5
    >>> counts = np.random.default_rng(0).poisson(means)
    >>> found = cw.stats.cluster_test(counts, np.log1p(counts), np.repeat(["a", "b", "c"], 100))
    >>> found.results["verdict"].tolist()
    ['unsupported', 'unsupported', 'distinct']
    """
    level = check_fraction("level", level)
    matrix = as_matrix(counts, "cluster_test", n_jobs=n_jobs)
    labels = row_labels(clusters, "clusters", counts)
    donors = None if samples is None else row_labels(samples, "samples", counts)
    _check_clusters(labels)
    points = _checked_embedding(aligned(embedding, counts, "index"), labels.codes >= 0)

    ranks = _shuffled_ranks(labels.codes, np.random.default_rng(rng))
    halves = Halves.read(matrix, labels.codes, ranks)
    cloud = Cloud(points, labels.codes, ranks % N_FOLDS)
    links = cloud.links()
    is_cut, gaps = cut_links(cloud, links, level)
    population = _largest_first(join(links[~is_cut], len(labels.names)), labels.sizes)
    reliabilities = _reliabilities(halves, population, links[is_cut])

    from_root = np.argsort(~is_cut, kind="stable")
    links, is_cut, gaps = links[from_root], is_cut[from_root], [gaps[place] for place in from_root]
    log_pvalues = np.array([gap.log_pvalue for gap in gaps])
    splits = {
        "cluster": _named(links[:, 0], labels.names),
        "neighbor": _named(links[:, 1], labels.names),
        **_verdicts(is_cut, log_pvalues, reliabilities[tuple(links.T)], labels.sizes[links].min(axis=1)),
        "density_ratio": np.array([gap.density_ratio for gap in gaps]),
        "window_start": np.array([gap.start for gap in gaps]),
        "window_stop": np.array([gap.stop for gap in gaps]),
    }

    names = [str(number) for number in range(population.max() + 1)]
    of_cells = np.append(population, -1)[labels.codes]
    support = {} if donors is None else _support(of_cells, donors)
    results: dict[str, Any] = {
        "cluster": _named(np.arange(len(population)), labels.names),
        "population": _named(population, names),
        **_cluster_verdicts(population, links, log_pvalues, reliabilities, labels.sizes),
        "n_cells": labels.sizes,
        **{name: support[name][population] for name in ("n_samples", "single_sample") if name in support},
    }
    populations = {
        "population": _named(np.arange(len(names)), names),
        "n_clusters": np.bincount(population),
        "n_cells": np.bincount(of_cells[of_cells >= 0]),
        **support,
    }
    histograms = np.array([gap.histogram for gap in gaps], np.int64).reshape(-1, 3, len(BIN_EDGES) - 1)
    return ClusterTestResult(
        labels=_named(of_cells, names),
        results=pd.DataFrame(results),
        populations=pd.DataFrame(populations),
        splits=pd.DataFrame(splits),
        histograms=histograms,
        bin_edges=BIN_EDGES.copy(),
    )


def _check_clusters(labels: Labels) -> None:
    n_clusters = len(labels.names)
    if not n_clusters:
        raise ValueError(f"cluster_test needs clusters, but every value of {labels.source} is missing.")
    if n_clusters == 1:
        logger.warning(
            "%s has one cluster, so there is no split to test. To look inside it, cluster at a higher resolution.",
            labels.source,
        )
    elif labels.sizes.max() < N_FOLDS:
        raise ValueError(
            f"None of the {n_clusters:,} clusters of {labels.source} has the {N_FOLDS} cells that a test needs. "
            "Name a column of cluster labels, or cluster at a lower resolution."
        )
    elif np.median(labels.sizes) < _FEW_CELLS:
        logger.warning(
            "Most clusters of %s have under %d cells, so gaps may be missed. Cluster at a lower resolution.",
            *(labels.source, _FEW_CELLS),
        )
    check_allocation(
        _BYTES_PER_PAIR * n_clusters**2, f"Comparing {n_clusters:,} clusters", "Cluster at a lower resolution."
    )


def _checked_embedding(embedding: Any, is_labelled: Bools) -> Array:
    """Return the embedding as an array that is finite for the labelled cells."""
    shape = np.shape(embedding)
    if len(shape) != 2 or shape[0] != len(is_labelled) or not shape[1]:
        raise ValueError(
            f"The embedding needs a row for each of the {len(is_labelled):,} cells and at least one column, but has "
            f"shape {shape}."
        )
    if shape[1] > _MOST_COLUMNS:
        raise ValueError(
            f"The embedding has {shape[1]:,} columns, and cluster_test takes up to {_MOST_COLUMNS:,}. Use components, "
            "such as those of countwise.pp.dm_pca."
        )
    if isinstance(embedding, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, embedding.dtypes)):
        embedding = embedding.to_numpy(np.float64, na_value=np.nan)
    points = embedding.toarray() if sparse.issparse(embedding) else np.asarray(embedding)
    if points.dtype.kind not in "biuf":
        raise ValueError(f"The embedding must hold numbers, but has dtype {points.dtype}. Drop its other columns.")
    if len(bad := np.flatnonzero(is_labelled & ~np.isfinite(points).all(axis=1))):
        raise ValueError(
            f"The embedding holds NaN or infinity for {len(bad):,} cells, first in row {bad[0]}. Drop those cells, or "
            "set their cluster to missing."
        )
    return points


def _shuffled_ranks(codes: Ints, generator: np.random.Generator) -> Ints:
    """Rank the cells of each cluster from 0, in a random order."""
    order = np.lexsort((generator.random(len(codes)), codes))
    ranks = np.empty(len(codes), np.int64)
    ranks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return ranks


def _largest_first(groups: Ints, sizes: Ints) -> Ints:
    """Renumber groups of clusters by their falling number of cells."""
    return np.argsort(np.argsort(-np.bincount(groups, sizes), kind="stable"))[groups]


def _reliabilities(halves: Halves, population: Ints, cut_links: Ints) -> Floats:
    """Return the reliability of each pair of clusters within a population or across a gap, and NaN for the others."""
    found = np.full((len(population), len(population)), np.nan)
    members = [np.flatnonzero(population == number) for number in np.unique(population)]
    # A link may end at a few stray cells, so the largest cluster on each side is measured with it.
    largest = np.array([own[halves.sizes[own].argmax()] for own in members])
    for clusters in (np.union1d(link, largest[population[link]]) for link in cut_links):
        found[np.ix_(clusters, clusters)] = halves.reliabilities(clusters, remove_depth=False)
    for clusters in members:
        found[np.ix_(clusters, clusters)] = halves.reliabilities(clusters, remove_depth=True)
    return found


def _named(codes: Ints, names: Any) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def _verdicts(is_distinct: Bools, log_pvalues: Floats, reliabilities: Floats, sizes: Array) -> dict[str, Any]:
    """Return the columns that clusters and splits share. ``sizes`` are the cells on the smaller side."""
    # Three standard errors of a correlation that half rests on so few cells.
    is_graded = reliabilities >= np.maximum(GRADED, 1.5 / np.sqrt(sizes))
    return {
        "verdict": _named(np.select([is_distinct, is_graded], [0, 1], 2), VERDICTS),
        "pvalue": np.exp(log_pvalues),
        "neg_log10_pvalue": neg_log10(log_pvalues),
        "reliability": reliabilities,
    }


def _cluster_verdicts(
    population: Ints, links: Ints, log_pvalues: Floats, reliabilities: Floats, sizes: Ints
) -> dict[str, Any]:
    """Judge a cluster that is nearly all of its population against its neighbours, and others against their fellows."""
    is_main = (sizes >= _MAIN_SHARE * np.bincount(population, sizes)[population]) & population.any()
    is_cut = population[links[:, 0]] != population[links[:, 1]]
    weakest = np.zeros(len(sizes))
    for cluster in range(len(sizes) if len(links) else 0):
        is_around = is_cut & (population[links] == population[cluster]).any(axis=1)
        weakest[cluster] = log_pvalues[is_around if is_main[cluster] else (links == cluster).any(axis=1)].max()
    is_fellow = population[:, None] == population
    is_compared = (is_fellow != is_main[:, None]) & ~np.eye(len(sizes), dtype=bool) & ~np.isnan(reliabilities)
    totals = is_compared @ sizes
    means = np.where(is_compared, reliabilities, 0.0) @ sizes / np.where(totals > 0, totals, np.nan)
    return _verdicts(is_main, weakest, means, np.clip(totals, 1, sizes))


def _support(populations: Ints, samples: Labels) -> dict[str, Any]:
    """Count the samples that support each population, and name the one that gives most of its cells."""
    is_known = (populations >= 0) & (samples.codes >= 0)
    if not is_known.any():
        raise ValueError(f"No cell that has a cluster has a sample in {samples.source}. Fill it in, or leave it out.")
    cells = np.zeros((populations.max() + 1, len(samples.names)), np.int64)
    np.add.at(cells, (populations[is_known], samples.codes[is_known]), 1)
    totals, most = cells.sum(axis=1), cells.max(axis=1)
    expected = np.outer(totals, cells.sum(axis=0)) / cells.sum()
    has_enough = cells >= np.clip(most, 1, _SUPPORTING_CELLS)[:, None]
    n_samples = np.count_nonzero(has_enough & (cells >= _SUPPORTING_SHARE * expected), axis=1)
    is_single = n_samples == 1
    if is_single.any():
        logger.warning(
            "These populations rest on one sample of %s, so they may be a batch or a donor and not a type: %s.",
            *(samples.source, listing(np.flatnonzero(is_single))),
        )
    return {
        "n_samples": n_samples,
        "single_sample": is_single,
        "top_sample": _named(np.where(totals > 0, cells.argmax(axis=1), -1), samples.names).remove_unused_categories(),
        "top_sample_share": most / np.where(totals > 0, totals, np.nan),
    }
