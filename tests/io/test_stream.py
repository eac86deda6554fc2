import errno
import os
import subprocess
import sys
import warnings

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import countwise as cw
from countwise.io._stream import stores
from tests.storage import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:::anndata", "ignore:::zarr")


@pytest.fixture
def adata(monkeypatch):
    monkeypatch.setattr("countwise._core.engine.executor.BLOCK_ENTRIES", 100)
    monkeypatch.setattr("countwise._core.engine.executor.CHUNK_ENTRIES", 300)
    monkeypatch.setattr(stores, "_CHUNK", 256)
    data = cw.datasets.simulate_dm(50, 20, depth=60)
    data.obs["batch"] = pd.Categorical(["a/b", "c"] * 25)
    data.layers["other"] = data.X.tocsc()
    data.obsm["X_pca"] = np.arange(100.0).reshape(50, 2)
    data.obsp["graph"] = sparse.csr_matrix((50, 50))
    data.uns["note"] = {"text": "kept", "nothing": None, "names": np.array(["x", "y"], dtype=object)}
    data.raw = data.copy()
    return data


def save(adata, path):
    getattr(adata, f"write_{path.suffix[1:]}")(path)
    return path


def load(path):
    return getattr(ad, f"read_{path.suffix[1:]}")(path)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("source", ["h5ad", "zarr"])
@pytest.mark.parametrize("destination", ["h5ad", "zarr"])
def test_the_new_file_equals_the_call_in_memory(adata, tmp_path, source, destination):
    out = tmp_path / f"out.{destination}"
    fit = cw.io.transform_file(save(adata, tmp_path / f"in.{source}"), out, batch_key="batch")
    cw.pp.dm_residuals(adata, batch_key="batch")
    result = load(out)
    assert_same(result, adata, 1e-12)
    assert_same(result.raw.X, adata.raw.X)
    assert result.obsp["graph"].shape == (50, 50)
    assert fit.alpha0 == pytest.approx(adata.uns["dm_residuals"]["alpha0"])
    assert names(tmp_path) == [f"in.{source}", out.name]


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_second_run_replaces_the_first_runs_outputs(adata, tmp_path, suffix):
    adata.layers["counts"] = adata.X.toarray()
    cw.pp.dm_scores(adata, batch_key="batch")
    source, out = save(adata, tmp_path / f"in.{suffix}"), save(adata, tmp_path / f"out.{suffix}")
    options = {"layer": "counts", "alpha0": 3.0, "dtype": "float64"}
    cw.io.transform_file(source, out, transform="dm_scores", overwrite=True, **options)
    assert_same(load(out), cw.pp.dm_scores(adata, copy=True, **options), 1e-12)


def test_files_are_copied_where_the_kernel_cannot_do_it(adata, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "copy_file_range", raising=False)
    cw.io.transform_file(save(adata, tmp_path / "in.h5ad"), tmp_path / "out.h5ad")
    assert_same(load(tmp_path / "out.h5ad").X, adata.X)


@pytest.mark.parametrize("stored_fit", [False, True])
def test_a_bad_value_in_the_last_rows_leaves_no_output(adata, tmp_path, stored_fit):
    fit_from = cw.pp.dm_residuals(adata, copy=True) if stored_fit else None
    adata.X = adata.X.astype(np.float32)
    adata.X.data[-1] = 0.5
    del adata.layers["other"], adata.raw
    with pytest.raises(ValueError, match=rf"holds 0.5 \(cell 'sample_49', gene 'feature_{adata.X.indices[-1]}'\)"):
        cw.io.transform_file(save(adata, tmp_path / "in.h5ad"), tmp_path / "out.h5ad", fit_from=fit_from)
    assert names(tmp_path) == ["in.h5ad"]


def test_a_full_disk_keeps_the_previous_output(adata, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(stores, "write_matrix", full)
    (tmp_path / "out.h5ad").write_text("previous")
    with pytest.raises(OSError, match="No space"):
        cw.io.transform_file(save(adata, tmp_path / "in.h5ad"), tmp_path / "out.h5ad", overwrite=True)
    assert (tmp_path / "out.h5ad").read_text() == "previous"
    assert names(tmp_path) == ["in.h5ad", "out.h5ad"]


@pytest.mark.compiled
@pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")
def test_a_killed_run_leaves_the_input_intact_and_no_output(adata, tmp_path):
    source = save(adata, tmp_path / "in.h5ad")
    before = source.read_bytes()
    script = (
        "import os, signal, countwise as cw; from countwise.io._stream import stores\n"
        "write = stores.write_matrix\n"
        "stores.write_matrix = lambda *args: (write(*args), os.kill(os.getpid(), signal.SIGKILL))\n"
        "cw.io.transform_file('in.h5ad', 'out.h5ad')"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert source.read_bytes() == before
    assert [name for name in names(tmp_path) if not name.startswith(".out.h5ad.partial-")] == ["in.h5ad"]


def test_unusable_paths_are_refused(adata, tmp_path):
    source = save(adata, tmp_path / "in.h5ad")
    (tmp_path / "table.csv").write_text("a,b\n")
    (tmp_path / "folder").mkdir()
    with h5py.File(tmp_path / "plain.h5", "w"):
        pass
    for old, new, overwrite, message in [
        ("missing.h5ad", "out.h5ad", False, "does not exist"),
        ("table.csv", "out.h5ad", False, "neither an h5ad file nor a zarr folder"),
        ("plain.h5", "out.h5ad", False, "holds no AnnData"),
        ("in.h5ad", "nowhere/out.h5ad", False, "does not exist"),
        ("in.h5ad", "in.h5ad", True, "never changed"),
        ("in.h5ad", "table.csv", False, "overwrite=True"),
        ("in.h5ad", "folder", True, "holds no zarr store"),
    ]:
        with pytest.raises((OSError, ValueError), match=message):
            cw.io.transform_file(tmp_path / old, tmp_path / new, overwrite=overwrite)
    assert_same(load(source), adata)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_files_from_other_writers_are_streamed(adata, tmp_path, suffix):
    adata.write_h5ad(tmp_path / "in.h5ad", compression="gzip")
    with h5py.File(tmp_path / "in.h5ad", "r+") as file:
        for name in ("/", "X", "obs", "obsm/X_pca"):
            file[name].attrs["encoding-type"] = np.bytes_(file[name].attrs["encoding-type"])
        file["uns"].create_group("bare")["values"] = [1, 2]
    (tmp_path / f"out.{suffix}").write_text("previous")
    cw.io.transform_file(tmp_path / "in.h5ad", tmp_path / f"out.{suffix}", overwrite=True)
    with warnings.catch_warnings(action="ignore", category=ad.OldFormatWarning):
        result = load(tmp_path / f"out.{suffix}")
    assert result.uns.pop("bare")["values"].tolist() == [1, 2]
    assert_same(result, cw.pp.dm_residuals(adata, copy=True), 1e-12)


def test_zarr_3_is_written_without_warnings(adata, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        ad.io.write_elem(zarr.open_group(tmp_path / "in.zarr", mode="w", zarr_format=3), "/", adata)
    with warnings.catch_warnings(action="error"):
        cw.io.transform_file(tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert "dm_residuals" in zarr.open_consolidated(tmp_path / "out.zarr", mode="r")["layers"]


def test_the_error_finds_counts_in_raw(adata, tmp_path):
    adata.X = adata.X.log1p()
    del adata.layers["other"]
    with pytest.raises(ValueError, match=r"adata\.raw\.X holds whole numbers"):
        cw.io.transform_file(save(adata, tmp_path / "in.h5ad"), tmp_path / "out.h5ad")


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_nullable_strings_from_pandas_3_are_kept(adata, tmp_path, suffix):
    adata.var["symbol"] = pd.array(adata.var_names, dtype="string")
    before = ad.settings.allow_write_nullable_strings
    with ad.settings.override(allow_write_nullable_strings=True):
        source = save(adata, tmp_path / "in.h5ad")
    cw.io.transform_file(source, tmp_path / f"out.{suffix}")
    assert load(tmp_path / f"out.{suffix}").var["symbol"].tolist() == adata.var_names.tolist()
    assert ad.settings.allow_write_nullable_strings is before


def move_out(source, name, other):
    """Leave a link in place of an element of an h5ad file."""
    with h5py.File(source, "r+") as file, h5py.File(source.parent / other, "a") as parts:
        file.copy(name, parts, name)
        del file[name]
        file[name] = h5py.ExternalLink(other, f"/{name}")


@pytest.mark.parametrize("linked", ["uns layers varm var X", "X/data uns/note"])
@pytest.mark.parametrize("out", ["out.h5ad", "elsewhere/out.h5ad", "out.zarr"])
def test_linked_files_are_copied_in_and_never_written(adata, tmp_path, linked, out):
    source = save(adata, tmp_path / "in.h5ad")
    for name in linked.split():
        move_out(source, name, str(tmp_path / "parts.h5") if out == "out.h5ad" else "parts.h5")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "elsewhere").mkdir()
    cw.io.transform_file(source, tmp_path / out, batch_key="batch")
    assert {path: path.read_bytes() for path in before} == before
    (tmp_path / "parts.h5").unlink()
    assert_same(load(tmp_path / out), cw.pp.dm_residuals(adata, batch_key="batch", copy=True), 1e-12)


def test_a_virtual_dataset_keeps_its_values_in_another_folder(adata, tmp_path):
    source = save(adata, tmp_path / "in.h5ad")
    with h5py.File(source, "r+") as file, h5py.File(tmp_path / "parts.h5", "w") as parts:
        file.copy("obsm/X_pca", parts, "part")
        layout = h5py.VirtualLayout((50, 2), np.float64)
        layout[:] = h5py.VirtualSource("parts.h5", "part", (50, 2))
        del file["obsm/X_pca"]
        file["obsm"].create_virtual_dataset("X_pca", layout).attrs.update(parts["part"].attrs)
    (tmp_path / "elsewhere").mkdir()
    cw.io.transform_file(source, tmp_path / "elsewhere/out.h5ad")
    (tmp_path / "parts.h5").unlink()
    assert_same(load(tmp_path / "elsewhere/out.h5ad").obsm, adata.obsm)
    with pytest.raises(ValueError, match=r"/obsm/X_pca in .* has its values in .*parts\.h5, which does not exist"):
        cw.io.transform_file(source, tmp_path / "out.h5ad")


def test_a_linked_file_is_neither_replaced_nor_missed(adata, tmp_path):
    source = save(adata, tmp_path / "in.h5ad")
    move_out(source, "uns", "parts.h5ad")
    with pytest.raises(ValueError, match="holds /uns of the source"):
        cw.io.transform_file(source, tmp_path / "parts.h5ad", overwrite=True)
    (tmp_path / "parts.h5ad").unlink()
    with pytest.raises(ValueError, match=r"/uns in .* is a link to parts\.h5ad, which cannot be opened"):
        cw.io.transform_file(source, tmp_path / "out.h5ad")
    assert names(tmp_path) == ["in.h5ad"]


@pytest.mark.parametrize("use", ["raw", "obsm.counts"])
def test_components_are_added_from_any_matrix(adata, tmp_path, use):
    adata.raw = adata.copy()
    adata.obsm["counts"] = adata.X.copy()
    adata.write_h5ad(tmp_path / "in.h5ad")
    cw.io.transform_file(tmp_path / "in.h5ad", tmp_path / "out.zarr", use=use, n_comps=3)
    cw.pp.dm_pca(adata, use=use, n_comps=3)
    written = ad.read_zarr(tmp_path / "out.zarr")
    assert_same(written.obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
    assert set(written.varm) == set(adata.varm)


@pytest.mark.parametrize(
    ("options", "message"), [({"key_added": "pca"}, "components take"), ({"fit_from": ad.AnnData()}, "fit_from")]
)
def test_components_refuse_what_conflicts_with_them(adata, tmp_path, options, message):
    adata.write_h5ad(tmp_path / "in.h5ad")
    with pytest.raises(ValueError, match=message):
        cw.io.transform_file(tmp_path / "in.h5ad", tmp_path / "out.h5ad", n_comps=3, **options)
