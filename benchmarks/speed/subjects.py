"""What subjects and further contrasts add to the time of ``tl.dm_regression``, and lme4 beside it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import countwise as cw
from tests.null_grid import longitudinal

from ..harness import Table, Verdict, load, median_times
from ..peers import r_with, run_r
from ..subjects import IN_R, columns_for_r, study

FIXED = "~ center(time) * arm"
MIXED = f"{FIXED} + (1 | subject)"
_TIMED_IN_R = """
counts <- read_matrix()
columns <- t(read_matrix())
some <- counts[seq_len(min(200, nrow(counts))), ]
test(some[1:3, ], factor(columns[, 1]), columns[, -1])
seconds <- system.time(test(some, factor(columns[, 1]), columns[, -1]))[["elapsed"]]
writeBin(seconds * nrow(counts) / nrow(some), output)
close(output)
"""


def with_subjects() -> Table:
    studies = {kind: study(kind, 20_000).copy() for kind in ("`dietswap`", "`ihmp_t2d`, stool", "`heart_pseudobulk`")}
    studies |= {f"simulated, {n} subjects": longitudinal(n, 5000) for n in (30, 300)}
    rows, seconds = [], {}
    for kind, adata in studies.items():
        adata.obs["arm"] = np.where(adata.obs["subject"] % 2, "b", "a")
        without, seconds[kind] = median_times(*(partial(cw.tl.dm_regression, adata, d) for d in (FIXED, MIXED)), runs=3)
        row: dict[str, Any] = {"counts": kind, "shape": "{:,} x {:,}".format(*adata.shape)}
        row |= {"seconds": f"{seconds[kind]:.3f}", "over the fit without subjects": f"{seconds[kind] / without:.1f}"}
        row["at most 3"] = Verdict(seconds[kind] <= 3 * without)
        package, code = IN_R["lme4 on log ratios"]
        if r_with(package):
            problem: Any = SimpleNamespace(counts=adata.X, design=columns_for_r(adata.obs, by_time=True))
            ratio = run_r(package, code + _TIMED_IN_R, [problem])[0] / seconds[kind]
            row |= {"lme4's time over ours": f"{ratio:.0f}", "at least 100": Verdict(ratio >= 100)}
        rows.append(row)
    growth = seconds["simulated, 300 subjects"] / seconds["simulated, 30 subjects"]
    rows[-1]["growth"] = Verdict(growth <= 12, "at most 12")
    method = (
        f"`{MIXED}`. lme4 refits one model to each feature's log ratios, on one core, and is timed on 200 "
        f"features and scaled. Ten times the subjects take {growth:.1f} times as long."
    )
    return Table("Subjects", method, rows)


def many_contrasts() -> Table:
    rows = []
    for name, design, column, options in (
        ("fission", "~ strain + minute", "minute", {}),
        ("papalexi", "~ replicate + target", "target", {"sample_key": "replicate"}),
        ("kang_ifnb", "~ donor + cell_type", "cell_type", {"sample_key": "donor"}),
    ):
        adata = load(name)
        adata.obs[column] = adata.obs[column].astype(str)
        levels = adata.obs[column].unique()
        pairs = [(first, second) for place, second in enumerate(levels) for first in levels[place + 1 :]][:10]
        contrasts = {f"{first} against {second}": (column, first, second) for first, second in pairs}
        call = partial(cw.tl.dm_regression, adata, design, **options)
        one, ten = median_times(partial(call, contrast=(column, *pairs[0])), partial(call, contrast=contrasts), runs=3)
        row = {"counts": f"`{name}`", "one contrast, seconds": f"{one:.3f}", "ten over one": f"{ten / one:.1f}"}
        rows.append(row | {"at most 4": Verdict(ten <= 4 * one)})
    return Table("Several contrasts", "Pairs of times, of knocked-out genes and of cell types.", rows)


def tables() -> Iterator[Table]:
    yield with_subjects()
    yield many_contrasts()
