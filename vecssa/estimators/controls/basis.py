"""What learned weights are made of at one knot, and the usual choice: polynomials of a whitened state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Protocol

import numpy as np

from vecssa.kernels.arrays import Floats, Integers

_EXTRA_DAMPING = 10.0  # of the terms after the polynomials
_FEWEST_MOVES = 8  # of one molecule, among all the paths, for a direction to be fitted
_QUADRATIC = 6  # directions that get second-order terms; the rest enter linearly


class Basis(Protocol):
    """Terms in which the expected statistic is linear. The last few have slopes but no value."""

    def evaluate(self, states: Floats, noise: Floats, with_values: bool = True) -> tuple[Floats, Floats]:
        """Every term at `states`, and its derivative along `noise`, each over (term, path)."""

    def fit(self, design: Floats, targets: Floats, outputs: Integers) -> Floats:
        """Coefficients (output, term) that take `design` (term, path) to the `targets` of these outputs."""


@cache
def _terms(dimension: int, degree: int) -> tuple[list[int], Integers, Integers, Floats]:
    """Each direction's highest power; each term's two factors, as rows of a table; and each term's order."""
    degrees = [degree, degree, min(degree, 3)] if dimension > 1 else [3 * degree]
    highest = [*degrees, *[2] * (_QUADRATIC - 3), *[1] * dimension][:dimension]
    row = np.cumsum([0, *highest])  # row[i] + a holds T_a of direction i, and row 0 holds 1
    terms = [(0, 0, 0)] + [(row[i] + a, 0, a) for i in range(dimension) for a in range(1, highest[i] + 1)]
    for i, j in combinations(range(min(dimension, _QUADRATIC)), 2):
        most = highest[j]
        terms += [(row[i] + a, row[j] + b, a + b) for a in range(1, most) for b in range(1, most - a + 1)]
    left, right, order = np.array(terms).T
    return highest, left, right, order.astype(np.float64)


@dataclass(frozen=True)
class Polynomials:
    """Products of Chebyshev polynomials in `projection @ state - offset`, which is clipped to [-1, 1].

    They are rich in the few directions that matter. Noise falls all through the time to the next knot, by when the
    slopes have moved, so there are further terms that are linear in the noise, and in how late the state was read.
    """

    projection: Floats
    offset: Floats
    degree: int
    pace: float  # that scales how late a state was read, which is its last row

    @classmethod
    def around(cls, states: Floats, noise: Floats, targets: Floats, degree: int) -> Polynomials:
        """For fitting `targets` (output, path) to `states` (row, path) and its coming `noise` (count, path)."""
        states, late = states[:-1], states[-1]
        centre = states.mean(axis=1, keepdims=True)
        centred, paths, counted = states - centre, states.shape[1], len(noise)
        covariance = centred @ centred.T / paths
        covariance[:counted, :counted] += noise @ noise.T / paths
        scale = np.sqrt(np.diag(covariance))
        scale = np.where(scale > 1e-9 * np.abs(centre[:, 0]), scale, np.inf)
        scale[scale == 0] = np.inf
        spreads, axes = np.linalg.eigh(covariance / scale / scale[:, None])
        kept = spreads > 1e-8  # conservation laws leave directions in which nothing moves
        projection = (axes[:, kept] / np.sqrt(spreads[kept])).T / scale
        projection = _well_seen(projection, counted, paths)
        if len(projection) > 2:
            projection = _by_importance(projection @ centred, targets) @ projection
        white = projection @ centred
        low, high = (
            np.minimum(white.min(axis=1, keepdims=True), -1),
            np.maximum(white.max(axis=1, keepdims=True), 1),
        )
        projection = projection * (2 / (high - low))
        return cls(
            projection, projection @ centre + (high + low) / (high - low), degree, 1 / (late.max() or np.inf)
        )

    def fit(self, design: Floats, targets: Floats, outputs: Integers) -> Floats:
        """Ridge least squares. High orders are damped, and more so in a noisy fit, lest they run wild in the tails."""
        orders = _terms(len(self.projection), self.degree)[3]
        gram, paths = design @ design.T, design.shape[1]
        means = targets.mean(axis=1, keepdims=True)
        centred = targets - means
        moments = design @ centred.T
        damping = np.append(
            np.maximum(orders - 1, 0) ** 4 + 1e-4 * orders, np.full(len(gram) - orders.size, _EXTRA_DAMPING)
        )
        damping = np.diag(paths * damping)
        first = np.linalg.solve(gram + 1e-7 * damping, moments)
        total = np.einsum("op,op->", centred, centred)
        unexplained = max(0.0, 1 - (first * moments).sum() / total) if total else 0.0
        coefficients = np.linalg.solve(gram + (1e-6 + 4e-3 * unexplained) * damping, moments).T
        coefficients[:, :1] += means
        return coefficients

    def evaluate(self, states: Floats, noise: Floats, with_values: bool = True) -> tuple[Floats, Floats]:
        highest, left, right, _ = _terms(len(self.projection), self.degree)
        position = self.projection @ states[:-1]
        position -= self.offset
        np.clip(position, -1, 1, out=position)
        step = self.projection[:, : len(noise)] @ noise
        leading = min(2, len(step))
        values, slopes = np.zeros((2, left.size + 1 + leading + len(step) + leading**2, states.shape[1]))
        late, free = values[left.size : left.size + 1 + leading], slopes[left.size + 1 + leading :]
        late[:] = self.pace * states[-1]
        late[1:] *= position[:leading]
        free[: len(step)] = step
        free[len(step) :] = (position[:leading, None] * step[:leading]).reshape(-1, step.shape[1])
        values[0], slopes[0] = 1.0, 0.0
        row = 1
        for z, dz, top in zip(position, step, highest, strict=True):
            values[row], slopes[row] = z, dz
            double = z + z
            for power in range(1, top):  # T(n+1) = 2z T(n) - T(n-1), and its derivative
                this, before = row + power, row + power - 2 if power > 1 else 0
                values[this] = double * values[this - 1] - values[before]
                slopes[this] = double * slopes[this - 1] + 2 * dz * values[this - 1] - slopes[before]
            row += top
        for this in range(row, left.size):
            a, b = left[this], right[this]
            np.multiply(values[a], slopes[b], slopes[this])
            slopes[this] += slopes[a] * values[b]
            if with_values:
                np.multiply(values[a], values[b], values[this])
        return values, slopes


def _well_seen(whitening: Floats, counted: int, paths: int) -> Floats:
    """Without the directions in which hardly a molecule has moved. A fit there is wild when one does."""
    per_molecule, axes = np.linalg.eigh(whitening[:, :counted] @ whitening[:, :counted].T)
    seen = per_molecule * _FEWEST_MOVES < paths
    return whitening if seen.all() else axes[:, seen].T @ whitening


def _by_importance(white: Floats, targets: Floats) -> Floats:
    """A rotation that puts first the directions in which the targets slope and curve most."""
    targets = targets[:: -(-len(targets) // 4)]
    targets = targets - targets.mean(axis=1, keepdims=True)
    targets = targets / (np.sqrt((targets**2).mean(axis=1, keepdims=True)) + 1e-300)
    slopes = targets @ white.T / white.shape[1]
    importance = slopes.T @ slopes
    for residual in targets - slopes @ white:
        curvature = (white * residual) @ white.T / white.shape[1]
        importance += curvature @ curvature
    return np.linalg.eigh(importance)[1].T[::-1]
