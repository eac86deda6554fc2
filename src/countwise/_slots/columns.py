"""Fetch the columns of ``obs`` and ``var`` that the user names: as they are, as labels or as a mask."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._core.arrays import Bools
from .._core.checks import alternatives
from .._core.design.labels import Labels, without_dictionary
from .containers import refuse_container
from .sources import StandIn

if TYPE_CHECKING:
    from anndata import AnnData

Axis = Literal["obs", "var"]

logger = logging.getLogger("countwise")


def read_column(adata: AnnData, axis: Axis, key: str, argument: str) -> pd.Series:
    """Fetch the ``obs`` or ``var`` column that the user named in ``argument``."""
    frame = getattr(adata, axis)
    if not isinstance(key, str):
        raise TypeError(f"{argument} must be the name of a column of adata.{axis}, not {type(key).__name__}.")
    if key not in frame.columns:
        refuse_container(adata)
        if axis == "var" and isinstance(adata, StandIn) and adata.own_columns is None:
            raise KeyError(
                f"{argument}={key!r} cannot apply: adata.var does not describe the columns of "
                f"{adata.place.expression}. To annotate them, make them an AnnData of their own."
            )
        other = "var" if axis == "obs" else "obs"
        note = f" It is a column of adata.{other}." if key in getattr(adata, other).columns else ""
        raise KeyError(f"{argument}={key!r} is not a column of adata.{axis}.{note} {alternatives(key, frame.columns)}")
    if not isinstance(frame, pd.DataFrame):  # As anndata.experimental.read_lazy leaves it.
        frame = frame[[key]].to_memory()
    column = frame[key]
    if isinstance(column, pd.DataFrame):
        raise ValueError(
            f"{argument}={key!r} names {column.shape[1]} columns of adata.{axis}. Rename or drop the rest."
        )
    return without_dictionary(column)


def read_labels(adata: AnnData, axis: Axis, key: str, argument: str) -> Labels:
    """Fetch a column as group labels, and log how many are missing."""
    labels = Labels.of(read_column(adata, axis, key, argument), f"adata.{axis}[{key!r}]")
    if not labels.names:
        raise ValueError(f"{argument}={key!r} gives no groups: every value of {labels.source} is missing.")
    if labels.n_missing:
        members = "samples" if axis == "obs" else "features"
        logger.warning("%d %s have no label in %s and are in no group.", labels.n_missing, members, labels.source)
    return labels


def optional_labels(adata: AnnData, key: str | None, argument: str) -> Labels | None:
    """Fetch the ``obs`` column that the user named in ``argument``, if any."""
    return None if key is None else read_labels(adata, "obs", key, argument)


def read_mask(adata: AnnData, mask_var: Any, argument: str = "mask_var") -> Bools:
    """Return ``mask_var`` as a boolean array over the features; ``None`` keeps them all.

    A Series that is indexed by the features' names is matched by name.
    """
    if mask_var is None:
        return np.ones(adata.n_vars, bool)
    values = read_column(adata, "var", mask_var, argument) if isinstance(mask_var, str) else mask_var
    if isinstance(values, pd.Series) and values.index.is_unique and len(values) == adata.n_vars:
        places = values.index.get_indexer(adata.var_names)
        values = values.iloc[places] if (places >= 0).all() else values
    mask = np.asarray(values)
    if mask.dtype == object and pd.api.types.infer_dtype(mask, skipna=False) == "boolean":
        mask = mask.astype(bool)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"{argument} must hold one True or False for each of the {adata.n_vars:,} features, "
            f"but has dtype {mask.dtype} and shape {mask.shape}."
        )
    if not mask.any():
        raise ValueError(f"{argument} selects no feature.")
    return mask


def one_mask(source: AnnData, mask: Any, mask_var: Any) -> Any:
    """Return whichever was given. An array over the genes of ``adata`` is carried over to those of ``raw``."""
    if mask is not None and mask_var is not None:
        raise ValueError("Give mask or mask_var, not both.")
    given = mask_var if mask is None else mask
    if given is None:
        return None
    # Read here, so that an error names the argument as the user spelled it.
    argument = "mask_var" if mask is None else "mask"
    own_columns = source.own_columns if isinstance(source, StandIn) else None
    if own_columns is None or np.shape(given) != own_columns.shape:
        read_mask(source, given, argument)
        return given
    carried = np.zeros(source.n_vars, bool)
    carried[own_columns] = read_mask(source.owner, given, argument)
    return carried
