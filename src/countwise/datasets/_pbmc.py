"""Real single-cell counts that ship inside scanpy."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse


def pbmc() -> AnnData:
    """Load the UMI counts of 700 blood cells and 765 variable genes, with no download.

    They come from scanpy's ``pbmc68k_reduced``, a subsample of the 68,000 PBMCs of Zheng et al. (2017,
    Nat Commun 8:14049), who labelled the cells by their correlation with purified populations.

    Returns
    -------
    AnnData
        CSR counts in ``X`` and scanpy's ``obs`` columns. ``obs["cell_type"]`` repeats the authors' ``bulk_labels``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> adata.shape, adata.X.nnz, int(adata.X.sum())
    ((700, 765), 174400, 486651)
    """
    import scanpy as sc

    source = sc.datasets.pbmc68k_reduced()
    if "counts" in source.layers:
        counts = sparse.csr_matrix(source.layers["counts"])
    else:  # scanpy 1.11 ships only log1p of counts per 10,000, from which the counts can be recovered.
        depth = source.obs["n_counts"].to_numpy(np.float64)[:, None]
        counts = sparse.csr_matrix(np.rint(np.expm1(source.raw.X.toarray()) * depth / 1e4))
    obs = source.obs.rename_axis(None)
    obs.insert(0, "cell_type", obs["bulk_labels"])
    return AnnData(counts.astype(np.float32), obs=obs, var=pd.DataFrame(index=source.var_names.rename(None)))
