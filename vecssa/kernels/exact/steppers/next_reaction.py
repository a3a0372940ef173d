"""The modified next reaction method: each channel uses up the gaps of its own unit-rate Poisson process."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, accumulate, aligned, count_true, execute, pick
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network

# (columns, channels, numbers) -> gap `numbers[i]`, from 0, of channel `channels[i]` on path `columns[i]`
Gaps = Callable[[Integers, Integers, Integers], Floats]

_RECORD = 1 << 20  # gaps kept for rewinding a stretch


def fresh_gaps(rng: np.random.Generator) -> Gaps:
    return lambda columns, channels, numbers: rng.standard_exponential(numbers.shape)


class GapStepper(Stepper):
    """A stepper in which each channel uses up the gaps of its own unit-rate Poisson process.

    `gaps` supplies the unit exponentials, which by default come fresh from `rng`. A stretch that is cut back
    asks for the same gaps again, so if they depend on their address alone, the path does too. At each time of
    `mesh`, every channel starts on a new process.
    """

    def __init__(
        self, network: Network, rng: np.random.Generator, gaps: Gaps | None = None, mesh: Floats | None = None
    ) -> None:
        super().__init__(network, rng)
        self.gaps = gaps or fresh_gaps(rng)
        self.mesh = np.append(() if mesh is None else mesh, np.inf)

    def next_stop(self, block: Block) -> Floats | float:
        return self.mesh[self.mesh.searchsorted(block.now, "right")] if self.mesh.size > 1 else np.inf

    def on_mesh(self, block: Block, lanes: Integers) -> tuple[Integers, Integers]:
        """Those of the lanes that stand at a time of the mesh, and the number of their next process's first gap."""
        passed = self.mesh.searchsorted(block.now[lanes])
        there = self.mesh[passed] == block.now[lanes]
        return lanes[there], (passed[there] + 1) << 40


class NextReactionStepper(GapStepper):
    """Thesis Algorithm 2.2, on all lanes at once."""

    def __init__(
        self, network: Network, rng: np.random.Generator, gaps: Gaps | None = None, mesh: Floats | None = None
    ) -> None:
        super().__init__(network, rng, gaps, mesh)
        self.tick_cost = costs.next_reaction_tick(self.network)
        # Over (channel, lane): what is left of each current gap, and its number.
        self.remaining: Floats = np.empty((network.size, 0))
        self.numbers: Integers = np.empty((network.size, 0), np.int64)

    @staticmethod
    def suits(network: Network) -> bool:
        return bool(network.size) and not network.kinetics.delayed

    def longest(self, width: int) -> int:
        return max(2, min(32, _RECORD // (self.network.size * width)))

    def keep(self, lanes: Integers) -> None:
        if self.remaining.size:
            self.remaining, self.numbers = pick(self.remaining, lanes), pick(self.numbers, lanes)

    def renumbered(self, columns: Integers) -> None:
        self.remaining = np.empty((self.network.size, 0))  # a gap has no memory, so fresh ones take over

    def _first_gaps(self, columns: Integers, numbers: Integers) -> Floats:
        size = self.network.size
        channels = np.arange(size).repeat(columns.size)
        return self.gaps(np.tile(columns, size), channels, np.tile(numbers, size)).reshape(size, -1)

    def restart(self, block: Block, lanes: Integers) -> None:
        lanes, numbers = self.on_mesh(block, lanes)
        if lanes.size:
            self.numbers[:, lanes] = numbers
            self.remaining[:, lanes] = self._first_gaps(block.columns[lanes], numbers)

    def advance(self, block: Block, ticks: int) -> Stretch:
        if not self.remaining.size:
            self.numbers = np.zeros((self.network.size, block.width), np.int64)
            self.remaining = self._first_gaps(block.columns, self.numbers[0])
        network, lanes, shape = self.network, np.arange(block.width), self.remaining.shape
        rates, speeds = aligned(shape), aligned(shape)
        propensities = network.rate_program.bind(block.state, rates)
        labels = np.arange(network.size, dtype=np.min_scalar_type(network.size))[:, None]
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), labels.dtype)
        record = self._record = aligned((ticks + 1, *shape))
        record[0] = self.remaining
        numbers, now, fired = self.numbers.reshape(-1), block.now, np.empty_like(channels)
        for tick, fastest in enumerate(times[1:]):
            execute(propensities)
            # The channel that will use up its gap first is the one with the highest rate per unit left.
            np.divide(rates, record[tick], speeds)
            np.maximum.reduce(speeds, 0, out=fastest)
            np.maximum.reduce((speeds == fastest).view(np.uint8) * labels, 0, out=channels[tick])
            np.multiply(rates, 1 / fastest, speeds)
            np.subtract(record[tick], speeds, record[tick + 1])
            channel = channels[tick].astype(np.intp)
            places = channel * block.width + lanes
            numbers[places] = following = numbers.take(places) + 1
            record[tick + 1].reshape(-1)[places] = self.gaps(block.columns, channel, following)
            if block.thinning or block.bursts:
                now = now + np.abs(1 / fastest)
            if block.thinning:
                block.thinning.reject(tick, block.state, channel, now)
            if block.bursts:
                block.bursts.fire(tick, block.state, channel, now)
            fired[tick] = channel
            network.stoichiometry.add(block.state, lanes, channel)
        self.remaining, self._drawn = record[-1], channels
        waits = times[1:]
        waits[waits == np.inf] = np.nan  # an infinite propensity: the lane is cut back here, and then checked
        np.absolute(np.reciprocal(waits, waits), waits)
        times[0] = block.now
        accumulate(times)
        self._times = times.copy() if block.thinning else None
        return Stretch(network, block.state, block.columns, times, fired, never_idle=True)

    def rewind(self, stretch: Stretch, lanes: Integers) -> None:
        kept, now = stretch.firings[lanes], stretch.stop[lanes]
        if self._times is not None:  # a rejected candidate has used up its gap too
            kept = count_true(pick(self._times[1:], lanes) <= now).astype(np.int64)
        used = self.network.rates(pick(stretch.state, lanes), now) * (now - stretch.times[kept, lanes])
        self.remaining[:, lanes] = np.fmax(self._record[kept, :, lanes].T - used, 1e-20)
        ticks, among = np.nonzero(np.arange(len(self._drawn))[:, None] >= kept)
        np.subtract.at(self.numbers, (self._drawn[ticks, lanes[among]], lanes[among]), 1)
