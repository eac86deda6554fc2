"""Open a run: choose the files that hold its counts, and find its anchor length and its samples' names."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ..._core.checks import check_choice, check_integer, listing
from .._files.folders import Explorer, Gathered, Paths, as_paths
from .._files.source import DamagedError, LimitError, PathLike, Source, open_source
from .._layout.metadata import Sheet
from .._parsing.cells import open_cells
from . import folders
from .dumps import DumpBin
from .layout import Layout, find_layout
from .samples import MAPPING_NAME, Naming, SampleLabels
from .satc import ANCHOR, BARCODE, SatcBin, is_satc

logger = logging.getLogger("countwise")

Bin: TypeAlias = SatcBin | DumpBin


@dataclass(frozen=True)
class Reading:
    """The checked arguments that say how to read a run; see :func:`countwise.io.read_splash`."""

    anchor_length: int | None = None
    mapping: PathLike | None = None
    sample_labels: SampleLabels = "auto"
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.anchor_length is not None:
            object.__setattr__(self, "anchor_length", check_integer("anchor_length", self.anchor_length))
        check_choice("sample_labels", self.sample_labels, SampleLabels)


@dataclass(frozen=True)
class Run:
    """Bins of one format. ``label`` names the run in messages."""

    label: str
    bins: Sequence[Bin]
    naming: Naming

    def no_counts(self) -> ValueError:
        """Describe a run whose bins are all empty."""
        return ValueError(f"{self.label} holds no rows of counts.")


def open_run(path: Paths, sheet: Sheet | None, reading: Reading) -> Run:
    """Open a file, or a folder, list or archive of files."""
    is_one_path = isinstance(path, str | os.PathLike)
    inside = folders.contents(path) if isinstance(path, str | os.PathLike) else []
    if binary := folders.preferred_satc(inside):
        run = _open_satc(str(path), binary, _find_mapping([*binary, *inside], reading), reading)
    else:
        run = open_gathered(Explorer([sheet.source] if sheet else []).gather(as_paths(path)), reading, inside)
    if is_one_path and len(run.bins) > 1:
        folders.warn_of_missing_bins(inside, run.label)
    return run


def open_gathered(gathered: Gathered, reading: Reading, packed_with: Sequence[Source] = ()) -> Run:
    """Open the ``.satc`` files or the dumps among some files."""
    mapping = _find_mapping(gathered.files, reading)
    files = [
        file for file in gathered.files if file.name != MAPPING_NAME and file.label != getattr(mapping, "label", 0)
    ]
    files = [file for file in files if file.label in gathered.asked or not folders.is_derived(file)] or files
    if binary := [file for file in files if is_satc(file)]:
        if others := [file for file in files if file not in binary and file.label in gathered.asked]:
            raise ValueError(f"{binary[0].label} is a .satc file and {others[0].label} is not. Read them apart.")
        return _open_satc(gathered.label, binary, mapping, reading)
    if len(gathered.files) > 1:
        files = [file for file in files if any(file.pieces(1))]  # A bin may be empty.
    dumps = list(_find_dumps(files, gathered.asked, reading.encoding))
    if not dumps:
        raise ValueError(f"{gathered.label} holds no rows of counts.")
    first, layout = dumps[0]
    for other, own in dumps:
        if own.columns != layout.columns:
            raise ValueError(f"{other.label} and {first.label} are dumps of different layouts. Read them apart.")
    joined = "sequence" in layout.columns
    length = _joined_length(first, [*packed_with, *gathered.files], reading) if joined else reading.anchor_length
    by_pipeline = folders.by_pipeline([file for file, _ in dumps])
    naming = Naming(mapping, reading.sample_labels, by_pipeline, joined, reading.encoding)
    return Run(gathered.label, [DumpBin(file, own, length, reading.encoding) for file, own in dumps], naming)


def _open_satc(label: str, files: Sequence[Source], mapping: Source | None, reading: Reading) -> Run:
    if reading.sample_labels == "names":
        raise ValueError(f"{files[0].label} is a .satc file, which holds ids: leave out sample_labels='names'.")
    bins = [SatcBin.open(file) for file in files]
    lengths = bins[0].header.lengths
    for other in bins:
        if any(other.header.lengths[field] != lengths[field] for field in (ANCHOR, BARCODE)):
            raise ValueError(
                f"{other.source.label} and {files[0].label} have anchors or barcodes of different lengths, so they "
                "are not of one run. Read them apart."
            )
    _require_length(reading.anchor_length, lengths[ANCHOR], files[0])
    return Run(label, bins, Naming(mapping, "ids", by_pipeline=False, joined=False, encoding=reading.encoding))


def _find_dumps(
    files: Sequence[Source], asked: frozenset[str], encoding: str | None
) -> Iterator[tuple[Source, Layout]]:
    """Yield the dumps. Another file is left out, unless it was asked for or is named like the dumps."""
    patterns = set()
    refused = []
    for file in files:
        try:
            head = open_cells(file, encoding=encoding).head
            if (layout := find_layout(head, sure=True)) is None:
                raise head.error(
                    0,
                    None,
                    "not a SPLASH count dump. Its rows are 'sample, [barcode], anchor, target, count' or 'count, "
                    "anchor and target joined, sample'. SPLASH keeps its counts only if it is run with "
                    "--dump_sample_anchor_target_count_binary or --dump_sample_anchor_target_count_txt.",
                )
        except ValueError as error:
            if file.label in asked or isinstance(error, DamagedError | LimitError):
                raise
            refused.append((file, error))
        else:
            patterns.add(re.sub(r"\d+", "0", file.name))
            yield file, layout
    for file, problem in refused:
        if not patterns or re.sub(r"\d+", "0", file.name) in patterns or file.name.endswith(".dump"):
            raise problem
    if refused:
        logger.warning(
            "Left out these files, which are not SPLASH dumps: %s.", listing(file.name for file, _ in refused)
        )


def _find_mapping(files: Sequence[Source], reading: Reading) -> Source | None:
    """Take the file that was given, else the one among the files, in their folder or in the folder above."""
    if reading.mapping is not None:
        return open_source(reading.mapping)
    for file in files:
        if file.name == MAPPING_NAME:
            return file
    for file in files[:1]:
        for folder in file.on_disk.absolute().parents[:2] if file.on_disk else ():
            if (folder / MAPPING_NAME).is_file():
                return open_source(folder / MAPPING_NAME)
    return None


def _joined_length(dump: Source, packed_with: Sequence[Source], reading: Reading) -> int:
    """Return the length of the anchors of a dump that joins them to their targets."""
    for witness in folders.witnesses(dump, packed_with):
        if (length := _recorded_length(witness)) is not None:
            _require_length(reading.anchor_length, length, witness)
            logger.info("The anchors have %d bases, as in %s.", length, witness.label)
            return length
    if reading.anchor_length is None:
        raise ValueError(
            f"{dump.label} is a SPLASH dump that joins anchor and target, and no table of scores or .satc file of its "
            "run is there to say where they meet. Pass anchor_length= (the run's --anchor_len, 31 by default)."
        )
    return reading.anchor_length


def _recorded_length(witness: Source) -> int | None:
    """Return the anchor length of a ``.satc`` file or a table of scores, unless it has no anchor or is unreadable."""
    try:
        if witness.name.endswith(".satc"):
            return SatcBin.open(witness).header.lengths[ANCHOR]
        head = open_cells(witness).head
        anchor = head.cell(1, head.row(0).index("anchor")) if len(head) > 1 else ""
    except ValueError:
        return None
    return len(anchor) if re.fullmatch("[ACGT]+", anchor) else None


def _require_length(given: int | None, recorded: int, witness: Source) -> None:
    if given not in (None, recorded):
        raise ValueError(
            f"anchor_length={given} contradicts {witness.label}, whose anchors have {recorded} bases. Leave it out."
        )
