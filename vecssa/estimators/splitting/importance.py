"""The importance function: how many standard deviations a state is from the target, in the time that is left.

Each stage of a pilot is fitted as a linear map with noise. Composed backwards, the maps forecast every margin of
the condition at later times, with its variance. The fit reads nothing but states, so it serves any kind of model,
and it is made on the particles that are nearing the target, not on the typical path.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.estimators.splitting.bands import Bands
from vecssa.estimators.splitting.target import Target
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.reach import upstream

_MOST_FEATURES = 40
_BANDS, _BETWEEN_BANDS = 24, 0.02
_RIDGE = 1e-5
_FEW_LANES = 3.0  # a count that differs in no more lanes than this has little say


@dataclass(frozen=True)
class Features:
    """What forecasts are linear in: the margins, and then the `rows` that can affect them, or `sums` of those."""

    target: Target
    rows: Integers
    sums: Floats | None = None

    @classmethod
    def of(cls, target: Target) -> Features:
        network, ensemble = target.ensemble.network, target.ensemble
        rows = set(upstream(network, target.margin_program.rows))
        rows |= {network.row_of[name] for name in ensemble.model.parameters if name in network.row_of}
        rows |= {row for row, name in enumerate(network.names) if name.startswith(("@sent", "@came"))}
        rows |= {*ensemble.drawn, *(row for row, values in ensemble.varied.items() if len(values) > 1)}
        return cls(target, np.array(sorted(rows), np.intp))

    @property
    def margins(self) -> int:
        return self.target.margin_program.outputs

    @property
    def too_many(self) -> bool:
        return self.sums is None and self.rows.size > _MOST_FEATURES

    def narrowed(self, states: Sequence[Floats]) -> Features:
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
        weighed /= np.abs(weighed).max(axis=1, keepdims=True) + 1e-300
        return replace(self, sums=np.vstack([single, weighed]))

    def __call__(self, state: Floats) -> Floats:
        """Over (feature, lane)."""
        margins = self.target.margins(state)
        if self.too_many:
            return margins
        return np.vstack([margins, state[self.rows] if self.sums is None else self.sums @ state[self.rows]])


@dataclass(frozen=True)
class LinearStage:
    """Features go to `slopes @ features + offset`, plus noise of covariance `noise`."""

    slopes: Floats
    offset: Floats
    noise: Floats

    @classmethod
    def fitted(cls, before: Floats, after: Floats, systems: int) -> LinearStage:
        """By least squares on the changes, so that a feature that the cloud says nothing of is taken to persist.

        Each system's lanes are in order of depth. The cloud is a long curve, whose bends a plain fit would take
        for the effect of whichever feature bends with it. So contrasts between neighbours count for more.
        """
        size, lanes = before.shape
        both = np.vstack([before, after - before])
        means = both.mean(axis=1)
        both -= means[:, None]
        bands = min(_BANDS, lanes // systems)
        firsts = np.arange(bands + 1) * (lanes // systems) // bands
        sums = np.add.reduceat(both.reshape(2 * size, systems, -1).sum(axis=1), firsts[:-1], axis=1)
        moments = both @ both.T - (1 - _BETWEEN_BANDS) * (sums / (systems * np.diff(firsts))) @ sums.T
        own, cross = moments[:size, :size], moments[:size, size:]
        spread = own.diagonal()
        whole = (before[:, :8] == np.rint(before[:, :8])).all(axis=1)
        ridge = _RIDGE * spread + _FEW_LANES * whole + lanes * (1e-10 * means[:size]) ** 2 + 1e-200
        scale = (spread + ridge) ** -0.5
        scaled = (own + np.diag(ridge)) * scale * scale[:, None]
        change = (np.linalg.solve(scaled, cross * scale[:, None]) * scale[:, None]).T
        explained = change @ cross
        noise = (moments[size:, size:] - explained - explained.T + change @ own @ change.T) / lanes
        return cls(change + np.eye(size), means[size:] - change @ means[:size], noise)

    def before(self, forecasts: Floats) -> Floats:
        """Forecasts (..., slopes + offset + variance) from the features at its end, as ones from its start."""
        slopes, earlier = forecasts[..., :-2], forecasts.copy()
        earlier[..., :-2] = slopes @ self.slopes
        earlier[..., -2] += slopes @ self.offset
        earlier[..., -1] += np.maximum(((slopes @ self.noise) * slopes).sum(axis=-1), 0.0)
        largest = np.abs(earlier[..., :-1]).max()
        if largest > 1e50:  # only ratios matter, and unstable maps must not overflow
            earlier /= largest
            earlier[..., -1] /= largest
        return earlier


@dataclass(frozen=True)
class Importance:
    """Gives each lane's distance from the target on each route. With no `forecasts`, that is the margin itself.

    `forecasts` (stage, margin, feature + 1) holds the slopes and offset of a standard score at each of `times`. If
    `hedged`, the margins themselves are further routes, which keeps a front going where a forecast misleads. If it
    `explores`, so is being unlike the other particles, which keeps those whose use does not show yet.
    """

    features: Features
    times: Floats = field(default_factory=lambda: np.empty(0))
    forecasts: Floats = field(default_factory=lambda: np.empty(0))
    hedged: bool = False
    explores: bool = False

    @property
    def is_plain(self) -> bool:
        return not self.times.size and not self.explores

    def __call__(self, state: Floats, weights: Floats, time: float) -> Floats:
        """Over (route, lane). Between the pilot's stages the later one serves, which has no more time left."""
        target, stage = self.features.target, int(self.times.searchsorted(time * (1 - 1e-12)))
        has_forecast, found = stage < self.times.size, []
        values = self.features(state) if has_forecast or self.explores else target.margins(state)
        if has_forecast:
            forecast = self.forecasts[stage]
            found.append(_by_route(forecast[:, :-1] @ values + forecast[:, -1:], target.routes))
        if self.hedged or not has_forecast:
            found.append(_by_route(-values[: self.features.margins], target.routes))
        if self.explores:
            found.append(-_strangeness(values, weights))
        return np.vstack(found)

    @classmethod
    def fitted(
        cls, features: Features, times: Floats, stages: Sequence[LinearStage], bands: Sequence[Bands]
    ) -> Importance:
        """Each forecast is for when the target is met, as the paths that meet it from each band do.

        For a stage after which the pilot never met it, any later time is taken to be as likely as another.
        """
        size, by_then = len(stages[0].offset), features.target.any_time
        now = np.eye(features.margins, size + 2)[None]  # slopes, an offset and a variance
        by_band, evenly, found = now, now, []
        for index in reversed(range(len(stages))):
            stage, own = stages[index], bands[index]
            share = by_then * (times[index + 1] - times[index]) / (times[-1] - times[index])
            evenly = stage.before((1 - share) * evenly + share * now)
            if by_then and own.need.any():
                by_band = stage.before(np.tensordot(own.onward, np.concatenate([by_band, now]), 1))
                forecast = np.tensordot(own.need / own.need.sum(), by_band, 1)
            else:
                by_band, forecast = evenly.repeat(own.mass.size, 0), evenly[0]
            spread = np.maximum(
                np.sqrt(forecast[:, -1:]), 1e-9 * np.abs(forecast[:, :-1]).max(axis=1, keepdims=True)
            )
            found.append(np.nan_to_num(-forecast[:, :-1] / spread))
        return cls(features, times[:-1], np.array(found[::-1]))


def _strangeness(values: Floats, weights: Floats) -> Floats:
    """Over (1, lane): the sum of the features' squared standard scores within a lane's own system."""
    values = values.reshape(len(values), *weights.shape)
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    values = values - np.take_along_axis(values, shares.argmax(axis=1)[None, :, None], axis=2)
    squares = (values - (values * shares).sum(axis=2, keepdims=True)) ** 2
    return (squares / ((squares * shares).sum(axis=2, keepdims=True) + 1e-200)).sum(axis=0).reshape(1, -1)


def _by_route(scores: Floats, routes: Sequence[Sequence[int]]) -> Floats:
    """From standard scores (margin, lane). A route needs all of its margins."""
    if len(scores) == len(routes):
        return scores
    owns = [scores[route] for route in routes]
    return np.array([np.linalg.norm(own.clip(min=0), axis=0) + own.max(axis=0).clip(max=0) for own in owns])
