import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import countwise as cw
from tests.storage import round_trip


@pytest.fixture
def adata():
    counts = np.array([[90, 10, 0, 4], [20, 80, 0, 4], [0, 0, 0, 4], [70, 30, 0, 4], [50, 50, 0, 4]])
    adata = ad.AnnData(counts, var=pd.DataFrame({"gene": ["$a$", "$a$", "$a$", "b"]}, index=list("pqrs")))
    adata.obs["kind"] = pd.Categorical(["u", "_v", "u", "u", None])
    adata.obs["dose"] = [1.0, 4.0, 1.0, np.nan, 2.0]
    return adata


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_shares_are_ordered_by_f_and_c_from_a_file_read_back(adata, tmp_path):
    cw.tl.oasis_test(adata, table_key="gene")
    ax = cw.pl.oasis_table(round_trip(adata, tmp_path, "h5ad"), color="kind", show=False)
    np.testing.assert_allclose(ax.images[0].get_array(), [[0.1, 0.3, 0.5, 0.8], [0.9, 0.7, 0.5, 0.2]])
    assert (texts(ax.get_yticklabels()), texts(ax.get_xticklabels())) == (["q", "p"], ["0", "3", "4", "1"])
    assert set(texts(ax.get_legend().get_texts())) == {"u", "_v", "missing"}
    ax.figure.canvas.draw()
    for artist in (ax.title, ax.get_legend()):
        assert all(ax.figure.bbox.contains(*corner) for corner in artist.get_window_extent().corners())


def test_a_table_within_a_group_shows_its_samples_and_the_covariate(adata):
    cw.tl.oasis_test(adata, table_key="gene", within="kind", groupby="dose")
    ax = plt.subplots()[1]
    assert cw.pl.oasis_table(adata, "u|b", feature_names="gene", ax=ax) is ax
    assert (texts(ax.get_yticklabels()), texts(ax.get_xticklabels())) == (["b"], ["0", "2"])
    assert "dose" in [other.get_ylabel() for other in ax.figure.axes]


def test_many_samples_are_pooled_and_the_telling_features_kept():
    adata = cw.datasets.simulate_planted(600, 4, depth=10, noise=0.2)
    cw.tl.oasis_test(adata, n_splits=1)
    ax = cw.pl.oasis_table(adata, color="group", n_features=2, show=False)
    assert ax.images[0].get_array().shape == (2, 300)
    assert set(texts(ax.get_yticklabels())) == set(adata.var_names[:2])


def test_unknown_and_empty_tables_are_refused(adata):
    adata.var["gene"] = list("aacb")
    cw.tl.oasis_test(adata, table_key="gene")
    with pytest.raises(KeyError, match="no table 'z'"):
        cw.pl.oasis_table(adata, "z")
    with pytest.raises(ValueError, match="no counts"):
        cw.pl.oasis_table(adata, "c")
    assert not plt.get_fignums()
