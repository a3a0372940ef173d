"""The log-likelihood over a sweep, by whichever algorithm is cheaper at each point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.inference.experiment import Points
from vecssa.inference.likelihood.forward import ForwardAlgorithm
from vecssa.inference.likelihood.ledger import FilterSettings
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.inference.likelihood.replicates import (
    FILTERS,
    FIRST_PARTICLES,
    PointEstimate,
    Replicates,
    run_block,
)
from vecssa.kernels.arrays import Integers

_LEAST_WORK, _MOST_WORK = 2e8, 3e10  # that the master equation may try on a point, if it was not named


class PointAnswer(NamedTuple):
    """The variables of a result at one point. The master equation has no particles."""

    log_likelihood: float = np.nan
    standard_error: float = np.nan
    half_width: float = np.nan
    converged: bool = False
    particles: int = 0
    filters: int = 0
    hardest_row: int = 0


class SweepLikelihood:
    """The `solver` is tried at the middle of the sweep, with the work that `filters` would take there.

    If that is enough it goes on to the other points, and leaves to the filters only those that it cannot afford.
    """

    def __init__(
        self,
        filters: ParticleFilter,
        solver: ForwardAlgorithm | None,
        accuracy: Accuracy,
        runner: Runner,
        seed: int,
        max_paths: float,
    ) -> None:
        self._filters, self._solver, self._accuracy = filters, solver, accuracy
        self._runner, self._seed, self._max_paths = runner, seed, max_paths
        self._places = np.arange(filters.experiment.ensemble.points)
        self._solved: dict[int, PointAnswer] = {}
        self._replicates: Replicates | None = None

    def run(self) -> None:
        if (solver := self._solver) and solver.is_named:
            self._solve(solver, self._places)
        elif solver:
            work = float(
                np.clip(self._work_of_filters(middle := self._places.size // 2), _LEAST_WORK, _MOST_WORK)
            )
            self._solve(solver.within(work), np.array([middle]))
            if self._solved:
                self._solve(solver.within(4 * work), self._unsolved)
        if self._unsolved.size and not self._runner.stopped:
            arguments = self._accuracy, self._runner, self._seed, self._max_paths
            self._replicates = Replicates(self._filters, self._unsolved, *arguments)
            self._replicates.run()

    @property
    def _unsolved(self) -> Integers:
        return np.setdiff1d(self._places, list(self._solved))

    def _work_of_filters(self, place: int) -> float:
        filters, particles = self._filters, FIRST_PARTICLES * self._filters.fewest_particles
        if filters.experiment.data.snapshots:
            rng = stream(self._seed, Purpose.INFERENCE, 0)
            return FILTERS * particles * filters.work_per_particle(Points(np.array([place])), rng)
        pilot = PointEstimate(FilterSettings(particles, filters.experiment.first_ceiling))
        task = Task(run_block, (filters, np.full(FILTERS, place), pilot.effort, self._seed, (0, 0)))
        for ledger in self._runner.map([task]):
            pilot.add(ledger)
        if not pilot.filters or not np.isfinite(pilot.logs).all():
            return np.inf
        variance = pilot.logs.var(axis=1, ddof=1).sum() / FILTERS
        return float(pilot.work * variance / self._accuracy.allowed_variance(np.array(pilot.value)))

    def _solve(self, solver: ForwardAlgorithm, places: Integers) -> None:
        effort = FilterSettings(1, self._filters.experiment.first_ceiling)
        blocks = [
            places[first : first + n] for first, n in split_evenly(0, places.size, solver.block_size(effort))
        ]
        tasks = [Task(run_block, (solver, each, effort, self._seed, (0, 1)), each.size) for each in blocks]
        for ledger, block in zip(self._runner.map(tasks), blocks, strict=False):
            for at in np.flatnonzero(ledger.unsolved == 0):
                value, error = ledger.by_group[:, at].sum(), ledger.errors[at] + ledger.relative_errors[at]
                allowed = (
                    self._accuracy.allowed_variance(np.nan_to_num(value, neginf=0)) ** 0.5
                    * self._accuracy.score
                )
                converged = error <= max(allowed, solver.allowed_error)
                answer = PointAnswer(value, 0.0, error, converged, hardest_row=ledger.worst_rows[at])
                self._solved[int(block[at])] = answer

    @property
    def stopped(self) -> str | None:
        return self._runner.stopped or (self._replicates.stopped if self._replicates else None)

    @property
    def method(self) -> str:
        solved = [self._solver.name] if self._solver and self._solved else []
        return " and ".join(solved + [repr(self._filters.method)] * bool(self._replicates))

    @property
    def answers(self) -> list[PointAnswer]:
        found = dict(self._solved)
        for place, each in self._replicates.estimates.items() if self._replicates else ():
            if each.filters and self._replicates:
                errors = each.standard_error, each.half_width(self._accuracy.confidence)
                counts = each.effort.particles, each.filters, each.worst_row
                found[place] = PointAnswer(each.value, *errors, self._replicates.is_converged(each), *counts)
        return [found.get(place, PointAnswer()) for place in self._places.tolist()]
