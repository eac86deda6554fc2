"""Count splitting by the whole route: split, find components and clusters in one part, and test them in the other."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from logging.handlers import BufferingHandler
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse, stats
from sklearn.cluster import KMeans

import countwise as cw

from ..harness import Table, Verdict, load

NULLS = ("multinomial", "dm", "negative_binomial")
RUNS = 40
#: Runs where nearly all are expected to fail, or where each is slow.
FEW_RUNS = 10
ROUTE = (
    "`pp.dm_pca` of `train`, scanpy's neighbours, Leiden at resolution 1, and `tl.dm_test` of the clusters in `test`"
)
Draw = Callable[[np.random.Generator], np.ndarray]


def simulate(
    rng: np.random.Generator, noise: str = "gamma", *, depth_sd: float = 0.5, n_cells: int = 300, n_genes: int = 500
) -> np.ndarray:
    """Draw cells of one population. Each gene has its own coefficient of variation, around 0.7."""
    shape = (n_cells, n_genes)
    pi = rng.lognormal(0, 1.5, n_genes)
    variance = (0.7 * rng.lognormal(0, 0.4, n_genes)) ** 2
    if noise == "log-normal":
        factors = rng.lognormal(-np.log1p(variance) / 2, np.sqrt(np.log1p(variance)), shape)
    elif noise == "two levels":
        factors = np.where(rng.random(shape) < 0.1, 5, 1) / 1.4
    else:
        factors = rng.gamma(1 / variance, variance, shape)
    if noise == "dropouts":
        factors *= (rng.random(shape) < 0.7) / 0.7
    return rng.poisson(2000 * rng.lognormal(0, depth_sd, (shape[0], 1)) * pi / pi.sum() * factors)


def sample(name: str, query: str | None = None, n_cells: int = 500) -> ad.AnnData:
    """Take random cells of a real data set and their 2,000 most abundant genes, dense."""
    adata = load(name)
    adata = adata if query is None else adata[adata.obs.eval(query).to_numpy(bool)]
    adata = adata[np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:n_cells])]
    counts = sparse.csr_matrix(adata.X)
    genes = np.argsort(-np.ravel(counts.sum(axis=0)), kind="stable")[:2000]
    return ad.AnnData(counts[:, genes].toarray(), obs=adata.obs.copy())


def shuffled(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.permuted(counts, axis=0)


def split(counts: np.ndarray, rng: np.random.Generator, **options: Any) -> tuple[Any, Any, bool]:
    """Return the two parts, and whether there was a warning that the null does not fit."""
    logger, handler = logging.getLogger("countwise"), BufferingHandler(100)
    before = logger.level, logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.WARNING)
    parts = cw.stats.split_counts(counts, rng=rng, n_jobs=1, **options)
    level, logger.handlers, logger.propagate = before
    logger.setLevel(level)
    return parts.train, parts.test, any("do not follow" in record.msg for record in handler.buffer)


def components(counts: Any) -> ad.AnnData:
    adata = ad.AnnData(counts)
    cw.pp.dm_pca(adata, n_comps=20, n_jobs=1)
    return adata


def leiden(train: Any) -> np.ndarray:
    adata = components(train)
    sc.pp.neighbors(adata, use_rep="X_pca")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2, directed=False)
    return adata.obs["leiden"].to_numpy()


def markers(test: Any, labels: np.ndarray) -> tuple[int, int]:
    """Count the markers at 5% FDR: over all clusters together, and within each cluster."""
    if len(set(labels)) == 1:
        return 0, 0
    adata = ad.AnnData(test, obs={"cluster": pd.Categorical(labels)})
    cw.tl.dm_test(adata, "cluster", n_jobs=1)
    results = adata.uns["dm_test"]["results"].query("tested")
    return int(np.sum(stats.false_discovery_control(results["pvalue"]) <= 0.05)), int(
        np.sum(results["pvalue_adj"] <= 0.05)
    )


def false_markers(draw: Draw, runs: dict[str, int]) -> dict[str, Any]:
    """Count the runs with a marker under each null."""
    rng, row = np.random.default_rng(0), {}
    for null, n_runs in runs.items():
        outcomes = []
        for _ in range(n_runs):
            train, test, has_warned = split(draw(rng), rng, null=null)
            labels = leiden(train)
            by_chance = markers(test, rng.permutation(labels))[1] if null == "negative_binomial" else 0
            outcomes.append((*markers(test, labels), by_chance, has_warned))
        together, apart, by_chance, warned = np.count_nonzero(outcomes, axis=0)
        row[f"`{null}`"] = f"{together} of {n_runs}"
        if null == "negative_binomial":
            row["most markers in one of its runs"] = max(outcome[0] for outcome in outcomes)
            row["its runs by `pvalue_adj` (random labels)"] = f"{apart} ({by_chance})"
        else:
            row[f"`{null}`"] += f" ({warned} warned)"
    return row


def simulated() -> Table:
    cases: dict[str, Draw] = {
        "gamma, equal depths": partial(simulate, depth_sd=0),
        "gamma": simulate,
        "gamma, sd of log depth 1": partial(simulate, depth_sd=1),
        "log-normal": partial(simulate, noise="log-normal"),
        "gamma, 30% dropouts": partial(simulate, noise="dropouts"),
        "five-fold in a tenth of the cells": partial(simulate, noise="two levels"),
        "gamma, 30 genes": partial(simulate, n_genes=30),
        "log-normal, 30 genes": partial(simulate, noise="log-normal", n_genes=30),
        "gamma, 2,000 cells": partial(simulate, n_cells=2000),
        "log-normal, 2,000 cells": partial(simulate, noise="log-normal", n_cells=2000),
    }
    rows = []
    for name, draw in cases.items():
        row = false_markers(draw, dict.fromkeys(NULLS[-1:] if "2,000" in name else NULLS, RUNS))
        rows.append(
            {"noise": name, **row, "at most 10%": Verdict(int(row["`negative_binomial`"].split()[0]) <= RUNS / 10)}
        )
    method = (
        f"Runs with any marker, after {ROUTE}. There are 300 cells of one population and 500 independent genes, whose "
        "coefficients of variation lie around 0.7. The median depth is 2,000, with an sd of 0.5 in the logarithm. "
        "The FDR is 5% over all clusters together. The last column uses `pvalue_adj` instead, which is corrected "
        "within each cluster, so that every cluster has its own chance of a marker. Its figure in brackets is for the "
        "same clusters permuted over the cells."
    )
    return Table("False markers on simulated genes", method, rows)


def real() -> Table:
    names = ("pbmc3k", "hashed_lines", "mouse_bladder", "mix_5lines", "paul_trajectory", "ercc_droplets", "citeseq_adt")
    runs = dict(zip(NULLS, (FEW_RUNS, FEW_RUNS, RUNS), strict=True))
    rows = [{"data": f"`{name}`, shuffled", **false_markers(partial(shuffled, sample(name).X), runs)} for name in names]
    whole = partial(shuffled, sample("pbmc3k", n_cells=2700).X)
    rows.append({"data": "`pbmc3k`, shuffled, 2,700 cells", **false_markers(whole, {NULLS[-1]: FEW_RUNS})})
    helpers = partial(shuffled, sample("pbmc3k", "cell_type in ['Memory CD4 T', 'Naive CD4 T']", 2700).X)
    rows.append({"data": "`pbmc3k`, shuffled, its 1,180 CD4 T cells", **false_markers(helpers, {NULLS[-1]: RUNS})})
    for name, query in (
        ("ercc_droplets", None),
        ("hashed_lines", "cell_line == 'K562'"),
        ("pbmc3k", "cell_type == 'B'"),
    ):
        counts = sample(name, query).X
        label = f"`{name}`" + ("" if query is None else f", {query.split()[-1][1:-1]} cells")
        found = false_markers(lambda _, counts=counts: counts, runs if query is None else {NULLS[-1]: FEW_RUNS})
        rows.append({"data": f"{label}, not shuffled", **found})
    method = (
        "The same on the 2,000 most abundant genes of real data, in up to 500 cells unless a row says otherwise. "
        "Shuffling permutes each gene over the cells, afresh "
        "in each run: genes keep their distributions, and no cluster is left. `ercc_droplets` holds no cells, so its "
        "markers are false unshuffled too. Those of the last two rows need not be."
    )
    return Table("False markers on real counts", method, rows)


def mixtures() -> Table:
    t_cells = "cell_type in ['CD8 T', 'Memory CD4 T', 'Naive CD4 T']"
    cases = {
        "`hashed_lines`, 600 cells": (sample("hashed_lines", "cell_line.notna()", 600), "cell_line", "K562"),
        "`pbmc3k`, 600 T cells": (sample("pbmc3k", t_cells, 600), "cell_type", "Naive CD4 T"),
        "`pbmc3k`, all nine types": (sample("pbmc3k", "cell_type.notna()", 2700), "cell_type", "CD14+ Mono"),
    }
    rows, n_runs = [], 2 * FEW_RUNS
    for name, (adata, column, one_type) in cases.items():
        rng, types = np.random.default_rng(0), pd.factorize(adata.obs[column])[0]
        chosen = (adata.obs[column] == one_type).to_numpy(bool)
        sums: dict[str, Counter[str]] = {}
        for _ in range(n_runs):
            counts = adata.X.copy()
            for code in np.unique(types):
                counts[types == code] = shuffled(counts[types == code], rng)
            coarse = KMeans(types.max() + 1, n_init=3, random_state=0).fit_predict(components(counts).obsm["X_pca"])
            fits = {"all cells together": None, "`batch_key`: the types": types, "`batch_key`: coarse clusters": coarse}
            for fit, batch in fits.items():
                train, test, _ = split(counts, rng, null="negative_binomial", batch=batch)
                majority = pd.Series(types).groupby(leiden(train)).transform(lambda own: own.mode()[0]).to_numpy()
                sums.setdefault(fit, Counter()).update(
                    right=np.mean(majority == types),
                    markers=markers(test, majority)[0],
                    false=int(markers(test[chosen], leiden(train[chosen]))[0] > 0),
                )
            train, test, _ = split(counts[chosen], rng, null="negative_binomial")
            sums.setdefault("that type alone", Counter()).update(false=int(markers(test, leiden(train))[0] > 0))
        for fit, total in sums.items():
            row = {"data": name, "sizes fitted on": fit}
            if "right" in total:
                row["cells placed rightly"] = f"{total['right'] / n_runs:.1%}"
                row["markers of the types"] = round(total["markers"] / n_runs)
            rows.append(row | {"runs with false markers within one type": f"{total['false']} of {n_runs}"})
    method = (
        "Each gene is shuffled within each type, so the types are all the structure there is. After the negative "
        "binomial's split, each Leiden cluster of `train` is named by its commonest type, and those names are tested "
        "in `test`; both figures are means over the runs. For the last column one type is clustered again on its "
        "own: K562, naive CD4 T cells and CD14 monocytes, in turn. Coarse clusters are k-means of the unsplit counts' "
        "components, as many as there are types."
    )
    return Table("Splitting a mixture of types", method, rows)


def false_warnings() -> Table:
    rng, rows, n_runs = np.random.default_rng(0), [], 100
    settings = ((6, 2000, 1_000_000, 3000, 0.3), (300, 2, 100, 3, 1), (300, 300, 30, 100, 1), (300, 300, 2000, 300, 2))
    for n_samples, n_features, depth, alpha0, depth_sd in settings:
        warned = Counter[str]()
        for _ in range(n_runs):
            pi = rng.lognormal(0, 2, n_features)
            pi /= pi.sum()
            totals = rng.poisson(depth * rng.lognormal(0, depth_sd, n_samples))
            for null, shares in (("multinomial", pi), ("dm", rng.dirichlet(alpha0 * pi, n_samples))):
                warned[f"`{null}`"] += split(rng.multinomial(totals, shares), rng, null=null)[2]
        row = {"samples": n_samples, "features": f"{n_features:,}", "depth": f"{depth:,}", "sd of log depth": depth_sd}
        rows.append(row | {"alpha0": f"{alpha0:,}"} | {null: f"{times} of {n_runs}" for null, times in warned.items()})
    return Table(
        "Warnings on counts that follow the null", "Runs that warn, of counts drawn from each null.", rows, "console"
    )


def tables() -> Iterator[Table]:
    for table in (simulated, real, mixtures, false_warnings):
        yield table()
