"""The parts from which exact steps on a lattice are put together. Each looks only at the voxels just changed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Lanes, Mask, pick
from vecssa.kernels.exact.edges import lumped
from vecssa.kernels.exact.stepper import Block
from vecssa.kernels.exact.steppers.next_reaction import Gaps
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.trees import MinTree
from vecssa.kernels.exact.voxel_reader import VoxelReader
from vecssa.kernels.exact.voxel_triggers import TriggerWatch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.expression import Expression, Symbol, call


class VoxelPaths:
    """A block's state, and the firing of channels in it. It is never run past a stop, so a fault is real.

    A firing that turns a trigger brings its lane's limit in the block forward to that time.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.nothing = network, network.size
        kinetics, tests = network.kinetics, network.kinetics.infinity_tests()
        self.lumped = lumped(network)
        self._watch = TriggerWatch(network) if network.spatial and kinetics.watches_state else None
        for channel in kinetics.unproven:
            law = kinetics.propensities[channel]
            tests.append(call("lt", law, 0))
            for name, need in kinetics.needs(channel).items():
                tests.append(call("and", call("lt", Symbol(name), need), call("gt", law, 0)))
        # Non-zero in a voxel where a propensity is negative or infinite, or could fire without its reactants.
        self._faults = self.compile([call("add", *tests)]) if tests else None

    def compile(self, formulas: Sequence[Expression], cumulative: bool = False) -> Program:
        return Program(formulas, self.network.kinetics.row_of, cumulative)

    def attach(self, state: Floats, now: Floats) -> None:
        self.state, self.lanes = state, np.arange(now.size)
        self._limit: Floats | None = None
        self.check(now)
        self._fault = self.reader(self._faults) if self._faults else None
        self._rates = [self.reader(self.lumped.rates) for _ in range(2)]
        if self._watch:
            self._watch.attach(state)
        self._kind_starts = np.arange(len(self.lumped.kinds))[:, None, None] * (
            self.network.voxels * now.size
        )

    def begin_stretch(self, block: Block) -> None:
        """A propensity's integral is its last value times the duration, less each change times its own delay."""
        self._start, self._thinning, self._bursts, self._tick = block.now, block.thinning, block.bursts, 0
        lumps = len(self.lumped.kinds) * self.network.voxels
        self._changes = np.zeros(lumps * block.width) if block.needs.exposure else None
        if self._watch:
            self._watch.add_up()
            block.limit = self._limit = (
                block.limit if isinstance(block.limit, np.ndarray) else np.full(block.width, block.limit)
            )

    def stretch(self, block: Block, times: Floats, channels: Integers) -> Stretch:
        stretch = Stretch(self.network, block.state, block.columns, times, channels)
        stretch.bursts = block.bursts
        if self._changes is not None:
            exposure = self.everywhere(self.lumped.rates) * (times[-1] - self._start)
            stretch.exposure = self.lumped.split(exposure - self._changes.reshape(exposure.shape))
        return stretch

    def reader(self, program: Program, count: int | None = None) -> VoxelReader:
        """By default it reads as many voxels as a channel can touch."""
        return VoxelReader(self.network, program, self.state, count or len(self.network.touched))

    def everywhere(self, program: Program, lanes: Lanes = slice(None)) -> Floats:
        state = pick(self.state, lanes)
        return self.network.evaluate(program, state, state.shape[1:])

    def touched(self, channels: Integers) -> Integers:
        return self.network.touched.take(channels, axis=1)

    def fire(self, channels: Integers, voxels: Integers, now: Floats) -> None:
        """Thinning may reject some of `channels`, in place. They touch `voxels`, and come at `now`."""
        if self._thinning:
            self._thinning.reject(self._tick, self.state, channels, now)
        before = None if self._changes is None else self._rates[0](voxels)
        if self._watch:
            self._watch.before(voxels)
        if self._bursts:
            self._bursts.fire(self._tick, self.state, channels, now)
        self._tick += 1
        self.network.stoichiometry.add(self.state, self.lanes, channels)
        if self._changes is not None and before is not None:
            places = (self._kind_starts + (voxels * now.size + self.lanes)).reshape(-1)
            change = (self._rates[1](voxels) - before) * (now - self._start)
            self._changes[places] = self._changes.take(places) + change.reshape(-1)
        if self._watch and self._limit is not None:
            np.copyto(self._limit, now, where=self._watch.turned(voxels))
        if self._fault and self._fault(voxels).any():
            self.check(now)

    def check(self, now: Floats) -> None:
        if not self.network.kinetics.unproven and self.everywhere(self.lumped.rates).max(initial=0) < np.inf:
            return
        going = np.flatnonzero(now < (self.network.end if self._limit is None else self._limit))
        state, now = pick(self.state, going), now[going]
        self.network.check_rates(self.network.rates(state, now), state, now)


def repeats(voxels: Integers) -> Mask | None:
    """Where a channel's second voxel is its first."""
    return voxels[0] == voxels[1] if len(voxels) > 1 else None


class Clocks:
    """When each channel will next fire, if it runs through the gaps of its own Poisson process at `rates`.

    A channel is due at `slack / rate`. A change of rate at time t adds `change * t` to its slack, and a firing
    adds the next gap. While paused, the slack is simply what is left of the current gap.
    """

    def __init__(self, paths: VoxelPaths, rates: Program, gaps: Gaps, columns: Integers) -> None:
        self._paths, self._rates, self._gaps, self._columns = paths, rates, gaps, columns
        network = paths.network
        # The last bits of a time are given over to its channel, so that the least time says whose it is.
        self._label_bits = (1 << paths.nothing.bit_length()) - 1
        self._first_labels = np.arange(network.kinetics.size)[:, None, None] * network.voxels
        self._slack = np.empty((paths.nothing + 1, columns.size))
        self._numbers = np.empty(self._slack.shape, np.int64)
        self.begin(np.arange(columns.size), np.zeros(columns.size, np.int64))

    def begin(self, lanes: Integers, numbers: Integers) -> None:
        """Start these paused lanes on the gaps of those numbers."""
        self._numbers[:, lanes] = numbers
        channels = np.arange(len(self._slack))[:, None]
        address = np.broadcast_arrays(self._columns[lanes], channels, numbers)
        self._slack[:, lanes] = self._gaps(*address)

    def keep(self, lanes: Integers) -> None:
        self._slack, self._numbers, self._columns = (
            pick(a, lanes) for a in (self._slack, self._numbers, self._columns)
        )

    def pause(self, lanes: Lanes, now: Floats) -> None:
        self.resume(lanes, -now)

    def resume(self, lanes: Lanes, now: Floats) -> None:
        self._slack[:-1, lanes] += self._paths.everywhere(self._rates, lanes).reshape(-1, now.size) * now

    def attach(self) -> None:
        """Call after the state's array, or any slack, has changed."""
        paths = self._paths
        rates = paths.everywhere(self._rates)
        voxels = np.arange(paths.network.voxels)[:, None]
        self._tree = MinTree(self._keys(self._slack[:-1].reshape(rates.shape) / rates, voxels))
        self._before, self._after = paths.reader(self._rates), paths.reader(self._rates)
        self._first_places = self._first_labels * paths.lanes.size

    def _keys(self, due: Floats, voxels: Integers) -> Integers:
        keys = due.view(np.int64)
        keys &= (
            np.iinfo(np.int64).max - self._label_bits
        )  # without the sign, lest a rate of -0.0 be due first
        keys += self._first_labels
        return np.minimum.reduce(keys, 0) + voxels

    def first(self, now: Floats) -> tuple[Floats, Integers]:
        """The next time, and its channel."""
        keys = self._tree.least()
        channels = keys & self._label_bits
        return np.fmax((keys - channels).view(np.float64), now), channels

    def fire(self, channels: Integers, own: Integers, voxels: Integers, now: Floats) -> None:
        """Fire `channels`, which touch `voxels`. `own` is the same, or nothing where a firing was not due here."""
        paths, slack, numbers = self._paths, self._slack.reshape(-1), self._numbers.reshape(-1)
        change = self._before(voxels)
        paths.fire(channels, voxels, now)
        rates = self._after(voxels)
        if not rates.max() < np.inf:
            paths.check(now)
        places = own * paths.lanes.size + paths.lanes
        numbers[places] = following = numbers.take(places) + 1
        slack[places] += self._gaps(self._columns, own, following)

        places = self._first_places + (voxels * paths.lanes.size + paths.lanes)
        left = np.subtract(rates, change)
        left *= now
        left += slack.take(places, mode="clip")
        slack[places.reshape(-1)] = left.reshape(-1)
        left /= rates
        self._tree.set(voxels, self._keys(left, voxels))
