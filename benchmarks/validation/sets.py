"""The tests of sets and of the whole table: random labels, planted changes beside R's, and interferon."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw
from countwise._core.arrays import Bools, Ints
from countwise._core.design.comparisons import UntestableError
from tests.null_grid import by_subject, discoveries, exceeds_allowance, global_test, labelling, set_test

from ..harness import Table, Verdict, data_file, load
from ..nulls import HALLMARK, N_OTHER_GENES, describe, hallmark_counts, hallmark_sets, null_counts
from ..peers import Problem, adjusted, r_with, run_r
from ..planted import FDR
from ..subjects import SIMULATED, SOURCES, some_subjects, study

N_LABELLINGS, N_SET_DRAWS, N_TABLE_DRAWS = 40, 20, 100
#: The sets that change in a draw.
N_CHANGED_SETS = 5
TESTS = {"sets": set_test, "whole table": global_test}

#: Planted changes of the whole table: the counts, the groups, the share of features changed, and their fold.
Setting = tuple[str, tuple[int, int], float, float]
CHOSE_THE_WEIGHTS: list[Setting] = [
    ("bulk, human", (5, 5), 0.2, 2),
    ("bulk, human", (5, 40), 0.1, 2),
    ("bulk, yeast", (5, 5), 0.05, 2),
    ("pseudobulk, heart", (10, 10), 0.3, 2),
    ("microbiome, gut", (25, 25), 0.3, 3),
    ("microbiome, gums", (15, 15), 0.5, 4),
    ("microbiome, throat", (25, 25), 0.5, 3),
    ("bulk, human", (10, 10), 0, 2),
    ("microbiome, gut", (25, 25), 0, 3),
    ("microbiome, throat", (25, 25), 0, 3),
]
HELD_OUT: list[Setting] = [
    ("bulk, mouse", (5, 5), 0.05, 3),
    ("plate", (15, 15), 0.2, 2),
    ("droplet", (30, 30), 0.2, 1.5),
    ("antibody", (20, 20), 0.1, 4),
    ("ATAC", (15, 15), 0.5, 1.5),
    ("microbiome, vagina", (40, 40), 0.5, 6),
    ("microbiome, plaque", (15, 15), 0.3, 3),
    ("cell types", (20, 20), 0.3, 2),
    ("bulk, mouse", (5, 5), 0, 2),
    ("antibody", (20, 20), 0, 2),
    ("microbiome, vagina", (40, 40), 0, 10),
    ("microbiome, plaque", (15, 15), 0, 2),
]

#: The first problem holds the sets' members in place of counts.
_FRY = """
members <- read_matrix() > 0
read_matrix()
index <- lapply(seq_len(ncol(members)), function(set) which(members[, set]))
while (!is.null(counts <- read_matrix())) {
    design <- t(read_matrix())
    y <- voom(calcNormFactors(DGEList(counts)), design)
    writeBin(fry(y, index, design, sort = "none")$PValue, output)
}
close(output)
"""
_ADONIS = """
set.seed(0)
while (!is.null(counts <- read_matrix())) {
    group <- read_matrix()[2, ]
    logs <- log(t(counts) + 0.5)
    for (d in list(vegdist(t(counts) / colSums(counts)), dist(logs - rowMeans(logs))))
        writeBin(adonis2(d ~ group, permutations = 199)[1, "Pr(>F)"], output)
}
close(output)
"""


def _cell(test: Callable[[ad.AnnData], int], studies: list[ad.AnnData]) -> tuple[str, bool]:
    found = np.array([discoveries(test, adata) for adata in studies], float)
    made = found[~np.isnan(found)]
    return f"{np.count_nonzero(made)} of {len(made)}", not exceeds_allowance(np.count_nonzero(made), len(made))


def _row(names: dict[str, Any], cells: dict[str, tuple[str, bool]]) -> dict[str, Any]:
    holds = all(is_met for _, is_met in cells.values())
    return names | {name: text for name, (text, _) in cells.items()} | {"at most 10%": Verdict(holds)}


def _with_decoupler(adata: ad.AnnData) -> int:
    """Take the genes for the units: regress their signed statistics on each set."""
    import decoupler as dc

    cw.tl.dm_regression(adata, "~ group", n_jobs=1)
    genes = cw.get.results(adata).query("tested")
    scores = genes.set_index(genes["feature"].astype(str))[["signed_statistic"]].T
    with warnings.catch_warnings(action="ignore"):
        return int((dc.mt.ulm(scores, adata.uns["sets"].astype(str))[1] <= FDR).to_numpy().sum())


def random_hallmarks() -> Table:
    counts = hallmark_counts()[0]
    rows = []
    settings = [((3, 3), 1, "unpaired"), ((10, 10), 1, "unpaired"), ((10, 10), 30, "paired"), ((5, 40), 3, "unpaired")]
    for sizes, depth_ratio, design in settings:
        studies = [labelling(counts, sizes, depth_ratio, design, seed) for seed in range(N_LABELLINGS)]
        for adata in studies:
            adata.uns["sets"] = hallmark_sets()
        row = {"groups": "{} v {}".format(*sizes), "depth ratio": depth_ratio, "design": design}
        row = _row(row, {"`set_test`": _cell(set_test, studies)})
        rows.append(row | {"decoupler's `ulm`": _cell(_with_decoupler, studies)[0] if depth_ratio == 1 else ""})
    method = (
        f"Random labellings of `pickrell` with any of the 50 `hallmark` sets at FDR {FDR}. The {counts.shape[1]:,} "
        f"genes are the sets' and {N_OTHER_GENES:,} others, each with a median of 10 counts or more. decoupler gets "
        "the regression's `signed_statistic`, and takes the genes for independent."
    )
    return Table("Pathways under random labels", method, rows)


def random_arms() -> Table:
    rows = []
    for kind, (n_subjects, share) in product([*SOURCES, SIMULATED], [(10, 0.5), (100, 0.2)]):
        studies = [some_subjects(study(kind, 300), n_subjects, np.random.default_rng(s)) for s in range(N_LABELLINGS)]
        for seed, adata in enumerate(studies):
            adata.uns["seed"] = seed
        cells = {
            f"{name}, {words}": _cell(lambda a, c=term, p=share, t=test: by_subject(a, c, a.uns["seed"], p, t), studies)
            for name, test in TESTS.items()
            for words, term in (("arm", "arm"), ("arm by time", "center(time):arm"))
        }
        rows.append(_row({"counts": kind, "subjects": "10, halved" if share == 0.5 else "all, a fifth"}, cells))
    method = (
        f"Labellings with a discovery at {FDR}, of {N_LABELLINGS} less those refused for too few subjects. The "
        "design is `~ center(time) + arm + (1 | subject)`, or has the interaction, on at most 300 features. The sets "
        "are runs of 3, 10 and 50 features, each half and all."
    )
    return Table("Arms drawn at random by subject", method, rows)


def _confounded(counts: Ints, seed: int) -> ad.AnnData:
    """Give two groups of 12 an age and a batch that go with the group, and that each change a third of the features."""
    adata, rng = labelling(counts, (12, 12), 1, "unpaired", seed), np.random.default_rng(seed)
    in_a = (adata.obs["group"] == "a").to_numpy()
    adata.obs["age"] = age = (rng.random(24) + 0.5 * in_a) / 1.5
    adata.obs["batch"] = batch = (np.arange(24) % 3 == 0) == in_a
    effects = rng.choice([-1, 0, 0, 0, 0, 1], (2, adata.n_vars))
    log2_kept = np.column_stack([age, batch]) @ effects
    adata.X = rng.binomial(adata.X, 2.0 ** (log2_kept - log2_kept.max(axis=0)))
    return adata


def beside_nuisances() -> Table:
    rows = []
    for kind in ("bulk, human", "droplet, all types", "microbiome, gut"):
        counts, cells = null_counts(kind, 1000), {}
        confounded = [_confounded(counts, seed) for seed in range(N_LABELLINGS)]
        summed = [labelling(counts, (8, 56), 1, "paired", seed) for seed in range(N_LABELLINGS)]
        for name, test in TESTS.items():
            cells[f"{name}, covariates"] = _cell(lambda a, t=test: t(a, "~ batch + age + group"), confounded)
            cells[f"{name}, unequal sums"] = _cell(test, summed)
        rows.append(_row({"counts": describe(kind)}, cells))
    method = (
        "The same for groups of 12 with a batch and an age that go with the group, and that each change a third of the "
        "features up to twofold; and for 8 donors with one row on one side and the sum of seven on the other."
    )
    return Table("Random groups beside other differences", method, rows)


def _two_groups(counts: Ints, sizes: tuple[int, int], rng: np.random.Generator) -> tuple[Ints, Bools]:
    return counts[rng.permutation(len(counts))[: sum(sizes)]], np.arange(sum(sizes)) < sizes[0]


def planted_sets() -> Table:
    counts, members = hallmark_counts()
    rows = []
    for sizes, share, fold in [
        ((3, 3), 1.0, 2.0),
        ((5, 5), 0.5, 2.0),
        ((10, 10), 1.0, 1.2),
        ((10, 10), 0.2, 3.0),
        ((5, 40), 1.0, 1.2),
        ((30, 30), 0.5, 1.2),
    ]:
        problems, is_changed, is_untouched = [], [], []
        for seed in range(N_SET_DRAWS):
            rng = np.random.default_rng(seed)
            drawn, treated = _two_groups(counts, sizes, rng)
            chosen = rng.permutation(len(members))[:N_CHANGED_SETS]
            lowered = members[chosen] & (rng.random(counts.shape[1]) < share)
            in_group = treated[:, None] == (rng.random(N_CHANGED_SETS) < 0.5)
            problems.append(Problem(rng.binomial(drawn, np.where(in_group @ lowered, 1 / fold, 1.0)), treated))
            is_changed.append(np.isin(np.arange(len(members)), chosen))
            is_untouched.append(members @ lowered.any(axis=0).astype(int) < 0.02 * members.sum(axis=1))
        sets = hallmark_sets()
        found = {
            "countwise": np.array([cw.stats.set_test(p.counts, sets, p.design).results["pvalue"] for p in problems])
        }
        if r_with("edgeR"):
            first = Problem(members.astype(np.int64), np.zeros(len(members), bool))
            found["`fry`"] = run_r("edgeR", _FRY, [first, *problems]).reshape(len(problems), -1)
        calls = {name: np.array(list(map(adjusted, pvalues))) <= FDR for name, pvalues in found.items()}
        power = {name: called[np.array(is_changed)].mean() for name, called in calls.items()}
        row: dict[str, Any] = {"groups": "{} v {}".format(*sizes), "members changed": f"{share:.0%}", "fold": fold}
        row |= {name: f"{power[name]:.2f} ({calls[name][np.array(is_untouched)].mean():.1%})" for name in calls}
        rows.append(row | {"90% of the peer's": Verdict(power["countwise"] >= 0.9 * max(power.values()))})
    method = (
        f"Power at FDR {FDR} over {N_SET_DRAWS} draws from `pickrell`, in each of which members of {N_CHANGED_SETS} "
        "`hallmark` sets are thinned in one group or the other. In brackets, the share called of the sets with under "
        "2% of their members changed. limma's `fry` follows TMM and voom."
    )
    return Table("Planted sets", method, rows)


def _changed_table(counts: Ints, sizes: tuple[int, int], share: float, fold: float, seed: int) -> Problem:
    """Thin a ``share`` of the features, each in one group or the other; at a share of 0, the five most abundant."""
    rng = np.random.default_rng(seed)
    drawn, treated = _two_groups(counts, sizes, rng)
    ranks = np.argsort(np.argsort(-counts.sum(axis=0)))
    changed = rng.random(len(ranks)) < share if share else ranks < 5
    lowered = changed & (treated[:, None] == (rng.random(len(ranks)) < 0.5))
    return Problem(rng.binomial(drawn, np.where(lowered, 1 / fold, 1.0)), treated)


def _global_pvalue(problem: Problem) -> float:
    sheet = pd.DataFrame({"group": problem.treated})
    try:
        return cw.stats.global_test(problem.counts, "~ group", covariates=sheet, n_perms=199).results["pvalue"].item()
    except UntestableError:
        return 1.0


def _beside_adonis(settings: list[Setting]) -> list[dict[str, Any]]:
    rows = []
    for kind, sizes, share, fold in settings:
        problems = [_changed_table(null_counts(kind, 1000), sizes, share, fold, s) for s in range(N_TABLE_DRAWS)]
        found = {"countwise": np.array(list(map(_global_pvalue, problems)))}
        if r_with("vegan"):
            peers = run_r("vegan", _ADONIS, problems).reshape(-1, 2).T
            found |= dict(zip(("`adonis2`, Bray-Curtis", "`adonis2`, Aitchison"), peers, strict=True))
        power = {name: (pvalues <= FDR).mean() for name, pvalues in found.items()}
        row: dict[str, Any] = {"counts": describe(kind), "groups": "{} v {}".format(*sizes)}
        row |= {"features changed": f"{share:.0%}" if share else "the 5 most abundant", "fold": fold}
        row |= {name: f"{value:.2f}" for name, value in power.items()}
        rows.append(row | {"90% of the better": Verdict(power["countwise"] >= 0.9 * max(power.values()))})
    return rows


def planted_tables() -> Iterator[Table]:
    method = (
        f"The share of {N_TABLE_DRAWS} draws with p at most {FDR}, by 199 permutations. Of at most 1,000 features, "
        "some are thinned in one group or the other. vegan's Bray-Curtis distance is of shares, and its Aitchison "
        "distance has a pseudocount of 0.5. countwise's weightings were chosen on other draws from these data sets."
    )
    yield Table("Planted changes of the whole table", method, _beside_adonis(CHOSE_THE_WEIGHTS))
    method = (
        "These had no part in choosing the weightings. Each fold was set beforehand, so that the better distance finds "
        "about half or more. A draw that countwise refuses counts as a miss."
    )
    yield Table("The same on other data sets", method, _beside_adonis(HELD_OUT))


def interferon() -> Table:
    adata = load("kang_ifnb")
    cw.tl.dm_regression(adata, "~ donor + condition", sample_key="donor", within="cell_type")
    cw.tl.set_test(adata, data_file(HALLMARK))
    rows = []
    for cell_type in adata.obs["cell_type"].value_counts().index[:5]:
        top = cw.get.results(adata, "set_test", within=cell_type).head(3)
        names = [name.removeprefix("HALLMARK_").replace("_", " ").lower() for name in top["feature"]]
        places = zip(("first", "second", "third"), names, top["statistic"], strict=True)
        row = {"cell type": cell_type} | {place: f"{name} ({t:.1f})" for place, name, t in places}
        rows.append(row | {"interferon leads": Verdict(all(name.startswith("interferon") for name in names[:2]))})
    method = (
        "The leading `hallmark` sets, with their t, in the five largest cell types of `kang_ifnb`: 8 paired donors."
    )
    return Table("Interferon", method, rows)


def tables() -> Iterator[Table]:
    yield random_hallmarks()
    yield beside_nuisances()
    yield random_arms()
    yield planted_sets()
    yield from planted_tables()
    yield interferon()
