"""Splitting counts at random: binomial and multinomial draws, and the binomial quantile function."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, accumulate
from vecssa.kernels.random.uniform import uniform

_LARGE = 10.0
_FEW = 1500  # draws; inversion takes dozens of NumPy calls, however few there are


def draw_binomial(rng: np.random.Generator, trials: Floats, chance: Floats) -> Floats:
    if trials.size < _FEW:
        return rng.binomial(trials.astype(np.int64), chance).astype(np.float64)
    return invert_binomial(trials, chance, uniform(rng, trials.size))


def draw_multinomial(rng: np.random.Generator, trials: Floats, weights: Floats) -> Floats:
    """Each lane's `trials`, dealt in proportion to `weights` (channel, lane), of which some must be positive."""
    if trials.size < _FEW:
        return rng.multinomial(trials.astype(np.int64), (weights / weights.sum(axis=0)).T).T.astype(
            np.float64
        )
    totals = weights.copy()
    accumulate(totals)
    counts, left = np.empty(weights.shape), trials.copy()
    # Going backwards, the first channel with any weight has a chance of exactly 1, and takes all that is left.
    for channel in range(len(weights) - 1, 0, -1):
        counts[channel] = draw_binomial(rng, left, weights[channel] / np.maximum(totals[channel], 5e-324))
        left -= counts[channel]
    counts[0] = left
    return counts


def invert_binomial(trials: Floats, chance: Floats, quantiles: Floats) -> Floats:
    """The least count at which the Binomial(trials, chance) CDF reaches each quantile in (0, 1)."""
    shape = np.broadcast_shapes(trials.shape, chance.shape, quantiles.shape)
    trials, chance, quantiles = (np.broadcast_to(a, shape).reshape(-1) for a in (trials, chance, quantiles))
    flipped = chance > 0.5  # count failures instead, so that searches are short
    chance = np.minimum(chance, 1 - chance)
    quantiles = np.where(flipped, 1 - quantiles, quantiles)
    means = trials * chance
    counts = np.zeros(trials.size)
    # The chance of a zero is at least 1 - mean.
    for some, invert in (((means < _LARGE) & (quantiles > 1 - means), _search), (means >= _LARGE, _expand)):
        chosen = np.flatnonzero(some)
        if chosen.size:
            counts[chosen] = invert(trials.take(chosen), chance.take(chosen), quantiles.take(chosen))
    return np.where(flipped, trials - counts, counts).reshape(shape)


def _search(trials: Floats, chance: Floats, quantiles: Floats) -> Floats:
    odds = chance / (1 - chance)
    mass = np.exp(trials * np.log1p(-chance))
    left = quantiles - mass
    counts, where = np.zeros(trials.size), np.arange(trials.size)
    for first in range(0, 72, 4):
        going = np.flatnonzero(left > 0)
        if not going.size:
            break
        where = where.take(going)
        trials, odds, mass, left = (a.take(going) for a in (trials, odds, mass, left))
        found = np.zeros(going.size, np.uint8)
        for count in range(first, first + 4):
            found += (left > 0).view(np.uint8)
            mass *= (trials - count) * odds * (1 / (count + 1))
            left -= mass
        counts[where] = np.minimum(found + float(first), trials)
    return counts


def _expand(trials: Floats, chance: Floats, quantiles: Floats) -> Floats:
    """A normal expansion of the quantile, checked against the CDF wherever its floor is in doubt."""
    from scipy.special import betainc, ndtri

    score = ndtri(quantiles)
    square = score * score
    spread = chance * (1 - chance)
    variance = trials * spread
    deviation = np.sqrt(variance)
    value = trials * chance + deviation * score + (2 + 2 * chance + (1 - 2 * chance) * square) / 6
    value += score * (14 * spread - 2 - (1 + 2 * spread) * square) / (72 * deviation)
    counts = np.clip(np.floor(value), 0, trials)
    error = (4 + square * (2 + square)) / (100 * variance)
    doubtful = np.flatnonzero(np.abs(value - counts - 0.5) + error > 0.5)
    while doubtful.size:
        n, p, k, quantile = (a.take(doubtful) for a in (trials, chance, counts, quantiles))
        up = (k < n) & (betainc(n - k, k + 1, 1 - p) < quantile)
        down = ~up & (k > 0) & (betainc(n - k + 1, k, 1 - p) >= quantile)
        counts[doubtful] = k + up - down
        doubtful = doubtful[up | down]
    return counts
