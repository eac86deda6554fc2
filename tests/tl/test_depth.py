"""Each limit on unequal depth, with a study that goes right with it and wrong without it.

tests/stats/test_regression_rules.py has two more, for the regression.
"""

import anndata as ad
import numpy as np
import pytest

import countwise as cw
from countwise._core.design import depth
from tests.simulated_studies import bursty

pytestmark = pytest.mark.compiled


def donors(n_donors, n_cells, kept=1.0):
    """Each donor has these numbers of cells on the two sides, which are alike. The first keeps a part of its counts."""
    first = np.repeat([True, False], n_donors * np.array(n_cells))
    counts = np.random.default_rng(1).binomial(bursty(len(first), 1000, 0), np.where(first, kept, 1.0)[:, None])
    return ad.AnnData(counts, obs={"first": first, "donor": (np.arange(len(first)) % n_donors).astype(str)})


def dm_test(adata):
    return (cw.tl.dm_test(adata, "first", groups=True, sample_key="donor", out=True)["pvalue_adj"] <= 0.05).sum()


def regression(adata):
    return (cw.tl.dm_regression(adata, "~ donor + first", sample_key="donor", out=True)["pvalue_adj"] <= 0.05).sum()


def clipper(adata):
    return cw.tl.clipper(adata, "first", group=True, sample_key="donor", out=True)["discovery"].sum()


@pytest.mark.parametrize(
    ("n_found", "study", "limit", "wider"),
    [
        (dm_test, (40, (4, 4), 0.05), "DM_TEST_GAP", np.inf),
        (dm_test, (20, (1, 20)), "DM_TEST_GAP", np.inf),
        (regression, (60, (3, 7)), "REGRESSION_CELL_GAP", depth.CLIPPER_CELL_GAP),
        (clipper, (60, (1, 20)), "CLIPPER_CELL_GAP", np.inf),
        (clipper, (40, (4, 4), 0.05), "CLIPPER_DEPTH_DRIFT", np.inf),
    ],
)
def test_a_wider_limit_gives_false_discoveries(n_found, study, limit, wider, monkeypatch):
    adata = donors(*study)
    assert n_found(adata) == 0
    monkeypatch.setattr(depth, limit, wider)
    assert n_found(adata) > 2
