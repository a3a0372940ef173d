"""vecssa and the peers on one model, interleaved, with a check that they simulate the same thing."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import vecssa as vs
from benchmarks.peers import PEERS, build_peers
from benchmarks.timing import interleave, paths_within

LARGEST_GAP = 5.0  # standard errors; a run makes some 200 comparisons, a few of them of skewed counts


@dataclass(frozen=True)
class Race:
    """Seconds per path of vecssa and of each peer, and how far each peer's mean is from ours."""

    events: float  # per path
    ours: float
    theirs: dict[str, float]
    speed_ups: dict[str, float]  # the peer's time over ours, round by round
    gaps: dict[str, float]  # in standard errors
    refusals: dict[str, str]

    @property
    def fastest(self) -> str | None:
        return min(self.speed_ups, key=self.speed_ups.__getitem__, default=None)

    @property
    def agrees(self) -> bool:
        return all(gap < LARGEST_GAP for gap in self.gaps.values())

    @property
    def speed_up(self) -> float:
        """Over the fastest peer. It is NaN if there is none, or if any mean disagrees."""
        return self.speed_ups[self.fastest] if self.fastest and self.agrees else math.nan


def with_fresh_seeds(run: Callable[[int], Any]) -> Callable[[], Any]:
    seeds = itertools.count(1)
    return lambda: run(next(seeds))


def gap_between(first: np.ndarray, second: np.ndarray) -> float:
    """The distance between two samples' means, in standard errors."""
    error = np.concatenate([first, second]).std() * math.sqrt(1 / first.size + 1 / second.size)
    return float(abs(first.mean() - second.mean()) / error) if error else 0.0


def race(
    model: vs.Model,
    times: float | np.ndarray,
    watch: str,
    paths: int,
    rounds: int = 3,
    seconds: float = 0.12,
    peers: Iterable[str] = PEERS,
    calls: int = 1,
) -> Race:
    """Time `calls` whole calls of `vs.simulate` against about `seconds` of each peer, `rounds` times over.

    The peers make one path after another, so their cost per path does not depend on the number. They report
    the last time only. `watch` is the species whose means are compared.
    """
    end = float(np.max(times))
    runs, refusals = build_peers(model, peers)

    def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
        seeds = range(seed * calls, (seed + 1) * calls)
        results = [vs.simulate(model, times, paths=paths, seed=each, progress=False) for each in seeds]
        finals = [result[watch].values.reshape(paths, -1)[:, -1] for result in results]
        return np.concatenate(finals), np.concatenate([result["steps"].values for result in results])

    vs.simulate(model, end * 1e-3, paths=2, seed=0)  # imports are not timed
    counts = {name: paths_within(partial(run, end, seed=0), seconds) for name, run in runs.items()}
    rivals = {name: with_fresh_seeds(partial(run, end, counts[name])) for name, run in runs.items()}
    timings = interleave({"vecssa": with_fresh_seeds(simulate), **rivals}, rounds)
    finals, steps = np.concatenate(timings.results["vecssa"], axis=1)
    return Race(
        float(steps.mean()),
        timings.seconds("vecssa") / (paths * calls),
        {name: timings.seconds(name) / counts[name] for name in runs},
        {name: timings.ratio(name, "vecssa") * paths * calls / counts[name] for name in runs},
        {name: gap_between(finals, np.hstack([r[watch] for r in timings.results[name]])) for name in runs},
        refusals,
    )


def horizon(model: vs.Model, end: float, events: float) -> float:
    """`end`, or the earlier time by which a path has had about this many events."""
    pilots = 4
    paths = vs.simulate(model, end, paths=pilots, every_event=True, species=[], seed=0, progress=False)
    times = np.sort(paths["time"].values[:, 1:], axis=None)
    times = times[~np.isnan(times)]
    return end if times.size <= pilots * events else float(f"{times[int(pilots * events)]:.4g}")
