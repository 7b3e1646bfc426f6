"""The limits that a container or a batch system such as Slurm sets for this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_ROOT = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """In bytes; inf if there is none."""
    limits = [math.inf]
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((folder / name).read_text()))
    return min(limits)


def cpu_limit() -> float:
    """In cores, which need not be whole; inf if there is none."""
    limits = [math.inf]
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, whose limits bind too, in versions 1 and 2."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            innermost = PurePosixPath(group.lstrip("/"))
            yield from (_ROOT / controllers / folder for folder in (innermost, *innermost.parents))
