"""Exact Poisson draws by inversion, several times faster than `Generator.poisson`."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.random.uniform import normal, uniform
from vecssa.model.quantiles import LARGE, invert_large, invert_small

RARE = 0.25  # below this average mean, most draws are settled by one comparison
_FEW = 1500  # draws; inversion takes some forty NumPy calls, however few there are
_CHUNK = 1 << 15  # draws whose temporaries fit in the cache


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
