"""The one comparison of a stored test that a plot draws."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Bools
from .._core.checks import listing
from .._slots.methods import PLAIN, SIDES
from ..get._results import by_evidence
from ..get._stored import StoredTest, shrunk_changes
from ._canvas import literal

#: The letters of a title that fit above the narrowest plot.
_TITLE_WIDTH = 48


def counted_once(rows: pd.DataFrame) -> Bools:
    """Say which rows are no mirror image of another."""
    return ~rows["mirrored"].to_numpy() if "mirrored" in rows else np.ones(len(rows), bool)


def summary_of(test: StoredTest, group: str, within: str | None) -> Any:
    """Return the single values that describe one of a test's comparisons, by name."""
    if "comparisons" not in test.entry:
        return test.entry
    is_named = test.method.compares != "design" or "contrast" in test.entry["results"]
    keys = [within, group] if is_named else [within]
    return test.entry["comparisons"].loc["|".join(key for key in keys if key is not None) or "all"]


@dataclass(frozen=True)
class Comparison:
    """A comparison's rows, the strongest first. Their index gives the stored order."""

    test: StoredTest
    rows: pd.DataFrame
    group: str
    within: str | None

    @classmethod
    def choose(cls, test: StoredTest, group: Any, within: Any) -> Comparison:
        """Find the comparison that ``group`` and ``within`` name. Either may be left out where there is no choice."""
        rows = test.table(group=group, within=within)
        if rows.empty:
            raise ValueError(f"group={group!r} was not tested in within={within!r}: see {test.source}['skipped'].")
        for column in ("within", "group"):
            if column in rows and len(labels := rows[column].unique()) > 1:
                raise ValueError(
                    f"{test.source} holds several comparisons. Choose one with {column}=, from {listing(labels)}."
                )
        first = rows.iloc[0]
        ranked = rows.take(by_evidence(rows, np.arange(len(rows))))
        return cls(test, ranked, str(first["group"]), str(first["within"]) if "within" in rows else None)

    @property
    def reference(self) -> str | None:
        """What the group is compared with; ``None`` for a term of a regression."""
        return self.test.reference

    @property
    def summary(self) -> Any:
        """The single values that describe the comparison, by name."""
        return summary_of(self.test, self.group, self.within)

    @property
    def threshold(self) -> float:
        """The size of log2 fold change up to which the null held."""
        return float(self.test.params.get("log2_threshold", 0.0))

    @property
    def has_direction(self) -> bool:
        """Whether one coefficient was tested, so that a change is up or down."""
        return bool(self.summary.get("n_coefficients_tested", 1) == 1)

    @property
    def sides(self) -> tuple[str | None, ...]:
        """The numerator and the denominator of a regression's fold changes, each if all rows have the same."""
        labels = [side.dropna().unique() for _, side in self.rows.reindex(columns=list(SIDES)).items()]
        return tuple(str(side[0]) if len(side) == 1 else None for side in labels)

    @property
    def title(self) -> str:
        """The comparison and its stratum in words, safe to draw."""
        text = self.question if self.within is None else f"{self.question} in {literal(self.within, 24)}"
        return textwrap.fill(text, _TITLE_WIDTH, break_long_words=False, break_on_hyphens=False)

    @property
    def question(self) -> str:
        """The comparison in words, safe to draw."""
        text = literal(self.group, 40 if self.reference is None else 24)
        numerator, denominator = self.sides
        if self.reference is not None:
            text += f" against {literal(self.reference, 24)}"
        elif self.group == f"{numerator} vs {denominator}":
            text = f"{literal(numerator, 24)} against {literal(denominator, 24)}"
        elif self.has_direction and numerator and denominator:
            if numerator != f"higher {self.group}":  # A slope's direction goes without saying.
                text += f": {literal(numerator, 32)} against {literal(denominator, 32)}"
        elif self.has_direction and self.summary.get("coefficients", "").endswith("]"):
            # A result stored by 0.2.0 names the level that is up only in its coefficient.
            text = literal(re.sub(r"^([^[,]+)\[T\.([^]]+)]$", r"\1: \2", self.summary["coefficients"]), 48)
        return text

    def tested(self, named: pd.DataFrame | None = None) -> pd.DataFrame:
        """Return the rows that were tested, and require some. A mirror image is left out, unless it is ``named``."""
        is_named = self.rows.index.isin([] if named is None else named.index)
        rows = self.rows[self.rows["tested"] & (counted_once(self.rows) | is_named)]
        if rows.empty:
            raise ValueError(f"{self.test.source} has nothing to draw: no feature was tested.")
        return rows

    def fold_changes(self, rows: pd.DataFrame, *, shrunk: bool | None = None) -> tuple[pd.Series, str]:
        """Return the log2 fold changes of ``rows``, and the name of their axis."""
        label = self.test.method.change_label
        if not self.has_direction:
            label = f"Largest {label}"
            if (denominator := self.sides[1]) not in (None, "0"):
                label += f" against {literal(str(denominator), 24)}"
        if not shrunk:
            return rows[PLAIN], label
        stored = self.rows.sort_index()
        return pd.Series(shrunk_changes(stored), stored.index)[rows.index], f"{label}, shrunk"
