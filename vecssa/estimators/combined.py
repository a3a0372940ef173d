"""Answers that are formulas of several means: conditional means, `Derived` statistics and quantiles.

A path's sample of such an answer is the formula made linear about a rough first estimate, the *centre*. The driver,
ladders and controls treat that as any statistic. The means are carried along, and the answer is the formula of them.
A quantile is bracketed by the chances of lying below each edge of a grid about it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from vecssa.estimators.question import Question, Recast, RowProbe
from vecssa.estimators.slopes import TypicalPath
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.model.calculus import derivative
from vecssa.model.expression import ONE, Expression, Symbol, call, evaluate, names_in, subtract

Values = dict[str, Floats]  # by name, each over (point, time)
Tolerance = Callable[[Floats], Floats]  # the half-width that an answer of that size may have
_EDGES = 64


class Part(NamedTuple):
    """The product of some rows, each less its shift, on paths where the row `given` is 1."""

    given: int | None
    rows: tuple[int, ...]


class Share(NamedTuple):
    """The quantile `q` of a row, on paths where the row `given` is 1."""

    given: int | None
    row: int
    q: float


@dataclass
class Formulas:
    """Answers in terms of the means of `parts` and of `quantiles`, both of the rows that a question reports.

    The accuracy is for the first `wanted` of the `answers`. They may use `constants`, which are over (point, 1).
    """

    answers: list[Expression] = field(default_factory=list)
    wanted: int = 0
    parts: dict[Part, str] = field(default_factory=dict)
    quantiles: dict[Share, str] = field(default_factory=dict)
    constants: Values = field(default_factory=dict)

    def _part(self, given: int | None, *rows: int) -> Symbol:
        return Symbol(self.parts.setdefault(Part(given, rows), f"part {len(self.parts)}"))

    def chance(self, given: int | None) -> Expression:
        return ONE if given is None else self._part(given)

    def _moment(self, given: int | None, *rows: int) -> Expression:
        return call("div", self._part(given, *rows), self.chance(given))

    def mean(self, given: int | None, row: int) -> Expression:
        return call("add", Symbol(f"shift {row}"), self._moment(given, row))

    def covariance(self, given: int | None, a: int, b: int) -> Expression:
        return subtract(
            self._moment(given, a, b), call("mul", self._moment(given, a), self._moment(given, b))
        )

    def quantile(self, given: int | None, row: int, q: float) -> Expression:
        self.chance(given)
        return Symbol(self.quantiles.setdefault(Share(given, row, q), f"quantile {len(self.quantiles)}"))

    def sample(self, part: Part, rows: Floats, values: Mapping[str, Floats]) -> Floats:
        """A part on each path, from `rows` over (row, point, time, path)."""
        product = np.ones(rows.shape[1:]) if part.given is None else rows[part.given]
        for row in part.rows:
            product = product * (rows[row] - values[f"shift {row}"][..., None])
        return product

    def slopes(self, answer: Expression, values: Values) -> Values:
        """An answer's derivative in each mean and quantile that it uses."""
        names = sorted(name for name in names_in(answer) if name.startswith(("part", "quantile")))
        return {name: evaluate(derivative(answer, name), values) + 0 * values[name] for name in names}


def grid_about(name: str, low: Floats, high: Floats, error: Floats, whole: Floats) -> Values:
    """A quantile's grid over a range that surely holds it, in which the CDF rises by twice `error`."""
    step = np.maximum((high - low) / (_EDGES - 4), 1e-12 * np.abs(high) + 1e-300)
    step = np.where(whole, np.ceil(step), step)
    first = (low + high - step * (_EDGES - 1)) / 2
    return {
        f"{name} first": np.where(whole, np.floor(first), first),
        f"{name} step": step,
        f"{name} whole": whole,
        f"{name} per chance": np.maximum(high - low, step) / (2 * error),
    }


@dataclass(frozen=True)
class Combination:
    """Each answer's value and half-width, over (answer, point, time), and the centre that they suggest.

    `stale` marks the wanted answers that the present centre serves badly.
    """

    value: Floats
    half_width: Floats
    stale: Mask
    centre: Values


class Combined(Recast):
    """A row for each wanted answer. It carries one for each part, and for each edge of each quantile."""

    def __init__(self, inner: Question, formulas: Formulas, centre: Values) -> None:
        carried = len(formulas.parts) + _EDGES * len(formulas.quantiles)
        like = max(inner.probes, key=lambda probe: len(probe.rows))
        super().__init__(inner, [RowProbe(like)] * (formulas.wanted + carried), carried)
        self.formulas, self.centre = formulas, centre
        self._linear: list[tuple[Floats, Values]] = []
        zeros = np.zeros(self.shape[1:])
        for index, answer in enumerate(formulas.answers[: formulas.wanted]):
            value, slopes = evaluate(answer, centre) + zeros, formulas.slopes(answer, centre)
            defined = np.isfinite(sum(slopes.values(), value))
            care = centre.get(f"care {index}", 1.0)
            weights = {name: np.where(defined, slope * care, 0.0) for name, slope in slopes.items()}
            self._linear.append((np.where(defined, value, 1.0), weights))

    @classmethod
    def about(cls, inner: Question, formulas: Formulas, centre: Values, tolerance: Tolerance | None) -> Self:
        """A quantile is asked for no more finely than its grid can tell."""
        for index, answer in enumerate(formulas.answers[: formulas.wanted]):
            centre[f"care {index}"] = np.ones(inner.shape[1:])
            if (
                tolerance
                and formulas.quantiles
                and np.any(finest := _finest(formulas.slopes(answer, centre), centre))
            ):
                with np.errstate(all="ignore"):
                    centre[f"care {index}"] = np.fmin(
                        1.25, tolerance(evaluate(answer, centre) + 0 * finest) / finest
                    )
        return cls(inner, formulas, centre)

    def at(self, points: Integers) -> Self:
        some = super().at(points)
        some.centre = {name: values[points] for name, values in self.centre.items()}
        some._linear = [
            (v[points], {n: w[points] for n, w in weights.items()}) for v, weights in self._linear
        ]
        return some

    def _edges(self, name: str) -> Floats:
        return self.centre[f"{name} first"] + self.centre[f"{name} step"] * np.arange(_EDGES)[:, None, None]

    def _chance(self, given: int | None, values: Values) -> Floats:
        return np.maximum(evaluate(self.formulas.chance(given), values), 1e-300)

    def recast(self, measured: Floats) -> Floats:
        formulas, centre, found = self.formulas, self.centre, self.inner.reported(self.inner.recast(measured))
        rows = found.reshape(*found.shape[:2], -1, self.ensemble.points).transpose(0, 3, 1, 2)
        result = np.empty((len(self.probes), *found.shape[1:]))
        out = result.reshape(len(result), found.shape[1], -1, self.ensemble.points).transpose(0, 3, 1, 2)
        moves, place = {}, formulas.wanted
        for place, (part, name) in enumerate(formulas.parts.items(), formulas.wanted):
            out[place] = formulas.sample(part, rows, centre)
            moves[name] = out[place] - centre[name][..., None]
        place = formulas.wanted + len(formulas.parts)
        for share, name in formulas.quantiles.items():
            held = 1.0 if share.given is None else rows[share.given]
            out[place : (place := place + _EDGES)] = held * (
                (rows[share.row] <= self._edges(name)[..., None]) - share.q
            )
            weight = centre[f"{name} per chance"] / self._chance(share.given, centre)
            moves[name] = held * (share.q - (rows[share.row] <= centre[name][..., None])) * weight[..., None]
        for index, (value, weights) in enumerate(self._linear):
            out[index] = sum((w[..., None] * moves[name] for name, w in weights.items()), value[..., None])
        return result

    def slopes(self, row: int, path: TypicalPath) -> Floats | None:
        """Only a part that is one row has any, as a product of shifted rows is flat along a typical path."""
        parts, wanted = self.formulas.parts, self.formulas.wanted
        if isinstance(self.inner, Recast) or row >= wanted + len(parts):
            return None
        weights = (
            self._linear[row][1]
            if row < wanted
            else {[*parts.values()][row - wanted]: np.ones(self.shape[1:])}
        )
        found = [
            slopes * weights[name][path.point]
            for part, name in parts.items()
            if name in weights
            and len(part.rows) == 1
            and (slopes := self.inner.slopes(part.rows[0], path)) is not None
        ]
        return np.sum(found, axis=0) if found else None

    def _units(self) -> Values:
        """Those of each part, and of each quantile's edges."""
        formulas, own = self.formulas, self.inner.reported_units().reshape(-1, *self.shape[1:])
        units = {name: own[list(p.rows) or [p.given or 0]].prod(axis=0) for p, name in formulas.parts.items()}
        return units | {name: 1.0 * (own[share.row] > 0) for share, name in formulas.quantiles.items()}

    def units(self) -> Floats:
        units = self._units()
        moves = {name: unit * self.centre.get(f"{name} per chance", 1.0) for name, unit in units.items()}
        rows = [sum((np.abs(w) * moves[n] for n, w in weights.items()), 0 * v) for v, weights in self._linear]
        rows += [
            unit for name, unit in units.items() for _ in range(_EDGES if name.startswith("quantile") else 1)
        ]
        return np.ravel(rows)

    def varies(self) -> Mask:
        """Over (wanted answer, point, time): whether more paths could tell any more."""
        units = self._units()
        return np.array([sum((units[n] for n in weights), 0 * value) > 0 for value, weights in self._linear])

    def combine(self, mean: Floats, half_width: Floats, tolerance: Tolerance | None) -> Combination:
        """The answers, from the mean and the half-width of each output."""
        formulas, wanted = self.formulas, self.formulas.wanted
        means, widths = (each.reshape(self.shape) for each in (mean, half_width))
        values, errors = dict(self.centre), {}
        for place, name in enumerate(formulas.parts.values(), wanted):
            values[name], errors[name] = means[place], widths[place]
        with np.errstate(all="ignore"):
            for index, (share, name) in enumerate(formulas.quantiles.items()):
                edges = slice(first := wanted + len(formulas.parts) + index * _EDGES, first + _EDGES)
                errors[name] = self._bracket(share, name, means[edges], widths[edges], values)
            found = [
                self._answer(index, values, errors, (means, widths), tolerance)
                for index in range(len(formulas.answers))
            ]
        value, width, stale = map(np.array, zip(*found, strict=True))
        return Combination(value, width, stale[:wanted], {n: np.nan_to_num(v) for n, v in values.items()})

    def _bracket(self, share: Share, name: str, excess: Floats, error: Floats, values: Values) -> Floats:
        """Put in `values` a quantile and a new grid, from how far the CDF passes `q` at each edge. Gives its error."""
        first, step, whole = (self.centre[f"{name} {word}"] for word in ("first", "step", "whole"))
        places = np.arange(_EDGES)[:, None, None]

        def between(errors: float) -> tuple[Integers, Integers]:
            last_below = np.where(excess + errors * error < 0, places, -1).max(axis=0)
            return last_below, np.where(
                (excess >= errors * error) & (places > last_below), places, _EDGES
            ).min(axis=0)

        below, above = between(1.0)
        upper = (below + 1 + ((excess < 0) & (places > below) & (places < above)).sum(axis=0)).clip(
            1, _EDGES - 1
        )
        under, over, doubt = (
            np.take_along_axis(a, i[None], 0)[0]
            for a, i in ((excess, upper - 1), (excess, upper), (error, upper))
        )
        value = first + step * (upper - 1 + np.nan_to_num(under / (under - over)).clip(1e-6, 1))
        value = np.where(whole, np.ceil(value), value)
        width = np.maximum(value - (first + step * below + whole), first + step * above - value)
        chance, (low, high) = self._chance(share.given, values), between(2.0)
        low, high = np.where(low < 0, -2 * _EDGES, low), np.where(high == _EDGES, 3 * _EDGES, high)
        values |= grid_about(
            name, first + step * low, first + step * high, np.fmax(2 * doubt / chance, 1e-9), whole
        )
        values[name] = np.where(chance > 1e-300, value, np.nan)
        return np.where((below < 0) | (above == _EDGES), np.inf, width)

    def _answer(
        self,
        index: int,
        values: Values,
        errors: Values,
        rows: tuple[Floats, Floats],
        tolerance: Tolerance | None,
    ) -> tuple[Floats, Floats, Mask]:
        """An answer's value, its half-width, and whether a new centre would serve it better."""
        answer, zeros = self.formulas.answers[index], np.zeros(self.shape[1:])
        value, slopes = evaluate(answer, values) + zeros, self.formulas.slopes(answer, values)
        weights, own, gain = dict.fromkeys(slopes, zeros), zeros, zeros
        smooth = not any(name.startswith("quantile") for name in slopes)
        if index < self.formulas.wanted and smooth:
            # The row's own error counts for as much of the present slopes as lies along those of the centre.
            (first, weights), (mean, error) = self._linear[index], (each[index] for each in rows)
            along = sum((slopes[n] * weights[n] * errors[n] ** 2 for n in slopes), zeros)
            scale = np.nan_to_num(along / sum(((weights[n] * errors[n]) ** 2 for n in slopes), zeros))
            # Its control is its own too, so its mean need not be that of its parts.
            gain = scale * (mean - sum((w * (values[n] - self.centre[n]) for n, w in weights.items()), first))
            weights, own = {n: scale * weight for n, weight in weights.items()}, np.abs(scale) * error
        rest = sum((np.abs(slopes[n] - weights[n]) * errors[n] for n in slopes), zeros)
        bend = zeros
        for name in slopes:
            up, down = (
                evaluate(answer, values | {name: values[name] + way * errors[name]}) for way in (1, -1)
            )
            bend = bend + np.abs((up + down) / 2 - value) * (errors[name] > 0)
        width = np.nan_to_num(
            own + rest + np.where(bend > 1e-12 * np.abs(value), bend, 0.0), nan=np.inf, posinf=np.inf
        )
        if smooth or not tolerance:
            return value + gain, width, np.isfinite(value) & (rest > 0.4 * own)
        coarse = _finest(slopes, self.centre, counts_too=False) > 1.3 * tolerance(value)
        return value, width, np.isfinite(value) & (coarse | (width == np.inf))


def _finest(slopes: Values, centre: Values, counts_too: bool = True) -> Floats:
    """The least half-width of an answer that its quantiles' grids can show. One of every count has no limit."""
    total = np.zeros(1)
    for name in (name for name in slopes if name.startswith("quantile")):
        step = centre[f"{name} step"]
        is_exact = (centre[f"{name} whole"] > 0) & (step == 1)
        total = total + np.abs(slopes[name]) * np.where(is_exact, 0.5 * counts_too, 4 * step)
    return total
