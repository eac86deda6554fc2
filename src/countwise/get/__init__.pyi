from ._agreement import table_agreement
from ._results import results

__all__ = ["results", "table_agreement"]
