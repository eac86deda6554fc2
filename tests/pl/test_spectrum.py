import numpy as np
import pytest

import countwise as cw
from tests.storage import round_trip


@pytest.fixture
def adata():
    adata = cw.datasets.simulate_strains(12, 10, depth=200, strain_fraction=0.4, substrain_fraction=0.2)
    cw.tl.oasis_test(adata, table_key="anchor", n_splits=1)
    return adata


def test_the_bars_are_the_shares_of_the_squared_singular_values(adata, tmp_path):
    cw.tl.embedding_aggregation(adata, tables=np.ones(10, bool), n_comps=3, key_added="$mine")
    ax = cw.pl.spectrum(round_trip(adata, tmp_path, "h5ad"), show=False)
    ax.figure.canvas.draw()
    squares = np.linalg.svd(adata.obsm["oasis_c"].astype(float), compute_uv=False) ** 2
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], 100 * squares / squares.sum(), atol=1e-8)
    assert [len(bars) for bars in ax.containers] == [3, 7]


def test_counts_aggregation_shows_its_statistic_and_several_need_a_key(adata):
    for key in ("first", "second"):
        cw.tl.counts_aggregation(adata, key_added=key)
    ax = cw.pl.spectrum(adata, "second", show=False)
    assert [bar.get_height() for bar in ax.patches] == list(adata.uns["second"]["spectrum"])
    assert "statistic" in ax.get_ylabel()
    with pytest.raises(ValueError, match="'first', 'second'"):
        cw.pl.spectrum(adata)
