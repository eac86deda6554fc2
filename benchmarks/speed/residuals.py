"""Dirichlet-multinomial residuals against scanpy's log-normalisation."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial
from itertools import product

import anndata as ad
import numpy as np
import scanpy as sc
from brisc import SingleCell

import countwise as cw

from ..harness import Prepared, Table, Verdict, in_new_process, load, median_times, peak_memory, stacked

CELLS = 50_000
#: Hides AVX-512 from numpy and from numba.
WITHOUT_AVX512 = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "",
}
KIND_RUNS = 9
#: Each kind of count is stacked to about so many nonzeros.
NONZEROS = 15_000_000
#: The most of scanpy's time that each may take.
KINDS = {"pbmc3k": 0.85, "kang_ifnb": 0.85, "rnamix_celseq2": 1.1, "citeseq_adt": 1.1, "yeast_snf2": 3, "pickrell": 3}


def log_normalise(adata: ad.AnnData) -> None:
    normalised = ad.AnnData(adata.X.copy())
    sc.pp.normalize_total(normalised)
    sc.pp.log1p(normalised)


def with_brisc(adata: ad.AnnData) -> Prepared:
    return Prepared(lambda: SingleCell(ad.AnnData(adata.X)).skip_qc(), lambda cells: cells.normalize())


def on_many_cells() -> dict[str, float]:
    cells = load("pbmc3k")
    adata = stacked(cells, CELLS // cells.n_obs + 1)[:CELLS].copy()
    job = partial(cw.pp.dm_residuals, adata)
    ours, scanpy, brisc = median_times(job, partial(log_normalise, adata), with_brisc(adata), runs=KIND_RUNS)
    output = adata.layers.pop("dm_residuals")
    memory = peak_memory(job) / (output.data.nbytes + output.indices.nbytes + output.indptr.nbytes)
    return {
        "time (s)": ours,
        "over scanpy's": ours / scanpy,
        "over brisc's": ours / brisc,
        "peak over its output": memory,
    }


def large_matrix() -> Table:
    code = f"import json; from {__name__} import on_many_cells; print(json.dumps(on_many_cells()))"
    rows = []
    for instructions, environment in (("this machine's", {}), ("without AVX-512", WITHOUT_AVX512)):
        row = json.loads(in_new_process(code, **environment).splitlines()[-1])
        is_met = row["over scanpy's"] <= 1 and row["peak over its output"] <= 1.15
        rows.append({"instructions": instructions, **row, "target": Verdict(is_met, "scanpy's time, 1.15 outputs")})
    method = (
        f"`pp.dm_residuals` on `pbmc3k` stacked to {CELLS:,} cells, against scanpy's copy, `normalize_total` and "
        "`log1p`, and brisc's `normalize`. The second row hides AVX-512 from numpy and numba, but not from brisc."
    )
    return Table("Residuals", method, rows)


def kinds_of_count() -> Table:
    rows = []
    for (name, most), is_stacked in product(KINDS.items(), (True, False)):
        source = load(name)
        adata = stacked(source, int(np.ceil(NONZEROS / (source.X != 0).sum())) if is_stacked else 1)
        jobs = (partial(job, adata) for job in (log_normalise, cw.pp.dm_residuals, cw.pp.dm_scores))
        peer, residuals, scores = median_times(*jobs, runs=KIND_RUNS)
        rows.append(
            {
                "data": f"`{name}`",
                "samples": f"{adata.n_obs:,}",
                "scanpy (s)": peer,
                "`pp.dm_residuals` / scanpy": f"{residuals / peer:.2f}",
                "`pp.dm_scores` / scanpy": f"{scores / peer:.2f}",
                "target": Verdict(max(residuals, scores) <= most * peer, f"at most {most:g}"),
            }
        )
    method = f"Each set stacked to about {NONZEROS / 1e6:.0f} million nonzeros, and then at its own size."
    return Table("Kinds of count", method, rows)


def tables() -> Iterator[Table]:
    yield large_matrix()
    yield kinds_of_count()
