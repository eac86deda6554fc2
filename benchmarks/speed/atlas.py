"""A million cells on disk: streaming against a plain copy. Needs 25 GB in the temporary folder."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata.io import sparse_dataset, write_elem

from ..harness import Table, in_new_process, load, stacked, verdict

MEASURE = """
import json, time, anndata, h5py, countwise as cw
from anndata.io import sparse_dataset, write_elem
source, target = {source!r}, {target!r}
start = time.perf_counter()
{job}
seconds = time.perf_counter() - start
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0]
print(json.dumps([seconds, int(peak.split()[1]) * 1024 / 1e9]))
"""
COPY = """
with h5py.File(source) as old, h5py.File(target, "w") as new:
    rows = sparse_dataset(old["X"])
    write_elem(new, "X", rows[:5000], dataset_kwargs={"indptr_dtype": "int64"})
    copy = sparse_dataset(new["X"])
    for first in range(5000, rows.shape[0], 5000):
        copy.append(rows[first : first + 5000])
"""
TRANSFORM = "cw.io.transform_file(source, target)"
DM_TEST = "cw.tl.dm_test(anndata.read_h5ad(source, backed='r'), 'cell_type')"


def write_stacked(path: Path, times: int) -> tuple[int, int]:
    cells = stacked(load("pbmc3k"), 1)
    obs = pd.concat([cells.obs] * times).set_axis(np.arange(cells.n_obs * times).astype(str))
    with h5py.File(path, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        write_elem(file, "obs", obs)
        write_elem(file, "var", cells.var)
        write_elem(file, "X", cells.X, dataset_kwargs={"indptr_dtype": "int64"})
        rows = sparse_dataset(file["X"])
        for _ in range(times - 1):
            rows.append(cells.X)
    return len(obs), cells.X.nnz * times


def measure(job: str, source: Path, repeats: int = 2) -> tuple[float, float]:
    """Return the best time and the peak resident memory of a job, each run in a new process."""
    target, runs = source.with_name("target.h5ad"), []
    for _ in range(repeats):
        os.sync()  # No run waits for the previous run's writes.
        code = MEASURE.format(source=str(source), target=str(target), job=job)
        runs.append(json.loads(in_new_process(code).splitlines()[-1]))
        target.unlink(missing_ok=True)
    return min(seconds for seconds, _ in runs), max(peak for _, peak in runs)


def tables() -> Iterator[Table]:
    jobs = {"plain copy of the matrix": COPY, "`io.transform_file`": TRANSFORM, "`tl.dm_test`, 9 groups": DM_TEST}
    with tempfile.TemporaryDirectory() as folder:
        source, found = Path(folder) / "source.h5ad", []
        for times in (37, 371):
            n_cells, n_nonzero = write_stacked(source, times)
            found.append({name: measure(job, source) for name, job in jobs.items()})
    tenth, whole = found
    rows = []
    for name, job in jobs.items():
        seconds, peak = whole[name]
        against = seconds / whole["plain copy of the matrix"][0]
        rows.append(
            {
                "job": name,
                "time": f"{seconds:.1f} s",
                "against the copy": f"{against:.2f}"
                + (f" (at most 2: {verdict(against <= 2)})" if job == TRANSFORM else ""),
                "peak resident memory": f"{peak:.2f} GB" + ("" if job == COPY else f" (under 2: {verdict(peak < 2)})"),
                "against a tenth of the cells": f"{seconds / tenth[name][0]:.1f}",
            }
        )
    method = (
        f"`pbmc3k` stacked to {n_cells:,} cells and {n_nonzero / 1e6:.0f} million nonzeros in an uncompressed "
        "h5ad file, which the page cache holds. The copy streams 5,000 rows at a time through anndata's "
        "`sparse_dataset`. `io.transform_file` copies the whole file, fits, and adds the layer, so it writes twice as "
        "much. Best of two runs."
    )
    yield Table("Atlas scale", method, rows)
