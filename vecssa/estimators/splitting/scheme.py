"""A scheme of splitting: how particles are ranked, when they are resampled, and how many there are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.estimators.splitting.effort import Effort
from vecssa.estimators.splitting.importance import Importance
from vecssa.estimators.splitting.particles import Particles


@dataclass(frozen=True)
class Scheme:
    """How a target is split, in systems of at most `particles`.

    The pilots forecast the `chance`, a system's relative `variance`, and its `work` in a wide block. `unhurried`
    names the rarest reaction that could matter and cannot be hurried, with its firings on one particle's path.
    """

    importance: Importance
    effort: Effort
    particles: int
    chance: float
    variance: float
    work: float
    unhurried: tuple[str, float] | None = None

    def sized(self, particles: int) -> Scheme:
        ratio = particles / self.particles
        return replace(self, particles=particles, variance=self.variance / ratio, work=self.work * ratio)

    def run(self, systems: int, rng: np.random.Generator) -> Particles:
        with np.errstate(all="ignore"):
            particles = Particles(self.importance.features.target, systems, self.particles, rng)
            for time in self.effort.times[1:].tolist():
                if particles.finished:
                    break
                order, ahead = particles.ranked(
                    self.importance(particles.state, particles.weights, particles.now)
                )
                particles.resample(order, ahead, self.effort.edges(particles.now, self.particles))
                particles.advance_to(time)
            particles.finish()
        return particles


@dataclass(frozen=True)
class Unreached:
    """No pilot met the target. Its probability is at most `bound`, which is 0 if the model shows that it is."""

    bound: float


Schemes = Sequence[Scheme | Unreached]  # one for each output that is not carried
