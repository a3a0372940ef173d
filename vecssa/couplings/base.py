"""What every coupling offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.marks import KEY, fresh_keys
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import Run, RunStats
from vecssa.methods.base import Choice, Method


@dataclass(frozen=True)
class Side:
    """Half of a pair. The two halves may differ in method, in parameter values, or in both.

    A path that its observers abandon may still run on, for as long as the other half needs it.
    """

    method: Method
    network: Network
    state: Floats
    observers: Sequence[Observer] = ()

    def start(self, rng: np.random.Generator) -> Run:
        run = self.method.start(self.network, self.state, rng)
        run.watch(self.observers)
        return run

    def run_alone(self, rng: np.random.Generator) -> RunStats:
        return self.start(rng).finish()


def sharing_draws(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[Side, Side]:
    """The sides with one key for each pair of paths, so that their bursts, delays and events draw alike."""
    if not all(KEY in side.network.row_of for side in (coarse, fine)):
        return coarse, fine
    keys, sides = -fresh_keys(rng, fine.state.shape[1]), []
    for side in (coarse, fine):
        sides.append(replace(side, state=side.state.copy()))
        sides[-1].state[side.network.row_of[KEY]] = keys
    return sides[0], sides[1]


class Coupling(Choice, ABC):
    """Runs two sides together so that they stay close, while each keeps the law it has alone."""

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        """Raise `ModelError` if this coupling cannot join the two methods on the network."""
        coarse.check(network)
        fine.check(network)

    @abstractmethod
    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]: ...
