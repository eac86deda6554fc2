"""A test's entry in ``uns``, and how each method's own layout reads as one table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._core.checks import check_choice, listing
from .._slots import read_result, refuse_container, stored_keys

if TYPE_CHECKING:
    from anndata import AnnData

Level = Literal["features", "tables"]

REGRESSIONS = ("tl.dm_regression", "tl.composition_test")
#: The tests that give each feature a fold change.
FEATURE_TESTS = (*REGRESSIONS, "tl.dm_test", "tl.clipper")
#: Those that can give a screen's guides theirs.
GUIDE_TESTS = ("tl.dm_regression", "tl.dm_test", "tl.clipper")
SCREEN = "tl.screen_test"
#: The tests whose rows, features or genes, have a fold change.
CHANGE_TESTS = (*FEATURE_TESTS, SCREEN)
TESTS = (*CHANGE_TESTS, "tl.oasis_test", "tl.exchangeability_test")
#: The columns that every table has, after ``within``.
CORE = ("group", "feature", "log2_fold_change", "statistic", "pvalue", "pvalue_adj", "neg_log10_pvalue", "tested")
#: The columns in which a regression says what each fold change is of. Results stored by 0.2.0 lack them.
SIDES = ("numerator", "denominator")


@dataclass(frozen=True)
class StoredTest:
    """What a test left under ``uns[key]``."""

    key: str
    entry: Mapping[str, Any]

    @classmethod
    def find(cls, adata: AnnData, key: str | None, functions: Sequence[str] = TESTS) -> StoredTest:
        """Fetch the result under ``key``, or else the only one that any of ``functions`` stored."""
        if not hasattr(adata, "obs_names"):
            refuse_container(adata)
            raise TypeError(f"Results are read from an AnnData, not from {type(adata).__name__}.")
        if key is None:
            available = final_keys(adata, *functions)
            if len(available) > 1:
                raise ValueError(f"adata.uns holds several results ({listing(available)}): name one as key.")
            if not available:
                refuse_container(adata)
                raise KeyError(f"adata.uns holds no result of {' or '.join(functions)}. Run one of them first.")
            key = available[0]
        return cls(key, read_result(adata, key, *functions))

    @property
    def function(self) -> str:
        """What wrote it, such as ``"tl.dm_test"``."""
        return str(self.entry["function"])

    @property
    def params(self) -> Mapping[str, Any]:
        """The call's arguments. Read them with ``get``: older files lack some."""
        return self.entry["params"]

    @property
    def source(self) -> str:
        """Its place, for messages."""
        return f"adata.uns[{self.key!r}]"

    @property
    def contrasted(self) -> tuple[str, str, str] | None:
        """The column, the level and the reference level, if a regression compared two levels."""
        contrast = np.asarray(self.params.get("contrast"))
        if contrast.shape != (3,) or contrast.dtype.kind not in "OU":
            return None
        return str(contrast[0]), str(contrast[1]), str(contrast[2])

    @property
    def reference(self) -> str | None:
        """What the groups are compared with; ``None`` for a term of a regression."""
        if self.function in REGRESSIONS:
            return None if self.contrasted is None else self.contrasted[2]
        reference = self.params.get("reference")
        return None if reference is None else str(reference)

    @property
    def table_key(self) -> str | None:
        """The column of ``var`` that groups the features into tables, regions or genes."""
        return self.params.get("table_key") or self.params.get("region_key") or self.params.get("gene_key")

    def table(self, level: Level = "features") -> pd.DataFrame:
        """Return every row, in the stored order, with the core columns first."""
        check_choice("level", level, Level)
        table = _READERS[self.function](self, level)
        if "tested" not in table:
            table = table.assign(tested=True)
        if "group" not in table:
            table = table.assign(group=_constant(None, len(table)))
        first = ["within", *CORE] if "within" in table else list(CORE)
        table = table.reindex(columns=[*first, *(name for name in table.columns if name not in first)])
        labels = [name for name in ("within", "group", "feature") if name in table]
        return table.astype(dict.fromkeys(labels, "category")).reset_index(drop=True)


def final_keys(adata: AnnData, *functions: str) -> list[str]:
    """List the results of ``functions``, less a test of guides that was a step to one of genes."""
    keys = stored_keys(adata, *functions)
    steps = {adata.uns[key]["params"]["key"] for key in keys if adata.uns[key]["function"] == SCREEN}
    return [key for key in keys if key not in steps or adata.uns[key]["function"] == SCREEN]


def _constant(label: str | None, length: int) -> pd.Categorical:
    if label is None:
        return pd.Categorical.from_codes(np.full(length, -1), pd.Index([], dtype=object))
    return pd.Categorical.from_codes(np.zeros(length, int), pd.Index([label]))


def _in_order(labels: Any) -> pd.Categorical:
    codes, distinct = pd.factorize(np.asarray(labels, object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct))


def _rows(test: StoredTest, level: Level, by_table: str) -> pd.DataFrame:
    """Return the stored rows of the features, or those of their tables from the field ``by_table``."""
    if level == "features":
        return test.entry["results"]
    if by_table not in test.entry:
        raise ValueError(
            f"{test.source} has no results for tables. They come from dm_regression with table_key, and from clipper "
            "with region_key."
        )
    return test.entry[by_table].rename(columns={"table": "feature", "region": "feature"})


def _read_dm_test(test: StoredTest, level: Level) -> pd.DataFrame:
    rows = _rows(test, level, "tables")
    return rows.assign(statistic=rows["score"])


def _read_clipper(test: StoredTest, level: Level) -> pd.DataFrame:
    rows = _rows(test, level, "regions")
    if "feature" not in rows:  # A single comparison is indexed by its features.
        rows = rows.assign(group=_constant(str(test.params["group"]), len(rows)), feature=_in_order(rows.index))
    tested = rows["log2_fold_change"].notna() if level == "features" else rows["n_features"] > 0
    return rows.assign(statistic=rows["score"], pvalue_adj=rows["qvalue"], tested=tested)


def _read_regression(test: StoredTest, level: Level) -> pd.DataFrame:
    rows = _rows(test, level, "tables")
    if test.contrasted is not None:
        group = test.contrasted[1]
    elif isinstance(contrast := test.params.get("contrast"), str):
        group = contrast
    else:
        first = test.entry["comparisons"].iloc[0]
        group = str(first["variable"] or first["coefficients"])
    return rows.assign(group=_constant(group, len(rows)))


def _read_screen(test: StoredTest, level: Level) -> pd.DataFrame:
    return _rows(test, level, "tables")


def _read_oasis(test: StoredTest, _level: Level) -> pd.DataFrame:
    rows = test.entry["results"]
    if test.params.get("within") is None:
        return rows.assign(feature=_in_order(rows.index))
    # A row is named "<group>|<table>", and either part may hold a "|" of its own.
    groups = np.repeat(np.asarray(test.entry["groups"], object), len(rows) // len(test.entry["groups"]))
    if test.table_key is None:
        tables = ["all"] * len(rows)
    else:
        tables = [name.removeprefix(f"{group}|") for name, group in zip(rows.index, groups, strict=True)]
    return rows.assign(within=_in_order(groups), feature=_in_order(tables))


def _read_exchangeability(test: StoredTest, _level: Level) -> pd.DataFrame:
    rows = test.entry["results"]
    rows = rows.assign(feature=_constant("all", len(rows)), tested=rows["n_blocks"] > 1)
    return rows if test.params.get("within") is None else rows.assign(within=_in_order(rows.index))


_READERS: dict[str, Callable[[StoredTest, Level], pd.DataFrame]] = {
    **dict.fromkeys(REGRESSIONS, _read_regression),
    "tl.dm_test": _read_dm_test,
    "tl.clipper": _read_clipper,
    SCREEN: _read_screen,
    "tl.oasis_test": _read_oasis,
    "tl.exchangeability_test": _read_exchangeability,
}
