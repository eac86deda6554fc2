"""The tree, ordered and spatial models: recovery, held-out likelihood, and the paper's Tables 16 and 18."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import countwise as cw
from countwise.stats import Tree

from ..harness import Table, Verdict, data_file, load

CONCENTRATIONS = ("node", "depth", "global")
SLIDES = ("visium_mouse_brain", "visium_dlpfc")


def held_out(adata: ad.AnnData, tree: Any, **options: Any) -> pd.Series:
    cw.tl.compare_nulls(adata, tree=tree, **options)
    return adata.uns["compare_nulls"]["results"]["log_likelihood_per_count"]


def genes_over_spots(slide: ad.AnnData) -> tuple[ad.AnnData, Tree]:
    return ad.AnnData(slide.X.T, var=slide.obs[[]]), Tree.from_coordinates(slide.obsm["spatial"], slide.obs_names)


def recovery() -> Table:
    rows = []
    for n_samples in (30, 400, 5000):
        truth = np.random.default_rng(0).lognormal(3, 1, 127)
        adata = cw.datasets.simulate_tree(n_samples, 128, alpha0=truth, depth=10_000)
        cw.pp.dtm_residuals(adata, adata.uns["tree"])
        ratio = adata.uns["dtm_residuals"]["nodes"]["alpha0"].to_numpy() / truth
        errors = np.sort(np.abs(ratio - 1))
        rows.append(
            {
                "samples": n_samples,
                "median estimate / truth": float(np.median(ratio)),
                "median error": f"{np.median(errors):.1%}",
                "90th percentile": f"{errors[int(0.9 * len(errors))]:.1%}",
                "worst": f"{errors[-1]:.0%}",
            }
        )
    method = (
        "Simulated: 127 nodes with log-normal concentrations (median 20), 10,000 counts per sample; relative errors."
    )
    return Table("Recovery of node concentrations", method, rows, "console")


def microbiome(pictures: ad.AnnData, phylogeny: Tree) -> Table:
    names = phylogeny.names.copy()
    names[phylogeny.is_leaf] = np.random.default_rng(0).permutation(phylogeny.leaf_names)
    trees = {
        **{f"phylogeny, {how}": (phylogeny, how) for how in CONCENTRATIONS},
        **{f"taxonomy, {how}": ("Taxon", how) for how in CONCENTRATIONS},
        "phylogeny with shuffled tips, node": (Tree(phylogeny.parents, names), "node"),
    }
    columns: dict[str, dict[str, float]] = {"counts": {}, "samples": {}}
    for hold_out, column in columns.items():
        for name, (tree, how) in trees.items():
            scores = held_out(pictures, tree, concentration=how, hold_out=hold_out, test_fraction=0.3, n_splits=5)
            column.update({"multinomial": scores["multinomial"], "flat DM": scores["dm"], name: scores["tree"]})
    thinned, best = columns["counts"], "phylogeny, node"
    met = thinned[best] > thinned["flat DM"] > thinned["multinomial"] and thinned[best] >= -0.28
    paper = dict(zip(thinned, ["-1.750", "-0.314", "-0.231", "-0.255", "-0.255"], strict=False))
    rows = [
        {
            "model": name,
            "counts held out": f"{thinned[name]:.4f}",
            "paper, on another tree": paper.get(name, ""),
            "target: -0.28, and above the flat models": Verdict(met) if name == best else "",
            "samples held out": f"{columns['samples'][name]:.4f}",
        }
        for name in thinned
    ]
    method = (
        "`tl.compare_nulls` on `moving_pictures`: log-likelihood per count of the 30% held out, mean of five splits."
    )
    return Table("Microbiome (the paper's Table 16)", method, rows)


def new_samples(pictures: ad.AnnData, phylogeny: Tree) -> Table:
    stool = load("crc_wirbel")
    cases = {
        "moving_pictures": (pictures, phylogeny, 17),
        "throat_smokers": (
            load("throat_smokers"),
            cw.io.read_newick(data_file("throat_smokers/throat_smokers.nwk")),
            30,
        ),
        "crc_wirbel": (stool, list(stool.var.columns), 30),
    }
    rows = []
    for name, (adata, tree, n_fitted) in cases.items():
        models = {
            "tree": (partial(cw.pp.dtm_residuals, tree=tree), "obsm"),
            "order of the file": (cw.pp.gdm_residuals, "obsm"),
            "flat": (cw.pp.dm_residuals, "layers"),
        }
        for model, (normalise, slot) in models.items():
            largest = []
            for seed in range(10):
                shuffled = adata[np.random.default_rng(seed).permutation(adata.n_obs)]
                fitted = normalise(shuffled[:n_fitted], key_added="found", copy=True)
                new = normalise(shuffled[n_fitted:], key_added="found", fit_from=fitted, copy=True)
                largest.append([float(abs(getattr(part, slot)["found"]).max()) for part in (fitted, new)])
            in_fitted, in_new = np.max(largest, axis=0).tolist()
            samples = f"{n_fitted} and {adata.n_obs - n_fitted}"
            row = {"data": f"`{name}`", "fitted and new samples": samples, "model": model}
            rows.append(row | {"largest among the fitted": in_fitted, "largest among the new": in_new})
    return Table(
        "Residuals of new samples", "The largest absolute residual with `fit_from`, over ten splits.", rows, "console"
    )


def describe(embedding: np.ndarray, slide: ad.AnnData) -> dict[str, str]:
    """Measure an embedding's smoothness, its tie to depth and, where there are labels, its agreement with them."""
    points = slide.obsm["spatial"]
    neighbours = KDTree(points).query(points, 7)[1][:, 1:]
    z = (embedding - embedding.mean(axis=0)) / embedding.std(axis=0)
    depth = np.asarray(slide.X.sum(axis=1)).ravel()
    figures = {
        "Moran's I": (z * z[neighbours].mean(axis=1)).mean(),
        "depth coupling": np.abs(np.corrcoef(z.T, depth)[-1, :-1]).max(),
    }
    if "layer" in slide.obs:
        known = slide.obs["layer"].notna().to_numpy()
        clusters = KMeans(slide.obs["layer"].nunique(), n_init=10, random_state=0).fit_predict(embedding)
        figures["ARI with layers"] = adjusted_rand_score(slide.obs["layer"][known], clusters[known])
    return {name: f"{value:.3f}" for name, value in figures.items()}


def spatial() -> Table:
    rows, pca = [], PCA(10, random_state=0)
    for name in SLIDES:
        slide = load(name)
        genes, quadtree = genes_over_spots(slide)
        found = {}
        for how in CONCENTRATIONS:
            scores = held_out(genes, quadtree, concentration=how, n_splits=1)
            cw.pp.spatial_residuals(slide, n_comps=10, concentration=how)
            found[f"quadtree, {how}"] = scores["tree"], describe(slide.obsm["X_spatial_residuals"], slide)
        for model, null, alpha0 in (("flat DM", "dm", None), ("multinomial", "multinomial", np.inf)):
            cw.pp.dm_residuals(genes, alpha0=alpha0)
            found[model] = scores[null], describe(pca.fit_transform(genes.layers["dm_residuals"].T.toarray()), slide)
        cw.pp.dm_scores(slide)
        found["`pp.dm_scores` of the spots"] = (
            None,
            describe(pca.fit_transform(slide.layers["dm_scores"].toarray()), slide),
        )
        shuffled = slide[np.random.default_rng(0).permutation(slide.n_obs)].copy()
        shuffled.obsm["spatial"] = slide.obsm["spatial"]
        cw.pp.spatial_residuals(shuffled, n_comps=10)
        found["quadtree, node; spots shuffled"] = None, describe(shuffled.obsm["X_spatial_residuals"], shuffled)
        for model, (score, figures) in found.items():
            rows.append(
                {"data": f"`{name}`", "model": model, "held out": "" if score is None else f"{score:.4f}", **figures}
            )
    method = (
        "Genes are the samples. Log-likelihood per count is that of 20% of genes held out. The rest describes the "
        "first 10 components of the spots: mean Moran's I over six nearest neighbours, the largest absolute "
        "correlation with "
        "a spot's total, and the agreement of k-means with the cortical layers that Maynard et al. labelled. In the "
        "last row of each slide the spots are dealt to random positions, so no pattern is real. On 2,000 genes of the "
        "mouse brain, against 100 here, the paper has -0.271, 0.889 and 0.442 for the quadtree and -0.291, 0.596 and "
        "0.498 for the flat DM."
    )
    return Table("Space (the paper's Table 18)", method, rows)


def order() -> Table:
    n_features, n_sets, n_shuffles = 30, 8, 5
    comb = Tree.from_order([f"feature_{j}" for j in range(n_features)])
    rising = np.geomspace(5, 500, n_features - 1)
    simulators = {
        "concentration rises along the order": lambda rng: cw.datasets.simulate_tree(tree=comb, alpha0=rising, rng=rng),
        "exchangeable": lambda rng: cw.datasets.simulate_dm(400, n_features, alpha0=50, rng=rng),
    }
    rows = []
    for name, simulate in simulators.items():
        gains = []
        for rng in range(n_sets):
            adata, generator = simulate(rng), np.random.default_rng([1, rng])
            combs = [comb, *(Tree.from_order(generator.permutation(comb.leaf_names)) for _ in range(n_shuffles))]
            scores = [held_out(adata, tree, n_splits=1)["tree"] for tree in combs]
            gains.append(scores[0] - np.mean(scores[1:]))
        mean, margin = np.mean(gains), 2.365 * np.std(gains, ddof=1) / np.sqrt(n_sets)
        expected = name != "exchangeable"
        rows.append(
            {
                "counts": name,
                "gain per count": f"{mean:+.5f}",
                "95% interval": f"{mean - margin:+.5f} to {mean + margin:+.5f}",
                "data sets with a gain": f"{np.sum(np.array(gains) > 0)} of {n_sets}",
                "target": Verdict((mean > margin) == expected, f"{'a' if expected else 'no'} gain"),
            }
        )
    method = (
        f"Held-out log-likelihood of the true order less the mean of {n_shuffles} shuffled ones, on {n_sets} simulated "
        f"data sets of 400 samples x {n_features} features; Student's interval."
    )
    return Table("Order (the paper's section B.6)", method, rows, "console")


def tables() -> Iterator[Table]:
    pictures, phylogeny = load("moving_pictures"), cw.io.read_newick(data_file("moving_pictures/tree.nwk"))
    yield recovery()
    yield microbiome(pictures, phylogeny)
    yield new_samples(pictures, phylogeny)
    yield spatial()
    yield order()
