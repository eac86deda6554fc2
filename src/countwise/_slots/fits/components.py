"""Principal components as an AnnData stores them: where scanpy looks, and again for ``fit_from``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ... import stats
from ..._core.arrays import Ints, Seed
from ..._core.engine.matrix import restrict
from ...stats._pca.components import DMPCA, on_features
from .. import Mask, Outputs, fitted_features, read_labels, read_mask, read_matrix
from .finding import defaults_of, find_fit, fit_key, match_features, refuse_fitting_options
from .flat import FitSlots, fit_slots, stored_fit

if TYPE_CHECKING:
    from anndata import AnnData

_FUNCTION = "pp.dm_pca"
_OPTIONS = ("n_comps", "shrink", "common_depth", "alpha0", "tol")
_ARRAYS = ("variance", "variance_ratio", "shrinkage")


def component_outputs(
    adata: AnnData,
    *,
    layer: str | None,
    batch_key: str | None,
    rng: Seed,
    n_jobs: int | None,
    mask_var: Mask = None,
    fit_from: AnnData | None = None,
    key_added: str | None = None,
    **options: Any,
) -> Outputs:
    """Find the components with the ``options`` of ``stats.dm_pca``, or project onto those of ``fit_from``."""
    counts = read_matrix(adata, "dm_pca", layer=layer, n_jobs=n_jobs)
    batch = None if batch_key is None else read_labels(adata, "obs", batch_key, "batch_key")
    options = defaults_of(stats.dm_pca, *_OPTIONS) | options
    key = "dm_pca" if key_added is None else key_added
    if fit_from is None:
        in_use = read_mask(adata, mask_var)
        result = stats.dm_pca(restrict(counts, in_use), batch=batch, rng=rng, **options)
        result = on_features(result, np.where(in_use, np.cumsum(in_use) - 1, -1))
    elif mask_var is not None:
        raise ValueError("fit_from applies stored components, so it takes no mask_var.")
    else:
        refuse_fitting_options(stats.dm_pca, options)
        reference = _read_components(fit_from, key, adata.var_names)
        result = replace(reference, scores=reference.project(counts, batch=batch))
    params = {"layer": layer, "mask_var": mask_var, "batch_key": batch_key, "fit_from": fit_from is not None}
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


def _slots(result: DMPCA, key: str, params: dict[str, Any]) -> FitSlots:
    """Lay out what ``fit_from`` reads. It has axes of its own, since scanpy's PCA overwrites ``varm["PCs"]``."""
    slots = fit_slots(result.fit, key, _FUNCTION, params)
    slots["varm"] |= {f"{key}_loadings": result.loadings, f"{key}_means": np.ascontiguousarray(result.means.T)}
    slots["uns"][key] |= {name: getattr(result, name) for name in (*_ARRAYS, "noise_edge", "n_signal")}
    slots["uns"][key]["common_total"] = result.common_total or 0.0
    slots["uns"][key]["solver_converged"] = result.converged
    return slots


def _read_components(fit_from: AnnData, key: str, names: pd.Index) -> DMPCA:
    """Fetch the components stored in ``fit_from``, for the features ``names``."""
    key = fit_key(fit_from, key, _FUNCTION)
    entry = find_fit(fit_from, key, _FUNCTION)
    features = fitted_features(fit_from, entry)
    for name in (f"{key}_loadings", f"{key}_means"):
        if name not in features.varm:
            raise KeyError(f"fit_from.varm has lost {name!r}. Run countwise.pp.dm_pca on it again.")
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
        **{name: np.array(entry[name], np.float64) for name in _ARRAYS},
    )
    return on_features(components, _places(names, features.var_names))


def _places(names: pd.Index, known: pd.Index) -> Ints:
    """Do as `match_features`, but accept any number of other features beside most of a reference that was subset."""
    is_known = names.isin(known)
    n_shared = np.count_nonzero(is_known)
    if not len(known) <= 2 * n_shared < len(names):
        return match_features(names, known)
    places = np.full(len(names), -1, np.int64)
    places[is_known] = match_features(names[is_known], known)
    return places
