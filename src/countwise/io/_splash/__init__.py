"""SPLASH's dumps of sample, anchor, target and count."""

from .layout import is_dump
from .reader import read_dumps, read_splash

__all__ = ["is_dump", "read_dumps", "read_splash"]
