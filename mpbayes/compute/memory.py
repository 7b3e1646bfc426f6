"""Refusing a request that cannot fit in memory, before any of it is attempted."""

import os
from contextlib import suppress
from pathlib import Path


def memory_bytes() -> float:
    """This machine's memory, or its container's if that is less; inf if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, what: str, instead: str) -> None:
    if needed > (available := memory_bytes()):
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {instead}"
        )
