"""Build the entries of ``uns``, and find them again."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.checks import alternatives
from .containers import refuse_container
from .methods import METHODS, functions_that
from .spelling import Place

if TYPE_CHECKING:
    from anndata import AnnData

#: The layout of what is stored under ``uns[key]``. Raise it only together with a migration in `read_result`.
FORMAT_VERSION = 1

logger = logging.getLogger("countwise")


def record(function: str, params: Mapping[str, Any], **fields: Any) -> dict[str, Any]:
    """Build the entry of ``uns`` for a result of the public function named ``function``.

    ``params`` are the call's arguments; they are reduced to what h5ad and zarr can store.
    """
    stored = {name: _storable(value) for name, value in params.items()}
    return {"function": function, "format_version": FORMAT_VERSION, "params": stored, **fields}


def _storable(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        array = np.array(value)
        return array if array.dtype.kind in "biuf" else np.array([str(item) for item in value], dtype=object)
    return f"<{type(value).__name__}>"


class StoredEntry(dict[str, Any]):
    """An entry of ``uns``, or a dictionary inside it, that explains a missing field."""

    def __init__(self, fields: Mapping[str, Any], source: str) -> None:
        super().__init__(fields)
        self.source = source

    def __missing__(self, name: str) -> Any:
        raise KeyError(
            f"{self.source} is incomplete: it lacks {name!r}. anndata.concat(uns_merge=...) keeps only parts of a "
            "result, and none describes the joined samples. Run the function again."
        )


def is_record(entry: Any) -> bool:
    """Say whether countwise stored an entry of ``uns``."""
    return isinstance(entry, Mapping) and "function" in entry and "format_version" in entry


def stored_keys(adata: AnnData, *functions: str) -> list[str]:
    """List the keys of ``uns`` that hold a result of one of ``functions``."""
    if not hasattr(adata, "uns"):
        refuse_container(adata)
    return [key for key, entry in adata.uns.items() if is_record(entry) and str(entry["function"]) in functions]


def was_written(adata: AnnData, key: str, place: Place) -> bool:
    """Say whether the call that stored ``uns[key]`` wrote ``place``.

    A result of 0.2.0 or earlier has no such list, and is taken to own all that its name suggests.
    """
    if not is_record(entry := adata.uns.get(key)):
        return False
    if place.slot in ("var", "varm") and str(entry.get("params", {}).get("use")).startswith("obsm."):
        return False  # Those of counts in obsm are kept in the record.
    return "written" not in entry or str(place) in list(entry["written"])


def current_keys(adata: AnnData, *functions: str) -> list[str]:
    """List the results of ``functions`` among which a call that names no key chooses.

    Copies and stale results yield to the others, and a step yields to the result that was computed on it, unless that
    is an aside.
    """
    keys = stored_keys(adata, *functions)
    fresh = [key for key in keys if not adata.uns[key].get("stale") and not _is_copy(adata, key)]
    asides = stored_keys(adata, *functions_that(lambda method: method.is_aside))
    fresh = [key for key in fresh if key not in asides] or fresh
    steps = {_followed_key(adata.uns[key]) for key in fresh}
    return [key for key in fresh if key not in steps] or keys


def _is_copy(adata: AnnData, key: str) -> bool:
    """Say whether a result was written under another key, as scanpy's ``filter_rank_genes_groups`` leaves one."""
    return key == "rank_genes_groups_filtered" or not was_written(adata, key, Place("uns", key))


def _followed_key(entry: Mapping[str, Any]) -> str | None:
    method = METHODS.get(str(entry["function"]))
    return None if method is None or method.follows is None else entry.get("params", {}).get(method.follows)


def outdated_by(adata: AnnData, key: str) -> dict[str, Any]:
    """Return the results that were computed on ``uns[key]``, marked as stale."""
    return {
        name: {**entry, "stale": True}
        for name, entry in adata.uns.items()
        if is_record(entry) and _followed_key(entry) == key
    }


def read_result(adata: AnnData, key: str, *functions: str, owner: str = "adata") -> Mapping[str, Any]:
    """Fetch what one of ``functions`` (such as ``"tl.oasis_test"``) stored under ``uns[key]``."""
    available = stored_keys(adata, *functions)
    source = f"{owner}.uns[{key!r}]"
    if key not in available:
        refuse_container(adata)
        cure = alternatives(key, available) if available else f"Run countwise.{functions[0]} first."
        raise KeyError(f"{source} holds no result of {' or '.join(functions)}. {cure}")
    entry = StoredEntry(adata.uns[key], source)
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {entry['format_version']}, and this countwise reads up to "
            f"{FORMAT_VERSION}. Upgrade countwise."
        )
    entry["params"] = StoredEntry(entry["params"], source)
    if entry.get("stale"):
        logger.warning(
            "%s was computed on a result that has since been replaced, %r. Run countwise.%s again.",
            *(source, _followed_key(entry), entry["function"]),
        )
    return entry
