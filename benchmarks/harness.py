"""What every benchmark shares: data, timers, memory probes and the table it reports."""

from __future__ import annotations

import gc
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("COUNTWISE_SHARED", ROOT.parent / "shared"))


class MissingDataError(FileNotFoundError):
    """A real data set is not where ``COUNTWISE_SHARED`` points."""


@dataclass(frozen=True)
class Table:
    """Measured figures with the method behind them. Format the cells as they should read."""

    title: str
    method: str
    rows: Sequence[Mapping[str, Any]]

    def markdown(self) -> str:
        """Render the table."""
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in self.rows)]
        grid = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"**{self.title}.** {self.method}\n\n{grid}\n"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value).replace("|", r"\|")


def verdict(met: bool) -> str:
    """Say whether a target was met."""
    return "met" if met else "**missed**"


def data_file(name: str) -> Path:
    """Return the path of a real data file, such as ``"pbmc3k/pbmc3k.h5ad"``."""
    path = SHARED / "data" / name
    if not path.exists():
        raise MissingDataError(f"{name} was not found: set COUNTWISE_SHARED to the folder that holds data/.")
    return path


def load(name: str) -> ad.AnnData:
    """Read a real data set."""
    return ad.read_h5ad(data_file(f"{name}/{name}.h5ad"))


def stacked(adata: ad.AnnData, times: int) -> ad.AnnData:
    """Repeat the cells of a data set, as float32 CSR like a 10x reader's output."""
    counts = sparse.vstack([sparse.csr_matrix(adata.X, dtype=np.float32)] * times, format="csr")
    obs = pd.concat([adata.obs] * times).set_axis(np.arange(counts.shape[0]).astype(str))
    return ad.AnnData(counts, obs=obs, var=adata.var.copy())


def best_time(job: Callable[[], object], repeats: int = 5, *, warm_up: bool = True) -> float:
    """Return the shortest of ``repeats`` runs in seconds, after one run that compiles."""
    if warm_up:
        job()
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*jobs: Callable[[], object], rounds: int = 4) -> list[float]:
    """Time jobs in turn, a few runs at a time, so that a slow spell of the machine falls on all of them."""
    times = [[best_time(job, 3, warm_up=turn == 0) for job in jobs] for turn in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def peak_memory(job: Callable[[], object]) -> int:
    """Return the most bytes that ``job`` held at once, as traced through Python's, numpy's and numba's allocators."""
    gc.collect()
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def in_new_process(code: str, **environment: str) -> str:
    """Run Python code in a fresh interpreter and return what it prints."""
    command = [sys.executable, "-c", code]
    env = {**os.environ, **environment}
    return subprocess.run(command, env=env, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
