"""Solving a `Combined` question: a pilot for its centre, and runs until the answers themselves are accurate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vecssa.errors import SimulationError, warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.combined import Combination, Combined, Formulas, Tolerance, Values, grid_about
from vecssa.estimators.driver import Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planner import quick_pilot
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.estimators.solving import Solution
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats
from vecssa.methods.direct import Direct

PATIENCE = (
    5e9  # counted work to spend on a condition that has not held, or on an interval that does not shrink
)
_PATH = 1000  # counted work that any path is taken to cost, however short
_PILOT = 400  # paths
_MOST_KEPT = 1 << 23  # numbers of a pilot
_MOST_STAGES = 16


@dataclass(frozen=True)
class PilotPaths:
    """Rows over (row, point, time, path). A `given` row is 0 on the paths that were not needed for that cell, and
    `tried` says from how many paths each cell has the rest.
    """

    rows: Floats
    tried: dict[int | None, Floats]


def run_pilot(
    question: Question,
    givens: set[int | None],
    ladder: Multilevel | None,
    seed: int,
    runner: Runner,
    enough: int = 100,
    most: float = math.inf,
) -> PilotPaths:
    """Plain paths, until each of `givens` has held `enough` times in each cell, or there is no hope of that."""
    levels = ladder.levels if ladder else [Direct()]
    method = next((m for m in reversed(levels) if not m.exact and m.whole_counts), levels[-1])
    each, cells = question.unpooled(), question.shape[1:]
    pooled = each.times.size // question.times.size
    count = max(100, _PILOT // pooled)
    if ladder is None:
        method, in_time = quick_pilot(each, count, seed, runner)
        count, most = in_time, most if in_time == count else in_time
    sampler, certain = (
        Sampler([Term(each, method)]),
        ~question.reported_units().reshape(-1, *cells).astype(bool),
    )
    enough = pooled * max(100, min(enough, _MOST_KEPT // (pooled * certain.size)))
    hits, tried = ({given: np.zeros(cells) for given in givens} for _ in range(2))
    kept: list[Floats] = []
    paths, work = 0, 0.0

    def needy(given: int | None) -> Floats:
        return (hits[given] < enough) & ~(
            certain[given] & (tried[given] > 0) if given is not None else np.False_
        )

    while not runner.stopped and any(needy(given).any() for given in givens):
        hopeful = all(found.any() for found in hits.values())
        if paths >= most or (paths >= 1000 and work > PATIENCE / (1 + 4 * hopeful)):
            break
        blocks = split_evenly(paths, count, sampler.width)
        tasks = [Task(sampler, (stream(seed, Purpose.BINS, 0, first), first, size)) for first, size in blocks]
        for block in runner.map(tasks):
            rows = each.reported(block.plain).reshape(len(certain), *cells, -1)
            needed = np.zeros(rows.shape[-1], bool)
            for given in givens:
                held = needy(given)[..., None] * (np.ones(rows.shape[1:]) if given is None else rows[given])
                tried[given], hits[given] = (
                    tried[given] + needy(given) * rows.shape[-1],
                    hits[given] + held.sum(-1),
                )
                needed |= held.any(axis=(0, 1))
                if given is not None:
                    rows[given] = held
            kept.append(rows[..., needed])
            work += block.work + _PATH * block.plain.shape[1]
        paths += count
        count = int(min(3 * paths, 16 * sampler.width, most - paths))
    if not kept:
        if runner.stopped == "Ctrl-C":
            raise KeyboardInterrupt
        raise SimulationError(
            f"Stopped by {runner.stopped} before the first paths had finished. Allow more time."
        )
    for given in givens:
        if not hits[given].any():
            raise SimulationError(
                f"given= never held on any of {tried[given].max() / pooled:,.0f} paths. Check the "
                "condition, or ask about a later time or a likelier one."
            )
    return PilotPaths(np.concatenate(kept, axis=-1), tried)


def first_centre(formulas: Formulas, pilot: PilotPaths, samples_per_path: float) -> Values:
    rows, cells = pilot.rows, pilot.rows.shape[1:3]
    centre = {name: np.broadcast_to(values, cells) for name, values in formulas.constants.items()}

    def held(given: int | None) -> Floats:
        return np.ones(rows.shape[1:]) if given is None else rows[given]

    for part in formulas.parts:
        for row in part.rows:
            first = np.take_along_axis(
                rows[row], held(part.given).argmax(-1)[..., None], -1
            )  # a constant stays exact
            excess = ((rows[row] - first) * held(part.given)).sum(-1) / np.maximum(
                held(part.given).sum(-1), 1
            )
            centre[f"shift {row}"] = first[..., 0] + excess
    for part, name in formulas.parts.items():
        centre[name] = formulas.sample(part, rows, centre).sum(axis=-1) / pilot.tried[part.given]
    for (given, row, q), name in formulas.quantiles.items():
        count = np.maximum(held(given).sum(axis=-1), 1)
        ordered = np.sort(np.where(held(given) > 0, rows[row], np.inf), axis=-1)
        error = 4 * np.sqrt(q * (1 - q) * samples_per_path / count)
        places = np.stack([q - error, q + 0 * error, q + error], axis=-1) * count[..., None]
        found = np.take_along_axis(ordered, places.clip(0, count[..., None] - 1).astype(np.intp), -1)
        low, centre[name], high = np.nan_to_num(found, posinf=0.0).transpose(2, 0, 1)
        low, high = low - (high - low) * (q < error), high + (high - low) * (q + error > 1)
        whole = np.full(cells, float((rows[row] == np.rint(rows[row])).all()))
        centre |= grid_about(name, low, high, error, whole)
    return centre


@dataclass
class CombinedSolution:
    """It is filled in as the work goes on, so that Ctrl-C leaves the best that is finished."""

    inner: Question
    formulas: Formulas
    accuracy: Accuracy
    seed: int
    runner: Runner
    keep: int = 0
    _best: Solution | None = None

    def tolerance(self, size: Floats) -> Floats:
        return self.accuracy.score * np.sqrt(self.accuracy.allowed_variance(np.nan_to_num(size)))

    @property
    def _tolerance(self) -> Tolerance | None:
        return None if self.accuracy.paths else self.tolerance

    @property
    def solution(self) -> Solution:
        if self._best is None:
            raise KeyboardInterrupt
        return self._best

    def combination(self, solution: Solution) -> Combination:
        assert isinstance(solution.question, Combined)
        driver = solution.run.driver
        half_width = self.accuracy.score * np.sqrt(driver.guarded_variance())
        return solution.question.combine(driver.mean, half_width, self._tolerance)

    def solve(
        self,
        ladder: Multilevel | None,
        control_variates: bool | None,
        restore: Callable[[Driver], None] | None = None,
        centre: Values | None = None,
    ) -> None:
        """Call inside the runner's context. `restore` fills the levels from a result that had this `centre`."""
        formulas = self.formulas
        if centre is None:
            question = Combined.about(self.inner, formulas, self._centre(ladder), self._tolerance)
        else:
            question = Combined(self.inner, formulas, centre)
        for stage in range(_MOST_STAGES):
            # A new centre needs new paths, as it was chosen by the last ones.
            seed = int(stream(self.seed, Purpose.BINS, 1, stage).integers(2**63)) if stage else self.seed
            solution = Solution(question, self.accuracy, seed, self.runner, self.keep)
            self._best = self._best or solution
            reached = solution.solve(ladder, control_variates, None if stage else restore).converged
            found, solution.converged = (
                self._tighten(solution) if reached else (self.combination(solution), False)
            )
            if not self.runner.stopped or _excess(found, self) < _excess(
                self.combination(self.solution), self
            ):
                self._best = solution
            unmet = (
                found.half_width[: formulas.wanted] == np.inf
                if self.accuracy.paths
                else _ratios(found, self) > 1
            )
            if not reached or self.runner.stopped or not (found.stale & unmet).any():
                break
            question = Combined.about(self.inner, formulas, found.centre, self._tolerance)
        if reached and not solution.converged and not self.runner.stopped:
            self._explain(found)

    def _centre(self, ladder: Multilevel | None) -> Values:
        formulas, paths = self.formulas, max(self.accuracy.paths or [0])
        givens = {part.given for part in formulas.parts} | {share.given for share in formulas.quantiles}
        enough = max([100, *(max(10 / min(s.q, 1 - s.q), paths / 16) for s in formulas.quantiles)])
        most = max(paths, _PILOT) if paths else math.inf
        pilot = run_pilot(self.inner, givens, ladder, self.seed, self.runner, int(enough), most)
        return first_centre(formulas, pilot, max(1, self.inner.readings.size / 4) if self.inner.pooled else 1)

    def _tighten(self, solution: Solution) -> tuple[Combination, bool]:
        """Add paths until the answers are as accurate as their linear forms. False if a new centre must do that."""
        assert isinstance(solution.question, Combined)
        driver, varies, before = solution.run.driver, solution.question.varies(), np.inf
        while True:
            found = self.combination(solution)
            if self.accuracy.paths:
                return found, bool(np.isfinite(found.half_width[: len(varies)])[varies].all())
            ratios, spent = (
                _ratios(found, self),
                sum(level.work + _PATH * level.paths for level in driver.levels),
            )
            if not (unmet := (ratios > 1) & varies).any():
                return found, True
            undefined = np.isnan(found.value[: len(varies)])
            unmet &= ~undefined | (spent < PATIENCE / 10)
            worst = ratios[unmet].max(initial=0.0)
            is_stuck = spent > 3 * PATIENCE and worst >= 0.95 * before > 1.2
            if not unmet.any() or (found.stale & unmet).any() or is_stuck or self.runner.stopped:
                return found, False
            growth = np.where(unmet, np.square(ratios.clip(1.05, np.where(undefined, 2, 4))), 1.0)
            driver.sample(driver.counts * growth.max(axis=(0, 2)))
            before = worst

    def _explain(self, found: Combination) -> None:
        if np.isnan(found.value[: self.formulas.wanted]).any():
            warn(
                "Some answers are NaN: given= never held there, or a Derived formula is undefined, as 0 / 0 is. See "
                "probability_given, or leave out those times."
            )
        else:
            warn(
                "The accuracy is not met, as more paths did not narrow the interval. A quantile may lie at a jump of "
                "the CDF, or a Derived formula at a pole."
            )


def _ratios(found: Combination, job: CombinedSolution) -> Floats:
    """Each wanted answer's half-width over what it may be."""
    value, width = found.value[: job.formulas.wanted], found.half_width[: job.formulas.wanted]
    return width / np.maximum(job.tolerance(value), 1e-150)


def _excess(found: Combination, job: CombinedSolution) -> float:
    return float(
        _ratios(found, job)[np.isfinite(found.value[: job.formulas.wanted])].max(initial=0.0) or np.inf
    )
