"""Residuals and scores of the flat Dirichlet-multinomial model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.arrays import FloatType
from .._core.design.choices import FitMethod
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    shared_arguments,
)
from .._slots.fits import Normaliser

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("layers")
def dm_residuals(
    adata: AnnData,
    *,
    layer: str | None = None,
    use: Use = None,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batch_key: Column | None = None,
    fit_from: AnnData | None = None,
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str = "dm_residuals",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Normalise counts to sparse Dirichlet-multinomial residuals.

    For a count :math:`x` in a sample of total :math:`n`, of a feature with share :math:`\pi`:

    .. math:: c = \sum_{m < x} \log \frac{\alpha_0 x / n + m}{\alpha_0 \pi + m}, \qquad
              d = \operatorname{sign}(c) \sqrt{|c|}

    Zeros stay zero. For PCA and clustering, :func:`dm_scores` usually separates cell types better.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array (then the layer is lazy).
    method
        ``"newton"`` and ``"fixed_point"`` reach the same maximum of the likelihood; ``"moments"`` is in closed form.
    joint
        Maximise the likelihood over the composition as well, instead of taking the pooled one.
    batch_key
        Column of ``obs``. Each batch gets its own composition; all share the concentration. Samples with no
        label are left out of the fit and compared with the pooled composition.
    fit_from
        Apply the fit stored in this AnnData instead of fitting. Features and batches are matched by name. If it
        has none of this function or of :func:`dm_scores`, one of :func:`dm_pca` on all features serves.
    out
        ``True`` returns the residuals and writes nothing. Or the place for them:
        ``"layers.<name>"``, ``"obsm.<name>"`` or ``"X"``. The other outputs take the same name.

    Returns
    -------
    AnnData | None
        Writes:

        ``layers[key_added]``
            The residuals: CSR, with the nonzero pattern of the counts.
        ``var[key_added + "_pi"]``
            The composition, pooled over any batches.
        ``varm[key_added + "_pi"]``
            With ``batch_key``, the composition of each of ``uns[key_added]["batches"]``.
        ``uns[key_added]``
            ``alpha0``, ``converged``, ``n_iterations``, ``n_counts`` (for each batch), and ``log_likelihood`` with the
            multinomial coefficients. With ``fit_from``, the likelihood is that of the data that the fit came from.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_residuals(adata)
    >>> adata.layers["dm_residuals"].nnz == adata.X.nnz
    True
    >>> round(adata.uns["dm_residuals"]["alpha0"])
    532
    """
    normaliser = Normaliser.of(
        adata,
        "residuals",
        key_added,
        layer=layer,
        alpha0=alpha0,
        method=method,
        joint=joint,
        batch_key=batch_key,
        fit_from=fit_from,
        dtype=dtype,
        n_jobs=n_jobs,
    )
    residuals = normaliser.values()
    return Outputs(residuals, layers={key_added: residuals}, **normaliser.slots)


@shared_arguments("layers")
def dm_scores(
    adata: AnnData,
    *,
    layer: str | None = None,
    use: Use = None,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batch_key: Column | None = None,
    fit_from: AnnData | None = None,
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str = "dm_scores",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Normalise counts to sparse Dirichlet-multinomial scores, for PCA and clustering.

    With :math:`b = \alpha_0 \pi` and the digamma function :math:`\psi`:

    .. math:: s = \frac{b \, (\psi(x + b) - \psi(b))}
                       {(\psi(n + \alpha_0) - \psi(\alpha_0)) \sqrt{\alpha_0 (b + 1)}}

    Zeros stay zero, and under the null a feature's mean score does not depend on the depth :math:`n`.

    Parameters
    ----------
    adata, layer, use, alpha0, method, joint, batch_key, fit_from, dtype, out, key_added, copy, n_jobs
        As in :func:`dm_residuals`.

    Returns
    -------
    AnnData | None
        Writes ``layers[key_added]`` (CSR, with the nonzero pattern of the counts), and the fit as
        :func:`dm_residuals` does.

    Examples
    --------
    >>> import countwise as cw
    >>> import scanpy as sc
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_scores(adata)
    >>> sc.pp.pca(adata.layers["dm_scores"], n_comps=10).shape
    (700, 10)
    """
    normaliser = Normaliser.of(
        adata,
        "scores",
        key_added,
        layer=layer,
        alpha0=alpha0,
        method=method,
        joint=joint,
        batch_key=batch_key,
        fit_from=fit_from,
        dtype=dtype,
        n_jobs=n_jobs,
    )
    scores = normaliser.values()
    return Outputs(scores, layers={key_added: scores}, **normaliser.slots)
