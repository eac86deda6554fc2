"""What every plot shares: axes, colours, legends, literal text and saving."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from .._core.design.labels import Labels
from .._slots import read_column

if TYPE_CHECKING:
    from anndata import AnnData

#: Okabe and Ito's palette, which stays distinct under the common colour-vision deficiencies.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
#: For reference lines, and for points with no label.
GREY = "#9A9A9A"
#: For what went up and what went down, and for what did neither.
UP, DOWN, FAINT = PALETTE[1], PALETTE[0], "#C4C4C4"
#: From this many marks, they are drawn as an image, so that a PDF stays small.
MANY_MARKS = 5000

Save: TypeAlias = str | os.PathLike[str] | bool | None

_MARKERS = "o^sDvPX<>*"
_LEGEND_ROWS = 20
_LONGEST_LABEL = 32
_SAVED_DPI = 300
_PANELS_IN_A_ROW = 3


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4.2)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_panels(titles: Sequence[str], heading: str, size: tuple[float, float]) -> list[Axes]:
    """Make a figure with a panel of about this size for each title, in rows."""
    n_columns = 2 if len(titles) == 4 else min(len(titles), _PANELS_IN_A_ROW)
    n_rows = math.ceil(len(titles) / n_columns)
    figure = plt.figure(figsize=(size[0] * n_columns, size[1] * n_rows + 0.3), layout="constrained")
    figure.suptitle(heading)
    grid = figure.add_gridspec(n_rows, n_columns)
    made = [figure.add_subplot(grid[place], title=literal(title)) for place, title in enumerate(titles)]
    for panel in made:
        panel.spines[["top", "right"]].set_visible(False)
    return made


def finish(ax: Axes, name: str, show: bool | None, save: Save, *, given: bool) -> Axes | None:
    """Save the plot called ``name``, then show it or return its axes.

    With ``show=None``, axes that the user ``given`` are not shown.
    """
    if save and (figure := ax.get_figure(root=True)) is not None:
        path = _destination(name, save)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=_SAVED_DPI, bbox_inches="tight")
    if show is None:
        show = not given and plt.get_backend().lower() not in ("agg", "pdf", "ps", "svg", "pgf", "cairo")
    if not show:
        return ax
    plt.show()
    return None


def _destination(name: str, save: Any) -> Path:
    """Read ``save``. ``True`` or a bare extension names the file after the plot, as in scanpy."""
    text = ".pdf" if save is True else os.fspath(save)
    if os.path.dirname(text):
        return Path(text).expanduser()
    is_extension = text.startswith(".") and text.count(".") == 1
    return _figure_folder() / (name + text if is_extension else text)


def _figure_folder() -> Path:
    """Return scanpy's ``figdir`` if the user has set it, and otherwise the working folder."""
    if "scanpy" not in sys.modules:
        return Path()
    folder = Path(sys.modules["scanpy"].settings.figdir)
    return Path() if folder == Path("figures") else folder


def settle(ax: Axes) -> None:
    """Lay the figure out, so that distances on the page can be measured."""
    figure = ax.get_figure(root=True)
    if figure is not None and (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    ax.apply_aspect()


def literal(text: Any, longest: int = _LONGEST_LABEL) -> str:
    """Make a user's text safe to draw: no mathtext, and shortened in the middle if long."""
    text = str(text)
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    return text.replace("$", r"\$")


def group_styles(adata: AnnData, key: str, labels: Labels) -> list[tuple[str, str]]:
    """Return a colour and a marker for each group, from ``uns["<key>_colors"]`` if scanpy set it."""
    stored = adata.uns.get(f"{key}_colors", ())
    if not isinstance(stored, Mapping):
        categories = pd.Categorical(read_column(adata, "obs", key, "color")).categories
        stored = dict(zip(categories, stored, strict=False)) if np.iterable(stored) else {}
    chosen = {str(name): shade for name, shade in stored.items() if colors.is_color_like(shade)}
    if all(name in chosen for name in labels.names):
        shades = (chosen[name] for name in labels.names)
        return [(str(shade) if isinstance(shade, str) else colors.to_hex(shade), "o") for shade in shades]
    return default_styles(len(labels.names))


def default_styles(n_groups: int) -> list[tuple[str, str]]:
    """Return a colour and a marker for each group. Past the longest palette, colours repeat with another marker."""
    palette: Sequence[str] = PALETTE
    if n_groups > len(palette):
        palettes = _scanpy_palettes()
        shorter = (palettes.default_20, palettes.default_28)
        palette = next((shades for shades in shorter if n_groups <= len(shades)), palettes.default_102)
    places = (divmod(k, len(palette)) for k in range(n_groups))
    return [(palette[shade], _MARKERS[lap % len(_MARKERS)]) for lap, shade in places]


def _scanpy_palettes() -> Any:
    try:
        return import_module("scanpy.plotting.legacy.palettes")
    except ModuleNotFoundError:  # Before scanpy 1.13.
        return import_module("scanpy.plotting.palettes")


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


def top_legend(ax: Axes, **style: Any) -> None:
    """Put a legend of one row between the axes and a title that is padded for it."""
    layout = {"ncols": 3, "borderaxespad": 0.0, "handletextpad": 0.2, "columnspacing": 1.0}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small", **(layout | style))
