"""What an anchor's targets say: the most abundant, their entropy, and how far apart the top two are."""

from __future__ import annotations

import math

import numpy as np

from ..._core.arrays import Array, Floats, Ints
from ..._core.numerics.jit import kernel
from .distances import distances


def describe_targets(starts: Ints, totals: Floats, targets: Array, of_target: Ints, n_top: int) -> dict[str, Array]:
    """Return columns with a row for each anchor, whose pairs begin at ``starts``. Sequences are letters.

    Pair k has ``totals[k]`` counts and the target ``targets[of_target[k]]``. Of equal totals the earlier ranks
    higher. A missing target is empty, and has no distance.
    """
    top = np.full((len(starts) - 1, max(n_top, 2)), -1, np.int64)
    entropy = np.empty(len(top))
    _rank_targets(starts, totals, top, entropy)
    letters = []
    for pairs in top.T:
        letters.append(np.take(targets, of_target[pairs], axis=0))
        letters[-1][pairs < 0] = 0

    columns: dict[str, Array] = {"target_entropy": entropy}
    for rank in range(n_top):
        columns[f"target_{rank + 1}"] = letters[rank]
        columns[f"count_{rank + 1}"] = np.where(top[:, rank] < 0, 0, totals[top[:, rank]]).astype(np.int64)
    for name, distance in zip(("hamming", "levenshtein"), distances(letters[0], letters[1]), strict=True):
        columns[f"{name}_distance"] = np.where(top[:, 1] < 0, np.nan, distance)
    return columns


@kernel
def _rank_targets(starts: Ints, totals: Floats, top: Ints, entropy: Floats) -> None:
    """Insert each anchor's pairs with counts into its row of ``top``, and find their entropy in bits."""
    n_top = top.shape[1]
    for anchor in range(len(entropy)):
        depth = 0.0
        for pair in range(starts[anchor], starts[anchor + 1]):
            depth += totals[pair]
        entropy[anchor] = 0.0
        for pair in range(starts[anchor], starts[anchor + 1]):
            if totals[pair] == 0.0:
                continue
            entropy[anchor] += totals[pair] / depth * math.log2(depth / totals[pair])
            rank = n_top
            while rank > 0 and (top[anchor, rank - 1] < 0 or totals[top[anchor, rank - 1]] < totals[pair]):
                if rank < n_top:
                    top[anchor, rank] = top[anchor, rank - 1]
                rank -= 1
            if rank < n_top:
                top[anchor, rank] = pair
