"""The direct method for wide blocks of small networks: every propensity, every tick, in place."""

from __future__ import annotations

from functools import partial

import numpy as np

from vecssa.kernels.arrays import Floats, Instruction, Integers, aligned
from vecssa.kernels.exact import Stepper
from vecssa.kernels.network import Network
from vecssa.kernels.randomness import tick_randomness
from vecssa.kernels.stretch import Block, Stretch
from vecssa.model.expression import Expression, Number, Symbol, parts_of


class DenseStepper(Stepper):
    """Thesis Algorithm 2.1, on all lanes at once."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = self.cost(network, np.inf)
        self._state: Floats | None = None
        self._total_may_be_signed = _may_be_signed(network)

    @staticmethod
    def cost(network: Network, width: float) -> float:
        """The expected work per lane and tick, the overhead of NumPy's calls included."""
        calls = len(network.cumulative_program) + min(
            int(np.count_nonzero(network.stoichiometry.amounts)), 40
        )
        return (
            6.5 + 0.2 * (calls + network.size) + 0.4 * min(network.counted, 30) + 500 * (calls + 10) / width
        )

    def longest(self, width: int) -> int:
        return 32 if width > 1024 else 64

    def _bind(self, state: Floats, tracks_exposure: bool) -> None:
        """Make the buffers, and the calls of one tick, for this array."""
        network, width = self.network, state.shape[1]
        size = max(network.size, 1)
        self._state = state
        self._cumulative = aligned((size, width))
        self._propensities = network.cumulative_program.bind(state, self._cumulative)
        # Row j says that the threshold is past channel j - 1. It is always past none, and never past all.
        self._passed = aligned((size + 1, width), bool)
        self._passed[0], self._passed[-1] = True, False
        self._channel = aligned((width,), np.uint8 if size < 256 else np.uint16)
        self._update = update_calls(network, state, self._passed, self._channel)
        self._wait = aligned((width,))
        self._exposure = aligned((size, width)) if tracks_exposure else None

    def advance(self, block: Block, ticks: int) -> Stretch:
        if block.state is not self._state:
            self._bind(block.state, block.tracks_exposure)
        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        channels = np.empty((ticks, block.width), self._channel.dtype)
        compared, total, passed = self._cumulative[:-1], self._cumulative[-1], self._passed[1:-1]
        channel, wait, exposure = self._channel, self._wait, self._exposure
        if exposure is not None:
            exposure[:], part = 0, np.empty(compared.shape)
        randomness = tick_randomness(self.rng, ticks, block.width)
        for (log, choice), before, after, fired in zip(randomness, times, times[1:], channels, strict=False):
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
            for function, operands in self._update:
                function(*operands)
            fired[...] = channel
        # A total of 0 or NaN seems to fire a channel, but at a time that is then cut back.
        stretch = Stretch(self.network, block, times, channels, never_idle=True)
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

    plain = any(all(map(is_plain, parts_of(law, "mul"))) for law in network.propensities)
    return bool(network.unproven or network.rules) or not plain


def update_calls(network: Network, state: Floats, passed: np.ndarray, channel: Integers) -> list[Instruction]:
    """Calls that fire one channel in each lane of `state`, given as the rows `passed`, and note its number."""
    table, width = network.stoichiometry, state.shape[1]
    entries = np.count_nonzero(table.amounts)
    count: Instruction = (np.add.reduce, (passed[1:-1].view(np.uint8), 0, channel.dtype, channel))
    if not network.size:
        return [count]
    if table.largest > 127 or entries > 60:
        return [count, (partial(table.add, state), (np.arange(width), channel))]
    # Bytes are eight times as quick to add as floats, so the change is put together in bytes.
    fired, change = aligned((network.size, width), np.int8), aligned((table.rows, width), np.int8)
    scratch, flags = aligned((width,), np.int8), passed.view(np.int8)
    calls: list[Instruction] = [count, (np.subtract, (flags[:-1], flags[1:], fired))]
    change[:] = 0
    for out, amounts in zip(change, table.table(range(table.rows)), strict=True):
        total = None
        for index in sorted(np.flatnonzero(amounts), key=lambda j: amounts[j] != 1):
            amount, term = int(amounts[index]), fired[index]
            if amount != 1 and (total is None or amount != -1):
                scaled = out if total is None else scratch
                calls.append((np.multiply, (term, np.array(amount, np.int8), scaled)))
                amount, term = 1, scaled
            if total is not None:
                calls.append((np.add if amount == 1 else np.subtract, (total, term, out)))
            total = term if total is None else out
        if total is not None and total is not out:
            calls.append((np.copyto, (out, total)))
    counts = state[: table.rows]
    return [*calls, (np.add, (counts, change, counts))]
