"""The Dirichlet-tree multinomial: a Dirichlet-multinomial at every internal node of a tree."""

from .fit import Concentration
from .held_out import held_out_log_likelihood

__all__ = ["Concentration", "held_out_log_likelihood"]
