"""The V test of sample exchangeability and feature independence (Aw, Spence and Song)."""

from .distances import v_test_distances
from .features import v_test, v_test_groups
from .options import Method, Options
from .result import VTestResult

__all__ = ["Method", "Options", "VTestResult", "v_test", "v_test_distances", "v_test_groups"]
