"""``pp.dm_pca`` against scanpy's usual route, with covariates, and on a million cells in a file of 7 GB."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import scanpy as sc

import countwise as cw

from ..harness import (
    Prepared,
    Table,
    Verdict,
    in_measured_process,
    load,
    median_times,
    peak_memory,
    stacked,
    timing,
    write_stacked,
)

CELLS, CELLS_IN_FILE, RUNS = 50_000, 1_000_000, 3


def usual_route(solver: str, adata: ad.AnnData) -> None:
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, n_comps=50, svd_solver=solver)


def many_cells() -> ad.AnnData:
    cells = load("pbmc3k")
    return stacked(cells, CELLS // cells.n_obs + 1)[:CELLS].copy()


def in_memory() -> Table:
    adata = many_cells()
    counts = adata.copy()
    solvers = ("arpack", "covariance_eigh")
    peers = [Prepared(counts.copy, partial(usual_route, solver)) for solver in solvers]
    job = partial(cw.pp.dm_pca, adata)
    ours, *theirs = median_times(job, *peers, runs=RUNS)
    rows = [
        {
            "scanpy's solver": f"`{solver}`",
            "scanpy (s)": seconds,
            "`dm_pca` (s)": ours,
            "ratio": f"{ours / seconds:.2f}",
            "at most 0.7": Verdict(ours <= 0.7 * seconds),
        }
        for solver, seconds in zip(solvers, theirs, strict=True)
    ]
    peak = peak_memory(job) / 1e6
    rows[0] |= {"`dm_pca`'s peak beyond the input (MB)": peak, "under 300": Verdict(peak < 300)}
    method = (
        f"50 components of `pbmc3k` stacked and thinned to {adata.n_obs:,} cells and {adata.X.nnz / 1e6:.0f} million "
        "nonzeros. `dm_pca` uses all genes. scanpy runs `normalize_total`, `log1p`, `highly_variable_genes` and `pca` "
        f"on 2,000 genes, in place. {timing(RUNS)}"
    )
    return Table("dm_pca against scanpy's usual route", method, rows)


def annotated_cells() -> ad.AnnData:
    """Add the mitochondrial share, and random labels for three phases and twelve donors."""
    adata = many_cells()
    generator = np.random.default_rng(0)
    is_mito = np.asarray(adata.var_names.str.startswith("MT-"), np.float32)
    adata.obs["pct_mito"] = 100 * (adata.X @ is_mito) / np.ravel(adata.X.sum(axis=1))
    adata.obs["phase"] = generator.choice(["G1", "S", "G2M"], adata.n_obs)
    adata.obs["donor"] = generator.choice(list("abcdefghijkl"), adata.n_obs)
    return adata


def with_covariates() -> Table:
    adata = annotated_cells()
    formulas = ("~ pct_mito + phase", "~ pct_mito + phase + donor")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells.h5ad"
        adata.write_h5ad(path)
        backed = ad.read_h5ad(path, backed="r")
        lazy = ad.AnnData(da.from_array(adata.X, chunks=(10_000, -1), asarray=False, name=False), obs=adata.obs)
        for place, held in {"in memory": adata, "backed": backed, "Dask": lazy}.items():
            jobs = [partial(cw.pp.dm_pca, held, covariates=formula, out=True) for formula in (None, *formulas)]
            without, *times = median_times(*jobs, runs=RUNS)
            ratios = {
                f"`{formula}`": f"{seconds / without:.2f}" for formula, seconds in zip(formulas, times, strict=True)
            }
            target = Verdict(max(times) <= 1.3 * without)
            rows.append({"counts": place, "without covariates (s)": without, **ratios, "at most 1.3": target})
        backed.file.close()
    method = (
        "The same cells. A formula's column gives its time over that without covariates. The first formula has 3 "
        f"columns and the second 14. {timing(RUNS)}"
    )
    return Table("dm_pca with covariates", method, rows)


def from_a_file() -> Table:
    cells = load("pbmc3k")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells.h5ad"
        n_cells, n_nonzero = write_stacked(cells, CELLS_IN_FILE // cells.n_obs + 1, path)
        seconds, peak = in_measured_process(f"cw.pp.dm_pca(anndata.read_h5ad({str(path)!r}, backed='r'))")
    row = {"time (s)": seconds, "peak resident memory (GB)": peak, "under 3 GB": Verdict(peak < 3)}
    method = (
        f"`pbmc3k` stacked and thinned to {n_cells:,} cells and {n_nonzero / 1e6:.0f} million nonzeros, in an "
        "uncompressed h5ad file opened as backed. One run in a new process."
    )
    return Table("dm_pca from a file", method, [row])


def tables() -> Iterator[Table]:
    yield in_memory()
    yield with_covariates()
    yield from_a_file()
