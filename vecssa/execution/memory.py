"""Refuses a result that cannot fit in memory, before it is computed."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from vecssa.errors import ModelError


@cache
def memory_bytes() -> float:
    """The memory of this machine, or the limit of this container or batch job."""
    import psutil

    return float(min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))]))


def cgroup_limits(root: Path) -> list[int]:
    """The memory limits of this process's control group and of those above it, in version 1 or 2."""
    groups, limits = [], []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for _, controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        # A container may see its own group as the root, under whatever path is named here.
        for group in (PurePosixPath(path.lstrip("/")) / "file").parents:
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            with suppress(OSError, ValueError):  # "max" stands for no limit
                limits.append(int((root / "sys/fs/cgroup" / controllers / group / file).read_text()))
    return limits


def check_fits(size: float, cure: str) -> None:
    if size > 0.8 * memory_bytes():
        raise ModelError(
            f"The result needs {size / 1e9:,.1f} GB, and this machine has {memory_bytes() / 1e9:,.1f} GB. {cure}"
        )
