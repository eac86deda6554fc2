"""Principal components straight from counts, stored where scanpy looks for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._core.arrays import Seed
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    shared_arguments,
)
from .._slots.fits import component_outputs

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("obsm")
def dm_pca(
    adata: AnnData,
    *,
    n_comps: int = 50,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    batch_key: Column | Sequence[Column] | None = None,
    covariates: str | None = None,
    shrink: bool = True,
    common_depth: bool = True,
    alpha0: float | None = None,
    fit_from: AnnData | None = None,
    tol: float = 0.03,
    rng: Seed = 0,
    out: Out = False,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Go from raw counts to principal components, over all genes, with no layer and no dense matrix.

    With :math:`b = \alpha_0 \pi`, the digamma function :math:`\psi` and a cell's effective depth
    :math:`W = \alpha_0 (\psi(n + \alpha_0) - \psi(\alpha_0))`, the matrix that is decomposed is

    .. math:: e = g \sqrt{W} \, (t - \hat t), \qquad
              t = \frac{b \, (\psi(x + b) - \psi(b))}{W \sqrt{\pi + 0.1 / \alpha_0}}

    where :math:`\hat t` is a gene's mean over the cells, or its least-squares fit by batches and covariates. The
    gene's weight :math:`g` keeps abundant genes from leading the components of deep counts. Each cell is then placed
    along the axes where it would lie if all cells had one depth, so that depth weighs a cell but does not move it.
    :func:`scanpy.pp.neighbors` and scanpy's PCA plots follow.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array. They are read twice, or four times if they are large.
    n_comps
        How many components. Small data give fewer: one less than the cells, or than the genes with counts.
    mask, mask_var
        Boolean array or column of ``var``. The other features are left out, also from the samples' totals.
        ``var["highly_variable"]`` is used only if you name it.
    batch_key
        Column of ``obs``, or a list of columns whose combinations are the batches. Each batch gets its own
        composition and centre; cells with no label get the pooled ones.
    covariates
        A formula on ``obs``, such as ``"~ pct_mito + phase"``, to regress out of every gene within the batches.
        With ``fit_from``, the new cells' own slopes are used.
    shrink
        Multiply each component by the root of its share of signal, so that noise counts little in distances.
    common_depth
        Place every cell at one depth. Without it and ``shrink``, the coordinates are those of the SVD of :math:`e`.
    fit_from
        Project onto the components stored in this AnnData, by least squares on the features that both have.
        Features and batches are matched by name, and a new batch gets its own composition and centre. Use this
        in place of :func:`scanpy.tl.ingest`, which would multiply the raw counts by the axes.
    tol
        The relative residual that the worst component may keep. The leading ones are far more exact. Large counts are
        read more often if four times do not reach it.
    rng
        Seed of the solver's start, and of the cells that it starts on.
    out
        ``True`` returns the coordinates and writes nothing.
        ``"obsm.<name>"`` is the place for the coordinates; the other outputs take the same name.
    key_added
        Write the coordinates, the axes and the record to ``obsm``, ``varm`` and ``uns`` under this name instead.

    Returns
    -------
    AnnData | None
        Writes:

        ``obsm["X_pca"]``
            The coordinates after shrinkage, as float32.
        ``varm["PCs"]``
            Orthonormal axes; 0 for genes that are masked or have no counts.
        ``uns["pca"]``
            ``variance`` and ``variance_ratio`` before shrinkage, as scanpy lays them out.
        ``uns["dm_pca"]``
            Both again, ``n_signal`` (how many components stand above the noise), ``noise_edge``, ``shrinkage``,
            ``common_total`` (the total at which cells are placed, or 0 without ``common_depth``), ``solver_converged``,
            ``least_weight`` (the smallest :math:`g`), and the fit as :func:`dm_residuals` stores it. With
            ``fit_from``, all describe the reference.
        ``var["dm_pca_pi"]``, ``varm["dm_pca_pi"]``
            The composition, and with ``batch_key`` that of each batch.
        ``var["dm_pca_weight"]``
            Each gene's weight :math:`g`.
        ``varm["dm_pca_means"]``
            Each gene's mean of :math:`t` at the common depth: a column for each batch, if any, and a last for all
            cells.
        ``varm["dm_pca_loadings"]``
            The axes again, so that ``fit_from`` survives a later :func:`scanpy.pp.pca`.

        With ``key_added="k"``, the coordinates, axes and record are ``obsm["k"]``, ``varm["k"]`` and ``uns["k"]``, and
        the other names start with ``k_``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_pca(adata)
    >>> adata.obsm["X_pca"].shape
    (700, 50)
    >>> 0 < adata.uns["dm_pca"]["n_signal"] < 50
    True
    """
    return component_outputs(
        adata,
        layer=layer,
        mask_var=mask_var,
        batch_key=batch_key,
        covariates=covariates,
        fit_from=fit_from,
        rng=rng,
        key_added=key_added,
        n_jobs=n_jobs,
        n_comps=n_comps,
        shrink=shrink,
        common_depth=common_depth,
        alpha0=alpha0,
        tol=tol,
    )
