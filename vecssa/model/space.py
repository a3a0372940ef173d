"""The spatial model: one reaction network in every voxel of a grid, and jumps between voxels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from itertools import product
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vecssa.errors import LARGEST_COUNT, ModelError, shorten, suggest, whole_number
from vecssa.model.expression import ZERO, Expression, Number, Symbol, call, evaluate, names_in
from vecssa.model.frozen import FrozenMapping
from vecssa.model.grid import BLOCKED, Grid
from vecssa.model.model import Model
from vecssa.model.reaction import Channel, check_not_negative
from vecssa.model.syntax import write
from vecssa.model.table import Value, extremes

Field = NDArray[np.float64]  # a value for each voxel, in row-major order
_VOLUME = Symbol("@volume")


@dataclass(frozen=True)
class Jump:
    """A molecule's step (-1 or +1) along an axis, at `rate`."""

    species: str
    axis: int
    direction: int
    rate: Expression


class SpatialModel:
    """A model whose reactions run in every voxel of a grid, while molecules jump between voxels. Immutable.

    Parameters
    ----------
    model : Model
        What happens inside one voxel. Its events must be timed, and it may have no delays.
    grid : Grid
    jumps : dict
        For each species that moves, its rate per molecule and per neighbour: a number, a formula, or an array of
        the grid's shape. A pair such as ``("dl", "dr")`` gives the rates down and up an axis, and a dict such as
        ``{"x": (1, 2), "y": 1}`` lets axes differ.
    initial : dict, optional
        Counts, as an array of the grid's shape or one number for every voxel. A species left out has the model's
        count in every voxel.
    parameters : dict, optional
        Parameters of the model that differ by voxel, each as an array of the grid's shape.
    volume : float or array, optional
        Each voxel's volume, in place of the model's. It scales mass-action propensities.

    References
    ----------
    Lester (2017), section 2.5.

    Examples
    --------
    >>> import vecssa as vs
    >>> line = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(3), jumps={"A": 1}, initial={"A": [9, 0, 0]})
    >>> int(vs.simulate(line, 1, paths=1)["A"].sum())
    9
    """

    model: Model
    grid: Grid
    jumps: tuple[Jump, ...]
    species: Mapping[str, NDArray[np.int64]]
    parameters: Mapping[str, Value]  # those that are the same in every voxel
    fields: Mapping[str, Field]  # those that are not
    channels: tuple[Channel, ...]  # of one voxel: its reactions, and then each jump as a loss

    def __init__(
        self,
        model: Model,
        grid: Grid,
        jumps: Mapping[str, Any] | None = None,
        initial: Mapping[str, ArrayLike] | None = None,
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
        volume: ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(
                f"SpatialModel takes a vs.Model for what happens in one voxel, not {shorten(model)}."
            )
        if not isinstance(grid, Grid):
            raise ModelError(f"grid must be something like vs.Grid(101), not {shorten(grid)}.")
        _check_suits_space(model)
        counts = {**model.species, **_by_name(initial, "initial", model.species)}
        values = _by_name(parameters, "parameters", model.parameters)
        fields = {name: read_field(value, grid, f"parameters[{name!r}]") for name, value in values.items()}
        vars(self).update(
            model=model,
            grid=grid,
            species=FrozenMapping({name: read_counts(count, grid, name) for name, count in counts.items()}),
            parameters=FrozenMapping({n: value for n, value in model.parameters.items() if n not in fields}),
            fields=fields,
        )
        moves = [
            Jump(name, axis, direction, self._rate(rate, name, fields))
            for name, given in _by_name(jumps, "jumps", model.species).items()
            for axis, direction, rate in _directions(given, grid, name)
        ]
        vars(self)["jumps"] = tuple(jump for jump in moves if jump.rate != ZERO)
        channels = (*self._reactions(volume, fields), *(self._loss(jump, fields) for jump in self.jumps))
        vars(self).update(channels=channels, fields=FrozenMapping(fields))
        self.check_values(self.parameters)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            "A SpatialModel cannot be changed. Pass parameters= or initial= to a call instead."
        )

    def __getattr__(self, name: str) -> Any:
        if name in (
            "name",
            "units",
            "observables",
            "definitions",
            "reactions",
            "events",
            "rules",
            "stoichiometry",
        ):
            return getattr(self.model, name)
        raise AttributeError(f"A SpatialModel has no attribute {name!r}.")

    def _content(self) -> tuple[Any, ...]:
        arrays = [(name, values.tobytes()) for name, values in {**self.species, **self.fields}.items()]
        return self.model, self.grid, self.jumps, self.channels, tuple(arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpatialModel) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _details(self) -> list[str]:
        rates: dict[str, dict[str, None]] = {}
        for jump in self.jumps:
            rates.setdefault(jump.species, {})[
                "by voxel" if "@" in write(jump.rate) else write(jump.rate)
            ] = None
        return [
            f"vecssa.SpatialModel on {self.grid!r}",
            "jumps: " + ("; ".join(f"{name} at {', '.join(each)}" for name, each in rates.items()) or "none"),
            "initial totals: "
            + ", ".join(f"{name} = {counts.sum():,}" for name, counts in self.species.items()),
        ]

    def __repr__(self) -> str:
        title, *details = self._details()
        return "\n".join([f"<{title}>", *details, f"in each voxel: {self.model!r}"])

    def _repr_html_(self) -> str:
        return "".join(f"<div>{escape(line)}</div>" for line in self._details()) + self.model._repr_html_()

    def _rate(self, given: Any, species: str, fields: dict[str, Field]) -> Expression:
        what = f"The jump rate of {species}"
        if isinstance(given, list | tuple) or np.ndim(given):
            values = read_field(given, self.grid, what)
            check_not_negative(Number(values.min()), what)
            fields[name := f"@rate{len(fields)}"] = values
            return Symbol(name)
        return self.model.read(given, what)

    def _loss(self, jump: Jump, fields: dict[str, Field]) -> Channel:
        law = call("mul", jump.rate, Symbol(jump.species))
        is_open = self.grid.neighbours(jump.axis, jump.direction) != BLOCKED
        way = f"{'-+'[jump.direction > 0]}{self.grid.dims[jump.axis]}"
        if not is_open.all():
            fields[f"@open{way}"] = is_open.astype(np.float64)
            law = call("mul", law, Symbol(f"@open{way}"))
        return Channel(f"jump of {jump.species} ({way})", ((jump.species, 1),), (), law, ZERO)

    def _reactions(self, volume: ArrayLike | None, fields: dict[str, Field]) -> list[Channel]:
        model = self.model
        if volume is None:
            return list(model.channels)
        ratio = read_field(volume, self.grid, "volume") / model.volume
        if ratio.min() <= 0:
            raise ModelError(f"volume must be positive, but holds {ratio.min() * model.volume:g}.")
        if np.ptp(ratio):
            fields[_VOLUME.name] = ratio
        scale = _VOLUME if np.ptp(ratio) else ratio[0]
        mass_action = [each.rate is not None for each in model.reactions for _ in each.laws()]
        orders = [sum(count for _, count in channel.reactants) for channel in model.channels]
        return [
            replace(
                channel, propensity=call("mul", channel.propensity, call("pow", scale, scales * (1 - order)))
            )
            for channel, scales, order in zip(model.channels, mass_action, orders, strict=True)
        ]

    def check_values(
        self, parameters: Mapping[str, Value], fields: Mapping[str, Field] | None = None
    ) -> None:
        """Refuse parameter values that make a rate negative or undefined in any voxel."""
        model = self.model
        rates = [(f"The jump rate of {jump.species}", jump.rate) for jump in self.jumps]
        rates += [
            (f"The rate of reaction {shorten(each.label)}", model.resolve(law, "A rate"))
            for each in model.reactions
            for law in each.laws()
        ]
        for values, (what, rate) in product(extremes(parameters), rates):
            if names_in(rate) <= (known := {**values, **self.fields, **(fields or {})}).keys():
                for extreme in (np.min, np.max):
                    check_not_negative(Number(float(extreme(evaluate(rate, known)))), what)


def read_field(given: Any, grid: Grid, what: str) -> Field:
    """A number for every voxel."""
    if set(getattr(given, "dims", ())) == set(grid.dims):
        given = given.transpose(*grid.dims)
    try:
        if np.asarray(given).dtype.kind not in "biuf" or np.ma.is_masked(given):
            raise TypeError
        values = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a number or an array of numbers, not {shorten(given)}.") from None
    if values.shape not in ((), grid.shape):
        raise ModelError(
            f"{what} has the shape {values.shape}, but the grid's is {grid.shape}. Give a value for each voxel, "
            "or one number for all."
        )
    if not np.isfinite(values).all():
        raise ModelError(f"{what} must be finite in every voxel.")
    values = np.broadcast_to(values, grid.shape).flatten()
    values.flags.writeable = False
    return values


def read_counts(given: Any, grid: Grid, species: str) -> NDArray[np.int64]:
    values = read_field(given, grid, f"initial[{species!r}]")
    whole = np.rint(values)
    for count in values[~np.isclose(values, whole, 1e-14, 1e-9) | (whole < 0) | (whole > LARGEST_COUNT)]:
        whole_number(count, f"The initial count of {species}")
    counts = whole.astype(np.int64).reshape(grid.shape)
    counts.flags.writeable = False
    return counts


def _by_name(given: Mapping[str, Any] | None, what: str, known: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"{what} must be a dict from names to values, not {shorten(given)}.")
    for name in given or ():
        if name not in known:
            kind = "parameter" if what == "parameters" else "species"
            raise ModelError(f"{what} names {shorten(name)}, no {kind} of the model. {suggest(name, known)}")
    return dict(given or {})


def _directions(given: Any, grid: Grid, species: str) -> list[tuple[int, int, Any]]:
    """Each (axis, direction, rate) that an entry of `jumps` stands for."""
    axes = {"x": 0, **{name: axis for axis, name in enumerate(grid.dims)}}
    by_axis = given if isinstance(given, Mapping) else dict.fromkeys(grid.dims, given)
    found = []
    for name, rates in by_axis.items():
        if name not in axes:
            raise ModelError(f"jumps[{species!r}] names the axis {shorten(name)}. {suggest(name, axes)}")
        down, up = rates if isinstance(rates, list | tuple) and len(rates) == 2 else (rates, rates)
        found += [(axes[name], -1, down), (axes[name], 1, up)]
    return found


def _check_suits_space(model: Model) -> None:
    for channel in model.channels:
        if channel.delay != ZERO:
            raise ModelError(
                f"Reaction {channel.label!r} has a delay, which a spatial model cannot have. Write it as a chain of "
                "intermediate species."
            )
    for rule in model.rules:
        setting = [value for target, value in rule.assignments if target in model.parameters]
        if read := sorted(names_in(rule.trigger, *setting) & model.species.keys()):
            raise ModelError(
                f"Event {rule.label!r} depends on {read[0]}, which has a count in each voxel. In a spatial model an "
                "event must be timed, and only what it assigns to a species may use counts."
            )
