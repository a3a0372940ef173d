"""The direct method for wide blocks of small networks: every propensity, every tick, in place."""

from __future__ import annotations

from functools import partial

import numpy as np

from vecssa.kernels.arrays import Floats, Instruction, Integers, aligned
from vecssa.kernels.exact import Stepper
from vecssa.kernels.network import Network
from vecssa.kernels.randomness import tick_randomness
from vecssa.kernels.stretch import Block, Stretch


class DenseStepper(Stepper):
    """Thesis Algorithm 2.1, on all lanes at once."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = self.cost(network, np.inf)
        self._state: Floats | None = None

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

    def _bind(self, state: Floats) -> None:
        """Make the buffers, and the calls of one tick, for this array."""
        network, width = self.network, state.shape[1]
        self._state = state
        self._cumulative = aligned((max(network.size, 1), width))
        self._propensities = network.cumulative_program.bind(state, self._cumulative)
        self._threshold = aligned((width,))
        # Row j + 1 says that the threshold is past channel j. Row 0 is always true.
        self._passed = aligned((network.size + 1, width), bool)
        self._passed[0] = True
        self._channel = aligned((width,), np.uint8 if network.size < 256 else np.uint16)
        self._update = update_calls(network, state, self._passed, self._channel)
        self._wait, self._part = aligned((width,)), aligned(self._cumulative.shape)

    def advance(self, block: Block, ticks: int) -> Stretch:
        if block.state is not self._state:
            self._bind(block.state)
        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        channels = np.empty((ticks, block.width), self._channel.dtype)
        cumulative, threshold, channel, wait = self._cumulative, self._threshold, self._channel, self._wait
        total, passed, size = cumulative[-1], self._passed[1:], self.network.size
        passed_bytes, compared, part, kind = (
            passed.view(np.uint8),
            cumulative[:size],
            self._part,
            channel.dtype,
        )
        exposure = np.zeros(cumulative.shape) if block.tracks_exposure else None
        randomness = tick_randomness(self.rng, ticks, block.width)
        for (log, choice), before, after, fired in zip(randomness, times, times[1:], channels, strict=False):
            for function, operands in self._propensities:
                function(*operands)
            np.multiply(choice, total, threshold)
            # With `<`, a threshold of exactly 0 would pick a first channel whose propensity is 0.
            np.less_equal(compared, threshold, passed)
            wait[...] = log
            np.divide(wait, total, wait)
            np.absolute(wait, wait)  # a total of -0.0 must also wait for ever
            np.add(before, wait, after)
            if exposure is not None:
                np.add(exposure, np.multiply(cumulative, wait, part), exposure)
            np.add.reduce(passed_bytes, 0, kind, out=channel)
            fired[...] = channel
            for function, operands in self._update:
                function(*operands)
        # A NaN passes no channel, and so seems to fire the first. It is cut back with its NaN time.
        stretch = Stretch(self.network, block, times, channels, never_idle=True)
        if exposure is not None:
            stretch.exposure = np.diff(exposure[:size], axis=0, prepend=0.0)
        return stretch


def update_calls(network: Network, state: Floats, passed: np.ndarray, channel: Integers) -> list[Instruction]:
    """Calls that fire one channel in each lane of `state`, given as its number and as the rows `passed`."""
    table, width = network.stoichiometry, state.shape[1]
    entries = np.count_nonzero(table.amounts)
    if table.largest > 127 or entries > 60:
        return [(partial(table.add, state), (np.arange(width), channel))]
    # Bytes are eight times as quick to add as floats, so the change is put together in bytes.
    fired, change = aligned((network.size, width), np.int8), aligned((table.rows, width), np.int8)
    scratch, flags = aligned((width,), np.int8), passed.view(np.int8)
    calls: list[Instruction] = [(np.subtract, (flags[:-1], flags[1:], fired))]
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
