"""The search for the cheapest unbiased plan.

It keeps the best plan so far, and runs a further pilot only while that costs a small share of the best plan's
own cost. So an easy question is answered at once, and a model that nothing helps loses little.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import CommonProcess, SplitPropensity
from vecssa.errors import ModelError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls import learned
from vecssa.estimators.controls.adjoint import Adjoints, AdjointWeights
from vecssa.estimators.controls.base import Weights, allows_controls, knot_count
from vecssa.estimators.controls.calibrated import Calibrated, calibrate
from vecssa.estimators.driver import PILOT, Driver, Level
from vecssa.estimators.ladder import level_sampler
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.costs import (
    LevelCost,
    cautious_variance,
    cheapest_ladder,
    leap_latency,
    tick_latency,
    total_cost,
)
from vecssa.estimators.planning.pilots import Pilots
from vecssa.estimators.planning.rungs import Rung, families, steps_to_follow
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Batch
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct

EASY = 5e8  # counted work below which no plan could repay its pilots
_ONE_PILOT, _ALL_PILOTS = 1 / 8, 1 / 4  # shares of the best plan's cost
_GOOD_GAIN = 20
_LADDER_DOUBT = 1.5
_MEAN_FIELD = 3e7  # counted work of solving the rate equations once
_EXACT = Multilevel([Direct()])


@dataclass(frozen=True)
class Candidate:
    cost: float
    ladder: Multilevel
    controls: Calibrated | None = None


class Search:
    """`most_work` caps the cost that the job is taken to have, for a call with a deadline."""

    def __init__(self, question: Question, accuracy: Accuracy, pilots: Pilots, most_work: float) -> None:
        self.question, self.accuracy, self.pilots, self.most_work = question, accuracy, pilots, most_work
        self.network, self.points = question.ensemble.network, question.ensemble.points
        self.units = question.units()
        self.best = Candidate(np.inf, _EXACT)
        self.plain_cost = np.inf
        self.exact_pilot: Level | None = None  # the driver's own first paths, should plain Direct() win
        self.events = 0.0
        self.allowed, self.first_variance = np.ones((2, question.outputs))
        self.adjoints: Adjoints | None = None
        self._insisting = False

    def run(self, may_leap: bool, may_control: bool) -> None:
        """Set `best`."""
        glance = self.pilots.sides(
            0, level_sampler(self.question, _EXACT, 0, None), PILOT, 1500 / self.points
        )
        if glance:
            self.events = glance[0].steps
            self.learn_scale(glance[0])
            if self.plain_cost < EASY:
                return
        may_control &= allows_controls(Direct(), self.network)
        if (may_leap or may_control) and self.affords(_MEAN_FIELD * self.points):
            self.adjoints = self.pilots.attempt(_MEAN_FIELD * self.points, Adjoints, self.question)
        if self.adjoints and not glance:
            self.events = self.adjoints.events
        if not self.events:
            self.run_exact_pilot()
        kinds = self.families() if may_leap else []
        if (
            not glance
            and self.exact_pilot is None
            and not (kinds and self.learn_scale_by(self.stand_in(kinds[0])))
        ):
            self.run_exact_pilot()
        if self.plain_cost < EASY:
            return

        leading = kinds[0] if kinds else []
        controls = self.try_adjoint(self.stand_in(leading)) if may_control else None
        # Where the adjoint leaves much of the noise, learning is likelier to pay than any ladder is.
        ladders_first = not may_control or self.best.cost < self.plain_cost / _GOOD_GAIN
        if ladders_first:
            self.survey(leading, SplitPropensity(), controls)
        trained = self.try_learning(leading, self.stand_in(leading)) if may_control else None
        if trained and self.best.controls and self.best.controls.fitted is trained.fitted:
            on_pilot = [rung for rung in leading if rung.steps * 4 >= trained.check.steps]
            self.survey(on_pilot, SplitPropensity(), trained, share=0.25)
        elif not ladders_first:
            self.survey(leading, SplitPropensity(), controls)
        if len(self.best.ladder.levels) > 1 or self.best.controls is None:
            for rungs in kinds[1:]:
                self.survey(rungs, SplitPropensity(), self.best.controls, share=0.25)
        if len(self.best.ladder.levels) > 1:
            used = next(
                rungs for rungs in kinds if self.best.ladder.levels[0] in [rung.method for rung in rungs]
            )
            first = [rung.method for rung in used].index(self.best.ladder.levels[0])

            self.survey(used[first:], CommonProcess(), self.best.controls, share=0.25)

    def insist(self) -> None:
        """From now on try controls whatever they cost, with the smallest pilots."""
        self._insisting, self.most_work = True, 0.0

    def affords(self, work: float, share: float = 1.0) -> bool:
        job = share * min(self.best.cost, self.most_work)
        return work <= _ONE_PILOT * job and self.pilots.spent + work <= _ALL_PILOTS * min(
            self.best.cost, self.most_work
        )

    def offer(self, cost: float, ladder: Multilevel, controls: Calibrated | None) -> None:
        if len(ladder.levels) > 1 and controls and not isinstance(controls.recipe, AdjointWeights):
            cost *= _LADDER_DOUBT  # what learned weights leave of a pair has tails that a pilot understates
        # Forecasts are rough, so leaving plain exact paths takes a clear gain.
        if cost < min(self.best.cost, self.plain_cost / 1.4):
            self.best = Candidate(
                cost, replace(ladder, control_variates=controls.recipe if controls else False), controls
            )

    def exact_cost(self, variance: Floats, controls: Calibrated | None = None) -> LevelCost:
        tick = Direct().stepper(self.network, np.random.default_rng(0), self.network.block_width).tick_cost
        work = (self.events + 8) * tick + self.question.work(self.events, 1)
        if controls and (control := controls([Direct()])[0]):
            work += control.work(self.events, 1)
        return LevelCost(variance, work * self.points, 0.0, tick_latency(self.network, self.events))

    def variance(self, values: Floats, plain: Floats) -> Floats:
        return cautious_variance(values, plain, self.units)

    def learn_scale(self, batch: Batch) -> None:
        """From a first sample: the variance that the answer may have, and the cost of plain exact paths."""
        variance = self.variance(batch.plain, batch.plain)
        self.first_variance = variance
        size = np.abs(batch.plain.mean(axis=1)) + np.sqrt(variance / batch.plain.shape[1])
        self.allowed = np.maximum(self.accuracy.allowed_variance(size), 1e-300)
        self.plain_cost = total_cost([self.exact_cost(variance)], self.allowed)
        self.best = Candidate(self.plain_cost, _EXACT)

    def resembles(self, batch: Batch) -> bool:
        """Whether a leap's samples vary about as the answer's do. If not, its pairs say nothing of finer ones."""
        weight = self.first_variance / self.allowed
        ratio = (batch.plain.var(axis=1) / np.maximum(self.first_variance, 1e-300))[weight.argmax()]
        return bool(0.2 < ratio < 5)

    def learn_scale_by(self, rung: Rung | None) -> bool:
        if rung is None:
            return False
        sampler = level_sampler(self.question, Multilevel([rung.method]), 0, None)
        sides = self.pilots.sides(
            rung.cost(self.network, self.points).block(PILOT), sampler, PILOT, 8 * rung.steps
        )
        if sides:
            self.learn_scale(sides[0])
        return bool(sides)

    def run_exact_pilot(self) -> None:
        driver = Driver(self.units, self.pilots.seed, self.pilots.runner, PILOT)
        level = driver.add(level_sampler(self.question, _EXACT, 0, None))
        driver.sample([PILOT])
        self.plain_cost = 0.0
        if level.paths == PILOT:
            self.exact_pilot, samples = level, np.hstack(level.kept)
            self.events = level.steps / PILOT
            self.learn_scale(Batch(samples, samples, level.work, 0.0, 0, self.events))

    def families(self) -> list[list[Rung]]:
        """The rungs that are clearly cheaper than exact paths, each family with one more to compare with."""
        exact, kept = self.exact_cost(np.empty(0)), []
        for rungs in families(self.network, self.adjoints.paths if self.adjoints else [], self.events):
            cheap = sum(rung.cost(self.network, self.points).work < exact.work / 4 for rung in rungs)
            if cheap and len(rungs) > 1:
                kept.append(rungs[: cheap + 1])
        return kept

    def stand_in(self, rungs: list[Rung]) -> Rung | None:
        """A leap fine enough to stand for exact paths in a pilot, unless those are the quicker."""
        fewest = max([100, *map(steps_to_follow, self.adjoints.paths[:4] if self.adjoints else ())])
        rung = next((rung for rung in rungs[1:] if rung.steps >= fewest), rungs[-1] if rungs else None)
        exact = self.exact_cost(np.empty(0)).block(PILOT)
        return rung if rung and rung.cost(self.network, self.points).block(PILOT) < exact else None

    def pilot_size(self, cost: LevelCost) -> int:
        """More paths than the least, where they are nearly free beside the overhead or the job."""
        spare = max(cost.latency / 2, min(self.best.cost, self.most_work) / 500)
        return int(2 ** np.clip(np.floor(np.log2(spare / cost.work + 1)), 8, 12))

    def pilot_of(self, rung: Rung | None) -> tuple[Method, LevelCost]:
        """The method of a control's pilot, and its cost with the noise watched."""
        cost = rung.cost(self.network, self.points) if rung else self.exact_cost(np.empty(0))
        return rung.method if rung else Direct(), replace(
            cost, work=1.7 * cost.work, latency=1.5 * cost.latency
        )

    def try_adjoint(self, rung: Rung | None) -> Calibrated | None:
        method, cost = self.pilot_of(rung)
        recipe = AdjointWeights(method, self.pilot_size(cost))
        if self.adjoints is None or not self.adjoints.follows_noise():
            return None
        return self.try_controls(recipe, cost.block(recipe.checks), 2.0)

    def try_learning(self, rungs: list[Rung], least: Rung | None) -> Calibrated | None:
        """Train on the finest leap, and as many paths, as cost little beside the best plan so far."""
        if len(self.network.names) > learned.LARGEST:
            return None
        knots = knot_count(self.network, self.events)
        usable = [
            rung for rung in rungs if least and rung.steps >= least.steps and rung.method.has_martingale
        ]
        options: list[tuple[Rung | None, int]] = [(rung, 2000) for rung in usable] or [(None, 2000)]
        options += [
            (options[-1][0], paths) for paths in (4000, 8000) if paths * knots * len(self.network.names) < 2e7
        ]
        chosen = None
        for rung, paths in options:
            method, cost = self.pilot_of(rung)
            fitting = self.points * knots * (4e5 + paths * (150 + 4 * self.question.outputs / self.points))
            recipe = learned.LearnedWeights(method, self.pilot_size(cost), paths=paths, knots=knots)
            work = cost.block(paths) + (self.points - 1) * cost.latency + cost.block(recipe.checks) + fitting
            if chosen is None or self.affords(work, share=0.15):
                chosen = recipe, work
        assert chosen is not None
        return self.try_controls(*chosen, 2.0)

    def try_controls(self, recipe: Weights, work: float, share: float) -> Calibrated | None:
        """Offer exact paths with these controls, and give the controls if they pay on any path."""
        if not (self._insisting or self.affords(work, share)):
            return None
        fitted = self.adjoints if isinstance(recipe, AdjointWeights) else None
        controls = self.pilots.attempt(work, calibrate, self.question, recipe, self.pilots.seed, fitted)
        if controls is None:
            return None
        check = controls.check
        variance, plain = self.variance(check.values, check.plain), self.variance(check.plain, check.plain)
        self.offer(total_cost([self.exact_cost(variance, controls)], self.allowed), _EXACT, controls)
        gain = (plain / self.allowed).max() / max((variance / self.allowed).max(), 1e-300)
        return controls if gain * (check.work - check.control_work) > 1.2 * check.work else None

    def survey(
        self, rungs: list[Rung], coupling: Coupling, controls: Calibrated | None, share: float = 1.0
    ) -> None:
        """Measure ever finer pairs of neighbours, and after each offer the best ladder on the rungs so far."""
        measured = _Survey(self, coupling, controls.with_corrections(True) if controls else None)
        for coarse, fine in pairwise(rungs):
            cost = fine.cost(
                self.network, self.points, sides=2 if isinstance(coupling, SplitPropensity) else 4
            )
            paths = self.pilot_size(cost)
            if not self.affords(cost.block(paths), share):
                return
            try:
                ladder = Multilevel([coarse.method, fine.method, Direct()], coupling).checked(self.network)
            except ModelError:
                return
            sampler = level_sampler(self.question, ladder, 1, measured.controls)
            sides = self.pilots.sides(cost.block(paths), sampler, paths, 20 * fine.steps)
            if sides is None or not self.resembles(sides[1]):  # too coarse: start again from the next rung
                measured = _Survey(self, coupling, measured.controls)
                continue
            measured.add(coarse.method, fine.method, *sides)
            for controlled in {False, controls is not None}:
                work, chosen = measured.cheapest(controlled)
                flagged = (
                    controls.with_corrections(controlled) if controls and chosen[0].has_martingale else None
                )
                self.offer(work, Multilevel([*chosen, Direct()], coupling), flagged)
            if len(measured.methods) > 2 and not {coarse.method, fine.method} & set(chosen):
                return


class _Survey:
    """What pilots have shown of some consecutive rungs."""

    def __init__(self, search: Search, coupling: Coupling, controls: Calibrated | None) -> None:
        self.search, self.coupling, self.controls = search, coupling, controls
        self.methods: list[Method] = []
        self._bases: list[LevelCost] = []
        self._pairs: dict[bool, list[LevelCost]] = {False: [], True: []}  # without and with controls

    def add(self, coarse: Method, fine: Method, first: Batch, second: Batch) -> None:
        search, paths = self.search, first.plain.shape[1]
        for method, side in [(coarse, first), (fine, second)][bool(self.methods) :]:
            alone = Rung(method, side.steps).cost(search.network, search.points)
            work = alone.work + (side.control_work + search.question.work(0, paths * search.points)) / paths
            self.methods.append(method)
            self._bases.append(LevelCost(search.variance(side.values, side.plain), work, alone.latency))
        plain, work = second.plain - first.plain, (first.work + second.work) / paths
        latency = leap_latency(search.network, second.steps, 2)
        uncontrolled = work - (first.control_work + second.control_work) / paths
        self._pairs[False].append(LevelCost(search.variance(plain, plain), uncontrolled, latency))
        self._pairs[True].append(
            LevelCost(search.variance(second.values - first.values, plain), work, latency)
        )

    def cheapest(self, controlled: bool) -> tuple[float, list[Method]]:
        pairs = self._pairs[controlled]
        # What lies beyond the last pair is taken to fall as the last two did, within the rates that theory allows.
        falls = pairs[-1].variance / (pairs[-2].variance + 1e-300) if len(pairs) > 1 else 0.4
        variances = [pair.variance for pair in pairs] + [pairs[-1].variance * np.clip(falls, 0.2, 1.0)]
        plain = self.search.exact_cost(np.empty(0))
        exact = self.search.exact_cost(np.empty(0), self.controls if controlled else None)
        network, is_split = self.search.network, isinstance(self.coupling, SplitPropensity)
        following = plain.work * (2.5 if is_split else 4)
        if not (is_split and network.spatial):  # the leap looks at every channel at every event
            following = max(following, self.search.events * self.search.points * 3 * network.size)

        def correction(coarse: int, fine: int) -> LevelCost:
            between = np.sum(variances[coarse:fine], axis=0) * (
                1.0 if fine == coarse + 1 <= len(pairs) else 1.3
            )
            if fine <= len(pairs):
                return pairs[fine - 1].varying(between)
            leaps = self._bases[coarse]
            return LevelCost(
                between, exact.work + following + 2 * leaps.work, 3 * leaps.latency, 2 * exact.exact_latency
            )

        cost, rungs = cheapest_ladder(self._bases, correction, self.search.allowed)
        return cost, [self.methods[rung] for rung in rungs]
