"""The law of the data given the state."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from vecssa.errors import ModelError, warn
from vecssa.inference.experiment import Experiment
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.model.draws import DRAWS, Draw
from vecssa.model.expression import (
    LOGICAL,
    TIME,
    Call,
    Expression,
    Symbol,
    evaluate,
    names_in,
    subtract,
    walk,
)
from vecssa.model.history import BEFORE, earlier, is_counter
from vecssa.model.syntax import parse

Known = Mapping[str, Floats | float]


def split_law(law: Expression) -> tuple[Draw | None, Sequence[Expression]]:
    """A law's kind of draw and its arguments, or None and the formula that is seen exactly."""
    if isinstance(law, Call) and law.function in DRAWS:
        return DRAWS[law.function], law.arguments
    return None, [law]


@cache
def _mean_of(draw: Draw) -> Expression:
    return parse(draw.mean)


class Measurement:
    """Each column of the data is one draw, or is seen exactly. They are independent given the state.

    Its formulas read `rows` of the state, now and at the path's row before.
    """

    def __init__(self, experiment: Experiment, laws: Mapping[str, Expression]) -> None:
        ensemble, self._data = experiment.ensemble, experiment.data
        self.laws: dict[str, tuple[Draw | None, list[Expression]]] = {}
        for column in self._data.values:
            draw, arguments = split_law(laws[column])
            self.laws[column] = draw, [ensemble.read(each, f"observe[{column!r}]") for each in arguments]
            self._check(column, {*ensemble.model.species})
            if any(name.startswith(BEFORE) for name in names_in(*self.laws[column][1])):
                for row in np.flatnonzero((experiment.times == 0) & (self._data.values[column] > 0))[:1]:
                    warn(
                        f"data has a value of {column} on {self._data.describe(row)}, at the very start, where "
                        "an increment is always 0. Give a start= one period earlier."
                    )
        self.used = names_in(*(each for _, arguments in self.laws.values() for each in arguments))
        self.names = sorted({name.removeprefix(BEFORE) for name in self.used} - {TIME.name})
        self._counted = ensemble.network.counted
        self.rows = [ensemble.network.row_of[name] for name in self.names]

    def _check(self, column: str, species: set[str]) -> None:
        """Refuse values that the law cannot give in any state."""
        (draw, (first, *_)), values = self.laws[column], self._data.values[column]
        firings = [Symbol(name) for name in names_in(first) if is_counter(name)]
        is_count = first in [*map(Symbol, species), *firings, *(subtract(f, earlier(f)) for f in firings)]
        if draw is None and not is_count:
            return
        law, least = (f"{draw.name}(...)", draw.support[0]) if draw else ("a count that is seen exactly", 0)
        for row in np.flatnonzero(values < 0).tolist() if least == 0 else ():
            raise ModelError(
                f"data has a negative {'count' if is_count or (draw and draw.whole) else 'value'} of {column} on "
                f"{self._data.describe(row)}, which {law} cannot be. Leave a missing value empty, or write NA."
            )
        for row in np.flatnonzero(values % 1 > 0).tolist() if draw and draw.whole else ():
            raise ModelError(
                f"data has a fraction of {column} on {self._data.describe(row)}, but {law} is a whole number. "
                "Round it, or use a law such as normal(...)."
            )

    @property
    def has_exact(self) -> bool:
        return any(draw is None for draw, _ in self.laws.values())

    @property
    def is_discrete(self) -> bool:
        return all(draw is None or draw.whole for draw, _ in self.laws.values())

    @cached_property
    def restartable(self) -> list[str]:
        """The counts of firings of which only increments are read."""
        formulas = [each for _, arguments in self.laws.values() for each in arguments]
        known = dict(
            zip(sorted(self.used), np.random.default_rng(0).random((len(self.used), 8)), strict=True)
        )
        known |= {name: each + 1 for name, each in known.items() if is_counter(name)}

        def ignores_level_of(name: str) -> bool:
            raised = known | {each: known[each] + 1 for each in (name, BEFORE + name) if each in known}
            return all(np.allclose(evaluate(f, raised), evaluate(f, known), 1e-9, 0) for f in formulas)

        plain = all(
            part.function not in (*LOGICAL, "min", "max", "floor", "ceil", "sign", "mod")
            for f in formulas
            for part in walk(f)
            if isinstance(part, Call)
        )
        return [name for name in self.names if is_counter(name) and plain and ignores_level_of(name)]

    def known(self, now: Floats, time: float, before: Floats, time_before: float) -> Known:
        """What the formulas read, from `rows` of the state at a time and at the one before."""
        past = {BEFORE + name: each for name, each in zip(self.names, before, strict=True)}
        return {
            **dict(zip(self.names, now, strict=True)),
            **past,
            TIME.name: time,
            BEFORE + TIME.name: time_before,
        }

    def log_density(self, known: Known, rows: Integers, shape: tuple[int, ...]) -> tuple[Floats, Mask]:
        """Of these rows of the data, and where a law's arguments were not allowed, which gives a density of 0.

        `rows` and what is `known` broadcast to `shape`.
        """
        total, undefined = np.zeros(shape), np.zeros(shape, bool)
        for column, draw, arguments in self._evaluated(known):
            seen = self._data.values[column][rows]
            if (missing := np.isnan(seen)).all():
                continue
            if draw is None:
                term = np.where(np.abs(arguments[0] - seen) <= 1e-12 * np.abs(seen) + 1e-300, 0.0, -np.inf)
            elif not (term := draw.log_density(seen, *arguments)).max() < np.inf:
                # An infinite argument, as in lognormal(log(X), 1) with no X, is the limit of ever poorer fits.
                undefined |= ~(term < np.inf) & ~missing & ~np.isinf(arguments[0])
                term = np.where(term < np.inf, term, -np.inf)
            total += np.where(missing, 0.0, term) if missing.any() else term
        return total, undefined

    def complaint(self, known: Known, row: int) -> str:
        """Why the density of a row is undefined in some state."""
        for column, draw, arguments in self._evaluated(known):
            seen = self._data.values[column][row]
            if draw is not None and not np.isnan(seen):
                each = [a.ravel() for a in np.broadcast_arrays(*arguments)]
                for lane in np.flatnonzero(~(draw.log_density(seen, *each) < np.inf) & ~np.isinf(each[0])):
                    found = draw.complaint(
                        {name: a[lane] for name, a in zip(draw.arguments, each, strict=True)}
                    )
                    cause = found or "its density is infinite"
                    return f"observe[{column!r}] is undefined at {self._data.describe(row)}: {cause}."
        return ""

    def sample(self, known: Known, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """New data, over (column, *shape)."""
        return np.array(
            [
                np.broadcast_to(
                    draw.quantile(rng.uniform(2.0**-53, 1, shape), *given) if draw else given[0], shape
                )
                for _, draw, given in self._evaluated(known)
            ]
        )

    def linearised(
        self, state: Floats, time: float, before: Floats, time_before: float, rows: Integers
    ) -> tuple[Floats, Floats, Floats]:
        """A normal law for one row of the data near each lane of `state`, over (lane, column).

        Gives the data less the mean; the mean's slopes, along a last axis, in each count and then in each of
        `before`; and the variance. A value that is missing has no slopes.
        """
        size, count = self._counted, self._counted + len(before)
        nudges = np.eye(count, count + 1, 1)[:, None]
        own = np.array(self.rows, np.intp)[:, None, None]
        now = state[self.rows][..., None] + ((own == np.arange(-1, count)) & (own < size))
        known = self.known(now, time, before[..., None] + nudges[size:], time_before)
        means, variances = (
            np.empty((rows.size, len(self.laws), count + 1)),
            np.zeros((rows.size, len(self.laws))),
        )
        for place, (_, draw, arguments) in enumerate(self._evaluated(known)):
            means[:, place] = (
                evaluate(_mean_of(draw), dict(zip(draw.arguments, arguments, strict=True)))
                if draw
                else arguments[0]
            )
            if draw:
                middle = [np.broadcast_to(each, (rows.size, count + 1))[:, :1] for each in arguments]
                middle[0] = np.rint(middle[0]) if draw.name == "binomial" else middle[0]
                variances[:, place] = (np.diff(draw.quantile([0.0228, 0.9772], *middle))[:, 0] / 4) ** 2
        misses = np.transpose([each[rows] for each in self._data.values.values()]) - means[..., 0]
        slopes = np.where(np.isnan(misses)[..., None], 0.0, means[..., 1:] - means[..., :1])
        # One more molecule must not be the difference between a fit and none.
        variances += 0.25 * np.square(slopes).max(axis=-1)
        return np.nan_to_num(misses), slopes, np.where(variances > 0, variances, 1.0)

    def _evaluated(self, known: Known) -> Iterator[tuple[str, Draw | None, list[Floats]]]:
        for column, (draw, arguments) in self.laws.items():
            yield column, draw, [evaluate(each, known) for each in arguments]
