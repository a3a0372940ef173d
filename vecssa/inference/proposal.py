"""The proposal: a density over prior scores, learned from the draws accepted so far.

A poor fit costs time and never correctness. Each draw is weighted by prior over proposal, and the proposal
keeps a share of the prior itself, so that it misses nothing and no weight is unbounded.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.kernels.arrays import Floats, Integers

_FREEDOM = 5  # of the Student t components, whose variance is then 5/3 of their scale
_PRIOR_SHARE, _BROAD_SHARE = 0.04, 0.12
_SEARCHING_PRIOR_SHARE = 0.25  # while hardly any draw meets the tolerance
_WIDENING = 2.5  # the variance that is added to a fit, as a share of it, summed over the parameters
_MOST_COMPONENTS, _MOST_FITTED = 6, 1500


def effective_size(weights: Floats, values: Floats | None = None) -> float:
    """How many draws of equal weight these are worth, for the mean of any row of `values` (row, draw).

    Kish's size, from the weights alone, is an upper limit here. It takes a weight to be unrelated to its draw,
    but those of a fitted proposal are largest in the tails, where they move a mean most.
    """
    if not weights.size:
        return 0.0
    shares = weights / weights.sum()
    size = 1 / (shares @ shares)
    for row in () if values is None or not np.ptp(weights) else values:
        if spread := np.ptp(row):
            squares = ((row - row @ shares) / spread) ** 2
            size = min(size, (squares @ shares) / (squares @ shares**2))
    return float(size)


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def spread_by_weight(weights: Floats, count: int, offset: float = 0.5) -> Integers:
    """`count` draws in order, each as often as its weight says, to within one. A random `offset` leaves no bias."""
    sums = weights.cumsum()
    return np.searchsorted(sums / sums[-1], (np.arange(count) + offset) / count)


@dataclass(frozen=True)
class Component:
    """One Student t density of a mixture."""

    share: float
    centre: Floats
    root: Floats  # the Cholesky factor of its scale

    def log_density(self, scores: Floats) -> Floats:
        """The log of its density times its share, at `scores` (name, lane)."""
        size = len(scores)
        whitened = np.linalg.inv(self.root) @ (scores - self.centre[:, None])
        height = math.lgamma((_FREEDOM + size) / 2) - math.lgamma(_FREEDOM / 2)
        height += math.log(self.share) - size / 2 * math.log(_FREEDOM * math.pi)
        spread = np.log1p(np.einsum("in,in->n", whitened, whitened) / _FREEDOM)
        return height - np.log(self.root.diagonal()).sum() - (_FREEDOM + size) / 2 * spread


@dataclass(frozen=True)
class Proposal:
    """A mixture of the prior and some components. Weights are counted in units of `typical_weight`."""

    size: int
    components: Sequence[Component] = ()
    typical_weight: float = 1.0

    def weights(self, scores: Floats) -> Floats:
        """The prior's density over the mixture's."""
        log_prior = -0.5 * (np.einsum("in,in->n", scores, scores) + self.size * math.log(2 * math.pi))
        ratio = np.full(scores.shape[1], 1 - sum(component.share for component in self.components))
        with np.errstate(over="ignore"):
            for component in self.components:
                ratio += np.exp(component.log_density(scores) - log_prior)
        return 1 / ratio / self.typical_weight

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Scores (name, lane) from the mixture."""
        scores = rng.standard_normal((self.size, count))
        if not self.components:
            return scores
        chosen = np.searchsorted(
            np.cumsum([component.share for component in self.components]), rng.random(count)
        )
        for index, component in enumerate(self.components):
            lanes = np.flatnonzero(chosen == index)
            stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, lanes.size))
            scores[:, lanes] = component.centre[:, None] + component.root @ scores[:, lanes] * stretch
        return scores

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
        """Scores (name, lane) and their weights, from `count` tries.

        A try of weight w < 1 is kept with probability w, and then has weight 1 (rejection control). That evens
        out the weights, and spares the paths of absurd parameters far out in a component's tail.
        """
        scores = self.sample(rng, count)
        if not self.components:
            return scores, np.ones(count)
        weights = self.weights(scores)
        kept = rng.random(count) < weights
        return scores[:, kept], np.maximum(weights[kept], 1.0)


def fewest_to_fit(size: int) -> int:
    return 30 + 15 * size


def learn(scores: Floats, weights: Floats, distances: Floats, tolerance: float) -> Proposal:
    """Fit a proposal to the draws that meet `tolerance`, or at as few of the next closest as make a fit possible."""
    size, fewest = len(scores), fewest_to_fit(len(scores))
    if weights.size < fewest // 2:
        return Proposal(size)
    order = np.argsort(distances, kind="stable")
    scores, distances = scores[:, order], distances[order]
    weights = np.minimum(weights[order], 10.0)  # lest one draw be the whole fit
    sizes = weights.cumsum() ** 2 / (weights**2).cumsum()

    def closest(wanted: int) -> tuple[Floats, Floats]:
        last = int(np.argmax(sizes >= wanted)) if sizes.max() >= wanted else sizes.size - 1
        count = int(np.searchsorted(distances, max(distances[last], tolerance), "right"))
        some = slice(0, count, -(-count // _MOST_FITTED))
        return scores[:, some], weights[some]

    near, near_weights = closest(fewest)
    centre, scale = _moments(*closest(3 * fewest))
    # A proposal as narrow as the posterior leaves its tails to a few heavy draws. Width is dearer in more dimensions.
    wider = math.sqrt(1 + _WIDENING / size)
    broad = Component(_BROAD_SHARE, centre, wider * np.linalg.cholesky(2 * scale))
    # Near misses can mislead: an epidemic that dies out says nothing of those that take off.
    searching = np.count_nonzero(distances <= tolerance) < fewest // 4
    share = 1 - _BROAD_SHARE - (_SEARCHING_PRIOR_SHARE if searching else _PRIOR_SHARE)
    components = [
        Component(each.share * share, each.centre, wider * each.root)
        for each in _fit_mixture(near, near_weights, _most_components(near, near_weights))
    ]
    proposal = Proposal(size, [*components, broad])
    return replace(proposal, typical_weight=weighted_quantile(proposal.weights(near), near_weights, 0.6))


def fit_proposal(scores: Floats, weights: Floats, widening: float) -> Proposal:
    """Fit a proposal to weighted draws, with as many components as suit draws that are held out of the fit.

    Each component's scale is `widening` times the variance of its draws.
    """
    heaviest = np.sort(
        np.argsort(-weights, kind="stable")[: min(2 * _MOST_FITTED, np.count_nonzero(weights))]
    )
    scores, weights = scores[:, heaviest], weights[heaviest]
    halves = [(scores[:, half::2], weights[half::2]) for half in (0, 1)]

    def held_out(count: int) -> float:
        fits = [_fit_mixture(*half, count) for half in reversed(halves)]
        logs = [[each.log_density(half[0]) for each in fit] for fit, half in zip(fits, halves, strict=True)]
        return sum(np.logaddexp.reduce(log) @ half[1] for log, half in zip(logs, halves, strict=True))

    most = _most_components(scores, weights)
    count = max((n for n in (1, 2, 3, 4, 6) if n <= most), key=held_out) if most > 1 else 1
    centre, scale = _moments(scores, weights)
    broad = Component(_BROAD_SHARE / 2, centre, math.sqrt(3 * widening) * np.linalg.cholesky(scale))
    share = 1 - broad.share - _PRIOR_SHARE / 2
    components = [
        Component(each.share * share, each.centre, math.sqrt(widening) * each.root)
        for each in _fit_mixture(scores, weights, count)
    ]
    return Proposal(len(scores), [*components, broad])


def proposal_about(centres: Sequence[Floats], covariances: Sequence[Floats], shares: Floats) -> Proposal:
    """For a posterior that is about a mixture of these normals."""
    shares = shares / shares.sum() * (1 - _PRIOR_SHARE / 2)
    return Proposal(
        centres[0].size,
        [
            Component(share, centre, np.linalg.cholesky(covariance).astype(np.float64))
            for share, centre, covariance in zip(shares.tolist(), centres, covariances, strict=True)
            if share > 1e-9
        ],
    )


def _most_components(scores: Floats, weights: Floats) -> int:
    return int(np.clip(effective_size(weights) // (8 * len(scores) + 10), 1, _MOST_COMPONENTS))


def _moments(scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    weights = weights / weights.sum()
    centre = scores @ weights
    offsets = scores - centre[:, None]
    return centre, (offsets * weights) @ offsets.T + 1e-14 * np.eye(len(scores))


def _fit_mixture(scores: Floats, weights: Floats, count: int) -> list[Component]:
    """Fit by expectation-maximisation from slices along the longest axis, to follow a bent ridge or several peaks."""
    size, effective = len(scores), effective_size(weights)
    weights = weights * (effective / weights.sum())
    _, whole = _moments(scores, weights)
    order = np.argsort(np.linalg.eigh(whole)[1][:, -1] @ scores, kind="stable")
    slices = np.empty(weights.size, np.intp)
    slices[order] = np.arange(weights.size) * count // weights.size
    belonging = (slices == np.arange(count)[:, None]) * weights
    for _ in range(12 if count > 1 else 1):
        belonging = belonging[belonging.sum(axis=1) >= min(2.0, effective / count / 2)]
        masses = belonging.sum(axis=1)
        fits = [_moments(scores, row) for row in belonging]
        # A component of few draws borrows from the others, which keeps it from collapsing.
        pooled = sum(mass * scale for mass, (_, scale) in zip(masses, fits, strict=True)) / masses.sum()
        components = [
            Component(mass / masses.sum(), centre, np.linalg.cholesky((mass * scale + size * pooled) / mass))
            for mass, (centre, scale) in zip(masses, fits, strict=True)
        ]
        logs = np.stack([component.log_density(scores) for component in components])
        belonging = np.exp(logs - logs.max(axis=0))
        belonging *= weights / belonging.sum(axis=0)
    return components
