"""Screens of real SPLASH runs against that program's scores, the aggregations on them, and the exact split."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw

from ..harness import Table, Verdict, data_file

#: Each run's counts, its scores, and the column of its sample sheet that has two groups.
RUNS = {
    "sarscov2_rbd": ("default_run.tar.xz", "tab_layout_run/result.after_correction.scores.tsv.gz", "lineage"),
    "mouse_16s": ("", "result.after_correction.scores.tsv.xz", "time"),
}
AGGREGATIONS = ("embedding_aggregation", "counts_aggregation")
N_SEEDS = 10


def accuracy(values: np.ndarray, side: Any) -> float:
    """Return the share of samples that the best threshold on ``values`` puts on their ``side``."""
    ranked = np.asarray(side)[np.argsort(values)]
    above = ranked.sum() - np.append(0, np.cumsum(np.where(ranked, 1, -1)))
    return max(above.max(), len(ranked) - above.min()) / len(ranked)


def component(adata: ad.AnnData, name: str, number: int, **options: Any) -> np.ndarray:
    getattr(cw.tl, name)(adata, **options)
    return adata.obsm[f"X_{name}"][:, number - 1]


def agreement(run: str, screens: list[ad.AnnData], theirs: pd.Series) -> dict[str, Any]:
    shares = [theirs.isin(adata.uns["oasis"]["results"].index).mean() for adata in screens]
    test = screens[0].uns["oasis"]
    return {
        "run": f"`{run}`",
        "anchors": f"{test['screen']['n_tested']:,}",
        "significant in SPLASH": f"{len(theirs):,}",
        "significant in countwise": f"{len(test['results']):,}",
        "share of SPLASH's found": f"{shares[0]:.1%}",
        "at least 95%": Verdict(shares[0] >= 0.95),
        f"mean (range) over {N_SEEDS} seeds": f"{np.mean(shares):.1%} ({min(shares):.1%} to {max(shares):.1%})",
    }


def real_runs() -> Iterator[Table]:
    discoveries, embeddings = [], []
    for run, (counts, scores, column) in RUNS.items():
        folder = data_file(f"splash_runs/{run}")
        theirs = pd.read_csv(folder / scores, sep="\t")["anchor"]
        screen = partial(cw.io.screen_splash, folder / counts, metadata=folder / "samples.csv")
        screens = [screen(rng=seed) for seed in range(N_SEEDS)]
        discoveries.append(agreement(run, screens, theirs))
        side = screens[0].obs[column] == screens[0].obs[column].iloc[0]
        for name in AGGREGATIONS:
            row = {"run": f"`{run}`, {column}", "method": f"`{name}`"}
            for heading, thin in (("`thin_overlapping=False`", False), ("defaults", True)):
                n_apart = sum(
                    accuracy(component(adata, name, 1, thin_overlapping=thin), side) == 1 for adata in screens
                )
                row[heading] = f"{n_apart} of {N_SEEDS}"
            embeddings.append(
                row | {"tables used": len(screens[0].uns[name]["tables"]), "always": Verdict(n_apart == N_SEEDS)}
            )
    method = (
        "`io.screen_splash` with its defaults, against the scores of SPLASH 2.11.9 with its own (one split), both at a "
        "Benjamini-Yekutieli FDR of 0.05. Both split at random, so they differ on anchors near the threshold."
    )
    yield Table("Anchors of real SPLASH runs", method, discoveries)
    method = (
        f"Seeds, of {N_SEEDS}, for which a threshold on component 1 separates all samples: Delta from Omicron in 9 air "
        "samples, and early from late in 13 samples of one mouse. The embedding does not see the labels."
    )
    yield Table("Aggregation of real SPLASH runs", method, embeddings)


def with_overlaps(adata: ad.AnnData, times: dict[str, int], rng: np.random.Generator) -> ad.AnnData:
    """Let ``times[marks]`` successive anchors see each site, each in a random 90% of the site's reads."""
    columns, anchors = [], []
    for (anchor, marks), own in adata.var.groupby(["anchor", "marks"], observed=True).indices.items():
        read = anchor + "".join(rng.choice(list("ACGT"), times[marks]))
        for shift in range(times[marks]):
            columns.append(own)
            anchors += [read[shift : shift + len(anchor)]] * len(own)
    counts = adata.X[:, np.concatenate(columns)]
    counts.data = rng.binomial(counts.data, 0.9)
    repeated = ad.AnnData(counts, obs=adata.obs)
    repeated.var["anchor"] = anchors
    return repeated


def simulated_strains() -> Table:
    studies = {
        "2,000 anchors that do not overlap": (2000, None),
        "100 sites, each seen from 27 anchors": (100, {"strain": 27, "substrain": 27, "none": 1}),
        "100 sites, the strain's seen from 3 anchors and the sub-strain's from 27": (
            100,
            {"strain": 3, "substrain": 27, "none": 1},
        ),
    }
    rows = []
    for study, (n_sites, times) in studies.items():
        scores: dict[tuple[str, bool], list[tuple[float, float]]] = {}
        for seed in range(5):
            adata = cw.datasets.simulate_strains(100, n_sites, rng=seed)
            adata = adata if times is None else with_overlaps(adata, times, np.random.default_rng(seed))
            cw.tl.oasis_test(adata, table_key="anchor")
            in_b = (adata.obs["strain"] == "B").to_numpy()
            in_b2 = (adata.obs["substrain"] == "B.2").to_numpy()
            for name in AGGREGATIONS:
                for thin in (False, True):
                    first = component(adata, name, 1, thin_overlapping=thin)
                    second = adata.obsm[f"X_{name}"][:, 1]
                    pair = np.corrcoef(first, in_b)[0, 1] ** 2, accuracy(second[in_b], in_b2[in_b])
                    scores.setdefault((name, thin), []).append(pair)
        for name in AGGREGATIONS:
            plain, thinned = (np.mean(scores[name, thin], axis=0) for thin in (False, True))
            rows.append(
                {"study": study, "method": f"`{name}`"}
                | {"strain: variance of component 1 explained": f"{thinned[0]:.1%} ({plain[0]:.1%})"}
                | {"sub-strain: accuracy of component 2": f"{thinned[1]:.1%} ({plain[1]:.1%})"}
            )
    method = (
        "Means of five studies of 100 samples from `datasets.simulate_strains`, which imitates the paper's two strains "
        "and a sub-strain. With the defaults, and in brackets with `thin_overlapping=False`, the paper's choice of "
        "tables. The paper's own simulations are of single tables, which the choice does not touch."
    )
    return Table("Thinning of overlapping anchors on simulated strains", method, rows, "console")


def tables() -> Iterator[Table]:
    yield from real_runs()
    yield simulated_strains()
