from ._alpha_profile import alpha_profile
from ._clipper import clipper
from ._cluster_tree import cluster_tree
from ._composition import composition
from ._depth_coupling import depth_coupling
from ._discoveries import discoveries
from ._ecdf import pvalue_ecdf
from ._embedding import embedding
from ._evalue_process import evalue_process
from ._exchangeability import exchangeability
from ._features import features
from ._highly_deviant import highly_deviant_genes
from ._null_comparison import null_comparison
from ._oasis_table import oasis_table
from ._ranks import ranks
from ._sets import sets
from ._shrinkage import shrinkage
from ._spectrum import spectrum
from ._time_course import time_course
from ._tree import tree
from ._tree_dispersion import tree_dispersion
from ._volcano import volcano

__all__ = [
    "alpha_profile",
    "clipper",
    "cluster_tree",
    "composition",
    "depth_coupling",
    "discoveries",
    "embedding",
    "evalue_process",
    "exchangeability",
    "features",
    "highly_deviant_genes",
    "null_comparison",
    "oasis_table",
    "pvalue_ecdf",
    "ranks",
    "sets",
    "shrinkage",
    "spectrum",
    "time_course",
    "tree",
    "tree_dispersion",
    "volcano",
]
