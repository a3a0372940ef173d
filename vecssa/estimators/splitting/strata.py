"""Resampling in strata of tail probability.

A particle's depth is minus the log of the weight that lies ahead of it, so a depth of 7 is one path in a thousand.
The levels of splitting are depths: they move with the particles, and need no scale.
"""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers


def edges_of(depths: Floats, effort: Floats, count: int) -> Floats:
    """The shares of weight, from 0 up to 1, that bound `count` strata. `effort` is cumulative over `depths`."""
    edges = np.exp(-np.interp(np.arange(count, -1, -1) * (effort[-1] / count), effort, depths))
    edges[0], edges[-1] = 0.0, 1.0
    return edges


def _sorted(distances: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """Each system's lanes, nearest first, and the share of its weight up to and including each."""
    order = distances.reshape(weights.shape).argsort(axis=1, kind="stable")
    order += np.arange(0, weights.size, weights.shape[1])[:, None]
    ahead = weights.take(order).cumsum(axis=1)
    ahead[ahead[:, -1] == 0, -1] = 1.0  # a system with no weight left keeps any particle
    ahead /= ahead[:, -1:].copy()
    return order, ahead


def _by_lane(order: Integers, ahead: Floats) -> Floats:
    shares = np.empty(order.size)
    shares[order] = ahead
    return shares


def ranked(distances: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """`_sorted` by `distances` (route, lane). Of several routes, the one on which a lane is deepest counts.

    So each route keeps its own front, however the distances misjudge which is the likeliest.
    """
    if len(distances) == 1:
        return _sorted(distances[0], weights)
    return _sorted(np.min([_by_lane(*_sorted(each, weights)) for each in distances], axis=0), weights)


def depths_of(order: Integers, ahead: Floats) -> Floats:
    """By lane, at the middle of each one's own weight."""
    middles = ahead / 2
    middles[:, 1:] += middles[:, :-1].copy()
    return -np.log(np.maximum(_by_lane(order, middles), 1e-300))


def resample(order: Integers, ahead: Floats, edges: Floats, rng: np.random.Generator) -> Integers:
    """One lane from each stratum of each system, chosen in proportion to its weight there.

    With the stratum's weight it stands for the whole stratum, so every weighted sum keeps its mean. One uniform
    serves all of a system's strata, which leaves particles alone that already have the weight that they should.
    """
    strata = np.minimum(edges.searchsorted(ahead, "right") - 1, edges.size - 2)
    points = edges.take(strata) + rng.random((len(ahead), 1)) * np.diff(edges).take(strata)
    taken = strata + ((ahead > points) | (ahead == 1))
    taken[:, 1:] -= taken[:, :-1].copy()
    return order.reshape(-1).repeat(taken.reshape(-1))
