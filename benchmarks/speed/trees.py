"""The tree model against a loop of scipy optimisations, and the Newick reader against scikit-bio's."""

from __future__ import annotations

import io
from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
from scipy import optimize, sparse
from scipy.special import gammaln

import countwise as cw

from ..harness import Table, Verdict, median_times, peak_memory

N_SAMPLES, N_LEAVES, N_TIMED_NODES = 5000, 20_000, 300


def clumped() -> ad.AnnData:
    """Draw from the tree model, with 10,000 counts per sample and a concentration that gives 2% density."""
    return cw.datasets.simulate_tree(N_SAMPLES, N_LEAVES, alpha0=0.65, depth=10_000)


def scattered(like: ad.AnnData, density: float = 0.02) -> ad.AnnData:
    """Place geometric counts with no regard to the tree, which reaches the most branches."""
    generator = np.random.default_rng(0)
    counts = sparse.random(*like.shape, density, "csr", random_state=generator)
    counts.data = generator.geometric(0.2, counts.nnz).astype(np.float32)
    return ad.AnnData(counts, var=like.var, uns={"tree": like.uns["tree"]})


def scipy_node(x: np.ndarray) -> float:
    """Fit one node's samples x children and compute its residuals; return the maximum less the coefficients."""
    totals, pi = x.sum(axis=1), x.sum(axis=0) / x.sum()

    def loss(log_alpha0: float) -> float:
        alpha0 = np.exp(log_alpha0)
        own = len(x) * (gammaln(alpha0) - gammaln(alpha0 * pi).sum())
        return gammaln(totals + alpha0).sum() - gammaln(x + alpha0 * pi).sum() - own

    found = optimize.minimize_scalar(loss, bounds=(np.log(1e-8), np.log(1e8)), method="bounded")
    alpha0, (rows, columns) = np.exp(found.x), np.nonzero(x)
    count, null = x[rows, columns], alpha0 * pi[columns]
    own = alpha0 * count / totals[rows]
    contrast = gammaln(own + count) - gammaln(own) - gammaln(null + count) + gammaln(null)
    np.copysign(np.sqrt(np.abs(contrast)), contrast)
    return float(alpha0)


def scipy_loop(nodes: list[np.ndarray]) -> np.ndarray:
    return np.array([scipy_node(x) for x in nodes])


def node_tables(adata: ad.AnnData, tree: cw.stats.Tree, chosen: np.ndarray) -> list[np.ndarray]:
    """Return samples x children for each chosen node, with only the samples that reach it."""
    columns = adata.X.tocsc()
    first = np.cumsum(tree.is_leaf) - tree.is_leaf
    last = first + np.r_[tree.n_leaves, adata.uns["dtm_residuals"]["branches"]["n_leaves"]]
    found = []
    for node in chosen:
        children = np.flatnonzero(tree.parents == node)
        x = np.hstack([np.asarray(columns[:, first[child] : last[child]].sum(axis=1), float) for child in children])
        found.append(x[x.any(axis=1)])
    return found


def against_the_loop(adata: ad.AnnData, tree: cw.stats.Tree) -> dict[str, object]:
    cw.pp.dtm_residuals(adata, tree)
    fitted = adata.uns["dtm_residuals"]["nodes"].query("informative")["alpha0"]
    chosen = fitted.sample(N_TIMED_NODES, random_state=0)
    loop = partial(scipy_loop, node_tables(adata, tree, chosen.index))
    ours, sampled = median_times(partial(cw.pp.dtm_residuals, adata, tree), loop)
    seconds = sampled * len(fitted) / N_TIMED_NODES
    gaps = (loop() / chosen - 1).abs()[chosen.between(1e-6, 1e6)]
    return {
        "density": f"{adata.X.nnz / N_SAMPLES / N_LEAVES:.1%}",
        "countwise (s)": ours,
        "loop (s)": seconds,
        "ratio": f"{seconds / ours:.0f}x",
        "target 50x": Verdict(seconds >= 50 * ours),
        "median relative gap in alpha0": f"{gaps.median():.0e}",
    }


def tables() -> Iterator[Table]:
    simulated = clumped()
    tree = cw.stats.Tree.from_newick(simulated.uns["tree"])
    data = {"tree model": simulated, "scattered": scattered(simulated)}
    yield Table(
        "Tree residuals against a loop over nodes",
        f"The whole `pp.dtm_residuals` call on {N_SAMPLES:,} simulated samples x {N_LEAVES:,} leaves of a random "
        "binary tree. The loop runs scipy's bounded `minimize_scalar` and the residual formula at each node, on one "
        f"core, given only the samples that reach the node. It is timed on {N_TIMED_NODES} random nodes and scaled up; "
        f"summing counts up the tree is not charged to it.",
        [{"counts": name, **against_the_loop(adata, tree)} for name, adata in data.items()],
    )

    rows = []
    for name, adata in {**data, "scattered, a tenth as dense": scattered(simulated, 0.002)}.items():
        peak = peak_memory(partial(cw.pp.dtm_residuals, adata, tree))
        residuals = adata.obsm["dtm_residuals"]
        rows.append(
            {
                "counts": name,
                "nonzero branches": f"{residuals.nnz:,}",
                "result (MB)": (residuals.data.nbytes + residuals.indices.nbytes) / 1e6,
                "peak (MB)": peak / 1e6,
                "samples x nodes in float32 (MB)": 4 * N_SAMPLES * tree.n_nodes / 1e6,
            }
        )
    yield Table(
        "Memory of tree residuals", "The most that the same call holds at once, its result included.", rows, "console"
    )

    from skbio import TreeNode

    text = cw.stats.Tree(tree.parents, tree.names, lengths=np.random.default_rng(0).random(tree.n_nodes)).to_newick()
    ours, peer = median_times(
        lambda: cw.stats.Tree.from_newick(text),
        lambda: TreeNode.read(io.StringIO(text), format="newick", convert_underscores=False),
    )
    row = {"countwise (s)": ours, "scikit-bio (s)": peer, "ratio": f"{peer / ours:.1f}x"}
    yield Table("Parsing Newick", f"{N_LEAVES:,} tips with branch lengths.", [row], "console")
