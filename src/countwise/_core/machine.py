"""The memory and the cores that this process may use, which on a cluster are not the machine's.

psutil knows the machine. Control groups are read here, because psutil does not read them, and joblib and Dask look
at one group where Slurm, systemd and Kubernetes put the limit on any of the process's ancestors.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

MEMORY_VARIABLE = "COUNTWISE_MEMORY_LIMIT"

_PROCESS = Path("/proc/self")


class Memory(NamedTuple):
    """The tightest limit, and what sets it, as the end of "the 2 GB that ...".

    ``unmapped`` is what ``ulimit`` has left. It counts libraries and threads' stacks, which may be most of it.
    """

    n_bytes: int
    source: str
    unmapped: float = math.inf


def memory() -> Memory:
    """Return the limit that the user set, or else the least of the machine's, the control groups' and ``ulimit``'s."""
    if text := os.environ.get(MEMORY_VARIABLE, "").strip():
        return Memory(_parse_bytes(text), f"{MEMORY_VARIABLE} allows")
    import psutil

    limits = [Memory(psutil.virtual_memory().total, "this machine has"), *_group_memory(), *_resource_limits()]
    return min(limits)._replace(unmapped=min(limit.unmapped for limit in limits))


def usable_cores() -> int:
    """Return the cores that the process may run on, or fewer if a control group rations their time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_group_cores(_PROCESS, os.getpid())])


def _parse_bytes(text: str) -> int:
    """Read a size such as ``16GB``, ``500M`` or ``1.5GiB``."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?(?:e\d\d?)?) *(?:([kmgt])(i?))?b?", text.lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(f"{MEMORY_VARIABLE} must be a size above 0, such as 16GB or 500MB, not {text!r}.")
    number, prefix, binary = match.groups()
    return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))


def _resource_limits() -> Iterator[Memory]:
    """Yield the limits of ``ulimit``, on the systems that enforce them."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):
        return
    process = psutil.Process()
    for resource, flag, usage in ((psutil.RLIMIT_AS, "-v", "vms"), (psutil.RLIMIT_DATA, "-d", "data")):
        limit = process.rlimit(resource)[0]
        if limit != psutil.RLIM_INFINITY:
            used = getattr(process.memory_info(), usage)
            yield Memory(limit, f"ulimit {flag} allows", max(limit - used, 0))


def _group_memory() -> Iterator[Memory]:
    for folder in _groups(_PROCESS, "memory"):
        for limit in _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes"):
            yield Memory(limit, "this job or container may use")


@cache
def _group_cores(process: Path, pid: int) -> list[int]:
    """List the CPU quotas in whole cores. Every call asks, so they are read once for each ``pid``."""
    quotas = []
    for folder in _groups(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            numbers = [number for name in names for number in _numbers(folder / name)]
            if len(numbers) == 2:  # With no quota, there is only the period.
                quota, period = numbers
                quotas.append(math.ceil(quota / period))
    return quotas


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group and of its ancestors, in versions 1 and 2."""
    memberships = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            memberships["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            memberships["cgroup"] = PurePosixPath(group)
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind not in memberships or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container mounts only its own part of the hierarchy, from `root` down.
        root, folder = (field.replace(r"\040", " ") for field in mount.split(" ")[3:5])
        own = memberships[kind]
        below = own.relative_to(root) if own.is_relative_to(root) and ".." not in own.parts else PurePosixPath()
        yield from (Path(folder, level) for level in (below, *below.parents))


def _numbers(path: Path) -> list[int]:
    """Read the positive numbers of a control file. No limit is written ``max`` or ``-1``."""
    return [int(word) for word in _text(path).split() if word.isdigit() and int(word) > 0]


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
