"""Clipper on the paper's simulations, on real data with no true difference, and under different seeds."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse, stats

import countwise as cw

from ..harness import Table, Verdict, load

FEATURES, SIMULATIONS, SPLITS, SEEDS = 10_000, 200, 100, 20
#: With continuous values and one background the FDR is all but its target, so it takes more data sets to tell.
TIGHT_SIMULATIONS = 2000
LEVELS = (0.01, 0.05, 0.1)
DESIGNS = (
    ("enrichment", 1, 1),
    ("enrichment", 2, 1),
    ("enrichment", 3, 3),
    ("differential", 2, 1),
    ("differential", 3, 3),
)
FAMILIES = ("Gaussian", "Poisson", "negative binomial")


def tables() -> Iterator[Table]:
    yield _simulations()
    yield _variants()
    yeast, kang = load("yeast_snf2"), load("kang_ifnb")
    yeast = yeast[~yeast.obs["bad_replicate"]].copy()
    monocytes = kang[kang.obs["cell_type"] == "CD14 Mono"].copy()
    yield from _null_splits(yeast, monocytes)
    yield _seeds(yeast, monocytes)


def _draw(generator: np.random.Generator, family: str, means: np.ndarray) -> np.ndarray:
    if family == "Gaussian":
        return generator.normal(means)
    # The paper's negative binomial has dispersion 1 / mean, so its variance is twice its mean.
    return generator.poisson(means if family == "Poisson" else generator.gamma(means))


def _simulate(seed: int, analysis: str, m: int, n: int, family: str, mixed: bool) -> tuple[np.ndarray, ...]:
    """Return the two conditions of the paper's section S4, and which features differ."""
    generator = np.random.default_rng(seed)
    if family == "Gaussian":
        base, changed = 0, (5, -5)
    elif family == "Poisson":
        base, changed = 20, (60 if (analysis, m) == ("differential", 2) else 40, 5)
    else:
        base, changed = (20, (45,)) if analysis == "enrichment" else (30, (70, 7))
    background = np.full(FEATURES, float(base))
    if mixed:
        background = generator.normal(background, 2) if family == "Gaussian" else _draw(generator, family, background)
    centres = np.repeat(changed[: 1 if analysis == "enrichment" else 2], FEATURES // 10)
    experimental = np.concatenate([_draw(generator, family, centres), background[len(centres) :]])
    values = _draw(generator, family, np.repeat([experimental, background], [m, n], axis=0))
    return values[:m], values[m:], np.arange(FEATURES) < len(centres)


def _rates(setting: tuple[Any, ...], first_seed: int, **options: Any) -> dict[str, Any]:
    proportions, powers = [], []
    for seed in range(
        first_seed, first_seed + (TIGHT_SIMULATIONS if setting[3:] == ("Gaussian", False) else SIMULATIONS)
    ):
        first, second, differs = _simulate(seed, *setting)
        result = cw.stats.clipper(first, second, analysis=setting[0], rng=(seed, 1), n_jobs=1, **options)
        found = result.qvalues <= np.array(LEVELS)[:, None]
        proportions.append(found[:, ~differs].sum(axis=1) / np.maximum(found.sum(axis=1), 1))
        powers.append(found[1, differs].mean())
    rates, errors = np.mean(proportions, axis=0), stats.sem(proportions)
    cells = zip(LEVELS, rates, errors, strict=True)
    row = {f"FDR at {level:.0%}": f"{rate:.2%} ± {100 * error:.2f}" for level, rate, error in cells}
    return row | {
        "power at 5%": f"{np.mean(powers):.0%}",
        "target": Verdict((rates <= LEVELS + 2 * errors).all(), "within 2 s.e. of the level"),
    }


def _simulations() -> Table:
    rows = []
    for (analysis, m, n), family, mixed in product(DESIGNS, FAMILIES, (False, True)):
        row = {"design": f"{m}v{n} {analysis}", "values": family}
        row["background"] = "heterogeneous" if mixed else "homogeneous"
        rows.append(row | _rates((analysis, m, n, family, mixed), len(rows) * SIMULATIONS))
    method = (
        f"Section S4 of the paper, without outliers: {FEATURES:,} features, a tenth raised and, in differential "
        f"analysis, a tenth lowered. Default variant; mean and standard error over {SIMULATIONS} data sets, or "
        f"{TIGHT_SIMULATIONS:,} for homogeneous Gaussian values, where the FDR lies closest to its target."
    )
    return Table("Clipper on the paper's simulations", method, rows, "file")


def _variants() -> Table:
    variants = [("differential", 3, "gz", score, h) for score in ("max", "minus") for h in (3, 9)]
    variants += [("enrichment", 1, "bc", "max", None), ("enrichment", 1, "abh", "minus", None)]
    rows = [
        {"design": f"{m}v{m} {analysis}", "procedure": procedure, "score": score, "permutations": h or ""}
        | _rates((analysis, m, m, FAMILIES[2], True), 0, procedure=procedure, score=score, n_permutations=h)
        for analysis, m, procedure, score, h in variants
    ]
    method = "The same, for negative binomial values on a heterogeneous background. aBH has no guarantee."
    return Table("Clipper's other variants", method, rows, "file")


def _thin(generator: np.random.Generator, counts: Any, share: float) -> Any:
    if not sparse.issparse(counts):
        return generator.binomial(counts, share)
    return sparse.csr_matrix((generator.binomial(counts.data, share), counts.indices, counts.indptr), counts.shape)


def _false_discoveries(counts: Any, units: np.ndarray, size: int, depth: float = 1.0, **options: Any) -> dict[str, Any]:
    """Deal ``size`` random units (rows, or the donors that ``units`` gives them) to each side, many times."""
    generator, found = np.random.default_rng(0), []
    for seed in range(SPLITS):
        order = generator.permutation(np.unique(units))
        first, second = (counts[np.isin(units, order[start : start + size])] for start in (0, size))
        first = first if depth == 1 else _thin(generator, first, depth)
        found.append(int(cw.stats.clipper(first, second, rng=seed, n_jobs=1, **options).discoveries.sum()))
    share = f"{np.count_nonzero(found) / SPLITS:.0%}"
    return {"splits with any discovery": share, "mean discoveries": f"{np.mean(found):,.1f}", "most": f"{max(found):,}"}


def _null_splits(yeast: Any, monocytes: Any) -> Iterator[Table]:
    cultures = yeast.X[yeast.obs["condition"] == "WT"]
    resting = monocytes[monocytes.obs["condition"] == "ctrl"].copy()
    donors = resting.obs["donor"].cat.codes.to_numpy()
    sums = np.vstack([np.asarray(resting.X[donors == donor].sum(axis=0)) for donor in np.unique(donors)])
    half, each_cell = resting.n_obs // 2, np.arange(resting.n_obs)
    halves = f"monocytes, {half}v{half} cells"
    splits = {
        "yeast, 3v3": (cultures, np.arange(len(cultures)), 3),
        "yeast, 20v20": (cultures, np.arange(len(cultures)), 20),
        halves: (resting.X, each_cell, half),
        "monocytes, cells of 4v4 donors": (resting.X, donors, 4),
        "monocytes, 4v4 donors summed": (sums, np.arange(len(sums)), 4),
    }
    rows = []
    for name, split in splits.items():
        variants = [("differential", None), ("differential", 9)]
        for analysis, h in variants if split[1] is donors else [*variants, ("enrichment", None)]:
            found = _false_discoveries(*split, analysis=analysis, n_permutations=h, normalize="tmm")
            variant = "BC" if analysis == "enrichment" else f"GZ, h = {h or 1}"
            rows.append({"split": name, "analysis": f"{analysis} ({variant})", **found})
    method = (
        f"{SPLITS} random splits of the wild-type replicates of `yeast_snf2` (less those that its authors exclude) and "
        "of the unstimulated CD14 monocytes of `kang_ifnb`, with TMM at 5% FDR. Every discovery is false, so the share "
        "of splits with any is the FDR; at 5% its standard error is 2 points."
    )
    yield Table("Clipper on real data with no true difference", method, rows)

    rows = []
    for name, depths in {"yeast, 3v3": (1 / 3,), halves: (0.8, 2 / 3, 1 / 3)}.items():
        for depth, normalize in product(depths, ("tmm", "total")):
            found = _false_discoveries(*splits[name], depth, normalize=normalize)
            rows.append({"split": name, "depth of one side": f"{depth:.0%}", "normalize": normalize, **found})
    method = "The same splits with one side's counts thinned at random; differential analysis at 5% FDR."
    yield Table("Clipper when the conditions differ only in depth", method, rows)


def _seeds(yeast: Any, monocytes: Any) -> Table:
    place = yeast.obs.groupby("condition", observed=True).cumcount().to_numpy()
    comparisons = {f"yeast snf2, {m}v{m}": (yeast[place < m].copy(), {"group": "Snf2"}) for m in (3, 20)}
    few = comparisons["yeast snf2, 3v3"][0]
    comparisons["yeast snf2, 3v3, mean count over 50"] = (few, {"group": "Snf2", "mask_var": few.X.mean(axis=0) > 50})
    comparisons["stimulated monocytes, as cells"] = (monocytes, {"group": "stim"})
    comparisons["stimulated monocytes, 8v8 donors"] = (monocytes, {"group": "stim", "sample_key": "donor"})
    airway = load("airway")
    airway.obs["condition"] = airway.obs["dex"]
    comparisons["airway, 4v4"] = (airway, {"group": "treated"})
    comparisons["airway, 4 pairs"] = (airway, {"group": "treated", "sample_key": "celltype", "paired": True})
    rows = []
    for (name, (adata, options)), h in product(comparisons.items(), (1, 9, 50)):
        if h == 50 and adata.n_obs <= 8:
            continue
        runs = []
        for seed in range(SEEDS):
            cw.tl.clipper(adata, "condition", n_permutations=h, rng=seed, **options)
            runs.append(adata.uns["clipper"]["results"]["discovery"].to_numpy())
        sizes, used = np.sum(runs, axis=1), adata.uns["clipper"]["n_permutations"]
        overlaps = [(a & b).sum() / (a | b).sum() if (a | b).any() else 1.0 for a, b in combinations(runs, 2)]
        rows.append({"comparison": name, "permutations": used, "median discoveries": f"{np.median(sizes):,.0f}"})
        rows[-1] |= {"range": f"{sizes.min():,} to {sizes.max():,}", "under every seed": f"{np.all(runs, 0).sum():,}"}
        rows[-1] |= {"overlap": f"{np.mean(overlaps):.2f}"}
    method = (
        f"`tl.clipper` against the untreated condition at 5% FDR, under {SEEDS} seeds. Overlap is the mean "
        "Jaccard index of two seeds' discoveries. At 3v3, 9 permutations are all there are; with 4 pairs, 7."
    )
    return Table("How Clipper's discoveries move with the seed", method, rows, "file")
