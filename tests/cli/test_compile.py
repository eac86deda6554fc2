"""``countwise compile``."""

import pytest
from click.testing import CliRunner

from countwise._core.numerics.jit import cache
from countwise.cli import _compile, main
from tests.processes import printed


@pytest.mark.compiled
def test_its_calls_leave_no_kernel_for_any_function_to_compile(tmp_path):
    code = """
        import gc
        from countwise._core.numerics.jit.compiler import Kernel
        from countwise.cli._compile import METHODS, call_methods
        from tests.compatibility.results import every_result, optional_results

        def loaded():
            kernels = (value for value in gc.get_objects() if type(value) is Kernel)
            return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

        call_methods(METHODS, ["int32"])
        before = loaded()
        every_result(), optional_results()
        print(len(before), sorted(name for name, _ in loaded() - before))
    """
    n_loaded, missed = printed(code, tmp_path).split(maxsplit=1)
    assert int(n_loaded) > 50
    assert missed.strip() == "[]"


@pytest.mark.compiled
def test_each_method_is_called_in_a_process_and_a_failure_is_named(monkeypatch):
    monkeypatch.setattr(_compile, "METHODS", {"the V test": None})
    assert CliRunner().invoke(main, ["compile"]).output.startswith("Compiled the V test\nAll methods are ready")
    monkeypatch.setattr(_compile, "METHODS", {"nothing": None})
    assert "Compiling nothing ended with code 1" in CliRunner().invoke(main, ["compile"]).stderr


def test_it_refuses_to_compile_what_it_cannot_keep(monkeypatch):
    monkeypatch.setattr(cache, "can_be_saved", lambda: False)
    result = CliRunner().invoke(main, ["compile"])
    assert (result.exit_code, "NUMBA_CACHE_DIR" in result.stderr) == (1, True)
