"""Differential expression between groups of an AnnData."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import stats
from .._core.design.choices import DMTestNull, Group, Groups
from .._core.design.comparisons import REST
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Place,
    StandIn,
    Use,
    optional_labels,
    read_column,
    read_labels,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
    was_written,
)
from ._rank_layout import named_groups, rank_layout

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def dm_test(
    adata: AnnData,
    groupby: Column,
    *,
    groups: Groups = "all",
    reference: Group = REST,
    sample_key: Column | None = None,
    paired: bool | None = None,
    within: Column | None = None,
    batch_key: Column | None = None,
    null: DMTestNull = "permutation",
    min_counts: int = 20,
    alpha0: float | None = None,
    correction: Correction = "bh",
    compact: bool = False,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "dm_test",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Find the features whose share of the counts differs between groups, whatever the groups' depths.

    A count :math:`x` of a sample's :math:`n` is scored by the chance that its feature would be seen in :math:`m`
    of those counts,

    .. math:: g = 1 - \binom{n - x}{m} \Big/ \binom{n}{m},

    whose mean does not depend on the depth :math:`n`. Each feature has its own :math:`m`, at which the score is
    bounded like a rank. The statistic is the difference between the two sides' mean scores.

    The p-value comes from the first three moments of the permutation distribution, or from the whole of it for up
    to 24 paired replicates. Nothing is drawn at random. The counts may be backed by a file or be a Dask array:
    they are read twice, once with ``sample_key``, and three to six times with ``batch_key``.

    Parameters
    ----------
    adata
        Raw counts, samples x features.
    groupby
        The column of ``obs`` that holds the groups. Samples with no label, or no counts, are left out.
    groups
        The group or groups to test, or ``"all"``.
    reference
        The group to compare each with, or by default all other groups together. If a group is named ``"rest"``,
        passing ``"rest"`` means that group, and ``None`` all others.
    sample_key
        The column of ``obs`` that names each cell's donor or replicate. Cells are summed to one replicate for each
        sample and side of the comparison. Use it to compare conditions: the cells of one donor are not replicates.
    paired
        By default a sample that is on both sides is compared with itself, and the others with one another. ``True``
        requires every sample on both sides, and ``False`` ignores the pairing.
    within
        A column of ``obs``, such as the cell type. The comparisons are made, and corrected, inside each of its
        groups. One that cannot be made is logged and skipped.
    batch_key
        A column of ``obs``, such as the lane or the replicate of a screen. Cells are compared only within their batch,
        and the batches add up to one test and one fold change. A comparison leaves out the batches that lack one of
        its sides, and is logged and skipped if all do. Not with ``sample_key`` or another ``null``.
    null
        ``"permutation"`` is the test above. ``"dm"`` and ``"multinomial"`` compare log mean compositions using the
        variance of that model; they ignore pairing, and report false discoveries on real data.
    min_counts
        Features with fewer counts on the two sides together are not tested. They get p = 1 and are left out of
        the correction.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested features of each group.
    compact
        Store under half as much, for screens with many groups: no layout for scanpy's readers, and single precision in
        every column of floats but ``pvalue`` and ``pvalue_adj``. countwise's own tables and plots work as before.
    mask, mask_var
        A boolean array or ``var`` column: use these features only, for the samples' depths too. To test a few
        genes against the whole depth, test all and filter the results.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each comparison and feature, by falling ``score`` within a comparison: ``within`` (if given),
            ``group``, ``feature``, ``score`` (the statistic in standard deviations), ``log2_fold_change`` (shrunk by
            the fitted concentration, whatever the evidence), ``log2_fold_change_pooled`` (not shrunk), ``pvalue``,
            ``pvalue_adj``, ``neg_log10_pvalue``, ``tested``, ``n_counts``, and ``fraction_group`` and
            ``fraction_reference`` (of the samples that have a count).
        ``comparisons``
            A row for each comparison: ``n_group``, ``n_reference`` and ``n_pairs`` (of cells, or of replicates),
            ``n_tested``, ``alpha0``, and ``min_pvalue``, the least that the design allows. ``linear_score`` is always
            false, and is kept for programs that read it.
        ``skipped``
            With ``within`` or ``batch_key``, the comparisons that could not be made, each with its ``reason``.
        ``names``, ``scores``, ``logfoldchanges``, ``pvals``, ``pvals_adj``
            Unless ``compact``, the same results, with the pooled fold change, for ``scanpy.get.rank_genes_groups_df``
            and the ``rank_genes_groups`` plots: pass them ``key="dm_test"``. With ``within``, a comparison is named
            ``"<within>|<group>"``. A file cannot describe this layout for 1,000 comparisons or more, or for somewhat
            fewer with long names. It then works in memory, and is saved as a note.

        Plots need a column that holds these names as text. If ``groupby`` does not, it is written to
        ``obs[key_added + "_groups"]``, with a further ``_`` if that is taken. ``params["groupby"]`` then names it.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> adata.uns["dm_test"]["names"]["CD19+ B"][:2].tolist()
    ['CD79A', 'MS4A1']
    """
    matrix = read_matrix(adata, "dm_test", layer=layer, n_jobs=n_jobs)
    labels = read_labels(adata, "obs", groupby, "groupby")
    strata = optional_labels(adata, within, "within")
    named = named_groups(read_column(adata, "obs", groupby, "groupby"), labels, strata)
    options: dict[str, Any] = {"null": null, "min_counts": min_counts, "alpha0": alpha0, "correction": correction}
    found = stats.dm_test(
        restrict(matrix, read_mask(adata, mask_var)),
        labels,
        groups=groups,
        reference=reference,
        samples=optional_labels(adata, sample_key, "sample_key"),
        paired=paired,
        within=strata,
        batch=optional_labels(adata, batch_key, "batch_key"),
        **options,
    )
    reads = (groupby, sample_key, within, batch_key)
    column = _free_column(adata, key_added, reads)
    compared = list(found.comparisons.index)
    params = {
        "groupby": groupby if named is None else column,
        "groups": compared,
        "reference": "rest" if found.reference is None else found.reference,
        "against_all_others": found.reference is None,
        "sample_key": sample_key,
        "paired": paired,
        "within": within,
        "batch_key": batch_key,
        "layer": layer,
        "mask_var": mask_var,
        **options,
        "compact": bool(compact),
        # scanpy's readers look these two up.
        "method": "dm_test",
        "use_raw": isinstance(adata, StandIn) and adata.place.slot == "raw",
    }
    results = _in_single_precision(found.results) if compact else found.results
    tables = {"results": results, "comparisons": found.comparisons}
    if within is not None or batch_key is not None:
        tables["skipped"] = found.skipped
    layout = {} if compact else rank_layout(results, compared)
    entry = record("tl.dm_test", params, **layout, **tables)
    if column in reads:
        if named is not None:
            raise ValueError(f"key_added={key_added!r} would overwrite adata.obs[{column!r}]. Choose another name.")
        # An earlier call's column is written again, so that it stays this result's own.
        named = adata.obs[column].array if _is_own(adata, key_added, column) else None
    is_users = column in reads and named is None
    return Outputs(results, uns={key_added: entry}, obs={} if is_users else {column: named})


def _is_own(adata: AnnData, key: str, column: str) -> bool:
    return was_written(adata, key, Place("obs", column)) and adata.uns[key]["params"].get("groupby") == column


def _free_column(adata: AnnData, key: str, reads: tuple[str | None, ...]) -> str:
    """Name the column of ``obs`` for the groups as text, so that it replaces none of the user's."""
    column = f"{key}_groups"
    while column in adata.obs and column not in reads and not _is_own(adata, key, column):
        column += "_"
    return column


def _in_single_precision(results: pd.DataFrame) -> pd.DataFrame:
    """Narrow the columns of floats, but for the p-values, which single precision would round to 0 below 1e-45."""
    floats = results.select_dtypes(np.float64).columns.drop(["pvalue", "pvalue_adj"])
    return results.astype(dict.fromkeys(floats, np.float32))
