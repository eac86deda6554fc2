"""The rows' covariates, checked and typed."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..checks import listing
from .choices import Contrast
from .formula import Formula
from .labels import Labels, spelled_as_in

_IDENTIFIER = re.compile(
    r"(^|[\W_])(donor|patient|subject|participant|individual|person|sample|animal|mouse|litter|cage|pair|block|"
    r"family|batch|plate|lane|run|rep|replicate|line|ind|id)[\W_]?(id|no|nr|num|number)?$",
    re.IGNORECASE,
)
_NUMERIC = ("boolean", "integer", "floating", "mixed-integer-float")
#: A numeric column whose levels a contrast names is a factor if it has no more values than this.
_MOST_CODED_LEVELS = 10
#: A number with more values than this in one sample describes its cells, not its treatment.
_MOST_VALUES_IN_A_SAMPLE = 50

logger = logging.getLogger("countwise")


@dataclass(frozen=True)
class Covariates:
    """A row for each row of the counts. Without a formula, ``table`` is the design matrix itself."""

    table: pd.DataFrame
    formula: Formula | None
    contrast: Any
    source: str

    @classmethod
    def read(
        cls, design: Any, contrast: Contrast, table: pd.DataFrame | None, source: str, samples: Labels | None
    ) -> Covariates:
        """Read a formula on ``table``, a design matrix, or a DataFrame whose columns are all to be used."""
        if not isinstance(design, str):
            if np.ndim(design) != 2:
                raise TypeError("design must be a formula such as '~ batch + condition', or a design matrix.")
            table = pd.DataFrame(design).rename(columns=str)
            source = "design"
            if all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
                return cls(table.astype(np.float64), None, contrast, source)
            design = "~ " + " + ".join(f"`{name}`" for name in table.columns)
        if table is None:
            raise TypeError("A formula needs covariates=, a DataFrame with a row for each row of the counts.")
        formula = Formula.read(design, table.columns, source)
        raw = cls(table[list(formula.variables)], formula, contrast, source)
        return replace(raw, table=pd.DataFrame({name: raw._typed(name, samples) for name in formula.variables}))

    def _typed(self, name: str, samples: Labels | None) -> Any:
        """Return a column as numbers, or as categories that are text."""
        assert self.formula is not None
        column = self.table[name]
        source = f"{self.source}[{name!r}]"
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"{name!r} names {column.shape[1]} columns of {self.source}. Rename or drop the rest.")
        if column.dtype.kind in "mM":
            column = (column - column.min()) / pd.Timedelta(days=1)
        calls = [factor for factor in self.formula.factors(name) if "(" in factor]
        is_computed = any(not re.fullmatch(r"C\(_column\d+_\)", call) for call in calls)
        if is_computed and pd.api.types.infer_dtype(column.astype(object).dropna()) in _NUMERIC:
            return column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64)
        is_forced = any(re.fullmatch(r"I\(_column\d+_\)", call) for call in calls)
        if is_forced and (numbers := pd.to_numeric(column.astype(object), "coerce")).count() == column.count():
            return numbers.to_numpy(np.float64)
        if any(not call.startswith(("C(", "I(")) for call in calls):
            raise ValueError(f"The design computes with {source}, which holds labels. Convert it to numbers.")
        if column.dtype.kind in "iuf" and not calls and not self._is_coded(name, column, samples):
            return column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype == object and not calls and pd.api.types.infer_dtype(column) in _NUMERIC[1:]:
            logger.warning(
                "%r holds numbers as objects, which are taken as labels. For a trend, write I(%s).", name, name
            )
        labels = Labels.of(column, source)
        labels.warn_of_near_duplicates()
        return pd.Categorical.from_codes(labels.codes, pd.Index(labels.names, dtype=object))

    def _is_coded(self, name: str, column: pd.Series, samples: Labels | None) -> bool:
        """Say whether the numbers of a column stand for labels."""
        if samples is not None and samples.source == f"{self.source}[{name!r}]":
            return True
        if is_levels(self.contrast) and self.contrast[0] == name:
            return _has_levels(name, _value_counts(column, samples, []), self.contrast[1:])
        sizes = _value_counts(column, samples, [values for _, values in self.table.items()])
        if len(sizes) < 3 or (sizes.index.to_numpy(np.float64) % 1).any():
            return False
        is_identifier = _IDENTIFIER.search(name) is not None
        if is_identifier and sizes.max() > 1:
            logger.warning("%r holds numbers, which are taken as labels. For a trend in them, write I(%s).", name, name)
            return True
        if (is_identifier or _mostly_shared(sizes)) and not (isinstance(self.contrast, str) and self.contrast == name):
            logger.warning("%r holds numbers, so a trend is fitted. If they are labels, write C(%s).", name, name)
        return False

    def distinct_rows(self, used: Bools, samples: Labels | None) -> Labels:
        """Give rows with the same covariates one code, after checking those of the ``used`` rows."""
        table = self.table[used]
        numbers = table.select_dtypes("number")
        lacking = table.isna() | np.isinf(numbers).reindex(columns=table.columns, fill_value=False)
        if lacking.any(axis=None):
            raise ValueError(
                f"{listing(table.columns[lacking.any()])} of {self.source} has missing or infinite values, in "
                f"{lacking.any(axis=1).sum():,} rows. Fill them in, or drop those rows first."
            )
        if samples is not None:
            for name, column in numbers.items():
                _require_few_values(f"{self.source}[{name!r}]", column, samples, used)
        codes = np.full(len(used), -1, np.int64)
        codes[used] = table.groupby(list(table.columns), observed=True, sort=True).ngroup()
        return Labels(codes, [str(code) for code in range(codes.max() + 1)], "the design")


def _value_counts(column: pd.Series, samples: Labels | None, splitting: list[pd.Series]) -> pd.Series:
    """Count the rows that have each value, or the parts into which the ``splitting`` columns cut the samples."""
    if samples is None:
        return column.value_counts()
    parts = pd.DataFrame(dict(enumerate([column.array, samples.codes, *(other.array for other in splitting)])))
    return parts.drop_duplicates()[0].value_counts()


def _mostly_shared(sizes: pd.Series) -> bool:
    """Say whether most replicates have a value that another has too."""
    return bool(2 * sizes[sizes > 1].sum() > sizes.sum())


def _has_levels(name: str, sizes: pd.Series, wanted: Sequence[Any]) -> bool:
    """Say whether a contrast names levels of a column whose values have these ``sizes``, or points on a trend."""
    if len(sizes) > _MOST_CODED_LEVELS:
        return False
    if sizes.min() > 1:
        return True
    # A time point that has lost all its replicates but one is still a time point.
    known = Labels.of(sizes.index, name).names
    if _mostly_shared(sizes) and all(spelled_as_in(known, level) in known for level in wanted):
        return True
    if len(sizes) > 2:
        logger.warning("%r holds numbers, so a trend is fitted. If they are labels, write C(%s).", name, name)
    return False


def is_levels(contrast: Any) -> bool:
    """Say whether a contrast is (column, level, reference level)."""
    return isinstance(contrast, tuple | list) and len(contrast) == 3 and isinstance(contrast[0], str)


def _require_few_values(source: str, column: pd.Series, samples: Labels, used: Bools) -> None:
    """Refuse a number that differs from cell to cell, which would make every cell a replicate."""
    most = column.groupby(samples.codes[used]).nunique().max()
    if most > _MOST_VALUES_IN_A_SAMPLE or (most > 1 and 2 * column.nunique() > len(column)):
        raise ValueError(
            f"{source} varies within a sample of {samples.source}, so its rows cannot be summed to a replicate. "
            "Keep sample_key, and replace it by its mean in each sample, or drop it."
        )
