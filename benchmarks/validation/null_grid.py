"""The null grid: how often random labels give any discovery, for every test of groups, on real counts.

This page has the tests of single features. `null_grid_studies` runs the others on the same cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import countwise as cw
from countwise._core.arrays import Ints
from tests.null_grid import ALLOWED, DEPTH_RATIOS, DESIGNS, TESTS, VARIANTS, discoveries, exceeds_allowance, labelling

from ..harness import Table, data_file, on_all_cores
from ..nulls import HALLMARK_KIND, TREES, describe, hallmark_counts, hallmark_sets, null_counts, null_table

KINDS = (
    "droplet, all types",
    "plate",
    "antibody",
    "ATAC",
    "bulk, human",
    "bulk, yeast",
    "pseudobulk, heart",
    "microbiome, gut",
    "microbiome, gums",
    "microbiome, throat",
    "screen",
    "cell types",
    HALLMARK_KIND,
)
SETS = "followed by `set_test`"
OF_STUDIES = (SETS, "global_test", "`dm_test`, `batch_key`")
N_FEATURES = 1000
#: A cell over the allowance on the first labellings gets the further ones too.
N_FIRST, N_FURTHER = 50, 100


class Cell(NamedTuple):
    """One setting of the grid."""

    kind: str
    sizes: tuple[int, int]
    depth_ratio: int
    design: str


def group_sizes(n_samples: int) -> list[tuple[int, int]]:
    """Return the least, a balanced and the most lopsided split that a data set allows."""
    balanced = 50 if n_samples >= 150 else 10
    return [(3, 3), (balanced, balanced), (5, 495) if n_samples >= 500 else (5, min(n_samples - 5, 40))]


def _counts(kind: str) -> Ints:
    return hallmark_counts()[0] if kind == HALLMARK_KIND else null_counts(kind, N_FEATURES)


def cells() -> list[Cell]:
    return [
        Cell(kind, *setting)
        for kind in KINDS
        for setting in product(group_sizes(len(_counts(kind))), DEPTH_RATIOS, DESIGNS)
    ]


def applies(test: str, cell: Cell) -> bool:
    """Leave out what would only repeat another cell, or is not what a test is for."""
    if cell.kind == "cell types":
        return test == "composition_test"
    if cell.kind == HALLMARK_KIND and test != SETS:
        return False
    if test == "global_test":
        return cell.depth_ratio != 3
    if test in VARIANTS:
        is_plain = cell.design == "unpaired" and cell.depth_ratio != 3
        return is_plain or (not test.startswith("normalize") and cell.design == "paired" and cell.depth_ratio == 1)
    if cell.kind in TREES:
        return test == "dm_regression"
    # OASIS takes no pairs, so partly paired samples are to it what paired ones are.
    return test != "composition_test" and not (test == "oasis_test" and cell.design == "partly paired")


def run_cell(cell: Cell, tests: tuple[str, ...]) -> list[dict[str, object]]:
    counts = _counts(cell.kind)
    found: dict[str, list[float]] = {test: [] for test in tests if applies(test, cell)}
    running = list(found)
    tree = cw.io.read_newick(data_file(TREES[cell.kind])) if cell.kind in TREES else None
    for seed in range(N_FIRST + N_FURTHER):
        if seed == N_FIRST:
            running = [test for test in running if np.mean(np.greater(found[test], 0)) > ALLOWED]
        if not running:
            break
        adata = labelling(counts, cell.sizes, cell.depth_ratio, cell.design, seed)
        if tree is not None:
            adata.var_names, adata.uns["tree"] = null_table(cell.kind, N_FEATURES).columns, tree
        if cell.kind == HALLMARK_KIND:
            adata.uns["sets"] = hallmark_sets()
        for test in running:
            found[test].append(discoveries((TESTS | VARIANTS)[test], adata))
    return [
        {
            "test": test,
            **cell._asdict(),
            "n": np.count_nonzero(~np.isnan(numbers)),
            "refused": np.count_nonzero(np.isnan(numbers)),
            "any": np.count_nonzero(np.greater(numbers, 0)),
            "total": np.nansum(numbers),
        }
        for test, numbers in found.items()
    ]


def run_grid(tests: tuple[str, ...]) -> pd.DataFrame:
    """Return a row for each of the tests in each cell where it did not refuse every labelling."""
    results = pd.DataFrame([row for rows in on_all_cores(run_cell, product(cells(), [tests])) for row in rows])
    results = results[results["n"] > 0]
    return results.assign(
        share=results["any"] / results["n"],
        beyond=exceeds_allowance(results["any"], results["n"]),
        kind=results["kind"].map(describe),
    )


def tables() -> Iterator[Table]:
    results = run_grid(tuple(test for test in TESTS | VARIANTS if test not in OF_STUDIES))
    method = (
        f"Each cell of the grid is a kind of count, two group sizes (3 against 3, balanced, and as lopsided as the "
        f"data allow, up to 1% against 99%), a depth ratio of 1, 3 or 30, and an unpaired, paired or partly paired "
        f"design, on at most {N_FEATURES:,} features. A cell gets {N_FIRST} random labellings, and {N_FURTHER} more if "
        f"over {ALLOWED:.0%} of those give a discovery at 5% FDR. It is beyond Monte Carlo error if a true rate of "
        f'{ALLOWED:.0%} would give as many with a chance under 1%. OASIS has `null="dm"` and tables of ten features. '
        "The regression's variants run on unpaired groups at depth ratios of 1 and 30 and, but for `normalize`, on "
        "pairs of equal depth. `tree` is the data set's own for gums and throat, and else joins features in threes. "
        "An unrelated third group is a copy of the samples with the features shuffled. A uniform one has counting "
        "noise alone, and a fifth of the features 64 times as high."
    )
    yield by_test("Random labels on real counts", method, results)
    for title, tests in (
        ("Random labels by kind of count and design", TESTS),
        ("The same for the regression's variants", VARIANTS),
    ):
        yield by_factor(title, results[results["test"].isin(list(tests))])
    yield from cells_beyond_error(results)


def by_test(title: str, method: str, results: pd.DataFrame) -> Table:
    rows = [
        {
            "test": _name(test),
            "cells": len(part),
            "labellings with any discovery": f"{part['share'].mean():.1%}",
            "mean discoveries": f"{(part['total'] / part['n']).mean():.2f}",
            "worst cell": f"{part['share'].max():.0%}",
            f"cells over {ALLOWED:.0%}": int((part["share"] > ALLOWED).sum()),
            "beyond Monte Carlo error": int(part["beyond"].sum()),
            "labellings refused": int(part["refused"].sum()),
        }
        for test, part in results.groupby("test", sort=False)
    ]
    return Table(title, method, rows)


def cells_beyond_error(results: pd.DataFrame) -> Iterator[Table]:
    rows = [
        {
            "test": _name(row.test),
            "counts": row.kind,
            "groups": "{} v {}".format(*row.sizes),
            "depth ratio": row.depth_ratio,
            "design": row.design,
            "labellings with any discovery": f"{row.any} of {row.n}",
            "mean discoveries": f"{row.total / row.n:.1f}",
        }
        for row in results[results["beyond"]].itertuples()
    ]
    if rows:
        yield Table("The cells beyond Monte Carlo error", "", rows)


def by_factor(title: str, results: pd.DataFrame) -> Table:
    results = results.assign(lopsidedness=results["sizes"].map(_lopsidedness))
    rows = []
    for factor in ("kind", "lopsidedness", "depth_ratio", "design"):
        for level, part in results.groupby(factor, sort=False):
            name = f"depth ratio {level}" if factor == "depth_ratio" else level
            of_tests = part.groupby("test", sort=False)
            rows.append(
                {"cells with": name}
                | {_name(test).removeprefix("`dm_regression`, "): _summary(own) for test, own in of_tests}
            )
    method = "The share of labellings with any discovery, with that of the worst cell and the mean number in brackets."
    return Table(title, method, rows, "file")


def _name(test: str) -> str:
    if test in TESTS:
        return f"`{test}`"
    if test.startswith("`"):
        return test
    return f"`dm_regression`, {test}" if " " in test else f"`dm_regression`, `{test}`"


def _lopsidedness(sizes: tuple[int, int]) -> str:
    return "3 against 3" if sizes == (3, 3) else "balanced groups" if sizes[0] == sizes[1] else "lopsided groups"


def _summary(part: pd.DataFrame) -> str:
    return f"{part['share'].mean():.1%} ({part['share'].max():.0%}; {(part['total'] / part['n']).mean():.1f})"
