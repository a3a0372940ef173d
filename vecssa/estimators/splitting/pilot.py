"""Pilots that find a scheme: each is steered by what the one before has learned."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np

from vecssa.estimators.splitting.effort import Effort, plan_effort
from vecssa.estimators.splitting.bands import Move, solve_bands
from vecssa.estimators.splitting.importance import Features, Importance, LinearStage
from vecssa.estimators.splitting.particles import Particles
from vecssa.estimators.splitting.strata import depths_of, ranked
from vecssa.estimators.splitting.target import Target
from vecssa.kernels.arrays import Floats

DEPTHS = 24.0, 64.0, 160.0  # to which pilots search in turn
_LANES = 1024
_SYSTEMS = 8  # of a pilot that tries a scheme
_FIRST_STAGES, _MOST_STAGES = 400, 4000
_MIXING = 1.3  # the change in depth that a stage should bring
_CLOUDS = 8  # of states, that a pilot keeps
_WANTED, _ENOUGH = 0.12, 0.6  # a system's relative variance
FEWEST_PARTICLES, MOST_PARTICLES = 128, 8192
VERBOSE = False


@dataclass(frozen=True)
class Scheme:
    """How a target is split. A system has at most `particles`; `work`, `chance` and `variance` are forecasts for one.

    A `chance` of 0 means that no pilot met the target. `variance` is relative.
    """

    target: Target
    importance: Importance
    effort: Effort
    particles: int
    work: float
    chance: float
    variance: float

    def run(self, systems: int, rng: np.random.Generator) -> Particles:
        with np.errstate(all="ignore"):
            particles = Particles(self.target, systems, self.particles, rng)
            for time in self.effort.times[1:].tolist():
                if particles.finished:
                    break
                order, ahead = particles.ranked(self.importance(particles.state, particles.now))
                particles.resample(order, ahead, self.effort.edges(particles.now, self.particles))
                particles.advance_to(time)
        return particles


@dataclass
class Pilot:
    """One run that chooses its stages as it goes, and notes what each did."""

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

    def run(self, features: Features, rng: np.random.Generator) -> Pilot:
        target = features.target
        self.particles = particles = Particles(target, self.systems, self.count, rng)
        length = shortest = target.end / self.most_stages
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
            length = max(self._next_length(particles.now - now, moved), shortest)
        return self

    def _next_length(self, length: float, moved: Floats) -> float:
        """So that particles change places by about `_MIXING`, but have the time for a firing."""
        particles, mixing = self.particles, float(np.mean(np.minimum(moved**2, 25.0))) if moved.size else 0.0
        wanted = length * min(max((_MIXING**2 / (mixing + 1e-9)) ** 0.5, 0.6), 2.0)
        target = particles.target
        wanted = min(wanted, target.end / 24, np.inf if target.by_then else (target.end - particles.now) / 3)
        return max(wanted, min(length / (particles.events + 1e-9), 2 * length, target.end / 24))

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


def _particles_for(variance: float) -> int:
    return int(np.clip(32 * np.ceil(variance / _WANTED / 32), FEWEST_PARTICLES, MOST_PARTICLES))


def find_scheme(target: Target, rng: np.random.Generator) -> tuple[Scheme, float]:
    """The scheme, and the best margin that pilots saw while they had not met the target."""
    features = Features(target)
    importance, nearest = Importance(features), -np.inf
    depth, effort, systems, count = 0, Effort.even(DEPTHS[0], target.end), 1, _LANES
    misses = 0
    for number in range(8):
        pilot = Pilot(importance, effort, systems, count, _MOST_STAGES if number else _FIRST_STAGES)
        with np.errstate(all="ignore"):
            found = pilot.run(features, rng).particles.found
            chance, nearest = float(found.mean()), max(nearest, pilot.nearest)
            if not pilot.moves:
                return Scheme(target, importance, effort, 2, 1.0, chance, 0.0), nearest
            if features.too_many:
                features = copy.copy(features)
                features.narrow([state for _, state, _ in pilot.clouds])
                continue
            importance = Importance(features, pilot.times, pilot.stages)
            gap = pilot.disagreement(importance)
            work = pilot.particles.work / (systems * count)
            if VERBOSE:
                print(f"  pilot {number}: {systems}x{count} stages {len(pilot.moves)} p {chance:.3g} gap {gap:.2f} var {found.var()/chance**2 if chance else 0:.2f} work {pilot.particles.work/1e9:.2f} near {pilot.nearest}")
            if chance < np.exp(3 - effort.depths[-1]) and (systems == 1 or not chance):
                misses += 1
                depth += gap < 0.5 or misses > 1 or chance > 0
                if depth == len(DEPTHS):
                    break
                effort, systems, count = Effort.even(DEPTHS[depth], target.end), 1, _LANES << depth
                continue
            effort = plan_effort(np.array(pilot.times), pilot.moves, chance)
        variance = 2 * effort.variance
        if VERBOSE:
            print(f"     forecast c {effort.variance:.1f} stages {effort.shares.size} share {effort.shares.mean():.2f}")
        if systems > 1:
            seen = float(found.var(ddof=1)) / chance**2
            variance = max(variance, np.expm1(seen) * count if seen < 1 else 0.4 * count * (1 + seen))
            if seen < _ENOUGH or count == MOST_PARTICLES:
                count = _particles_for(variance)
                break
        count = _particles_for(variance)
        if systems == 1 and gap < 0.3:
            break
        systems = _SYSTEMS
        count = min(count, 4 * pilot.count if pilot.systems > 1 else 512)
    return Scheme(target, importance, effort, count, work * count, chance, variance / count if chance else np.inf), nearest
