"""Resolve the arguments that the public functions share, and deliver a function's outputs where they say."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np

from .._core.docstrings import documented
from .columns import one_mask
from .containers import refuse_container, require_anndata
from .outputs import Outputs, check_key, check_writable
from .settings import HINT, scanpy_jobs, scanpy_verbosity
from .sources import StandIn, as_read_for, counts_place_of, locate, owner_of
from .spelling import Place, is_accessor, place_of

if TYPE_CHECKING:
    from anndata import AnnData

P = ParamSpec("P")
R = TypeVar("R")
#: Finds, from a call's arguments, the stored result that the call builds on.
Follows: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any]]
_OF_SAMPLES = ("groupby", "within", "sample_key", "batch_key", "time_key", "contrast")
_OF_FEATURES = (
    *("mask", "mask_var", "table_key", "var_groupby", "region_key", "block_key", "order", "tree", "taxonomy_key"),
    *("gene_key", "feature_key", "controls", "annotations", "feature_names", "by", "theta"),
)
#: For each argument that can name an entry of the AnnData, the slots in which it may lie.
SLOTS_OF_ARGUMENT: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_OF_SAMPLES, ("obs",)),
    **dict.fromkeys(_OF_FEATURES, ("var",)),
    **dict.fromkeys(("spatial_key", "use_rep", "basis"), ("obsm",)),
    "color": ("obs",),
    "normalize": ("obs", "var"),
}
MainSlot = Literal["layers", "obsm", "obs", "var", "uns"]

logger = logging.getLogger("countwise")


def shared_arguments(
    main: MainSlot, *, follows: Follows | None = None
) -> Callable[[Callable[P, Outputs]], Callable[P, Any]]:
    """Make a function of ``pp`` or ``tl`` from a body that fetches, computes and returns `Outputs`.

    The body declares the shared arguments, but need not read ``use``, ``mask``, ``out`` or ``copy``. It finds the
    counts in ``adata`` under ``layer``, the mask in ``mask_var``, the name of its outputs in ``key_added``, and plain
    names in the arguments that name columns.

    ``main`` is the slot of the output that ``out`` places. With ``follows``, the counts are by default those that the
    earlier result read. A function that reads no counts declares only ``out``, ``key_added`` and ``copy``, and gets
    the features of that result.
    """

    def decorate(body: Callable[P, Outputs]) -> Callable[P, Any]:
        signature = inspect.signature(body)
        default_key = signature.parameters["key_added"].default

        @wraps(documented(body))
        def function(*args: P.args, **kwargs: P.kwargs) -> Any:
            arguments = _bind(body, signature, args, kwargs)
            with scanpy_verbosity():
                return _run(body, arguments, main, follows, default_key)

        # Callers get what `_run` returns, which depends on `out` and `copy`.
        vars(function)["__signature__"] = signature.replace(return_annotation="Any")
        return function

    return decorate


def takes_accessors(body: Callable[P, R]) -> Callable[P, R]:
    """Let a function that only reads results, such as a plot, take every spelling of a column."""
    signature = inspect.signature(body)
    call: Callable[..., R] = body

    @wraps(documented(body))
    def function(*args: P.args, **kwargs: P.kwargs) -> R:
        arguments = _bind(body, signature, args, kwargs)
        if not hasattr(arguments["adata"], "obs_names"):  # A MuData has, and its own embeddings can be drawn.
            refuse_container(arguments["adata"], body.__name__)
        with scanpy_verbosity():
            return call(**arguments | plain_names(arguments["adata"], arguments))

    return function


def _bind(body: Callable[..., Any], signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any]:
    try:
        bound = signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{body.__name__}(): {error}") from None
    bound.apply_defaults()
    return dict(bound.arguments)


def _run(
    body: Callable[..., Outputs],
    arguments: dict[str, Any],
    main: MainSlot,
    follows: Follows | None,
    default_key: str | None,
) -> Any:
    """Find the counts, refuse what could not be stored, compute, and deliver the outputs."""
    adata = arguments["adata"]
    if not hasattr(adata, "obs_names"):  # A MuData has, and is refused only where a modality is needed.
        require_anndata(adata, body.__name__)
    earlier = None if follows is None else follows(arguments)
    resolved = dict(arguments)
    if "use" in arguments:
        source, resolved["layer"] = locate(adata, body.__name__, arguments["layer"], arguments["use"], earlier)
        resolved["n_jobs"] = scanpy_jobs(arguments["n_jobs"])
    else:
        source = adata if earlier is None else as_read_for(adata, earlier)
    counts_place = counts_place_of(source, resolved.get("layer"))
    destination = Destination.of(arguments, main, counts_place, default_key)

    resolved |= plain_names(source, arguments)
    if "mask" in resolved:
        resolved["mask_var"] = one_mask(source, resolved["mask"], resolved["mask_var"])
    resolved |= {"adata": source, "key_added": destination.key_added, "out": destination.is_returned}
    return destination.deliver(body(**resolved), source, body.__name__)


def plain_names(adata: AnnData, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of ``arguments`` that can name an entry, with ``A.obs["name"]`` and ``"obs.name"`` as ``"name"``."""
    return {name: _plain(adata, name, value) for name, value in arguments.items() if name in SLOTS_OF_ARGUMENT}


def _plain(adata: AnnData, argument: str, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_plain(adata, argument, item) for item in value)
    slots = SLOTS_OF_ARGUMENT[argument]
    if isinstance(value, str):
        place = place_of(value)
        # Only a name that exists is shortened: the text may be a label, or a column's whole name.
        is_prefixed = place is not None and place.slot in slots and place.key in _keys(adata, place.slot)
        return place.key if place and is_prefixed and value not in _keys(adata, place.slot) else value
    if not is_accessor(value):
        return value
    place = place_of(value)
    if place is None or place.slot not in slots:
        wanted = " or ".join(f"A.{slot}['name']" for slot in slots)
        raise ValueError(f"{argument} takes an accessor such as {wanted}, not {value!r}. Store the values there first.")
    return place.key


def _keys(adata: AnnData, slot: str) -> Any:
    entries = getattr(adata, slot, ())
    return getattr(entries, "columns", entries)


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
        outputs = outputs.listed()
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
