"""Simulated pooled screens, for the tests and the validation of the test of genes."""

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw


def screen(seed, *, n_genes=500, guides=(1, 10), n_controls=0, n_depleted=0, n_enriched=0, shared=0.0, n_each=(1, 1)):
    """Counts at the start and at the end, with the genes' effects in ``var["effect"]``.

    A gene's guides share much of their abundance, one guide in five does nothing, and one in a hundred has an effect
    of its own. ``shared`` is the spread of a log2 fold change that all guides of a gene have, and that is no effect.
    """
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.integers(guides[0], guides[1] + 1, n_genes), np.ones(n_controls, int)]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    n_guides = len(owner)
    effects = np.zeros(len(sizes))
    effects[:n_depleted] = -2.0
    effects[n_depleted : n_depleted + n_enriched] = 2.0
    on_target = effects[owner] * (rng.random(n_guides) < 0.8)
    off_target = rng.normal(0, 2, n_guides) * (rng.random(n_guides) < 0.01)
    change = on_target + off_target + rng.normal(0, shared, len(sizes))[owner]
    start = rng.lognormal(5, 1, len(sizes))[owner] * rng.lognormal(0, 0.5, n_guides)
    means = np.repeat([start, start * 2**change], n_each, axis=0)
    # Few cells carry a scarce guide, so it drifts more.
    cells = 1 / (0.03 + 5 / start)
    counts = rng.poisson(means * rng.gamma(cells, 1 / cells, means.shape))
    genes = np.where(owner < n_genes, np.char.add("gene", owner.astype(str)), "control")
    names = [f"guide{k}" for k in range(n_guides)]
    var = pd.DataFrame({"gene": genes, "is_control": owner >= n_genes, "effect": effects[owner]}, index=names)
    obs = pd.DataFrame({"day": np.repeat(["start", "end"], n_each)}, index=[f"s{k}" for k in range(len(counts))])
    return ad.AnnData(counts, obs=obs, var=var)


def genes_of(adata, **options):
    """Test a screen of one sample against one with the array function, and join each gene's effect."""
    start, end = adata.X
    controls = adata.var["is_control"] if adata.var["is_control"].any() else None
    options = {"controls": controls, "abundance": start + end, **options}
    found = cw.stats.screen_test(np.log2((end + 0.5) / (start + 0.5)), adata.var["gene"], **options).results
    effects = dict(zip(adata.var["gene"].tolist(), adata.var["effect"].tolist(), strict=True))
    return found.assign(
        effect=[effects[gene] for gene in found["feature"].tolist()], called=found["pvalue_adj"] <= 0.05
    )
