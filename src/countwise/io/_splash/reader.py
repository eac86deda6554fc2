"""Read a whole run into memory, or only a user's list of anchors."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterable
from functools import partial
from typing import TypeAlias

import numpy as np
from anndata import AnnData

from ..._core.arrays import Array
from ..._core.engine.threads import map_tasks
from ..._slots import scanpy_verbosity
from .._files.archives import single_file
from .._files.folders import FoundFiles, Paths
from .._files.source import PathLike, open_source
from .._layout.sheet import Metadata, join_samples, read_sheet
from .._layout.table import Table
from .._parsing.cells import open_cells
from .._parsing.grid import quote
from .counts import AnchorCounts, merge
from .dumps import DumpBin, read_whole
from .run import Bin, Run, RunOptions, SampleLabels, are_bins, open_gathered, open_run

logger = logging.getLogger("countwise")

AnchorList: TypeAlias = PathLike | Iterable[str] | None

_DNA = re.compile("[ACGTN]+", re.IGNORECASE)
#: Rows among which the heading is sought, below any title.
_TITLE_ROWS = 20


def read_anchor_list(anchors: AnchorList, encoding: str | None) -> Array | None:
    """Return the anchors as sorted byte strings, from sequences or from a file."""
    if anchors is None:
        return None
    if isinstance(anchors, str) and _DNA.fullmatch(anchors) and not os.path.exists(anchors):
        anchors = [anchors]
    names = _from_file(anchors, encoding) if isinstance(anchors, str | os.PathLike) else list(anchors)
    for name in names:
        if not (isinstance(name, str) and _DNA.fullmatch(name)):
            raise ValueError(f"anchors must be DNA sequences or the path of a file of them, but holds {name!r}.")
    if not names:
        raise ValueError("anchors lists no anchor.")
    return np.unique(np.array([name.upper() for name in names], "S"))


def _from_file(path: PathLike, encoding: str | None) -> list[str]:
    """Read the column headed ``anchor``, as in SPLASH's scores, or else the first."""
    cells = open_cells(single_file(open_source(path)), encoding=encoding)
    column = 0
    first_line = 1
    for row in range(min(len(cells.head), _TITLE_ROWS)):
        headings = [cell.lower() for cell in cells.head.row(row)]
        if found := [k for k, heading in enumerate(headings) if heading in ("anchor", "anchors", "table")]:
            column = found[0]
            first_line = int(cells.head.lines[row]) + 1
            break
    names = []
    for grid in cells.grids(first_line):
        grid = grid[~grid.commented]
        for row, name in enumerate(grid.column(column)):
            if not _DNA.fullmatch(name):
                problem = f"{quote(name)} is not a DNA sequence. List one anchor a line, or head their column 'anchor'."
                raise grid.error(row, column, problem)
            names.append(name)
    return names


def report_absent(listed: Array | None, n_found: int, label: str) -> None:
    """Refuse a list of which the run has no anchor, and warn if it lacks some."""
    if listed is None or n_found >= len(listed):
        return
    if n_found == 0:
        raise ValueError(
            f"{label} has none of the {len(listed):,} listed anchors, such as {listed[0].decode()} "
            f"({len(listed[0])} bases). Check that they are of this run, and as long as its anchors."
        )
    logger.warning("%s lacks %s of the %s listed anchors.", label, f"{len(listed) - n_found:,}", f"{len(listed):,}")


@scanpy_verbosity()
def read_splash(
    path: Paths,
    *,
    anchor_length: int | None = None,
    mapping: PathLike | None = None,
    sample_labels: SampleLabels = "auto",
    anchors: AnchorList = None,
    metadata: Metadata = None,
    encoding: str | None = None,
) -> AnnData:
    r"""Read the counts of a SPLASH run, ready for ``table_key="anchor"``.

    They are in binary ``.satc`` files or in text dumps. A dump has one row for each nonzero count, with or without
    a header, in one of two layouts: ``sample, [barcode], anchor, target, count``, or ``count, anchor and target
    joined, sample[_barcode]``. For a run that does not fit in memory, see :func:`screen_splash`.

    Parameters
    ----------
    path
        A run's folder; or a ``.satc`` file or a dump, plain or compressed, or a folder, list or archive of them.
    anchor_length
        The length of an anchor (SPLASH's ``--anchor_len``), which the joined layout does not record. By default it
        is taken from the run's tables of scores or ``.satc`` files. One that contradicts them is refused.
    mapping
        The file of ``name id`` lines that names numbered samples. By default, ``sample_name_to_id.mapping.txt``
        among the files, in their folder or in the folder above.
    sample_labels
        Whether a dump's samples are ``"names"``, as SPLASH's pipeline writes, or ``"ids"``, as plain ``satc_dump``
        writes. ``"auto"`` decides where the run shows which, and otherwise raises an error that asks.
    anchors
        Read only these, holding no others in memory: sequences, or a file with one a line or a column ``anchor``.
    metadata
        A sample sheet to join to ``obs`` by name, as in :func:`read_counts`. Barcodes take their sample's row.
    encoding
        The code page of text that is not UTF-8, as in :func:`read_counts`.

    Returns
    -------
    AnnData
        Samples x (anchor, target) pairs, both sorted, with the counts as a CSR matrix of integers in ``X``, and
        ``var["anchor"]`` and ``var["target"]``. With barcodes, a row is called ``sample_barcode``, and ``obs`` has
        ``sample`` and ``barcode``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import countwise as cw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "bin0.satc.dump")
    ...     _ = path.write_text("7 ACGTTT liver_1\n2 ACGTCC liver_1\n5 ACGTCC lung_1\n")
    ...     adata = cw.io.read_splash(path, anchor_length=4)
    >>> adata.to_df()
             ACGT_CC  ACGT_TT
    liver_1        2        7
    lung_1         5        0
    """
    options = RunOptions(anchor_length, mapping, sample_labels, encoding)
    listed = read_anchor_list(anchors, encoding)
    sheet = read_sheet(metadata, encoding)
    run = open_run(path, sheet, options)
    return join_samples(_read_table(run, listed).to_anndata(run.label, distinct_features=True), sheet)


def read_dumps(gathered: FoundFiles, anchor_length: int | None, encoding: str | None) -> Table:
    """Read the dumps, or the ``.satc`` files, among some files."""
    return _read_table(open_gathered(gathered, RunOptions(anchor_length, encoding=encoding)), None)


def _read_table(run: Run, listed: Array | None) -> Table:
    dumps = [dump for dump in run.bins if isinstance(dump, DumpBin)]
    if dumps and listed is None:
        length_is_in_doubt = run.naming.joined and are_bins([dump.source for dump in dumps])
        counts = read_whole(dumps, share_anchors=not length_is_in_doubt)
    else:
        by_bin = map_tasks(partial(_listed_chunks, listed), run.bins, n_jobs=None, label="Reading SPLASH bins")
        chunks = [chunk for own in by_bin for chunk in own]
        counts = merge(chunks) if chunks else None
    if counts is None:
        raise run.no_counts()
    report_absent(listed, len(counts.anchors), run.label)
    obs, rows = run.naming.samples(counts.labels)
    return Table(counts.on_rows(rows), obs, counts.features())


def _listed_chunks(listed: Array | None, file: Bin) -> list[tuple[str, AnchorCounts]]:
    return [(file.source.label, chunk.among(listed)) for chunk in file.chunks()]
