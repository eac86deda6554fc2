from ._clipper import ClipperResult, clipper
from ._clipper.api import ClipperGroupsResult, clipper_groups
from ._deviance import DMDeviance, dm_deviance
from ._dm.fit import fit_dm
from ._dm.model import DMFit
from ._dm_test.api import DMTestResult, dm_test
from ._dtm.api import OrderFit, TreeFit, fit_order, fit_tree
from ._dtm.spatial import SpatialResiduals, spatial_residuals
from ._evalues import DMEValues, dm_evalues
from ._families.api import FamilyResiduals, family_residuals
from ._nulls import AlphaProfile, NullComparison, alpha_profile, compare_nulls
from ._oasis import (
    OasisCorrelation,
    OasisResult,
    OasisStatistic,
    oasis_correlation,
    oasis_statistic,
    oasis_test,
)
from ._oasis.aggregate import OasisAggregate
from ._oasis.iterate import OasisComponents, oasis_iter
from ._oasis.joint import counts_aggregation, embedding_aggregation
from ._oasis.many import OasisTables, oasis_tables
from ._pca.components import DMPCA, dm_pca
from ._regression.api import DMRegressionResult, dm_regression
from ._screen.api import ScreenTestResult, screen_test
from ._split import CountSplit, split_counts
from ._tree import Tree
from ._vtest import VTestResult, VTestWithinResult, v_test, v_test_distances, v_test_within

__all__ = [
    "DMPCA",
    "AlphaProfile",
    "ClipperGroupsResult",
    "ClipperResult",
    "CountSplit",
    "DMDeviance",
    "DMEValues",
    "DMFit",
    "DMRegressionResult",
    "DMTestResult",
    "FamilyResiduals",
    "NullComparison",
    "OasisAggregate",
    "OasisComponents",
    "OasisCorrelation",
    "OasisResult",
    "OasisStatistic",
    "OasisTables",
    "OrderFit",
    "ScreenTestResult",
    "SpatialResiduals",
    "Tree",
    "TreeFit",
    "VTestResult",
    "VTestWithinResult",
    "alpha_profile",
    "clipper",
    "clipper_groups",
    "compare_nulls",
    "counts_aggregation",
    "dm_deviance",
    "dm_evalues",
    "dm_pca",
    "dm_regression",
    "dm_test",
    "embedding_aggregation",
    "family_residuals",
    "fit_dm",
    "fit_order",
    "fit_tree",
    "oasis_correlation",
    "oasis_iter",
    "oasis_statistic",
    "oasis_tables",
    "oasis_test",
    "screen_test",
    "spatial_residuals",
    "split_counts",
    "v_test",
    "v_test_distances",
    "v_test_within",
]
