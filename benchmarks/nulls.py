"""Real samples among which nothing is known to differ, of every kind of count."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from countwise._core.arrays import Ints

from .harness import load

#: A data set, the query that picks its rows, and the columns by which rows are summed.
SOURCES: dict[str, tuple[str, str | None, list[str]]] = {
    "droplet": ("pbmc3k", "cell_type == 'Naive CD4 T'", []),
    "droplet, all types": ("kang_ifnb", "condition == 'ctrl'", []),
    "plate": ("mix_5lines", "demuxlet_call == 'SNG'", []),
    "antibody": ("citeseq_adt", None, []),
    "ATAC": ("scatac_gm_h1", None, []),
    "bulk, human": ("pickrell", None, []),
    "bulk, yeast": ("yeast_snf2", "condition == 'WT' and not bad_replicate", []),
    "bulk, mouse": ("bottomly", "strain == 'DBA/2J'", []),
    "pseudobulk, heart": ("heart_pseudobulk", "cell_type == 'Fib'", []),
    "pseudobulk, blood": ("kang_ifnb", "condition == 'ctrl' and cell_type == 'CD14 Mono'", ["donor"]),
    "microbiome, gut": ("crc_wirbel", "group == 'CTR'", []),
    "microbiome, throat": ("throat_smokers", None, []),
    "microbiome, gums": ("hmp_gingival", None, []),
    "microbiome, plaque": ("hmp_plaque", "site == 'supragingival'", []),
    "microbiome, vagina": ("ravel_bv", None, []),
    "screen": ("papalexi", "target == 'non-targeting'", []),
    "cell types": ("covid_composition", None, []),
}
#: The kinds whose data set has a tree.
TREES = {"microbiome, gums": "hmp_gingival/hmp_gingival.nwk", "microbiome, throat": "throat_smokers/throat_smokers.nwk"}


@cache
def null_table(kind: str, most_features: int | None = None) -> pd.DataFrame:
    """Return dense counts of the features that have 20 or more, or of a random ``most_features`` of those."""
    name, query, summed_by = SOURCES[kind]
    adata = load(name)
    adata = adata if query is None else adata[adata.obs.eval(query).to_numpy(bool)]
    counts = adata.to_df().astype(np.int64)
    if summed_by:
        counts = counts.groupby([adata.obs[key].to_numpy() for key in summed_by]).sum()
    features = np.random.default_rng(0).permutation(np.flatnonzero(counts.sum(axis=0) >= 20))[:most_features]
    counts = counts.iloc[:, np.sort(features)]
    return counts[counts.any(axis=1)]


@cache
def null_counts(kind: str, most_features: int | None = None) -> Ints:
    """Return :func:`null_table` without its names."""
    return np.ascontiguousarray(null_table(kind, most_features))


def describe(kind: str) -> str:
    """Name a kind of count with its data set."""
    return f"{kind} (`{SOURCES[kind][0]}`)"
