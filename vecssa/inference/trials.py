"""One block of trials: draw parameters, run paths with them, and keep those that came close enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from vecssa.execution.deadline import Cutoff
from vecssa.execution.seeds import Purpose, stream
from vecssa.inference.distances import Distance
from vecssa.inference.early_rejection import EarlyRejection
from vecssa.inference.experiment import Experiment
from vecssa.inference.priors import Priors
from vecssa.inference.proposal import Proposal, effective_size
from vecssa.inference.screening import FollowingStepper, Screen
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.observe.observers import States
from vecssa.kernels.run import Run
from vecssa.methods.direct import Direct

_LEAP_RECORD = 1 << 21  # numbers held for leaps that have not yet been screened


@dataclass(frozen=True)
class Draws:
    """Accepted trials, along the last axis of each array.

    `peaks` are their paths' largest counts, and `states` what a forecast starts from, over (row, path, trial).
    """

    scores: Floats
    values: Floats
    weights: Floats
    distances: Floats
    peaks: Floats
    steps: Floats
    states: Floats

    def take(self, lanes: Integers | slice) -> Draws:
        return Draws(*(pick(getattr(self, each.name), lanes) for each in fields(self)))

    def within(self, tolerance: float) -> Draws:
        return self.take(np.flatnonzero(self.distances <= tolerance))

    @property
    def effective_size(self) -> float:
        """For the mean of any parameter, on its own scale or on that of its prior."""
        return effective_size(self.weights, np.vstack([self.values, self.scores]))

    def __len__(self) -> int:
        return self.weights.size


@dataclass(frozen=True)
class RoundPlan:
    """What a round of blocks is to do, all fixed before it starts.

    Past `ceiling`, a path lives on to a count of n with probability (ceiling / n)^2, and its weight makes up for
    that. So one that explodes costs a bounded effort on average, and nothing is lost from the posterior.
    A `scouting` round instead stops at the ceiling, and keeps that many of its closest paths.
    """

    proposal: Proposal
    tolerance: float
    ceiling: float
    closest: float = np.inf
    screen: Screen | None = None
    scouting: int = 0


@dataclass
class TrialResults:
    """What a block of trials found. Its `counts` add up over blocks.

    `pilot` has each path's leap distance, distance and steps, if asked for.
    """

    draws: Draws
    counts: dict[str, float]
    closest: float = np.inf
    pilot: Floats = field(default_factory=lambda: np.empty((3, 0)))


@dataclass(frozen=True)
class Trials:
    """Runs blocks of trials. It holds everything that a worker needs, beside a plan."""

    priors: Priors
    experiment: Experiment
    distance: Distance
    seed: int

    def joined(self, parts: Sequence[Draws]) -> Draws:
        scores, values = np.empty((2, len(self.priors.by_name), 0))
        none = np.empty(0)
        states = np.empty((len(self.experiment.kept_rows), self.distance.paths, 0))
        parts = [Draws(scores, values, none, none, none, none, states), *parts]
        return Draws(*(np.concatenate([getattr(p, f.name) for p in parts], -1) for f in fields(Draws)))

    def run(self, plan: RoundPlan, key: Sequence[int], tries: int) -> TrialResults:
        network, screen = self.priors.ensemble.network, plan.screen
        experiment, distance = self.experiment, self.distance
        rng = stream(self.seed, Purpose.INFERENCE, *key)
        scores, weights = plan.proposal.draw(rng, tries)
        values = self.priors.values(scores)
        valid = self.priors.valid(values)
        counts: dict[str, float] = {"tries": tries, "paths": weights.size, "invalid": int((~valid).sum())}
        scores, values, weights = (pick(a, np.flatnonzero(valid)) for a in (scores, values, weights))
        trials, groups = (
            np.arange(weights.size).repeat(distance.paths),
            np.tile(distance.groups, weights.size),
        )
        state = experiment.start(self.priors.points(values), trials, groups, rng)
        counts["work"] = tries * len(scores) * costs.PRIOR_DRAW
        if screen and weights.size:
            leaps, lanes, record = self._screened(screen, plan.tolerance, state, rng)
            counts["work"] += weights.size * screen.stops.size * costs.screening_leap(network)
            counts["screened"] = weights.size - lanes.size
            weights /= screen.chances(leaps, plan.tolerance)
            scores, values, weights, state = (pick(a, lanes) for a in (scores, values, weights, state))
        if not weights.size:
            return TrialResults(self.joined([]), counts)

        luck = np.ones(weights.size) if plan.scouting else 1 - rng.random(weights.size)
        limits = plan.ceiling / np.sqrt(luck)
        rejection = EarlyRejection(
            distance, plan.tolerance, plan.closest, plan.scouting or 1, limits, experiment.count_rows
        )
        cutoff = Cutoff(weights.size, distance.paths)
        last_times, slots = np.unique(distance.ends, return_inverse=True)
        ends = States(experiment.kept_rows, last_times, state.shape[1])
        with self.priors.blamed():
            if screen:
                run: Run = ExactRun(network, state, FollowingStepper(network, rng, screen.stops, record))
            else:
                run = Direct().start(network, state, rng)
            stats = run.finish([rejection, cutoff.observer(), *[ends] * bool(ends.rows)])
        counts["work"] += stats.work + rejection.readings_taken * costs.COMPARISON
        counts["runaway"] = int(rejection.ran_away.sum())
        counts["paths"] -= weights.size - cutoff.paths
        distances = np.full(weights.size, np.inf)
        distances[: cutoff.paths] = rejection.distances(cutoff.paths)
        steps = stats.steps.reshape(-1, distance.paths).sum(axis=1, dtype=np.float64)
        weights *= np.maximum(rejection.peaks / plan.ceiling, 1) ** 2
        kept = np.flatnonzero((distances <= plan.tolerance) & (distances < np.inf))
        if plan.scouting:
            kept = np.argsort(distances, kind="stable")[: min(plan.scouting, np.isfinite(distances).sum())]
        states = ends.values[:, slots[:, None], np.arange(distance.paths)[:, None] + kept * distance.paths]
        arrays = [pick(a, kept) for a in (scores, values, weights, distances, rejection.peaks, steps)]
        draws = Draws(*[*arrays, states])
        results = TrialResults(draws, counts, float(distances.min()))
        if screen and screen.softness == np.inf:
            results.pilot = np.stack([leaps, distances, steps])
        return results

    def _screened(
        self, screen: Screen, tolerance: float, state: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Integers, Floats]:
        """Every lane's leap distance, the lanes that go on, and their leaps' record."""
        network = self.priors.ensemble.network
        width = min(network.block_width, _LEAP_RECORD // (screen.stops.size * network.size))
        parts = []
        for first in range(0, max(1, state.shape[1]), width):
            distances, record = screen.leap(network, self.distance, state[:, first : first + width], rng)
            lanes = np.flatnonzero(rng.random(distances.size) < screen.chances(distances, tolerance))
            parts.append((distances, first + lanes, pick(record, lanes)))
        distances, lanes, record = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        return distances, lanes, record
