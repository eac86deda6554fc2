"""Split counts into independent training and test layers."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from .. import stats
from .._core.arrays import Seed
from .._core.checks import check_choice, check_fraction
from .._core.design.choices import SplitNull
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    optional_labels,
    read_column,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("layers")
def split_counts(
    adata: AnnData,
    *,
    layer: str | None = None,
    use: Use = None,
    fraction: float = 0.5,
    null: SplitNull = "multinomial",
    alpha0: float | None = None,
    theta: Column | ArrayLike | None = None,
    batch_key: Column | None = None,
    rng: Seed = 0,
    out: Out = False,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Split every count in two, so that one part can suggest a hypothesis and the other can test it.

    With :math:`t` = ``fraction``, the training part of a count :math:`x` is

    .. math:: \mathrm{BetaBinomial}(x,\; t m,\; (1 - t) m),

    where the null sets each feature's :math:`m`. The parts are independent only if the counts follow that null.
    Real cells follow neither the default nor ``"dm"``: clusters found in one part then have false markers in the other,
    and a warning says so. For them, pass ``null="negative_binomial"``, and split the cells of one type, or name the
    known types in ``batch_key``.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array (then the layers are lazy).
    fraction
        The expected share of the training part.
    null
        ``"multinomial"`` splits binomially (:math:`m = \infty`). ``"dm"`` fits a Dirichlet-multinomial, and
        :math:`m = \alpha_0 \pi`. ``"negative_binomial"`` fits a size :math:`m = \theta` for each feature, whose
        variance is then :math:`\mu + \mu^2 / \theta`. The parts follow the same null, with :math:`t m` and
        :math:`(1 - t) m`.
    alpha0
        For ``null="dm"``: use this concentration instead of estimating it.
    theta
        For ``null="negative_binomial"``: use these sizes instead of estimating them. One number, one for each feature,
        or a column of ``var``. A Series is matched by name.
    batch_key
        A column of ``obs``: batches, or types that are already known. Each gets its own composition, so that their
        differences are not taken for noise; all share the concentration or the sizes. Cells with no label are split,
        but left out of the fit. Never pass the clusters that you mean to test.
    rng
        Anything that :func:`numpy.random.default_rng` takes. The split does not depend on storage or chunks.
    out
        ``True`` returns the training and the test part and writes nothing. Or the place for the training part:
        ``"layers.<name>"``, ``"obsm.<name>"`` or ``"X"``. The other outputs take the same name.
    key_added
        Write ``layers[key_added + "_train"]``, ``layers[key_added + "_test"]`` and ``uns[key_added]`` instead.

    Returns
    -------
    AnnData | None
        Writes ``layers["train"]`` and ``layers["test"]`` (integer CSR; they sum to the counts), and
        ``uns["split_counts"]`` with ``alpha0``, which is infinite for the binomial split. In place of ``alpha0``, the
        negative binomial writes ``var["split_counts_theta"]``, which is infinite where the split is binomial.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.split_counts(adata, null="negative_binomial", batch_key="cell_type")
    >>> int(adata.layers["train"].sum() + adata.layers["test"].sum())
    486651
    """
    check_choice("null", null, SplitNull)
    fraction = check_fraction("fraction", fraction)
    if null != "dm" and alpha0 is not None:
        raise ValueError(f"null={null!r} has no concentration: pass null='dm' to use alpha0.")
    if null == "multinomial" and batch_key is not None:
        raise ValueError("The binomial split fits nothing: pass null='dm' or 'negative_binomial' to use batch_key.")
    key = "split_counts" if key_added is None else key_added
    names = ("train", "test") if key_added is None else (f"{key_added}_train", f"{key_added}_test")
    if layer in names:
        raise ValueError(f"The parts would overwrite the counts in layers[{layer!r}]. Name them with key_added.")
    counts = read_matrix(adata, "split_counts", layer=layer, n_jobs=n_jobs)
    batch = optional_labels(adata, batch_key, "batch_key")
    fit = stats.fit_dm(counts, alpha0=alpha0, batch=batch) if null == "dm" else None
    sizes = read_column(adata, "var", theta, "theta") if isinstance(theta, str) else theta
    split = stats.split_counts(counts, fit, fraction=fraction, null=null, theta=sizes, batch=batch, rng=rng)
    parts = dict(zip(names, (split.train, split.test), strict=True))
    params = {"layer": layer, "fraction": fraction, "null": null, "alpha0": alpha0, "theta": theta}
    entry = record("pp.split_counts", params | {"batch_key": batch_key, "rng": rng})
    if split.theta is None:
        entry["alpha0"] = math.inf if fit is None else fit.alpha0
    return Outputs(tuple(parts.values()), layers=parts, var={f"{key}_theta": split.theta}, uns={key: entry})
