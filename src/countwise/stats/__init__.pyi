from ._clipper import ClipperResult, clipper
from ._dm.fit import fit_dm
from ._dm.model import DMFit
from ._oasis import (
    OasisCorrelation,
    OasisResult,
    OasisStatistic,
    oasis_correlation,
    oasis_statistic,
    oasis_test,
)
from ._tree import Tree
from ._vtest import VTestResult, v_test, v_test_distances

__all__ = [
    "ClipperResult",
    "DMFit",
    "OasisCorrelation",
    "OasisResult",
    "OasisStatistic",
    "Tree",
    "VTestResult",
    "clipper",
    "fit_dm",
    "oasis_correlation",
    "oasis_statistic",
    "oasis_test",
    "v_test",
    "v_test_distances",
]
