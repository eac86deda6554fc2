"""``tl.dm_regression`` against edgeR and PyDESeq2, its growth, and a study of atlas size."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw

from ..harness import Table, Verdict, in_new_process, load, median_times
from ..peers import Problem, edgepython, pydeseq2

N_RUNS = 3
_ATLAS = """
import json, resource, time
import anndata as ad, numpy as np, pandas as pd
import countwise as cw
rng = np.random.default_rng(0)
obs = pd.MultiIndex.from_product([range(200), ["ctrl", "stim"], range(20)], names=["donor", "condition", "type"])
obs = obs.to_frame(index=False).astype(str).astype("category").rename(index=str)
counts, means = np.empty((len(obs), 15_000), np.int32), rng.lognormal(1.5, 1.8, 15_000)
for first in range(0, len(obs), 40):
    counts[first : first + 40] = rng.poisson(means * rng.gamma(10, 0.1, 15_000) * rng.gamma(10, 0.1, (40, 15_000)))
adata = ad.AnnData(counts, obs=obs)
start = time.perf_counter()
cw.tl.dm_regression(adata, "~ donor + condition", sample_key="donor", within="type")
print(json.dumps([time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
"""


def against_peers() -> Table:
    rows = []
    for name, column in (("pickrell", "sex"), ("yeast_snf2", "condition")):
        adata = load(name)
        adata = adata[:, adata.X.sum(axis=0) >= 20].copy()
        problem = Problem(np.asarray(adata.X, np.int64), (adata.obs[column] == adata.obs[column].iloc[0]).to_numpy())
        own, of_edger = median_times(
            partial(cw.tl.dm_regression, adata, f"~ {column}"), partial(edgepython, problem), runs=9
        )
        peers = {"edgepython": of_edger}
        if name == "yeast_snf2":  # It takes a minute a run on the other.
            (peers["PyDESeq2"],) = median_times(partial(pydeseq2, problem, n_cpus=2), runs=1)
        for peer, seconds in peers.items():
            data = f"`{name}`, {adata.n_obs} x {adata.n_vars:,}"
            times = {"its time": f"{seconds:.1f} s", "dm_regression": f"{own:.2f} s", "times as fast": seconds / own}
            rows.append({"data": data, "peer": peer} | times | {"at least 10": Verdict(seconds >= 10 * own)})
    method = (
        "Two groups, on the genes with 20 counts. edgepython takes edgeR 4's route, "
        "in which the quasi-likelihood fit needs no `estimateDisp`. PyDESeq2 is timed once."
    )
    return Table("dm_regression against edgeR 4's method and PyDESeq2", method, rows)


def paired_study(n_donors: int, n_features: int) -> ad.AnnData:
    rng = np.random.default_rng(0)
    means = np.tile(rng.lognormal(4, 1.5, n_features) * rng.gamma(10, 0.1, (n_donors, n_features)), (2, 1))
    obs = {"donor": np.tile(np.arange(n_donors).astype(str), 2), "condition": np.repeat(["a", "b"], n_donors)}
    return ad.AnnData(rng.poisson(means * rng.gamma(10, 0.1, means.shape)), obs=pd.DataFrame(obs).rename(index=str))


def growth() -> Table:
    shapes = [(20, 3000), (200, 3000), (20, 30_000)]
    jobs = [partial(cw.tl.dm_regression, paired_study(*shape), "~ donor + condition") for shape in shapes]
    times = median_times(*jobs, runs=N_RUNS)
    rows = [
        {
            "donors": donors,
            "features": f"{features:,}",
            "time": f"{seconds:.2f} s",
            "times the first": seconds / times[0],
        }
        for (donors, features), seconds in zip(shapes, times, strict=True)
    ]
    seconds, peak = json.loads(in_new_process(_ATLAS))
    method = (
        "Simulated donors in two conditions, with `~ donor + condition`. 200 donors x 2 conditions x 20 cell types x "
        f"15,000 genes take {seconds:.0f} s, and {peak / 1e9:.1f} GB for the whole process with its input."
    )
    return Table("How dm_regression grows", method, rows)


def tables() -> Iterator[Table]:
    yield against_peers()
    yield growth()
