"""Features over time, by group, with the design's fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.arrays import Floats, Ints
from .._core.checks import check_integer
from .._core.design.choices import Group
from .._core.design.formula import Covariates, Formula
from .._core.design.labels import Labels
from .._slots import Column, Use, read_column, takes_accessors
from .._slots.methods import functions_that
from ..get._stored import StoredTest
from ..stats._regression.courses import Observed, fitted_courses
from . import _canvas
from ._comparison import Comparison
from ._names import distinct_names, named_rows
from ._replicates import Replicates, find_replicates, read_abundances, read_design
from ._strips import join_partners, logarithmic

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_PANELS = 24
#: A column with more labels than this does not group the replicates unless it is asked to.
_MOST_GROUPS = 8
#: The groups at one time are moved apart over this part of the shortest step in time.
_DODGE = 0.3


@takes_accessors
def time_course(
    adata: AnnData,
    time_key: Column,
    features: str | Sequence[str] | None = None,
    *,
    key: str | None = None,
    group: Group = None,
    within: Group = None,
    n_features: int = 6,
    groupby: Column | None = None,
    feature_names: Column | Sequence[Column] | None = None,
    layer: str | None = None,
    use: Use = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | list[Axes] | None:
    """Draw features over time: a point for each replicate, a thin line for each subject, and each group's fit.

    The points are those of :func:`features`. The fit is the mean that the design gives, averaged over the group's
    replicates, so it lies above the bulk of skewed counts. It is made again for each feature that is drawn, and
    without the correlation within subjects: where visits were missed, it can differ from the stored fold change.

    Parameters
    ----------
    adata
        Holds the counts and a result of :func:`~countwise.tl.dm_regression` or :func:`~countwise.tl.composition_test`
        whose design is a formula.
    time_key
        Column of ``obs`` for the horizontal axis: numbers such as days or doses, dates, or labels in their order.
    features
        What to draw, each in a panel, by their own names or by ``feature_names``.
    key
        The test's name in ``uns``. It may be left out if there is only one.
    n_features
        How many of the strongest to draw, without ``features``.
    groupby
        Column of ``obs`` whose groups get a colour and a fit. By default, the factor that was compared, or else one
        that interacts with time.
    feature_names
        Column of ``var`` to label the features with, such as symbols.
        A list names the columns of a taxonomy's ranks, from the highest down.
    layer, use
        Where the counts are, if no longer where the test read them.

    Returns
    -------
    Axes | list[Axes] | None
        The axes, or a list of them for several features, unless the figure is shown.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> adata = ad.AnnData(np.random.default_rng(0).poisson(200, (36, 60)))
    >>> adata.obs["mouse"] = np.repeat(list("abcdefghijkl"), 3)
    >>> adata.obs["diet"] = np.repeat(["chow", "fat"], 18)
    >>> adata.obs["day"] = [0.0, 3.5, 7.0] * 12
    >>> cw.tl.dm_regression(adata, "~ diet * day + (1 | mouse)")
    >>> cw.pl.time_course(adata, "day", "0", show=False).get_xlabel()
    'day'
    """
    n_features = check_integer("n_features", n_features)
    test = StoredTest.find(adata, key, functions_that(lambda method: method.compares == "design"))
    comparison = Comparison.choose(test, group, within)
    if features is None:
        rows = comparison.tested().head(n_features)
    else:
        rows = named_rows(adata, test, comparison.rows, features, feature_names)
    if not 0 < len(rows) <= (most := _MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"{len(rows):,} features are chosen, but from 1 to {most} can be drawn{'' if ax is None else ' on ax'}."
        )
    names = distinct_names(adata, test, rows, feature_names)
    column = read_column(adata, "obs", time_key, "time_key")
    covariates = read_design(adata, test)
    if covariates is None or (formula := covariates.formula) is None:
        raise ValueError(f"The design of {test.source} was a matrix, which cannot be fitted again. Use a formula.")
    groupby = groupby or _default_groups(covariates, formula, comparison, time_key)
    replicates = find_replicates(adata, comparison, time_key, also=groupby)
    abundances = read_abundances(adata, comparison, replicates, rows, layer, use)
    groups = Labels(np.zeros(len(replicates), np.int64), ["all"], "")
    if groupby is not None:
        groups = Labels.of(read_column(adata, "obs", groupby, "groupby").iloc[replicates.first_rows], groupby)
    table = covariates.table.iloc[replicates.first_rows]
    numbers = table[time_key] if time_key in table and table[time_key].dtype.kind == "f" else None
    if numbers is None and column.dtype.kind in "iuf":
        numbers = column.iloc[replicates.first_rows]
    times = np.asarray(replicates.levels.codes if numbers is None else numbers, np.float64)
    observed = [
        Observed(counts, totals, abundances.log, concentration)
        for counts, totals, concentration in zip(
            abundances.counts.T, abundances.totals.T, rows["concentration"], strict=True
        )
    ]
    fits = fitted_courses(formula, table, observed, time_key, times, groups.codes)

    given = ax is not None
    if len(rows) > 1:
        panels = _canvas.new_panels(names, comparison.title, (3.8, 3.0))
    else:
        panels = [_canvas.axes(ax, (4.8, 4.0))]
        place = "" if comparison.within is None else f" in {_canvas.literal(comparison.within, 24)}"
        panels[0].set_title(_canvas.literal(names[0]) + place)
    colors = [_canvas.PALETTE[0]] if groupby is None else _canvas.group_colors(adata, groupby, groups)
    for panel, values, fit in zip(panels, abundances.values.T, fits, strict=True):
        _draw_course(panel, replicates, times, groups.codes, values, fit * abundances.unit, colors)
        in_days = column.dtype.kind in "mM" and numbers is not None
        panel.set_xlabel(_canvas.literal(time_key) + (" (days from the first)" if in_days else ""))
        panel.set_ylabel(abundances.label)
        panel.title.set_fontsize("medium")
        if numbers is None:
            _name_times(panel, replicates.levels.names)
        if abundances.log:
            logarithmic(panel, values)
    if groupby is not None:
        handles = [Line2D([], [], color=color, marker="o") for color in colors]
        rightmost = max(panels, key=lambda panel: panel.get_position().x0)
        _canvas.side_legend(rightmost, handles, groups.names, groupby, grow=not given)
    returned = _canvas.finish(panels[0], "time_course", show, save, given=given)
    return panels if returned is not None and len(panels) > 1 else returned


def _default_groups(covariates: Covariates, formula: Formula, comparison: Comparison, time_key: str) -> str | None:
    """Return the factor that was compared, or else one that interacts with time."""
    table = covariates.table
    for name in (comparison.summary["variable"], *formula.interacting_with(time_key)):
        if name != time_key and formula.is_factor(name, table) and table[name].nunique() <= _MOST_GROUPS:
            return str(name)
    return None


def _draw_course(
    ax: Axes, replicates: Replicates, times: Floats, groups: Ints, values: Floats, fit: pd.DataFrame, colors: list[str]
) -> None:
    """Draw one feature. ``fit`` has a row for each time and a column for each group."""
    steps = np.diff(np.unique(times))
    shifts = ((np.arange(len(colors)) + 0.5) / len(colors) - 0.5) * _DODGE * (steps.min() if len(steps) else 1.0)
    places = times + shifts[groups]
    if replicates.pairs is not None:
        join_partners(ax, replicates.pairs, replicates.levels.codes, places[:, None], values[:, None], alpha=0.3)
    size = float(np.clip(1500 / len(values), 4, 22))
    for code, color in enumerate(colors):
        members = groups == code
        ax.scatter(places[members], values[members], size, color, linewidths=0, alpha=0.6, zorder=2)
        course = fit[code].dropna()
        marker = "_" if len(course) == 1 else ""
        ax.plot(course.index + shifts[code], course, color=color, linewidth=2.2, marker=marker, ms=14, zorder=3)


def _name_times(ax: Axes, names: list[str]) -> None:
    """Label the times, or a dozen of them."""
    places = range(0, len(names), -(-len(names) // 12))
    labels = [_canvas.literal(names[place], 16) for place in places]
    ax.set_xticks(places, labels, rotation=90 if sum(map(len, labels)) > 24 else 0)
