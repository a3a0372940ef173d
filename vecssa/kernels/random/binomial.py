"""Splitting counts at random: binomial and multinomial draws."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, accumulate
from vecssa.kernels.random.uniform import uniform
from vecssa.model.quantiles import invert_binomial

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
