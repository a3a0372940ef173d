"""Rates that vary with time, as polynomials over steps that are short enough for that."""

from __future__ import annotations

from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.curve import Curve
from vecssa.model.expression import (
    LOGICAL,
    ONE,
    TIME,
    Call,
    Expression,
    Number,
    call,
    evaluate,
    names_in,
    parts_of,
    walk,
)

DEGREE = 7
_FINEST = 1e-12  # of a step: how closely a jump is found, and so how near its ends a step is read
_NODES = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 2 * DEGREE + 3))
_POWERS = np.vander(_NODES, DEGREE + 1, increasing=True)


class Piece(NamedTuple):
    """A step of that `length`, and each factor's `values` on it, over (factor, node, lane or 1)."""

    length: float
    values: Floats
    coefficients: Floats  # over (1 + factor, power, lane or 1), in the share of the step that has passed
    misfit: Floats  # over (factor, lane or 1)


class TimeFactors:
    """Each propensity as one of `rests`, which read no time, times the factor numbered `of_channel`.

    The factor 0 stands for 1, and is not counted. `varying` names the rows that differ between states.
    """

    def __init__(self, network: Network, varying: Set[str]) -> None:
        kinetics, self._network = network.kinetics, network
        self.rests, timed = list(kinetics.propensities), dict[int, Expression]()
        for kind, law in enumerate(kinetics.propensities if network.time_dependent else ()):
            if TIME.name in names_in(law):
                factor, rest = _split(law)
                timed[kind], self.rests[kind] = (
                    (factor, rest) if kinetics.is_nonnegative(rest) else (law, ONE)
                )
        formulas, voxels = list(dict.fromkeys(timed.values())), network.voxels
        self.count, self.by_state = len(formulas) * voxels, bool(names_in(*formulas) & varying)
        numbers = np.zeros((kinetics.size, voxels), np.int32)
        for kind, factor in timed.items():
            numbers[kind] = 1 + formulas.index(factor) * voxels + np.arange(voxels)
        self.of_channel = numbers.ravel()
        self._program = network.in_every_voxel(Program(formulas, kinetics.row_of))
        local = network.local
        self._parts = list(dict.fromkeys(part for factor in formulas for part in _sharp_parts(factor, local)))
        self._knots = np.unique(np.concatenate([[np.inf], *(k for f in formulas for k in _knots(f))]))
        self._fit = np.linalg.pinv(_POWERS) if timed else _POWERS.T

    def at(self, states: Floats, times: Floats) -> Floats:
        """Over (factor, time, lane or 1)."""
        states = states if self.by_state else states[:, :1]
        rows = {row: states[row] for row in self._program.rows} | {
            self._network.row_of[TIME.name]: times[:, None]
        }
        shape = times.size, states.shape[1]
        return self._program({row: np.broadcast_to(each, shape) for row, each in rows.items()}, shape)

    def piece(self, states: Floats, start: float, length: float) -> Piece:
        values = np.nan_to_num(self.at(states, self.within(start, length, _NODES)), posinf=0.0).clip(0)
        base = values[:, :1]  # so that a constant is fitted exactly
        coefficients = self._fit @ (values - base)
        misfit = np.abs(_POWERS @ coefficients - (values - base)).max(axis=1)
        coefficients = np.concatenate([0 * coefficients[:1], coefficients])
        coefficients[0, 0], coefficients[1:, :1] = 1, base + coefficients[1:, :1]
        return Piece(length, values, coefficients, np.maximum(misfit - 1e-11 * np.ptp(values, axis=1), 0))

    def within(self, start: float, length: float, shares: Floats) -> Floats:
        """Times in a step, kept clear of a jump at either end."""
        margin = min(4 * _FINEST * (length + start + abs(self._network.origin)), length / 4)
        return start + margin + shares * (length - 2 * margin)

    def smooth(self, states: Floats, rates: Floats, start: float, longest: float, allowed: float) -> Piece:
        """A long step on which the polynomials misplace at most `allowed` firings, at these `rates` (factor, lane)."""
        knot = self._knots[
            self._knots.searchsorted(start + 4 * _FINEST * (start + abs(self._network.origin)), "right")
        ]
        length, good, bad = min(longest, knot - start), None, None
        while True:
            piece = self.piece(states, start, length)
            excess = float((piece.misfit * rates).sum(axis=0).max()) * length / allowed
            if excess <= 1 and not self._hides(states, start, length):
                good = piece
            else:
                bad = length, excess
            if bad is None:
                return piece
            low = good.length if good else 0.0
            # A smooth factor fails by little at twice a good length. A jump is worth finding exactly.
            if (good and bad[1] < 1e4) or bad[0] - low <= _FINEST * (longest + start):
                return good or piece
            length = (low + bad[0]) / 2

    def _hides(self, states: Floats, start: float, length: float) -> bool:
        """Whether a pulse may lie between the nodes: some part's bounds are well beyond its values there."""
        times, row_of = self.within(start, length, _NODES), self._network.row_of
        states = states if self.by_state else states[:, :1]
        for part in self._parts:
            rows = {name: states[row_of[name]] for name in names_in(part)}
            seen = evaluate(part, rows | {TIME.name: times[:, None]})
            low, high = bounds(
                part, {name: (each, each) for name, each in rows.items()} | {TIME.name: (times[0], times[-1])}
            )
            least, most = seen.min(axis=0), seen.max(axis=0)
            if (high - low > 1.1 * (most - least) + 1e-12 * np.abs(most) + 1e-30).any():
                return True
        return False


def _split(law: Expression) -> tuple[Expression, Expression]:
    """The product of the factors that read time, and that of the rest."""
    if isinstance(law, Call) and law.function == "div":
        above, below = map(_split, law.arguments)
        return call("div", above[0], below[0]), call("div", above[1], below[1])
    if len(factors := parts_of(law, "mul")) > 1:
        timed, rests = zip(*map(_split, factors), strict=True)
        return call("mul", *timed), call("mul", *rests)
    return (law, ONE) if TIME.name in names_in(law) else (ONE, law)


def _sharp_parts(node: Expression, local: Set[str]) -> Iterator[Expression]:
    """The largest parts that read the time once, whose interval bounds are exact, and the conditions above them."""
    uses = sum(part == TIME for part in walk(node))
    if uses and isinstance(node, Call):
        is_shared = not names_in(node) & local
        if is_shared and (uses == 1 or node.function in LOGICAL):
            yield node
        for argument in node.arguments if uses > 1 or not is_shared else ():
            yield from _sharp_parts(argument, local)


def _knots(node: Expression) -> Iterator[Floats]:
    """The times of the rows of each table."""
    for part in walk(node):
        if isinstance(part, Call) and isinstance(part.function, Curve):
            (clock,) = part.arguments
            slope = derivative(clock, TIME.name)
            if names_in(clock) == {TIME.name} and isinstance(slope, Number) and slope.value:
                yield (part.function.points - evaluate(clock, {TIME.name: 0.0})) / slope.value
