"""The derivatives of answers that are formulas of means, from those of the means.

An elasticity, a variance and a conditional mean are all of this kind. A path's sample is the derivative made linear
about a rough first estimate. The means and their derivatives are carried along, and the answer is the formula of them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.model.calculus import derivative
from vecssa.model.expression import Expression, call, evaluate, names_in

Pair = tuple[int, int]  # an answer and a row


class Tangent(NamedTuple):
    """The answers' derivatives (parameter, answer, point, time), and their slopes in each row's figures."""

    value: Floats
    in_derivatives: dict[Pair, Floats]
    in_means: dict[Pair, Floats]


class ChainRule:
    """`answers` are formulas of the means of some rows, which are called `names`, and of `constants` (point, time).

    With `relative`, each derivative is divided by its answer.
    """

    def __init__(
        self,
        answers: Sequence[Expression],
        names: Sequence[str],
        constants: Mapping[str, Floats],
        relative: bool,
    ) -> None:
        self.answers, self._names, self._constants = len(answers), names, constants
        place = {name: row for row, name in enumerate(names)}

        def slopes(formula: Expression) -> dict[int, Expression]:
            return {
                place[name]: derivative(formula, name) for name in sorted(names_in(formula) & place.keys())
            }

        self._factors = {
            (index, row): call("div", slope, answer) if relative else slope
            for index, answer in enumerate(answers)
            for row, slope in slopes(answer).items()
        }
        self._bends = {pair: slopes(factor) for pair, factor in self._factors.items()}

    @property
    def is_linear(self) -> bool:
        return not any(self._bends.values())

    def tangent(self, means: Floats, derivatives: Floats) -> Tangent:
        """At `means` (row, point, time) and `derivatives` (parameter, row, point, time)."""
        known = {**self._constants, **dict(zip(self._names, means, strict=True))}
        found = Tangent(np.zeros((len(derivatives), self.answers, *means.shape[1:])), {}, {})
        with np.errstate(all="ignore"):
            for (answer, row), factor in self._factors.items():
                found.in_derivatives[answer, row] = evaluate(factor, known) + np.zeros(means.shape[1:])
                found.value[:, answer] += found.in_derivatives[answer, row] * derivatives[:, row]
                for other, bend in self._bends[answer, row].items():
                    term = evaluate(bend, known) * derivatives[:, row]
                    found.in_means[answer, other] = found.in_means.get((answer, other), 0.0) + term
        return found


@dataclass(frozen=True)
class Linearised:
    """A `ChainRule` about a centre, times a `scale` (parameter, answer, point, 1).

    Its rows are each (parameter, answer), and unless the rule is linear, each mean and each of their derivatives.
    """

    rule: ChainRule
    scale: Floats
    means: Floats
    centre: Tangent

    @classmethod
    def about(cls, rule: ChainRule, scale: Floats, means: Floats, derivatives: Floats) -> Linearised:
        """An answer that is undefined there has samples of 0."""
        value, *slopes = rule.tangent(means, derivatives)
        defined = np.asarray(np.isfinite(value).all(axis=0))
        finite = (
            {pair: np.where(defined[pair[0]], each, 0.0) for pair, each in own.items()} for own in slopes
        )
        return cls(rule, scale, means, Tangent(value, *finite))

    def at(self, points: Integers) -> Linearised:
        value, *slopes = self.centre
        some = ({pair: each[..., points, :] for pair, each in own.items()} for own in slopes)
        centre = Tangent(value[:, :, points], *some)
        return replace(self, scale=self.scale[:, :, points], means=self.means[:, points], centre=centre)

    def _joined(self, answers: Floats, means: Floats, derivatives: Floats) -> Floats:
        parts = [answers] if self.rule.is_linear else [answers, means, derivatives]
        return np.concatenate([each.reshape(-1, means.shape[-1]) for each in parts])

    def rows(self, means: Floats, derivatives: Floats) -> Floats:
        """Samples (output, path), from those of the means and of their derivatives."""
        answers = np.zeros((*self.centre.value.shape, means.shape[-1]))
        for (answer, row), slope in self.centre.in_derivatives.items():
            answers[:, answer] += slope[..., None] * derivatives[:, row]
        for (answer, row), slope in self.centre.in_means.items():
            answers[:, answer] += slope[..., None] * (means[row] - self.means[row, ..., None])
        return self._joined(answers * self.scale[..., None], means, derivatives)

    def sizes(self, of_derivatives: Floats) -> Floats:
        """How far errors this large in the rows' derivatives may move the answers'."""
        found = np.zeros(self.centre.value.shape)
        for (answer, row), slope in self.centre.in_derivatives.items():
            found[:, answer] += np.abs(slope) * of_derivatives[:, row]
        return found * np.abs(self.scale)

    def units(self, of_means: Floats, of_derivatives: Floats) -> Floats:
        parts = self.sizes(of_derivatives), of_means, of_derivatives
        return self._joined(*(each[..., None] for each in parts))[:, 0]

    def split(self, outputs: Floats) -> tuple[Floats, Floats, Floats]:
        """Figures of all the outputs, as those of the answers, the means and their derivatives."""
        answers, means, derivatives = np.split(outputs, np.cumsum([self.centre.value.size, self.means.size]))
        shape = self.means.shape
        return (
            answers.reshape(self.centre.value.shape),
            means.reshape(-1, *shape[1:]),
            derivatives.reshape(-1, *shape),
        )

    def answers(self, mean: Floats, half_width: Floats) -> tuple[Floats, Floats, Floats]:
        """The answers, their samples' half-width, and what is to be added to that as the slopes have since moved."""
        (value, *figures), (own, *errors) = self.split(mean), self.split(half_width)
        moved = np.zeros(value.shape)
        if self.rule.is_linear:
            return value, own, moved
        now = self.rule.tangent(*figures)
        with np.errstate(all="ignore"):
            for (answer, row), slope in now.in_derivatives.items():
                moved[:, answer] += (
                    np.abs(slope - self.centre.in_derivatives[answer, row]) * errors[1][:, row]
                )
            for (answer, row), slope in now.in_means.items():
                moved[:, answer] += np.abs(slope - self.centre.in_means[answer, row]) * errors[0][row]
            value = np.where(self.scale == 0, 0.0, now.value * self.scale)
            moved = np.where(self.scale == 0, 0.0, moved * np.abs(self.scale))
        return (
            np.where(np.isfinite(value), value, np.nan),
            own,
            np.nan_to_num(moved, nan=np.inf, posinf=np.inf),
        )
