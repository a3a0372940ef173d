"""What the two kinds of weights share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecssa.estimators.question import Question
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Choice, Method

MOST_KNOTS = 256
_LOOSE = 48  # events between knots, from which a stretch's end is near enough to a knot
_REPLAYED = 32.0  # ticks that are gone over again for a knot that is not loose


class NoControl(Exception):
    """These weights cannot be made for this question."""


def allows_controls(method: Method, network: Network) -> bool:
    return method.has_martingale and not network.kinetics.delayed


def knot_count(network: Network, events: float) -> int:
    """As many knots as add little to the cost of a path, and to the memory of a block."""
    return int(max(8, min(MOST_KNOTS, events / 16, 4096 / network.counted)))


class Martingale(ABC):
    """A control: weighted increments of the noise between `knots`, which run from 0 to the end."""

    reads_states = False

    def __init__(self, question: Question, knots: Floats, exact: bool, events: Floats) -> None:
        """`events` is how many a typical path has had by each knot."""
        self.network, self.knots, self._exact = question.ensemble.network, knots, exact
        between = np.diff(events)
        self._loose = np.pad(np.minimum(between[1:], between[:-1]) >= _LOOSE, 1) & exact
        self._loose[np.abs(knots[:, None] - question.times).argmin(axis=0)] = False
        self._mostly_replayed = 2 * _REPLAYED * np.count_nonzero(~self._loose) > events[-1]

    @property
    def values_per_lane(self) -> int:
        return self.knots.size * (self.network.counted + self.reads_states * len(self.network.names))

    def observer(self, width: int) -> Noise:
        return Noise(self.network, self.knots, width, self.reads_states, self._loose, self._mostly_replayed)

    @abstractmethod
    def values(self, observer: Noise) -> Floats:
        """Over (statistic, time, lane)."""

    @abstractmethod
    def knot_cost(self) -> float:
        """The counted work of weighting one knot's increment."""

    def work(self, steps: float, lanes: int) -> float:
        network = self.network
        reading, per_step = 8 + 6 * network.counted, 3.0 + network.size + network.counted
        if not self._exact:
            stepping = steps * per_step
        else:
            replayed = min(steps, _REPLAYED * lanes * np.count_nonzero(~self._loose))
            stepping = steps * (1 + 0.5 * min(network.size, 20) + 0.1 * network.size)
            stepping += replayed * (3 + costs.rates(network) + 3 * network.counted)
        return stepping + lanes * self.knots.size * (reading + self.knot_cost())


@dataclass(frozen=True)
class Scaled:
    """A control times a coefficient for each (statistic, sweep point, time)."""

    control: Martingale
    coefficients: Floats

    @property
    def values_per_lane(self) -> int:
        return self.control.values_per_lane

    def observer(self, width: int) -> Noise:
        return self.control.observer(width)

    def values(self, observer: Any) -> Floats:
        values = self.control.values(observer)
        by_point = values.reshape(*values.shape[:2], -1, self.coefficients.shape[1])
        return (by_point * self.coefficients.transpose(0, 2, 1)[:, :, None]).reshape(values.shape)

    def work(self, steps: float, lanes: int) -> float:
        return self.control.work(steps, lanes)


def fit_coefficients(plain: Floats, control: Floats) -> Floats:
    """Each output's best multiple of its control, from samples (output, path) that the estimate does not use."""
    plain, control = (values - values.mean(axis=1, keepdims=True) for values in (plain, control))
    spread = (control * control).sum(axis=1)
    fitted = (plain * control).sum(axis=1) / np.where(spread > 0, spread, 1.0)

    def left(coefficient: Any) -> Floats:
        return ((plain - np.reshape(coefficient, (-1, 1)) * control) ** 2).sum(axis=1)

    # Where 1 or 0 does nearly as well, the fit is mostly noise.
    return np.where(
        left(0.0) <= 1.1 * left(fitted), 0.0, np.where(left(1.0) <= 1.1 * left(fitted), 1.0, fitted)
    )


class Fitted(ABC):
    """Weights made for one question."""

    @abstractmethod
    def controls(self, methods: Sequence[Method]) -> list[Martingale]:
        """A control for each side of a level."""


@dataclass(frozen=True, repr=False)
class Weights(Choice, ABC):
    """A recipe for controls. With the seed it fixes them, so a plan that names it can be repeated.

    `checks` paths of `pilot` fit the coefficients. `corrections` says whether a ladder's pairs are controlled too.
    """

    pilot: Method
    checks: int = 256
    corrections: bool = True

    @abstractmethod
    def fit(self, question: Question, rng: np.random.Generator) -> Fitted: ...
