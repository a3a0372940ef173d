"""The direct method for narrow blocks, vectorised over time instead of over paths.

Draw the uniforms for many ticks. Choose every channel from a guess at the states, add up the states that those
choices imply, and choose again. Once no choice changes, this is exactly the path that stepping would make from
those uniforms; and up to the first choice that changes, it already is.
"""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import aligned, count_true, execute
from vecssa.kernels.exact import Stepper
from vecssa.kernels.network import Network
from vecssa.kernels.randomness import fill_uniform
from vecssa.kernels.steppers.dense import DenseStepper
from vecssa.kernels.stretch import Block, Stretch

_CELLS = 1 << 13  # ticks times lanes in a stretch
_MOST_ROUNDS = 12


class SpeculativeStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = DenseStepper.cost(network, np.inf)
        self.spent = 0.0  # on the last stretch, per tick that stood
        self._reach = 64.0  # how many ticks ahead this network's guesses settle in a few rounds
        program = network.cumulative_program
        self._guessed = [row for row in program.rows if row < network.counted]
        self._changes = network.stoichiometry.table(self._guessed).astype(np.int32)
        self._round_calls = len(program) + 3 * len(self._guessed) + 12
        self._round_cost = 0.25 * (len(program) + network.size) + 2.0 * len(self._guessed) + 1

    @staticmethod
    def suits(network: Network) -> bool:
        return 0 < network.size < 256 and network.stoichiometry.largest * _CELLS < 2**31

    def longest(self, width: int) -> int:
        return int(max(8, min(self._reach, 2 * _CELLS // width, _CELLS)))

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, shape = self.network, block.state, (block.width, ticks)
        # Ticks come last here, as running sums along the last axis are the quickest.
        random = fill_uniform(self.rng, np.empty((2 * ticks, block.width)))
        choices = np.ascontiguousarray(random[:ticks].T)
        rows = {row: state[row, :, None] for row in network.cumulative_program.rows}
        guesses = aligned((len(self._guessed), *shape))
        start = state[self._guessed, :, None]
        guesses[:] = start
        rows.update(zip(self._guessed, guesses, strict=True))
        cumulative, threshold = aligned((network.size, *shape)), aligned(shape)
        propensities = network.cumulative_program.bind(rows, cumulative)
        moves = np.zeros((len(self._guessed), block.width, ticks), np.int32)
        lagged = np.full(shape, network.size, np.intp)  # the channel of the tick before
        previous = None
        for rounds in range(1, _MOST_ROUNDS + 1):
            execute(propensities)
            np.multiply(choices, cumulative[-1], threshold)
            channels = count_true(cumulative <= threshold)
            changed = np.ones(shape, bool) if previous is None else channels != previous
            # A few unsettled lanes are cheaper to cut short than to wait for.
            unsettled = np.count_nonzero(changed.any(axis=1))
            if rounds == _MOST_ROUNDS or unsettled * 4 <= block.width - 1:
                break
            previous = channels
            lagged[:, 1:] = channels[:, :-1]
            self._changes.take(lagged, axis=1, out=moves, mode="wrap")
            np.cumsum(moves, axis=2, out=moves)
            np.add(moves, start, guesses)

        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        waits = np.log(random[ticks:], times[1:])
        np.absolute(np.divide(waits, cumulative[-1].T, waits), waits)
        # The first choice that changed was made from the right state, so it stands too.
        standing = np.where(changed.any(axis=1), changed.argmax(axis=1) + 1, ticks)
        if unsettled:
            beyond = np.arange(ticks) >= standing[:, None]
            np.putmask(channels, beyond, network.size)
            np.putmask(waits, beyond.T, 0.0)
        np.cumsum(times, axis=0, out=times)
        stretch = Stretch(network, block, times, np.ascontiguousarray(channels.T))
        state[: network.counted] += stretch.change(stretch.channels)

        cells = block.width * ticks
        work = rounds * (cells * self._round_cost + 500 * self._round_calls) + 14 * cells + 60_000
        self.spent = work / standing.sum()
        if ticks >= self._reach:
            self._reach = max(8.0, self._reach * (1.5 if rounds < 6 else 1.0 if rounds < 9 else 0.6))
        return stretch
