"""Real null samples in which some of the features are changed by thinning."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countwise._core.arrays import Bools, Floats, Ints

from .peers import Problem

FDR = 0.05
CHANGED_SHARE, ONE_WAY_SHARE, BATCH_SHARE = 0.1, 0.35, 0.3


class Planted(NamedTuple):
    """A problem, and which of its features differ between the groups."""

    problem: Problem
    changed: Bools
    #: The true log2 fold change of each feature, in the treated samples against the others.
    log2_change: Floats
    #: Which columns of the real counts were kept.
    features: Bools


def plant(
    counts: Ints,
    sizes: tuple[int, int],
    seed: int,
    folds: tuple[float, float],
    *,
    batch: bool = False,
    one_way: bool = False,
) -> Planted:
    """Draw two groups, and lower each changed feature in one of them by a fold from the range ``folds``.

    With ``one_way``, more features change, and all are lowered in the same group, which alternates with the seed.
    A batch holds two thirds of one group and one third of the other, and changes other random features likewise.
    Features left with fewer than 20 counts are dropped, so that every test sees the same ones.
    """
    rng = np.random.default_rng(seed)
    drawn = counts[rng.permutation(len(counts))[: sum(sizes)]]
    treated, n_features = np.arange(len(drawn)) < sizes[0], counts.shape[1]

    def effect(members: Bools, share: float) -> tuple[Floats, Bools]:
        chosen = rng.permutation(n_features) < max(round(share * n_features), 1)
        in_members = seed % 2 == 0 if one_way else rng.random(n_features) < 0.5
        lowered = chosen & (members[:, None] == in_members)
        return np.where(lowered, np.exp(-rng.uniform(*np.log(folds), n_features)), 1.0), chosen

    kept, changed = effect(treated, ONE_WAY_SHARE if one_way else CHANGED_SHARE)
    log2_change = np.log2(kept[0] / kept[-1])
    in_batch = None
    if batch:
        in_batch = np.concatenate([np.arange(sizes[0]) % 3 < 2, np.arange(sizes[1]) % 3 < 1])
        kept = kept * effect(in_batch, BATCH_SHARE)[0]
    drawn = rng.binomial(drawn, kept)
    covered = drawn.sum(axis=0) >= 20
    return Planted(Problem(drawn[:, covered], treated, in_batch), changed[covered], log2_change[covered], covered)


def rates(draws: Sequence[Planted], adjusted: Sequence[Floats]) -> tuple[float, float]:
    """Return the mean false-discovery proportion and the power of a test's adjusted p-values."""
    found = [pvalues <= FDR for pvalues in adjusted]
    true = np.array([(calls & draw.changed).sum() for calls, draw in zip(found, draws, strict=True)])
    called = np.array([calls.sum() for calls in found])
    n_changed = sum(draw.changed.sum() for draw in draws)
    return float(np.mean((called - true) / np.maximum(called, 1))), float(true.sum() / max(n_changed, 1))
