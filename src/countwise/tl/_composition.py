"""A test of cell-type proportions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import stats
from .._core.design.choices import Contrast, Groups
from .._core.design.labels import Labels
from .._core.engine.matrix import Matrix, Origin, as_matrix
from .._core.numerics.pvalues import Correction
from .._slots import (
    Column,
    Out,
    Outputs,
    Use,
    in_memory,
    read_labels,
    read_matrix,
    record,
    shared_arguments,
)
from ._labels import optional_labels
from ._regression_slots import design_for_rows, regression_fields, regression_params

if TYPE_CHECKING:
    from anndata import AnnData


@shared_arguments("uns")
def composition_test(
    adata: AnnData,
    groupby: Column | None = None,
    design: str | pd.DataFrame | None = None,
    *,
    sample_key: Column | None = None,
    contrast: Contrast = None,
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
    contrast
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
    use
        Or name the matrix: ``"X"``, ``"raw"``, ``"layers.<name>"``, ``"obsm.<name>"`` or an ``anndata.acc`` accessor.
    out
        ``True`` returns the table ``results`` and writes nothing. ``"uns.<name>"`` is ``key_added="<name>"``.
    key_added
        Where in ``uns`` to store the result.
    copy
        Work on and return a copy.
    n_jobs
        Threads; ``None`` is every core the process may use.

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
        design_for_rows(adata, design, samples),
        contrast,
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
        **regression_params(design, contrast, found),
        "sample_key": sample_key,
        "reference": reference,
        "within": within,
        "min_counts": min_counts,
        "correction": correction,
        "layer": layer,
    }
    fields = {**regression_fields(adata, found, samples), "counts": found.counts, "types": np.array(types, object)}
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
