"""The decorators that every compiled function goes through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# No `parallel=True`: numba's threading layers abort under Dask's threads and in forked children.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Neither the install directory nor the user's cache can be written.
        return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function that releases the GIL, and cache it on disk."""
    return _compile(function)


def simd_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like :func:`kernel`, but let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
