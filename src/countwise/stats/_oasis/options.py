"""The checked arguments of an OASIS test."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._core.checks import check_choice, check_fraction, check_integer
from ..._core.design.choices import GroupingRule, OasisMethod, OasisNull
from ..._core.numerics.concentration import check_alpha0

_MOST_ENUMERATED = 24


@dataclass(frozen=True)
class Options:
    """See :func:`countwise.stats.oasis_test`."""

    method: OasisMethod = "opt"
    null: OasisNull = "multinomial"
    alpha0: float | None = None
    contrast: GroupingRule = "fixed"
    n_splits: int = 5
    train_fraction: float = 0.25
    n_restarts: int = 10
    max_enumerated: int = 10

    def __post_init__(self) -> None:
        check_choice("method", self.method, OasisMethod)
        check_choice("null", self.null, OasisNull)
        check_choice("contrast", self.contrast, GroupingRule)
        # Plain Python numbers keep the kernels to one specialisation.
        for name, minimum in (("n_splits", 1), ("n_restarts", 1), ("max_enumerated", 0)):
            object.__setattr__(self, name, check_integer(name, getattr(self, name), minimum))
        object.__setattr__(self, "train_fraction", check_fraction("train_fraction", self.train_fraction))
        if self.max_enumerated > _MOST_ENUMERATED:
            raise ValueError(f"max_enumerated must be at most {_MOST_ENUMERATED}: each feature doubles the work.")
        if self.alpha0 is not None:
            if self.null != "dm":
                raise ValueError("alpha0 is the concentration of the overdispersed null: pass null='dm' with it.")
            object.__setattr__(self, "alpha0", check_alpha0(self.alpha0))
        if self.method == "rand" and self.contrast == "signs":
            raise ValueError("contrast='signs' learns weights from a split, and method='rand' makes none. Use 'opt'.")

    def check_grouping(self, has_groupby: bool) -> None:
        """Refuse a contrast that needs a grouping which is not there."""
        if self.contrast == "signs" and not has_groupby:
            raise ValueError("contrast='signs' keeps c to the signs of a grouping: pass groupby with it.")

    @property
    def known_alpha0(self) -> float | None:
        """The concentration of every table, or ``None`` if each is to be fitted."""
        return self.alpha0 if self.null == "dm" else math.inf
