"""``tl.dm_regression``: its fold changes and intervals against known changes, and groups that vary unequally."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import countwise as cw
from countwise._core.arrays import Floats
from tests.simulated_studies import two_groups

from ..harness import Table, Verdict, load
from ..nulls import describe, null_counts
from ..planted import FDR, plant
from .regression import fitted

N_FEATURES, CHANGED_SHARE = 10_000, 0.2


def accuracy(found: pd.DataFrame, truth: Floats, slack: float) -> dict[str, Any]:
    """Return the slope of the estimates on the ``truth``, and how often the intervals hold it."""
    estimates = found["log2_fold_change"].to_numpy()
    slope = estimates @ truth / (truth @ truth)
    covered = np.mean(np.abs(estimates - truth) < 1.96 * found["standard_error"])
    is_met = abs(slope - 1) <= slack and 0.9 <= covered <= 0.98
    return {"estimate / truth": f"{slope:.2f}", "coverage": f"{covered:.1%}", "target": Verdict(is_met)}


def simulated() -> Table:
    kinds = [*product(["negative binomial"], (0.05, 0.5, 1.0)), *product(["Poisson-lognormal"], (0.5, 1.5))]
    rng, rows = np.random.default_rng(0), []
    for (kind, spread), mean, sizes in product(kinds, (4, 200), ((3, 3), (10, 10), (5, 40), (100, 100))):
        changes = rng.choice([-2.0, -1.0, 1.0, 2.0], N_FEATURES) * (rng.random(N_FEATURES) < CHANGED_SHARE)
        counts, design = two_groups(rng, sizes, changes, mean, spread, lognormal=kind == "Poisson-lognormal")
        found = cw.stats.dm_regression(counts, design, min_counts=1).results
        changed = found["tested"].to_numpy() & (changes != 0)
        setting = {"counts": f"{kind}, {spread:g}", "mean": mean, "groups": "{} v {}".format(*sizes)}
        rows.append(setting | accuracy(found[changed], changes[changed], 0.07))
    method = (
        f"{N_FEATURES:,} features, of which a fifth change two- or fourfold either way. The number after the "
        "distribution is its dispersion or its log's standard deviation. Figures are for the changed features, and "
        "an interval is 1.96 standard errors each way."
    )
    return Table("Fold changes and intervals on simulated counts", method, rows, "file")


def thinned() -> Table:
    rows = []
    for kind, n_each in product(("bulk, human", "microbiome, gut", "microbiome, gums"), (10, 30)):
        counts, found, truths = null_counts(kind, 1000), [], []
        for seed in range(40):
            draw = plant(counts, (n_each, n_each), seed, (2.0, 8.0))
            chosen = draw.changed & ((counts > 0).mean(axis=0) > 0.5)[draw.features]
            found.append(cw.stats.dm_regression(draw.problem.counts, draw.problem.design).results[chosen])
            truths.append(draw.log2_change[chosen])
        setting = {"counts": describe(kind), "groups": f"{n_each} v {n_each}"}
        rows.append(setting | accuracy(pd.concat(found), np.concatenate(truths), 0.15))
    method = "A tenth of the features are thinned 2 to 8 times in one group; those that most samples have. 40 draws."
    return Table("Fold changes thinned into real samples", method, rows)


def spike_ins() -> Table:
    adata = load("seqc_ercc")
    adata = adata[adata.obs["sample"].isin(["A", "B"]).to_numpy()].copy()
    adata.obs["library"] = adata.obs["sample"].astype(str) + adata.obs["library"].astype(str)
    found = fitted(adata, "~ sample", contrast=("sample", "A", "B"), sample_key="library")
    covered = found[found["is_ercc"] & (found["n_counts"] >= 1000)]
    truth = np.log2(covered["mix1_conc"] / covered["mix2_conc"])
    rows = [
        {"fold change": f"`{column}`", "slope": np.polyfit(truth, covered[column], 1)[0]}
        | {"correlation": np.corrcoef(truth, covered[column])[0, 1]}
        for column in ("log2_fold_change", "log2_fold_change_shrunk")
    ]
    method = (
        f"`seqc_ercc`, four libraries of A against four of B: the {len(covered)} spike-ins with 1,000 counts or more."
    )
    return Table("Fold changes against known ratios", method, rows)


def unequal_variance() -> Table:
    rng, rows = np.random.default_rng(0), []
    for sizes, dispersions in product(((10, 10), (5, 40), (50, 50)), ((0.1, 0.1), (0.4, 0.1), (0.1, 0.4))):
        spreads = np.repeat(dispersions, sizes)[:, None]
        studies = (two_groups(rng, sizes, np.zeros(1000), 100, spreads) for _ in range(30))
        found = [cw.stats.dm_regression(*study).results for study in studies]
        rows.append(
            {
                "groups": "{} v {}".format(*sizes),
                "their dispersions": "{} v {}".format(*dispersions),
                "p-values under 0.05": f"{np.mean([part['pvalue'] < 0.05 for part in found]):.1%}",
                "studies with any discovery": f"{np.mean([(part['pvalue_adj'] <= FDR).any() for part in found]):.0%}",
            }
        )
    method = "30 studies of 1,000 negative-binomial features, whose means are the same in both groups."
    return Table("Groups that vary unequally", method, rows)


def tables() -> Iterator[Table]:
    yield simulated()
    yield thinned()
    yield spike_ins()
    yield unequal_variance()
