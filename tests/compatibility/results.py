"""Make an AnnData with every kind of result. Run this module once for each new format version."""

from pathlib import Path

import numpy as np
import pandas as pd

import countwise as cw
from countwise._slots import FORMAT_VERSION


def every_result():
    adata = cw.datasets.simulate_strains(12, 6, depth=40, error_rate=0.005, strain_fraction=0.5, substrain_fraction=0.2)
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
    return adata


if __name__ == "__main__":
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}.h5ad")
    if path.exists():
        raise SystemExit(f"{path.name} stands for what users have stored, and is never made again.")
    every_result().write_h5ad(path, compression="gzip")
