"""Clipper: control of the false discovery rate between two conditions, without p-values."""
