"""``tl.dm_test`` against scanpy's Wilcoxon test.

Set ``COUNTWISE_OTHER_PYTHON`` to the interpreter of a second stack to measure that too.
"""

from __future__ import annotations

import json
import os
import platform
import subprocess
import sys
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import scanpy as sc

import countwise as cw

from ..harness import ROOT, Table, best_time, load, peak_memory, stacked, verdict


def measure() -> dict[str, Any]:
    """Time both tests on the running interpreter's stack."""
    cells = load("pbmc3k")
    counts = stacked(cells[cells.obs["cell_type"].notna()], 19)
    # Wilcoxon's time goes with the number of genes, so give it none that the usual filter would drop.
    counts = counts[:, cells.X.getnnz(axis=0) >= 3].copy()
    logged = counts.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    with warnings.catch_warnings(action="ignore"):
        sc.tl.rank_genes_groups(logged[::50, :200].copy(), "cell_type", groups=["B"], method="wilcoxon")
        peer = best_time(lambda: sc.tl.rank_genes_groups(logged, "cell_type", method="wilcoxon"), 1, warm_up=False)
    ours = best_time(lambda: cw.tl.dm_test(counts, "cell_type"), 3)
    against_one = best_time(lambda: cw.tl.dm_test(counts, "cell_type", reference="B"), 2, warm_up=False)
    peak = peak_memory(lambda: cw.tl.dm_test(counts, "cell_type"))
    return {
        "stack": f"Python {platform.python_version()}, scanpy {version('scanpy')}",
        "cells x genes": f"{counts.n_obs:,} x {counts.n_vars:,}",
        "Wilcoxon": f"{peer:.1f} s",
        "dm_test": f"{ours:.2f} s",
        "times as fast": peer / ours,
        "at least 3": verdict(peer / ours >= 3),
        "dm_test with a reference": f"{against_one:.2f} s",
        "peak memory": f"{peak / 1e6:.0f} MB, {peak / (4 * counts.n_obs * counts.n_vars):.1%} of a dense float32 array",
    }


def tables() -> Iterator[Table]:
    rows = [measure()]
    if other := os.environ.get("COUNTWISE_OTHER_PYTHON"):
        output = subprocess.run([other, "-m", __name__], cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True)
        rows.append(json.loads(output.stdout.splitlines()[-1]))
    method = (
        "All 9 cell types of `pbmc3k`, stacked, each against the rest. The peer is "
        '`sc.tl.rank_genes_groups(method="wilcoxon")` on counts that are already log-normalised, timed once.'
    )
    yield Table("dm_test against Wilcoxon", method, rows)


if __name__ == "__main__":
    json.dump(measure(), sys.stdout)
