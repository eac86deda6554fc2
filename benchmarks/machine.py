"""The one description of the machine, the libraries and the peers behind the evidence page."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
from importlib.metadata import version

import llvmlite.binding
import psutil

from .harness import EVIDENCE
from .peers import r_with

STACK = ("scanpy", "anndata", "numpy", "scipy", "pandas", "numba", "dask")
PEERS = ("brisc", "decoupler", "edgepython", "flintypy", "harmonypy", "illico", "oasis-stat", "pydeseq2", "scikit-bio")
R_PEERS = ("edgeR", "limma", "lme4", "vegan", "MicrobiomeStat")


def r_version(package: str) -> str:
    if (program := r_with(package)) is None:
        return "absent"
    command = [program, "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def description() -> str:
    """Describe this machine. Ratios move with AVX-512, which some of numpy's functions need to vectorise."""
    has_avx512 = llvmlite.binding.get_host_cpu_features().get("avx512f", False)
    stack, peers = (", ".join(f"{name} {version(name)}" for name in names) for names in (STACK, PEERS))
    return (
        f"**Machine.** {os.cpu_count()} cores of `{llvmlite.binding.get_host_cpu_name()}` "
        f"{'with' if has_avx512 else 'without'} AVX-512, {psutil.virtual_memory().total / 1e9:.0f} GB of memory, "
        f"{platform.system()}. Python {platform.python_version()}, {stack}.\n\n"
        f"**Peers.** {peers}. In R: {', '.join(f'{name} {r_version(name)}' for name in R_PEERS)}, which has LinDA.\n"
    )


def record(*, is_whole_run: bool) -> None:
    """Write the description after a whole run. After a part, say if the other pages are from elsewhere."""
    path = EVIDENCE / "machine.md"
    if is_whole_run or not path.exists():
        path.write_text(description())
    elif path.read_text() != description():
        print(f"The other pages are from another machine or other versions: see {path}.", file=sys.stderr)
