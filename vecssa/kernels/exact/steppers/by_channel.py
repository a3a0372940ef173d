"""The direct method for narrow blocks, in a number of NumPy calls a tick that does not grow with the channels.

Arrays are over (lane, channel). Each factor of every mass-action propensity is kept up to date by adding a row of a
table, so a tick is a product, a running sum, a comparison and that addition.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, accumulate, execute
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import fill_log_uniform, fill_uniform

_KEPT = 1 << 17  # propensities of a stretch
MOST_CHANNELS = 400


class Chooser:
    """Picks a column of `weights` (lane, size) in proportion to its weight, or the first if all are zero.

    Running sums are a product with a triangle of ones, which takes time as the square of its side. So among many
    columns it first picks one of some `blocks`, and then a column in that, with a uniform each.
    """

    def __init__(self, count: int, width: int) -> None:
        self.stages = 1 + (costs.choice(count, width, 2) < costs.choice(count, width, 1))
        inner = math.isqrt(count - 1) + 1 if self.stages > 1 else 1
        self.blocks = -(-count // inner)
        self.size = self.blocks * inner
        self._sums, self._triangle = np.tri(self.blocks).T.repeat(inner, axis=0), np.tri(inner).T.copy()
        self._threshold, self._passed = np.empty((width, 1)), np.empty((width, self.blocks), bool)
        self._inner, self._running = np.empty((2, width, inner))
        self._inner_passed, self._inner_total = np.empty((width, inner), bool), self._running[:, -1:]
        self._firsts, self._place = np.arange(width) * self.blocks, np.empty(width, np.intp)
        self._width = np.array(inner)

    def __call__(
        self, weights: Floats, uniforms: Floats, running: Floats, total: Floats, out: Integers
    ) -> None:
        """`uniforms` is over (stage, lane, 1). It fills `running` (lane, block), whose last column is `total`."""
        weights.dot(self._sums, running)
        np.greater(running, np.multiply(uniforms[0], total, self._threshold), self._passed).argmax(1, out)
        if self.stages > 1:
            rows = weights.reshape(-1, len(self._triangle))
            rows.take(np.add(out, self._firsts, self._place), 0, self._inner, "clip").dot(
                self._triangle, self._running
            )
            np.multiply(uniforms[1], self._inner_total, self._threshold)
            np.greater(self._running, self._threshold, self._inner_passed).argmax(1, self._place)
            np.add(np.multiply(out, self._width, out), self._place, out)


def ticks_to_limit(block: Block, totals: Floats, ticks: int) -> int:
    """No more ticks than should take every lane to its limit, as a narrow block's stretches are long."""
    expected = np.fmax.reduce(totals * (block.limit - block.now), initial=0.0)
    return int(min(ticks, expected + 3 * math.sqrt(expected) + 16))


def times_of(block: Block, logs: Floats, totals: Floats) -> tuple[Floats, Floats]:
    """From negated exponentials and total propensities over (tick, lane): the times, and the waits."""
    times = np.empty((len(logs) + 1, block.width))
    times[0], times[1:] = block.now, (waits := np.abs(logs / np.where(totals < np.inf, totals, np.nan)))
    accumulate(times)
    return times, waits


class _Tables:
    """What each channel adds to every factor, and to the counts that the irregular propensities read."""

    def __init__(self, network: Network) -> None:
        kinetics, table = network.kinetics, network.stoichiometry
        self.forms = forms = kinetics.mass_action
        rows, places = np.unique(forms.rows, return_inverse=True)
        changes = np.vstack([np.zeros(network.size + 1)] * int(rows[0] < 0) + [table.table(rows[rows >= 0])])
        self.changes = changes[places.reshape(forms.rows.shape)].transpose(
            0, 2, 1
        )  # (factor, fired, channel)
        self.irregular = Program([kinetics.propensities[j] for j in forms.irregular], network.row_of)
        self.read = [row for row in self.irregular.rows if row < network.counted]
        self.read_changes = table.table(self.read)
        # For each bursting channel, the same for a size of 1. The last row stands for a missing factor.
        gains = [[mark.gains.get(name, 0.0) for name in (*kinetics.names, "")] for mark in kinetics.bursts]
        self.gains = [(own[forms.rows][:, None], own[self.read, None]) for own in np.array(gains, np.float64)]


_tables = lru_cache(maxsize=8)(_Tables)


class ChannelStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.dense_tick(self.network)
        self._width = 0

    @staticmethod
    def suits(network: Network) -> bool:
        steady = all(mark.steady for mark in network.kinetics.bursts)
        return 0 < network.size <= MOST_CHANNELS and steady and not network.kinetics.thins_by_counts

    def cost(self, width: int, exposure: bool) -> float:
        forms = self.network.kinetics.mass_action
        calls = len(_tables(self.network).irregular) + 3 * bool(forms.irregular)
        return costs.channel_tick(self.network.size, len(forms.rows), calls, width, exposure)

    def longest(self, width: int) -> int:
        return int(np.clip(_KEPT // (width * self.network.size), 32, 1024))

    def _bind(self, width: int) -> None:
        tables, size = _tables(self.network), self.network.size
        self._width, self._choose = width, Chooser(size, width)
        padding = (0, 0), (0, 0), (0, self._choose.size - size)
        self._changes = np.ascontiguousarray(np.pad(tables.changes, padding))
        self._factors, self._change = np.zeros((2, len(self._changes), width, self._choose.size))
        self._coefficients = np.zeros((width, self._choose.size))
        self._rows = {row: np.empty(width) for row in tables.irregular.rows}
        self._counts, self._count_change = np.empty((2, len(tables.read), width))
        self._rows.update(zip(tables.read, self._counts, strict=True))
        columns = [self._coefficients[:, channel] for channel in tables.forms.irregular]
        self._irregular = tables.irregular.bind_each(self._rows, columns, (width,))

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, width, size = self.network, block.state, block.width, self.network.size
        if width != self._width:
            self._bind(width)
        tables, choose, factors, change = _tables(network), self._choose, self._factors, self._change
        forms, coefficients, irregular = tables.forms, self._coefficients, self._irregular
        factors[..., :size] = forms.factors(state).transpose(0, 2, 1)
        coefficients[:, :size] = forms.formulas(state, (width,)).take(forms.kinds, axis=0).T * forms.numbers
        for row, values in self._rows.items():
            values[:] = state[row]
        ticks = ticks_to_limit(block, np.einsum("nj,nj->n", factors.prod(axis=0), coefficients), ticks)

        uniforms = fill_uniform(self.rng, np.empty((ticks * choose.stages, width)))
        logs = fill_log_uniform(self.rng, np.empty((ticks, width), np.float32)).astype(np.float64)
        channels, running = np.empty((ticks, width), np.intp), np.empty((ticks, width, choose.blocks))
        kept = np.empty((ticks if block.needs.exposure else 1, width, choose.size))
        first, *others = factors
        multiply, add, changes, thinning, now = (
            np.multiply,
            np.add,
            self._changes,
            block.thinning,
            block.now.copy(),
        )
        rows = zip(
            range(ticks),
            kept if block.needs.exposure else [kept[0]] * ticks,
            uniforms.reshape(ticks, -1, width, 1),
            running,
            running[..., -1:],
            channels,
            strict=True,
        )
        for tick, rates, uniform, sums, total, channel in rows:
            multiply(first, coefficients, rates)
            for factor in others:
                multiply(rates, factor, rates)
            choose(rates, uniform, sums, total, channel)
            if thinning:
                now -= logs[tick] / total[:, 0]
                thinning.reject(tick, state, channel, now)
            for burst, lanes, extra in block.bursts.fire(tick, state, channel, now) if block.bursts else ():
                factors[:, lanes, :size] += tables.gains[burst][0] * extra[:, None]
                if irregular:
                    self._counts[:, lanes] += tables.gains[burst][1] * extra
            add(factors, changes.take(channel, 1, change, "clip"), factors)
            if irregular:
                add(
                    self._counts,
                    tables.read_changes.take(channel, 1, self._count_change, "clip"),
                    self._counts,
                )
                execute(irregular)

        times, waits = times_of(block, logs, running[..., -1])
        fired = np.minimum(channels, size).astype(np.min_scalar_type(size))
        stretch = Stretch(network, state, block.columns, times, fired, never_idle=True)
        state[: network.counted] += stretch.change(fired)
        if block.needs.exposure:
            stretch.exposure = (waits.T[:, None] @ kept.transpose(1, 0, 2))[:, 0, :size].T
        return stretch
