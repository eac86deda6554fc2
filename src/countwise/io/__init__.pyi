from ._counts import read_biom, read_counts
from ._newick import read_newick
from ._splash.anchors import describe_anchors, write_anchor_fasta
from ._splash.reader import read_splash
from ._splash.screen import screen_splash
from ._stream.transform import transform_file

__all__ = [
    "describe_anchors",
    "read_biom",
    "read_counts",
    "read_newick",
    "read_splash",
    "screen_splash",
    "transform_file",
    "write_anchor_fasta",
]
