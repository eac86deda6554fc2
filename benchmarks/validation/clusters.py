"""`tl.cluster_test` by the whole route: components, neighbours, Leiden and the test, run afresh each time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.metrics import adjusted_rand_score

import countwise as cw
from tests.populations import DEPTHS, KINDS, population

from ..harness import Table, Verdict, load, on_all_cores

RESOLUTIONS = (0.5, 1, 2, 3)
#: The runs of each simulated kind, by their number of cells.
RUNS = {200: 72, 500: 68, 2000: 50, 5000: 8, 20_000: 2}
ROUTE = "`pp.dm_pca`, scanpy's neighbours, Leiden and `tl.cluster_test`, at their defaults"
#: Real cells of one kind: the data set, and the labels of its cells.
HOMOGENEOUS = [
    ("ercc_droplets", None),
    *(("hashed_lines", line) for line in ("HEK", "K562", "KG1", "THP1")),
    *(("pbmc_facs", name) for name in ("CD19+ B", "CD56+ NK", "CD4+ T Helper2", "CD4+/CD45RO+ Memory")),
]
LABELS = {
    "hashed_lines": "cell_line",
    "mix_5lines": "cell_line",
    "rnamix_celseq2": "mixture",
    "pbmc_facs": "cell_type",
    "pbmc3k": "cell_type",
    "mouse_bladder": "cell_type",
    "paul_trajectory": "cell_type",
    "worm_neurons": "cell_type",
    "kang_ifnb": "cell_type",
    "pig_airway": "cell_type",
}
N_RARE_DRAWS = 10


def labelled(name: str) -> ad.AnnData:
    """Read a data set's single cells that have a label, which is put in ``obs["label"]``."""
    adata = load(name)
    if name == "rnamix_celseq2":
        adata.obs["mixture"] = adata.obs.groupby(["H2228_prop", "H1975_prop"]).ngroup().astype("category")
    if name == "mix_5lines":
        adata = adata[adata.obs["demuxlet_call"] == "SNG"].copy()
    adata.obs["label"] = adata.obs[LABELS[name]]
    return adata[adata.obs["label"].notna()].copy()


def cells_of(name: str, label: str | None) -> ad.AnnData:
    adata = load(name) if label is None else labelled(name)
    return adata if label is None else adata[adata.obs["label"] == label].copy()


def route(adata: ad.AnnData, resolutions: Sequence[float], seed: int = 0) -> Iterator[pd.DataFrame]:
    """Yield the test's table at each resolution, with the clusters and populations of that one in ``obs``."""
    cw.pp.dm_pca(adata, n_jobs=1)
    # Exact neighbours at every size, which for these is quicker than compiling the approximate search.
    sc.pp.neighbors(adata, use_rep="X_pca", transformer="sklearn")
    for resolution in resolutions:
        sc.tl.leiden(adata, resolution, flavor="igraph", n_iterations=2, directed=False, random_state=seed)
        cw.tl.cluster_test(adata, "leiden", rng=seed, n_jobs=1)
        yield adata.uns["cluster_test"]["results"]


def _simulated_run(kind: str, n_cells: int, depths: str, resolution: float, seed: int) -> dict[str, object]:
    (results,) = route(population(kind, n_cells, depths=depths, seed=seed), [resolution], seed)
    return {
        "kind": kind,
        "cells": n_cells,
        "split": results["population"].nunique() > 1,
        "clusters": len(results),
        "graded": (results["verdict"] == "graded").sum(),
    }


def _splits(runs: pd.DataFrame) -> str:
    return f"{runs['split'].sum()} of {len(runs)}"


def simulated() -> Table:
    sizes = np.repeat(list(RUNS), list(RUNS.values())).tolist()
    settings = [(depths, resolution) for resolution in RESOLUTIONS for depths in DEPTHS]
    jobs = [
        (kind, n_cells, *setting, 1000 * number + run)
        for number, kind in enumerate(KINDS, 1)
        for run, (n_cells, setting) in enumerate(zip(sizes, islice(cycle(settings), 4 * number, None), strict=False))
    ]
    runs = pd.DataFrame(on_all_cores(_simulated_run, jobs))
    rows = [
        {
            "the population has": kind,
            "runs that split it": _splits(own),
            "with 200 cells": _splits(own.query("cells == 200")),
            "with more": _splits(own.query("cells > 200")),
            "Leiden's clusters, mean": float(own["clusters"].mean()),
            "clusters called graded": f"{own['graded'].sum() / own['clusters'].sum():.0%}",
            "at most 7%": Verdict(own["split"].mean() <= 0.07),
        }
        for kind, own in runs.groupby("kind", sort=False)
    ]
    method = (
        f"Each run draws new negative binomial counts of 1,000 genes, and runs {ROUTE}. Runs take turns through "
        "resolutions of 0.5, 1, 2 and 3, and depths that are log-normal or at two levels five times apart. They have "
        f"{min(RUNS):,} to {max(RUNS):,} cells. Every split is false. Only clusters of independent genes should not be "
        "graded."
    )
    return Table("One simulated population", method, rows)


def homogeneous() -> Table:
    rows = []
    for name, label in HOMOGENEOUS:
        adata = cells_of(name, label)
        tables = list(route(adata, RESOLUTIONS))
        populations = [results["population"].nunique() for results in tables]
        rows.append(
            {
                "cells": f"`{name}`" + (f", {label}" if label else ""),
                "number": f"{adata.n_obs:,}",
                "Leiden's clusters": ", ".join(str(len(results)) for results in tables),
                "populations": ", ".join(map(str, populations)),
                "clusters called graded": f"{(pd.concat(tables)['verdict'] == 'graded').mean():.0%}",
                "whole": Verdict(max(populations) == 1),
            }
        )
    return Table("Real cells of one kind", "The same route at resolutions 0.5, 1, 2 and 3.", rows)


def known_types() -> Table:
    rows, indices = [], []
    for name in LABELS:
        adata = labelled(name)
        row = {"data": f"`{name}`", "labels": adata.obs["label"].nunique()}
        for resolution, results in zip((1, 3), route(adata, (1, 3)), strict=True):
            for heading, key in (("Leiden", "leiden"), ("merged", "cluster_test")):
                index = adjusted_rand_score(adata.obs["label"], adata.obs[key])
                row[f"{heading}, resolution {resolution}"] = f"{adata.obs[key].nunique()} ({index:.2f})"
                indices.append({"column": f"{heading}, resolution {resolution}", "index": index})
            if resolution == 1:
                row["verdicts at 1"] = ", ".join(map(str, results["verdict"].value_counts(sort=False)))
        rows.append(row)
    means = pd.DataFrame(indices).groupby("column")["index"].mean()
    is_ahead = min(means["merged, resolution 1"], means["merged, resolution 3"]) > means["Leiden, resolution 1"]
    rows.append({"data": "mean", **means.map("{:.2f}".format), "above Leiden at 1": Verdict(is_ahead)})
    method = (
        "The number of groups, and in brackets their adjusted Rand index with the source's labels. The verdicts are "
        "the numbers of distinct, graded and unsupported clusters."
    )
    return Table("Known types", method, rows)


def continua() -> Table:
    rows = []
    for name, labels in (("pbmc3k", ["Naive CD4 T", "Memory CD4 T"]), ("paul_trajectory", None)):
        adata = labelled(name)
        (of_leiden,) = route(adata, [1])
        commonest = adata.obs.groupby("leiden", observed=True)["label"].agg(lambda own: own.mode()[0])
        given = cw.tl.cluster_test(adata, "label", out=True).set_index("cluster")
        for label in labels or given.index:
            verdicts = of_leiden["verdict"][commonest.to_numpy() == label].unique().tolist()
            rows.append(
                {
                    "cells": f"`{name}`, {label}",
                    "number": f"{given.loc[label, 'n_cells']:,}",
                    "verdict": given.loc[label, "verdict"],
                    "reliability": f"{given.loc[label, 'reliability']:.2f}",
                    "Leiden's clusters of that type": ", ".join(verdicts) or "none",
                    "supported": Verdict("unsupported" not in [given.loc[label, "verdict"], *verdicts]),
                }
            )
    method = "The source's labels as the clusters, and Leiden's at resolution 1, each named by its commonest label."
    return Table("Types on a continuum", method, rows)


def rare_types() -> Table:
    adata, rng, rows = labelled("pbmc_facs"), np.random.default_rng(0), []
    common = np.flatnonzero(adata.obs["label"] == "CD19+ B")
    for label in ("CD56+ NK", "CD14+ Monocyte", "CD4+/CD45RA+/CD25- Naive T"):
        row = {"rare type": label}
        for n_rare in (10, 15, 25):
            n_found = 0
            for seed in range(N_RARE_DRAWS):
                rare = rng.choice(np.flatnonzero(adata.obs["label"] == label), n_rare, replace=False)
                mixed = adata[np.r_[rare, common]].copy()
                next(route(mixed, [1], seed))
                found = mixed.obs["cluster_test"].to_numpy()
                is_in = found == pd.Series(found[:n_rare]).mode()[0]
                n_found += is_in[:n_rare].sum() > max(n_rare, is_in.sum()) / 2
            row[f"{n_rare} cells"] = f"{n_found} of {N_RARE_DRAWS}"
        rows.append(row)
    method = (
        f"Random cells of another type among the {len(common)} B cells of `pbmc_facs`, at resolution 1. They are found "
        "if most of them are in one population, of which they are the most."
    )
    return Table("Rare types", method, rows)


def tables() -> Iterator[Table]:
    for table in (homogeneous, known_types, continua, rare_types, simulated):
        yield table()
