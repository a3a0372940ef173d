"""Solving again and again, on more states and in finer steps, until the error meets the accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.combined import Formulas, Part, Share
from vecssa.estimators.solved.reading import Fineness, Readings, read_point
from vecssa.estimators.solved.request import Request
from vecssa.execution.runner import Runner, Task
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Mask
from vecssa.master.allowance import Allowance, TooLarge
from vecssa.methods.master_equation import FINEST
from vecssa.model.expression import evaluate

DIGITS = 1e-6  # the relative error that is aimed at unasked, while that is cheap
NOTHING = 1e-100  # an answer of 0 within this is taken to be 0
_PRECISEST = 1e-13
_POLISH = 0.25 * plan_costs.SECOND
_SEARCH = 2 * plan_costs.SECOND  # for an answer that has shown no sign of being other than 0


class OutOfTime(Exception):
    """The call was stopped during a solve."""


@dataclass(frozen=True)
class Answers:
    """`errors` has those from truncation and from stepping, each shaped as `values`. `details` are the verb's own."""

    values: Floats
    errors: Floats
    is_bounded: bool
    details: Any = None

    @property
    def half_width(self) -> Floats:
        return self.errors.sum(axis=0)


@dataclass
class Solves:
    """Solves requests on a runner, and keeps count of the work and the states, within the limits of `allowance`."""

    runner: Runner
    allowance: Allowance = field(default_factory=Allowance)
    states: int = 0

    def read(self, request: Request, fineness: Fineness) -> list[Readings]:
        """Of each point. The first goes alone, so that a sweep that is too large is given up after that one."""
        points, whole, found = request.ensemble.points, self.allowance, list[Readings]()
        for some in (range(1), range(1, points)):
            share = min(1.0, 2 / (points - len(found) or 1))
            own = Allowance((whole.work - whole.spent) * share, whole.states, whole.trial * share, whole.lead)
            tasks = [Task(_attempt, (request, point, fineness, replace(own))) for point in some]
            for outcome, work in self.runner.map(tasks, points - some.stop) if tasks else ():
                whole.spent += work
                if isinstance(outcome, TooLarge):
                    raise outcome
                found.append(outcome)
                self.states = max(self.states, outcome.states)
                whole.foresee((points - len(found)) * float(np.mean([each.work for each in found])) / 2)
        if len(found) < points:
            raise OutOfTime
        return found


def _attempt(request: Request, point: int, fineness: Fineness, own: Allowance) -> tuple[Any, float]:
    try:
        return read_point(request, point, fineness, own), own.spent
    except TooLarge as error:
        return error, own.spent


@dataclass(frozen=True)
class Combinations:
    """Over (answer, point, time): each answer, its errors, and if known its variance and draws along a last axis."""

    values: Floats
    errors: Floats
    variances: Floats
    draws: Floats


def combinations(formulas: Formulas, request: Request, readings: list[Readings]) -> Combinations:
    """The draws of an answer that is not one mean are those of its formula made linear."""
    slots, blank = range(request.times.size), np.full(request.keep, np.nan)
    names: dict[str, Part | Share] = {name: part for part, name in formulas.parts.items()}
    names |= {name: share for share, name in formulas.quantiles.items()}
    found = {
        name: [[each.found[want, slot] for slot in slots] for each in readings]
        for name, want in names.items()
    }

    def gathered(name: str, field: str) -> Floats:
        rows = [[getattr(reading, field) for reading in point] for point in found[name]]
        return np.array([[blank if each is None else each for each in row] for row in rows])

    means = {name: gathered(name, "value") for name in names}
    values = {**formulas.constants, **means} | {
        f"shift {row}": np.zeros(()) for row in range(len(request.probes))
    }
    zeros, answers = np.zeros((len(readings), len(slots))), []
    with np.errstate(all="ignore"):
        for index, answer in enumerate(formulas.answers):
            value, slopes = evaluate(answer, values) + zeros, formulas.slopes(answer, values)
            errors, variance = np.zeros((*zeros.shape, 2)), zeros + np.nan
            draws = np.repeat(value[..., None], request.keep * (index < formulas.wanted), axis=-1)
            for name, slope in slopes.items():
                own = gathered(name, "errors")
                errors += np.where(own > 0, np.nan_to_num(np.abs(slope), nan=np.inf)[..., None] * own, 0.0)
                if len(slopes) == 1 and (slope == 1).all() and np.array_equal(value, means[name]):
                    variance, draws = (
                        gathered(name, "variance"),
                        gathered(name, "draws")[..., : draws.shape[-1]],
                    )
                elif draws.size:
                    draws += slope[..., None] * (gathered(name, "draws") - means[name][..., None])
            answers.append((value, np.moveaxis(errors, -1, 0), variance, draws))
    every, errors, variances, draws = zip(*answers, strict=True)
    return Combinations(
        np.array(every), np.stack(errors, axis=1), np.array(variances), np.array(draws[: formulas.wanted])
    )


def allowed_error(values: Floats, accuracy: Accuracy | None) -> Floats:
    """Without an accuracy, that of `DIGITS`."""
    sizes = np.abs(np.nan_to_num(values))
    if accuracy is None:
        return DIGITS * sizes
    return np.maximum(accuracy.rmse or accuracy.atol or 0.0, (accuracy.rtol or 0.0) * sizes)


def unmet(answers: Answers, accuracy: Accuracy | None) -> Mask:
    return ~(
        answers.half_width
        <= np.maximum(allowed_error(answers.values, accuracy), NOTHING * (answers.values == 0))
    )


def refined(
    solve: Callable[[Fineness], Answers], tolerance: float, accuracy: Accuracy | None, allowance: Allowance
) -> Iterator[tuple[Answers, bool]]:
    """Ever better answers, and whether each will do. It ends when no more can be gained.

    Where the truncation has no bound, the first answer only serves to check the second: if they differ by more than
    its estimated error, then the second's is scaled up by as much.
    """
    fineness, earlier = Fineness(tolerance, float(np.clip(tolerance, 1e-9, 1e-6))), None
    while True:
        before = allowance.spent
        answers = own = solve(fineness)
        cost, is_checked = allowance.spent - before, answers.is_bounded or earlier is not None
        if earlier is not None and not answers.is_bounded:
            with np.errstate(all="ignore"):
                surprise = np.abs(answers.values - earlier.values) / (earlier.half_width + 1e-300)
                errors = answers.errors[0] * np.fmax(1.0, np.nan_to_num(2 * surprise))
            answers = replace(answers, errors=np.array([errors, answers.errors[1]]))
        needy = unmet(answers, accuracy) if accuracy else ~np.isfinite(answers.half_width)
        yield answers, is_checked and not needy.any()
        goal, is_blank = accuracy, ~(np.abs(answers.values) > 0)
        if not needy.any():
            goal, needy = None, unmet(answers, None) & (cost < (_POLISH if accuracy else _SEARCH) / 3)
            needy &= (~is_blank & (answers.half_width > 1e-15)) if accuracy else True
        if cost > _SEARCH / 3 and earlier is not None:
            needy &= ~is_blank | (fineness.tolerance > 1e-20)
        if earlier is not None:  # more of the same must have helped
            needy &= ~(own.half_width > earlier.half_width / 2) | (
                answers.half_width >= np.abs(answers.values)
            )
        finer = _finer(fineness, answers, needy, goal)
        if not is_checked:
            finer = finer._replace(tolerance=min(finer.tolerance, fineness.tolerance / 100))
        if finer == fineness:
            return
        fineness, earlier = finer, own


def _finer(fineness: Fineness, answers: Answers, needy: Mask, goal: Accuracy | None) -> Fineness:
    allowed = np.maximum(allowed_error(answers.values, goal)[needy], 1e-300)
    with np.errstate(all="ignore"):
        truncation, stepping = np.nan_to_num(answers.errors[:, needy] / allowed, nan=np.inf).max(
            axis=1, initial=0.0
        )
    tolerance, precision = fineness
    if truncation > 0.5:
        tolerance = max(tolerance * min(0.01, 0.1 / truncation), min(tolerance**2, tolerance * 1e-10), FINEST)
    if stepping > 0.5:
        precision = max(precision * min(0.01, 0.1 / stepping), precision / 1e4, _PRECISEST)
    return Fineness(float(tolerance), float(precision))
