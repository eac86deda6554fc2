import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest

import countwise as cw


@pytest.fixture(scope="module")
def adata():
    X = np.random.default_rng(0).normal(size=(62, 20))
    X[30:45] += 10
    data = ad.AnnData(X)
    data.obs["cluster"] = np.repeat(["$even$", "mixed", "tiny"], [30, 30, 2])
    cw.tl.exchangeability_test(data, within="cluster", method="chi2")
    return data


def test_one_group_shows_its_statistic_on_its_null(adata):
    entry = adata.uns["exchangeability"]
    ax = cw.pl.exchangeability(adata, groups="$even$", show=False)
    ax.figure.canvas.draw()
    assert ax.lines[0].get_xdata()[0] == entry["results"]["statistic"].iloc[0]
    np.testing.assert_array_equal(ax.patches[0].get_data().values, entry["null_probabilities"][0])
    assert ax.get_title() == rf"\$even\$: p = {entry['results']['pvalue'].iloc[0]:.2g}"


def test_a_distant_statistic_does_not_squeeze_the_null(adata):
    ax = cw.pl.exchangeability(adata, groups=["mixed"], show=False)
    assert ax.get_xlim()[1] < adata.uns["exchangeability"]["results"].loc["mixed", "statistic"]
    assert "off the axis" in ax.get_legend().get_texts()[1].get_text()


def test_several_groups_show_their_scores_and_adjusted_pvalues(adata):
    results, ax = adata.uns["exchangeability"]["results"], plt.subplots()[1]
    assert cw.pl.exchangeability(adata, ax=ax) is ax
    ax.figure.canvas.draw()
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), results["z_score"][:2])
    labels = [text.get_text() for text in ax.child_axes[0].get_yticklabels()]
    assert labels == [f"{results['pvalue_adj'].iloc[0]:.2g}", "< 1e-300", "not tested"]


def test_an_untested_group_says_so(adata):
    assert cw.pl.exchangeability(adata, groups="tiny", show=False).get_title() == "tiny: not tested"


def test_missing_results_and_groups_are_named(adata):
    with pytest.raises(KeyError, match=r"tl\.exchangeability_test first"):
        cw.pl.exchangeability(ad.AnnData(np.ones((2, 2))))
    with pytest.raises(ValueError, match="Did you mean 'mixed'"):
        cw.pl.exchangeability(adata, groups="mixd")
    with pytest.raises(ValueError, match="groups is empty"):
        cw.pl.exchangeability(adata, groups=[])
