"""The V test against flintypy, at single-cell scale, and its fast paths against its general one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import anndata as ad
import numpy as np

import countwise as cw
from countwise.stats._vtest import api, resample

from ..harness import Table, Verdict, load, median_times, peak_memory, stacked


def against_peer() -> Table:
    from flintypy.v_stat import get_p_value

    rng = np.random.default_rng(0)
    real = rng.normal(size=(500, 500))
    binary = (rng.random((500, 500)) < rng.uniform(0.2, 0.55, 500)).astype(np.int64)
    rows = []
    for job, data, method, options, target in [
        ("chi-square, 500 x 500 real", real, "chi2", {"large_p": True}, 200),
        ("200 permutations, 500 x 500 binary", binary, "permutation", {"num_perms": 200}, 20),
    ]:
        ours, theirs = median_times(
            partial(cw.stats.v_test, data, method=method, n_perms=200), partial(get_p_value, data, **options), runs=3
        )
        rows.append(
            {
                "job": job,
                "countwise (s)": ours,
                "flintypy (s)": theirs,
                "times faster": theirs / ours,
                "target": Verdict(theirs / ours >= target, f"{target}x"),
            }
        )
    method = "Simulated data."
    return Table("V test against flintypy", method, rows)


def at_scale() -> Table:
    pbmc = load("pbmc3k")
    variance = np.asarray(pbmc.X.power(2).mean(axis=0) - np.square(pbmc.X.mean(axis=0))).ravel()
    cells = stacked(pbmc[:, np.sort(np.argsort(-variance)[:2000])], 38)
    rows, times = [], []
    for n in (10_000, 100_000):
        adata = ad.AnnData(cells.X[:n])
        job = partial(cw.tl.exchangeability_test, adata, method="chi2")
        times += median_times(job, runs=3)
        memory = peak_memory(job) / 1e9
        rows.append({"cells": f"{n:,}", "nonzeros": f"{adata.X.nnz:,}", "seconds": times[-1], "extra GB": memory})
    ratio = times[1] / times[0]
    rows[1]["time ratio"] = ratio
    rows[1]["target"] = Verdict(memory < 1 and ratio <= 12, "under 1 GB and 12 times the time")
    method = "`tl.exchangeability_test(method='chi2')` on the 2,000 most variable genes of `pbmc3k`, stacked, as CSR."
    return Table("V test at single-cell scale", method, rows)


def permute_by(route: str, data: np.ndarray, blocks: np.ndarray | None, n_perms: int) -> None:
    with patch.object(api, "routes", lambda *job: {route: resample.routes(*job)[route]}):
        cw.stats.v_test(data, blocks, method="permutation", n_perms=n_perms, n_jobs=1)


def through_blocks(data: np.ndarray) -> None:
    with patch.object(api, "small_array", return_value=None):
        cw.stats.v_test(data, method="chi2", n_jobs=1)


def fast_paths() -> Table:
    yeast = load("yeast_snf2").X
    carriers = load("genotypes_1000g_eur").X[:, :2000] > 0
    pairs = {}
    for route, job, *arguments in [
        ("bits", "200 permutations, carriers of 2,000 variants in `genotypes_1000g_eur`", carriers, None, 200),
        ("dense", "1,000 permutations, `covid_composition`", load("covid_composition").X, None, 1000),
        ("tables", "100 permutations, `yeast_snf2` in 16 blocks", yeast, np.arange(yeast.shape[1]) % 16, 100),
    ]:
        pairs[route, job] = partial(permute_by, route, *arguments), partial(permute_by, "sparse", *arguments)
    as_array = partial(cw.stats.v_test, yeast, method="chi2", n_jobs=1)
    pairs["small array", "chi-square, `yeast_snf2`"] = as_array, partial(through_blocks, yeast)
    rows = []
    for (path, job), calls in pairs.items():
        fast, general = median_times(*calls, runs=3)
        times = {"seconds": fast, "general path (s)": general, "times faster": general / fast}
        rows.append({"path": path, "job": job, **times, "target": Verdict(general >= 2 * fast, "2x")})
    return Table("Fast paths of the V test", "Whole calls on one thread.", rows, "console")


def tables() -> Iterator[Table]:
    yield against_peer()
    yield at_scale()
    yield fast_paths()
