"""What every plot shares: axes, colours, legends and literal text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from .._core.labels import Labels
from .._slots import read_column

if TYPE_CHECKING:
    from anndata import AnnData

#: Okabe and Ito's palette, which stays distinct under the common colour-vision deficiencies.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
#: For reference lines, and for points with no label.
GREY = "#9A9A9A"

_MARKERS = "o^sDvPX<>*"
_LEGEND_ROWS = 20
_LONGEST_LABEL = 32


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, show: bool | None, *, given: bool) -> Axes | None:
    """Show the figure or return its axes. With ``show=None``, axes that the user ``given`` are not shown."""
    if show is None:
        show = not given and plt.get_backend().lower() not in ("agg", "pdf", "ps", "svg", "pgf", "cairo")
    if not show:
        return ax
    plt.show()
    return None


def literal(text: Any, longest: int = _LONGEST_LABEL) -> str:
    """Make a user's text safe to draw: no mathtext, and shortened in the middle if long."""
    text = str(text)
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    return text.replace("$", r"\$")


def group_styles(adata: AnnData, key: str, labels: Labels) -> list[tuple[str, str]]:
    """Return a colour and a marker for each group, from ``uns["<key>_colors"]`` if scanpy set it.

    Past eight groups the palette repeats with another marker, since no more colours stay distinct for everyone.
    """
    stored = adata.uns.get(f"{key}_colors", ())
    if not isinstance(stored, Mapping):
        categories = pd.Categorical(read_column(adata, "obs", key, "color")).categories
        stored = dict(zip(categories, stored, strict=False)) if np.iterable(stored) else {}
    chosen = {str(name): shade for name, shade in stored.items() if colors.is_color_like(shade)}
    if all(name in chosen for name in labels.names):
        shades = (chosen[name] for name in labels.names)
        return [(str(shade) if isinstance(shade, str) else colors.to_hex(shade), "o") for shade in shades]
    places = (divmod(k, len(PALETTE)) for k in range(len(labels.names)))
    return [(PALETTE[shade], _MARKERS[lap % len(_MARKERS)]) for lap, shade in places]


def group_colors(adata: AnnData, key: str, labels: Labels) -> list[str]:
    """Return a different colour for each group, for marks that have no shape."""
    shades = [color for color, _ in group_styles(adata, key, labels)]
    if len(set(shades)) == len(shades):
        return shades
    return [colors.to_hex(color) for color in colormaps["viridis"](np.linspace(0, 1, len(shades)))]


def side_legend(ax: Axes, handles: Sequence[Any], names: Sequence[Any], title: str | None, *, grow: bool) -> None:
    """Put a legend of users' labels right of the axes, in columns; ``grow`` widens the figure to hold it."""
    legend = ax.legend(
        handles,
        ["-"] * len(names),
        title=None if title is None else literal(title),
        loc="upper left",
        bbox_to_anchor=(1.02, 1.0),
        ncols=-(-len(names) // _LEGEND_ROWS),
        frameon=False,
        fontsize="small",
        labelspacing=0.3,
        columnspacing=0.8,
        handletextpad=0.3,
        borderaxespad=0.0,
    )
    # Set afterwards, because some matplotlib versions drop labels that begin with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))
    figure = ax.get_figure(root=True)
    if grow and figure is not None:
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
