"""A grouping of samples or features, as integer codes and the users' names for them."""

from __future__ import annotations

import logging
import re
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array, Bools, Ints
from ..checks import alternatives, listing

#: What features with no taxon, or no other label by which they are summed, are called.
UNASSIGNED = "unassigned"

logger = logging.getLogger("countwise")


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
        categorical = pd.Categorical(without_dictionary(values)).remove_unused_categories()
        levels = categorical.categories
        # An Index yields float32 as Python floats, which spell 0.1 with seventeen digits.
        spelled = [str(name) for name in (levels.to_numpy() if levels.dtype == np.float32 else levels)]
        # Labels that read the same, such as 1 and "1", are one group.
        merged, names = pd.factorize(np.array(spelled, dtype=object))
        return cls(np.append(merged, -1)[categorical.codes].astype(np.int64), list(names), source)

    def or_unassigned(self) -> Array:
        """Spell out each label, with a name for the missing ones."""
        return np.array([*self.names, UNASSIGNED], object)[self.codes]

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
        if (name := spelled_as_in(self._places, label)) in self._places:
            return self._places[name]
        raise ValueError(f"{argument}={label!r} has no members in {self.source}. {alternatives(label, self.names)}")

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: code for code, name in enumerate(self.names)}

    def require_length(self, n_rows: int) -> None:
        """Require one label for each of ``n_rows`` samples."""
        if len(self.codes) != n_rows:
            raise ValueError(f"{self.source} has {len(self.codes):,} values, but there are {n_rows:,} samples (rows).")

    def warn_of_near_duplicates(self) -> None:
        """Point out labels that differ only in case or blanks: they are separate groups, and seldom meant to be."""
        plain = pd.Index(["".join(name.split()).casefold() for name in self.names])
        if plain.has_duplicates:
            alike = sorted(np.flatnonzero(plain.duplicated(keep=False)), key=lambda code: plain[code])
            logger.warning(
                "%s has labels that differ only in case or blanks: %s. They are taken as separate groups; if they "
                "are one, give them one spelling.",
                self.source,
                listing(self.names[code] for code in alike),
            )


#: A label for each row or column. The wrappers pass theirs encoded, so that errors name the user's column.
LabelsLike: TypeAlias = ArrayLike | Labels


def without_dictionary(values: Any) -> Any:
    """Turn an Arrow dictionary column, on which much of pandas fails, into a categorical. Others pass as they are."""
    dtype = getattr(values, "dtype", None)
    if not (isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")):
        return values
    encoded = getattr(values, "array", values).__arrow_array__().combine_chunks()
    categories = encoded.dictionary.drop_null().unique().to_pandas()
    entries = pd.Categorical(encoded.dictionary.to_pandas(), categories, ordered=encoded.type.ordered)
    labels = entries.take(encoded.indices.cast("int64").fill_null(-1).to_numpy(), allow_fill=True)
    return pd.Series(labels, values.index, name=values.name) if isinstance(values, pd.Series) else labels


def row_labels(values: Any, source: str, counts: Any) -> Labels:
    """Encode a label for each row of ``counts``. A Series is matched to a DataFrame by name, if it has the same."""
    labels = values if isinstance(values, Labels) else Labels.of(aligned(values, counts, "index"), source)
    labels.require_length(np.shape(counts)[0])
    return labels


def column_labels(values: Any, source: str, counts: Any) -> Labels:
    """Encode a label for each column of ``counts``, as :func:`row_labels` does for its rows."""
    labels = values if isinstance(values, Labels) else Labels.of(aligned(values, counts, "columns"), source)
    n_columns = np.shape(counts)[1]
    if len(labels.codes) != n_columns:
        raise ValueError(f"{source} has {len(labels.codes):,} values, but there are {n_columns:,} features (columns).")
    return labels


def column_mask(mask: Any, counts: Any) -> Bools:
    """Read a boolean for each column of ``counts``; ``None`` keeps them all."""
    n_columns = np.shape(counts)[1]
    values = np.ones(n_columns, bool) if mask is None else np.asarray(aligned(mask, counts, "columns"))
    if values.dtype != bool or values.shape != (n_columns,):
        raise ValueError(
            f"mask must hold one True or False for each of the {n_columns:,} features, "
            f"but has dtype {values.dtype} and shape {values.shape}."
        )
    if not values.any():
        raise ValueError("mask selects no feature.")
    return values


def aligned(values: Any, counts: Any, axis: str) -> Any:
    """Put a Series or a DataFrame in the order of the ``index`` or ``columns`` of ``counts``, if it has those names.

    With other names it goes by position, unless some of them show that the orders differ.
    """
    if isinstance(counts, pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame):
        names = getattr(counts, axis)
        if names.is_unique and len(values) == len(names):
            if (is_shared := names.isin(values.index)).all():
                return values.loc[names]
            is_moved = is_shared & (names.to_numpy(object) != values.index.to_numpy(object))
            if names.dtype.kind not in "iu" and is_moved.any():
                raise ValueError(
                    f"A {type(values).__name__} has the names of the counts' {axis} in another order, but lacks "
                    f"{listing(names[~is_shared])}. Spell them alike; to match by position, use reset_index(drop=True)."
                )
    return values


def spelled_as_in(names: Container[str], label: Any) -> str:
    """Spell a whole number as ``names`` do, ``"1"`` or ``"1.0"``: pandas makes labels floats when some are missing."""
    text = str(label)
    if text in names or not (whole := re.fullmatch(r"(-?\d+)(\.0)?", text)):
        return text
    other = whole[1] if whole[2] else f"{text}.0"
    return other if other in names else text
