"""Counts drawn from the Dirichlet-multinomial null."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.arrays import Floats, Ints, Seed, ceil_div
from .._core.checks import check_integer
from .._core.docstrings import documented
from .._core.numerics.concentration import check_alpha0

_CELLS_AT_ONCE = 1 << 21


@documented
def simulate_dm(
    n_samples: int = 500,
    n_features: int = 200,
    *,
    alpha0: float = 100.0,
    depth: ArrayLike = 1000,
    pi: ArrayLike | None = None,
    rng: Seed = 0,
) -> AnnData:
    """Simulate samples that differ only by Dirichlet-multinomial noise.

    Parameters
    ----------
    n_samples, n_features
        The shape of the matrix.
    alpha0
        The concentration; ``inf`` gives multinomial counts.
    depth
        The total of each sample: one whole number, or one a sample.
    pi
        The mean composition, up to scale. By default it is drawn log-normal, with standard deviation 1.

    Returns
    -------
    AnnData
        CSR counts in ``X``, with the truth in ``var["pi"]`` and ``uns["simulation"]["alpha0"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_dm(alpha0=50)
    >>> 48 < cw.stats.fit_dm(adata.X).alpha0 < 52
    True
    """
    n_samples = check_integer("n_samples", n_samples)
    n_features = check_integer("n_features", n_features)
    alpha0 = check_alpha0(alpha0)
    generator = np.random.default_rng(rng)
    depths = sample_depths(depth, n_samples)
    shares = composition(pi, n_features, generator)
    blocks = []
    for part in np.array_split(depths, min(n_samples, ceil_div(n_samples * n_features, _CELLS_AT_ONCE))):
        compositions = shares if math.isinf(alpha0) else generator.dirichlet(alpha0 * shares, len(part))
        blocks.append(sparse.csr_matrix(generator.multinomial(part, compositions)))
    return AnnData(
        sparse.vstack(blocks, format="csr"),
        obs=pd.DataFrame(index=[f"sample_{i}" for i in range(n_samples)]),
        var=pd.DataFrame({"pi": shares}, index=[f"feature_{j}" for j in range(n_features)]),
        uns={"simulation": {"alpha0": alpha0}},
    )


def sample_depths(depth: ArrayLike, n_samples: int) -> Ints:
    """Return one total a sample."""
    depths = np.asarray(depth)
    if depths.shape not in ((), (n_samples,)) or not ((depths >= 0) & (depths == np.floor(depths))).all():
        raise ValueError(f"depth must be one whole number from 0 up, or one for each of the {n_samples} samples.")
    return np.broadcast_to(depths, n_samples).astype(np.int64)


def composition(pi: ArrayLike | None, n_features: int, generator: np.random.Generator) -> Floats:
    """Scale ``pi`` to sum to 1, or draw a log-normal composition."""
    shares = generator.lognormal(size=n_features) if pi is None else np.array(pi, np.float64)
    if shares.shape != (n_features,) or not (shares >= 0).all() or not 0 < shares.sum() < math.inf:
        raise ValueError(f"pi must hold n_features={n_features} finite shares from 0 up, not all zero.")
    return shares / shares.sum()
