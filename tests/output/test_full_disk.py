"""A write that fails is an error with its cause. A limit on the size of files stands in for the full disk."""

import errno
import io
import os
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import countwise as cw
from countwise._core.engine.writing import hdf5
from countwise.cli._outputs import write_all, write_h5ad
from tests.processes import run_python
from tests.storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")

FILL_AT_EVERY_SIZE = """
    import os, resource, sys
    from click.testing import CliRunner
    from countwise.cli import main

    _, highest = resource.getrlimit(resource.RLIMIT_FSIZE)
    for line in map(str.split, sys.argv[1:]):
        assert CliRunner().invoke(main, [*line, "-o", "whole.h5ad"]).exit_code == 0
        size = os.path.getsize("whole.h5ad")
        os.remove("whole.h5ad")
        for limit in [size - 1, *range(size * 11 // 12, 0, -(size // 12)), 100]:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, highest))
            result = CliRunner().invoke(main, [*line, "-o", "out.h5ad", "--force"])
            print(result.exit_code, result.stderr.strip())
        resource.setrlimit(resource.RLIMIT_FSIZE, (highest, highest))
"""


@pytest.mark.compiled
@pytest.mark.skipif(sys.platform == "win32", reason="sets a limit of POSIX")
def test_a_command_says_so_and_does_not_crash_wherever_the_disk_fills(folder, assert_untouched):
    process = run_python(FILL_AT_EVERY_SIZE, folder, "normalize in.h5ad", "exchangeability in.h5ad --method chi2")
    assert (process.returncode, process.stderr) == (0, "")
    expected = f"1 Error: [Errno {errno.EFBIG}] File too large, so out.h5ad was not written. Nothing was replaced."
    assert set(process.stdout.splitlines()) == {expected}
    assert_untouched()


class SmallDisk(io.FileIO):
    room = 0

    def write(self, data):
        if self.tell() >= self.room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(data[: self.room - self.tell()])


@given(st.integers(0, 150), st.lists(st.tuples(st.integers(0, 100), st.binary(min_size=1, max_size=40)), max_size=8))
def test_hdf5_reads_back_its_records_whether_or_not_they_reached_the_disk(room, writes):
    expected = io.BytesIO()
    with SmallDisk("scratch", "w+") as disk:
        disk.room = room
        shield = hdf5._Shield(disk)
        for offset, data in writes:
            for file in (shield, expected):
                file.seek(offset)
                file.write(data)
        size = shield.seek(0, os.SEEK_END)
        shield.seek(0)
        assert shield.read(size) == expected.getvalue()
        assert (shield.error is not None) == (size > room)


@pytest.mark.parametrize("with_raw", [False, True])
def test_the_commands_h5ad_is_the_one_that_anndata_writes(with_raw):
    def layout(path):
        found = {}
        with h5py.File(path) as file:
            file.visititems(
                lambda name, item: found.update({name: (repr(dict(item.attrs)), getattr(item, "dtype", 0))})
            )
            return found, dict(file.attrs)

    adata = cw.pp.dm_residuals(ad.read_h5ad("in.h5ad"), copy=True)
    adata.obs["lane"] = pd.Series(["a", "b"] * 30, adata.obs_names)
    adata.obsm["large"] = np.random.default_rng(0).random((60, 1000))
    adata.raw = adata if with_raw else None
    write_h5ad(adata.copy(), Path("ours.h5ad"))
    adata.write_h5ad("theirs.h5ad")
    assert layout("ours.h5ad") == layout("theirs.h5ad")
    assert_same(ad.read_h5ad("ours.h5ad"), adata)


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_rename_that_fails_puts_the_earlier_outputs_back(monkeypatch, assert_untouched, hard_links):
    def refuse(*_):
        raise PermissionError("in use by another program")

    def replace(source, target, replace=os.replace):
        (refuse if Path(source).name == Path(target).name == "out.tsv" else replace)(source, target)

    monkeypatch.setattr(os, "replace", replace)
    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(PermissionError, match="in use"):
        write_all({Path(name): lambda path: path.write_text("new") for name in ("out.h5ad", "new.png", "out.tsv")})
    assert_untouched()
