"""Residuals on a quadtree over spots."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .. import stats
from .._core.arrays import FloatType
from .._core.checks import alternatives, check_float_type
from .._core.design.choices import Concentration
from .._core.design.positions import check_coordinates
from .._slots import (
    Out,
    Outputs,
    Use,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("obsm")
def spatial_residuals(
    adata: AnnData,
    *,
    spatial_key: str = "spatial",
    n_comps: int | None = None,
    layer: str | None = None,
    use: Use = None,
    concentration: Concentration = "node",
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str = "spatial_residuals",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    """Find where on a slide, and at what scale, each gene departs from the pooled counts; and embed the spots.

    This is :func:`dtm_residuals` with the roles swapped: the spots are the leaves of a quadtree, and each gene is
    a sample whose counts are divided among them. A spot's value for a gene is the sum of the gene's residuals on
    the path from the root to the spot, and the embedding is the PCA of those values. Near spots share most of
    their path, so the embedding is smooth in space by construction.

    Parameters
    ----------
    adata
        Raw counts of one section, in memory.
    spatial_key
        The entry of ``obsm`` that holds the coordinates, in one to three columns. Spots may coincide.
    n_comps
        Components of the embedding. By default 30, or as many as a smaller matrix allows.
    concentration
        Estimate one concentration for each ``"node"``, for each ``"depth"``, or one ``"global"`` for all.
    out
        ``True`` returns the embedding and writes nothing.
        ``"obsm.<name>"`` is the place for the embedding; the other outputs take the same name.

    Returns
    -------
    AnnData | None
        Writes:

        ``varm[key_added]``
            The residuals: CSR, genes x branches.
        ``obsm["X_" + key_added]``, ``varm[key_added + "_loadings"]``
            The embedding (spots x components) and its loadings.
        ``uns[key_added]``
            Each component's ``variance``; and ``log_likelihood``, ``nodes`` and ``branches`` as in
            :func:`dtm_residuals`, but with no ``largest_residual``.

    Examples
    --------
    >>> import countwise as cw
    >>> import numpy as np
    >>> adata = cw.datasets.simulate_dm(n_samples=64, n_features=50)
    >>> adata.obsm["spatial"] = np.indices((8, 8)).reshape(2, -1).T
    >>> cw.pp.spatial_residuals(adata, n_comps=5)
    >>> adata.obsm["X_spatial_residuals"].shape, adata.varm["spatial_residuals"].shape
    ((64, 5), (50, 84))
    """
    float_type = check_float_type(dtype)
    counts = read_matrix(adata, "spatial_residuals", layer=layer, n_jobs=n_jobs)
    if spatial_key not in adata.obsm:
        raise KeyError(f"spatial_key={spatial_key!r} is not in adata.obsm. {alternatives(spatial_key, adata.obsm)}")
    coordinates = check_coordinates(adata.obsm[spatial_key], f"adata.obsm[{spatial_key!r}]")
    found = stats.spatial_residuals(counts, coordinates, n_comps=n_comps, concentration=concentration, dtype=dtype)
    params = {
        "spatial_key": spatial_key,
        "n_comps": len(found.variance),
        "layer": layer,
        "concentration": concentration,
        "dtype": float_type.name,
    }
    fields = {name: getattr(found, name) for name in ("variance", "log_likelihood", "nodes", "branches")}
    return Outputs(
        found.embedding,
        varm={key_added: found.residuals, f"{key_added}_loadings": found.loadings},
        obsm={f"X_{key_added}": found.embedding},
        uns={key_added: record("pp.spatial_residuals", params, **fields)},
    )
