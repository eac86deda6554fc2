from ._alpha_profile import alpha_profile
from ._clipper import clipper
from ._ecdf import pvalue_ecdf
from ._embedding import embedding
from ._evalue_process import evalue_process
from ._exchangeability import exchangeability
from ._null_comparison import null_comparison
from ._oasis_table import oasis_table
from ._shrinkage import shrinkage
from ._tree_dispersion import tree_dispersion

__all__ = [
    "alpha_profile",
    "clipper",
    "embedding",
    "evalue_process",
    "exchangeability",
    "null_comparison",
    "oasis_table",
    "pvalue_ecdf",
    "shrinkage",
    "tree_dispersion",
]
