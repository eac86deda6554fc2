"""Split counts into independent training and test layers."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal, TypeAlias

from .. import stats
from .._core.arrays import Seed
from .._core.checks import check_choice, check_fraction
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    optional_labels,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData

SplitNull: TypeAlias = Literal["multinomial", "dm"]


@shared_arguments("layers")
def split_counts(
    adata: AnnData,
    *,
    layer: str | None = None,
    use: Use = None,
    fraction: float = 0.5,
    null: SplitNull = "multinomial",
    alpha0: float | None = None,
    batch_key: Column | None = None,
    rng: Seed = 0,
    out: Out = False,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Split every count in two, so that one part can suggest a hypothesis and the other can test it.

    With :math:`t` = ``fraction``, the training part of a count :math:`x` is :math:`\mathrm{Binomial}(x, t)`, or for
    ``null="dm"`` the Polya urn's

    .. math:: \mathrm{BetaBinomial}(x,\; t \alpha_0 \pi,\; (1 - t) \alpha_0 \pi).

    Under the chosen null the parts are independent given their totals. Binomial parts of overdispersed counts
    are not: they share each sample's noise.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array (then the layers are lazy).
    fraction
        The expected share of the training part.
    null
        ``"multinomial"`` splits binomially. ``"dm"`` fits a Dirichlet-multinomial; the parts then follow
        Dirichlet-multinomials with concentrations :math:`t \alpha_0` and :math:`(1 - t) \alpha_0`.
    alpha0
        For ``null="dm"``: use this concentration instead of estimating it.
    batch_key
        For ``null="dm"``: a column of ``obs``. Each batch gets its own composition; all share the concentration.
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
        ``uns["split_counts"]`` with ``alpha0``, which is infinite for the binomial split.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.split_counts(adata, fraction=0.8)
    >>> int(adata.layers["train"].sum() + adata.layers["test"].sum())
    486651
    """
    check_choice("null", null, SplitNull)
    fraction = check_fraction("fraction", fraction)
    if null != "dm" and (alpha0 is not None or batch_key is not None):
        raise ValueError("The binomial split fits nothing: pass null='dm' to use alpha0 or batch_key.")
    names = ("train", "test") if key_added is None else (f"{key_added}_train", f"{key_added}_test")
    if layer in names:
        raise ValueError(f"The parts would overwrite the counts in layers[{layer!r}]. Name them with key_added.")
    counts = read_matrix(adata, "split_counts", layer=layer, n_jobs=n_jobs)
    batch = optional_labels(adata, batch_key, "batch_key")
    fit = stats.fit_dm(counts, alpha0=alpha0, batch=batch) if null == "dm" else None
    split = stats.split_counts(counts, fit, fraction=fraction, batch=batch, rng=rng)
    parts = dict(zip(names, (split.train, split.test), strict=True))
    params = {"layer": layer, "fraction": fraction, "null": null, "alpha0": alpha0, "batch_key": batch_key, "rng": rng}
    entry = record("pp.split_counts", params, alpha0=math.inf if fit is None else fit.alpha0)
    return Outputs(tuple(parts.values()), layers=parts, uns={"split_counts" if key_added is None else key_added: entry})
