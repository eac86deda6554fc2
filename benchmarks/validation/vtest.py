"""Level and power of the V test, in simulations and on real data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import anndata as ad
import numpy as np
from scipy import signal, sparse

import countwise as cw

from ..harness import Table, load

Simulator = Callable[[np.random.Generator], np.ndarray]

#: With 99 resamples, 0.05 and 0.01 are levels that the valid p-value can reach exactly.
N_PERMS = 99


def pvalues(simulate: Simulator, repeats: int, methods: list[str], blocks: Any = None) -> dict[str, np.ndarray]:
    """Test the same simulated data sets by each method; ``"permuted"`` says when ``"auto"`` chose permutations."""
    rng = np.random.default_rng(0)
    found: dict[str, list[float]] = {method: [] for method in [*methods, "permuted"]}
    for seed in range(repeats):
        X = simulate(rng)
        for method in methods:
            result = cw.stats.v_test(X, blocks, method=method, n_perms=N_PERMS, rng=seed, n_jobs=1)
            found[method].append(result.pvalue)
            if method == "auto":
                found["permuted"].append(result.method == "permutation")
    return {method: np.array(values) for method, values in found.items()}


def levels(simulate: Simulator, repeats: int, methods: list[str], blocks: Any = None) -> dict[str, str]:
    found = pvalues(simulate, repeats, methods, blocks)
    rates = {
        method: f"{np.mean(found[method] <= 0.05):.3f} / {np.mean(found[method] <= 0.01):.3f}" for method in methods
    }
    return {"auto permutes": f"{found['permuted'].mean():.0%}", **rates}


def level_table(title: str, design: str, repeats: int, rows: list[dict[str, Any]]) -> Table:
    errors = " / ".join(f"{np.sqrt(level * (1 - level) / repeats):.3f}" for level in (0.05, 0.01))
    method = f"{design} The share of {repeats:,} data sets rejected at 0.05 / 0.01 (standard errors {errors})"
    return Table(title, f"{method}, with {N_PERMS} resamples where a null needs them.", rows)


def bernoulli(low: float, high: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    return rng.random(shape) < rng.uniform(low, high, shape[1])


def paper_nulls(repeats: int = 600) -> Table:
    rows = []
    for name, low, high in [("low", 0.1, 0.2), ("varying", 0.2, 0.55), ("high", 0.8, 0.9)]:
        for shape, methods in [((50, 10), ["auto"]), ((50, 100), ["auto", "normal"]), ((10, 1000), ["auto"])]:
            rates = levels(partial(bernoulli, low, high, shape), repeats, methods)
            rows.append({"frequencies": name, "N x P": f"{shape[0]} x {shape[1]}", **rates})
    design = "Independent binary features with frequencies in 0.1-0.2, 0.2-0.55 or 0.8-0.9 (the paper's section 3.1)."
    return level_table("V test: level on the paper's null models", design, repeats, rows)


def chains(n: int, n_blocks: int, rng: np.random.Generator) -> np.ndarray:
    return signal.lfilter([1.0], [1.0, -0.7], rng.normal(size=(n, n_blocks, 5))).reshape(n, -1) > 0


def dependent_blocks(repeats: int = 600) -> Table:
    rows = []
    for n, n_blocks, methods in [(50, 10, ["auto", "chi2", "bootstrap"]), (10, 50, ["auto"]), (50, 50, ["auto"])]:
        simulate = partial(chains, n, n_blocks)
        rates = levels(simulate, repeats, methods, np.repeat(np.arange(n_blocks), 5))
        ignored = np.mean(pvalues(simulate, 100, ["chi2"])["chi2"] <= 0.05)
        rows.append({"N": n, "blocks": n_blocks, "rejected at 0.05 without the blocks": f"{ignored:.2f}", **rates})
    design = "Each block is five steps of an autoregressive series (coefficient 0.7), cut at zero."
    return level_table("V test: level on dependent blocks", design, repeats, rows)


def rare(shape: tuple[int, int], sigma: float, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(shape) < 0.01) * rng.lognormal(0.0, sigma, shape)


def sparse_features(repeats: int = 1000) -> Table:
    rows = []
    for shape, sigma in [((50, 200), 0.0), ((200, 60), 0.0), ((200, 60), 0.5), ((60, 300), 1.0)]:
        values = f"log-normal, sigma {sigma}" if sigma else "binary"
        rates = levels(partial(rare, shape, sigma), repeats, ["auto", "chi2"])
        rows.append({"values": values, "N x P": f"{shape[0]} x {shape[1]}", **rates})
    return level_table("V test: level on very sparse features", "Features are nonzero in 1% of samples.", repeats, rows)


def populations(sizes: tuple[int, int], share: float, rng: np.random.Generator) -> np.ndarray:
    frequencies = np.array([[0.425], [0.575]]) + rng.uniform(-0.1, 0.1, (2, 100))
    frequencies[1, int(100 * share) :] = frequencies[0, int(100 * share) :]
    return rng.random((sum(sizes), 100)) < np.repeat(frequencies, sizes, axis=0)


def power(repeats: int = 200) -> Table:
    rows = []
    for sizes, share in [((25, 25), 1.0), ((5, 45), 1.0), ((100, 100), 1.0), ((100, 100), 0.2)]:
        found = pvalues(partial(populations, sizes, share), repeats, ["auto"])["auto"]
        rows.append(
            {
                "samples": f"{sizes[0]} + {sizes[1]}",
                "features that differ": f"{share:.0%}",
                "power": np.mean(found <= 0.05),
            }
        )
    method = (
        "Two populations and 100 binary features, with frequencies within 0.1 of 0.425 and of 0.575 (the paper's "
        f"section 3.2). The share of {repeats} data sets that `auto` rejects at 0.05."
    )
    return Table("V test: power", method, rows)


def summary(adata: ad.AnnData, **options: Any) -> dict[str, Any]:
    cw.tl.exchangeability_test(adata, **options)
    results = adata.uns["exchangeability"]["results"]
    return {
        "rejected at 0.05": f"{(results['pvalue_adj'] <= 0.05).sum()} of {len(results)}",
        "median z": results["z_score"].median(),
        "median -log10 p": results["neg_log10_pvalue"].median(),
    }


def real_data() -> Table:
    rng = np.random.default_rng(0)
    genotypes = load("genotypes_1000g_eur")
    genotypes.var["window"] = genotypes.var["pos"] // 2_000_000
    pbmc = cw.datasets.pbmc()
    counts = pbmc.X.toarray()
    depths, shares = counts.sum(axis=1).astype(int), counts.sum(axis=0, dtype=float) / counts.sum(dtype=float)
    uniform = ad.AnnData(sparse.csr_matrix(rng.multinomial(depths, shares)))
    for adata in (pbmc, uniform):
        cw.pp.dm_scores(adata)
        cw.pp.dm_residuals(adata)
    scores = pbmc.layers["dm_scores"].toarray()
    left, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    pbmc.obsm["X_pca"] = (left * sizes)[:, :50]
    windows = {"block_key": "window"}
    same = "one simulated cell type at the PBMC depths"
    rows = [
        {"data": name, "tested": tested, **summary(adata, **options)}
        for name, adata, tested, options in [
            ("genotypes", genotypes, "five populations pooled", {}),
            ("genotypes", ad.AnnData(genotypes.X * 1e-3), "the same, times 0.001", {}),
            ("genotypes", genotypes, "pooled, in 2 Mb blocks", windows),
            ("genotypes", genotypes, "each population", {"within": "population"}),
            ("genotypes", genotypes, "each population, in 2 Mb blocks", {"within": "population", **windows}),
            ("genotypes", ad.AnnData(rng.permuted(genotypes.X, axis=0)), "every SNP shuffled (a true null)", {}),
            ("PBMC", pbmc, "DM scores, all cells", {"layer": "dm_scores"}),
            ("PBMC", pbmc, "DM scores, each cell type", {"layer": "dm_scores", "within": "cell_type"}),
            ("PBMC", pbmc, "50 components, all cells", {"use_rep": "X_pca"}),
            ("PBMC", pbmc, "50 components, each cell type", {"use_rep": "X_pca", "within": "cell_type"}),
            (same, uniform, "counts", {}),
            (same, uniform, "DM residuals", {"layer": "dm_residuals"}),
            (same, uniform, "DM scores", {"layer": "dm_scores"}),
        ]
    ]
    method = (
        "`tl.exchangeability_test` with its defaults on `genotypes_1000g_eur` and `datasets.pbmc()`. The simulated "
        "cells are multinomial draws from one composition, so they differ in depth alone."
    )
    return Table("V test on real data", method, rows)


def tables() -> Iterator[Table]:
    yield paper_nulls()
    yield replace(dependent_blocks(), place="file")
    yield replace(sparse_features(), place="file")
    yield power()
    yield real_data()
