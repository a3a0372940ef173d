"""Propensities that are a coefficient times counts, each less a whole number, as in mass action."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.program import Program, Rows
from vecssa.model.expression import ONE, Call, Expression, Number, Symbol, call, names_in, parts_of

Factor = tuple[str, float]  # a count, and the whole number that is added to it
HIGHEST_ORDER = 4
_GATHERED = 400  # lanes, up to which three calls on all channels beat a few on each


@dataclass(frozen=True)
class Monomial:
    coefficient: Expression  # no reaction changes it
    factors: tuple[Factor, ...]

    def is_falling(self, needs: Mapping[str, int]) -> bool:
        """Whether the factors are falling factorials that vanish unless a firing has what it `needs`."""
        distinct = set(self.factors)
        wanted = {(name, 1.0 - need) for name, need in needs.items()}
        return wanted <= distinct and all(
            offset == 0
            or (offset < 0 and (name, offset + 1) in distinct and self.factors.count((name, offset)) == 1)
            for name, offset in distinct
        )


def monomial(law: Expression, changing: Set[str]) -> Monomial | None:
    """The law in that form, if it has it."""
    constant: list[Expression] = []
    factors: list[Factor] = []
    waiting = list(parts_of(law, "mul"))
    while waiting:
        match part := waiting.pop():
            case Symbol(name) if name in changing:
                factors.append((name, 0.0))
            case Call(function="add", arguments=(Symbol(name), Number(n))) if (
                name in changing and n.is_integer()
            ):
                factors.append((name, n))
            case Call() if names_in(part) & changing:
                first, second = part.arguments[0], part.arguments[-1]
                if part.function == "div" and not names_in(second) & changing:
                    waiting += [*parts_of(first, "mul"), call("div", ONE, second)]
                elif part.function == "pow" and isinstance(second, Number) and second.value in (2, 3):
                    waiting += parts_of(first, "mul") * int(second.value)
                else:
                    return None
            case _:
                constant.append(part)
    if len(factors) > HIGHEST_ORDER:
        return None
    return Monomial(constant[0] if len(constant) == 1 else call("mul", *constant), tuple(factors[::-1]))


class MassAction:
    """All channels at once, as tables over (factor, channel) of `rows` and `offsets`.

    A missing factor has the row -1 and the offset 1. So has every factor of the `irregular` channels, which have
    another form: each is a coefficient that reactions do change.
    """

    def __init__(self, laws: Sequence[Expression], changing: Set[str], row_of: Mapping[str, int]) -> None:
        self.monomials = [monomial(law, changing) for law in laws]
        self.irregular = [channel for channel, form in enumerate(self.monomials) if form is None]
        forms = [form or Monomial(law, ()) for form, law in zip(self.monomials, laws, strict=True)]
        shape = max([1, *(len(form.factors) for form in forms)]), len(forms)
        self.rows, self.offsets = np.full(shape, -1), np.ones(shape)
        for channel, form in enumerate(forms):
            for place, (name, offset) in enumerate(form.factors):
                self.rows[place, channel], self.offsets[place, channel] = row_of[name], offset
        self.coefficients = [form.coefficient for form in forms]
        # A coefficient is a number times one of a few formulas, of which the first is 1.
        formulas: dict[Expression, int] = {ONE: 0}
        self.numbers, self.kinds = np.ones(len(forms)), np.zeros(len(forms), np.intp)
        for channel, coefficient in enumerate(self.coefficients):
            first, *rest = parts_of(coefficient, "mul")
            if isinstance(first, Number):
                self.numbers[channel], coefficient = first.value, call("mul", *rest) if rest else ONE
            self.kinds[channel] = formulas.setdefault(coefficient, len(formulas))
        self.formulas = Program(list(formulas), row_of)

    def factors(self, state: Floats) -> Floats:
        """Over (factor, channel, lane)."""
        factors = np.vstack([state, np.zeros(state.shape[1])]).take(self.rows, axis=0)
        factors += self.offsets[..., None]
        return factors

    def rates(self, state: Floats) -> Floats:
        rates = np.multiply.reduce(self.factors(state), 0)
        rates *= self.numbers[:, None]
        if self.formulas.outputs > 1:
            rates *= self.formulas(state, state.shape[1:]).take(self.kinds, axis=0)
        return rates


class RateProgram(Program):
    """The propensities. On a narrow block they take a few calls in all, not a few for each channel."""

    def __init__(self, laws: Sequence[Expression], row_of: Mapping[str, int], tables: MassAction) -> None:
        super().__init__(laws, row_of)
        self._tables = tables if len(self) > 8 + 2 * len(tables.formulas) else None

    def __call__(self, state: Rows, shape: tuple[int, ...]) -> Floats:
        if self._tables and isinstance(state, np.ndarray) and state.shape[1:] == shape < (_GATHERED,):
            return self._tables.rates(state) if len(shape) == 1 else super().__call__(state, shape)
        return super().__call__(state, shape)
