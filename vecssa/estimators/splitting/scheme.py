"""A scheme of splitting, and the pilots that find one: each is steered by what the one before has learned."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from vecssa.estimators.splitting.effort import Effort
from vecssa.estimators.splitting.importance import Features, Importance
from vecssa.estimators.splitting.particles import STAGE_LATENCY, Particles
from vecssa.estimators.splitting.pilot import Pilot
from vecssa.estimators.splitting.target import Target
from vecssa.kernels import plan_costs
from vecssa.kernels.network.reach import never_holds

SEARCHES = (32.0, 1024), (64.0, 2048), (160.0, 4096)  # the depths that pilots go to in turn, and their particles
_FIRST_STAGES, _MOST_STAGES = 400, 4000
_SYSTEMS = 8  # of a pilot that tries a scheme
_WANTED, _ENOUGH = 0.12, 0.5  # a system's relative variance
_FEWEST, _MOST_TRIED, _MOST = 128, 512, 8192  # particles
_SAME_RANKING = 0.3  # in depth
_TRIALS = 20 * plan_costs.SECOND  # after which no larger systems are tried
_PLAIN_PATHS, _BOUNDING_SYSTEMS = 4096, 24
_UNLIKELY = 1e-3  # the chance that an upper bound is too low
VERBOSE = False


@dataclass(frozen=True)
class Scheme:
    """How a target is split, in systems of at most `particles`.

    The pilots forecast the `chance`, a system's relative `variance`, and its `work` in a wide block.
    """

    importance: Importance
    effort: Effort
    particles: int
    chance: float
    variance: float
    work: float

    @property
    def latency(self) -> float:
        """The work that a block takes, however few its systems."""
        return STAGE_LATENCY * self.effort.shares.size

    def sized(self, particles: int) -> Scheme:
        ratio = particles / self.particles
        return replace(self, particles=particles, variance=self.variance / ratio, work=self.work * ratio)

    def run(self, systems: int, rng: np.random.Generator) -> Particles:
        with np.errstate(all="ignore"):
            particles = Particles(self.importance.features.target, systems, self.particles, rng)
            for time in self.effort.times[1:].tolist():
                if particles.finished:
                    break
                order, ahead = particles.ranked(self.importance(particles.state, particles.now))
                particles.resample(order, ahead, self.effort.edges(particles.now, self.particles))
                particles.advance_to(time)
        return particles


@dataclass(frozen=True)
class Unreached:
    """No pilot met the target. Its probability is at most `bound`, which is 0 if the model shows that it is."""

    bound: float


def find_scheme(target: Target, rng: np.random.Generator) -> Scheme | Unreached:
    if never_holds(target.shape, target.ensemble):
        return Unreached(0.0)
    with np.errstate(all="ignore"):
        pilots = _search(target, rng)
        if pilots[-1].chance:
            return _refined(pilots[-1], rng)
        return Unreached(_upper_bound(target, pilots[0].nearest, rng))


def _search(target: Target, rng: np.random.Generator, searches: int = len(SEARCHES)) -> list[Pilot]:
    """Ever deeper pilots, until one meets the target."""
    importance, pilots = Importance(features := Features(target)), list[Pilot]()
    if features.too_many:
        scout = Pilot(importance, Effort.even(SEARCHES[0][0] / 2, target.end), 1, 512, _FIRST_STAGES // 4)
        features = copy.copy(features)
        features.narrow([state for _, state, _ in scout.run(rng).clouds] or [scout.particles.state])
        importance = Importance(features)
    for depth, count in SEARCHES[:searches]:
        stages = _MOST_STAGES if pilots else _FIRST_STAGES
        pilots.append(pilot := Pilot(importance, Effort.even(depth, target.end), 1, count, stages).run(rng))
        if VERBOSE:
            print(f"  search {depth} stages {len(pilot.moves)} p {pilot.chance:.3g} work {pilot.particles.work/1e9:.2f} near {pilot.nearest}")
        if pilot.chance > np.exp(-depth) or not pilot.moves:
            break
        fitted = pilot.fitted_importance()
        importance = replace(fitted, hedged=pilot.disagreement(fitted) > _SAME_RANKING)
    return sorted(pilots, key=lambda pilot: pilot.chance > 0)


def _scheme_of(pilot: Pilot, importance: Importance) -> Scheme:
    """With the pilot's effort, and as many particles as its variance calls for."""
    particles, effort = pilot.particles, pilot.fitted_effort()
    variance = 2 * effort.variance  # the chain knows nothing of what depth leaves out
    if pilot.systems > 1:
        variance = max(variance, _relative_variance(pilot) * pilot.count)
    lanes = sum(move.arrival.size for move in pilot.moves) / len(pilot.moves)
    work = (particles.work - STAGE_LATENCY * len(pilot.moves)) / lanes * effort.shares.mean()
    count = int(np.clip(32 * np.ceil(variance / _WANTED / 32), _FEWEST, _MOST))
    if VERBOSE:
        print(f"     forecast c {effort.variance:.1f} stages {effort.shares.size} share {effort.shares.mean():.2f} count {count}")
    return Scheme(importance, effort, count, pilot.chance, variance / count, work * count)


def _relative_variance(pilot: Pilot, chance: float | None = None) -> float:
    """From the logs of its systems' estimates. Most of a skewed estimate's samples fall short, and so show there."""
    chance = chance or pilot.chance
    logs = np.log(pilot.particles.found / (chance + 1e-300) + 0.02)
    return float(logs @ logs) / (pilot.systems - 1)


def _refined(first: Pilot, rng: np.random.Generator) -> Scheme:
    """Try the forecasts on several systems, and if they disagree, other rankings and then larger systems."""
    target = first.particles.target
    if not first.moves:  # it is settled at the start
        return Scheme(first.importance, Effort.even(1.0, target.end), _FEWEST, first.chance, 0.0, 1e4)
    fitted = first.fitted_importance()
    plain = Importance(fitted.features)
    if not first.importance.times.size and first.disagreement(fitted) < _SAME_RANKING:
        if len(first.moves) < 0.9 * _FIRST_STAGES:
            return _scheme_of(first, plain)
        fitted = plain
    scheme, trials = _scheme_of(first, fitted), list[Pilot]()

    def tried(importance: Importance, count: int) -> Pilot:
        """The best trial so far, after one of this."""
        trials.append(Pilot(importance, scheme.effort, _SYSTEMS, count, _MOST_STAGES).run(rng))
        if VERBOSE:
            p = trials[-1]
            print(f"  trial {count} fitted {importance.times.size>0} hedged {importance.hedged} stages {len(p.moves)} p {p.chance:.3g} var {_relative_variance(p):.2f} work {p.particles.work/1e9:.2f}")
        chance = float(np.mean([trial.chance for trial in trials]))
        return min(trials, key=lambda trial: _relative_variance(trial, chance))

    count, hedged = min(scheme.particles, _MOST_TRIED), target.by_then and fitted is not plain
    best = tried(replace(fitted, hedged=hedged), count)
    if _relative_variance(best) > _ENOUGH or not best.chance:
        if best.chance:
            scheme, fitted = _scheme_of(best, fitted), best.fitted_importance()
        best = tried(replace(fitted, hedged=not hedged), count)
    while _relative_variance(best) > 2 * _ENOUGH and count < _MOST // 2:
        if sum(trial.particles.work for trial in trials) > _TRIALS:
            break
        best = tried(best.importance, count := 4 * count)
    return _scheme_of(best, best.importance) if best.chance else _scheme_of(first, first.importance).sized(_MOST)


def _upper_bound(target: Target, nearest: float, rng: np.random.Generator) -> float:
    """From the milder event of coming as near as a pilot did, or else from plain paths that miss."""
    from scipy.special import gammainccinv

    milder = _search(target.eased(nearest), rng, 2)[-1] if np.isfinite(nearest) else None
    if milder and 0 < milder.chance < 1 / _PLAIN_PATHS:
        found = _refined(milder, rng).run(_BOUNDING_SYSTEMS, rng).found
        if np.median(found) > 0:
            return float(2 * found.mean() + 4 * found.std() / np.sqrt(found.size))
    plain = Particles(target, 1, _PLAIN_PATHS, rng)
    if not plain.finished:
        plain.advance_to(target.end)
    return min(1.0, float(gammainccinv(1 + plain.found[0] * _PLAIN_PATHS, _UNLIKELY)) / _PLAIN_PATHS)
