"""The test of an AnnData's whole table against each term of a design."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import stats
from .._core.arrays import Seed
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    Use,
    in_memory,
    optional_labels,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
)
from ._regression import read_normalize

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def global_test(
    adata: AnnData,
    design: str,
    *,
    sample_key: Column | None = None,
    within: Column | None = None,
    normalize: Column | ArrayLike = "robust",
    min_counts: int = 20,
    n_perms: int = 999,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "global_test",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    """Test whether the table as a whole follows each term of a design, and measure how much of it does.

    This is the question of PERMANOVA, asked of the model of :func:`dm_regression`. Each feature is fitted without the
    term, and its scores are standardised, so that every feature counts alike. The term's share of their variance is
    its R². The test permutes the term among the replicates, or among whole subjects; a term that varies within subjects
    has its sign flipped in each. It uses only what different subjects share, so a group that merely varies more is no
    discovery. It weights the features in three ways, for many small changes, for a few large ones and for those of the
    dominant features, and the p-value is that of the strongest.

    Parameters
    ----------
    adata
        Raw counts, samples or cells x features.
    design
        A formula on the columns of ``obs``, as in :func:`dm_regression`, with ``(1 | subject)`` for repeated samples.
        Each term is tested given all others but the interactions that contain it, so their order does not matter.
    sample_key
        The column of ``obs`` that names each row's donor or sample, by which rows are summed. As a term of the design
        it is adjusted for, and not tested.
    within
        A column of ``obs``, such as the cell type. Each of its groups is tested on its own.
    normalize
        The library sizes, as in :func:`dm_regression`.
    min_counts
        A feature with fewer counts in all is left out. Lower it for a very sparse table.
    n_perms
        The number of relabellings. The smallest p-value is 1 / (``n_perms`` + 1).

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each ``term`` and group of ``within``. ``r_squared`` is the term's share of the variance that the
            other terms leave; by chance alone, independent replicates give about ``df / (df + residual_df)``.
            ``statistic`` is the pseudo-F of that share. There are ``pvalue``, ``neg_log10_pvalue`` and ``pvalue_adj``,
            which is Benjamini and Hochberg's over the groups of ``within``, for each term apart.
            ``n_replicates`` and ``n_features`` say what was used.
        ``skipped``
            The terms and groups that could not be tested, each with its ``reason``.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((16, 200), 100.0)
    >>> means[8:, :30] *= 1.5
    >>> adata = ad.AnnData(np.random.default_rng(0).negative_binomial(10, 10 / (10 + means)))
    >>> adata.obs["sex"] = list("fm") * 8
    >>> adata.obs["diet"] = ["lean"] * 8 + ["rich"] * 8
    >>> found = cw.tl.global_test(adata, "~ sex + diet", out=True)
    >>> found["term"][found["pvalue"] < 0.01].tolist()
    ['diet']
    """
    matrix = read_matrix(adata, "global_test", layer=layer, n_jobs=n_jobs)
    in_use = read_mask(adata, mask_var)
    found = stats.global_test(
        restrict(matrix, in_use),
        design,
        covariates=in_memory(adata.obs),
        samples=optional_labels(adata, sample_key, "sample_key"),
        within=optional_labels(adata, within, "within"),
        normalize=read_normalize(adata, normalize, in_use),
        min_counts=min_counts,
        n_perms=n_perms,
        rng=rng,
    )
    params = {
        "design": design,
        "sample_key": sample_key,
        "within": within,
        "normalize": "<table>" if np.ndim(normalize) == 2 else normalize,
        "min_counts": min_counts,
        "n_perms": n_perms,
        "layer": layer,
        "mask_var": mask_var,
        "rng": rng,
    }
    entry = record("tl.global_test", params, results=found.results, skipped=found.skipped)
    return Outputs(found.results, uns={key_added: entry})
