import math

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import countwise as cw

METHODS = ["mixture", "split"]
PI = np.random.default_rng(1).lognormal(size=2000)


def null_rows(n, rng, *, n_features=2000, alpha0=3000, depth=2000):
    return cw.datasets.simulate_dm(n, n_features, alpha0=alpha0, depth=depth, pi=PI[:n_features], rng=rng)


def shifted_rows(n, rng, *, n_features=2000, **options):
    generator, shape = np.random.default_rng(rng), (n, n_features)
    shares = PI[:n_features] * np.exp(generator.normal(size=shape) * (generator.random(shape) < 0.3))
    options = {"alpha0": 3000, "depth": 2000} | options
    rows = [cw.datasets.simulate_dm(1, n_features, pi=pi, rng=generator, **options) for pi in shares]
    return ad.AnnData(sparse.vstack([row.X for row in rows]), var=rows[0].var[[]])


def fitted(adata, **options):
    cw.pp.dm_residuals(adata, **options)
    return adata


def rejected(adata, **options):
    cw.tl.dm_evalues(adata, **options)
    return adata.obs["dm_evalue_pvalue"].to_numpy() <= 0.05


@pytest.fixture(scope="module")
def small_reference():
    return fitted(null_rows(200, 0, n_features=30, alpha0=60, depth=80))


@pytest.mark.compiled
@pytest.mark.parametrize("method", METHODS)
def test_sparse_null_rows_are_kept_and_shifted_rows_are_rejected(method):
    reference = fitted(null_rows(500, 0))
    assert rejected(null_rows(300, 1), method=method, fit_from=reference).mean() <= 0.05
    assert rejected(null_rows(300, 2), method=method).mean() <= 0.05
    assert rejected(shifted_rows(150, 3), method=method, fit_from=reference).mean() > 0.9


@pytest.mark.compiled
@pytest.mark.parametrize("n_samples", [3, 6, 20])
def test_cross_fitting_allows_for_the_error_of_a_fit_on_few_samples(n_samples):
    assert np.mean([rejected(null_rows(n_samples, rng, n_features=500, depth=5000)) for rng in range(6)]) <= 0.05


@pytest.mark.compiled
@pytest.mark.parametrize("method", METHODS)
def test_a_multinomial_null_still_has_power(method):
    options = {"n_features": 300, "alpha0": math.inf, "depth": 1000}
    reference = fitted(null_rows(300, 0, **options), alpha0=math.inf)
    assert rejected(null_rows(100, 1, **options), method=method, fit_from=reference).mean() <= 0.05
    assert rejected(shifted_rows(30, 2, **options), method=method, fit_from=reference).mean() > 0.9


@pytest.mark.compiled
def test_cross_fitting_finds_a_few_odd_rows_among_many():
    adata = ad.AnnData(sparse.vstack([null_rows(190, 0).X, shifted_rows(10, 1).X]))
    cw.tl.dm_evalues(adata)
    assert np.flatnonzero(adata.uns["dm_evalues"]["results"]["pvalue_adj"] <= 0.05).tolist() == list(range(190, 200))


@pytest.mark.compiled
def test_the_e_process_rarely_crosses_under_the_null(small_reference):
    streams = null_rows(400 * 25, 1, n_features=30, alpha0=60, depth=80)
    cw.tl.dm_evalues(streams, fit_from=small_reference)
    paths = streams.obs["dm_log_evalue"].to_numpy().reshape(400, 25).cumsum(axis=1)
    assert (paths.max(axis=1) >= math.log(20)).mean() <= 0.05


def test_the_e_process_crosses_after_a_change(small_reference):
    before, after = (null_rows(n, 1, n_features=30, alpha0=a, depth=80) for n, a in ((5, 60), (15, 8)))
    stream = ad.concat([before, after], index_unique="-")
    cw.tl.dm_evalues(stream, fit_from=small_reference, level=0.01)
    entry = stream.uns["dm_evalues"]
    results, product = entry["results"], np.cumprod(np.exp(stream.obs["dm_log_evalue"]))
    assert entry["anytime_valid"]
    assert 5 <= entry["first_crossing"] == np.flatnonzero(product >= 100)[0] < 10
    np.testing.assert_allclose(np.exp(results["log_eprocess"]), product)
    np.testing.assert_allclose(results["pvalue"], np.minimum(1, np.exp(-results["log_evalue"])))
    np.testing.assert_allclose(10 ** -stream.obs["dm_evalue_neg_log10_pvalue"], results["pvalue"])

    cw.tl.dm_evalues(stream, key_added="own")
    assert (stream.uns["own"]["anytime_valid"], stream.uns["own"]["first_crossing"]) == (False, -1)
    assert {"own_log_evalue", "own_evalue_pvalue"} < set(stream.obs)


@pytest.mark.parametrize("method", METHODS)
def test_rows_that_cannot_speak_are_neutral_and_unseen_features_are_finite(method):
    reference = fitted(ad.AnnData(np.array([[9, 1, 0], [2, 8, 0], [4, 4, 0]] * 20)))
    adata = ad.AnnData(np.array([[0, 0, 0], [0, 1, 0], [0, 0, 10**7]]))
    cw.tl.dm_evalues(adata, method=method, fit_from=reference)
    np.testing.assert_allclose(adata.obs["dm_log_evalue"].iloc[:2], 0, atol=1e-12)
    assert np.isfinite(adata.uns["dm_evalues"]["results"]).all(axis=None)


def test_features_are_matched_by_name(small_reference):
    adata = null_rows(6, 1, n_features=30, alpha0=20, depth=80)
    backwards = adata[:, ::-1].copy()
    for each in (adata, backwards):
        cw.tl.dm_evalues(each, fit_from=small_reference)
    np.testing.assert_allclose(adata.obs["dm_log_evalue"], backwards.obs["dm_log_evalue"])


def test_each_row_meets_the_composition_of_its_batch():
    parts = [cw.datasets.simulate_dm(65, 20, alpha0=200, depth=100, rng=rng) for rng in (0, 1)]
    adata = ad.concat(parts, label="batch", index_unique="-")
    reference, new = fitted(adata[5:-5].copy(), batch_key="batch"), adata[np.r_[:5, -5:0]].copy()
    assert not rejected(new, fit_from=reference, batch_key="batch").any()
    new.obs["swapped"] = pd.Categorical(new.obs["batch"].to_numpy()[::-1])
    assert rejected(new, fit_from=reference, batch_key="swapped").all()
    with pytest.raises(ValueError, match="pass batch_key"):
        cw.tl.dm_evalues(new, fit_from=reference)


def test_invalid_references_are_refused_or_flagged(small_reference, caplog):
    with pytest.raises(ValueError, match="must not be fitted on the samples that it tests"):
        cw.tl.dm_evalues(small_reference, fit_from=small_reference)
    with pytest.raises(ValueError, match="Too few samples"):
        cw.tl.dm_evalues(small_reference[:2].copy())
    few = fitted(small_reference[:4].copy())
    cw.tl.dm_evalues(small_reference[4:8].copy(), fit_from=few)
    assert "only 4 samples" in caplog.text
