"""What `sensitivity` varies (a parameter, an initial count or a factor on a reaction), and the call at other values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, positive_number, shorten, suggest, whole_number
from vecssa.estimators.derivatives.steps import WIDER
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import LOG_FACTOR
from vecssa.model.space import SpatialModel, read_counts
from vecssa.model.table import Table
from vecssa.verbs.call import VerbCall
from vecssa.verbs.questions import Asked

_USUAL_STEP = 0.1  # as a share of the value
_STEP_FROM_ZERO = 0.01
_IN_VOXEL = re.compile(r"(\w+)\[\s*(-?\d{1,9}(?:\s*,\s*-?\d{1,9})*)\s*\]")


@dataclass(frozen=True)
class Perturbation:
    """One name of `wrt`. The model calls what it changes `symbol`, and a count in space is that of one `voxel`.

    The first step is `step` if that is given, and otherwise `first_step`, or else a share of the value. `side` is 1
    or -1 where the model is valid on that side of the value alone.
    """

    asked: Asked
    name: str
    kind: Literal["parameter", "species", "reaction"]
    symbol: str
    voxel: tuple[int, ...] = ()
    step: float | None = None
    first_step: float | None = None
    shortened: float = 1.0
    side: int = 0

    @cached_property
    def _given(self) -> xr.DataArray:
        call, model = self.asked.call, self.asked.call.model
        parameters, initial, _ = call.start.carry(model, call.parameters, call.initial, call.until)
        known = {**model.species, **initial} if self.kind == "species" else {**model.parameters, **parameters}
        given = known.get(self.symbol, 0.0)
        if isinstance(given, xr.DataArray):
            return given.astype(np.float64)
        if self.voxel and isinstance(model, SpatialModel):
            counts = read_counts(given, model.grid, self.symbol, model.species[self.symbol])
            return xr.DataArray(1.0 * counts, dims=model.grid.dims)
        swept = self.symbol if self.symbol in self.asked.ensemble.sweep else f"initial_{self.symbol}"
        return xr.DataArray(values := np.asarray(given, np.float64), dims=[swept] * values.ndim)

    @property
    def value(self) -> xr.DataArray:
        place = dict(zip(self.asked.ensemble.space, self.voxel, strict=False))
        return self._given.isel(place, drop=True, missing_dims="ignore")

    @property
    def size(self) -> xr.DataArray:
        """By which the derivative is multiplied in an elasticity."""
        return xr.DataArray(1.0) if self.kind == "reaction" else self.value

    def call_at(self, value: xr.DataArray) -> VerbCall:
        call, space = self.asked.call, self.asked.ensemble.space
        if self.kind != "species":
            return call.with_values({self.symbol: value})
        if self.voxel:
            here = np.zeros(tuple(space.values()))
            here[self.voxel] = 1
            value = self._given + (value - self.value) * xr.DataArray(here, dims=list(space))
        return call.with_values({}, {self.symbol: value})

    def asked_at(self, value: xr.DataArray) -> Asked:
        return replace(self.asked, call=self.call_at(value))

    def by_point(self, array: xr.DataArray) -> Floats:
        """Spread something that varies with the sweep over all of its points."""
        return array.variable.set_dims(dict(self.asked.ensemble.sweep)).values.reshape(-1)

    @property
    def magnitude(self) -> xr.DataArray:
        return abs(self.size).mean(["path"] if "path" in self.size.dims else [])

    def interval(self, shrinks: int) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
        """The lower value, the step from it to the higher, and whether one of them is the call's own.

        The first step is shrunk that many times.
        """
        value, size, given = self.value, self.magnitude, self.step or self.first_step
        first = xr.full_like(size, given) if given else (_USUAL_STEP * size).where(size > 0, _STEP_FROM_ZERO)
        first = first * self.shortened
        step = first * WIDER**-shrinks
        # Steps that are to be compared are all of the kind of the longest.
        longest = first * (WIDER if self.step is None or shrinks < 0 else 1)
        below_zero = (value >= 0) & (value < longest / 2) & (self.kind != "reaction")
        one_sided = below_zero.any(set(value.dims) & {"path"}) | bool(self.side or self.kind == "species")
        low = value - (step / 2).where(~one_sided, step * (self.side < 0))
        if ((low + step - low) < 0.999 * step).any():
            raise ModelError(f"step is too small to change {self.name} in floating point. Take a larger one.")
        return low, step, one_sided


def _not_one_number(name: str, asked: Asked) -> str | None:
    """Why a parameter or a count has no one value to vary."""
    ensemble, network = asked.ensemble, asked.ensemble.network
    if name in network.topology.fields:
        return "differs by voxel. Give it a factor that does not, and name that"
    if isinstance(network.kinetics.constants.get(name), Table):
        return "is a Table. Multiply it by a parameter, and name that"
    if network.row_of.get(name) in ensemble.drawn:
        return "each path draws. Multiply it by a parameter, and name that"
    return None


def _read_one(name: str, asked: Asked) -> Perturbation:
    model, space = asked.call.model, asked.ensemble.space
    parameters = (model.model if isinstance(model, SpatialModel) else model).parameters
    labels, indexed = [channel.label for channel in model.channels], _IN_VOXEL.fullmatch(name.strip())
    if problem := _not_one_number(name, asked):
        raise ModelError(f"wrt names {name}, which {problem}.")
    if name in parameters:
        return Perturbation(asked, name, "parameter", name)
    if name in model.species and not space:
        return Perturbation(asked, name, "species", name)
    if (label := " ".join(name.split())) in labels or name in labels:
        return Perturbation(asked, name, "reaction", LOG_FACTOR + (name if name in labels else label))
    if space and (species := indexed[1] if indexed else name) in model.species:
        voxel = tuple(map(int, indexed[2].split(","))) if indexed else ()
        if len(voxel) != len(space) or not all(
            -n <= i < n for i, n in zip(voxel, space.values(), strict=True)
        ):
            raise ModelError(
                f"wrt names {name}, but must say which of the {' by '.join(map(str, space.values()))} voxels gains "
                f"a molecule, as in '{species}[{', '.join('0' * len(space))}]'."
            )
        return Perturbation(asked, name, "species", species, voxel)
    known = [*parameters, *model.species, *labels]
    raise ModelError(f"wrt names {shorten(name)}, no parameter, species or reaction. {suggest(name, known)}")


def read_perturbations(wrt: object, step: object, relative: bool, asked: Asked) -> list[Perturbation]:
    """`wrt=None` is every parameter that has one value at each point of the sweep."""
    names: list[Any] = list(wrt) if isinstance(wrt, Iterable) and not isinstance(wrt, str) else [wrt]
    if wrt is None:
        values = asked.call.values
        names = [name for name in asked.call.model.parameters if not _not_one_number(name, asked)]
        names = [name for name in names if not (relative and "path" in getattr(values.get(name), "dims", ()))]
        if not names:
            raise ModelError("The model has no parameter to vary. Name species or reactions in wrt=.")
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"wrt must be a name, or a list of different ones, not {shorten(wrt)}.")
    found = []
    for name, own in zip(map(str, names), _read_steps(step, names), strict=True):
        each = _read_one(name, asked)
        if each.kind == "species":
            own = whole_number(own or 1, f"The step of the species {name}", 1)
        if relative and "path" in each.value.dims:
            raise ModelError(f"An elasticity needs one value of {name} for all paths. Leave out relative=.")
        found.append(replace(each, step=own))
    return found


def _read_steps(step: object, names: list[str]) -> list[float | None]:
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
