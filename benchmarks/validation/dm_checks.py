"""E-values, the comparison of nulls, count splitting and deviant genes, on simulated and real counts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import sparse, stats
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import countwise as cw

from ..harness import Table, Verdict, load

METHODS = ("mixture", "split")
N_FEATURES, ALPHA0, DEPTH = 2000, 3000, 2000


def simulate(n: int, pi: np.ndarray, rng: np.random.Generator, *, shifted: bool = False, depth: int = DEPTH) -> Any:
    shape = (n, len(pi))
    shares = pi * np.exp(shifted * rng.normal(size=shape) * (rng.random(shape) < 0.3))
    compositions = [rng.dirichlet(ALPHA0 * row / row.sum()) for row in shares]
    return ad.AnnData(sparse.csr_matrix(rng.multinomial(depth, compositions)))


def rejected(adata: ad.AnnData, **options: Any) -> float:
    cw.tl.dm_evalues(adata, **options)
    return float((adata.obs["dm_evalue_pvalue"] <= 0.05).mean())


def fitted(adata: ad.AnnData) -> ad.AnnData:
    cw.pp.dm_residuals(adata)
    return adata


def evalue_power() -> Table:
    rng, rows = np.random.default_rng(0), []
    for spread, depth in ((0, DEPTH), (1, DEPTH), (2, DEPTH), (1, 100_000)):
        pi = rng.lognormal(0, spread, N_FEATURES)
        reference = fitted(simulate(1000 if depth == DEPTH else 200, pi, rng, depth=depth))
        n = 1000 if depth == DEPTH else 100
        null, shifted = (simulate(n, pi, rng, shifted=shift, depth=depth) for shift in (False, True))
        for method in METHODS:
            level, crossed = rejected(null, method=method, fit_from=reference), rejected(null, method=method)
            power = rejected(shifted, method=method, fit_from=reference)
            rows.append(
                {
                    "sd of log pi": spread,
                    "depth": f"{depth:,}",
                    "method": method,
                    "null, fit_from": f"{level:.1%}",
                    "null, cross-fitted": f"{crossed:.1%}",
                    "shifted": f"{power:.1%}",
                    "at most 5%, over 90%": Verdict(max(level, crossed) <= 0.05 and power > 0.9)
                    if depth == DEPTH
                    else "",
                }
            )
    return Table(
        "E-values: level and power",
        "Simulated rows rejected at 1/E <= 0.05. There are 2,000 features with a log-normal composition, and alpha0 "
        "is 3,000. In a shifted row, 30% of the features are multiplied by log-normal noise of sd 1. Each figure is "
        "from 1,000 rows against a fit on 1,000 others (100 and 200 at depth 100,000).",
        rows,
    )


def few_samples() -> Table:
    rng, rows = np.random.default_rng(1), []
    pi = rng.lognormal(size=N_FEATURES)
    for n in (4, 10, 20, 50):
        studies, new = [simulate(n, pi, rng) for _ in range(10)], simulate(100, pi, rng)
        rows.append(
            {
                "samples": n,
                "cross-fitted": f"{np.mean([rejected(study) for study in studies]):.1%}",
                "as fit_from": f"{np.mean([rejected(new, fit_from=fitted(study)) for study in studies]):.1%}",
            }
        )
    method = "Null rows that the mixture rejects when few samples are behind the fit; means of 10 studies as above."
    return Table("E-values with few samples", method, rows)


def real_evalues() -> Table:
    pbmc, yeast = load("pbmc3k"), load("yeast_snf2")
    by_size = pbmc.obs["cell_type"].value_counts().index
    cases = {
        f"pbmc3k: {by_size[0]}": (pbmc[pbmc.obs["cell_type"] == by_size[0]], pbmc[pbmc.obs["cell_type"] == "B"], "B"),
        "ercc_droplets": (load("ercc_droplets"), None, ""),
    }
    good, wild = ~yeast.obs["bad_replicate"], yeast.obs["condition"] == yeast.obs["condition"].iloc[0]
    names = [yeast.obs["condition"][side].iloc[0] for side in (wild, ~wild)]
    cases[f"yeast_snf2: {names[0]}"] = (yeast[good & wild], yeast[good & ~wild], names[1])
    rows = []
    for name, (same, other, other_name) in cases.items():
        row = {"population": name, "samples": same.n_obs, "its own rejected": f"{rejected(same.copy()):.1%}"}
        if other is not None:
            row["another's rejected"] = f"{rejected(other.copy(), fit_from=fitted(same.copy())):.1%} ({other_name})"
        rows.append(row)
    method = "The mixture at 1/E <= 0.05: within one population, cross-fitted, and for another against its fit."
    return Table("E-values on real counts", method, rows)


def nulls() -> Table:
    rows = []
    for name in ("pbmc3k", "kang_ifnb", "ercc_droplets", "citeseq_adt", "scatac_gm_h1", "moving_pictures"):
        entry = cw.tl.compare_nulls(load(name), copy=True).uns["compare_nulls"]
        levels = entry["results"]["log_likelihood_per_count"]
        rows.append({"data": name, **{null: f"{level:#.4g}" for null, level in levels.items()}, "best": entry["best"]})
    return Table(
        "Held-out log-likelihood per count",
        "`tl.compare_nulls` with its defaults: three splits, each holding out 20% of the samples. For `pbmc3k` the "
        "paper has -1.35 (multinomial), -1.27 (DM) and -1.45 (negative binomial, not given the totals).",
        rows,
    )


def label_transfer(adata: ad.AnnData, chosen: Any, labels: Any) -> float:
    scores = ad.AnnData(adata.layers["dm_scores"][:, np.asarray(chosen)])
    sc.pp.pca(scores, n_comps=30)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return float(cross_val_score(KNeighborsClassifier(15), scores.obsm["X_pca"], labels, cv=folds).mean())


def gene_selection() -> Table:
    rows = []
    for name in ("pbmc3k", "pbmc_facs", "kang_ifnb"):
        adata = load(name)
        adata = adata[adata.obs["cell_type"].notna()].copy()
        cw.pp.dm_scores(adata)
        logged = ad.AnnData(adata.X.astype(np.float32))
        sc.pp.normalize_total(logged)
        sc.pp.log1p(logged)
        totals = np.asarray(adata.X.sum(axis=0)).ravel()
        for n_top in (200, 2000):
            cw.pp.highly_deviant_genes(adata, n_top_genes=n_top)
            cw.pp.highly_deviant_genes(adata, n_top_genes=n_top, alpha0=np.inf, key_added="plain")
            sc.pp.highly_variable_genes(logged, n_top_genes=n_top)
            selections = {
                "DM deviance": adata.var["highly_variable"],
                "multinomial deviance": adata.var["plain"],
                "scanpy's default": logged.var["highly_variable"],
                "most counts": stats.rankdata(-totals, "ordinal") <= n_top,
            }
            labels = adata.obs["cell_type"].cat.codes
            found = {how: f"{label_transfer(adata, chosen, labels):.3f}" for how, chosen in selections.items()}
            rows.append({"data": name, "genes": n_top, **found})
    method = "Five-fold accuracy of 15-NN transfer of the cell type, on 30 PCs of the selected genes' DM scores."
    return Table("Gene selection", method, rows)


def tables() -> Iterator[Table]:
    for table in (evalue_power, few_samples, real_evalues, nulls, gene_selection):
        yield table()
