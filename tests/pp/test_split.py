import math
from dataclasses import replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, stats

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats._dm.histogram import summarise
from countwise.stats._families.negative_binomial import fit_sizes
from tests.storage import OUT_OF_CORE, out_of_core


def halves(adata, **options):
    cw.pp.split_counts(adata, **options)
    return adata.layers["train"].toarray(), adata.layers["test"].toarray()


@given(
    arrays(np.int64, (3, 4), elements=st.integers(0, 4) | st.integers(0, 10**12)).filter(np.any),
    st.floats(0.01, 0.99),
    st.sampled_from([{}, {"null": "dm", "alpha0": 3.0}, {"null": "negative_binomial"}]),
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


def gamma_poisson(rng, means, theta, n_cells, depth_sd=0.5):
    means = rng.lognormal(0, depth_sd, (n_cells, 1)) * means
    return rng.poisson(means * rng.gamma(theta, 1 / theta, means.shape))


def fitted_theta(counts, **options):
    return cw.stats.split_counts(counts, null="negative_binomial", **options).theta


def markers(counts, null, rng):
    """Part the cells along a component of the training counts, and name the markers in the test counts."""
    adata = ad.AnnData(counts)
    cw.pp.split_counts(adata, null=null, rng=rng)
    cw.pp.dm_pca(adata, layer="train", n_comps=2)
    adata.obs["side"] = pd.Categorical(np.where(adata.obsm["X_pca"][:, 0] > 0, "right", "left"))
    cw.tl.dm_test(adata, "side", layer="test", groups="right")
    return set(adata.uns["dm_test"]["results"].query("pvalue_adj <= 0.05")["feature"].astype(int))


@pytest.mark.compiled
def test_the_parts_of_a_negative_binomial_are_two_independent_ones():
    counts = np.random.default_rng(0).negative_binomial(2, 0.4, (20_000, 1))
    train, test = halves(ad.AnnData(counts), null="negative_binomial", theta=2, fraction=0.3)
    observed = np.bincount((5 * train.clip(max=4) + test.clip(max=4)).ravel(), minlength=25)
    laws = [np.append(law.pmf(np.arange(4)), law.sf(3)) for law in (stats.nbinom(0.6, 0.4), stats.nbinom(1.4, 0.4))]
    assert stats.chisquare(observed, len(counts) * np.outer(*laws).ravel()).pvalue > 0.001


@pytest.mark.compiled
def test_sizes_with_batches_maximise_the_likelihood_of_the_labelled_rows():
    rng = np.random.default_rng(0)
    codes = np.resize([0, 1, -1], 150)
    counts = gamma_poisson(rng, np.array([[1, 30, 5000, 4000], [9, 0, 2000, 3000], [500, 500, 1, 1]])[codes], 3.0, 150)
    matrix = as_matrix(counts, "test")
    sizes = fit_sizes(matrix, summarise(matrix, codes, 2), codes)
    parts = [counts[codes == code] for code in (0, 1)]
    means = np.vstack([np.outer(part.sum(1), part.sum(0) / part.sum()) for part in parts])
    for size, x, mean in zip(sizes, np.vstack(parts).T, means.T, strict=True):

        def loss(log_size, x=x, mean=mean):
            return -stats.nbinom.logpmf(x, np.exp(log_size), 1 / (1 + mean / np.exp(log_size))).sum()

        assert loss(np.log(size)) <= optimize.minimize_scalar(loss, bounds=(-5, 12)).fun + 1e-6


@pytest.mark.compiled
def test_a_dominant_feature_neither_hides_its_dispersion_nor_lends_it():
    theta = np.array([10.0, *[100.0] * 12])
    counts = gamma_poisson(np.random.default_rng(0), np.array([4000, *[500] * 12]), theta, 3000)
    plain, corrected = cw.stats.family_residuals(counts, family="negative_binomial").theta, fitted_theta(counts)
    assert plain[0] > 25
    assert plain[1:].max() < 50
    assert corrected[0] == pytest.approx(10, rel=0.15)
    assert 1 / corrected[1:] == pytest.approx(0.01, abs=0.004)


@pytest.mark.compiled
def test_differences_between_named_types_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    types = np.arange(1000) % 2
    counts = gamma_poisson(rng, np.where((types[:, None] == 1) & (np.arange(50) == 0), 100, 10), 5.0, 1000)
    assert fitted_theta(counts)[0] < 1.5
    assert fitted_theta(counts, batch=types) == pytest.approx(5, rel=0.25)


@pytest.mark.compiled
def test_clusters_of_one_population_have_no_markers_and_those_of_two_have_theirs():
    rng = np.random.default_rng(0)
    means, theta = rng.lognormal(1.5, 1, 100), rng.lognormal(0.7, 0.8, 100)
    studies = [gamma_poisson(rng, means, theta, 200) for _ in range(40)]
    assert sum(bool(markers(counts, "negative_binomial", rng)) for counts in studies) <= 4
    assert all(markers(counts, "multinomial", rng) for counts in studies[:5])
    changes = np.where(np.arange(200)[:, None] % 2, np.r_[[4.0] * 10, [0.25] * 10, [1.0] * 80], 1.0)
    found = markers(gamma_poisson(rng, means * changes, theta, 200), "negative_binomial", rng)
    assert len(found & set(range(20))) >= 15


def test_sizes_are_stored_and_can_be_given_back():
    adata = ad.AnnData(gamma_poisson(np.random.default_rng(0), np.array([0, 9, 9, 9, 9]), 1.0, 30))
    train = halves(adata, null="negative_binomial")[0]
    theta = adata.var["own"] = adata.var["split_counts_theta"].copy()
    assert theta.iloc[0] == math.inf
    assert "alpha0" not in adata.uns["split_counts"]
    for given_theta in ("own", "split_counts_theta", theta.to_numpy(), theta[::-1]):
        assert (halves(adata, null="negative_binomial", theta=given_theta)[0] == train).all()
    with pytest.raises(ValueError, match="none or several for '0'"):
        halves(adata, null="negative_binomial", theta=theta[1:])
    assert (halves(adata, null="negative_binomial", theta=math.inf)[0] == halves(adata)[0]).all()
    assert "split_counts_theta" not in adata.var


@pytest.mark.parametrize("counts", [[[5, 3]], [[5], [9]], [[1, 0], [0, 1]], [[7, 7], [7, 7]], [[900, 0], [0, 900]]])
def test_the_least_tables_have_sizes(counts):
    assert (fitted_theta(counts) > 0).all()


def test_batches_with_no_labelled_counts_are_refused():
    with pytest.raises(ValueError, match="no counts to fit"):
        fitted_theta([[0, 0], [1, 2]], batch=["a", None])


def test_the_array_function_fits_the_null_that_it_is_named():
    counts = cw.datasets.simulate_dm(20, 10, alpha0=5, depth=50).X
    fit = cw.stats.fit_dm(counts)
    assert (cw.stats.split_counts(counts, null="dm").train != cw.stats.split_counts(counts, fit).train).nnz == 0
    with pytest.raises(ValueError, match="fit belongs to null='dm'"):
        cw.stats.split_counts(counts, fit, null="negative_binomial")


@pytest.fixture
def warns(caplog):
    def split(counts, **options):
        caplog.clear()
        cw.stats.split_counts(counts, **options)
        return "Pass null='negative_binomial'" in caplog.text

    return split


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("shape", "depth", "alpha0", "depth_sd"),
    [((4, 300), 10**6, 300, 0.5), ((200, 2), 50, 3, 1), ((200, 200), 20, 100, 1), ((200, 200), 2000, 300, 2)],
)
def test_counts_that_follow_the_null_get_no_warning(warns, shape, depth, alpha0, depth_sd):
    rng = np.random.default_rng(0)
    for fraction in np.linspace(0.2, 0.8, 10):
        pi = rng.lognormal(0, 2, shape[1])
        pi /= pi.sum()
        totals = rng.poisson(depth * rng.lognormal(0, depth_sd, shape[0]))
        assert not warns(rng.multinomial(totals, pi), fraction=fraction)
        counts = rng.multinomial(totals, rng.dirichlet(alpha0 * pi, shape[0]))
        fit = cw.stats.fit_dm(counts)
        # If a few rows hold most counts, the pooled composition can be so far off that the parts do depend.
        assert not warns(counts, fit=fit if depth_sd < 2 else replace(fit, pi=pi, alpha0=alpha0), fraction=fraction)


@pytest.mark.compiled
def test_counts_that_do_not_follow_the_null_get_a_warning(warns):
    rng = np.random.default_rng(0)
    assert warns(gamma_poisson(rng, np.full(300, 5), 50.0, 300)), "Every gene is a little overdispersed."
    assert warns(gamma_poisson(rng, np.full(300, 5), np.r_[1.0, [1e6] * 299], 500)), "One gene is."
    counts = gamma_poisson(rng, rng.lognormal(1, 1.5, 100), 3.0, 300)
    assert [warns(counts, null=null) for null in ("dm", "negative_binomial")] == [True, False]

    batch = np.arange(2500) % 2
    counts = rng.multinomial(100, np.array([[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]])[batch])
    assert warns(counts)
    assert not warns(counts, null="dm", batch=batch)
    assert warns(counts, fit=cw.stats.fit_dm(counts, alpha0=5, batch=batch), batch=batch), "The parts are opposed."


@pytest.mark.compiled
@pytest.mark.parametrize("how", OUT_OF_CORE)
def test_the_warning_does_not_depend_on_storage(how, tmp_path, caplog):
    counts = gamma_poisson(np.random.default_rng(0), np.full(4, 20), 1.0, 2100)
    cw.pp.split_counts(ad.AnnData(counts))
    cw.pp.split_counts(out_of_core(ad.AnnData(counts), how, tmp_path, rows=500))
    in_memory, stored = (record.args for record in caplog.records if "do not follow" in record.msg)
    assert stored == pytest.approx(in_memory)


def test_sizes_fitted_about_tiny_batches_get_a_warning(caplog):
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, (40, 30))
    cw.stats.split_counts(counts, null="negative_binomial", batch=np.arange(40) // 20)
    assert not caplog.text
    cw.stats.split_counts(counts, null="negative_binomial", batch=np.arange(40) // 2)
    assert "Use larger batches" in caplog.text
