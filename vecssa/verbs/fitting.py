"""What `likelihood` and `infer` share: reading the data, `observe` and `start`, and laying the model beside them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vecssa.errors import ModelError, shorten, suggest, whole_number
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.formats.dates import is_date, read_dates
from vecssa.inference.data import Observations
from vecssa.inference.experiment import Experiment
from vecssa.inference.likelihood.forward import ForwardAlgorithm
from vecssa.inference.likelihood.measurement import Measurement, split_law
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.kernels.network.marks import KEY
from vecssa.master.chain import refusal
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.expression import TIME, Expression, draws_in, names_in
from vecssa.model.history import BEFORE, counters_in, is_counter
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import parse
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.call import VerbCall, check_reduced
from vecssa.verbs.forecasts import is_posterior, last_time, with_parameters
from vecssa.verbs.observations import DataLayout, read_data
from vecssa.verbs.overrides import Overrides, check_model
from vecssa.verbs.starts import read_start

_OWN_ROW = "@own row"  # a sweep of one value, which gives a parameter a row of the state


@dataclass(frozen=True)
class Fitting:
    """A call with its data. `laws` are those of `observe`, and the call's model has any name that only they use."""

    call: VerbCall
    data: Observations
    laws: Mapping[str, Expression] | None

    @classmethod
    def read(
        cls,
        verb: str,
        model: Model | SpatialModel,
        data: object,
        observe: object,
        layout: DataLayout,
        start: object,
        inferred: Collection[str],
        parameters: Overrides,
        initial: Overrides,
        seed: Seed,
        runner: Runner,
    ) -> Fitting:
        check_model(model)
        laws = None if observe is None else _read_laws(observe)
        given = [
            *inferred,
            *layout.conditions.values(),
            *(parameters if isinstance(parameters, Mapping) else ()),
        ]
        model = _with_own_names(model, laws or {}, given)
        origin = start.attrs.get("time_origin") if isinstance(start, xr.Dataset) else None
        if is_date(start):
            origin, start = start, 0.0
        begin = last_time(start) if is_posterior(start) else read_start(start).time
        layout = replace(layout, observed=laws, start=begin, origin=_read_origin(origin))
        seen = read_data(data, model, layout)
        call = VerbCall.read(verb, model, seen.times.max(), start, None, parameters, initial, seed, runner)
        if call.until is not None:
            raise ModelError(f"vs.{verb} cannot carry on paths that until= stops. Simulate them without it.")
        known = [*model.parameters, *(model.species if isinstance(model, Model) else ())]
        for name in (targets := list(layout.conditions.values())):
            if name not in known:
                raise ModelError(
                    f"conditions sets {shorten(name)}, which it cannot here. {suggest(name, known)}"
                )
            if name in (*inferred, *call.parameters, *call.initial) or targets.count(name) > 1:
                raise ModelError(
                    f"{name} has a value from conditions= and another too. Leave one of them out."
                )
        return cls(call, seen, laws)

    def experiment(self, taken: Collection[str], inferred: Collection[str] = ()) -> Experiment:
        """`taken` are the result's own names. Whatever is `inferred` gets a row, whose range is still to be set."""
        call, conditions = self.call, self.data.conditions
        counters = [name[1:] for law in (self.laws or {}).values() for name in sorted(counters_in(law))]

        def built(values: Mapping[str, Any]) -> Any:
            arrays = {name: xr.DataArray(np.atleast_1d(each), dims=_OWN_ROW) for name, each in values.items()}
            counts = {name: arrays.pop(name) for name in values if name in call.model.species}
            return call.with_values(arrays, counts).ensemble(taken, counters)

        if conditions:
            built(conditions)  # checks every value
        defaults = {name: call.model.parameters[name] for name in inferred if name in call.model.parameters}
        firsts = {name: value if isinstance(value, float) else 0.0 for name, value in defaults.items()}
        ensemble = built(firsts | {name: values[0] for name, values in conditions.items()})
        sweep = {dim: size for dim, size in ensemble.sweep.items() if dim != _OWN_ROW}
        coords = {name: each for name, each in ensemble.coords.items() if _OWN_ROW not in each[0]}
        ranges = {n: (each.min(), each.max()) for n, each in conditions.items() if n in call.model.parameters}
        ensemble = replace(ensemble, sweep=sweep, coords=coords)
        return Experiment(ensemble.widened(ranges) if ranges else ensemble, self.data)

    def algorithms(
        self, experiment: Experiment, method: Method | MasterEquation | None, allowed_error: float
    ) -> tuple[ParticleFilter, ForwardAlgorithm | None]:
        """The filters, and the master equation if it may be used. Without `observe`, each column is seen exactly."""
        ensemble, chosen = experiment.ensemble, method if isinstance(method, Method) else Direct()
        check_reduced([chosen], ensemble, ())
        chosen.check(ensemble.network)
        laws = self.laws or {name: parse(name, "The column", statistic=True) for name in self.data.values}
        filters = ParticleFilter(experiment, Measurement(experiment, laws), chosen)
        if filters.measurement.has_exact and not chosen.whole_counts:
            raise ModelError(
                f"{chosen!r} makes fractions, which no exact value matches. Give each column a law."
            )
        drawn = [f"{ensemble.network.names[row]}, which each path draws" for row in ensemble.drawn]
        obstacle = refusal(ensemble.network) or next(iter(drawn), None)
        if "burst" in ensemble.network.features or KEY in ensemble.network.row_of:
            obstacle = obstacle or "a model with random draws"
        if isinstance(method, MasterEquation):
            if obstacle:
                raise ModelError(f"The master equation cannot be solved for {obstacle}. Leave method out.")
            allowed_error = min(allowed_error, max(method.tolerance, 1e-9) * self.data.repeats.sum())
        elif method or obstacle:
            return filters, None
        name = repr(method or MasterEquation())
        return filters, ForwardAlgorithm(experiment, filters.measurement, allowed_error, name, bool(method))

    def attrs(self, experiment: Experiment, observe: object, **more: Any) -> dict[str, Any]:
        if isinstance(observe, Mapping):
            more["observe"] = "; ".join(f"{column} ~ {law}" for column, law in observe.items())
        more |= {"time_origin": self.data.origin} if self.data.origin and not self.call.start.origin else {}
        return self.call.attrs(experiment.ensemble, **more)


def read_method(method: object) -> Method | MasterEquation | None:
    example = "vs.Direct(), vs.TauLeap(0.1) or vs.MasterEquation()"
    return None if method is None else read_choice(method, (Method, MasterEquation), "method", example)


def read_max_paths(max_paths: object) -> float:
    return np.inf if max_paths is None else whole_number(max_paths, "max_paths", 1)


def _read_origin(date: object) -> pd.Timestamp | None:
    if date is None:
        return None
    if pd.isna(origin := read_dates(pd.Series([date], dtype=object), "start")[0]):
        raise ModelError(f"start must be a time or a date such as '2020-03-01', not {shorten(date)}.")
    return origin


def _read_laws(observe: object) -> dict[str, Expression]:
    if not isinstance(observe, Mapping) or not observe or not all(isinstance(name, str) for name in observe):
        raise ModelError(f"observe must be a dict such as {{'cases': 'poisson(I)'}}, not {shorten(observe)}.")
    laws = {
        name: parse(law, f"observe[{name!r}]", statistic=True, draws=True) for name, law in observe.items()
    }
    for name, law in laws.items():
        if draws_in(*split_law(law)[1]):
            raise ModelError(
                f"observe[{name!r}] must be one draw, with any formula inside it, as in 'normal(2 * X + 1, 5)', "
                f"not {shorten(observe[name])}."
            )
    return laws


def _with_own_names(
    model: Model | SpatialModel, laws: Mapping[str, Expression], given: Collection[str]
) -> Model | SpatialModel:
    """The model with a parameter for each name that only the laws use."""
    local = model.model if isinstance(model, SpatialModel) else model
    known, own = [*local.species, *local.parameters, *local.observables], []
    for column, law in laws.items():
        for name in sorted({each.removeprefix(BEFORE) for each in names_in(law)} - {*known, TIME.name}):
            if name in given:
                own.append(name)
            elif not is_counter(name):
                raise ModelError(
                    f"observe[{column!r}] uses {name}, which has no value. Give it one in parameters=, or a prior. "
                    f"{suggest(name, [*known, *map(str, given)])}"
                )
    return with_parameters(model, own)
