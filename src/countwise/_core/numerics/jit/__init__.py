"""The decorators that every compiled function goes through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .compiler import Kernel

# No `parallel=True`: numba's threading layers abort under Dask's threads and in forked children.
_OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_REORDERED = {"reassoc", "contract", "nsz"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    return function if numba.config.DISABLE_JIT else Kernel(function, targetoptions=_OPTIONS | options)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function that releases the GIL, and cache it on disk."""
    return _compile(function)


def simd_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like :func:`kernel`, but let sums be reordered so that they vectorise."""
    return _compile(function, fastmath=_REORDERED)


def inlined_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like :func:`simd_kernel`, and always into the caller, whose loop could not vectorise around a call."""
    return _compile(function, fastmath=_REORDERED, forceinline=True)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like :func:`kernel`, and keep the arithmetic as it is written even when the caller's may be reordered."""
    return _compile(function, fastmath=False)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like :func:`simd_kernel`, but count no references to arrays, so that it can allocate or return none.

    For small kernels that pass many arrays to one another, the counting costs more than the work.
    """
    return _compile(function, fastmath=_REORDERED, _nrt=False)
