"""Exact paths when propensities vary smoothly with time, by thinning (Lewis and Shedler, 1979).

Each lane has a window of time, in which interval arithmetic proves bounds on the parts that vary. A stepper makes
candidates at the bounding rates, and each fires with the share of its bound that its propensity then has. A lower
bound on that share settles most candidates beforehand, so that the propensity is seldom worked out.
"""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, execute, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.envelope import SURE, WINDOW, WINDOW_END
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import draw_key
from vecssa.model.bounds import Interval, bounds
from vecssa.model.expression import TIME, Expression, Symbol, call, names_in

_DOUBTFUL = 1.5  # ticks of a lane in a window, which balances their cost against that of a new window
_MOST_TICKS = 1 << 14
_NEGLIGIBLE = 1e-4  # expected firings within rounding of a pole, which may be left out
_KIND, _CHANCE = Symbol("@kind"), Symbol("@chance")
_POLE_CURE = "Its integral is infinite there. Stop earlier, or keep it finite, say with min(...)."


class Thinning:
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        kinetics, envelope = network.kinetics, network.kinetics.envelope
        assert envelope
        self._network, self._envelope, self.rng = network, envelope, rng
        self._period = 1 if envelope.reads_counts else 128  # ticks between new windows for all lanes
        self._age = self._renewals = 0
        self._parts = list(dict.fromkeys(part for part, _ in envelope.rows.values()))
        self._window, self._window_end, self._sure = (
            network.row_of[s.name] for s in (WINDOW, WINDOW_END, SURE)
        )
        groups: dict[tuple[Expression, Expression], list[int]] = {}
        for kind, ratio in envelope.ratios.items():
            groups.setdefault(ratio, []).append(kind)
        self._group_of = np.full(kinetics.size + 2, -1.0)
        refused, faulty = [], []
        for group, ((law, bound), kinds) in enumerate(groups.items()):
            self._group_of[kinds] = group
            refused.append(
                call("and", call("eq", _KIND, group), call("gt", call("mul", _CHANCE, bound), law))
            )
            if not set(kinetics.unproven).isdisjoint(kinds):
                faulty.append(call("and", call("eq", _KIND, group), call("lt", law, 0)))
        row_of = {**kinetics.row_of, _KIND.name: -1, _CHANCE.name: -2}
        self._test = Program([call("add", *tests) for tests in (refused, faulty) if tests], row_of)
        self._group_of = self._group_of.take(np.arange(network.size + 1) // network.voxels)
        # The test's inputs: a candidate's group, time and uniform, rows that hold for a stretch, and the rest.
        read = [row for row in self._test.rows if row >= 0 and row != kinetics.row_of[TIME.name]]
        self._steady = [row for row in read if row in network.shared]
        self._local = [row for row in read if row not in network.shared]
        self._rows = [-1, kinetics.row_of[TIME.name], -2, *self._steady, *self._local]
        self._inputs = np.empty((0, 0))

    def window_end(self, state: Floats) -> Floats:
        return state[self._window_end]

    def is_stale(self) -> bool:
        """Whether all lanes are due for new windows, as their pace may have changed."""
        if self._age < self._period:
            return False
        if not self._envelope.reads_counts:
            growth = np.clip(np.sqrt(_DOUBTFUL / (self._period * self._doubt + 1e-9)), 0.5, 4)
            fewest = max(32 if self._width > 2000 else 128, self._network.voxels // 2)
            self._period = 32 * round(max(fewest, min(self._period * growth, _MOST_TICKS)) / 32)
        self._age = 0
        return True

    def renew(self, state: Floats, now: Floats) -> None:
        """Give every lane a window from `now`, in place, in which it expects half as many ticks again as it needs."""
        wanted = 1.5 * max(self._period, 4)
        longest = np.minimum(self._network.end - now, 1e300)
        lengths = np.where(state[self._window] > 0, state[self._window], np.minimum(longest / 16, 1.0))
        lanes, own = np.arange(now.size), state
        while lanes.size:
            start = now[lanes]
            sliver = 4 * np.spacing(start) + 1e-290
            length = np.maximum(np.minimum(lengths[lanes], longest[lanes]), sliver)
            expected = self._enclose(own, start, start + length) * length
            loose = ~(expected < np.inf) | ((expected > 4 * wanted) & (own[self._sure] < 0.9))
            at_pole = np.flatnonzero(loose & (length <= sliver))
            if at_pole.size:
                own[:, at_pole] = self._skipping(pick(own, at_pole), start[at_pole], sliver[at_pole])
                loose[at_pole], expected[at_pole] = False, 0.0
            ratio = np.nan_to_num(wanted / expected, posinf=1e6)
            lengths[lanes] = length * np.where(
                loose, np.clip(np.sqrt(ratio), 1 / 16, 0.5), np.minimum(ratio, 1e6)
            )
            own[self._window] = lengths[lanes]
            if own is not state:
                state[:, lanes] = own
            lanes = lanes[loose]
            own = pick(state, lanes)
        self._check(state, now)

    def _ranges(self, state: Floats, start: Floats, stop: Floats) -> dict[str, Interval]:
        row_of = self._network.row_of
        rows = {name: state[row_of[name]] for name in names_in(*self._parts)}
        return {name: (row, row) for name, row in rows.items()} | {TIME.name: (start, stop)}

    def _enclose(self, state: Floats, start: Floats, stop: Floats) -> Floats:
        """Write the bounds over a window into the state. Gives the bound on the total propensity."""
        network, ranges = self._network, self._ranges(state, start, stop)
        found = {part: bounds(part, ranges) for part in self._parts}
        for name, (part, end) in self._envelope.rows.items():
            low, high = found[part]
            # A rate that may be negative draws candidates too, so that it is found out.
            state[network.row_of[name]] = np.maximum(high, -low) if end else low
        sure = np.ones(start.size)
        for law, bound in dict.fromkeys(self._envelope.ratios.values()):
            np.fmin(
                sure,
                found[law][0] / state[network.row_of[bound.name]] if isinstance(bound, Symbol) else 0,
                sure,
            )
        state[self._sure], state[self._window_end] = np.maximum(sure, 0), stop
        return np.abs(network.candidates.rates(state, start)).sum(axis=0)

    def _skipping(self, state: Floats, now: Floats, sliver: Floats) -> Floats:
        """Lanes within rounding of a pole, with no bound but zero. That is right if the pole's integral is finite."""
        network = self._network
        near = np.fmin(*(np.nan_to_num(network.rates(state, now + step * sliver)) for step in (1, 2.5)))
        firings = np.abs(near) * (4 * sliver)
        if firings.max() > _NEGLIGIBLE:
            channel, lane = np.unravel_index(firings.argmax(), firings.shape)
            network.fail(
                int(channel), "has a propensity without bound", state[:, lane], now[lane], _POLE_CURE
            )
        state[[network.row_of[name] for name in self._envelope.rows]] = 0
        state[self._sure] = 1
        return state

    def _check(self, state: Floats, now: Floats) -> None:
        """Raise for a propensity that is negative or undefined and, now and then, for a pole that lies ahead."""
        network = self._network
        rates = network.rates(state, now)
        # A lane that has just skipped a pole may stand on it.
        on_pole = state[self._window_end] <= now + 8 * np.spacing(now) + 2e-290
        network.check_rates(np.where(on_pole, 0.0, rates), state, now)
        self._renewals += 1
        if self._renewals >= 32 and not self._renewals & (self._renewals - 1):
            lane = np.nan_to_num(rates).sum(axis=0).argmax()
            self._look_ahead(state[:, [lane] * 64], now[lane])

    def _look_ahead(self, state: Floats, start: float) -> None:
        """A reaction that uses nothing up would fire without end before it came to a pole."""
        network, stop = self._network, min(self._network.end, 1e300)
        while stop - start > 256 * np.spacing(stop):
            edges = np.linspace(start, stop, 65)
            unbounded = np.flatnonzero(~(self._enclose(state, edges[:-1], edges[1:]) < np.inf))
            if not unbounded.size:
                return
            start, stop = edges[unbounded[0]], edges[unbounded[0] + 1]
        firings = np.nan_to_num(network.rates(state[:, :1], np.array([2 * start - stop]))[:, 0]) * (
            stop - start
        )
        channel = int(firings.argmax())
        if firings[channel] > 1 and not network.kinetics.needs(channel // network.voxels):
            network.fail(channel, "has a propensity without bound", state[:, 0], stop, _POLE_CURE)

    def begin(self, state: Floats, ticks: int, keeps_candidates: bool) -> int:
        """Find the next stretch's doubtful ticks, whose uniforms are above the sure share. Gives its length."""
        ticks, width = min(ticks, self._period), state.shape[1]
        words = self.rng.bit_generator.random_raw((ticks * width + 3) // 4).view(np.uint16)[: ticks * width]
        least = np.minimum(state[self._sure] * 65536, 65535).astype(np.uint16)
        self._cells = cells = np.flatnonzero(words.reshape(ticks, width) >= least)
        edges = cells.searchsorted(np.arange(ticks + 1) * width)
        self._lanes, self._edges = cells - np.arange(ticks).repeat(np.diff(edges)) * width, edges.tolist()
        self._width, self._doubt = width, cells.size / words.size
        self._known = np.empty((1 + len(self._steady), cells.size))
        self._known[0] = (words.take(cells) + self.rng.random(cells.size)) * 2.0**-16
        for values, row in zip(self._known[1:], self._steady, strict=True):
            state[self._network.shared[row]].take(self._lanes, None, values, "clip")
        room = int(np.diff(edges).max())
        if not max(room, 1) <= self._inputs.shape[1] <= 1.25 * room + 8:
            self._inputs = np.zeros((len(self._rows), room + room // 8 + 4))
            self._verdicts = np.empty((self._test.outputs, self._inputs.shape[1]))
            self._calls = self._test.bind(dict(zip(self._rows, self._inputs, strict=True)), self._verdicts)
        self._proposed = np.full((ticks, width), self._network.size) if keeps_candidates else None
        self._faults: list[tuple[Integers, Floats]] = []
        return ticks

    def reject(self, tick: int, state: Floats, channel: Integers, time: Floats) -> None:
        """Turn the candidates in `channel` (lane) that are rejected at `time` into no firing, in place.

        `state` is that before the firing.
        """
        first, last = self._edges[tick], self._edges[tick + 1]
        if first == last:
            return
        network, lanes, inputs = self._network, self._lanes[first:last], self._inputs[:, : last - first]
        proposed = channel.take(lanes)
        self._group_of.take(proposed, None, inputs[0], "clip")
        time.take(lanes, None, inputs[1], "clip")
        inputs[2 : 2 + len(self._known)] = self._known[:, first:last]
        if self._local:
            inputs[2 + len(self._known) :] = self._in_voxels(state, lanes, proposed)
        execute(self._calls)
        if self._proposed is not None:
            self._proposed[tick, lanes] = proposed
        channel[lanes.compress(self._verdicts[0, : last - first])] = network.stoichiometry.nothing
        if len(self._verdicts) > 1 and (faulty := lanes.compress(self._verdicts[1, : last - first])).size:
            self._faults.append((faulty, time[faulty]))

    def _in_voxels(self, state: Floats, lanes: Integers, proposed: Integers) -> list[Floats]:
        """What the test reads of the voxels where these candidates are."""
        network = self._network
        voxels = proposed.astype(np.intp) % network.voxels
        return [network.gather(state, network.kinetics.names[row], lanes, voxels) for row in self._local]

    def first_rejected(self, state: Floats, channels: Integers, times: Floats) -> Integers:
        """For a whole stretch (tick, lane) made as if all fired: each lane's first tick that does not, or its length.

        This serves only where no propensity's share of its bound reads a count, or can be negative.
        """
        count = self._edges[len(channels)]
        cells, lanes = self._cells[:count], self._lanes[:count]
        inputs = [self._group_of.take(channels.take(cells)), times.take(cells), *self._known[:, :count]]
        inputs += self._in_voxels(state, lanes, channels.take(cells)) if self._local else []
        rejected = self._test(dict(zip(self._rows, inputs, strict=True)), cells.shape)[0] != 0
        first = np.full(self._width, len(channels))
        np.minimum.at(first, lanes[rejected], cells[rejected] // self._width)
        if self._proposed is not None:
            cut = np.flatnonzero(first < len(channels))
            self._proposed[first[cut], cut] = channels[first[cut], cut]
        return first

    def end(self, stretch: Stretch, limit: Floats | float) -> Floats:
        """Complete a stretch. Gives its limit, brought forward to where a propensity was found negative."""
        self._age += len(stretch.channels)
        stretch.thinned(self._network, self._proposed, draw_key(self.rng))
        limit = np.array(np.broadcast_to(limit, stretch.stop.shape))
        for lanes, times in self._faults:
            limit[lanes] = np.minimum(limit[lanes], times)
        return limit
