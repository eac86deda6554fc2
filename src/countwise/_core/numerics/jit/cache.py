"""The disk cache of kernels, keyed on everything that is compiled into one.

numba's own key covers only the kernel's file. But a kernel's machine code also holds the kernels that it calls and
the constants that it reads, wherever they are defined, and an upgrade leaves the old cache in place. Here the key
follows the kernel's global names through the code that is loaded, at its first call. So importing costs nothing, and
a change to anything else recompiles nothing.
"""

from __future__ import annotations

import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.extending import is_jitted

_PACKAGE = __name__.partition(".")[0]
#: How numba ends the names of this interpreter's files. Other interpreters may share the folder.
_INTERPRETER = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"


class KernelCache(NullCache):
    """Stands in for a dispatcher's cache, and keeps numba's files under names that hold the key.

    With the key in the name, numba never opens an older version's index, which may refer to classes that are gone.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled code for a signature, or ``None`` if it must be compiled."""
        files = self._files(sig)
        if files is None:
            return None
        try:
            return files.load_overload(sig, target_context)
        except (EOFError, OSError, pickle.UnpicklingError):  # Cut short by a crash, or another user's.
            with suppress(OSError):
                files.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store compiled code, and delete that of the kernel's other versions."""
        files = self._files(sig)
        if files is None:
            return
        with suppress(EOFError, OSError, pickle.UnpicklingError):  # A full disk costs only the next process's time.
            files.save_overload(sig, data)
            function = self._kernel.py_func
            stem = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
            for path in Path(files.cache_path).glob(f"{stem}-*.{_INTERPRETER}.*nb[ci]"):
                if not path.name.startswith(f"{stem}-{self._version}"):
                    path.unlink()

    @cached_property
    def _version(self) -> str:
        return fingerprint(self._kernel)

    def _files(self, signature: Any) -> FunctionCache | None:
        """Return numba's cache for one signature, or ``None`` if there is no folder to write to."""
        function = self._kernel.py_func
        # numba's key also lacks the order of a named tuple's fields, and whether indices are checked.
        variant = _digest([*_type_facts(signature), bool(numba.config.BOUNDSCHECK)])
        renamed = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        renamed.__qualname__ = f"{function.__name__}-{self._version}{variant}"
        try:
            files = FunctionCache(renamed)
        except RuntimeError:
            return None
        # In place of the source file's time, which a container image rounds.
        files._cache_file._source_stamp = self._version
        return files


def can_be_saved() -> bool:
    """Say whether there is a folder to write the cache to."""
    try:
        FunctionCache(can_be_saved)
    except RuntimeError:
        return False
    return True


def fingerprint(kernel: Any) -> str:
    """Digest a kernel with every function and constant that it can reach."""
    reached = [kernel]
    digests = []
    for function in reached:
        digest, callees = _inspect(function)
        digests.append(digest)
        reached.extend(callee for callee in callees if callee not in reached)
    return _digest(digests)


@cache
def _inspect(callee: Any) -> tuple[str, list[Any]]:
    """Return the digest of one function's own code and constants, and the functions that it names."""
    function = callee.py_func if is_jitted(callee) else callee
    callees: list[Any] = []
    names = list(_names(function.__code__))

    def describe(value: Any) -> Any:
        if is_jitted(value) or (isinstance(value, FunctionType) and _is_ours(value.__module__)):
            callees.append(value)
            return value.__module__, value.__qualname__
        if isinstance(value, ModuleType):
            members = vars(value) if _is_ours(value.__name__) else {}
            found = [members[name] for name in names if name in members]
            return value.__name__, [describe(member) for member in found if not isinstance(member, ModuleType)]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, describe(value.co_consts)
        if isinstance(value, tuple | list):
            return getattr(value, "_fields", ()), [describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, dict):
            return describe(sorted(value.items(), key=lambda item: str(item[0])))
        if isinstance(value, type) and _is_ours(value.__module__):
            return value.__qualname__, _source_digest(value.__module__)
        if hasattr(value, "__array_interface__") and not isinstance(value, type):
            return str(value.dtype), value.shape, value.tobytes()
        return getattr(value, "__qualname__", None) or repr(value)

    # A plain function is compiled from the rules that its module gives numba, and not from its body.
    rules = callee.targetoptions if is_jitted(callee) else _source_digest(function.__module__)
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return _digest(describe([function.__code__, function.__defaults__, rules, read, enclosed])), callees


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names in a function, and in the functions and comprehensions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _type_facts(numba_type: Any) -> Iterator[Any]:
    """Yield the name of a type, or those of a tuple's members with their field names."""
    if isinstance(numba_type, tuple | numba.types.BaseTuple):
        owner = getattr(numba_type, "instance_class", tuple)
        yield owner.__module__, owner.__qualname__, getattr(owner, "_fields", ())
        for member in numba_type:
            yield from _type_facts(member)
    elif isinstance(numba_type, numba.types.Omitted):
        yield repr(numba_type.value)
    else:
        yield str(numba_type)


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE


@cache
def _source_digest(module: str) -> str:
    try:
        return _digest(inspect.getsource(sys.modules[module]))
    except OSError:  # Installed without its source.
        return sys.modules[_PACKAGE].__version__


def _digest(facts: object) -> str:
    return hashlib.blake2b(repr(facts).encode(), digest_size=6).hexdigest()
