"""The members of zip and tar archives, and of what is one in its make: QIIME 2's artifacts and workbooks."""

from __future__ import annotations

import io
import struct
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from ..._core.checks import listing
from .source import LimitError, Source, is_hidden, reporting_damage

MAX_MEMBERS = 100_000


def members(source: Source, *, with_hidden: bool = False) -> list[Source] | None:
    """List the files in a zip or tar archive, or return ``None`` if ``source`` is no archive."""
    start = source.opening
    is_zip = start.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not is_zip and start[257:263] not in (b"ustar\0", b"ustar "):
        return None
    with reporting_damage(source.label):
        found = _zip_members(source) if is_zip else _tar_members(source)
    if len(found) > MAX_MEMBERS:
        raise _too_many(source.label)
    packed_size = source.packed_size()
    total = sum(size for _, size, _ in found)
    source.check_unpacked_size(total, packed_size)
    shares = source.free_share / max(len(found), 1), source.ratio_share * packed_size / max(total, packed_size)
    files: list[Source] = []
    for name, size, opener in found:
        path = PurePosixPath(name.replace("\\", "/"))
        if with_hidden or not is_hidden(path):
            files.append(Source(f"{source.label}:{name}", path, opener, None, *shares, size, files))
    return files


def _too_many(label: str) -> LimitError:
    return LimitError(f"{label} holds more than the limit of {MAX_MEMBERS:,} files.")


_Member: TypeAlias = tuple[str, int, Callable[[], IO[bytes]]]


def _zip_members(source: Source) -> list[_Member]:
    place = source.in_place()
    with place.open("rb") if isinstance(place, Path) else nullcontext(place) as stream:
        if _declared_zip_members(stream) > MAX_MEMBERS:
            raise _too_many(source.label)
    try:
        archive = zipfile.ZipFile(place)  # It closes its file when the last member is dropped.
    except (NotImplementedError, ValueError) as error:
        raise zipfile.BadZipFile(error) from None

    def open_member(info: zipfile.ZipInfo) -> IO[bytes]:
        try:
            if info.header_offset < 0:
                raise zipfile.BadZipFile("a member lies outside the archive")
            return archive.open(info)
        except UnicodeError as error:
            raise zipfile.BadZipFile(error) from None
        except (RuntimeError, NotImplementedError):
            raise ValueError(
                f"{source.label}:{info.filename} is encrypted or packed by an unusual method. Unpack it first."
            ) from None

    return [(i.filename, i.file_size, partial(open_member, i)) for i in archive.infolist() if i.filename[-1:] != "/"]


def _declared_zip_members(stream: IO[bytes]) -> int:
    """Return the number that an archive of over 65,535 members declares, else 0. zipfile takes seconds to list them."""
    stream.seek(max(stream.seek(0, io.SEEK_END) - (1 << 17), 0))
    _, mark, record = stream.read().rpartition(b"PK\x06\x06")
    return struct.unpack_from("<Q", record, 28)[0] if mark and record[52:56] == b"PK\x06\x07" else 0


def _count_tar_files(content: bytes) -> int:
    """Count the plain files, up to just over the limit, without the cost of parsing their headers."""
    at = n_files = 0
    while n_files <= MAX_MEMBERS and content[at + 257 : at + 262] == b"ustar":
        try:
            size = abs(int(content[at + 124 : at + 136].strip(b"\0 ") or b"0", 8))
        except ValueError:  # Damage is for tarfile to report.
            break
        n_files += content[at + 156 : at + 157] in (tarfile.REGTYPE, tarfile.AREGTYPE)
        n_blocks = 1 + (size + tarfile.BLOCKSIZE - 1) // tarfile.BLOCKSIZE
        at += n_blocks * tarfile.BLOCKSIZE
    return n_files


def _tar_members(source: Source) -> list[_Member]:
    """Hold the archive in memory, because a compressed tar file has no random access."""
    content = source.read()
    if _count_tar_files(content) > MAX_MEMBERS:
        raise _too_many(source.label)
    view = memoryview(content)
    found = list[_Member]()
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        for info in archive:
            if info.isfile() and not info.issparse():
                stored = view[info.offset_data : info.offset_data + info.size]
                found.append((info.name, info.size, partial(io.BytesIO, stored)))
            elif not info.isdir() and not is_hidden(PurePosixPath(info.name)):
                raise ValueError(f"{source.label}:{info.name} is a link or a special file. Pack the file itself.")
            if len(found) > MAX_MEMBERS:
                return found
        # tarfile stops in silence where a cut falls between two members.
        if content[archive.offset : archive.offset + tarfile.BLOCKSIZE] != bytes(tarfile.BLOCKSIZE):
            raise EOFError("the end of the archive is missing")
    return found


def qza_payload(files: list[Source]) -> list[Source] | None:
    """Return the files under ``data/`` if ``files`` are those of a QIIME 2 artifact."""
    payload = [file for file in files if file.path.parts[1:2] == ("data",)]
    described = any(file.path.parts[1:] == ("metadata.yaml",) for file in files)
    return payload if described or (payload and ".qza:" in payload[0].label.lower()) else None


def qza_file(artifact: Source, payload: list[Source], name: str) -> Source:
    """Return the named file of an artifact's payload."""
    for file in payload:
        if file.name == name:
            return file
    held = listing(file.name for file in payload)
    raise ValueError(f"{artifact.label} is a QIIME 2 artifact of another kind: it holds {held}, not {name!r}.")


def single_file(source: Source, qza_member: str | None = None) -> Source:
    """Return ``source`` itself, the one file that it holds if it is an archive, or the named file of a .qza."""
    files = members(source)
    if files is None or is_workbook(files):
        return source
    payload = qza_payload(files)
    if payload is not None and qza_member is not None:
        return qza_file(source, payload, qza_member)
    files = files if payload is None else payload
    if len(files) != 1:
        raise ValueError(f"{source.label} should hold one file, but holds {listing(file.name for file in files)}.")
    return files[0]


def is_workbook(files: list[Source]) -> bool:
    """Say whether the files of a zip archive make up an Excel workbook."""
    return any(file.path.parts == ("xl", "workbook.xml") for file in files)
