"""Where SPLASH leaves its files, in a folder or an archive."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from ..._core.checks import listing
from .._files.archives import members
from .._files.folders import natural_order
from .._files.source import Source, existing, is_hidden, open_source, unpacked_name
from .satc import is_satc

logger = logging.getLogger("countwise")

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


def preferred_satc(files: Sequence[Source]) -> list[Source]:
    """Return the ``.satc`` files to read of a folder or archive: none, if it has dumps of further bins."""
    binary = [file for file in files if file.name.endswith(".satc")]
    bins = [file for file in binary if not is_derived(file)]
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


def is_derived(file: Source) -> bool:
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


def warn_of_missing_bins(files: Sequence[Source], label: str) -> None:
    """Say so if the numbers of a folder's bins have a gap."""
    numbers = {int(found[1]) for file in files if (found := _BIN.fullmatch(file.name))}
    if missing := sorted(set(range(min(max(numbers, default=0), 100_000))) - numbers):
        logger.warning("%s lacks the bins %s, whose anchors are left out.", label, listing(missing))


def witnesses(dump: Source, packed_with: Sequence[Source]) -> list[Source]:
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

    return [file for file in near if (is_derived(file) or file.name.endswith(".satc")) and is_of_this_run(file)]
