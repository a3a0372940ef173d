"""One point of a sweep: carry its law through the output times, and read what is wanted from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.combined import Part, Share
from vecssa.estimators.solved.marginals import Margin, Marginal, PassageLaw
from vecssa.estimators.solved.quantities import Quantity, StateRecord, Unsolvable
from vecssa.estimators.solved.request import Group, Request
from vecssa.execution.seeds import Purpose, stream
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.master.allowance import Allowance
from vecssa.master.chain import Chain
from vecssa.master.law import Law
from vecssa.master.steps import Accrual
from vecssa.model.expression import ZERO
from vecssa.model.history import BEFORE

RANGE = 1 / 800, 1 - 1 / 800  # the shares of a law between which its bins are chosen


class Fineness(NamedTuple):
    """The probability that a law may lose, and the relative error that the rest may have."""

    tolerance: float
    precision: float


class Reading(NamedTuple):
    """A mean or a quantile, its errors from truncation and from stepping, and if known its variance and some draws."""

    value: float
    errors: tuple[float, float]
    variance: float = np.nan
    draws: Floats | None = None


@dataclass
class Readings:
    """What was read at each slot of time. Unless `is_bounded`, some errors of truncation are only estimates."""

    found: dict[tuple[Part | Share, int], Reading] = field(default_factory=dict)
    marginals: dict[tuple[tuple[int, ...], int], Marginal] = field(default_factory=dict)
    is_bounded: bool = True
    states: int = 0
    work: float = 0.0


def read_point(request: Request, point: int, fineness: Fineness, allowance: Allowance) -> Readings:
    readings = Readings()
    with np.errstate(all="ignore"):
        for index, group in enumerate(request.groups):
            rng = stream(request.seed, Purpose.PATHS, point, index)
            _Reader(request, group, point, fineness, allowance, readings, rng).read()
    readings.work = allowance.spent
    return readings


def _product(*factors: Floats) -> Floats:
    """In which 0 times anything is 0."""
    vanishes = np.logical_or.reduce([each == 0 for each in factors])
    return np.where(vanishes, 0.0, np.multiply.reduce(factors))


class _Reader:
    """Beside the probabilities, its law has a row of weights for each integral, each product of two integrals that is
    wanted, and each value that is read with a lag and is still to be used.
    """

    def __init__(
        self,
        request: Request,
        group: Group,
        point: int,
        fineness: Fineness,
        allowance: Allowance,
        readings: Readings,
        rng: np.random.Generator,
    ) -> None:
        self.request, self.group, self.fineness, self.allowance = request, group, fineness, allowance
        self.readings, self.rng, self.quantities = readings, rng, group.quantities
        ensemble = request.ensemble
        pool = [row for row, values in ensemble.varied.items() if len(values) > 1]
        self.chain = Chain(ensemble.network, group.reads, pool, group.peaks, group.memory)
        self.start = ensemble.start(point + ensemble.points * np.arange(ensemble.own_paths or 1))
        self.row_of: dict[tuple[int, ...], int] = {}
        self.accruals = list(self._accruals())
        self.lagged: dict[tuple[int, int], int] = {}  # (quantity, slot) to a row of weights
        self.spare = [len(self.row_of) + 1 + place for place in range(group.most_lagged)]
        self.accruals += [Accrual(row, 0, ZERO) for row in self.spare[-1:]]

    def _accruals(self) -> Iterator[Accrual]:
        row_of, quantities = self.row_of, self.quantities
        for index in (index for index, each in quantities.items() if each.accrues):
            row_of[index,] = len(row_of) + 1
            yield Accrual(row_of[index,], 0, quantities[index].integrand)
        for pair in dict.fromkeys(want.rows for want in self.group.wanted if isinstance(want, Part)):
            if len(pair) == 2 and all((index,) in row_of and index not in self.group.lags for index in pair):
                row_of[pair] = len(row_of) + 1
                for one, other in (pair, pair[::-1]):
                    yield Accrual(row_of[pair], row_of[one,], quantities[other].integrand)

    def _law(self, *start: Floats | float, accruals: Sequence[Accrual] = ()) -> Law:
        last = float(self.request.times[self.group.slots[-1]])
        return Law(
            self.chain,
            *(start or [self.start]),  # type: ignore[arg-type]
            tolerance=self.fineness.tolerance,
            precision=self.fineness.precision,
            horizon=last or None,
            accruals=accruals,
            allowance=self.allowance,
        )

    def read(self) -> None:
        law = self.law = self._law(accruals=self.accruals)
        self.offset = 0.0
        if self.request.settles:  # and then its clock runs on from a time after the last switch
            law.advance_to(FOR_EVER)
            law.time = self.offset = law.space.now
        for time, action, index, slot in self.group.agenda:
            law.advance_to(self.offset + time)
            if action == "remember":
                for name in self.group.memory:
                    now = self._record(law, time).row(name.removeprefix(BEFORE))[0]
                    law.assign(self.chain.row_of[name], now)
            elif action == "begin":
                law.weights[[row for key, row in self.row_of.items() if index in key]] = 0
            elif action == "carry":
                base, weight = self.quantities[index].at(self._record(law, time))
                own = _product(base, law.probability) + _product(
                    weight, law.weights[self.row_of.get((index,), 0)]
                )
                self.lagged[index, slot] = row = self.spare.pop()
                law.weights[row] = own
            else:
                self._read_slot(slot, time)
        self.readings.states = max(self.readings.states, law.most_states)

    def _record(self, law: Law, time: float) -> StateRecord:
        return StateRecord(law.states, self.chain.row_of, time)

    def _read_slot(self, slot: int, time: float) -> None:
        law, self.time, self.slot = self.law, time, slot
        record, self.lost = self._record(law, time), law.lost
        self.values = {index: each.at(record) for index, each in self.quantities.items()}
        self.probability = law.probability / law.probability.sum()
        self.readings.is_bounded &= law.is_bounded
        # Paths that go on for ever in a class that was cut off might yet stop or peak beyond its edge.
        self.is_open = not law.is_bounded and not self.request.settles
        self.drawn = self.probability.cumsum().searchsorted(self.rng.random(self.request.keep) * (1 - 1e-12))
        for want in self.group.wanted:
            if isinstance(want, Part):
                self.readings.found[want, slot] = self._mean(want)
            elif isinstance(want, Share):
                value, error = self._law_of(Margin(want.given, (want.row,))).quantile(want.q)
                self.readings.found[want, slot] = Reading(value, (error / 2, error / 2))
            else:
                self.readings.marginals[want.rows, slot] = self._marginal(want)
        self.spare += [self.lagged.pop((index, slot)) for index in self.group.lags]
        work = 60 * costs.CALL + 30 * law.space.size + 5 * self.request.keep
        self.allowance.spend(len(self.group.wanted) * work + 50 * self.request.keep)

    def _held(self, given: int | None) -> Floats:
        if given is None:
            return np.ones(self.probability.size)
        held = np.where(self.probability > 0, self.values[given][0], 0.0)
        for value in held[(held != 0) & (held != 1)][:1]:
            raise ModelError(
                f"given= must be true or false on each path, but {self.quantities[given].probe.text} was "
                f"{value:g}. Compare it with something, as in 'X > 0' or vs.Reached('X > 0')."
            )
        return held

    def _expansion(self, index: int) -> list[tuple[Floats, tuple[int, ...]]]:
        """A quantity as terms, each a value in every state times the integrals or lagged values that it names."""
        if index in self.group.lags:
            return [(np.ones(self.probability.size), (index,))]
        base, weight = self.values[index]
        return [(base, ()), *[(weight, (index,))] * self.quantities[index].accrues]

    def _weights(self, key: tuple[int, ...]) -> Floats:
        row = 0 if not key else self.lagged.get((key[0], self.slot)) or self.row_of[key]
        return self.law.weights[row] / self.law.probability.sum()

    def _mean(self, part: Part) -> Reading:
        if self.is_open:
            return Reading(0.0, (np.inf, 0.0))
        terms: list[tuple[Floats, tuple[int, ...]]] = [(self._held(part.given), ())]
        for index in part.rows:
            terms = [(_product(a, b), (*i, *j)) for a, i in terms for b, j in self._expansion(index)]
        shares = np.sum([_product(values, self._weights(key)) for values, key in terms], axis=0)
        faulty = ~np.isfinite(shares)
        lost = self.lost + self._excused(part.rows, faulty, shares)
        shares[faulty] = 0
        mean, size = float(shares.sum()), self._greatest(part, terms, shares)
        spread = np.abs(
            shares - mean * self.probability if len(terms) == 1 and not terms[0][1] else shares
        ).sum()
        errors = (
            lost * (size + abs(mean)),
            2 * self.law.relative_error * spread + 1e-15 * np.abs(shares).sum(),
        )
        if any(key for _, key in terms):
            return Reading(mean, errors)
        values = np.where(faulty | (self.probability == 0), mean, terms[0][0])
        return Reading(mean, errors, float(self.probability @ (values - mean) ** 2), values.take(self.drawn))

    def _excused(self, rows: Sequence[int], faulty: Floats, values: Floats) -> float:
        """The probability of states in which a statistic is undefined, if that may count as lost."""
        chance = float(self.probability[faulty].sum())
        quantities = [self.quantities[index] for index in rows]
        endless = self.time == FOR_EVER and any(each.accrues for each in quantities)
        if not faulty.any() or (chance <= self.fineness.tolerance and not endless):
            return chance
        text, worst = " times ".join(dict.fromkeys(repr(q.probe.text) for q in quantities)), faulty.argmax()
        if endless:
            raise SimulationError(
                f"The statistic {text} is infinite on paths that never meet its condition, whose probability is "
                f"{chance:.3g}, so it has no mean. Ask for it given=vs.Reached(...), or give a finite last time."
            )
        names = sorted(name for each in quantities for name in each.names if not name.startswith("@"))[:10]
        state = ", ".join(f"{name}={self.law.states[self.chain.row_of[name], worst]:g}" for name in names)
        raise SimulationError(
            f"The statistic {text} is {values[worst]:g} with a probability of {chance:.3g}, as where {state}, so it "
            "has no mean to estimate. Guard it, as in 'where(X > 0, Y / X, 0)', or ask for it given='X > 0'."
        )

    def _greatest(self, part: Part, terms: Sequence[tuple[Floats, tuple[int, ...]]], shares: Floats) -> float:
        """How large the part may be on the paths that were lost."""
        quantities, law = [self.quantities[index] for index in part.rows], self.law
        if not self.lost:
            return 0.0
        if len(terms) == 1 and not terms[0][1]:
            everywhere = [self.values[index][0] for index in (*part.rows, part.given) if index is not None]
            sizes = np.abs(_product(*everywhere))
            seen = float(sizes[np.isfinite(sizes)].max(initial=0.0))
            if law.is_closed:
                return seen
        else:
            likely = self.probability > 1e-3 * self.lost
            seen = 10 * float(np.abs(shares[likely] / self.probability[likely]).max(initial=0.0))
        if (bound := float(np.prod([each.greatest for each in quantities]))) < np.inf:
            return bound
        self.readings.is_bounded = False
        return 2 * seen or 1.0

    def _marginal(self, margin: Margin) -> Marginal:
        law, edges = self._law_of(margin), self.request.edges
        if isinstance(law, Marginal):
            return law
        if edges is not None:
            return law.marginal(edges)
        ends = np.array([[law.quantile(q)[0] for q in (RANGE[0], 0.5, RANGE[1])]])
        return Marginal.of(ends, np.ones(3), np.inf, 0.0)

    def _law_of(self, margin: Margin) -> Marginal | PassageLaw:
        held, quantity = self._held(margin.given), self.quantities[margin.rows[0]]
        masses = self.probability * held
        if quantity.is_clock and masses.any() and not self.is_open:
            last = self.time if self.time < FOR_EVER else np.inf
            return PassageLaw(
                self._law, lambda law: self._past(law, quantity, margin.given), masses.sum(), last
            )
        values = np.array([self.values[index][0] for index in margin.rows])
        faulty = np.isnan(values).any(axis=0) & (masses > 0)
        lost = np.inf if self.is_open else self.lost + self._excused(margin.rows, faulty, values.sum(axis=0))
        return Marginal.of(values, masses * ~faulty, lost, self.law.relative_error)

    def _past(self, law: Law, clock: Quantity, given: int | None) -> Floats:
        """Whether each state is past the clock's passage, and will meet the condition."""
        record = self._record(law, self.time)
        past = (record.value(clock.integrand)[0] == 0) & (law.probability > 0)
        if given is None:
            return past * 1.0
        if record.value(clock.probe.view.running)[0][past].any():
            raise Unsolvable(f"the law of the {clock.probe.text}, given something that may happen after it")
        return _product(past * 1.0, self.quantities[given].at(record)[0])
