"""Which null predicts held-out counts best."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import stats
from .._core.arrays import Seed
from .._core.design.choices import Concentration, HoldOut, TreeSource
from .._slots import (
    Mask,
    Out,
    Outputs,
    Use,
    in_memory,
    read_mask,
    read_matrix,
    record,
    shared_arguments,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def compare_nulls(
    adata: AnnData,
    *,
    tree: stats.Tree | TreeSource | None = None,
    concentration: Concentration = "node",
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    hold_out: HoldOut = "samples",
    test_fraction: float = 0.2,
    n_splits: int = 3,
    rng: Seed = 0,
    out: Out = False,
    key_added: str = "compare_nulls",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Compare null models by their held-out log-likelihood per count; higher is better.

    The nulls are ``"multinomial"``, ``"dm"`` (Dirichlet-multinomial at the pooled composition), ``"dm_joint"``
    (composition fitted too) and ``"negative_binomial"`` (independent features with mean :math:`n_i \pi_j` and a size
    each). All are fitted and scored on the same splits, given each sample's total (for the negative binomial, the
    total's own probability is approximated by its moments). Features with no counts are dropped first; one that only
    the training part lacks gets half a count.

    Parameters
    ----------
    adata
        Raw counts, in memory.
    tree
        Also score the Dirichlet-tree multinomial on this tree, as the null ``"tree"``. It may have any form that
        :func:`~countwise.pp.dtm_residuals` takes.
    concentration
        For the tree: one concentration for each ``"node"``, for each ``"depth"``, or one ``"global"`` for all.
        Held-out samples are scored at ``alpha0_cautious``, as :func:`~countwise.pp.dtm_residuals` stores it.
    hold_out
        ``"samples"`` tests on whole samples. ``"counts"`` thins every sample, for studies with few of them.
    test_fraction
        The share of samples or counts that is held out.
    n_splits
        How many random splits to average.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``. Its ``results`` have a row for each null: ``log_likelihood_per_count`` and
        ``gain_per_count`` over the multinomial (means over the splits, in nats), and the gain's range from
        ``gain_min`` to ``gain_max``. ``splits`` has a row for each split and null; ``best`` names the winner.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.compare_nulls(adata)
    >>> gain = adata.uns["compare_nulls"]["results"]["gain_per_count"]
    >>> bool(gain["dm"] > gain["multinomial"])
    True
    """
    counts = read_matrix(adata, "compare_nulls", layer=layer, n_jobs=n_jobs)
    splitting: dict[str, Any] = {"hold_out": hold_out, "test_fraction": test_fraction, "n_splits": n_splits, "rng": rng}
    comparison = stats.compare_nulls(
        counts,
        tree=tree,
        features=in_memory(adata.var),
        concentration=concentration,
        mask=read_mask(adata, mask_var),
        **splitting,
    )
    params = {
        "tree": tree is not None,
        "concentration": concentration,
        "layer": layer,
        "mask_var": mask_var,
    } | splitting
    entry = record("tl.compare_nulls", params, **vars(comparison))
    return Outputs(comparison.results, uns={key_added: entry})
