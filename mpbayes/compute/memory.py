"""Refusing a request that cannot fit in memory, before any of it is attempted."""

import os
from contextlib import suppress

from mpbayes.compute import cgroups


def memory_bytes() -> float:
    """This machine's memory, or its container's or job's if that is less; inf if unknown."""
    limits = [cgroups.memory_limit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def require_memory(needed: float, what: str, instead: str) -> None:
    if needed > (available := memory_bytes()):
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {instead}"
        )
