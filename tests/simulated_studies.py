"""Studies whose counts no model of countwise generated. The benchmarks use them too."""

import numpy as np


def draw(rng, means, dispersion=0.05):
    """Negative-binomial counts."""
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, np.shape(means)))


def bursty(n_cells, n_genes, seed):
    """Cells of one kind, in which some genes are silent in most cells and loud in a few."""
    rng = np.random.default_rng(seed)
    shapes = rng.choice([0.02, 0.5, 20.0], n_genes)
    return rng.poisson(np.geomspace(0.01, 5, n_genes) * rng.gamma(shapes, 1 / shapes, (n_cells, n_genes)))


def two_groups(rng, sizes, log2_changes, mean, spread, *, lognormal=False):
    """Return counts and their design. The first group is the changed one, and depths differ up to fourfold.

    ``spread`` is the negative binomial's dispersion, or the standard deviation of a lognormal's log.
    """
    treated = np.arange(sum(sizes)) < sizes[0]
    levels = mean * rng.lognormal(0, 0.5, len(log2_changes))
    means = np.outer(2 ** rng.uniform(-1, 1, len(treated)), levels) * 2 ** np.outer(treated, log2_changes)
    if lognormal:
        counts = rng.poisson(means * rng.lognormal(-(spread**2) / 2, spread, means.shape))
    else:
        counts = draw(rng, means, spread)
    return counts, np.column_stack([np.ones(len(treated)), treated])
