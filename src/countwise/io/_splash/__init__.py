"""SPLASH's counts of sample, anchor and target: read them, screen them bin by bin, and describe anchors."""

from .anchors import describe_anchors, write_anchor_fasta
from .dumps import are_dumps
from .reader import read_dumps, read_splash
from .run import is_splash_run
from .screen import screen_splash

__all__ = [
    "are_dumps",
    "describe_anchors",
    "is_splash_run",
    "read_dumps",
    "read_splash",
    "screen_splash",
    "write_anchor_fasta",
]
