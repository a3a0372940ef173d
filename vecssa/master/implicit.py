"""Radau collocation: long steps on a stiff chain, whose fastest rates say little of how its law changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.master.allowance import MOST_BYTES
from vecssa.master.elimination import Elimination, Solver
from vecssa.master.space import totals
from vecssa.master.steps import Equation, Step

_ROUNDING = 1e-14  # the relative error that a solve makes, for each firing that it spans


class _Rule(NamedTuple):
    """`slopes` takes a step's changes at the `nodes` to the slopes there, and `shares` integrates over it.

    `slopes` is the real part of `back @ diag(poles) @ forth`, with one of each pair of conjugate poles.
    """

    nodes: Floats
    slopes: Floats
    shares: Floats
    poles: NDArray[np.complex128]
    forth: NDArray[np.complex128]
    back: NDArray[np.complex128]


@cache
def _radau(stages: int) -> _Rule:
    """Radau IIA, of order twice its stages less 1."""
    from numpy.polynomial import legendre

    roots = np.sort(legendre.legroots([*[0] * (stages - 1), -1, 1]).real)
    integrals = legendre.legval(roots, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    slopes = legendre.legvander(roots, stages - 1) @ np.linalg.inv(integrals)
    poles, vectors = np.linalg.eig(slopes)
    kept = poles.imag >= 0
    back = (vectors * (1 + (poles.imag > 0)))[:, kept]
    shares = np.linalg.inv(slopes)[-1]
    return _Rule((roots + 1) / 2, slopes, shares, poles[kept], np.linalg.inv(vectors)[kept], back)


class Collocation:
    """Each step is checked against one with a stage fewer. `length` is the step that it would try next."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self.length, self._slack = equation, 0.0, 1.0
        self._stages = int(np.clip(round(3 - 0.4 * math.log10(equation.precision)), 4, 7))
        self._system: Elimination | None = None
        self._leaks: Integers = np.empty(0, np.intp)
        self._version, self._surveyed, self._solvers = -1, 0, dict[tuple[float, int], list[Solver]]()

    def pace(self, length: float, rival: float) -> float:
        """The counted work for each unit of time in steps of that length, or infinity if surely over `rival`."""
        space, stages = self._equation.space, self._stages
        if length * rival < 1000 * (space.size + 500):
            return np.inf
        is_recent = self._system and 0.7 < space.size / self._surveyed < 1.4
        system = self._system if self._system and is_recent else self._current()
        if space.width > 1:
            entries, factoring = system.banded_size(stages)
            cost = 1.7 * (factoring + entries * (1 + len(self._equation.accruals)))
        else:
            entries = 2 * stages * system.entries
            cost = 2 * stages * (system.cost / 2 + system.solve_cost * (1 + len(self._equation.accruals)))
        return (cost + 600 * costs.CALL) / length if space.memory + 12 * entries < MOST_BYTES else np.inf

    def _current(self) -> Elimination:
        space = self._equation.space
        if self._system is None or self._version != space.version:
            stays, self._solvers = (inside := space.inside).take(space.edges[1]), {}
            self._system = Elimination(space, np.flatnonzero(inside), np.flatnonzero(stays))
            self._version, self._surveyed, self._leaks = space.version, space.size, np.flatnonzero(~stays)
        return self._system

    def step(self, weights: Floats, start: float, longest: float) -> Step | None:
        """None if it has shortened its `length` or grown the space instead."""
        equation, space, system = self._equation, self._equation.space, self._current()
        length, misfit = longest / max(1, math.ceil(longest / self.length - 0.1)), 0.0
        if space.width > 1:
            piece, misfit = equation.smooth(weights[0], start, length)
            length = piece.length
        before = weights.take(system.members, axis=1)
        best, leak = self._collocate(system, before, start, length, self._stages)
        rough = self._collocate(system, before, start, length, self._stages - 1)[0]
        lost, allowed = float(leak.sum()), equation.may_lose(length)
        # An error within a share of each weight stays within that share ever after, and so spares the tails.
        firings = length * float(before[0] @ space.outflow.sum(axis=0).take(system.members))
        rounding = min(_ROUNDING * (firings + 100 * float(before[0].sum())) / before[0].sum(), 1e-3)
        sizes, relative, absolute = np.abs(best), equation.precision / 20, equation.tolerance / 100
        scales = np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300) / sizes[0].sum()
        bounds = relative * sizes + scales * (absolute / 10)
        errors = np.abs(best - rough) - rounding * sizes
        excess = float(np.nan_to_num((errors / bounds).max(initial=1e-30), nan=np.inf))
        change = 0.9 * excess ** (-1 / (2 * self._stages - 2))
        if lost > allowed and excess < 1e3:
            space.grow(totals(space.edges[1].take(self._leaks), leak / allowed, space.size), start, 1.3)
        if excess > 1:
            self.length = length * (0.5 if space.width == 1 else np.clip(change, 0.3, 0.8))
        if excess > 1 or lost > allowed:
            return None
        # A length that stays the same keeps its factors, so it waits until it can double.
        self._slack = change * self._slack if change > 1 else 1.0
        growth = min(change, 3.0) if space.width > 1 else 2.0 if self._slack > 1.8 else 1.0
        self.length = max(length * growth, self.length * (change > 1))
        self._slack = 1.0 if growth > 1 else self._slack
        (found := np.zeros(weights.shape))[:, system.members] = best
        lost += float(np.maximum(errors[0] - excess * relative * sizes[0], 0).sum())
        return Step(length, found, lost, misfit + rounding + excess * relative)

    def _collocate(
        self, system: Elimination, weights: Floats, start: float, length: float, stages: int
    ) -> tuple[Floats, Floats]:
        """The weights after a step, and what has left by each edge that leads outside."""
        space, members, rule = self._equation.space, system.members, _radau(stages)
        (columns, _, rates), factors = space.edges, np.ones((stages, space.size, space.width))
        if space.width > 1:
            times = space.chain.factors.within(start, length, rule.nodes)
            factors[..., 1:] = np.fmax(space.chain.factors.at(space.states, times), 0).transpose(1, 2, 0)
        solve, found = self._solver(system, rule, length, factors), list[Floats]()
        gains = self._equation.gains() if len(weights) > 1 else []
        for row, before in enumerate(weights):
            gained = [
                length * gain.take(members) * found[source] for target, source, gain in gains if target == row
            ]
            found.append(solve(sum(gained, rule.slopes.sum(axis=1)[:, None] * before)))
        (held := np.zeros((stages, space.size)))[:, members] = np.abs(found[0])
        leaving = columns.take(self._leaks)
        spent = held.take(leaving // space.width, axis=1) * factors.reshape(stages, -1).take(leaving, axis=1)
        space.allowance.spend(250 * costs.CALL + len(weights) * stages * system.solve_cost)
        return np.array([each[-1] for each in found]), length * rates.take(self._leaks) * (
            rule.shares @ spent
        )

    def _solver(
        self, system: Elimination, rule: _Rule, length: float, factors: Floats
    ) -> Callable[[Floats], Floats]:
        """Of the equations of all the stages, over (stage, state). With constant rates they come apart."""
        space, stages = self._equation.space, len(factors)
        outflow, rates = (
            length * space.outflow.take(system.members, axis=1),
            length * space.edges[2].take(system.edges),
        )
        if space.width > 1:
            outflows = np.einsum("ksf,fs->ks", factors.take(system.members, axis=1), outflow)
            by_stage = rates * factors.reshape(stages, -1).take(space.edges[0].take(system.edges), axis=1)
            return system.factor_coupled(rule.slopes, outflows, by_stage)
        key = float(f"{length:.13g}"), stages
        if key not in self._solvers:
            self._solvers = {other: each for other, each in self._solvers.items() if other[0] == key[0]}
            self._solvers[key] = [system.factor(pole + outflow[0], rates) for pole in rule.poles]
        solvers = self._solvers[key]
        return lambda sides: (
            (rule.back @ [f(side) for f, side in zip(solvers, rule.forth @ sides, strict=True)]).real
        )
