"""The importance function: how many standard deviations a state is from the target, in the time that is left.

Each stage of a pilot is fitted as a linear map with noise. Composed backwards, the maps forecast every margin of
the condition at later times, with its variance. The fit reads nothing but states, so it serves any kind of model,
and it is made on the particles that are nearing the target, not on the typical path.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.splitting.target import Target
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.reach import upstream
from vecssa.model.expression import TIME

_MOST_FEATURES = 40
_HORIZONS = 10  # later times at which the condition may be met, that a stage compares
_RIDGE = 1e-5
_FEW_LANES = 3.0  # a count that differs in no more lanes than this has little say


class Features:
    """What forecasts are linear in: the margins, and then sums of the rows that can affect them."""

    def __init__(self, target: Target) -> None:
        network, ensemble = target.ensemble.network, target.ensemble
        rows = set(upstream(network, target.margin_program.rows))
        rows |= {network.row_of[name] for name in network.kinetics.ranges if name in network.row_of}
        rows |= {row for row, name in enumerate(network.names) if name.startswith(("@sent", "@came"))}
        rows |= {*ensemble.varied, *ensemble.drawn}
        self.target, self.margins = target, target.margin_program.outputs
        self.rows: Integers = np.array(sorted(rows - {network.row_of.get(TIME.name)}), np.intp)
        self.sums: Floats | None = None

    @property
    def too_many(self) -> bool:
        return self.sums is None and self.rows.size > _MOST_FEATURES

    def narrow(self, states: Sequence[Floats]) -> None:
        """Keep the rows that go most with the margins in these clouds of states, and the sums that go most."""
        slopes = []
        for state in states:
            values, margin = state[self.rows], self.target.margin(state)
            values, margin = values - values.mean(axis=1, keepdims=True), margin - margin.mean()
            spread = np.sqrt((values**2).sum(axis=1)) + 1e-300
            slopes.append(
                np.array([values @ margin / spread / (np.sqrt(margin @ margin) + 1e-300), spread + 1e-3])
            )
        correlations, spreads = np.array(slopes).transpose(1, 0, 2)
        best = np.argsort(-(correlations**2).sum(axis=0), kind="stable")[: _MOST_FEATURES - len(states)]
        single = np.zeros((best.size, self.rows.size))
        single[np.arange(best.size), best] = 1.0
        weighed = correlations * np.abs(correlations) / spreads
        self.sums = np.vstack([single, weighed / (np.abs(weighed).max(axis=1, keepdims=True) + 1e-300)])

    def __call__(self, state: Floats) -> Floats:
        """Over (feature, lane)."""
        margins = self.target.margins(state)
        if self.too_many:
            return margins
        return np.vstack([margins, state[self.rows] if self.sums is None else self.sums @ state[self.rows]])


@dataclass(frozen=True)
class LinearStage:
    """Features go to `slopes @ features + offset`, plus noise of covariance `noise`. They had the mean `centre`."""

    slopes: Floats
    offset: Floats
    noise: Floats
    centre: Floats

    @classmethod
    def fitted(cls, before: Floats, after: Floats) -> LinearStage:
        """By least squares on the changes, so that a feature that the cloud says nothing of is taken to persist."""
        size, lanes = before.shape
        both = np.vstack([before, after - before])
        means = both.mean(axis=1)
        both -= means[:, None]
        moments = both @ both.T
        own, cross = moments[:size, :size], moments[:size, size:]
        spread = own.diagonal()
        whole = (before[:, :8] == np.rint(before[:, :8])).all(axis=1)
        ridge = _RIDGE * spread + _FEW_LANES * whole + lanes * (1e-10 * means[:size]) ** 2 + 1e-200
        scale = (spread + ridge) ** -0.5
        scaled = (own + np.diag(ridge)) * scale * scale[:, None]
        change = (np.linalg.solve(scaled, cross * scale[:, None]) * scale[:, None]).T
        explained = change @ cross
        noise = (moments[size:, size:] - explained - explained.T + change @ own @ change.T) / lanes
        return cls(change + np.eye(size), means[size:] - change @ means[:size], noise, means[:size])


class Importance:
    """Gives each lane's distance from the target on each route. With no `stages`, that is the margin itself."""

    def __init__(
        self, features: Features, times: Sequence[float] = (), stages: Sequence[LinearStage] = ()
    ) -> None:
        self.features, self._times = features, np.array(times[: len(stages)])
        self._forecasts = _forecasts(features, times, stages) if stages else []

    def __call__(self, state: Floats, time: float) -> Floats:
        """Over (route, lane). Between the pilot's stages the later one serves, which has no more time left."""
        target, stage = self.features.target, int(self._times.searchsorted(time * (1 - 1e-12)))
        if stage == len(self._forecasts):
            return _by_route(-target.margins(state)[None], target.routes)
        slopes, offsets = self._forecasts[stage]
        scores = slopes.reshape(offsets.size, -1) @ self.features(state)
        return _by_route(scores.reshape(*offsets.shape, -1) + offsets[..., None], target.routes)


def _by_route(scores: Floats, routes: Sequence[Sequence[int]]) -> Floats:
    """From standard scores (horizon, margin, lane): a route needs all of its margins, at any one horizon."""
    found = []
    for route in routes:
        own = scores[:, route[0] : route[-1] + 1]
        if len(route) > 1:
            own = np.sqrt((np.maximum(own, 0) ** 2).sum(axis=1, keepdims=True)) + own.max(1, keepdims=True).clip(
                max=0
            )
        found.append(own[:, 0].min(axis=0))
    return np.array(found)


def _forecasts(
    features: Features, times: Sequence[float], stages: Sequence[LinearStage]
) -> list[tuple[Floats, Floats]]:
    """For each stage, the slopes (horizon, margin, feature) and offsets of the standard scores."""
    target, size = features.target, len(stages[0].offset)
    # A forecast is a row of slopes, an offset and a standard deviation, of which only the ratios matter.
    fresh = np.eye(features.margins, size + 2)[None]
    kept, horizons, found = fresh[:0], np.empty(0), []
    for index in reversed(range(len(stages))):
        stage = stages[index]
        if target.by_then or not horizons.size:
            kept, horizons = np.concatenate([fresh, kept]), np.append(times[index + 1], horizons)
        slopes = kept[..., :size]
        variance = kept[..., -1] ** 2 + np.maximum(((slopes @ stage.noise) * slopes).sum(axis=-1), 0.0)
        kept = np.dstack([slopes @ stage.slopes, kept[..., size] + slopes @ stage.offset, np.sqrt(variance)])
        kept /= np.abs(kept).max(axis=-1, keepdims=True) + 1e-300
        scores = -kept[..., :-1] / np.maximum(kept[..., -1:], 1e-9)
        found.append((np.ascontiguousarray(scores[..., :size]), scores[..., size]))
        if horizons.size > _HORIZONS:
            at_centre = (scores[..., :size] @ stage.centre + scores[..., size]).max(axis=1)
            stays = np.arange(horizons.size) != _least_needed(horizons - times[index], at_centre)
            kept, horizons = kept[stays], horizons[stays]
    return found[::-1]


def _least_needed(ahead: Floats, scores: Floats) -> int:
    """The horizon that leaves the least gap on a log scale. The most promising one stays, as does the last."""
    gaps = np.log(ahead[2:] / ahead[:-2])
    if 0 < (best := int(scores.argmin())) <= gaps.size:
        gaps[best - 1] = np.inf
    return 1 + int(gaps.argmin())
