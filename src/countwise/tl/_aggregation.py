"""Joint embeddings of the samples from the tables that an OASIS test picked out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import Group
from .._core.design.labels import Labels
from .._slots import (
    Out,
    Outputs,
    Use,
    read_column,
    read_matrix,
    read_result,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


def _oasis_test(arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    return read_result(arguments["adata"], arguments["oasis_key"], "tl.oasis_test")


@shared_arguments("obsm", follows=_oasis_test)
def embedding_aggregation(
    adata: AnnData,
    *,
    oasis_key: str = "oasis",
    tables: Iterable[Group] | None = None,
    n_comps: int = 2,
    fdr: float = 0.05,
    min_counts: int = 1000,
    effect_quantile: float = 0.9,
    thin_overlapping: bool = True,
    remove_depth: bool = True,
    layer: str | None = None,
    use: Use = None,
    out: Out = False,
    key_added: str = "embedding_aggregation",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Embed the samples by the contrasts that many tables agree on.

    The contrasts c of the chosen tables are the columns of a matrix, with 0 where a sample has no counts in a
    table. The components are its leading left singular vectors: the first maximises
    :math:`\sum_t \langle c_t, v \rangle^2`.

    Parameters
    ----------
    adata
        Holds the result of :func:`oasis_test` with a ``table_key``. In memory, backed, or a Dask array.
    oasis_key
        The ``key_added`` of that test. Its null and its ``mask_var`` apply here too.
    tables
        Names of the tables to use, or one boolean for each table. This replaces the four filters below.
    n_comps
        The number of components.
    fdr
        Keep tables whose ``pvalue_adj`` is at most this.
    min_counts
        Keep tables with more counts than this.
    effect_quantile
        Of those, keep the tables with an effect size from this quantile up, but at least 50 if there are so many.
    thin_overlapping
        Before that cut, keep one table of each run of overlapping anchors whose contrasts agree. They see one
        variant in the same reads, and would outvote the others. It applies only if the tables are named by DNA
        sequences of one length. ``False`` chooses tables as the paper does.
    remove_depth
        Place every sample where it would lie at the mean depth. ``False`` gives the paper's orthonormal coordinates,
        which grow with the root of a sample's depth, so that a strain is drawn as a ray from the origin.
    layer
        Read ``adata.layers[layer]``. By default the counts are those that the test read.
    out
        ``True`` returns the embedding and writes nothing.
        ``"obsm.<name>"`` is the place for the embedding; the other outputs take the same name.

    Returns
    -------
    AnnData | None
        ``obsm["X_" + key_added]`` is the embedding. ``varm[key_added]`` has each feature's loading: positive if
        its share of its table rises with the component, and NaN outside the tables used. ``uns[key_added]`` has
        the ``tables`` used, the ``spectrum`` (ten singular values, or ``n_comps``) and its ``variance_ratio``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> cw.tl.embedding_aggregation(adata)
    >>> side = adata.obsm["X_embedding_aggregation"][:, 0] > 0
    >>> adata.obs.groupby(side)["strain"].nunique().tolist()
    [1, 1]
    """
    options: dict[str, Any] = {
        "fdr": fdr,
        "min_counts": min_counts,
        "effect_quantile": effect_quantile,
        "thin_overlapping": bool(thin_overlapping),
        "remove_depth": bool(remove_depth),
        "n_comps": n_comps,
    }
    test, tested_with = _read_test(adata, "embedding_aggregation", oasis_key, key_added)
    counts = read_matrix(adata, "embedding_aggregation", layer=layer, n_jobs=n_jobs)
    found = stats.embedding_aggregation(counts, test, tables=tables, **options)
    params = {"oasis_key": oasis_key, **options, "null": tested_with["null"], "layer": layer}
    return _outputs(found, key_added, record("tl.embedding_aggregation", params, variance_ratio=found.variance_ratio))


@shared_arguments("obsm", follows=_oasis_test)
def counts_aggregation(
    adata: AnnData,
    *,
    oasis_key: str = "oasis",
    tables: Iterable[Group] | None = None,
    n_comps: int = 2,
    fdr: float = 0.05,
    min_counts: int = 1000,
    effect_quantile: float = 0.9,
    thin_overlapping: bool = True,
    remove_depth: bool = True,
    min_feature_counts: int = 10,
    layer: str | None = None,
    use: Use = None,
    out: Out = False,
    key_added: str = "counts_aggregation",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Embed samples and features together, from the counts of many tables.

    Each chosen table is scaled by :math:`1 / \sqrt{M}`, for its total M. The tables are set side by side as one,
    and decomposed as in :func:`oasis_iter`. Unlike :func:`embedding_aggregation`, this also sees differences in
    how a sample's depth is spread over the tables.

    Parameters
    ----------
    adata
        Holds the result of :func:`oasis_test` with a ``table_key``. In memory, backed, or a Dask array; the
        chosen tables must fit in memory together.
    oasis_key
        The ``key_added`` of that test. Its null, ``mask_var``, ``train_fraction`` and search apply here too.
    tables
        Names of the tables to use, or one boolean for each table. This replaces the four filters below.
    n_comps
        The number of components.
    fdr
        Keep tables whose ``pvalue_adj`` is at most this.
    min_counts
        Keep tables with more counts than this.
    effect_quantile
        Of those, keep the tables with an effect size from this quantile up, but at least 50 if there are so many.
    thin_overlapping
        Before that cut, keep one table of each run of overlapping anchors whose contrasts agree. They see one
        variant in the same reads, and would outvote the others. It applies only if the tables are named by DNA
        sequences of one length. ``False`` chooses tables as the paper does.
    remove_depth
        Place every sample where it would lie at the mean depth. ``False`` gives the paper's orthonormal coordinates,
        which grow with the root of a sample's depth, so that a strain is drawn as a ray from the origin.
    min_feature_counts
        Leave out features with fewer counts, which are mostly sequencing errors.
    layer
        Read ``adata.layers[layer]``. By default the counts are those that the test read.
    out
        ``True`` returns the embedding and writes nothing.
        ``"obsm.<name>"`` is the place for the embedding; the other outputs take the same name.
    rng
        Seed of the split and the starts; anything that :func:`numpy.random.default_rng` takes.

    Returns
    -------
    AnnData | None
        ``obsm["X_" + key_added]`` is the embedding. ``varm[key_added]`` is 1 for a feature that rises with the
        component, 0 for one that falls, and NaN for one not used. ``uns[key_added]`` has the ``tables`` used and,
        for ten components or ``n_comps``, the ``spectrum`` (the statistic on all counts) and held-out ``results``.
        Their p-values only order the components: the tables were chosen on the same counts.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> cw.tl.counts_aggregation(adata)
    >>> side = adata.obsm["X_counts_aggregation"][:, 0] > 0
    >>> adata.obs.groupby(side)["strain"].nunique().tolist()
    [1, 1]
    """
    options: dict[str, Any] = {
        "fdr": fdr,
        "min_counts": min_counts,
        "effect_quantile": effect_quantile,
        "thin_overlapping": bool(thin_overlapping),
        "remove_depth": bool(remove_depth),
        "n_comps": n_comps,
        "min_feature_counts": min_feature_counts,
        "rng": rng,
    }
    test, tested_with = _read_test(adata, "counts_aggregation", oasis_key, key_added)
    search = {name: tested_with[name] for name in ("train_fraction", "n_restarts", "max_enumerated")}
    counts = read_matrix(adata, "counts_aggregation", layer=layer, n_jobs=n_jobs)
    found = stats.counts_aggregation(counts, test, tables=tables, **options, **search)
    params = {"oasis_key": oasis_key, **options, "null": tested_with["null"], "layer": layer}
    return _outputs(found, key_added, record("tl.counts_aggregation", params, results=found.results))


def _read_test(
    adata: AnnData, caller: str, oasis_key: str, key_added: str
) -> tuple[stats.OasisTables, Mapping[str, Any]]:
    """Return the stored test as the array function gave it, and its arguments."""
    entry = read_result(adata, oasis_key, "tl.oasis_test")
    params = entry["params"]
    results = entry["results"]
    if params.get("table_key") is None or params.get("within") is not None:
        raise ValueError(
            f"{caller} joins tables that share their samples: run tl.oasis_test with table_key and without within. "
            "To embed a single table, use tl.oasis_iter."
        )
    if results.empty:
        raise ValueError(f"{caller} has no table to aggregate: the screen kept no anchor. Screen with a larger fdr.")
    if key_added == oasis_key:
        raise ValueError(
            f"key_added={key_added!r} would overwrite the test that is being aggregated. Choose another name."
        )
    labels = Labels.of(read_column(adata, "var", params["table_key"], "table_key"), "table_key")
    rows = np.append(results.index.astype(str).get_indexer(pd.Index(labels.names)), -1)[labels.codes]
    f = _stored(adata.var, "var", f"{oasis_key}_f").to_numpy()
    if caller == "counts_aggregation" and f"{oasis_key}_c" not in adata.obsm:
        # It uses the contrasts only to find overlapping anchors, and users drop them for their size.
        c = sparse.csr_matrix((adata.n_obs, len(results)))
    else:
        c = _stored(adata.obsm, "obsm", f"{oasis_key}_c")
    return stats.OasisTables(results, c, f, np.where(np.isnan(f), -1, rows)), params


def _stored(slot: Any, slot_name: str, key: str) -> Any:
    if key not in slot:
        raise KeyError(f"adata.{slot_name}[{key!r}] is missing. Run countwise.tl.oasis_test again.")
    return slot[key]


def _outputs(found: stats.OasisAggregate, key: str, entry: dict[str, Any]) -> Outputs:
    entry |= {"tables": np.array(found.tables, object), "spectrum": found.spectrum}
    return Outputs(found.embedding, obsm={f"X_{key}": found.embedding}, varm={key: found.loadings}, uns={key: entry})
