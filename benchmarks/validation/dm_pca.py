"""``pp.dm_pca`` against the usual routes to components: label transfer, and the mixing of depths and batches."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from importlib.metadata import version
from unittest.mock import patch

import anndata as ad
import harmonypy
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

import countwise as cw
from countwise._core.engine.executor import ThreadEngine
from countwise.stats._pca.spectrum import noise_edge, signal_shares

from ..harness import Table, Verdict, load

N_COMPS, N_NEIGHBOURS, N_GENES = 50, 15, 2000
SMALL_SAMPLE = 1800
LABELS = {
    "pbmc3k": "cell_type",
    "pbmc_facs": "cell_type",
    "kang_ifnb": "cell_type",
    "visium_dlpfc": "layer",
    "rnamix_celseq2": "mix",
    "scatac_gm_h1": "cell_type",
    "mix_3lines": "cell_line",
    "mix_5lines": "cell_line",
    "mix_9cell": "mix",
    "hashed_lines": "cell_line",
    "mouse_bladder": "cell_type",
    "worm_neurons": "cell_type",
}
#: The sets on which the way of placing cells at one depth was chosen.
CHOSEN_ON = ("pbmc3k", "pbmc_facs", "kang_ifnb", "mix_5lines", "hashed_lines")
#: Bulk and microbiome sets with their labels. The first three chose the form of the genes' weights.
BULK = {
    "fission": "minute",
    "bottomly": "strain",
    "yeast_snf2": "condition",
    "pickrell": "sex",
    "heart_pseudobulk": "cell_type",
    "seqc_ercc": "sample",
    "crc_wirbel": "study",
    "hmp_gingival": "site",
    "hmp_plaque": "site",
    "ravel_bv": "community_group",
    "ihmp_t2d": "subject",
    "dietswap": "subject",
    "moving_pictures": "body-site",
    "throat_smokers": "smoking",
}
BULK_COMPS, BULK_NEIGHBOURS = 5, (1, 3, 5)
#: Sets with the column of their batches.
BATCHES = {"pig_airway": "pig", "kang_ifnb": "condition", "mix_3lines": "protocol"}
USUAL, PEARSON, OURS = "log1p, variable genes", "Pearson, variable genes", "`dm_pca`"


def labelled(name: str) -> tuple[ad.AnnData, np.ndarray]:
    """Return the labelled cells and the genes that they show, as float32 CSR, and the labels."""
    source = load(name)
    column = (LABELS | BULK | {"pig_airway": "cell_type"})[name]
    source = source[source.obs[column].notna()]
    counts = sparse.csr_matrix(source.X, dtype=np.float32)
    adata = ad.AnnData(counts[:, counts.getnnz(axis=0) > 0], obs=source.obs.copy())
    return adata, adata.obs[column].astype(str).to_numpy()


def pca_of(values: np.ndarray | sparse.csr_matrix) -> tuple[np.ndarray, PCA]:
    pca = PCA(min(N_COMPS, min(values.shape) - 1), svd_solver="arpack", random_state=0)
    return pca.fit_transform(values), pca


def logged(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def usual_route(adata: ad.AnnData) -> np.ndarray:
    adata = logged(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=min(N_GENES, adata.n_vars), subset=True)
    return pca_of(adata.X)[0]


def pearson_route(adata: ad.AnnData) -> np.ndarray:
    adata = adata.copy()
    with warnings.catch_warnings(action="ignore"):
        sc.experimental.pp.highly_variable_genes(adata, n_top_genes=min(N_GENES, adata.n_vars), subset=True)
        residuals = sc.experimental.pp.normalize_pearson_residuals(adata, inplace=False)["X"]
    return pca_of(np.nan_to_num(residuals).astype(np.float32))[0]


def on_all_genes(adata: ad.AnnData) -> tuple[np.ndarray, np.ndarray]:
    """Return the components of log1p on all genes: plain, and shrunk as ``dm_pca`` shrinks its own."""
    values = logged(adata).X
    scores, pca = pca_of(values)
    mean = pca.mean_.astype(np.float64)
    squares = values.power(2).astype(np.float64)
    by_row = np.ravel(squares.sum(axis=1)) - 2 * (values @ mean) + mean @ mean
    by_column = np.ravel(squares.sum(axis=0)) - adata.n_obs * mean**2
    edge = noise_edge(scores, pca.components_.T, by_row, by_column)
    return scores, scores * np.sqrt(signal_shares(pca.singular_values_**2, edge))


def transfer(components: np.ndarray, labels: np.ndarray) -> float:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):  # Some labels have fewer cells than there are folds.
        return float(cross_val_score(KNeighborsClassifier(N_NEIGHBOURS), components, labels, cv=folds).mean())


def label_transfer() -> Table:
    found, n_signal = {}, {}
    for name in LABELS:
        adata, labels = labelled(name)
        ours = cw.stats.dm_pca(adata.X)
        plain, shrunk = on_all_genes(adata)
        routes = {
            USUAL: usual_route(adata),
            PEARSON: pearson_route(adata),
            "log1p, all genes": plain,
            "log1p, all genes, shrunk": shrunk,
            "`dm_pca`, not shrunk": ours.scores / ours.shrinkage,
            OURS: ours.scores,
        }
        found[f"`{name}`"] = {route: transfer(components, labels) for route, components in routes.items()}
        n_signal[f"`{name}`"] = ours.n_signal
    accuracy = pd.DataFrame(found).T
    gains = accuracy[OURS] - accuracy[USUAL]
    mean = accuracy.mean()
    rows = [
        {
            "data": name,
            **row.map("{:.3f}".format),
            "components above the noise": n_signal[name],
            "target": Verdict(gains[name] >= -0.02, "at most 0.02 under the first"),
        }
        for name, row in accuracy.iterrows()
    ]
    target = Verdict(gains.mean() >= 0.02 and mean[OURS] > mean[PEARSON], "0.02 over the first, and over Pearson")
    rows.append({"data": "mean", **mean.map("{:.3f}".format), "target": target})
    method = (
        f"Accuracy of {N_NEIGHBOURS}-nearest-neighbour label transfer on {N_COMPS} components, five-fold, on all "
        f"labelled cells. The first two routes are scanpy's, each with its own {N_GENES:,} variable genes. The 0.1 in "
        "the genes' scale was chosen on subsamples of ten sets of this collection, so take every row as flattering it. "
        "Placing all cells at one depth was chosen on the first five sets of the table of depths, and the form of the "
        "genes' weights on all of these. No other constant was chosen by accuracy. The labels of `pbmc3k`, "
        "`kang_ifnb`, `mouse_bladder` and `worm_neurons` come from clustering, which favours the normalisation that it "
        "used."
    )
    return Table("Label transfer with dm_pca", method, rows)


def mixing(components: np.ndarray, sides: np.ndarray, labels: np.ndarray, among: np.ndarray) -> tuple[float, float]:
    """Return how often neighbours of one label are of the other side, over chance, and how often they share a label."""
    neighbours = NearestNeighbors(n_neighbors=N_NEIGHBOURS).fit(components).kneighbors(return_distance=False)
    is_kin = labels[neighbours] == labels[:, None]
    crossings = (is_kin & (sides[neighbours] != sides[:, None])).sum(axis=1)
    cells = pd.DataFrame({"label": labels, "side": sides})
    n_kin = cells.groupby("label").transform("size").to_numpy()
    n_alike = cells.groupby(["label", "side"]).transform("size").to_numpy()
    by_chance = is_kin.sum(axis=1) * (n_kin - n_alike) / np.maximum(n_kin - 1, 1)
    return float(crossings[among].sum() / by_chance[among].sum()), float(is_kin.mean())


def depth() -> Table:
    rows = []
    for name in (*CHOSEN_ON, "mouse_bladder", "worm_neurons", "mix_3lines", "visium_dlpfc"):
        adata, labels = labelled(name)
        generator = np.random.default_rng(0)
        is_commonest = labels == pd.Series(labels).mode()[0]
        is_thinned = is_commonest & (generator.random(len(labels)) < 0.5)
        kept = np.repeat(np.where(is_thinned, 1 / 3, 1.0), np.diff(adata.X.indptr))
        adata.X.data[:] = generator.binomial(adata.X.data.astype(np.int64), kept)
        adata.X.eliminate_zeros()
        routes = {
            USUAL: usual_route(adata),
            "log1p, all genes": pca_of(logged(adata).X)[0],
            OURS: cw.stats.dm_pca(adata.X).scores,
        }
        mixed = {route: mixing(found, is_thinned, labels, is_commonest)[0] for route, found in routes.items()}
        row = {"data": f"`{name}`", **{route: f"{value:.2f}" for route, value in mixed.items()}}
        rows.append(row | {"better than both": Verdict(mixed[OURS] == max(mixed.values()))})
    method = (
        "Half of the commonest type's cells are thinned to a third of their depth. The figure is how often a cell's "
        f"neighbours of that type, among its {N_NEIGHBOURS} nearest, are of the other half, over chance: 1 is "
        "fully mixed."
    )
    return Table("Mixing of depths", method, rows)


def harmonised(components: np.ndarray, batches: np.ndarray) -> np.ndarray:
    sheet = pd.DataFrame({"batch": batches})
    return harmonypy.run_harmony(components.astype(np.float64), sheet, "batch", verbose=False, ncores=1).Z_corr


def batches() -> Table:
    found: dict[str, dict[str, str]] = {}
    for name, column in BATCHES.items():
        adata, labels = labelled(name)
        batch = adata.obs[column].astype(str).to_numpy()
        usual, plain = usual_route(adata), cw.stats.dm_pca(adata.X).scores
        centred = cw.stats.dm_pca(adata.X, batch=batch).scores
        routes = {
            "log1p": usual,
            "log1p, Harmony": harmonised(usual, batch),
            OURS: plain,
            f"{OURS}, `batch_key`": centred,
            f"{OURS}, Harmony": harmonised(plain, batch),
            f"{OURS}, `batch_key`, Harmony": harmonised(centred, batch),
        }
        for route, components in routes.items():
            mixed, pure = mixing(components, batch, labels, np.ones(len(labels), bool))
            row = found.setdefault(route, {"route": route})
            row |= {f"`{name}`: mixing": f"{mixed:.2f}", f"`{name}`: same label": f"{pure:.1%}"}
    method = (
        "The same measure of mixing, among all cells, and the share of neighbours that have a cell's own label. The "
        "batches are seven pigs, control and stimulated cells, and CEL-seq2 and Drop-seq. log1p is scanpy's route on "
        f"{N_GENES:,} variable genes. Harmony is harmonypy {version('harmonypy')} with its defaults, and one seed."
    )
    return Table("Mixing of batches", method, list(found.values()))


def vote(components: np.ndarray, labels: np.ndarray) -> float:
    """Return the leave-one-out accuracy of the neighbours' vote, averaged over ``BULK_NEIGHBOURS``."""
    codes = pd.factorize(labels, sort=True)[0]
    neighbours = NearestNeighbors(n_neighbors=max(BULK_NEIGHBOURS)).fit(components).kneighbors(return_distance=False)
    votes = [[np.bincount(row[:k]).argmax() for row in codes[neighbours]] for k in BULK_NEIGHBOURS]
    return float(np.mean(votes == codes))


def bulk() -> Table:
    rows = []
    for place, (name, column) in enumerate(BULK.items()):
        adata, labels = labelled(name)
        counts = adata.X.toarray().astype(np.float64)
        log_cpm = np.log1p(1e6 * counts / counts.sum(axis=1, keepdims=True))
        theirs = vote(PCA(BULK_COMPS, svd_solver="full").fit_transform(log_cpm), labels)
        result = cw.stats.dm_pca(adata.X, n_comps=BULK_COMPS)
        with patch("countwise.stats._pca.axes.feature_weights", return_value=np.ones(adata.n_vars)):
            unweighted = vote(cw.stats.dm_pca(adata.X, n_comps=BULK_COMPS).scores, labels)
        ours = vote(result.scores, labels)
        row = {
            "data": f"`{name}`",
            "label": column,
            "samples": adata.n_obs,
            "log-CPM": f"{theirs:.2f}",
            "`dm_pca` without weights": f"{unweighted:.2f}",
            OURS: f"{ours:.2f}",
            "least weight": f"{result.feature_weights.min():.2f}",
        }
        rows.append(row | ({"at most 0.03 under log-CPM": Verdict(ours >= theirs - 0.03)} if place < 3 else {}))
    method = (
        f"Leave-one-out accuracy of a vote of the nearest neighbours on {BULK_COMPS} components, averaged over 1, 3 "
        "and 5 neighbours. log-CPM is log1p of counts per million, on all features. The form of the weights was chosen "
        "on the first three sets and the single cells above; the others played no part. From `crc_wirbel` on, the sets "
        "are microbiomes."
    )
    return Table("Bulk counts and microbiomes", method, rows)


def fewer_genes() -> Table:
    rows = []
    for name in ("pbmc3k", "pbmc_facs", "kang_ifnb", "worm_neurons"):
        adata, labels = labelled(name)
        generator = np.random.default_rng(0)
        is_query = generator.random(adata.n_obs) < 0.3
        reference = cw.pp.dm_pca(adata[~is_query], copy=True)
        classifier = KNeighborsClassifier(N_NEIGHBOURS).fit(reference.obsm["X_pca"], labels[~is_query])
        variable = sc.pp.highly_variable_genes(logged(reference), n_top_genes=N_GENES, inplace=False)
        panels = {
            "all genes": np.arange(adata.n_vars),
            "a random half": generator.permutation(adata.n_vars)[: adata.n_vars // 2],
            f"{N_GENES:,} variable genes": np.flatnonzero(variable["highly_variable"]),
            f"{N_GENES:,} random genes": generator.permutation(adata.n_vars)[:N_GENES],
        }
        row = {"data": f"`{name}`"}
        for panel, genes in panels.items():
            placed = cw.pp.dm_pca(adata[is_query, np.sort(genes)].copy(), fit_from=reference, out=True)
            row[panel] = f"{classifier.score(placed, labels[is_query]):.3f}"
        rows.append(row)
    method = (
        f"Accuracy of {N_NEIGHBOURS}-nearest-neighbour label transfer from 70% of the cells, fitted on all genes, to "
        "the rest, which keep only some genes and are placed by `fit_from`. The share of the signal under which it "
        "warns was chosen on these sets."
    )
    return Table("A query with fewer genes", method, rows)


def beyond_the_sample() -> Table:
    rows = []
    for name in ("papalexi", "pbmc_facs", "worm_neurons", "visium_dlpfc"):
        counts = load(name).X
        exact = cw.stats.dm_pca(counts, tol=1e-3)
        with (
            patch("countwise.stats._pca.axes.MOST_ROWS", SMALL_SAMPLE),
            patch.object(ThreadEngine, "scan", autospec=True, side_effect=ThreadEngine.scan) as scan,
        ):
            refined = cw.stats.dm_pca(counts)
        row = {"data": f"`{name}`", "cells": f"{counts.shape[0]:,}", "reads": scan.call_count}
        errors = np.abs(refined.variance / exact.variance - 1)
        cosines = np.linalg.norm(exact.loadings.T @ refined.loadings, axis=1)
        for factor, heading in ((1.5, "1.5 times the edge or more"), (1.0, "above the edge")):
            own = exact.variance > factor * exact.noise_edge
            row[heading] = f"{own.sum()}; {errors[own].max():.2%}; {cosines[own].min():.3f}"
        rows.append(row)
    method = (
        f"The route for large counts, with its sample cut to {SMALL_SAMPLE:,} cells, against the solution on all cells "
        "at `tol=0.001`. Each entry gives the number of exact components, the largest error of their variances, and "
        f"the least cosine of one's axis with the span of the {N_COMPS} found."
    )
    return Table("Components refined from a sample", method, rows)


def tables() -> Iterator[Table]:
    yield label_transfer()
    yield bulk()
    yield fewer_genes()
    yield depth()
    yield batches()
    yield beyond_the_sample()
