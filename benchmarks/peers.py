"""Other packages' tests of differential abundance, each from counts and a design to adjusted p-values."""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from countwise._core.arrays import Bools, Floats, Ints

#: Peers' results are kept here by the digest of their input, since they take a hundred times as long as ours.
CACHE = Path(os.environ.get("COUNTWISE_PEER_CACHE", Path(tempfile.gettempdir()) / "countwise-peers"))

_R_PRELUDE = """
input <- file(commandArgs(TRUE)[1], "rb")
output <- file(commandArgs(TRUE)[2], "wb")
read_matrix <- function() {
    shape <- readBin(input, "double", 2)
    if (length(shape)) matrix(readBin(input, "double", prod(shape)), shape[2], shape[1])
}
edger <- function(counts, design) {
    y <- estimateDisp(calcNormFactors(DGEList(counts)), design)
    glmQLFTest(glmQLFit(y, design, robust = TRUE), coef = ncol(design))$table$PValue
}
limma <- function(counts, design) {
    eBayes(lmFit(voom(calcNormFactors(DGEList(counts)), design), design))$p.value[, ncol(design)]
}
microbiomestat <- function(counts, design) {
    samples <- as.data.frame(design[, -1, drop = FALSE])
    dimnames(counts) <- list(paste0("f", seq_len(nrow(counts))), rownames(samples))
    fit <- linda(counts, samples, paste("~", paste(names(samples), collapse = "+")), verbose = FALSE)
    fit$output[[ncol(samples)]][rownames(counts), "pvalue"]
}
"""
_R_LOOP = """
while (!is.null(counts <- read_matrix())) {
    design <- t(read_matrix())
    p <- tryCatch(%s(counts, design), error = function(e) rep(1, nrow(counts)))
    writeBin(as.double(p), output)
}
close(output)
"""
#: Each peer in R, with its package and the function above that runs it.
_IN_R = {
    "edgeR QL": ("edgeR", "edger"),
    "limma-voom": ("edgeR", "limma"),
    "LinDA": ("MicrobiomeStat", "microbiomestat"),
}


class Problem(NamedTuple):
    """Counts (samples x features), the group of each sample, and perhaps indicators of its batch."""

    counts: Ints
    treated: Bools
    batch: Bools | None = None

    @property
    def design(self) -> Floats:
        """The design matrix, whose last column is tested."""
        batch = [] if self.batch is None else [self.batch]
        return np.column_stack([np.ones(len(self.treated)), *batch, self.treated])


def adjusted(pvalues: Floats) -> Floats:
    return stats.false_discovery_control(np.nan_to_num(pvalues, nan=1.0))


def wilcoxon(problem: Problem) -> Floats:
    """Apply the rank-sum test to shares, corrected for ties. It cannot adjust for a batch."""
    shares = problem.counts / np.maximum(problem.counts.sum(axis=1, keepdims=True), 1)
    sides = shares[problem.treated], shares[~problem.treated]
    with warnings.catch_warnings(action="ignore"):
        return adjusted(stats.mannwhitneyu(*sides, use_continuity=False, method="asymptotic").pvalue)


def t_test(problem: Problem) -> Floats:
    """Apply Welch's test to log1p of the counts at the median depth."""
    depths = np.maximum(problem.counts.sum(axis=1, keepdims=True), 1)
    logs = np.log1p(problem.counts * (np.median(depths) / depths))
    with warnings.catch_warnings(action="ignore"):
        return adjusted(stats.ttest_ind(logs[problem.treated], logs[~problem.treated], equal_var=False).pvalue)


def edgepython(problem: Problem) -> Floats:
    """Run the Python port of edgeR 4: TMM, then the quasi-likelihood fit with its own dispersion."""
    import edgepython as ep

    with warnings.catch_warnings(action="ignore"):
        library = ep.calc_norm_factors(ep.make_dgelist(counts=problem.counts.T))
        test = ep.glm_ql_ftest(ep.glm_ql_fit(library, problem.design), coef=problem.design.shape[1] - 1)
    return adjusted(np.asarray(test["table"]["PValue"]))


def pydeseq2(problem: Problem, n_cpus: int = 1) -> Floats:
    """Run PyDESeq2 at its defaults, with its independent filtering."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    design = pd.DataFrame(problem.design).rename(columns=str, index=str)
    counts = pd.DataFrame(problem.counts).rename(columns=str, index=str)
    # Its default needs a feature that every sample has.
    sizing = "ratio" if (problem.counts > 0).all(axis=0).any() else "poscounts"
    with warnings.catch_warnings(action="ignore"):
        fit = DeseqDataSet(
            counts=counts, metadata=design, design=design, size_factors_fit_type=sizing, n_cpus=n_cpus, quiet=True
        )
        fit.deseq2()
        test = DeseqStats(fit, contrast=np.eye(design.shape[1])[-1], n_cpus=n_cpus, quiet=True)
        test.summary()
    return test.padj.fillna(1.0).to_numpy()


@cache
def r_with(package: str) -> str | None:
    """Return the first ``Rscript`` on the path that has a package, if any does."""
    programs = filter(None, (shutil.which("Rscript", path=folder) for folder in os.get_exec_path()))
    probe = ["-e", f"library({package})"]
    return next((r for r in programs if subprocess.run([r, *probe], capture_output=True).returncode == 0), None)


def run_r(package: str, script: str, problems: Sequence[Problem]) -> Floats:
    """Run R code that reads the problems with ``read_matrix`` and writes doubles to ``output``; return those."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        matrices = (matrix for problem in problems for matrix in (problem.counts, problem.design))
        np.concatenate([np.append(m.shape, m.ravel()) for m in matrices], dtype=np.float64).tofile(folder / "in")
        (folder / "run.R").write_text(f"library({package})\n{_R_PRELUDE}{script}")
        subprocess.run([str(r_with(package)), "run.R", "in", "out"], cwd=folder, check=True, capture_output=True)
        return np.fromfile(folder / "out")


def _in_r(package: str, function: str) -> Callable[[Sequence[Problem]], list[Floats]]:
    def run(problems: Sequence[Problem]) -> list[Floats]:
        ends = np.cumsum([problem.counts.shape[1] for problem in problems])
        return [adjusted(part) for part in np.split(run_r(package, _R_LOOP % function, problems), ends[:-1])]

    return run


def regression_peers() -> dict[str, Callable[[Sequence[Problem]], list[Floats]]]:
    """Return the peers that are installed, each as a function of many problems."""
    return {
        **{peer: _in_r(package, function) for peer, (package, function) in _IN_R.items() if r_with(package)},
        "Wilcoxon": lambda problems: list(map(wilcoxon, problems)),
        "PyDESeq2": lambda problems: list(map(pydeseq2, problems)),
    }


def remembered(peer: str, problems: Sequence[Problem]) -> list[Floats]:
    """Run a peer, unless its results for the same input are in the cache."""
    digest = hashlib.sha256(peer.encode())
    for problem in problems:
        digest.update(problem.counts.tobytes() + problem.design.tobytes())
    path = CACHE / f"{digest.hexdigest()[:32]}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, *regression_peers()[peer](problems))
    with np.load(path) as saved:
        return list(saved.values())
