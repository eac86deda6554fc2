"""A cached kernel is used exactly as long as everything that was compiled into it stays the same."""

import ast
import errno
import gc
import importlib
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching
from packaging.requirements import Requirement

import countwise
from countwise._core.numerics.jit import cache, compiler
from tests.processes import ROOT, printed

MODULES = {
    "constants": "import numpy as np\nSHIFT = 1.0\nTABLE = np.array([10.0, 20.0])\nSCALE = 100.0\n",
    "records": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    first: float\n    second: float\n",
    "inner": (
        "from countwise._core.numerics.jit import kernel\nfrom .constants import SHIFT, TABLE\n"
        "@kernel\ndef shifted(x, times=1.0):\n    return times * x + SHIFT + TABLE[0]\n"
    ),
    "middle": (
        "from countwise._core.numerics.jit import kernel\nfrom .inner import shifted\n"
        "@kernel\ndef relay(x):\n    return shifted(x)\n"
    ),
    "outer": (
        "from countwise._core.numerics.jit import kernel\nfrom . import constants, wrapper\nfrom .middle import relay\n"
        "@kernel\ndef total(pair):\n    return relay(pair.first) + constants.SCALE\n"
    ),
    "wrapper": "def describe():\n    return 'no kernel'\n",
}


class Install:
    """A small subpackage of countwise, which each call imports anew as another process would."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in {"__init__": "", **MODULES}.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.startswith("countwise._trial")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def load(self, records="records"):
        self.forget()
        pair = importlib.import_module(f"countwise._trial.{records}").Pair(first=2.0, second=5.0)
        return importlib.import_module("countwise._trial.outer").total, pair

    def call(self, **options):
        """Return the kernel's value, and whether it came from the cache."""
        total, pair = self.load(**options)
        return total(pair), bool(total.stats.cache_hits)

    def files(self):
        return sorted((self.folder / "__pycache__").glob("outer*.nb?"))


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(countwise, "__path__", [*countwise.__path__, str(tmp_path)])
    trial = Install(tmp_path / "_trial")
    yield trial
    trial.forget()
    vars(countwise).pop("_trial", None)


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [
        ("inner", "x + SHIFT", "x - SHIFT", 111),
        ("inner", "times=1.0", "times=2.0", 115),
        ("constants", "SHIFT = 1.0", "SHIFT = 3.0", 115),
        ("constants", "10.0, 20.0", "30.0, 20.0", 133),
        ("constants", "SCALE = 100.0", "SCALE = 200.0", 213),
        ("records", "first: float\n    second", "second: float\n    first", 113),
    ],
)
def test_a_change_in_another_file_reaches_the_caller(install, module, old, new, expected):
    assert install.call() == (113, False)
    install.edit(module, old, new)
    assert install.call() == (expected, False)
    assert install.call() == (expected, True)


def test_other_changes_compile_nothing(install):
    install.call()
    install.edit("wrapper", "no kernel", "still none")
    install.edit("constants", "SCALE", "UNUSED = 0\nSCALE")
    install.edit("outer", "SCALE\n", "SCALE  # A remark.\n")
    assert install.call() == (113, True)


def test_a_kernel_that_others_call_can_be_called_from_python_too(install):
    install.call()
    assert sys.modules["countwise._trial.inner"].shifted(2.0) == 13
    assert gc.isenabled()


def test_compiling_is_announced_once_and_loading_is_not(install, capsys, caplog):
    compiler._give_notice.cache_clear()
    install.call()
    sys.modules["countwise._trial.inner"].shifted(2.0)
    assert capsys.readouterr().err.count("countwise compile") == 1
    compiler._give_notice.cache_clear()
    install.call()
    assert not capsys.readouterr().err
    assert not caplog.records


@pytest.mark.parametrize(("level", "n_logged"), [("INFO", 1), ("WARNING", 0)])
def test_the_notice_follows_a_level_that_was_set(install, capsys, caplog, level, n_logged):
    compiler._give_notice.cache_clear()
    with caplog.at_level(level, "countwise"):
        install.call()
    assert (len(caplog.records), capsys.readouterr().err) == (n_logged, "")


def test_an_upgrade_under_a_running_process_does_not_poison_the_cache(install):
    total, pair = install.load()
    install.edit("constants", "SHIFT = 1.0", "SHIFT = 3.0")
    assert total(pair) == 113
    assert install.call() == (115, False)


def test_a_class_that_moved_does_not_break_the_cache(install):
    install.call()
    (install.folder / "records.py").rename(install.folder / "pairs.py")
    assert install.call(records="pairs") == (113, False)


def test_older_versions_are_deleted_but_not_another_interpreters(install):
    install.call()
    old = install.files()
    other = old[0].with_name(old[0].name.replace(".py3", ".py4"))
    other.touch()
    install.edit("constants", "SHIFT = 1.0", "SHIFT = 3.0")
    install.call()
    assert len(install.files()) == len(old) + 1
    assert set(install.files()) & {*old, other} == {other}


def test_unchecked_code_is_not_loaded_when_bounds_are_checked(install, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 0)
    install.call()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert install.call() == (113, False)


def test_a_cache_that_was_cut_short_is_made_again(install):
    install.call()
    for path in install.files():
        path.write_bytes(path.read_bytes()[:40])
    assert [install.call(), install.call()] == [(113, False), (113, True)]


def test_a_full_disk_does_not_stop_a_kernel(install, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert install.call() == (113, False)


@pytest.mark.compiled
def test_an_upgrade_of_the_core_reaches_its_callers(tmp_path):
    package = tmp_path / "countwise"
    shutil.copytree(Path(countwise.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    code = """
        import sys
        import numpy as np

        def call_after(file, addition):
            with open(f"countwise/_core/{file}.py", "a") as source:
                source.write(addition)
            for name in [name for name in sys.modules if name.startswith("countwise")]:
                del sys.modules[name]
            from countwise._core.numerics.concentration import gain
            print(gain(np.ones(1), np.full(1, 50.0), np.ones(1), 1.0), len(gain.stats.cache_hits))

        call_after("arrays", "")
        call_after("arrays", "UNRELATED = 1")
        call_after("numerics/special", "_stirling_tail = kernel(lambda z: z)")
    """
    first, unrelated, changed = (line.split() for line in printed(code, tmp_path, package=tmp_path).splitlines())
    assert unrelated == [first[0], "1"]
    assert float(changed[0]) == pytest.approx(float(first[0]) + 38, abs=0.01)


def every_key():
    """Fingerprint the kernels of every module that imports a decorator."""
    package = Path(countwise.__file__).parent
    files = [
        path for path in package.rglob("*.py") if re.search(r"import .*kernel|jit import", path.read_text("utf-8"))
    ]
    names = [".".join(path.relative_to(package.parent).with_suffix("").parts) for path in files]
    values = [value for name in names for value in vars(importlib.import_module(name)).values()]
    kernels = {value for value in values if numba.extending.is_jitted(value)}
    return {f"{kernel.__module__}.{kernel.__name__}": cache.fingerprint(kernel) for kernel in kernels}


@pytest.mark.compiled
def test_every_kernel_has_the_same_key_in_another_process(tmp_path):
    """A key that held an address, or the order of a set, would compile in every process."""
    keys = every_key()
    assert len(keys) > 100
    code = "from tests.core.test_cache import every_key; print(every_key())"
    assert ast.literal_eval(printed(code, tmp_path, PYTHONHASHSEED=str(os.getpid()))) == keys


def test_numba_is_held_below_the_releases_whose_internals_are_untested():
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    (allowed,) = (requirement.specifier for requirement in declared if requirement.name == "numba")
    assert numba.__version__ in allowed
    assert "0.99" not in allowed


@pytest.mark.parametrize("shape", [(4,), (4, 16)])
def test_lanes_are_checked_like_other_indices(shape, monkeypatch):
    from countwise._core.numerics.jit.vectors import load, store

    def copy_to_first(array, index):
        store(array, 0, load(array, index))

    monkeypatch.setattr(numba.config, "DISABLE_JIT", False)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    checked, array = numba.njit(copy_to_first), np.zeros(shape, np.float32)
    checked(array[:3], 2)
    with pytest.raises(IndexError):
        checked(array[:3], 3)
