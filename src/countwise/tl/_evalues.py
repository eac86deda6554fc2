"""Evidence that single samples do not follow the Dirichlet-multinomial null."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import pandas as pd

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import EValueMethod
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    optional_labels,
    owner_of,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
)
from .._slots.fits import read_fit

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")

#: Fewer reference samples than this leave errors in the fit that read as evidence against it.
_ENOUGH_REFERENCES = 50


@shared_arguments("obs")
def dm_evalues(
    adata: AnnData,
    *,
    method: EValueMethod = "mixture",
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    fit_from: AnnData | None = None,
    batch_key: Column | None = None,
    level: float = 0.05,
    n_splits: int = 10,
    rng: Seed = 0,
    out: Out = False,
    key_added: str = "dm_evalues",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Test each sample against a Dirichlet-multinomial null with an e-value, at any depth.

    An e-value :math:`E` has mean 1 under the null, so :math:`\min(1, 1 / E)` is a p-value. The default averages
    over 24 concentrations :math:`a` from :math:`2^{-1/4} \alpha_0` down to :math:`2^{-6} \alpha_0`:

    .. math:: E = \operatorname{mean}_a \frac{\mathrm{DM}(x \mid a \pi)}{\mathrm{DM}(x \mid \alpha_0 \pi)}

    The null is never fitted on the sample that it tests: it comes from ``fit_from``, or else from the other four
    of five random folds. With ``fit_from``, the running product of the e-values in the order of ``obs`` is an
    e-process: under the null, the chance that it ever reaches ``1 / level`` is at most ``level``.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array.
    method
        ``"mixture"``, or ``"split"``, which adapts a composition to a random half of each sample's counts and
        scores the other half. The mixture has more power, and the split has none at depths far above ``alpha0``.
    fit_from
        Reference samples, other than those tested, on which :func:`~countwise.pp.dm_residuals` or
        :func:`~countwise.pp.dm_scores` was run. Their fit is taken as exact, so use 50 or more, about as deep as
        those tested. Features are matched by name.
    batch_key
        Column of ``obs`` that names each sample's batch, for a ``fit_from`` that was fitted with batches.
    level
        The error rate of the first crossing.
    n_splits
        For ``"split"``: how many random splits to average, each with both halves in turn as the training half.
    out
        ``True`` returns the table ``results`` and writes nothing.
        ``"obs.<name>"`` is the place for the log e-values; the other outputs take the same name.
    key_added
        Name in ``uns``. Less a final ``"_evalues"``, it also replaces ``"dm"`` in the columns of ``obs``.

    Returns
    -------
    AnnData | None
        Writes ``obs["dm_log_evalue"]`` (natural logarithm), ``obs["dm_evalue_pvalue"]``,
        ``obs["dm_evalue_neg_log10_pvalue"]`` and ``uns[key_added]``. Its ``results`` have a row for each sample:
        ``log_evalue``, ``pvalue``, ``pvalue_adj`` (e-BH), ``neg_log10_pvalue`` and ``log_eprocess``. ``alpha0`` is the
        null's concentration (the median over folds). ``anytime_valid`` says whether the running product is an
        e-process; if so, ``first_crossing`` is the position in ``obs`` at which it first reaches ``1 / level``.
        It is -1 if it never does, and always without ``fit_from``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> labels = adata.obs["cell_type"]
    >>> monocytes, b_cells = adata[labels == "CD14+ Monocyte"].copy(), adata[labels == "CD19+ B"].copy()
    >>> cw.pp.dm_residuals(monocytes)
    >>> cw.tl.dm_evalues(b_cells, fit_from=monocytes)
    >>> b_cells.uns["dm_evalues"]["first_crossing"]
    0
    """
    counts = read_matrix(adata, "dm_evalues", layer=layer, n_jobs=n_jobs)
    if fit_from is owner_of(adata):
        raise ValueError("The null must not be fitted on the samples that it tests. Leave fit_from out to cross-fit.")
    if fit_from is None and batch_key is not None:
        raise ValueError("batch_key picks among the compositions of fit_from. Pass one, or test each batch apart.")
    in_use = read_mask(adata, mask_var)
    fit = None if fit_from is None else _read_null(fit_from, adata.var_names[in_use], key_added)
    found = stats.dm_evalues(
        restrict(counts, in_use),
        fit,
        method=method,
        batch=optional_labels(adata, batch_key, "batch_key"),
        level=level,
        n_splits=n_splits,
        rng=rng,
    )
    results = found.results
    params = {
        "method": method,
        "layer": layer,
        "mask_var": mask_var,
        "fit_from": fit is not None,
        "batch_key": batch_key,
        "level": level,
        "n_splits": n_splits,
        "rng": rng,
    }
    entry = record("tl.dm_evalues", params, **vars(found))
    stem = str(key_added).removesuffix("_evalues")
    obs = {f"{stem}_log_evalue": results["log_evalue"].to_numpy(copy=True)}
    obs |= {f"{stem}_evalue_{name}": results[name].to_numpy(copy=True) for name in ("pvalue", "neg_log10_pvalue")}
    return Outputs(results, obs=obs, uns={key_added: entry})


def _read_null(fit_from: AnnData, names: pd.Index, key: str) -> stats.DMFit:
    """Fetch the stored fit, and warn if too few samples are behind it."""
    fit = read_fit(fit_from, names, key)
    n_references = fit_from.n_obs // len(fit.n_counts)
    if n_references < _ENOUGH_REFERENCES:
        logger.warning(
            "fit_from has only %d samples behind a composition, so samples from the same source can be rejected. "
            "Concatenate them with adata and leave fit_from out: cross-fitting allows for the error of the fit.",
            n_references,
        )
    return fit
