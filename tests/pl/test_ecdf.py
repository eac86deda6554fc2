import numpy as np
import pytest
from scipy import stats

import countwise as cw


@pytest.fixture
def adata():
    data = cw.datasets.simulate_strains(12, 10, depth=30)
    cw.tl.oasis_test(data, table_key="anchor")
    return data


@pytest.mark.parametrize("log", [False, True])
def test_the_curves_are_scipys_ecdfs(adata, log):
    ax = cw.pl.pvalue_ecdf(adata, log=log, show=False)
    assert ax.get_xscale() == ("log" if log else "linear")
    for line, column in zip(ax.lines, ("pvalue", "chi2_pvalue"), strict=False):
        levels, shares = line.get_data()
        np.testing.assert_allclose(shares, stats.ecdf(adata.uns["oasis"]["results"][column]).cdf.evaluate(levels))
    np.testing.assert_array_equal(*ax.lines[2].get_data())


def test_untested_features_are_left_out(adata):
    cw.tl.dm_test(adata, "strain")
    tested = adata.uns["dm_test"]["results"]["tested"]
    assert not tested.all()
    assert f"{tested.sum()} tests" in cw.pl.pvalue_ecdf(adata, key="dm_test", show=False).get_ylabel()
    adata.uns["dm_test"]["results"]["tested"] = False
    with pytest.raises(ValueError, match="nothing was tested"):
        cw.pl.pvalue_ecdf(adata, key="dm_test")


def test_a_missing_or_ambiguous_result_is_named(adata):
    adata.uns = {"first": adata.uns["oasis"], "second": adata.uns["oasis"]}
    with pytest.raises(ValueError, match="'first', 'second'"):
        cw.pl.pvalue_ecdf(adata)
    adata.uns = {}
    with pytest.raises(KeyError, match="Run countwise"):
        cw.pl.pvalue_ecdf(adata)
