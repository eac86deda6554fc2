"""Clipper on two groups of an AnnData."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import (
    ClipperAnalysis,
    ClipperProcedure,
    ClipperScore,
    Group,
    Groups,
    Normalization,
    domain_of,
)
from .._core.design.comparisons import REST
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
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def clipper(
    adata: AnnData,
    groupby: Column,
    *,
    group: Group = None,
    groups: Groups = None,
    reference: Group = REST,
    within: Column | None = None,
    analysis: ClipperAnalysis = "differential",
    fdr: float = 0.05,
    normalize: Normalization = "tmm",
    sample_key: Column | None = None,
    paired: bool | None = None,
    region_key: Column | None = None,
    procedure: ClipperProcedure | None = None,
    score: ClipperScore | None = None,
    n_permutations: int | None = None,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "clipper",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Find the features that differ between two groups at a given FDR, without p-values.

    Works from 2 against 1 replicates (1 against 1 for enrichment) to millions of cells, in memory, backed or
    on Dask. Each feature gets a contrast score :math:`C_j`, and the cutoff is the smallest :math:`t` with

    .. math:: \frac{1 + \#\{j : C_j \le -t\}}{h \, \max(1, \#\{j : C_j \ge t\})} \le \text{fdr},

    where :math:`h` is the number of permutations, or 1 for BC. The guarantee assumes independent features and
    replicates. Correlated genes can break it. A condition that is deeper than the other is thinned before it is scored.

    Parameters
    ----------
    adata
        Raw counts, or any values with ``normalize=None``.
    groupby
        The ``obs`` column that holds the conditions.
    group
        The experimental condition.
    groups
        In place of ``group``: several conditions, or ``"all"``, each compared with the reference on its own.
    reference
        The background condition, or by default all other groups together. If a group is named ``"rest"``, passing
        ``"rest"`` means that group, and ``None`` all others.
    within
        An ``obs`` column, such as the cell type. The comparisons are made, each with its own cutoff, inside each of
        its groups. One that cannot be made is logged and skipped.
    analysis
        ``"differential"`` finds changes in either direction and needs at least 3 replicates in all.
        ``"enrichment"`` finds features that are higher in ``group``.
    fdr
        The target false discovery rate. BC and GZ find at least ``1 / (h * fdr)`` features, or none.
    normalize
        ``"tmm"``, ``"robust"`` or ``"total"`` scores ``log2(1 + count / size factor)``, with size factors from the
        trimmed mean of M-values, from the stable features as in :func:`dm_regression`, or from the totals; samples
        with no counts are left out. ``None`` scores the values as they are: negative ones are shifted, and NaN is
        left out of the means.
    sample_key
        An ``obs`` column of donors or libraries. The cells of each are summed, within each condition, to one
        replicate. Without it every row is a replicate, which cells of one donor are not.
    paired
        By default, as in :func:`dm_test`, the two replicates of a sample that is in both conditions only swap with
        each other, so that differences between donors or cell lines stay out of the scores; the other samples are
        permuted among themselves. ``True`` requires every sample in both, and ``False`` permutes all freely.
    region_key
        A ``var`` column that groups features into regions (positions by peak, guides by gene). Each region is
        scored by the median of its features and held to the same cutoff.
    procedure
        ``"bc"``, ``"gz"`` or ``"abh"``, as in :func:`countwise.stats.clipper`. The default is BC for enrichment
        with equal numbers of replicates, and otherwise GZ.
    score
        ``"minus"`` (the default for BC and aBH) or ``"max"`` (the default for GZ).
    n_permutations
        :math:`h`, for GZ; 1 by default. If fewer distinct permutations exist, all are used. Giving it selects GZ.
    mask, mask_var
        A boolean array or ``var`` column. The other features take no part, in the size factors either.
    rng
        Anything that :func:`numpy.random.default_rng` takes. All features share the permutations, so the
        discoveries move with it.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            Indexed by ``var_names``: ``score``, ``qvalue``, ``discovery``, ``log2_fold_change``, ``mean_group`` and
            ``mean_reference``, as :class:`countwise.stats.ClipperResult` defines them. A feature outside ``mask_var``
            has score 0, q-value 1, and NaN in the last three.
        ``regions``
            With ``region_key``, a row for each region: ``score``, ``qvalue``, ``discovery`` and ``n_features``.
        ``threshold``, ``note``
            The cutoff (``None`` if there is none, and for aBH), and why nothing was discovered (or empty).
        ``procedure``, ``score``, ``n_permutations``, ``n_group``, ``n_reference``, ``n_pairs``
            The variant that ran, and the numbers of replicates and of pairs.

        With ``groups`` or ``within``, ``results`` and ``regions`` have a row for each comparison and feature or
        region, named in the columns ``within``, ``group`` and ``feature`` or ``region``. The single values are then
        columns of ``comparisons``, and ``skipped`` lists what ``within`` left out.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((6, 1000), 100)
    >>> means[:3, :50] = 400
    >>> adata = ad.AnnData(np.random.default_rng(0).poisson(means))
    >>> adata.obs["condition"] = ["treated"] * 3 + ["control"] * 3
    >>> cw.tl.clipper(adata, "condition", group="treated", reference="control")
    >>> found = adata.uns["clipper"]["results"]["discovery"].to_numpy()
    >>> int(found[:50].sum()), int(found[50:].sum())
    (50, 4)
    """
    options: dict[str, Any] = {
        "analysis": analysis,
        "fdr": fdr,
        "normalize": normalize,
        "procedure": procedure,
        "score": score,
        "n_permutations": n_permutations,
    }
    found = stats.clipper_groups(
        read_matrix(adata, "clipper", layer=layer, n_jobs=n_jobs, domain=domain_of(normalize)),
        read_labels(adata, "obs", groupby, "groupby"),
        group=group,
        groups=groups,
        reference=reference,
        samples=optional_labels(adata, sample_key, "sample_key"),
        paired=paired,
        within=optional_labels(adata, within, "within"),
        regions=None if region_key is None else read_labels(adata, "var", region_key, "region_key"),
        mask=read_mask(adata, mask_var),
        rng=rng,
        **options,
    )
    fields: dict[str, Any] = {"results": found.results}
    if found.regions is not None:
        fields["regions"] = found.regions
    if groups is None and within is None:
        fields = {name: _by_name(table) for name, table in fields.items()} | _single_values(found.comparisons)
    else:
        fields["comparisons"] = found.comparisons
    if within is not None:
        fields["skipped"] = found.skipped
    params = {
        "groupby": groupby,
        "group": None if group is None else str(group),
        "groups": None if groups is None else found.groups,
        "reference": "rest" if found.reference is None else str(reference),
        "against_all_others": found.reference is None,
        "within": within,
        **options,
        "sample_key": sample_key,
        "paired": bool(found.comparisons["n_pairs"].any()),
        "region_key": region_key,
        "layer": layer,
        "mask_var": mask_var,
        "rng": rng,
    }
    return Outputs(fields["results"], uns={key_added: record("tl.clipper", params, **fields)})


def _by_name(table: pd.DataFrame) -> pd.DataFrame:
    """Index the table of a single comparison by its features or regions, which follow the column ``group``."""
    return table.iloc[:, 2:].set_axis(pd.Index(table.iloc[:, 1].to_numpy(str).tolist()))


def _single_values(comparisons: pd.DataFrame) -> dict[str, Any]:
    """Return the row of a single comparison as plain values."""
    values = {str(name): column.tolist()[0] for name, column in comparisons.items()}
    return values | {"threshold": None if np.isnan(values["threshold"]) else values["threshold"]}
