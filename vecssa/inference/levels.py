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
from vecssa.inference.proposal import Proposal, effective_size, fewest_to_fit, learn, weighted_quantile
from vecssa.inference.screening import MOST_RECORDED, Screen, can_screen, following_cost, leap_cost
from vecssa.inference.trials import Draws, Outcome, Plan, Trials
from vecssa.kernels import costs

_SCOUTS = 400  # paths that find how large counts get
_PATIENCE = 3e10  # counted work to spend on a level that accepts nothing
_LEAST_ACCEPTANCE = 0.02  # at which tolerances that we choose stop falling
_MOST_LEVELS = 30


@dataclass
class Level:
    tolerance: float
    counts: Counter[str] = field(default_factory=Counter)
    met: bool = False


class Inference:
    """`learning` is off for rejection, which draws every try from the prior."""

    def __init__(
        self, trials: Trials, runner: Runner, max_paths: float, learning: bool, screening: bool
    ) -> None:
        self.trials, self.runner, self._max_paths, self._learning = trials, runner, max_paths, learning
        self._network, self._size = trials.priors.ensemble.network, len(trials.priors.by_name)
        self._screening = screening and can_screen(self._network, trials.distance)
        self.levels: list[Level] = []
        self.pool = Draws.join([], self._size)
        self.closest = np.inf
        self.stopped: str | None = None
        self._rounds = 0
        self._ceiling = 4 * max(250.0, np.nanmax(trials.distance.data), trials.priors.ensemble.base.max())
        self._work_per_try = 1e4

    @property
    def paths(self) -> int:
        return sum(level.counts["paths"] for level in self.levels)

    def within(self, tolerance: float) -> Draws:
        return self.pool.take(np.flatnonzero(self.pool.distances <= tolerance))

    def run(self, tolerances: Sequence[float] | None, samples: int) -> None:
        """Without `tolerances`, each is a low quantile of the last level's distances, until few tries meet it."""
        teaching = min(samples, 4 * fewest_to_fit(self._size))
        self.levels.append(Level(tolerances[0] if tolerances else np.inf))
        scouted = self._scout()
        if tolerances is None and len(scouted):
            self.levels[0].tolerance = float(scouted.distances.max())
        while not self.stopped:
            level = self.levels[-1]
            is_last = tolerances is not None and len(self.levels) == len(tolerances)
            self._fill(level, samples if is_last else max(teaching, fewest_to_fit(self._size)))
            if is_last or not level.met:
                return
            following = tolerances[len(self.levels)] if tolerances else self._next_tolerance(level)
            if following is None:
                self._fill(level, samples)
                return
            self.levels.append(Level(following))

    def _next_tolerance(self, level: Level) -> float | None:
        draws = self.within(level.tolerance)
        lower = weighted_quantile(draws.distances, draws.weights, 0.3)
        scarce = level.counts["accepted"] < _LEAST_ACCEPTANCE * level.counts["paths"]
        return None if scarce or lower >= level.tolerance or len(self.levels) == _MOST_LEVELS else lower

    def _scout(self) -> Draws:
        """Raise the ceiling on counts until the closest paths lie well under it. These draws are not kept."""
        found = self.pool
        for _ in range(4):
            plan = Plan(Proposal(self._size), np.inf, self._ceiling, scouting=_SCOUTS // 4)
            outcome = self._round(plan, int(min(_SCOUTS, self._max_paths // 8)))
            found = outcome.draws
            near = found.peaks[: max(1, len(found) // 10)].max(initial=0)
            cramped = 2 * near > self._ceiling or 10 * len(found) < outcome.counts.get("runaway", 0)
            if not cramped or self.stopped:
                break
            self._ceiling *= 8
        return found

    def _fill(self, level: Level, wanted: int) -> None:
        """Run rounds until the draws that meet the level's tolerance are worth `wanted` of equal weight."""
        screen, may_screen, gain, tries = None, self._screening, 0.0, 0
        while (have := effective_size(self.within(level.tolerance).weights)) < wanted * (1 - 1e-9):
            level.met = False
            if self.paths >= self._max_paths:
                self.stopped = self.stopped or "max_paths"
            if not have and level.counts["work"] > _PATIENCE and self._max_paths == np.inf:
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
            plan = Plan(proposal, kept, self._ceiling, self.closest, screen)
            piloting = may_screen and have >= 10 and 20_000 < needed < np.inf
            if piloting and (pilot := self._pilot_screen(level)):
                plan, tries = replace(plan, screen=pilot), int(np.clip(30 / gain, 2000, needed / 8))
            outcome = self._round(plan, tries)
            self.pool = Draws.join([pool, outcome.draws], self._size)
            new = outcome.draws.weights[outcome.draws.distances <= level.tolerance]
            level.counts["accepted"] += new.size
            gain = (effective_size(new) or 0.3) / tries
            self._ceiling = max(self._ceiling, 2 * outcome.draws.peaks.max(initial=0))
            if piloting:
                may_screen, screen = False, plan.screen and self._tuned(plan.screen, outcome, level.tolerance)
        level.met = True

    def _round(self, plan: Plan, tries: int) -> Outcome:
        self._rounds += 1
        blocks = split_evenly(0, max(tries, 1), self._network.block_width * (4 if plan.screen else 1))
        tasks = [
            Task(self.trials.run, (plan, (self._rounds, first), count), count * self._work_per_try)
            for first, count in blocks
        ]
        outcomes: list[Outcome] = list(self.runner.map(tasks))
        counts: Counter[str] = Counter()
        for outcome in outcomes:
            counts.update(outcome.counts)
            self.closest = min(self.closest, outcome.closest)
        self.levels[-1].counts.update(counts)
        self._work_per_try = counts["work"] / counts["tries"] if counts else self._work_per_try
        self.stopped = self.runner.stopped
        draws = Draws.join([outcome.draws for outcome in outcomes], self._size)
        return Outcome(draws, dict(counts), pilot=np.hstack([np.empty((3, 0)), *(o.pilot for o in outcomes)]))

    def _pilot_screen(self, level: Level) -> Screen | None:
        """Leaps that let every path through, if they are much cheaper than the exact paths."""
        network, times = self._network, self.trials.distance.times
        events = float(self.within(level.tolerance).steps.mean())
        leaps = int(np.clip(np.sqrt(events) / 2, 8, MOST_RECORDED // network.size - times.size))
        screen = Screen.through(times, max(1, leaps), 100 * (events + 1) / network.end)
        return screen if 6 * screen.stops.size * leap_cost(network) < self._work_per_try else None

    def _tuned(self, screen: Screen, outcome: Outcome, tolerance: float) -> Screen | None:
        """The softness with the least work for each effective draw, if that clearly beats not screening."""
        leaps, distances, steps = outcome.pilot
        accepted = leaps[distances <= tolerance]
        if accepted.size < 10:
            return None
        network = self._network
        options = []
        for softness in max(float(np.std(accepted)), 1e-9) * 2.0 ** np.arange(-1, 4, 0.5):
            trial = replace(screen, softness=softness)
            work = np.mean(trial.chances(leaps, tolerance) * steps) * following_cost(network)
            spread = np.mean(1 / trial.chances(accepted, tolerance))
            options.append(((work + screen.stops.size * leap_cost(network)) * spread, softness))
        cost, softness = min(options)
        unscreened = steps.mean() * (12 + costs.rates(network) + network.counted)
        return replace(screen, softness=softness) if cost < 0.7 * unscreened else None
