"""Every test of groups on random labels: how often is there any discovery at all?"""

import inspect
from functools import cache

import numpy as np
import pytest

import countwise as cw
from tests.null_grid import DESIGNS, TESTS, VARIANTS, discoveries, exceeds_allowance, labelling

#: These take groups to describe them or to look inside each, and compare none.
#: `cluster_test` has another null, one mode, under which `tests/tl/test_clusters.py` tries it.
NOT_COMPARISONS = {"dm_deviance", "cluster_test"}
#: These drop cells until both sides have as many. Of a few single shallow cells, too few counts can be left to test.
LEVELLING = {"global_test", "followed by `set_test`"}


@cache
def heavy_tailed(kind):
    """Counts of unequal depth whose features have outliers, bursts or many true zeros, as no model here has."""
    rng = np.random.default_rng(0)
    shape = (404, 150)
    if kind == "cells":
        bursts = rng.choice([0.05, 0.7, 20.0], shape[1])
        rates = np.geomspace(0.1, 30, shape[1]) * rng.gamma(bursts, 1 / bursts, shape)
    else:
        present = rng.random(shape) < rng.choice([0.3, 1.0, 1.0], shape[1])
        spreads = rng.lognormal(-0.8, 0.5, shape[1])
        rates = np.geomspace(3, 1000, shape[1]) * np.exp(spreads * rng.standard_t(5, shape).clip(-6, 6)) * present
    return rng.poisson(rates * rng.lognormal(0, 0.4, (shape[0], 1)))


def test_every_test_of_groups_is_in_the_grid():
    takes_groups = {
        name
        for name in cw.tl.__all__
        if {"groupby", "design"} & set(inspect.signature(getattr(cw.tl, name)).parameters)
    }
    assert takes_groups - NOT_COMPARISONS == set(TESTS)


@pytest.mark.compiled
@pytest.mark.parametrize("test", TESTS | VARIANTS)
@pytest.mark.parametrize(
    ("kind", "sizes", "depth_ratio"),
    [("bulk", (3, 3), 1), ("bulk", (20, 20), 30), ("cells", (100, 100), 3), ("cells", (4, 400), 30)],
)
def test_random_labels_seldom_give_a_discovery(test, kind, sizes, depth_ratio):
    labellings = (labelling(heavy_tailed(kind), sizes, depth_ratio, DESIGNS[seed % 3], seed) for seed in range(18))
    found = np.array([discoveries((TESTS | VARIANTS)[test], adata) for adata in labellings])
    if test in LEVELLING and sizes == (4, 400):
        found = found[~np.isnan(found)]
    assert len(found) >= 9
    assert not np.isnan(found).any()
    assert not exceeds_allowance(np.count_nonzero(found), len(found), level=0.03), found


@pytest.mark.compiled
def test_the_grid_catches_a_test_that_errs():
    def published_oasis(adata):
        cw.tl.oasis_test(adata, table_key="table", groupby="group")
        return (adata.uns["oasis"]["results"]["pvalue_adj"] <= 0.05).sum()

    found = [published_oasis(labelling(heavy_tailed("bulk"), (3, 3), 1, "unpaired", seed)) for seed in range(18)]
    assert exceeds_allowance(np.count_nonzero(found), 18)
