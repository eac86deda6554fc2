"""The settings that a user gave scanpy apply here too."""

import logging
import subprocess
import sys

import pytest
import scanpy as sc

import countwise as cw
from countwise._slots import read_matrix

logger = logging.getLogger("countwise")


@pytest.fixture
def adata():
    return cw.datasets.simulate_dm(6, 4, depth=20)


@pytest.fixture
def settings():
    verbosity, n_jobs = sc.settings.verbosity, sc.settings.n_jobs
    yield sc.settings
    sc.settings.verbosity, sc.settings.n_jobs = verbosity, n_jobs


def test_scanpys_n_jobs_counts_only_if_the_user_set_it(adata, settings, monkeypatch):
    def threads(n_jobs=None):
        return read_matrix(adata, "test", layer=None, n_jobs=n_jobs).n_jobs

    monkeypatch.setattr("countwise._core.engine.threads.usable_cores", lambda: 64)
    assert threads() == 64
    default = settings.n_jobs
    settings.n_jobs = 7
    assert (threads(), threads(2), threads(-1)) == (7, 2, 64)
    settings.n_jobs = default  # As settings.override does when it ends.
    assert threads() == 64
    settings.n_jobs = -1
    assert threads() == 64


@pytest.mark.parametrize(("verbosity", "n_messages"), [(0, 0), (1, 1), (2, 2), (3, 3)])
def test_verbosity_chooses_the_messages(adata, settings, caplog, verbosity, n_messages):
    adata.obs["batch"] = ["a"] * 5 + [None]
    settings.verbosity = verbosity
    cw.pp.dm_residuals(adata[:], batch_key="batch", alpha0=10)
    for words in ("have no label", "is a view", "wrote adata.layers['dm_residuals']")[:n_messages]:
        assert words in caplog.text
    assert len(caplog.records) == n_messages
    assert (logger.level, logger.handlers) == (logging.NOTSET, [])


def test_a_level_on_the_logger_prevails(adata, settings, caplog):
    settings.verbosity = 0
    with caplog.at_level(logging.INFO, "countwise"):
        cw.pp.dm_residuals(adata[:])
    assert "is a view" in caplog.text


def test_scanpy_is_not_imported_and_once_it_is_hints_are_printed():
    script = """
import sys, countwise as cw
adata = cw.datasets.simulate_dm(6, 4, depth=20)
cw.pp.dm_residuals(adata, key_added="silent")
assert "scanpy" not in sys.modules
import scanpy as sc
sc.settings.verbosity = 3
sc.settings.logfile = sys.stdout
cw.pp.dm_residuals(adata)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.count("dm_residuals wrote") == 1
