"""Checks of users' arguments, with messages that name the cure."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from . import machine

#: Bytes that are not worth asking the operating system about.
_ALWAYS_FITS = 1 << 24


@contextmanager
def about(*arguments: str) -> Iterator[None]:
    """Let the errors of a block or a function carry, as ``error.arguments``, the arguments that they are about.

    The command names its flags in their place.
    """
    try:
        yield
    except (ValueError, KeyError, TypeError) as error:
        vars(error).setdefault("arguments", arguments)
        raise


def listing(names: Iterable[Any], most: int = 12) -> str:
    """Quote the first few of ``names`` for a message."""
    remaining = iter(names)
    shown = ", ".join(repr(str(name)) for name in islice(remaining, most))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown or "none"


def alternatives(wanted: Any, names: Iterable[Any], most: int = 12) -> str:
    """Say which names exist, and which of them is close to ``wanted``."""
    known = [str(name) for name in names]
    close = get_close_matches(str(wanted), known[:2000], n=1)
    return f"Available: {listing(known, most)}." + (f" Did you mean {close[0]!r}?" if close else "")


def check_choice(name: str, value: Any, options: Any) -> None:
    """Require ``value`` to be a member of ``options``, a ``Literal`` type."""
    choices = get_args(options)
    if not (isinstance(value, str | None) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """Require a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    """Require a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def check_float_type(dtype: Any) -> np.dtype[Any]:
    """Require float32 or float64, in any of numpy's spellings."""
    for known in (np.dtype(np.float32), np.dtype(np.float64)):
        try:
            if dtype is not None and known == dtype:
                return known
        except TypeError:
            break
    raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}.")


def memory_limit() -> int:
    """Return the bytes of memory that this process may use at most."""
    return machine.memory().n_bytes


def check_allocation(n_bytes: float, what: str, cure: str) -> None:
    """Refuse at once an allocation of more than half the memory limit, or of more than ``ulimit`` has left."""
    if n_bytes <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    memory = machine.memory()
    if n_bytes > limit / 2:
        room = f"over half of the {_amount(limit)} that {memory.source}"
    elif n_bytes > memory.unmapped:
        room = f"and only {_amount(memory.unmapped)} is left of what ulimit allows"
    else:
        return
    raise MemoryError(f"{what} would take {_amount(n_bytes)} of memory, {room}. {cure}")


def _amount(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"
