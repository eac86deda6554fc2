"""The optional columns of labels that tests of groups share."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.design.labels import Labels
from .._slots import read_labels

if TYPE_CHECKING:
    from anndata import AnnData


def optional_labels(adata: AnnData, key: str | None, argument: str) -> Labels | None:
    """Fetch the ``obs`` column that the user named in ``argument``, if any."""
    return None if key is None else read_labels(adata, "obs", key, argument)
