from ._clipper.analysis import clipper
from ._clipper.groups import ClipperGroupsResult, clipper_groups
from ._clipper.result import ClipperResult
from ._clusters.api import ClusterTestResult, cluster_test
from ._deviance import DMDeviance, dm_deviance
from ._dm.fit import fit_dm
from ._dm.model import DMFit
from ._dm_test.api import DMTestResult, dm_test
from ._dtm.api import OrderFit, TreeFit, fit_order, fit_tree
from ._dtm.spatial import SpatialResiduals, spatial_residuals
from ._evalues import DMEValues, dm_evalues
from ._families.residuals import FamilyResiduals, family_residuals
from ._nulls import AlphaProfile, NullComparison, alpha_profile, compare_nulls
from ._oasis.aggregate import OasisAggregate
from ._oasis.agreement import oasis_agreement
from ._oasis.api import OasisResult, OasisStatistic, OasisTables, oasis_statistic, oasis_tables, oasis_test
from ._oasis.correlation import OasisCorrelation, oasis_correlation
from ._oasis.iterate import OasisComponents, oasis_iter
from ._oasis.joint import counts_aggregation, embedding_aggregation
from ._pca.components import DMPCA, dm_pca
from ._regression.api import DMRegressionResult, dm_regression
from ._regression.sets import SetTestResult, set_test
from ._regression.whole import GlobalTestResult, global_test
from ._screen import ScreenTestResult, screen_test
from ._split import CountSplit, split_counts
from ._tree import Tree
from ._vtest.api import VTestWithinResult, v_test, v_test_within
from ._vtest.distances import v_test_distances
from ._vtest.null import VTestResult

__all__ = [
    "DMPCA",
    "AlphaProfile",
    "ClipperGroupsResult",
    "ClipperResult",
    "ClusterTestResult",
    "CountSplit",
    "DMDeviance",
    "DMEValues",
    "DMFit",
    "DMRegressionResult",
    "DMTestResult",
    "FamilyResiduals",
    "GlobalTestResult",
    "NullComparison",
    "OasisAggregate",
    "OasisComponents",
    "OasisCorrelation",
    "OasisResult",
    "OasisStatistic",
    "OasisTables",
    "OrderFit",
    "ScreenTestResult",
    "SetTestResult",
    "SpatialResiduals",
    "Tree",
    "TreeFit",
    "VTestResult",
    "VTestWithinResult",
    "alpha_profile",
    "clipper",
    "clipper_groups",
    "cluster_test",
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
    "global_test",
    "oasis_agreement",
    "oasis_correlation",
    "oasis_iter",
    "oasis_statistic",
    "oasis_tables",
    "oasis_test",
    "screen_test",
    "set_test",
    "spatial_residuals",
    "split_counts",
    "v_test",
    "v_test_distances",
    "v_test_within",
]
