"""``tl.dm_test`` against the fastest Wilcoxon tests: illico, and scanpy's call of it.

scanpy has ``wilcoxon_illico`` from 1.13. If this stack is older, set ``COUNTWISE_OTHER_PYTHON`` to the interpreter of
one that has it, and illico.
"""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from illico import asymptotic_wilcoxon
from loguru import logger as illico_logger
from packaging.version import Version

import countwise as cw
from countwise._core.threads import resolve_jobs

from ..harness import ROOT, Table, Verdict, load, median_times, peak_memory, stacked, timing

CELLS, PERTURBATIONS, RUNS = 50_000, 500, 7
#: The screen keeps one gene in so many, which keeps its peers' runs to seconds.
SCREEN_STRIDE = 4
DONORS, DONOR_GROUPS, DONOR_GENES = 1000, 30, 1000

Peers = dict[str, Callable[[], object]]


def cells(n_cells: int, stride: int = 1) -> ad.AnnData:
    """Stack the labelled cells of ``pbmc3k``, with every ``stride``-th gene of those that the usual filter keeps."""
    source = load("pbmc3k")
    genes = np.flatnonzero(source.X.getnnz(axis=0) >= 3)[::stride]
    source = source[source.obs["cell_type"].notna(), genes]
    return stacked(source, n_cells // source.n_obs + 1)[:n_cells].copy()


def designs() -> Iterator[tuple[str, ad.AnnData, str | None]]:
    """Yield each design's name, its counts with ``obs["group"]``, and its reference."""
    types = cells(CELLS)
    types.obs["group"] = types.obs["cell_type"]
    yield "9 groups against the rest", types, None
    screen = cells(CELLS, SCREEN_STRIDE)
    generator = np.random.default_rng(0)
    guides = generator.permutation(np.arange(CELLS) % PERTURBATIONS).astype(str)
    screen.obs["group"] = pd.Categorical(np.where(generator.random(CELLS) < 0.1, "control", guides))
    yield f"{PERTURBATIONS} groups against a control", screen, "control"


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
        f"`pbmc3k` stacked and thinned to {CELLS:,} cells. The nine groups are its cell types; the screen has random "
        f"groups, a tenth of the cells as its control, and one gene in {SCREEN_STRIDE}. `dm_test` gets raw counts as "
        "CSR. The peers get log-normalised counts as CSC, are not charged for either step, correct for ties and use "
        f"every core. {timing(RUNS)}"
    )
    return Table("dm_test against Wilcoxon", method, sorted(rows, key=lambda row: row["design"], reverse=True))


def many_donors() -> Table:
    source = load("pbmc3k")
    abundant = np.sort(np.argsort(-source.X.getnnz(axis=0), kind="stable")[:DONOR_GENES])
    n_cells = 2 * DONORS * DONOR_GROUPS
    counts = stacked(source[:, abundant], n_cells // source.n_obs + 1)[:n_cells].copy()
    places = np.random.default_rng(0).permutation(n_cells)
    counts.obs["donor"] = pd.Categorical((places % DONORS).astype(str))
    counts.obs["group"] = pd.Categorical((places // DONORS % DONOR_GROUPS).astype(str))
    test = partial(cw.tl.dm_test, counts, "group")
    by_donor, by_cell = median_times(partial(test, sample_key="donor"), test, runs=RUNS, clock=time.process_time)
    row = {
        "with `sample_key` (s of CPU)": by_donor,
        "without (s of CPU)": by_cell,
        "ratio": by_donor / by_cell,
        "at most 1.36 s": Verdict(by_donor <= 1.36),
    }
    method = (
        f"{DONORS:,} donors x {DONOR_GROUPS} groups x {DONOR_GENES:,} genes, with two cells of `pbmc3k` for each donor "
        f"and group; each group against the rest, paired. CPU time of all threads. {timing(RUNS)}"
    )
    return Table("dm_test with many donors", method, [row])


def tables() -> Iterator[Table]:
    yield against_wilcoxon()
    yield many_donors()


if __name__ == "__main__":
    logging.getLogger("countwise").setLevel(logging.ERROR)
    json.dump(measure(scanpy_peers), sys.stdout)
