"""The sets that follow a contrast most clearly, as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._core.checks import check_integer
from .._core.design.choices import Group
from .._slots import takes_accessors
from ..get._results import discovered
from ..get._stored import StoredTest
from . import _canvas
from ._comparison import Comparison

if TYPE_CHECKING:
    from anndata import AnnData

_LONGEST_NAME = 44


@takes_accessors
def sets(
    adata: AnnData,
    key: str | None = None,
    *,
    group: Group = None,
    within: Group = None,
    n_sets: int = 15,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool | None = None,
    save: _canvas.Save = None,
) -> Axes | None:
    """Draw the sets with the smallest p-values as bars, each with its number of tested features.

    Parameters
    ----------
    adata
        Holds a result of :func:`countwise.tl.set_test`.
    key
        Its name in ``uns``. It may be left out if there is only one.
    n_sets
        How many to draw. A prefix that all names share, such as ``HALLMARK_``, is left out.
    fdr
        Colour the discoveries at this false discovery rate.

    Returns
    -------
    Axes | None
        The axes, unless the figure is shown.

    Examples
    --------
    >>> import anndata as ad
    >>> import numpy as np
    >>> import countwise as cw
    >>> means = np.full((8, 500), 200.0)
    >>> means[4:, :20] *= 1.2
    >>> adata = ad.AnnData(np.random.default_rng(0).negative_binomial(50, 50 / (50 + means)))
    >>> adata.obs["condition"] = ["ctrl"] * 4 + ["stim"] * 4
    >>> cw.tl.dm_regression(adata, "~ condition")
    >>> cw.tl.set_test(adata, {"raised": adata.var_names[:20], "other": adata.var_names[20:40]})
    >>> cw.pl.sets(adata, show=False).get_yticklabels()[0].get_text()
    'raised (20)'
    """
    n_sets = check_integer("n_sets", n_sets)
    comparison = Comparison.choose(StoredTest.find(adata, key, ["tl.set_test"]), group, within)
    tested = comparison.tested()
    is_found = discovered(tested, fdr).to_numpy()
    is_up = (tested["statistic"] >= 0).to_numpy()
    kinds = [(is_found & ~is_up, _canvas.DOWN, "down"), (is_found & is_up, _canvas.UP, "up")]
    if not comparison.has_direction:
        kinds = [(is_found, _canvas.UP, "changed")]
    colors = np.select([members for members, _, _ in kinds], [color for _, color, _ in kinds], _canvas.FAINT)
    rows = tested.iloc[:n_sets]
    names = _without_shared_prefix([str(name) for name in tested["feature"]])
    labels = [
        f"{_canvas.literal(name, _LONGEST_NAME)} ({n_features:,})"
        for name, n_features in zip(names, rows["n_features"], strict=False)
    ]

    given = ax is not None
    ax = _canvas.axes(ax, (4.6 + 0.075 * max(map(len, labels)), 1.5 + 0.24 * len(rows)))
    ax.barh(np.arange(len(rows)), rows["statistic"], color=colors[:n_sets], height=0.75)
    ax.axvline(0.0, color=_canvas.GREY, linewidth=0.6)
    ax.set_yticks(np.arange(len(rows)), labels, fontsize="small")
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=f"{'t' if comparison.has_direction else 'F'} statistic of the set")
    entries = [Patch(color=color, label=f"{members.sum():,} {name}") for members, color, name in kinds]
    entries[-1].set_label(f"{entries[-1].get_label()} of {len(tested):,} sets at FDR {fdr:g}")
    _canvas.top_legend(ax, handles=entries, handlelength=1.0, handletextpad=0.4)
    ax.set_title(comparison.title, pad=22)
    return _canvas.finish(ax, "sets", show, save, given=given)


def _without_shared_prefix(names: list[str]) -> list[str]:
    """Drop a first word in capitals, which names the collection, if all names have it."""
    prefix = names[0].partition("_")[0] + "_"
    is_shared = len(names) > 1 and prefix.isupper() and all(name.startswith(prefix) for name in names)
    return [name.removeprefix(prefix) for name in names] if is_shared else names
