"""A stretch: the record of a block's next few exact ticks.

Steppers run every lane for a fixed number of ticks with no masks or tests, and note only the time and the
channel of each. Everything else is done here afterwards, on just the lanes that need it: a lane that ran past
an event or the end is cut back, and a state along the way is rebuilt from the record.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, accumulate, count_true, pick
from vecssa.kernels.exact.burst_sizes import BurstSizes
from vecssa.kernels.exact.tick_times import TickTimes
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.uniform import keyed_uniform, scramble
from vecssa.model.expression import TIME

_REPLAYED_ROWS = 12  # with more rows than this, undoing single firings beats replaying every row


class Stretch(Span):
    """Tick k of a lane fires `channels[k]` at `times[k + 1]`, and `state` is the state after all of them.

    A tick may fire nothing. `firings` counts those that do, and a stepper that never idles can say so.
    `exposure`, if the stepper gives it, is each channel's integrated propensity before any cut. `bursts` has the
    size of each tick that is a burst.
    """

    def __init__(
        self,
        network: Network,
        state: Floats,
        columns: Integers,
        times: Floats | TickTimes,
        channels: Integers,
        never_idle: bool = False,
    ) -> None:
        self.network, self.state, self.columns = network, state, columns
        self.clock = times if isinstance(times, TickTimes) else TickTimes(times)
        self.channels = self.candidates = channels
        self.start, self.stop = self.clock.start, self.clock.stop
        self.firings = np.full(columns.size, len(channels)) if never_idle else self._count(channels)
        self.exposure: Floats | None = None
        self.bursts: BurstSizes | None = None
        self.was_cut: list[Integers] = []
        self._traces: dict[int, Floats] = {}
        self._rates: Floats | None = None
        self.key = np.uint64(0)

    def thinned(self, network: Network, proposed: Integers | None, key: np.uint64) -> None:
        """The ticks were made under bounds on this network's propensities. Some that were `proposed` did not fire."""
        self.network, self.exposure, self.key = network, None, key
        self.firings = self._count(self.channels)
        if proposed is not None:
            self.candidates = np.minimum(self.channels, proposed[: len(self.channels)]).astype(
                self.channels.dtype
            )

    @property
    def times(self) -> Floats:
        return self.clock.of(EVERY)

    @property
    def waits(self) -> Floats:
        """The time before each tick."""
        return self.times[1:] - self.times[:-1]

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
        if self.bursts:
            self.state[: table.rows, lanes] -= self.bursts.change(self.channels, lanes, dropped)
            self.bursts.cut(lanes, dropped)
        self.channels[:, lanes] = kept = np.where(dropped, nothing, channels)
        self.firings[lanes] = self._count(kept)
        if self.candidates is not self.channels:
            self.candidates[:, lanes] = np.where(dropped, nothing, pick(self.candidates, lanes))
        self.clock.cut(lanes, dropped, self.times[ticks, lanes] if stop is None else stop)
        self._traces.clear()
        self._rates = None
        self.was_cut.append(lanes)

    def _by_channel(self, channels: Integers) -> Floats:
        """How often each channel is among `channels` (tick, lane), over (channel, lane)."""
        nothing, width = self.network.stoichiometry.nothing, channels.shape[1]
        if nothing <= 16 and width * 8 >= len(channels):
            return np.array([count_true(channels == j) for j in range(nothing)], np.float64).reshape(
                -1, width
            )
        cells = channels.astype(np.intp) * width + np.arange(width) if width > 1 else channels
        return (
            np.bincount(cells.reshape(-1), minlength=(nothing + 1) * width)
            .reshape(-1, width)[:-1]
            .astype(np.float64)
        )

    def change(self, channels: Integers) -> Floats:
        """The total change that `channels` (tick, lane) make, over (row, lane), with bursts of size 1."""
        table, width = self.network.stoichiometry, channels.shape[1]
        if table.nothing <= max(16, min(256, 2 * len(channels))):
            return table.matrix @ self._by_channel(channels)
        change = np.zeros((table.rows, width))
        table.add(change, np.arange(width), channels)
        return change

    def _by(self, lanes: Integers, times: Floats) -> Integers:
        """The channels (tick, query) that had fired by each time."""
        later = np.arange(len(self.channels))[:, None] >= self.clock.ticks_by(lanes, times)
        return np.where(
            later, self.channels.dtype.type(self.network.stoichiometry.nothing), pick(self.channels, lanes)
        )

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
        if self.bursts:
            self.bursts.undo(backwards[:, :0:-1], rows, self.channels, lanes)
        backwards[:, 0] = pick(self.state[rows], lanes)
        accumulate(backwards)
        return np.ascontiguousarray(backwards[:, ::-1]) if lanes is EVERY else backwards[:, ::-1]

    def evaluate(self, program: Program) -> Floats:
        """The formulas before tick 0 and after every tick, over (formula, tick + 1, lane)."""
        return program(self.trace(program.rows), (len(self.channels) + 1, self.columns.size))

    def candidate_rates(self) -> Floats:
        """Likewise the rates at which the ticks were made. Observers share them, so must not change them."""
        if self._rates is None:
            self._rates = self.evaluate(self.network.candidates.rate_program)
        return self._rates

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
            if self.bursts:
                found[places] -= self.bursts.change(self.channels, lanes, later)[counts]
        else:
            found[places] = self._replay(counts, lanes[is_new])[:, ticks, np.cumsum(is_new) - 1]
        return found

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        found = self.state_after(rows, lanes, self.clock.ticks_by(lanes, times))
        return self.network.with_flows(found, rows, self.state, lanes, times)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        values = (
            self.candidate_rates()
            if program is self.network.candidates.rate_program
            else self.evaluate(program)
        )
        durations = self.waits
        whole = np.einsum("fkn,kn->fn", values[:, :-1], durations)
        if lanes.size * 3 < self.columns.size:
            elapsed = np.minimum(pick(self.times, lanes), times)
            return whole, np.einsum("fkn,kn->fn", pick(values, lanes)[:, :-1], elapsed[1:] - elapsed[:-1])
        ticks = self.clock.ticks_by(lanes, times)
        overrun = values[:, ticks, lanes] * (self.times[ticks + 1, lanes] - times)
        accumulate(running := values[:, :-1] * durations)
        return whole, running[:, ticks, lanes] - overrun

    def exposures(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """Each channel's integrated propensity, in all and up to each query."""
        if self.network.time_dependent:
            return self._sampled_exposure(EVERY, self.stop), self._sampled_exposure(lanes, times)
        if self.exposure is None or lanes.size * 2 > self.columns.size:
            return self.integrate(self.network.rate_program, lanes, times)
        moved = self.stop > self.start
        whole = np.where(moved, self.exposure, 0.0)
        again = np.unique(np.concatenate([lanes, *(cut[moved[cut]] for cut in self.was_cut)]))
        if not again.size:
            return whole, whole[:, :0]
        state, channels = pick(self.state, again), pick(self.channels, again)
        part = Stretch(self.network, state, self.columns[again], self.clock.of(again), channels)
        part.bursts = self.bursts and self.bursts.part(again, len(channels))
        whole[:, again], partial = part.integrate(self.network.rate_program, again.searchsorted(lanes), times)
        return whole, partial

    def _sampled_exposure(self, lanes: Lanes, until: Floats) -> Floats:
        """Each wait times the propensity at a random time within it, which has exactly the integral's mean."""
        program, times = self.network.rate_program, np.minimum(pick(self.times, lanes), until)
        rows = {row: pick(trace, lanes) for row, trace in self.trace(program.rows).items()}
        rows = {row: trace[:-1] if trace.ndim > 1 else trace for row, trace in rows.items()}
        waits = np.nan_to_num(times[1:] - times[:-1], posinf=0.0)
        shares = keyed_uniform(scramble(self.key, self.columns[lanes]), np.arange(len(waits))[:, None])
        rows[self.network.row_of[TIME.name]] = times[:-1] + shares * waits
        return np.einsum("jkn,kn->jn", np.nan_to_num(program(rows, waits.shape), copy=False), waits)

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        size, (whole, partial) = self.network.size, self.exposures(lanes, times)
        so_far = self._by_channel(self._by(lanes, times))[:size] if lanes.size else partial
        return np.array([self._by_channel(self.channels)[:size], whole]), np.array([so_far, partial])

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        if self.bursts or self.network.kinetics.delayed:
            return self._marked_noise(lanes, times)
        matrix, counted = self.network.stoichiometry.matrix, self.network.counted
        change, (whole, partial) = self.change(self.channels), self.exposures(lanes, times)
        if not lanes.size:
            return change - matrix @ whole, change[:, :0], self.state[:, :0]
        state = self.state_at(range(len(self.state)), lanes, times)
        so_far = state[:counted] - pick(self.state[:counted] - change, lanes)
        return change - matrix @ whole, so_far - matrix @ partial, state

    def _marked_noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """A delayed firing is noise when it is sent, and not when it arrives. A burst's size is noise of its own."""
        network, sizes = self.network, self.bursts
        centred = [firings - exposure for firings, exposure in self.channel_sums(lanes, times)]
        whole, partial = (network.stoichiometry.matrix[:, : network.size] @ each for each in centred)
        state = self.state_at(range(len(self.state)), lanes, times) if lanes.size else self.state[:, :0]
        if sizes is None:
            return whole, partial, state
        bursts, before = sizes.bursts, self.state.copy()
        extra = sizes.totals(sizes.extra, self.channels, EVERY)
        before[: network.counted] -= self.change(self.channels) + bursts.gains @ extra
        means = bursts.means(before, self.start)

        def of_bursts(
            some: Lanes, after: Floats, fired: Floats, extra: Floats, chosen: Mask | None
        ) -> Floats:
            own = pick(means, some)
            if sizes.expected is None:
                expected = (own - 1) * (after[bursts.counter_rows] - pick(before[bursts.counter_rows], some))
            else:
                expected = sizes.totals(sizes.expected, self.channels, some, chosen)
            return bursts.noise(own, fired, extra - expected)

        whole += of_bursts(EVERY, self.state, centred[0], extra, None)
        if lanes.size:
            so_far = np.arange(len(self.channels))[:, None] < self.clock.ticks_by(lanes, times)
            extra = sizes.totals(sizes.extra, self.channels, lanes, so_far)
            partial += of_bursts(lanes, state, centred[1], extra, so_far)
        return whole, partial, state

    def first_time(self, condition: Program) -> Floats:
        return np.where(self.evaluate(condition)[0] != 0, self.times, np.inf).min(axis=0)
