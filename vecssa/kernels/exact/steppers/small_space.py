"""The direct method on a few voxels, where a narrow block is quicker as one well-mixed network."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Integers
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.by_channel import MOST_CHANNELS
from vecssa.kernels.exact.steppers.voxels import VoxelStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.flat import FlatNetwork
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.expression import call

_TESTED = 1 << 20  # counts in a stretch whose triggers are tested

_flat = lru_cache(maxsize=4)(FlatNetwork)


class SmallSpaceStepper(Stepper):
    """Takes each stretch by voxels or by a `well_mixed` stepper, whichever costs less for the lanes still running."""

    def __init__(
        self,
        network: Network,
        rng: np.random.Generator,
        well_mixed: Callable[[Network, np.random.Generator], Stepper],
    ) -> None:
        super().__init__(network, rng)
        self._flat, kinetics = _flat(self.network), self.network.kinetics
        self._by_voxel, self._whole = VoxelStepper(network, rng), well_mixed(self._flat, rng)
        self._triggers, self._testing = None, 0.0
        if kinetics.trigger_changes:
            turned = Program([call("add", *kinetics.trigger_changes)], kinetics.row_of)
            self._triggers = self.network.in_every_voxel(turned)
            self._testing = 3 * costs.formula_tick(len(self._triggers.rows), len(self._triggers))
        self.tick_cost = min(self._by_voxel.tick_cost, self._whole.tick_cost + self._testing)
        self._last: Stepper = self._by_voxel

    @staticmethod
    def suits(network: Network) -> bool:
        return network.size <= MOST_CHANNELS and FlatNetwork.suits(network.candidates)

    def _bids(self, width: int, exposure: bool) -> dict[Stepper, float]:
        return {
            self._by_voxel: self._by_voxel.cost(width, exposure),
            self._whole: self._whole.cost(width, exposure) + self._testing,
        }

    def cost(self, width: int, exposure: bool) -> float:
        return min(self._bids(width, exposure).values())

    def longest(self, width: int) -> int:
        return max(64, _TESTED // (width * self.network.counted)) if self._triggers else _TESTED

    def restart(self, block: Block, lanes: Integers) -> None:
        self._last.restart(block, lanes)

    def keep(self, lanes: Integers) -> None:
        self._last.keep(lanes)

    def advance(self, block: Block, ticks: int) -> Stretch:
        bids = self._bids(block.width, block.needs.exposure)
        if (stepper := min(bids, key=bids.__getitem__)) is not self._last:
            self._last.keep(np.arange(block.width))  # it drops what it has cached
            self._last = stepper
        stretch = stepper.advance(block, min(ticks, stepper.longest(block.width)))
        return stretch if stepper is self._by_voxel else self._in_space(stretch, block)

    def _in_space(self, flat: Stretch, block: Block) -> Stretch:
        """A firing that turns a trigger brings its lane's limit forward to that time, as it does by voxels."""
        channels = self._flat.channels
        stretch = Stretch(self.network, flat.state, flat.columns, flat.clock, channels.take(flat.channels))
        if flat.exposure is not None:
            stretch.exposure = np.zeros((self.network.size, block.width))
            stretch.exposure[channels[:-1]] = flat.exposure
        if self._triggers:
            turned = stretch.evaluate(self._triggers).any(axis=0)
            if turned.any():
                block.limit = np.fmin(block.limit, np.where(turned, stretch.times, np.inf).min(axis=0))
        return stretch
