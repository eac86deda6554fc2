"""What a function of ``pp`` or ``tl`` hands over to be stored, and how it is written: all or none."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.arrays import Bools, Ints
from .records import outdated_by, was_written
from .sources import StandIn
from .spelling import Place

if TYPE_CHECKING:
    from anndata import AnnData

_SLOTS = ("layers", "obs", "var", "obsm", "varm", "uns")
_RESERVED_NAMES = (".", "..", ".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json", "_index")

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Outputs:
    """The entries for each slot, as `writing.write` takes them, and the ``result`` that ``out=True`` returns.

    The entry that ``out`` can move is the first of its slot, and the function's record is the first of ``uns``.
    """

    result: Any
    layers: dict[str, Any] = field(default_factory=dict)
    obs: dict[str, Any] = field(default_factory=dict)
    var: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    varm: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)
    #: A new ``X``.
    X: Any = None
    #: The features to keep once all is stored, if not every one.
    subset: Bools | None = None

    @property
    def places(self) -> list[Place]:
        """Where values are written."""
        keyed = [Place(slot, key) for slot in _SLOTS for key, value in getattr(self, slot).items() if value is not None]
        return keyed if self.X is None else [Place("X"), *keyed]

    def moved(self, slot: str, place: Place) -> Outputs:
        """Send the first entry of ``slot`` to ``place``."""
        (_, value), *others = getattr(self, slot).items()
        changes: dict[str, Any] = {slot: dict(others)}
        if place.slot == "X":
            changes["X"] = value
        else:
            changes[place.slot] = {place.key: value, **changes.get(place.slot, getattr(self, place.slot))}
        return replace(self, **changes)

    def for_owner(self, stand_in: StandIn) -> Outputs:
        """Line up, with the features of the user's AnnData, what was computed on those of ``stand_in``."""
        uns = self._recording(stand_in)
        columns = stand_in.own_columns
        if columns is None:
            return Outputs(self.result, obs=self.obs, obsm=self.layers | self.obsm, uns=uns)
        if len(columns) < stand_in.n_vars:
            logger.info(
                "All %d genes of adata.raw were used. Layers and columns of var hold the %d that adata has.",
                stand_in.n_vars,
                len(columns),
            )
        return replace(
            self,
            layers={key: take_columns(matrix, columns) for key, matrix in self.layers.items()},
            var={key: _take_rows(values, columns) for key, values in self.var.items()},
            varm={key: _take_rows(values, columns) for key, values in self.varm.items()},
            uns=uns,
            X=None if self.X is None else take_columns(self.X, columns),
            subset=_take_rows(self.subset, columns),
        )

    def _recording(self, stand_in: StandIn) -> dict[str, Any]:
        """Return ``uns`` with a record that says where the counts were, and holds the values of all their features."""
        key, entry = next(iter(self.uns.items()))
        entry = {**entry, "params": {**entry["params"], "use": str(stand_in.place)}}
        var = {name: values for name, values in self.var.items() if values is not None}
        varm = {name: values for name, values in self.varm.items() if values is not None}
        if var or varm:
            entry["var"] = pd.DataFrame(var, index=pd.Index(np.asarray(stand_in.var_names, object), dtype=object))
            entry["varm"] = varm
        return {**self.uns, key: entry}

    def listed(self) -> Outputs:
        """Give the record a list of the columns and other small entries that are written, for the next call."""
        key, entry = next(iter(self.uns.items()))
        places = [str(place) for place in self.places if place.slot in ("obs", "var", "varm", "uns")]
        written = np.array(list(dict.fromkeys([*places, *entry.get("written", ())])), object)
        return replace(self, uns={**self.uns, key: {**entry, "written": written}})

    def beside(self, adata: AnnData, replaceable: Collection[Place]) -> Outputs:
        """Fit the outputs to what ``adata`` holds, so that nothing is lost which an earlier call did not write.

        Such an entry is never removed, and such a column is replaced only if it is ``replaceable``. Results that
        were computed on the record that is replaced are marked as stale.
        """
        slots: dict[str, Any] = {slot: dict(getattr(self, slot)) for slot in _SLOTS}
        for slot, entries in slots.items():
            for name in [name for name in entries if name in getattr(adata, slot)]:
                place = Place(slot, name)
                if any(was_written(adata, key, place) for key in self.uns):
                    continue
                if entries[name] is None:
                    del entries[name]
                elif slot in ("obs", "var") and place not in replaceable:
                    raise ValueError(
                        f"The result would replace {place.expression}, which no earlier call with this key_added "
                        "wrote. Choose another name, or drop that column first."
                    )
        slots["uns"] = outdated_by(adata, next(iter(self.uns))) | slots["uns"]
        return replace(self, **slots)

    def store(self, adata: AnnData, *, copy: bool) -> AnnData | None:
        """Write everything into ``adata``, or into a copy that is returned."""
        copied = write(adata, copy=copy, X=self.X, **{slot: getattr(self, slot) for slot in _SLOTS})
        if self.subset is not None:
            (adata if copied is None else copied)._inplace_subset_var(self.subset)
        return copied


def take_columns(matrix: Any, columns: Ints) -> Any:
    """Keep some columns of a matrix, in the order given. A Dask array stays lazy."""
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        return matrix
    if hasattr(matrix, "map_blocks"):
        chunks = (matrix.chunks[0], (len(columns),))
        return matrix.map_blocks(partial(take_columns, columns=columns), chunks=chunks, meta=matrix._meta)
    taken = matrix[:, columns]
    if sparse.issparse(taken):
        taken.sort_indices()
    return taken


def _take_rows(values: Any, rows: Ints) -> Any:
    return None if values is None else values[rows]


def check_key(key: Any) -> str:
    """Require a name that h5ad and zarr can store."""
    if not isinstance(key, str) or not key or any(mark in key for mark in "/\\\0"):
        raise ValueError(f"key_added must be a name without '/' or a backslash, so that it can be saved; got {key!r}.")
    if key in _RESERVED_NAMES:
        raise ValueError(f"key_added cannot be {key!r}, a name that h5ad or zarr keeps for itself. Choose another.")
    return key


def check_writable(adata: AnnData, *, copy: bool) -> None:
    """Require an object in which `write` can store results."""
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "Results cannot be stored in a copy or a view of a backed AnnData. Pass the whole object with "
            "copy=False, or load the part you need with .to_memory()."
        )


def write(adata: AnnData, *, copy: bool, X: Any = None, **slots: Mapping[str, Any]) -> AnnData | None:
    """Store results, all or none, in ``adata`` or in a copy that is returned.

    Each keyword is a slot (``layers``, ``obs``, ``var``, ``obsm``, ``varm``, ``uns``) and maps keys to values.
    A value of ``None`` removes what an earlier call, with other options, left under that key.
    ``X``, if given, replaces ``adata.X``.
    """
    for key in (key for entries in slots.values() for key in entries):
        check_key(key)
    check_writable(adata, copy=copy)
    if copy or adata.is_view:
        adata = _own_copy(adata, in_place=not copy)
    before = [(slot, key, getattr(adata, slot).get(key)) for slot, entries in slots.items() for key in entries]
    try:
        for slot, key, _ in before:
            _put(getattr(adata, slot), key, slots[slot][key])
        if X is not None:  # Last, so that it never has to be undone.
            adata.X = X
    except BaseException:
        for slot, key, value in before:
            _put(getattr(adata, slot), key, value)
        raise
    return adata if copy else None


def _own_copy(adata: AnnData, *, in_place: bool) -> AnnData:
    with warnings.catch_warnings():  # anndata said so when the object was made, and would now blame this module.
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        if not in_place:
            return adata.copy()
        logger.info("adata is a view; it becomes a copy so that it can hold the result.")
        adata._init_as_actual(adata.copy())
    return adata


def _put(container: Any, key: str, value: Any) -> None:
    if value is not None:
        container[key] = value.array if isinstance(value, pd.Series) else value
    elif key in container:
        del container[key]
