"""Error rates and power of ``tl.dm_test`` on real cells, beside Wilcoxon's test and the paper's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.metrics import average_precision_score

import countwise as cw
from countwise._core.arrays import Array, Bools
from countwise._core.threads import map_tasks

from ..harness import Table, load, stacked, verdict

N_SPLITS = 50
FDR = 0.05
THINNINGS = (("one half", 0.5, (1 / 3, 1)), ("the 8%", 0.08, (1 / 3, 1)), ("the 92%", 0.08, (1, 1 / 3)))
TESTS = ("dm_test", "Wilcoxon", "paper")

#: Draws the counts, the members of the first group, and the genes that were changed.
Scenario = Callable[[sparse.csr_matrix, np.random.Generator], tuple[sparse.csr_matrix, Bools, Bools]]


def populations() -> dict[str, sparse.csr_matrix]:
    """Return samples with no known difference among them."""
    chosen = {}
    for name in ("pbmc3k", "kang_ifnb", "pbmc_facs"):
        adata = load(name)
        largest = adata.obs["cell_type"].value_counts().idxmax()
        chosen[f"{name}, {largest}"] = adata.X[(adata.obs["cell_type"] == largest).to_numpy()]
    yeast = load("yeast_snf2")
    chosen["yeast_snf2, wild type"] = sparse.csr_matrix(yeast.X[(yeast.obs["condition"] == "WT").to_numpy()])
    return {f"{name} ({x.shape[0]})": x[:, x.getnnz(axis=0) > 0] for name, x in chosen.items()}


def thinned(counts: sparse.csr_matrix, keep: Array, rng: np.random.Generator) -> sparse.csr_matrix:
    """Keep each count with the probability given for its stored entry."""
    result = counts.copy()
    result.data[keep < 1] = rng.binomial(counts.data[keep < 1], keep[keep < 1])
    result.eliminate_zeros()
    return result


def split(
    counts: sparse.csr_matrix, rng: np.random.Generator, share: float = 0.5, depths: tuple[float, float] = (1, 1)
) -> tuple[sparse.csr_matrix, Bools, Bools]:
    first = rng.permutation(counts.shape[0]) < round(share * counts.shape[0])
    keep = np.repeat(np.where(first, *depths), np.diff(counts.indptr))
    return thinned(counts, keep, rng), first, np.zeros(counts.shape[1], bool)


def inject(counts: sparse.csr_matrix, rng: np.random.Generator) -> tuple[sparse.csr_matrix, Bools, Bools]:
    """Halve a twentieth of the genes in one half of the samples, and another twentieth in the other."""
    _, first, _ = split(counts, rng)
    lot = rng.permutation(counts.shape[1]) / counts.shape[1]
    halved = np.where(
        np.repeat(first, np.diff(counts.indptr)), (lot < 0.05)[counts.indices], (lot >= 0.95)[counts.indices]
    )
    return thinned(counts, np.where(halved, 0.5, 1.0), rng), first, (lot < 0.05) | (lot >= 0.95)


def wilcoxon(counts: sparse.csr_matrix, first: Bools, tested: Bools) -> Array:
    """Return the p-values of scanpy's default Wilcoxon test, with no tie correction, on depth-normalised counts.

    Ranks are the same with and without the logarithm. Ranking the nonzeros only keeps a thousand runs affordable.
    """
    n, n_first = len(first), first.sum()
    shares = sparse.csc_matrix(sparse.diags(1 / np.asarray(counts.sum(axis=1)).ravel()) @ counts[:, tested])
    n_nonzero = np.diff(shares.indptr)
    genes = np.repeat(np.arange(shares.shape[1]), n_nonzero)
    ranks = stats.rankdata(genes + shares.data / 2) - shares.indptr[genes] + (n - n_nonzero)[genes]
    inside = first[shares.indices]
    zeros_inside = n_first - np.bincount(genes, inside, len(n_nonzero))
    total = np.bincount(genes, ranks * inside, len(n_nonzero)) + zeros_inside * (n - n_nonzero + 1) / 2
    return 2 * stats.norm.sf(np.abs(total - n_first * (n + 1) / 2) / np.sqrt(n_first * (n - n_first) * (n + 1) / 12))


def ours(counts: sparse.csr_matrix, first: Bools, **options: Any) -> tuple[pd.DataFrame, float]:
    """Return the results in the order of the genes, and the concentration."""
    adata = ad.AnnData(counts)
    adata.obs["first"] = first
    cw.tl.dm_test(adata, "first", groups=True, n_jobs=1, **options)
    entry = adata.uns["dm_test"]
    return entry["results"].sort_values("feature"), entry["comparisons"]["alpha0"].iloc[0]


def trials(
    counts: sparse.csr_matrix,
    scenario: Scenario,
    n_splits: int = N_SPLITS,
    n_peer_splits: int = N_SPLITS,
    alpha0: float | None = None,
) -> pd.DataFrame:
    """Run the three tests on the same genes; return each one's means over the splits."""

    def trial(seed: int) -> list[dict[str, Any]]:
        drawn, first, changed = scenario(counts, np.random.default_rng(seed))
        results, fitted = ours(drawn, first, alpha0=alpha0)
        tested = results["tested"].to_numpy()
        pvalues = [results["pvalue"][tested]]
        if seed < n_peer_splits:
            paper, _ = ours(drawn, first, null="dm", alpha0=fitted)
            pvalues += [wilcoxon(drawn, first, tested), paper["pvalue"][tested]]
        return [{"test": test, **rates(p, changed[tested])} for test, p in zip(TESTS, pvalues, strict=False)]

    rows = chain.from_iterable(map_tasks(trial, range(n_splits), n_jobs=None, label="splits"))
    return pd.DataFrame(rows).groupby("test").mean().loc[list(TESTS)]


def rates(pvalues: Array, changed: Bools) -> dict[str, float]:
    found = stats.false_discovery_control(pvalues) <= FDR
    false = np.sum(found & ~changed)
    return {
        "below": np.mean(pvalues < 0.05),
        "any": float(false > 0),
        "false": false,
        "fdp": false / max(found.sum(), 1),
        "power": np.sum(found & changed) / max(changed.sum(), 1),
    }


def three(values: Iterable[float], style: str) -> str:
    return " / ".join(format(value, style) for value in values)


def tables() -> Iterator[Table]:
    data = populations()
    legend = (
        f"{N_SPLITS} random splits each. A cell reads dm_test / Wilcoxon on log-normalised counts (scanpy's default, "
        'no tie correction) / the paper\'s test (`null="dm"`), all on the genes with 20 counts or more.'
    )
    rows = []
    for name, counts in data.items():
        alpha0 = cw.stats.fit_dm(counts).alpha0  # Every split would fit the same.
        for share in (0.5, 0.08):
            means = trials(counts, partial(split, share=share), alpha0=alpha0)
            rows.append(
                {
                    "samples": name,
                    "split": f"{share:.0%} : {1 - share:.0%}",
                    "genes with p < 0.05": three(means["below"], ".1%"),
                    "splits with a discovery": three(means["any"], ".0%"),
                    "false discoveries": three(means["false"], ",.1f"),
                    "at most 6% and 10%": verdict(means["below"].iloc[0] <= 0.06 and means["any"].iloc[0] <= 0.1),
                }
            )
    yield Table("dm_test with no true difference", f"{legend} Discoveries are at 5% FDR.", rows)

    rows = []
    for name, counts in data.items():
        for label, share, depths in THINNINGS:
            means = trials(counts, partial(split, share=share, depths=depths), n_peer_splits=10)
            rows.append(
                {
                    "samples": name,
                    "thinned": label,
                    "genes with p < 0.05": three(means["below"], ".1%"),
                    "false discoveries": three(means["false"], ",.1f"),
                    "under 3": verdict(means["false"].iloc[0] < 3),
                }
            )
    method = f"One group keeps each count with probability 1/3. {legend} The peers ran on the first 10 splits."
    yield Table("dm_test when the groups differ only in depth", method, rows)

    rows = []
    for name, counts in data.items():
        means = trials(counts, inject)
        ratio = means["power"].iloc[0] / means["power"].iloc[1]
        rows.append(
            {
                "samples": name,
                "power": three(means["power"], ".1%"),
                "of Wilcoxon's": f"{ratio:.0%}",
                "false-discovery proportion": three(means["fdp"], ".3f"),
                "95% and 0.08": verdict(ratio >= 0.95 and means["fdp"].iloc[0] <= 0.08),
            }
        )
    method = f"Equal halves; 5% of the genes are thinned to a half in one group, and another 5% in the other. {legend}"
    yield Table("dm_test on two-fold changes", method, rows)
    yield many_cells()
    yield donors()
    yield screen()


def many_cells() -> Table:
    """Look for a bias too small to see in a thousand cells: it grows with the root of their number."""
    counts, rows = stacked(load("kang_ifnb"), 4).X.astype(np.int32), []
    for depth in (0.9, 1 / 3):
        means = trials(counts, partial(split, depths=(depth, 1)), 10, 2)
        rows.append(
            {
                "depth of one half": f"{depth:.0%}",
                "genes with p < 0.05": three(means["below"], ".1%"),
                "false discoveries": three(means["false"], ",.1f"),
            }
        )
    method = (
        f"All cell types of `kang_ifnb`, stacked to {counts.shape[0]:,} cells; 10 random splits, 2 for the peers. "
        "A cell reads dm_test / Wilcoxon / the paper's test."
    )
    return Table("dm_test on many mixed cells that differ only in depth", method, rows)


def donors() -> Table:
    kang, rng, rows = load("kang_ifnb"), np.random.default_rng(0), []

    def discoveries(adata: ad.AnnData, groupby: str, sample_key: str | None) -> int:
        cw.tl.dm_test(adata, groupby, groups=adata.obs[groupby].iloc[0], sample_key=sample_key)
        return int((adata.uns["dm_test"]["results"]["pvalue_adj"] <= FDR).sum())

    for cell_type in ("CD14 Mono", "CD4 Naive T"):
        cells = kang[kang.obs["cell_type"] == cell_type].copy()
        controls, false = cells[cells.obs["condition"] == "ctrl"].copy(), []
        for _ in range(10):
            chosen = rng.choice(np.asarray(controls.obs["donor"].unique()), 4, replace=False)
            controls.obs["first"] = controls.obs["donor"].isin(chosen)
            false.append([discoveries(controls, "first", key) for key in (None, "donor")])
        true = [discoveries(cells, "condition", key) for key in (None, "donor")]
        rows.append(
            {
                "cells": cell_type,
                "4 random donors against 4, unstimulated": three(np.mean(false, axis=0), ",.1f"),
                "stimulated against control, 8 paired donors": three(true, ","),
            }
        )
    method = (
        'Discoveries at 5% FDR in `kang_ifnb`, with cells as replicates / with `sample_key="donor"`. The random '
        "labellings (mean of 10) have no true effect; four against four can never reach significance."
    )
    return Table("dm_test on cells and on donors", method, rows)


def screen() -> Table:
    adata = load("crispr_hap1")
    results, _ = ours(sparse.csr_matrix(adata.X), (adata.obs["timepoint"] == "T18").to_numpy())
    known = (adata.var["in_CEGv2"] | adata.var["in_NEGv1"]).to_numpy()
    precision = {
        column: average_precision_score(adata.var["in_CEGv2"][known], -results[column][known])
        for column in ("log2_fold_change", "log2_fold_change_pooled", "score")
    }
    rows = [{"ranked by": f"`{column}`", "average precision": value} for column, value in precision.items()]
    rows[0]["at least 0.94"] = verdict(precision["log2_fold_change"] >= 0.94)
    method = (
        f"`crispr_hap1`, three samples of day 18 against one of day 0. The {known.sum():,} guides of Hart's core "
        "essential (CEGv2) and non-essential (NEGv1) genes are ranked by depletion."
    )
    return Table("Fold changes in a CRISPR screen", method, rows)
