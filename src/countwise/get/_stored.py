"""A test's entry in ``uns``, read as one table with the same core columns for every method."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._core.arrays import Floats
from .._core.checks import alternatives, check_choice, listing
from .._core.design.labels import Labels, spelled_as_in
from .._core.numerics.shrinkage import shrink_by_pvalues
from .._slots import as_read_for, current_keys, read_column, read_result, refuse_container
from .._slots.features import feature_labels
from .._slots.methods import (
    METHODS,
    PLAIN,
    SHRUNK,
    Method,
    constant,
    contrasted,
    default_interaction,
    functions_that,
    in_order,
)

if TYPE_CHECKING:
    from anndata import AnnData

Level = Literal["features", "tables"]

#: The columns that every table starts with, after ``within``.
CORE = ("group", "feature", "log2_fold_change", "statistic", "pvalue", "pvalue_adj", "neg_log10_pvalue", "tested")


@dataclass(frozen=True)
class StoredTest:
    """What a test left under ``uns[key]``."""

    key: str
    entry: Mapping[str, Any]

    @classmethod
    def find(cls, adata: AnnData, key: str | None, functions: Sequence[str] | None = None) -> StoredTest:
        """Fetch the result under ``key``, or else the only one that any of ``functions`` (all tests) stored."""
        if not hasattr(adata, "obs_names"):
            refuse_container(adata)
            raise TypeError(f"Results are read from an AnnData, not from {type(adata).__name__}.")
        functions = functions or functions_that(lambda method: method.is_test)
        if key is None:
            available = current_keys(adata, *functions)
            if len(available) > 1:
                raise ValueError(f"adata.uns holds several results ({listing(available)}): name one as key.")
            if not available:
                refuse_container(adata)
                raise KeyError(f"adata.uns holds no result of {' or '.join(functions)}. Run one of them first.")
            key = available[0]
        return cls(key, _as_renamed(adata, read_result(adata, key, *functions)))

    @property
    def method(self) -> Method:
        """The description of the method that wrote it."""
        return METHODS[str(self.entry["function"])]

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
        return contrasted(self.entry)

    @property
    def reference(self) -> str | None:
        """What the groups are compared with; ``None`` for a term of a regression."""
        if self.method.compares == "design":
            return None if self.contrasted is None else self.contrasted[2]
        reference = self.params.get("reference")
        return None if reference is None else str(reference)

    @property
    def table_key(self) -> str | None:
        """The column of ``var`` that groups the features into tables, regions or genes."""
        return self.params.get(self.method.table_key)

    @property
    def counted_labels(self) -> str | None:
        """The column of ``obs`` whose labels were counted in place of features, if any."""
        return self.params.get("groupby") if self.method.unit == "cell types" else None

    def table(self, level: Level = "features", *, group: Any = None, within: Any = None) -> pd.DataFrame:
        """Return the rows of some comparisons, or of all, in the stored order and with the core columns first.

        Only the rows that are chosen are copied. If all are, the columns are the stored ones: do not write to them.
        """
        columns = self._columns(level)
        if (chosen := self._chosen(columns, group=group, within=within)) is not None:
            columns = {name: column[chosen] for name, column in columns.items()}
        n_rows = len(columns["feature"])
        lacking = np.broadcast_to(np.nan, n_rows)
        core = dict.fromkeys(CORE, lacking) | {"group": constant(None, n_rows), "tested": np.ones(n_rows, bool)}
        first = {"within": None} if "within" in columns else {}
        plain = columns.pop(PLAIN, columns.get("log2_fold_change", lacking))
        return pd.DataFrame(first | core | columns | {PLAIN: plain}, copy=False)

    def _columns(self, level: Level) -> dict[str, Any]:
        """Return the stored columns, and the tidy ones that follow from them, as arrays."""
        check_choice("level", level, Level)
        method = self.method
        is_of_tables = level == "tables" and method.has_changes
        if is_of_tables and method.tables not in self.entry:
            raise ValueError(
                f"{self.source} has no results for tables. They come from dm_regression with table_key, and from "
                "clipper with region_key."
            )
        rows = pd.DataFrame(self.entry[method.tables if is_of_tables else "results"])
        columns = dict(rows.items())
        if is_of_tables:
            columns = {"feature" if name in ("table", "region") else name: values for name, values in columns.items()}
        columns |= {tidy: rows[stored] for tidy, stored in method.stored_as.items() if stored in rows}
        columns |= {} if method.derived is None else method.derived(self.entry, rows)
        if "feature" not in columns:
            columns["feature"] = in_order(rows.index)
        for name in {"within", "group", "feature"} & set(columns):
            columns[name] = pd.Categorical(columns[name], copy=False)
        return {name: values.values if isinstance(values, pd.Series) else values for name, values in columns.items()}

    def _chosen(self, columns: Mapping[str, Any], **wanted: Any) -> Any:
        """Return the places of the rows whose labels are among those wanted, or ``None`` if all are."""
        keep = None
        for column, labels in wanted.items():
            if labels is None:
                continue
            known = columns[column].categories if column in columns else pd.Index([])
            if known.empty:
                cure = " Choose its rows with within=." if "within" in columns else ""
                raise ValueError(f"{column}={labels!r} does not apply: {self.source} has no {column!r} labels.{cure}")
            several = isinstance(labels, Iterable) and not isinstance(labels, str)
            names = [spelled_as_in(known, label) for label in (labels if several else [labels])]
            if column == "group" and self.method.compares == "design" and (term := default_interaction(self.entry)):
                # Programs written for 0.2.0 choose it by one of its factors.
                names = [term if name == self.entry["comparisons"]["variable"].iloc[0] else name for name in names]
            for name in names:
                if name not in known:
                    raise self._not_tested(column, name, known)
            matches = known.isin(names)[columns[column].codes]
            keep = matches if keep is None else keep & matches
        return None if keep is None else np.flatnonzero(keep)

    def _not_tested(self, column: str, name: str, known: pd.Index) -> Exception:
        skipped = pd.DataFrame(self.entry.get("skipped", {})).rename(columns={"contrast": "group"})
        if column in skipped and len(reasons := skipped["reason"][skipped[column] == name]):
            return ValueError(f"{column}={name!r} could not be tested. {reasons.iloc[0]}")
        return KeyError(f"{column}={name!r} is not in {self.source}. {alternatives(name, known)}")

    def annotation(
        self, adata: AnnData, features: pd.Series, column: str, argument: str, level: Level = "features"
    ) -> pd.Series:
        """Return a ``var`` column's value for each of ``features``, a categorical column of the table."""
        adata = as_read_for(adata, self.entry)
        values = read_column(adata, "var", column, argument)
        by_name = _agreed(values.set_axis(self._owners(adata, level)))
        of_categories = by_name.reindex(features.cat.categories.astype(object))
        return of_categories.iloc[features.cat.codes.to_numpy()].set_axis(features.index)

    def feature_names(self, adata: AnnData) -> pd.Index:
        """Name the feature, or the sum of features, as which each row of ``var`` was tested."""
        if (key := self.params.get("feature_key")) is None:
            return pd.Index(adata.var_names, dtype=object)
        labels = feature_labels(adata, key, self.params.get("taxonomy_key"))
        return pd.Index(labels.or_unassigned(), dtype=object)

    def _owners(self, adata: AnnData, level: Level) -> pd.Index:
        """Name the row of the result to which each row of ``var`` belongs."""
        unit = "tables" if level == "tables" else self.method.unit
        if unit in ("features", "cell types") and self.counted_labels is None:
            return self.feature_names(adata)
        if self.table_key is None:
            raise ValueError(
                f"The rows of {self.source} are not features or tables, so adata.var does not describe them."
            )
        tables = Labels.of(read_column(adata, "var", self.table_key, "table_key"), "the tables")
        return pd.Index(np.array([*tables.names, None], object)[tables.codes], dtype=object)


def shrunk_changes(table: pd.DataFrame) -> Floats:
    """Return the shrunk fold changes of whole comparisons of a `StoredTest.table`.

    Where the test stores none, they follow from the plain ones and the p-values, or else from the q-values.
    """
    if SHRUNK in table:
        return table[SHRUNK].to_numpy()
    plain, strengths, tested = (table[name].to_numpy() for name in (PLAIN, "neg_log10_pvalue", "tested"))
    if np.isnan(plain).all():
        return plain
    if np.isnan(strengths).all():  # A q-value stands in for the chance that nothing changed.
        return np.where(tested, plain * (1.0 - table["pvalue_adj"].to_numpy()), 0.0)
    shrunk = np.zeros(len(table))
    comparisons = table.groupby([name for name in ("within", "group") if name in table], observed=True)
    for places in comparisons.indices.values():
        own = places[tested[places]]
        shrunk[own] = shrink_by_pvalues(plain[own], -np.log(10.0) * strengths[own])
    return shrunk


def _as_renamed(adata: AnnData, entry: Any) -> Mapping[str, Any]:
    """Follow ``adata.rename_categories``, which renames the groups in scanpy's layout and nowhere else.

    A copy shares the layout's names with its original, so they count only if the column of ``obs`` has them too.
    """
    fields = getattr(getattr(entry.get("names"), "dtype", None), "names", None)
    if fields is None or list(fields) == (tested := list(entry["params"]["groups"])):
        return entry
    labels = list(pd.Categorical(adata.obs.get(entry["params"]["groupby"], [])).categories)
    if labels and labels == [name for name in fields if name in labels] != [name for name in tested if name in labels]:
        new_names = dict(zip(tested, fields, strict=True))
        results = entry["results"].copy(deep=False)
        results["group"] = results["group"].cat.rename_categories(new_names)
        entry.update(results=results, comparisons=entry["comparisons"].rename(index=new_names))
    return entry


def _agreed(values: pd.Series) -> pd.Series:
    """Keep one value for each name of the index, if all its rows agree on it."""
    if values.index.is_unique:
        return values
    pairs = pd.DataFrame({"name": values.index, "value": pd.factorize(values)[0]})
    distinct = values[~pairs.duplicated().to_numpy()]
    return distinct[~distinct.index.duplicated(keep=False)]
