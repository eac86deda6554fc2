"""Where the counts depart from the Dirichlet-multinomial null."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from .. import stats
from .._core.design.results import spread
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    optional_labels,
    read_labels,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
    stored_keys,
)
from .._slots.fits import column_beside_ranking, ranking_columns, read_fit

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


@shared_arguments("obs")
def dm_deviance(
    adata: AnnData,
    *,
    groupby: Column | None = None,
    var_groupby: Column | None = None,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    alpha0: float | None = None,
    batch_key: Column | None = None,
    fit_from: AnnData | None = None,
    out: Out = False,
    key_added: str = "dm_deviance",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Sum the Dirichlet-multinomial deviance over each sample, each feature, and blocks of both.

    The deviance of a set :math:`S` of entries is :math:`2 \sum_S c_{ij}`, with the contrast :math:`c` of
    :func:`~countwise.pp.dm_residuals`. It describes and does not test: on sparse counts it is not chi-square,
    and it grows with depth. To test samples, use :func:`dm_evalues`.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array.
    groupby
        Column of ``obs`` that groups the samples into blocks. It does not change the null.
    var_groupby
        Column of ``var`` that groups the features into blocks.
    batch_key
        Column of ``obs``. Each batch gets its own composition; all share the concentration.
    fit_from
        Apply the fit stored in this AnnData instead of fitting. Features and batches are matched by name.
    out
        ``True`` returns each sample's deviance and writes nothing.
        ``"obs.<name>"`` is its place; the other outputs take the same name.

    Returns
    -------
    AnnData | None
        Writes ``obs[key_added]``, ``var[key_added]`` (0 outside ``mask_var``) and ``uns[key_added]`` with ``alpha0``,
        the total ``deviance``, and ``blocks``. That table has a row for each ``group`` and ``var_group`` (``"all"``
        on an axis that is not grouped), with ``deviance``, ``unsigned_deviance`` (:math:`2 \sum_S |c_{ij}|`),
        ``n_counts``, ``n_samples`` and ``n_features``. Samples and features with no label are in no block.

        If :func:`~countwise.pp.highly_deviant_genes` ranked the genes by ``var[key_added]``, that column stays, and
        this one is ``var[key_added + "_by_feature"]``. ``uns[key_added]["var_column"]`` always names it.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_deviance(adata, groupby="cell_type")
    >>> blocks = adata.uns["dm_deviance"]["blocks"]
    >>> len(blocks), int(blocks["n_counts"].sum())
    (10, 486651)
    """
    if fit_from is not None and alpha0 is not None:
        raise ValueError("fit_from applies a stored fit, so it cannot be combined with alpha0.")
    counts = read_matrix(adata, "dm_deviance", layer=layer, n_jobs=n_jobs)
    column = column_beside_ranking(key_added) if key_added in ranking_columns(adata) else key_added
    if any(
        isinstance(name, str) and name in (key_added, column) for name in (groupby, var_groupby, batch_key, mask_var)
    ):
        raise ValueError(f"key_added={key_added!r} would overwrite a column that this call reads. Choose another name.")
    in_use = read_mask(adata, mask_var)
    counts = restrict(counts, in_use)
    batch = optional_labels(adata, batch_key, "batch_key")
    groups = optional_labels(adata, groupby, "groupby")
    feature_groups = None if var_groupby is None else read_labels(adata, "var", var_groupby, "var_groupby")
    if feature_groups is not None:
        feature_groups = replace(feature_groups, codes=feature_groups.codes[in_use])
    if fit_from is None:
        fit = stats.fit_dm(counts, alpha0=alpha0, batch=batch)
    else:
        fit = read_fit(fit_from, adata.var_names[in_use], key_added)
    result = stats.dm_deviance(counts, fit, batch=batch, groupby=groups, feature_groupby=feature_groups)
    params = {"groupby": groupby, "var_groupby": var_groupby, "layer": layer, "mask_var": mask_var, "alpha0": alpha0}
    params |= {"batch_key": batch_key, "fit_from": fit_from is not None}
    total = float(result.by_sample.sum())
    entry = record("tl.dm_deviance", params, alpha0=fit.alpha0, deviance=total, blocks=result.blocks, var_column=column)
    entry["written"] = [f"var.{key_added}"]  # Its own again, once the ranking that holds it is gone.
    var: dict[str, Any] = {}
    if (
        key_added in stored_keys(adata, "tl.dm_deviance")
        and adata.uns[key_added].get("var_column", key_added) != key_added
    ):
        var[column_beside_ranking(key_added)] = None
    var[column] = spread(result.by_feature, in_use, 0.0)
    if column != key_added and out is not True:
        logger.warning(
            "var[%r] holds the ranking of highly_deviant_genes, so this result is var[%r].", key_added, column
        )
    by_sample = pd.Series(result.by_sample, index=adata.obs_names, name=key_added)
    return Outputs(by_sample, obs={key_added: result.by_sample}, var=var, uns={key_added: entry})
