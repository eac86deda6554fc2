"""``pp.dm_pca`` against scanpy and brisc, with covariates, and on a million cells in a file of 7 GB."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import scanpy as sc
from brisc import SingleCell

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
#: Runs ``dm_pca`` on a file, and notes how many stored counts HDF5 was asked for.
COUNTING = """
sizes, read = [], h5py.Dataset.__getitem__
def counting(dataset, *arguments, **options):
    values = read(dataset, *arguments, **options)
    if dataset.name == "/X/data":
        sizes.append(values.size)
    return values
h5py.Dataset.__getitem__ = counting
cw.pp.dm_pca({opened})
pathlib.Path(tally).write_text(str(sum(sizes)))
"""
OPENED = {
    "backed": "anndata.read_h5ad(path, backed='r')",
    "Dask's threads": "anndata.AnnData(anndata.experimental.read_elem_lazy(h5py.File(path)['X'], chunks=(10_000, -1)))",
}


def usual_route(solver: str, adata: ad.AnnData) -> None:
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, n_comps=50, svd_solver=solver)


def brisc_route(cells: SingleCell) -> None:
    cells.hvg(num_genes=2000).normalize(inplace=True).pca(num_PCs=50)


def many_cells() -> ad.AnnData:
    cells = load("pbmc3k")
    return stacked(cells, CELLS // cells.n_obs + 1)[:CELLS].copy()


def in_memory() -> Table:
    adata = many_cells()
    counts = adata.copy()
    scanpy = f"scanpy {version('scanpy')}"
    peers = {
        f"{scanpy} with `{solver}`": Prepared(counts.copy, partial(usual_route, solver))
        for solver in ("arpack", "covariance_eigh")
    }
    peers[f"brisc {version('brisc')}"] = Prepared(lambda: SingleCell(counts.copy()).skip_qc(), brisc_route)
    job = partial(cw.pp.dm_pca, adata)
    ours, *theirs = median_times(job, *peers.values(), runs=RUNS)
    rows = [
        {
            "peer": peer,
            "peer (s)": seconds,
            "`dm_pca` (s)": ours,
            "ratio": f"{ours / seconds:.2f}",
            "at most 0.5": Verdict(ours <= 0.5 * seconds),
        }
        for peer, seconds in zip(peers, theirs, strict=True)
    ]
    peak = peak_memory(job) / 1e6
    rows[0] |= {"`dm_pca`'s peak beyond the input (MB)": peak, "under 300": Verdict(peak < 300)}
    method = (
        f"50 components of `pbmc3k` stacked and thinned to {adata.n_obs:,} cells and {adata.X.nnz / 1e6:.0f} million "
        "nonzeros. `dm_pca` uses all genes. scanpy runs `normalize_total`, `log1p`, `highly_variable_genes` and `pca` "
        f"on 2,000 genes, in place, and brisc its `hvg`, `normalize` and `pca` likewise. {timing(RUNS)}"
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
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path, tally = Path(folder) / "cells.h5ad", Path(folder) / "tally"
        n_cells, n_nonzero = write_stacked(cells, CELLS_IN_FILE // cells.n_obs + 1, path)
        for how, opened in OPENED.items():
            job = f"path, tally = {str(path)!r}, {str(tally)!r}" + COUNTING.format(opened=opened)
            seconds, peak = in_measured_process(job, "anndata, h5py, pathlib, countwise as cw")
            n_reads = int(tally.read_text()) / n_nonzero
            rows.append(
                {
                    "opened as": how,
                    "reads of the counts": n_reads,
                    "time (s)": seconds,
                    "peak resident memory (GB)": peak,
                    "4 reads, under 3 GB": Verdict(round(n_reads, 2) <= 4 and peak < 3),
                }
            )
    method = (
        f"`pbmc3k` stacked and thinned to {n_cells:,} cells and {n_nonzero / 1e6:.0f} million nonzeros, in an "
        "uncompressed h5ad file. Dask reads it in blocks of 10,000 cells. One run each, in a new process."
    )
    return Table("dm_pca from a file", method, rows)


def tables() -> Iterator[Table]:
    yield in_memory()
    yield with_covariates()
    yield from_a_file()
