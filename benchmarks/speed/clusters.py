"""``tl.cluster_test`` against the clustering that it follows, and on a million cells."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.cluster import KMeans

import countwise as cw

from ..harness import Table, Verdict, load, median_times, peak_memory, seconds_of

SIZES, N_CLUSTERS, GENE_STRIDE = (100_000, 1_000_000), 40, 4
#: From this many cells scanpy takes its approximate search, which must be compiled.
WARMING_CELLS = 10_000


def resampled(source: ad.AnnData, n_cells: int) -> ad.AnnData:
    """Draw cells with their counts and clusters, and place each anew by the Gaussian of its cluster."""
    rng = np.random.default_rng(0)
    rows = rng.integers(source.n_obs, size=n_cells)
    clusters, points = source.obs["cluster"].to_numpy(), np.empty((n_cells, 50), np.float32)
    for cluster in range(N_CLUSTERS):
        own, is_drawn = source.obsm["X_pca"][clusters == cluster], clusters[rows] == cluster
        points[is_drawn] = rng.multivariate_normal(own.mean(axis=0), np.cov(own.T, bias=True), is_drawn.sum())
    obs = pd.DataFrame({"cluster": pd.Categorical(clusters[rows])}, index=np.arange(n_cells).astype(str))
    return ad.AnnData(source.X[:, ::GENE_STRIDE][rows], obs=obs, obsm={"X_pca": points})


def neighbours_and_leiden(adata: ad.AnnData) -> None:
    sc.pp.neighbors(adata, use_rep="X_pca")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, directed=False)


def tables() -> Iterator[Table]:
    source = load("pbmc3k")
    cw.pp.dm_pca(source)
    source.obs["cluster"] = KMeans(N_CLUSTERS, n_init=1, random_state=0).fit_predict(source.obsm["X_pca"])
    small, large = (resampled(source, n_cells) for n_cells in SIZES)
    sc.settings.n_jobs = -1
    neighbours_and_leiden(small[:WARMING_CELLS].copy())
    peer = seconds_of(partial(neighbours_and_leiden, small))

    tests = [partial(cw.tl.cluster_test, adata, "cluster") for adata in (small, large)]
    (first,), second = median_times(tests[0], runs=3), seconds_of(tests[1])
    peaks = [peak_memory(test) / 1e9 for test in tests]
    rows = [
        {"cells": f"{n_cells:,}", "`cluster_test` (s)": seconds, "peak beyond the input (GB)": peak}
        for n_cells, seconds, peak in zip(SIZES, (first, second), peaks, strict=True)
    ]
    rows[0] |= {"over scanpy's neighbours and Leiden": first / peer, "target": Verdict(first < peer, "under 1")}
    is_linear = second <= 12 * first and peaks[1] < 2
    rows[1] |= {"over the first row": second / first, "target": Verdict(is_linear, "at most 12, and under 2 GB")}
    method = (
        f"Cells drawn from {N_CLUSTERS} k-means clusters of `pbmc3k`, with a quarter of the genes and 50 components. "
        "scanpy and the million cells are timed once."
    )
    yield Table("cluster_test", method, rows)
