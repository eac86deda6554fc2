"""Residuals of the Dirichlet-tree multinomial."""

from __future__ import annotations

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from scipy import sparse

from .. import stats
from .._core.arrays import FloatType
from .._core.checks import check_float_type
from .._core.design.choices import Concentration, TreeSource
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    in_memory,
    read_matrix,
    record,
    shared_arguments,
)
from .._slots.fits import find_tree_fit

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


@shared_arguments("obsm")
def dtm_residuals(
    adata: AnnData,
    tree: stats.Tree | TreeSource | None = None,
    *,
    layer: str | None = None,
    use: Use = None,
    concentration: Concentration = "node",
    alpha0: ArrayLike | None = None,
    taxonomy_key: Column | Sequence[Column] | None = None,
    fit_from: AnnData | None = None,
    dtype: FloatType = "float32",
    out: Out = False,
    key_added: str = "dtm_residuals",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Normalise counts to sparse residuals on the branches of a tree over the features.

    Each internal node divides its counts among its children as a Dirichlet-multinomial. Where :math:`x` of a
    sample's :math:`N` counts at a node take a branch whose pooled share is :math:`\pi`:

    .. math:: c = \sum_{m < x} \log \frac{\alpha_0 x / N + m}{\alpha_0 \pi + m}, \qquad
              d = \operatorname{sign}(c) \sqrt{|c|}

    Parameters
    ----------
    adata
        Raw counts, in memory.
    tree
        A :class:`~countwise.stats.Tree`, Newick text or a scikit-bio tree, whose tips are matched to ``var_names``;
        a ``var`` column of lineages, or a list of ``var`` columns of ranks; or a scipy linkage of the features.
        Tips with no feature are pruned, and nodes with one child removed. Not needed with ``fit_from``.
    concentration
        Estimate one concentration for each ``"node"``, for each ``"depth"``, or one ``"global"`` for all.
    alpha0
        Use these concentrations instead: one number, or one for each row of the table ``nodes``.
    taxonomy_key
        A ``var`` column of lineages, or columns of ranks. Each branch is labelled with the lowest taxon that holds
        all its leaves. By default the labels are the tree's own.
    fit_from
        Apply the tree and fit stored in this AnnData instead of fitting. Features are matched by name; those that
        ``adata`` lacks count as zero, so the columns of both results agree.
        A residual passes the largest of the fitted samples only as far as it
        does at ``alpha0_cautious``, which is below ``alpha0`` where few samples support the estimate.
    out
        ``True`` returns the residuals and writes nothing.
        ``"obsm.<name>"`` is the place for the residuals; the other outputs take the same name.

    Returns
    -------
    AnnData | None
        Writes the residuals to ``obsm[key_added]`` (CSR, samples x branches), and ``uns[key_added]`` with:

        ``branches``
            A row for each column of the residuals: ``parent`` and ``child`` (node numbers), ``depth`` (the parent's),
            ``n_leaves``, ``taxon`` (the smallest named clade that holds the branch, or empty), ``name`` (the child's
            label in the tree), ``length``, ``n_counts``, ``pi`` and ``largest_residual``.
            :meth:`Tree.from_branches <countwise.stats.Tree.from_branches>` recovers the tree, whose
            ``leaves_under(child)`` lists a branch's leaves.
        ``nodes``
            A row for each internal node, indexed by its number: ``depth``, ``n_children``, ``n_leaves``, ``taxon``,
            ``n_counts``, ``alpha0``, ``informative`` and ``alpha0_cautious``.
        ``log_likelihood``
            That of the fitted counts, with the multinomial coefficients.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_tree(n_samples=300, n_features=8, alpha0=20)
    >>> cw.pp.dtm_residuals(adata, adata.uns["tree"], concentration="global")
    >>> adata.obsm["dtm_residuals"].shape
    (300, 14)
    >>> bool(18 < adata.uns["dtm_residuals"]["nodes"].loc[0, "alpha0"] < 22)
    True
    """
    float_type = check_float_type(dtype)
    counts = read_matrix(adata, "dtm_residuals", layer=layer, n_jobs=n_jobs)
    features = in_memory(adata.var)
    if fit_from is not None:
        if alpha0 is not None or concentration != "node" or taxonomy_key is not None:
            raise ValueError("fit_from applies a stored fit, so it takes no alpha0, concentration or taxonomy_key.")
        stored = find_tree_fit(fit_from, key_added, "pp.dtm_residuals", nodes="nodes", columns="branches")
        no_samples = sparse.csr_matrix((0, len(stored["branches"])))
        reference = stats.TreeFit(no_samples, stored["branches"], stored["nodes"], stored["log_likelihood"])
        fit = reference.apply(counts, features=features, tree=tree, dtype=dtype)
        concentration = stored["params"]["concentration"]
    elif tree is None:
        raise TypeError("dtm_residuals needs a tree, such as countwise.io.read_newick(path), or fit_from.")
    else:
        fit = stats.fit_tree(
            counts,
            tree,
            features=features,
            concentration=concentration,
            alpha0=alpha0,
            taxonomy_key=taxonomy_key,
            dtype=dtype,
        )
    params = {
        "layer": layer,
        "concentration": concentration,
        "alpha0": alpha0,
        "taxonomy_key": taxonomy_key,
        "fit_from": fit_from is not None,
        "dtype": float_type.name,
    }
    entry = record(
        "pp.dtm_residuals", params, log_likelihood=fit.log_likelihood, nodes=fit.nodes, branches=fit.branches
    )
    return Outputs(fit.residuals, obsm={key_added: fit.residuals}, uns={key_added: entry})
