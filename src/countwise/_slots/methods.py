"""The one table that describes each method's stored p-values, for ``get``, ``pl`` and the command."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .mirrors import mirrored

#: The fold changes of a tidy table that mean the same for every method.
PLAIN, SHRUNK = "log2_fold_change_plain", "log2_fold_change_shrunk"
#: The columns in which a regression says what each fold change is of. Results stored by 0.2.0 lack them.
SIDES = ("numerator", "denominator")

Entry: TypeAlias = Mapping[str, Any]


class Measure(NamedTuple):
    """What an axis shows: a column, or the mean of several."""

    label: str
    columns: tuple[str, ...]

    def of(self, rows: pd.DataFrame) -> pd.Series:
        """Return its value in each of ``rows``."""
        return rows[list(self.columns)].mean(axis=1)


_PVALUES = Measure("\N{MINUS SIGN}log₁₀ p-value", ("neg_log10_pvalue",))
_COUNTS = Measure("Counts in all samples", ("n_counts",))


@dataclass(frozen=True)
class Method:
    """How to read a stored result. The defaults fit a test of groups whose table comes from ``feature_table``."""

    #: Each column of p-values, with its name in a legend.
    pvalues: Mapping[str, str]
    #: What a row is about. Genes and tables are groups of features; cell types are features or labels of ``obs``.
    unit: Literal["features", "cell types", "genes", "tables", "groups", "samples", "components", "sets"] = "features"
    #: Whether the function takes ``groupby`` and ``groups``, or a ``design``; ``None`` if it has no fold changes.
    compares: Literal["groups", "design"] | None = "groups"
    #: Whether ``get.results`` reads it. The others' p-values are a by-product.
    is_test: bool = True
    #: The tidy columns that are stored under another name.
    stored_as: Mapping[str, str] = field(default_factory=dict)
    #: Given the entry and its rows, returns the tidy columns that are not stored at all.
    derived: Callable[[Entry, pd.DataFrame], Mapping[str, Any]] | None = None
    #: The argument that groups the features, and the field that has a row for each such group.
    table_key: str = "table_key"
    tables: str = "tables"
    #: The argument that names the result on which this one was computed.
    follows: str | None = None
    #: Whether a call that names no key prefers any other result, even the one that this follows.
    is_aside: bool = False
    change_label: str = "log₂ fold change"
    evidence: Measure = _PVALUES
    abundance: Measure = _COUNTS
    #: The functions of ``pl`` that the command draws.
    plots: tuple[str, ...] = ("pvalue_ecdf",)

    @property
    def has_changes(self) -> bool:
        """Whether each row has a fold change."""
        return self.compares is not None

    @property
    def has_replicates(self) -> bool:
        """Whether a row's fold change is of counts that can be drawn again, replicate by replicate."""
        return self.has_changes and self.follows is None


def constant(label: str | None, length: int) -> pd.Categorical:
    """Return a column with one label, or with none."""
    labels = pd.Index([] if label is None else [label], dtype=object)
    return pd.Categorical.from_codes(np.full(length, len(labels) - 1, np.int8), labels)


def in_order(labels: Any) -> pd.Categorical:
    """Return a column whose categories are in the order in which they first appear."""
    codes, distinct = pd.factorize(np.asarray(labels, object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct))


def contrasted(entry: Entry) -> tuple[str, str, str] | None:
    """Return the column, the level and the reference level, if a regression compared two levels."""
    contrast = np.asarray(entry["params"].get("contrast"))
    if contrast.shape != (3,) or contrast.dtype.kind not in "OU":
        return None
    return str(contrast[0]), str(contrast[1]), str(contrast[2])


def default_interaction(entry: Entry) -> str | None:
    """Spell out the term that a regression tested by default, if it is an interaction."""
    params = entry["params"]
    if "design" not in params or "contrast" in entry["results"] or params.get("reduced") is not None:
        return None
    coefficients = re.sub(r"\[[^]]*]", "", str(entry["comparisons"]["coefficients"].iloc[0]))
    first = re.split(r", (?![^(]*\))", coefficients)[0]
    return first if params.get("contrast") is None and ":" in first else None


def _of_regression(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Name the contrast as the user did, or else by its level or its term."""
    mirrors = {"mirrored": mirrored(rows)} if "log2_fold_change" in rows else {}
    if "contrast" in rows:
        return {"group": rows["contrast"], **mirrors}
    group = entry["params"].get("contrast")
    if levels := contrasted(entry):
        group = levels[1]
    elif (reduced := entry["params"].get("reduced")) is not None:
        group = f"all beyond {reduced}"
    elif not isinstance(group, str):
        first = entry["comparisons"].iloc[0]
        group = default_interaction(entry) or str(first["variable"] or first["coefficients"])
    columns = {"group": constant(group, len(rows)), **mirrors}
    if "log2_fold_change" in rows and SIDES[0] not in rows:
        # In a result stored by 0.2.0, a feature with no count on one side has whatever estimate the fit stopped at.
        # It gets about what a pseudocount would give.
        bound = np.log2(1 + rows["n_counts"])
        columns[PLAIN] = rows["log2_fold_change"].clip(-bound, bound)
    return columns


def _of_clipper(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Say what was tested. A single comparison is stored without its group."""
    tested = rows["n_features"] > 0 if "n_features" in rows else rows["log2_fold_change"].notna()
    if "group" in rows:
        return {"tested": tested}
    return {"tested": tested, "group": constant(str(entry["params"]["group"]), len(rows))}


def _of_oasis(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Split the names of the rows, ``"<within>|<table>"``. Either part may hold a ``"|"`` of its own."""
    if entry["params"].get("within") is None:
        return {}
    groups = np.repeat(np.asarray(entry["groups"], object), len(rows) // len(entry["groups"]))
    if entry["params"].get("table_key") is None:
        tables = ["all"] * len(rows)
    else:
        tables = [name.removeprefix(f"{group}|") for name, group in zip(rows.index, groups, strict=True)]
    return {"within": in_order(groups), "feature": in_order(tables)}


def _of_exchangeability(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Name each row, which is about all features of a group."""
    columns = {"feature": constant("all", len(rows)), "tested": rows["n_blocks"] > 1}
    return columns if entry["params"].get("within") is None else columns | {"within": in_order(rows.index)}


def _of_terms(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Name each row, which is about all features and one term of the design."""
    return {"group": rows["term"], "feature": constant("all", len(rows))}


def _of_clusters(entry: Entry, rows: pd.DataFrame) -> dict[str, Any]:
    """Name each row, which is about all features of a cluster. Its p-value is already corrected."""
    return {"group": rows["cluster"], "feature": constant("all", len(rows)), "pvalue_adj": rows["pvalue"]}


_REGRESSION = Method(
    {"pvalue": "DM regression"}, compares="design", derived=_of_regression, plots=("pvalue_ecdf", "volcano", "features")
)
_COMPONENTS = Method({"pvalue": "OASIS bound"}, unit="components", compares=None, is_test=False)

#: By the ``function`` that a stored result names.
METHODS: dict[str, Method] = {
    "tl.dm_regression": _REGRESSION,
    "tl.composition_test": replace(_REGRESSION, pvalues={"pvalue": "Composition test"}, unit="cell types"),
    "tl.dm_test": Method({"pvalue": "DM test"}, stored_as={"statistic": "score", PLAIN: "log2_fold_change_pooled"}),
    "tl.clipper": Method(
        {},
        stored_as={"statistic": "score", "pvalue_adj": "qvalue"},
        derived=_of_clipper,
        table_key="region_key",
        tables="regions",
        evidence=Measure("Contrast score", ("statistic",)),
        abundance=Measure("Mean of the two conditions", ("mean_group", "mean_reference")),
        plots=("clipper",),
    ),
    "tl.screen_test": Method(
        {"pvalue": "Screen test"},
        unit="genes",
        table_key="gene_key",
        follows="key",
        change_label="Median log₂ fold change of the guides",
        abundance=Measure("Guides", ("n_guides",)),
        plots=("pvalue_ecdf", "volcano", "ranks"),
    ),
    "tl.set_test": Method(
        {"pvalue": "Set test"},
        unit="sets",
        follows="key",
        is_aside=True,
        change_label="Mean log₂ fold change of the features",
        abundance=Measure("Features", ("n_features",)),
        plots=("sets",),
    ),
    "tl.global_test": Method({"pvalue": "Global test"}, unit="groups", compares=None, derived=_of_terms, is_aside=True),
    "tl.cluster_test": Method({}, unit="groups", compares=None, derived=_of_clusters, is_aside=True),
    "tl.oasis_test": Method(
        {"pvalue": "OASIS bound", "chi2_pvalue": "Pearson's χ²"}, unit="tables", compares=None, derived=_of_oasis
    ),
    "tl.exchangeability_test": Method({"pvalue": "V test"}, unit="groups", compares=None, derived=_of_exchangeability),
    "tl.dm_evalues": Method({"pvalue": "1 / e-value"}, unit="samples", compares=None, is_test=False),
    "tl.oasis_iter": _COMPONENTS,
    "tl.counts_aggregation": _COMPONENTS,
}


def functions_that(qualify: Callable[[Method], object]) -> list[str]:
    """List the functions whose methods qualify."""
    return [function for function, method in METHODS.items() if qualify(method)]
