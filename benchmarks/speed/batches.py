"""What ``batch_key`` adds to the time of ``tl.dm_test``."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw

from ..harness import Table, in_turns, load, reuse_freed_memory, stacked

COPIES, GUIDES, RUNS = 12, 300, 3
BATCHES = (3, 8, 48)


def screen() -> ad.AnnData:
    """Stack the labelled cells of ``pbmc3k``, and deal them to guides and to batches."""
    source = load("pbmc3k")
    genes = np.flatnonzero(source.X.getnnz(axis=0) >= 3)[::2]
    cells = stacked(source[source.obs["cell_type"].notna(), genes], COPIES)
    draw = partial(np.random.default_rng(0).integers, size=cells.n_obs)
    cells.obs["guide"] = pd.Categorical(np.where(draw(10) == 0, "control", draw(GUIDES).astype(str)))
    for n_batches in BATCHES:
        cells.obs[f"{n_batches} batches"] = pd.Categorical(draw(n_batches))
    return cells


def _seconds(cells: ad.AnnData, groupby: str, reference: str, batch_key: str | None) -> float:
    start = time.process_time()
    cw.tl.dm_test(cells, groupby, reference=reference, batch_key=batch_key, n_jobs=1)
    return time.process_time() - start


def tables() -> Iterator[Table]:
    reuse_freed_memory()
    cells, keys = screen(), [f"{n_batches} batches" for n_batches in BATCHES]
    rows = []
    for design, *question in [
        ("9 cell types against the rest", "cell_type", "rest"),
        (f"{GUIDES} guides against a control", "guide", "control"),
    ]:
        trials = [partial(_seconds, cells, *question, key) for key in (None, *keys)]
        plain, *batched = map(statistics.median, in_turns(*trials, runs=RUNS))
        ratios = {f"{key} / none": f"{seconds / plain:.2f}" for key, seconds in zip(keys, batched, strict=True)}
        rows.append({"design": design, "without batches (s)": plain, **ratios})
    method = (
        f"`pbmc3k` stacked to {cells.n_obs:,} cells of {cells.n_vars:,} genes, in random batches. CPU time "
        "on one thread."
    )
    yield Table("dm_test within batches", method, rows)
