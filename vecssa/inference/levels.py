"""Levels of falling tolerance (thesis section 7.2.3).

Each round's proposal is fixed before the round starts, and its draws are weighted by prior over proposal. So the
draws of all rounds that meet a tolerance are one weighted sample of that tolerance's posterior. The cheap levels
teach the dear ones where to look, and add no bias.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import split_evenly
from vecssa.inference.proposal import Proposal, fewest_to_fit, learn, weighted_quantile
from vecssa.inference.screening import MOST_RECORDED, Screen, can_screen
from vecssa.inference.trials import Draws, RoundPlan, TrialResults, Trials
from vecssa.kernels import costs

_SCOUTS = 400  # paths that find how large counts get
_PATIENCE = 3e10  # counted work to spend on a level that accepts nothing
_LEAST_ACCEPTANCE = 0.02  # above which tolerances that we choose go on falling, settled or not
_SETTLED = 0.2  # the change of a posterior's mean or spread, in standard deviations, that counts as none
_PILE = 0.9  # distances within this factor are about the same
_SEARCH = 100_000  # paths in which to look for one that gets past a pile
_MOST_LEVELS = 40


@dataclass
class ToleranceLevel:
    """A tolerance, what was spent on it, and whether it has its draws."""

    tolerance: float
    counts: Counter[str] = field(default_factory=Counter)
    met: bool = False


class Inference:
    """Runs ABC through its levels. `learning` is off for rejection, which draws every try from the prior.

    `stopped` says what cut it short, and `doubt` why a tolerance that it chose may be too large.
    """

    def __init__(
        self, trials: Trials, runner: Runner, max_paths: float, learning: bool, screening: bool
    ) -> None:
        self.trials, self.runner, self._max_paths, self._learning = trials, runner, max_paths, learning
        self._network, self._size = trials.priors.ensemble.network, len(trials.priors.by_name)
        self._screening = (
            screening and trials.distance.paths == 1 and can_screen(self._network, trials.distance)
        )
        self.levels: list[ToleranceLevel] = []
        self.pool = trials.joined([])
        self.closest = np.inf
        self.stopped: str | None = None
        self.doubt: str | None = None
        self._rounds = 0
        self._ceiling = trials.experiment.first_ceiling
        self._work_per_try = 1e4

    @property
    def paths(self) -> int:
        return sum(level.counts["paths"] for level in self.levels)

    def within(self, tolerance: float) -> Draws:
        return self.pool.within(tolerance)

    def run(self, tolerances: Sequence[float] | None, samples: int) -> None:
        """Fill a level for each tolerance, or else lower the tolerance until the posterior settles."""
        teaching = max(min(samples, 4 * fewest_to_fit(self._size)), fewest_to_fit(self._size))
        self.levels.append(ToleranceLevel(tolerances[0] if tolerances else np.inf))
        scouted = self._scout()
        if tolerances is None and len(scouted):
            self.levels[0].tolerance = float(scouted.distances.max())
        while not self.stopped:
            level = self.levels[-1]
            if tolerances:
                rest = tolerances[len(self.levels) :]
                self._fill(level, teaching if rest else samples)
                following = rest[0] if rest else None
            else:
                # A posterior that seems settled on a few draws is looked at again on all of them.
                for wanted in (teaching, samples):
                    self._fill(level, wanted)
                    following = self._next_tolerance(level, samples, wanted == samples) if level.met else None
                    if following is not None or self.doubt:
                        break
                if following is None:
                    self._fill(level, samples)
            if following is None or not level.met:
                return
            self.levels.append(ToleranceLevel(following))

    def _next_tolerance(self, level: ToleranceLevel, samples: int, is_full: bool) -> float | None:
        """A lower tolerance, or None to end at this one. Sets `doubt` if that is not for having converged."""
        draws = self.within(level.tolerance)
        farthest = draws.distances.max() * (1 - 1e-9)
        lower = weighted_quantile(draws.distances, draws.weights, 0.3)
        scarce = level.counts["accepted"] < _LEAST_ACCEPTANCE * level.counts["paths"]
        all_tie = self.closest >= farthest
        settled = scarce and not self._piled_up(lower, farthest) and _alike(draws, draws.within(lower))
        if all_tie or settled:
            if not (is_full and farthest):
                return None
            # The level may be one whole pile, which only a rare part of the prior gets past.
            barely_fell = farthest > _PILE * self.levels[0].tolerance
            if barely_fell or all_tie:
                self._search_prior(farthest)
            if not self._piled_up(lower, farthest):
                if barely_fell and 2 * self.closest >= farthest:
                    self.doubt = f"No path came much closer to the data than {farthest:.4g}, so the data taught little."
                return None
        if self._piled_up(lower, farthest):
            past = farthest if self.closest >= _PILE * farthest else _PILE * farthest
            closer = draws.distances[draws.distances < past]
            lower = float(np.median(closer)) if closer.size else max(self.closest, _PILE * farthest)
        next_work = 3 * min(samples, 1000) * level.counts["work"] / max(level.counts["accepted"], 1)
        if (scarce and next_work > _PATIENCE) or len(self.levels) == _MOST_LEVELS:
            self.doubt = f"The posterior was still changing at the tolerance {level.tolerance:.4g}."
            return None
        return lower

    def _piled_up(self, quantile: float, farthest: float) -> bool:
        """Whether most draws lie at about one distance that others beat, as those that soon die out do."""
        return self.closest < farthest <= quantile or (
            2 * self.closest < farthest and quantile > _PILE * farthest
        )

    def _search_prior(self, distance: float) -> None:
        """Look for paths within `distance`, which only updates `closest`."""
        if tries := int(min(_SEARCH, _PATIENCE / 10 / self._work_per_try, self._max_paths - self.paths)):
            self._round(RoundPlan(Proposal(self._size), distance, self._ceiling, self.closest), tries)

    def _scout(self) -> Draws:
        """Raise the ceiling on counts until the closest paths lie well under it. These draws are not kept."""
        found = self.pool
        for _ in range(4):
            plan = RoundPlan(Proposal(self._size), np.inf, self._ceiling, scouting=_SCOUTS // 4)
            results = self._round(plan, int(min(_SCOUTS, self._max_paths // 8)))
            found = results.draws
            near = found.peaks[: max(1, len(found) // 10)].max(initial=0)
            cramped = 2 * near > self._ceiling or 10 * len(found) < results.counts.get("runaway", 0)
            if not cramped or self.stopped:
                break
            self._ceiling *= 8
        return found

    def _fill(self, level: ToleranceLevel, wanted: int) -> None:
        """Run rounds until the draws that meet the level's tolerance are worth `wanted` of equal weight."""
        screen, may_screen, gain, tries = None, self._screening, 0.0, 0
        while (have := self.within(level.tolerance).effective_size) < wanted * (1 - 1e-9):
            level.met = False
            if self.paths >= self._max_paths:
                self.stopped = self.stopped or "max_paths"
            hopeless = not have and (tries or self.closest > level.tolerance)
            if hopeless and level.counts["work"] > _PATIENCE and self._max_paths == np.inf:
                self.stopped = self.stopped or "its budget"
            if self.stopped:
                return
            pool = self.pool
            proposal = Proposal(self._size)
            if self._learning:
                proposal = learn(pool.scores, pool.weights, pool.distances, level.tolerance)
            needed = 1.15 * (wanted - have + 5) / gain if gain else np.inf
            needed = max(min(needed, 20_000), needed / 2)  # a better proposal may yet need fewer
            tries = int(np.clip(needed, 500, max(2000, min(4 * tries, 2e10 / self._work_per_try, 1e6))))
            tries = int(min(tries, self._max_paths - self.paths))
            # A level that is far below the last keeps its near misses too, for the next round to learn from.
            kept = level.tolerance
            if self._learning and have < fewest_to_fit(self._size) < len(pool):
                kept = max(kept, float(np.sort(pool.distances)[fewest_to_fit(self._size)]))
            plan = RoundPlan(proposal, kept, self._ceiling, self.closest, screen)
            piloting = may_screen and have >= 10 and 20_000 < needed < np.inf
            if piloting and (pilot := self._pilot_screen(level)):
                plan, tries = replace(plan, screen=pilot), int(np.clip(30 / gain, 2000, needed / 8))
            results = self._round(plan, tries)
            self.pool = self.trials.joined([pool, results.draws])
            new = results.draws.within(level.tolerance)
            level.counts["accepted"] += len(new)
            gain = (new.effective_size or 0.3) / tries
            self._ceiling = max(self._ceiling, 2 * results.draws.peaks.max(initial=0))
            if piloting:
                may_screen, screen = False, plan.screen and self._tuned(plan.screen, results, level.tolerance)
        level.met = True

    def _round(self, plan: RoundPlan, tries: int) -> TrialResults:
        self._rounds += 1
        width = max(1, self._network.block_width // self.trials.distance.paths)
        blocks = split_evenly(0, max(tries, 1), width * (4 if plan.screen else 1))
        tasks = [
            Task(self.trials.run, (plan, (self._rounds, first), count), count * self._work_per_try)
            for first, count in blocks
        ]
        done: list[TrialResults] = list(self.runner.map(tasks))
        counts: Counter[str] = Counter()
        for results in done:
            counts.update(results.counts)
            self.closest = min(self.closest, results.closest)
        self.levels[-1].counts.update(counts)
        self._work_per_try = counts["work"] / counts["tries"] if counts else self._work_per_try
        self.stopped = self.runner.stopped
        draws = self.trials.joined([results.draws for results in done])
        return TrialResults(
            draws, dict(counts), pilot=np.hstack([np.empty((3, 0)), *(o.pilot for o in done)])
        )

    def _pilot_screen(self, level: ToleranceLevel) -> Screen | None:
        """A screen that lets every path through, if its leaps are much cheaper than the exact paths."""
        network, times = self._network, self.trials.distance.times
        events = float(self.within(level.tolerance).steps.mean())
        leaps = int(np.clip(np.sqrt(events) / 2, 8, MOST_RECORDED // network.size - times.size))
        screen = Screen.through(times, max(1, leaps), 100 * (events + 1) / network.end)
        return screen if 6 * screen.stops.size * costs.screening_leap(network) < self._work_per_try else None

    def _tuned(self, screen: Screen, results: TrialResults, tolerance: float) -> Screen | None:
        """The softness with the least work for each effective draw, if that clearly beats not screening."""
        leaps, distances, steps = results.pilot
        accepted = leaps[distances <= tolerance]
        if accepted.size < 10:
            return None
        network = self._network
        options = []
        for softness in max(float(np.std(accepted)), 1e-9) * 2.0 ** np.arange(-1, 4, 0.5):
            trial = replace(screen, softness=softness)
            work = np.mean(trial.chances(leaps, tolerance) * steps) * costs.screened_tick(network)
            spread = np.mean(1 / trial.chances(accepted, tolerance))
            options.append(((work + screen.stops.size * costs.screening_leap(network)) * spread, softness))
        cost, softness = min(options)
        unscreened = steps.mean() * costs.unscreened_tick(network)
        return replace(screen, softness=softness) if cost < 0.7 * unscreened else None


def _alike(draws: Draws, closer: Draws) -> bool:
    """Whether the closer of some draws have each parameter's mean and spread, but for `_SETTLED` and for noise."""
    means, spreads = [], []
    for each in (draws, closer):
        means.append(np.average(each.scores, 1, each.weights))
        spreads.append(np.sqrt(np.average((each.scores - means[-1][:, None]) ** 2, 1, each.weights)))
    allowed = (
        _SETTLED + 2 * np.sqrt(max(1 / closer.effective_size - 1 / draws.effective_size, 0))
    ) * spreads[0]
    return bool((np.abs([means[1] - means[0], spreads[1] - spreads[0]]) <= allowed).all())
