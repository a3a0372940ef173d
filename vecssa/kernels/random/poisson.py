"""Exact Poisson draws by inversion, several times faster than `Generator.poisson`."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.random.uniform import normal, uniform

LARGE = 12.0  # from this mean on, an asymptotic inverse beats summing the distribution
RARE = 0.25  # below this average mean, most draws are settled by one comparison
_FEW = 1500  # draws; inversion takes some forty NumPy calls, however few there are
_CHUNK = 1 << 15  # draws whose temporaries fit in the cache
_LONGEST_SEARCH = 80  # a count with mean 18 passes this with probability 1e-27


def poisson(rng: np.random.Generator, means: Floats) -> Floats:
    """A Poisson count, as a float, for each of `means` (channel, lane)."""
    if means.size < _FEW:
        return rng.poisson(means).astype(np.float64)
    counts = np.empty(means.shape)
    # A channel's means are alike from lane to lane, so whole rows can usually go one way.
    average = means.sum(axis=1) / means.shape[1]
    kinds = np.searchsorted([0.0, RARE, LARGE], average)
    counts[kinds == 0] = 0
    rows_at_once = max(1, _CHUNK // means.shape[1])
    for kind, draw in ((1, _mostly_zero), (2, _mostly_small), (3, _mostly_large)):
        rows = np.flatnonzero(kinds == kind)
        for first in range(0, rows.size, rows_at_once):
            some = rows[first : first + rows_at_once]
            chosen = slice(some[0], some[-1] + 1) if some[-1] - some[0] < some.size else some
            counts[chosen] = draw(rng, means[chosen].reshape(-1)).reshape(some.size, -1)
    return counts


def _mostly_zero(rng: np.random.Generator, means: Floats) -> Floats:
    """The first arrival of a unit-rate process comes after -log(1 - u) >= u, so only u < mean can fire."""
    first = uniform(rng, means.size)
    maybe = np.flatnonzero(first < means)
    left = means.take(maybe) + np.log1p(-first.take(maybe))
    fired = left > 0
    counts = np.zeros(means.size)
    counts[maybe[fired]] = 1 + _mostly_small(rng, left[fired])
    return counts


def _mostly_small(rng: np.random.Generator, means: Floats) -> Floats:
    if means.size < _FEW:
        return rng.poisson(means).astype(np.float64)
    is_large = means >= 1.5 * LARGE
    large = np.flatnonzero(is_large)
    counts = invert_small(means * ~is_large if large.size else means, uniform(rng, means.size))
    if large.size:
        counts[large] = _mostly_large(rng, means.take(large))
    return counts


def _mostly_large(rng: np.random.Generator, means: Floats) -> Floats:
    if means.size < _FEW:
        return rng.poisson(means).astype(np.float64)
    small = np.flatnonzero(means < LARGE / 1.5)
    counts = invert_large(np.maximum(means, LARGE / 1.5) if small.size else means, normal(rng, means.size))
    if small.size:
        counts[small] = _mostly_small(rng, means.take(small))
    return counts


def invert_small(means: Floats, quantiles: Floats) -> Floats:
    """The Poisson quantile function, by subtracting mean^k / k! from quantile * e^mean until none is left."""
    left = np.exp(means)
    left *= quantiles
    return _search(means, left, np.ones(means.size), 0)


def _search(means: Floats, left: Floats, term: Floats, count: int) -> Floats:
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
            counts[rest] = _search(means.take(rest), left.take(rest), term.take(rest), count)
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
