"""Where a call's outputs go, as ``out``, ``key_added`` and ``copy`` say."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .outputs import Outputs
from .settings import HINT
from .sources import StandIn, owner_of
from .spelling import Place, place_of
from .writing import check_key, check_writable

if TYPE_CHECKING:
    from anndata import AnnData

MainSlot = Literal["layers", "obsm", "obs", "var", "uns"]

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Destination:
    """Made before anything is computed, so that a call that could not store its result fails at once."""

    is_returned: bool
    copy: bool
    key_added: str | None
    main: MainSlot
    #: Where the main output goes, if not to its usual place in the slot ``main``.
    target: Place | None
    counts_place: Place
    has_default_name: bool = False

    @classmethod
    def of(
        cls, arguments: Mapping[str, Any], main: MainSlot, counts_place: Place, default_key: str | None
    ) -> Destination:
        """Read and check a call's ``arguments``. ``default_key`` is the function's default for ``key_added``."""
        adata, out, copy, key_added = (arguments[name] for name in ("adata", "out", "copy", "key_added"))
        is_switch = isinstance(out, bool | np.bool_)
        if is_switch and out:
            if copy:
                raise ValueError("out=True returns the result and writes nothing, so leave out copy=True.")
            return cls(True, False, key_added, main, None, counts_place)
        target = None if is_switch else _target(out, main, adata, counts_place)
        if target is not None and target.key:
            if key_added != default_key:
                raise ValueError(f"Give out or key_added, not both: out={out!r} also names the other outputs.")
            key_added = target.key
        check_writable(adata, copy=copy)
        if key_added is not None:
            check_key(key_added)
        return cls(False, copy, key_added, main, target, counts_place, key_added == default_key)

    def deliver(self, outputs: Outputs, source: AnnData, caller: str) -> Any:
        """Store what was computed on ``source``, if asked to, and return what the user's call returns."""
        if self.is_returned:
            return outputs.result
        if self.target is not None:
            outputs = outputs.moved(self.main, self.target)
        if isinstance(source, StandIn):
            outputs = outputs.for_owner(source)
        if self.counts_place in outputs.places:
            place = self.counts_place.expression
            raise ValueError(f"The result would overwrite the counts in {place}. Choose another name.")
        # A column with a default name is countwise's even if its record is gone, as after anndata.concat.
        replaceable = outputs.places if self.has_default_name else [] if self.target is None else [self.target]
        copied = outputs.beside(owner_of(source), replaceable).store(owner_of(source), copy=self.copy)
        logger.log(HINT, "%s wrote %s.", caller, ", ".join(place.expression for place in outputs.places))
        return copied


def _target(out: Any, main: MainSlot, adata: AnnData, counts_place: Place) -> Place:
    """Return the place that ``out`` names, if the main output has the shape for it."""
    slots: tuple[str, ...] = ("layers", "X", "obsm") if main == "layers" else (main,)
    if counts_place.slot == "obsm":  # Its columns are not the features of adata.
        slots = tuple(slot for slot in slots if slot not in ("layers", "X", "var"))
    target = place_of(out)
    if target is None or target.slot not in slots:
        choices = ["True", "False", *("'X'" if slot == "X" else f"'{slot}.<name>'" for slot in slots)]
        raise ValueError(f"For this result, out must be {', '.join(choices[:-1])} or {choices[-1]}, not {out!r}.")
    if target == counts_place:
        raise ValueError(f"out={out!r} would overwrite the counts. Keep them in a layer, and name that as use.")
    if target.slot == "X" and adata.isbacked:
        raise ValueError("out='X' would change the file behind a backed AnnData. Name a layer instead.")
    return target
