"""The V test of an AnnData's samples, all together or cluster by cluster."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import stats
from .._core.arrays import Ints, Seed
from .._core.checks import check_integer, listing
from .._core.design.choices import VTestMethod
from .._core.engine.matrix import Matrix
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    locate,
    optional_labels,
    read_labels,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
    stored_embedding,
)

if TYPE_CHECKING:
    from anndata import AnnData

_CALLER = "exchangeability_test"


@shared_arguments("uns")
def exchangeability_test(
    adata: AnnData,
    *,
    within: Column | None = None,
    block_key: Column | None = None,
    power: float = 2,
    method: VTestMethod = "auto",
    n_perms: int = 1000,
    unbiased: bool = False,
    correction: Correction = "bh",
    layer: str | None = None,
    use: Use = None,
    use_rep: str | None = None,
    n_comps: int | None = None,
    mask: Mask = None,
    mask_var: Mask = None,
    max_hours: float = 1.0,
    out: Out = False,
    key_added: str = "exchangeability",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Test whether samples, or those of each cluster, have any structure left: the V test.

    V is the variance of the distances :math:`\sum_p |x_{ip} - x_{jp}|^\text{power}` between samples, divided by
    the number of features. It is compared with its values when each feature, or block, is permuted on its own.
    A rejection means that the samples are not exchangeable *or* that the blocks depend on each other. Differences
    in depth alone make raw counts reject, and often normalised ones too.

    Parameters
    ----------
    adata
        Samples x features, with any finite values. The ``"chi2"`` and ``"normal"`` nulls at power 2 also run on
        backed files and Dask arrays.
    within
        A column of ``obs``: test each of its groups. Samples with a missing label are left out.
    block_key
        A column of ``var``. Features with the same label may depend on each other and are permuted together.
        Features with a missing label are left out.
    power
        Any exponent above 0; no root is taken. On 0/1 data every power gives the Hamming distance.
    method
        The null: ``"auto"``, ``"permutation"``, ``"chi2"``, ``"normal"`` or ``"bootstrap"``, as in
        :func:`countwise.stats.v_test`. ``"auto"`` chooses for each group.
    n_perms
        The number of permutations or bootstrap samples, R.
    unbiased
        Report #{V* > V} / R, which can be 0, instead of the valid p-value (1 + #{V* >= V}) / (R + 1).
    correction
        Across groups: ``"bh"`` (Benjamini-Hochberg), ``"by"`` (Benjamini-Yekutieli) or ``"bonferroni"``.
    layer
        Read this layer, such as ``"dm_scores"``, instead of ``X``.
    use_rep
        Read ``obsm[use_rep]``, such as ``"X_pca"``, instead. Its columns are then the features.
    n_comps
        Use only this many leading columns of ``use_rep``.
    mask, mask_var
        A boolean array, or a column of ``var``, that selects the features.
    max_hours
        Refuse a test of more operations than this many hours hold, at 1e9 a second.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each group, or the one row ``"all"``: ``statistic`` (V), ``pvalue``, ``pvalue_adj``,
            ``neg_log10_pvalue``, ``method`` (the null that was used), ``null_mean`` and ``null_sd`` (the exact moments
            of V under permutation), ``z_score`` (V in those units), ``n_samples``, and ``n_blocks`` (those that vary).
            A group with too few samples, or under two blocks that vary, has ``n_blocks`` below 2 and p = 1, and is left
            out of the correction.
        ``null_probabilities``, ``null_edges``
            A histogram of V under the null for each row of the results, which :func:`countwise.pl.exchangeability`
            draws.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_scores(adata)
    >>> cw.tl.exchangeability_test(adata, layer="dm_scores", within="cell_type")
    >>> results = adata.uns["exchangeability"]["results"]
    >>> bool(results.loc["Dendritic", "pvalue_adj"] < 0.05)
    True
    """
    if use_rep is None:
        if n_comps is not None:
            raise ValueError(
                "n_comps counts the columns of use_rep: pass use_rep='X_pca' too, or select with mask_var."
            )
        matrix, blocks = _read_features(adata, layer, mask_var, block_key, n_jobs)
    else:
        others = {"layer": layer, "use": use, "mask_var": mask_var, "block_key": block_key}
        if given := [name for name, value in others.items() if value is not None]:
            raise ValueError(
                f"use_rep reads adata.obsm, to which {listing(given)} cannot apply. For blocks of its columns, "
                "call countwise.stats.v_test on the array."
            )
        matrix = _read_representation(adata, use_rep, n_comps, n_jobs)
        blocks = None
    found = stats.v_test_within(
        matrix,
        optional_labels(adata, within, "within"),
        blocks,
        power=power,
        method=method,
        n_perms=n_perms,
        unbiased=unbiased,
        correction=correction,
        max_hours=max_hours,
        rng=rng,
    )
    params = {
        "within": within,
        "block_key": block_key,
        "power": float(power),
        "method": method,
        "n_perms": n_perms,
        "unbiased": unbiased,
        "correction": correction,
        "layer": layer,
        "use_rep": use_rep,
        "n_comps": n_comps,
        "mask_var": mask_var,
        "rng": rng,
    }
    return Outputs(found.results, uns={key_added: record(f"tl.{_CALLER}", params, **vars(found))})


def _read_features(
    adata: AnnData, layer: str | None, mask_var: Any, block_key: str | None, n_jobs: int | None
) -> tuple[Matrix, Ints | None]:
    matrix = read_matrix(adata, _CALLER, layer=layer, n_jobs=n_jobs, domain="real")
    mask = read_mask(adata, mask_var)
    if block_key is None:
        return restrict(matrix, mask), None
    blocks = read_labels(adata, "var", block_key, "block_key").codes
    mask = mask & (blocks >= 0)
    if not mask.any():
        raise ValueError(f"None of the features that mask_var selects has a label in adata.var[{block_key!r}].")
    return restrict(matrix, mask), blocks[mask]


def _read_representation(adata: AnnData, key: str, n_comps: int | None, n_jobs: int | None) -> Matrix:
    width = np.shape(stored_embedding(adata, key))[-1]
    source, layer = locate(adata, _CALLER, None, f"obsm.{key}")
    matrix = read_matrix(source, _CALLER, layer=layer, n_jobs=n_jobs, domain="real")
    if n_comps is not None and check_integer("n_comps", n_comps, 2) > width:
        raise ValueError(f"n_comps={n_comps}, but adata.obsm[{key!r}] has only {width} columns.")
    return restrict(matrix, np.arange(width) < (n_comps or width))
