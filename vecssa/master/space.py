"""The states that have been found, and the rates between them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.master.allowance import Allowance
from vecssa.master.chain import Chain

_AT_ONCE = 1 << 22  # numbers in the targets of one batch of states
_RAYS = 2048  # states that a narrow front looks ahead to
_EDGE_BYTES, _STATE_BYTES = 72, 300  # with the solvers' matrices and vectors


def totals(places: Integers, values: Floats | Mask, size: int = 0) -> Floats:
    """The sum of the values at each place."""
    return np.bincount(places, values, size).astype(np.float64, copy=False)


class _Growing:
    """An array whose last axis can be extended in time that does not depend on its length."""

    def __init__(self, values: NDArray[Any]) -> None:
        self.room = self.values = values

    def extend(self, count: int, values: Any) -> None:
        used = self.values.shape[-1]
        if used + count > self.room.shape[-1]:
            self.room = np.empty((*self.values.shape[:-1], (used + count) * 3 // 2 + 64), self.values.dtype)
            self.room[..., :used] = self.values
        self.room[..., used : used + count] = values
        self.values = self.room[..., : used + count]


class _Index:
    """A hash table from keys to their numbers, in the order in which they came, probed for many keys at once."""

    def __init__(self, keys: Integers) -> None:
        self.keys = _Growing(keys)
        self._rebuild(keys.size)

    def _rebuild(self, room: int) -> None:
        size = 1 << (4 * room + 256).bit_length()
        self._slots, self._numbers = np.zeros(size, np.uint64), np.full(size, -1, np.int32)
        self._numbers[self._claim(self.keys.values)] = np.arange(self.keys.values.size)

    def _claim(self, keys: Integers) -> Integers:
        last = self._slots.size - 1
        places, waiting = (keys & np.uint64(last)).view(np.int64), None
        tried = places
        while keys.size:
            free = self._slots.take(tried) == 0
            self._slots[tried[free]] = keys[free]  # of those that want one slot, the last has it
            beaten = np.flatnonzero(self._slots.take(tried) != keys)
            waiting = beaten if waiting is None else waiting.take(beaten)
            keys, tried = keys.take(beaten), (tried.take(beaten) + 1) & last
            places[waiting] = tried
        return places

    def number(self, keys: Integers) -> tuple[Integers, Integers]:
        """Each key's number, and where each new one first had that."""
        known = self.keys.values.size
        if 2 * (known + keys.size) > self._slots.size:
            self._rebuild(known + keys.size // 2)
        places = self._claim(keys)
        unknown = np.flatnonzero(self._numbers.take(places) < 0)
        self._numbers[slots := places.take(unknown)] = unknown
        new = unknown[self._numbers.take(slots) == unknown]
        self._numbers[places.take(new)] = np.arange(known, known + new.size)
        self.keys.extend(new.size, keys.take(new))
        return self._numbers.take(places), new


class StateSpace:
    """States by number, and an edge for each way out of those that have been expanded.

    `outflow` is each state's total rate, over (factor in time, state). It is infinite in a state that has not been
    expanded or that is at fault, so that any solver takes it as outside. An edge's `column` is its source times
    `width`, plus its factor. The edges are those that hold at the time `now`, between two switches. Those of a
    burst leave out sizes that have a chance of `tail` in all.
    """

    def __init__(self, chain: Chain, allowance: Allowance, now: float, tail: float = 1e-16) -> None:
        self.tail = tail
        self.chain, self.allowance, self.now, self.width = chain, allowance, now, 1 + chain.factors.count
        self._index, self.version = _Index(np.empty(0, np.uint64)), 0
        self._states, self._outflow = (
            _Growing(np.empty((rows, 0))) for rows in (len(chain.names), self.width)
        )
        self._expanded = _Growing(np.empty(0, bool))
        self._edges = [_Growing(np.empty(0, kind)) for kind in (np.int32, np.int32, np.float64)]

    @property
    def size(self) -> int:
        return self._expanded.values.size

    @property
    def states(self) -> Floats:
        return self._states.values

    @property
    def expanded(self) -> Mask:
        return self._expanded.values

    @property
    def outflow(self) -> Floats:
        return self._outflow.values

    @property
    def inside(self) -> Mask:
        return self.outflow[0] < np.inf

    @property
    def edges(self) -> tuple[Integers, Integers, Floats]:
        """Each one's column, target and rate."""
        columns, targets, rates = (each.values for each in self._edges)
        return columns, targets, rates

    @property
    def memory(self) -> float:
        return (
            self.size * (_STATE_BYTES + 12 * len(self.states) + 90 * self.width)
            + self.edges[2].size * _EDGE_BYTES
        )

    def take(self, numbers: Integers) -> Floats:
        """These states. Taking them from `states`, which is not contiguous, would first copy them all."""
        return self._states.room.take(numbers, axis=1)

    def add(self, states: Floats) -> Integers:
        """The number of each of these states, which is new if the state is."""
        numbers, new = self._index.number(self.chain.keys(states))
        self._states.extend(new.size, states.take(new, axis=1))
        self._outflow.extend(new.size, np.append(np.inf, np.zeros(self.width - 1))[:, None])
        self._expanded.extend(new.size, False)
        self.version += bool(new.size)
        self.allowance.hold(self.size, self.memory)
        self.allowance.spend(70 * costs.CALL + numbers.size * (35 + 4 * len(states)))
        return numbers

    def expand(self, numbers: Integers) -> tuple[Integers, Integers, Floats]:
        """Find the edges of these states, which have none yet. Gives each one's place in `numbers`, target and odds."""
        chain, found = self.chain, [(numbers[:0], numbers[:0], np.empty(0))]
        step = max(1, _AT_ONCE // max(len(chain.names) * chain.fan, 1))
        for first in range(0, numbers.size, step):
            some = numbers[first : first + step]
            rates = chain.rates(states := self.take(some))
            moves, faulty = chain.moves(states, rates, self.now, self.tail)
            factors, targets = chain.factors.of_channel.take(moves.channels), self.add(moves.targets)
            columns = some.take(moves.lanes) * self.width + factors
            for edges, values in zip(self._edges, (columns, targets, moves.rates), strict=True):
                edges.extend(targets.size, values)
            outflow = totals(factors * some.size + moves.lanes, moves.rates, self.width * some.size)
            self.outflow[:, some] = outflow.reshape(self.width, -1)
            self.outflow[0, some[faulty]], self.expanded[some] = np.inf, True
            odds = chain.odds(rates)[moves.channels, moves.lanes] * moves.shares
            found.append((first + moves.lanes, targets, odds))
            self.version += 1
            self.allowance.spend(60 * costs.CALL + targets.size * (30 + 4 * len(states)) + 3 * rates.size)
            self.allowance.hold(self.size, self.memory)
        places, targets, odds = map(np.concatenate, zip(*found, strict=True))
        return places, targets, odds

    def explore(self, seeds: Integers, weights: Floats, most: int) -> None:
        """Expand the seeds, and go on outwards until there are `most` states or a guess at their weights is under 1."""
        chain = self.chain
        while seeds.size:
            if (length := min(_RAYS // (seeds.size * max(chain.network.size, 1)), 32 + self.size // 4)) > 1:
                rays, odds = chain.rays(self.take(seeds), length)
                likely = (odds := odds * weights[:, None]) >= 1
                seeds, weights = self._unexpanded(
                    np.append(seeds, self.add(rays[:, likely])), np.append(weights, odds[likely])
                )
                self.allowance.spend(60 * costs.CALL + 2 * odds.size * (len(rays) + 2 * len(odds)))
            places, targets, odds = self.expand(seeds)
            if self.size >= most:
                return
            likely = (odds := odds * weights.take(places)) >= 1
            seeds, weights = self._unexpanded(targets[likely], odds[likely])

    def grow(self, excess: Floats, now: float, factor: float) -> None:
        """Explore from where each state outside has this `excess`, its multiple of all the loss that is allowed."""
        if excess[faulty := self.expanded & ~self.inside].sum() > 0.5:
            self.chain.fail(self.states[:, faulty & (excess > 0)], now)
        weights = np.minimum(excess * ~self.expanded, 1e280) * (1e4 * np.count_nonzero(excess))
        self.explore(seeds := np.flatnonzero(weights >= 1), weights.take(seeds), int(factor * self.size) + 64)

    def _unexpanded(self, numbers: Integers, weights: Floats) -> tuple[Integers, Floats]:
        fresh = ~self.expanded.take(numbers)
        numbers, places = np.unique(numbers[fresh], return_inverse=True)
        np.maximum.at(greatest := np.zeros(numbers.size), places, weights[fresh])
        return numbers, greatest

    def prune(self, kept: Mask) -> Integers:
        """Forget all but these states and the targets of their edges. Gives the old numbers of those that are left."""
        columns, targets, rates = self.edges
        sources, factors = np.divmod(columns, self.width)
        edges, known = np.flatnonzero(kept.take(sources)), kept.copy()
        known[targets.take(edges)] = True
        left, numbers = np.flatnonzero(known), known.cumsum(dtype=np.int32) - 1
        columns = numbers.take(sources.take(edges)) * self.width + factors.take(edges)
        self._edges = [
            _Growing(each) for each in (columns, numbers.take(targets.take(edges)), rates.take(edges))
        ]
        self._expanded = _Growing((self.expanded & kept).take(left))
        self._states, self._outflow = (
            _Growing(each.take(left, axis=1)) for each in (self.states, self.outflow)
        )
        self.outflow[:, ~self.expanded] = np.append(np.inf, np.zeros(self.width - 1))[:, None]
        self._index, self.version = _Index(self._index.keys.values.take(left)), self.version + 1
        self.allowance.spend(150 * costs.CALL + 25 * sources.size + 50 * left.size)
        return left
