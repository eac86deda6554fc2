"""The V test's quantities straight from their definitions, and data to try them on."""

from itertools import combinations

import numpy as np


def block_distances(X, blocks=None, power=2):
    blocks = np.arange(X.shape[1]) if blocks is None else np.asarray(blocks)
    gaps = np.abs(X[:, None, :].astype(float) - X[None, :, :]) ** power
    return np.array([gaps[:, :, blocks == label].sum(axis=2) for label in np.unique(blocks)])


def statistic(X, power=2):
    return block_distances(X, np.zeros(X.shape[1]), power)[0][np.triu_indices(len(X), 1)].var() / X.shape[1]


def weights(X, blocks=None, power=2):
    """From the covariances of the distances of two pairs that share two, one and no samples."""
    n, pairs = len(X), list(combinations(range(len(X)), 2))
    members = np.eye(n)[np.array(pairs)].sum(axis=1)
    distances = block_distances(X, blocks, power)[:, *np.array(pairs).T]
    centred = distances - distances.mean(axis=1, keepdims=True)
    products, shared = centred.T @ centred / X.shape[1], members @ members.T
    alpha, beta, gamma = (products[shared == k].mean() for k in (2, 1, 0))
    return (alpha + (n - 4) * beta - (n - 3) * gamma) / len(pairs), (alpha - 2 * beta + gamma) / len(pairs)


def example(kind, n, width, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "binary":
        return (rng.random((n, width)) < rng.uniform(0.1, 0.9, width)).astype(float)
    if kind == "counts":
        return rng.poisson(rng.gamma(1.0, 1.5, width), (n, width)).astype(float)
    values = rng.normal(size=(n, width))
    return values * (rng.random((n, width)) < 0.15) if kind == "sparse" else values
