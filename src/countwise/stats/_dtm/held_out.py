"""Score counts that the fit did not see."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._core.design.choices import Concentration
from ..._core.engine.matrix import Matrix
from .._tree.match import match, resolve
from .fit import fit_nodes
from .likelihood import Likelihood
from .model import TreeModel
from .node_counts import NodeCounts


def log_likelihood(fit: TreeModel, matrix: Matrix, *, new_samples: bool = True) -> float:
    """Return the total log-probability of the rows given their totals, with half a count for unseen features."""
    alpha0 = fit.alpha0_cautious if new_samples else fit.alpha0
    return Likelihood(NodeCounts(matrix, fit.matched)).log_likelihood(fit.smoothed_shares(), alpha0)


def held_out_log_likelihood(
    train: Matrix,
    test: Matrix,
    tree: Any,
    feature_names: Any,
    concentration: Concentration = "node",
    *,
    new_samples: bool = True,
) -> float:
    """Fit on ``train`` and return the total log-likelihood of ``test``, with the multinomial coefficients.

    ``tree`` is any form that `resolve` takes. ``feature_names`` are those of the columns, or a DataFrame indexed
    by them, which lets ``tree`` name taxonomy columns. Without ``new_samples``, ``test`` holds more counts of the
    samples of ``train``.
    """
    features = feature_names if isinstance(feature_names, pd.DataFrame) else pd.DataFrame(index=feature_names)
    fit = fit_nodes(NodeCounts(train, match(*resolve(tree, features))), concentration)
    return log_likelihood(fit, test, new_samples=new_samples)
