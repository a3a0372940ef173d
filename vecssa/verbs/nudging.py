"""The parameters that `sensitivity` varies, and a call's question at values on either side of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, positive_number, shorten, suggest
from vecssa.estimators.differences import Difference
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.model.expression import names_in
from vecssa.model.model import formulas_of
from vecssa.model.table import Table

_USUAL_STEP = 0.1  # as a share of the value
_STEP_FROM_ZERO = 0.01


def read_wrt(wrt: object, ensemble: Ensemble) -> list[str]:
    model = ensemble.model
    names = list(wrt) if isinstance(wrt, Iterable) and not isinstance(wrt, str) else [wrt]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"wrt must be a parameter's name, or a list of different ones, not {shorten(wrt)}.")
    for name in names:
        if name in model.species:
            raise ModelError(
                f"wrt names the species {name}, but takes parameters. Sweep it with initial= instead."
            )
        if ensemble.network.row_of.get(str(name)) in ensemble.drawn:
            raise ModelError(
                f"wrt names {name}, which each path draws. Multiply it by a parameter, and name that."
            )
        if name in ensemble.network.topology.fields:
            raise ModelError(
                f"wrt names {name}, which differs by voxel. Give it a factor that does not, and name that."
            )
        if isinstance(ensemble.network.kinetics.constants.get(str(name)), Table):
            raise ModelError(
                f"wrt names {name}, which is a Table. Multiply it by a parameter, and name that."
            )
        if name not in model.parameters:
            raise ModelError(
                f"wrt names {shorten(name)}, no parameter of the model. {suggest(name, model.parameters)}"
            )
    return list(map(str, names))


def read_steps(step: object, names: list[str]) -> list[float | None]:
    """One number for all, a list with one for each, or a dict with some."""
    if isinstance(step, Mapping):
        for name in step.keys() - set(names):
            raise ModelError(f"step names {shorten(name)}, which is not in wrt. {suggest(name, names)}")
        listed = [step.get(name) for name in names]
    else:
        listed = list(step) if isinstance(step, list | tuple) or np.ndim(step) else [step] * len(names)  # type: ignore[arg-type, call-overload]
    if len(listed) != len(names):
        raise ModelError(
            f"step has {len(listed)} values for {len(names)} parameter(s). Give one, or one for each."
        )
    return [None if each is None else positive_number(each, "step") for each in listed]


@dataclass(frozen=True)
class Nudge:
    """`ask` gives the question with the parameter `name` at another value."""

    name: str
    step: float | None
    centre: Question
    given: Any  # the call's own value or values of the parameter
    ask: Callable[[Any], Question]

    @property
    def value(self) -> xr.DataArray:
        if isinstance(self.given, xr.DataArray):
            return self.given.astype(np.float64)
        values = np.asarray(self.given, np.float64)
        return xr.DataArray(values, dims=[self.name] * values.ndim)

    def by_output(self, array: xr.DataArray) -> Floats:
        """Spread something that varies with the sweep over all of the question's outputs."""
        by_point = array.variable.set_dims(dict(self.centre.ensemble.sweep)).values.reshape(-1, 1)
        return np.broadcast_to(by_point, self.centre.shape).flatten()

    def interval(self, multiple: float) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
        """The lower value, the step from it to the higher, and whether the lower is the call's own."""
        value = self.value
        over_paths = ["path"] if "path" in value.dims else []
        size = abs(value).mean(over_paths)
        first = (
            xr.full_like(size, self.step)
            if self.step
            else (_USUAL_STEP * size).where(size > 0, _STEP_FROM_ZERO)
        )
        step = first * multiple
        # Going by the first step too, a step that shrinks stays of the same kind.
        one_sided = ((value >= 0) & (value < first * max(multiple, 1) / 2)).any(over_paths)
        low = value - (step / 2).where(~one_sided, 0.0)
        if ((low + step - low) < 0.999 * step).any():
            raise ModelError(f"step is too small to change {self.name} in floating point. Take a larger one.")
        return low, step, one_sided

    def difference(self, multiple: float, scale: Floats) -> Difference:
        low, step, one_sided = self.interval(multiple)
        sides = self.ask(low), self.ask(low + step)
        return Difference(*sides, self.by_output(step), self.by_output(one_sided).astype(bool), scale)

    def check_matters(self, difference: Difference) -> None:
        model, low, high = self.centre.ensemble.model, difference.low, difference.high
        formulas = [*formulas_of(model.channels, model.rules), *model.flow_laws.values()]
        formulas += filter(None, [self.centre.ensemble.additions.until])
        for one, other in zip(low.probes, high.probes, strict=True):
            if one.formulas() != other.formulas():
                return
            formulas += one.formulas()
        if self.name not in names_in(*formulas):
            raise ModelError(
                f"wrt names {self.name}, but no reaction, jump, event or statistic uses it, so its derivative is "
                f"zero. Use it in a rate, as in Reaction(..., rate={self.name!r}), or leave it out."
            )
