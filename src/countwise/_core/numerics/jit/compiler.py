"""Compile with less work, and tell the user who waits for it.

numba optimises every function, turns it into machine code and wraps it for Python, and then does all that again inside
each caller. Here a kernel that another calls is only translated, and the caller optimises the whole once.
"""

from __future__ import annotations

import gc
import logging
import sys
from functools import cache, cached_property
from typing import Any

from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from .cache import KernelCache

_NOTICE = (
    "countwise is compiling, which takes up to 15 seconds for each method that is new to this installation. Later "
    "calls load the result from a cache. `countwise compile` fills that in advance."
)

logger = logging.getLogger("countwise")


class Kernel(CPUDispatcher):
    """A function that is compiled at its first call from Python, and cached on disk."""

    def __init__(self, py_func: Any, locals: Any = None, targetoptions: Any = None) -> None:
        super().__init__(py_func, locals or {}, targetoptions, pipeline_class=_Whole)
        self._cache = KernelCache(self)

    @cached_property
    def _as_callee(self) -> CPUDispatcher:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, {}, options, pipeline_class=_Callee)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel sees when it names this one."""
        return types.Dispatcher(self._as_callee)


class _Library(JITCodeLibrary):
    """The code of a kernel and of all that it calls."""

    def _optimize_functions(self, ll_module: Any) -> None:
        """Leave the functions to the passes over the whole module, which repeat these."""
        ll_module.data_layout = self._codegen._data_layout


class _CalleeLibrary(_Library):
    """Code that is only linked into that of callers."""

    def _optimize_final_module(self) -> None:
        """Leave that to the caller."""

    def _finalize_final_module(self) -> None:
        """Keep a copy for the callers, and generate no machine code."""
        self._finalized = True
        self._get_module_for_linking()
        for function in self.get_defined_functions():
            function.linkage = "available_externally"
        super()._finalize_final_module()


class _Callee(Compiler):
    library_class: type[_Library] = _CalleeLibrary

    def compile_extra(self, func: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Whole(_Callee):
    library_class = _Library

    def compile_extra(self, func: Any) -> Any:
        """Compile without collecting garbage, which would search all the program's objects again and again."""
        _give_notice()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


@cache
def _give_notice() -> None:
    """Say once why the call is slow. It is no warning, so it is printed if logging was left as Python sets it."""
    if logger.isEnabledFor(logging.INFO):
        logger.info(_NOTICE)
    elif logger.level == logging.NOTSET and logger.isEnabledFor(logging.WARNING):
        print(_NOTICE, file=sys.stderr)  # noqa: T201
