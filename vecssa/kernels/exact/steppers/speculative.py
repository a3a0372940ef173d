"""The direct method for narrow blocks, vectorised over time instead of over paths.

Draw the uniforms for many ticks. Choose every channel from a guess at the states, add up the states that those
choices imply, and choose again. Once no choice changes, this is exactly the path that stepping would make from
those uniforms; and up to the first choice that changes, it already is.
"""

from __future__ import annotations

import math

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, accumulate, execute
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import fill_log_uniform

_CELLS = 1 << 13  # ticks times lanes in a stretch
_MOST_ROUNDS = 12


class SpeculativeStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        network = self.network
        self.tick_cost = costs.dense_tick(network)
        self.spent, self.stood = 0.0, 0  # on the last stretch: the work per tick that stood, and how many did
        self._reach = 256.0  # how many ticks ahead this network's guesses settle in a few rounds
        self._ticks_left = math.inf  # generously, at the pace of the last stretch
        program = network.kinetics.cumulative_program
        self._guessed = [row for row in program.rows if row < network.counted]
        self._guessed += [network.row_of[mark.counter] for mark in network.kinetics.bursts]
        self._changes = network.stoichiometry.table(self._guessed).astype(np.int32)
        self._channel_type = np.min_scalar_type(network.size)
        self._bound: tuple[object, int] = None, 0

    @staticmethod
    def suits(network: Network) -> bool:
        small = 0 < network.size < 256 and network.stoichiometry.largest * _CELLS < 2**31
        kinetics = network.kinetics
        unsure = kinetics.envelope and not set(kinetics.unproven).isdisjoint(kinetics.envelope.ratios)
        return (
            small
            and not unsure
            and all(mark.steady for mark in kinetics.bursts)
            and not kinetics.thins_by_counts
        )

    def longest(self, width: int) -> int:
        # Few different lengths, so that the buffers are seldom made again.
        wanted = 2 ** (math.floor(2 * math.log2(min(self._reach, self._ticks_left))) / 2)
        return int(max(8, min(wanted, 2 * _CELLS // width, _CELLS)))

    def _bind(self, state: Floats, ticks: int) -> None:
        """Ticks come last here, as running sums along the last axis are the quickest."""
        network, shape = self.network, (state.shape[1], ticks)
        if state is not self._bound[0]:
            self._slopes = np.zeros((len(self._guessed), shape[0], 1))
        self._bound = state, ticks
        self._guesses, self._cumulative = (
            np.empty((len(self._guessed), *shape)),
            np.empty((network.size, *shape)),
        )
        rows = {row: state[row, :, None] for row in network.kinetics.cumulative_program.rows}
        rows.update(zip(self._guessed, self._guesses, strict=True))
        self._propensities = network.kinetics.cumulative_program.bind(rows, self._cumulative)
        self._moves = np.empty(self._guesses.shape, np.int32)
        self._lagged = np.full(shape, network.size, np.intp)  # the channel of the tick before
        self._ticks = np.arange(float(ticks))

    def _gained(self, sizes: list[Floats]) -> list[tuple[int, int, Floats, Integers]]:
        """For each guessed count that bursts feed: its place, their counter's, and what their first n extras add."""
        names, found = [self.network.names[row] for row in self._guessed], []
        for mark, own in zip(self.network.kinetics.bursts, sizes, strict=True):
            sums = np.pad(own - 1, ((0, 0), (1, 0))).cumsum(axis=1)
            firsts = np.arange(len(sums))[:, None] * sums.shape[1]
            found += [
                (names.index(name), names.index(mark.counter), amount * sums, firsts)
                for name, amount in mark.gains.items()
                if name in names
            ]
        return found

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, width = self.network, block.state, block.width
        sizes = [marks.ahead(state, block.now, ticks) for marks in block.bursts.marks] if block.bursts else []
        if any(each is None for each in sizes):  # it is not yet known whether the faulty size will be used
            return DenseStepper(network, self.rng).advance(block, ticks)
        gained = self._gained(valid := [each for each in sizes if each is not None])
        if state is not self._bound[0] or ticks != self._bound[1]:
            self._bind(state, ticks)
        guesses, cumulative, moves, lagged = self._guesses, self._cumulative, self._moves, self._lagged
        choices = self.rng.random((width, ticks))
        start = state.take(self._guessed, axis=0)[..., None]
        # The first guess is that counts go on as they did, which leaves only their noise to be found.
        np.add(np.multiply(self._slopes, self._ticks, guesses), start, guesses)
        compared = cumulative[:-1]
        threshold, passed = np.empty(choices.shape), np.empty(compared.shape, bool)
        total, passed_bytes, previous = cumulative[-1], passed.view(np.uint8), None
        for rounds in range(1, _MOST_ROUNDS + 1):
            execute(self._propensities)
            np.less_equal(compared, np.multiply(choices, total, threshold), passed)
            channels = np.add.reduce(passed_bytes, 0, self._channel_type)
            if previous is not None:
                changed = channels != previous
                # A few unsettled lanes are cheaper to cut short than to wait for.
                unsettled = np.count_nonzero(changed if width == 1 else changed.any(axis=1))
                nearly = width == 1 and changed.argmax() > 0.7 * ticks
                if rounds == _MOST_ROUNDS or unsettled * 4 < width or nearly:
                    break
            previous = channels
            lagged[:, 1:] = channels[:, :-1]
            self._changes.take(lagged, 1, moves, "clip")
            np.add.accumulate(moves, 2, np.int32, moves)
            guesses[...] = moves
            for row, counter, sums, firsts in gained:
                guesses[row] += sums.take(moves[counter] + firsts)
            guesses += start
        np.divide(guesses[..., -1:] - start, ticks, self._slopes)

        waits = fill_log_uniform(self.rng, np.empty(choices.shape, np.float32)) / total
        np.absolute(waits, waits)
        # The first choice that changed was made from the right state, so it stands too.
        last = (
            np.where(changed.any(axis=1), changed.argmax(axis=1), ticks)
            if unsettled
            else np.full(width, ticks)
        )
        times = np.empty((ticks + 1, width))
        times[0], times[1:] = block.now, waits.T
        accumulate(times)
        if block.thinning:  # so does the wait for the first candidate that is rejected
            fired = np.where(self._ticks > last[:, None], network.size, channels).T
            rejected = block.thinning.first_rejected(state, fired, times[1:])
            channels[np.flatnonzero(rejected < ticks), rejected[rejected < ticks]] = network.size
            last = np.minimum(last, rejected)
        stood, unsettled = int(np.minimum(last + 1, ticks).sum()), np.count_nonzero(last < ticks)
        if unsettled:
            beyond = self._ticks > last[:, None]
            np.putmask(channels, beyond, network.size)
            np.putmask(waits, beyond, 0.0)
            np.copyto(times[1:], times[np.minimum(last + 1, ticks), np.arange(width)], where=beyond.T)
        fired = np.ascontiguousarray(channels.T)
        stretch = Stretch(network, state, block.columns, times, fired, never_idle=not unsettled)
        state[: network.counted] += stretch.change(stretch.channels)
        if block.bursts:
            block.bursts.fire_all(state, fired, valid)
        if block.needs.exposure:
            # A guess that did not stand may have given anything.
            rates = np.where(beyond, 0.0, cumulative) if unsettled else cumulative
            stretch.exposure = np.diff(np.einsum("jnk,nk->jn", rates, waits), axis=0, prepend=0.0)

        work = costs.speculative_stretch(network, len(self._guessed), rounds, width * ticks)
        shares = (block.limit - times[-1]) / (times[-1] - times[0])
        self._ticks_left = 64 + 1.5 * ticks * float(np.fmax.reduce(shares, initial=0.0))
        self.spent, self.stood = work / stood, stood
        if block.thinning and 3 * stood < width * ticks:
            self._reach = max(8.0, 0.7 * ticks)
        elif ticks * 1.5 > self._reach:
            self._reach = max(
                8.0, self._reach * (2.9 if rounds < 5 else 1.3 if rounds < 7 else 1.0 if rounds < 10 else 0.7)
            )
        return stretch
