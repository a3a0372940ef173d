"""Draws of parameters with their likelihoods, and the weights that make them a sample of a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.inference.likelihood.ledger import Ledger
from vecssa.inference.proposal import effective_size, spread_by_weight
from vecssa.kernels.arrays import Floats, Integers

_POWERS = 2.0 ** -np.arange(0, 50, 0.125)


@dataclass(frozen=True)
class Evaluated:
    """Draws that were not dropped, along the last axis of each array, out of `tries`."""

    scores: Floats
    values: Floats
    ratios: Floats  # the log of the prior's density over the proposal's
    ledger: Ledger
    tries: int

    @classmethod
    def join(cls, parts: Sequence[Evaluated]) -> Evaluated:
        scores, values, ratios = (
            np.concatenate([getattr(part, name) for part in parts], -1)
            for name in ("scores", "values", "ratios")
        )
        return cls(
            scores, values, ratios, Ledger.join([p.ledger for p in parts]), sum(p.tries for p in parts)
        )

    def take(self, some: Integers) -> Evaluated:
        return Evaluated(
            self.scores[:, some], self.values[:, some], self.ratios[some], self.ledger.take(some), self.tries
        )

    def log_weights(self, power: float = 1.0) -> Floats:
        """For the likelihood raised to `power`."""
        return self.ratios + self.ledger.boosts + power * self.ledger.totals

    @property
    def weights(self) -> Floats:
        return _shares(self.log_weights())

    @property
    def effective_size(self) -> float:
        """For the mean of any parameter, on its own scale or on that of its prior."""
        weights = self.weights
        if not weights.any() or weights.max() > 0.999:
            return float(weights.any())
        return effective_size(weights, np.vstack([self.values, self.scores]))

    @property
    def log_evidence(self) -> tuple[float, float]:
        """With its standard error."""
        weights = self.weights
        value = np.logaddexp.reduce(self.log_weights()) - np.log(self.tries)
        return float(value), float(np.sqrt(max(float(weights @ weights) - 1 / self.tries, 0.0)))


@dataclass(frozen=True)
class Tempered:
    """The prior times a `power` of the likelihood of the first `depth` steps, and the shares of some draws in it."""

    draws: Evaluated
    power: float
    depth: int
    weights: Floats

    def typical(self, count: int) -> Integers:
        """Draws spread evenly by weight."""
        return spread_by_weight(self.weights, count)


def tempered(draws: Evaluated, enough: int) -> Tempered:
    """The target that is nearest to the posterior, of those in which the draws are worth `enough`."""
    alive = np.count_nonzero(draws.ledger.by_step.cumsum(axis=0) > -np.inf, axis=1)
    depth = int(np.count_nonzero(alive >= enough / 2))
    fits, rest = draws.ledger.by_step[:depth].sum(axis=0), draws.ratios + draws.ledger.boosts
    best = 0.0, Tempered(draws, 1.0, depth, np.zeros(rest.size))
    for power in _POWERS if rest.size else ():
        logs = rest + power * fits
        cap = np.sort(logs)[-min(enough // 8, logs.size)]  # lest one draw be the whole fit
        weights = _shares(np.minimum(logs, cap))
        if (size := effective_size(weights) if weights.any() else 0.0) > 1.02 * best[0] or size >= enough:
            best = size, Tempered(draws, float(power), depth, weights)
        if size >= enough:
            break
    return best[1]


def _shares(logs: Floats) -> Floats:
    if (top := logs.max(initial=-np.inf)) == -np.inf:
        return np.zeros(logs.size)
    return (weights := np.exp(logs - top)) / weights.sum()
