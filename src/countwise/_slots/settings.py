"""Follow the settings that a user gave scanpy. Whoever has not imported scanpy has set none, so it is not imported."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The logging level of scanpy's verbosity 3, ``"hint"``.
HINT = 15

logger = logging.getLogger("countwise")


def _settings() -> Any:
    return getattr(sys.modules.get("scanpy"), "settings", None)


def scanpy_jobs(n_jobs: int | None) -> int | None:
    """Return ``n_jobs``, or in place of ``None`` a number of threads that the user gave scanpy.

    scanpy's own default is no wish of the user's, and would leave most cores idle.
    """
    settings = _settings()
    if n_jobs is not None or settings is None:
        return n_jobs
    # Only a change shows a wish: scanpy's own record of what was set outlasts `settings.override`.
    fields = getattr(type(settings), "model_fields", None)
    default = 1 if fields is None else fields["n_jobs"].default
    return settings.n_jobs if settings.n_jobs != default and (settings.n_jobs or 0) > 0 else None


@contextmanager
def scanpy_verbosity() -> Iterator[None]:
    """Log as much as scanpy does and to the same file, unless the user gave countwise's logger a level."""
    settings = _settings()
    level = logging.WARNING if settings is None else settings.verbosity.level
    if level == logging.WARNING or logger.level != logging.NOTSET:
        yield
        return
    # With no handler, Python prints only warnings. With one of the user's, a second would print all twice.
    handler = logging.NullHandler() if logger.hasHandlers() else logging.StreamHandler(settings.logfile)
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(handler)
