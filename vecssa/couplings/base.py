"""What every coupling offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network import Network
from vecssa.kernels.observers import Observer
from vecssa.kernels.tally import Tally
from vecssa.methods.base import Choice, Method


@dataclass(frozen=True)
class Side:
    """Half of a pair. The two halves may differ in method, in parameter values, or in both."""

    method: Method
    network: Network
    state: Floats
    observers: Sequence[Observer] = ()

    def run_alone(self, rng: np.random.Generator) -> Tally:
        return self.method.run(self.network, self.state, self.observers, rng)


class Coupling(Choice, ABC):
    """Runs two sides together so that they stay close, while each keeps the law it has alone."""

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        """Raise `ModelError` if this coupling cannot join the two methods on the network."""
        coarse.check(network)
        fine.check(network)

    @abstractmethod
    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[Tally, Tally]: ...
