"""What every method offers. A method is a small frozen value; a run's state lives in the kernels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.stepper import Stepper
from vecssa.kernels.leap.run import LeapRun
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import Run, RunStats


@dataclass(frozen=True, repr=False)
class Choice:
    """A method, coupling or ladder. Its repr is kept in results, and can be read back by name."""

    by_name: ClassVar[dict[str, type[Choice]]] = {}

    def __init_subclass__(cls) -> None:
        Choice.by_name[cls.__name__] = cls

    def __repr__(self) -> str:
        given = [(field.name, getattr(self, field.name), field.default) for field in fields(self)]
        arguments = [f"{name}={value!r}" for name, value, default in given if value != default]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _set(self, **checked: Any) -> None:
        """Store fields in their checked form."""
        vars(self).update(checked)


class Method(Choice, ABC):
    """One law for paths.

    `kind` says which loops can couple it to another. `refuses` gives a cure for each of the network's `FEATURES`
    that it cannot run.
    """

    kind: ClassVar[str] = "other"
    refuses: ClassVar[Mapping[str, str]] = {}

    @property
    def exact(self) -> bool:
        """Whether paths follow the chemical master equation."""
        return False

    @property
    def step(self) -> float:
        """The number that sets how coarse it is, such as `tau`: 0 for exact paths, and NaN if there is none."""
        return 0.0 if self.exact else np.nan

    @property
    def has_martingale(self) -> bool:
        """Whether the noise that a `Noise` observer reads has mean zero, as control variates need."""
        return True

    @property
    def whole_counts(self) -> bool:
        """Whether counts stay whole numbers."""
        return True

    def check(self, network: Network) -> None:
        """Raise `ModelError` if this method cannot run the network."""
        network.refuse(repr(self), {} if self.exact else self.refuses)

    @abstractmethod
    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> Run:
        """Paths that begin at `time` in `state` (row, lane)."""

    def run(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> RunStats:
        """Run a block from time 0 to the network's end, showing it to the observers."""
        return self.start(network, state, rng).finish(observers)


class ExactMethod(Method):
    """A method that fires one reaction at a time."""

    @property
    def exact(self) -> bool:
        return True

    @abstractmethod
    def stepper(self, network: Network, rng: np.random.Generator, width: int) -> Stepper: ...

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> Run:
        return ExactRun(network, state, self.stepper(network, rng, state.shape[1]), time)


class PoissonLeap(Method):
    """A method that freezes the propensities for a step, and fires a Poisson count of each channel."""

    kind = "leap"
    refuses: ClassVar[Mapping[str, str]] = {
        "delay": "A leap does not know when each firing happened, so it cannot delay the products. Use Direct()."
    }

    @abstractmethod
    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        """When each lane next refreshes its propensities, if no event or end comes first."""

    def rule_cost(self, network: Network) -> float:
        """The counted work of `next_refresh`, per lane."""
        return 0.0

    def exact_channels(self, network: Network, state: Floats) -> Mask | None:
        """Over (channel, lane), those whose first firing ends the leap. None if there never are any."""
        return None

    def frozen(
        self, network: Network, state: Floats, rates: Floats, exact: Mask | None, now: Floats, stop: Floats
    ) -> tuple[Floats, Floats]:
        """The propensities of a leap that begins at these `rates`, and its end, which may come before `stop`."""
        return network.rates(state, (now + stop) / 2) if network.time_dependent else rates, stop

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> LeapRun:
        return LeapRun(network, state, self, rng, time)
