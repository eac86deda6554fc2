"""OASIS against the authors' package, oasis-stat, with the same five splits and ten restarts."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from oasis_stat import OASIS_pvalue

import countwise as cw

from ..harness import Table, Verdict, load, median_times

N_TABLES = 10_000
N_PEER_TABLES = 500
N_TIMED_TABLES = 30


def against_peer(job: str, ours: float, peer: float, least: int | None) -> dict[str, Any]:
    times = {"countwise": f"{ours * 1e3:,.3g} ms", "oasis-stat": f"{peer * 1e3:,.0f} ms"}
    target = "" if least is None else Verdict(peer / ours >= least, f"{least}x")
    return {"job": job, **times, "ratio": f"{peer / ours:,.0f}x", "target": target}


def power(job: str, ours: np.ndarray, peer: np.ndarray) -> dict[str, Any]:
    target = Verdict(ours.mean() >= peer.mean(), "no less")
    return {"job": job, "countwise": f"{ours.mean():.3f}", "oasis-stat": f"{peer.mean():.3f}", "target": target}


def peer_pvalues(dense: np.ndarray) -> np.ndarray:
    return np.array([OASIS_pvalue(table) for table in dense])


def tables() -> Iterator[Table]:
    many = cw.datasets.simulate_planted(100, 50, depth=20, noise=0.8, n_tables=N_TABLES)
    test = partial(cw.tl.oasis_test, many, table_key="table")
    dense = many.X[:, : 50 * N_PEER_TABLES].toarray().T.reshape(N_PEER_TABLES, 50, 100)
    peer_test = partial(peer_pvalues, dense[:N_TIMED_TABLES])
    plain, serial, peer = median_times(test, partial(test, n_jobs=1), peer_test, runs=3)
    peer /= N_TIMED_TABLES
    ours = many.uns["oasis"]["results"]["pvalue"].to_numpy()[:N_PEER_TABLES]
    theirs = peer_pvalues(dense)

    cells = load("pbmc3k")
    cells = cells[:1000, np.sort(np.argsort(-np.asarray(cells.X.sum(axis=0)).ravel())[:500])].copy()
    jobs = partial(cw.tl.oasis_test, cells), partial(OASIS_pvalue, cells.X.toarray().T)
    single, peer_single = median_times(*jobs, runs=3)
    rows = [
        against_peer(f"each of {N_TABLES:,} tables, 100 samples x 50 features", plain / N_TABLES, peer, 350),
        against_peer("the same on one thread", serial / N_TABLES, peer, None),
        power("share of those tables rejected at 0.05", 1.0 * (ours <= 0.05), 1.0 * (theirs <= 0.05)),
        power("their mean -log10 p", -np.log10(ours), -np.log10(theirs)),
        against_peer("one table, 1,000 cells x top 500 genes of `pbmc3k`", single, peer_single, 100),
    ]
    method = (
        "Whole `tl.oasis_test` calls, which also refit f and c and run Pearson's test. The "
        f"simulated tables have two planted groups, 80% noise and 20 counts per sample. "
        f"oasis-stat has one thread, is timed on {N_TIMED_TABLES} of the tables, and is compared "
        f"for power on {N_PEER_TABLES:,}."
    )
    yield Table("OASIS", method, rows)

    rows = [{"options": "defaults", "time": f"{plain:.2f} s", "against the defaults": "1.00x"}]
    for options in ({"null": "dm"}, {"groupby": "group"}, {"method": "rand"}, {"method": "asymptotic"}):
        (taken,) = median_times(partial(test, **options), runs=1)
        rows.append(
            {
                "options": ", ".join(f'`{name}="{value}"`' for name, value in options.items()),
                "time": f"{taken:.2f} s",
                "against the defaults": f"{taken / plain:.2f}x",
                "target": Verdict(taken <= 3 * plain, "at most 3x") if "null" in options else "",
            }
        )
    yield Table("Options of OASIS", f"The same {N_TABLES:,} tables, timed once when warm.", rows, "console")
