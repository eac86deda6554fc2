"""Dirichlet-multinomial residuals against scanpy's log-normalisation."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator

import anndata as ad
import scanpy as sc

import countwise as cw

from ..harness import Table, best_times, in_new_process, load, peak_memory, stacked, verdict

FIRST_CALL = """
import time, anndata, numba, countwise as cw
adata = cw.datasets.simulate_dm()
start = time.perf_counter()
cw.pp.dm_residuals(adata)
print(time.perf_counter() - start)
"""


def log_normalise(adata: ad.AnnData) -> None:
    normalised = ad.AnnData(adata.X.copy())
    sc.pp.normalize_total(normalised)
    sc.pp.log1p(normalised)


def ratio(job: str, ours: float, peer: str, theirs: float, most: float | None, unit: str = "s") -> dict[str, str]:
    target = {} if most is None else {"target": f"at most {most:g}: {verdict(ours / theirs <= most)}"}
    figures = {"countwise": f"{ours:.3g} {unit}", "against": f"{peer}, {theirs:.3g} {unit}"}
    return {"job": job, **figures, "ratio": f"{ours / theirs:.2f}", **target}


def tables() -> Iterator[Table]:
    cells = load("pbmc3k")
    large, tenth = stacked(cells, 30), stacked(cells, 3)
    fit = cw.stats.fit_dm(large.X)
    peer = "scanpy's copy, `normalize_total` and `log1p`"
    baseline, whole, scores, small, log1p, transform = best_times(
        lambda: log_normalise(large),
        lambda: cw.pp.dm_residuals(large),
        lambda: cw.pp.dm_scores(large),
        lambda: cw.pp.dm_residuals(tenth),
        large.X.log1p,
        lambda: fit.residuals(large.X),
    )
    output = large.layers.pop("dm_residuals")
    size = (output.data.nbytes + output.indices.nbytes + output.indptr.nbytes) / 1e6
    memory = peak_memory(lambda: cw.pp.dm_residuals(large)) / 1e6
    rows = [
        ratio("`pp.dm_residuals`", whole, peer, baseline, 1),
        ratio("`pp.dm_scores`", scores, peer, baseline, None),
        ratio("the transform, given a fit", transform, "`X.log1p()`", log1p, 2),
        ratio("peak memory of `pp.dm_residuals`", memory, "its output", size, 1.15, "MB"),
        ratio("ten times the nonzeros", whole, "a tenth", small, 12),
    ]
    method = f"`pbmc3k` stacked 30 times: {large.n_obs:,} cells, {large.X.nnz / 1e6:.0f} million nonzeros, float32 CSR."
    yield Table("Residuals", f"{method} Best of twelve runs, taken in turns.", rows)

    with tempfile.TemporaryDirectory() as cache:
        times = [float(in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)) for _ in range(2)]
    rows = [
        {
            "first `pp.dm_residuals` of a process": case,
            "time": f"{time:.2f} s",
            "target": f"under {most} s: {verdict(time < most)}",
        }
        for case, time, most in zip(("compiling", "from the cache"), times, (15, 1), strict=True)
    ]
    yield Table("First call", "A new process each time, with anndata and numba already imported.", rows)
