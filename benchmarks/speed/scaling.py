"""Sections that measure vecssa against itself, as the job grows or changes shape."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import vecssa as vs
from benchmarks.cases import CASES, ring
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import Timings, interleave, peak_megabytes, print_table


def _job(model: vs.Model, times: Any, paths: int | None, **keywords: Any) -> Callable[[], int]:
    """A call that simulates, keeping one species, and gives the number of events."""
    keywords |= {"species": next(iter(model.species)), "seed": 1, "progress": False}
    return lambda: int(vs.simulate(model, times, paths=paths, **keywords)["steps"].sum())


def _compare(jobs: dict[str, Callable[[], int]], settings: Settings) -> Timings:
    timings = interleave(jobs, settings.rounds)
    rows = [(name, timings.results[name][0], timings.seconds(name)) for name in jobs]
    print_table(["", "events", "seconds", "ns per event"], [(*row, 1e9 * row[2] / row[1]) for row in rows])
    return timings


def _per_event(timings: Timings, name: str, other: str) -> float:
    return timings.ratio(name, other) * timings.results[other][0] / timings.results[name][0]


def reactions(settings: Settings) -> list[Check]:
    """A sparse ring of M reactions. A tenth of the usual paths have 10,000 events each, and set-up is included."""
    jobs = {f"M = {size}": _job(ring(size), 10_000 / size, settings.paths // 10) for size in (50, 500, 5000)}
    timings = _compare(jobs, settings)
    return [
        Check(
            f"An event's cost at M = {size} over M = 50",
            _per_event(timings, f"M = {size}", "M = 50"),
            "at most",
            limit,
        )
        for size, limit in ((500, round(math.sqrt(10), 2)), (5000, 10))
    ]


def sweep(settings: Settings) -> list[Check]:
    """The gene network to time 0.5, with its rate of translation fixed, or swept over 100 values within 20% of that."""
    model, paths = CASES["gene_network"].model, settings.paths // 100
    values = {"translation": np.linspace(800, 1200, 100)}
    jobs = {"one value": _job(model, 0.5, 100 * paths), "sweep": _job(model, 0.5, paths, parameters=values)}
    return [
        Check(
            "A sweep's cost over one value's",
            _compare(jobs, settings).ratio("sweep", "one value"),
            "at most",
            1.3,
        )
    ]


def uneven(settings: Settings) -> list[Check]:
    """One path in a hundred has a hundred times the events of the others, against as many events shared evenly."""
    sizes = {"uneven": np.where(np.arange(settings.paths) % 100 == 0, 100.0, 1.0)}
    sizes["even"] = np.full(settings.paths, 2.0)
    chain = vs.Model({"A": 0, "B": 0}, [vs.Reaction("A -> B", rate=1), vs.Reaction("B ->", rate=1)])
    logistic = CASES["logistic"].model
    jobs = {}
    for kind, size in sizes.items():
        each = xr.DataArray(size, dims="path")
        jobs[f"decay chain, {kind}"] = _job(chain, 30.0, None, initial={"A": 500 * each})
        pace = {"birth": 10 * each, "competition": 0.1 * each}
        jobs[f"logistic, {kind}"] = _job(logistic, 0.5, None, parameters=pace, initial={"A": 100})
    timings = _compare(dict(sorted(jobs.items())), settings)
    return [
        Check(
            f"An event's cost, uneven over even ({name})",
            _per_event(timings, f"{name}, uneven", f"{name}, even"),
            "at most",
            1.5,
        )
        for name in ("decay chain", "logistic")
    ]


def tenfold(settings: Settings) -> list[Check]:
    """A ring of four reactions, with 100 output times, and then with ten times as much of one thing."""
    model, paths = ring(4), settings.paths
    jobs = {
        "base": _job(model, np.linspace(1, 100, 100), paths),
        "paths": _job(model, np.linspace(1, 100, 100), 10 * paths),
        "events": _job(model, np.linspace(10, 1000, 100), paths),
        "output times": _job(model, np.linspace(0.1, 100, 1000), paths),
    }
    timings = _compare(jobs, settings)
    return [
        Check(f"The cost of ten times the {name}", timings.ratio(name, "base"), "at most", 11)
        for name in list(jobs)[1:]
    ]


def memory(settings: Settings) -> list[Check]:
    """Peak resident memory of a fresh process, in MB, that estimates the gene network's mean on a ladder."""
    code = (
        "import vecssa as vs\n"
        "ladder = vs.Multilevel.geometric(1 / 9, 3, 5)\n"
        "vs.estimate(vs.examples.gene_network(), 'D', 1, paths=[{}] + 6 * [200], method=ladder, seed=1, progress=False)"
    )
    peaks = {paths: peak_megabytes(code.format(paths)) for paths in (settings.paths, 1000 * settings.paths)}
    print_table(["base paths", "peak"], peaks.items())
    return [Check(f"Peak MB with {max(peaks):,} base paths", peaks[max(peaks)], "at most", 300)]
