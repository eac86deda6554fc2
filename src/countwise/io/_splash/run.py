"""Open a run: choose the files that hold its counts, and find its anchor length and its samples' names."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Literal, TypeAlias

import pandas as pd

from ..._core.checks import check_choice, check_integer, listing
from .._files.archives import members
from .._files.folders import FileFinder, FoundFiles, Paths, as_paths, natural_order
from .._files.source import DamagedError, LimitError, PathLike, Source, existing, is_hidden, open_source, unpacked_name
from .._layout.sheet import Sheet
from .._layout.table import as_labels, first_repeat, names_index
from .._parsing.cells import open_cells
from .._parsing.grid import quote
from .._parsing.text import whole_text
from .counts import Label
from .dumps import DumpBin, DumpLayout, find_dump_layout
from .satc import ANCHOR, BARCODE, SatcBin, is_satc

logger = logging.getLogger("countwise")

MAPPING_NAME = "sample_name_to_id.mapping.txt"

#: What the sample column of a dump holds.
SampleLabels: TypeAlias = Literal["auto", "names", "ids"]

_WITH_BARCODE = re.compile("(.+)_([ACGTN]{4,})")


@dataclass(frozen=True)
class SampleNames:
    """What is known about the labels of a run. SPLASH's pipeline dumps names, and plain ``satc_dump`` ids."""

    mapping: Source | None
    #: What the user said, or the format implies.
    stated: SampleLabels
    #: Whether the dumps lie where the pipeline writes them.
    by_pipeline: bool
    #: Whether they have the layout that joins anchor with target, and sample with barcode.
    joined: bool
    encoding: str | None

    def samples(self, labels: Sequence[Label]) -> tuple[pd.DataFrame, dict[Label, int]]:
        """Return the sorted samples or cells, and each label's row among them."""
        cells = _split_barcodes(labels) if self.joined else labels
        samples = self._names([cell.sample for cell in cells])
        barcodes = [cell.barcode for cell in cells if cell.barcode]
        names = [f"{name}_{barcode}" for name, barcode in zip(samples, barcodes, strict=True)] if barcodes else samples
        order = sorted(range(len(names)), key=lambda k: natural_order(names[k]))
        annotations = {"sample": as_labels(samples), "barcode": as_labels(barcodes)} if barcodes else {}
        obs = pd.DataFrame(annotations, index=names_index(names)).iloc[order].copy()
        return obs, {labels[k]: row for row, k in enumerate(order)}

    def _names(self, samples: list[str]) -> list[str]:
        """Replace ids by names."""
        if self.stated == "names" or (self.stated == "auto" and not all(map(str.isdigit, samples))):
            return samples
        if self.mapping is None:
            logger.warning("The samples are numbers, and no %s was found to name them: pass mapping=.", MAPPING_NAME)
            return samples
        name_of = _read_mapping(self.mapping, self.encoding)
        if self.stated == "auto" and self._are_names(set(samples), name_of, self.mapping):
            return samples
        if unknown := sorted(set(samples) - name_of.keys(), key=natural_order):
            raise ValueError(
                f"{self.mapping.label} lacks the sample ids {listing(unknown)}. Pass this run's file as mapping=."
            )
        logger.info("Named the samples after %s.", self.mapping.label)
        return [name_of[sample] for sample in samples]

    def _are_names(self, numbers: set[str], name_of: dict[str, str], mapping: Source) -> bool:
        """Say whether ``numbers`` are the names of samples that are called 1, 2, 3, and not ids."""
        if not numbers <= set(name_of.values()):
            return False
        disputed = sorted((number for number in numbers if name_of.get(number) != number), key=natural_order)
        if self.by_pipeline or not disputed or not numbers <= name_of.keys():
            return True
        doubt = f"{disputed[0]} is both a sample's name and the id of sample {name_of[disputed[0]]} in {mapping.label}"
        if not self.joined:
            raise ValueError(
                f"The samples of the dump may be names or ids: {doubt}. Pass sample_labels='names' if SPLASH's "
                "pipeline wrote the dump, or sample_labels='ids' if plain satc_dump did (read_splash takes it)."
            )
        logger.warning("%s. Took names, as the pipeline writes in this layout; else pass sample_labels='ids'.", doubt)
        return True


def _split_barcodes(labels: Sequence[Label]) -> Sequence[Label]:
    """Take the ends of the labels for barcodes only if all are DNA of one length, since a name may hold ``_``."""
    parts = [part for label in labels if (part := _WITH_BARCODE.fullmatch(label.sample))]
    if len(parts) == len(labels) and len({len(part[2]) for part in parts}) == 1:
        return [Label(part[1], part[2]) for part in parts]
    return labels


def _read_mapping(file: Source, encoding: str | None) -> dict[str, str]:
    """Return the name of each id."""
    names: dict[str, str] = {}
    for line, text in enumerate(whole_text(file, encoding).split("\n"), 1):
        if not text.strip():
            continue
        if not (entry := re.fullmatch(r"\s*(\S.*?)\s+([0-9]{1,18})\s*", text)):
            raise ValueError(f"{file.label}, line {line}: {quote(text)} is not a sample's name and then its id.")
        if names.setdefault(str(int(entry[2])), entry[1]) != entry[1]:
            raise ValueError(f"{file.label}, line {line}, column 2: the id {entry[2]} is given to two samples.")
    if repeat := first_repeat(given := list(names.values())):
        raise ValueError(f"{file.label} has the duplicate sample name {given[repeat[0]]!r}. Give each its own name.")
    return names


Bin: TypeAlias = SatcBin | DumpBin


@dataclass(frozen=True)
class RunOptions:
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
    naming: SampleNames

    def no_counts(self) -> ValueError:
        """Describe a run whose bins are all empty."""
        return ValueError(f"{self.label} holds no rows of counts.")


def open_run(path: Paths, sheet: Sheet | None, options: RunOptions) -> Run:
    """Open a file, or a folder, list or archive of files."""
    is_one_path = isinstance(path, str | os.PathLike)
    inside = contents(path) if isinstance(path, str | os.PathLike) else []
    if binary := _preferred_satc(inside):
        run = _open_satc(str(path), binary, _find_mapping([*binary, *inside], options), options)
    else:
        run = open_gathered(FileFinder([sheet.source] if sheet else []).gather(as_paths(path)), options, inside)
    if is_one_path and len(run.bins) > 1:
        _warn_of_missing_bins(inside, run.label)
    return run


def open_gathered(gathered: FoundFiles, options: RunOptions, packed_with: Sequence[Source] = ()) -> Run:
    """Open the ``.satc`` files or the dumps among some files."""
    mapping = _find_mapping(gathered.files, options)
    files = [
        file for file in gathered.files if file.name != MAPPING_NAME and file.label != getattr(mapping, "label", 0)
    ]
    files = [file for file in files if file.label in gathered.asked or not _is_derived(file)] or files
    if binary := [file for file in files if is_satc(file)]:
        if others := [file for file in files if file not in binary and file.label in gathered.asked]:
            raise ValueError(f"{binary[0].label} is a .satc file and {others[0].label} is not. Read them apart.")
        return _open_satc(gathered.label, binary, mapping, options)
    if len(gathered.files) > 1:
        files = [file for file in files if any(file.pieces(1))]  # A bin may be empty.
    dumps = list(_find_dumps(files, gathered.asked, options.encoding))
    if not dumps:
        raise ValueError(f"{gathered.label} holds no rows of counts.")
    first, layout = dumps[0]
    for other, own in dumps:
        if own.columns != layout.columns:
            raise ValueError(f"{other.label} and {first.label} are dumps of different layouts. Read them apart.")
    joined = "sequence" in layout.columns
    length = _joined_length(first, [*packed_with, *gathered.files], options) if joined else options.anchor_length
    is_by_pipeline = by_pipeline([file for file, _ in dumps])
    naming = SampleNames(mapping, options.sample_labels, is_by_pipeline, joined, options.encoding)
    return Run(gathered.label, [DumpBin(file, own, length, options.encoding) for file, own in dumps], naming)


def _open_satc(label: str, files: Sequence[Source], mapping: Source | None, options: RunOptions) -> Run:
    if options.sample_labels == "names":
        raise ValueError(f"{files[0].label} is a .satc file, which holds ids: leave out sample_labels='names'.")
    bins = [SatcBin.open(file) for file in files]
    lengths = bins[0].header.lengths
    for other in bins:
        if any(other.header.lengths[field] != lengths[field] for field in (ANCHOR, BARCODE)):
            raise ValueError(
                f"{other.source.label} and {files[0].label} have anchors or barcodes of different lengths, so they "
                "are not of one run. Read them apart."
            )
    _require_length(options.anchor_length, lengths[ANCHOR], files[0])
    return Run(label, bins, SampleNames(mapping, "ids", by_pipeline=False, joined=False, encoding=options.encoding))


def _find_dumps(
    files: Sequence[Source], asked: frozenset[str], encoding: str | None
) -> Iterator[tuple[Source, DumpLayout]]:
    """Yield the dumps. Another file is left out, unless it was asked for or is named like the dumps."""
    patterns = set()
    refused = []
    for file in files:
        try:
            head = open_cells(file, encoding=encoding).head
            if (layout := find_dump_layout(head, sure=True)) is None:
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


def _find_mapping(files: Sequence[Source], options: RunOptions) -> Source | None:
    """Take the file that was given, else the one among the files, in their folder or in the folder above."""
    if options.mapping is not None:
        return open_source(options.mapping)
    for file in files:
        if file.name == MAPPING_NAME:
            return file
    for file in files[:1]:
        for folder in file.on_disk.absolute().parents[:2] if file.on_disk else ():
            if (folder / MAPPING_NAME).is_file():
                return open_source(folder / MAPPING_NAME)
    return None


def _joined_length(dump: Source, packed_with: Sequence[Source], options: RunOptions) -> int:
    """Return the length of the anchors of a dump that joins them to their targets."""
    for result in _results_of_the_run(dump, packed_with):
        if (length := _recorded_length(result)) is not None:
            _require_length(options.anchor_length, length, result)
            logger.info("The anchors have %d bases, as in %s.", length, result.label)
            return length
    if options.anchor_length is None:
        raise ValueError(
            f"{dump.label} is a SPLASH dump that joins anchor and target, and no table of scores or .satc file of its "
            "run is there to say where they meet. Pass anchor_length= (the run's --anchor_len, 31 by default)."
        )
    return options.anchor_length


def _recorded_length(result: Source) -> int | None:
    """Return the anchor length of a ``.satc`` file or a table of scores, unless it has no anchor or is unreadable."""
    try:
        if result.name.endswith(".satc"):
            return SatcBin.open(result).header.lengths[ANCHOR]
        head = open_cells(result).head
        anchor = head.cell(1, head.row(0).index("anchor")) if len(head) > 1 else ""
    except ValueError:
        return None
    return len(anchor) if re.fullmatch("[ACGT]+", anchor) else None


def _require_length(given: int | None, recorded: int, result: Source) -> None:
    if given not in (None, recorded):
        raise ValueError(
            f"anchor_length={given} contradicts {result.label}, whose anchors have {recorded} bases. Leave it out."
        )


#: What SPLASH derives from its bins: tables of scores, and the counts of the anchors that it found significant.
_DERIVED = re.compile(r"(.*\.)?after_correction\..*")
_BIN = re.compile(r"bin(\d+)\.satc(\.dump)?")
_OUTPUT_FOLDER = re.compile(r"(.*)_(satc|dumps)")


def is_splash_run(path: Path, packed: Sequence[Source] = ()) -> bool:
    """Say whether ``path`` is a ``.satc`` file, or holds a run's bins: as a folder, or ``packed``."""
    if path.is_dir():
        return any(_in_folder(path))
    return any(file.name.endswith(".satc") for file in packed) or (path.is_file() and is_satc(open_source(path)))


def _in_folder(folder: Path) -> Iterator[Path]:
    for pattern in ("*.satc*", "*_satc/*.satc*", "*_dumps/*.satc*"):
        for path in folder.glob(pattern):
            is_counts = unpacked_name(path.name).endswith((".satc", ".satc.dump"))
            if is_counts and not path.is_dir() and not is_hidden(path.relative_to(folder)):
                yield path


def contents(path: str | os.PathLike[str]) -> list[Source]:
    """List the bins of a folder, or all files of an archive. Anything else has none."""
    found = existing(path)
    if found.is_dir():
        files = [open_source(file) for file in _in_folder(found)]
    else:
        files = (members(open_source(found)) or []) if found.is_file() else []
    return sorted(files, key=lambda file: natural_order(file.label))


def _preferred_satc(files: Sequence[Source]) -> list[Source]:
    """Return the ``.satc`` files to read of a folder or archive: none, if it has dumps of further bins."""
    binary = [file for file in files if file.name.endswith(".satc")]
    bins = [file for file in binary if not _is_derived(file)]
    dumped = {(_run_of(file), file.name.removesuffix(".dump")) for file in files if file.name.endswith(".satc.dump")}
    if not dumped <= {(_run_of(file), file.name) for file in bins}:
        return []
    if len(runs := {_run_of(file) for file in bins if _OUTPUT_FOLDER.fullmatch(_place(file).parent.name)}) > 1:
        raise ValueError(f"There are several runs, {listing(sorted(runs))}. Pass the folder of one run's bins.")
    if binary and not bins:
        logger.warning(
            "%s has only the anchors that SPLASH found significant, so a correction over them is too mild. For all "
            "anchors, run SPLASH with --dump_sample_anchor_target_count_binary.",
            (largest := min(binary, key=lambda file: len(file.name))).label,
        )
        return [largest]
    return bins


def _is_derived(file: Source) -> bool:
    """Say whether a file is one of SPLASH's results, and so no bin."""
    return _DERIVED.fullmatch(file.name) is not None


def _place(file: Source) -> PurePath:
    return file.path if file.on_disk is None else Path(os.path.abspath(file.on_disk))


def _run_of(file: Source) -> str:
    """Return the run's folder and prefix: ``out/result`` for ``out/result_satc/bin0.satc``."""
    return re.sub("_(satc|dumps)$", "", str(_place(file).parent))


def by_pipeline(dumps: Sequence[Source]) -> bool:
    """Say whether all dumps have the names and the folder that the pipeline gives them."""
    return are_bins(dumps) and _place(dumps[0]).parent.name.endswith("_dumps")


def are_bins(files: Sequence[Source]) -> bool:
    """Say whether all files are named as bins, and lie in one folder."""
    return all(_BIN.fullmatch(file.name) for file in files) and len({_place(file).parent for file in files}) == 1


def _warn_of_missing_bins(files: Sequence[Source], label: str) -> None:
    """Say so if the numbers of a folder's bins have a gap."""
    numbers = {int(found[1]) for file in files if (found := _BIN.fullmatch(file.name))}
    if missing := sorted(set(range(min(max(numbers, default=0), 100_000))) - numbers):
        logger.warning("%s lacks the bins %s, whose anchors are left out.", label, listing(missing))


def _results_of_the_run(dump: Source, packed_with: Sequence[Source]) -> list[Source]:
    """List the tables of scores and ``.satc`` files of the run that wrote a dump, which know its anchor length."""
    folder = _place(dump).parent
    near = list(packed_with)
    output = _OUTPUT_FOLDER.fullmatch(folder.name)
    if isinstance(folder, Path):
        places = [folder, folder.parent, folder.parent / f"{output[1]}_satc"] if output else [folder]
        paths = (path for place in places for name in ("*after_correction*", "*.satc") for path in place.glob(name))
        near = [open_source(path) for path in sorted(paths) if path.is_file()]

    def is_of_this_run(file: Source) -> bool:
        if _place(file).parent == folder or _run_of(file) == _run_of(dump):
            return True
        return bool(output and _place(file).parent == folder.parent and file.name.startswith(f"{output[1]}.after_"))

    return [file for file in near if (_is_derived(file) or file.name.endswith(".satc")) and is_of_this_run(file)]
