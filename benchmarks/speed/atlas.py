"""A million cells on disk, against a plain copy. Needs 25 GB in the temporary folder."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..harness import Table, Verdict, in_measured_process, last_release, load, write_stacked

COPIES, WARMING_COPIES = 371, 2
#: Notes how many stored counts HDF5 is asked for.
_COUNTING = """
sizes, read = [], h5py.Dataset.__getitem__
def counting(dataset, *arguments, **options):
    values = read(dataset, *arguments, **options)
    if dataset.name == "/X/data":
        sizes.append(values.size)
    return values
h5py.Dataset.__getitem__ = counting
{job}
pathlib.Path(source).with_name("tally").write_text(str(sum(sizes)))
"""
_COPY = """
from anndata.io import sparse_dataset, write_elem
with h5py.File(source) as old, h5py.File(target, "w") as new:
    rows = sparse_dataset(old["X"])
    write_elem(new, "X", rows[:5000], dataset_kwargs={"indptr_dtype": "int64"})
    copy = sparse_dataset(new["X"])
    for first in range(5000, rows.shape[0], 5000):
        copy.append(rows[first : first + 5000])
"""
_BACKED = "anndata.read_h5ad(source, backed='r')"
_LAZY = "anndata.AnnData(anndata.experimental.read_elem_lazy(h5py.File(source)['X'], chunks=(10_000, -1)))"
PLAIN, TRANSFORM, PCA = "plain copy of the matrix", "`io.transform_file`", "`pp.dm_pca`, backed"
JOBS = {
    PLAIN: _COPY,
    TRANSFORM: "cw.io.transform_file(source, target)",
    "`tl.dm_test`, backed, 9 groups": f"cw.tl.dm_test({_BACKED}, 'cell_type')",
    PCA: f"cw.pp.dm_pca({_BACKED})",
    "`pp.dm_pca`, on Dask's threads": f"cw.pp.dm_pca({_LAZY})",
}


def run(job: str, source: Path, **environment: str) -> tuple[float, float, int]:
    """Return the seconds, the peak resident memory and the counts read of a job in a new process."""
    target = source.with_name("target.h5ad")
    os.sync()  # No run waits for the previous run's writes.
    code = f"source, target = {str(source)!r}, {str(target)!r}" + _COUNTING.format(job=job)
    measured = in_measured_process(code, "anndata, h5py, pathlib, countwise as cw", **environment)
    target.unlink(missing_ok=True)
    return *measured, int(source.with_name("tally").read_text())


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder, last_release() as released:
        source = Path(folder) / "source.h5ad"
        for times in (WARMING_COPIES, COPIES):
            n_cells, n_nonzero = write_stacked(load("pbmc3k"), times, source)
            found = {name: run(job, source) for name, job in JOBS.items()}
            of_release = found[PCA][0] / run(JOBS[PCA], source, PYTHONPATH=released)[0]
    rows = {}
    for name, (seconds, peak, n_read) in found.items():
        against, n_reads = seconds / found[PLAIN][0], round(n_read / n_nonzero, 1)
        rows[name] = {"job": name, "reads of the counts": n_reads, "time (s)": seconds, "over the copy's": against}
        rows[name]["peak resident memory (GB)"] = peak
        if "dm_pca" in name:
            rows[name]["target"] = Verdict(n_reads <= 4 and peak < 3, "4 reads, under 3 GB")
        else:
            rows[name]["target"] = Verdict(peak < 2 and against <= 2, "twice the copy's time, under 2 GB")
    rows[PCA]["speed"] = Verdict(of_release <= 0.4, f"{of_release:.2f} of 0.2.0's time, at most 0.4")
    method = (
        f"`pbmc3k` stacked to {n_cells:,} cells and {n_nonzero / 1e6:.0f} million nonzeros, in an uncompressed h5ad "
        "file that the page cache holds. The copy streams 5,000 rows at a time through anndata. `io.transform_file` "
        "also copies the file, so it writes twice as much. One run each, in a new process."
    )
    yield Table("A million cells in a file", method, list(rows.values()))
