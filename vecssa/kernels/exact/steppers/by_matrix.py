"""The direct method for blocks of tens or hundreds of lanes, in about seven NumPy calls a tick.

The running sums of the propensities are linear in a few *terms*: counts, products of counts, and any irregular
propensities. So one matrix product gives them all. Arrays are over (row, lane), where NumPy's inner loops are long.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Instruction, aligned
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.by_channel import ticks_to_limit, times_of
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import fill_log_uniform, fill_uniform

_CACHED = 1 << 16  # running sums of a batch of ticks
_CELLS = 1 << 16  # ticks times lanes in a stretch
_MULTIPLIED = 600  # entries of the table of changes, up to which a product with it beats a look-up

Factor = tuple[
    int, float, int
]  # a count's row or -1, a number that is added to it, and a coefficient's formula
_ONE: Factor = -1, 1.0, 0


class _Terms:
    """The rows that a tick works on: the factors that firings change, and then the products and the irregular."""

    def __init__(self, network: Network) -> None:
        kinetics = network.kinetics
        self.forms = forms = kinetics.mass_action
        self.irregular = Program([kinetics.propensities[j] for j in forms.irregular], network.row_of)
        term_of: dict[int, tuple[Factor, ...]] = {}
        for j in sorted(set(range(network.size)) - set(forms.irregular)):
            counts = zip(forms.rows[:, j].tolist(), forms.offsets[:, j].tolist(), strict=True)
            own = [(row, offset, 0) for row, offset in counts if row >= 0]
            own += [(-1, 1.0, int(forms.kinds[j]))] * bool(forms.kinds[j])
            term_of[j] = tuple(sorted(own)) or (_ONE,)
        terms = sorted(set(term_of.values()), key=lambda term: (len(term) > 1, -len(term), term))
        singles = [term[0] for term in terms if len(term) == 1]
        products = terms[len(singles) :]
        by_place = [
            [term[k] for term in products if len(term) > k] for k in range(max(map(len, [(), *products])))
        ]
        self.places = [len(each) for each in by_place]
        factors = [factor for each in by_place for factor in each]
        self.read = {row: len(factors) + index for index, row in enumerate(self.irregular.rows)}
        factors += [*((row, 0.0, 0) for row in self.read), *singles]
        self.rows, self.offsets, self.kinds = (np.array([each[k] for each in factors]) for k in range(3))
        self.rows, self.kinds = self.rows.astype(np.intp), self.kinds.astype(np.intp)
        self.first_term, self.size = (
            len(factors) - len(singles),
            len(factors) + len(products) + len(forms.irregular),
        )

        weights, column = (
            np.zeros((network.size, self.size - self.first_term)),
            dict(zip(terms, range(self.size), strict=False)),
        )
        for j, term in term_of.items():
            weights[j, column[term]] = forms.numbers[j]
        weights[forms.irregular, len(terms) + np.arange(len(forms.irregular))] = 1
        self.sums = weights.cumsum(axis=0)
        self.changes = np.zeros((len(factors), network.size))
        counts_at = np.flatnonzero((self.rows >= 0) & (self.rows < network.counted))
        distinct, places = np.unique(self.rows[counts_at], return_inverse=True)
        self.changes[counts_at] = network.stoichiometry.table(distinct)[places, : network.size]
        self.multiplies = self.changes.size <= _MULTIPLIED

    def factors(self, state: Floats) -> Floats:
        factors = np.vstack([state, np.zeros(state.shape[1])]).take(self.rows, axis=0)
        factors += self.offsets[:, None]
        if self.kinds.any():
            factors *= self.forms.formulas(state, state.shape[1:]).take(self.kinds, axis=0)
        return factors


_terms = lru_cache(maxsize=8)(_Terms)


class MatrixStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.dense_tick(self.network)
        self._width = 0
        self._prepare: list[Instruction] = []

    @staticmethod
    def suits(network: Network) -> bool:
        return 0 < network.size < 256 and network.kinetics.envelope is None and not network.kinetics.bursts

    def cost(self, width: int, exposure: bool) -> float:
        terms = _terms(self.network)
        calls = max(len(terms.places) - 1, 0) + len(terms.irregular)
        return costs.matrix_tick(
            self.network.size, terms.sums.shape[1], len(terms.changes), calls, width, exposure
        )

    def longest(self, width: int) -> int:
        return int(np.clip(_CELLS // width, 32, 1024))

    def _bind(self, width: int) -> None:
        """Make the buffers, and the calls of each tick of a batch."""
        terms, size = _terms(self.network), self.network.size
        self._width, batch = width, int(np.clip(_CACHED // (size * width), 4, 64))
        self._rows = rows = aligned((terms.size, width))
        self._factors, change = rows[: len(terms.changes)], aligned((len(terms.changes), width))
        self._running, self._uniforms = aligned((batch, size, width)), aligned((batch, width))
        # The first row is always true, so that the channel is one less than the number that are.
        self._passed, self._channels = np.ones((batch, size, width), bool), aligned((batch, width), np.uint8)
        products, self._prepare = rows[len(change) :], []
        places = np.split(rows, np.cumsum(terms.places).astype(np.intp))[:-1]
        for index, factor in enumerate(places[1:]):
            own = products[: len(factor)]
            self._prepare.append((np.multiply, (own if index else places[0], factor, own)))
        read = {row: rows[place] for row, place in terms.read.items()}
        self._prepare += terms.irregular.bind_each(
            read, list(rows[terms.size - len(terms.forms.irregular) :]), (width,)
        )
        steps, ones = np.diff(terms.changes, axis=1, prepend=0.0), aligned((size, width))
        summed = rows[terms.first_term :]
        self._calls: list[Instruction] = []
        for running, uniform, passed, channel in zip(
            self._running, self._uniforms, self._passed, self._channels, strict=True
        ):
            self._calls += [
                *self._prepare,
                (terms.sums.dot, (summed, running)),
                (np.multiply, (uniform, running[-1], uniform)),
                (np.less_equal, (running[:-1], uniform, passed[1:])),
            ]
            if terms.multiplies:
                self._calls += [(ones.__setitem__, (..., passed)), (steps.dot, (ones, change))]
            else:
                self._calls += [
                    (np.add.reduce, (passed[1:].view(np.uint8), 0, np.uint8, channel)),
                    (terms.changes.take, (channel, 1, change, "clip")),
                ]
            self._calls.append((np.add, (self._factors, change, self._factors)))

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, width = self.network, block.state, block.width
        if width != self._width:
            self._bind(width)
        terms, batch = _terms(network), len(self._running)
        self._factors[...] = terms.factors(state)
        for function, operands in self._prepare:
            function(*operands)
        ticks = ticks_to_limit(block, terms.sums[-1] @ self._rows[terms.first_term :], ticks)
        logs = fill_log_uniform(self.rng, np.empty((ticks, width), np.float32)).astype(np.float64)
        uniforms = fill_uniform(self.rng, np.empty((ticks, width)))
        channels, totals = np.empty((ticks, width), np.uint8), np.empty((ticks, width))
        exposure = np.zeros((network.size, width)) if block.needs.exposure else None
        for first in range(0, ticks, batch):
            count = min(batch, ticks - first)
            some, running = slice(first, first + count), self._running[:count]
            self._uniforms[:count] = uniforms[some]
            for function, operands in self._calls[: len(self._calls) // batch * count]:
                function(*operands)
            totals[some] = running[:, -1]
            if terms.multiplies:
                channels[some] = self._passed[:count, 1:].view(np.uint8).sum(1, np.uint8)
            else:
                channels[some] = self._channels[:count]
            if exposure is not None:
                exposure -= np.einsum("kjn,kn->jn", running, logs[some] / totals[some])

        times, _ = times_of(block, logs, totals)
        stretch = Stretch(network, state, block.columns, times, channels, never_idle=True)
        state[: network.counted] += stretch.change(channels)
        if exposure is not None:
            stretch.exposure = np.diff(exposure, axis=0, prepend=0.0)
        return stretch
