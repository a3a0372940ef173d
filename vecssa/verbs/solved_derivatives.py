"""`sensitivity` by the master equation: differences of solved answers, which have no noise to outweigh the step."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.derivatives.steps import WIDER
from vecssa.estimators.solved.reading import Fineness
from vecssa.estimators.solved.refining import Answers, allowed_error
from vecssa.estimators.solved.request import Request
from vecssa.kernels.arrays import Floats
from vecssa.methods.master_equation import MasterEquation
from vecssa.results.sensitivities import SOLVED, as_part
from vecssa.results.solved import solved_dataset
from vecssa.verbs.perturbations import Perturbation
from vecssa.verbs.questions import Asked
from vecssa.verbs.quotients import Settings
from vecssa.verbs.solved_estimates import SolvedMeans, notes_of, spread
from vecssa.verbs.solver import Solver, alone

_SHORTER = 0.1  # the first step, over that of sampled differences
_MOST_SHRINKS = 12


class DerivativeSolver(Solver):
    """A derivative is extrapolated from ever shorter steps (Richardson), and its last change counts as an error."""

    first_tolerance = 1e-9

    def __init__(
        self,
        asked: Asked,
        perturbations: Sequence[Perturbation],
        settings: Settings,
        method: MasterEquation | None,
        competes: bool,
    ) -> None:
        super().__init__(asked, settings.accuracy, method, competes)
        self._perturbations = [
            each if each.step else replace(each, shortened=_SHORTER) for each in perturbations
        ]
        rows, cells, _ = asked.layout()
        self._settings, self._sizes = settings, rows | cells
        self._sides: dict[tuple[str, int, int], list[SolvedMeans]] = {}

    @cached_property
    def _centre(self) -> SolvedMeans:
        return SolvedMeans(alone(self.asked, noted=True))

    @property
    def requests(self) -> list[Request]:
        return [self._centre.request] * (1 + sum(2 if each.step else 4 for each in self._perturbations))

    def _spread(self, array: xr.DataArray) -> Floats:
        return np.array(array.variable.set_dims(self._sizes).values)

    def _solved(self, means: SolvedMeans, fineness: Fineness) -> tuple[Floats, Floats, xr.Dataset]:
        found, is_bounded = means.solve(self.solves, fineness)
        self._is_bounded &= is_bounded
        return spread(found, "value", self._sizes), spread(found, "errors", self._sizes), found

    def _quotient(self, each: Perturbation, shrinks: int, fineness: Fineness) -> tuple[Floats, Floats]:
        low, step, _ = each.interval(shrinks)
        if (key := (each.name, each.side, shrinks)) not in self._sides:
            self._sides[key] = [SolvedMeans(alone(each.asked_at(value))) for value in (low, low + step)]
        (below, one, _), (above, other, _) = (self._solved(side, fineness) for side in self._sides[key])
        return (above - below) / self._spread(step), (one + other) / self._spread(step)

    def _valid_derivative(self, each: Perturbation, scale: Floats, fineness: Fineness) -> tuple[Floats, ...]:
        """From one side, if the model is not valid on the other."""
        for side in () if each.step else (0, 1):
            with suppress(ModelError, SimulationError):
                return self._derivative(replace(each, side=side), scale, fineness)
        return self._derivative(replace(each, side=0 if each.step else -1), scale, fineness)

    def _derivative(self, each: Perturbation, scale: Floats, fineness: Fineness) -> tuple[Floats, ...]:
        """Times `scale`, with its errors, the step that it came to, and where that is one-sided."""
        row, one_sided = [self._quotient(each, 0, fineness)], self._spread(each.interval(0)[2])
        change, shrinks, ratio = np.zeros(scale.shape), 0, WIDER ** np.where(one_sided, 1, 2)
        while not each.step and shrinks < _MOST_SHRINKS:
            earlier, row = row, [self._quotient(each, shrinks := shrinks + 1, fineness)]
            for order, (value, errors) in enumerate(earlier[:3], 1):
                weight, (own, own_errors) = 1 / (ratio**order - 1), row[-1]
                row.append((own + weight * (own - value), own_errors + weight * (own_errors + errors)))
            (value, errors), change = row[-1], np.abs(row[-1][0] - earlier[-1][0])
            # Two long steps can agree by chance, unless they agree closely.
            allowed = np.minimum(allowed_error(value * scale, self.goal) / 2, 0.01 * np.abs(value * scale))
            if not (np.abs(scale) * change > np.maximum(allowed, np.abs(scale) * errors.sum(axis=0))).any():
                break
        value, errors = row[-1]
        errors = np.abs(scale) * (errors + np.array([0 * change, change]))
        return scale * value, errors, self._spread(each.interval(shrinks)[1]), one_sided

    def answers(self, fineness: Fineness) -> Answers:
        self._is_bounded, found, relative = True, [], self._settings.relative
        mean, mean_errors, centre = self._solved(self._centre, fineness)
        with np.errstate(all="ignore"):
            for each in self._perturbations:
                scale = (
                    self._spread(each.size) / np.where(mean == 0, np.nan, mean) if relative else 1 + 0 * mean
                )
                value, errors, *step = self._valid_derivative(each, scale, fineness)
                found.append((value, errors + (np.abs(value / mean) * mean_errors if relative else 0), *step))
        values, errors, steps, one_sided = map(np.array, zip(*found, strict=True))
        errors = np.nan_to_num(errors.swapaxes(0, 1), posinf=np.inf)
        return Answers(values, errors, self._is_bounded, (steps, one_sided, centre))

    def dataset(self, answers: Answers) -> xr.Dataset:
        """Its part of the result."""
        (steps, one_sided, _), dims = answers.details, ("parameter", *self._sizes)
        value, width = (xr.Variable(dims, each) for each in (answers.values, answers.half_width))
        result = solved_dataset(value, width, self._settings.long_name, self.method, {})
        result = result.assign(step=(dims, steps), one_sided=(dims, one_sided), converged=True)
        return as_part(result, [each.name for each in self._perturbations], SOLVED)

    @property
    def notes(self) -> dict[str, xr.Variable]:
        """The shares of paths that are stopped or censored, and the like."""
        assert self._best is not None
        return notes_of(self._best.details[-1])
