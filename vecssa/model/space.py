"""The spatial model: one reaction network in every voxel of a grid or node of a graph, and jumps between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from html import escape
from itertools import product
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vecssa.errors import LARGEST_COUNT, ModelError, shorten, suggest, whole_number
from vecssa.model.event import Rule
from vecssa.model.expression import ZERO, Expression, Number, Symbol, call, evaluate, names_in
from vecssa.model.frozen import FrozenMapping
from vecssa.model.graph import EDGE, OUTFLOW, Graph, Space
from vecssa.model.grid import BLOCKED, Grid
from vecssa.model.model import Model
from vecssa.model.over_voxels import OverVoxels
from vecssa.model.reaction import Channel, check_not_negative
from vecssa.model.syntax import write
from vecssa.model.table import Table, Value, extremes

Field = NDArray[np.float64]  # a value for each voxel, in row-major order
_VOLUME = Symbol("@volume")


@dataclass(frozen=True)
class Jump:
    """A molecule's step (-1 or +1) along an axis, at `rate`. On a graph, `axis` numbers the edges out of a node."""

    species: str
    axis: int
    direction: int
    rate: Expression


class SpatialModel:
    """A model whose reactions run in every voxel of a grid or node of a graph, while molecules jump. Immutable.

    Parameters
    ----------
    model : Model
        What happens inside one voxel. It may have no delays. An event happens in each voxel where its condition turns
        true, and may also read totals such as ``"sum(I) > 100"``.
    grid : Grid or Graph
        On a graph, what is said here of voxels holds for nodes, and values may also be given by their labels.
    jumps : dict
        For each species that moves, its rate per molecule and per neighbour: a number, a formula, or an array of
        the grid's shape. A pair such as ``("dl", "dr")`` gives the rates down and up an axis, and a dict such as
        ``{"x": (1, 2), "y": 1}`` lets axes differ. On a graph, each edge's weight multiplies the rate.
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
    grid: Space
    jumps: tuple[Jump, ...]
    species: Mapping[str, NDArray[np.int64]]
    parameters: Mapping[str, Value]  # those that are the same in every voxel
    fields: Mapping[str, Field]  # those that are not
    channels: tuple[Channel, ...]  # of one voxel: its reactions, and then each jump as a loss

    def __init__(
        self,
        model: Model,
        grid: Space,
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
        if not isinstance(grid, Grid | Graph):
            raise ModelError(
                f"grid must be something like vs.Grid(101) or vs.Graph(weights), not {shorten(grid)}."
            )
        _check_suits_space(model)
        counts = {**model.species, **_by_name(initial, "initial", model.species)}
        values = _by_name(parameters, "parameters", model.parameters)
        fields = {
            name: read_field(value, grid, f"parameters[{name!r}]", model.parameters[name])
            for name, value in values.items()
        }
        vars(self).update(
            model=model,
            grid=grid,
            species=FrozenMapping(
                {n: read_counts(count, grid, n, model.species[n]) for n, count in counts.items()}
            ),
            parameters=FrozenMapping({n: value for n, value in model.parameters.items() if n not in fields}),
            fields=fields,
        )
        moves = [
            jump
            for name, given in _by_name(jumps, "jumps", model.species).items()
            for jump in self._jumps(name, given, fields)
        ]
        vars(self)["jumps"] = tuple(jump for jump in moves if jump.rate != ZERO)
        channels = (*self._reactions(volume, fields), *(self._loss(jump, fields) for jump in self.jumps))
        vars(self).update(channels=channels, fields=FrozenMapping(fields))
        self.check_values(self.parameters)
        self.with_sums(model.rules)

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
            "flows",
            "flow_laws",
            "stoichiometry",
        ):
            return getattr(self.model, name)
        raise AttributeError(f"A SpatialModel has no attribute {name!r}.")

    def with_sums(self, rules: Iterable[Rule]) -> list[Rule]:
        """The rules with every mean and index as a sum over voxels."""
        over = OverVoxels(self.model, self.grid)
        return [rule.rewritten(partial(over.totalled, what=f"Event {shorten(rule.label)}")) for rule in rules]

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
                f"by {self.grid.place}" if "@" in write(jump.rate) else write(jump.rate)
            ] = None
        return [
            f"vecssa.SpatialModel on {self.grid!r}",
            "jumps: " + ("; ".join(f"{name} at {', '.join(each)}" for name, each in rates.items()) or "none"),
            "initial totals: "
            + ", ".join(f"{name} = {counts.sum():,}" for name, counts in self.species.items()),
        ]

    def __repr__(self) -> str:
        title, *details = self._details()
        return "\n".join([f"<{title}>", *details, f"in each {self.grid.place}: {self.model!r}"])

    def _repr_html_(self) -> str:
        return "".join(f"<div>{escape(line)}</div>" for line in self._details()) + self.model._repr_html_()

    def _jumps(self, species: str, given: Any, fields: dict[str, Field]) -> list[Jump]:
        if isinstance(self.grid, Graph):
            rate = self._rate(given, species, fields)
            return [Jump(species, number, 1, rate) for number in range(len(self.grid.weights))]
        return [
            Jump(species, axis, direction, self._rate(rate, species, fields))
            for axis, direction, rate in _directions(given, self.grid, species)
        ]

    def _rate(self, given: Any, species: str, fields: dict[str, Field]) -> Expression:
        what = f"The jump rate of {species}"
        if isinstance(given, list | tuple | Mapping) or np.ndim(given):
            values = read_field(given, self.grid, what)
            check_not_negative(Number(values.min()), what)
            fields[name := f"@rate{len(fields)}"] = values
            return Symbol(name)
        return self.model.read(given, what)

    def _loss(self, jump: Jump, fields: dict[str, Field]) -> Channel:
        law = call("mul", jump.rate, Symbol(jump.species))
        if isinstance(self.grid, Graph):
            if OUTFLOW not in fields:
                fields[OUTFLOW] = self.grid.weights.sum(axis=0)
            fields[weight := f"{EDGE}{jump.axis}"] = self.grid.weights[jump.axis]
            law = call("mul", law, Symbol(weight))
            return Channel(f"jump of {jump.species}", ((jump.species, 1),), (), law, ZERO)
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
        rates = list(dict.fromkeys((f"The jump rate of {jump.species}", jump.rate) for jump in self.jumps))
        rates += [
            (f"The rate of reaction {shorten(each.label)}", model.resolve(law, "A rate"))
            for each in model.reactions
            for law in each.laws()
        ]
        for values, (what, rate) in product(extremes(parameters), rates):
            if names_in(rate) <= (known := {**values, **self.fields, **(fields or {})}).keys():
                for extreme in (np.min, np.max):
                    check_not_negative(Number(float(extreme(evaluate(rate, known)))), what)


def arranged(given: Any, grid: Space, what: str, default: Any = None) -> Any:
    """Values that come with a graph's labels, in the order of its nodes. Anything else is left as it is."""
    return grid.arranged(given, what, default) if isinstance(grid, Graph) else given


def read_field(given: Any, grid: Space, what: str, default: Any = None) -> Field:
    """A number for every voxel. Nodes that a dict leaves out have the `default`."""
    given = arranged(given, grid, what, None if isinstance(default, Table) else default)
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
            f"{what} has the shape {values.shape}, but the {type(grid).__name__.lower()}'s is {grid.shape}. Give a "
            f"value for each {grid.place}, or one number for all."
        )
    if not np.isfinite(values).all():
        raise ModelError(f"{what} must be finite in every {grid.place}.")
    values = np.broadcast_to(values, grid.shape).flatten()
    values.flags.writeable = False
    return values


def read_counts(given: Any, grid: Space, species: str, default: ArrayLike) -> NDArray[np.int64]:
    values = read_field(given, grid, f"initial[{species!r}]", default)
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
