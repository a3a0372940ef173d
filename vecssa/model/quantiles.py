"""Quantile functions of counts, exact and many times faster than SciPy's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

LARGE = 12.0  # from this Poisson mean on, an asymptotic inverse beats summing the distribution
_LONGEST_SEARCH = 80  # a count with mean 18 passes this with probability 1e-27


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
    for some, invert in (
        ((means < 10) & (quantiles > 1 - means), _search_binomial),
        (means >= 10, _expand_binomial),
    ):
        chosen = np.flatnonzero(some)
        if chosen.size:
            counts[chosen] = invert(trials.take(chosen), chance.take(chosen), quantiles.take(chosen))
    return np.where(flipped, trials - counts, counts).reshape(shape)


def _search_binomial(trials: Floats, chance: Floats, quantiles: Floats) -> Floats:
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


def _expand_binomial(trials: Floats, chance: Floats, quantiles: Floats) -> Floats:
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


def invert_poisson(means: Floats, quantiles: Floats) -> Floats:
    """The least count at which the Poisson CDF reaches each quantile in (0, 1)."""
    from scipy.special import ndtri

    counts, small, large = np.empty(means.size), np.flatnonzero(means < LARGE), np.flatnonzero(means >= LARGE)
    counts[small] = invert_small(means.take(small), quantiles.take(small))
    if large.size:
        counts[large] = invert_large(means.take(large), ndtri(quantiles.take(large)))
    return counts


def invert_small(means: Floats, quantiles: Floats) -> Floats:
    """The Poisson quantile function, by subtracting mean^k / k! from quantile * e^mean until none is left."""
    left = np.exp(means)
    left *= quantiles
    return _search_poisson(means, left, np.ones(means.size), 0)


def _search_poisson(means: Floats, left: Floats, term: Floats, count: int) -> Floats:
    """Go on from `term`, the one for `count`. Once most are settled, the rest are searched on their own."""
    first, found = count, np.zeros(means.size, np.uint8)
    beyond = np.empty(means.size, bool)
    while count < _LONGEST_SEARCH:
        left -= term
        remaining = np.count_nonzero(np.greater(left, 0.0, beyond))
        if not remaining:
            break
        found += beyond.view(np.uint8)
        count += 1
        term *= means
        term *= 1.0 / count
        if remaining * 8 < means.size > 1000:
            rest = np.flatnonzero(beyond)
            counts = found.astype(np.float64) + first
            counts[rest] = _search_poisson(means.take(rest), left.take(rest), term.take(rest), count)
            return counts
    return found.astype(np.float64) + first


def invert_large(means: Floats, scores: Floats) -> Floats:
    """The Poisson quantile at each standard normal score, for means of 8 or more.

    The count is the floor of the expansion in Giles (2016), ACM TOMS 42(1), whose error is below
    (1/40 + w^2/80 + w^4/160) / mean. Where that leaves the floor in doubt, the exact CDF decides.
    """
    root = np.sqrt(means)
    square = np.square(scores)
    shifted = square + 2.0
    value = scores / root
    value *= -1 / 72
    value += 1 / 6
    value *= shifted
    root *= scores
    value += root
    value += means
    counts = np.floor(value)
    value -= counts
    value -= 0.5
    np.abs(value, value)
    shifted *= square
    shifted += 4.0
    shifted /= means
    shifted *= 1 / 100  # the bound with room to spare, which makes it hold in the far tails too
    value += shifted
    doubtful = np.flatnonzero(value > 0.5)
    if doubtful.size:
        counts[doubtful] = _settle(means.take(doubtful), scores.take(doubtful), counts.take(doubtful))
    return counts


def _settle(means: Floats, scores: Floats, guesses: Floats) -> Floats:
    """Move each guess to the least count whose CDF reaches the score's."""
    from scipy.special import gammaln, ndtr, pdtr

    counts = np.maximum(guesses, 0.0)
    excess = pdtr(counts, means) - ndtr(scores)
    mass = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    for _ in range(_LONGEST_SEARCH):
        up, down = excess < 0, (excess >= mass) & (counts > 0)
        if not np.count_nonzero(up | down):
            break
        moved = np.where(up, mass * means / (counts + 1), np.where(down, mass * counts / means, mass))
        excess += up * moved - down * mass
        counts += up
        counts -= down
        mass = moved
    return counts


def invert_by_search(
    reaches: Callable[[Floats, NDArray[np.intp]], NDArray[np.bool_]], guesses: Floats
) -> Floats:
    """For each entry, the least count that `reaches(counts, entries)`: by strides that double, and then halve."""
    entries = np.arange(guesses.size)
    above = reaches(guesses, entries)
    low, high, stride = np.where(above, -1.0, guesses), np.where(above, guesses, np.inf), 1.0
    while (entries := entries[high[entries] - low[entries] > 1 + 1e-15 * abs(low[entries])]).size:
        below, over = low[entries], high[entries]
        middle = np.floor((below + over) / 2)
        trial = np.where(
            above[entries], np.maximum(over - stride, middle), np.minimum(below + stride, middle)
        )
        reached = reaches(trial, entries) | (trial > 1e300)
        low[entries], high[entries] = np.where(reached, below, trial), np.where(reached, trial, over)
        stride *= 2
    return high
