"""Weights for probabilities such as that of `D > 5000`, from those for the formula that the threshold is on.

The rest of the formula's noise is taken to be nearly normal about its expected value. A firing then matters in
proportion to that law's density at the threshold, and one fit serves every threshold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.estimators.question import Question
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.model.expression import Call, Expression, Number, call, parts_of, subtract


def _threshold(probe: Probe) -> tuple[Expression, float, float] | None:
    """The formula, the threshold, and +1 for above or -1 for below."""
    node = probe.formula
    if probe.averaged or not isinstance(node, Call) or node.function not in ("lt", "le", "gt", "ge"):
        return None
    terms = parts_of(subtract(*node.arguments), "add")
    level = -sum(term.value for term in terms if isinstance(term, Number))
    formula = call("add", *[term for term in terms if not isinstance(term, Number)])
    strict = 1e-9 if node.function in ("gt", "le") else -1e-9
    return (
        formula,
        level + strict * max(1.0, abs(level) * 1e-3),
        1.0 if node.function in ("gt", "ge") else -1.0,
    )


@dataclass(frozen=True)
class Signal:
    """What weights follow: a statistic, or the formula under thresholds. It is `probe`'s, the first to use it."""

    probe: Probe
    statistic: int | None
    formula: Expression | None


class SignalSet:
    """A question's signals. `thresholded` lists the statistics that are thresholds, and `sources` their signals."""

    def __init__(self, question: Question) -> None:
        found = [_threshold(probe) for probe in question.probes]
        places: dict[Expression | int, int] = {}
        self.each: list[Signal] = []
        for index, (probe, threshold) in enumerate(zip(question.probes, found, strict=True)):
            if places.setdefault(threshold[0] if threshold else index, len(places)) == len(self.each):
                self.each.append(
                    Signal(probe, None, threshold[0]) if threshold else Signal(probe, index, probe.formula)
                )
        self.of_statistic = np.array([places[each[0] if each else index] for index, each in enumerate(found)])
        self.thresholded = np.flatnonzero([each is not None for each in found])
        self.sources: Integers = self.of_statistic[self.thresholded]
        self._levels, self._signs = (np.array([each[part] for each in found if each]) for part in (1, 2))

    def __len__(self) -> int:
        return len(self.each)

    @property
    def only_thresholds(self) -> bool:
        return self.thresholded.size == self.of_statistic.size

    def levels(self, whole: Mask) -> Floats:
        """The thresholds over (threshold, 1, 1), midway between whole numbers for the signals that are `whole`."""
        return np.where(whole[self.sources], np.floor(self._levels) + 0.5, self._levels)[:, None, None]

    def controls(self, smooth: Floats, passing: Floats) -> Floats:
        """Over (statistic, time, lane), from the signals' controls and the sums of `RestOfNoise.weigh`."""
        controls = smooth[self.of_statistic]
        controls[self.thresholded] = passing * (self._signs[:, None, None] / np.sqrt(2 * np.pi))
        return controls


@dataclass(frozen=True)
class RestOfNoise:
    """At one knot, over (threshold, time, 1): the law of a signal's noise from then on.

    A firing is a jump, so what counts is the density half-way along a typical one, which `centres` allows for.
    """

    centres: Floats
    spreads: Floats
    skews: Floats

    def weigh(self, expected: Floats, moves: Floats) -> Floats:
        """The knot's part of the controls, from the signals' expected values and their coming increments."""
        score = (self.centres - expected).astype(np.float32)
        score *= (1 / self.spreads).astype(np.float32)
        square = np.minimum(score * score, 60, dtype=np.float32)
        score *= square - 3  # Edgeworth's first correction
        score *= (np.clip(self.skews, -1.5, 1.5) / 6 / self.spreads).astype(np.float32)
        score += (1 / self.spreads).astype(np.float32)
        square *= -0.5
        score *= np.exp(square, square)
        return score * moves
