"""The files that a path, a folder, a list or an archive stands for."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ._files import (
    BIOM_MEMBER,
    PathLike,
    Source,
    existing,
    is_hidden,
    is_workbook,
    members,
    open_source,
    qza_file,
    qza_payload,
)
from ._metadata import Sheet

Paths: TypeAlias = PathLike | Iterable[PathLike]

#: What pipelines leave beside their counts.
_NOT_COUNTS = re.compile(
    r"(readme|license|md5sums?|checksums?)(\..*)?|.*\.(summary|log|err|md5|md|html?|pdf|png|jpe?g|svg|json|ya?ml|sh|py|r|"
    r"rmd|rds|rdata|ipynb|bam|bai|sam|cram|gtf|gff3?|fa|fasta|fq|fastq|nwk|h5ad|h5|loom|qza|qzv|biom|satc)|"
    r"thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_ARCHIVE = re.compile(r".*\.(tar|tgz|tbz2?|txz|zip)", re.IGNORECASE)


@dataclass(frozen=True)
class Gathered:
    """Files in natural order, with the labels of those that were ``asked`` for and not found in a folder."""

    label: str
    files: list[Source]
    asked: frozenset[str]


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Give a key that sorts ``rep2`` before ``rep10``."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]{1,30})", name))], name


def gather(path: Paths, sheet: Sheet | None) -> Gathered:
    """List the files, without the sample sheet if it lies among them."""
    if isinstance(path, Mapping | pd.DataFrame) or not isinstance(path, str | os.PathLike | Iterable):
        raise TypeError(f"Expected a path or a list of paths, not {type(path).__name__}.")
    paths = [existing(part) for part in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise ValueError("The list of files is empty.")
    own = sheet.source.on_disk if sheet is not None and sheet.source is not None else None
    files, asked = [], set()
    for part in paths:
        if part.is_dir():
            found = _in_folder(part, own)
        elif (found := _in_archive(source := open_source(part))) is None:
            found = [source]
        if not found:
            raise ValueError(f"{part} holds no count files.")
        if len(found) == 1:
            asked.add(found[0].label)
        files += found
    label = str(paths[0]) if len(paths) == 1 else f"The list of {len(paths)} files"
    return Gathered(label, files, frozenset(asked))


def _in_folder(folder: Path, sheet: Path | None) -> list[Source] | None:
    """Take the folder's own files and SPLASH's folder of dumps, or else the files of its subfolders."""
    for patterns in (("*", "*_dumps/*"), ("*/*",)):
        paths = [path for pattern in patterns for path in folder.glob(pattern) if not path.is_dir()]
        paths = [path for path in paths if not is_hidden(path.relative_to(folder))]
        sources = [open_source(path) for path in paths if not _NOT_COUNTS.fullmatch(path.name)]
        if found := _sorted(_opened(file for file in sources if not _is_same(file.on_disk, sheet))):
            return found
    return None


def _is_same(path: Path | None, other: Path | None) -> bool:
    return path is not None and other is not None and path.samefile(other)


def _opened(files: Iterable[Source]) -> Iterator[Source]:
    for file in files:
        inside = _in_archive(file) if _ARCHIVE.fullmatch(file.name) else None
        yield from [file] if inside is None else inside


def _in_archive(source: Source) -> list[Source] | None:
    files = members(source)
    if files is None or is_workbook(files):
        return None
    if (payload := qza_payload(files)) is not None:
        return [qza_file(source, payload, BIOM_MEMBER)]
    return files if len(files) == 1 else _sorted(files)


def _sorted(files: Iterable[Source]) -> list[Source]:
    kept = (file for file in files if not _NOT_COUNTS.fullmatch(file.name))
    return sorted(kept, key=lambda file: natural_order(file.label))
