"""``(1 | subject)`` and ``log2_threshold``: random labels drawn by subject, planted changes, and the boundary."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from types import SimpleNamespace
from typing import Any

import anndata as ad
import numpy as np

import countwise as cw
from countwise._core.arrays import Bools, Floats
from countwise._core.design.comparisons import UntestableError
from tests.null_grid import by_subject, discoveries, exceeds_allowance

from ..harness import Table, Verdict
from ..nulls import describe, null_counts
from ..peers import adjusted, r_with, run_r
from ..planted import CHANGED_SHARE, FDR, rates
from ..subjects import IN_R, R_LOOP, SIMULATED, SOURCES, columns_for_r, some_subjects, study

N_LABELLINGS, N_DRAWS, N_DRAWS_IN_R = 60, 40, 8
N_FEATURES = (100, 200, 500)
TERMS = {"arm": "arm", "arm by time": "center(time):arm"}
#: The most subjects, and the share of them in one arm.
LAYOUTS = {"all, halved": (100, 0.5), "10, halved": (10, 0.5), "all, a fifth in one arm": (100, 0.2)}
OURS, SUMMED = "countwise", "summing by subject"


def _share(found: Floats) -> tuple[str, bool]:
    made = found[~np.isnan(found)]
    return f"{np.count_nonzero(made)} of {len(made)}", not exceeds_allowance(np.count_nonzero(made), len(made))


def random_arms() -> Table:
    rows = []
    for kind, (layout, (n_subjects, share)) in product([*SOURCES, SIMULATED], LAYOUTS.items()):
        row: dict[str, Any] = {"counts": kind, "subjects": layout}
        holds = []
        for name, term in TERMS.items():
            found = []
            for seed in range(N_LABELLINGS):
                rng, whole = np.random.default_rng(seed), study(kind, 3000)
                adata = whole[:, np.sort(rng.permutation(whole.n_vars)[: N_FEATURES[seed % len(N_FEATURES)]])]
                adata = some_subjects(adata[adata.X.any(axis=1)], n_subjects, rng)
                found.append(discoveries(lambda data, t=term, s=seed, p=share: by_subject(data, t, s, p), adata))
            row[name], is_met = _share(np.array(found))
            holds.append(is_met)
        rows.append(row | {"at most 10%": Verdict(all(holds))})
    method = (
        f"Labellings with any discovery at FDR {FDR}, of {N_LABELLINGS} less those refused for too few subjects. "
        "Each is of 100, 200 or 500 random features. The design is `~ center(time) + arm + (1 | subject)`, or has "
        "the interaction."
    )
    return Table("Arms drawn at random by subject", method, rows)


def _planted(kind: str, n_subjects: int, by_time: bool, seed: int) -> tuple[ad.AnnData, Bools]:
    """Lower a tenth of the features in one arm: throughout, or more and more until the last visit."""
    rng = np.random.default_rng(seed)
    adata = some_subjects(study(kind, 200), n_subjects, rng)
    subjects = rng.permutation(adata.obs["subject"].unique())
    in_b = adata.obs["subject"].isin(subjects[::2]).to_numpy()
    adata.obs["arm"] = np.where(in_b, "b", "a")
    changed = rng.permutation(adata.n_vars) < CHANGED_SHARE * adata.n_vars
    lowered = changed & (in_b[:, None] == (rng.random(adata.n_vars) < 0.5))
    log2_fall = 3 * (adata.obs[["time"]] / adata.obs["time"].max()).to_numpy() if by_time else 2.0
    if "ihmp" in kind:  # No test finds a smaller change in such sparse counts.
        log2_fall *= 2
    adata.X = rng.binomial(adata.X, 2.0 ** (-log2_fall * lowered))
    covered = adata.X.sum(axis=0) >= 20
    return adata[adata.X[:, covered].any(axis=1), covered].copy(), changed[covered]


def _ours(adata: ad.AnnData, design: str, **options: Any) -> Floats:
    try:
        return cw.tl.dm_regression(adata, design, out=True, n_jobs=1, **options)["pvalue_adj"].to_numpy()
    except UntestableError:
        return np.ones(adata.n_vars)


def planted_changes() -> Table:
    settings = [(kind, 100) for kind in (*SOURCES, SIMULATED)] + [("`dietswap`", 12), (SIMULATED, 12)]
    rows = []
    for (kind, n_subjects), (term, by_time) in product(settings, zip(TERMS, (False, True), strict=True)):
        draws = [_planted(kind, n_subjects, by_time, seed) for seed in range(N_DRAWS)]
        studies = [adata for adata, _ in draws]
        found = {
            OURS: [_ours(adata, f"~ center(time) {'*' if by_time else '+'} arm + (1 | subject)") for adata in studies]
        }
        if not by_time:
            found[SUMMED] = [_ours(adata, "~ arm", sample_key="subject") for adata in studies]
        few = studies[:N_DRAWS_IN_R]
        problems: Any = [SimpleNamespace(counts=a.X, design=columns_for_r(a.obs, by_time=by_time)) for a in few]
        for peer, (package, code) in IN_R.items():
            if r_with(package):
                parts = np.split(run_r(package, code + R_LOOP, problems), np.cumsum([a.n_vars for a in few])[:-1])
                found[peer] = list(map(adjusted, parts))
        truths: Any = [SimpleNamespace(changed=changed) for _, changed in draws]
        figures = {name: rates(truths[: len(pvalues)], pvalues) for name, pvalues in found.items()}
        ratios = [
            rates(truths[: len(found[name])], found[OURS][: len(found[name])])[1] / power
            for name, (false, power) in figures.items()
            if name != OURS and false <= 0.1 and power > 0
        ]
        row: dict[str, Any] = {"counts": kind, "subjects": studies[0].obs["subject"].nunique(), "change": term}
        row |= {
            name: "{:.2f} / {:.2f}".format(*figures[name]) if name in figures else "" for name in (OURS, SUMMED, *IN_R)
        }
        row["our power over the best valid peer's"] = f"{min(ratios):.2f}" if ratios else ""
        rows.append(row | {"target": Verdict(figures[OURS][0] <= 0.1 and min(ratios, default=1.0) >= 0.9)})
    method = (
        f"False share / power at FDR {FDR}, over {N_DRAWS} draws of at most 200 features. limma and lme4 get the first "
        f"{N_DRAWS_IN_R}. The last column compares on a peer's own draws, if its false share is at most 0.10. A tenth "
        "of the features are thinned in one arm: fourfold throughout, or eightfold by the last visit (`ihmp_t2d`: 16 "
        "and 64 times). Summing is countwise with `sample_key`. lme4 has a random intercept, centred log ratios and "
        "between-within degrees of freedom."
    )
    return Table("Planted changes between and within subjects", method, rows)


def on_the_threshold() -> Table:
    rows = []
    for kind in ("bulk, human", "bulk, yeast", "microbiome, gut", "microbiome, gums"):
        counts, row, holds = null_counts(kind, 500), {"counts": describe(kind)}, []
        for sizes in ((3, 3), (15, 15), (5, 30)):
            found = []
            for seed in range(N_LABELLINGS):
                rng = np.random.default_rng(seed)
                drawn = counts[rng.permutation(len(counts))[: sum(sizes)]]
                treated = np.arange(len(drawn)) < sizes[0]
                halved = (rng.random(drawn.shape[1]) < 0.4) & (treated[:, None] == (rng.random(drawn.shape[1]) < 0.5))
                design = np.column_stack([np.ones(len(drawn)), treated])
                results = cw.stats.dm_regression(rng.binomial(drawn, 0.5**halved), design, log2_threshold=1).results
                found.append((results["pvalue_adj"] <= FDR).sum())
            row["{} v {}".format(*sizes)], is_met = _share(np.array(found, float))
            holds.append(is_met)
        rows.append(row | {"at most 10%": Verdict(all(holds))})
    method = (
        "Random labellings with any discovery under `log2_threshold=1`, when 40% of at most 500 features are thinned "
        "by exactly half in one group or the other."
    )
    return Table("The threshold test at its boundary", method, rows)


def tables() -> Iterator[Table]:
    yield random_arms()
    yield on_the_threshold()
    yield planted_changes()
