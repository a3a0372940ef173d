"""`distribution` by the master equation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.binning import Binned, JointlyBinned
from vecssa.estimators.solved.marginals import Margin, Marginal
from vecssa.estimators.solved.quantities import Unsolvable
from vecssa.estimators.solved.reading import RANGE, Fineness, Readings
from vecssa.estimators.solved.refining import Answers, combinations
from vecssa.estimators.solved.request import Request, Wanted
from vecssa.kernels.arrays import Floats
from vecssa.methods.master_equation import MasterEquation
from vecssa.results.answers import note_variables
from vecssa.results.solved import solved_dataset, with_sides
from vecssa.verbs.composing import Composer
from vecssa.verbs.questions import Asked
from vecssa.verbs.solver import Solver, alone

# From typical values of each statistic, and whether all are whole numbers, to the question that has the bins.
Binning = Callable[[Sequence[Floats], bool], Binned | JointlyBinned]
_TYPICAL = 400


class DistributionSolver(Solver):
    """Its answers are the rows that the binned question reports. `finish` makes the verb's result from those."""

    def __init__(
        self,
        asked: Asked,
        accuracy: Accuracy,
        method: MasterEquation | None,
        competes: bool,
        is_joint: bool,
        edges: Floats | None,
        binning: Binning,
        finish: Callable[[xr.Dataset, Binned | JointlyBinned], xr.Dataset],
    ) -> None:
        super().__init__(asked, accuracy, method, competes)
        self._is_joint, self._edges, self._binning, self._finish = is_joint, edges, binning, finish
        self._binned: Binned | JointlyBinned | None = None

    @cached_property
    def requests(self) -> list[Request]:
        asked = alone(self.asked)
        composer = Composer(asked)
        rows = [composer.row(each, asked.probe(each, views[0])) for each, views in asked.rows]
        given, formulas = composer.given(asked.sides[0]), composer.formulas
        self._margins = [Margin(given, own) for own in ([tuple(rows)] if self._is_joint else zip(rows))]
        for note in asked.notes:
            formulas.answers.append(
                composer.answer(note.statistic, note.view) if note.conditional else formulas.chance(given)
            )
        self._notes = formulas
        wanted: list[Wanted] = [*dict.fromkeys(self._margins), *formulas.parts]
        arguments = (
            asked.ensemble,
            asked.readings,
            composer.probes,
            wanted,
            asked.is_long_run,
            asked.call.seed,
        )
        return [Request(*arguments, edges=self._edges)]

    @property
    def _has_clock(self) -> bool:
        groups = self.requests[0].groups
        return any(each.is_clock for group in groups for each in group.quantities.values())

    def _marginals(self, readings: list[Readings]) -> list[Marginal]:
        """Over (statistic, point, time)."""
        slots = range(self.requests[0].times.size)
        return [
            each.marginals[margin.rows, slot]
            for margin in self._margins
            for each in readings
            for slot in slots
        ]

    def answers(self, fineness: Fineness) -> Answers:
        (request,) = self.requests
        readings = self.solves.read(request, fineness)
        marginals = self._marginals(readings)
        if self._binned is None:
            whole = not self._has_clock and all((m.values == np.rint(m.values)).all() for m in marginals)
            typical = [np.array([_typical(m, row) for m in marginals]) for row in range(1 + self._is_joint)]
            binned = self._binning(typical, whole)
            if self._has_clock and isinstance(binned, Binned) and binned.moments:
                raise Unsolvable("the moments of a passage time on its bins")
            # While the condition has yet to be found, there is nothing to choose bins from.
            self._binned = binned if not any(np.isnan(each).all() for each in typical) else None
            if self._has_clock and request.edges is None and isinstance(binned, Binned) and self._binned:
                request.edges = binned.edges
                return self.answers(fineness)
        else:
            binned = self._binned
        values = np.stack([_rows(each, binned) for each in marginals], axis=1)
        lost, relative = (
            np.array([getattr(each, name) for each in marginals]) for name in ("lost", "relative")
        )
        varies = binned.reported_units()[: values.size].reshape(values.shape) > 0
        errors = np.array([np.where(varies | np.isnan(values), lost, 0.0), relative * np.nan_to_num(values)])
        return Answers(values, errors, all(each.is_bounded for each in readings), (readings, binned))

    def dataset(self, answers: Answers) -> xr.Dataset:
        asked, (readings, binned), (request,) = self.asked, answers.details, self.requests
        rows, cells, coords = asked.layout()
        sizes = {"bin": len(answers.values), **({} if self._is_joint else rows), **cells}
        value, width = (
            xr.Variable(tuple(sizes), v.reshape(tuple(sizes.values())))
            for v in (answers.values, answers.half_width)
        )
        by_row = solved_dataset(value, width, "probability", self.method, asked.ensemble.sweep)
        by_row["level_variance"].values = by_row["level_plain_variance"].values = (
            value * (1 - value)
        ).values[None]
        if asked.notes:
            notes = combinations(self._notes, request, readings).values.reshape(-1, *cells.values())
            by_row = by_row.assign(
                note_variables([(n.name, n.answer) for n in asked.notes], notes, rows, cells)
            )
        result = self._finish(with_sides(by_row.assign_coords(coords)), binned)
        if isinstance(binned, Binned):  # differences of the CDF would lose the digits of the upper tail
            result["probability"].values = (
                result["raw_probability"].transpose(*result["probability"].dims).values
            )
            above = [
                each.masses[each.values[0] >= binned.edges[-1]].sum() + 0 * each.masses[0]
                for each in self._marginals(readings)
            ]
            result["above"].values = np.reshape(above, result["above"].shape)
        return result


def _typical(marginal: Marginal, row: int) -> Floats:
    """The values that a few hundred paths would have shown, or NaN where the condition never holds."""
    own = Marginal.of(marginal.values[row, None], np.nan_to_num(marginal.masses), 0.0, 0.0)
    places = own.masses.cumsum().searchsorted(np.linspace(*RANGE, _TYPICAL))
    return own.values[0].take(places, mode="clip") + 0 * own.masses[0]


def _rows(marginal: Marginal, binned: Binned | JointlyBinned) -> Floats:
    """The chance of lying below each edge, the moments, and that of each bin; or of each cell and of none."""
    values, masses = marginal.values, marginal.masses
    if isinstance(binned, JointlyBinned):
        first, second = (
            edges.searchsorted(v, "right") - 1 for edges, v in zip(binned.edges, values, strict=True)
        )
        (high, wide), count = binned.bins, math.prod(binned.bins)
        inside = (first >= 0) & (first < high) & (second >= 0) & (second < wide)
        return np.bincount(np.where(inside, first * wide + second, count), masses, count + 1) + 0 * masses[0]
    edges = binned.edges
    bins = np.bincount(edges.searchsorted(values[0], "right"), masses, edges.size + 1) + 0 * masses[0]
    moments = binned.polynomials(values[0]) @ masses if binned.moments else np.empty(0)
    return np.concatenate([bins.cumsum()[:-1].clip(max=1), moments, bins[1:-1]])
