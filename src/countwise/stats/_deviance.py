"""Sums of the Dirichlet-multinomial contrast over samples, features and blocks of both."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._core.arrays import Bools, Floats, Indices, Ints, frozen
from .._core.block import Block
from .._core.checks import check_fits
from .._core.jit import kernel
from .._core.labels import Labels
from .._core.matrix import Matrix
from ._dm.model import DMFit, prepare
from ._dm.transforms import Contrast


@dataclass(frozen=True)
class Deviance:
    """Twice the summed contrast of each sample and feature, which features have counts, and a table of blocks."""

    by_sample: Floats
    by_feature: Floats
    seen: Bools
    blocks: pd.DataFrame


def deviance(
    counts: Matrix,
    fit: DMFit,
    batch: Labels | None = None,
    groups: Labels | None = None,
    feature_groups: Labels | None = None,
) -> Deviance:
    """Sum the contrasts in one pass. An axis with no labels is the one group ``"all"``."""
    _, pi, codes = prepare(fit, counts, batch, "dm_deviance")
    rows, columns = (
        Labels(np.zeros(size, np.int64), ["all"], "") if labels is None else labels
        for labels, size in zip((groups, feature_groups), counts.shape, strict=True)
    )
    # The spare last place on each axis takes the code -1.
    shape = (len(rows.names) + 1, len(columns.names) + 1, 3)
    what = f"A table of {shape[0] - 1:,} x {shape[1] - 1:,} blocks"
    check_fits(24.0 * shape[0] * shape[1] * (counts.n_jobs + 3), what, "Use coarser groups.")
    add = partial(_add_block, Contrast(fit.alpha0, pi, root=False), columns.codes)
    (features, blocks), samples = counts.scan(partial(_empty_sums, counts.shape[1], shape), add, rows.codes, *codes)
    signed, unsigned, n_counts = blocks[:-1, :-1].reshape(-1, 3).T
    row_codes, column_codes = np.divmod(np.arange(len(signed)), len(columns.names))
    table = {
        "group": pd.Categorical.from_codes(row_codes, pd.Index(rows.names, dtype=object)),
        "var_group": pd.Categorical.from_codes(column_codes, pd.Index(columns.names, dtype=object)),
        "deviance": 2 * signed,
        "unsigned_deviance": 2 * unsigned,
        "n_counts": n_counts.astype(np.int64),
        "n_samples": rows.sizes[row_codes],
        "n_features": columns.sizes[column_codes],
    }
    return Deviance(2 * np.concatenate(samples), 2 * features[:, 0], features[:, 1] > 0, pd.DataFrame(table))


def most_deviant(result: Deviance, n_top: int) -> Bools:
    """Mark the ``n_top`` features of largest deviance, among those with counts. Ties go to the earlier feature."""
    candidates = np.flatnonzero(result.seen)
    # In single precision, features with the same counts tie whatever the order in which blocks were summed.
    order = np.argsort(-result.by_feature[candidates].astype(np.float32), kind="stable")
    chosen = np.zeros(len(result.seen), bool)
    chosen[candidates[order[:n_top]]] = True
    return chosen


def _empty_sums(n_features: int, shape: tuple[int, int, int]) -> tuple[Floats, Floats]:
    return np.zeros((n_features, 2)), np.zeros(shape)


def _add_block(
    contrast: Contrast, column_codes: Ints, sums: tuple[Floats, Floats], block: Block, row_codes: Ints, *batch: Ints
) -> Floats:
    values, samples = np.empty(len(block.data)), np.empty(block.n_rows)
    contrast.fill(block, values, *batch)
    _add_contrasts(*block.arrays, values, frozen(row_codes), frozen(column_codes), samples, *sums)
    return samples


@kernel
def _add_contrasts(
    indptr: Ints,
    indices: Indices,
    counts: Ints,
    contrasts: Floats,
    row_codes: Ints,
    column_codes: Ints,
    samples: Floats,
    features: Floats,
    blocks: Floats,
) -> None:
    """Sum into ``samples``, ``features`` (contrast, count) and ``blocks`` (contrast, its size, count)."""
    for row in range(len(row_codes)):
        total, cells = 0.0, blocks[row_codes[row]]
        for k in range(indptr[row], indptr[row + 1]):
            j, value = np.uint32(indices[k]), contrasts[k]
            total += value
            features[j, 0] += value
            features[j, 1] += counts[k]
            group = column_codes[j]
            cells[group, 0] += value
            cells[group, 1] += abs(value)
            cells[group, 2] += counts[k]
        samples[row] = total
