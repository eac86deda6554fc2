"""A multiple-testing correction over more p-values than are held at once."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .pvalues import Correction

_TERMS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Adjustment:
    """Gives any of a family's p-values what :func:`.pvalues.adjust` gives it among all of them."""

    correction: Correction
    n_tests: int
    #: The sorted p-values that can be adjusted to less than 1, and then 1.
    small: Floats
    adjusted: Floats

    @classmethod
    def of(cls, pieces: Iterable[Floats], n_tests: int, correction: Correction) -> Adjustment:
        """Go once through the ``n_tests`` p-values, and keep only the small ones."""
        if correction == "bonferroni":
            return cls(correction, n_tests, np.ones(1), np.ones(1))
        penalty = _harmonic_number(n_tests) if correction == "by" else 1.0
        small = np.concatenate([*(piece[piece * penalty < 1] for piece in pieces), [1.0]])
        small.sort()
        adjusted = np.arange(1.0, len(small) + 1)
        np.divide(n_tests * penalty, adjusted, out=adjusted)
        adjusted *= small
        adjusted[-1] = 1.0
        np.minimum.accumulate(adjusted[::-1], out=adjusted[::-1])
        return cls(correction, n_tests, small, adjusted)

    def __call__(self, pvalues: Floats) -> Floats:
        if self.correction == "bonferroni":
            return np.minimum(pvalues * self.n_tests, 1.0)
        return self.adjusted[np.searchsorted(self.small, pvalues)]


def _harmonic_number(n: int) -> float:
    starts = range(1, n + 1, _TERMS_AT_ONCE)
    return sum(float((1 / np.arange(start, min(start + _TERMS_AT_ONCE, n + 1))).sum()) for start in starts)
