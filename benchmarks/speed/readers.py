"""Reading SPLASH dumps, text tables and Matrix Market beside their peers, and refusing files beyond the limits."""

from __future__ import annotations

import gzip
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

import countwise as cw
from benchmarks.harness import Table, Verdict, median_times, peak_memory
from benchmarks.speed._oversized import limits

N_LINES = 2_000_000
N_SAMPLES = 100
K = 27


def write_dump(path: Path, *, samples_a_target: int, joined: bool) -> None:
    """Write a dump in order of anchor, with four targets an anchor, each seen in some of the samples."""
    rng = np.random.default_rng(0)
    bases, step = np.frombuffer(b"ACGT", np.uint8), 200_000
    names = np.array([f"SRR{1039500 + k}" for k in range(N_SAMPLES)], "S").view(np.uint8).reshape(N_SAMPLES, -1)
    with path.open("wb") as file:
        for _ in range(N_LINES // step):
            n_targets = step // samples_a_target
            anchors = bases[rng.integers(4, size=(n_targets // 4, K))].repeat(4 * samples_a_target, axis=0)
            targets = bases[rng.integers(4, size=(n_targets, K))].repeat(samples_a_target, axis=0)
            samples = names[
                (rng.integers(N_SAMPLES, size=(n_targets, 1)) + np.arange(samples_a_target)).ravel() % N_SAMPLES
            ]
            counts = rng.integers(ord("1"), ord("9") + 1, (step, 1), np.uint8)
            gap, end = (np.full((step, 1), ord(sign), np.uint8) for sign in (" " if joined else "\t", "\n"))
            row = (
                [counts, gap, anchors, targets, gap, samples]
                if joined
                else [samples, gap, anchors, gap, targets, gap, counts]
            )
            file.write(np.hstack([*row, end]).tobytes())


def write_table(path: Path, n_features: int, n_samples: int, mean: float) -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean * rng.exponential(size=(200, 1)), (200, n_samples))
    rows = ["\t".join(map(str, row)) for row in counts.tolist()]
    with path.open("w") as file:
        file.write("\t".join(["gene", *(f"sample{k}" for k in range(n_samples))]) + "\n")
        file.writelines(f"ENSG{k:011}\t{rows[k % len(rows)]}\n" for k in range(n_features))


def dumps(path: Path) -> Table:
    rows = []
    for samples_a_target, joined in ((20, False), (20, True), (2, False)):
        write_dump(path, samples_a_target=samples_a_target, joined=joined)
        peer = partial(pd.read_csv, path, sep=" " if joined else "\t", header=None)
        ours, theirs = median_times(partial(cw.io.read_splash, path, anchor_length=K), peer, runs=3)
        rows.append(
            {
                "layout": "joined" if joined else "tab-separated",
                "anchor-target pairs": f"{N_LINES // samples_a_target:,}",
                "read_splash (s)": ours,
                "pandas.read_csv (s)": theirs,
                "ratio": ours / theirs,
                "target": Verdict(ours <= 3 * theirs, "at most 3"),
            }
        )
    method = (
        f"Simulated, uncompressed dumps of {N_SAMPLES} samples and {K}-base anchors and targets. "
        "`read_splash` goes on to the sorted sparse AnnData, and pandas stops at the data frame of rows."
    )
    return Table(f"A SPLASH dump of {N_LINES:,} lines", method, rows)


def read_each(files: list[Path]) -> None:
    for file in files:
        cw.io.read_counts(file)


def text_tables(path: Path) -> Table:
    rows = []
    for kind, mean, shapes in (
        ("bulk", 300, [(50_000, 50), (500_000, 50)]),
        ("single-cell", 0.1, [(5_000, 1_000), (5_000, 10_000)]),
    ):
        paths = [path.with_name(f"{size}.tsv") for size in ("small", "large")]
        for file, shape in zip(paths, shapes, strict=True):
            write_table(file, *shape, mean)
        own = partial(read_each, [paths[0]] * 10), partial(read_each, paths[1:])
        peers = (partial(pd.read_csv, file, sep="\t", index_col=0) for file in paths)
        tenfold, once, *by_pandas = median_times(*own, *peers, runs=3)
        for file, shape, taken, theirs in zip(paths, shapes, (tenfold / 10, once), by_pandas, strict=True):
            row = {
                "table": f"{kind}, {shape[0]:,} x {shape[1]:,}",
                "file (MB)": file.stat().st_size / 1e6,
                "read_counts (s)": taken,
                "pandas.read_csv (s)": theirs,
                "peak memory (MB)": peak_memory(partial(read_each, [file])) / 1e6,
            }
            if file == paths[1]:
                growth = 10 * once / tenfold
                row |= {"growth in time": growth, "target": Verdict(growth <= 12, "at most 12")}
            rows.append(row)
    method = (
        "Simulated tables of features x samples. "
        "The small table is read ten times per run, so that both timings last as long. "
        "Peak memory is what `read_counts` allocates, its result included."
    )
    return Table("A text table ten times as large", method, rows)


def read_with_scipy(path: Path) -> object:
    return sparse.csr_matrix(scipy.io.mmread(path, spmatrix=False).T)


def matrix_market(folder: Path) -> Table:
    n_cells, n_genes = 5_000, 20_000
    rng = np.random.default_rng(0)
    counts = sparse.random_array(
        (n_cells, n_genes), density=0.05, format="csr", rng=rng, data_sampler=lambda size: rng.geometric(0.4, size)
    )
    scipy.io.mmwrite(plain := folder / "matrix.mtx", counts.T.astype(np.int32))
    (packed := folder / "matrix.mtx.gz").write_bytes(gzip.compress(plain.read_bytes(), 4))
    (folder / "barcodes.tsv").write_text("".join(f"cell{k}\n" for k in range(n_cells)))
    (folder / "features.tsv").write_text("".join(f"E{k}\tG{k}\tGene Expression\n" for k in range(n_genes)))
    rows = []
    for path in (plain, packed):
        jobs = partial(cw.io.read_counts, path), partial(read_with_scipy, path)
        ours, theirs = median_times(*jobs)
        times = {"read_counts (s)": ours, "scipy.io.mmread (s)": theirs, "ratio": ours / theirs}
        rows.append({"file": path.name, **times, "peak memory (MB)": peak_memory(jobs[0]) / 1e6})
    method = (
        f"{n_cells:,} simulated cells x {n_genes:,} genes. `read_counts` uses "
        "one thread, checks every field and reads the names. scipy uses every core and stops at the CSR matrix."
    )
    return Table(f"A 10x matrix of {counts.nnz:,} entries", method, rows)


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        yield dumps(Path(folder, "dump.txt"))
        yield text_tables(Path(folder, "counts.tsv"))
        yield matrix_market(Path(folder))
        yield limits(Path(folder))
