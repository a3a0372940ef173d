"""One block of trials: draw parameters, run a path with each, and keep those that came close enough."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from vecssa.errors import SimulationError
from vecssa.execution.seeds import Purpose, stream
from vecssa.inference.distances import Distance
from vecssa.inference.judge import Judge
from vecssa.inference.priors import Priors
from vecssa.inference.proposal import Proposal
from vecssa.inference.screening import FollowingStepper, Screen, leap_cost
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.run import ExactRun
from vecssa.methods.direct import Direct

_DRAW_COST, _READING_COST = 150.0, 80.0  # counted work of one parameter's draw, and of one time's comparison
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

    def __len__(self) -> int:
        return self.weights.size


@dataclass(frozen=True)
class Plan:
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
class Outcome:
    """`counts` add up over blocks. `pilot` has each path's leap distance, distance and steps, if asked for."""

    draws: Draws
    counts: dict[str, float]
    closest: float = np.inf
    pilot: Floats = field(default_factory=lambda: np.empty((3, 0)))


@dataclass(frozen=True)
class Trials:
    """Everything that a worker needs, beside a plan."""

    priors: Priors
    distance: Distance
    seed: int

    def _propose(self, plan: Plan, key: Sequence[int], tries: int) -> tuple[Any, ...]:
        rng = stream(self.seed, Purpose.INFERENCE, *key)
        scores, weights = plan.proposal.draw(rng, tries)
        values = self.priors.values(scores)
        state, valid = self.priors.start(values)
        counts = Counter(tries=tries, paths=weights.size, invalid=int((~valid).sum()))
        lanes = np.flatnonzero(valid)
        return rng, counts, *(pick(array, lanes) for array in (scores, values, weights, state))

    def run(self, plan: Plan, key: Sequence[int], tries: int) -> Outcome:
        network, screen = self.priors.ensemble.network, plan.screen
        rng, counts, scores, values, weights, state = self._propose(plan, key, tries)
        counts["work"] = tries * len(scores) * _DRAW_COST
        if screen and weights.size:
            leaps, lanes, record = self._screened(screen, plan.tolerance, state, rng)
            counts["work"] += weights.size * screen.stops.size * leap_cost(network)
            counts["screened"] = weights.size - lanes.size
            weights /= screen.chances(leaps, plan.tolerance)
            scores, values, weights, state = (pick(a, lanes) for a in (scores, values, weights, state))
        if not weights.size:
            return Outcome(Draws.join([], len(scores)), dict(counts))

        luck = np.ones(weights.size) if plan.scouting else 1 - rng.random(weights.size)
        judge = Judge(
            self.distance, plan.tolerance, plan.closest, plan.scouting or 1, plan.ceiling / np.sqrt(luck)
        )
        try:
            if screen:
                stats = ExactRun(network, state, FollowingStepper(network, rng, screen.stops, record)).finish(
                    [judge]
                )
            else:
                stats = Direct().run(network, state, [judge], rng)
        except SimulationError as error:
            raise SimulationError(
                f"A path with parameters drawn from the priors could not go on. {error} Or narrow the priors of "
                f"{', '.join(self.priors.by_name)} to values that the model can run."
            ) from error
        counts["work"] += stats.work + judge.readings_taken * _READING_COST
        counts["runaway"] = int(judge.ran_away.sum())
        distances, steps = judge.distances(), stats.steps.astype(np.float64)
        weights *= np.maximum(judge.peaks / plan.ceiling, 1) ** 2
        kept = np.flatnonzero((distances <= plan.tolerance) & (distances < np.inf))
        if plan.scouting:
            kept = np.argsort(distances, kind="stable")[: min(plan.scouting, np.isfinite(distances).sum())]
        draws = Draws(scores, values, weights, distances, judge.peaks, steps).take(kept)
        outcome = Outcome(draws, dict(counts), float(distances.min()))
        if screen and screen.softness == np.inf:
            outcome.pilot = np.stack([leaps, distances, steps])
        return outcome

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
