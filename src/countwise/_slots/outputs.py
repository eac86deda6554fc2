"""What a function of ``pp`` or ``tl`` hands over to be stored, and where each part of it goes."""

from __future__ import annotations

import logging
from collections.abc import Collection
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
from .writing import write

if TYPE_CHECKING:
    from anndata import AnnData

_SLOTS = ("layers", "obs", "var", "obsm", "varm", "uns")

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

    def beside(self, adata: AnnData, replaceable: Collection[Place]) -> Outputs:
        """Fit the outputs to what ``adata`` holds, so that nothing is lost which an earlier call did not write.

        Such an entry is never removed, and such a column is replaced only if it is ``replaceable``. The record lists
        what is written, for the next call, and results that were computed on the one it replaces are marked as stale.
        """
        slots = {slot: dict(getattr(self, slot)) for slot in _SLOTS}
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
        key, entry = next(iter(self.uns.items()))
        slots["uns"][key] = {**entry, "written": np.array([str(place) for place in self.places], object)}
        slots["uns"] = outdated_by(adata, key) | slots["uns"]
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
