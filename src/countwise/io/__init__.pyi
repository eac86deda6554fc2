from ._biom import read_biom
from ._counts import read_counts
from ._newick import read_newick
from ._splash import read_splash
from ._stream import transform_file

__all__ = ["read_biom", "read_counts", "read_newick", "read_splash", "transform_file"]
