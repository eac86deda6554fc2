"""Make an AnnData with every kind of result. Run this module once for each format version or new function."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import countwise as cw
from countwise._slots import FORMAT_VERSION


def every_result():
    adata = cw.datasets.simulate_strains(
        12, 16, depth=40, error_rate=0.005, strain_fraction=0.5, substrain_fraction=0.2
    )
    adata.obs["batch"] = pd.Categorical(["a/1", "$b$"] * 6)
    adata.obsm["spatial"] = np.column_stack(np.divmod(np.arange(12.0), 4))
    cw.pp.dm_residuals(adata)
    cw.pp.dm_scores(adata, batch_key="batch")
    cw.pp.residuals(adata, family="negative_binomial")
    cw.pp.highly_deviant_genes(adata, n_top_genes=10)
    cw.pp.split_counts(adata)
    cw.pp.dtm_residuals(adata, ["anchor"])
    cw.pp.gdm_residuals(adata)
    cw.pp.spatial_residuals(adata, n_comps=2)
    cw.tl.oasis_test(adata, table_key="anchor")
    cw.tl.oasis_test(adata, within="batch", null="dm", key_added="within")
    cw.tl.oasis_iter(adata)
    cw.tl.embedding_aggregation(adata, min_counts=10)
    cw.tl.counts_aggregation(adata, min_counts=10)
    cw.tl.dm_test(adata, "batch")
    cw.tl.dm_evalues(adata)
    cw.tl.dm_deviance(adata, groupby="batch", var_groupby="anchor")
    cw.tl.compare_nulls(adata, n_splits=1)
    cw.tl.alpha_profile(adata)
    cw.tl.exchangeability_test(adata, within="batch", n_perms=19)
    cw.tl.clipper(adata, "strain", group="A", fdr=0.3, region_key="anchor")
    cw.tl.dm_regression(adata, "~ batch", table_key="anchor")
    cw.tl.dm_regression(adata, "~ batch", tree=["anchor"], key_added="clades")
    cw.tl.composition_test(adata, None, "~ batch")
    cw.pp.dm_pca(adata, n_comps=3, batch_key="batch")
    cw.tl.screen_test(adata, "anchor", key="dm_test")
    cw.tl.dm_regression(adata, "~ batch", key_added="abundance")
    cw.tl.set_test(adata, {"a/1": adata.var_names[:8], "$b$": adata.var_names[8:]}, "abundance")
    cw.tl.global_test(adata, "~ batch", n_perms=19)
    cw.tl.cluster_test(adata, "batch", sample_key="strain")
    return adata


def optional_results():
    """The entries that only other options than those above write."""
    adata = cw.datasets.simulate_strains(
        12, 16, depth=40, error_rate=0.005, strain_fraction=0.5, substrain_fraction=0.2
    )
    adata.obs["number"] = [1, 2] * 6
    adata.obs["donor"] = pd.Categorical(np.repeat(list("abcdef"), 2))
    for family in ("multinomial", "binomial", "poisson", "dirichlet"):
        cw.pp.residuals(adata, family=family)
    cw.pp.dm_residuals(adata, joint=True)
    cw.pp.highly_deviant_genes(adata, n_top_genes=10, batch_key="number")
    cw.pp.dm_pca(adata, n_comps=2, covariates="~ number")
    cw.pp.split_counts(adata, null="dm")
    cw.pp.split_counts(adata, null="negative_binomial", key_added="gamma")
    cw.pp.dtm_residuals(adata, ["anchor"], concentration="depth")
    cw.tl.oasis_test(adata, key_added="oasis_whole")
    cw.tl.oasis_test(adata, table_key="anchor", groupby="strain", key_added="oasis_groups")
    cw.tl.oasis_test(adata, table_key="anchor", method="asymptotic", key_added="oasis_asymptotic")
    cw.tl.dm_test(adata, "number", key_added="by_number")
    cw.tl.dm_test(adata, "number", groups=[1], reference=2, sample_key="donor", key_added="paired")
    cw.tl.dm_test(adata, "strain", null="dm", key_added="dm_null")
    cw.tl.dm_test(adata, "strain", compact=True, key_added="dm_compact")
    cw.tl.dm_test(adata, "number", batch_key="donor", key_added="dm_batches")
    cw.tl.dm_evalues(adata, method="split", n_splits=2)
    cw.tl.dm_deviance(adata)
    cw.tl.compare_nulls(adata, tree=["anchor"], n_splits=1, key_added="nulls_tree")
    cw.tl.exchangeability_test(adata, method="chi2", key_added="v_whole")
    cw.tl.clipper(adata, "number", group=1, analysis="enrichment", sample_key="donor", fdr=0.3)
    adata.obs["site"] = pd.Categorical(["x"] * 6 + ["y"] * 5 + ["z"])
    cw.tl.dm_test(adata, "number", within="site", key_added="dm_within")
    cw.tl.clipper(adata, "number", groups="all", within="site", region_key="anchor", key_added="clipper_within")
    cw.tl.dm_regression(adata, "~ number", sample_key="donor", within="site", table_key="anchor")
    cw.tl.screen_test(adata, "anchor", key="dm_within")
    cw.tl.dm_regression(adata, "~ C(number)", contrast=pd.Series({"C(number)[T.2]": 1}), key_added="by_name")
    cw.tl.screen_test(adata, "anchor", key="by_name", key_added="genes_by_name")
    several = {"a/b": "number", "c": [0, -1]}
    cw.tl.dm_regression(adata, "~ number + (1 | donor)", contrast=several, feature_key="anchor", key_added="several")
    cw.tl.set_test(adata, {"a/b": adata.var["anchor"]}, "several")
    cw.tl.global_test(adata, "~ number", within="site", n_perms=9, key_added="global_within")
    adata.raw = adata.copy()
    cw.pp.dm_scores(adata, use="raw", batch_key="number", key_added="from_raw")
    return adata


if __name__ == "__main__":
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}{''.join(sys.argv[1:])}.h5ad")
    if path.exists():
        raise SystemExit(f"{path.name} stands for what users have stored, and is never made again.")
    every_result().write_h5ad(path, compression="gzip")
