"""What statistics need to see of a block, gathered so that each thing is watched once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.network.kinetics import RUNNING
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.reach import upstream
from vecssa.kernels.observe.extremes import Extremes
from vecssa.kernels.observe.observers import FirstTimes, Integrals, Observer, Observers, States
from vecssa.kernels.observe.patience import Patience
from vecssa.model.expression import TIME, Expression, Number, names_in
from vecssa.model.history import BEFORE, looks_back


class Want(NamedTuple):
    """Something about a formula of the state that a statistic reads at `times`."""

    kind: Literal["value", "integral", "passage", "maximum", "time of maximum"]
    formula: Expression
    times: Floats


def rows_read(network: Network, formula: Expression) -> list[int]:
    names = {name.removeprefix(BEFORE) for name in names_in(formula)} - {TIME.name}
    return sorted(network.row_of[name] for name in names)


def _before(times: Floats) -> Floats:
    return np.append(0.0, times[:-1])


class Watchlist:
    """The `wants` of a question's statistics, merged. With `abandons`, a path ends once it has made every passage."""

    def __init__(self, network: Network, wants: Sequence[Want], abandons: bool = False) -> None:
        self.network, self.abandons = network, abandons

        def formulas(*kinds: str) -> list[Expression]:
            return list(dict.fromkeys(want.formula for want in wants if want.kind in kinds))

        def times(*kinds: str) -> Floats:
            grids = {(id(w.times), looks_back(w.formula)): w.times for w in wants if w.kind in kinds}
            earlier = [_before(grid) for (_, back), grid in grids.items() if back]
            return np.unique(np.concatenate([[], *grids.values(), *earlier]))

        rows = sorted({row for formula in formulas("value") for row in rows_read(network, formula)})
        self.rows = {row: place for place, row in enumerate(rows)}
        self.integrands = {formula: place for place, formula in enumerate(formulas("integral"))}
        self.integrals = Program(list(self.integrands), network.row_of) if self.integrands else None
        self.passages = {formula: Program([formula], network.row_of) for formula in formulas("passage")}
        self.maxima = dict.fromkeys(formulas("maximum"), False) | dict.fromkeys(
            formulas("time of maximum"), True
        )
        self.state_times, self.integral_times = times("value"), times("integral")
        self.maximum_times = times("maximum", "time of maximum")
        programs = [*self.passages.values(), *(Program([f], network.row_of) for f in self.maxima)]
        programs += [] if self.integrals is None else [self.integrals]
        self.tick_work = sum(2.0 + 1.5 * len(program.rows) + 0.3 * len(program) for program in programs)


def patience(network: Network, width: int) -> list[Observer]:
    """An observer that keeps paths without a last time from running for ever, if these have none."""
    if not network.endless:
        return []
    rows = [row for name, row in network.row_of.items() if name.startswith(RUNNING.name)]
    awaited = "the condition that stops paths" if rows else "a state in which nothing can fire"
    return [Patience(upstream(network, rows or range(network.counted)), width, awaited)]


class Record(Observers):
    """Watches a block for a `Watchlist`. Each reading is over (time, lane), for the first `lanes` columns."""

    def __init__(self, watchlist: Watchlist, width: int, points: int) -> None:
        self.lanes, self.points, self._list, network = width, points, watchlist, watchlist.network
        self._states = States(list(watchlist.rows), watchlist.state_times, width)
        program = watchlist.integrals
        self._integrals = None if program is None else Integrals(program, watchlist.integral_times, width)
        self._passages = {formula: FirstTimes(test, width) for formula, test in watchlist.passages.items()}
        self._maxima = {
            formula: Extremes(formula, network, watchlist.maximum_times, width, timed)
            for formula, timed in watchlist.maxima.items()
        }
        own = [self._states if watchlist.rows else None, self._integrals, *patience(network, width)]
        super().__init__([*filter(None, own), *self._passages.values(), *self._maxima.values()])

    def abandoned(self) -> Mask | None:
        if self._list.abandons:
            return np.all([passage.values < np.inf for passage in self._passages.values()], axis=0)
        return super().abandoned()

    def _at(self, values: Floats, grid: Floats, times: Floats) -> Floats:
        whole = grid.size == times.size and bool((grid == times).all())
        return (values if whole else values[grid.searchsorted(times)])[:, : self.lanes]

    def row(self, name: str, times: Floats) -> Floats:
        if name.startswith(BEFORE):
            name, times = name.removeprefix(BEFORE), _before(times)
        if name == TIME.name:
            return times[:, None]
        place = self._list.rows[self._list.network.row_of[name]]
        return self._at(self._states.values[place], self._list.state_times, times)

    def value(self, formula: Expression, times: Floats) -> Floats:
        known = {} if isinstance(formula, Number) else {n: self.row(n, times) for n in names_in(formula)}
        return np.broadcast_to(evaluate_large(formula, known), (times.size, self.lanes))

    def integral(self, formula: Expression, times: Floats) -> Floats:
        assert self._integrals is not None
        return self._at(
            self._integrals.values[self._list.integrands[formula]], self._list.integral_times, times
        )

    def passage(self, condition: Expression) -> Floats:
        """When it first held in each lane, or infinity."""
        return self._passages[condition].values[: self.lanes]

    def maximum(self, formula: Expression, times: Floats) -> tuple[Floats, Floats]:
        """Its value, and when that was first reached."""
        best, when = (self._at(a, self._list.maximum_times, times) for a in self._maxima[formula].readings())
        return best, when
