"""The flat Dirichlet-multinomial fit as an AnnData stores it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import FloatType, MatrixLike
from ..._core.checks import check_float_type
from ..._core.design.labels import Labels
from ..._core.engine.matrix import Matrix
from ...stats import fit_dm
from ...stats._dm.model import DMFit, pooled_pi, restricted, stream_rows
from .. import fitted_features, read_labels, read_matrix, record
from .finding import find_fit, fit_key, match_features, refuse_fitting_options

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")


def read_fit(
    fit_from: AnnData,
    names: pd.Index,
    key: str = "dm_residuals",
    functions: tuple[str, ...] = ("pp.dm_residuals", "pp.dm_scores"),
) -> DMFit:
    """Fetch the flat fit stored in ``fit_from``, preferably under ``key``, for the features ``names``."""
    key = fit_key(fit_from, key, *functions)
    entry = find_fit(fit_from, key, *functions)
    features = fitted_features(fit_from, entry)
    return restricted(stored_fit(features, key, entry), match_features(names, features.var_names))


def stored_fit(fit_from: AnnData, key: str, entry: Mapping[str, Any]) -> DMFit:
    """Undo :func:`fit_slots`, given its ``entry`` of ``uns`` and the `_slots.fitted_features` of that."""
    batches = tuple(map(str, entry["batches"])) if "batches" in entry else None
    slot = "var" if batches is None else "varm"
    if f"{key}_pi" not in getattr(fit_from, slot):
        raise KeyError(f"fit_from.{slot} has lost '{key}_pi', the fitted composition. Fit it again.")
    fit = DMFit(
        alpha0=float(entry["alpha0"]),
        pi=np.array(getattr(fit_from, slot)[f"{key}_pi"], np.float64).T,
        log_likelihood=float(entry["log_likelihood"]),
        converged=bool(entry["converged"]),
        n_iterations=int(entry["n_iterations"]),
        n_counts=np.array(entry["n_counts"], np.float64),
        batches=batches,
    )
    if np.isinf(fit.alpha0) and entry["params"].get("alpha0") is None:
        logger.warning(
            "fit_from found no overdispersion, as one sample or one per batch never can, so the new samples are held "
            "to the multinomial. If they are biological replicates, fit on more samples or with a finite alpha0."
        )
    return fit


@dataclass(frozen=True)
class Normaliser:
    """Counts with their fit, ready to give residuals or scores: all at once, or a few rows at a time for a file."""

    kind: Literal["residuals", "scores"]
    counts: Matrix
    fit: DMFit
    batch: Labels | None
    dtype: FloatType
    #: What is stored beside the values.
    slots: FitSlots

    @classmethod
    def of(
        cls,
        adata: AnnData,
        kind: Literal["residuals", "scores"],
        key: str,
        *,
        layer: str | None,
        batch_key: str | None,
        fit_from: AnnData | None,
        dtype: FloatType,
        n_jobs: int | None,
        **options: Any,
    ) -> Normaliser:
        """Fit the flat model with the ``options`` of ``fit_dm``, or take it from ``fit_from``."""
        params = {"layer": layer, **options, "batch_key": batch_key}
        params |= {"fit_from": fit_from is not None, "dtype": check_float_type(dtype).name}
        counts = read_matrix(adata, f"dm_{kind}", layer=layer, n_jobs=n_jobs)
        if key == layer:
            raise ValueError(f"key_added={key!r} would overwrite the counts. Choose another name.")
        batch = None if batch_key is None else read_labels(adata, "obs", batch_key, "batch_key")
        if fit_from is None:
            fit = fit_dm(counts, batch=batch, **options)
        else:
            refuse_fitting_options(fit_dm, options)
            fit = read_fit(fit_from, adata.var_names, key)
        return cls(kind, counts, fit, batch, dtype, fit_slots(fit, key, f"pp.dm_{kind}", params))

    def values(self) -> MatrixLike:
        """Return the whole transformed matrix."""
        return getattr(self.fit, self.kind)(self.counts, batch=self.batch, dtype=self.dtype)

    def pieces(self) -> Iterator[sparse.csr_matrix]:
        """Yield it a few rows at a time."""
        return stream_rows(self.fit, self.kind, self.counts, self.batch, self.dtype)


class FitSlots(TypedDict):
    """The entries of each slot that hold a fit."""

    var: dict[str, Any]
    varm: dict[str, Any]
    uns: dict[str, Any]


def fit_slots(fit: DMFit, key: str, function: str, params: Mapping[str, Any]) -> FitSlots:
    """Lay a flat fit out for `_slots.Outputs`, as :func:`read_fit` finds it."""
    fields = ("alpha0", "log_likelihood", "converged", "n_iterations", "n_counts")
    entry = record(function, params, **{name: getattr(fit, name) for name in fields})
    if fit.batches is not None:
        entry["batches"] = np.array(fit.batches, dtype=object)
    by_batch = None if fit.batches is None else np.ascontiguousarray(fit.pi.T)
    return {"var": {f"{key}_pi": pooled_pi(fit)}, "varm": {f"{key}_pi": by_batch}, "uns": {key: entry}}
