"""What every coupling offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Choice, Method, PoissonLeap


@dataclass(frozen=True)
class Side:
    """Half of a pair. The two halves may differ in method, in parameter values, or in both.

    Its observers must not abandon paths, as the other half may still need them.
    """

    method: Method
    network: Network
    state: Floats
    observers: Sequence[Observer] = ()

    def run_alone(self, rng: np.random.Generator) -> RunStats:
        return self.method.run(self.network, self.state, self.observers, rng)


class Coupling(Choice, ABC):
    """Runs two sides together so that they stay close, while each keeps the law it has alone."""

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        """Raise `ModelError` if this coupling cannot join the two methods on the network."""
        coarse.check(network)
        fine.check(network)

    @abstractmethod
    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]: ...


class OwnLoop:
    """A loop for a kind of method that is neither exact nor a Poisson leap.

    Defining a subclass is enough: `SplitPropensity` and `CommonProcess` ask each whether it `suits` a pair.
    """

    known: ClassVar[list[OwnLoop]] = []

    def __init_subclass__(cls) -> None:
        OwnLoop.known.append(cls())

    @staticmethod
    def find(coarse: Method, fine: Method, network: Network) -> OwnLoop | None:
        return next((loop for loop in OwnLoop.known if loop.suits(coarse, fine, network)), None)

    def suits(self, coarse: Method, fine: Method, network: Network) -> bool:
        raise NotImplementedError

    def check(self, coupling: Coupling, coarse: Method, fine: Method, network: Network) -> None:
        """Raise `ModelError` for a pair that is of this kind but cannot be run."""

    def run(
        self, coupling: Coupling, coarse: Side, fine: Side, rng: np.random.Generator
    ) -> tuple[RunStats, RunStats]:
        raise NotImplementedError


def check_has_loop(coupling: Coupling, coarse: Method, fine: Method, network: Network) -> OwnLoop | None:
    """Raise `ModelError` unless the pair suits an `OwnLoop`, which is given, or the usual loops."""
    if loop := OwnLoop.find(coarse, fine, network):
        loop.check(coupling, coarse, fine, network)
    elif not all(method.exact or isinstance(method, PoissonLeap) for method in (coarse, fine)):
        raise ModelError(f"{coupling!r} cannot join {coarse!r} to {fine!r}. Use Independent().")
    elif network.delayed:
        raise ModelError(f"{coupling!r} cannot run reactions with a delay. Use Independent().")
    return loop
