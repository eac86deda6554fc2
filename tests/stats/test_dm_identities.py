"""Propositions 2.4 to 2.7 and Corollary 2.8 of the paper on Dirichlet-multinomial residuals."""

import anndata as ad
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats

import countwise as cw

counts_tables = arrays(
    np.int64,
    array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=6),
    elements=st.integers(0, 3) | st.integers(0, 500),
    fill=st.nothing(),
).filter(np.any)
concentrations = st.floats(-3, 9).map(lambda power: 10.0**power)


def dm_and_multinomial(counts, alpha0):
    adata = ad.AnnData(counts)
    cw.pp.dm_residuals(adata, alpha0=alpha0, dtype="float64")
    cw.pp.residuals(adata, family="multinomial", dtype="float64")
    return adata.layers["dm_residuals"].toarray(), adata.layers["multinomial_residuals"].toarray()


@given(counts_tables, concentrations)
def test_singletons_match_the_multinomial_and_repeated_counts_shrink_with_their_sign(counts, alpha0):
    dm, multinomial = dm_and_multinomial(counts, alpha0)
    np.testing.assert_allclose(dm[counts == 1], multinomial[counts == 1], atol=1e-6)
    assert (np.abs(dm) <= np.abs(multinomial) + 1e-6).all()
    excess = counts - np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    clear = (counts > 0) & (np.abs(excess) > 1e-3)
    assert (np.sign(dm[clear]) == np.sign(excess[clear])).all()


def test_residuals_rise_with_alpha0_to_the_multinomial_limit():
    counts = cw.datasets.simulate_dm(20, 30, alpha0=20, depth=150).X.toarray()
    pairs = [dm_and_multinomial(counts, alpha0) for alpha0 in (1.0, 1e2, 1e4, 1e6, 1e12)]
    gaps = np.array([(np.abs(multinomial) - np.abs(dm))[counts > 1] for dm, multinomial in pairs])
    assert (np.diff(gaps, axis=0) < 0).all()
    assert gaps[0].max() > 1
    assert np.abs(gaps[-1]).max() < 1e-8


@pytest.mark.parametrize("alpha0", [0.7, 30.0, 5000.0])
def test_negative_binomials_given_their_total_are_the_dirichlet_multinomial(alpha0):
    adata = cw.datasets.simulate_dm(25, 12, alpha0=8, depth=np.arange(25) * 7 + 3)
    counts = adata.X.toarray()
    fit, totals = cw.stats.fit_dm(counts, alpha0=alpha0), counts.sum(1)
    success = alpha0 / (totals + alpha0)
    null = stats.nbinom.logpmf(counts, alpha0 * fit.pi, success[:, None]).sum(1)
    np.testing.assert_allclose(fit.log_prob(counts), null - stats.nbinom.logpmf(totals, alpha0, success), rtol=1e-8)

    own_sizes = np.maximum(alpha0 * counts / totals[:, None], 1e-300)
    contrast = stats.nbinom.logpmf(counts, own_sizes, success[:, None]).sum(1) - null
    cw.tl.dm_deviance(adata, alpha0=alpha0)
    np.testing.assert_allclose(adata.obs["dm_deviance"], 2 * contrast, rtol=1e-7)
