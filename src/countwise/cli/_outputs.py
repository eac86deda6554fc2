"""Output files: never over something by accident, never half written, and safe to open in a spreadsheet."""

from __future__ import annotations

import gzip
import logging
import os
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._core.engine.writing import drafts
from .._core.engine.writing.spreadsheets import as_text

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.figure import Figure
    from pandas import DataFrame


def check_free(outputs: Sequence[Path], inputs: Iterable[Path], *, force: bool) -> None:
    """Require distinct outputs that replace no input, and nothing else unless ``force``."""
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same name.")
    sources = list(inputs)
    for path in outputs:
        if any(_belongs_to(path, source) for source in sources):
            raise ValueError(
                f"{path} is an input or lies in one, and inputs are never overwritten. Choose another name."
            )
        if path.exists() and not force:
            raise FileExistsError(f"{path} exists. Pass --force to overwrite it.")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"{path} cannot be written: {folder} is not a folder that you may write to.")


def _belongs_to(path: Path, source: Path) -> bool:
    """Say whether writing ``path`` could change ``source``: a file, a zarr store or a folder of count files."""
    if not (source.is_dir() and path.resolve().is_relative_to(source.resolve())):
        return path.exists() and path.samefile(source)
    is_store = any((source / name).exists() for name in ("zarr.json", ".zgroup"))
    return is_store or (path.exists() and path.suffix.lower() not in (".h5ad", ".png", ".html"))


def write_all(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Write every file under a temporary name, and rename them once all are whole."""
    for path in writers:
        path.parent.mkdir(parents=True, exist_ok=True)
    with drafts.staged(list(writers)) as temporary:
        for (path, write), draft in zip(writers.items(), temporary, strict=True):
            with drafts.naming(path):
                write(draft)


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write what ``adata.write_h5ad`` does, which crashes the process if the disk fills."""
    import anndata

    from .._core.engine.writing import hdf5

    adata.strings_to_categoricals()
    if adata.raw is not None:
        adata.strings_to_categoricals(adata.raw.var)
    # An input written under pandas 3 has nullable strings, which anndata 0.12 reads but will not write unasked.
    with anndata.settings.override(allow_write_nullable_strings=True), hdf5.writing(path, "w") as (file, _):
        anndata.io.write_elem(file, "/", adata)
        for slot in ("X", "raw"):
            if getattr(adata, slot) is None and slot in file:
                del file[slot]


def write_tsv(pieces: Iterable[DataFrame], path: Path) -> None:
    """Write consecutive pieces of one table, without their index; compressed if the name ends in ``.gz``."""
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        for number, piece in enumerate(pieces):
            safe = piece.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(as_text))
            # With both line-end characters in the terminator, the csv module quotes a cell that holds either.
            text = safe.rename(columns=as_text).to_csv(sep="\t", index=False, header=number == 0, lineterminator="\r\n")
            file.write(text.replace("\r\n", "\n"))


@contextmanager
def draw(plot: Callable[..., Any], adata: AnnData, name: str) -> Iterator[Figure]:
    """Yield the figure of one of ``countwise.pl``. If there is nothing to draw, the figure says why."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    try:
        drawn = plot(adata, show=False)
        figure = (drawn[0] if isinstance(drawn, list) else drawn).get_figure(root=True)
    except ValueError as error:  # The results, which may have taken hours, are still worth writing.
        logging.getLogger("countwise").warning("%s is left blank. %s", name, error)
        figure = plt.figure()
        figure.text(0.5, 0.5, textwrap.fill(str(error), 60), ha="center", va="center", parse_math=False)
    try:
        yield figure
    finally:
        plt.close(figure)


def save_figure(plot: Callable[..., Any], adata: AnnData, path: Path) -> None:
    """Draw one of ``countwise.pl`` into a file."""
    with draw(plot, adata, path.name) as figure:
        figure.savefig(path, dpi=150)
