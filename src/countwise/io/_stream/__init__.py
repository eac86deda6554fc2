"""Normalise a file that does not fit in memory."""

from .transform import transform_file

__all__ = ["transform_file"]
