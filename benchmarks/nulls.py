"""Real samples among which nothing is known to differ, of every kind of count."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from countwise._core.arrays import Bools, Ints
from countwise._core.design.sets import read_sets

from .harness import data_file, load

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
HALLMARK, HALLMARK_KIND = "hallmark/h.all.v7.0.symbols.gmt", "`hallmark` sets (`pickrell`)"
#: Genes in no set that are kept for the library sizes.
N_OTHER_GENES = 2000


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


@cache
def hallmark_counts() -> tuple[Ints, Bools]:
    """Return `pickrell`'s counts of the sets' expressed genes and of some others, and each set's members among them."""
    adata = load("pickrell")
    counts = adata.to_df().to_numpy(np.int64)
    members = read_sets(data_file(HALLMARK), pd.Index(adata.var["symbol"].astype(object))).members.toarray() > 0
    is_expressed, in_a_set = np.median(counts, axis=0) >= 10, members.any(axis=0)
    others = np.random.default_rng(0).permutation(np.flatnonzero(is_expressed & ~in_a_set))[:N_OTHER_GENES]
    kept = np.union1d(np.flatnonzero(is_expressed & in_a_set), others)
    return np.ascontiguousarray(counts[:, kept]), members[:, kept]


def hallmark_sets() -> pd.DataFrame:
    """Return the sets as a table of their own numbers and those of their members in :func:`hallmark_counts`."""
    return pd.DataFrame(np.argwhere(hallmark_counts()[1]), columns=["source", "target"])


def describe(kind: str) -> str:
    """Name a kind of count with its data set."""
    return f"{kind} (`{SOURCES[kind][0]}`)" if kind in SOURCES else kind
