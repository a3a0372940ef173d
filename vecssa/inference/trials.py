"""One block of trials: draw parameters, run a path with each, and keep those that came close enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from vecssa.errors import SimulationError
from vecssa.execution.deadline import Cutoff
from vecssa.execution.seeds import Purpose, stream
from vecssa.inference.distances import Distance
from vecssa.inference.early_rejection import EarlyRejection
from vecssa.inference.priors import Priors
from vecssa.inference.proposal import Proposal, effective_size
from vecssa.inference.screening import FollowingStepper, Screen
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.run import Run
from vecssa.methods.direct import Direct

_LEAP_RECORD = 1 << 21  # numbers held for leaps that have not yet been screened


@dataclass(frozen=True)
class Draws:
    """Accepted trials, along the last axis of each array. `peaks` are their paths' largest counts."""

    scores: Floats
    values: Floats
    weights: Floats
    distances: Floats
    peaks: Floats
    steps: Floats

    @classmethod
    def join(cls, parts: Sequence[Draws], size: int) -> Draws:
        none = cls(np.empty((size, 0)), np.empty((size, 0)), *np.empty((4, 0)))
        return cls(*(np.concatenate([getattr(p, f.name) for p in (none, *parts)], -1) for f in fields(cls)))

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
    distance: Distance
    seed: int

    def run(self, plan: RoundPlan, key: Sequence[int], tries: int) -> TrialResults:
        network, screen = self.priors.ensemble.network, plan.screen
        rng = stream(self.seed, Purpose.INFERENCE, *key)
        scores, weights = plan.proposal.draw(rng, tries)
        values = self.priors.values(scores)
        state, valid = self.priors.start(values)
        counts: dict[str, float] = {"tries": tries, "paths": weights.size, "invalid": int((~valid).sum())}
        scores, values, weights, state = (
            pick(a, np.flatnonzero(valid)) for a in (scores, values, weights, state)
        )
        counts["work"] = tries * len(scores) * costs.PRIOR_DRAW
        if screen and weights.size:
            leaps, lanes, record = self._screened(screen, plan.tolerance, state, rng)
            counts["work"] += weights.size * screen.stops.size * costs.screening_leap(network)
            counts["screened"] = weights.size - lanes.size
            weights /= screen.chances(leaps, plan.tolerance)
            scores, values, weights, state = (pick(a, lanes) for a in (scores, values, weights, state))
        if not weights.size:
            return TrialResults(Draws.join([], len(scores)), counts)

        luck = np.ones(weights.size) if plan.scouting else 1 - rng.random(weights.size)
        rejection = EarlyRejection(
            self.distance, plan.tolerance, plan.closest, plan.scouting or 1, plan.ceiling / np.sqrt(luck)
        )
        cutoff = Cutoff(weights.size)
        try:
            if screen:
                run: Run = ExactRun(network, state, FollowingStepper(network, rng, screen.stops, record))
            else:
                run = Direct().start(network, state, rng)
            stats = run.finish([rejection, cutoff.observer()])
        except SimulationError as error:
            raise SimulationError(
                f"A path with parameters drawn from the priors could not go on. {error} Or narrow the priors of "
                f"{', '.join(self.priors.by_name)} to values that the model can run."
            ) from error
        counts["work"] += stats.work + rejection.readings_taken * costs.COMPARISON
        counts["runaway"] = int(rejection.ran_away.sum())
        counts["paths"] -= weights.size - cutoff.paths
        distances, steps = np.full(weights.size, np.inf), stats.steps.astype(np.float64)
        distances[: cutoff.paths] = rejection.distances(cutoff.paths)
        weights *= np.maximum(rejection.peaks / plan.ceiling, 1) ** 2
        kept = np.flatnonzero((distances <= plan.tolerance) & (distances < np.inf))
        if plan.scouting:
            kept = np.argsort(distances, kind="stable")[: min(plan.scouting, np.isfinite(distances).sum())]
        draws = Draws(scores, values, weights, distances, rejection.peaks, steps).take(kept)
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
