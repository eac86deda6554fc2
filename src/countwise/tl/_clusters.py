"""The test of an AnnData's clusters: which are real, and which belong together."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .. import stats
from .._core.arrays import Seed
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
    restrict,
    shared_arguments,
    stored_embedding,
)

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def cluster_test(
    adata: AnnData,
    groupby: Column,
    *,
    use_rep: str = "X_pca",
    sample_key: Column | None = None,
    level: float = 0.05,
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "cluster_test",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> Outputs:
    """Merge clusters into populations that gaps part from one another, and say which clusters are real.

    Neighbouring clusters are linked into a tree. For each link, held-out cells are placed along the direction that
    tells its two sides apart, and the link is cut if the cells between the sides are sparser than on both. What stays
    linked is a population. Each cluster then gets a verdict:

    ``"distinct"``
        It is a population of its own, or nine tenths of one, and a gap parts that from every neighbour.
    ``"graded"``
        No gap parts it from the rest of its population, but two halves of the genes agree on how it differs. It is a
        stretch of a continuum, or a type too close or too rare to show a gap.
    ``"unsupported"``
        Neither. Its population is real, but this part of it may be cut from noise.

    The test only merges, so start from too many clusters.

    Parameters
    ----------
    adata
        Raw counts: in memory, backed, or a Dask array. They are read once, for the reliabilities.
    groupby
        The column of ``obs`` that holds the clusters. Cells with no label are left out.
    use_rep
        The entry of ``obsm`` in which the gaps are looked for: the components that were clustered, after Harmony if
        you ran it. Do not use UMAP or t-SNE, which make gaps of their own.
    sample_key
        The column of ``obs`` that names each cell's donor or sample, to count those that support each population.
    level
        The chance of any false split that is allowed.
    rng
        Seed of the folds.

    Returns
    -------
    AnnData | None
        Writes ``obs[key_added]``, each cell's population, numbered from the largest. ``uns[key_added]`` has:

        ``results``
            A row for each ``cluster``, with its ``population``, ``verdict`` and ``n_cells``. ``pvalue`` and
            ``neg_log10_pvalue`` are those of its weakest gap, and are already corrected. ``reliability``, from 0 to 1,
            is against the rest of its population, or for a distinct cluster against its neighbours. It is NaN if it,
            or each of those, has under five cells. With ``sample_key``, ``n_samples`` and ``single_sample`` are its
            population's.
        ``populations``
            A row for each ``population``, with ``n_clusters`` and ``n_cells``. With ``sample_key``: ``n_samples``,
            those that have three of its cells and a fifth of the number that their size would give them;
            ``single_sample``, whether that is one; and ``top_sample`` with its ``top_sample_share`` of the cells.
        ``splits``
            A row for each split of the tree, from the root down, named by the ``cluster`` and the ``neighbor`` at which
            its two branches touch. It has their ``verdict``, ``pvalue``, ``neg_log10_pvalue`` and ``reliability``. The
            best window runs from ``window_start`` to ``window_stop``, and has ``density_ratio`` times the density of
            its thinner flank. These three are NaN if no window lies between the sides.
        ``histograms``, ``bin_edges``
            For each split, the held-out cells that :func:`countwise.pl.cluster_tree` draws.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.pp.dm_pca(adata)
    >>> cw.tl.cluster_test(adata, "cell_type")
    >>> results = adata.uns["cluster_test"]["results"].set_index("cluster")
    >>> results.loc["CD19+ B", "verdict"]
    'distinct'
    """
    if key_added == groupby and not out:
        raise ValueError(f"The populations would replace the clusters in adata.obs[{groupby!r}]. Set key_added.")
    matrix = read_matrix(adata, "cluster_test", layer=layer, n_jobs=n_jobs)
    found = stats.cluster_test(
        restrict(matrix, read_mask(adata, mask_var)),
        stored_embedding(adata, use_rep),
        read_labels(adata, "obs", groupby, "groupby"),
        samples=optional_labels(adata, sample_key, "sample_key"),
        level=level,
        rng=rng,
    )
    params = {
        "groupby": groupby,
        "use_rep": use_rep,
        "sample_key": sample_key,
        "level": level,
        "layer": layer,
        "mask_var": mask_var,
        "rng": rng,
    }
    fields = {name: value for name, value in vars(found).items() if name != "labels"}
    entry = record("tl.cluster_test", params, **fields)
    return Outputs(found.results, obs={key_added: found.labels}, uns={key_added: entry})
