"""``compact=True`` stores under half as much, and all that reads a test still works."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import round_trip


@pytest.fixture(scope="module")
def adata():
    codes = np.arange(200) % 20
    adata = ad.AnnData(np.random.default_rng(0).poisson(3.0 + 20 * (codes[:, None] == np.arange(1000))))
    adata.obs["group"] = pd.Categorical(codes.astype(str))
    adata.var["gene"] = pd.Categorical(np.arange(1000) // 4)
    cw.tl.dm_test(adata, "group", key_added="full")
    cw.tl.dm_test(adata, "group", key_added="compact", compact=True)
    return adata


def test_it_takes_under_half_the_memory_and_the_disk(adata, tmp_path):
    in_memory = {}
    on_disk = {}
    for key in ("full", "compact"):
        entry = adata.uns[key]
        layout = sum(value.nbytes for value in entry.values() if isinstance(value, np.ndarray))
        in_memory[key] = layout + entry["results"].memory_usage().sum()
        ad.AnnData(uns={key: entry}).write_h5ad(tmp_path / f"{key}.h5ad")
        on_disk[key] = (tmp_path / f"{key}.h5ad").stat().st_size
    assert in_memory["compact"] < in_memory["full"] / 2
    assert on_disk["compact"] < on_disk["full"] / 2


def test_the_table_differs_only_by_rounding_and_the_pvalues_not_at_all(adata, tmp_path):
    full = cw.get.results(adata, "full")
    compact = cw.get.results(round_trip(adata, tmp_path, "h5ad"), "compact")
    pd.testing.assert_frame_equal(compact, full, check_dtype=False, check_categorical=False, rtol=1e-6)
    assert list(adata.uns["compact"]["results"].select_dtypes(np.float64)) == ["pvalue", "pvalue_adj"]
    assert compact["pvalue"].equals(full["pvalue"])


@pytest.mark.parametrize("plot", ["volcano", "features", "ranks", "pvalue_ecdf"])
def test_it_can_be_plotted(adata, plot):
    assert getattr(cw.pl, plot)(adata, key="compact", group="3", show=False).has_data()


def test_genes_can_be_tested_from_it(adata):
    full, compact = (cw.tl.screen_test(adata, "gene", key=key, out=True) for key in ("full", "compact"))
    np.testing.assert_allclose(compact["statistic"], full["statistic"], atol=0.02)
