"""Ctrl-C and a scheduler's SIGTERM: never lost, never in the middle of a write, and always followed by the clean-up.

Python raises a signal's exception in whatever code runs next. In a weakref callback or a ``__del__``, which h5py runs
all the time, it is printed and dropped. So the exception is also kept here, and raised again until it gets out.
"""

from __future__ import annotations

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Terminated(BaseException):
    """Unwinds the stack for a signal that would have ended the process on the spot."""


class _Watch:
    """The signal handlers of one :func:`stoppable` block, and what they have seen."""

    def __init__(self) -> None:
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        # An ignored signal stays so, as under nohup. None is a handler from outside Python, which cannot be put back.
        self.handlers = {number: old for number, old in handlers.items() if old not in (signal.SIG_IGN, None)}
        self.hook = sys.unraisablehook
        self.stop: BaseException | None = None
        self.number = signal.SIGINT.value
        self.dropped = False
        self.holds = 0

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        """Keep what the earlier handler raises, and raise it unless signals are held."""
        handler = self.handlers[number]
        self.dropped = False
        if self.stop is None:
            try:
                if not callable(handler):
                    raise _Terminated
                handler(number, frame)
            except BaseException as error:
                self.stop, self.number = error, number
        if self.stop is not None and not self.holds:
            raise self.stop

    def on_dropped(self, unraisable: Any) -> None:
        """Send the signal again, from a thread, so that it arrives once this callback is over."""
        if self.stop is None or unraisable.exc_value is not self.stop:
            self.hook(unraisable)
            return
        self.dropped = True
        _thread.start_new_thread(self._resend, ())  # threading takes locks, which the interrupted code may hold.

    def _resend(self) -> None:
        if self.dropped:
            _thread.interrupt_main(signal.Signals(self.number))


_watch: _Watch | None = None


def _own_watch() -> _Watch | None:
    """Return the watch if this is the main thread, the only one that signals reach."""
    return _watch if threading.current_thread() is threading.main_thread() else None


@contextmanager
def stoppable() -> Iterator[None]:
    """Let a signal unwind the block, and then do what it would have done: raise, or end the process."""
    global _watch
    if _watch is not None or threading.current_thread() is not threading.main_thread():
        yield
        return
    watch = _Watch()
    try:
        _watch = watch
        sys.unraisablehook = watch.on_dropped
        for number in watch.handlers:
            signal.signal(number, watch.on_signal)
        yield
    finally:
        watch.holds += 1
        watch.dropped = False
        for number, handler in watch.handlers.items():
            signal.signal(number, handler)
        sys.unraisablehook = watch.hook
        _watch = None
        if isinstance(watch.stop, _Terminated):
            signal.raise_signal(watch.number)
            raise SystemExit(128 + watch.number)  # The first process of a container outlives its own signal.
        if watch.stop is not None:
            raise watch.stop  # Also in place of the error that a library made of it.


@contextmanager
def held() -> Iterator[None]:
    """Keep signals waiting until the block ends, or until it calls :func:`check`."""
    with stoppable():
        watch = _own_watch()
        if watch is None:
            yield
            return
        watch.holds += 1
        try:
            yield
        finally:
            watch.holds -= 1
        if not watch.holds:
            check()


def waiting() -> bool:
    """Say whether a signal has asked this thread to stop."""
    watch = _own_watch()
    return watch is not None and watch.stop is not None


def check() -> None:
    """Raise the exception of a signal that was held or dropped."""
    watch = _own_watch()
    if watch is not None and watch.stop is not None:
        watch.dropped = False
        raise watch.stop
