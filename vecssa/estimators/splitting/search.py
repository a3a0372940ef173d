"""Finding a scheme, by pilots that are each steered by what the one before has learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.estimators.long_run import find_horizon
from vecssa.estimators.splitting.brief import can_be_brief
from vecssa.estimators.splitting.effort import Effort
from vecssa.estimators.splitting.importance import Features, Importance
from vecssa.estimators.splitting.particles import Particles
from vecssa.estimators.splitting.pilot import Pilot
from vecssa.estimators.splitting.scheme import Scheme, Unreached
from vecssa.estimators.splitting.target import Target
from vecssa.kernels import plan_costs
from vecssa.kernels.network.reach import never_holds
from vecssa.methods.direct import Direct

SEARCHES = (
    (32.0, 1024),
    (64.0, 2048),
    (160.0, 4096),
)  # the depths that pilots go to in turn, and their particles
FIRST_STAGES, _MOST_STAGES = 400, 4000
_LONGER, _MOST_LONGER = 3.0, 5  # how a horizon grows, where paths have no last time
_SYSTEMS = 8  # of a pilot that tries a scheme
_WANTED, _ENOUGH = 0.12, 0.5  # a system's relative variance
FEWEST_PARTICLES, _MOST_TRIED, _MOST = 128, 512, 8192
_SAME_RANKING = 0.3  # in depth
_TRIALS = 20 * plan_costs.SECOND  # after which no larger systems are tried
_PLAIN_PATHS, _BOUNDING_SYSTEMS = 4096, 24
_UNLIKELY = 1e-3  # the chance that an upper bound is too low


def find_scheme(target: Target, rng: np.random.Generator) -> Scheme | Unreached:
    if never_holds(target.shape, target.ensemble):
        return Unreached(0.0)
    with np.errstate(all="ignore"):
        if target.endless:
            target = replace(target, end=find_horizon(target.ensemble, Direct()))
        pilots = _search(target, rng)
        if pilots[-1].chance:
            return replace(_refined(pilots[-1], rng), unhurried=_unhurried(pilots[-1]))
        if not pilots[-1].moves and not target.ensemble.paths_differ and not target.ensemble.model.rules:
            return Unreached(0.0)  # it is settled at the start
        # The deepest pilots come nearer than can be estimated well.
        nearest = max(pilot.nearest for pilot in pilots if pilot.count == pilots[0].count)
        return Unreached(_upper_bound(pilots[-1].target, nearest, rng))


def _search(target: Target, rng: np.random.Generator, searches: int = len(SEARCHES)) -> list[Pilot]:
    """Ever deeper pilots, until one meets the target. If any did, the last in the list is one that did."""
    importance, pilots = Importance(features := Features.of(target)), list[Pilot]()
    if features.too_many:
        scout = Pilot(importance, Effort.even(SEARCHES[0][0] / 2, target.end), 1, 512, FIRST_STAGES // 4)
        clouds = [state for _, state, _ in scout.run(rng).clouds] or [scout.particles.state]
        importance = Importance(features.narrowed(clouds))
    longest = target.end * _LONGER ** (_MOST_LONGER - 0.5)
    for number, (depth, count) in enumerate(SEARCHES[:searches]):
        while True:
            effort = Effort.even(depth, target.end)
            pilot = Pilot(importance, effort, 1, count, _MOST_STAGES if number else FIRST_STAGES).run(rng)
            pilots.append(pilot)
            if pilot.rare_channels().size and not target.hurried and can_be_brief(target.ensemble.network):
                target = replace(target, hurried=pilot.seldom_channels())
            elif target.endless and target.end < longest and pilot.ended_too_soon(depth):
                target = replace(target, end=_LONGER * target.end)
            else:
                break
            importance = Importance(
                replace(importance.features, target=target), explores=bool(target.hurried)
            )
        if pilot.chance > np.exp(-depth) or not pilot.moves:
            break
        fitted = pilot.fitted_importance()
        hedged = pilot.disagreement(fitted) > _SAME_RANKING
        importance = replace(fitted, hedged=hedged, explores=hedged or not pilot.has_neared)
    return sorted(pilots, key=lambda pilot: pilot.chance > 0)


def _unhurried(pilot: Pilot) -> tuple[str, float] | None:
    network, rare = pilot.target.ensemble.network, pilot.rare_channels()
    if pilot.target.hurried or not rare.size:
        return None
    rarest = int(rare[pilot.exposure[rare].argmin()])
    return network.kinetics.label(rarest), float(pilot.exposure[rarest])


def _scheme_of(pilot: Pilot, importance: Importance) -> Scheme:
    """With the pilot's effort, and as many particles as its variance calls for."""
    effort = pilot.fitted_effort()
    variance = 2 * effort.variance  # the chain knows nothing of what depth leaves out
    if pilot.systems > 1:
        variance = max(variance, _relative_variance(pilot) * pilot.count)
    lanes = sum(move.arrival.size for move in pilot.moves) / len(pilot.moves)
    work = pilot.particles.work / lanes * effort.shares.mean()
    count = int(np.clip(32 * np.ceil(variance / _WANTED / 32), FEWEST_PARTICLES, _MOST))
    return Scheme(importance, effort, count, pilot.chance, variance / count, work * count)


def _relative_variance(pilot: Pilot, chance: float | None = None) -> float:
    """From the logs of its systems' estimates. Most of a skewed estimate's samples fall short, and so show there."""
    chance = chance or pilot.chance
    logs = np.log(pilot.particles.found / (chance + 1e-300) + 0.02)
    return float(logs @ logs) / (pilot.systems - 1)


def _refined(first: Pilot, rng: np.random.Generator) -> Scheme:
    """Try the forecasts on several systems, and if they disagree, other rankings and then larger systems."""
    target = first.target
    if not first.moves:  # it is settled at the start
        return Scheme(
            first.importance, Effort.even(1.0, target.end), FEWEST_PARTICLES, first.chance, 0.0, 1e4
        )
    fitted = first.fitted_importance()
    plain = Importance(fitted.features)
    if first.importance.is_plain and first.disagreement(fitted) < _SAME_RANKING:
        if first.target.any_time:  # it has met the target at many stages, so its forecast is steady
            return _scheme_of(first, plain)
        fitted = plain
    scheme, trials = _scheme_of(first, fitted), list[Pilot]()

    def tried(importance: Importance, count: int) -> Pilot:
        """The best trial so far, after one of this."""
        trials.append(Pilot(importance, scheme.effort, _SYSTEMS, count, _MOST_STAGES).run(rng))
        chance = float(np.mean([trial.chance for trial in trials]))
        return min(trials, key=lambda trial: _relative_variance(trial, chance))

    count, hedged = min(scheme.particles, _MOST_TRIED), target.any_time and fitted is not plain
    explores = bool(target.hurried)
    best = tried(replace(fitted, hedged=hedged, explores=explores), count)
    if _relative_variance(best) > _ENOUGH or not best.chance:
        if best.chance:
            scheme, fitted = _scheme_of(best, fitted), best.fitted_importance()
        best = tried(replace(fitted, hedged=not hedged, explores=explores), count)
    while _relative_variance(best) > 2 * _ENOUGH and count < _MOST // 2:
        if sum(trial.particles.work for trial in trials) > _TRIALS:
            break
        best = tried(best.importance, count := 4 * count)
    return (
        _scheme_of(best, best.importance) if best.chance else _scheme_of(first, first.importance).sized(_MOST)
    )


def _upper_bound(target: Target, nearest: float, rng: np.random.Generator) -> float:
    """From the milder event of coming as near as a pilot did, or else from plain paths that miss."""
    from scipy.special import gammainccinv

    milder = _search(target.eased(nearest), rng, 2)[-1] if np.isfinite(nearest) else None
    if milder and 0 < milder.chance < 1 / _PLAIN_PATHS and not _unhurried(milder):
        found = _refined(milder, rng).run(_BOUNDING_SYSTEMS, rng).found
        if np.median(found) > 0:
            return float(2 * found.mean() + 4 * found.std() / np.sqrt(found.size))
    plain = Particles(replace(target, hurried=()), 1, _PLAIN_PATHS, rng)
    if not plain.finished:
        plain.advance_to(target.end)
    plain.finish()
    return min(1.0, float(gammainccinv(1 + plain.found[0] * _PLAIN_PATHS, _UNLIKELY)) / _PLAIN_PATHS)
