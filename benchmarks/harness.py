"""What every benchmark shares: data, timers, memory probes and the table it reports."""

from __future__ import annotations

import ctypes
import gc
import io
import logging
import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

ROOT = Path(__file__).parents[1]
EVIDENCE = ROOT / "docs" / "evidence"
SHARED = Path(os.environ.get("COUNTWISE_SHARED", ROOT.parent / "shared"))
#: The share of its counts that each copy of a stacked data set keeps.
KEPT = 0.9
LAST_RELEASE = "ee78f9c"

T = TypeVar("T")


class MissingDataError(FileNotFoundError):
    """A real data set is not where ``COUNTWISE_SHARED`` points."""


@dataclass(frozen=True)
class Verdict:
    """Whether a figure reached its target, which the column's heading gives if ``target`` does not."""

    met: bool
    target: str = ""

    def __str__(self) -> str:
        return f"{self.target}: " * bool(self.target) + ("met" if self.met else "MISSED")


@dataclass(frozen=True)
class Table:
    """Measured figures with the method behind them. Format the cells as they should read."""

    title: str
    method: str
    rows: Sequence[Mapping[str, Any]]
    #: A long table goes to a file that the page links to. One that only checks a target stays on the console.
    place: Literal["page", "file", "console"] = "page"

    def cells(self, *, verdicts: bool) -> pd.DataFrame:
        """Return the cells as text. Columns of verdicts are for the console."""
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        if not verdicts:
            columns = [c for c in columns if not any(isinstance(row.get(c), Verdict) for row in self.rows)]
        return pd.DataFrame([[_cell(row.get(c, "")) for c in columns] for row in self.rows], columns=columns)

    def markdown(self, *, verdicts: bool = False) -> str:
        """Render the method and the whole table."""
        cells = self.cells(verdicts=verdicts)
        lines = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
        grid = "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
        return f"**{self.title}.** {self.method}\n\n{grid}\n"

    def publish(self) -> str:
        """Return the table's part of its page, and write its file if it has one."""
        if self.place != "file":
            return self.markdown() if self.place == "page" else ""
        path = table_file(self.title)
        self.cells(verdicts=False).to_csv(path, index=False)
        return f"**{self.title}.** {self.method} [All {len(self.rows)} rows](evidence/{path.name}).\n"


def table_file(title: str) -> Path:
    """Return where a long table is kept."""
    return EVIDENCE / ("-".join(re.findall(r"[\w']+", title.lower())).replace("'", "") + ".csv")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return str(value)


def data_file(name: str) -> Path:
    """Return the path of a real data file, such as ``"pbmc3k/pbmc3k.h5ad"``."""
    path = SHARED / "data" / name
    if not path.exists():
        raise MissingDataError(f"{name} was not found: set COUNTWISE_SHARED to the folder that holds data/.")
    return path


def load(name: str) -> ad.AnnData:
    """Read a real data set."""
    return ad.read_h5ad(data_file(f"{name}/{name}.h5ad"))


def thinned_copies(adata: ad.AnnData, times: int) -> Iterator[sparse.csr_matrix]:
    """Yield copies of the counts, each thinned afresh: rows that repeat exactly would flatter a histogram."""
    counts = sparse.csr_matrix(adata.X, dtype=np.float32)
    repeated = np.flatnonzero(counts.data > 1)
    repeats = counts.data[repeated].astype(np.int64)
    generator = np.random.default_rng(0)
    for _ in range(times):
        copy = counts.copy()
        copy.data[:] = generator.random(counts.nnz, np.float32) < KEPT
        copy.data[repeated] = generator.binomial(repeats, KEPT)
        copy.eliminate_zeros()
        yield copy


def stacked(adata: ad.AnnData, times: int) -> ad.AnnData:
    """Repeat the cells of a data set and thin them, as float32 CSR like a 10x reader's output."""
    counts = sparse.vstack(list(thinned_copies(adata, times)), format="csr")
    obs = pd.concat([adata.obs] * times).set_axis(np.arange(counts.shape[0]).astype(str))
    return ad.AnnData(counts, obs=obs, var=adata.var.copy())


class Prepared(NamedTuple):
    """A job that uses up its input: ``run(prepare())``, of which only ``run`` is timed."""

    prepare: Callable[[], Any]
    run: Callable[[Any], object]


def in_turns(*trials: Callable[[], T], runs: int, warm_up: bool = True) -> list[list[T]]:
    """Return what each trial gave in ``runs`` rounds, after one round that compiles and fills caches.

    A round runs every trial once, so that a slow spell of the machine falls on all of them.
    """
    rounds = [[trial() for trial in trials] for _ in range(warm_up + runs)]
    return [list(results) for results in zip(*rounds[warm_up:], strict=True)]


def median_times(*jobs: Callable[[], object] | Prepared, runs: int = 5) -> list[float]:
    """Return each job's median seconds, all warmed and run alike. Pass both sides of a ratio in one call."""
    reuse_freed_memory()
    trials = [partial(seconds_of, job) for job in jobs]
    return [statistics.median(seconds) for seconds in in_turns(*trials, runs=runs)]


def reuse_freed_memory() -> None:
    """Make glibc keep what is freed, for every job alike.

    On a virtual machine, the first touch of a fresh page can cost more than the work, and varies tenfold.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings, most_arenas = -1, -4, -8
        for option, value in ((trim_threshold, -1), (most_mappings, 0), (most_arenas, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def seconds_of(job: Callable[[], object] | Prepared) -> float:
    """Time one run."""
    run = partial(job.run, job.prepare()) if isinstance(job, Prepared) else job
    gc.collect()
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def peak_memory(job: Callable[[], object]) -> int:
    """Return the most bytes that ``job`` held at once, as traced through Python's, numpy's and numba's allocators."""
    gc.collect()
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def on_all_cores(job: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> list[T]:
    """Call ``job`` on each tuple of arguments, in new processes that log nothing. OpenMP does not survive a fork."""
    with multiprocessing.get_context("spawn").Pool(initializer=logging.disable) as pool:
        return pool.starmap(job, arguments, chunksize=1)


def in_new_process(code: str, **environment: str) -> str:
    """Run Python code in a fresh interpreter and return what it prints."""
    command = [sys.executable, "-c", code]
    env = {**os.environ, **environment}
    return subprocess.run(command, env=env, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def last_release() -> Iterator[str]:
    """Take 0.2.0's source from the repository's history, and yield where it is imported from.

    Ratios to it are for the console: the pages describe the present version alone.
    """
    archive = subprocess.run(["git", "archive", "--format=zip", LAST_RELEASE, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise MissingDataError(f"Commit {LAST_RELEASE} was not found: run this in a clone with its whole history.")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield str(Path(folder, "src"))


def in_measured_process(job: str, imports: str = "anndata, countwise as cw", **environment: str) -> tuple[float, float]:
    """Run code in a fresh interpreter; return its seconds after the imports, and its peak resident memory in GB."""
    code = (
        f"import time, {imports}\nstart = time.perf_counter()\n{job}\n"
        "print(time.perf_counter() - start)\n"
        "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    )
    seconds, kibibytes = map(float, in_new_process(code, **environment).splitlines()[-2:])
    return seconds, kibibytes * 1024 / 1e9


def write_stacked(adata: ad.AnnData, times: int, path: Path) -> tuple[int, int]:
    """Write what :func:`stacked` returns to an h5ad file, a copy at a time; return its cells and nonzeros."""
    obs = pd.concat([adata.obs] * times).set_axis(np.arange(adata.n_obs * times).astype(str))
    copies = thinned_copies(adata, times)
    with h5py.File(path, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        write_elem(file, "obs", obs)
        write_elem(file, "var", adata.var)
        write_elem(file, "X", next(copies), dataset_kwargs={"indptr_dtype": "int64"})
        rows = sparse_dataset(file["X"])
        for copy in copies:
            rows.append(copy)
        return len(obs), len(file["X/data"])
