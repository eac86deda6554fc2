"""Write HDF5 so that the library never sees a write fail: after one, it crashes the process as the file closes."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5py

from . import signals

#: Writes up to this size may be HDF5's own records, which it reads back. Larger ones are the values of arrays.
_RECORD_BYTES = 1 << 17


@contextmanager
def writing(path: Path, mode: Literal["w", "r+"]) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Yield an open file, and a function that raises if a write has failed or a signal waits.

    The end of the block raises too. A long block calls the function between its steps, so as to stop early.
    """
    with signals.held(), open(path, "w+b" if mode == "w" else "r+b", buffering=0) as disk:
        shield = _Shield(disk)
        try:
            with h5py.File(shield, mode, rdcc_nbytes=0) as file:
                yield file, shield.check
        finally:
            shield.check()


class _Shield(io.RawIOBase):
    """A file that, from the first failure or signal on, keeps HDF5's records in memory and drops the rest."""

    def __init__(self, disk: io.FileIO) -> None:
        self.disk = disk
        self.size = os.fstat(disk.fileno()).st_size
        self.position = 0
        self.error: OSError | None = None
        self.unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the reason why the file is incomplete, if it is."""
        signals.check()
        if self.error is not None:
            raise self.error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, stop = self.position, self.position + len(target)
        self.disk.seek(start)
        filled = 0
        while filled < len(target) and (count := self.disk.readinto(target[filled:])):
            filled += count
        target[filled:] = bytes(len(target) - filled)
        for offset, record in self.unwritten:
            first, last = max(start, offset), min(stop, offset + len(record))
            if first < last:
                target[first - start : last - start] = record[first - offset : last - offset]
        self.position = stop
        return len(target)

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        if not self._attempt(self._write_through, data) and len(data) <= _RECORD_BYTES:
            self.unwritten.append((self.position, bytes(data)))
        self.position += len(data)
        self.size = max(self.size, self.position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        self._attempt(self.disk.truncate, self.size)
        return self.size

    def _write_through(self, data: memoryview) -> None:
        self.disk.seek(self.position)
        while data:
            data = data[self.disk.write(data) :]

    def _attempt(self, change: Callable[[Any], object], argument: Any) -> bool:
        """Change the disk, unless the file is already given up; say whether that worked."""
        if self.error is not None or signals.waiting():
            return False
        try:
            change(argument)
        except OSError as error:
            self.error = error.with_traceback(None)  # Its frames hold a view of HDF5's buffer, which is soon freed.
        return self.error is None
