"""The direct method for wide blocks of small networks: every propensity, every tick, in place."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, aligned
from vecssa.kernels.exact.firing import Firing
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import tick_randomness
from vecssa.model.expression import Expression, Number, Symbol, parts_of


class DenseStepper(Stepper):
    """Thesis Algorithm 2.1, on all lanes at once."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.dense_tick(self.network)
        self._state: Floats | None = None
        self._total_may_be_signed = _may_be_signed(self.network)

    def cost(self, width: int, exposure: bool) -> float:
        return costs.dense_tick(self.network, width, exposure)

    def longest(self, width: int) -> int:
        return 32 if width > 1024 else 64

    def _bind(self, state: Floats, tracks_exposure: bool) -> None:
        """Make the buffers, and the calls of one tick, for this array."""
        network, width = self.network, state.shape[1]
        size = max(network.size, 1)
        self._state = state
        self._cumulative = aligned((size, width))
        self._propensities = network.kinetics.cumulative_program.bind(state, self._cumulative)
        self._passed = aligned((size - 1, width), bool)
        self._channel = aligned((width,), np.uint8 if size < 256 else np.uint16)
        self._wait = aligned((width,))
        self._firing = Firing(network, state, self._channel, self._wait)
        self._exposure = aligned((size, width)) if tracks_exposure else None

    def advance(self, block: Block, ticks: int) -> Stretch:
        if block.state is not self._state:
            self._bind(block.state, block.needs.exposure)
        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        channels = np.empty((ticks, block.width), self._channel.dtype)
        compared, total, passed = self._cumulative[:-1], self._cumulative[-1], self._passed
        channel, wait, exposure = self._channel, self._wait, self._exposure
        passed_bytes, fire = passed.view(np.uint8), self._firing.calls
        if exposure is not None:
            exposure[:], part = 0, np.empty(compared.shape)
        randomness = tick_randomness(self.rng, ticks, block.width)
        thinning, rows = block.thinning, zip(randomness, times, times[1:], channels, strict=False)
        for tick, ((log, choice), before, after, fired) in enumerate(rows):
            for function, operands in self._propensities:
                function(*operands)
            # With `<`, a threshold of exactly 0 would pick a first channel whose propensity is 0.
            np.less_equal(compared, np.multiply(choice, total, choice), passed)
            wait[...] = log
            if exposure is not None:
                exposure[-1] += wait
            np.divide(wait, total, wait)
            if self._total_may_be_signed:
                np.negative(np.absolute(wait, wait), wait)
            np.subtract(before, wait, after)
            if exposure is not None:
                exposure[:-1] += np.multiply(compared, wait, part)
            np.add.reduce(passed_bytes, 0, channel.dtype, out=channel)
            if thinning:
                thinning.reject(tick, block.state, channel, after)
            if block.bursts:
                block.bursts.fire(tick, block.state, channel, after)
            for function, operands in fire:
                function(*operands)
            fired[...] = channel
        self._firing.finish(channels)
        # A total of 0 or NaN seems to fire a channel, but at a time that is then cut back.
        stretch = Stretch(self.network, block.state, block.columns, times, channels, never_idle=True)
        if exposure is not None:
            stretch.exposure = -np.diff(exposure, axis=0, prepend=0.0)[: self.network.size]
        return stretch


def _may_be_signed(network: Network) -> bool:
    """Whether the total could be negative, or -0.0 as `X * (X - 1)` is. One term that is neither rules that out."""
    counts = set(network.species)

    def is_plain(factor: Expression) -> bool:
        return (
            factor.value > 0
            if isinstance(factor, Number)
            else isinstance(factor, Symbol) and factor.name in counts
        )

    plain = any(all(map(is_plain, parts_of(law, "mul"))) for law in network.kinetics.propensities)
    return bool(network.kinetics.unproven or network.has_stops) or not plain
