"""The derivatives of one call: those that are 0, those that share a set of paths, and those that need differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.between_paths import BetweenPaths, Derived, Quantile
from vecssa.estimators.centring import first_centre, run_pilot
from vecssa.estimators.combined import Combined, Formulas
from vecssa.estimators.derivatives.chain_rule import ChainRule
from vecssa.estimators.derivatives.dependence import Dependence
from vecssa.estimators.derivatives.likelihood_ratio import LikelihoodRatio, ScorePilot
from vecssa.estimators.derivatives.score_weights import ScoreWeights, score_weights
from vecssa.estimators.derivatives.scoring import ScoreSampler, Scoring
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.rival import Offer, offer
from vecssa.estimators.planning.strategies import shared_paths
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Term
from vecssa.estimators.statistics import parts_of_statistic
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Mask
from vecssa.kernels.observe.scores import ScoreTerms
from vecssa.model.expression import Symbol, names_in
from vecssa.model.history import BEFORE
from vecssa.model.syntax import parse
from vecssa.results.estimates import samples_to_keep
from vecssa.results.sensitivities import blank_part, likelihood_ratio_part
from vecssa.verbs.composing import composed
from vecssa.verbs.differencing import Differencing, Divisor, is_joined
from vecssa.verbs.perturbations import Perturbation
from vecssa.verbs.questions import Asked
from vecssa.verbs.quotients import JoinedQuotients, Settings

_FIRINGS_FROM_ZERO, _FIRINGS_FROM_LITTLE = 30.0, 1.0  # that a first step adds to a path


def names_read(statistic: object, asked: Asked) -> set[str]:
    """Those in a statistic's formulas, and in the observables that it can see."""
    definitions, names = asked.call.model.definitions, set[str]()
    for part in parts_of_statistic(statistic):
        if isinstance(part, Derived):
            names |= names_in(parse(part.formula)) - part.statistics.keys()
        elif isinstance(part, str):
            names |= {name.removeprefix(BEFORE) for name in names_in(parse(part, statistic=True))}
        elif callable(part):
            names |= definitions.keys()
    return names | names_in(*(definitions[name] for name in names & definitions.keys()))


class Differentiating:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished.

    Making one refuses what cannot be run. `solve` is for inside the runner's context.
    """

    def __init__(self, asked: Asked, perturbations: Sequence[Perturbation], settings: Settings) -> None:
        self.asked, self.settings, self.runner = asked, settings, asked.call.runner
        self.perturbations = {each.name: replace(each, asked=asked) for each in perturbations}
        self._is_of_means = asked.is_composite or any(isinstance(s, BetweenPaths) for s in asked.statistics)
        self._formulas: Formulas | None
        self._question, self._formulas = composed(asked) if self._is_of_means else (asked.question(), None)
        self._dependence = dependence = Dependence(asked.ensemble)
        own = {
            id(each): names_read(each, asked) | names_read(asked.given, asked) for each in asked.statistics
        }
        self._read, probes = set[str]().union(*own.values()), self._question.probes
        upstream, self._upstream = dict[frozenset[str], set[str]](), list[set[str]]()
        for index, (statistic, _) in enumerate(asked.rows):
            rows = {row for probe in (probes if self._is_of_means else [probes[index]]) for row in probe.rows}
            names = frozenset(dependence.names_of(rows) | own[id(statistic)])
            self._upstream.append(
                upstream.get(names) or upstream.setdefault(names, dependence.upstream(names))
            )
        self._divisor = Divisor(asked, settings) if settings.relative else None
        self._differences: dict[str, Differencing] = {}
        self._shared: tuple[list[str], LikelihoodRatio] | None = None
        self._check()

    def _matters(self, each: Perturbation) -> Mask:
        """To each answer."""
        return np.array([each.symbol in names for names in self._upstream])

    @property
    def mattering(self) -> list[Perturbation]:
        return [each for each in self.perturbations.values() if self._matters(each).any()]

    def _is_smooth(self, each: Perturbation) -> bool:
        return each.symbol not in self._read and self._dependence.only_in_rates(each.symbol)

    def _has_score(self, each: Perturbation) -> bool:
        """Whether the likelihood ratio may be tried, as far as the formulas and the caller's choices say."""
        settings = self.settings
        is_free = settings.method.exact and not (each.step or settings.coupling or settings.has_levels)
        return is_free and self._is_smooth(each) and self._question.fewest_paths == 1

    def _check(self) -> None:
        asked, settings = self.asked, self.settings
        if settings.accuracy.paths:
            settings.accuracy.paths_by_level(len(settings.ladder.levels) if settings.ladder else 1)
        for each in self.perturbations.values():
            if not each.step and any(isinstance(part, Quantile) for part in asked.parts):
                raise ModelError(
                    "A quantile may move in jumps, and then has no derivative. Give a step, for that difference."
                )
            if each.step:
                each.interval(0)
            if is_joined(asked, settings) and self._matters(each).any() and not self._has_score(each):
                JoinedQuotients(each, settings, np.ones(0)).check()

    def _difference(self, name: str) -> Differencing:
        if name not in self._differences:
            each = self.perturbations[name]
            self._differences[name] = Differencing(each, self.settings, self._is_smooth(each), self._divisor)
        return self._differences[name]

    def solve(self) -> None:
        """Every derivative has a rough value before any is made accurate, in case time runs out."""
        wanted = self.mattering
        try:
            self._share([each for each in wanted if self._has_score(each)])
            rest = [each.name for each in wanted if not self._shared or each.name not in self._shared[0]]
            self._differences = {name: self._difference(name) for name in rest}
            for difference in self._differences.values():
                difference.begin() if not self.runner.stopped else None
            if self._shared:
                self._shared[1].reach(self.settings.accuracy)
            for difference in self._differences.values():
                difference.reach() if not self.runner.stopped else None
            if self._divisor and rest:
                self._divisor.refine(
                    np.concatenate([each.values.ravel() for each in self._differences.values()])
                )
        except SimulationError:
            if not self.runner.stopped:
                raise

    def _means_and_rule(self) -> tuple[Question, ChainRule]:
        """The question whose rows have means, and how the answers follow from those."""
        question, formulas, relative, call = (
            self._question,
            self._formulas,
            self.settings.relative,
            self.asked.call,
        )
        if formulas is None:
            names = [f"mean {row}" for row in range(len(question.probes))]
            return question, ChainRule(list(map(Symbol, names)), names, {}, relative)
        givens, paths = {part.given for part in formulas.parts}, self.settings.accuracy.paths
        most = max(400, *paths) if paths else np.inf
        pilot = run_pilot(question, givens, self.settings.ladder, call.seed, call.runner, most=most)
        centre = first_centre(formulas, pilot, 1)
        rule = ChainRule(formulas.answers[: formulas.wanted], list(formulas.parts.values()), centre, relative)
        return Combined(question, replace(formulas, wanted=0), centre), rule

    def _pilot(self, scored: Sequence[Perturbation], budget: Budget) -> ScorePilot:
        (question, rule), settings, network = (
            self._means_and_rule(),
            self.settings,
            self.asked.ensemble.network,
        )
        relevant = set[str]().union(*self._upstream)
        slopes = [
            slope
            for number, each in enumerate(scored)
            for slope in self._dependence.rate_slopes(each.symbol, number, relevant)
        ]
        weights = None
        if settings.controls is not False and settings.method.has_martingale and not network.endless:
            work = 2 * question.ensemble.points * plan_costs.mean_field(network)
            if work < budget.deadline / 3:
                weights = budget.run(work, score_weights, question, slopes, len(scored))
        scoring = Scoring(
            ScoreTerms(network, slopes, len(scored), True), weights or ScoreWeights.none(question)
        )
        sampler = ScoreSampler([Term(question, settings.method)], takes_snapshots=True, scoring=scoring)
        scale = np.array([self._matters(each) for each in scored], np.float64)[..., None, None]
        scale = scale * np.ones((question.ensemble.points, 1))
        if settings.relative:
            scale *= np.array([each.by_point(each.size) for each in scored])[:, None, :, None]
        sizes = np.array([each.by_point(each.magnitude) for each in scored])
        pilot = ScorePilot(sampler, rule, scale, np.where(sizes > 0, sizes, 1.0))
        return shared_paths.first_paths(pilot, settings.accuracy, budget)

    def _share(self, scored: Sequence[Perturbation]) -> None:
        """Find which of these the likelihood ratio suits, and begin its run."""
        if not scored:
            return
        accuracy, budget = self.settings.accuracy, Budget(self.asked.call.seed, self.runner)
        pilot = self._pilot(scored, budget)
        if not pilot.blocks:
            return
        if not accuracy.paths:
            own, cost = pilot.own, shared_paths.path_cost(pilot)(pilot.paths_needed(accuracy).max())
            offer(Offer(cost, True, self.asked.ensemble.network, own.snapshots, own.steps))
        for each, mass in zip(scored, pilot.mass.max(axis=(1, 2)), strict=True):
            # A share of a rate that is 0, or nearly so, would change too few firings to be seen.
            size = float(each.magnitude.max())
            if 0 < mass < np.inf and size * mass < 1 and self._dependence.is_linear(each.symbol):
                step = (_FIRINGS_FROM_LITTLE if size else _FIRINGS_FROM_ZERO) / mass
                self.perturbations[each.name] = replace(each, first_step=step)

        def begin(numbers: list[int], pilot: ScorePilot) -> None:
            keep = samples_to_keep(self.settings.keep, 2 * len(numbers) * pilot.sampler.outputs)
            self._shared = (
                [scored[n].name for n in numbers],
                LikelihoodRatio(pilot, budget.seed, self.runner, keep),
            )

        def bid(number: int, at_stake: float) -> float:
            try:
                return self._difference(scored[number].name).cost(at_stake)
            except ModelError:  # these sides cannot be coupled
                return np.inf

        if valid := np.flatnonzero(pilot.is_valid).tolist():
            begin(valid, pilot.for_parameters(valid))
        numbers = shared_paths.sharing(pilot, accuracy, budget, bid)
        if self.runner.stopped:
            return
        if not numbers:
            self._shared = None
        elif (
            better := shared_paths.centred(pilot.for_parameters(numbers), accuracy, budget)
        ).paths > pilot.paths or numbers != valid:
            begin(numbers, better)

    def parts(self, solved: xr.Dataset | None) -> list[xr.Dataset]:
        """The result, in parts over the dimension `parameter`. One that was `solved` replaces all that was sampled."""
        (rows, cells, _), settings, parts = self.asked.layout(), self.settings, []
        known = settings.accuracy, rows, cells, settings.long_name
        shared, run = self._shared or ([], None)
        if solved is not None:
            parts.append(solved)
        else:
            parts += [likelihood_ratio_part(shared, run, *known)] if run else []
            parts += [part for n, d in self._differences.items() if n not in shared and (part := d.part())]
        if self.runner.stopped == "Ctrl-C" and not parts:
            raise KeyboardInterrupt
        done = {name for part in parts for name in part["parameter"].values}
        for matters in (True, False):
            left = [
                n
                for n, each in self.perturbations.items()
                if n not in done and self._matters(each).any() == matters
            ]
            if left:
                parts.append(blank_part(left, self._question, settings.method, self.runner, matters, *known))
        return parts
