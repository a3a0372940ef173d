"""`start=`: when paths begin, and the states of an earlier result that they carry on from."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, finite_number, shorten
from vecssa.kernels.network.additions import STOPPED
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import RUNNING
from vecssa.model.event import Rule
from vecssa.model.expression import ZERO
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import NAME, NUMBER, write
from vecssa.verbs.forecasts import is_posterior, last_time, resampled

ASSIGNED = (
    "assigned_"  # before the name of a parameter that events assign, it names the coordinate of its values
)


@dataclass(frozen=True)
class Start:
    """Paths begin at `time`. The rest is for those that carry on from an earlier run.

    `states` holds counts, and parameters that events assigned, over ``path`` and any sweep. `parameters` are those that
    the earlier call gave, with None for any that it could not record. `events` are those that it ran, if that is known.
    """

    time: float = 0.0
    states: Mapping[str, xr.DataArray] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    events: list[str] | None = None
    until: str | None = None
    stopped_at: xr.DataArray | None = None
    own: Sequence[str] = ()  # parameters of a posterior that only its `observe` used
    origin: str | None = None  # the date of time 0

    def carried_events(self, model: Model | SpatialModel) -> tuple[int, ...]:
        """The numbers of the model's events that have been tested at this time already."""
        rules = enumerate(() if self.states is None else model.rules)
        return tuple(index for index, rule in rules if self.events is None or _digest(rule) in self.events)

    def carry(
        self,
        model: Model | SpatialModel,
        parameters: Mapping[str, Any],
        initial: Mapping[str, Any],
        until: object,
    ) -> tuple[dict[str, Any], dict[str, Any], set[str]]:
        """A call's `parameters` and `initial` with the carried values put in, and which of those are states."""
        if self.states is None:
            return dict(parameters), dict(initial), set()
        for channel in (channel for channel in model.channels if channel.delay != ZERO):
            raise ModelError(
                f"start= cannot carry on reaction {channel.label!r}, which has a delay: a result does not hold the "
                "products in flight. Simulate from the beginning."
            )
        for name in (name for name in model.species if name not in self.states and name not in initial):
            raise ModelError(
                f"start= has no counts of {name}. Simulate it with every species, or give them in initial=."
            )
        known = model.model.parameters if isinstance(model, SpatialModel) else model.parameters
        assigned = {target for i in self.carried_events(model) for target, _ in model.rules[i].assignments}
        values = (
            dict.fromkeys(assigned) | dict(self.parameters) | {n: self.states.get(n) for n in model.flows}
        )
        values |= {name: self.states[ASSIGNED + name] for name in known if ASSIGNED + name in self.states}
        values = {name: value for name, value in values.items() if name in known and name not in parameters}
        for name in (name for name, value in values.items() if value is None):
            raise ModelError(
                f"start= does not hold the values that {name} had, which the earlier call, a flow or an event "
                "set. Give them in parameters=."
            )
        if self.stopped_at is not None and until == self.until:
            stopped = self.stopped_at <= self.time
            values |= {RUNNING.name: 1.0 * ~stopped, STOPPED.name: self.stopped_at.where(stopped, 0.0)}
        counts = {name: self.states[name] for name in model.species if name not in initial}
        states = {
            *counts,
            *values.keys() & model.flows.keys(),
            *(name for name in values if ASSIGNED + name in self.states or name not in known),
        }
        return values | dict(parameters), counts | dict(initial), states


def read_start(start: object, paths: int | None = None, seed: int = 0) -> Start:
    """A posterior gives so many `paths`, drawn by weight, or else a pool to draw from."""
    if is_posterior(start):
        time, (drawn, values) = last_time(start), resampled(start, paths, seed)
        record = json.loads(start.attrs["continuation"])
        given = {
            name: value if isinstance(value, float) else None for name, value in record["parameters"].items()
        }
        states = drawn | {ASSIGNED + name: each for name, each in drawn.items()}
        origin = start.attrs.get("time_origin")
        return Start(time, states, given | values, record["events"], own=record["own"], origin=origin)
    if not isinstance(start, xr.Dataset):
        if np.ndim(start) or isinstance(start, Mapping):  # type: ignore[arg-type]
            raise ModelError(
                f"start must be a time or a whole result of vs.simulate, not {shorten(start, 40)}. For the counts "
                "that paths begin with, use initial=."
            )
        return Start(0.0 if start is None else finite_number(start, "start"))
    if start.attrs.get("verb") not in ("simulate", "couple") or {"level", "side"} & {*start.dims}:
        made = (
            f"vs.{start.attrs['verb']}" if "verb" in start.attrs else "something else, or has lost its attrs"
        )
        raise ModelError(
            f"start must be a time or a result of vs.simulate or vs.infer, but this one is from {made}."
        )
    last = start.isel({dim: -1 for dim in ("time", "event") if dim in start.dims}).compute()
    if "time" in last.coords:
        time = float(last["time"])
    elif "event" in start.dims and last.coords.get("event") == start.attrs.get("last_event"):
        time = float(start.attrs["end_time"])
    else:
        raise ModelError(
            "start= has lost its last time. Pass the result as it was returned, or cut with .sel()."
        )
    if time == np.inf:
        raise ModelError(
            "start= was run until each path stopped, so it has no one last time. Give its counts in initial=."
        )
    record = (
        json.loads(start.attrs["continuation"])
        if "continuation" in start.attrs
        else _record_of_format_1(start)
    )
    if record.get("in_flight"):
        raise ModelError(
            "start= had delayed products in flight, which it does not hold. Simulate from the beginning."
        )
    own = [str(name) for name in last.coords if str(name).startswith(ASSIGNED)]
    labels = ["time", "path", "event", "level"]
    labels += ["side", "step", "level_method"] * ("level_method" in last.coords)
    last = last.reset_coords(own).drop_vars(labels, errors="ignore")
    parameters = {
        name: last.coords.get(value) if isinstance(value, str) else value
        for name, value in record["parameters"].items()
    }
    if "paired" in last and "level_method" in start.coords and (start["side"] == "coarse") > last["paired"]:
        raise ModelError(
            "start= is the coarse side of a ladder's base level, which is blank. Select side='fine'."
        )
    states = {str(name): values for name, values in last.data_vars.items()}
    until = start.attrs.get("until")
    stopped_at, origin = states.get("stopped_at") if until else None, start.attrs.get("time_origin")
    return Start(time, states, parameters, record.get("events"), until, stopped_at, origin=origin)


def continuation(ensemble: Ensemble, parameters: Mapping[str, Any]) -> str:
    """What a later call needs in order to carry these paths on, beside their states."""

    def recorded(name: str, value: Any) -> float | str | None:
        """A number, or the coordinate that holds the values."""
        if isinstance(number := ensemble.network.kinetics.constants.get(name), float):
            return number
        if (row := ensemble.network.row_of.get(name, -1)) in ensemble.drawn:
            return ensemble.drawn[row].label
        if not callable(value) and not np.ndim(value) and name not in ensemble.network.topology.fields:
            return float(value)
        return name if name in ensemble.coords and np.array_equal(ensemble.coords[name][1], value) else None

    given = {name: recorded(name, value) for name, value in parameters.items() if not name.startswith("@")}
    events = [_digest(rule) for rule in ensemble.model.rules]
    return json.dumps(
        {"parameters": given, "events": events, "in_flight": bool(ensemble.network.kinetics.delayed)}
    )


def _record_of_format_1(result: xr.Dataset) -> dict[str, Any]:
    numbers = re.findall(rf"({NAME})=(-?{NUMBER})", result.attrs.get("parameters", ""))
    return {
        "parameters": {str(name): str(name) for name in result.coords} | {n: float(v) for n, v in numbers}
    }


def _digest(rule: Rule) -> str:
    text = repr([write(rule.trigger), *((target, write(value)) for target, value in rule.assignments)])
    return hashlib.sha256(text.encode()).hexdigest()[:8]
