"""``countwise compile``: fill the cache of kernels, by calling every method on a few simulated counts."""

from __future__ import annotations

import logging
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from typing import TYPE_CHECKING

import click

import countwise as cw

from .._core.machine import usable_cores
from ._job import Settings
from ._options import with_settings

if TYPE_CHECKING:
    from anndata import AnnData

#: Each type in which counts are stored has kernels of its own. The others are converted to the last.
_TYPES = ("float32", "int32", "int64", "float64")


def _oasis(adata: AnnData) -> None:
    cw.tl.oasis_test(adata, table_key="anchor")
    cw.tl.embedding_aggregation(adata, min_counts=10)
    cw.tl.counts_aggregation(adata, min_counts=10)
    cw.tl.oasis_test(adata, within="group")
    cw.tl.oasis_test(adata, table_key="anchor", groupby="group")
    cw.tl.oasis_test(adata, table_key="anchor", null="dm")
    cw.tl.oasis_test(adata, table_key="anchor", method="rand")
    cw.tl.oasis_iter(adata)


def _normalisation(adata: AnnData) -> None:
    cw.pp.dm_residuals(adata)
    cw.stats.fit_dm(adata.X[list(range(adata.n_obs)) * 300], n_jobs=2)  # Enough for two threads to merge their sums.
    cw.pp.dm_scores(adata, batch_key="group")
    cw.pp.dm_pca(adata, n_comps=3)
    cw.pp.dm_pca(adata, n_comps=3, batch_key="group")
    cw.pp.dm_pca(adata, n_comps=3, covariates="~ donor")
    cw.pp.highly_deviant_genes(adata, n_top_genes=10)
    cw.pp.residuals(adata, family="multinomial")
    cw.pp.residuals(adata, family="negative_binomial")


def _regression(adata: AnnData) -> None:
    cw.tl.dm_regression(adata, "~ group + (1 | donor)")
    cw.tl.dm_regression(adata, "~ group", tree=["anchor"])
    cw.tl.dm_regression(adata, "~ group", normalize="tmm")
    cw.tl.dm_regression(adata, "~ group", sample_key="library")
    cw.tl.global_test(adata, "~ group", n_perms=9)


def _markers(adata: AnnData) -> None:
    cw.tl.dm_test(adata, "group")
    cw.tl.dm_test(adata, "donor", reference="0")
    cw.tl.dm_test(adata, "group", sample_key="donor")
    cw.tl.dm_test(adata, "group", sample_key="library")
    cw.tl.dm_test(adata, "group", null="dm")
    cw.tl.clipper(adata, "group", group="a")
    cw.stats.cluster_test(adata.X, adata.X, adata.obs["group"])


def _checks(adata: AnnData) -> None:
    cw.pp.dtm_residuals(adata, ["anchor"])
    cw.pp.gdm_residuals(adata)
    cw.pp.split_counts(adata, null="dm")
    cw.tl.dm_evalues(adata)
    cw.tl.dm_evalues(adata, method="split", n_splits=1)
    cw.tl.dm_deviance(adata)
    cw.tl.compare_nulls(adata, n_splits=1)
    cw.tl.alpha_profile(adata)


def _exchangeability(adata: AnnData) -> None:
    binary = adata.copy()
    binary.X = (adata.X > 2).astype(adata.X.dtype)
    for counts, power, block_key in product((adata, binary), (1, 2), (None, "anchor")):
        cw.tl.exchangeability_test(counts, power=power, block_key=block_key, method="permutation", n_perms=19)


#: The slowest come first, so that the processes end together.
METHODS: dict[str, Callable[[AnnData], None]] = {
    "OASIS": _oasis,
    "normalisation": _normalisation,
    "regression": _regression,
    "markers": _markers,
    "trees and model checks": _checks,
    "the V test": _exchangeability,
}


def call_methods(names: Sequence[str], types: Sequence[str] = _TYPES) -> None:
    """Call some of `METHODS`, in silence, on counts of some types."""
    logging.getLogger("countwise").setLevel(logging.ERROR)
    for name in names:
        for adata in _examples(types):
            METHODS[name](adata)


def _examples(types: Sequence[str]) -> Iterator[AnnData]:
    """Yield, in each type, sparse shallow counts, and dense ones that are deep in one of two groups."""
    for dtype in types:
        adata = cw.datasets.simulate_strains(24, 16, depth=40, strain_fraction=0.5)
        adata.obs["group"] = ["a", "b"] * 12
        adata.obs["donor"] = [str(row // 8) for row in range(24)]
        adata.obs["library"] = [f"b{row // 8}" if row % 2 else f"a{row}" for row in range(24)]
        deep = adata.copy()
        deep.X = ((adata.X.toarray() + 1).T * ([1, 100] * 12)).T.astype(dtype, order="C")
        adata.X = adata.X.astype(dtype)
        yield from (adata, deep)


def _in_new_process(names: Sequence[str], types: Sequence[str] = _TYPES) -> list[str]:
    """Return the command that runs `call_methods`. numba compiles on one thread a process."""
    return [sys.executable, "-P", "-c", f"from {__name__} import call_methods; call_methods({names!r}, {types!r})"]


@contextmanager
def compiling_meanwhile(settings: Settings, *names: str) -> Iterator[None]:
    """Compile some of `METHODS` on a spare core, for as long as the block runs."""
    if (settings.threads or usable_cores()) == 1:
        yield
        return
    with subprocess.Popen(_in_new_process(names, _TYPES[:1]), stderr=subprocess.DEVNULL) as helper:
        try:
            yield
        finally:
            helper.terminate()


@click.command("compile")
@with_settings
def compile_kernels(settings: Settings) -> None:
    """Compile every method now, on all cores, so that no later call waits for it.

    Run it when you build a container image, or before a cluster job. NUMBA_CACHE_DIR chooses where the result is kept.

    Example: countwise compile
    """
    from .._core.numerics.jit.cache import can_be_saved

    if not can_be_saved():
        raise OSError("No folder for the kernels can be written. Name one with NUMBA_CACHE_DIR.")
    start = time.monotonic()

    def compile_method(name: str) -> None:
        run = subprocess.run(_in_new_process([name]), capture_output=True, text=True, check=False)
        if run.returncode:
            raise OSError(f"Compiling {name} ended with code {run.returncode}. {run.stderr.strip()}")
        settings.say(f"Compiled {name}")

    with ThreadPoolExecutor(settings.threads or usable_cores()) as waiting:
        list(waiting.map(compile_method, METHODS))
    settings.say(f"All methods are ready, after {time.monotonic() - start:.0f} s.")
