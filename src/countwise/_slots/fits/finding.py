"""How ``fit_from`` finds a stored fit, and the features that it describes."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.arrays import Ints
from ..._core.checks import listing
from .. import read_result, refuse_container, stored_keys

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


def defaults_of(function: Callable[..., Any], *names: str) -> dict[str, Any]:
    """Return the defaults of an array function's arguments."""
    parameters = inspect.signature(function).parameters
    return {name: parameters[name].default for name in names}


def refuse_fitting_options(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse, beside ``fit_from``, any option that asks the array function that fits for other than its default."""
    defaults = defaults_of(function, *options)
    if given := [name for name, value in options.items() if value != defaults[name]]:
        raise ValueError(f"fit_from applies a stored fit, so it cannot be combined with {' or '.join(given)}.")


def match_features(names: pd.Index, known: pd.Index) -> Ints:
    """Return the place of each of ``names`` among the features of ``fit_from``, or -1."""
    if len(names) == len(known) and (np.asarray(names) == np.asarray(known)).all():
        return np.arange(len(names))
    for owner, index in (("fit_from", known), ("adata", names)):
        if index.has_duplicates:
            raise ValueError(
                f"Features are matched by name, but {owner} repeats {listing(index[index.duplicated()].unique(), 5)}. "
                "Call .var_names_make_unique() on both objects."
            )
    places = known.get_indexer(names).astype(np.int64)
    missing = names[places < 0]
    if 2 * len(missing) > len(names):
        raise ValueError(
            f"fit_from shares only {len(names) - len(missing):,} of adata's {len(names):,} features; it lacks "
            f"{listing(missing, 3)} and has {listing(known, 3)}. Use the same kind of names in both, or subset "
            "with adata[:, adata.var_names.isin(fit_from.var_names)]."
        )
    if len(missing):
        logger.warning("fit_from lacks %d features (%s); each counts as unseen.", len(missing), listing(missing, 3))
    return places


def fit_key(fit_from: AnnData, key: str, *functions: str) -> str:
    """Name the fit that :func:`find_fit` fetches."""
    if not hasattr(fit_from, "uns"):
        refuse_container(fit_from, "fit_from")
        raise TypeError(f"fit_from must be an AnnData that holds a fit, not {type(fit_from).__name__}.")
    available = stored_keys(fit_from, *functions)
    for name in (key, *(function.partition(".")[2] for function in functions)):
        if name in available:
            return name
    if len(available) > 1:
        raise ValueError(
            f"fit_from holds several fits ({listing(available)}): name one as key_added, or delete the rest."
        )
    return available[0] if available else key


def find_fit(fit_from: AnnData, key: str, *functions: str) -> Mapping[str, Any]:
    """Fetch a fit by one of ``functions``: the one under ``key``, else under a default key, else the only one."""
    return read_result(fit_from, fit_key(fit_from, key, *functions), *functions, owner="fit_from")
