"""Who is compared with whom: the one reading of groups, reference, replicates, pairs, batches and ``within``."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..checks import about, listing
from .labels import Labels, without_dictionary

R = TypeVar("R")

logger = logging.getLogger("countwise")


class _Keyword(str):
    """A default that can be told from the same word typed by the user, who may mean a group of that name."""


#: The default reference: all other groups together.
REST: str = _Keyword("rest")


class UntestableError(ValueError):
    """A comparison that the data cannot support. Under ``within`` or batches it is reported and skipped."""


class Comparison(NamedTuple):
    """One group against its reference, inside one stratum of ``within``."""

    stratum: int
    group: int


@dataclass(frozen=True)
class Design:
    """The rows' labels and what is to be compared. Without ``within`` there is one stratum."""

    groups: Labels
    #: The groups to test, each on its own.
    targets: tuple[int, ...]
    #: The group that they are compared with, or ``None`` for all others together.
    reference: int | None = None
    #: The donor or library of each row. Rows that share a stratum, a group and a sample are one replicate.
    samples: Labels | None = None
    #: Whether a sample on both sides is a pair: where it can be (``None``), always, or never.
    paired: bool | None = None
    within: Labels | None = None
    #: A number from 0 to 1 for each row, which a contrast follows in place of the groups.
    trend: Floats | None = None
    #: Rows are compared only with those of their own batch, and a comparison adds up its batches.
    batches: Labels | None = None

    @about("groupby", "within")
    def __post_init__(self) -> None:
        n_rows = len(self.groups.codes)
        for labels in (self.groups, self.samples, self.within, self.batches):
            if labels is not None:
                labels.require_length(n_rows)
                labels.warn_of_near_duplicates()
        if self.paired and self.samples is None:
            raise ValueError("paired=True needs sample_key, which names each pair.")
        if self.within is not None and self.within.source == self.groups.source:
            raise ValueError(f"groupby and within are both {self.groups.source}, so no part holds two groups.")

    @classmethod
    def of_groups(
        cls, labels: Labels, groups: Any = "all", reference: Any = REST, *, argument: str = "groups", **layout: Any
    ) -> Design:
        """Read the user's ``groups`` and ``reference``; ``layout`` holds the remaining fields."""
        if len(labels.names) < 2:
            raise ValueError(f"A comparison needs two groups, but {labels.source} holds only {listing(labels.names)}.")
        named = _read_groups(labels, groups, argument)
        baseline = _read_reference(labels, reference, named)
        targets = tuple(code for code in named if code != baseline)
        if named and not targets:
            raise ValueError(
                f"{argument} and reference are both {labels.names[named[0]]!r}, which leaves no group to compare."
            )
        if not targets:
            raise ValueError(f"{argument}={groups!r} leaves no group to compare with reference={reference!r}.")
        return cls(labels, targets, baseline, **layout)

    @classmethod
    def of_column(cls, values: Any, source: str, within: Labels | None = None) -> Design:
        """Contrast all groups at once, or follow a trend if ``values`` are numbers or dates."""
        if np.ndim(values) != 1:
            raise ValueError(f"{source} must hold one label or number per sample, but has shape {np.shape(values)}.")
        column = pd.Series(without_dictionary(values))
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise ValueError(f"{source} holds an infinite value. Make it NaN to leave the sample out.")
        if column.nunique() < 2:
            raise ValueError(f"{source} needs at least two groups or two different values to contrast.")
        if column.dtype.kind not in "iuf":
            labels = Labels.of(column, source)
            return cls(labels, tuple(range(len(labels.names))), within=within)
        numbers = column.to_numpy(np.float64, na_value=np.nan)
        trend = np.nan_to_num((numbers - np.nanmin(numbers)) / (np.nanmax(numbers) - np.nanmin(numbers)))
        return cls(Labels(np.where(np.isnan(numbers), -1, 0), ["all"], source), (0,), within=within, trend=trend)

    @property
    def n_strata(self) -> int:
        """The number of levels of ``within``."""
        return 1 if self.within is None else len(self.within.names)

    @cached_property
    def strata(self) -> Ints:
        """Each row's stratum, or -1 if it lacks a label or is in a group that takes no part."""
        takes_part = self.groups.codes >= 0
        if self.reference is not None:
            takes_part = np.isin(self.groups.codes, [self.reference, *self.targets])
        for labels in (self.samples, self.batches):
            if labels is not None:
                takes_part &= labels.codes >= 0
        return np.where(takes_part, 0 if self.within is None else self.within.codes, -1)

    @property
    def comparisons(self) -> list[Comparison]:
        """Every target group in every stratum."""
        return [Comparison(stratum, group) for stratum in range(self.n_strata) for group in self.targets]

    @property
    def skips(self) -> bool:
        """Whether a comparison that cannot be made is left out, so that the others can be."""
        return self.within is not None or self.batches is not None

    @property
    def reference_name(self) -> str:
        """The reference as it is stored and shown."""
        return "rest" if self.reference is None else self.groups.names[self.reference]

    def sides(self, comparison: Comparison, strata: Ints, groups: Ints) -> Ints:
        """Code rows or replicates with these labels as 0 in the group, 1 in its reference, and -1 in neither."""
        opposed = groups >= 0 if self.reference is None else groups == self.reference
        sides = np.where(groups == comparison.group, 0, np.where(opposed, 1, -1))
        return np.where(strata == comparison.stratum, sides, -1)

    def stratum_key(self, stratum: int) -> dict[str, str]:
        """Return the column by which a table of results names a stratum, if there is one."""
        return {} if self.within is None else {"within": self.within.names[stratum]}

    def keys(self, comparison: Comparison) -> dict[str, str]:
        """Return the columns by which a table of results names a comparison."""
        return {**self.stratum_key(comparison.stratum), "group": self.groups.names[comparison.group]}

    def require_members(self, comparison: Comparison, n_group: int | np.integer, n_reference: int | np.integer) -> None:
        """Refuse a comparison one of whose sides has no member with counts."""
        name = repr(self.groups.names[comparison.group])
        source = self.groups.source
        needed = [labels.source for labels in (self.samples, self.batches) if labels is not None]
        also = "".join(f" and a label in {column}" for column in needed)
        if not n_group:
            cure = "" if self.skips else " Name the others with groups=."
            raise UntestableError(f"No member of group {name} of {source} has counts{also}.{cure}")
        if not n_reference:
            raise UntestableError(
                f"There is nothing to compare group {name} with: no member of {self._others} of {source} has "
                f"counts{also}."
            )

    def require_shared_batch(self, comparison: Comparison, n_shared: int) -> None:
        """Refuse a comparison whose sides never meet in a batch."""
        if self.batches is not None and not n_shared:
            raise UntestableError(
                f"Group {self.groups.names[comparison.group]!r} shares no batch of {self.batches.source} with "
                f"{self._others}, so its effect cannot be told from the batches'. Use wider batches that hold both "
                "sides, or another reference."
            )

    @property
    def _others(self) -> str:
        return "the other groups" if self.reference is None else f"the reference {self.reference_name!r}"

    def attempt(self, task: Callable[[Any], R], item: Any) -> R | UntestableError:
        """Return ``task(item)``, or if the design `skips`, the reason why it cannot be done."""
        try:
            return task(item)
        except UntestableError as error:
            if not self.skips:
                raise
            return error


def sort_out(keys: Sequence[dict[str, str]], outcomes: Sequence[R | UntestableError]) -> tuple[list[R], pd.DataFrame]:
    """Return the outcomes of :meth:`Design.attempt` that are results, and a table of the others, which are logged."""
    done = [outcome for outcome in outcomes if not isinstance(outcome, UntestableError)]
    failed = [(key, str(why)) for key, why in zip(keys, outcomes, strict=True) if isinstance(why, UntestableError)]
    rows = [{**key, "reason": why} for key, why in failed]
    skipped = {name: pd.Categorical(pd.Index([row[name] for row in rows], dtype=str)) for name in (*keys[0], "reason")}
    if failed:
        names = [joined(key) for key, _ in failed]
        message = f"{listing(names)} cannot be tested. In {names[0]!r}: {failed[0][1]}"
        if not done:
            raise UntestableError(message)
        logger.warning("Skipped: %s", message)
    return done, pd.DataFrame(skipped)


def joined(keys: dict[str, str]) -> str:
    """Name a comparison in one word: ``"stim"``, or ``"B cells|stim"`` under ``within``."""
    return "|".join(keys.values())


def _read_reference(labels: Labels, reference: Any, named: list[int]) -> int | None:
    """Return the reference's code, or ``None`` for all other groups; ``named`` are the groups to test."""
    if reference is None and "None" not in labels.names:
        return None
    if not (isinstance(reference, str) and reference == "rest"):
        return labels.code(reference, "reference")
    # With two groups both readings agree, and a group cannot be its own reference.
    if "rest" not in labels.names or len(labels.names) == 2 or named == [labels.code("rest", "reference")]:
        return None
    logger.warning(
        "%s has a group named 'rest', and the reference is %s. Pass reference='rest' for the group, or "
        "reference=None for all other groups.",
        labels.source,
        "all other groups together" if reference is REST else "that group alone",
    )
    return None if reference is REST else labels.code(reference, "reference")


def _read_groups(labels: Labels, groups: Any, argument: str) -> list[int]:
    if isinstance(groups, str) and groups == "all":
        return list(range(len(labels.names)))
    several = isinstance(groups, Iterable) and not isinstance(groups, str)
    return list(dict.fromkeys(labels.code(group, argument) for group in (groups if several else [groups])))
