"""``tl.dm_regression``: real labels, and planted changes in real null samples beside its peers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

import countwise as cw
from countwise._core.arrays import Floats

from ..harness import Table, Verdict, data_file, load
from ..nulls import describe, null_counts
from ..peers import Problem, regression_peers, remembered
from ..planted import FDR, Planted, plant, rates

SIZES = {
    "bulk, human": [(3, 3), (10, 10), (30, 30), (5, 40)],
    "bulk, mouse": [(3, 3), (5, 5)],
    "bulk, yeast": [(3, 3), (8, 8), (5, 37)],
    "pseudobulk, blood": [(3, 3), (4, 4)],
    "pseudobulk, heart": [(3, 3), (10, 10)],
    "microbiome, gut": [(3, 3), (10, 10), (50, 50), (5, 40)],
    "microbiome, throat": [(3, 3), (20, 20), (30, 30), (5, 40)],
    "microbiome, gums": [(10, 10), (35, 35)],
    "cell types": [(3, 3), (10, 10), (50, 50), (5, 40)],
}
CHANGES = {"both ways": {}, "with a batch": {"batch": True}, "one way": {"one_way": True}}
N_FEATURES = 1000
OURS, SLOW_PEER = "dm_regression", "PyDESeq2"
#: The draws that the slow peer gets, and the multiple of the peers' draws from which our error rate is taken.
N_SLOW, MORE_DRAWS = 2, 5
MOST_FDP = 0.10


def ours(problem: Problem) -> Floats:
    return cw.stats.dm_regression(problem.counts, problem.design).results["pvalue_adj"].to_numpy()


def family(kind: str) -> str:
    return "microbiome" if "microbiome" in kind else kind if kind == "cell types" else "RNA"


def settings() -> Iterator[tuple[str, tuple[int, int], str, list[Planted]]]:
    """Yield each setting with its draws; the fewer the features, the more of them."""
    for kind, all_sizes in SIZES.items():
        counts = null_counts(kind, N_FEATURES)
        n_draws = 10 if counts.shape[1] >= N_FEATURES else 20 if counts.shape[1] > 100 else 60
        folds = (2.0, 8.0) if family(kind) == "microbiome" else (2.0, 4.0)
        for sizes in all_sizes:
            for changes, options in CHANGES.items():
                draws = [plant(counts, sizes, seed, folds, **options) for seed in range(MORE_DRAWS * n_draws)]
                yield kind, sizes, changes, draws


def peers_for(kind: str) -> list[str]:
    return [peer for peer in regression_peers() if peer != "LinDA" or family(kind) != "RNA"]


def measure() -> pd.DataFrame:
    """Return a row for each setting and test, with our power on the very draws that the test got."""
    rows = []
    for kind, sizes, changes, draws in settings():
        setting = {"family": family(kind), "counts": describe(kind), "groups": "{} v {}".format(*sizes)}
        setting["changes"] = changes
        own = [ours(draw.problem) for draw in draws]
        rows.append({**setting, "test": OURS, **dict(zip(("fdp", "power"), rates(draws, own), strict=True))})
        for peer in peers_for(kind):
            shared = draws[: N_SLOW if peer == SLOW_PEER else len(draws) // MORE_DRAWS]
            fdp, power = rates(shared, remembered(peer, [draw.problem for draw in shared]))
            own_fdp, own_power = rates(shared, own[: len(shared)])
            rows.append({**setting, "test": peer, "fdp": fdp, "power": power, "own_fdp": own_fdp, "own": own_power})
    return pd.DataFrame(rows)


def _beside(name: str, peer: str, part: pd.DataFrame, least: float | None = None) -> dict[str, Any]:
    """Summarise a peer's settings, with our figures on the same draws."""
    row = {
        "counts": name,
        "peer": peer,
        "its mean false-discovery proportion": part["fdp"].mean(),
        "ours": part["own_fdp"].mean(),
        f"its settings over {MOST_FDP:.2f}": f"{(part['fdp'] > MOST_FDP).sum()} of {len(part)}",
        "its mean power": part["power"].mean(),
        "our mean power": part["own"].mean(),
    }
    if least is not None:
        is_met = row["our mean power"] >= least * row["its mean power"] and row["ours"] <= MOST_FDP
        row["target"] = Verdict(is_met, f"{least:.0%} of its power")
    return row


def planted() -> Iterator[Table]:
    results, keys = measure(), ["counts", "groups", "changes"]
    peers = results[results["test"] != OURS]
    rows = [_beside(name, peer, part) for (name, peer), part in peers.groupby(["family", "test"], sort=False)]
    # Two draws say too little about a setting's error rate, so the slow peer is judged on its mean alone.
    valid = peers[(peers["fdp"] <= MOST_FDP) & (peers["test"] != SLOW_PEER)]
    for name, part in valid.loc[valid.groupby(keys, sort=False)["power"].idxmax()].groupby("family", sort=False):
        least = 0.95 if name == "RNA" else None
        rows.append(_beside(name, f"the best in each setting that keeps {MOST_FDP:.2f}", part, least))
    for changes, part in valid.query("test == 'LinDA' and family == 'microbiome'").groupby("changes", sort=False):
        rows.append(_beside(f"microbiome, {changes}", f"LinDA, where it keeps {MOST_FDP:.2f}", part, 0.9))
    method = (
        f"Random groups of real null samples, on at most {N_FEATURES:,} features. A tenth of the features are thinned "
        "2 to 4 times (microbiomes: 2 to 8) in one group or the other. The batch holds two thirds of one group and a "
        "third of the other, and changes 30% of the features likewise. One way, 35% are thinned in the same group. "
        f"Peers get 10 draws per setting (20 on microbiomes, 60 on cell types; {SLOW_PEER} {N_SLOW}), and our figures "
        "here are on the same draws. Discoveries are at 5% FDR."
    )
    yield Table("Planted changes: power beside the peers", method, rows)

    rows = []
    for setting, part in results[results["test"] != SLOW_PEER].groupby(keys, sort=False):
        figures = {row.test: f"{row.fdp:.2f} / {row.power:.2f}" for row in part.itertuples()}
        rows.append(dict(zip(keys, setting, strict=True)) | figures)
    method = f"Mean false-discovery proportion / power. `{OURS}` gets {MORE_DRAWS} times the peers' draws."
    yield Table("Planted changes in each setting", method, rows, "file")


def fitted(adata: ad.AnnData, design: str, **options: Any) -> pd.DataFrame:
    """Return the results from the strongest down, beside the features' annotations."""
    cw.tl.dm_regression(adata, design, **options)
    results = adata.uns["dm_regression"]["results"]
    results = results if "tree" in options else results.join(adata.var.reset_index(drop=True))
    return results.sort_values("neg_log10_pvalue", ascending=False, kind="stable", ignore_index=True)


def n_found(results: pd.DataFrame) -> int:
    return int((results["pvalue_adj"] <= FDR).sum())


def real_labels() -> Iterator[tuple[str, str, int, str]]:
    """Yield the data, the design, the discoveries and what they are."""
    design = "~ celltype + dex"
    yield "`airway`", design, n_found(fitted(load("airway"), design)), ""

    design, kang = "~ donor + condition", load("kang_ifnb")
    naive = fitted(kang[kang.obs["cell_type"] == "CD4 Naive T"].copy(), design, sample_key="donor")
    yield (
        "`kang_ifnb`, naive T cells",
        design,
        n_found(naive),
        f"ISG15 has rank {naive['feature'].eq('ISG15').idxmax() + 1}",
    )

    sexes = fitted(load("pickrell"), "~ sex")
    leading = ((sexes["chrom"].astype(str) == "Y") | (sexes["symbol"] == "XIST"))[:12]
    yield "`pickrell`", "~ sex", n_found(sexes), f"{leading.sum()} of the first 12 are XIST or on Y"

    cancer = fitted(load("crc_wirbel"), "~ study + group")
    genera = ("Fusobacterium", "Parvimonas", "Peptostreptococcus", "Porphyromonas")
    ranks = ", ".join(f"{genus} {cancer['genus'].eq(genus).idxmax() + 1}" for genus in genera)
    yield "`crc_wirbel`", "~ study + group", n_found(cancer), f"ranks: {ranks}"

    plaque = fitted(load("hmp_plaque"), "~ subject + site")
    aerobes = plaque[(plaque["pvalue_adj"] <= FDR) & plaque["metabolism"].astype(str).str.lower().str.startswith("aer")]
    note = f"of {plaque['tested'].sum()} taxa with 20 counts; {(aerobes['log2_fold_change'] > 0).sum()} of the "
    yield "`hmp_plaque`", "~ subject + site", n_found(plaque), f"{note}{len(aerobes)} aerobes are higher above the gum"

    design, exons = "~ library_type + condition", load("pasilla_exons")
    cw.tl.dm_regression(exons, design, table_key="gene")
    yield "`pasilla_exons`, by gene", design, n_found(exons.uns["dm_regression"]["tables"]), ""

    haber = load("haber_composition")
    for infection in ("Salm", "H.poly.Day10"):
        cw.tl.composition_test(haber, None, "~ condition", contrast=("condition", infection, "Control"))
        types = haber.uns["composition_test"]["results"]
        best = types.loc[types["pvalue"].idxmin()]
        note = "{feature} leads: log2 fold change {log2_fold_change:.1f}, adjusted p {pvalue_adj:.3f}".format(**best)
        yield f"`haber_composition`, {infection}", "~ condition", n_found(types), note

    sites, tree = load("moving_pictures"), cw.io.read_newick(data_file("moving_pictures/tree.nwk"))
    sites.obs["gut"] = sites.obs["body-site"] == "gut"
    clades = fitted(sites, "~ subject + gut", tree=tree, taxonomy_key="Taxon")
    raised = clades.query("pvalue_adj <= @FDR and log2_fold_change > 0 and n_leaves > 1")["taxon"].astype(str)
    named = ", ".join(raised[raised.str.match("[fg]__")].unique()[:4])
    yield "`moving_pictures`, branches", "~ subject + gut", n_found(clades), f"raised in the gut: {named}"


def time_course() -> Table:
    """Compare two times of the wild type inside the design of all twelve groups."""
    adata = load("fission")
    adata = adata[:, adata.X.sum(axis=0) >= 20].copy()
    groups = adata.obs["strain"].astype(str) + adata.obs["minute"].astype(str)
    rows = []
    for minute in (15, 30, 60, 120, 180):
        tested = groups == f"wt{minute}"
        nuisance = pd.get_dummies(groups).drop(columns=["wt0", f"wt{minute}"]).to_numpy()
        problem = Problem(np.asarray(adata.X, np.int64), tested.to_numpy(), nuisance)
        own = ours(problem) <= FDR
        row: dict[str, Any] = {"minutes against 0": minute, OURS: int(own.sum())}
        if "edgeR QL" in regression_peers():
            theirs = remembered("edgeR QL", [problem])[0] <= FDR
            compared = ~nuisance.any(axis=1)
            alone = remembered("edgeR QL", [Problem(problem.counts[compared], problem.treated[compared])])[0] <= FDR
            row |= {"edgeR QL": int(theirs.sum()), "both": int((own & theirs).sum())}
            row["edgeR QL on the six samples alone"] = int(alone.sum())
            row["target"] = Verdict(own.sum() >= 0.9 * theirs.sum(), "90% as many")
        rows.append(row)
    method = "`fission`, wild type, within the design of two strains at six times. Discoveries at 5% FDR."
    return Table("Two times of a time course", method, rows)


def known_taxa() -> Table:
    studies = {
        "hmp_gingival": (("site", "supragingival_plaque", "subgingival_plaque"), "aerobic", "anaerobic"),
        "ravel_bv": (("condition", "bacterial_vaginosis", "healthy"), "bv-associated", "hv-associated"),
    }
    rows = []
    for name, (contrast, raised, lowered) in studies.items():
        adata = load(name)
        found = fitted(adata, f"~ {contrast[0]}", contrast=contrast).query("tested")
        for kind, sign in ((raised, 1), (lowered, -1)):
            taxa = found[found["taxon_annotation"] == kind]
            signs = np.sign(taxa["log2_fold_change"][taxa["pvalue_adj"] <= FDR])
            rows.append(
                {
                    "data": f"`{name}`",
                    "reference": adata.uns["dm_regression"]["comparisons"]["reference"].item(),
                    "taxa": kind,
                    "expected higher in": contrast[1 if sign > 0 else 2].replace("_", " "),
                    "tested": len(taxa),
                    "found, right way": int((signs == sign).sum()),
                    "found, wrong way": int((signs == -sign).sum()),
                }
            )
    return Table("Taxa with a known direction", "Discoveries at 5% FDR; the annotations are the sources'.", rows)


def tables() -> Iterator[Table]:
    rows = [
        {"data": data, "design": f"`{design}`", "discoveries": f"{found:,}", "": note}
        for data, design, found, note in real_labels()
    ]
    yield Table("Real labels", "Discoveries at 5% FDR, with every other option at its default.", rows)
    yield time_course()
    yield known_taxa()
    yield from planted()
