"""What every method offers. A method is a small frozen value; a run's state lives in the kernels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.run import Stepper, run_exact
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.poisson_leap import Leaper
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.run import RunStats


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
    """One law for paths."""

    @property
    def exact(self) -> bool:
        """Whether paths follow the chemical master equation."""
        return False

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

    @abstractmethod
    def run(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> RunStats:
        """Run a block from `state` (row, lane) to the network's end time, showing it to the observers."""


class ExactMethod(Method):
    """A method that fires one reaction at a time."""

    @property
    def exact(self) -> bool:
        return True

    @abstractmethod
    def stepper(self, network: Network, rng: np.random.Generator, width: int) -> Stepper: ...

    def run(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> RunStats:
        return run_exact(network, state, observers, self.stepper(network, rng, state.shape[1]))


class PoissonLeap(Method):
    """A method that freezes the propensities for a step, and fires a Poisson count of each channel."""

    @abstractmethod
    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        """When each lane next refreshes its propensities, if no event or end comes first."""

    def rule_cost(self, network: Network) -> float:
        """The counted work of `next_refresh`, per lane."""
        return 0.0

    def check(self, network: Network) -> None:
        refuse_delays(self, network)

    def leaper(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> Leaper:
        return Leaper(network, state, observers, lambda *now: self.next_refresh(network, *now), rng)

    def run(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> RunStats:
        with np.errstate(all="ignore"):
            side = self.leaper(network, state, observers, rng)
            side.drop_finished()
            while side.width:
                side.land(poisson(rng, side.rates * (side.stop - side.start)))
                side.drop_finished()
                heartbeat(side.share_done)
        return side.stats(side.steps.sum(), self.rule_cost(network))


def refuse_delays(choice: Choice, network: Network) -> None:
    if network.delayed:
        raise ModelError(
            f"{choice!r} cannot run reaction {network.label(network.delayed[0])!r}: a leap does not know when "
            "each firing happened, so it cannot delay the products. Use Direct()."
        )
