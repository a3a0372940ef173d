"""The posterior, by adaptive importance sampling with likelihoods that are exact or have no bias.

A search raises the likelihood's power from 0 to 1, fitting each proposal to the draws so far. Its draws only teach.
Those of the rounds after it are weighted by prior times likelihood over a proposal that was fixed beforehand. So a
poor proposal or a noisy likelihood costs time, and adds no bias.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from vecssa.execution.runner import Runner
from vecssa.inference.likelihood.climb import Climber
from vecssa.inference.likelihood.evaluation import Evaluator, SamplingRound
from vecssa.inference.likelihood.forward import ForwardAlgorithm
from vecssa.inference.likelihood.ledger import Dropping
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.inference.likelihood.tuning import Tuner, commonest
from vecssa.inference.likelihood.weighted import Evaluated, Tempered, tempered
from vecssa.inference.priors import Priors
from vecssa.inference.proposal import Proposal, fewest_to_fit, fit_proposal
from vecssa.kernels.arrays import Floats

_MOST_ROUNDS = 150
_LEAST_EFFICIENCY, _GOOD_EFFICIENCY = 0.005, 0.25  # effective draws for each try
_SHARP = 300  # a spread of the log-likelihood over the prior, from which its mode is climbed to
_MARGIN = 2.0  # how far below the mean a hoped-for log weight may fall before it risks being dropped


class ImportanceSampler:
    """`doubt` says why its `draws` are not to be trusted."""

    def __init__(
        self,
        priors: Priors,
        filters: ParticleFilter,
        solver: ForwardAlgorithm | None,
        runner: Runner,
        seed: int,
        max_paths: float,
    ) -> None:
        self.priors, self.filters, self._size = priors, filters, len(priors.by_name)
        self.evaluate = Evaluator(priors, runner, seed, max_paths)
        self.tuner = Tuner(self.evaluate, filters, solver)
        self.draws: Evaluated | None = None
        self.has_sampled = False  # or the draws are still those of the search
        self._doubt: str | None = None
        self._rounds: list[Evaluated] = []  # whose draws count
        self._about_mode: Proposal | None = None  # if no fit to draws would do better

    @property
    def doubt(self) -> str | None:
        return "collapse" if self.tuner.collapsed else self._doubt

    def run(self, samples: int) -> None:
        self.evaluate.rounds.append(SamplingRound(0.0, 0))
        self.tuner.begin(0.5 * self.evaluate.stream().standard_normal((self._size, 8)))
        share = 30 if self.tuner.solves else 10
        if target := self._from_mode() or self._search(
            max(fewest_to_fit(self._size), min(samples // share, 400))
        ):
            self._sample(target, samples)

    def _search(self, enough: int) -> Tempered | None:
        """Draws of all rounds count as one sample of the mixture of their proposals, while their noise is alike."""
        proposal, tuner, target = Proposal(self._size), self.tuner, None
        pool: list[tuple[Proposal, float, Evaluated]] = []
        while len(self.evaluate.rounds) < _MOST_ROUNDS:
            least = enough // 2 if tuner.solves else enough  # exact likelihoods teach more
            tries = 3 * least if target else enough * (3 if tuner.solves else 8)
            if (new := self._round(proposal, tries, target)) is None:
                return None
            particles = np.inf if tuner.solves else tuner.effort.particles
            pool = [*(each for each in pool[-12:] if 4 * each[1] >= particles), (proposal, particles, new)]
            draws = Evaluated.join([each for *_, each in pool])
            with np.errstate(divide="ignore"):
                mixture = (
                    sum(each.tries / source.weights(draws.scores) for source, _, each in pool) / draws.tries
                )
            self.draws = draws = replace(draws, ratios=-np.log(mixture))
            depth_before, target = target.depth if target else -1, tempered(draws, least)
            if self.evaluate.stopped:
                return None
            if target.weights.any():
                proposal = fit_proposal(target.draws.scores, target.weights, 0.8)
            if tuner.raise_ceiling(target):
                pool = []
            elif target.depth < self.filters.steps:
                is_stuck = np.isinf(draws.ledger.by_step[: target.depth + 1].sum(axis=0))
                tuner.hardest_row = commonest(draws.ledger.worst_rows[is_stuck])
                if target.depth <= depth_before and not tuner.try_harder(target, new.tries):
                    self._doubt = "impossible"
                    return None
            elif target.power >= 0.5:
                return target
            else:
                tuner.tune(target, target.power)
                if tuner.collapsed:
                    return target
        self._doubt = "search"
        return target if target and target.weights.any() else None

    def _from_mode(self) -> Tempered | None:
        """Draw about the mode, if the likelihood is solved for and sharp, and that proves a good start."""
        solver, repeats = self.tuner.algorithm, self.filters.experiment.data.repeats
        if (
            not isinstance(solver, ForwardAlgorithm)
            or repeats.size < 10 * self._size
            or any(self.priors.is_count)
        ):
            return None
        tried = self._round(Proposal(self._size), 4 * self._size + 8, None)
        if tried is None or (totals := tried.ledger.totals[np.isfinite(tried.ledger.totals)]).size < 4:
            return None
        if totals.max() - np.median(totals) < _SHARP:
            return None
        solver, self.draws = replace(solver, by_row=True, fallback=None), tried  # in case it is stopped

        def by_row(scores: Floats, power: float) -> Floats | None:
            found = self.evaluate(solver, replace(self.tuner.effort, power=power), scores)
            if found is None or self.evaluate.stopped or found.ratios.size < scores.shape[1]:
                return None
            return np.where(found.ledger.unsolved > 0, -np.inf, found.ledger.by_row)

        rough, fine = (Climber(partial(by_row, power=power), repeats) for power in (0.01, 1.0))
        starts = tried.scores[:, np.argsort(-tried.ledger.totals, kind="stable")[:2]].T
        tops = sorted(filter(None, map(rough.climb, starts)), key=lambda top: -top.height)
        if len(tops) < 2 or tops[0].is_rivalled_by(tops[1]):  # the search can keep both
            return None
        if (top := fine.climb(tops[0].scores, tops[0])) is None:
            return None
        proposal, fewest = fine.proposal(top), fewest_to_fit(self._size)
        if (new := self._round(proposal, 2 * fewest, Tempered(tried, 1.0, 0, np.empty(0)))) is None:
            return None
        if (found := tempered(new, fewest // 3)).power < 0.5:
            return None
        self.draws, self._rounds = new, [new]
        self._about_mode = proposal if new.effective_size > _GOOD_EFFICIENCY * new.tries else None
        return found

    def _sample(self, target: Tempered, samples: int) -> None:
        """Run rounds until the last of them, which hold at least half of the tries, are worth `samples` draws."""
        rounds = self._rounds
        taught, fewest, gain, have = [] if rounds else [target.draws], fewest_to_fit(self._size), 0.0, 0.0
        while not self.evaluate.stopped:
            if not self.doubt and not self.tuner.raise_ceiling(target):
                self.tuner.tune(target, 1.0)
            wanted = 1.05 * (samples - have + 10) / gain if gain else np.inf
            wanted = max(min(wanted, samples / 2), 0.7 * wanted)  # the gain is rough, and may yet grow
            so_far = sum(each.tries for each in rounds)
            tries = int(np.clip(wanted, 50, max(6 * fewest, min(2 * so_far, 200_000))))
            proposal = self._about_mode or fit_proposal(
                target.draws.scores, target.weights, 1.0 if target.power == 1 else 0.7
            )
            if (new := self._round(proposal, tries, replace(target, power=1.0))) is None:
                return
            rounds.append(new)
            options = [Evaluated.join(rounds[first:]) for first in range(len(rounds))]
            best = max(
                (o for o in options if 2 * o.tries >= options[0].tries), key=lambda o: o.effective_size
            )
            if have := best.effective_size:
                self.draws, self.has_sampled = best, True
            gain = max(have, 1.0) / best.tries
            if have >= samples or self.doubt:
                return
            if options[0].tries > 20_000 and gain < _LEAST_EFFICIENCY and self.evaluate.max_paths == np.inf:
                self._doubt = "weights"
                return
            target = tempered(options[0] if have > fewest else Evaluated.join([*taught, *rounds]), fewest)

    def _round(self, proposal: Proposal, tries: int, target: Tempered | None) -> Evaluated | None:
        """Draws from a proposal, of which those that are hopeless for the target are dropped early."""
        tuner, rounds, power = self.tuner, self.evaluate.rounds, target.power if target else 0.0
        if target:
            rounds.append(SamplingRound(power, 0))
        rounds[-1].particles = 0 if tuner.solves else tuner.effort.particles
        scores = proposal.sample(self.evaluate.stream(), tries)
        with np.errstate(divide="ignore"):
            ratios = np.log(proposal.weights(scores))
        dropping = None
        if target and target.depth == self.filters.steps:
            by_step = target.draws.ledger.by_step[:, target.weights > 1e-4 * target.weights.max()]
            hopes = (by_step.sum(axis=0) - by_step.cumsum(axis=0)).max(axis=1)
            mean = np.logaddexp.reduce(target.draws.log_weights(power)) - np.log(target.draws.tries)
            dropping = Dropping(ratios - mean + _MARGIN, power, hopes)
        effort = replace(tuner.effort, power=max(power, 1e-3))
        return self.evaluate(tuner.algorithm, effort, scores, ratios, dropping)
