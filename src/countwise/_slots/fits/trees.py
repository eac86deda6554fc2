"""What ``fit_from`` needs of a stored tree or order, including the columns that early fits lack."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...stats._dtm.model import cautious_from_estimates, largest_residuals
from .finding import find_fit, fit_key

if TYPE_CHECKING:
    from anndata import AnnData


def find_tree_fit(fit_from: AnnData, key: str, function: str, *, nodes: str, columns: str) -> Mapping[str, Any]:
    """Fetch a fit whose table ``nodes`` has ``alpha0_cautious`` and whose table ``columns`` has ``largest_residual``.

    ``fit_from`` is not changed.
    """
    key = fit_key(fit_from, key, function)
    entry = dict(find_fit(fit_from, key, function))
    if "alpha0_cautious" not in entry[nodes]:
        alpha0 = entry[nodes]["alpha0"].to_numpy(np.float64)
        if entry["params"].get("alpha0") is None:
            alpha0 = cautious_from_estimates(alpha0, entry[nodes]["informative"].to_numpy(bool), fit_from.n_obs)
        entry[nodes] = entry[nodes].assign(alpha0_cautious=alpha0)
    if "largest_residual" not in entry[columns]:
        residuals = fit_from.obsm.get(key)
        is_of_fitted_samples = residuals is not None and not entry["params"]["fit_from"]
        largest = pd.Series(largest_residuals(residuals)) if is_of_fitted_samples else 0.0
        entry[columns] = entry[columns].assign(largest_residual=largest)
    return entry
