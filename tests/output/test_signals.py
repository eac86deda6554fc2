"""Ctrl-C and SIGTERM stop a run, clean up and keep the earlier output, wherever they land."""

import multiprocessing
import os
import signal
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import pandas as pd
import pytest
from click.testing import CliRunner

import countwise as cw
from countwise.cli import main
from countwise.io._stream import stores

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

STREAMED = "normalize in.h5ad -o out.h5ad --force"
IN_MEMORY = f"{STREAMED} --tsv out.tsv"


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs inherit SIGINT ignored.
    hook = sys.unraisablehook
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert sys.unraisablehook is hook


def directly(number=signal.SIGINT):
    signal.raise_signal(number)


def in_a_callback(number=signal.SIGINT):
    """Land where Python prints the exception and drops it, as when h5py lets go of an object."""
    weakref.finalize(set(), signal.raise_signal, number)


def turned_into_an_error():
    try:
        directly()
    except KeyboardInterrupt:
        raise SystemError("as a compiled library may report it") from None


def before(patch, owner, name, event):
    original = getattr(owner, name)

    def replacement(*arguments, **options):
        event()
        return original(*arguments, **options)

    patch(owner, name, replacement)


@pytest.mark.parametrize("send", [directly, in_a_callback, turned_into_an_error])
@pytest.mark.parametrize(
    ("line", "owner", "step"),
    [
        (STREAMED, stores, "on_disk"),
        (STREAMED, stores, "write_matrix"),
        (STREAMED, stores, "put"),
        (IN_MEMORY, cw.io, "read_counts"),
        (IN_MEMORY, ad.AnnData, "strings_to_categoricals"),
        (IN_MEMORY, pd.DataFrame, "to_csv"),
    ],
)
def test_ctrl_c_aborts_a_command(monkeypatch, assert_untouched, send, line, owner, step):
    before(monkeypatch.setattr, owner, step, send)
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, result.stderr.strip()) == (1, "Aborted!")
    assert_untouched()


@pytest.mark.parametrize("send", [directly, in_a_callback])
@pytest.mark.parametrize("out", ["out.h5ad", "out.zarr"])
def test_ctrl_c_leaves_transform_file(monkeypatch, assert_untouched, send, out):
    before(monkeypatch.setattr, stores, "write_matrix", send)
    with pytest.raises(KeyboardInterrupt):
        cw.io.transform_file("in.h5ad", out, overwrite=True)
    assert_untouched()


def test_a_dropped_interrupt_does_not_wait_for_the_work_to_end(monkeypatch):
    steps = []

    def long_work(*_, **__):
        in_a_callback()
        for step in range(3000):
            steps.append(step)
            time.sleep(0.01)

    monkeypatch.setattr(cw.io, "read_counts", long_work)
    assert CliRunner().invoke(main, IN_MEMORY.split()).stderr.strip() == "Aborted!"
    assert len(steps) < 1000


def test_ctrl_c_among_the_renames_leaves_outputs_of_one_run(monkeypatch, folder):
    original = os.replace

    def replace(source, target):
        original(source, target)
        if "out." in str(target):
            directly()

    monkeypatch.setattr(os, "replace", replace)
    assert CliRunner().invoke(main, IN_MEMORY.split()).exit_code == 1
    assert ad.read_h5ad("out.h5ad").layers["dm_residuals"].nnz == len(pd.read_csv("out.tsv", sep="\t"))
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None])
def test_a_program_that_ignores_or_handles_the_signal_runs_on(monkeypatch, handler):
    before(monkeypatch.setattr, stores, "write_matrix", directly)
    signal.signal(signal.SIGINT, handler)
    cw.io.transform_file("in.h5ad", "out.h5ad", overwrite=True)
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is handler
    assert "dm_residuals" in ad.read_h5ad("out.h5ad").layers


def test_files_are_written_from_other_threads_too():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cw.io.transform_file, "in.h5ad", "out.h5ad", overwrite=True).result()
    assert "dm_residuals" in ad.read_h5ad("out.h5ad").layers


def signalled(number, step, out):
    """Be ended by a signal at a step of the command, or of `transform_file` for a zarr store."""
    signal.signal(number, signal.SIG_DFL)
    sys.unraisablehook = sys.__unraisablehook__  # pytest's own would keep a traceback from being printed.
    before(setattr, pd.DataFrame if step == "to_csv" else stores, step, lambda: in_a_callback(number))
    if out == "out.zarr":
        cw.io.transform_file("in.h5ad", out, overwrite=True)
    else:
        main((IN_MEMORY if step == "to_csv" else STREAMED).split())


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(os.name != "posix", reason="the exit status of a signal is POSIX's")
@pytest.mark.parametrize(
    ("name", "step", "out"),
    [
        ("SIGTERM", "write_matrix", "out.h5ad"),
        ("SIGTERM", "to_csv", "out.h5ad"),
        ("SIGHUP", "write_matrix", "out.zarr"),
    ],
)
def test_a_scheduler_ends_the_process_after_the_clean_up(assert_untouched, capfd, name, step, out):
    # A fork has the libraries and the kernels loaded already.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    process = context.Process(target=signalled, args=(getattr(signal, name), step, out), daemon=True)
    process.start()
    process.join(120)
    errors = capfd.readouterr().err
    assert process.exitcode == -getattr(signal, name), errors
    assert "Traceback" not in errors
    assert_untouched()
