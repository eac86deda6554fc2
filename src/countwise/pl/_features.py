"""The replicates of chosen features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes

from .._core.checks import alternatives, check_integer, listing
from .._core.design.choices import Group, Groups
from .._slots import Column, Use, takes_accessors
from .._slots.methods import functions_that
from ..get._results import discovered
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import Comparison
from ._names import distinct_names, named_rows
from ._replicates import Abundances, Replicates, find_replicates, read_abundances, side_by_side
from ._strips import draw_strips, explain_stars, starred, strip_axes

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_FEATURES = 200


@takes_accessors
def features(
    adata: AnnData,
    features: str | Sequence[str] | None = None,
    *,
    key: str | None = None,
    group: Group = None,
    within: Groups = None,
    table: Group = None,
    n_features: int = 8,
    groupby: Column | None = None,
    feature_names: Column | Sequence[Column] | None = None,
    fdr: float = 0.05,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the replicates behind a test: a point for each, a bar at each mean, and a line between partners.

    Cells are summed to replicates as in the test. A point is in counts per million, of the regression's library size
    or else of the total; with ``table_key`` it is a share of the table, and with ``tree`` of the parent clade.
    Nothing is adjusted for covariates. Partners share a sample, a subject, or all other columns of the design.

    Parameters
    ----------
    adata
        Holds the counts and a test of features, as for :func:`volcano`.
    features
        What to draw, by their own names or by ``feature_names``. A ``taxon`` means the largest clade that has it.
    key
        The test's name in ``uns``. It may be left out if there is only one.
    group
        The comparison to draw, if there are several.
    within
        The label of the test's ``within`` column, such as a cell type. Left out or as a list, with one feature named,
        that feature is drawn in each.
    table
        Draw every feature of this table of ``table_key``, such as the exons of a gene.
    n_features
        How many of the strongest to draw, without ``features`` or ``table``.
    groupby
        Column of ``obs`` to set the replicates apart by, with all its levels. By default, what was compared.
    feature_names
        Column of ``var`` to label the features with, such as symbols.
        A list names the columns of a taxonomy's ranks, from the highest down.
    fdr
        Across cell types, star those in which the feature is a discovery at this false discovery rate.
    layer, use
        Where the counts are, if no longer where the test read them.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import countwise as cw
    >>> adata = cw.datasets.pbmc()
    >>> cw.tl.dm_test(adata, "cell_type")
    >>> cw.pl.features(adata, ["CD79A", "CD3D"], group="CD19+ B", show=False).get_ylabel()
    'Counts per million'
    """
    n_features = check_integer("n_features", n_features)
    if features is not None and table is not None:
        raise ValueError("Give features or table, not both.")

    def measure(comparison: Comparison, rows: pd.DataFrame) -> tuple[Replicates, Abundances]:
        replicates = find_replicates(adata, comparison, groupby)
        return replicates, read_abundances(adata, comparison, replicates, rows, layer, use)

    test = StoredTest.find(adata, key, functions_that(lambda method: method.has_replicates))
    strata = test.table(group=group, within=within).get("within", pd.Series()).unique().tolist()
    is_across = len(strata) > 1 and features is not None
    comparison = Comparison.choose(test, group, strata[0] if is_across else within)
    if features is not None:
        rows = named_rows(adata, test, comparison.rows, features, feature_names)
    else:
        rows = comparison.tested().head(n_features) if table is None else _of_table(comparison, str(table))
    if not 0 < len(rows) <= _MOST_FEATURES:
        raise ValueError(f"{len(rows):,} features are chosen, but from 1 to {_MOST_FEATURES} can be drawn.")
    names = distinct_names(adata, test, rows, feature_names)
    title = comparison.title
    if is_across:
        if len(rows) > 1:
            raise ValueError(
                f"{test.source} holds several comparisons. Choose one with within=, from {listing(strata)}; or name "
                f"one feature, not {len(rows)}, to draw it in each."
            )
        title = f"{_canvas.literal(names[0])}, {comparison.question}"
        comparisons = [Comparison.choose(test, comparison.group, stratum) for stratum in strata]
        own_rows = [each.rows[each.rows["feature"] == rows["feature"].iloc[0]] for each in comparisons]
        replicates, abundances = side_by_side(list(map(measure, comparisons, own_rows)))
        names, rows = [str(stratum) for stratum in strata], pd.concat(own_rows)
    else:
        replicates, abundances = measure(comparison, rows)
    found = discovered(rows, fdr).to_numpy()

    given = ax is not None
    names = starred(names, found) if is_across else names
    ax = strip_axes(ax, names, replicates)
    draw_strips(ax, adata, replicates, abundances, names, grow=not given)
    if is_across:
        explain_stars(ax, found, fdr)
    ax.set_title(title)
    return _canvas.finish(ax, "features", show, save, given=given)


def _of_table(comparison: Comparison, table: str) -> pd.DataFrame:
    rows = comparison.rows
    source = comparison.test.source
    if "table" not in rows:
        raise ValueError(f"table={table!r} needs a regression with table_key, which {source} is not.")
    if table not in rows["table"].cat.categories:
        raise KeyError(f"{source} has no table {table!r}. {alternatives(table, rows['table'].cat.categories)}")
    return rows[rows["table"] == table].sort_index()
