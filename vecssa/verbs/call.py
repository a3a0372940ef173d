"""The keywords that every verb shares, checked once. `simulate` documents them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, shorten, whole_number
from vecssa.estimators.path_statistics import Extreme, Passage, Reached
from vecssa.estimators.statistics import parts_of_statistic
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import LOG_FACTOR, Additions
from vecssa.kernels.network.ensemble import Ensemble, read_statistic
from vecssa.kernels.network.reach import never_holds
from vecssa.methods.base import Method
from vecssa.methods.reduced import Reduced
from vecssa.model.history import counters_in, looks_back
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import parse
from vecssa.results.labels import provenance
from vecssa.verbs.arguments import in_days, read_times
from vecssa.verbs.forecasts import is_posterior, with_parameters
from vecssa.verbs.in_space import read_stop
from vecssa.verbs.overrides import Overrides, build_ensemble, check_model
from vecssa.verbs.starts import Start, read_start


@dataclass(frozen=True)
class VerbCall:
    """One call of a verb. `times` are on the model's clock, and have no dimension if one number was given."""

    verb: str
    model: Model | SpatialModel
    times: Floats
    start: Start
    until: str | None
    parameters: Mapping[str, Any]
    initial: Mapping[str, Any]
    seed: int
    runner: Runner

    @classmethod
    def read(
        cls,
        verb: str,
        model: Model | SpatialModel,
        times: ArrayLike,
        start: object,
        until: str | None,
        parameters: Overrides,
        initial: Overrides,
        seed: Seed,
        runner: Runner,
        paths: int | None = None,
    ) -> VerbCall:
        """`paths` is for a verb that returns each path, as it takes that many draws from a posterior."""
        check_model(model)
        for what, given in (("parameters", parameters), ("initial", initial)):
            if not isinstance(given, Mapping | None):
                raise ModelError(f"{what} must be a dict from names to values, not {shorten(given)}.")
        if not isinstance(until, str | None):
            raise ModelError(f"until must be a condition such as 'I == 0', not {shorten(until)}.")
        if is_posterior(start) and verb in ("simulate", "couple"):
            paths = start.sizes.get("draw", 1) if paths is None else whole_number(paths, "paths", 1)
        begin = read_start(start, paths, seed := resolve_seed(seed))
        model = with_parameters(model, begin.own)
        grid = read_times(in_days(times, begin.origin), begin.time)
        until = begin.until if until is None else until
        return cls(verb, model, grid, begin, until, parameters or {}, initial or {}, seed, runner)

    @property
    def elapsed(self) -> Floats:
        """The times since the start, which is where the kernels' clock reads 0."""
        return np.asarray(np.maximum(self.times - self.start.time, 0.0))

    @property
    def endless(self) -> bool:
        return bool(self.times.max() == np.inf)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that the call sets, or carries on from its start."""
        return self.start.carry(self.model, self.parameters, self.initial, self.until)[0]

    def with_values(self, parameters: Mapping[str, Any], initial: Overrides = None) -> VerbCall:
        return replace(
            self, parameters={**self.parameters, **parameters}, initial={**self.initial, **(initial or {})}
        )

    def ensemble(
        self,
        taken: Collection[str],
        statistics: Iterable[object] = (),
        stops_early: bool = False,
        end: float | None = None,
    ) -> Ensemble:
        """The model with what `until` and the statistics add to it, and all that the call overrides.

        `taken` are the result's own names. With `stops_early` the statistics are passages, and a path stops once it
        has made them.
        """
        parameters, initial, states = self.start.carry(self.model, self.parameters, self.initial, self.until)
        additions = self._additions(list(statistics), stops_early)
        length = float(self.elapsed.max()) if end is None else end

        def build(length: float) -> Ensemble:
            return build_ensemble(
                self.model, length, parameters, initial, taken, self.start.time, additions, states, self.seed
            )

        try:
            ensemble = build(length)
        except ModelError as error:
            if length < np.inf:
                raise
            build(1.0)
            raise ModelError(
                f"With times=np.inf, this model cannot be run. Give a finite last time. {error}"
            ) from None
        if length == np.inf and ensemble.until is not None and never_holds(ensemble.until, ensemble):
            raise ModelError(
                f"until={self.until!r} is never met: no reactions can lead from the start to a state in which it "
                "holds. Check the condition, or give a finite last time."
            )
        return ensemble

    def _additions(self, statistics: Sequence[object], stops_early: bool) -> Additions:
        model, parts = (
            self.model,
            [part for each in (*statistics, self.until) for part in parts_of_statistic(each)],
        )
        formulas = [parse(part, "The statistic", True) for part in parts[:-1] if isinstance(part, str)]
        until, passages = None, []
        if self.until is not None:
            until = (
                read_statistic(model, self.until, "until")
                if isinstance(model, Model)
                else read_stop(model, self.until)
            )
            formulas.append(until)
            if looks_back(until):
                raise ModelError("until= is tested after every event, so it cannot use increment.")
        if stops_early and isinstance(model, Model):
            passages = [
                read_statistic(model, p.condition, "The condition") for p in parts if isinstance(p, Passage)
            ]
        counters = sorted({name for formula in formulas for name in counters_in(formula)})
        factors = tuple(name for name in self.parameters if str(name).startswith(LOG_FACTOR))
        return Additions(
            tuple(counters), until, tuple(dict.fromkeys(passages)), self.start.carried_events(model), factors
        )

    def attrs(self, ensemble: Ensemble, **more: Any) -> dict[str, Any]:
        asked = {"start": self.start.time, "until": self.until, "time_origin": self.start.origin}
        return provenance(self.verb, ensemble, self.seed, **{k: v for k, v in asked.items() if v}, **more)


def check_given(given: object, ensemble: Ensemble) -> None:
    condition = given.condition if isinstance(given, Reached) else given
    if isinstance(condition, str) and never_holds(ensemble.read(condition, "given"), ensemble):
        raise ModelError(
            f"given={given!r} never holds: no reactions can lead from the start to a state in which it does. Check "
            "the condition."
        )


def check_reduced(methods: Iterable[Method], ensemble: Ensemble, statistics: Iterable[object]) -> None:
    """A smaller model has its own reactions and events, and shows observers only some of its path."""
    additions = ensemble.additions
    refused = {
        "until=, times=np.inf or a passage that stops paths": additions.stops or ensemble.network.endless,
        "firings()": bool(additions.counters),
        "start= from a result, for a model with events": bool(additions.carried),
        "baseline=": len(ensemble.network.kinetics.species)
        > len(ensemble.model.species) + len(additions.counters),
        "a maximum or minimum": any(
            isinstance(p, Extreme) for s in statistics for p in parts_of_statistic(s)
        ),
    }
    if any(isinstance(method, Reduced) for method in methods):
        for what in (what for what, is_used in refused.items() if is_used):
            raise ModelError(f"Reduced(...) cannot be used with {what}. Use Direct(), a leap or Hybrid(...).")
