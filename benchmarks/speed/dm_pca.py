"""``pp.dm_pca`` against scanpy and brisc, and with covariates."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc
from brisc import SingleCell

import countwise as cw

from ..harness import (
    Prepared,
    Table,
    Verdict,
    load,
    median_times,
    peak_memory,
    stacked,
)

CELLS, RUNS = 50_000, 3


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
    peers = {
        f"scanpy with `{solver}`": Prepared(counts.copy, partial(usual_route, solver))
        for solver in ("arpack", "covariance_eigh")
    }
    peers["brisc"] = Prepared(lambda: SingleCell(counts.copy()).skip_qc(), brisc_route)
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
        f"50 components of `pbmc3k` stacked to {adata.n_obs:,} cells and {adata.X.nnz / 1e6:.0f} million "
        "nonzeros. `dm_pca` uses all genes. scanpy runs `normalize_total`, `log1p`, `highly_variable_genes` and `pca` "
        f"on 2,000 genes, in place, and brisc its `hvg`, `normalize` and `pca` likewise."
    )
    return Table("dm_pca against scanpy and brisc", method, rows)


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
    jobs = [partial(cw.pp.dm_pca, adata, covariates=formula, out=True) for formula in (None, *formulas)]
    without, *times = median_times(*jobs, runs=RUNS)
    rows = [
        {"covariates": f"`{formula}`", "columns": n_columns, "time over that without": f"{seconds / without:.2f}"}
        | {"at most 1.3": Verdict(seconds <= 1.3 * without)}
        for formula, n_columns, seconds in zip(formulas, (3, 14), times, strict=True)
    ]
    return Table("dm_pca with covariates", "The same cells.", rows)


def tables() -> Iterator[Table]:
    yield in_memory()
    yield with_covariates()
