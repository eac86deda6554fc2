"""OASIS tests of one table or many."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import GroupingRule, OasisMethod, OasisNull
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    optional_labels,
    read_column,
    read_labels,
    read_mask,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def oasis_test(
    adata: AnnData,
    *,
    table_key: Column | None = None,
    within: Column | None = None,
    groupby: Column | None = None,
    contrast: GroupingRule = "fixed",
    method: OasisMethod = "opt",
    null: OasisNull = "multinomial",
    alpha0: float | None = None,
    n_splits: int = 5,
    train_fraction: float = 0.25,
    n_restarts: int = 10,
    max_enumerated: int = 10,
    correction: Correction = "by",
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "oasis",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Test whether samples share a composition, in one table or many, and say how they differ.

    Each table's counts are split at random. Feature weights f in [0, 1] and a sample contrast c of length 1 are
    chosen on one part. On the other, with :math:`n_i` the total of sample *i* and :math:`\mu_i` its mean of f,

    .. math:: S = \sum_i c_i \sqrt{n_i} (\mu_i - \bar\mu), \qquad p \le 2 \exp(-2 S^2 / (1 - \gamma)),

    at any depth (see :func:`countwise.stats.oasis_statistic`). The best of ``n_splits`` bounds is multiplied by
    ``n_splits``. A table with one sample, one feature or no counts gets p = 1.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array. Each table, but not the matrix, must fit in memory.
    table_key
        Column of ``var`` that groups features into tables: targets by anchor, exons by gene. Features with a
        missing value are in no table. By default all features form one table, named ``"all"``.
    within
        Column of ``obs``; each of its groups is tested on its own. Together with ``table_key``, there is a table
        for every pair, named ``"<group>|<table>"``.
    groupby
        Column of ``obs`` that the contrast must follow: labels, or numbers such as time. Samples where it is
        missing are left out. Numbered groups must be categorical, or they are read as a trend.
    contrast
        With ``groupby``: ``"fixed"`` pools each group, or follows the numbers linearly. ``"signs"`` keeps only
        the sign of that contrast, and learns a weight for each sample.
    method
        ``"opt"`` minimises the bound, with f in {0, 1}. ``"asymptotic"`` minimises the asymptotic p-value, with
        f an eigenvector. ``"rand"`` makes no split, and tries ``n_restarts`` random f with 50 random c.
    null
        ``"multinomial"`` allows only sampling noise. ``"dm"`` also allows Dirichlet-multinomial overdispersion:
        use it, with ``groupby``, for biological replicates. Unless ``alpha0`` is given, a table must then also pass the
        test of :func:`dm_regression`, which measures each feature's variance between the replicates.
    alpha0
        The concentration under ``null="dm"``. By default it is fitted for each table.
    n_splits
        The number of random splits.
    train_fraction
        The share of the counts on which f and c are chosen.
    n_restarts
        Random starts of the search for f. The rounded eigenvector is one more.
    max_enumerated
        In a table with at most this many features, every f is tried instead. 0 switches that off.
    correction
        Across tables: ``"by"`` (Benjamini-Yekutieli, for any dependence), ``"bh"`` or ``"bonferroni"``.
    rng
        Seed of the splits and the starts; anything that :func:`numpy.random.default_rng` takes.

    Returns
    -------
    AnnData | None
        Writes:

        ``uns[key_added]["results"]``
            A row for each table. From held-out counts: ``pvalue`` (the bound), ``pvalue_adj``, ``pvalue_asymptotic``,
            ``statistic`` and ``effect_size``. From the whole table: ``n_counts``, ``n_samples`` and ``n_features``
            (those with counts), ``chi2_pvalue`` and ``alpha0``. The unadjusted p-values have ``neg_log10_`` twins.
        ``obsm[key_added + "_c"]``
            c, refitted on the whole table: samples x tables in the order of those rows, as float32. It is CSR when it
            is mostly 0 and would pass 512 MB.
        ``var[key_added + "_f"]``
            f, refitted likewise; NaN for a feature in no table. A table's most abundant feature has the low f; with
            ``groupby``, c rises with the order of the groups or with the covariate instead. With ``within``, f is in
            ``varm``, with a column for each of ``uns[key_added]["groups"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_strains()
    >>> cw.tl.oasis_test(adata, table_key="anchor")
    >>> results = adata.uns["oasis"]["results"]
    >>> len(results), int((results["pvalue_adj"] < 0.05).sum())
    (200, 60)
    """
    options: dict[str, Any] = {
        "method": method,
        "null": null,
        "alpha0": alpha0,
        "contrast": contrast,
        "n_splits": n_splits,
        "train_fraction": train_fraction,
        "n_restarts": n_restarts,
        "max_enumerated": max_enumerated,
        "correction": correction,
        "rng": rng,
    }
    found = stats.oasis_tables(
        read_matrix(adata, "oasis_test", layer=layer, n_jobs=n_jobs),
        None if table_key is None else read_labels(adata, "var", table_key, "table_key"),
        within=optional_labels(adata, within, "within"),
        groupby=None if groupby is None else read_column(adata, "obs", groupby, "groupby"),
        mask=read_mask(adata, mask_var),
        **options,
    )
    params = {"table_key": table_key, "within": within, "groupby": groupby, "layer": layer, "mask_var": mask_var}
    fields = {} if found.groups is None else {"groups": np.array(found.groups, object)}
    return Outputs(
        found.results,
        uns={key_added: record("tl.oasis_test", params | options, results=found.results, **fields)},
        obsm={f"{key_added}_c": found.c},
        var={f"{key_added}_f": found.f if within is None else None},
        varm={f"{key_added}_f": None if within is None else found.f},
    )
