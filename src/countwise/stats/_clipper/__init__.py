"""Clipper: control of the false discovery rate between two conditions, without p-values."""

from .analysis import clipper
from .result import ClipperResult

__all__ = ["ClipperResult", "clipper"]
