"""How well each normalisation's PCA carries labels, and how much depth it keeps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import anndata as ad
import numpy as np
import scanpy as sc
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import countwise as cw

from ..harness import Table, load

LABELS = {
    "pbmc3k": "cell_type",
    "pbmc_facs": "cell_type",
    "kang_ifnb": "cell_type",
    "visium_dlpfc": "layer",
    "rnamix_celseq2": "mix",
    "scatac_gm_h1": "cell_type",
    "moving_pictures": "body-site",
}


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


def tables() -> Iterator[Table]:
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
