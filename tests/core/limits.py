"""A small input for each limit of the methods, under ``ulimit -v`` of 2 GB. Run this module to time them."""

import time
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import countwise as cw


def thin(n_samples, n_features, n_groups=2):
    """Two counts in each sample, of the first feature and of another."""
    columns = np.column_stack([np.zeros(n_samples, int), 1 + np.arange(n_samples) % (n_features - 1)]).ravel()
    counts = sparse.csr_matrix(
        (np.full(len(columns), 2), columns, 2 * np.arange(n_samples + 1)), (n_samples, n_features)
    )
    adata = ad.AnnData(counts)
    adata.obs["group"] = pd.Categorical(np.arange(n_samples) % n_groups)
    adata.obs["donor"] = pd.Categorical(np.arange(n_samples))
    adata.var["set"] = pd.Categorical(np.arange(n_features))
    return adata


def repeated(row, n_samples):
    """A tall dense matrix that takes no memory."""
    return np.broadcast_to(row, (n_samples, len(row)))


def on_a_ladder(n_samples, counts):
    """A tree 5,000 nodes deep. With one count a sample there is nothing to fit, and only the residuals are large."""
    newick = "(" * 4999 + "0" + "".join(f",{leaf})" for leaf in range(1, 5000)) + ";"
    adata = thin(n_samples, 5000)
    adata.X.data[:] = np.tile(counts, n_samples)
    return partial(cw.pp.dtm_residuals, adata, newick, n_jobs=2)


def distances(n_samples, n_blocks):
    return [np.broadcast_to(np.uint8(1), n_samples * (n_samples - 1) // 2)] * n_blocks


def many_groups(function, **options):
    return lambda: partial(function, thin(20_000, 20_000, 10_000), n_jobs=2, **options)


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


#: For words that name the cause, a function that makes the input and returns the call.
LIMITS = {
    "dense matrix of residuals": many_groups(cw.pp.residuals, family="poisson"),
    "dense residuals of 20,000 samples": many_groups(cw.pp.gdm_residuals),
    "10,000 batches": many_groups(cw.pp.dm_residuals, batch_key="group"),
    "4,000 components": many_groups(cw.pp.dm_pca, n_comps=4000),
    "10,000 comparisons of adata.obs": many_groups(cw.tl.dm_test, groupby="group"),
    "10,000 x 20,000 blocks": many_groups(cw.tl.dm_deviance, groupby="group", var_groupby="set"),
    "f for 10,000 groups": many_groups(cw.tl.oasis_test, within="group"),
    "Describing 10,000 groups": many_groups(cw.tl.exchangeability_test, within="group"),
    "Summing": lambda: partial(cw.tl.clipper, thin(20_000, 20_000), "group", group=0, sample_key="donor", n_jobs=2),
    "Regressing 20,000 features": lambda: partial(cw.tl.dm_regression, thin(2000, 20_000), "~ group", n_jobs=2),
    "a term of 20,000 levels": lambda: partial(cw.tl.dm_regression, thin(20_000, 3), "~ donor + group", n_jobs=2),
    "counts of nodes": lambda: on_a_ladder(20_000, [2, 2]),
    "nonzero branches": lambda: on_a_ladder(60_000, [0, 1]),
    "An OASIS table with": lambda: partial(cw.stats.oasis_test, repeated(np.ones(1000, np.int32), 17_000), n_jobs=2),
    "Lower n_permutations": lambda: partial(cw.stats.clipper, *np.ones((2, 30, 5)), n_permutations=10**7, n_jobs=2),
    "A working copy": lambda: partial(
        cw.stats.v_test, repeated(np.arange(1.0, 22_001), 1000).T, method="permutation", n_jobs=2
    ),
    "distances of 6,000 samples": lambda: partial(cw.stats.v_test_distances, distances(6000, 2)),
    "Resampling 40 distance matrices": lambda: partial(cw.stats.v_test_distances, distances(2000, 40)),
    "lower n_perms": lambda: partial(cw.stats.v_test, normal(200_000, 20), n_perms=10**6, n_jobs=2),
    "all pairs of samples": lambda: partial(cw.stats.v_test, normal(400_000, 4), power=1.5, method="chi2", n_jobs=2),
}


def refusals():
    """Cap this process, and return each refusal's message with the seconds that it took."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
    found = {}
    for cause, make in LIMITS.items():
        call, message = make(), "It was not refused."
        start = time.perf_counter()
        try:
            call()
        except (MemoryError, ValueError) as error:
            message = str(error)
        found[cause] = message, time.perf_counter() - start
    return found


if __name__ == "__main__":
    for message, seconds in refusals().values():
        print(f"{seconds:.2f} s  {message}")  # noqa: T201
