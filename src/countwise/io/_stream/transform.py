"""From one AnnData file to another with a normalised layer added, in bounded memory."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

import h5py
from anndata import AnnData, settings
from anndata.io import read_elem, write_elem

from ..._core.arrays import FloatType, Seed
from ..._core.checks import check_choice, check_float_type, check_integer
from ..._core.design.choices import FitMethod
from ..._core.engine.writing import drafts
from ..._slots import (
    Column,
    Outputs,
    Place,
    StandIn,
    Use,
    check_key,
    locate,
    owner_of,
    plain_names,
    scanpy_verbosity,
    source_of,
    take_columns,
)
from ..._slots.fits import Normaliser, component_outputs, stored_fit
from ...stats import DMFit
from . import stores
from .stores import outside_parts

TransformName: TypeAlias = Literal["dm_residuals", "dm_scores"]

_KINDS: dict[str, Literal["residuals", "scores"]] = {"dm_residuals": "residuals", "dm_scores": "scores"}


@scanpy_verbosity()
def transform_file(
    source: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    *,
    transform: TransformName = "dm_residuals",
    layer: str | None = None,
    use: Use = None,
    alpha0: float | None = None,
    method: FitMethod = "newton",
    joint: bool = False,
    batch_key: Column | None = None,
    fit_from: AnnData | None = None,
    dtype: FloatType = "float32",
    key_added: str | None = None,
    n_comps: int | None = None,
    rng: Seed = 0,
    overwrite: bool = False,
    n_jobs: int | None = None,
) -> DMFit:
    """Copy an h5ad or zarr file and add a normalised layer, without holding any matrix in memory.

    The result is what :func:`countwise.pp.dm_residuals` or :func:`countwise.pp.dm_scores` would store, and every
    other slot is kept. The new file is written under a hidden temporary name beside ``destination`` and renamed at
    the end: Ctrl-C, a kill or a full disk leaves ``source`` and any earlier ``destination`` intact. What ``source``
    links to in other files is copied in. Dask is not needed.

    Parameters
    ----------
    source
        An h5ad file or a zarr folder, with CSR or dense counts.
    destination
        The new file: zarr if its name ends in ``.zarr``, else h5ad.
    transform
        ``"dm_residuals"`` or ``"dm_scores"``.
    layer, use, alpha0, method, joint, batch_key, fit_from, dtype, n_jobs
        As in :func:`countwise.pp.dm_residuals`.
    key_added
        Base name of every output; ``transform`` by default.
    n_comps
        Also store this many components of :func:`countwise.pp.dm_pca`, with the same counts, ``alpha0`` and
        ``batch_key``. The counts are then read up to three times more.
    rng
        Seed of that solver's start.
    overwrite
        Replace ``destination`` if it exists.

    Returns
    -------
    DMFit
        The fit, which is also stored in the new file.

    Examples
    --------
    >>> import tempfile, anndata, countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cw.datasets.pbmc().write_h5ad(f"{folder}/counts.h5ad")
    ...     fit = cw.io.transform_file(f"{folder}/counts.h5ad", f"{folder}/normalised.h5ad")
    ...     anndata.read_h5ad(f"{folder}/normalised.h5ad").layers["dm_residuals"].nnz
    174400
    """
    check_choice("transform", transform, TransformName)
    source = Path(source).expanduser()
    destination = Path(destination).expanduser()
    _check_paths(source, destination, overwrite)
    key = check_key(transform if key_added is None else key_added)
    counts_place = source_of(layer, use)
    if counts_place == Place("obsm", key):
        raise ValueError(f"key_added={key!r} would overwrite the counts. Choose another name.")
    if n_comps is not None:
        check_integer("n_comps", n_comps)
        check_choice("method", method, FitMethod)
        check_float_type(dtype)
        if fit_from is not None:
            raise ValueError("n_comps finds new components, so it cannot be combined with fit_from.")
        if key in ("dm_pca", "pca", "X_pca"):
            raise ValueError(f"key_added={key!r} is a name that the components take. Choose another name.")
    as_zarr = destination.suffix.lower() == ".zarr"

    with (
        settings.override(allow_write_nullable_strings=True),  # A file written under pandas 3 already has them.
        drafts.staged([destination]) as (draft,),
        drafts.naming(destination),
        stores.opened(source) as old,
    ):
        _check_links(old, source, destination)
        stored = _left_on_disk(old, source, counts_place)
        adata, layer = locate(stored, transform, layer, use)
        shared: dict[str, Any] = {"layer": layer, "alpha0": alpha0, "n_jobs": n_jobs}
        shared |= {"batch_key": batch_key} | plain_names(adata, {"batch_key": batch_key})
        with _copying(source, draft, as_zarr=as_zarr):
            components = [] if n_comps is None else [component_outputs(adata, n_comps=n_comps, rng=rng, **shared)]
            if components and method == "newton" and not joint:  # The components rest on the same fit.
                shared["fit"] = stored_fit(components[0], "dm_pca", components[0].uns["dm_pca"])
            normaliser = Normaliser.of(
                adata, _KINDS[transform], key, method=method, joint=joint, fit_from=fit_from, dtype=dtype, **shared
            )
            outputs = [Outputs(normaliser.fit, **normaliser.slots), *components]
            outputs = [part.listed() for part in outputs]
            if isinstance(adata, StandIn):
                outputs = [part.for_owner(adata) for part in outputs]
            stored.uns.update({key: read_elem(old["uns"][key])} if f"uns/{key}" in old else {})
            named, *components = outputs
            outputs = [named.beside(stored, named.places if key == transform else ())]
            outputs += [part.beside(stored, part.places) for part in components]

        pieces = normaliser.pieces()
        with stores.writing(draft, "r+", as_zarr=as_zarr) as (new, check), closing(cast(Any, pieces)):
            _write_values(new, adata, key, check_float_type(dtype).name, pieces, check)
            _write_outputs(new, adata, outputs)
    return normaliser.fit


@contextmanager
def _copying(source: Path, draft: Path, *, as_zarr: bool) -> Iterator[None]:
    """Copy the file on another thread while the body runs, and give the copy up if the body fails."""
    stop = threading.Event()
    with ThreadPoolExecutor(1) as executor:
        try:
            copy = executor.submit(stores.copy_store, source, draft, as_zarr=as_zarr, check=partial(_unless, stop))
            yield
            copy.result()
        finally:
            stop.set()


def _write_values(root: Any, adata: AnnData, key: str, dtype: str, pieces: Iterable[Any], check: stores.Check) -> None:
    """Write the transformed rows as a layer over the file's own genes, or beside counts that lie in ``obsm``."""
    slot = "layers"
    n_columns = len(adata.var_names)
    if isinstance(adata, StandIn):
        if adata.own_columns is None:
            slot = "obsm"
        else:
            n_columns = len(adata.own_columns)
            pieces = map(partial(take_columns, columns=adata.own_columns), pieces)
    stores.write_matrix(root, slot, key, (len(adata.obs_names), n_columns), dtype, pieces, check)


def _write_outputs(root: Any, adata: AnnData, results: list[Outputs]) -> None:
    columns = {name: values for outputs in results for name, values in outputs.var.items()}
    write_elem(root, "var", owner_of(adata).var.assign(**columns))
    for outputs in results:
        for slot in ("obsm", "varm", "uns"):
            for name, value in getattr(outputs, slot).items():
                stores.put(root, slot, name, value)


def _unless(stop: threading.Event) -> None:
    if stop.is_set():
        raise CancelledError


def _check_links(root: Any, source: Path, destination: Path) -> None:
    """Require that what an h5ad file keeps in other files is there, and is not about to be replaced."""
    for name, files in outside_parts(root) if isinstance(root, h5py.Group) else ():
        for file in files:
            if not file.exists():
                raise ValueError(f"{name} in {source} has its values in {file}, which does not exist.")
            if destination.exists() and destination.samefile(file):
                raise ValueError(f"{destination} holds {name} of the source, {source}, which is never changed.")


def _check_paths(source: Path, destination: Path, overwrite: bool) -> None:
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist.")
    if not (stores.is_zarr(source) or h5py.is_hdf5(source)):
        raise ValueError(f"{source} is neither an h5ad file nor a zarr folder. Load other formats with read_counts.")
    if not destination.parent.is_dir():
        raise FileNotFoundError(f"The folder {destination.parent} does not exist.")
    here = source.resolve()
    there = destination.resolve()
    if here.is_relative_to(there) or there.is_relative_to(here):
        raise ValueError(f"The destination must lie apart from the source, {source}, which is never changed.")
    if destination.exists() and not overwrite:
        raise FileExistsError(f"{destination} exists: pass overwrite=True to replace it.")
    if destination.is_dir() and not stores.is_zarr(destination):
        raise IsADirectoryError(f"{destination} is a folder that holds no zarr store, so it is not replaced.")


def _left_on_disk(root: Any, path: Path, counts_place: Place) -> AnnData:
    """Open the stored AnnData, with its annotations read and its matrices not."""
    if not all(axis in root and stores.encoding(root[axis]) == "dataframe" for axis in ("obs", "var")):
        raise ValueError(f"{path} holds no AnnData in a current format. Load it with read_counts and save it again.")
    has_matrix = "X" in root and getattr(root["X"], "ndim", None) != 0
    slots = {
        "X": stores.on_disk(root["X"]) if has_matrix else None,
        "obs": read_elem(root["obs"]),
        "var": read_elem(root["var"]),
        "layers": _matrices(root, "layers"),
        "obsm": _matrices(root, "obsm"),
    }
    if counts_place.slot == "obsm" and counts_place.key in root.get("obsm", ()):
        element = root["obsm"][counts_place.key]
        if stores.encoding(element) == "dataframe":  # It is stored by columns, so it cannot be read by rows.
            slots["obsm"][counts_place.key] = read_elem(element)
    if "raw/X" in root:
        slots["raw"] = {"X": stores.on_disk(root["raw/X"]), "var": read_elem(root["raw/var"])}
    with warnings.catch_warnings():  # The names are only copied.
        warnings.filterwarnings("ignore", ".* names are not unique")
        return AnnData(**slots)


def _matrices(root: Any, slot: str) -> dict[str, Any]:
    """Wrap the dense and sparse matrices of a slot without reading them."""
    wrapped = {name: stores.on_disk(root[slot][name]) for name in root.get(slot, ())}
    return {name: matrix for name, matrix in wrapped.items() if hasattr(matrix, "dtype")}
