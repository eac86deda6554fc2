"""``tl.dm_test`` against illico, the fastest Wilcoxon test."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from illico import asymptotic_wilcoxon
from loguru import logger as illico_logger

import countwise as cw
from countwise._core.engine.threads import resolve_jobs

from ..harness import (
    Table,
    Verdict,
    load,
    median_times,
    peak_memory,
    stacked,
)

CELLS, PERTURBATIONS, RUNS = 50_000, 300, 3
#: The smaller screen keeps one gene in so many.
SCREEN_STRIDE = 4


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


def against_wilcoxon() -> Table:
    illico_logger.disable("illico")
    rows = []
    for design, counts, reference in designs():
        logged = counts.copy()
        sc.pp.normalize_total(logged)
        sc.pp.log1p(logged)
        logged.X = logged.X.tocsc()
        peer = partial(asymptotic_wilcoxon, logged, True, "group", reference, n_threads=resolve_jobs(None))
        test = partial(cw.tl.dm_test, counts, "group", reference=reference or "rest")
        with warnings.catch_warnings(action="ignore"):
            ours, *theirs = median_times(test, *(partial(peer, use_rust=rust) for rust in (True, False)), runs=RUNS)
        rows.append(
            {
                "design": design,
                "genes": f"{counts.n_vars:,}",
                "illico (s)": min(theirs),
                "`dm_test` (s)": ours,
                "`dm_test` / peer": f"{ours / min(theirs):.2f}",
                "`dm_test`'s peak (MB)": peak_memory(test) / 1e6,
                "at most 0.5": Verdict(ours <= 0.5 * min(theirs)),
            }
        )
    method = (
        f"`pbmc3k` stacked to {CELLS:,} cells. The nine groups are its cell types; the screens have random groups and "
        "a tenth of the cells as the control. `dm_test` gets raw counts as CSR. illico gets log-normalised counts as "
        "CSC, and is not charged for either step. The faster of its Rust and numba code counts."
    )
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
    return Table(
        "Size of a screen's results", "The smaller screen's table and scanpy's layout, in memory.", [row], "console"
    )


def tables() -> Iterator[Table]:
    yield against_wilcoxon()
    yield size_of_results()
