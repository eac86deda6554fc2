"""Select the features that depart most from the Dirichlet-multinomial null."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import stats
from .._core.checks import check_integer
from .._slots import (
    Column,
    Out,
    Outputs,
    StandIn,
    Use,
    optional_labels,
    read_matrix,
    record,
    shared_arguments,
    stored_keys,
)
from .._slots.fits import column_beside_ranking, ranking_columns

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


@shared_arguments("var")
def highly_deviant_genes(
    adata: AnnData,
    *,
    layer: str | None = None,
    use: Use = None,
    n_top_genes: int = 2000,
    alpha0: float | None = None,
    batch_key: Column | None = None,
    subset: bool = False,
    out: Out = False,
    key_added: str | None = None,
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Mark the genes of largest Dirichlet-multinomial deviance as highly variable, from raw counts.

    A gene's deviance is :math:`2 \sum_i c_{ij}`, with the contrast :math:`c` of :func:`dm_residuals`.
    :func:`scanpy.pp.pca` then uses the marked genes.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array.
    n_top_genes
        How many genes to mark. A gene with no counts is never marked.
    batch_key
        Column of ``obs``. Each batch gets its own composition, so that differences between batches do not count.
    subset
        Keep only the marked genes. Normalise first: residuals and scores use each cell's total over all genes.
    out
        ``True`` returns a table of the marks and deviances and writes nothing.
        ``"var.<name>"`` is the place for the marks; the other outputs take the same name.
    key_added
        Write ``var[key_added]``, ``var[key_added + "_deviance"]`` and ``uns[key_added]`` instead.

    Returns
    -------
    AnnData | None
        Writes ``var["highly_variable"]``, ``var["dm_deviance"]`` and ``uns["highly_deviant_genes"]`` with ``alpha0``
        and ``var_column``, which names the column of deviances. A result of :func:`~countwise.tl.dm_deviance` in that
        column moves to ``var["dm_deviance_by_feature"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.highly_deviant_genes(adata, n_top_genes=200)
    >>> int(adata.var["highly_variable"].sum())
    200
    """
    n_top_genes = check_integer("n_top_genes", n_top_genes)
    counts = read_matrix(adata, "highly_deviant_genes", layer=layer, n_jobs=n_jobs)
    if subset and out is not True and adata.isbacked:
        raise ValueError(
            "A backed AnnData cannot be subset in place. Pass subset=False, then take "
            "adata[:, adata.var['highly_variable']].to_memory()."
        )
    if subset and out is not True and isinstance(adata, StandIn) and adata.own_columns is None:
        raise ValueError(
            f"subset=True keeps genes of adata, but the counts are {adata.place.expression}. Leave it out."
        )
    batch = optional_labels(adata, batch_key, "batch_key")
    fit = stats.fit_dm(counts, alpha0=alpha0, batch=batch)
    result = stats.dm_deviance(counts, fit, batch=batch)
    chosen = result.most_deviant(n_top_genes)
    if chosen.sum() < n_top_genes:
        logger.info("Only %d genes have counts, so all of them are marked.", chosen.sum())
    mark = "highly_variable"
    score = "dm_deviance"
    key = "highly_deviant_genes"
    if key_added is not None:
        mark = key_added
        score = f"{key_added}_deviance"
        key = key_added
    params = {"layer": layer, "n_top_genes": n_top_genes, "alpha0": alpha0, "batch_key": batch_key, "subset": subset}
    entry = record("pp.highly_deviant_genes", params, alpha0=fit.alpha0, var_column=score)
    var = {mark: chosen, score: result.by_feature}
    table = pd.DataFrame(var, index=adata.var_names)
    uns = {key: entry}
    if out is not True and _holds_dm_deviance(adata, score):
        aside = column_beside_ranking(score)
        var[aside] = adata.var[score].to_numpy(copy=True)
        written = np.array([f"obs.{score}", f"var.{score}", f"var.{aside}", f"uns.{score}"], object)
        uns[score] = {**adata.uns[score], "var_column": aside, "written": written}
        logger.warning("var[%r] now holds the ranking; the result of tl.dm_deviance moves to var[%r].", score, aside)
    kept = chosen if subset else None
    return Outputs(table if kept is None else table[kept], var=var, uns=uns, subset=kept)


def _holds_dm_deviance(adata: AnnData, column: str) -> bool:
    """Say whether ``var[column]`` is the result of ``tl.dm_deviance``."""
    if column not in stored_keys(adata, "tl.dm_deviance") or column not in adata.var:
        return False
    entry = adata.uns[column]
    if "var_column" in entry:
        return bool(entry["var_column"] == column)
    # An entry that does not name its column may have been overwritten by a ranking; its total tells.
    return column not in ranking_columns(adata) or bool(np.isclose(adata.var[column].sum(), entry["deviance"]))
