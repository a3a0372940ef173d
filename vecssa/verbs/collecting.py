"""Running the blocks of `simulate` or `couple`, and putting their paths together."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from vecssa.errors import SimulationError, warn
from vecssa.execution.memory import check_fits
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import split_evenly
from vecssa.kernels.arrays import Lanes
from vecssa.results.answers import NOTES
from vecssa.verbs.paths import GIVEN, Arrays, PathJob

_PATIENCE = 3e8  # steps to take, each path counting for 30 more, before a condition is taken never to hold


def collect(job: PathJob, runner: Runner, attrs: dict[str, Any]) -> xr.Dataset:
    """Run every block. If cut short, the paths that did finish are returned, with a warning."""
    times = 1 if job.times is None else job.times.size
    values = sum(math.prod(each.voxels) * (times if each.timed else 1) for each in job.variables.values())
    cure = "Ask for fewer paths, times or species, or stream it to disk with chunks=."
    check_fits(
        8.0 * job.sides * values * (job.columns + min(job.columns, job.ensemble.network.block_width)),
        cure,
    )
    gathered = _Conditioned(job) if GIVEN in job.labels else _Gathered(job)
    with runner:
        gathered.run(runner)
    paths, points = gathered.paths(), job.ensemble.points
    if paths < job.paths:
        if not paths and runner.stopped == "Ctrl-C":
            raise KeyboardInterrupt
        if not paths:
            raise SimulationError(
                "max_seconds ran out before any path had finished. Allow more time, stop earlier, or leap."
            )
        warn(
            f"Stopped by {runner.stopped}: the result has {paths:,} of the {job.paths:,} paths, all finished."
        )
        attrs = attrs | {"stopped_by": runner.stopped}
    result = job.dataset({name: array[:, : paths * points] for name, array in gathered.arrays.items()}, attrs)
    if isinstance(gathered, _Conditioned):
        sweep, labels = job.ensemble.sweep, {"long_name": NOTES["probability_given"]}
        result["probability_given"] = tuple(sweep), gathered.share().reshape(tuple(sweep.values())), labels
    if job.ensemble.network.endless and result["stopped_at"].isnull().all():
        warn(
            f"until={attrs['until']!r} was never met: every path came to rest without it, and was read then."
        )
    return result


class _Gathered:
    def __init__(self, job: PathJob) -> None:
        self.job, self._done = job, 0
        self.arrays: Arrays = {}

    def run(self, runner: Runner) -> None:
        for block in runner.map([Task(self.job.run_block, block, block[1]) for block in self.job.blocks()]):
            count = block["steps"].shape[1]
            if count == self.job.columns:
                self.arrays = block
            else:
                self.place(block, slice(self._done, self._done + count))
            self._done += count

    def paths(self) -> int:
        return self._done // self.job.ensemble.points

    def place(self, block: Arrays, columns: Lanes) -> None:
        for name, part in block.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((len(part), self.job.columns, *part.shape[2:]), part.dtype)
            whole = self.arrays[name]
            if part.shape[2:] != whole.shape[2:]:  # blocks differ in their number of events
                length = max(part.shape[2], whole.shape[2])
                part, whole = (_lengthened(name, array, length) for array in (part, whole))
                self.arrays[name] = whole
            whole[:, columns] = part


class _Conditioned(_Gathered):
    """Keeps the first paths at each point of the sweep on which the condition holds at the last time."""

    def __init__(self, job: PathJob) -> None:
        super().__init__(job)
        self._held, self._tried = np.zeros((2, job.ensemble.points), np.intp)

    def run(self, runner: Runner) -> None:
        job, points, steps = self.job, self.job.ensemble.points, 0.0
        width = job.ensemble.network.block_width
        while not runner.stopped and self._held.min() < job.paths:
            if steps > _PATIENCE and not self._held.all():
                raise SimulationError(
                    f"given= never held on any of {self._tried.min():,} paths. Check the condition, or ask about a "
                    "later time or a likelier one."
                )
            likely = (
                (job.paths + 3 * math.sqrt(job.paths) - self._held) * (self._tried + 1) / (self._held + 1)
            )
            count = min(math.ceil(likely.max() + 30) * points, max(64 * width, points))
            blocks = split_evenly(
                self._done, min(count, max(job.columns + 30 * points, 8 * self._done)), width
            )
            for block in runner.map([Task(job.run_block, block, block[1]) for block in blocks]):
                steps += block["steps"].sum() + 30.0 * block["steps"].size
                self._take(block)

    def _take(self, block: Arrays) -> None:
        points, holds = self.job.ensemble.points, block.pop(GIVEN)[0]
        point = (self._done + np.arange(holds.size)) % points
        held = np.flatnonzero(holds)[np.argsort(point[holds > 0], kind="stable")]
        path = self._held[point[held]] + np.arange(held.size) - point[held].searchsorted(point[held])
        kept = path < self.job.paths
        self.place(
            {name: part[:, held[kept]] for name, part in block.items()}, (path * points + point[held])[kept]
        )
        self._held += np.bincount(point[held], minlength=points)
        self._tried += np.bincount(point, minlength=points)
        self._done += holds.size

    def paths(self) -> int:
        return int(min(self._held.min(), self.job.paths))

    def share(self) -> NDArray[np.float64]:
        return self._held / self._tried


def _lengthened(name: str, array: NDArray[Any], length: int) -> NDArray[Any]:
    padding = (0, 0), (0, 0), (0, length - array.shape[2]), *[(0, 0)] * (array.ndim - 3)
    return (
        np.pad(array, padding, constant_values=np.nan) if name == "time" else np.pad(array, padding, "edge")
    )
