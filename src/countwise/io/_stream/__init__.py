"""Normalise a file that does not fit in memory."""
