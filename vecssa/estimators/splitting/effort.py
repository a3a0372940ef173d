"""Where particles are of most use: when to resample, how many to keep, and at what depths.

The chain of a pilot's bands is only a sketch of the model, so what it asks for is smoothed, and some effort goes
everywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.splitting.bands import Bands
from vecssa.estimators.splitting.particles import STAGE_WORK
from vecssa.estimators.splitting.strata import edges_of
from vecssa.kernels.arrays import Floats

_CELLS = 64  # of depth
_EVERYWHERE = 0.2  # the share of particles that is spread evenly over depths
_FEWEST = 0.05  # particles at a stage, as a share of the most
_BEYOND = 2.5  # the depth that is covered beyond that which seems to be needed
_STAGE_VARIANCE = 0.5  # of the chance's relative change, up to which stages are joined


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


def _need_by_depth(bands: Bands, depths: Floats) -> Floats:
    """Over the cells between `depths`."""
    bounds = np.append(bands.bounds[::-1], bands.bounds[0] + 2)
    return np.diff(np.interp(depths, bounds, np.append(0.0, bands.need[::-1].cumsum())))


def _deepest_need(stages: Sequence[Bands]) -> float:
    """An event that has many chances to happen is, at any one time, deeper than its probability says."""
    bounds, need = (np.concatenate([getattr(bands, name) for bands in stages]) for name in ("bounds", "need"))
    return float(np.quantile(bounds, 0.995, weights=need, method="inverted_cdf")) if need.any() else 0.0


def _relative_variance(bands: Bands) -> float:
    """Of the change that a stage makes to the chance, where particles are needed."""
    return float(
        bands.need
        @ np.minimum(bands.spread / (bands.chance + 1e-300), 3.0) ** 2
        / (bands.need.sum() + 1e-300)
    )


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


def plan_effort(times: Floats, stages: Sequence[Bands], works: Floats, found: float, end: float) -> Effort:
    """From a pilot that `found` the target with that probability. `works` are its stages', for a lane."""
    depths = np.linspace(0.0, _BEYOND + max(_deepest_need(stages), -np.log(min(found, 1.0))), _CELLS + 1)
    spreads = np.array([_need_by_depth(bands, depths) for bands in stages])
    variances = np.array([_relative_variance(bands) for bands in stages])
    chance, reach = float(stages[0].mass @ stages[0].chance), max(0.02 * len(stages), 0.5)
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
    return Effort(np.append(times[kept], end), depths, cumulative, shares, variance)
