"""Fair timing on a machine whose speed drifts, and ways to print the result."""

from __future__ import annotations

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}
_PACKAGES = ("vecssa", "numpy", "scipy", "numexpr", "rebop", "libroadrunner", "bngsim", "gillespy2")
_REPORT_PEAK = """
import pathlib, resource, sys
status = pathlib.Path("/proc/self/status")
if status.exists():  # on Linux, getrusage would count the parent's memory at the fork
    print(1024 * int(status.read_text().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


@dataclass(frozen=True)
class Timings:
    """The seconds that each call took in each round, and what it returned in each."""

    rounds: dict[str, list[float]]
    results: dict[str, list[Any]]

    def seconds(self, name: str) -> float:
        return statistics.median(self.rounds[name])

    def ratio(self, name: str, other: str) -> float:
        """The time of `name` over that of `other`, taken within each round so that drift cancels."""
        return statistics.median(a / b for a, b in zip(self.rounds[name], self.rounds[other], strict=True))


def one_thread() -> threadpool_limits:
    """A context in which NumPy's linear algebra keeps to one thread."""
    return threadpool_limits(1)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes on the clock, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def interleave(calls: Mapping[str, Callable[[], Any]], rounds: int = 3, warm_up: bool = False) -> Timings:
    """Time each call once per round, in turn, on one thread. `warm_up` adds a first round that is not kept."""
    timings = Timings({name: [] for name in calls}, {name: [] for name in calls})
    with one_thread():
        for round_ in range(-warm_up, rounds):
            for name, call in calls.items():
                seconds, result = timed(call)
                if round_ >= 0:
                    timings.rounds[name].append(seconds)
                    timings.results[name].append(result)
    return timings


def paths_within(run: Callable[[int], Any], seconds: float, most: int = 10**6) -> int:
    """How many paths `run(paths)` makes in about `seconds`, found by trying. At least one."""
    paths = 1
    while (spent := timed(lambda: run(paths))[0]) < seconds / 8 and paths < most:  # noqa: B023
        paths *= 4
    return max(1, min(most, round(paths * seconds / spent)))


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh Python process that runs `code`, interpreter and imports included."""
    finished = subprocess.run(
        [sys.executable, "-c", f"{code}\n{_REPORT_PEAK}"],
        cwd=Path(__file__).resolve().parents[1],
        env=os.environ | _ONE_THREAD,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return int(finished.stdout.split()[-1]) / 1e6


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "met" if value else "**missed**"
    if value is None or value != value:
        return "–"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return str(value).replace("|", "\\|")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as it arrives. Numbers get three figures, and True and False say met or missed."""
    print(f"\n| {' | '.join(header)} |\n|---{'|--:' * (len(header) - 1)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print()


def machine() -> str:
    """One line that names the processor and the versions."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    vectors = " with AVX-512" if any("avx512f" in line for line in lines) else ""
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        versions += [f"{package} {found.version}" for found in metadata.distributions(name=package)][:1]
    return f"{processor}{vectors}, {os.cpu_count()} cores, {platform.system()}; {', '.join(versions)}."
