"""The tree model's likelihood and fit, against scipy and the identities that tie it to the flat model."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import countwise as cw
from countwise._core.engine.matrix import as_matrix
from countwise.stats import Tree
from countwise.stats._dm.model import smoothed
from countwise.stats._dtm.likelihood import Likelihood, NodeCounts
from countwise.stats._dtm.model import held_out_log_likelihood
from countwise.stats._tree.match import match
from tests.shared import real_data, shared_file

BUSHY = Tree.from_newick("((a,b,c),(d,(e,f)),g);")


def fit(counts, tree, concentration="node", **options):
    return cw.stats.fit_tree(counts, tree, features=tree.leaf_names, concentration=concentration, **options)


def held_out(train, test, tree, names):
    matched = match(tree, np.array(names, object))
    return held_out_log_likelihood(as_matrix(train, "test"), as_matrix(test, "test"), matched)


def by_node(counts, tree):
    """Dense samples x nodes."""
    names = tree.leaf_names
    return np.stack([counts[:, np.isin(names, tree.leaves_under(v))].sum(axis=1) for v in range(tree.n_nodes)], axis=1)


def node_log_likelihood(totals, tree, node, alpha0):
    children = totals[:, tree.parents == node]
    children = children[children.any(axis=1)][:, children.any(axis=0)]
    pi = children.sum(axis=0) / children.sum()
    return stats.dirichlet_multinomial.logpmf(children, alpha0 * pi, children.sum(axis=1)).sum()


@pytest.fixture(scope="module")
def counts():
    depth = np.random.default_rng(0).integers(0, 90, 60)
    return cw.datasets.simulate_tree(60, tree=BUSHY, alpha0=[8, 2, 15, 4], depth=depth).X.toarray()


@pytest.mark.parametrize("entries", [1, 40, 1 << 18])
def test_residuals_follow_the_sums_over_clades_however_the_blocks_fall(monkeypatch, entries):
    monkeypatch.setattr("countwise.stats._dtm.likelihood.BLOCK_ENTRIES", entries)
    adata = cw.datasets.simulate_tree(12, 70, depth=[0, 1, 5, 300] * 3)
    tree, order = Tree.from_newick(adata.uns["tree"]), np.random.default_rng(0).permutation(70)
    options = {"features": tree.leaf_names[order], "alpha0": np.inf, "dtype": "float64", "n_jobs": 3}
    found = cw.stats.fit_tree(adata.X[:, order], tree, **options).residuals.toarray()
    totals = by_node(adata.X.toarray(), tree)
    own, above = totals[:, 1:], totals[:, tree.parents[1:]]
    expected = above * own.sum(axis=0) / np.maximum(above.sum(axis=0), 1)
    np.testing.assert_allclose(found * np.abs(found), special.rel_entr(own, expected), atol=1e-9)


@pytest.mark.parametrize("concentration", ["node", "depth", "global"])
def test_the_fit_is_scipys_maximum(counts, concentration):
    result, totals = fit(counts, BUSHY, concentration), by_node(counts, BUSHY)
    groups = {"node": [[0], [1], [5], [7]], "depth": [[0], [1, 5], [7]], "global": [[0, 1, 5, 7]]}[concentration]
    best = 0
    for group in groups:
        found = optimize.minimize_scalar(
            lambda t, group=group: -sum(node_log_likelihood(totals, BUSHY, node, np.exp(t)) for node in group),
            bounds=(-3, 8),
        )
        np.testing.assert_allclose(result.nodes["alpha0"][group], np.exp(found.x), rtol=1e-4)
        best -= found.fun
    assert result.log_likelihood == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("alpha0", [[0.3, 7.0, 1e-4], [np.inf, 2.0, 1e9]])
def test_probabilities_sum_to_one(alpha0):
    tree = Tree.from_newick("((a,b,c),(d,e));")
    shares = np.array([1, 4 / 15, 0.7, 0.05, 0.25, 11 / 15, 2 / 11, 9 / 11])
    concentrations = np.ones(tree.n_nodes)
    concentrations[~tree.is_leaf] = alpha0
    total = 0
    for picks in itertools.combinations_with_replacement(range(5), 3):
        nodes = NodeCounts(as_matrix([np.bincount(picks, minlength=5)], "test"), match(tree, tree.leaf_names))
        total += np.exp(Likelihood(nodes).log_likelihood(shares, concentrations))
    assert total == pytest.approx(1, abs=1e-9)


@pytest.mark.compiled
@given(st.integers(0, 10_000), st.sampled_from([0.05, 3.0, 1e4]))
def test_any_tree_with_mass_tied_concentrations_is_the_flat_model(seed, alpha0):
    adata = cw.datasets.simulate_tree(6, 9, alpha0=5, depth=40, rng=seed)
    tree, counts = Tree.from_newick(adata.uns["tree"]), adata.X.toarray()
    mass = by_node(counts, tree).sum(axis=0)[~tree.is_leaf] / counts.sum()
    tied = fit(counts, tree, alpha0=np.maximum(alpha0 * mass, 1e-12))
    assert tied.log_likelihood == pytest.approx(cw.stats.fit_dm(counts, alpha0=alpha0).log_likelihood, abs=1e-9)


@pytest.mark.compiled
@given(st.integers(0, 10_000), st.sampled_from([0.2, 5.0, np.inf]), st.integers(2, 8))
def test_freer_concentrations_never_fit_worse(seed, alpha0, n_samples):
    depth = np.rint(np.random.default_rng(seed).lognormal(3, 2, n_samples)) + 1
    adata = cw.datasets.simulate_tree(n_samples, 10, alpha0=alpha0, depth=depth, rng=seed)
    tree = Tree.from_newick(adata.uns["tree"])
    node, by_depth, shared = (fit(adata.X, tree, how).log_likelihood for how in ("node", "depth", "global"))
    assert node >= by_depth - 1e-8
    assert by_depth >= shared - 1e-8


def test_on_a_star_held_out_likelihood_is_the_flat_models(counts):
    train, test = counts[:30].copy(), counts[30:]
    train[:, 2] = 0
    star = Tree.from_newick("(g,f,e,d,c,b,a);")
    expected = smoothed(cw.stats.fit_dm(train)).log_prob(test).sum()
    scored = held_out(train, test, star, list("abcdefg"))
    assert scored == pytest.approx(expected, rel=1e-9)


def test_nodes_without_information_get_an_ordinary_value(counts):
    train = counts.copy()
    train[:, [1, 2, 4, 5]] = 0
    train[:, 3] *= 3
    nodes = fit(train, BUSHY).nodes
    assert nodes["informative"].tolist() == [True, False, False, False]
    assert np.isfinite(nodes["alpha0"][0])
    assert (nodes["alpha0"][[1, 5, 7]] == nodes["alpha0"][0]).all()
    assert np.isfinite(held_out(train, counts, BUSHY, BUSHY.leaf_names))


def test_limits_of_the_estimate(caplog):
    pair = Tree.from_newick("(a,b);")
    assert fit(np.array([[5, 5], [6, 6]]), pair).nodes["alpha0"][0] == np.inf
    assert fit(np.array([[5, 0], [0, 6]]), pair).nodes["alpha0"][0] == pytest.approx(1e-8)
    assert fit(np.array([[1, 0], [0, 1]]), pair).nodes["alpha0"][0] == 1
    assert "arbitrary" in caplog.text
    with pytest.raises(ValueError, match="all zero"):
        fit(np.zeros((2, 2)), pair)


def test_large_counts_that_share_their_low_bits_are_kept_apart():
    counts = np.array([[5, 9], [5 + 2**15, 9], [5, 9 + 2**20], [5 + 2**15, 9]])
    expected = cw.stats.fit_dm(counts, alpha0=3.0).log_likelihood
    assert fit(counts, Tree.from_newick("(a,b);"), alpha0=3.0).log_likelihood == pytest.approx(expected, rel=1e-9)


@pytest.mark.compiled
def test_simulated_concentrations_are_recovered():
    truth = np.random.default_rng(0).lognormal(2.5, 1, 31)
    adata = cw.datasets.simulate_tree(3000, 32, alpha0=truth, depth=5000, pi=np.ones(32))
    tree = Tree.from_newick(adata.uns["tree"])
    np.testing.assert_allclose(fit(adata.X, tree).nodes["alpha0"], truth, rtol=0.15)


@pytest.mark.compiled
def test_on_moving_pictures_the_tree_predicts_best():
    adata, tree = real_data("moving_pictures"), cw.io.read_newick(shared_file("data/moving_pictures/tree.nwk"))
    total = adata.X.toarray()
    train = np.random.default_rng(0).binomial(total, 0.7)
    test = total - train
    flat, multinomial = (smoothed(cw.stats.fit_dm(train, alpha0=a)).log_prob(test).sum() for a in (None, np.inf))
    scored = held_out(train, test, tree, adata.var_names)
    assert scored > flat > multinomial
    assert scored / test.sum() >= -0.28
