"""A small neural network whose hidden units serve as the terms of learned weights.

It has two layers of tanh units on the whitened state and its logarithm, with parameters that vary with time, so
that neighbouring knots learn from each other. It is fitted, by Adam, to the same equation as each knot is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.heartbeat import heartbeat

Singles = NDArray[np.float32]

_UNITS = 32
_NODES = 24  # times, between which the parameters are linear
_HEADS = 4  # outputs that it is trained on; the others share their hidden units
_KNOTS, _PATHS = 32, 64  # of a batch
_RATE = 0.01


@dataclass(frozen=True)
class _Inputs:
    """At one knot: the whitened state, and the standardised logarithms of its first rows, which are counts."""

    centre: Floats
    whitening: Floats
    log_centre: Singles
    log_scale: Singles

    @classmethod
    def around(cls, states: Floats, noise: Floats) -> _Inputs:
        counted, paths = noise.shape
        centred = states - (centre := states.mean(axis=1, keepdims=True))
        covariance = centred @ centred.T / paths
        covariance[:counted, :counted] += noise @ noise.T / paths
        floor = np.where(np.arange(len(states)) < counted, 0.05, 1e-12 * centre[:, 0] ** 2 + 1e-200)
        scale = np.sqrt(np.diag(covariance) + floor)
        # Of all whitenings the symmetric one changes least from knot to knot.
        spreads, axes = np.linalg.eigh(covariance / scale / scale[:, None])
        logs = np.log(states[:counted] + 2, dtype=np.float32)
        whitening = (axes / np.sqrt(spreads + 0.03)) @ axes.T / scale
        return cls(
            centre,
            whitening,
            logs.mean(axis=1, keepdims=True),
            (logs.var(axis=1, keepdims=True) + 0.1) ** -0.5,
        )

    def __call__(self, states: Floats, noise: Floats, position: Singles, step: Singles) -> None:
        """Write the inputs, and their derivatives along the noise."""
        rows, counted = len(states), len(noise)
        np.clip(self.whitening @ (states - self.centre), -6, 6, out=position[:rows])
        step[:rows] = self.whitening[:, :counted] @ noise
        shifted = np.add(states[:counted], 2, dtype=np.float32)
        np.multiply(np.divide(noise, shifted, dtype=np.float32), self.log_scale, step[rows:])
        np.multiply(np.log(shifted, shifted) - self.log_centre, self.log_scale, position[rows:])


class TanhNetwork:
    """For `states` and `noise` over (row, knot, path), and outputs whose standard deviations are `spreads`."""

    def __init__(self, states: Floats, noise: Floats, spreads: Floats, rng: np.random.Generator) -> None:
        knots, paths, size = states.shape[1] - 1, states.shape[2], len(states) + len(noise)
        self._rng, self._taken, self.spreads = rng, 0, np.where(spreads > 0, spreads, 1.0)
        self.inputs: list[_Inputs] = []
        self._positions, self._steps = np.empty((2, knots, size, paths), np.float32)
        for knot in range(knots):
            increment = noise[:, knot + 1] - noise[:, knot]
            self.inputs.append(_Inputs.around(states[:, knot], increment))
            self.inputs[-1](states[:, knot], increment, self._positions[knot], self._steps[knot])
        self.heads = np.unique(np.linspace(spreads.size - 1, 0, _HEADS).round().astype(int))
        self.targets = np.zeros((knots, self.heads.size, paths), np.float32)
        self.live = np.zeros((knots, self.heads.size, 1), np.float32)
        # A parameter that varies is the sum of a shared part, and a slower one that is linear between nodes.
        nearness = 1 - np.abs(np.linspace(0, _NODES - 1, knots)[:, None] - np.arange(_NODES))
        self._mix = np.hstack([np.ones((knots, 1)), 0.7 * nearness.clip(0)]).astype(np.float32)
        self._shapes = [(_UNITS, size), (_UNITS, 1), (_UNITS, 1), (self.heads.size, _UNITS)]
        self._edges = np.cumsum([0, *(rows * columns for rows, columns in self._shapes)])
        varying = np.zeros((1 + _NODES, self._edges[-1]), np.float32)
        varying[0, : self._edges[2]] = 0.5 * rng.standard_normal(self._edges[2])
        varying[0, : self._edges[1]] /= size**0.5
        self._parameters = [varying, (rng.standard_normal((_UNITS, _UNITS)) / _UNITS**0.5).astype(np.float32)]
        self._moments = [np.zeros((2, *each.shape), np.float32) for each in self._parameters]

    def parameters_at(self, knots: Integers) -> list[Singles]:
        """The first layer's weights, both layers' biases and the heads, each over (knot, ...), and the second's."""
        flat = self._mix[knots] @ self._parameters[0]
        parts = zip(self._edges, self._edges[1:], self._shapes, strict=False)
        return [
            *(flat[:, start:stop].reshape(-1, *shape) for start, stop, shape in parts),
            self._parameters[1],
        ]

    def basis(self, knot: int) -> _HiddenUnits:
        first, bias, second_bias, heads, second = self.parameters_at(np.array([knot]))
        layers = (first[0], bias[0], second, second_bias[0]) if self._taken else None
        return _HiddenUnits(self, knot, layers, heads[0])

    def train(self, until: int, steps: int) -> None:
        """Take Adam's steps up to number `until`, of `steps` in all."""
        knots, _, paths = self.targets.shape
        while self._taken < until:
            heartbeat(float)
            self._taken = taken = self._taken + 1
            chosen = ((np.arange(_KNOTS) + self._rng.random(_KNOTS)) * (knots / _KNOTS)).astype(np.intp)
            first = self._rng.integers(max(1, paths - _PATHS + 1))
            rate = _RATE * min(1, taken / 20, 2 * (1 - taken / steps) + 0.02)
            rate *= (1 - 0.98**taken) ** 0.5 / (1 - 0.9**taken)
            gradients = self._gradients(chosen, slice(first, first + _PATHS))
            for values, (mean, square), gradient in zip(
                self._parameters, self._moments, gradients, strict=True
            ):
                mean += 0.1 * (gradient - mean)
                square += 0.02 * (gradient * gradient - square)
                values -= rate * mean / (np.sqrt(square) + 1e-8)

    def _gradients(self, knots: Integers, paths: slice) -> list[Singles]:
        """Of the squared error of `heads @ (units + their slopes)`, by back-propagation."""
        first, bias, second_bias, heads, second = self.parameters_at(knots)
        position, step = self._positions[knots, :, paths], self._steps[knots, :, paths]
        inner, inner_push = np.tanh(first @ position + bias), first @ step
        inner_gain = 1 - inner * inner
        inner_slope = inner_gain * inner_push
        outer, outer_push = np.tanh(second @ inner + second_bias), second @ inner_slope
        outer_gain = 1 - outer * outer
        terms = outer + outer_gain * outer_push
        error = (heads @ terms - self.targets[knots, :, paths]) * self.live[knots]

        by_outer_push = np.einsum("khu,khp->kup", heads, error) * outer_gain
        by_outer = by_outer_push * (1 - 2 * outer * outer_push)
        by_inner_push = (second.T @ by_outer_push) * inner_gain
        by_inner = (second.T @ by_outer) * inner_gain - 2 * inner * inner_push * by_inner_push
        ones = np.ones((position.shape[2], 1), np.float32)
        parts = (
            by_inner @ position.mT + by_inner_push @ step.mT,
            by_inner @ ones,
            by_outer @ ones,
            error @ terms.mT,
        )
        varying = self._mix[knots].T @ np.hstack([part.reshape(knots.size, -1) for part in parts])
        return [varying, (by_outer @ inner.mT + by_outer_push @ inner_slope.mT).sum(axis=0)]

    def forget(self) -> None:
        """Drop the training paths, which need not travel to workers with the weights."""
        del self._positions, self._steps, self.targets


@dataclass(frozen=True)
class _HiddenUnits:
    """The terms at one knot: 1, the inputs, the second layer's units once trained, and the noise on its own."""

    network: TanhNetwork
    knot: int
    layers: tuple[Singles, Singles, Singles, Singles] | None
    heads: Singles

    def evaluate(self, states: Floats, noise: Floats, with_values: bool = True) -> tuple[Floats, Floats]:
        linear, extra = 1 + len(states) + len(noise), (_UNITS + len(states) if self.layers else 0)
        values, slopes = np.empty((2, linear + extra, states.shape[1]), np.float32)
        values[0], slopes[0] = 1, 0
        self.network.inputs[self.knot](states, noise, values[1:linear], slopes[1:linear])
        if self.layers:
            first, bias, second, second_bias = self.layers
            units, free = slice(linear, linear + _UNITS), slice(linear + _UNITS, None)
            inner, push = first @ values[1:linear], first @ slopes[1:linear]
            np.tanh(np.add(inner, bias, inner), inner)
            outer = np.matmul(second, inner, out=values[units])
            np.tanh(np.add(outer, second_bias, outer), outer)
            push *= np.subtract(1, np.square(inner, inner), inner)
            np.multiply(second @ push, np.subtract(1, np.square(outer, inner), inner), slopes[units])
            values[free], slopes[free] = 0, slopes[1 : 1 + len(states)]
        return values, slopes  # type: ignore[return-value]

    def fit(self, design: Floats, targets: Floats, outputs: Integers) -> Floats:
        """Ridge least squares about the network's own heads. It leaves the network what the rest do not explain."""
        network, linear = (
            self.network,
            1 + self.network.inputs[0].whitening.shape[0] + len(self.network.inputs[0].log_scale),
        )
        means, spreads = targets.mean(axis=1, keepdims=True), network.spreads[outputs, None]
        scaled = ((targets - means) / spreads).astype(np.float32)
        _, own, heads = np.intersect1d(outputs, network.heads, return_indices=True)
        units, coefficients = (
            slice(linear, linear + _UNITS),
            np.zeros((outputs.size, len(design)), np.float32),
        )
        if self.layers:
            coefficients[own, units] = self.heads[heads]
        damping = np.diag(np.repeat([1e-6, 0.1, 1, 10], [1, linear - 1, _UNITS, len(design)])[: len(design)])
        coefficients += np.linalg.solve(
            design @ design.T + damping, design @ (scaled - coefficients @ design).T
        ).T
        network.targets[self.knot, heads] = scaled[own] - coefficients[own, :linear] @ design[:linear]
        network.live[self.knot, heads] = 1
        found = coefficients.astype(np.float64) * spreads
        found[:, :1] += means
        return found
