"""Differential expression between groups of an AnnData."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .. import _slots
from .._core.labels import Labels
from .._core.pvalues import Correction
from ..stats._dm_test.compare import Null, compare_groups
from ._rank_layout import named_groups, tabulate

if TYPE_CHECKING:
    from anndata import AnnData


def dm_test(
    adata: AnnData,
    groupby: str,
    *,
    groups: Any = "all",
    reference: Any = "rest",
    sample_key: str | None = None,
    null: Null = "permutation",
    min_counts: int = 20,
    alpha0: float | None = None,
    correction: Correction = "bh",
    layer: str | None = None,
    use: Any = None,
    mask_var: Any = None,
    key_added: str = "dm_test",
    copy: bool = False,
    n_jobs: int | None = None,
) -> AnnData | None:
    r"""Find the features whose share of the counts differs between groups, whatever the groups' depths.

    A Dirichlet-multinomial null with :math:`b_j = \alpha_0 \pi_j` is fitted to the samples compared. With
    :math:`g_{ij} = \psi(x_{ij} + b_j) - \psi(b_j)` and :math:`w_i = \psi(n_i + \alpha_0) - \psi(\alpha_0)`, the score
    of feature :math:`j` for group :math:`A` is

    .. math:: T_j = \sum_{i \in A} (g_{ij} - k_j w_i), \qquad k_j = \sum_i g_{ij} \Big/ \sum_i w_i

    Where depths exceed :math:`\alpha_0`, or differ enough between the groups to bias that score, :math:`g_{ij} / w_i`
    is the plain share :math:`x_{ij} / n_i`.

    The p-value comes from the first three moments of the permutation distribution, or from the whole of it for up
    to 24 paired replicates. Nothing is drawn at random. The counts may be backed by a file or be a Dask array:
    they are read twice, or once with ``sample_key``.

    Parameters
    ----------
    adata
        Raw counts, samples x features.
    groupby
        The column of ``obs`` that holds the groups. Samples with no label, or no counts, are left out.
    groups
        The group or groups to test, or ``"all"``.
    reference
        The group to compare each with, or ``"rest"`` for all other groups together.
    sample_key
        The column of ``obs`` that names each cell's donor or replicate. Cells are summed to one replicate for each
        sample and side of the comparison. A sample that is on both sides is compared with itself. Use it to compare
        conditions: the cells of one donor are not replicates.
    null
        ``"permutation"`` is the test above. ``"dm"`` and ``"multinomial"`` compare log mean compositions using the
        variance of that model; they ignore pairing, and report false discoveries on real data.
    min_counts
        Features with fewer counts on the two sides together are not tested. They get p = 1 and are left out of
        the correction.
    alpha0
        Use this concentration instead of estimating it. ``inf`` is the multinomial.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested features of each group.
    layer
        Read ``adata.layers[layer]`` instead of ``X``.
    use
        The same in scanpy 1.13's spelling: ``"X"``, ``"layers.counts"`` or an ``anndata.acc`` accessor.
    mask_var
        A boolean array or ``var`` column: use these features only, for the samples' depths too. To test a few
        genes against the whole depth, test all and filter the results.
    key_added
        Where in ``uns`` to store the result.
    copy
        Work on and return a copy.
    n_jobs
        Threads; ``None`` is every core the process may use.

    Returns
    -------
    ``None``, or the copy. ``uns[key_added]`` holds:

    ``results``
        A row for each group and feature, by falling ``score`` within a group: ``group``, ``feature``, ``score``
        (the statistic in standard deviations), ``log2_fold_change`` (shrunk), ``log2_fold_change_pooled`` (not
        shrunk), ``pvalue``, ``pvalue_adj``, ``neg_log10_pvalue``, ``tested``, ``n_counts``, ``fraction_group`` and
        ``fraction_reference`` (of samples with a count).
    ``comparisons``
        A row for each group: ``n_group``, ``n_reference``, ``n_pairs``, ``n_tested``, ``alpha0``,
        ``linear_score`` and ``min_pvalue``.
    ``names``, ``scores``, ``logfoldchanges``, ``pvals``, ``pvals_adj``
        The same results for ``scanpy.get.rank_genes_groups_df`` and the ``rank_genes_groups`` plots: pass them
        ``key="dm_test"``.

    Those plots need labels that are text. Numeric or boolean ones are copied as text to
    ``obs[key_added + "_groups"]``, which ``params["groupby"]`` then names.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> adata.uns["dm_test"]["names"]["CD19+ B"][:2].tolist()
    ['CD79A', 'CD79B']
    """
    matrix = _slots.read_matrix(adata, "dm_test", layer=layer, use=use, n_jobs=n_jobs)
    labels = _slots.read_labels(adata, "obs", groupby, "groupby")
    samples = None if sample_key is None else _slots.read_labels(adata, "obs", sample_key, "sample_key")
    mask = _slots.read_mask(adata, mask_var)
    targets, baseline = _choose(labels, groups, reference)
    options: dict[str, Any] = {"null": null, "min_counts": min_counts, "alpha0": alpha0, "correction": correction}
    tests = compare_groups(_slots.restrict(matrix, mask), labels, targets, baseline, samples=samples, **options)
    column, named = f"{key_added}_groups", named_groups(_slots.read_column(adata, "obs", groupby, "groupby"), labels)
    params = {
        "groupby": groupby if named is None else column,
        "groups": [test.group for test in tests],
        "reference": "rest" if baseline is None else labels.names[baseline],
        "sample_key": sample_key,
        "layer": _slots.resolve_layer(layer, use),
        "mask_var": mask_var,
        **options,
        # scanpy's readers look these two up.
        "method": "dm_test",
        "use_raw": False,
    }
    entry = _slots.record("tl.dm_test", params, **tabulate(tests, adata.var_names[mask]))
    return _slots.write(
        adata, copy=copy, uns={key_added: entry}, obs={} if groupby == column and named is None else {column: named}
    )


def _choose(labels: Labels, groups: Any, reference: Any) -> tuple[list[int], int | None]:
    """Return the codes of the groups to test, and of the reference unless it is the rest."""
    if len(labels.names) < 2:
        raise ValueError(f"dm_test needs two groups, but {labels.source} holds only {labels.names[0]!r}.")
    baseline = None if isinstance(reference, str) and reference == "rest" else labels.code(reference, "reference")
    if isinstance(groups, str) and groups == "all":
        named = list(range(len(labels.names)))
    else:
        several = isinstance(groups, Iterable) and not isinstance(groups, str)
        named = [labels.code(group, "groups") for group in (groups if several else [groups])]
    targets = [code for code in dict.fromkeys(named) if code != baseline]
    if not targets:
        raise ValueError(f"groups={groups!r} leaves no group to compare with reference={reference!r}.")
    if any(not labels.names[code] for code in targets):
        raise ValueError(
            f"A group of {labels.source} is named by the empty string, which scanpy's layout cannot hold. "
            "Rename it, or make those labels missing."
        )
    return targets, baseline
