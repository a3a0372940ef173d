"""Uniformisation: the law after a Poisson number of ticks, on a state space that grows as the ticks reach its edge.

Every term is positive, so the result is a lower bound in each state, and small probabilities keep their digits.
It is the Taylor series of exp(rate * t) times the law, and as such it also takes rates that are polynomials in time.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.master.steps import Equation, Step
from vecssa.master.time_factors import DEGREE, Piece

_HEADROOM = 1.25  # of the rate of ticks, over that of the fastest state that matters
_FEWEST, _MOST = 64, 4096  # ticks in a step, on average
_STEADY = 24  # ticks without a new state, after which a compressed matrix repays its making


class _Tick:
    """One tick on the space as it stands. States faster than `rate` are outside, like those not yet expanded."""

    def __init__(self, equation: Equation, rate: float, piece: Piece | None, quiet: int = 0) -> None:
        from scipy.sparse import coo_array

        space = self._space = equation.space
        self.rate, self.version, self.quiet = rate, space.version, quiet
        self.totals = _totals(space.outflow, piece)
        self.outside = np.flatnonzero(self.totals > rate)
        self.gains = [(target, source, gain / rate) for target, source, gain in equation.gains()]
        self._diagonal = space.outflow * (-1 / rate)
        self._diagonal[0] += 1
        self._diagonal[:, self.outside] = 0
        columns, targets, rates = space.edges
        self._flows = coo_array((rates, (targets, columns)), (space.size, space.size * space.width))
        self._matrix: Callable[[Floats], Floats] | None = None
        self.cost = (
            14 * costs.CALL * space.width + 0.9 * rates.size + space.size * (1.5 + 6 * (space.width - 1))
        )
        space.allowance.spend(120 * costs.CALL + 3 * space.size + rates.size)

    def __call__(self, vector: Floats) -> Floats:
        """`vector` runs over (state, factor), and is 0 outside."""
        if self._matrix is not None:
            return self._matrix(vector)
        after = self._flows @ vector
        after *= 1 / self.rate
        for factor, diagonal in enumerate(self._diagonal):
            after += diagonal * vector[factor :: len(self._diagonal)]
        self.quiet += 1
        if self.quiet > _STEADY:
            self._compress()
        return after

    def _compress(self) -> None:
        from scipy.sparse import csr_array

        (columns, targets, rates), own = self._space.edges, np.arange(self._diagonal.size, dtype=np.int32)
        places = np.append(targets, own // len(self._diagonal)), np.append(columns, own)
        matrix = csr_array((np.append(rates / self.rate, self._diagonal.T), places), self._flows.shape)
        self._matrix = matrix.__matmul__
        self._space.allowance.spend(300 * costs.CALL + 15 * matrix.nnz)


def _totals(outflow: Floats, piece: Piece | None) -> Floats:
    """The greatest total rate of each state."""
    return outflow[0] if piece is None else outflow[0] + (outflow[1:] * piece.values.max(axis=1)).sum(axis=0)


def _poisson(mean: float, negligible: float) -> Floats:
    """The chance of each number of ticks, until the rest is negligible."""
    depth, mode = -math.log(max(negligible, 1e-300)), int(mean)
    counts = np.arange(1, int(mean + math.sqrt(2 * mean * depth) + depth) + 3)
    chances = np.concatenate(
        [(counts[:mode][::-1] / mean).cumprod()[::-1], [1.0], (mean / counts[mode:]).cumprod()]
    )
    return chances / chances.sum()


def _growth(outflow: Floats, piece: Piece, ticks: float, count: int) -> Floats:
    """How far each term can have grown, as late ones read the polynomials beyond the step and their range."""
    outflow = outflow[1:] * (_totals(outflow, piece) * piece.length <= 1.001 * ticks)
    some = slice(None, None, 1 + piece.values.shape[2] // 64)
    rates = outflow[:, some] if piece.values.shape[2] > 1 else outflow.max(axis=1, keepdims=True)
    beyond = (
        np.vander(np.arange(count) / ticks, DEGREE + 1, increasing=True) @ piece.coefficients[1:, :, some]
    )
    astray = np.maximum(beyond - piece.values[..., some].max(axis=1, keepdims=True), -beyond).clip(0)
    return (1 + 2 * piece.length / ticks * (astray * rates[:, None]).sum(axis=0).max(axis=1)).cumprod()


class Uniformisation:
    def __init__(self, equation: Equation) -> None:
        self._equation, self._ticks, self._least_rate = equation, 2.0 * _FEWEST, 0.0
        self._tick: _Tick | None = None

    def rate(self, probability: Floats, start: float, piece: Piece | None = None) -> float:
        """Of ticks: above that of every state that matters."""
        equation, space = self._equation, self._equation.space
        if piece is None and space.width > 1:
            piece = space.chain.factors.piece(space.states, start, 0.0)
        totals = _totals(space.outflow, piece)
        fastest = totals[(probability > equation.may_lose(0) / space.size) & (totals < np.inf)].max(
            initial=0.0
        )
        return float(max(min(_HEADROOM * fastest, totals.max()), self._least_rate))

    def pace(self, probability: Floats, start: float) -> float:
        """The counted work for each unit of time."""
        space = self._equation.space
        tick = (
            14 * costs.CALL * space.width + 0.9 * space.edges[2].size + space.size * (6 * space.width - 4.5)
        )
        return 1.4 * self.rate(probability, start) * tick * (1 + len(self._equation.accruals))

    def step(self, weights: Floats, start: float, longest: float) -> Step:
        equation, space = self._equation, self._equation.space
        while True:
            weights, piece, misfit = equation.padded(weights), None, 0.0
            rate = self.rate(weights[0], start)
            length = longest if rate * longest <= 1.5 * self._ticks else self._ticks / rate
            while space.width > 1:
                smooth, misfit = equation.smooth(weights[0], start, length)
                piece = space.chain.factors.piece(space.states, start, length := smooth.length)
                # With few ticks, the series would read the polynomials far beyond the step.
                rate = max(self.rate(weights[0], start, piece), 3 * DEGREE / length)
                if rate * length <= 3 * self._ticks:
                    break
                length = max(self._ticks / rate, length / 4)
            if step := self._series(weights, start, length, max(rate, 0.01 / length), piece):
                self._least_rate = 0.0
                return step._replace(relative_error=misfit + 4e-16 * (rate * length + 10))

    def _series(
        self, weights: Floats, start: float, length: float, rate: float, piece: Piece | None
    ) -> Step | None:
        """None if its ticks prove too slow."""
        equation, space, tick = self._equation, self._equation.space, self._tick
        allowed = equation.may_lose(length)
        negligible = allowed * (1e-3 if equation.accruals else 0.1)
        chances = _poisson(rate * length, negligible * (1e-6 if piece else 0.1))
        growth = _growth(space.outflow, piece, rate * length, chances.size) if piece else 1.0
        rests = (chances * growth)[::-1].cumsum()[::-1]
        if not (rests[0] < 100 and rests[-1] < negligible):
            self._least_rate = 2 * rate
            return None
        # What is lost at a tick counts by the chance that the step has that many.
        chances, tails = chances[rests >= negligible], rests / growth
        if piece or tick is None or (tick.version, tick.rate) != (space.version, rate):
            tick = _Tick(equation, rate, piece, _STEADY * (space.size < 4096 and chances.size > _STEADY))
        vectors, total, version = list(weights.copy()), np.zeros(weights.shape), space.version
        past = np.zeros((len(weights), DEGREE + 1, space.size * bool(piece)))
        scales = _ring_scales(chances.size if piece else 0, rate * length)
        lost, each = negligible + 1e-3 * allowed, allowed / chances.size
        for count, (chance, tail) in enumerate(zip(chances.tolist(), tails.tolist(), strict=False)):
            if tick.outside.size:
                leak = vectors[0].take(tick.outside)
                if (leaked := np.add.reduce(np.abs(leak) if piece else leak)) * tail > each:
                    if not self._grow(tick, np.abs(leak) * (tail / each), start, count):
                        return None
                    if piece and space.chain.factors.by_state:
                        piece = space.chain.factors.piece(space.states, start, length)
                    tick, total = _Tick(equation, rate, piece), equation.padded(total)
                    vectors, past = (
                        list(map(equation.padded, vectors)),
                        equation.padded(past) if piece else past,
                    )
                    leaked = np.abs(vectors[0].take(tick.outside)).sum()
                lost += leaked * tail
                for vector in vectors:
                    vector[tick.outside] = 0
            if chance * chances.size > 1e-3 * allowed:
                for row, vector in zip(total, vectors, strict=True):
                    row += chance * vector
            inputs = vectors if piece is None else _times_factors(past, vectors, piece, count, scales[count])
            after = list(map(tick, inputs))
            for target, source, gain in tick.gains:
                after[target] += gain * vectors[source]
            vectors = after
            if not count % 16:
                space.allowance.spend(16 * tick.cost * len(vectors))
        self._tick = tick
        self._ticks = min(2 * self._ticks, _MOST if space.version == version else 4 * _FEWEST)
        return Step(length, total, float(lost), 0.0)

    def _grow(self, tick: _Tick, excess: Floats, start: float, count: int) -> bool:
        """Expand the states outside that have more than their share of the loss. False if some are too fast."""
        space = self._equation.space
        known = space.expanded.take(tick.outside)
        if excess[known].sum() > 0.5:
            fast = tick.outside[known & (excess * np.count_nonzero(known) > 0.1)]
            if (fastest := tick.totals.take(fast).max()) == np.inf:
                space.chain.fail(space.states[:, fast], start)
            self._least_rate, self._ticks = _HEADROOM * fastest, max(count, _FEWEST)
            return False
        weights = excess * (10 * excess.size)
        seeds = ~known & (weights >= 1)
        space.explore(tick.outside[seeds], weights[seeds], 0)
        return True


def _ring_scales(count: int, ticks: float) -> Floats:
    """Over (term, place in the ring, power): what takes an earlier term times a power of time into this term."""
    terms, powers = np.arange(count)[:, None], np.arange(DEGREE + 1)
    scales = np.where(powers, np.maximum(terms + 1 - powers, 0) / ticks, 1.0).cumprod(axis=1)
    return scales[:, None] * (((terms - powers) % (DEGREE + 1))[:, None] == powers[:, None])


def _times_factors(
    past: Floats, vectors: list[Floats], piece: Piece, count: int, scales: Floats
) -> list[Floats]:
    """This term of the product of each factor's series and the law's, over (state, factor).

    `past` is a ring of the last terms, over (row, term, state).
    """
    past[:, count % (DEGREE + 1)] = vectors
    if piece.coefficients.shape[2] == 1:
        return [(each.T @ (scales @ piece.coefficients[..., 0].T)).ravel() for each in past]
    return [np.einsum("fks,ks->sf", piece.coefficients, scales.T @ each).ravel() for each in past]
