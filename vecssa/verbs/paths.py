"""What `simulate` and `couple` share: recording blocks of paths, and putting them together."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from vecssa.couplings.base import Coupling, Side
from vecssa.errors import ModelError, SimulationError, shorten, suggest, warn, whole_number
from vecssa.execution.memory import check_fits, memory_bytes
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats
from vecssa.kernels.leap.scarcity import ScarcityWatch
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.kernels.observe.event_log import EventLog
from vecssa.kernels.observe.observers import States
from vecssa.methods.base import Method
from vecssa.model.expression import TIME, Expression, names_in
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.labels import described, shared_coords, space_coords

Arrays = dict[str, NDArray[Any]]  # by variable, each over (side, column, ...)

_LONG_NAMES = {"steps": "steps taken", "trimmed": "leaps trimmed to keep counts non-negative"}


def read_outputs(
    model: Model | SpatialModel, species: str | Iterable[str] | None, own_names: Iterable[str]
) -> list[str]:
    """The species and observables to keep. None of them may overwrite one of the result's `own_names`."""
    known = [*getattr(model, "species", ()), *getattr(model, "observables", ())]
    if species is not None and not isinstance(species, Iterable):
        raise ModelError(f"species must be a name or a list of names, not {shorten(species)}.")
    kept = known if species is None else [species] if isinstance(species, str) else list(species)
    own_names = [*own_names, *(model.grid.dims if isinstance(model, SpatialModel) else ())]
    for name in kept:
        if name not in known:
            raise ModelError(
                f"species= names {shorten(name)}, no species or observable. {suggest(name, known)}"
            )
        if name in own_names:
            raise ModelError(
                f"The model's {name!r} would collide with the result's own {name!r}. Use "
                f"model.rename({{{name!r}: '{name}_'}}), or leave it out with species=."
            )
    return list(dict.fromkeys(kept))


def read_paths(paths: int | None, ensemble: Ensemble) -> int:
    own = ensemble.own_paths
    count = (own or 1) if paths is None else whole_number(paths, "paths", 1)
    if own not in (None, count):
        raise ModelError(f"paths={count}, but values were given for {own} paths. Make them agree.")
    return count


@dataclass(frozen=True)
class PathJob:
    """Everything that a worker needs to make any block of a call. Without `times`, every event is kept."""

    ensemble: Ensemble
    outputs: Mapping[str, Expression]
    times: Floats | None
    paths: int
    methods: tuple[Method, ...]  # one, or a coarse and a fine
    coupling: Coupling | None
    seed: int

    @property
    def columns(self) -> int:
        return self.paths * self.ensemble.points

    @property
    def voxels(self) -> tuple[int, ...]:
        """The shape of one reading of an output, with a grid's voxels in a row."""
        return (math.prod(self.ensemble.space.values()),) if self.ensemble.space else ()

    def blocks(self) -> list[tuple[int, int]]:
        return split_evenly(0, self.columns, self.ensemble.network.block_width)

    def dtypes(self) -> dict[str, type]:
        """The result's variables."""
        counted = self.ensemble.model.species if all(method.whole_counts for method in self.methods) else ()
        types: dict[str, type] = {name: np.int64 if name in counted else np.float64 for name in self.outputs}
        leaps = not all(method.exact for method in self.methods)
        return (
            types
            | ({"time": np.float64} if self.times is None else {})
            | dict.fromkeys(["steps", "trimmed"][: 1 + leaps], np.int64)
        )

    def run_block(self, first: int, count: int) -> Arrays:
        network = self.ensemble.network
        rng = stream(self.seed, Purpose.PATHS, first)
        state = self.ensemble.start(np.arange(first, first + count))
        names = sorted(names_in(*self.outputs.values()) - {TIME.name})
        rows = network.rows_of(names)
        observers = [
            States(rows, np.atleast_1d(self.times), count)
            if self.times is not None
            else EventLog(rows or [0], count, memory_bytes() / 4 * count / self.columns)
            for _ in self.methods
        ]
        # A pair's coarse side is meant to be rough, but single paths are taken at their word.
        doubts = [] if self.coupling or self.methods[0].exact else [ScarcityWatch(network, count)]
        sides = [
            Side(method, network, state, [seen, *doubts])
            for method, seen in zip(self.methods, observers, strict=True)
        ]
        all_stats = self.coupling.run(sides[0], sides[1], rng) if self.coupling else [sides[0].run_alone(rng)]

        arrays: Arrays = {}
        for side, (seen, stats) in enumerate(zip(observers, all_stats, strict=True)):
            when, values = (
                seen.padded()
                if isinstance(seen, EventLog)
                else (np.asarray(self.times).reshape(-1, 1), seen.values)
            )
            known = {**network.readings(names, values), TIME.name: when}
            found = {"time": when, "steps": stats.steps, "trimmed": stats.trimmed}
            for name, dtype in self.dtypes().items():
                if name in self.outputs:
                    shape = *self.voxels, *values.shape[1:]
                    found[name] = np.broadcast_to(evaluate_large(self.outputs[name], known), shape)
                if name not in arrays:
                    arrays[name] = np.empty((len(sides), *found[name].shape[::-1]), dtype)
                arrays[name][side] = found[name].T
        return arrays

    def dataset(self, arrays: Mapping[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        """Label whole paths' worth of columns. The arrays may be NumPy's or Dask's."""
        sweep, model = self.ensemble.sweep, self.ensemble.model
        paths = arrays["steps"].shape[1] // self.ensemble.points
        variables = {}
        for name, array in arrays.items():
            along = {"event" if self.times is None else "time": array.shape[2]} if array.ndim > 2 else {}
            along |= self.ensemble.space if name in self.outputs else {}
            shaped = array.reshape(len(self.methods), paths, *sweep.values(), *along.values())
            shaped = np.moveaxis(shaped, 1, 1 + len(sweep))
            dims = ["level", *sweep, "path", *along]
            dropped = ["level"] * (not self.coupling) + ["time"] * (
                self.times is not None and not self.times.ndim
            )
            variables[name] = (
                [dim for dim in dims if dim not in dropped],
                shaped[tuple(0 if dim in dropped else slice(None) for dim in dims)],
                described(model, name, None if name in self.outputs else _LONG_NAMES.get(name)),
            )
        coords = shared_coords(self.ensemble, self.times)
        for name, (dimensions, values, labels) in coords.items():
            if "path" in dimensions:
                coords[name] = xr.Variable(dimensions, values, labels).isel(path=slice(paths))
        coords |= {"path": np.arange(paths), **space_coords(self.ensemble)}
        if self.coupling:
            coords["level"] = ["coarse", "fine"]
        return xr.Dataset(variables, coords, attrs)


def output_formulas(ensemble: Ensemble, names: Iterable[str]) -> dict[str, Expression]:
    return {name: ensemble.output(name) for name in names}


def collect(job: PathJob, runner: Runner, attrs: dict[str, Any]) -> xr.Dataset:
    """Run every block. If cut short, the paths that did finish are returned, with a warning."""
    length = (1 if job.times is None else job.times.size) * math.prod(job.voxels)
    per_column = 8.0 * len(job.methods) * (len(job.outputs) * length + 2)
    cure = "Ask for fewer paths, times or species, or stream it to disk with chunks=."
    check_fits(per_column * (job.columns + min(job.columns, job.ensemble.network.block_width)), cure)
    blocks = job.blocks()
    arrays: Arrays = {}
    done = 0
    with runner:
        for (first, count), block in zip(
            blocks, runner.map([Task(job.run_block, b, b[1]) for b in blocks]), strict=False
        ):
            if count == job.columns:
                arrays = block
            else:
                _place(arrays, block, first, job.columns)
            done = first + count
    paths = done // job.ensemble.points
    if paths < job.paths:
        if not paths and runner.stopped == "Ctrl-C":
            raise KeyboardInterrupt
        if not paths:
            raise SimulationError(
                "max_seconds ran out before any block of paths had finished. Allow more time, stop earlier, "
                "ask for fewer paths, or leap."
            )
        warn(
            f"Stopped by {runner.stopped}: the result has {paths:,} of the {job.paths:,} paths, all finished."
        )
        attrs = attrs | {"stopped_by": runner.stopped}
    return job.dataset({name: a[:, : paths * job.ensemble.points] for name, a in arrays.items()}, attrs)


def _place(arrays: Arrays, block: Arrays, first: int, columns: int) -> None:
    for name, part in block.items():
        whole = arrays.setdefault(name, np.empty((len(part), columns, *part.shape[2:]), part.dtype))
        if part.shape[2:] != whole.shape[2:]:  # blocks differ in their number of events
            length = max(part.shape[2], whole.shape[2])
            part, whole = (_lengthened(name, array, length) for array in (part, whole))
            arrays[name] = whole
        whole[:, first : first + part.shape[1]] = part


def _lengthened(name: str, array: NDArray[Any], length: int) -> NDArray[Any]:
    padding = (0, 0), (0, 0), (0, length - array.shape[2]), *[(0, 0)] * (array.ndim - 3)
    return (
        np.pad(array, padding, constant_values=np.nan) if name == "time" else np.pad(array, padding, "edge")
    )
