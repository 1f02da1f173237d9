"""The cores and the memory that this process may use, within the limits of its container or batch job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def _groups(controller: str, root: Path, membership: Path) -> Iterator[Path]:
    """This process's control groups, in either version of them, and all above those: each may set a limit."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / controllers / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty where there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for file in files for word in file.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def cgroup_cores(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> float:
    quotas = (
        _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in _groups("cpu", root, membership)
    )
    return min((quota[0] / quota[1] for quota in quotas if quota), default=math.inf)


def cgroup_memory(root: Path = CGROUPS, membership: Path = MEMBERSHIP) -> float:
    files = ("memory.max", "memory.limit_in_bytes")
    limits = (limit for group in _groups("memory", root, membership) for f in files for limit in _numbers(group / f))
    return min(limits, default=math.inf)


@cache
def _limits() -> tuple[float, float]:
    return cgroup_cores(), cgroup_memory()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _limits()[0]))


def usable_memory() -> int:
    return int(min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), _limits()[1]))
