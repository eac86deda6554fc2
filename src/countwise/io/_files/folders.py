"""The files that a path, a folder, a list or an archive stands for."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..._core.checks import listing
from .archives import MAX_MEMBERS, is_workbook, members, qza_file, qza_payload
from .foreign import refuse_document
from .source import PathLike, Source, existing, is_hidden, open_source

Paths: TypeAlias = PathLike | Iterable[PathLike]

#: What pipelines leave beside their counts.
_NOT_COUNTS = re.compile(
    r"(readme|license|md5sums?|checksums?)(\..*)?|.*\.(summary|log|err|md5|md|html?|pdf|png|jpe?g|svg|json|ya?ml|sh|py|r|"
    r"rmd|rds|rdata|ipynb|bam|bai|sam|cram|gtf|gff3?|fa|fasta|fq|fastq|nwk|h5ad|h5|loom|qza|qzv|biom|satc)|"
    r".*\.(cloupe|crai|tbi|tiff?)|.*Log(\.final|\.progress|\.std)?\.out|.*SJ\.out\.tab|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_ARCHIVE = re.compile(r".*\.(tar|tgz|tbz2?|txz|zip)", re.IGNORECASE)
_READ_ALONE = re.compile(r".*\.(h5ad|h5mu|loom|qza|biom)(\.gz)?", re.IGNORECASE)
_DEEPEST = 6


@dataclass(frozen=True)
class FoundFiles:
    """Files in natural order, with the labels of those that were ``asked`` for and not found in a folder."""

    label: str
    files: list[Source]
    asked: frozenset[str]


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Give a key that sorts ``rep2`` before ``rep10``."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]{1,30})", name))], name


def as_paths(path: Paths) -> list[Path]:
    """Return the one path, or those of a list, which must all exist."""
    if isinstance(path, Mapping | pd.DataFrame) or not isinstance(path, str | os.PathLike | Iterable):
        raise TypeError(f"Expected a path or a list of paths, not {type(path).__name__}.")
    paths = [existing(part) for part in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise ValueError("The list of files is empty.")
    return paths


def label_of(paths: Sequence[Path]) -> str:
    """Return what messages call the input."""
    return str(paths[0]) if len(paths) == 1 else f"The list of {len(paths)} files"


class FileFinder:
    """Lists folders and archives, each only once. The files of ``sheets`` are skipped."""

    def __init__(self, sheets: Iterable[Source | None]) -> None:
        self._sheets = [sheet.on_disk for sheet in sheets if sheet and sheet.on_disk]
        self._members: dict[str, list[Source] | None] = {}

    def gather(self, paths: Sequence[Path], files: Sequence[list[Source]] | None = None) -> FoundFiles:
        """Put together the ``files`` that each path stands for: by default, those at its top."""
        files = files or [self.at_top(path) for path in paths]
        for path, found in zip(paths, files, strict=True):
            if not found:
                raise self._no_counts(path)
        asked = frozenset(found[0].label for found in files if len(found) == 1)
        return FoundFiles(label_of(paths), [file for found in files for file in found], asked)

    def at_top(self, path: Path) -> list[Source]:
        """List a file itself, or those of an archive or of the top of a folder whose names do not rule out counts."""
        if path.is_dir():
            return self._in_folder(path)
        inside = self.everything(path)
        return inside if len(inside) == 1 else _sorted(inside)

    def everything(self, path: Path) -> list[Source]:
        """List all that a path holds, with the members of the archives that :meth:`at_top` has opened."""
        if path.is_dir():
            files = [open_source(file) for file in _walk(path)]
            packed = [self._in_archive(file) or [] for file in files if file.label in self._members]
            return [file for file in files if not self._is_sheet(file)] + [file for inside in packed for file in inside]
        source = open_source(path)
        if (inside := self._in_archive(source)) is None:
            return [source]
        return inside if len(inside) == 1 else list(self._opened(inside))

    def all_members(self, path: Path) -> list[Source]:
        """List the members of the archive at a path, hidden ones too, or none if there is no archive."""
        return (self._listed(open_source(path)) or []) if path.is_file() else []

    def _listed(self, source: Source) -> list[Source] | None:
        if source.label not in self._members:
            self._members[source.label] = members(source, with_hidden=True)
        return self._members[source.label]

    def _in_archive(self, source: Source) -> list[Source] | None:
        if (listed := self._listed(source)) is None or is_workbook(listed):
            return None
        files = [file for file in listed if not is_hidden(file.path)]
        refuse_document(source, files)
        payload = qza_payload(files)
        return files if payload is None else [qza_file(source, payload, "feature-table.biom")]

    def _opened(self, files: Iterable[Source]) -> Iterator[Source]:
        for file in files:
            inside = self._in_archive(file) if _ARCHIVE.fullmatch(file.name) else None
            yield from [file] if inside is None else inside

    def _in_folder(self, folder: Path) -> list[Source]:
        """Take the folder's own files and SPLASH's folder of dumps, or else the files of its subfolders."""
        for patterns in (("*", "*_dumps/*"), ("*/*",)):
            paths = [path for pattern in patterns for path in folder.glob(pattern) if not path.is_dir()]
            paths = [path for path in paths if not is_hidden(path.relative_to(folder))]
            names = {path.name for path in paths}
            sources = [open_source(path) for path in paths if not _is_by_product(path.name, names)]
            if found := _sorted(self._opened(file for file in sources if not self._is_sheet(file))):
                return found
        return []

    def _is_sheet(self, file: Source) -> bool:
        return file.on_disk is not None and any(map(file.on_disk.samefile, self._sheets))

    def _no_counts(self, path: Path) -> ValueError:
        names = [file.name for file in path.glob("*")] if path.is_dir() else [f.name for f in self.all_members(path)]
        if alone := sorted(name for name in names if _READ_ALONE.fullmatch(name)):
            return ValueError(f"{path} holds no count files that can be joined. Pass one of {listing(alone, 4)}.")
        return ValueError(f"{path} holds no count files.")


def _walk(folder: Path) -> list[Path]:
    """List the files below a folder level by level, until there are as many as an archive may have."""
    files: list[Path] = []
    level = [folder]
    for _ in range(_DEEPEST + 1):
        paths = [path for parent in level for path in sorted(parent.glob("*")) if not is_hidden(Path(path.name))]
        files += filter(os.path.isfile, paths)
        level = [path for path in paths if os.path.isdir(path) and path.suffix != ".zarr"]
        if len(files) + len(level) > MAX_MEMBERS:
            break
    return files


def _is_by_product(name: str, siblings: set[str]) -> bool:
    """Say whether a file's name rules out counts. ``x.R`` beside ``x.L`` is a sample's right side, and no script."""
    is_side = name.endswith(".R") and name.removesuffix("R") + "L" in siblings
    return bool(_NOT_COUNTS.fullmatch(name)) and not is_side


def _sorted(files: Iterable[Source]) -> list[Source]:
    files = list(files)
    names = {file.name for file in files}
    kept = (file for file in files if not _is_by_product(file.name, names))
    return sorted(kept, key=lambda file: natural_order(file.label))
