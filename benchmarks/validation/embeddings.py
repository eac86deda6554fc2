"""How well normalisations and aggregations keep labels and drop depth, and how residuals find odd samples."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, roc_auc_score, silhouette_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import countwise as cw

from ..harness import Table, Verdict, data_file, load
from .splash import AGGREGATIONS, RUNS

LABELS = {
    "pbmc3k": "cell_type",
    "pbmc_facs": "cell_type",
    "kang_ifnb": "cell_type",
    "visium_dlpfc": "layer",
    "rnamix_celseq2": "mix",
    "scatac_gm_h1": "cell_type",
    "moving_pictures": "body-site",
}
N_SEEDS = 10


def log1p(counts: Any) -> Any:
    adata = ad.AnnData(counts.astype(np.float32))
    sc.pp.normalize_total(adata)
    return adata.X.log1p()


def pearson(counts: Any) -> Any:
    adata = ad.AnnData(counts.astype(np.float32))
    return sc.experimental.pp.normalize_pearson_residuals(adata, inplace=False)["X"].astype(np.float32)


NORMALISATIONS: dict[str, Callable[[Any], Any]] = {
    "log1p, median depth": log1p,
    "Pearson residuals (dense)": pearson,
    "DM residuals": lambda counts: cw.stats.fit_dm(counts).residuals(counts),
    "DM scores": lambda counts: cw.stats.fit_dm(counts).scores(counts),
}


def depth_explained(components: np.ndarray, depth: np.ndarray, labels: np.ndarray) -> float:
    """Return the largest |Spearman correlation| of a component with depth, both centred within each label."""
    values = np.column_stack([np.log(depth), components])
    for label in np.unique(labels):
        values[labels == label] -= values[labels == label].mean(axis=0)
    return float(np.abs(stats.spearmanr(values).statistic[0, 1:]).max())


def normalisations() -> Iterator[Table]:
    accuracy: dict[str, dict[str, float]] = {name: {} for name in NORMALISATIONS}
    coupling: dict[str, dict[str, float]] = {name: {} for name in NORMALISATIONS}
    for data, column in LABELS.items():
        adata = load(data)
        adata = adata[adata.obs[column].notna()]
        counts, labels = adata.X[:, np.flatnonzero(adata.X.getnnz(axis=0))], adata.obs[column].astype(str).to_numpy()
        classifier = KNeighborsClassifier(15 if len(labels) > 100 else 3)
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        for name, normalise in NORMALISATIONS.items():
            pca = PCA(min(30, len(labels) // 5), svd_solver="arpack", random_state=0)
            components = pca.fit_transform(normalise(counts))
            accuracy[name][data] = cross_val_score(classifier, components, labels, cv=folds).mean()
            coupling[name][data] = depth_explained(components[:, :5], np.ravel(counts.sum(axis=1)), labels)

    def rows(found: dict[str, dict[str, float]]) -> list[dict[str, str]]:
        return [{"data": f"`{data}`", **{name: f"{found[name][data]:.3f}" for name in found}} for data in LABELS]

    method = (
        "Accuracy of 15-nearest-neighbour label transfer on 30 principal components of all detected features, "
        "five-fold (for the last two, which are small: 3 neighbours and a component for every five samples). "
        "Higher is better. "
        "The scores' scaling was chosen on the first five data sets, so those flatter it. The `pbmc3k` and `kang_ifnb` "
        "labels come from clustering log-normalised counts, which favours log1p."
    )
    yield Table("Label transfer", method, rows(accuracy))
    method = (
        "The largest absolute Spearman correlation between log depth and one of the first five components, after both "
        "are centred within each label, since cell types differ in depth for real. Lower is better."
    )
    yield Table("Depth coupling", method, rows(coupling))


def odd_replicates() -> Table:
    adata = load("yeast_snf2")
    counts = adata.X[:, adata.X.sum(axis=0) > 0]
    conditions, is_bad = adata.obs["condition"].to_numpy(), adata.obs["bad_replicate"].to_numpy()
    residuals = cw.stats.fit_dm(counts, batch=conditions).residuals(counts, batch=conditions)

    def unlikeness(values: np.ndarray) -> np.ndarray:
        return 1 - np.nanmedian(np.where(conditions == conditions[:, None], np.corrcoef(values), np.nan), axis=1)

    scores = {
        "mean squared DM residual": np.ravel(residuals.power(2).mean(axis=1)),
        "correlation of counts": unlikeness(counts),
        "correlation of log counts": unlikeness(np.log(counts + 0.5)),
    }
    rows = [
        {
            "replicates ranked by": name,
            "area under the ROC curve": f"{roc_auc_score(is_bad, score):.3f}",
            "excluded ones among the first 10": int(is_bad[np.argsort(-score)[:10]].sum()),
        }
        for name, score in scores.items()
    ]
    method = (
        "How well each score finds the 10 of 96 `yeast_snf2` replicates that the study's authors excluded. Residuals "
        "have a composition for each condition. A correlation is the median with the replicates of the same condition."
    )
    return Table("Odd replicates", method, rows)


def with_unequal_depth(adata: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """Keep a tenth of the counts of a random half of the samples."""
    thinned = adata.copy()
    kept = np.where(rng.permutation(adata.n_obs) % 2, 0.1, 1.0)
    thinned.X.data = rng.binomial(adata.X.data, np.repeat(kept, np.diff(adata.X.indptr)))
    thinned.X.eliminate_zeros()
    return thinned


def separation(embedding: np.ndarray, labels: np.ndarray) -> tuple[float, float, float]:
    """Return the labels' silhouette on component 1 and on two components, and their agreement with 2-means."""
    clusters = KMeans(2, n_init=10, random_state=0).fit_predict(embedding)
    silhouettes = silhouette_score(embedding[:, :1], labels), silhouette_score(embedding, labels)
    return *silhouettes, adjusted_rand_score(labels, clusters)


def aggregations_without_depth() -> Table:
    headings = ("silhouette, component 1", "silhouette, two components", "adjusted Rand index of 2-means")
    scores: dict[tuple[str, str, str], list[Any]] = {}
    for run, (counts, _, column) in RUNS.items():
        folder = data_file(f"splash_runs/{run}")
        whole = cw.io.read_splash(folder / counts, metadata=folder / "samples.csv")
        labels = whole.obs[column].astype(str).to_numpy()
        for seed in range(N_SEEDS):
            versions = {"as sequenced": whole, "half thinned": with_unequal_depth(whole, np.random.default_rng(seed))}
            for depths, adata in versions.items():
                cw.tl.oasis_test(adata, table_key="anchor", rng=seed)
                for name in AGGREGATIONS:
                    both = [getattr(cw.tl, name)(adata, remove_depth=remove, out=True) for remove in (True, False)]
                    scores.setdefault((run, depths, name), []).append([separation(each, labels) for each in both])
    rows = []
    for (run, depths, name), by_seed in scores.items():
        removed, kept = np.mean(by_seed, axis=0)
        cells = {heading: f"{new:.2f} ({old:.2f})" for heading, new, old in zip(headings, removed, kept, strict=True)}
        verdict = {"no worse": Verdict(bool((removed.round(2) >= kept.round(2)).all()))}
        rows.append({"run": f"`{run}`", "depths": depths, "method": f"`{name}`"} | cells | verdict)
    method = (
        "How well two components, found without labels, part Delta from Omicron (9 samples) and early from late (13) "
        "in real SPLASH runs: with the default, `remove_depth=True`, and in brackets with `False`. Higher is better. "
        f"Means over {N_SEEDS} seeds. The depths as sequenced differ little, so a random half of the samples were also "
        "thinned to a tenth of their counts. With so few samples, one that changes cluster moves the index by 0.3 or "
        "more."
    )
    return Table("Aggregations without depth", method, rows, "console")


def tables() -> Iterator[Table]:
    yield from normalisations()
    yield odd_replicates()
    yield aggregations_without_depth()
