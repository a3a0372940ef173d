"""Ladders of leaps that are closed exactly, chosen from pilots of neighbouring pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import CommonProcess, SplitPropensity
from vecssa.errors import ModelError
from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.controls.calibrated import Calibrated
from vecssa.estimators.ladder import fewest_pairs, level_sampler, risk_share, share_of_last
from vecssa.estimators.levels import PILOT
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.candidate_levels import CandidateLevel
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.forecasts import BlockCost, LevelForecast
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.estimators.planning.strategies.exact_paths import (
    COSTLY_PILOT,
    check_again,
    controls_name,
    variance_gain,
    with_control,
)
from vecssa.estimators.planning.strategies.learning import why_not_learn
from vecssa.estimators.samplers import Samples
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.tau_leap import TauLeap

_GOOD_GAIN = 20  # in variance, below which learning is likelier to pay than a ladder is
_FAR_CHEAPER = 100  # times, that a leap must be to come first anyway
_MOST_LEAPS = 4


def ladder_before_learning(facts: Facts, budget: Budget) -> Bid | str | None:
    """Where the adjoint leaves much of the noise, ladders wait for learned controls, unless leaps gain more."""
    controls, level = facts.adjoint_controls, facts.stand_in
    far_cheaper = level and _FAR_CHEAPER * facts.leaping(level).work < facts.exact.work
    if far_cheaper or why_not_learn(facts) or (controls and variance_gain(facts, controls) > _GOOD_GAIN):
        return ladder(facts, budget)
    return None


def ladder(facts: Facts, budget: Budget) -> Bid | str | None:
    """With the best controls so far. The likeliest family has most of the budget."""
    if "delay" in facts.network.features:
        return "a leap cannot delay a reaction's products"
    if not facts.families:
        return "no stable leap is much cheaper than exact paths"
    controls = budget.best.plan.controls if budget.best else None
    if any(getattr(each, "fitted", None) is getattr(controls, "fitted", None) for each in facts.surveyed):
        return None
    facts.surveyed.append(controls)
    learned = controls is not None and not isinstance(controls.recipe, AdjointWeights)
    bids: list[Bid] = []
    pilots = budget.pilots
    for place, levels in enumerate(facts.families):
        if (
            learned and controls
        ):  # the weights hold for leaps nearly as fine as those that they were learned on
            levels = [
                level
                for level in levels
                if 4 * level.steps >= controls.check.steps * (not controls.recipe.pilot.exact)
            ]
        bids += _survey(
            facts, budget, levels, SplitPropensity(), controls, 0.15 if place else 0.5 if learned else 1.0
        )
    if budget.best and budget.best in bids:
        base = budget.best.plan.ladder.levels[0]
        used = next(levels for levels in facts.families if base in [level.method for level in levels])
        finer = used[[level.method for level in used].index(base) :]
        bids += _survey(facts, budget, finer, CommonProcess(), controls, 0.15)
    why = "its leaps failed, or were unlike exact paths" if budget.pilots > pilots else COSTLY_PILOT
    return min(bids, key=lambda bid: bid.cost, default=why)


def _survey(
    facts: Facts,
    budget: Budget,
    levels: Sequence[CandidateLevel],
    coupling: Coupling,
    controls: Calibrated | None,
    share: float,
) -> Iterator[Bid]:
    """Measure ever finer pairs of neighbours, and after each bid the best ladder of the leaps so far."""
    controls = controls and controls.with_corrections(True)
    survey = _Survey(facts, coupling, controls)
    for coarse, fine in pairwise(levels):
        cost = survey.pair_cost(fine)
        paths = facts.pilot_size(cost)
        if not budget.affords(cost(paths), share):
            return
        try:
            ladder = Multilevel([coarse.method, fine.method, Direct()], coupling).checked(facts.network)
        except ModelError:
            return
        sides = budget.sides(
            cost(paths), level_sampler(facts.question, ladder, 1, controls), paths, 20 * fine.steps
        )
        if sides is None or not _resembles(facts, sides[1]):  # too coarse: start again from the next leap
            survey = _Survey(facts, coupling, controls)
            continue
        survey.add(coarse.method, fine.method, *sides)
        if controls and isinstance(controls.recipe, AdjointWeights) and fine.method.has_martingale:
            check_again(facts, budget, fine, survey.bases[-1].variance)
        bid = min(survey.bids(), key=lambda bid: bid.cost)
        budget.consider(bid)
        yield bid
        if fine.method not in bid.plan.ladder.levels and len(survey.methods) > 2:
            return


def _resembles(facts: Facts, samples: Samples) -> bool:
    """Whether a leap's samples vary about as the answer's do. If not, its pairs say nothing of finer ones."""
    output = (facts.variance / facts.allowed).argmax()
    variance = facts.forecast(facts.exact, samples.plain, samples.plain).variance[output]
    return bool(0.2 * facts.variance[output] < variance < 5 * facts.variance[output]) or bool(
        facts.risks.causes
    )


class _Survey:
    """What pilots have shown of some consecutive leaps."""

    def __init__(self, facts: Facts, coupling: Coupling, controls: Calibrated | None) -> None:
        self.facts, self.coupling, self.controls = facts, coupling, controls
        self.methods: list[Method] = []
        self._name = "split" if isinstance(coupling, SplitPropensity) else "common"
        self._steps: list[float] = []
        self.bases: list[LevelForecast] = []
        self._pairs: dict[bool, list[LevelForecast]] = {False: [], True: []}  # without and with controls
        self._free = max(PILOT, plan_costs.free_leaping_lanes(facts.network) // facts.points)

    def pair_cost(self, fine: CandidateLevel) -> BlockCost:
        alone = self.facts.leaping(fine)
        times = plan_costs.pair_of_leaps(self._name, isinstance(fine.method, TauLeap))
        return BlockCost(times * alone.work, times * alone.latency)

    def add(self, coarse: Method, fine: Method, first: Samples, second: Samples) -> None:
        facts = self.facts
        for method, side in [(coarse, first), (fine, second)][bool(self.methods) :]:
            cost = facts.leaping(CandidateLevel(method, side.steps)).plus(side.control_work / side.paths)
            self.methods.append(method)
            self._steps.append(side.steps)
            self.bases.append(self._base(facts.forecast(cost, side.values, side.plain), method))
        plain, cost = second.plain - first.plain, self.pair_cost(CandidateLevel(fine, second.steps))
        controlled = cost.plus((first.control_work + second.control_work) / first.paths, 0.3 * cost.latency)
        self._pairs[False].append(facts.forecast(cost, plain, plain))
        self._pairs[True].append(facts.forecast(controlled, second.values - first.values, plain))

    @cached_property
    def _share_alone(self) -> Floats | float:
        """A path's variance with all the controls' components, over that with those of a pair's side."""
        if self.controls is None:
            return 1.0
        check, facts = self.controls.check, self.facts
        alone, paired = (
            facts.forecast(facts.exact, each, check.plain).variance
            for each in (check.values, self.controls.as_a_side)
        )
        return np.fmin((alone + 1e-300) / (paired + 1e-300), 1.0)

    def _base(self, side: LevelForecast, method: Method) -> LevelForecast:
        """From the side of a pair, which may have had only part of the controls."""
        share = self._share_alone if method.has_martingale else 1.0
        return replace(
            side, variance=share * side.variance, jump=np.sqrt(share) * side.jump, first_paths=self._free
        )

    def bids(self) -> Iterator[Bid]:
        """For every way from a base to exact paths.

        This is the shortest-path search of thesis section 4.5. First paths and overheads make a ladder's cost
        more than a sum over its edges, so the few subsets of the leaps are tried in place of Dijkstra's algorithm.
        """
        controls = self.controls if self.methods[0].has_martingale else None
        for controlled in {False, controls is not None}:
            exact = with_control(self.facts, controls if controlled else None)
            for size in range(1, _MOST_LEAPS + 1):
                for chosen in combinations(range(len(self.methods)), size):
                    yield self._bid(
                        chosen, controls and controls.with_corrections(controlled), controlled, exact
                    )

    def _bid(
        self, chosen: Sequence[int], controls: Calibrated | None, controlled: bool, exact: BlockCost
    ) -> Bid:
        facts, methods = self.facts, [*(self.methods[index] for index in chosen), Direct()]
        levels = [self.bases[chosen[0]]]
        for coarse, fine in pairwise([*chosen, len(self.methods)]):
            level = self._correction(coarse, fine, controlled, exact)
            share = share_of_last(methods, len(levels))
            first = fewest_pairs(methods, len(levels)) or (PILOT if fine == len(self.methods) else self._free)
            levels.append(
                replace(
                    level, first_paths=first, share_of_last=share, risk_share=risk_share(methods, len(levels))
                )
            )
        name = f"a ladder of {len(chosen)} {type(methods[0]).__name__} level(s) closed exactly"
        if controls:
            name += f" with {controls_name(controls)}"
        ladder = Multilevel(methods, self.coupling, control_variates=controls.recipe if controls else False)
        least = sum(level.cost(level.first_paths) for level in levels[:-1]) + levels[-1].cost(2)
        return Bid(Plan(ladder, controls), name, facts.total_cost(*levels, controlled=bool(controls)), least)

    def _correction(self, coarse: int, fine: int, controlled: bool, exact: BlockCost) -> LevelForecast:
        pairs, facts = self._pairs[controlled], self.facts
        # What lies beyond the last pair is taken to fall as the last two did, within the rates that theory allows.
        falls = (
            np.clip(pairs[-1].variance / (pairs[-2].variance + 1e-300), 0.1, 0.7) if len(pairs) > 1 else 0.3
        )
        variances = [pair.variance for pair in pairs] + [pairs[-1].variance * falls / (1 - falls)]
        between = np.sum(variances[coarse:fine], axis=0) * (1.0 if fine == coarse + 1 else 1.4)
        if fine <= len(pairs):
            return replace(pairs[coarse], cost=pairs[fine - 1].cost, variance=between)
        following = facts.events * facts.points * plan_costs.following(facts.network, self._name)
        latency = plan_costs.following_latency(facts.network, facts.events, self._steps[coarse])
        cost = exact.plus(following + 2 * self.bases[coarse].cost.work, latency)
        # Only where every pair differs by the unit, or not at all, is the largest deviation as large on finer levels.
        jump = np.where(
            pairs[-1].jump >= 0.7 * pairs[0].jump, 0.3 * np.minimum(pairs[-1].jump, facts.units), 0.0
        )
        return LevelForecast(cost, between, jump=jump)
