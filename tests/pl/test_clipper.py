import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest

import countwise as cw


def analysed(group="up", **options):
    values = np.random.default_rng(0).normal(size=(6, 300))
    values[:3, :60] += 5
    adata = ad.AnnData(values)
    adata.obs["kind"] = [group] * 3 + ["flat"] * 3
    return cw.tl.clipper(adata, "kind", group=group, normalize=None, copy=True, **options)


@pytest.mark.parametrize(("options", "h"), [({"n_permutations": 4}, 4), ({"analysis": "enrichment"}, 1)])
def test_the_plot_holds_every_score_and_the_cutoff(options, h):
    adata = analysed(**options)
    entry = adata.uns["clipper"]
    ax = cw.pl.clipper(adata, show=False)
    positive, mirror = (patch.get_data().values.sum() for patch in ax.patches)
    assert positive == (entry["results"]["score"] > 0).sum()
    assert mirror * h == (entry["results"]["score"] < 0).sum()
    assert ax.lines[0].get_xdata()[0] == entry["threshold"]


def test_the_cutoff_of_abh_is_the_lowest_discovery():
    adata = analysed(analysis="enrichment", procedure="abh", key_added="other")
    ax = plt.subplots()[1]
    assert cw.pl.clipper(adata, key="other", ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == adata.uns["other"]["results"].query("discovery")["score"].min()


def test_no_discovery_and_an_awkward_name_still_draw():
    ax = cw.pl.clipper(analysed(r"$\bad$", fdr=0.001), show=False)
    ax.figure.canvas.draw()
    assert ax.get_legend().get_texts()[-1].get_text() == "Nothing discovered at FDR 0.001"


def test_a_missing_result_names_the_call():
    with pytest.raises(KeyError, match=r"Run countwise\.tl\.clipper first"):
        cw.pl.clipper(ad.AnnData(np.ones((2, 2))))
