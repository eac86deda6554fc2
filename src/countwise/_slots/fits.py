"""Fitted models as an AnnData stores them, and how ``fit_from`` finds one again."""

from __future__ import annotations

import inspect
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from .. import stats
from .._core.arrays import Floats, FloatType, Ints, MatrixLike, Seed
from .._core.checks import check_float_type, listing
from .._core.design.labels import Labels
from .._core.engine.matrix import Matrix, restrict
from ..stats import fit_dm
from ..stats._dm.model import DMFit, pooled_pi, restricted, stream_rows
from ..stats._dtm.model import cautious_from_estimates, largest_residuals
from ..stats._pca.components import DMPCA, on_features, weights_of
from .columns import optional_labels, read_labels, read_mask
from .containers import refuse_container
from .matrices import read_matrix
from .outputs import Outputs
from .records import read_result, record, stored_keys
from .sources import fitted_features, in_memory
from .spelling import Mask

if TYPE_CHECKING:
    from anndata import AnnData

_FUNCTION = "pp.dm_pca"
_NORMALISERS = ("pp.dm_residuals", "pp.dm_scores")
_OPTIONS = ("n_comps", "shrink", "common_depth", "alpha0", "tol")
_ARRAYS = ("variance", "variance_ratio", "shrinkage")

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


def read_fit(
    fit_from: AnnData,
    names: pd.Index,
    key: str = "dm_residuals",
    functions: tuple[str, ...] = _NORMALISERS,
) -> DMFit:
    """Fetch the flat fit stored in ``fit_from``, preferably under ``key``, for the features ``names``."""
    key = fit_key(fit_from, key, *functions)
    entry = find_fit(fit_from, key, *functions)
    features = fitted_features(fit_from, entry)
    return restricted(_fit_for_new_samples(features, key, entry), match_features(names, features.var_names))


def stored_fit(fit_from: AnnData | Outputs, key: str, entry: Mapping[str, Any]) -> DMFit:
    """Undo :func:`fit_slots`, given its ``entry`` of ``uns`` and the `_slots.fitted_features` of that."""
    batches = tuple(map(str, entry["batches"])) if "batches" in entry else None
    slot = "var" if batches is None else "varm"
    if f"{key}_pi" not in getattr(fit_from, slot):
        raise KeyError(f"The fitted object's {slot} has lost '{key}_pi', the fitted composition. Fit it again.")
    return DMFit(
        alpha0=float(entry["alpha0"]),
        pi=np.array(getattr(fit_from, slot)[f"{key}_pi"], np.float64).T,
        log_likelihood=float(entry["log_likelihood"]),
        converged=bool(entry["converged"]),
        n_iterations=int(entry["n_iterations"]),
        n_counts=np.array(entry["n_counts"], np.float64),
        batches=batches,
    )


def _fit_for_new_samples(fit_from: AnnData, key: str, entry: Mapping[str, Any]) -> DMFit:
    fit = stored_fit(fit_from, key, entry)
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
        fit: DMFit | None = None,
        **options: Any,
    ) -> Normaliser:
        """Fit the flat model with the ``options`` of ``fit_dm``, unless ``fit`` or ``fit_from`` has it."""
        params = {"layer": layer, **options, "batch_key": batch_key}
        params |= {"fit_from": fit_from is not None, "dtype": check_float_type(dtype).name}
        counts = read_matrix(adata, f"dm_{kind}", layer=layer, n_jobs=n_jobs)
        if key == layer:
            raise ValueError(f"key_added={key!r} would overwrite the counts. Choose another name.")
        batch = optional_labels(adata, batch_key, "batch_key")
        if fit_from is not None:
            refuse_fitting_options(fit_dm, options)
            fit = read_fit(fit_from, adata.var_names, key, _fitted_by(fit_from, key))
        elif fit is None:
            fit = fit_dm(counts, batch=batch, **options)
        return cls(kind, counts, fit, batch, dtype, fit_slots(fit, key, f"pp.dm_{kind}", params))

    def values(self) -> MatrixLike:
        """Return the whole transformed matrix."""
        return getattr(self.fit, self.kind)(self.counts, batch=self.batch, dtype=self.dtype)

    def pieces(self) -> Iterator[sparse.csr_matrix]:
        """Yield it a few rows at a time."""
        return stream_rows(self.fit, self.kind, self.counts, self.batch, self.dtype)


def _fitted_by(fit_from: AnnData, key: str) -> tuple[str, ...]:
    """Name the functions whose fit normalises. Failing its own, that is ``pp.dm_pca``, if it saw all features."""
    if not hasattr(fit_from, "uns") or stored_keys(fit_from, *_NORMALISERS) or not stored_keys(fit_from, _FUNCTION):
        return _NORMALISERS
    is_masked = find_fit(fit_from, key, _FUNCTION)["params"].get("mask_var") is not None
    return _NORMALISERS if is_masked else (_FUNCTION,)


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
        fit=_fit_for_new_samples(features, key, entry),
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


def find_tree_fit(fit_from: AnnData, key: str, function: str, *, nodes: str, columns: str) -> Mapping[str, Any]:
    """Fetch a fit whose table ``nodes`` has ``alpha0_cautious`` and whose table ``columns`` has ``largest_residual``.

    ``fit_from`` is not changed.
    """
    key = fit_key(fit_from, key, function)
    entry = dict(find_fit(fit_from, key, function))
    if "alpha0_cautious" not in entry[nodes]:
        alpha0 = entry[nodes]["alpha0"].to_numpy(np.float64)
        if entry["params"].get("alpha0") is None:
            alpha0 = cautious_from_estimates(alpha0, entry[nodes]["informative"].to_numpy(bool), fit_from.n_obs)
        entry[nodes] = entry[nodes].assign(alpha0_cautious=alpha0)
    if "largest_residual" not in entry[columns]:
        residuals = fit_from.obsm.get(key)
        is_of_fitted_samples = residuals is not None and not entry["params"]["fit_from"]
        largest = pd.Series(largest_residuals(residuals)) if is_of_fitted_samples else 0.0
        entry[columns] = entry[columns].assign(largest_residual=largest)
    return entry


def ranking_columns(adata: AnnData) -> set[str]:
    """Name the columns of ``var`` by which calls of ``pp.highly_deviant_genes`` ranked the genes."""
    keys = stored_keys(adata, "pp.highly_deviant_genes")
    implied = {key: "dm_deviance" if key == "highly_deviant_genes" else f"{key}_deviance" for key in keys}
    return {str(adata.uns[key].get("var_column", implied[key])) for key in keys} & set(adata.var.columns)


def column_beside_ranking(key: str) -> str:
    """Name the column for the result of ``tl.dm_deviance`` when a ranking of genes holds ``var[key]``."""
    return f"{key}_by_feature"
