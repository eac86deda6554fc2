"""Draw the plots that lead the evidence page, from the tables recorded in ``docs/evidence/``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .harness import EVIDENCE, table_file

OURS = "#D55E00"
GREY = "#777777"
#: The colour and marker of each peer.
PEERS = {
    "edgeR QL": ("#0072B2", "s"),
    "t-test": ("#0072B2", "D"),
    "limma-voom": ("#009E73", "^"),
    "LinDA": ("#CC79A7", "P"),
    "Wilcoxon": (GREY, "v"),
    "the published test": (GREY, "s"),
}
NOMINAL_FDR = 0.05


def recorded(page: str, title: str) -> pd.DataFrame:
    """Read one table back, as text."""
    if table_file(title).exists():
        return pd.read_csv(table_file(title), dtype=str, keep_default_na=False)
    text = (EVIDENCE / f"{page}.md").read_text()
    grid = text[text.index(f"**{title}.**") :].split("\n\n")[1]
    heading, _, *rows = ([cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in grid.splitlines())
    return pd.DataFrame(rows, columns=heading)


def number(cell: str) -> float:
    """Return the first number of a cell; a percentage becomes a share."""
    digits, percent = re.search(r"(\d[\d,]*\.?\d*)(%?)", cell).groups()
    return float(digits.replace(",", "")) / (100 if percent else 1)


def errors_and_power(ax: Axes, points: dict[str, Iterable[tuple[float, float]]], title: str) -> None:
    """Draw each method's pairs of a false-discovery rate and a power. Our own methods are the filled ones."""
    for method, pairs in points.items():
        colour, marker = PEERS.get(method, (OURS, "o"))
        face, layer = ("none", 3) if method in PEERS else (colour, 4)
        errors, powers = zip(*pairs, strict=True)
        ax.scatter(errors, powers, 24, marker=marker, fc=face, ec=colour, label=method, zorder=layer, clip_on=False)
    ax.axvline(NOMINAL_FDR, color="black", lw=0.8, ls=":")
    ax.set(
        title=title, xlabel="False-discovery rate", ylabel="Power", xlim=(0, max(ax.get_xlim()[1], 0.1)), ylim=(0, 1)
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False, columnspacing=0.5)


def by_method(table: pd.DataFrame, *methods: str) -> dict[str, Iterable[tuple[float, float]]]:
    """Read columns whose cells are "false-discovery proportion / power"."""
    return {method: [tuple(map(number, cell.split("/"))) for cell in table[method]] for method in methods}


def power_figure() -> None:
    figure, axes = plt.subplots(3, 2, figsize=(8, 10.5), layout="constrained")
    cells, *regressions, tables, clipper = axes.flat
    groups = recorded("validation-dm_test", "Power at equal depth")
    errors_and_power(cells, by_method(groups, "dm_test", "t-test", "Wilcoxon"), "Cells and many replicates")

    planted = recorded("validation-regression", "Planted changes in each setting")
    kinds = {"Bulk and pseudobulk RNA": "bulk", "Microbiomes": "microbiome", "Proportions of cell types": "cell types"}
    for ax, (title, kind) in zip(regressions, kinds.items(), strict=True):
        rows = planted[planted["counts"].str.contains(kind)]
        peers = ["edgeR QL", "limma-voom", "Wilcoxon", *["LinDA"] * (kind != "bulk" and "LinDA" in rows)]
        errors_and_power(ax, by_method(rows, "dm_regression", *peers), title)

    yeast = recorded("validation-oasis", "OASIS on biological replicates")
    hits, tries = yeast["random labellings with a discovery"].str.split(" of ", expand=True).astype(int).to_numpy().T
    pairs = np.column_stack([hits / tries, yeast["tables found, wild type against snf2"].map(number)])
    is_ours = (yeast["null"] == "`dm`").to_numpy()
    points = {'OASIS, null="dm"': pairs[is_ours], "the published test": pairs[~is_ours]}
    errors_and_power(tables, points, "Tables of yeast replicates")

    simulated = recorded("validation-clipper", "Clipper on the paper's simulations")
    pairs = simulated[["FDR at 5%", "power at 5%"]].map(number).to_numpy()
    errors_and_power(clipper, {"Clipper": pairs}, "One to three replicates, simulated")
    figure.savefig(EVIDENCE / "power.png", dpi=100)


class Race(NamedTuple):
    """A job, its fastest peer, and how many times as fast countwise is."""

    job: str
    peer: str
    speed: float


def races() -> list[Race]:
    oasis = recorded("speed-oasis", "OASIS")
    vtest = recorded("speed-vtest", "V test against flintypy")
    regression = recorded("speed-regression", "dm_regression against edgeR 4's method and PyDESeq2")
    fastest = regression.loc[regression["times as fast"].map(number).idxmin()]
    pca = recorded("speed-dm_pca", "dm_pca against scanpy and brisc")
    closest = pca.loc[pca["ratio"].map(number).idxmax()]
    found = [
        Race("OASIS, 10,000 tables", "oasis-stat", number(oasis["ratio"][0])),
        Race("V test, 500 x 500", "flintypy", number(vtest["times faster"][0])),
        Race("dm_regression, bulk counts", fastest["peer"], number(fastest["times as fast"])),
        Race("dm_pca, 50,000 cells", closest["peer"].split()[0], 1 / number(closest["ratio"])),
    ]
    for design, rows in recorded("speed-dm_test", "dm_test against Wilcoxon").groupby("design", sort=False):
        found.append(Race(f"dm_test, {design}", "illico", 1 / rows["`dm_test` / peer"].map(number).max()))
    kinds = recorded("speed-residuals", "Kinds of count").drop_duplicates("data").set_index("data")
    for name, kind in (("pbmc3k", "droplet"), ("yeast_snf2", "bulk")):
        ratio = number(kinds["`pp.dm_residuals` / scanpy"][f"`{name}`"])
        found.append(Race(f"dm_residuals, {kind} counts", "scanpy's log1p", 1 / ratio))
    return sorted(found, key=lambda race: race.speed)


def speed_figure() -> None:
    found = races()
    speeds = np.array([race.speed for race in found])
    figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    colours = np.where(speeds >= 1, OURS, GREY)
    ax.barh([race.job for race in found], speeds - 1, left=1, color=colours, height=0.6)
    for place, race in enumerate(found):
        text = f"{race.speed:.{0 if race.speed >= 10 else 2 if race.speed < 1 else 1}f} x {race.peer}"
        ax.annotate(text, (max(race.speed, 1), place), xytext=(5, 0), textcoords="offset points", va="center")
    ax.axvline(1, color="black", lw=0.8)
    ax.set(
        xscale="log",
        xlim=(0.7 * speeds.min(), 20 * speeds.max()),
        xlabel="Speed of countwise over that of the fastest peer",
    )
    ax.xaxis.set_major_formatter("{x:,g}")
    figure.savefig(EVIDENCE / "speed.png", dpi=110)


def draw() -> None:
    with plt.rc_context({"axes.spines.top": False, "axes.spines.right": False}):
        power_figure()
        speed_figure()


if __name__ == "__main__":
    draw()
