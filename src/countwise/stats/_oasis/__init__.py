"""OASIS: finite-sample tests of contingency tables (Baharav, Tse and Salzman, PNAS 2024)."""

from .api import OasisResult, OasisStatistic, oasis_statistic, oasis_test
from .correlation import OasisCorrelation, oasis_correlation

__all__ = ["OasisCorrelation", "OasisResult", "OasisStatistic", "oasis_correlation", "oasis_statistic", "oasis_test"]
