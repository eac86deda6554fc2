"""Fitted models as an AnnData stores them, and how ``fit_from`` finds one again."""

from .components import component_outputs
from .flat import Normaliser, read_fit
from .ranking import column_beside_ranking, ranking_columns
from .trees import find_tree_fit

__all__ = ["Normaliser", "column_beside_ranking", "component_outputs", "find_tree_fit", "ranking_columns", "read_fit"]
