"""Nest features by their ranks, and name clades."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arrays import Array, Ints
from ..._core.design.labels import without_dictionary

_UNKNOWN = re.compile(r"(\w{0,3}__)?(unassigned|unclassified|unknown|none|nan|na|n/a)?", re.IGNORECASE)
#: mothur appends each rank's bootstrap confidence, as in ``Bacteria(100)``.
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
#: A support value, several as in IQ-TREE's ``95.2/100``, or one before a taxon as in GTDB's ``100:g__Name``.
_SUPPORT = re.compile(rf"^{_NUMBER}(/{_NUMBER})*(:|$)")


def nest(taxonomy: Any) -> tuple[Ints, Array, Ints]:
    """Return the parent, name and rank of each node: the root, the taxa, then the features."""
    if not isinstance(taxonomy, pd.DataFrame | pd.Series):
        raise TypeError(
            "A taxonomy is a DataFrame with a column for each rank, or a Series of lineages, indexed by feature; "
            f"got {type(taxonomy).__name__}."
        )
    ranks = _ranks(pd.DataFrame(taxonomy))
    parents = [np.array([-1])]
    names = [np.array([""], object)]
    levels = [np.array([0])]
    home = np.zeros(len(taxonomy), np.int64)
    n_nodes = 1
    for level, (codes, taxa) in enumerate(ranks, start=1):
        known = np.flatnonzero(codes >= 0)
        # A name is only unique under its parent: many families have an "uncultured" genus.
        pairs, inverse = np.unique(home[known] * len(taxa) + codes[known], return_inverse=True)
        parents.append(pairs // len(taxa))
        names.append(taxa[pairs % len(taxa)])
        levels.append(np.full(len(pairs), level))
        home[known] = n_nodes + inverse
        n_nodes += len(pairs)
    if n_nodes == 1:
        raise ValueError("The taxonomy names no taxon: every value is missing or unassigned.")
    features = np.array([str(name) for name in taxonomy.index], object)
    taxon_levels = np.concatenate(levels)
    return (
        np.concatenate([*parents, home]),
        np.concatenate([*names, features]),
        np.r_[taxon_levels, taxon_levels[home] + 1],
    )


def _ranks(table: pd.DataFrame) -> list[tuple[Ints, Array]]:
    """Return, for each rank, the features' codes (-1 where unknown) and the names that they stand for."""
    columns = [pd.factorize(without_dictionary(column)) for _, column in table.items()]
    if len(columns) != 1:
        return [_encode(codes, [str(name) for name in distinct]) for codes, distinct in columns]
    codes, distinct = columns[0]
    separator = ";" if any(";" in str(lineage) for lineage in distinct) else "|"
    lineages = [str(lineage).split(separator) for lineage in distinct]
    return [
        _encode(codes, [lineage[rank] if rank < len(lineage) else "" for lineage in lineages])
        for rank in range(max(map(len, lineages), default=0))
    ]


def _encode(codes: Ints, spellings: list[str]) -> tuple[Ints, Array]:
    cleaned = [_CONFIDENCE.sub("", spelling.strip()) for spelling in spellings]
    merged, taxa = pd.factorize(np.array([None if _UNKNOWN.fullmatch(name) else name for name in cleaned], object))
    return np.append(merged, -1)[codes], np.asarray(taxa, object)


def without_support(labels: Array) -> Array:
    """Reduce the labels of internal nodes to the taxa that they name; a bare support value names none."""
    codes, distinct = pd.factorize(labels)
    return np.array([_SUPPORT.sub("", label) for label in distinct], object)[codes]
