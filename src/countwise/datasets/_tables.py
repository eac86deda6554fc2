"""The simulated tables of the OASIS paper. Each function draws ``n_tables`` of them, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike
from scipy import sparse

from .._core.arrays import Array, Floats, Seed
from .._core.checks import check_choice, check_integer
from .._core.docstrings import documented
from ._dm import composition

Background = Literal["uniform", "random"]

_CELLS_AT_ONCE = 1 << 21


@documented
def simulate_planted(
    n_samples: int = 10,
    n_features: int = 12,
    *,
    n_groups: int = 2,
    depth: float = 20.0,
    noise: float = 0.5,
    background: Background = "uniform",
    fixed_depth: bool = False,
    n_tables: int = 1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate groups of samples, of which group k favours feature k.

    A sample's composition is ``1 - noise`` on its group's feature, plus ``noise`` times a background.

    Parameters
    ----------
    n_samples, n_features
        The shape of each table.
    n_groups
        The number of groups, which are as equal in size as can be.
    depth
        The mean total of a sample in a table.
    noise
        From 0, for pure groups, to 1, for none.
    background
        ``"uniform"``, or ``"random"`` for a composition of each sample's own, as in the paper's Figure 1.
    fixed_depth
        Give every sample exactly ``depth`` counts, instead of a Poisson number.
    n_tables
        The number of independent tables.

    Returns
    -------
    AnnData
        CSR counts, with ``obs["group"]`` and ``var["table"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.simulate_planted(4, 3, depth=5, noise=0, fixed_depth=True)
    >>> adata.X.toarray().tolist()
    [[5, 0, 0], [5, 0, 0], [0, 5, 0], [0, 5, 0]]
    """
    shape = _shape(n_samples, n_tables, n_features)
    if check_integer("n_groups", n_groups) > min(n_samples, n_features):
        raise ValueError(f"n_groups={n_groups} needs at least as many samples and features.")
    check_choice("background", background, Background)
    depth, noise, generator = check_depth(depth), check_share("noise", noise), np.random.default_rng(rng)
    if fixed_depth and depth % 1:
        raise ValueError(f"With fixed_depth, depth must be a whole number, not {depth}.")
    groups = np.arange(n_samples) * n_groups // n_samples
    favoured = (groups[:, None] == np.arange(n_features))[:, None, :]

    def draw(size: tuple[int, int, int]) -> Array:
        rest = _random_shares(size, generator) if background == "random" else np.full(size, 1 / n_features)
        shares = (1 - noise) * favoured + noise * rest
        return generator.multinomial(int(depth), shares) if fixed_depth else generator.poisson(depth * shares)

    adata = _side_by_side(shape, draw, {"depth": depth, "noise": noise})
    adata.obs["group"] = pd.Categorical.from_codes(groups, pd.Index([f"group_{k}" for k in range(n_groups)]))
    return adata


@documented
def simulate_negative_binomial(
    n_samples: int = 50,
    n_features: int = 20,
    *,
    depth: float = 129.0,
    theta: float | None = None,
    pi: ArrayLike | None = None,
    n_tables: int = 1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate samples that differ only by negative-binomial noise.

    An entry of mean m is Poisson around a Gamma(m / theta, theta) variable, so its variance is m (1 + theta).

    Parameters
    ----------
    n_samples, n_features
        The shape of each table.
    depth
        The mean total of a sample in a table.
    theta
        The overdispersion; 0 is the Poisson. By default it is the paper's ``max(3 / m, 0.02)``.
    pi
        The composition, up to scale; by default uniform.
    n_tables
        The number of independent tables.

    Returns
    -------
    AnnData
        CSR counts, with ``var["table"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> counts = cw.datasets.simulate_negative_binomial(2000, theta=1).X.toarray()
    >>> round(float(counts.var() / counts.mean()), 1)
    2.0
    """
    shape = _shape(n_samples, n_tables, n_features)
    depth = check_depth(depth)
    generator = np.random.default_rng(rng)
    if theta is not None and not (isinstance(theta, Real) and 0 <= theta < math.inf):
        raise ValueError(f"theta must be a finite number from 0 up, not {theta!r}.")
    means = depth * composition(np.ones(n_features) if pi is None else pi, n_features, generator)
    scales = np.maximum(3 / np.maximum(means, 1e-300), 0.02) if theta is None else theta

    def draw(size: tuple[int, int, int]) -> Array:
        return generator.poisson(means if theta == 0 else generator.gamma(means / scales, scales, size), size)

    return _side_by_side(shape, draw, {"depth": depth, "theta": np.broadcast_to(scales, n_features).astype(float)})


@documented
def simulate_corrupted(
    n_samples: int = 50,
    n_features: int = 20,
    *,
    depth: float = 100.0,
    noise: float = 0.3,
    n_tables: int = 1,
    rng: Seed = 0,
) -> AnnData:
    """Simulate uniform samples, each contaminated by a random composition of its own.

    Parameters
    ----------
    n_samples, n_features
        The shape of each table.
    depth
        The mean total of a sample in a table.
    noise
        The share of contamination, which moves a sample by at most ``2 * noise`` in the l1 norm. 0 is the null.
    n_tables
        The number of independent tables.

    Returns
    -------
    AnnData
        CSR counts, with ``var["table"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> result = cw.stats.oasis_test(cw.datasets.simulate_corrupted(noise=0.4).X)
    >>> result.chi2_pvalue < 0.001, result.pvalue > 0.05
    (True, True)
    """
    shape = _shape(n_samples, n_tables, n_features)
    depth, noise, generator = check_depth(depth), check_share("noise", noise), np.random.default_rng(rng)

    def draw(size: tuple[int, int, int]) -> Array:
        return generator.poisson(depth * ((1 - noise) / n_features + noise * _random_shares(size, generator)))

    return _side_by_side(shape, draw, {"depth": depth, "noise": noise})


@documented
def simulate_unique(
    n_samples: int = 25, *, depth: float = 20.0, noise: float = 0.5, n_tables: int = 1, rng: Seed = 0
) -> AnnData:
    """Simulate samples that each favour a feature of their own, as after V(D)J recombination.

    Parameters
    ----------
    n_samples
        The number of samples, and of features in each table.
    depth
        The mean total of a sample in a table.
    noise
        The share of a sample's counts that is spread evenly over all features. 1 is the null.
    n_tables
        The number of independent tables.

    Returns
    -------
    AnnData
        CSR counts, with ``var["table"]``.

    Examples
    --------
    >>> import countwise as cw
    >>> cw.datasets.simulate_unique(4, noise=0).X.toarray().argmax(axis=1).tolist()
    [0, 1, 2, 3]
    """
    n = check_integer("n_samples", n_samples)
    adata = simulate_planted(n, n, n_groups=n, depth=depth, noise=noise, n_tables=n_tables, rng=rng)
    del adata.obs["group"]
    return adata


def check_depth(depth: Any) -> float:
    """Require a positive mean number of counts."""
    if not isinstance(depth, Real) or not 0 < float(depth) <= 1e8:
        raise ValueError(f"depth must be a positive number up to 1e8, not {depth!r}.")
    return float(depth)


def check_share(name: str, value: Any) -> float:
    """Require a number from 0 to 1, both included."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def _shape(n_samples: int, n_tables: int, n_features: int) -> tuple[int, int, int]:
    n_samples = check_integer("n_samples", n_samples)
    n_features = check_integer("n_features", n_features)
    return n_samples, check_integer("n_tables", n_tables), n_features


def _random_shares(size: tuple[int, int, int], generator: np.random.Generator) -> Floats:
    weights = generator.random(size)
    return weights / weights.sum(axis=-1, keepdims=True)


def _side_by_side(
    shape: tuple[int, int, int], draw: Callable[[tuple[int, int, int]], Array], truth: dict[str, Any]
) -> AnnData:
    """Join what ``draw`` returns for (samples, some tables, features), so that the whole is never dense."""
    n_samples, n_tables, n_features = shape
    step = max(1, _CELLS_AT_ONCE // (n_samples * n_features))
    parts = [
        sparse.csr_matrix(
            draw((n_samples, min(step, n_tables - first), n_features)).reshape(n_samples, -1), dtype=np.int32
        )
        for first in range(0, n_tables, step)
    ]
    names = pd.Index([f"table_{t}" for t in range(n_tables)])
    features = [f"{table}_feature_{j}" for table in names for j in range(n_features)]
    return AnnData(
        sparse.hstack(parts, format="csr"),
        obs=pd.DataFrame(index=[f"sample_{i}" for i in range(n_samples)]),
        var=pd.DataFrame(
            {"table": pd.Categorical.from_codes(np.repeat(np.arange(n_tables), n_features), names)}, features
        ),
        uns={"simulation": truth},
    )
