"""Refusing a result that cannot fit, before it is computed."""

from __future__ import annotations

import os
from pathlib import Path

from vecssa.errors import ModelError


def memory_bytes() -> float:
    """The memory of this machine or container, where the system tells."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 2.0**36
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_fits(size: float, cure: str) -> None:
    if size > 0.8 * memory_bytes():
        raise ModelError(
            f"The result needs {size / 1e9:,.1f} GB, and this machine has {memory_bytes() / 1e9:,.1f} GB. {cure}"
        )
