"""What every kind of weights shares."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np

from vecssa.estimators.question import Question
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Choice, Method
from vecssa.model.expression import names_in

MOST_KNOTS = 256
_FEWEST_TICKS = 24  # of a stretch
_LOOSE = 16  # events between knots, from which a stretch's end is near enough to a knot

Part = TypeVar("Part")


class NoControl(Exception):
    """These weights cannot be made for this question."""


def knot_count(network: Network, events: float, most: int = MOST_KNOTS) -> int:
    """As many knots as add little to the cost of a path, and to the memory of a block."""
    return int(max(8, min(most, events / 16, max(32, 4096 / network.counted))))


def stretch_lengths(knots: Floats, events: Floats, outputs: Floats) -> Integers:
    """For each knot, the ticks of a stretch whose end may stand for it, or 0 if it must be read at just its time.

    `events` is how many a typical path has had by each knot. Weights jump at the times of `outputs`.
    """
    between = np.diff(events)
    between = np.pad(np.minimum(between[1:], between[:-1]), 1)
    ticks = np.where(between >= _LOOSE, np.maximum(between, _FEWEST_TICKS), 0).astype(np.intp)
    ticks[np.abs(knots[:, None] - outputs).argmin(axis=0)] = 0
    return ticks


def relevant_counts(question: Question) -> list[int]:
    """The counts that the statistics, the propensities or the events read."""
    network, kinetics = question.ensemble.network, question.ensemble.network.kinetics
    read = names_in(*kinetics.triggers, *(value for rule in kinetics.rules for _, value in rule.assignments))
    read |= names_in(*(mark.formula.node for mark in kinetics.bursts))
    read |= names_in(*kinetics.flow_laws.values())
    rows = {row for probe in question.probes for row in probe.rows}
    rows |= {*np.flatnonzero(network.orders).tolist(), *network.rows_of(sorted(read & set(kinetics.species)))}
    for mark, channel in zip(kinetics.delays, kinetics.delayed, strict=True):  # what is on its way
        rows |= {*network.rows_of([mark.counter, f"@came{channel}"])}
    return sorted(row for row in rows if row < network.counted) or [0]


class Martingale(ABC, Generic[Part]):
    """A control: weighted increments of the noise in some `counts` between `knots`, which run from 0 to the horizon.

    `parts` has the weights for each point of the sweep, and they may read the rows `state_rows`. `events` is how
    many a typical path has had by each knot.
    """

    largest_firing: Floats | None = None
    paired_components: int | None = None  # how many serve the sides of a pair, if not all

    def __init__(
        self,
        network: Network,
        parts: Sequence[Part],
        knots: Floats,
        events: Floats | None,
        outputs: Floats,
        counts: Sequence[int],
        state_rows: Sequence[int] = (),
    ) -> None:
        """Leaps need no `events`. Knots nearest to the times of `outputs` are read at just their time."""
        self.network, self.parts, self.knots = network, parts, knots
        self._counts, self._state_rows = counts, state_rows
        self._ticks = None if events is None else stretch_lengths(knots, events, outputs)

    @property
    def values_per_lane(self) -> int:
        return self.knots.size * (len(self._counts) + len(self._state_rows))

    def observer(self, width: int) -> Noise:
        return Noise(self.network, self.knots, width, self._counts, self._state_rows, self._ticks)

    def components(self, observer: Noise, lanes: int) -> Floats:
        """Over (component, statistic, time, lane). Each has mean zero, and the first is the main one."""
        points = len(self.parts)
        found = [
            self.weigh(
                part, observer.values[..., point:lanes:points], observer.states[..., point:lanes:points]
            )
            for point, part in enumerate(self.parts)
        ]
        return np.stack(found, axis=-1).reshape(*found[0].shape[:3], -1)

    @abstractmethod
    def weigh(self, part: Part, noise: Floats, states: Floats) -> Floats:
        """One point's components, from a `Noise` observer's arrays."""

    @abstractmethod
    def knot_cost(self) -> float:
        """The counted work of weighting one knot's increment."""

    def work(self, steps: float, lanes: int) -> float:
        watching = plan_costs.watching_noise(self.network, steps / lanes, self._ticks)
        reading = plan_costs.reading_knot(len(self._counts) + len(self._state_rows))
        return lanes * (watching + self.knots.size * (reading + self.knot_cost()))

    def at(self, points: Integers) -> Self:
        some = copy.copy(self)
        some.parts = [self.parts[point] for point in points]
        return some


@dataclass(frozen=True)
class Scaled:
    """A control's components, times a coefficient for each (component, statistic, sweep point, time)."""

    control: Martingale
    coefficients: Floats

    @property
    def values_per_lane(self) -> int:
        return self.control.values_per_lane

    @property
    def largest_firing(self) -> Floats | None:
        return self.control.largest_firing

    def observer(self, width: int) -> Noise:
        return self.control.observer(width)

    def values(self, observer: Noise, lanes: int) -> Floats:
        found = self.control.components(observer, lanes)[: len(self.coefficients)]
        by_point = found.reshape(*found.shape[:3], -1, self.coefficients.shape[2])
        return np.einsum("cstnp,cspt->stnp", by_point, self.coefficients).reshape(found.shape[1:])

    def work(self, steps: float, lanes: int) -> float:
        return self.control.work(steps, lanes)

    def at(self, points: Integers) -> Scaled:
        return Scaled(self.control.at(points), self.coefficients[:, :, points])


def fit_coefficients(plain: Floats, components: Floats) -> Floats:
    """The best multiples of `components` (component, output, path), for paths other than these.

    Where 0, or 1, or the first alone does nearly as well as the full fit, that is mostly noise.
    """
    plain, components = (each - each.mean(axis=-1, keepdims=True) for each in (plain, components))
    gram, moments = (
        np.einsum("con,don->ocd", components, components),
        np.einsum("con,on->oc", components, plain),
    )
    scale = np.sqrt(np.einsum("occ->oc", gram)) + 1e-150
    gram = gram / scale[:, None] / scale[..., None] + 1e-12 * np.eye(len(components))
    choices = np.zeros((4, *moments.shape))
    choices[1, :, 0], choices[2, :, 0] = 1.0, moments[:, 0] / scale[:, 0] ** 2
    choices[3] = np.linalg.solve(gram, (moments / scale)[..., None])[..., 0] / scale
    left = np.array(
        [((plain - np.einsum("oc,con->on", each, components)) ** 2).sum(axis=1) for each in choices]
    )
    doubts = np.array([0, 0, 0.05 + 4 / plain.shape[1], 0.1 + 20 / plain.shape[1]])
    return choices[(left * (1 + doubts[:, None])).argmin(axis=0), np.arange(len(plain))].T


class Fitted(ABC):
    """Weights made for one question."""

    @abstractmethod
    def controls(self, methods: Sequence[Method]) -> Sequence[Martingale]:
        """A control for each side of a level."""

    def is_enough(self) -> bool:
        """Whether it is known that other weights would gain nothing."""
        return False


@dataclass(frozen=True, repr=False)
class Weights(Choice, ABC):
    """A recipe for controls. With the seed it fixes them, so a plan that names it can be repeated.

    `checks` paths of `pilot` fit the coefficients. `corrections` says whether a ladder's pairs are controlled too.
    """

    pilot: Method
    checks: int = 256
    corrections: bool = True
