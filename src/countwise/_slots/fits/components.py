"""Principal components as an AnnData stores them: where scanpy looks, and again for ``fit_from``."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ... import stats
from ..._core.arrays import Floats, Ints, Seed
from ..._core.design.labels import Labels
from ..._core.engine.matrix import restrict
from ...stats._pca.components import DMPCA, on_features, weights_of
from .. import Mask, Outputs, fitted_features, in_memory, read_labels, read_mask, read_matrix
from .finding import defaults_of, find_fit, fit_key, match_features, refuse_fitting_options
from .flat import FitSlots, fit_slots, stored_fit

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("countwise")

_FUNCTION = "pp.dm_pca"
_OPTIONS = ("n_comps", "shrink", "common_depth", "alpha0", "tol")
_ARRAYS = ("variance", "variance_ratio", "shrinkage")


def component_outputs(
    adata: AnnData,
    *,
    layer: str | None,
    batch_key: str | Sequence[str] | None,
    rng: Seed,
    n_jobs: int | None,
    covariates: str | None = None,
    mask_var: Mask = None,
    fit_from: AnnData | None = None,
    key_added: str | None = None,
    **options: Any,
) -> Outputs:
    """Find the components with the ``options`` of ``stats.dm_pca``, or project onto those of ``fit_from``."""
    counts = read_matrix(adata, "dm_pca", layer=layer, n_jobs=n_jobs)
    if not isinstance(covariates, str | None):
        raise TypeError(
            f"covariates must be a formula on adata.obs, such as '~ pct_mito + phase', not {type(covariates).__name__}."
        )
    nuisance: dict[str, Any] = {
        "batch": None if batch_key is None else read_batches(adata, batch_key),
        "covariates": covariates,
        "obs": None if covariates is None else in_memory(adata.obs),
    }
    options = defaults_of(stats.dm_pca, *_OPTIONS) | options
    key = "dm_pca" if key_added is None else key_added
    if fit_from is None:
        in_use = read_mask(adata, mask_var)
        result = stats.dm_pca(restrict(counts, in_use), rng=rng, **nuisance, **options)
        result = on_features(result, np.where(in_use, np.cumsum(in_use) - 1, -1))
    elif mask_var is not None:
        raise ValueError("fit_from applies stored components, so it takes no mask_var.")
    else:
        refuse_fitting_options(stats.dm_pca, options)
        reference = _read_components(fit_from, key, adata.var_names, covariates)
        result = replace(reference, scores=reference.project(counts, **nuisance))
    params: dict[str, Any] = {
        "layer": layer,
        "mask_var": mask_var,
        "batch_key": batch_key,
        "fit_from": fit_from is not None,
    }
    if covariates is not None:
        params["covariates"] = covariates
    slots = _slots(result, key, params | options | {"rng": rng})
    if key_added is None:
        slots["varm"]["PCs"] = result.loadings.copy()
        slots["uns"]["pca"] = {
            "params": {"zero_center": True, "mask_var": mask_var if isinstance(mask_var, str) else None},
            "variance": result.variance.copy(),
            "variance_ratio": result.variance_ratio.copy(),
        }
    else:
        slots["varm"][key] = result.loadings.copy()
    obsm = {"X_pca" if key_added is None else key: result.scores}
    return Outputs(result.scores, obsm=obsm, **slots)


def read_batches(adata: AnnData, batch_key: str | Sequence[str]) -> Labels:
    """Fetch a column of ``obs`` as batches. With several columns, each combination is one, named like ``"a, 1"``."""
    if not isinstance(batch_key, list | tuple | np.ndarray):
        return read_labels(adata, "obs", batch_key, "batch_key")  # type: ignore[arg-type]
    columns = [read_labels(adata, "obs", key, "batch_key") for key in batch_key]
    if not columns:
        raise ValueError("batch_key is an empty list. Name a column of adata.obs, or leave it out.")
    if len(columns) == 1:
        return columns[0]
    codes = pd.DataFrame({place: labels.codes for place, labels in enumerate(columns)})
    batches = codes[(codes >= 0).all(axis=1)].groupby(list(codes.columns))
    source = f"adata.obs[{list(map(str, batch_key))}]"
    if not batches.ngroups:
        raise ValueError(f"batch_key gives no batches: no row of {source} has all its labels.")
    names = [
        ", ".join(_as_part(labels.names[code]) for labels, code in zip(columns, combination, strict=True))
        for combination in batches.size().index
    ]
    return Labels(batches.ngroup().reindex(codes.index, fill_value=-1).to_numpy(np.int64), names, source)


def _as_part(label: str) -> str:
    """Spell a label so that no two combinations share a name, and ``1.0`` finds the reference's ``1``."""
    return repr(label) if "," in label else re.sub(r"^(-?\d+)\.0$", r"\1", label)


def _slots(result: DMPCA, key: str, params: dict[str, Any]) -> FitSlots:
    """Lay out what ``fit_from`` reads. It has axes of its own, since scanpy's PCA overwrites ``varm["PCs"]``."""
    slots = fit_slots(result.fit, key, _FUNCTION, params)
    slots["varm"] |= {f"{key}_loadings": result.loadings, f"{key}_means": np.ascontiguousarray(result.means.T)}
    slots["uns"][key] |= {name: getattr(result, name) for name in (*_ARRAYS, "noise_edge", "n_signal")}
    weights = weights_of(result)
    slots["var"][f"{key}_weight"] = weights
    slots["uns"][key]["least_weight"] = float(weights.min())
    slots["uns"][key]["common_total"] = result.common_total or 0.0
    slots["uns"][key]["solver_converged"] = result.converged
    return slots


def _read_components(fit_from: AnnData, key: str, names: pd.Index, covariates: str | None) -> DMPCA:
    """Fetch the components stored in ``fit_from``, for the features ``names``."""
    key = fit_key(fit_from, key, _FUNCTION)
    entry = find_fit(fit_from, key, _FUNCTION)
    features = fitted_features(fit_from, entry)
    for name in (f"{key}_loadings", f"{key}_means"):
        if name not in features.varm:
            raise KeyError(f"fit_from.varm has lost {name!r}. Run countwise.pp.dm_pca on it again.")
    if covariates is None and (removed := entry["params"].get("covariates")):
        logger.warning(
            "fit_from had %r regressed out, but the new samples keep it. Pass covariates=%r.", removed, removed
        )
    loadings = np.array(features.varm[f"{key}_loadings"], np.float32)
    components = DMPCA(
        scores=np.empty((0, loadings.shape[1]), np.float32),
        loadings=loadings,
        noise_edge=float(entry["noise_edge"]),
        n_signal=int(entry["n_signal"]),
        common_total=float(entry["common_total"]) or None,
        fit=stored_fit(features, key, entry),
        means=np.array(features.varm[f"{key}_means"], np.float64).T,
        converged=bool(entry["solver_converged"]),
        feature_weights=_stored_weights(features, key, entry),
        **{name: np.array(entry[name], np.float64) for name in _ARRAYS},
    )
    return on_features(components, _places(names, features.var_names))


def _stored_weights(features: AnnData, key: str, entry: Mapping[str, Any]) -> Floats | None:
    """Fetch the features' weights. Fits of release 0.2 have none."""
    if "least_weight" not in entry:
        return None
    if f"{key}_weight" not in features.var:
        raise KeyError(f"fit_from.var has lost '{key}_weight'. Run countwise.pp.dm_pca on it again.")
    return np.array(features.var[f"{key}_weight"], np.float64)


def _places(names: pd.Index, known: pd.Index) -> Ints:
    """Do as `match_features`, but accept any number of other features beside most of a reference that was subset."""
    is_known = names.isin(known)
    n_shared = np.count_nonzero(is_known)
    if not len(known) <= 2 * n_shared < len(names):
        return match_features(names, known)
    places = np.full(len(names), -1, np.int64)
    places[is_known] = match_features(names[is_known], known)
    return places
