"""The one place where bytes become text, and the limit on a line."""

from __future__ import annotations

import codecs
import io
import logging
import unicodedata
from collections.abc import Iterator
from itertools import chain

from .._files.foreign import refuse_binary
from .._files.source import MAX_HELD_BYTES, DamagedError, LimitError, Source

logger = logging.getLogger("countwise")

MAX_LINE_BYTES = 64 << 20
#: Text that is parsed whole takes at least this many times its size: as bytes, as text and as Python's objects.
_MEMORY_A_BYTE = 6


def whole_text(source: Source, encoding: str | None) -> str:
    """Return the text of a file. Trees and JSON are one long line, so only the file's size is limited."""
    return "".join(text_blocks(source, encoding, whole=True))


def text_blocks(source: Source, encoding: str | None, *, whole: bool = False) -> Iterator[str]:
    r"""Yield runs of whole lines with ``\n`` line ends; only the last may lack its line end.

    A file that is to be held ``whole`` has a limit on its size in place of that on a line.
    """
    refuse_binary(source)
    longest = MAX_HELD_BYTES if whole else MAX_LINE_BYTES
    line = 1
    unended = ""
    try:
        for text in _decoded(source.pieces(held=_MEMORY_A_BYTE if whole else 0), encoding, source.label):
            if "\0" in text:
                line += text.count("\n", 0, text.index("\0"))
                raise ValueError(
                    f"{source.label}, line {line}: a NUL byte. The file is truncated or damaged, or is not text. If it "
                    "is UTF-16 without a byte-order mark, pass encoding='utf-16-le' (or 'utf-16-be')."
                )
            end = text.rfind("\n") + 1
            if len(unended) + (text.find("\n") if end else len(text)) > longest:
                raise line_too_long(source.label, line, longest)
            if end:
                yield composed(unended + text[:end])
                line += text.count("\n")
                unended = ""
            unended += text[end:]
    except DamagedError as error:
        raise DamagedError(f"{error} It breaks off at or after line {line}.") from None
    except UnicodeDecodeError as error:
        line += error.object.count(b"\n", 0, error.start)
        raise ValueError(
            f"{source.label}, line {line}: byte 0x{error.object[error.start]:02X} does not fit the encoding of the "
            "rest. Save the file as UTF-8, or name its code page, such as encoding='cp1251' or 'gbk'."
        ) from None
    if unended:
        yield composed(unended)


def _decoded(pieces: Iterator[bytes], named: str | None, label: str) -> Iterator[str]:
    """Decode a stream. Plain ASCII is the same in every code page, so the first piece that is more decides."""
    try:
        "a".encode(named or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={named!r} is not known. Try 'cp1252', 'cp1251' or 'gbk'.") from None
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    for piece in pieces:
        if piece.isascii() and b"\0" not in piece:
            yield line_ends.decode(piece.decode("ascii"))
            continue
        # The sample must not end inside a character.
        while (len(piece) % 4 or piece[-1] > 127) and len(piece) < MAX_LINE_BYTES and (more := next(pieces, b"")):
            piece += more
        texts = codecs.iterdecode(chain([piece], pieces), _encoding_of(piece, named, label))
        yield from map(line_ends.decode, texts)
    yield line_ends.decode("", final=True)


def _encoding_of(sample: bytes, named: str | None, label: str) -> str:
    """Ask Beautiful Soup. One ``named`` code page serves all files of a call, of which some may be UTF-8."""
    from bs4 import UnicodeDammit

    # UTF-16 of Latin letters is valid UTF-8 as well, with NULs in it. Latin-1 fits any bytes, so the result never
    # depends on whether Beautiful Soup finds a guessing library installed.
    candidates = [named or "latin-1"] if b"\0" in sample else ["utf-8", named or "Windows-1252", "latin-1"]
    found = UnicodeDammit(sample, user_encodings=candidates).original_encoding or "utf-8"
    if not found.startswith("utf") and found != (named or "").lower() and b"\0" not in sample:
        logger.warning("%s is not UTF-8: read as %s. Pass encoding= if names look wrong.", label, found.title())
    return found


def composed(text: str) -> str:
    """Join the accents that macOS stores apart from their letters, and drop byte-order marks."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\ufeff", "")


def line_too_long(label: str, line: int, longest: int) -> LimitError:
    """Describe a line beyond the limit."""
    return LimitError(
        f"{label}, line {line}: longer than the limit of {longest / 2**20:g} MiB for a line. "
        "Check that the file is a table and that no quote is left open."
    )


def warn_of_no_line_end(label: str) -> None:
    """Point out the only sign of a file that was cut inside its last cell."""
    logger.warning("The last line of %s has no line end: check that the file was not cut short.", label)
