"""Studies with several samples of each subject, and the peers that can test them."""

from __future__ import annotations

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd

from countwise._core.arrays import Floats
from tests.null_grid import longitudinal

from .harness import load

#: A data set, the query that picks its rows, and its columns of subjects and of times. Without one, visits are counted.
SOURCES: dict[str, tuple[str, str | None, str, str | None]] = {
    "`dietswap`": ("dietswap", None, "subject", "timepoint"),
    "`ihmp_t2d`, stool": ("ihmp_t2d", "site == 'feces'", "subject", "visit"),
    "`ihmp_t2d`, nose": ("ihmp_t2d", "site != 'feces'", "subject", "visit"),
    "`heart_pseudobulk`": ("heart_pseudobulk", "cell_type == 'Fib'", "donor", None),
}
SIMULATED = "simulated, with random slopes"

#: R code for each peer, with its package. A design's first column holds the subjects, and its last is tested.
IN_R = {
    "limma, `duplicateCorrelation`": (
        "edgeR",
        """
        test <- function(counts, subject, design) {
            y <- calcNormFactors(DGEList(counts))
            rho <- duplicateCorrelation(voom(y, design), design, block = subject)$consensus.correlation
            weighted <- voom(y, design, block = subject, correlation = rho)
            eBayes(lmFit(weighted, design, block = subject, correlation = rho))$p.value[, ncol(design)]
        }""",
    ),
    "lme4 on log ratios": (
        "lme4",
        """
        test <- function(counts, subject, design) {
            ratios <- scale(log(counts + 0.5), scale = FALSE)
            quiet <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
            y <- ratios[1, ]
            first <- lmer(y ~ 0 + design + (1 | subject), control = quiet)
            t <- apply(ratios, 1, function(y) coef(summary(refit(first, y, control = quiet)))[ncol(design), 3])
            between <- apply(design, 2, function(x) all(tapply(x, subject, function(v) diff(range(v))) == 0))
            df <- nlevels(subject) - sum(between)
            if (!between[ncol(design)]) df <- length(y) - nlevels(subject) - sum(!between)
            2 * pt(-abs(t), df)
        }""",
    ),
}
R_LOOP = """
while (!is.null(counts <- read_matrix())) {
    columns <- t(read_matrix())
    p <- tryCatch(test(counts, factor(columns[, 1]), columns[, -1]), error = function(e) rep(1, nrow(counts)))
    writeBin(as.double(p), output)
}
close(output)
"""


@cache
def study(kind: str, most_features: int) -> ad.AnnData:
    """Return dense counts of some features that have 20 or more, with ``subject`` and ``time`` in ``obs``."""
    if kind == SIMULATED:
        return longitudinal(40, most_features)
    name, query, subject, time = SOURCES[kind]
    adata = load(name)
    adata = adata if query is None else adata[adata.obs.eval(query).to_numpy(bool)]
    counts = adata.to_df().astype(np.int64)
    features = np.random.default_rng(0).permutation(np.flatnonzero(counts.sum(axis=0) >= 20))[:most_features]
    counts = counts.iloc[:, np.sort(features)]
    subjects = pd.Series(pd.factorize(adata.obs[subject])[0], adata.obs_names)
    times = subjects.groupby(subjects).cumcount() if time is None else adata.obs[time]
    obs = pd.DataFrame({"subject": subjects, "time": times.astype(float)})
    has_counts = counts.any(axis=1)
    return ad.AnnData(counts[has_counts].to_numpy(), obs=obs[has_counts])


def some_subjects(adata: ad.AnnData, n_subjects: int, rng: np.random.Generator) -> ad.AnnData:
    """Keep so many subjects, at random."""
    return adata[adata.obs["subject"].isin(rng.permutation(adata.obs["subject"].unique())[:n_subjects])].copy()


def columns_for_r(obs: pd.DataFrame, *, by_time: bool) -> Floats:
    """Return the subjects and the design matrix, side by side."""
    time, arm = obs["time"] - obs["time"].mean(), obs["arm"] == "b"
    return np.column_stack([obs["subject"], np.ones(len(obs)), time, arm, *([time * arm] if by_time else [])])
