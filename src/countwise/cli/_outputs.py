"""Output files: never over something by accident, never half written, and safe to open in a spreadsheet."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from anndata import AnnData
    from pandas import DataFrame


def check_free(outputs: Sequence[Path], inputs: Iterable[Path], *, force: bool) -> None:
    """Require distinct outputs that replace no input, and nothing else unless ``force``."""
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same name.")
    sources = list(inputs)
    for path in outputs:
        if path.exists() and any(path.samefile(source) for source in sources):
            raise ValueError(f"{path} is an input, and inputs are never overwritten. Choose another name.")
        if path.exists() and not force:
            raise FileExistsError(f"{path} exists. Pass --force to overwrite it.")
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise PermissionError(f"{path} cannot be written: {folder} is not a folder that you may write to.")


def write_all(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Write every file under a temporary name, and rename them once all are whole."""
    drafts = {}
    with ExitStack() as cleanup:
        for path, write in writers.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.partial-")
            drafts[path] = Path(cleanup.enter_context(folder)) / path.name
            write(drafts[path])
        for path, draft in drafts.items():
            os.replace(draft, path)


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_tsv(pieces: Iterable[DataFrame], path: Path) -> None:
    """Write consecutive pieces of one table, without their index."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, piece in enumerate(pieces):
            safe = piece.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text))
            # With both line-end characters in the terminator, the csv module quotes a cell that holds either.
            text = safe.rename(columns=_as_text).to_csv(
                sep="\t", index=False, header=number == 0, lineterminator="\r\n"
            )
            file.write(text.replace("\r\n", "\n"))


def save_figure(plot: Callable[..., Any], adata: AnnData, path: Path) -> None:
    """Draw one of ``countwise.pl`` into a file."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = plot(adata, show=False).get_figure(root=True)
    figure.savefig(path, dpi=150)
    plt.close(figure)
