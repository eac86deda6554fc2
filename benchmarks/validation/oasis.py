"""OASIS against the paper's simulations, and its calibration and power on simulated and real replicates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from oasis_stat import OASIS_pvalue

import countwise as cw

from ..harness import Table, Verdict, load

#: Table 1 of the paper: features, samples, and the shares rejected by Pearson, OASIS-rand and OASIS-opt.
TABLE_1 = [
    (5, 10, 0.143, 0.003, 0.010),
    (5, 50, 0.318, 0.006, 0.019),
    (5, 400, 0.318, 0.006, 0.019),
    (20, 10, 0.957, 0.054, 0.075),
    (20, 50, 1.000, 0.065, 0.193),
    (20, 400, 1.000, 0.078, 0.874),
    (100, 10, 1.000, 0.947, 0.996),
    (100, 50, 1.000, 0.996, 1.000),
    (100, 400, 1.000, 0.998, 1.000),
]
N_PEER_TABLES = 150


def tested(adata: ad.AnnData, **options: Any) -> pd.DataFrame:
    cw.tl.oasis_test(adata, table_key="table", **options)
    return adata.uns["oasis"]["results"]


def rejected(pvalues: Any) -> str:
    return f"{np.mean(np.asarray(pvalues) <= 0.05):.1%}"


def side_by_side(counts: np.ndarray) -> ad.AnnData:
    """Make an AnnData from samples x tables x features."""
    n_samples, n_tables, n_features = counts.shape
    adata = ad.AnnData(counts.reshape(n_samples, -1))
    adata.var["table"] = np.repeat(np.arange(n_tables), n_features)
    adata.obs["half"] = np.where(np.arange(n_samples) % 2, "odd", "even")
    return adata


def negative_binomial() -> Table:
    rows = []
    for n_features, n_samples, *paper in TABLE_1:
        adata = cw.datasets.simulate_negative_binomial(
            n_samples, n_features, n_tables=1000 if n_features < 100 else 300
        )
        opt, rand = tested(adata), tested(adata, method="rand")
        ours = [np.mean(p <= 0.05) for p in (opt["chi2_pvalue"], rand["pvalue"], opt["pvalue"])]
        cells = zip(("Pearson", "OASIS-rand", "OASIS-opt"), ours, paper, strict=True)
        dense = adata.X[:, : N_PEER_TABLES * n_features].toarray().T.reshape(-1, n_features, n_samples)
        peer = f"{np.mean([OASIS_pvalue(table) <= 0.05 for table in dense]):.3f}" if n_features == 20 else ""
        rows.append(
            {"features": n_features, "samples": n_samples}
            | {name: f"{mine:.3f} ({theirs:.3f})" for name, mine, theirs in cells}
            | {"oasis-stat": peer, "one split": f"{np.mean(tested(adata, n_splits=1)['pvalue'] <= 0.05):.3f}"}
            | {'null="dm"': f"{np.mean(tested(adata, null='dm')['pvalue'] <= 0.05):.3f}"}
        )
    method = (
        "Share of 1,000 tables (300 with 100 features) rejected at 0.05, with 129 counts per sample and the paper's "
        "figure in brackets. "
        "The standard error is at most 0.016. The paper's row 5 x 400 repeats the one above it. "
        f"oasis-stat is the authors' own OASIS-opt, on {N_PEER_TABLES} of the tables."
    )
    return Table("OASIS on negative-binomial noise (the paper's Table 1)", method, rows)


def figure_1_tables(noise: float) -> ad.AnnData:
    return cw.datasets.simulate_planted(depth=10, noise=noise, background="random", fixed_depth=True, n_tables=1000)


def concentrated_and_diffuse() -> Table:
    diffuse = cw.datasets.simulate_corrupted(10, 12, depth=30, noise=1.0, n_tables=1000)
    rows = []
    for name, adata in (("concentrated", figure_1_tables(0.3)), ("diffuse", diffuse)):
        medians = tested(adata).median()
        rows.append({"signal": name, "OASIS": medians["neg_log10_pvalue"], "Pearson": medians["neg_log10_chi2_pvalue"]})
    method = (
        "Median -log10 p of 1,000 tables of 10 samples x 12 features. Concentrated: two groups with 30% noise, 10 "
        "counts per sample. Diffuse: a random composition for each sample, 30 counts. The paper does not give its "
        "noise levels."
    )
    return Table("Concentrated and diffuse signal (the paper's Figure 1D)", method, rows, "console")


def calibration() -> Table:
    rng, rows = np.random.default_rng(0), []
    cases = [(np.inf, 400, 2), (np.inf, 50, 5), (np.inf, 6, 1000)]
    cases += [(alpha0, n, depth) for alpha0, depth in ((5.0, 30), (200.0, 5000)) for n in (6, 20, 100, 400)]
    for alpha0, n_samples, depth in cases:
        pi = rng.dirichlet(np.full(8, 3.0), 1000)
        shares = pi if np.isinf(alpha0) else rng.gamma(alpha0 * pi, size=(n_samples, 1000, 8))
        adata = side_by_side(rng.multinomial(np.full((n_samples, 1000), depth), shares / shares.sum(-1, keepdims=True)))
        plain = tested(adata)
        rows.append(
            {
                "alpha0": f"{alpha0:g}",
                "samples": n_samples,
                "counts per sample": depth,
                "Pearson": rejected(plain["chi2_pvalue"]),
                "multinomial, asymptotic": rejected(plain["pvalue_asymptotic"]),
                "multinomial": rejected(plain["pvalue"]),
                "dm": rejected(tested(adata, null="dm")["pvalue"]),
                "dm, groupby": rejected(tested(adata, null="dm", groupby="half")["pvalue"]),
            }
        )
    method = (
        "Share of 1,000 simulated tables of 8 features rejected at 0.05, with no true difference. alpha0 = inf is "
        "the multinomial. The last three columns are the bound, which must stay within 5% under its own null."
    )
    return Table("OASIS on null tables", method, rows)


def yeast() -> Table:
    adata = load("yeast_snf2")
    adata = adata[~adata.obs["bad_replicate"].to_numpy(bool)]
    expressed = np.flatnonzero(np.asarray(adata.X).mean(axis=0) >= 20)
    genes = expressed[: len(expressed) // 8 * 8]
    counts = np.asarray(adata.X)[:, genes].reshape(adata.n_obs, -1, 8)
    mutant = adata.obs["condition"].str.lower().str.contains("snf").to_numpy()
    wild, snf2, rng = np.flatnonzero(~mutant), np.flatnonzero(mutant), np.random.default_rng(0)

    def discoveries(size: int, other: np.ndarray | None, repeats: int, null: str) -> np.ndarray:
        found = []
        for _ in range(repeats):
            samples = rng.permutation(wild)[: 2 * size]
            if other is not None:
                samples = np.stack([rng.permutation(group)[:size] for group in (wild, other)], axis=1).ravel()
            results = tested(side_by_side(counts[samples]), groupby="half", null=null)
            found.append(np.sum(results["pvalue_adj"] <= 0.05))
        return np.array(found)

    rows = []
    for size in (3, 5, 21):
        for null in ("multinomial", "dm"):
            false, true = discoveries(size, None, 50 if null == "dm" else 10, null), discoveries(size, snf2, 20, null)
            rows.append(
                {
                    "groups": f"{size} v {size}",
                    "null": f"`{null}`",
                    "random labellings with a discovery": f"{np.count_nonzero(false)} of {len(false)}",
                    "their mean discoveries": false.mean(),
                    "tables found, wild type against snf2": f"{true.mean() / counts.shape[1]:.0%}",
                }
            )
    method = (
        f"`yeast_snf2` without its bad replicates, cut into {counts.shape[1]} tables of 8 consecutive genes with a "
        "mean count of at least 20. Discoveries with `groupby` at 5% FDR (Benjamini-Yekutieli)."
    )
    return Table("OASIS on biological replicates", method, rows)


def number_of_groups() -> Table:
    rows = []
    for noise in (0.3, 0.5, 0.6, 0.7):
        for depth, paper in ((20, 0.55), (30, 0.69)):
            found = []
            for seed in range(200):
                adata = cw.datasets.simulate_planted(20, 10, n_groups=3, depth=depth, noise=noise, rng=seed)
                cw.tl.oasis_iter(adata, rng=seed)
                found.append(adata.uns["oasis_iter"]["n_components"] + 1)
            right, over = np.mean(np.equal(found, 3)), np.mean(np.greater(found, 3))
            rows.append(
                {"noise": f"{noise:.0%}", "counts per sample": depth, "3 groups": f"{right:.1%}", "more": f"{over:.1%}"}
                | {
                    "the paper": f"{paper:.0%}",
                    "as often, and at most 5% more": Verdict(right >= paper and over <= 0.05),
                }
            )
    method = (
        "Groups found in 200 tables of 20 samples x 10 features with 3 planted groups. The paper's Figure S15 does not "
        "give its noise, so several levels are shown."
    )
    return Table("OASIS-iter and the number of groups", method, rows, "file")


def tables() -> Iterator[Table]:
    for make in (negative_binomial, concentrated_and_diffuse, calibration, yeast, number_of_groups):
        yield make()
