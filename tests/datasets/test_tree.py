import itertools

import numpy as np
import pytest
from scipy import stats

import countwise as cw
from countwise.stats import Tree
from tests.storage import assert_same


@pytest.mark.compiled
def test_draws_follow_the_product_of_dirichlet_multinomials():
    tree, pi = Tree.from_newick("((a,b,c),d);"), np.array([0.1, 0.2, 0.4, 0.3])
    counts = cw.datasets.simulate_tree(20_000, tree=tree, alpha0=[4, 1.5], depth=3, pi=pi).X.toarray()
    outcomes = [np.bincount(picks, minlength=4) for picks in itertools.combinations_with_replacement(range(4), 3)]
    expected = [
        stats.betabinom.pmf(x[3], 3, 4 * 0.3, 4 * 0.7)
        * (stats.dirichlet_multinomial.pmf(x[:3], 1.5 * pi[:3] / 0.7, 3 - x[3]) if x[3] < 3 else 1)
        for x in outcomes
    ]
    observed = [(counts == x).all(axis=1).sum() for x in outcomes]
    assert stats.chisquare(observed, 20_000 * np.array(expected)).pvalue > 0.01


def test_totals_empty_clades_and_the_stored_truth():
    tree = Tree.from_newick("(((a,b)),(c,d),e,f);")
    adata = cw.datasets.simulate_tree(3, tree=tree, alpha0=lambda d: 5 + d, depth=[0, 7, 10**9], pi=[1, 2, 0, 0, 3, 0])
    assert adata.X.toarray().sum(axis=1).tolist() == [0, 7, 10**9]
    assert adata.X.toarray().any(axis=0).tolist() == [True, True, False, False, True, False]
    assert adata.uns["tree"] == "((a,b),(c,d),e,f);"
    assert adata.uns["simulation"]["alpha0"].tolist() == [5, 6, 6]


def test_the_seed_fixes_tree_and_counts():
    first, again, other = (cw.datasets.simulate_tree(5, 20, depth=30, rng=rng) for rng in (1, 1, 2))
    assert_same(first, again)
    assert first.uns["tree"] != other.uns["tree"]
    assert Tree.from_newick(first.uns["tree"]).n_nodes == 39


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_features": 1}, ValueError, "at least 2"),
        ({"tree": "(a,b);"}, TypeError, "stats.Tree"),
        ({"tree": Tree.from_newick("(a,b);"), "n_features": 3}, ValueError, "2 leaves"),
        ({"tree": Tree.from_newick("(a,);")}, ValueError, "a name for each"),
        ({"alpha0": [1, 2]}, ValueError, "127 internal nodes"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        cw.datasets.simulate_tree(**options)
