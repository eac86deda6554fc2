"""The ``countwise`` command. It calls the public API only, and loads it only once a command runs."""

from ._main import main

__all__ = ["main"]
