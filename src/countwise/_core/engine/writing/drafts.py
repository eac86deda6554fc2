"""Outputs are written under hidden names, and take their own only once all of them are whole."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from . import signals

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def staged(destinations: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a temporary path beside each destination. They replace the destinations only if the block succeeds."""
    drafts: list[Path] = []
    with signals.stoppable():
        try:
            with signals.held():
                for destination in destinations:
                    with naming(destination):
                        folder = tempfile.mkdtemp(dir=destination.parent, prefix=f".{destination.name}.partial-")
                    drafts.append(Path(folder, destination.name))
            yield drafts
            with signals.held():
                signals.check()
                _put_in_place(drafts, destinations)
        finally:
            with signals.held():
                for draft in drafts:
                    _remove(draft.parent)


@contextmanager
def naming(destination: Path) -> Iterator[None]:
    """Report a full disk under the name that the user chose, and not the draft's."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        reason = f"{os.strerror(error.errno)}, so {destination} was not written. Nothing was replaced."
        raise OSError(error.errno, reason) from error


def _put_in_place(drafts: Sequence[Path], destinations: Sequence[Path]) -> None:
    """Rename every draft. If one cannot be, move back what the others replaced."""
    with ExitStack() as undo:
        for draft, destination in zip(drafts, destinations, strict=True):
            if os.path.lexists(destination):
                earlier = draft.with_name("replaced" if draft.name != "replaced" else "earlier")
                _set_aside(destination, earlier, keep_name=draft.is_file() and destination.is_file())
                undo.callback(os.replace, earlier, destination)
            os.replace(draft, destination)
            undo.callback(os.replace, destination, draft)
        undo.pop_all()


def _set_aside(path: Path, aside: Path, *, keep_name: bool) -> None:
    """Move ``path``, or link it so that a reader or a kill never finds the name missing."""
    if keep_name and not path.is_symlink():
        try:
            os.link(path, aside)
        except OSError:  # The file system has no hard links.
            pass
        else:
            return
    path.rename(aside)


def _remove(folder: Path) -> None:
    """Delete a folder, in which zarr's threads may still be writing the chunks that follow a failed one."""
    for _ in range(20):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(0.05)
