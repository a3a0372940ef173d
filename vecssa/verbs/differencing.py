"""One derivative by coupled differences: valid values for the two sides, the steps, and the result."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from vecssa.couplings.builtin import SplitPropensity
from vecssa.errors import ModelError, SimulationError, warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.derivatives.steps import WIDER, StepSearch, pilot_of, tolerance
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.results.sensitivities import CURE, DIFFERENCE, as_elasticity, as_part, with_answers
from vecssa.verbs.answering import Answering
from vecssa.verbs.composing import formulated
from vecssa.verbs.perturbations import Perturbation
from vecssa.verbs.questions import Asked
from vecssa.verbs.quotients import JoinedQuotients, PairedQuotients, Quotients, Settings

# Each (side, share of the first step) to try, until the model is valid at both values.
_ATTEMPTS = [(0, WIDER**-n) for n in range(5)] + [(side, WIDER**-n) for side in (1, -1) for n in (0, 2, 4)]
_DERIVATIVE_SHARE = 0.8  # of an elasticity's variance; most of the rest is for the mean that divides it
_ROUGH = 0.02  # the relative accuracy of that mean, at first


class Divisor:
    """The answers themselves, by which elasticities are divided: `rough` ones for the samples, and then `best`."""

    def __init__(self, asked: Asked, settings: Settings) -> None:
        self._asked, self._settings = asked, settings
        self._better: xr.Dataset | None = None

    def _solve(self, rtol: float) -> xr.Dataset:
        asked, accuracy = self._asked, self._settings.accuracy
        wanted = accuracy if accuracy.paths else Accuracy(rtol=rtol, confidence=accuracy.confidence)
        answering = Answering(asked, *formulated(asked), asked.layout()[0], wanted)
        answering.solve(self._settings.ladder, None)
        return answering.dataset("")

    @cached_property
    def rough(self) -> xr.Dataset:
        return self._solve(_ROUGH)

    @property
    def best(self) -> xr.Dataset:
        return self._better or self.rough

    def refine(self, elasticities: Floats) -> None:
        """Until its error takes no more than its share of theirs."""
        accuracy, sizes = self._settings.accuracy, np.abs(elasticities[np.isfinite(elasticities)])
        if accuracy.paths or self._asked.call.runner.stopped:
            return
        room = accuracy.score * np.sqrt(0.15 * accuracy.allowed_variance(sizes))
        if (needed := float((room[sizes > 0] / sizes[sizes > 0]).min(initial=_ROUGH))) < _ROUGH:
            better = self._solve(needed)
            is_narrower = (better["half_width"] <= self.rough["half_width"]).all() and better["unbiased"]
            self._better = better if is_narrower or not self._asked.call.runner.stopped else None


def is_joined(asked: Asked, settings: Settings) -> bool:
    """Whether the two sides have to be run as one network."""
    return asked.is_composite or settings.has_levels


class Differencing:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished. Call inside the runner's context."""

    def __init__(
        self, perturbation: Perturbation, settings: Settings, is_smooth: bool, divisor: Divisor | None
    ) -> None:
        self.perturbation, self._divisor, self._runner = perturbation, divisor, perturbation.asked.call.runner
        accuracy = settings.accuracy
        share = (_DERIVATIVE_SHARE if divisor else 1) * (0.5 if accuracy.rmse and perturbation.step else 1)
        self._asked_for = accuracy
        self._settings = replace(
            settings, accuracy=replace(accuracy, variance_share=share * accuracy.variance_share)
        )
        self._quotients: list[Quotients] = []
        self._search = StepSearch(lambda *step: self._quotients[-1].at(*step), is_smooth, self._runner)
        self._bias: Floats | None = None

    def _scale(self) -> Floats:
        asked = self.perturbation.asked
        shape = len(asked.rows), asked.ensemble.points, asked.call.times.size
        if self._divisor is None:
            return np.ones(shape)
        mean = self._divisor.rough["estimate"].values.reshape(shape)
        divisor = np.where(mean == 0, np.inf, np.nan_to_num(mean, nan=np.inf))
        return self.perturbation.by_point(self.perturbation.size)[:, None] / divisor

    def begin(self) -> None:
        """Run a first pilot. If the step is ours to choose, it is one at which the model is valid."""
        if self._quotients:
            return
        first, settings, scale = self.perturbation, self._settings, self._scale()
        kind = JoinedQuotients if is_joined(first.asked, settings) else PairedQuotients
        attempts = _ATTEMPTS[: 1 if first.step else None]
        for attempt in attempts:
            self.perturbation = replace(first, side=attempt[0], shortened=attempt[1])
            self._quotients = [kind(self.perturbation, settings, scale)]
            try:
                for shrinks in (0,) if first.step else (-1, 0):
                    self._quotients[0].at(shrinks, pilot_of(settings.accuracy))
                return
            except (ModelError, SimulationError):
                if attempt == attempts[-1]:
                    raise

    @cached_property
    def _has_settled(self) -> bool:
        self.begin()
        return bool(self.perturbation.step) or self._search.begin(self._settings.accuracy)

    def cost(self, at_stake: float = np.inf) -> float:
        """Choose the step and how its pairs are run, and give the forecast of the work."""
        if not self._has_settled:
            return np.inf
        return self._quotients[0].plan(self._search.shrinks, at_stake) * (1 if self.perturbation.step else 2)

    def reach(self) -> None:
        search, accuracy, cost = self._search, self._settings.accuracy, self.cost()
        if not self._has_settled:
            return
        self._consider_joining(cost)
        if not self.perturbation.step:
            search.reach(accuracy)
            return
        narrow = search.at(0, accuracy)
        search.converged = narrow.converged
        if accuracy.rmse and self.perturbation.kind != "species" and narrow.converged:
            wide = search.at(-1, replace(accuracy, variance_share=4 * accuracy.variance_share))
            growth = WIDER ** np.where(narrow.one_sided, 1, 2) - 1
            self._bias = (wide.mean - narrow.mean) / growth
            doubt = np.hypot(wide.half_width, narrow.half_width) / growth
            search.converged = not (
                np.abs(self._bias) - doubt > np.sqrt(accuracy.allowed_variance(doubt))
            ).any()

    def _consider_joining(self, cost: float) -> None:
        """A long job of split pairs goes to `estimate`'s planner, which has ladders and learned controls."""
        pilots, settings = self._quotients[0], self._settings
        is_free = not (
            settings.ladder
            or settings.coupling
            or settings.accuracy.paths
            or pilots.perturbation.asked.ensemble.space
        )
        if not (
            is_free
            and isinstance(pilots, PairedQuotients)
            and pilots.pairing
            and cost > plan_costs.LONG_DIFFERENCE
        ):
            return
        if (
            pilots.pairing.coupling == SplitPropensity()
            and self._runner.seconds_allowed * plan_costs.SECOND > cost
        ):
            joined = JoinedQuotients(pilots.perturbation, settings, pilots.scale)
            try:
                joined.check()
            except ModelError:
                return
            self._quotients.append(joined)

    @property
    def values(self) -> Floats:
        part = self._result()
        return np.empty(0) if part is None else part["estimate"].values

    def _result(self) -> xr.Dataset | None:
        search = self._search
        for shrinks in dict.fromkeys([search.shrinks, max(search.shrinks - 1, 0), 0, -1]):
            for quotients in reversed(self._quotients):
                result = quotients.result(shrinks, search.converged)
                if result is not None and (np.isfinite(result["estimate"]).any() or not self._runner.stopped):
                    return self._with_step(result, shrinks)
        return None

    def _with_step(self, result: xr.Dataset, shrinks: int) -> xr.Dataset:
        found, (_, step, one_sided) = self._search.found, self.perturbation.interval(shrinks)
        bias = self._bias if found is None else found.bias
        if found is not None:
            result = with_answers(result, found.mean, found.standard_error, found.half_width + found.bias)
        if bias is not None:
            result["bias"] = result["estimate"].dims, bias.reshape(result["estimate"].shape)
        return result.assign(
            step=step.variable, one_sided=one_sided.variable, converged=self._search.converged
        )

    def _blame_divisor(self, result: xr.Dataset) -> None:
        if stopped := self._runner.stopped:
            result.attrs["stopped_by"] = stopped
        warn(
            f"The accuracy is not met for {self.perturbation.name}, as the answer that divides its derivative is "
            f"not known well enough{f' when {stopped} stopped it' * bool(stopped)}. {CURE}"
        )

    def part(self) -> xr.Dataset | None:
        """Its share of the result, unless no path has finished."""
        if (result := self._result()) is None:
            return None
        name, notes = self.perturbation.name, [result.attrs.get("diagnostics", "")]
        if self._divisor:
            result = as_elasticity(result, self._divisor.rough, self._divisor.best)
            value, width = result["estimate"].values, result["half_width"].values
            if result["converged"] and (width > tolerance(self._asked_for, value, width)).any():
                result["converged"] &= False
                self._blame_divisor(result)
        if result["one_sided"].any() and self.perturbation.kind != "species":
            notes.append(
                f"The difference in {name} is one-sided, as a centred one would leave the model's range."
            )
        if not self._runner.stopped and not self._has_settled:
            warn(
                f"The answer seems to have no derivative in {name}: its difference quotient does not settle as the "
                "step shrinks. It may jump at this value. Give a step, for that difference."
            )
            result["half_width"].values[...] = np.inf
        elif not self._runner.stopped and not self._search.converged and "bias" in result:
            warn(
                f"The accuracy is not met for {name}. See the variable bias: the answer may not be smooth in it."
            )
        result.attrs["diagnostics"] = " ".join(notes).strip().replace("Level 0", f"The difference in {name}")
        return as_part(result, [name], DIFFERENCE)
