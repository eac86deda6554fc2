"""Simulated cells of one population, in which any split by ``tl.cluster_test`` is false."""

import anndata as ad
import numpy as np
from scipy import sparse


def _factors(draw):
    def effects(rng, n_cells, n_genes):
        n_factors = rng.choice([1, 2, 5, 10])
        loadings = rng.normal(size=(n_factors, n_genes)) * (rng.random((n_factors, n_genes)) < 0.3)
        return draw(rng, (n_cells, n_factors)) @ loadings * rng.uniform(0.3, 0.9) / n_factors**0.25

    return effects


def _gradient(rng, n_cells, n_genes):
    slopes = rng.normal(size=n_genes) * (rng.random(n_genes) < 0.4) * rng.uniform(1, 4)
    return rng.uniform(-0.5, 0.5, (n_cells, 1)) * slopes


def _trajectory(rng, n_cells, n_genes):
    """Genes rise and fall in turn, so that the cells lie evenly along a curve that bends through many components."""
    heights = rng.normal(size=n_genes) * (rng.random(n_genes) < 0.4) * rng.uniform(1, 2)
    from_peak = rng.random((n_cells, 1)) - rng.uniform(-0.2, 1.2, n_genes)
    return heights * np.exp(-0.5 * (from_peak / rng.uniform(0.1, 0.3)) ** 2)


def _cycle(rng, n_cells, n_genes):
    """Each gene peaks at its own phase, as in the cell cycle, so that the cells lie on a ring."""
    heights = rng.normal(size=n_genes) * (rng.random(n_genes) < 0.2) * rng.uniform(0.3, 1.2)
    return heights * np.cos(2 * np.pi * (rng.random((n_cells, 1)) - rng.random(n_genes)))


#: For each kind of population, what it adds to the log mean of each cell and gene.
KINDS = {
    "independent genes": lambda rng, n_cells, n_genes: np.zeros((n_cells, n_genes)),
    "Gaussian factors": _factors(lambda rng, shape: rng.normal(size=shape)),
    "skewed factors": _factors(lambda rng, shape: rng.exponential(size=shape) - 1),
    "heavy-tailed factors": _factors(lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3)),
    "straight gradient": _gradient,
    "curved trajectory": _trajectory,
    "cycle": _cycle,
}
#: Each cell's depth over the typical one.
DEPTHS = {
    "log-normal": lambda rng, n_cells: rng.lognormal(0, rng.uniform(0.2, 0.9), n_cells),
    "two levels": lambda rng, n_cells: rng.lognormal(0, 0.2, n_cells) * rng.choice([0.45, 2.25], n_cells),
}


def population(kind, n_cells, *, depths="log-normal", n_genes=1000, seed=0):
    """Draw negative binomial counts, with a dispersion for each gene. The seed also draws the effects' strength."""
    rng = np.random.default_rng(seed)
    shares = np.exp(rng.normal(0, 1.5, n_genes) + np.clip(KINDS[kind](rng, n_cells, n_genes), -6, 6))
    totals = rng.choice([0.5, 1.5, 5]) * n_genes * DEPTHS[depths](rng, n_cells)
    means = shares * (totals / shares.sum(axis=1))[:, None]
    dispersions = rng.lognormal(np.log(rng.choice([0.05, 0.2, 0.5])), 0.7, n_genes)
    counts = rng.poisson(means * rng.gamma(1 / dispersions, dispersions, means.shape))
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32))
