from ._aggregation import counts_aggregation, embedding_aggregation
from ._alpha_profile import alpha_profile
from ._clipper import clipper
from ._clusters import cluster_test
from ._compare_nulls import compare_nulls
from ._deviance import dm_deviance
from ._dm_test import dm_test
from ._evalues import dm_evalues
from ._exchangeability import exchangeability_test
from ._global import global_test
from ._oasis import oasis_test
from ._oasis_iter import oasis_iter
from ._regression import composition_test, dm_regression
from ._screen import screen_test
from ._sets import set_test

__all__ = [
    "alpha_profile",
    "clipper",
    "cluster_test",
    "compare_nulls",
    "composition_test",
    "counts_aggregation",
    "dm_deviance",
    "dm_evalues",
    "dm_regression",
    "dm_test",
    "embedding_aggregation",
    "exchangeability_test",
    "global_test",
    "oasis_iter",
    "oasis_test",
    "screen_test",
    "set_test",
]
