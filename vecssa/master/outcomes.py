"""Every value that a formula with random draws can take, with its chance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.master.allowance import TooLarge
from vecssa.model.draws import DRAWS, Draw
from vecssa.model.expression import Call, Expression, Symbol, draws_in, evaluate, rewrite
from vecssa.model.random_formulas import at_means

MOST_OUTCOMES = 20_000_000  # for one batch of states
_MOST_VALUES = 1 << 17  # of one draw


class Outcomes(NamedTuple):
    """In each of `lanes`, the formula has a value with a chance. It is NaN where a draw's argument is not allowed."""

    lanes: Integers
    values: Floats
    chances: Floats


def can_be_listed(node: Expression) -> bool:
    return all(DRAWS[draw.function].whole for draw in draws_in(node))


def outcomes(node: Expression, known: Mapping[str, Floats], count: int, tail: float) -> Outcomes:
    """Of a formula in `count` lanes, whose names are `known` there. Each draw leaves out about `tail` of its law."""
    draws: list[Call] = []

    def named(part: Expression) -> Expression:
        if not isinstance(part, Call) or part.function not in DRAWS:
            return part
        draws.append(part)
        return Symbol(f"@draw{len(draws) - 1}")

    plain, known, lanes, chances = rewrite(node, named), dict(known), np.arange(count), np.ones(count)
    for index, draw in enumerate(draws):  # the inner ones come first
        arguments = np.array([evaluate(each, known) + 0 * chances for each in draw.arguments])
        distinct, whose = np.unique(np.nan_to_num(arguments, nan=-1.0), axis=1, return_inverse=True)
        own, counts, masses = _listed(DRAWS[draw.function], distinct, tail)
        sizes = np.bincount(own, minlength=distinct.shape[1])
        repeats = sizes.take(whose := whose.ravel())
        _afford(int(repeats.sum()))
        earlier = np.repeat(np.arange(whose.size), repeats)
        places = np.arange(earlier.size) + (sizes.cumsum().take(whose) - repeats.cumsum()).take(earlier)
        known = {name: values.take(earlier) for name, values in known.items()}
        known[f"@draw{index}"] = counts.take(places)
        lanes, chances = lanes.take(earlier), chances.take(earlier) * masses.take(places)
    return Outcomes(lanes, evaluate(plain, known) + 0 * chances, chances)


def _listed(draw: Draw, arguments: Floats, tail: float) -> Outcomes:
    """For each column of `arguments` in turn."""
    allowed = np.broadcast_to(draw.allows(*arguments), arguments.shape[1])
    symbols = {f"@{place}": values for place, values in enumerate(arguments)}
    means = evaluate(at_means(Call(draw.name, tuple(map(Symbol, symbols)))), symbols)
    most = 16.0 + 2 * np.ceil(np.where(allowed, means, 0).max(initial=0))
    while most <= _MOST_VALUES and (np.exp(draw.log_density(most, *arguments)) * most > tail).any():
        most *= 2
    if most > _MOST_VALUES:
        raise TooLarge(f"a draw of {draw.name} has more than the limit of {_MOST_VALUES:,} values")
    _afford(int(most) * allowed.size)
    counts = np.arange(most)
    masses = np.where(allowed[:, None], np.exp(draw.log_density(counts, *arguments[..., None])), counts == 0)
    kept = (masses.cumsum(axis=1) > tail / 2) & (masses[:, ::-1].cumsum(axis=1)[:, ::-1] > tail / 2)
    own, places = np.nonzero(kept)
    return Outcomes(own, np.where(allowed.take(own), counts.take(places), np.nan), masses[kept])


def _afford(count: int) -> None:
    if count > MOST_OUTCOMES:
        raise TooLarge(f"its random draws have more than the limit of {MOST_OUTCOMES:,} outcomes at once")
