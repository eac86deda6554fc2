"""Which variant of Clipper a comparison uses, and the relabellings of its replicates."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from itertools import combinations, repeat
from typing import Literal

import numpy as np

from ..._core.arrays import Bools, Seed
from ..._core.checks import check_allocation, check_choice, check_fraction, check_integer
from ..._core.design.choices import ClipperAnalysis, ClipperProcedure, ClipperScore, Normalization
from ..._core.design.comparisons import UntestableError

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Variant:
    """A procedure and a score, with the number of relabellings (the paper's h; 0 unless the procedure is GZ)."""

    procedure: ClipperProcedure
    score: ClipperScore
    n_permutations: int


@dataclass(frozen=True)
class Options:
    """The user's choices, checked as far as they can be without the data."""

    analysis: ClipperAnalysis
    fdr: float
    normalize: Normalization
    procedure: ClipperProcedure | None
    score: ClipperScore | None
    n_permutations: int | None

    def __post_init__(self) -> None:
        check_choice("analysis", self.analysis, ClipperAnalysis)
        check_fraction("fdr", self.fdr)
        check_choice("normalize", self.normalize, Normalization)
        check_choice("procedure", self.procedure, Literal[ClipperProcedure, None])
        check_choice("score", self.score, Literal[ClipperScore, None])
        if self.n_permutations is not None:
            check_integer("n_permutations", self.n_permutations)
        if self.procedure in ("bc", "abh") and self.analysis == "differential":
            raise ValueError(
                f"procedure={self.procedure!r} is for enrichment analysis only: it takes negative differences "
                "for noise. Use procedure='gz', or analysis='enrichment'."
            )
        if self.procedure in ("bc", "abh") and self.n_permutations is not None:
            raise ValueError(
                f"procedure={self.procedure!r} permutes nothing. Leave out n_permutations, or use procedure='gz'."
            )

    def variant(self, m: int, n: int, n_pairs: int) -> Variant:
        """Fill in the paper's defaults for ``m`` experimental and ``n`` background replicates."""
        if self.analysis == "differential" and m == n == 1:
            raise UntestableError(
                "Differential analysis needs at least 3 replicates in all, and this is 1 against 1: swapping the "
                "two gives the same difference. Add a replicate, or test one direction with analysis='enrichment'."
            )
        symmetric = self.analysis == "enrichment" and m == n and self.n_permutations is None
        procedure = self.procedure or ("bc" if symmetric else "gz")
        if procedure != "gz":
            if m != n:
                raise UntestableError(
                    f"procedure={procedure!r} needs equal numbers of replicates, and this is {m:,} against {n:,}. "
                    "Use procedure='gz'."
                )
            return Variant(procedure, self.score or "minus", 0)
        wanted = int(self.n_permutations or 1)
        possible = count_classes(m, n, self.analysis, wanted + 1, n_pairs) - 1
        if possible < wanted:
            logger.warning(
                "%d against %d replicates can be relabelled in only %d ways, so n_permutations=%d uses them all.",
                *(m, n, possible, wanted),
            )
        return Variant("gz", self.score or "max", possible)


def count_classes(m: int, n: int, analysis: ClipperAnalysis, most: int, n_pairs: int = 0) -> int:
    """Count the distinct divisions of the replicates, the true one included, but no further than ``most``."""
    copies = 2 if analysis == "differential" and m == n else 1
    count = 1 << n_pairs
    for k in range(min(m, n) - n_pairs):
        if count >= most * copies:
            break
        count = count * (m + n - 2 * n_pairs - k) // (k + 1)
    return min(count // copies, most)


def draw_relabellings(experimental: Bools, paired: Bools, analysis: ClipperAnalysis, n_splits: int, rng: Seed) -> Bools:
    """Draw distinct divisions other than the true one, uniformly. Each row marks the experimental side of one.

    The k-th ``paired`` replicates of the two conditions only swap with each other; the rest are permuted freely.
    """
    what = f"Drawing {n_splits:,} permutations"
    check_allocation(n_splits * (2.0 * len(experimental) + 200), what, "Lower n_permutations.")
    generator = np.random.default_rng(rng)
    if not paired.any():
        return _draw_freely(experimental, analysis, n_splits, generator)
    firsts = np.flatnonzero(paired & experimental)
    seconds = np.flatnonzero(paired & ~experimental)
    # Where a division and its mirror image are one class, the one that leaves the last pair alone stands for it.
    free = len(firsts) - (analysis == "differential" and 2 * np.count_nonzero(experimental) == len(experimental))
    splits = np.tile(experimental, (n_splits, 1))
    seen = {experimental.tobytes()}
    while (found := len(seen) - 1) < n_splits:
        split = splits[found]
        swaps = generator.random(free) < 0.5
        split[firsts[:free]] = ~swaps
        split[seconds[:free]] = swaps
        split[~paired] = generator.permutation(experimental[~paired])
        seen.add(split.tobytes())
    return splits


def _draw_freely(
    experimental: Bools, analysis: ClipperAnalysis, n_splits: int, generator: np.random.Generator
) -> Bools:
    size = len(experimental)
    m = int(np.count_nonzero(experimental))
    smaller = min(m, size - m)
    # Where a division and its mirror image are one class, the one that leaves out the last replicate stands for it.
    mirrored = analysis == "differential" and m == size - m
    candidates = size - mirrored
    truth = experimental ^ (experimental[-1] if mirrored else m > smaller)
    seen = {np.packbits(truth).tobytes()}

    # Redrawing repeats is quick while most classes are unused; otherwise there are few enough to list.
    if count_classes(m, size - m, analysis, 2 * n_splits + 2) < 2 * n_splits + 2:
        listed = np.array(list(combinations(range(candidates), smaller)))
        draws = iter(generator.permutation(listed))
    else:
        draws = (generator.choice(candidates, smaller, replace=False) for _ in repeat(None))
    splits = np.zeros((n_splits, size), bool)
    while (found := len(seen) - 1) < n_splits:
        splits[found] = False
        splits[found, next(draws)] = True
        seen.add(np.packbits(splits[found]).tobytes())
    return ~splits if m > smaller else splits
