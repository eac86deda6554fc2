"""Files and members of archives as streams of unpacked bytes, within the stated limits."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import unicodedata
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

from ..._core.checks import check_allocation

PathLike: TypeAlias = str | os.PathLike[str]

#: A packed file may unpack to this many bytes, plus ``MAX_RATIO`` times its own size.
FREE_BYTES = 128 << 20
MAX_RATIO = 500
#: The most bytes of a file that has to be held in memory whole.
MAX_HELD_BYTES = 4 << 30
PIECE_BYTES = 1 << 20

_SUSPECT_BYTES = 8 << 20
#: Past this many unpacked bytes, the rate so far is trusted to tell a file's size to within a factor of two.
_TELLING_BYTES = 192 << 20
#: zstd packs up to 32,000 to 1, so a step of this size unpacks to at most about 32 MB.
_ZSTD_STEP = 1 << 10
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class _ZstdStream(io.RawIOBase):
    """Unpacks frame after frame. zstandard's own reader ends in silence where a file is cut."""

    def __init__(self, packed: IO[bytes]) -> None:
        import zstandard

        self._packed = packed
        self._error = zstandard.ZstdError
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
        self._frame = self._decompressor.decompressobj()
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            step = (self._frame.unused_data if self._frame.eof else b"") or self._packed.read(_ZSTD_STEP)
            if not step:
                if self._frame.eof:
                    return 0
                raise EOFError("the zstd stream ends inside a frame")
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            try:
                self._ready = memoryview(self._frame.decompress(step))
            except self._error as error:
                raise OSError(str(error)) from None
        size = min(len(buffer), len(self._ready))
        buffer[:size] = self._ready[:size]
        self._ready = self._ready[size:]
        return size


_CODECS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    re.escape(ZSTD_MAGIC) + rb"|[\x50-\x5f]\x2a\x4d\x18": lambda packed: io.BufferedReader(_ZstdStream(packed)),
}
_PACKED_ENDING = re.compile(r"\.(gz|bgz|bz2|xz|zstd?)$", re.IGNORECASE)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class DamagedError(ValueError):
    """Packed data that ends early or fails its checksum."""


class NoCountsError(ValueError):
    """A file that is known to be something else, such as a sample sheet, and so is no sample of its folder."""


class LimitError(ValueError):
    """A file beyond one of the stated limits."""


class TooLargeError(LimitError, MemoryError):
    """A file that needs more memory than there is, or that claims to."""


def check_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse a size that cannot fit. It comes from a file, so it is a bad value as well as a lack of memory."""
    try:
        check_allocation(n_bytes, what, cure)
    except MemoryError as error:
        raise TooLargeError(str(error)) from None


@dataclass(frozen=True)
class Source:
    """A file that can be read any number of times. ``label`` names it in messages."""

    label: str
    path: PurePosixPath
    open_packed: Callable[[], IO[bytes]]
    #: Where it lies, unless it is a member of an archive or a pipe.
    on_disk: Path | None = None
    #: The members of an archive share its allowance, so that nesting does not multiply the limit.
    free_share: float = 1.0
    ratio_share: float = 1.0
    #: The size that an archive records for a member, which spares unpacking it to find out.
    size: int | None = None
    #: The members of its archive.
    siblings: Sequence[Source] = field(default=(), compare=False, repr=False)

    @property
    def name(self) -> str:
        """The file's name without the ending of a compression format."""
        return unpacked_name(self.path.name)

    @property
    def folders(self) -> list[str]:
        """The names of the folders and archives that it lies in, outermost first."""
        parts = re.split(r"[/\\:]", os.path.abspath(self.label))[:-1]
        return [re.sub(r"\.(zip|tgz|tar(\.\w+)?)$", "", part) for part in parts if part]

    def pieces(self, size: int | None = None, *, look_ahead: bool = True, held: int = 0) -> Iterator[bytes]:
        """Yield the unpacked bytes. If they are all to be ``held``, that is the memory which each will take."""
        with reporting_damage(self.label), self.open_packed() as packed:
            packed_size = self.packed_size() if held else 0
            codec = _codec(packed)
            stream = codec(packed) if codec else packed
            total = 0
            while piece := stream.read(size or PIECE_BYTES):
                total += len(piece)
                if codec:
                    self.check_unpacked_size(total, packed.tell())
                if held:
                    expected = total * packed_size / packed.tell() if total > _TELLING_BYTES else 0
                    _check_holdable(self.label, max(total, packed_size, expected / 2), held)
                if look_ahead and codec and total > _SUSPECT_BYTES and total > 100 * packed.tell():
                    # Unpacking alone reaches the limit much sooner than parsing does.
                    look_ahead = False
                    deque(self.pieces(look_ahead=False, held=held), maxlen=0)
                yield piece

    def check_unpacked_size(self, n_unpacked: int, n_packed: int) -> None:
        """Refuse what unpacks to far more than real files do."""
        if n_unpacked > FREE_BYTES * self.free_share + MAX_RATIO * self.ratio_share * n_packed:
            raise LimitError(
                f"{self.label} unpacks to more than the limit of {FREE_BYTES >> 20} MiB plus {MAX_RATIO} times its "
                "size, far beyond real count files. If you trust it, unpack it first."
            )

    @cached_property
    def opening(self) -> bytes:
        """Enough of the first unpacked bytes to tell the format; damage is left for the reader to place."""
        try:
            return next(self.pieces(4096), b"")
        except DamagedError:
            return b""

    def starts_with(self, pattern: bytes) -> bool:
        """Say whether the file's first ASCII signs match a pattern, in whatever encoding they are stored."""
        return re.match(pattern, re.sub(rb"[^\x01-\x7f]", b"", self.opening)) is not None

    def most_bytes(self) -> float:
        """Return a bound on the unpacked size, which is exact unless the file is compressed."""
        with reporting_damage(self.label), self.open_packed() as packed:
            is_compressed = _codec(packed) is not None
        return FREE_BYTES + MAX_RATIO * self.packed_size() if is_compressed else self.packed_size()

    def packed_size(self) -> int:
        """Return the size of the file as it is stored."""
        if self.size is not None:
            return self.size
        with self.open_packed() as packed:
            return packed.seek(0, os.SEEK_END)

    def read(self) -> bytes:
        """Return all the unpacked bytes."""
        return _hold(self.pieces(held=1), self.label)

    def in_place(self) -> Path | io.BytesIO:
        """Give random access to the unpacked bytes: by their path if they lie on disk, else from memory."""
        if self.on_disk is not None:
            with self.open_packed() as packed:
                if packed.read(512) == self.opening[:512]:
                    return self.on_disk
        return io.BytesIO(self.read())


def unpacked_name(name: str) -> str:
    """Strip the ending of a compression format."""
    return _PACKED_ENDING.sub("", unicodedata.normalize("NFC", name))


def _codec(packed: IO[bytes]) -> Callable[..., Any] | None:
    start = packed.read(10)
    packed.seek(0)
    return next((codec for magic, codec in _CODECS.items() if re.match(magic, start)), None)


def _hold(pieces: Iterator[bytes], label: str) -> bytes:
    """Join the pieces of a file, up to the limit on what is held in memory."""
    held = io.BytesIO()
    for piece in pieces:
        held.write(piece)
        _check_holdable(label, held.tell(), 1)
    return held.getvalue()


def _check_holdable(label: str, n_bytes: float, memory_a_byte: int) -> None:
    cure = "If it is compressed or an archive, unpack it first."
    if n_bytes > MAX_HELD_BYTES:
        raise LimitError(
            f"{label} has to be held in memory whole, and is over the limit of {MAX_HELD_BYTES / 2**30:g} GiB "
            f"for that. {cure}"
        )
    check_memory(n_bytes * memory_a_byte, f"{label} has to be held in memory whole, which", cure)


@contextmanager
def reporting_damage(label: str) -> Iterator[None]:
    """Report what codecs and archives raise as damage to the users' file."""
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        if getattr(error, "errno", None) is not None:  # The system's errors have a number; the codecs' have none.
            raise
        raise DamagedError(f"{label} is truncated or damaged ({error}). Copy or download it again.") from None


def existing(path: PathLike) -> Path:
    """Return the path of a file or folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, not {type(path).__name__}.")
    found = Path(path).expanduser()
    if not os.fspath(path) or not found.exists():
        raise FileNotFoundError(f"{os.fspath(path)!r} does not exist.")
    return found


def open_source(path: PathLike) -> Source:
    """Return the file at ``path``."""
    found = existing(path)
    if found.is_dir():
        raise ValueError(f"{found} is a folder, but a file is needed here.")
    name = PurePosixPath(found.as_posix())
    if found.is_file():
        return Source(str(found), name, lambda: found.open("rb"), found)
    with found.open("rb") as pipe:  # A pipe can be read only once.
        content = _hold(iter(partial(pipe.read, PIECE_BYTES), b""), str(found))
    return Source(str(found), name, partial(io.BytesIO, content))


def is_hidden(path: PurePosixPath | Path) -> bool:
    """Say whether a relative path is one of those that systems and editors leave beside users' files."""
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in path.parts)
