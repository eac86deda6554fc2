"""Clipper against a bare sort, and against scanpy's t-test."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc

import countwise as cw

from ..harness import Prepared, Table, Verdict, load, median_times, peak_memory, stacked

FEATURES, CELLS = 1_000_000, 50_000


def tables() -> Iterator[Table]:
    yield _many_features()
    yield _many_cells()


def _many_features() -> Table:
    generator = np.random.default_rng(0)
    values = generator.normal(generator.normal(20, 2, FEATURES), 1, (6, FEATURES))
    values[:3, : FEATURES // 10] += 5
    jobs = {
        "1 against 1, enrichment": (values[:1], values[3:4], "enrichment", 5),
        "the same, half the values negative": (values[:1] - 20, values[3:4] - 20, "enrichment", 5),
        "3 against 3, differential": (values[:3], values[3:], "differential", None),
    }
    calls = [
        partial(cw.stats.clipper, first, second, analysis=analysis) for first, second, analysis, _ in jobs.values()
    ]
    sort, *times = median_times(partial(np.argsort, generator.random(FEATURES)), *calls)
    rows = []
    for (name, (*_, target)), seconds in zip(jobs.items(), times, strict=True):
        rows.append({"job": name, "seconds": seconds, "np.argsort": sort, "ratio": seconds / sort})
        if target:
            rows[-1] |= {"target": Verdict(seconds <= target * sort, f"at most {target}")}
    method = "The whole `stats.clipper` call on Gaussian values, against sorting as many uniform floats."
    return Table("Clipper on a million features", method, rows, "console")


def _t_test(adata: ad.AnnData) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.tl.rank_genes_groups(adata, "lineage", groups=["T"], reference="other", method="t-test")


def _many_cells() -> Table:
    cells = load("pbmc3k")
    adata = stacked(cells, CELLS // cells.n_obs + 1)[:CELLS].copy()
    adata.obs["lineage"] = np.where(adata.obs["cell_type"].astype(str).str.endswith(" T"), "T", "other")
    adata.obs["lineage"] = adata.obs["lineage"].astype("category")
    settings = (("total", 1), ("tmm", 1), ("total", 20))
    test = partial(cw.tl.clipper, adata, "lineage", group="T")
    jobs = [partial(test, normalize=normalize, n_permutations=h) for normalize, h in settings]
    # scanpy overwrites the counts, so each run gets a copy that is made before the clock starts.
    peer, *times = median_times(Prepared(adata.copy, _t_test), *jobs, runs=3)
    rows = []
    for (normalize, h), job, seconds in zip(settings, jobs, times, strict=True):
        rows.append({"normalize": normalize, "permutations": h, "seconds": seconds, "scanpy": peer})
        rows[-1] |= {"times faster": peer / seconds, "peak MB": peak_memory(job) / 1e6}
    never_dense = rows[0]["peak MB"] * 1e6 < adata.X.data.nbytes
    rows[0] |= {"target": Verdict(rows[0]["seconds"] < peer and never_dense, "faster; never dense")}
    method = (
        f"`tl.clipper` on `pbmc3k` stacked to {adata.n_obs:,} x {adata.n_vars:,} with "
        f"{adata.X.nnz / 1e6:.0f}M nonzeros ({4e-6 * adata.n_obs * adata.n_vars:,.0f} MB if dense), T cells against "
        'the others. scanpy runs `normalize_total`, `log1p` and `rank_genes_groups(method="t-test")` in place.'
    )
    return Table("Clipper on single cells", method, rows)
