"""The marks that a stretch's ticks draw, and the record of its bursts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Lanes, Mask, pick
from vecssa.kernels.network.bursts import Bursts, MarkReader, bursts_of
from vecssa.kernels.network.network import Network
from vecssa.model.expression import evaluate

_DRAWN_AHEAD = (
    1 << 14
)  # ticks times lanes, up to which drawing for every tick beats the calls of drawing in each


class TickMarks:
    """One mark's draws during one stretch. One that is not valid counts as 0 until `check` finds that it stood."""

    def __init__(self, reader: MarkReader, state: Floats, now: Floats, ticks: int) -> None:
        self.reader, self._streams, self._width = reader, reader.streams(state), now.size
        self._first = state[reader.rows].astype(np.int64).reshape(-1)
        self._used = np.zeros(self._first.size, np.int64)
        carriers = np.flatnonzero(reader.carried)
        self._only = int(carriers[0]) if carriers.size == 1 else None
        self._faults: list[tuple[int, int, float, dict[str, float], Floats]] = []
        self._ahead: Floats | None = None
        if reader.mark.steady and not reader.network.spatial and ticks * now.size <= _DRAWN_AHEAD:
            self.ahead(state, now, ticks)

    def ahead(self, state: Floats, now: Floats, ticks: int) -> Floats | None:
        """A steady mark's next draws over (lane, number), unless one of them is not valid."""
        if self._ahead is None:
            known = self.reader.known(state, np.arange(self._width)[:, None], 0, now)
            values, _ = self.reader.draw(
                known, self._streams[:, None], 0, self._first[:, None] + np.arange(ticks)
            )
            self._ahead = values if self.reader.mark.is_valid(values).all() else None
        return self._ahead

    def draw(
        self, tick: int, state: Floats, channel: Integers, now: Floats
    ) -> tuple[Integers, Integers | int, Floats]:
        """The lanes in which `channel` makes the mark, their voxels, and its values. `state` is that before."""
        reader = self.reader
        fired = reader.carried.take(channel, mode="clip") if self._only is None else channel == self._only
        cells = lanes = fired.nonzero()[0]
        voxels: Integers | int = 0
        if not lanes.size:
            return lanes, voxels, now[:0]
        if reader.network.spatial:
            voxels = channel.take(lanes) % reader.network.voxels
            cells = voxels * self._width + lanes
        used = self._used.take(cells)
        self._used[cells] = used + 1
        if self._ahead is not None:
            return lanes, voxels, self._ahead[lanes, used]
        known = reader.known(state, lanes, voxels, now)
        values, uniforms = reader.draw(
            known, self._streams.take(lanes), voxels, self._first.take(cells) + used
        )
        if not (valid := reader.mark.is_valid(values)).all():
            for i in np.flatnonzero(~valid):
                self._faults.append(
                    (tick, lanes[i], values[i], {n: v[i] for n, v in known.items()}, uniforms[:, i])
                )
            values = np.where(valid, values, 0.0)
        return lanes, voxels, values

    def check(self, channels: Integers, times: Callable[[], Floats]) -> None:
        for tick, lane, value, known, uniforms in self._faults:
            if self.reader.carried[channels[tick, lane]]:
                self.reader.mark.fail(
                    value, known, uniforms, times()[tick + 1, lane] + self.reader.network.origin
                )


class BurstSizes:
    """`extra` (bursting channel, tick, lane) holds each tick's size less 1, or 0 where it was no burst.

    Where a law changes from tick to tick, `expected` holds the mean of that.
    """

    def __init__(self, bursts: Bursts, state: Floats, now: Floats, ticks: int) -> None:
        self.bursts = bursts
        self.marks = [TickMarks(reader, state, now, ticks) for reader in bursts.readers]
        self.extra = np.zeros((len(self.marks), ticks, now.size))
        self.expected = None if bursts.steady else np.zeros(self.extra.shape)

    @classmethod
    def of(cls, network: Network, state: Floats, now: Floats, ticks: int) -> BurstSizes | None:
        bursts = bursts_of(network)
        return cls(bursts, state, now, ticks) if bursts else None

    def fire(
        self, tick: int, state: Floats, channel: Integers, now: Floats
    ) -> list[tuple[int, Integers, Floats]]:
        """Add the extras of `channel` (lane) to `state`, just before it fires. Gives each burst's lanes and extras."""
        fired = []
        for burst, marks in enumerate(self.marks):
            lanes, voxels, sizes = marks.draw(tick, state, channel, now)
            if not lanes.size:
                continue
            if self.expected is not None:
                known = marks.reader.known(state, lanes, voxels, now)
                self.expected[burst, tick][lanes] = evaluate(marks.reader.mark.formula.mean, known) - 1
            self.extra[burst, tick][lanes] = extra = sizes - 1
            for row, amount in self.bursts.entries[burst]:
                counts = state[row:].reshape(-1)
                places = lanes if isinstance(voxels, int) else voxels * now.size + lanes
                counts[places] = counts.take(places) + (extra if amount == 1 else amount * extra)
            fired.append((burst, lanes, extra))
        return fired

    def fire_all(self, state: Floats, channels: Integers, sizes: Sequence[Floats]) -> None:
        """The same for `channels` (tick, lane), given each mark's sizes from `ahead`."""
        self.extra = self.extra[:, : len(channels)]
        for extra, marks, own in zip(self.extra, self.marks, sizes, strict=True):
            fired = marks.reader.carried.take(channels)
            extra[:] = (own[np.arange(channels.shape[1]), fired.cumsum(axis=0) - 1] - 1) * fired
        state[: self.bursts.network.counted] += self.bursts.gains @ self.extra.sum(axis=1)

    def part(
        self, lanes: Lanes, ticks: int, which: slice = slice(None), bursts: Bursts | None = None
    ) -> BurstSizes:
        """The record of some lanes and their first ticks, and perhaps of only those `bursts` that `which` picks."""
        part = copy.copy(self)
        part.bursts, part.extra = bursts or self.bursts, pick(self.extra[which, :ticks], lanes)
        part.expected = None if self.expected is None else pick(self.expected[which, :ticks], lanes)
        return part

    def totals(self, record: Floats, channels: Integers, lanes: Lanes, chosen: Mask | None = None) -> Floats:
        """The sums of `extra` or `expected` over the `chosen` (tick, query) of the stretch's `channels`."""
        values, voxels = pick(record, lanes), self.bursts.network.voxels
        if chosen is not None:
            values = np.where(chosen, values, 0.0)
        if voxels == 1:
            return values.sum(axis=1)
        width = values.shape[2]
        cells = (pick(channels, lanes) % voxels * width + np.arange(width)).reshape(-1)
        sums = [np.bincount(cells, each.reshape(-1), voxels * width) for each in values]
        return np.reshape(sums, (len(values) * voxels, width))

    def change(self, channels: Integers, lanes: Lanes, chosen: Mask | None = None) -> Floats:
        """What those extras add to the counts, over (row, query)."""
        return self.bursts.gains @ self.totals(self.extra, channels, lanes, chosen)

    def cut(self, lanes: Integers, dropped: Mask) -> None:
        for record in (self.extra, self.expected):
            if record is not None:
                record[..., lanes] = np.where(dropped, 0.0, pick(record, lanes))

    def undo(self, changes: Floats, rows: Sequence[int], channels: Integers, lanes: Lanes) -> None:
        """Take each tick's extras off `changes` (row, tick, lane), which are to those rows."""
        network, channels = self.bursts.network, pick(channels, lanes)
        position = np.full(network.counted, -1)
        position[list(rows)] = np.arange(len(rows))
        for extra, entries in zip(pick(self.extra, lanes), self.bursts.entries, strict=True):
            for row, amount in entries:
                if network.voxels == 1 and position[row] >= 0:
                    changes[position[row]] -= amount * extra
                elif network.voxels > 1:
                    places = position.take(row + channels % network.voxels)
                    cells = np.nonzero((places >= 0) & (extra != 0))
                    changes[places[cells], *cells] -= amount * extra[cells]
