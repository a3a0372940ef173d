"""A pilot: one run of particles that chooses its stages as it goes, and notes what each did."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vecssa.estimators.splitting.bands import Bands, Move, solve_bands
from vecssa.estimators.splitting.effort import Effort, plan_effort
from vecssa.estimators.splitting.importance import Features, Importance, LinearStage
from vecssa.estimators.splitting.particles import Particles
from vecssa.estimators.splitting.strata import depths_of, ranked
from vecssa.kernels.arrays import Floats

_MIXING = 1.3  # the change in depth that a stage should bring
_FEWEST_STAGES = 24
_CLOUDS = 8  # of states, that are kept


@dataclass
class Pilot:
    """Of `systems` with at most `count` particles each. Call `run` first."""

    importance: Importance
    effort: Effort
    systems: int
    count: int
    most_stages: int
    times: list[float] = field(default_factory=list)
    moves: list[Move] = field(default_factory=list)
    stages: list[LinearStage] = field(default_factory=list)
    clouds: list[tuple[float, Floats, Floats]] = field(default_factory=list)
    nearest: float = -np.inf  # the best margin that some particles had, when the condition counted

    def run(self, rng: np.random.Generator) -> Pilot:
        features, target = self.importance.features, self.importance.features.target
        self.particles = particles = Particles(target, self.systems, self.count, rng)
        length = target.end / self.most_stages
        order, ahead = particles.ranked(self.importance(particles.state, 0.0))
        self.times.append(0.0)
        while not particles.finished:
            now, edges = particles.now, self.effort.edges(particles.now, self.count)
            particles.resample(order, ahead, edges)
            before, left, work = features(particles.state), float(particles.weights.sum()) / self.systems, particles.run.work
            particles.advance_to(target.end if now + 1.3 * length >= target.end else now + length)
            self.times.append(particles.now)
            self.stages.append(LinearStage.fitted(before, features(particles.state), self.systems))
            order, ahead = particles.ranked(self.importance(particles.state, particles.now))
            arrival = depths_of(order, ahead).reshape(self.systems, -1)
            live = (particles.weights > 0) & (not particles.finished)
            moved = (arrival + np.log((edges[1:] + edges[:-1]) / 2))[live]
            arrival = np.where(particles.hit, np.inf, np.where(live, arrival, np.nan)).astype(np.float32)
            self.moves.append(Move(edges, arrival, left, (particles.run.work - work) / arrival.size))
            self._look(particles)
            length = self._next_length(particles.now - now, moved)
        return self

    def _next_length(self, length: float, moved: Floats) -> float:
        """So that particles change places by about `_MIXING`, but have the time for a firing."""
        particles, mixing = self.particles, float(np.mean(np.minimum(moved**2, 25.0))) if moved.size else 0.0
        wanted = length * min(max((_MIXING**2 / (mixing + 1e-9)) ** 0.5, 0.6), 2.0)
        target, left = particles.target, particles.target.end - particles.now
        if target.by_then:
            wanted = max(wanted, target.end / self.most_stages)
        else:  # only the last stretch of time may matter
            wanted = max(min(wanted, left / 3), 8 * max(left, 1e-5 * target.end) / self.most_stages)
        wanted = min(wanted, target.end / _FEWEST_STAGES)
        return max(wanted, min(length / (particles.events + 1e-9), 2 * length, target.end / _FEWEST_STAGES))

    def _look(self, particles: Particles) -> None:
        target = particles.target
        if particles.now >= (len(self.clouds) + 0.5) * target.end / _CLOUDS:
            self.clouds.append((particles.now, particles.state.copy(), particles.weights.copy()))
        if (target.by_then or particles.finished) and not particles.found.any():
            self.nearest = max(self.nearest, float(np.quantile(target.margin(particles.state), 0.9, method="lower")))

    def disagreement(self, other: Importance) -> float:
        """The typical difference in depth between its own ranking of its particles and the `other`'s."""
        squares = [0.0]
        for time, state, weights in self.clouds:
            own, new = (depths_of(*ranked(each(state, time), weights)) for each in (self.importance, other))
            squares.append(float(np.mean(((own - new) * (weights > 0).reshape(-1)) ** 2)))
        return float(np.sqrt(np.mean(squares)))

    @property
    def chance(self) -> float:
        return float(self.particles.found.mean())

    @cached_property
    def _bands(self) -> list[Bands]:
        return solve_bands(self.moves)

    def fitted_importance(self) -> Importance:
        return Importance.fitted(self.importance.features, np.array(self.times), self.stages, self._bands)

    def fitted_effort(self) -> Effort:
        """It must have met the target."""
        works = np.array([move.work for move in self.moves])
        return plan_effort(np.array(self.times), self._bands, works, self.chance, self.particles.target.end)
