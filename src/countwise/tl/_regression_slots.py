"""What the regressions of features and of cell types fetch and store alike."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.design.choices import Contrast
from .._core.design.labels import Labels
from ..stats import DMRegressionResult

if TYPE_CHECKING:
    from anndata import AnnData


def design_for_rows(adata: AnnData, design: str | pd.DataFrame, samples: Labels | None) -> str | pd.DataFrame:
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


def regression_params(design: Any, contrast: Contrast, found: DMRegressionResult) -> dict[str, Any]:
    """Return the arguments that describe the design, in a form that can be stored."""
    params = {
        "design": design if isinstance(design, str) else "<matrix>",
        "contrast": contrast,
        "variables": np.array(found.variables, dtype=object),
    }
    # A Series is stored as its values alone.
    return params | ({"contrast_names": contrast.index} if isinstance(contrast, pd.Series) else {})


def regression_fields(adata: AnnData, found: DMRegressionResult, samples: Labels | None) -> dict[str, Any]:
    """Return the tables to store. A replicate is indexed by the name of its first row."""
    rows = found.replicates["row"].to_numpy()
    replicates = found.replicates.drop(columns="row").set_axis(pd.Index(np.asarray(adata.obs_names[rows], object)))
    if samples is not None:
        replicates.insert(0, "sample", pd.Categorical.from_codes(samples.codes[rows], pd.Index(samples.names)))
    tables = {"results": found.results, "comparisons": found.comparisons, "replicates": replicates}
    optional = {"tables": found.tables, "branches": found.branches}
    tables |= {name: table for name, table in optional.items() if table is not None}
    return tables | ({"skipped": found.skipped} if "within" in found.results else {})
