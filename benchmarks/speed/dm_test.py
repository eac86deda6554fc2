"""``tl.dm_test`` against the fastest Wilcoxon tests: illico, and scanpy's call of it.

scanpy has ``wilcoxon_illico`` from 1.13. If this stack is older, set ``COUNTWISE_OTHER_PYTHON`` to the interpreter of
one that has it, and illico.
"""

from __future__ import annotations

import io
import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from illico import asymptotic_wilcoxon
from loguru import logger as illico_logger
from packaging.version import Version

import countwise as cw
from countwise._core.engine.threads import resolve_jobs

from ..harness import (
    ROOT,
    MissingDataError,
    Table,
    Verdict,
    in_new_process,
    in_turns,
    load,
    median_times,
    peak_memory,
    stacked,
    timing,
)

CELLS, PERTURBATIONS, RUNS = 50_000, 500, 5
#: The smaller screen keeps one gene in so many.
SCREEN_STRIDE = 4
DONORS, DONOR_GROUPS, DONOR_GENES, DONOR_RUNS = 1000, 30, 1000, 3
#: No other package has the paired test, so its peer is this commit, version 0.1.0.
FIRST_RELEASE = "b762a27"
_DONORS_JOB = """
import logging, time, anndata, countwise as cw
from benchmarks.harness import reuse_freed_memory
assert cw.__file__.startswith({source!r})
logging.getLogger("countwise").setLevel(logging.ERROR)
reuse_freed_memory()
counts = anndata.read_h5ad({path!r})
cw.tl.dm_test(counts, "group", groups=["0", "1"], sample_key="donor")
start = time.process_time()
cw.tl.dm_test(counts, "group", sample_key="donor")
print(time.process_time() - start)
"""

Peers = dict[str, Callable[[], object]]


def cells(n_cells: int, stride: int = 1) -> ad.AnnData:
    """Stack the labelled cells of ``pbmc3k``, with every ``stride``-th gene of those that the usual filter keeps."""
    source = load("pbmc3k")
    genes = np.flatnonzero(source.X.getnnz(axis=0) >= 3)[::stride]
    source = source[source.obs["cell_type"].notna(), genes]
    return stacked(source, n_cells // source.n_obs + 1)[:n_cells].copy()


def screen(stride: int) -> ad.AnnData:
    """Deal the cells to random groups, and a tenth of them to a control."""
    counts = cells(CELLS, stride)
    generator = np.random.default_rng(0)
    guides = generator.permutation(np.arange(CELLS) % PERTURBATIONS).astype(str)
    counts.obs["group"] = pd.Categorical(np.where(generator.random(CELLS) < 0.1, "control", guides))
    return counts


def designs() -> Iterator[tuple[str, ad.AnnData, str | None]]:
    """Yield each design's name, its counts with ``obs["group"]``, and its reference."""
    types = cells(CELLS)
    types.obs["group"] = types.obs["cell_type"]
    yield "9 groups against the rest", types, None
    for stride in (1, SCREEN_STRIDE):
        yield f"{PERTURBATIONS} groups against a control", screen(stride), "control"


def illico_peers(logged: ad.AnnData, reference: str | None) -> Peers:
    test = partial(asymptotic_wilcoxon, logged, True, "group", reference, n_threads=resolve_jobs(None))
    name = f"illico {version('illico')}"
    return {f"{name}, Rust": partial(test, use_rust=True), f"{name}, numba": partial(test, use_rust=False)}


def scanpy_peers(logged: ad.AnnData, reference: str | None) -> Peers:
    sc.settings.n_jobs = resolve_jobs(None)
    options = {"reference": reference or "rest", "method": "wilcoxon_illico", "tie_correct": True}
    return {
        f"scanpy {version('scanpy')}, `wilcoxon_illico`": partial(sc.tl.rank_genes_groups, logged, "group", **options)
    }


def measure(*makers: Callable[[ad.AnnData, str | None], Peers]) -> list[dict[str, Any]]:
    """Time ``dm_test`` beside the peers of ``makers``, on the running interpreter's stack."""
    illico_logger.disable("illico")
    rows = []
    for design, counts, reference in designs():
        logged = counts.copy()
        sc.pp.normalize_total(logged)
        sc.pp.log1p(logged)
        logged.X = logged.X.tocsc()
        peers = {name: job for make in makers for name, job in make(logged, reference).items()}
        test = partial(cw.tl.dm_test, counts, "group", reference=reference or "rest")
        with warnings.catch_warnings(action="ignore"):
            ours, *theirs = median_times(test, *peers.values(), runs=RUNS)
        for name, seconds in zip(peers, theirs, strict=True):
            row = {"design": design, "genes": f"{counts.n_vars:,}", "peer": name, "peer (s)": seconds}
            rows.append(row | {"`dm_test` (s)": ours, "`dm_test` / peer": f"{ours / seconds:.2f}"})
            if illico_peers in makers and seconds == min(theirs):
                rows[-1]["at most 0.5 of the fastest"] = Verdict(ours <= 0.5 * seconds)
                rows[-1]["`dm_test`'s peak (MB)"] = peak_memory(test) / 1e6
    return rows


def against_wilcoxon() -> Table:
    has_scanpys = Version(version("scanpy")) >= Version("1.13")
    rows = measure(illico_peers, scanpy_peers) if has_scanpys else measure(illico_peers)
    if not has_scanpys and (other := os.environ.get("COUNTWISE_OTHER_PYTHON")):
        output = subprocess.run([other, "-m", __name__], cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
        rows += json.loads(output.stdout.splitlines()[-1])
    method = (
        f"`pbmc3k` stacked and thinned to {CELLS:,} cells. The nine groups are its cell types; the screens have random "
        f"groups and a tenth of the cells as the control, with all genes or one in {SCREEN_STRIDE}. `dm_test` gets raw "
        "counts as CSR. The peers get log-normalised counts as CSC, are not charged for either step, correct for ties "
        f"and use every core. {timing(RUNS)}"
    )
    rows.sort(key=lambda row: (row["design"], len(row["genes"])), reverse=True)
    return Table("dm_test against Wilcoxon", method, rows)


def size_of_results() -> Table:
    counts = screen(SCREEN_STRIDE)
    sizes = []
    for compact in (False, True):
        cw.tl.dm_test(counts, "group", reference="control", compact=compact)
        stored = counts.uns["dm_test"]
        layout = sum(value.nbytes for value in stored.values() if isinstance(value, np.ndarray))
        sizes.append((layout + stored["results"].memory_usage(deep=True).sum()) / 1e6)
    default, compact = sizes
    row = {
        "default (MB)": default,
        "`compact=True` (MB)": compact,
        "ratio": f"{compact / default:.2f}",
        "at most 0.5": Verdict(compact <= 0.5 * default),
    }
    return Table("Size of a screen's results", "The smaller screen's table and scanpy's layout, in memory.", [row])


def donors() -> ad.AnnData:
    source = load("pbmc3k")
    abundant = np.sort(np.argsort(-source.X.getnnz(axis=0), kind="stable")[:DONOR_GENES])
    n_cells = 2 * DONORS * DONOR_GROUPS
    counts = stacked(source[:, abundant], n_cells // source.n_obs + 1)[:n_cells].copy()
    places = np.random.default_rng(0).permutation(n_cells)
    counts.obs["donor"] = pd.Categorical((places % DONORS).astype(str))
    counts.obs["group"] = pd.Categorical((places // DONORS % DONOR_GROUPS).astype(str))
    return counts


def first_release(folder: Path) -> Path:
    """Take the first release's source from the repository's history, and return where it is imported from."""
    archive = subprocess.run(["git", "archive", "--format=zip", FIRST_RELEASE, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise MissingDataError(f"Commit {FIRST_RELEASE} was not found: run this in a clone with its whole history.")
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    return folder / "src"


def many_donors() -> Table:
    def seconds(source: Path, path: Path) -> float:
        return float(in_new_process(_DONORS_JOB.format(source=str(source), path=str(path)), PYTHONPATH=str(source)))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "donors.h5ad"
        donors().write_h5ad(path)
        trials = [partial(seconds, source, path) for source in (ROOT / "src", first_release(Path(folder)))]
        ours, theirs = map(statistics.median, in_turns(*trials, runs=DONOR_RUNS, warm_up=False))
    row = {
        "`dm_test` (s of CPU)": ours,
        "version 0.1.0 (s of CPU)": theirs,
        "ratio": f"{ours / theirs:.3f}",
        "at most 0.1": Verdict(ours <= 0.1 * theirs),
    }
    method = (
        f"{DONORS:,} donors x {DONOR_GROUPS} groups x {DONOR_GENES:,} genes, with two cells of `pbmc3k` for each donor "
        "and group; each group against the rest, paired. No other package has this test, so the peer is countwise "
        f"0.1.0. CPU time of all threads; median of {DONOR_RUNS} runs taken in turns, each in a new process that has "
        "first tested two of the groups."
    )
    return Table("dm_test with many donors", method, [row])


def tables() -> Iterator[Table]:
    yield against_wilcoxon()
    yield size_of_results()
    yield many_donors()


if __name__ == "__main__":
    logging.getLogger("countwise").setLevel(logging.ERROR)
    json.dump(measure(scanpy_peers), sys.stdout)
