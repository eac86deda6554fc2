"""The descriptions of the parameters that many public functions share."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

SHARED = {
    "counts": "Samples x features: sparse, dense, a DataFrame or a Dask array.",
    "samples": "The donor or replicate of each row, by which rows are summed.",
    "batch": "A label for each row, which picks among the compositions of a ``fit`` with batches.",
    "alpha0": "Use this concentration instead of estimating it. ``inf`` is the multinomial.",
    "dtype": '``"float32"`` or ``"float64"``.',
    "layer": "Read ``adata.layers[layer]`` instead of ``X``.",
    "use": (
        'Or name the matrix: ``"X"``, ``"raw"``, ``"layers.<name>"``, ``"obsm.<name>"`` or an ``anndata.acc`` accessor.'
    ),
    "mask, mask_var": "A boolean array or ``var`` column. The other features are left out, also from the totals.",
    "out": '``True`` returns the table ``results`` and writes nothing. ``"uns.<name>"`` is ``key_added="<name>"``.',
    "key_added": "Base name of every output.",
    "copy": "Work on and return a copy.",
    "rng": "Anything that :func:`numpy.random.default_rng` takes.",
    "n_jobs": "Threads; ``None`` is every core the process may use.",
    "group, within": "The comparison to draw, if there are several.",
    "ax": "Draw on these axes instead of a new figure.",
    "show": "Show the figure and return ``None``; ``False`` returns the axes.",
    "save": (
        'Also write the figure to this file. ``True`` or an extension, such as ``".png"``, names it after the plot.'
    ),
}

_SECTION = re.compile(r"(?<=^Parameters\n-{10}\n)(?:.+\n?)*", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?: .*\n?)*)", re.MULTILINE)


def documented(function: F) -> F:
    """Complete the Parameters of a docstring with each shared one that the function takes and does not describe."""
    order = {name: place for place, name in enumerate(inspect.signature(function).parameters)}

    def complete(section: re.Match[str]) -> str:
        entries = {names: text.rstrip() for names, text in _ENTRY.findall(section[0])}
        undescribed = set(order).difference(*(names.split(", ") for names in entries))
        entries |= {names: f"    {text}" for names, text in SHARED.items() if undescribed.issuperset(names.split(", "))}
        in_order = sorted(entries, key=lambda names: order.get(names.partition(",")[0], len(order)))
        return "".join(f"{names}\n{entries[names]}\n" for names in in_order)

    function.__doc__ = _SECTION.sub(complete, inspect.cleandoc(function.__doc__ or ""))
    return function
