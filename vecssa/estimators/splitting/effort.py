"""Where particles are of most use: when to resample, how many to keep, and at what depths.

A pilot's moves between depths are read as a Markov chain, and solved backwards for the chance of the target. The
variance is least when particles go as weight times the spread that the next stage gives that chance (Aristoff and
Zuckerman, 2020). The chain is only a sketch of the model, so that rule is smoothed, and some effort goes everywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.splitting.particles import STAGE_WORK
from vecssa.estimators.splitting.strata import edges_of
from vecssa.kernels.arrays import Floats

_LANES_PER_BIN = 24
_CELLS = 64  # of depth
_EVERYWHERE = 0.2  # the share of particles that is spread evenly over depths
_FEWEST = 0.25  # particles at a stage, as a share of the most
_BEYOND = 3.0  # the depth that is covered beyond that of the target
_STAGE_VARIANCE = 0.7  # of the chance's relative change, up to which stages are joined


@dataclass(frozen=True)
class Move:
    """One stage of a pilot: its strata's `edges`, and its counted `work` for a lane.

    `arrival` (system, stratum) is each particle's next depth: infinite if it met the target, and NaN if it never
    can. `left` (system) is the weight that the systems had.
    """

    edges: Floats
    arrival: np.ndarray
    left: Floats
    work: float


@dataclass(frozen=True)
class Effort:
    """At each of `times` but the last, `shares` of the particles are spread as `cumulative` (stage, depth) says.

    `variance` is the forecast of a system's relative variance, times its particles.
    """

    times: Floats
    depths: Floats
    cumulative: Floats
    shares: Floats
    variance: float = np.inf

    @classmethod
    def even(cls, depth: float, end: float) -> Effort:
        return cls(np.array([0.0, end]), np.array([0.0, depth]), np.array([[0.0, 1.0]]), np.ones(1))

    def edges(self, time: float, particles: int) -> Floats:
        stage = min(int(self.times.searchsorted(time, "right")), self.shares.size) - 1
        return edges_of(self.depths, self.cumulative[stage], max(2, round(particles * self.shares[stage])))


def _spreads(moves: Sequence[Move], depths: Floats) -> tuple[Floats, Floats, float]:
    """Weight times the spread of the chance, over (stage, cell); each stage's relative variance; and the chance."""
    spreads, variances = np.zeros((len(moves), depths.size - 1)), np.zeros(len(moves))
    bounds, chances = np.zeros(1), np.zeros(1)
    for stage, move in reversed(list(enumerate(moves))):
        systems, strata = move.arrival.shape
        firsts = np.arange(0, strata, min(max(-(-_LANES_PER_BIN // systems), strata // 48), strata))
        later = chances[::-1].take(bounds[::-1].searchsorted(move.arrival, "right") - 1, mode="clip")
        later = np.where(move.arrival == np.inf, 1.0, np.where(np.isnan(move.arrival), 0.0, later))
        widths = np.diff(move.edges)
        mass = np.add.reduceat(widths, firsts) + 1e-300
        chances, squares = (np.add.reduceat(each.mean(axis=0) * widths, firsts) / mass for each in (later, later**2))
        bounds = -np.log(move.edges[np.append(firsts[1:], strata)])
        spread = np.sqrt(np.maximum(squares - chances**2, 0.0))
        effort = mass * spread * move.left.mean()
        deepest = max(depths[-1], bounds[0] + 1)
        shallower = np.append(0.0, effort[::-1].cumsum())
        spreads[stage] = np.diff(np.interp(depths, np.append(bounds[::-1], min(deepest, bounds[0] + 2)), shallower))
        variances[stage] = (effort.sum() / (effort @ (chances / (spread + 1e-300)) + 1e-300)) ** 2
    return spreads, variances, float(mass @ chances)


def _smoothed(values: Floats, reach: float, axis: int) -> Floats:
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(values, reach, axis, mode="nearest"))


def _joined(variances: Floats, works: Floats) -> np.ndarray:
    """The stages that are kept. One is joined to the last while that adds little variance, and saves work."""
    kept, variance, work = [], np.inf, 0.0
    for stage, (own, cost) in enumerate(zip(variances.tolist(), works.tolist(), strict=True)):
        if variance + own > _STAGE_VARIANCE or work > 20 * STAGE_WORK:
            kept.append(stage)
            variance = work = 0.0
        variance, work = variance + own, work + cost
    return np.array(kept)


def plan_effort(times: Floats, moves: Sequence[Move], found: float) -> Effort:
    """From a pilot that `found` the target with that probability."""
    depths = np.linspace(0.0, _BEYOND - np.log(min(found, 1.0)), _CELLS + 1)
    spreads, variances, chance = _spreads(moves, depths)
    works, reach = np.array([move.work for move in moves]), max(0.02 * len(moves), 0.5)
    totals = spreads.sum(axis=1) / max(chance, 1e-300)
    kept = _joined(_smoothed(variances, reach, 0), works)
    shapes = spreads / (spreads.sum(axis=1, keepdims=True) + 1e-300)
    shapes = _smoothed(_smoothed(shapes, reach, 0), 0.7 / depths[1], 1)
    shapes = np.add.reduceat(shapes, kept, axis=0)
    shapes = (1 - _EVERYWHERE) * shapes / (shapes.sum(axis=1, keepdims=True) + 1e-300) + _EVERYWHERE / _CELLS
    stage_variances = np.add.reduceat(_smoothed(totals, reach, 0) ** 2, kept)
    shares = np.sqrt(stage_variances / _smoothed(np.add.reduceat(works, kept) + STAGE_WORK, 1.0, 0))
    shares = np.clip(shares / (np.quantile(shares, 0.9) + 1e-300), _FEWEST, 1.0)
    cumulative = np.pad(shapes.cumsum(axis=1), ((0, 0), (1, 0)))
    variance = float((stage_variances / shares).sum())
    return Effort(np.append(times[kept], times[-1]), depths, cumulative, shares, variance)
