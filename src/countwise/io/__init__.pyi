from ._counts import read_biom, read_counts
from ._newick import read_newick
from ._splash import describe_anchors, read_splash, screen_splash, write_anchor_fasta
from ._stream import transform_file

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
