import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cosine

import countwise as cw
from tests.storage import round_trip


@pytest.fixture
def adata():
    adata = cw.datasets.simulate_strains(12, 10, depth=200, strain_fraction=0.4, substrain_fraction=0.2)
    cw.tl.oasis_test(adata, table_key="anchor", n_splits=1)
    return adata


def test_the_tables_that_mark_a_group_come_first(adata, tmp_path):
    marks = adata.var.groupby("anchor", observed=True)["marks"].first()
    saved = round_trip(adata, tmp_path, "h5ad")
    ranked = cw.get.table_agreement(saved, "strain")
    assert marks[ranked.index].tolist() == ["strain"] * 4 + ["substrain"] * 2
    np.testing.assert_allclose(ranked["agreement"], [1] * 4 + [2 * 9 / 12 - 1] * 2)
    ranked = cw.get.table_agreement(saved, "obs.substrain", group="B.2", fdr=None)
    assert marks[ranked.index[:2]].tolist() == ["substrain"] * 2
    assert len(ranked) == 10


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("values", "sides"),
    [
        (["a", "b", "b", None, "a", "b"], [-1, 1, 1, 0, -1, 1]),
        ([0.1, 50.0, 3.0, np.nan, 2.0, 7.0], [-1, 1, -1, 0, -1, 1]),
        ([1, 2, 9, 9, 9, 9], [-1, -1, 1, 1, 1, 1]),
    ],
)
def test_agreement_is_the_cosine_over_the_samples_with_a_value(form, values, sides):
    rng = np.random.default_rng(0)
    c = rng.normal(size=(6, 8)) * (rng.random((6, 8)) < 0.8)
    c[:, 0] = 0
    known = np.flatnonzero(sides)
    expected = [abs(1 - cosine(np.sign(column[known]), np.array(sides)[known])) for column in c.T[1:]]
    np.testing.assert_allclose(cw.stats.oasis_agreement(form(c), pd.Series(values)), [0, *expected], atol=1e-12)


def test_mistakes_are_named(adata):
    with pytest.raises(ValueError, match="Name one as group"):
        cw.get.table_agreement(adata, "substrain")
    with pytest.raises(ValueError, match="needs two groups"):
        cw.get.table_agreement(adata[adata.obs["strain"] == "A"], "strain")
    with pytest.raises(ValueError, match="a row for each of the 2 samples"):
        cw.stats.oasis_agreement(adata.obsm["oasis_c"], ["a", "b"])
    del adata.obsm["oasis_c"]
    with pytest.raises(KeyError, match="again"):
        cw.get.table_agreement(adata, "strain")
    cw.tl.oasis_test(adata, within="strain", n_splits=1)
    with pytest.raises(ValueError, match="without within"):
        cw.get.table_agreement(adata, "strain")
