"""Clipper on two groups of an AnnData."""

from __future__ import annotations

import logging
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import _slots
from .._core.arrays import Ints, Seed
from .._core.checks import listing
from .._core.labels import Labels
from ..stats._clipper.analysis import compare_rows, domain_of
from ..stats._clipper.design import Analysis, Normalization, Options, Procedure, Score

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


def clipper(
    adata: AnnData,
    groupby: str,
    *,
    group: Any,
    reference: Any = "rest",
    analysis: Analysis = "differential",
    fdr: float = 0.05,
    normalize: Normalization = "tmm",
    sample_key: str | None = None,
    paired: bool | None = None,
    region_key: str | None = None,
    procedure: Procedure | None = None,
    score: Score | None = None,
    n_permutations: int | None = None,
    layer: str | None = None,
    use: Any = None,
    mask_var: Any = None,
    key_added: str = "clipper",
    copy: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> AnnData | None:
    r"""Find the features that differ between two groups at a given FDR, without p-values.

    Works from 2 against 1 replicates (1 against 1 for enrichment) to millions of cells, in memory, backed or
    on Dask. Each feature gets a contrast score :math:`C_j`, and the cutoff is the smallest :math:`t` with

    .. math:: \frac{1 + \#\{j : C_j \le -t\}}{h \, \max(1, \#\{j : C_j \ge t\})} \le \text{fdr},

    where :math:`h` is the number of permutations, or 1 for BC. The guarantee assumes independent features and
    replicates. Correlated genes can break it, and so can groups of cells that differ in sequencing depth.

    Parameters
    ----------
    adata
        Raw counts, or any values with ``normalize=None``.
    groupby
        The ``obs`` column that holds the conditions.
    group
        The experimental condition.
    reference
        The background condition, or ``"rest"`` for all other groups together.
    analysis
        ``"differential"`` finds changes in either direction and needs at least 3 replicates in all.
        ``"enrichment"`` finds features that are higher in ``group``.
    fdr
        The target false discovery rate. BC and GZ find at least ``1 / (h * fdr)`` features, or none.
    normalize
        ``"tmm"`` or ``"total"`` scores ``log2(1 + count / size factor)``, with size factors from the trimmed mean
        of M-values or from the totals; samples with no counts are left out. ``None`` scores the values as they
        are: negative ones are shifted, and NaN is left out of the means.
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
    layer
        Read ``adata.layers[layer]`` instead of ``X``.
    use
        The same in scanpy 1.13's spelling: ``"X"``, ``"layers.counts"`` or an ``anndata.acc`` accessor.
    mask_var
        A boolean array or ``var`` column. The other features take no part, in the size factors either.
    key_added
        Name in ``uns``.
    copy
        Work on and return a copy.
    rng
        Anything that :func:`numpy.random.default_rng` takes. All features share the permutations, so the
        discoveries move with it.
    n_jobs
        Threads; ``None`` is every core the process may use.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            Indexed by ``var_names``: ``score``, ``qvalue``, ``discovery``, ``log2_fold_change``, ``mean_group`` and
            ``mean_reference``, as :class:`countwise.stats.ClipperResult` defines them. A feature outside ``mask_var``
            has score 0, q-value 1, and NaN in the last three.
        ``regions``
            With ``region_key``, a row a region: ``score``, ``qvalue``, ``discovery`` and ``n_features``.
        ``threshold``, ``note``
            The cutoff (``None`` if there is none, and for aBH), and why nothing was discovered.
        ``procedure``, ``score``, ``n_permutations``, ``n_group``, ``n_reference``, ``n_pairs``
            The variant that ran, and the numbers of replicates and of pairs.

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
    options = Options(analysis, fdr, normalize, procedure, score, n_permutations)
    if paired and sample_key is None:
        raise ValueError("paired=True needs sample_key, the column of adata.obs that names each pair.")
    matrix = _slots.read_matrix(adata, "clipper", layer=layer, use=use, n_jobs=n_jobs, domain=domain_of(normalize))
    mask = _slots.read_mask(adata, mask_var)
    sides = _sides(_slots.read_labels(adata, "obs", groupby, "groupby"), group, reference)
    samples = None
    if sample_key is not None:
        samples, paired = _samples(adata, sample_key, sides, paired)
    regions = None if region_key is None else _slots.read_labels(adata, "var", region_key, "region_key")

    result = compare_rows(_slots.restrict(matrix, mask), sides, samples, options, rng, pair=bool(paired))

    columns = {
        "score": _slots.expand(result.scores, mask, 0.0),
        "qvalue": _slots.expand(result.qvalues, mask, 1.0),
        "discovery": _slots.expand(result.discoveries, mask, False),
        "log2_fold_change": _slots.expand(result.log2_fold_changes, mask, np.nan),
        "mean_group": _slots.expand(result.mean_experimental, mask, np.nan),
        "mean_reference": _slots.expand(result.mean_background, mask, np.nan),
    }
    tables = {"results": pd.DataFrame(columns, index=adata.var_names.copy(deep=True).rename(None))}
    if regions is not None:
        tables["regions"] = result.score_regions(replace(regions, codes=regions.codes[mask]))
    params = {
        "groupby": groupby,
        "group": str(group),
        "reference": str(reference),
        **asdict(options),
        "sample_key": sample_key,
        "paired": bool(paired),
        "region_key": region_key,
        "layer": _slots.resolve_layer(layer, use),
        "mask_var": mask_var,
        "rng": rng,
    }
    entry = _slots.record(
        "tl.clipper",
        params,
        **tables,
        threshold=result.threshold,
        note=result.note,
        procedure=result.procedure,
        score=result.score,
        n_permutations=result.n_permutations,
        n_group=result.n_experimental,
        n_reference=result.n_background,
        n_pairs=result.n_pairs,
    )
    return _slots.write(adata, copy=copy, uns={key_added: entry})


def _sides(labels: Labels, group: Any, reference: Any) -> Ints:
    """Code the samples of ``group`` as 0, those of ``reference`` as 1, and the others as -1."""
    own = labels.code(group, "group")
    others = [name for code, name in enumerate(labels.names) if code != own]
    if not others:
        raise ValueError(f"{labels.source} holds only the group {group!r}, so there is nothing to compare it with.")
    if isinstance(reference, str) and reference == "rest":
        if "rest" in others and len(others) > 1:
            logger.warning("reference='rest' is all other groups. To compare with the group 'rest' alone, rename it.")
        background = labels.codes >= 0
    elif (other := labels.code(reference, "reference")) == own:
        raise ValueError(f"group and reference are both {group!r}. Name two different groups.")
    else:
        background = labels.codes == other
    return np.where(labels.codes == own, 0, np.where(background, 1, -1))


def _samples(adata: AnnData, sample_key: str, sides: Ints, paired: bool | None) -> tuple[Ints, bool]:
    """Return each row's sample, and whether any are to be paired."""
    samples = _slots.read_labels(adata, "obs", sample_key, "sample_key")
    for side, name in enumerate(("group", "reference")):
        if (samples.codes[sides == side] < 0).all():
            raise ValueError(f"No cell of {name} has a label in {samples.source}. Fill it in, or drop sample_key.")
    lone = np.setxor1d(samples.codes[sides == 0], samples.codes[sides == 1])
    names = [samples.names[code] for code in lone if code >= 0]
    if paired and names:
        raise ValueError(
            f"paired=True needs every sample of {samples.source} in both conditions, but these are in one only: "
            f"{listing(names)}. Drop them, or pass paired=False."
        )
    spanning = np.intersect1d(samples.codes[sides == 0], samples.codes[sides == 1])
    return samples.codes, bool((spanning >= 0).any() if paired is None else paired)
