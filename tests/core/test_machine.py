import json
import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from countwise._core import checks, machine
from countwise._core.engine.threads import resolve_jobs
from tests.core.limits import LIMITS
from tests.processes import printed

GB = 10**9
posix_paths = pytest.mark.skipif(os.name != "posix", reason="imitates Linux's /proc")
linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")

#: /proc/self/cgroup, the end of a line of mountinfo, the root of the mount, and the control files.
SYSTEMS = {
    "slurm, version 2": (
        "0::/system.slice/job_7/step_0/task_0",
        "cgroup2 cgroup2 rw",
        "/",
        {
            "system.slice/memory.max": 50 * GB,
            "system.slice/job_7/memory.max": 3 * GB,
            "system.slice/job_7/cpu.max": "250000 100000",
            "system.slice/job_7/step_0/task_0/memory.max": "max",
            "system.slice/job_7/step_0/task_0/cpu.max": "max 100000",
            "system.slice/job_8/memory.max": 1 * GB,
        },
    ),
    "slurm, version 1": (
        "5:cpuset:/other\n4:cpu,memory:/slurm/job_7/step_0\n0::/",
        "cgroup cgroup rw,cpu,memory",
        "/",
        {
            "memory.limit_in_bytes": 9223372036854771712,
            "cpu.cfs_quota_us": -1,
            "cpu.cfs_period_us": 100000,
            "slurm/job_7/memory.limit_in_bytes": 3 * GB,
            "slurm/job_7/step_0/cpu.cfs_quota_us": 150000,
            "slurm/job_7/step_0/cpu.cfs_period_us": 50000,
            "other/memory.limit_in_bytes": 1 * GB,
        },
    ),
    "container, version 2": ("0::/", "cgroup2 cgroup2 rw", "/", {"memory.max": 3 * GB, "cpu.max": "300000 100000"}),
    "container, version 1": (
        "4:cpu,memory:/docker/f3a/inner",
        "cgroup cgroup rw,cpu,memory",
        "/docker/f3a",
        {"inner/memory.limit_in_bytes": 3 * GB, "cpu.cfs_quota_us": 300000, "cpu.cfs_period_us": 100000},
    ),
}


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A machine of 64 cores and 100 GB, with no control group yet."""
    monkeypatch.delenv("COUNTWISE_MEMORY_LIMIT", raising=False)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_resource_limits", list)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=100 * GB))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@posix_paths
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_control_group_sets_memory_and_threads(node, system):
    groups, mount, root, files = SYSTEMS[system]
    (node / "cgroup").write_text(groups + "\n")
    (node / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 {root} {node}/c\\040g rw shared:4 - {mount}\n"
    )
    for name, value in files.items():
        (node / "c g" / name).parent.mkdir(parents=True, exist_ok=True)
        (node / "c g" / name).write_text(f"{value}\n")
    assert (checks.memory_limit(), resolve_jobs(None), resolve_jobs(8)) == (3 * GB, 3, 8)
    checks.check_allocation(1.4 * GB, "This", "Cure.")
    with pytest.raises(MemoryError, match=r"This would take 1\.6 GB .* 3\.0 GB that this job or container may use"):
        checks.check_allocation(1.6 * GB, "This", "Cure.")


def test_the_machine_is_known_without_sysconf_or_proc(node, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert (checks.memory_limit(), resolve_jobs(None)) == (100 * GB, 64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("500GB", 500 * GB), ("2g", 2 * GB), ("1.5 GiB", 3 << 29), ("800M", 0.8 * GB), ("4e9", 4 * GB), (" ", 100 * GB)],
)
def test_the_user_can_set_the_limit_either_way(node, monkeypatch, text, expected):
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", text)
    assert checks.memory_limit() == expected


@pytest.mark.parametrize("text", ["lots", "0", "-4GB", "1,5GB", "4 iB"])
def test_a_limit_that_is_no_size_is_named(monkeypatch, text):
    monkeypatch.setenv("COUNTWISE_MEMORY_LIMIT", text)
    with pytest.raises(ValueError, match="COUNTWISE_MEMORY_LIMIT must be a size"):
        checks.check_allocation(GB, "This", "Cure.")


@linux
def test_what_the_process_has_mapped_counts_against_ulimit(monkeypatch):
    monkeypatch.delenv("COUNTWISE_MEMORY_LIMIT", raising=False)
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GB // 20, before[1]))
    try:
        with pytest.raises(MemoryError, match=r"would take 80 MB of memory, and only \d+ MB is left of what ulimit"):
            checks.check_allocation(0.08 * GB, "This", "Cure.")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    code = "import json; from tests.core.limits import refusals; print(json.dumps(refusals()))"
    # Left alone, these libraries reserve most of 2 GB, and the inputs themselves would not fit.
    frugal = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "2"}
    return json.loads(printed(code, tmp_path_factory.mktemp("limits"), **frugal))


@linux
@pytest.mark.compiled
@pytest.mark.parametrize("cause", LIMITS)
def test_under_a_cap_of_2_gb_each_limit_is_refused_with_its_cause(refusals, cause):
    message, _seconds = refusals[cause]
    assert cause in message
    assert "max_hours" in message or "2.0 GB that ulimit -v allows" in message
