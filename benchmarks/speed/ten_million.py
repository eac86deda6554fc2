"""Ten million cells on a local Dask cluster: time, and the peak memory of the driver and of the workers."""

from __future__ import annotations

import json
import logging
import re
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy import sparse

import countwise as cw
from countwise._core.arrays import Ints

from ..harness import Table, in_new_process, load, stacked

N_BLOCKS, BLOCK_CELLS, N_DONORS, POOL_COPIES = 1000, 10_000, 100, 4
JOBS: dict[str, Callable[[ad.AnnData], object]] = {
    "making the blocks once": lambda adata: adata.X.map_blocks(_n_nonzero, chunks=(1, 1), dtype=int).sum().compute(),
    "`pp.dm_pca`": lambda adata: cw.pp.dm_pca(adata, out=True),
    "`tl.dm_test`, 9 types": lambda adata: cw.tl.dm_test(adata, "cell_type", out=True),
    f"`tl.dm_regression`, {N_DONORS} donors in each type": lambda adata: cw.tl.dm_regression(
        adata, "~ condition", sample_key="donor", within="cell_type", out=True
    ),
}


@cache
def pool() -> ad.AnnData:
    cells = load("pbmc3k")
    return stacked(cells[cells.obs["cell_type"].notna()], POOL_COPIES)


def drawn_rows(block: int) -> Ints:
    return np.random.default_rng(block).integers(pool().n_obs, size=BLOCK_CELLS)


def _block(block_id: tuple[int, int]) -> sparse.csr_matrix:
    return pool().X[drawn_rows(block_id[0])]


def _n_nonzero(block: sparse.csr_matrix) -> Ints:
    return np.array([[block.nnz]])


def atlas(n_blocks: int) -> ad.AnnData:
    """Return cells that a worker draws from the pool whenever their block is read. A block is one donor's."""
    chunks = ((BLOCK_CELLS,) * n_blocks, (pool().n_vars,))
    counts = da.map_blocks(_block, chunks=chunks, meta=sparse.csr_matrix((0, 0), dtype=np.float32))
    donors = np.repeat(np.arange(n_blocks) % N_DONORS, BLOCK_CELLS)
    obs = {
        "cell_type": pool().obs["cell_type"].array[np.concatenate([drawn_rows(k) for k in range(n_blocks)])],
        "donor": pd.Categorical(donors),
        "condition": pd.Categorical.from_codes(donors % 2, ["ctrl", "stim"]),
    }
    return ad.AnnData(counts, obs=pd.DataFrame(obs).rename(index=str), var=pool().var)


def take_peak() -> float:
    """Return this process's peak resident memory in GB, and start it afresh."""
    kibibytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    Path("/proc/self/clear_refs").write_text("5")
    return int(kibibytes) * 1024 / 1e9


def measure(n_blocks: int) -> list[dict[str, Any]]:
    logging.disable(logging.WARNING)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        for job in JOBS.values():
            job(atlas(6))
        adata, rows = atlas(n_blocks), []
        for name, job in JOBS.items():
            take_peak(), client.run(take_peak)
            start = time.perf_counter()
            job(adata)
            row = {"job": name, "time (s)": time.perf_counter() - start, "driver's peak (GB)": take_peak()}
            rows.append(row | {"a worker's peak (GB)": max(client.run(take_peak).values())})
    return rows


def tables() -> Iterator[Table]:
    n_cells = N_BLOCKS * BLOCK_CELLS
    n_nonzero = n_cells * pool().X.nnz / pool().n_obs
    code = f"import json; from {__name__} import measure; print(json.dumps(measure({N_BLOCKS})))"
    method = (
        f"{n_cells:,} cells with {n_nonzero / 1e9:.1f} billion nonzeros, on two workers of one thread. A block of "
        f"{BLOCK_CELLS:,} is drawn from stacked `pbmc3k` whenever it is read, so no disk is timed. One run each. "
        "Memory is resident. The driver's includes `obs`, the scheduler and what the jobs above left unreleased."
    )
    yield Table("Ten million cells on Dask", method, json.loads(in_new_process(code).splitlines()[-1]))
