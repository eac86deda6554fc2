"""Files that are written piece by piece, and take their name only when they are whole."""

from __future__ import annotations

import gzip
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from ..._core.arrays import Array
from ..._core.engine.threads import stream_tasks
from ..._core.engine.writing import signals
from ..._core.engine.writing.drafts import naming, staged
from ..._core.engine.writing.spreadsheets import as_text
from .._files.source import PathLike
from .counts import decode

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

#: Columns of equal length: numbers, or letters for text.
Columns: TypeAlias = dict[str, Array]

_FLOAT_FORMAT = "%.12g"


def free_path(path: PathLike, overwrite: bool, inputs: Sequence[Path | None] = ()) -> Path:
    """Refuse, before any work, a file that cannot be written or would replace something."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file} is a folder, but the name of a file is needed.")
    if file.exists() and any(other is not None and file.samefile(other) for other in inputs):
        raise ValueError(f"{file} is an input, and inputs are never overwritten. Choose another name.")
    if file.exists() and not overwrite:
        raise FileExistsError(f"{file} exists. Pass overwrite=True to replace it.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"{file} cannot be written: the folder {file.parent} does not exist.")
    if _is_parquet(file) and find_spec("pyarrow") is None:
        raise ImportError(f"Writing {file.name} needs pyarrow: pip install 'countwise[parquet]', or write a .tsv.")
    return file


@contextmanager
def scratch_folder(destination: Path | None) -> Iterator[Path]:
    """Yield a private temporary folder: beside ``destination``, so that a file in it can be renamed to that."""
    beside = None if destination is None else destination.parent
    prefix = "countwise-" if destination is None else f".{destination.name}.partial-"
    with signals.stoppable(), tempfile.TemporaryDirectory(dir=beside, prefix=prefix) as folder:
        yield Path(folder)


@contextmanager
def drafted(destination: Path) -> Iterator[Path]:
    """Yield a temporary path, which becomes ``destination`` if the block succeeds."""
    with staged([destination]) as (draft,), naming(destination):
        yield draft


def packed_for(path: Path, text: bytes) -> bytes:
    """Compress a piece of a file whose name ends in ``.gz``. Such pieces make one gzip file when joined."""
    return gzip.compress(text, compresslevel=1, mtime=0) if path.suffix.lower() == ".gz" else text


def write_table(path: Path, make: Callable[[T], Columns], pieces: Sequence[T], n_jobs: int) -> None:
    """Write the rows ``make(piece)`` of each piece, as Parquet or as tab-separated text by the file's ending."""
    stream = partial(stream_tasks, items=pieces, n_jobs=n_jobs, label=f"Writing {path.name}")
    if _is_parquet(path):
        from pyarrow.parquet import ParquetWriter

        with ExitStack() as files:
            writer = None
            for table in stream(lambda piece: _as_arrow(make(piece))):
                writer = writer or files.enter_context(ParquetWriter(path, table.schema))
                writer.write_table(table)
        return
    with path.open("wb") as file:
        file.write(packed_for(path, ("\t".join(make(pieces[0])) + "\n").encode()))
        file.writelines(stream(lambda piece: packed_for(path, _as_lines(make(piece)))))


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def _as_arrow(columns: Columns) -> pa.Table:
    import pyarrow as pa

    return pa.table(
        {
            name: column if column.ndim == 1 else pa.array(decode(column), pa.string())
            for name, column in columns.items()
        }
    )


def _as_lines(columns: Columns) -> bytes:
    """Return tab-separated lines, in which NaN is left empty. One template for a row takes a fifth of pandas' time."""
    formats, cells = zip(*(_spelled(name, column) for name, column in columns.items()), strict=True)
    template = "\t".join(formats) + "\n"
    return "".join(map(template.__mod__, zip(*cells, strict=True))).encode()


def _spelled(name: str, column: Array) -> tuple[str, list[Any]]:
    """Return a column's format and its cells."""
    if name == "group":  # The only text that users wrote.
        texts = decode(column)
        safe = {text: _as_cell(text) for text in set(texts)}
        return "%s", [safe[text] for text in texts]
    if column.ndim == 2:
        return "%s", decode(column)
    if column.dtype.kind != "f":
        return "%d", column.tolist()
    if np.isnan(column).any():
        return "%s", ["" if math.isnan(value) else _FLOAT_FORMAT % value for value in column.tolist()]
    return _FLOAT_FORMAT, column.tolist()


def _as_cell(text: str) -> str:
    """Keep text from running as a formula in a spreadsheet, and from breaking its row."""
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if any(sign in text for sign in '"\t\r\n') else text
