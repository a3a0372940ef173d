"""Derivatives of answers that are not one mean at a time: each is a difference from a baseline, over the step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import SplitPropensity
from vecssa.errors import ModelError, SimulationError, warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.between_paths import Quantile
from vecssa.estimators.multilevel import Multilevel
from vecssa.execution.seeds import Purpose, stream
from vecssa.model.expression import Symbol, call, subtract
from vecssa.results.sensitivities import stacked
from vecssa.verbs.answering import Answering, suiting
from vecssa.verbs.composing import composed
from vecssa.verbs.endless import scouted
from vecssa.verbs.nudging import Nudge
from vecssa.verbs.questions import Asked

_MOST_SHRINKS = 4


@dataclass
class _Quotients:
    asked: Asked
    relative: bool
    ladder: Multilevel | None
    controls: bool | None
    keep: int
    long_name: str

    def pair(self, nudge: Nudge, multiple: float) -> Asked:
        call, (low, step, _) = self.asked.call, nudge.interval(multiple)
        low = low.assign_coords(
            {dim: np.arange(size) for dim, size in low.sizes.items() if dim not in low.coords}
        )
        key = list(call.model.parameters).index(nudge.name), round(1 / multiple)
        seed = int(stream(call.seed, Purpose.DIFFERENCES, *key).integers(2**63))
        high, base = (
            replace(call.with_values({nudge.name: value}), seed=seed) for value in (low + step, low)
        )
        return suiting(replace(self.asked, call=high, baseline=base, noted=True), self.ladder, self.controls)

    def at(self, nudge: Nudge, multiple: float, accuracy: Accuracy) -> xr.Dataset:
        """The difference quotient at a multiple of the first step."""
        asked = scouted(self.pair(nudge, multiple), self.ladder, self.controls, bool(accuracy.paths))
        question, formulas = composed(asked)
        _, step, one_sided = nudge.interval(multiple)
        sweep = dict(asked.ensemble.sweep)
        scale = (nudge.value if self.relative else 1) / step
        formulas.constants["scale"] = scale.variable.set_dims(sweep).values.reshape(-1, 1)
        bases = [
            f
            for f, n in zip(formulas.answers[formulas.wanted :], asked.notes, strict=True)
            if n.name == "baseline_estimate"
        ]
        for index, base in enumerate(bases):
            gap = formulas.answers[index]
            middle = subtract(base, call("div", gap, -2)) if self.relative else 1
            formulas.answers[index] = call("div", call("mul", gap, Symbol("scale")), middle)
        answering = Answering(asked, question, formulas, asked.layout()[0], accuracy, self.keep)
        answering.solve(self.ladder, self.controls)
        result = answering.dataset(self.long_name).drop_vars("baseline_estimate")
        result["step"] = step.dims, step.values, {"long_name": "distance between the two values"}
        result["one_sided"] = (
            one_sided.dims,
            one_sided.values,
            {"long_name": "whether the difference is one-sided"},
        )
        return result.assign_attrs(answering.attrs())

    def derivative(self, nudge: Nudge, accuracy: Accuracy) -> xr.Dataset:
        """Richardson's rule on two steps, which shrink until it changes the answer little."""
        for shrinks in range(_MOST_SHRINKS + 1):
            multiple = 4.0**-shrinks
            weight = xr.where(nudge.interval(multiple)[2].variable, 1.0, 1 / 3)
            share = 0.7 / float(1 + weight.max()) ** 2
            wide = self.at(nudge, multiple, replace(accuracy, variance_share=0.25 / float(weight.max()) ** 2))
            if self.asked.call.runner.stopped:
                return _unconverged(wide)
            try:
                result = self.at(nudge, multiple / 2, replace(accuracy, variance_share=share))
            except SimulationError:
                if not self.asked.call.runner.stopped:
                    raise
                return _unconverged(wide)
            near, far = result["estimate"].variable, wide["estimate"].variable
            for name in ("half_width", "standard_error"):
                own, other = result[name].variable, wide[name].variable
                result[name].values = np.hypot(own * (1 + weight), other * weight).values
            result["estimate"].values = (near + (near - far) * weight).values
            # What the rule leaves is about the square of its correction, as a share of the answer.
            change = np.maximum(np.abs((near - far) * weight).values - result["half_width"].values / 2, 0)
            is_small = ~(4 * change**2 > 0.25 * result["half_width"].values * np.abs(near.values))
            if is_small.all() or self.asked.call.runner.stopped:
                return result
        warn(f"The accuracy is not met for {nudge.name}: the answer may not be smooth in it. Give a step.")
        return _unconverged(result)


def _unconverged(result: xr.Dataset) -> xr.Dataset:
    return result.assign(converged=result["converged"].copy(data=False))


def by_quotients(
    asked: Asked,
    nudges: Sequence[Nudge],
    accuracy: Accuracy,
    relative: bool,
    ladder: Multilevel | None,
    coupling: Coupling | None,
    controls: bool | None,
    keep: int,
    long_name: str,
) -> xr.Dataset:
    """The derivative in each parameter of a conditional or long-run answer, a `Derived` statistic or a quantile."""
    if coupling not in (None, SplitPropensity()):
        raise ModelError(
            f"{coupling!r} cannot be used with given=, the long run, Derived or Quantile, whose two sides are run as "
            "one network. Leave coupling out."
        )
    if any(isinstance(part, Quantile) for part in asked.parts) and not all(nudge.step for nudge in nudges):
        raise ModelError(
            "A quantile may move in jumps, and then has no derivative. Give a step, for that difference."
        )
    quotients, runner, parts = (
        _Quotients(asked, relative, ladder, controls, keep, long_name),
        asked.call.runner,
        list[xr.Dataset](),
    )
    for nudge in nudges:
        if relative and "path" in nudge.value.dims:
            raise ModelError(
                f"An elasticity needs one value of {nudge.name} for all paths. Leave out relative=."
            )
        composed(quotients.pair(nudge, 1.0))
    with runner:
        if len(nudges) > 1 and runner.seconds_allowed < np.inf:  # so that a deadline leaves a value for each
            rough = Accuracy(paths=(200,), confidence=accuracy.confidence)
            parts += [_unconverged(quotients.at(nudge, 1.0, rough)) for nudge in nudges]
        for index, nudge in enumerate(nudges):
            try:
                part = (
                    quotients.at(nudge, 1.0, accuracy)
                    if nudge.step
                    else quotients.derivative(nudge, accuracy)
                )
            except SimulationError:
                if not runner.stopped or index == len(parts):
                    raise
                break
            if (
                index == len(parts)
                or not runner.stopped
                or part["half_width"].max() < parts[index]["half_width"].max()
            ):
                parts[index : index + 1] = [part]
    if len(parts) < len(nudges):
        raise KeyboardInterrupt
    for index, (nudge, part) in enumerate(zip(nudges, parts, strict=True)):
        if not relative and not nudge.value.ndim:
            part["parameter_value"] = (), float(nudge.value), {"long_name": "value of the parameter"}
        labels = {"parameter": nudge.name, "coupling": repr(SplitPropensity())}
        parts[index] = part.drop_vars(list(asked.ensemble.sweep), errors="ignore").assign_coords(
            asked.layout()[2] | labels
        )
    attrs = {
        key: value
        for part in parts
        for key, value in part.attrs.items()
        if key not in ("parameters", "initial")
    }
    own = asked.call.attrs(
        asked.ensemble, wrt=", ".join(n.name for n in nudges), coupling=repr(SplitPropensity())
    )
    result = stacked(parts)
    result.attrs = attrs | accuracy.attrs() | own
    return result
