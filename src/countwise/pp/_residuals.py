"""Residuals under the classical count models."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .. import stats
from .._core.arrays import FloatType
from .._core.checks import check_float_type
from .._core.design.choices import Family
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


@shared_arguments("layers")
def residuals(
    adata: AnnData,
    *,
    family: Family = "multinomial",
    layer: str | None = None,
    use: Use = None,
    theta: float | None = None,
    alpha0: float | None = None,
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Normalise counts to the residuals of a classical model, as baselines for :func:`dm_residuals`.

    With :math:`\mu = n \pi`, the residual is :math:`\operatorname{sign}(x - \mu) \sqrt{|c|}`, where :math:`c` is

    - ``"multinomial"``: :math:`x \log(x / \mu)`
    - ``"binomial"``: :math:`x \log(x / \mu) + (n - x) \log((n - x) / (n - \mu))`
    - ``"poisson"``: :math:`x \log(x / \mu) - (x - \mu)`
    - ``"negative_binomial"``: :math:`x \log(x / \mu) + (\theta + x) \log((\theta + \mu) / (\theta + x))`
    - ``"dirichlet"``: :math:`\alpha_0 (q - \pi) \log q - \log(\Gamma(\alpha_0 q) / \Gamma(\alpha_0 \pi))`, with 1
      added to every count and :math:`q = x / n`

    Multiply by :math:`\sqrt 2` for the deviance residuals of R's ``glm`` and of scry. Only the multinomial's
    are sparse; the others are dense, and are refused if they would not fit in memory. Empty samples and
    features get zeros.

    Parameters
    ----------
    adata
        Raw counts, in memory.
    family
        The null model.
    theta
        For ``"negative_binomial"``: one size for all features, as in scanpy's Pearson residuals (the variance is
        :math:`\mu + \mu^2 / \theta`). By default each feature gets its maximum-likelihood size.
    alpha0
        For ``"dirichlet"``: use this concentration instead of the maximum-likelihood one.
    out
        ``True`` returns the residuals and writes nothing. Or the place for them:
        ``"layers.<name>"``, ``"obsm.<name>"`` or ``"X"``. The other outputs take the same name.
    key_added
        Base name of every output; by default ``"<family>_residuals"``.

    Returns
    -------
    AnnData | None
        Writes ``layers[key_added]``, ``var[key_added + "_pi"]`` and ``uns[key_added]``. The negative binomial adds
        ``var[key_added + "_theta"]`` (infinite where the Poisson fits best), and the Dirichlet
        ``uns[key_added]["alpha0"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.residuals(adata, family="poisson")
    >>> adata.layers["poisson_residuals"].shape
    (700, 765)
    """
    float_type = check_float_type(dtype)
    key = f"{family}_residuals" if key_added is None else key_added
    if key == layer:
        raise ValueError(f"key_added={key!r} would overwrite the counts. Choose another name.")
    counts = read_matrix(adata, "residuals", layer=layer, n_jobs=n_jobs)
    found = stats.family_residuals(counts, family=family, theta=theta, alpha0=alpha0, dtype=dtype)
    params = {"layer": layer, "family": family, "theta": theta, "alpha0": alpha0, "dtype": float_type.name}
    entry = record("pp.residuals", params)
    if found.alpha0 is not None:
        entry["alpha0"] = found.alpha0
    var = {f"{key}_pi": found.pi, f"{key}_theta": found.theta}
    return Outputs(found.residuals, layers={key: found.residuals}, var=var, uns={key: entry})
