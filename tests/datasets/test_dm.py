import numpy as np
import pytest
from scipy import stats

import countwise as cw


@pytest.mark.parametrize("alpha0", [4.0, np.inf])
def test_simulated_counts_have_the_beta_binomial_margin(alpha0):
    counts = cw.datasets.simulate_dm(4000, 3, alpha0=alpha0, depth=6, pi=[2, 1, 1]).X.toarray()
    law = stats.binom(6, 0.5) if np.isinf(alpha0) else stats.betabinom(6, 2, 2)
    assert (counts.sum(1) == 6).all()
    assert stats.chisquare(np.bincount(counts[:, 0]), 4000 * law.pmf(np.arange(7))).pvalue > 1e-3


@pytest.mark.parametrize("options", [{"depth": 1.5}, {"depth": [1, 2]}, {"pi": [1, 2]}, {"n_samples": 0}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cw.datasets.simulate_dm(**options)
