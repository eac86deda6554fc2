"""Residuals of the generalised Dirichlet-multinomial, for features in an order."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import stats
from .._core.arrays import FloatType
from .._core.checks import check_float_type
from .._core.design.positions import sort_features
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    read_column,
    read_matrix,
    record,
    shared_arguments,
)
from .._slots.fits import find_tree_fit

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("obsm")
def gdm_residuals(
    adata: AnnData,
    *,
    order: Column | ArrayLike | None = None,
    layer: str | None = None,
    use: Use = None,
    alpha0: ArrayLike | None = None,
    fit_from: AnnData | None = None,
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str = "gdm_residuals",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Normalise counts of ordered features to one residual for each stage.

    At each stage, a feature takes :math:`x` of the :math:`N` counts that remain and passes :math:`R = N - x` on.
    The split is beta-binomial, with the pooled share :math:`\pi` and a concentration of its own:

    .. math:: c = \sum_{m < x} \log \frac{\alpha_0 x / N + m}{\alpha_0 \pi + m}
                + \sum_{m < R} \log \frac{\alpha_0 R / N + m}{\alpha_0 (1 - \pi) + m}, \qquad
              d = \operatorname{sign}(x - N \pi) \sqrt{|c|}

    A zero count has a residual too, so the result is dense; a size that cannot fit in memory is refused.

    Parameters
    ----------
    adata
        Raw counts, in memory.
    order
        A ``var`` column to sort by (numbers, dates or an ordered categorical), or the names or positions of the
        features, first to last. By default, the order of ``var_names``.
    alpha0
        Use these concentrations instead of estimating them: one number, or one for each stage.
    fit_from
        Apply the order and fit stored in this AnnData instead of fitting. Features are matched by name; those that
        ``adata`` lacks count as zero. A residual passes the largest of the fitted samples only as far as it
        does at ``alpha0_cautious``, which is below ``alpha0`` where few samples support the estimate.
    out
        ``True`` returns the residuals and writes nothing.
        ``"obsm.<name>"`` is the place for the residuals; the other outputs take the same name.

    Returns
    -------
    AnnData | None
        Writes the residuals to ``obsm[key_added]`` (dense, samples x stages; the last feature has no stage), and
        ``uns[key_added]`` with:

        ``order``
            The names of the features, first to last.
        ``stages``
            A row for each stage: ``feature``, ``n_counts``, ``n_remaining``, ``pi``, ``alpha0``, ``informative``,
            ``alpha0_cautious`` and ``largest_residual``.
        ``log_likelihood``
            That of the fitted counts, with the multinomial coefficients.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(tree=cw.stats.Tree.from_order(["early", "middle", "late"]))
    >>> cw.pp.gdm_residuals(adata, order=["early", "middle", "late"])
    >>> adata.uns["gdm_residuals"]["stages"]["feature"].tolist()
    ['early', 'middle']
    """
    float_type = check_float_type(dtype)
    counts = read_matrix(adata, "gdm_residuals", layer=layer, n_jobs=n_jobs)
    sequence = order
    if isinstance(order, str):
        sequence = sort_features(read_column(adata, "var", order, "order"), f"adata.var[{order!r}]")
    if fit_from is not None:
        if alpha0 is not None:
            raise ValueError("fit_from applies a stored fit, so it takes no alpha0.")
        stored = find_tree_fit(fit_from, key_added, "pp.gdm_residuals", nodes="stages", columns="stages")
        no_samples = np.empty((0, len(stored["stages"])))
        reference = stats.OrderFit(no_samples, stored["order"], stored["stages"], stored["log_likelihood"])
        fit = reference.apply(counts, order=sequence, dtype=dtype)
    else:
        fit = stats.fit_order(counts, sequence, alpha0=alpha0, dtype=dtype)
    params = {
        "order": order if isinstance(order, str) else None,
        "layer": layer,
        "alpha0": alpha0,
        "fit_from": fit_from is not None,
        "dtype": float_type.name,
    }
    entry = record("pp.gdm_residuals", params, log_likelihood=fit.log_likelihood, order=fit.order, stages=fit.stages)
    return Outputs(fit.residuals, obsm={key_added: fit.residuals}, uns={key_added: entry})
