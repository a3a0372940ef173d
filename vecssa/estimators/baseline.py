"""A scenario and its baseline as one network, so that their difference is a statistic like any other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping

import numpy as np

from vecssa.errors import ModelError
from vecssa.estimators.record import Record
from vecssa.estimators.slopes import TypicalPath
from vecssa.estimators.statistics import Probe, View
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.joined import JoinedNetwork, Matches
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.path_draws import PathDraw
from vecssa.methods.simplified import sides_of
from vecssa.model.expression import ZERO, Expression, Symbol, names_in, subtract


def paired(scenario: Ensemble, baseline: Ensemble, who: str) -> tuple[View, View]:
    """Each side's view of an ensemble in which they fire together as far as their propensities allow."""
    sides = scenario, baseline
    for side in sides:
        kinetics = side.network.kinetics
        if kinetics.delayed and (side.additions.stops or names_in(*(c.delay for c in kinetics.channels))):
            raise ModelError(
                f"{who} cannot run a reaction with a delay together with until=, or with a delay that is swept. "
                "Estimate the two answers apart, and subtract them."
            )
    first, second = (side.network for side in sides)
    if scenario.space != baseline.space or first.topology.labels != second.topology.labels:
        raise ModelError(
            "The baseline must have the same voxels or nodes as the model, in the same order. Give it those, or "
            "estimate the two answers apart and subtract them."
        )
    network = JoinedNetwork(first, second, _matches(first, second))
    network.origin = network.kinetics.origin = first.origin  # its formulas are shifted already
    sweep, coords = {**baseline.sweep, **scenario.sweep}, {**baseline.coords, **scenario.coords}
    for name, size in baseline.sweep.items():
        labels = [side.coords.get(name, coords.get(name, ((), 0)))[1] for side in sides]
        if size != sweep[name] or not np.array_equal(*labels):
            raise ModelError(
                f"The baseline sweeps {name} over other values than the call does. Give it one value, or an "
                "xarray.DataArray along another dimension."
            )
    if None not in (own := {side.own_paths for side in sides}) and len(own) > 1:
        raise ModelError("The baseline and the call give values for different numbers of paths.")
    base, varied = network.start(np.zeros(len(network.species))), dict[int, Floats]()
    drawn = dict[int, PathDraw]()
    for rows, side in zip(network.side_rows, sides, strict=True):
        drawn |= {rows[row]: draw for row, draw in side.drawn.items()}
        base[list(rows.values())] = side.base[list(rows)]
        varied |= {rows[row]: _spread(values, side.sweep, sweep) for row, values in side.varied.items()}
    both = Ensemble(scenario.model, network, base, varied, sweep, coords, scenario.additions, drawn)
    one, other = (
        View(both, side, {side.network.names[own]: Symbol(network.names[row]) for own, row in rows.items()})
        for rows, side in zip(network.side_rows, sides, strict=True)
    )
    return one, other


def _matches(first: Network, second: Network) -> Matches:
    """Channels with one equation, one way to move and no delay, those that also have one name first."""

    def keys(side: Network, taken: Container[int], by_name: bool) -> Iterator[tuple[int, object]]:
        for index, channel in enumerate(side.kinetics.channels):
            if index not in taken and channel.delay == ZERO:
                way = side.moves[index][1].tobytes() if index in side.moves else None
                yield (
                    index,
                    (channel.label * by_name, way, *(frozenset(s.items()) for s in sides_of(channel))),
                )

    pairs: dict[int, int] = {}
    for by_name in (True, False):
        waiting = defaultdict(list)
        for index, key in keys(second, set(pairs.values()), by_name):
            waiting[key].append(index)
        pairs |= {index: waiting[key].pop(0) for index, key in keys(first, pairs, by_name) if waiting[key]}
    return tuple(sorted(pairs.items()))


def _spread(values: Floats, own: Mapping[str, int], sweep: Mapping[str, int]) -> Floats:
    """From over (path, point of `own`) to over (path, point of `sweep`)."""
    order = [0, *(1 + list(own).index(name) for name in sweep if name in own)]
    shaped = values.reshape(-1, *own.values()).transpose(order).reshape(-1, *(own.get(n, 1) for n in sweep))
    return np.broadcast_to(shaped, (len(values), *sweep.values())).reshape(len(values), -1)


class DifferenceProbe(Probe):
    def __init__(self, scenario: Probe, baseline: Probe) -> None:
        super().__init__(scenario.view, scenario.times, scenario.text, [*scenario.wants, *baseline.wants])
        self.sides = scenario, baseline
        self.averaged, self.fewest_paths = scenario.averaged, scenario.fewest_paths
        if scenario.formula is not None and baseline.formula is not None:
            self.formula = subtract(scenario.formula, baseline.formula)

    def formulas(self) -> tuple[Expression, ...]:
        return self.sides[0].formulas() + self.sides[1].formulas()

    def values(self, record: Record) -> Floats:
        return self.sides[0].values(record) - self.sides[1].values(record)

    def slopes(self, path: TypicalPath) -> Floats | None:
        first, second = (side.slopes(path) for side in self.sides)
        return None if first is None or second is None else first - second

    def unit(self) -> float:
        return max(side.unit() for side in self.sides)

    def is_constant(self) -> bool:
        return all(side.is_constant() for side in self.sides)
