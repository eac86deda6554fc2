"""A grouping of samples or features, as integer codes and the users' names for them."""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Ints
from .checks import alternatives


@dataclass(frozen=True)
class Labels:
    """``codes`` index ``names``, with -1 for a missing label. ``source`` says where they came from."""

    codes: Ints
    names: list[str]
    source: str

    @classmethod
    def of(cls, values: Any, source: str) -> Labels:
        """Encode labels of any type. Categories keep their order, less the unused ones; others are sorted."""
        if np.ndim(values) != 1:
            raise ValueError(f"{source} must be one-dimensional, but has shape {np.shape(values)}.")
        categorical = pd.Categorical(values).remove_unused_categories()
        # Labels that read the same, such as 1 and "1", are one group.
        merged, names = pd.factorize(np.array([str(name) for name in categorical.categories], dtype=object))
        return cls(np.append(merged, -1)[categorical.codes].astype(np.int64), list(names), source)

    @property
    def sizes(self) -> Ints:
        """The number of members of each group."""
        return np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:]

    @property
    def n_missing(self) -> int:
        """The number of missing labels."""
        return int(np.count_nonzero(self.codes < 0))

    def code(self, label: Any, argument: str) -> int:
        """Find the group that the user named in ``argument``, as a string or in its original type."""
        if (name := spelled_as_in(self.names, label)) in self.names:
            return self.names.index(name)
        raise ValueError(f"{argument}={label!r} has no members in {self.source}. {alternatives(label, self.names)}")


def spelled_as_in(names: Container[str], label: Any) -> str:
    """Spell a whole number as ``names`` do, ``"1"`` or ``"1.0"``: pandas makes labels floats when some are missing."""
    text = str(label)
    if text in names or not (whole := re.fullmatch(r"(-?\d+)(\.0)?", text)):
        return text
    other = whole[1] if whole[2] else f"{text}.0"
    return other if other in names else text
