"""The difference quotients of one perturbation, at any step: from pairs of paths, or as a baseline is subtracted."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import SplitPropensity
from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import Scaled
from vecssa.estimators.derivatives.differences import Difference
from vecssa.estimators.derivatives.steps import Quotient, pilot_of
from vecssa.estimators.driver import Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.strategies.coupled_pairs import (
    Pairing,
    choose_pairing,
    first_pairing,
    keep_paying,
)
from vecssa.execution.seeds import Purpose, stream
from vecssa.kernels.arrays import Floats, Mask
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.expression import Symbol, call
from vecssa.results.estimates import report_doubts, samples_to_keep
from vecssa.results.sensitivities import CURE, driver_dataset
from vecssa.verbs.answering import Answering, suiting
from vecssa.verbs.composing import composed
from vecssa.verbs.perturbations import Perturbation
from vecssa.verbs.questions import Asked


@dataclass(frozen=True)
class Settings:
    """What the caller chose for all the derivatives of a call."""

    accuracy: Accuracy
    relative: bool
    ladder: Multilevel | None
    coupling: Coupling | None
    controls: bool | None
    keep: int
    long_name: str

    @property
    def method(self) -> Method:
        return self.ladder.levels[-1] if self.ladder else Direct()

    @property
    def has_levels(self) -> bool:
        return bool(self.ladder and len(self.ladder.levels) > 1)


@dataclass
class Quotients:
    """They are multiplied by `scale`, which is over (answer, point, time). The run at each step is kept."""

    perturbation: Perturbation
    settings: Settings
    scale: Floats

    def _key(self, shrinks: int, number: int) -> tuple[int, ...]:
        return Purpose.DIFFERENCES, zlib.crc32(self.perturbation.name.encode()), shrinks + 1, number

    def _by_output(self, array: xr.DataArray) -> Floats:
        return np.broadcast_to(self.perturbation.by_point(array)[:, None], self.scale.shape)

    def _one_sided(self, shrinks: int) -> Mask:
        return self._by_output(self.perturbation.interval(shrinks)[2]).astype(bool).ravel()

    def at(self, shrinks: int, accuracy: Accuracy) -> Quotient:
        raise NotImplementedError

    def plan(self, shrinks: int, at_stake: float) -> float:
        """Choose how to run the steps, from pilots of this one. Gives the forecast of the work."""
        raise NotImplementedError

    def result(self, shrinks: int, converged: bool) -> xr.Dataset | None:
        """The run at that step if there was one, with the attributes `method`, `coupling` and `reason`."""
        raise NotImplementedError


@dataclass
class PairedQuotients(Quotients):
    """Two sides, joined by any coupling."""

    pairing: Pairing | None = None
    _runs: dict[int, tuple[Difference, Driver]] = field(default_factory=dict)
    _drivers: int = 0
    _is_planned: bool = False

    def _driver(
        self, shrinks: int, difference: Difference, coupling: Coupling, controls: list[Scaled] | None
    ) -> Driver:
        call, keep = self.perturbation.asked.call, samples_to_keep(self.settings.keep, self.scale.size)
        self._drivers += 1
        driver = Driver(difference.units(), call.seed, call.runner, keep, self._key(shrinks, self._drivers))
        driver.add(difference.sampler(self.settings.method, coupling, controls))
        return driver

    def _run(self, shrinks: int) -> tuple[Difference, Driver]:
        if shrinks not in self._runs:
            (low, step, _), method = self.perturbation.interval(shrinks), self.settings.method
            lower, higher = (self.perturbation.asked_at(value).question() for value in (low, low + step))
            difference = Difference(lower, higher, (self.scale / self._by_output(step)).reshape(-1))
            chosen = self.settings.coupling, self.settings.controls
            pairing = self.pairing = self.pairing or first_pairing(difference, method, *chosen)
            controls = pairing.controls(difference, method)
            self._runs[shrinks] = difference, self._driver(shrinks, difference, pairing.coupling, controls)
        return self._runs[shrinks]

    def at(self, shrinks: int, accuracy: Accuracy) -> Quotient:
        driver = self._run(shrinks)[1]
        converged, level = driver.reach(accuracy), driver.levels[0]
        if not self._is_planned:
            keep_paying(driver)
        one_sided = self._one_sided(shrinks)
        errors = driver.standard_error(), accuracy.score * np.sqrt(driver.guarded_variance())
        return Quotient(
            driver.mean, *errors, level.plain.variance + level.plain.mean**2, one_sided, level.cost, converged
        )

    def plan(self, shrinks: int, at_stake: float) -> float:
        settings, call = self.settings, self.perturbation.asked.call
        self.at(shrinks, pilot := pilot_of(settings.accuracy))
        if self._is_planned or call.runner.stopped:
            return self.pairing.cost if self.pairing else np.inf
        (difference, first), budget = self._run(shrinks), Budget(call.seed, call.runner)
        budget.most_at_stake = min(budget.most_at_stake, at_stake)

        def run_pilot(coupling: Coupling, controls: list[Scaled] | None) -> Driver:
            (driver := self._driver(shrinks, difference, coupling, controls)).reach(pilot)
            return driver

        choices = settings.method, settings.coupling, settings.controls, settings.accuracy
        assert self.pairing
        self.pairing, driver = choose_pairing(difference, *choices, budget, self.pairing, first, run_pilot)
        if driver is not first:
            self._runs = {shrinks: (difference, driver)}
        self._is_planned = True
        return self.pairing.cost

    def result(self, shrinks: int, converged: bool) -> xr.Dataset | None:
        if shrinks not in self._runs or self.pairing is None:
            return None
        driver, settings = self._runs[shrinks][1], self.settings
        if not driver.sampled and any(other.sampled for _, other in self._runs.values()):
            return None
        rows, cells, _ = self.perturbation.asked.layout()
        result = driver_dataset(driver, settings.accuracy, rows | cells, settings.long_name)
        doubts = report_doubts(driver, settings.accuracy, converged, CURE)
        return result.assign_attrs(doubts, coupling=repr(self.pairing.coupling), reason=self.pairing.reason)


@dataclass
class JoinedQuotients(Quotients):
    """The two sides as one network, so that any statistic will do, and `estimate`'s plans: ladders and all controls."""

    _runs: dict[int, tuple[Answering, xr.Dataset]] = field(default_factory=dict)
    _solves: int = 0

    def pair(self, low: xr.DataArray, high: xr.DataArray, seed: int) -> Asked:
        """The question at the higher value, with the lower for its baseline."""
        perturbation, settings = self.perturbation, self.settings
        labels = {dim: np.arange(size) for dim, size in low.sizes.items() if dim not in low.coords}
        base, own = (replace(perturbation.call_at(v.assign_coords(labels)), seed=seed) for v in (low, high))
        return suiting(
            replace(perturbation.asked, call=own, baseline=base), settings.ladder, settings.controls
        )

    def check(self) -> None:
        if self.settings.coupling not in (None, SplitPropensity()):
            raise ModelError(
                f"{self.settings.coupling!r} cannot be used with a ladder, given=, Derived or Quantile, whose two "
                "sides are run as one network. Leave coupling out."
            )
        composed(self.pair(self.perturbation.value, self.perturbation.value, 0))

    def _solve(self, shrinks: int, accuracy: Accuracy) -> None:
        (low, step, _), settings = self.perturbation.interval(shrinks), self.settings
        self._solves += 1
        rng = stream(self.perturbation.asked.call.seed, *self._key(shrinks, self._solves), 0)
        asked = self.pair(low, low + step, int(rng.integers(2**63)))
        question, formulas = composed(asked)
        for index, weight in enumerate(self.scale / self._by_output(step)):
            formulas.constants[f"weight {index}"] = weight
            formulas.answers[index] = call("mul", formulas.answers[index], Symbol(f"weight {index}"))
        answering = Answering(asked, question, formulas, asked.layout()[0], accuracy, settings.keep)
        try:
            answering.solve(settings.ladder, settings.controls)
        except SimulationError:
            if not asked.call.runner.stopped:
                raise
            return
        result, earlier = answering.dataset(settings.long_name), self._runs.get(shrinks)
        if (
            not (earlier and asked.call.runner.stopped)
            or result["half_width"].max() < earlier[1]["half_width"].max()
        ):
            self._runs[shrinks] = answering, result

    def at(self, shrinks: int, accuracy: Accuracy) -> Quotient:
        if not self._meets(shrinks, accuracy) and not self.perturbation.asked.call.runner.stopped:
            self._solve(shrinks, accuracy)
        one_sided = self._one_sided(shrinks)
        if shrinks not in self._runs:
            nothing = np.full(self.scale.size, np.nan)
            return Quotient(nothing, nothing, np.full(nothing.size, np.inf), nothing, one_sided, 1.0, False)
        result = self._runs[shrinks][1]
        mean, error, width = (
            result[name].values.ravel() for name in ("estimate", "standard_error", "half_width")
        )
        spread = result["level_plain_variance"].values[0].ravel() + mean**2
        converged = bool(result["converged"]) and not self.perturbation.asked.call.runner.stopped
        return Quotient(mean, error, width, spread, one_sided, float(result["level_cost"].sum()), converged)

    def _meets(self, shrinks: int, accuracy: Accuracy) -> bool:
        if shrinks not in self._runs:
            return False
        result = self._runs[shrinks][1]
        if accuracy.paths:
            return accuracy == pilot_of(accuracy) or accuracy == self._runs[shrinks][0].accuracy
        allowed = accuracy.allowed_variance(np.nan_to_num(result["estimate"].values)) * accuracy.score**2
        return not (result["half_width"].values ** 2 > allowed).any()

    def plan(self, shrinks: int, at_stake: float) -> float:
        accuracy = self.settings.accuracy
        found = self.at(shrinks, pilot := pilot_of(accuracy))
        if accuracy.paths:
            return accuracy.paths[0] * found.cost
        allowed = accuracy.allowed_variance(np.nan_to_num(np.abs(found.mean) + found.standard_error))
        excess = np.nanmax(
            (found.half_width / accuracy.score) ** 2 / np.maximum(allowed, 1e-300), initial=0.0
        )
        return float(excess * pilot.paths_by_level(1)[0] * found.cost)

    def result(self, shrinks: int, converged: bool) -> xr.Dataset | None:
        if shrinks not in self._runs:
            return None
        answering, result = self._runs[shrinks]
        attrs: dict[str, Any] = answering.attrs()
        kept = {key: attrs[key] for key in ("method", "reason", "diagnostics", "stopped_by") if key in attrs}
        return result.assign_attrs(kept, coupling=repr(SplitPropensity()))
