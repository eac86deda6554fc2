"""Residuals of the classical count models, on arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._core.arrays import Floats, FloatType, MatrixLike
from ..._core.checks import check_choice, check_float_type
from ..._core.design.choices import Family
from ..._core.engine.matrix import as_matrix
from .._dm.fit import fit_dm
from .fit import fit_dense


@dataclass(frozen=True, eq=False)
class FamilyResiduals:
    """The result of :func:`family_residuals`."""

    #: Samples x features: CSR for the multinomial, and otherwise dense.
    residuals: MatrixLike
    #: Each feature's share.
    pi: Floats
    #: For the negative binomial, each feature's size; infinite where the Poisson fits best.
    theta: Floats | None = None
    #: For the Dirichlet, its concentration.
    alpha0: float | None = None


def family_residuals(
    counts: MatrixLike,
    *,
    family: Family = "multinomial",
    theta: float | None = None,
    alpha0: float | None = None,
    dtype: FloatType = "float32",
    n_jobs: int | None = None,
) -> FamilyResiduals:
    """Fit a classical model of counts and return its residuals.

    :func:`countwise.pp.residuals` describes the method and the other arguments.

    Parameters
    ----------
    counts
        Samples x features, in memory: sparse, dense or a DataFrame.

    Examples
    --------
    >>> import countwise as cw
    >>> cw.stats.family_residuals([[4, 0], [0, 4]], family="poisson").residuals.astype(float).round(2).tolist()
    [[0.88, -1.41], [-1.41, 0.88]]
    """
    check_choice("family", family, Family)
    for name, value, owner in (("theta", theta, "negative_binomial"), ("alpha0", alpha0, "dirichlet")):
        if value is not None and family != owner:
            raise ValueError(f"{name} belongs to family={owner!r}, not to {family!r}.")
    float_type = check_float_type(dtype)
    matrix = as_matrix(counts, "family_residuals", n_jobs=n_jobs)
    matrix.require_memory()
    if family == "multinomial":
        fit = fit_dm(matrix, alpha0=math.inf)
        return FamilyResiduals(fit.residuals(matrix, dtype=dtype), fit.pi)
    null = fit_dense(matrix, family, theta=theta, alpha0=alpha0)
    return FamilyResiduals(
        residuals=null.residuals(matrix, float_type),
        pi=null.pi,
        theta=null.size if family == "negative_binomial" else None,
        alpha0=null.alpha0 if family == "dirichlet" else None,
    )
