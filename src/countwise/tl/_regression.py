"""The regressions of an AnnData's features and of its cell types."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .. import stats
from .._core.arrays import Bools
from .._core.checks import about, alternatives
from .._core.design.choices import Contrast, Groups, SizeMethod, TreeSource
from .._core.design.formula import is_levels
from .._core.design.labels import Labels
from .._core.engine.matrix import Matrix, Origin, as_matrix
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Mask,
    Out,
    Outputs,
    StandIn,
    Use,
    in_memory,
    optional_labels,
    read_column,
    read_labels,
    read_mask,
    read_matrix,
    record,
    restrict,
    shared_arguments,
    stored_matrix,
)
from .._slots.features import feature_labels
from ..stats import DMRegressionResult

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def dm_regression(
    adata: AnnData,
    design: str | pd.DataFrame,
    *,
    contrast: Contrast = None,
    reduced: str | None = None,
    log2_threshold: float = 0.0,
    sample_key: Column | None = None,
    within: Column | None = None,
    feature_key: Column | None = None,
    table_key: Column | None = None,
    tree: stats.Tree | TreeSource | None = None,
    taxonomy_key: Column | Sequence[Column] | None = None,
    normalize: Column | ArrayLike = "robust",
    min_counts: int = 20,
    correction: Correction = "bh",
    layer: str | None = None,
    use: Use = None,
    mask: Mask = None,
    mask_var: Mask = None,
    out: Out = False,
    key_added: str = "dm_regression",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    r"""Test features, exons or clades against a design, with few replicates and any covariates.

    Each count is beta-binomial, as one feature of a Dirichlet-multinomial is, with

    .. math:: \operatorname{logit} p_{ij} = d_i^\top \beta_j

    for the design's row :math:`d_i`, and a coefficient of variation that is the same at every share. A count is set
    against the library size, the rest of its table (``table_key``) or its sibling branches (``tree``). Each feature's
    variance is measured from its residuals and moderated by those of all others, and the test is an F test of the
    score. Fold changes are ratios of means. The counts are read once, and may be backed by a file or be a Dask array.

    Parameters
    ----------
    adata
        Raw counts, samples or cells x features.
    design
        A formula on the columns of ``obs``, such as ``"~ donor + condition"``, or a design matrix with an intercept
        and a row for each row of ``adata``. A formula can use ``C``, ``I``, ``log``, ``log2``, ``log10``, ``log1p``,
        ``sqrt``, ``exp``, ``center``, ``scale``, ``poly``, ``bs`` and ``cr``, and runs no other code. ``C``
        takes ``levels=`` and formulaic's contrast codings. ``(1 | subject)`` says that the rows of one subject are
        correlated, such as a person's visits or the mice of a cage.
    contrast
        ``("condition", "stim", "ctrl")`` for one level against another; the name of a term, for a number or for all
        levels of a factor or an interaction at once; the name of a coefficient; or weights: one for each
        coefficient, in a Series by their names, or as in ``"group[a] - group[b]"``. By default, the last term. A term
        is tested on the part of it that can be estimated. A dictionary holds several contrasts by name, and each is
        corrected on its own.
    reduced
        In place of ``contrast``, a smaller formula. All that the design has beyond it is tested at once.
    log2_threshold
        Test the null that the log2 fold change is at most this large, in either direction.
    sample_key
        The column of ``obs`` that names each row's subject, such as the donor or animal. Rows are summed to one
        replicate for each subject and row of the design. A design in which a subject's replicates would count as
        independent evidence is refused. Without it every row is a replicate, which cells or visits of one donor are
        not.
    within
        A column of ``obs``, such as the cell type. Each of its groups is fitted and corrected on its own. One that
        cannot be tested is logged and skipped.
    feature_key
        Sum the features by this column of ``var``, or by this rank of ``taxonomy_key``, such as ``"genus"``. Those with
        no such label are summed to ``"unassigned"``.
    table_key
        A column of ``var`` that groups features into tables, such as exons by gene. Usage within each is tested.
    tree
        Test each branch's share of its parent. Anything that :func:`countwise.pp.dtm_residuals` takes.
    taxonomy_key
        A ``var`` column of lineages, or columns of ranks. It names the branches of ``tree``, or holds the rank
        ``feature_key``.
    normalize
        The library sizes. ``"robust"`` takes most features to be unchanged, ``"tmm"`` is the trimmed mean of M-values,
        and ``"total"`` tests plain shares. A numeric column of ``obs`` gives your own sizes, depth included. Control
        features are given as a boolean ``var`` column, a mask or a list of names. A samples x features table, or
        ``"layers.<name>"``, gives a factor for each count, depth included, as for transcripts' lengths.
    min_counts
        A feature with fewer counts in all, or with fewer beside it in its total, is not tested; nor is one that
        the compared samples lack. It gets p = 1 and is left out of the correction.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested features of each group of ``within``.
    mask, mask_var
        A boolean array or ``var`` column: use these features only, for the totals and library sizes too.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]``, with:

        ``results``
            A row for each ``feature``, ``contrast`` (if several are named) and group of ``within``:
            ``log2_fold_change`` (of the odds), its
            ``standard_error``, ``log2_fold_change_shrunk``, the F ``statistic`` with its denominator's ``df``,
            ``pvalue``, ``pvalue_adj``, ``neg_log10_pvalue``, ``tested``, ``n_counts`` and the fitted ``concentration``.
            The fold change is of ``numerator`` against ``denominator``, such as two levels of a factor.
            When several coefficients are tested, the fold change is the largest. An untested feature has p = 1, a
            shrunk change of 0, and NaN for the other estimates. With ``table_key`` there is a column ``table``. With
            ``tree`` the rows are branches, with ``taxon``, ``child``, ``parent`` and ``n_leaves``.
        ``tables``
            With ``table_key``, a row for each ``table``: Simes' p-value over its features, ``tested``, ``n_features``,
            ``n_tested`` and ``n_counts``.
        ``branches``
            With ``tree``, the pruned tree, for :meth:`Tree.from_branches <countwise.stats.Tree.from_branches>`.
        ``comparisons``
            A row for each group of ``within``: ``n_replicates``, ``n_tested``, ``residual_df``, the
            ``coefficients`` tested, with their number and their ``variable``, and the ``reference`` that the counts
            were set against. With ``(1 | subject)``, also ``n_subjects``.
        ``weights``
            Each ``contrast`` as numbers: its ``row``, ``coefficient`` and ``weight``.
        ``replicates``
            A row for each replicate, indexed by the name of its first row: ``sample``, ``within``, ``n_rows``,
            ``n_counts`` and ``library_size``.
        ``skipped``
            With ``within``, the groups that could not be tested, each with its ``reason``.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> rng = np.random.default_rng(0)
    >>> means = np.tile(rng.lognormal(5, 1, (4, 500)), (2, 1))
    >>> means[4:, :20] *= 3
    >>> adata = ad.AnnData(rng.negative_binomial(50, 50 / (50 + means)))
    >>> adata.obs["donor"] = list("abcd") * 2
    >>> adata.obs["condition"] = ["ctrl"] * 4 + ["stim"] * 4
    >>> cw.tl.dm_regression(adata, "~ donor + condition", contrast=("condition", "stim", "ctrl"))
    >>> int((adata.uns["dm_regression"]["results"]["pvalue_adj"][:20] < 0.05).sum())
    20
    """
    matrix = read_matrix(adata, "dm_regression", layer=layer, n_jobs=n_jobs)
    in_use = read_mask(adata, mask_var)
    samples = optional_labels(adata, sample_key, "sample_key")
    found = stats.dm_regression(
        restrict(matrix, in_use),
        _design_for_rows(adata, design, samples),
        contrast,
        reduced=reduced,
        log2_threshold=log2_threshold,
        covariates=in_memory(adata.obs),
        samples=samples,
        within=optional_labels(adata, within, "within"),
        tables=None if table_key is None else of_mask(read_labels(adata, "var", table_key, "table_key"), in_use),
        tree=tree,
        features=None if tree is None else in_memory(adata.var)[in_use],
        taxonomy_key=taxonomy_key if feature_key is None else None,
        feature_groups=None
        if feature_key is None
        else of_mask(feature_labels(adata, feature_key, taxonomy_key), in_use),
        normalize=read_normalize(adata, normalize, in_use),
        min_counts=min_counts,
        correction=correction,
    )
    params = {
        **_regression_params(design, contrast, reduced, log2_threshold, found),
        "sample_key": sample_key,
        "within": within,
        "feature_key": feature_key,
        "table_key": table_key,
        "taxonomy_key": taxonomy_key,
        "normalize": "<table>" if np.ndim(normalize) == 2 else normalize,
        "min_counts": min_counts,
        "correction": correction,
        "layer": layer,
        "mask_var": mask_var,
    }
    entry = record("tl.dm_regression", params, **_regression_fields(adata, found, samples))
    return Outputs(found.results, uns={key_added: entry})


def of_mask(labels: Labels, mask: Bools) -> Labels:
    """Keep the labels of the features in use."""
    return replace(labels, codes=labels.codes[mask])


@about("normalize")
def read_normalize(adata: AnnData, normalize: Any, mask: Bools) -> Any:
    """Fetch the column that ``normalize`` names, and restrict a mask of controls to the features in use."""
    if isinstance(normalize, pd.Series):
        names = adata.var_names if normalize.dtype == bool else adata.obs_names
        if normalize.index.is_unique and len(normalize) == len(names) and names.isin(normalize.index).all():
            normalize = normalize.loc[names]
    if isinstance(normalize, str) and normalize.startswith("layers.") and normalize not in adata.obs.columns:
        if isinstance(adata, StandIn):
            raise ValueError(f"The layers do not describe {adata.place.expression}. Give normalize a table of factors.")
        factors = stored_matrix(adata, "dm_regression", normalize.removeprefix("layers."))
        normalize = np.asarray(factors.toarray() if sparse.issparse(factors) else factors)
    if isinstance(normalize, np.ndarray) and normalize.shape == adata.shape:
        return normalize[:, mask]
    if isinstance(normalize, str) and normalize not in get_args(SizeMethod):
        if normalize in adata.obs.columns:
            column = read_column(adata, "obs", normalize, "normalize")
            if column.dtype.kind not in "iuf":
                raise ValueError(f"normalize={normalize!r} must hold library sizes, but has dtype {column.dtype}.")
            return column.to_numpy(np.float64, na_value=np.nan)
        if normalize not in adata.var.columns:
            known = [*get_args(SizeMethod), *adata.obs.columns, *adata.var.columns]
            raise KeyError(
                f"normalize={normalize!r} is no method, and no column of adata.obs or adata.var. "
                f"{alternatives(normalize, known)}"
            )
        normalize = read_column(adata, "var", normalize, "normalize").to_numpy()
        normalize = normalize.astype(bool) if pd.api.types.infer_dtype(normalize, skipna=False) == "boolean" else None
        if normalize is None:
            raise ValueError("A column of adata.var for normalize must be True for the control features, else False.")
    is_mask = np.asarray(normalize).dtype == bool and np.shape(normalize) == mask.shape
    return np.asarray(normalize)[mask] if is_mask else normalize


@shared_arguments("uns")
def composition_test(
    adata: AnnData,
    groupby: Column | None = None,
    design: str | pd.DataFrame | None = None,
    *,
    sample_key: Column | None = None,
    contrast: Contrast = None,
    reduced: str | None = None,
    log2_threshold: float = 0.0,
    reference: Groups = None,
    within: Column | None = None,
    min_counts: int = 20,
    correction: Correction = "bh",
    layer: str | None = None,
    use: Use = None,
    out: Out = False,
    key_added: str = "composition_test",
    copy: bool = False,
    n_jobs: int | None = None,
) -> Outputs:
    """Test which cell types' proportions follow a design.

    This is :func:`dm_regression` with types for features and cells for counts. Proportions add up to 1, so when one
    type grows all others fall. So a type that has clearly changed is set aside, and the others are measured
    against the remainder, until no more stand out. The stored ``comparisons`` name that ``reference``.

    Parameters
    ----------
    adata
        Cells, of which only ``obs`` is read; or, without ``groupby``, a table of samples x types.
    groupby
        The column of ``obs`` that holds the cell types, or ``None`` if the columns of ``adata`` are the types.
    design
        A formula on the columns of ``obs``, or a design matrix, as in :func:`dm_regression`.
    sample_key
        The column of ``obs`` that names each cell's donor or sample. Needed with ``groupby``.
    contrast, reduced, log2_threshold
        What is tested, as in :func:`dm_regression`; by default the last term.
    reference
        A type, or several, taken to be unchanged; the others are measured against them. ``"total"`` tests the plain
        proportions.
    within
        A column of ``obs``, such as the tissue. Each of its groups is fitted and corrected on its own.
    min_counts
        A type with fewer cells in all is not tested.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli or Bonferroni, over the tested types.
    layer
        Without ``groupby``, read ``adata.layers[layer]`` instead of ``X``.

    Returns
    -------
    AnnData | None
        Writes ``uns[key_added]`` as :func:`dm_regression` does, with a row of ``results`` for each type. ``counts``
        is an array of cells, with a row for each of ``replicates`` and a column for each of ``types``.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((8, 6), 200)
    >>> means[4:, 0] *= 3
    >>> adata = ad.AnnData(np.random.default_rng(0).negative_binomial(50, 50 / (50 + means)))
    >>> adata.obs["condition"] = ["healthy"] * 4 + ["infected"] * 4
    >>> cw.tl.composition_test(adata, None, "~ condition")
    >>> (adata.uns["composition_test"]["results"]["pvalue_adj"] < 0.05).tolist()
    [True, False, False, False, False, False]
    """
    if design is None:
        raise TypeError("composition_test needs a design: composition_test(adata, 'cell_type', '~ condition', ...).")
    samples = optional_labels(adata, sample_key, "sample_key")
    if groupby is None:
        cells = read_matrix(adata, "composition_test", layer=layer, n_jobs=n_jobs)
    elif samples is None:
        raise ValueError("Cells are counted by sample: pass sample_key, the column of adata.obs that names it.")
    else:
        cells = _indicators(read_labels(adata, "obs", groupby, "groupby"), n_jobs)
    types = [str(name) for name in cells.feature_names]
    found = stats.dm_regression(
        cells,
        _design_for_rows(adata, design, samples),
        contrast,
        reduced=reduced,
        log2_threshold=log2_threshold,
        covariates=in_memory(adata.obs),
        samples=samples,
        within=optional_labels(adata, within, "within"),
        normalize=_read_reference(reference, types),
        min_counts=min_counts,
        correction=correction,
        keep_counts=True,
    )
    params = {
        "groupby": groupby,
        **_regression_params(design, contrast, reduced, log2_threshold, found),
        "sample_key": sample_key,
        "reference": reference,
        "within": within,
        "min_counts": min_counts,
        "correction": correction,
        "layer": layer,
    }
    fields = {**_regression_fields(adata, found, samples), "counts": found.counts, "types": np.array(types, object)}
    return Outputs(found.results, uns={key_added: record("tl.composition_test", params, **fields)})


def _indicators(types: Labels, n_jobs: int | None) -> Matrix:
    """Give each cell one count, in the column of its type."""
    cells = np.flatnonzero(types.codes >= 0)
    shape = (len(types.codes), len(types.names))
    table = sparse.csr_matrix((np.ones(len(cells), np.int32), (cells, types.codes[cells])), shape)
    return as_matrix(
        table,
        Origin("composition_test", types.source, range(shape[0]), types.names, row_table="adata.obs"),
        n_jobs=n_jobs,
    )


def _read_reference(reference: Any, types: list[str]) -> Any:
    if reference is None:
        return "robust"
    if isinstance(reference, str) and reference == "total" and reference not in types:
        return "total"
    known = Labels(np.arange(len(types)), types, "the types")
    return np.isin(known.codes, [known.code(name, "reference") for name in np.atleast_1d(reference)])


def _design_for_rows(adata: AnnData, design: str | pd.DataFrame, samples: Labels | None) -> str | pd.DataFrame:
    """Line up, with the rows of ``adata``, a table whose index names those rows or their samples."""
    if isinstance(design, pd.DataFrame) and design.index.is_unique and not isinstance(design.index, pd.RangeIndex):
        names = design.index.astype(str)
        if (places := names.get_indexer(adata.obs_names)).min() >= 0:
            design = design.iloc[places]
        elif samples is not None and (places := names.get_indexer(samples.names)).min() >= 0:
            design = design.iloc[places[samples.codes]]
        elif len(design) == adata.n_obs:
            raise ValueError(
                "The index of design names neither the rows of adata nor its samples. To match by position, pass "
                "design.reset_index(drop=True)."
            )
    return design


def _regression_params(
    design: Any, contrast: Contrast, reduced: str | None, log2_threshold: float, found: DMRegressionResult
) -> dict[str, Any]:
    """Return the arguments that describe the design, in a form that can be stored."""
    params = {
        "design": design if isinstance(design, str) else "<matrix>",
        "contrast": None if isinstance(contrast, Mapping) else contrast,
        "reduced": reduced,
        "log2_threshold": log2_threshold,
        "variables": np.array(found.variables, dtype=object),
    }
    if isinstance(contrast, Mapping):
        # The table of weights does not say which contrasts were terms or levels, and `set_test` asks them again.
        worded = {str(name): one for name, one in contrast.items() if isinstance(one, str | None) or is_levels(one)}
        params["contrasts"] = json.dumps(worded, default=str)
    # A Series is stored as its values alone.
    return params | ({"contrast_names": contrast.index} if isinstance(contrast, pd.Series) else {})


def _regression_fields(adata: AnnData, found: DMRegressionResult, samples: Labels | None) -> dict[str, Any]:
    """Return the tables to store. A replicate is indexed by the name of its first row."""
    rows = found.replicates["row"].to_numpy()
    replicates = found.replicates.drop(columns="row").set_axis(pd.Index(np.asarray(adata.obs_names[rows], object)))
    if samples is not None:
        replicates.insert(0, "sample", pd.Categorical.from_codes(samples.codes[rows], pd.Index(samples.names)))
    tables = {"results": found.results, "comparisons": found.comparisons, "replicates": replicates}
    optional = {"weights": found.weights, "tables": found.tables, "branches": found.branches}
    tables |= {name: table for name, table in optional.items() if table is not None}
    return tables | ({"skipped": found.skipped} if "within" in found.results else {})
