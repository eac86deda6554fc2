"""The distribution of stored p-values against the uniform."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._core.arrays import Bools, Floats
from .._core.checks import alternatives, listing
from .._core.design.choices import Group
from .._core.design.labels import spelled_as_in
from .._core.docstrings import documented
from .._slots import as_read_for, current_keys, read_column, read_mask, refuse_container
from .._slots.methods import functions_that
from ..get._stored import Level, StoredTest
from ._canvas import GREY, Save, axes, default_styles, finish, literal
from ._comparison import counted_once

if TYPE_CHECKING:
    from anndata import AnnData

#: The logarithmic axis ends here; smaller p-values are counted at its edge.
_SMALLEST = 1e-20
_DASHES = ("-", "-.", ":")


class _Result(NamedTuple):
    """The tests of one stored result."""

    #: A row for each, with its ``feature``.
    rows: pd.DataFrame
    #: What they are tests of, in the plural.
    unit: str
    #: The columns of p-values, and the name of each one's test.
    columns: Mapping[str, str]
    #: The column of ``var`` that names the rows, if each is of several features.
    table_key: str | None = None


class _Curve(NamedTuple):
    """The sorted p-values of one test."""

    key: str
    name: str
    unit: str
    pvalues: Floats


@documented
def pvalue_ecdf(
    adata: AnnData,
    key: str | Sequence[str] | None = None,
    *,
    subset: str | ArrayLike | None = None,
    group: Group = None,
    within: Group = None,
    level: Level = "features",
    log: bool = False,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes | None:
    """Draw the share of p-values at or below each level, beside the uniform diagonal.

    Where nothing differs, a valid test stays on or under the diagonal. OASIS is drawn beside Pearson's test.

    Parameters
    ----------
    adata
        Holds a result with p-values.
    key
        The result's key in ``uns``, or a list of them. By default ``"oasis"``, or else the only result that has
        p-values. A result of :func:`scanpy.tl.rank_genes_groups` is read too; run that on all genes, with no
        ``n_genes``.
    subset
        Draw only these, such as the known nulls: the names of features, tables or samples, or a boolean array or
        column of ``var``. That selects a table, or a screen's gene, if it holds for all its features.
    group, within
        Draw only these comparisons of a test, as in :func:`countwise.get.results`. By default all are pooled.
        Of two groups that were each tested against the other, one is drawn.
    level
        ``"tables"`` draws the p-values of a regression's tables.
    log
        Use logarithmic axes, which show the tail down to 1e-20.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.oasis_test(adata, within="cell_type")
    >>> cw.pl.pvalue_ecdf(adata, log=True, show=False).get_xscale()
    'log'
    """
    keys = [_default_key(adata)] if key is None else [key] if isinstance(key, str) else list(key)
    if not keys:
        raise ValueError("key names no result to draw.")
    curves = [curve for each in keys for curve in _read_curves(adata, each, subset, group, within, level)]
    n_tests = max(len(curve.pvalues) for curve in curves)
    smallest = min(curve.pvalues[0] for curve in curves)
    low = min(max(smallest / 2, _SMALLEST), 0.1 / n_tests) if log else 0.0

    given = ax is not None
    ax = axes(ax, (5.5, 4.2 if len(keys) == 1 else 4.2 + 0.2 * len(curves)))
    for k, (curve, (shade, _)) in enumerate(zip(curves, default_styles(len(curves)), strict=True)):
        levels = np.unique(np.concatenate([[low], np.maximum(curve.pvalues, low), [1.0]]))
        shares = np.searchsorted(curve.pvalues, levels, side="right") / len(curve.pvalues)
        in_full = f"{curve.name}: {len(curve.pvalues):,} {curve.unit} of {literal(repr(curve.key))}"
        label = curve.name if len(keys) == 1 else in_full
        ax.step(levels, shares, _DASHES[k % len(_DASHES)], where="post", color=shade, label=label)
    ax.plot([low, 1], [low, 1], "--", color=GREY, linewidth=1, label="Uniform", zorder=0)
    counted = f"{n_tests:,} {curves[0].unit}" if len(keys) == 1 else "p-values"
    ax.set(xlabel="p-value", ylabel=f"Share of {counted} at or below it")
    if subset is not None:
        ax.set_xlabel(
            f"p-value, in the subset {literal(repr(subset))}" if isinstance(subset, str) else "p-value, in a subset"
        )
    if log:
        ax.set(xscale="log", yscale="log", xlim=(low, 1.5), ylim=(0.5 / n_tests, 1.3))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3 if len(keys) == 1 else 1, frameon=False)
    return finish(ax, "pvalue_ecdf", show, save, given=given)


def _default_key(adata: AnnData) -> str:
    ours = current_keys(adata, *functions_that(lambda method: method.pvalues))
    available = ours or [key for key in adata.uns if _is_scanpys(adata, key)]
    if len(available) > 1 and "oasis" not in available:
        raise ValueError(f"Several results have p-values ({listing(available)}): name one as key, or a list of them.")
    if not available:
        refuse_container(adata)
        raise KeyError("adata.uns holds no result with p-values to draw. Run countwise.tl.oasis_test or another test.")
    return available[0] if len(available) == 1 else "oasis"


def _read_curves(adata: AnnData, key: str, subset: Any, group: Any, within: Any, level: Level) -> list[_Curve]:
    read = _read_scanpys if _is_scanpys(adata, key) else _read_ours
    rows, unit, columns, table_key = read(adata, key, group, within, level)
    rows = _without_mirror_images(rows)
    if subset is not None:
        rows = rows[_in_subset(adata, key, rows["feature"], table_key, subset)]
    if (once := counted_once(rows)).any():  # Otherwise the subset names only the larger sides.
        rows = rows[once]
    pvalues = {name: np.sort(rows[column].dropna().to_numpy(np.float64)) for column, name in columns.items()}
    curves = [_Curve(key, name, unit, values) for name, values in pvalues.items() if len(values)]
    if not curves:
        raise ValueError(f"adata.uns[{key!r}] has no p-value to draw: nothing was tested.")
    return curves


def _read_ours(adata: AnnData, key: str, group: Any, within: Any, level: Level) -> _Result:
    test = StoredTest.find(adata, key, functions_that(lambda method: method.pvalues))
    rows = test.table(level, group=group, within=within)
    unit = "tables" if level == "tables" else test.method.unit
    table_key = test.table_key if unit in ("tables", "genes") else None
    counted = "tests" if unit in ("features", "cell types", "groups") else unit
    return _Result(rows[rows["tested"].to_numpy()], counted, test.method.pvalues, table_key)


def _is_scanpys(adata: AnnData, key: str) -> bool:
    """Say whether ``uns[key]`` is a result of scanpy's ``rank_genes_groups``."""
    entry = getattr(adata, "uns", {}).get(key)
    return isinstance(entry, Mapping) and "function" not in entry and {"names", "scores", "params"} <= entry.keys()


def _read_scanpys(adata: AnnData, key: str, group: Any, within: Any, level: Level) -> _Result:
    import scanpy as sc

    entry = adata.uns[key]
    method = entry["params"]["method"]
    if "pvals" not in entry:
        raise ValueError(f"adata.uns[{key!r}] has no p-value to draw: scanpy's {method!r} gives none.")
    if within is not None or level != "features":
        raise ValueError(f"adata.uns[{key!r}] is scanpy's, and has only groups: leave out within and level.")
    known = entry["names"].dtype.names
    groups = known if group is None else [spelled_as_in(known, label) for label in np.atleast_1d(group)]
    if unknown := [name for name in groups if name not in known]:
        raise KeyError(f"group={unknown[0]!r} is not in adata.uns[{key!r}]. {alternatives(unknown[0], known)}")
    rows = pd.concat([sc.get.rank_genes_groups_df(adata, name, key=key).assign(group=name) for name in groups])
    rows = rows.rename(columns={"names": "feature", "logfoldchanges": "log2_fold_change"}).dropna(subset="feature")
    return _Result(rows, "tests", {"pvals": f"scanpy's {literal(method)}"})


def _without_mirror_images(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep one row of each feature where the only two groups have opposite fold changes: that is one comparison."""
    if "group" not in rows:
        return rows
    is_kept = np.ones(len(rows), bool)
    strata = rows.groupby("within", observed=True).indices.values() if "within" in rows else [np.arange(len(rows))]
    for places in strata:
        if rows["group"].iloc[places].nunique() == 2:
            stratum = rows.iloc[places]
            is_first = (stratum["group"] == stratum["group"].iloc[0]).to_numpy()
            features = stratum["feature"]
            in_both = (features.isin(features[is_first]) & features.isin(features[~is_first])).to_numpy()
            sums = stratum[in_both].groupby("feature", observed=True)["log2_fold_change"].sum()
            if not (sums.abs() > 1e-3).any():
                is_kept[places] = is_first | ~in_both
    return rows[is_kept]


def _in_subset(adata: AnnData, key: str, tested: pd.Series, table_key: str | None, subset: Any) -> Bools:
    """Say which of the ``tested`` features, tables or samples ``subset`` selects."""
    if isinstance(subset, str) or pd.api.types.infer_dtype(subset) == "boolean":
        source = as_read_for(adata, adata.uns[key])
        owners = source.var_names if table_key is None else read_column(source, "var", table_key, "table_key")
        is_selected = pd.Series(read_mask(source, subset, "subset")).groupby(np.asarray(owners, str)).all()
        subset = is_selected.index[is_selected]
    is_in = tested.astype(str).isin([str(name) for name in subset]).to_numpy()
    if not is_in.any():
        examples = listing(tested.unique(), 3)
        raise ValueError(f"subset selects nothing that adata.uns[{key!r}] tested. Give it names such as {examples}.")
    return is_in
