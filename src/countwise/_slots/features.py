"""The features that a regression summed, such as the sequence variants of each genus."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.design.labels import Labels
from ..stats._tree.tree import taxa_at
from .columns import read_column

if TYPE_CHECKING:
    from anndata import AnnData


def feature_labels(adata: AnnData, feature_key: str, taxonomy_key: str | Sequence[str] | None) -> Labels:
    """Label each feature by a column of ``var``, or by a rank of the taxonomy."""
    keys = [] if taxonomy_key is None else [str(key) for key in np.atleast_1d(np.asarray(taxonomy_key, object))]
    source = f"adata.var[{feature_key!r}]"
    if not keys or (feature_key in adata.var.columns and feature_key not in keys):
        return Labels.of(read_column(adata, "var", feature_key, "feature_key"), source)
    taxonomy = pd.DataFrame({key: read_column(adata, "var", key, "taxonomy_key").array for key in keys})
    return Labels.of(taxa_at(taxonomy, feature_key), source)
