import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats import Tree
from countwise.stats._dtm.model import held_out_log_likelihood
from countwise.stats._tree.match import match
from tests.storage import assert_same, out_of_core, round_trip

ORDER = ["e", "b", "a", "d", "c"]


@pytest.fixture
def adata():
    depth = [0, 1, 4, 20, 60] * 4
    simulated = cw.datasets.simulate_tree(20, tree=Tree.from_order(ORDER), alpha0=[2, 4, 3, 1], depth=depth)
    simulated.var["position"] = [-3.5, 0, 0.5, 7, 100]
    return simulated[:, sorted(ORDER)].copy()


def run(adata, order=ORDER, **options):
    return cw.pp.gdm_residuals(adata, order=order, copy=True, dtype="float64", **options)


def stage_counts(adata):
    counts = adata[:, ORDER].X.toarray()
    return counts[:, :-1], np.cumsum(counts[:, ::-1], axis=1)[:, :0:-1]


def test_residuals_and_likelihood_are_those_of_the_beta_binomial_cascade(adata):
    result, (x, totals) = run(adata), stage_counts(adata)
    entry = result.uns["gdm_residuals"]
    pi, alpha0 = x.sum(axis=0) / totals.sum(axis=0), entry["stages"]["alpha0"].to_numpy()
    np.testing.assert_allclose(entry["stages"]["pi"], pi)
    cascade = stats.betabinom.logpmf(x, totals, alpha0 * pi, alpha0 * (1 - pi)).sum()
    assert entry["log_likelihood"] == pytest.approx(cascade, abs=1e-9)
    expected = np.zeros(x.shape)
    for i, j in np.argwhere(totals):
        sides = ((x[i, j], pi[j]), (totals[i, j] - x[i, j], 1 - pi[j]))
        c = sum(np.log((alpha0[j] * n / totals[i, j] + m) / (alpha0[j] * p + m)) for n, p in sides for m in range(n))
        expected[i, j] = np.sign(x[i, j] - totals[i, j] * pi[j]) * np.sqrt(abs(c))
    np.testing.assert_allclose(result.obsm["gdm_residuals"], expected, atol=1e-9)


def test_a_comb_is_the_ordered_model(adata):
    result = run(adata)
    cw.pp.dtm_residuals(adata, "(e,(b,(a,(d,c))));", dtype="float64")
    tree, ordered = adata.uns["dtm_residuals"], result.uns["gdm_residuals"]
    assert tree["log_likelihood"] == pytest.approx(ordered["log_likelihood"], abs=1e-9)
    np.testing.assert_allclose(tree["nodes"]["alpha0"], ordered["stages"]["alpha0"], rtol=1e-9)
    branches = adata.obsm["dtm_residuals"].toarray()
    contrasts = (branches * np.abs(branches)).reshape(20, 4, 2).sum(axis=2)
    np.testing.assert_allclose(result.obsm["gdm_residuals"] ** 2, np.abs(contrasts), atol=1e-9)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_every_way_to_give_the_order_agrees(adata):
    expected = run(adata).obsm["gdm_residuals"]
    adata.var["rank"] = pd.Categorical(adata.var_names, ORDER, ordered=True)
    for order in ("position", "rank", [4, 1, 0, 3, 2], pd.Index(["absent", *ORDER])):
        np.testing.assert_array_equal(run(adata, order).obsm["gdm_residuals"], expected)
    in_order = adata[:, ORDER].copy()
    in_order.var_names = ["same"] * 5
    np.testing.assert_array_equal(run(in_order, None).obsm["gdm_residuals"], expected)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_saved_fit_applies_to_new_samples(adata, tmp_path, suffix):
    fitted = run(adata)
    saved = round_trip(fitted, tmp_path, suffix)
    assert_same(saved, fitted)
    for order in (None, "position"):
        applied = run(adata[5:, ::-1].copy(), order, fit_from=saved)
        np.testing.assert_allclose(applied.obsm["gdm_residuals"], fitted.obsm["gdm_residuals"][5:], atol=1e-9)
    assert_same(applied.uns["gdm_residuals"]["stages"], fitted.uns["gdm_residuals"]["stages"])
    with pytest.raises(ValueError, match="another tree or order"):
        run(adata, sorted(ORDER), fit_from=saved)
    saved.uns["gdm_residuals"]["order"] = sorted(ORDER)
    with pytest.raises(ValueError, match="do not agree"):
        run(adata, fit_from=saved)


def gain_over_shuffles(adata):
    """Held-out log-likelihood a count of the true order, less that of each of ten shuffled ones."""
    train, test = as_matrix(adata.X[:300], "test"), as_matrix(adata.X[300:], "test")
    names, generator = adata.var_names.to_numpy(), np.random.default_rng(0)
    orders = [names, *(generator.permutation(names) for _ in range(10))]
    scores = np.array([held_out_log_likelihood(train, test, match(Tree.from_order(order), names)) for order in orders])
    return (scores[0] - scores[1:]) / adata.X[300:].sum()


@pytest.mark.compiled
def test_the_order_pays_only_when_dispersion_follows_it():
    comb = Tree.from_order([f"f{j}" for j in range(20)])
    staged = gain_over_shuffles(cw.datasets.simulate_tree(600, tree=comb, alpha0=np.geomspace(5, 500, 19)))
    exchangeable = gain_over_shuffles(cw.datasets.simulate_dm(600, 20, alpha0=50))
    assert staged.min() > 0
    assert abs(exchangeable.mean()) < 0.02 * staged.mean()


@pytest.mark.compiled
def test_100_000_stages():
    counts = sparse.random(4, 100_001, density=0.001, format="csr", random_state=0).ceil()
    result = run(ad.AnnData(counts), None)
    assert result.obsm["gdm_residuals"].shape == (4, 100_000)
    assert np.isfinite(result.obsm["gdm_residuals"]).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"order": ORDER[:3]}, ValueError, "leaves out 2 features: 'c', 'd'"),
        ({"order": [*ORDER, "a"]}, ValueError, "more than once: 'a'"),
        ({"order": [0, 1, 2, 3, 3]}, ValueError, "each of 0 to 4 once"),
        ({"order": set(ORDER)}, TypeError, "not set"),
        ({"order": "text"}, ValueError, "ordered categorical"),
        ({"order": "gaps"}, ValueError, "missing for 'b'"),
        ({"order": "positon"}, KeyError, "Did you mean 'position'"),
        ({"alpha0": 1, "fit_from": ad.AnnData()}, ValueError, "takes no alpha0"),
    ],
)
def test_bad_arguments_are_named(adata, options, error, message):
    adata.var["text"], adata.var["gaps"] = list("vwxyz"), [1, np.nan, 2, 3, 4]
    with pytest.raises(error, match=message):
        run(adata, **options)


def test_what_cannot_be_held_is_refused(adata, tmp_path):
    with pytest.raises(ValueError, match="in memory"):
        cw.pp.gdm_residuals(out_of_core(adata, "backed_csr", tmp_path))
    with pytest.raises(MemoryError, match="dense residuals"):
        run(ad.AnnData(sparse.eye(600_000, format="csr")), None)
