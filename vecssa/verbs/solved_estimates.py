"""`estimate` by the master equation."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.planning.budget import sample_sides
from vecssa.estimators.samplers import Sampler, Term
from vecssa.estimators.solved.reading import Fineness
from vecssa.estimators.solved.refining import Answers, Solves, combinations
from vecssa.estimators.solved.request import Request, Wanted
from vecssa.execution.seeds import Purpose
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.step_limit import TooManySteps
from vecssa.methods.direct import Direct
from vecssa.methods.master_equation import MasterEquation
from vecssa.results.answers import note_variables
from vecssa.results.estimates import samples_to_keep
from vecssa.results.solved import solved_dataset, with_sides
from vecssa.verbs.composing import composed
from vecssa.verbs.questions import Asked
from vecssa.verbs.solver import Solver, alone

_FEW_PATHS, _FEW_STEPS = 200, 4000  # for samples that the solved law does not hold
_FOR_SAMPLES = 0.03 * plan_costs.SECOND


class SolvedMeans:
    """The answers and notes of a question that has no baseline, with `keep` draws of each answer."""

    def __init__(self, asked: Asked, keep: int = 0) -> None:
        self.asked, (question, self._formulas) = asked, composed(asked)
        wanted: list[Wanted] = [*self._formulas.parts, *self._formulas.quantiles]
        self.request = Request(
            asked.ensemble, asked.readings, question.probes, wanted, asked.is_long_run, asked.call.seed, keep
        )

    def solve(self, solves: Solves, fineness: Fineness) -> tuple[xr.Dataset, bool]:
        """A Dataset without labels, and whether its errors are bounds."""
        readings = solves.read(self.request, fineness)
        found = combinations(self._formulas, self.request, readings)
        (rows, cells, _), count = self.asked.layout(), self._formulas.wanted
        dims, shape = [*rows, *cells], (*rows.values(), *cells.values())
        notes = [(note.name, note.answer) for note in self.asked.notes]
        variables = {
            "value": (dims, found.values[:count].reshape(shape)),
            "errors": (["@error", *dims], found.errors[:, :count].reshape(2, *shape)),
            "variance": (dims, found.variances[:count].reshape(shape)),
            "draws": ([*dims, "path"], found.draws.reshape(*shape, self.request.keep)),
            **note_variables(notes, found.values[count:].reshape(-1, *cells.values()), rows, cells),
        }
        return xr.Dataset(variables), all(each.is_bounded for each in readings)


def spread(found: xr.Dataset, name: str, sizes: Mapping[str, int]) -> Floats:
    """A variable of `SolvedMeans` over all of these dimensions, with its own first or last one in place."""
    own = found[name].variable
    first, last = ({dim: own.sizes[dim]} if dim in own.dims else {} for dim in ("@error", "path"))
    return np.array(own.set_dims({**first, **sizes, **last}).values)


def notes_of(found: xr.Dataset) -> dict[str, xr.Variable]:
    return {
        str(n): each.variable
        for n, each in found.items()
        if n not in ("value", "errors", "variance", "draws")
    }


class EstimateSolver(Solver):
    """A baseline is solved apart, and its draws are independent of the scenario's."""

    def __init__(
        self,
        asked: Asked,
        accuracy: Accuracy,
        method: MasterEquation | None,
        competes: bool,
        keep: int,
        long_name: str,
    ) -> None:
        super().__init__(asked, accuracy, method, competes)
        self._keep, self._long_name = min(keep, *(accuracy.paths or [keep])), long_name

    @cached_property
    def _sides(self) -> list[SolvedMeans]:
        asked, rows, cells = self.asked, *self.asked.layout()[:2]
        keep = samples_to_keep(self._keep, int(np.prod([*rows.values(), *cells.values()])))
        sides = [SolvedMeans(alone(asked), keep)]
        if asked.baseline is not None:
            sides.append(SolvedMeans(alone(asked, call=asked.baseline), keep))
            sides[1].request.seed += 1
        return sides

    @property
    def requests(self) -> list[Request]:
        return [side.request for side in self._sides]

    def answers(self, fineness: Fineness) -> Answers:
        found, bounded = zip(*(side.solve(self.solves, fineness) for side in self._sides), strict=True)
        errors = np.sum([spread(each, "errors", self._sizes) for each in found], axis=0)
        return Answers(self._difference(found, "value"), errors, all(bounded), found)

    @property
    def _sizes(self) -> dict[str, int]:
        rows, cells, _ = self.asked.layout()
        return rows | cells

    def _difference(self, found: Any, name: str) -> Floats:
        first, *second = (spread(each, name, self._sizes) for each in found)
        return first - second[0] if second else first

    def dataset(self, answers: Answers) -> xr.Dataset:
        asked, found, dims = self.asked, answers.details, tuple(self._sizes)
        variance = np.sum([spread(each, "variance", self._sizes) for each in found], axis=0)
        draws = self._completed(self._difference(found, "draws"))
        estimate, half_width = (xr.Variable(dims, each) for each in (answers.values, answers.half_width))
        result = solved_dataset(
            estimate, half_width, self._long_name, self.method, asked.ensemble.sweep, variance, draws
        )
        notes = notes_of(found[0])
        if len(found) > 1:
            base = spread(found[1], "value", self._sizes)
            notes["baseline_estimate"] = xr.Variable(dims, base, {"long_name": "estimate for the baseline"})
            if "censored" in notes:
                both = np.maximum(*(spread(each, "censored", self._sizes) for each in found))
                notes["censored"] = xr.Variable(dims, both, notes["censored"].attrs)
        return with_sides(result.assign(notes).assign_coords(asked.layout()[2]))

    def _completed(self, draws: Floats) -> Floats:
        """The solver has only the moments of a time or an integral, so its draws are from a few exact paths."""
        asked, missing = self.asked, np.asarray(np.isnan(draws).all(axis=-1))
        if not (draws.size and missing.any()) or asked.is_composite or asked.is_long_run:
            return draws
        sampler, keep = Sampler([Term(asked.question(), Direct())]), draws.shape[-1]
        with suppress(TooManySteps, SimulationError):
            paths = max(16, min(keep, _FEW_PATHS // asked.ensemble.points))
            (samples,) = sample_sides(sampler, asked.call.seed, (Purpose.PATHS, 0), paths, _FEW_STEPS)
            if (more := min(keep, int(paths * _FOR_SAMPLES / samples.work))) > paths:
                (samples,) = sample_sides(sampler, asked.call.seed, (Purpose.PATHS, 1), more, np.inf)
            values = samples.plain[: missing.size, :keep].reshape(*missing.shape, -1)
            draws[..., : values.shape[-1]] = np.where(
                missing[..., None], values, draws[..., : values.shape[-1]]
            )
        return draws
