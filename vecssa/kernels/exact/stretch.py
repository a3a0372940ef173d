"""A stretch: the record of a block's next few exact ticks.

Steppers run every lane for a fixed number of ticks with no masks or tests, and note only the time and the
channel of each. Everything else is done here afterwards, on just the lanes that need it: a lane that ran past
an event or the end is cut back, and a state along the way is rebuilt from the record.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, accumulate, aligned, count_true, pick
from vecssa.kernels.exact.tick_times import TickTimes
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.span import Span

_REPLAYED_ROWS = 12  # with more rows than this, undoing single firings beats replaying every row


@dataclass
class Block:
    """Paths in progress: `state` (row, lane), each lane's time, and which path each lane is.

    `limit` is when each lane must next stop. With `tracks_exposure`, a stepper that can integrate the
    propensities cheaply as it goes should do so. With `needs_times`, every tick's time will be asked for.
    """

    state: Floats
    now: Floats
    columns: Integers
    limit: Floats | float = np.inf
    tracks_exposure: bool = False
    needs_times: bool = False

    @property
    def width(self) -> int:
        return self.columns.size

    def keep(self, lanes: Integers) -> None:
        self.state = self.state.take(lanes, 1, aligned((len(self.state), lanes.size)), "clip")
        self.now, self.columns = self.now.take(lanes), self.columns.take(lanes)


class Stretch(Span):
    """Tick k of a lane fires `channels[k]` at `times[k + 1]`, and `block.state` is the state after all of them.

    A tick may fire nothing. `firings` counts those that do, and a stepper that never idles can say so.
    `exposure`, if the stepper gives it, is each channel's integrated propensity before any cut.
    """

    def __init__(
        self,
        network: Network,
        block: Block,
        times: Floats | TickTimes,
        channels: Integers,
        never_idle: bool = False,
    ) -> None:
        self.network = network
        self.state = block.state
        self.columns = block.columns
        self.clock = times if isinstance(times, TickTimes) else TickTimes(times)
        self.channels = channels
        self.start, self.stop = self.clock.start, self.clock.stop
        self.firings = np.full(block.width, len(channels)) if never_idle else self._count(channels)
        self.exposure: Floats | None = None
        self.was_cut: list[Integers] = []
        self._traces: dict[int, Floats] = {}

    @property
    def times(self) -> Floats:
        return self.clock.of(EVERY)

    def _count(self, channels: Integers) -> Integers:
        return count_true(channels < self.network.size).astype(np.int64)

    def cut(self, lanes: Integers, ticks: Integers, stop: Floats | float | None = None) -> None:
        """Keep only the first `ticks` ticks of these lanes, which then end at `stop` or at the last one kept."""
        dropped = np.arange(len(self.channels))[:, None] >= ticks
        channels = pick(self.channels, lanes)
        table = self.network.stoichiometry
        nothing = channels.dtype.type(table.nothing)
        if table.rows > len(self.channels):
            table.add(self.state, lanes, np.where(dropped, channels, nothing), -1.0)
        else:
            self.state[: table.rows, lanes] -= self.change(np.where(dropped, channels, nothing))
        self.channels[:, lanes] = kept = np.where(dropped, nothing, channels)
        self.firings[lanes] = self._count(kept)
        self.clock.cut(lanes, dropped, self.times[ticks, lanes] if stop is None else stop)
        self._traces.clear()
        self.was_cut.append(lanes)

    def change(self, channels: Integers) -> Floats:
        """The total change that `channels` (tick, lane) make, over (row, lane)."""
        table, width = self.network.stoichiometry, channels.shape[1]
        if width * 8 < len(channels) and table.nothing <= 256:
            cells = (channels.astype(np.intp) * width + np.arange(width) if width > 1 else channels).reshape(
                -1
            )
            counts = np.bincount(cells, minlength=(table.nothing + 1) * width).reshape(-1, width)
            return table.matrix @ counts[:-1].astype(np.float64)
        if table.nothing <= 16:
            firings = np.empty((table.nothing, width))
            for channel in range(table.nothing):
                firings[channel] = count_true(channels == channel)
            return table.matrix @ firings
        change = np.zeros((table.rows, width))
        table.add(change, np.arange(width), channels)
        return change

    def trace(self, rows: Sequence[int]) -> dict[int, Floats]:
        """Each row before tick 0 and after every tick, over (tick + 1, lane); constant rows over (lane)."""
        missing = [row for row in rows if row < self.network.counted and row not in self._traces]
        if missing:
            self._traces.update(zip(missing, self._replay(missing, EVERY), strict=True))
        return {row: self._traces.get(row, self.state[row]) for row in rows}

    def _replay(self, rows: list[int], lanes: Lanes) -> Floats:
        """Rebuild counts over (row, tick + 1, lane), working back from the last state."""
        channels = pick(self.channels, lanes)[::-1].astype(np.intp)
        backwards = np.empty((len(rows), len(channels) + 1, channels.shape[1]))
        table = self.network.stoichiometry
        if len(rows) > _REPLAYED_ROWS:  # few of them change at any tick
            backwards[:] = 0
            position = np.full(table.rows, -1)
            position[rows] = np.arange(len(rows))
            for targets, amounts in zip(position[table.targets], table.amounts, strict=True):
                cells = np.flatnonzero(((targets >= 0) & (amounts != 0)).take(channels))
                fired = channels.take(cells)
                backwards.put(
                    targets.take(fired) * backwards[0].size + channels.shape[1] + cells, -amounts.take(fired)
                )
        else:
            for undone, row in zip(-table.table(rows), backwards, strict=True):
                undone.take(channels, out=row[1:], mode="wrap")
        backwards[:, 0] = pick(self.state[rows], lanes)
        accumulate(backwards)
        return np.ascontiguousarray(backwards[:, ::-1]) if lanes is EVERY else backwards[:, ::-1]

    def evaluate(self, program: Program) -> Floats:
        """The formulas before tick 0 and after every tick, over (formula, tick + 1, lane)."""
        return program(self.trace(program.rows), (len(self.channels) + 1, self.columns.size))

    def state_after(self, rows: Sequence[int], lanes: Integers, ticks: Integers) -> Floats:
        found = (
            pick(self.state, lanes)[list(rows)]
            if len(rows) > _REPLAYED_ROWS
            else pick(self.state[list(rows)], lanes)
        )
        places = [place for place, row in enumerate(rows) if row < self.network.counted]
        counts = [rows[place] for place in places]
        if all(row in self._traces for row in counts):
            for place, row in zip(places, counts, strict=True):
                found[place] = self._traces[row].take(ticks * self.columns.size + lanes)
            return found
        is_new: Mask = np.diff(lanes, prepend=-1) != 0
        if len(counts) > _REPLAYED_ROWS or is_new.all():
            later = np.arange(len(self.channels))[:, None] >= ticks
            nothing = self.channels.dtype.type(self.network.stoichiometry.nothing)
            found[places] -= self.change(np.where(later, pick(self.channels, lanes), nothing))[counts]
        else:
            found[places] = self._replay(counts, lanes[is_new])[:, ticks, np.cumsum(is_new) - 1]
        return found

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        return self.state_after(rows, lanes, self.clock.ticks_by(lanes, times))

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        values = self.evaluate(program)
        durations = self.times[1:] - self.times[:-1]
        whole = np.einsum("fkn,kn->fn", values[:, :-1], durations)
        if lanes.size * 3 < self.columns.size:
            elapsed = np.minimum(pick(self.times, lanes), times)
            return whole, np.einsum("fkn,kn->fn", pick(values, lanes)[:, :-1], elapsed[1:] - elapsed[:-1])
        ticks = self.clock.ticks_by(lanes, times)
        overrun = values[:, ticks, lanes] * (self.times[ticks + 1, lanes] - times)
        values[:, :-1] *= durations
        accumulate(values[:, :-1])
        return whole, values[:, ticks, lanes] - overrun

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        if self.exposure is None or lanes.size * 2 > self.columns.size:
            return self._replayed_noise(lanes, times)
        whole = self.change(self.channels) - self.network.stoichiometry.matrix @ self.exposure
        moved = self.stop > self.start
        np.copyto(whole, 0.0, where=~moved)
        again = np.unique(np.concatenate([lanes, *(cut[moved[cut]] for cut in self.was_cut)]))
        if not again.size:
            return whole, whole[:, :0], self.state[:, :0]
        block = Block(pick(self.state, again), self.start[again], self.columns[again])
        part = Stretch(self.network, block, self.clock.of(again), pick(self.channels, again))
        whole[:, again], partial, state = part._replayed_noise(again.searchsorted(lanes), times)
        return whole, partial, state

    def _replayed_noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        counted = self.network.counted
        first = np.stack([row[0] for row in self.trace(range(counted)).values()])
        whole, partial = self.integrate(self.network.drift_program, lanes, times)
        state = self.state_at(range(len(self.state)), lanes, times)
        return self.state[:counted] - first - whole, state[:counted] - pick(first, lanes) - partial, state

    def first_time(self, condition: Program) -> Floats:
        return np.where(self.evaluate(condition)[0] != 0, self.times, np.inf).min(axis=0)
