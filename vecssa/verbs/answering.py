"""What the estimating verbs do alike: check a method against what is asked, solve it, and label the answers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from vecssa.couplings.base import Coupling
from vecssa.errors import ModelError, warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.centring import CombinedSolution, run_pilot
from vecssa.estimators.combined import Combined, Formulas
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.estimators.solving import Solution
from vecssa.estimators.splitting.run import check_splitting
from vecssa.estimators.statistics import text_of
from vecssa.methods.base import Method
from vecssa.results.answers import ROW, every_row, first_rows, for_resuming, note_variables, stored_centre
from vecssa.results.estimates import SAMPLES, restore, samples_to_keep, solution_attrs, solution_dataset
from vecssa.verbs.call import check_reduced
from vecssa.verbs.questions import Asked


def suiting(
    asked: Asked, ladder: Multilevel | None, controls: bool | None, coupling: Coupling | None = None
) -> Asked:
    """What is asked, if the ladder can run it, or else that without stopping at passages, which only saves work.

    A `coupling` is to join the ladder's one method to itself.
    """

    def checked(asked: Asked) -> Asked:
        if ladder:
            check_reduced(ladder.levels, asked.ensemble, asked.everything)
            ladder.checked(asked.ensemble.network)
            if coupling:
                coupling.check(ladder.levels[0], ladder.levels[0], asked.ensemble.network)
        return asked

    if not asked.stops_at_passages or asked.call.endless:
        return checked(asked)
    # In space such a path is dropped, and so would have no control.
    if not (asked.ensemble.space and (controls or (ladder and ladder.control_variates))):
        with suppress(ModelError):
            return checked(asked)
    return checked(replace(asked, stops_early=False))


@dataclass
class Answering:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished.

    `question` reports a row for each answer and then for each of the notes, or else the means that `formulas` use.
    `rows` gives the dimensions of the answers.
    """

    asked: Asked
    question: Question
    formulas: Formulas | None
    rows: Mapping[str, int]
    accuracy: Accuracy
    keep: int = 0

    def __post_init__(self) -> None:
        call, question = self.asked.call, self.question
        settings = self.accuracy, call.seed, call.runner, samples_to_keep(self.keep, question.outputs)
        self._job = (
            CombinedSolution(question, self.formulas, *settings)
            if self.formulas
            else Solution(question, *settings)
        )
        self._cells, self._coords = self.asked.layout()[1:]

    @property
    def solution(self) -> Solution:
        return self._job.solution if isinstance(self._job, CombinedSolution) else self._job

    def solve(
        self, ladder: Multilevel | None, controls: bool | None, resume: xr.Dataset | None = None
    ) -> None:
        """Call inside the runner's context."""
        ladder = ladder and ladder.checked(self.question.ensemble.network)
        controls = False if self.question.abandons else controls
        check_splitting(self.question, ladder, controls, bool(self.formulas))
        if resume is None:
            self._job.solve(ladder, controls)
        elif "resume_levels" not in resume:
            self._job.solve(ladder, controls, partial(restore, resume, [*self.rows, *self._cells]))
        else:
            fill = partial(restore, every_row(resume, self.rows), [ROW, *self._cells])
            if isinstance(self._job, Solution):
                self._job.solve(ladder, controls, fill)
            else:
                self._job.solve(
                    ladder, controls, fill, stored_centre(resume, [*self._cells], self.question.shape[1:])
                )

    def dataset(self, long_name: str, resumable: bool = False) -> xr.Dataset:
        solution, asked, cells = self.solution, self.asked, self._cells
        if not self.formulas and not asked.notes:
            return self._noted(
                solution_dataset(solution, {**self.rows, **cells}, self._coords, long_name, None)
            )
        sizes = {ROW: solution.run.driver.units.size // self.question.cells, **cells}
        coords = {name: coord for name, coord in self._coords.items() if name not in self.rows}
        by_row = solution_dataset(solution, sizes, coords, long_name, None)
        count = math.prod(self.rows.values())
        result, values = first_rows(by_row, self.rows).assign_coords(self._coords), by_row["estimate"].values
        if isinstance(self._job, CombinedSolution):
            found = self._job.combination(solution)
            values, widths = (each.reshape(-1, *cells.values()) for each in (found.value, found.half_width))
            errors = {
                "estimate": values,
                "half_width": widths,
                "standard_error": widths / self.accuracy.score,
            }
            for name, array in errors.items():
                result[name] = result[name].copy(data=array[:count].reshape(result[name].shape))
            for name in SAMPLES:
                result[name].attrs["long_name"] += ", of the answer made linear"
        notes = [(note.name, note.answer) for note in asked.notes]
        result = result.assign(note_variables(notes, values[count:], asked.layout()[0], cells))
        if resumable:
            centre = solution.question.centre if isinstance(solution.question, Combined) else {}
            result = result.merge(for_resuming(by_row, count, centre))
        return self._noted(result)

    def _noted(self, result: xr.Dataset) -> xr.Dataset:
        asked = self.asked
        if asked.is_long_run:
            result["burn_in"] = (), asked.burn_in, {"long_name": "time that each path ran before it was read"}
        stopped = result.get("stopped") if asked.call.endless else None
        if stopped is not None and not stopped.isel(time=-1, missing_dims="ignore").all():
            warn(f"until={asked.call.until!r} was never met: every path came to rest, and was read then.")
        return result

    def attrs(self) -> dict[str, Any]:
        attrs = solution_attrs(self.asked.call.verb, self.solution, self.solution.question)
        return with_question(attrs, self.asked)


def shares_of_paths(asked: Asked, method: Method) -> dict[str, Any]:
    """The shares of paths that were stopped or censored, from a few of their own. Call inside the runner's context."""
    asked = replace(asked, noted=True)
    if not asked.notes:
        return {}
    question = asked.of_probes([asked.probe(note.statistic, note.view) for note in asked.notes])
    pilot = run_pilot(question, {None}, Multilevel([method]), asked.call.seed, asked.call.runner)
    rows, cells, _ = asked.layout()
    values = pilot.rows.mean(axis=-1).reshape(-1, *cells.values())
    return note_variables([(note.name, note.answer) for note in asked.notes], values, rows, cells)


def with_question(attrs: Mapping[str, Any], asked: Asked) -> dict[str, Any]:
    """A result's attributes, with all that was asked beside the statistic."""
    ensemble, found = asked.sides[0].own, dict(attrs)
    found |= asked.call.attrs(ensemble, statistic="; ".join(dict.fromkeys(map(text_of, asked.statistics))))
    if asked.given is not None:
        found["given"] = text_of(asked.given)
    if pool := asked.ensemble.own_paths:
        note = (
            f"This is for the pool of {pool:,} per-path values that was given. The interval leaves out their own "
            "sampling error, if they stand for a larger population."
        )
        found["diagnostics"] = f"{found.get('diagnostics', '')} {note}".strip()
    return found
