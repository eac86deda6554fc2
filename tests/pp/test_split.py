import math

import anndata as ad
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import countwise as cw


def halves(adata, **options):
    cw.pp.split_counts(adata, **options)
    return adata.layers["train"].toarray(), adata.layers["test"].toarray()


@given(
    arrays(np.int64, (3, 4), elements=st.integers(0, 4) | st.integers(0, 10**12)).filter(np.any),
    st.floats(0.01, 0.99),
    st.sampled_from([{}, {"null": "dm", "alpha0": 3.0}]),
)
def test_the_parts_are_counts_that_sum_to_the_input(counts, fraction, options):
    adata = ad.AnnData(counts)
    train, test = halves(adata, fraction=fraction, **options)
    assert (train + test == counts).all()
    assert adata.layers["train"].data.min(initial=1) > 0 < adata.layers["test"].data.min(initial=1)


def test_the_training_part_follows_the_binomial_or_the_urn_of_its_batch():
    adata = ad.AnnData(np.repeat([[6, 2], [6, 42]], 1000, axis=0), obs={"batch": np.repeat(["a", "b"], 1000)})
    binomial = halves(adata, fraction=0.3)[0][:, 0]
    assert adata.uns["split_counts"]["alpha0"] == math.inf
    urn = halves(adata, fraction=0.3, null="dm", alpha0=8, batch_key="batch")[0][:, 0]
    laws = stats.binom(6, 0.3), stats.betabinom(6, 0.3 * 6, 0.7 * 6), stats.betabinom(6, 0.3, 0.7)
    for draws, law in zip((binomial, urn[:1000], urn[1000:]), laws, strict=True):
        assert stats.chisquare(np.bincount(draws, minlength=7), len(draws) * law.pmf(np.arange(7))).pvalue > 0.001


@pytest.mark.compiled
def test_only_the_urn_makes_overdispersed_parts_independent():
    adata = cw.datasets.simulate_dm(1500, 40, alpha0=60, depth=400)

    def correlation(parts):
        shares = [part / part.sum(1, keepdims=True) for part in parts]
        return stats.pearsonr(*shares, axis=0).statistic.mean()

    assert correlation(halves(adata)) > 0.5
    train, test = halves(adata, null="dm", fraction=0.4)
    assert abs(correlation((train, test))) < 0.02
    assert [cw.stats.fit_dm(part).alpha0 for part in (train, test)] == pytest.approx([24, 36], rel=0.05)


def test_the_seed_fixes_the_split():
    adata = cw.datasets.simulate_dm(10, 10, depth=50)
    first = halves(adata, rng=5)[0]
    assert (halves(adata, rng=np.random.default_rng(5))[0] == first).all()
    assert (halves(adata, rng=6)[0] != first).any()


def test_a_part_can_be_split_again_under_another_name_and_afresh():
    adata = ad.AnnData(np.ones((1000, 1), int))
    cw.pp.split_counts(adata)
    with pytest.raises(ValueError, match=r"overwrite the counts in layers\['train'\]"):
        cw.pp.split_counts(adata, layer="train")
    cw.pp.split_counts(adata, layer="train", key_added="inner")
    assert (adata.layers["inner_train"] + adata.layers["inner_test"] != adata.layers["train"]).nnz == 0
    assert stats.binomtest(adata.layers["inner_train"].nnz, adata.layers["train"].nnz).pvalue > 0.001
