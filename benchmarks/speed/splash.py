"""Screening a simulated SPLASH run: its time beside the test in memory, and its memory as the run grows."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import countwise as cw

from ..harness import Table, Verdict, in_new_process, median_times
from ._splash_runs import DEPTH, N_BINS, N_SAMPLES, write_run

SIZES = (500_000, 2_000_000)
N_PLANTED = 10_000

#: VmHWM starts afresh in a new program, where ru_maxrss keeps the parent's peak.
SCREEN = """
import pathlib, re, time, countwise as cw
start = time.perf_counter()
adata = cw.io.screen_splash({run!r}, all_anchors={table!r}, overwrite=True)
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(time.perf_counter() - start, 1024 * int(peak), len(adata.uns["oasis"]["results"]))
"""


def command(*arguments: object) -> None:
    in_new_process(f"from countwise.cli import main; main({list(map(str, arguments))})")


def speed(run: Path, folder: Path) -> Table:
    adata = cw.io.read_splash(run)
    screen = partial(cw.io.screen_splash, run)
    outputs = ("-o", folder / "out.h5ad", "--tsv", folder / "all.tsv", "--force", "--quiet")
    jobs = {
        "`tl.oasis_test`, counts in memory": partial(cw.tl.oasis_test, adata, table_key="anchor"),
        "`io.screen_splash`": screen,
        "`io.screen_splash`, writing the table of all anchors": partial(
            screen, all_anchors=folder / "all.tsv", overwrite=True
        ),
        "`countwise oasis --keep significant --tsv`, with start-up": partial(
            command, "oasis", run, "--keep", "significant", *outputs
        ),
    }
    times = median_times(*jobs.values(), runs=3)
    rows = [
        {"job": job, "time (s)": taken, "against the test in memory": f"{taken / times[0]:.2f}x"}
        | {"target": Verdict(taken <= 2 * times[0], "at most 2x") if number else ""}
        for number, (job, taken) in enumerate(zip(jobs, times, strict=True))
    ]
    method = (
        f"{SIZES[0]:,} simulated anchors in {N_BINS} `.satc` bins, with 2 to 4 targets, {N_SAMPLES} samples and about "
        f"{DEPTH} counts per sample; about {N_PLANTED:,} differ between two groups."
    )
    return Table("Time to screen a SPLASH run", method, rows)


def tables() -> Iterator[Table]:
    rows, peaks = [], []
    with tempfile.TemporaryDirectory() as name:
        run = Path(name, "run")
        for n_anchors in SIZES:
            write_run(run, n_anchors, N_PLANTED)
            if n_anchors == SIZES[0]:
                yield speed(run, Path(name))
            seconds, peak, n_kept = map(
                float, in_new_process(SCREEN.format(run=str(run), table=f"{name}/all.tsv")).split()
            )
            peaks.append(peak)
            row = {"anchors": f"{n_anchors:,}", "significant": f"{n_kept:,.0f}", "time (s)": seconds}
            row["peak memory (MB)"] = f"{peak / 1e6:,.0f}"
            if n_anchors > SIZES[0]:
                row["bytes for each anchor beyond the first row's"] = (
                    f"{(peak - peaks[0]) / (n_anchors - SIZES[0]):.1f}"
                )
            rows.append(row | {"under 1 GB": Verdict(peak < 1e9)})
            shutil.rmtree(run)
    method = (
        f"`io.screen_splash` with the table of all anchors, on such runs with about {N_PLANTED:,} planted anchors. "
        "Peak resident memory of a new process on Linux, with Python and its libraries; one run each."
    )
    yield Table("Memory to screen a SPLASH run", method, rows)
