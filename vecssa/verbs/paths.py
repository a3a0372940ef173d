"""What `simulate` and `couple` share: what to record of a block of paths, and how to label it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from vecssa.couplings.base import Coupling, Side
from vecssa.errors import ModelError, shorten, suggest, whole_number
from vecssa.estimators.conditions import ConditionProbe
from vecssa.estimators.functions import probe_of
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import FormulaProbe, Probe, View
from vecssa.execution.deadline import Cutoff
from vecssa.execution.memory import memory_bytes
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats
from vecssa.kernels.leap.scarcity import ScarcityWatch
from vecssa.kernels.network.additions import STOPPED
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import FOR_EVER, RUNNING
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.kernels.observe.event_log import EventLog
from vecssa.kernels.observe.observers import States
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.model.expression import TIME, Expression, Symbol, call, names_in, substitute
from vecssa.model.space import SpatialModel
from vecssa.results.labels import described, level_coords, shared_coords, space_coords
from vecssa.verbs.call import VerbCall
from vecssa.verbs.questions import read_statistics
from vecssa.verbs.starts import ASSIGNED

Arrays = dict[str, NDArray[Any]]  # by variable, each over (side, column, ...)
GIVEN = "@given"
_NUMBER = "@number"  # of a path among all that were made, which says what it drew
SIDES = ["coarse", "fine"]
_BLANK: dict[type, float] = {np.float64: np.nan, np.int64: 0}
_STOPPED, _WHEN_STOPPED = "time at which the path stopped", call("where", RUNNING, np.nan, STOPPED)


class Variable(NamedTuple):
    """One of a result's: its type, whether it has a value at each time or event, and its shape in space."""

    dtype: type
    timed: bool
    voxels: tuple[int, ...] = ()
    long_name: str | None = None


@dataclass(frozen=True)
class Recording:
    """What a call keeps of each path. `own_names` are the result's other variables and dimensions."""

    call: VerbCall
    species: list[str]
    statistics: Mapping[str, object]
    own_names: list[str]
    given: object = None

    @classmethod
    def read(
        cls,
        call: VerbCall,
        species: str | Iterable[str] | None,
        statistics: object,
        own_names: Iterable[str],
        given: object = None,
    ) -> Recording:
        model = call.model
        if call.endless and call.until is None:
            raise ModelError(
                "With times=np.inf, say when a path stops, as in until='I == 0'. For the long-run law, use "
                "vs.estimate or vs.distribution."
            )
        own = [
            "path",
            "time",
            "steps",
            *own_names,
            *(model.grid.dims if isinstance(model, SpatialModel) else ()),
        ]
        own += ["stopped_at"] * (call.until is not None) + ["probability_given"] * (given is not None)
        known = [*model.species, *model.flows, *model.observables]
        if species is not None and not isinstance(species, Iterable):
            raise ModelError(f"species must be a name or a list of names, not {shorten(species)}.")
        kept = known if species is None else [species] if isinstance(species, str) else list(species)
        for name in kept:
            if name not in known:
                raise ModelError(
                    f"species= names {shorten(name)}, no species or observable. {suggest(name, known)}"
                )
            if name in own:
                raise ModelError(
                    f"The model's {name!r} would collide with the result's own {name!r}. Use "
                    f"model.rename({{{name!r}: '{name}_'}}), or leave it out with species=."
                )
        labelled = (
            {} if statistics is None else read_statistics(statistics) or read_statistics([statistics]) or {}
        )
        for label in labelled:
            if (
                label in (*own, *known, GIVEN)
                or label.startswith(ASSIGNED)
                or not label.strip()
                or "/" in label
            ):
                raise ModelError(
                    f"statistics= cannot add a variable called {label!r}: that name is taken, or cannot be stored. "
                    "Give a dict with another key."
                )
        return cls(call, list(dict.fromkeys(kept)), labelled, [*own, *known, *labelled], given)

    @property
    def everything(self) -> list[object]:
        return [*self.statistics.values(), *[self.given] * (self.given is not None)]

    def job(
        self,
        ensemble: Ensemble,
        paths: int | None,
        levels: Sequence[Sequence[Method]],
        coupling: Coupling | None,
        every_event: bool = False,
    ) -> PathJob:
        call, view = self.call, View(ensemble, ensemble)
        times = np.minimum(np.atleast_1d(call.elapsed), FOR_EVER)[-1 if every_event else 0 :]
        probes: dict[str, Probe] = {
            label: probe_of(each, view, times) for label, each in self.statistics.items()
        }
        for probe in (probe for probe in probes.values() if probe.fewest_paths > 1):
            raise ModelError(f"The {probe.text} is one number for all paths. Use vs.estimate.")
        if self.given is not None:
            probes[GIVEN] = ConditionProbe(probe_of(self.given, view, times))
        if call.until is not None:
            probes["stopped_at"] = FormulaProbe(view, times, _STOPPED, _WHEN_STOPPED)
        by_voxel = {}
        if set(self.species) >= set(call.model.species):  # so that the result can be carried on
            assigned = {target for rule in call.model.rules for target, _ in rule.assignments}
            for name in sorted(assigned - {*call.model.species, *call.model.flows}):
                if ASSIGNED + name not in self.own_names and name in ensemble.own_values:
                    by_voxel[ASSIGNED + name] = ensemble.output(name)
                elif ASSIGNED + name not in self.own_names:
                    probes[ASSIGNED + name] = FormulaProbe(
                        view, times, f"{name}, as events assigned it", Symbol(name)
                    )
        clock = {} if every_event else {TIME.name: view.clock}
        outputs = {name: substitute(ensemble.output(name), clock) for name in self.species} | by_voxel
        # Paths that carry on from others must not use the same noise again, whatever the seed.
        key = () if call.start.states is None else (int(np.float64(call.start.time + 0.0).view(np.uint64)),)
        question = Question(ensemble, times, list(probes.values()))
        grid = None if every_event else call.times
        count = _read_paths(paths, ensemble)
        return PathJob(question, list(probes), outputs, grid, count, levels, coupling, call.seed, key)


def _read_paths(paths: int | None, ensemble: Ensemble) -> int:
    own = ensemble.own_paths
    count = (own or 1) if paths is None else whole_number(paths, "paths", 1)
    if own not in (None, count):
        raise ModelError(f"paths={count}, but values were given for {own} paths. Make them agree.")
    return count


@dataclass(frozen=True)
class PathJob:
    """Everything that a worker needs to make any block of a call. Without `times`, every event is kept.

    `outputs` are the species and observables, and `labels` name the rows of the `question`. Each of the `levels`
    is one method, or a coarse and a fine. A ladder has several, whose paths are independent.
    """

    question: Question
    labels: Sequence[str]
    outputs: Mapping[str, Expression]
    times: Floats | None
    paths: int
    levels: Sequence[Sequence[Method]]
    coupling: Coupling | None
    seed: int
    key: tuple[int, ...]
    slots: tuple[int, int | None] = (0, None)  # the range of the times that is kept

    @property
    def ensemble(self) -> Ensemble:
        return self.question.ensemble

    @property
    def columns(self) -> int:
        return self.paths * self.ensemble.points

    @property
    def methods(self) -> list[Method]:
        return [method for level in self.levels for method in level]

    @property
    def sides(self) -> int:
        """The length of each array's first axis. A ladder's base level has a blank coarse side."""
        return 2 * len(self.levels) if self.coupling else 1

    @property
    def assigned(self) -> list[str]:
        """The coordinates that hold the parameters that events assigned."""
        own = [ASSIGNED + name for name in self.ensemble.own_values if ASSIGNED + name in self.outputs]
        named = {*self.ensemble.model.species, *self.ensemble.model.observables}
        return [label for label in (*self.labels, *own) if label.startswith(ASSIGNED) and label not in named]

    def blocks(self) -> list[tuple[int, int]]:
        return split_evenly(0, self.columns, self.ensemble.network.block_width)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        ensemble, timed = self.ensemble, self.times is not None
        counted = ensemble.model.species if all(method.whole_counts for method in self.methods) else ()
        voxels = (ensemble.network.voxels,) if ensemble.space else ()
        found = {
            name: Variable(np.int64 if name in counted else np.float64, True, voxels) for name in self.outputs
        }
        for label, probe in zip(self.labels, self.question.probes, strict=True):
            long_name = f"{probe.text} on the path" if probe.text == label else probe.text
            found[label] = Variable(
                np.float64, timed and probe.text != _STOPPED and label != GIVEN, (), long_name
            )
        found |= {} if timed else {"time": Variable(np.float64, True)}
        found["steps"] = Variable(np.int64, False, (), "steps taken")
        if GIVEN in self.labels and ensemble.drawn:
            found[_NUMBER] = Variable(np.int64, False)
        if not all(method.exact for method in self.methods):
            found["trimmed"] = Variable(np.int64, False, (), "leaps trimmed to keep counts non-negative")
        return found

    def run_block(self, first: int, count: int) -> Arrays:
        """Near a deadline, it may give only its first columns."""
        slots = slice(*self.slots)
        network, question, times = self.ensemble.network, self.question, self.question.readings[slots]
        state = self.ensemble.start(np.arange(first, first + count))
        names = sorted(names_in(*self.outputs.values()) - {TIME.name})
        rows, cutoff = network.rows_of(names), Cutoff(count, fewest=min(count, self.ensemble.points))
        logs = [
            States(rows, times, count)
            if self.times is not None
            else EventLog(rows or [0], count, memory_bytes() / 4 * min(1, count / self.columns))
            for _ in self.methods
        ]
        records = [question.observers(count) for _ in self.methods]
        # A pair's coarse side is meant to be rough, but single paths are taken at their word.
        doubts = [] if self.coupling or self.methods[0].exact else [ScarcityWatch(network, count)]
        sides = [
            Side(method, network, state, [log, *filter(None, record), *doubts, cutoff.observer()])
            for method, log, record in zip(self.methods, logs, records, strict=True)
        ]
        all_stats = self._run(sides, first)

        arrays: Arrays = {}
        done, blank = cutoff.paths, self.sides - len(sides)
        for side, (log, record, stats) in enumerate(zip(logs, records, all_stats, strict=True), blank):
            when, values = log.padded() if isinstance(log, EventLog) else (times[:, None], log.values)
            when, values = when[:, :done], values[..., :done]
            known = {**network.readings(names, values), TIME.name: when}
            found = {
                "time": when + network.origin,
                "steps": stats.steps[:done],
                "trimmed": stats.trimmed[:done],
                _NUMBER: np.arange(first, first + done) // self.ensemble.points,
            }
            for label, row in zip(
                self.labels, question.measured(record, done) if self.labels else (), strict=True
            ):
                found[label] = row[slots] if self.variables[label].timed else row[-1]
            for name, variable in self.variables.items():
                if name in self.outputs:
                    shape = *variable.voxels, *values.shape[1:]
                    found[name] = np.broadcast_to(evaluate_large(self.outputs[name], known), shape)
                if name not in arrays:
                    arrays[name] = np.empty((self.sides, *found[name].shape[::-1]), variable.dtype)
                    arrays[name][:blank] = -1 if name in self.outputs else _BLANK[variable.dtype]
                arrays[name][side] = found[name].T
        return arrays

    def _run(self, sides: list[Side], first: int) -> list[RunStats]:
        """The finest level goes first, so that a deadline is met at its pace."""
        all_stats: list[RunStats] = []
        for number, level in reversed(list(enumerate(self.levels))):
            rng = stream(self.seed, Purpose.PATHS, first, *self.key, *[0, number] * bool(number))
            *coarse, fine = sides[: len(sides) - len(all_stats)][-len(level) :]
            if self.coupling and coarse:
                all_stats[:0] = self.coupling.run(coarse[0], fine, rng)
            else:
                all_stats[:0] = [fine.run_alone(rng)]
        return all_stats

    def dataset(self, arrays: Mapping[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        """Label whole paths' worth of columns. The arrays may be NumPy's or Dask's."""
        sweep, model = self.ensemble.sweep, self.ensemble.model
        paths = arrays["steps"].shape[1] // self.ensemble.points
        leading = self._leading_coords()
        sizes = {dim: len(leading[dim]) for dim in ("level", "side") if dim in leading}
        dropped = ["time"] * (self.times is not None and not self.times.ndim)
        variables = {}
        for name, array in arrays.items():
            along = {"event" if self.times is None else "time": array.shape[2]} if array.ndim > 2 else {}
            along |= self.ensemble.space if name in self.outputs else {}
            shaped = array.reshape(*sizes.values(), paths, *sweep.values(), *along.values())
            shaped = np.moveaxis(shaped, len(sizes), len(sizes) + len(sweep))
            dims, long_name = [*sizes, *sweep, "path", *along], self.variables[name].long_name
            variables[name] = (
                [dim for dim in dims if dim not in dropped],
                shaped[tuple(0 if dim in dropped else slice(None) for dim in dims)],
                described(model, "time" if long_name == _STOPPED else name, long_name),
            )
        coords = shared_coords(self.ensemble, self.times)
        for name, (dimensions, values, labels) in coords.items():
            if "path" in dimensions:
                coords[name] = xr.Variable(dimensions, values, labels).isel(path=slice(paths))
        dimensions, numbers, *_ = variables.pop(_NUMBER, (["path"], np.arange(paths)))
        for row, draw in {d.label: (r, d) for r, d in self.ensemble.drawn.items()}.values():
            drawn = draw.values(numbers.ravel()).reshape(numbers.shape)
            is_count = row < self.ensemble.network.counted
            labels = described(model, draw.label, f"{draw.label}, drawn from {draw.text}")
            coords[draw.label] = dimensions, drawn.astype(np.int64) if is_count else drawn, labels
        coords |= {"path": np.arange(paths), **space_coords(self.ensemble)}
        coords |= leading
        if "side" in sizes:
            paired = np.array([len(level) == 2 for level in self.levels])
            variables["paired"] = ["level"], paired, {"long_name": "whether the level has a coarse side"}
        if self.times is None:
            coords["event"] = np.arange(arrays["time"].shape[2])
            attrs = attrs | {"last_event": coords["event"].size - 1}
        coords |= {label: variables.pop(label) for label in self.assigned}
        return xr.Dataset(variables, coords, attrs)

    def _leading_coords(self) -> dict[str, Any]:
        if not self.coupling:
            return {}
        if len(self.levels[0]) == 2:
            return {"level": SIDES}
        return level_coords([level[-1] for level in self.levels], self.ensemble.coords) | {"side": SIDES}
