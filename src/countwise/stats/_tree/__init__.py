"""Rooted trees held as arrays, and the ways to make one."""

from .tree import Tree

__all__ = ["Tree"]
