"""The arguments that every V test shares: which null is used, and what it may cost."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..._core.arrays import Seed
from ..._core.checks import check_choice, check_integer
from ..._core.design.choices import VTestMethod
from ..._core.numerics.random import State, branch, draw_seed
from .cost import OPERATIONS_AN_HOUR
from .mixture import log_upper_tail
from .spread import Spread

RESAMPLED = ("permutation", "bootstrap")
#: The paper's advice on when the chi-square mixture is accurate.
MIN_BLOCKS = 50
#: By Edgeworth's expansion, this much skewness turns a level of 0.05 into 0.053, and 0.01 into 0.012.
MAX_EXTRA_SKEWNESS = 0.1
#: Below this share of the mixture's variance, fewer than ten blocks matter and the mixture wastes power.
MIN_VARIANCE_SHARE = 0.9
#: A bound on the exact p-value below which the default number of permutations could add nothing.
DECISIVE = 1e-3
#: Work past this is announced, since a table of the same size with more features may take a moment.
SLOW_OPERATIONS = 1e10

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Options:
    """Checked arguments."""

    method: VTestMethod
    n_perms: int
    unbiased: bool
    max_hours: float
    seed: State

    @classmethod
    def of(cls, method: VTestMethod, n_perms: int, unbiased: bool, max_hours: float, rng: Seed) -> Options:
        """Check the user's arguments."""
        check_choice("method", method, VTestMethod)
        if not isinstance(unbiased, bool | np.bool_):
            raise ValueError(f"unbiased must be True or False, not {unbiased!r}.")
        hours = check_positive("max_hours", max_hours, finite=False)
        return cls(method, check_integer("n_perms", n_perms), bool(unbiased), hours, draw_seed(rng))

    @property
    def min_samples(self) -> int:
        """The fewest samples for which the null is defined."""
        return 4 if self.method in ("chi2", "normal") else 2

    def check_samples(self, n: int) -> None:
        """Refuse too few samples."""
        if n < 2:
            raise ValueError(f"The V test compares pairs of samples (rows), but there is only {n}.")
        if n < self.min_samples:
            raise ValueError(
                f"method={self.method!r} needs at least 4 samples (rows), but there are {n}. Use method='permutation'."
            )

    def stream(self, group: int) -> State:
        """Return the random stream of a group."""
        return np.uint64(branch(self.seed, group))

    def surely_resamples(self, n: int, n_blocks: int) -> bool:
        """Say whether the shape alone calls for resampling."""
        return self.method in RESAMPLED or (self.method == "auto" and (n < 4 or n_blocks < MIN_BLOCKS))

    def resolve(self, spread: Spread) -> VTestMethod:
        """Return the null to use."""
        if self.method != "auto":
            return self.method
        if self.surely_resamples(spread.n, spread.n_blocks) or spread.variance < 1e-100 * spread.limit_variance:
            return "permutation"
        even = spread.variance >= MIN_VARIANCE_SHARE * spread.limit_variance
        if even and spread.extra_skewness <= MAX_EXTRA_SKEWNESS:
            return "chi2"
        # Cantelli's inequality bounds the exact permutation p-value, whatever the shape of its distribution.
        bound = spread.variance / (spread.variance + max(spread.total - spread.mean, 0.0) ** 2)
        if bound <= DECISIVE and log_upper_tail(spread.total, spread.weights, spread.degrees) <= np.log(DECISIVE):
            return "chi2"
        return "permutation"

    def afford(self, operations: float, cure: str) -> None:
        """Refuse more work than is allowed, and announce any that is slow."""
        hours = operations / OPERATIONS_AN_HOUR
        work = f"This V test needs {operations:.1e} operations, which at 1e9 a second is"
        if hours > self.max_hours:
            raise ValueError(
                f"{work} {hours:,.3g} hours of processor time, more than max_hours={self.max_hours:g}. {cure}"
            )
        if operations > SLOW_OPERATIONS:
            duration = f"{hours * 3600:.0f} seconds" if hours * 60 < 2 else f"{hours * 60:,.0f} minutes"
            logger.warning("%s %s of processor time. %s", work, duration, cure)


def check_positive(name: str, value: Any, *, finite: bool = True) -> float:
    """Require a number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0 or (finite and value == np.inf):
        raise ValueError(f"{name} must be a {'finite ' if finite else ''}number above 0, not {value!r}.")
    return float(value)
