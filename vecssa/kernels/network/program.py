"""Formulas compiled to a flat list of in-place ufunc calls, for hot loops."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from vecssa.kernels.arrays import Floats, Instruction, aligned, execute
from vecssa.model.expression import Call, Expression, Number, Symbol, operation_of

Rows = Mapping[int, Floats] | Floats  # the state, by row number
_Slot = tuple[str, Any]  # ("row", number), ("constant", value), ("out", number) or ("scratch", number)


class Program:
    """Evaluates several formulas of the state together, sharing their common parts.

    With `cumulative`, row j of the output is the sum of formulas 0 to j.
    """

    def __init__(self, formulas: Sequence[Expression], rows: Mapping[str, int], cumulative: bool = False):
        self.formulas, self.outputs = formulas, len(formulas)
        self._row_of = rows
        self._steps: list[tuple[Callable[..., Any], tuple[_Slot, ...]]] = []
        self._constant_outputs: dict[int, float] = {}
        self._uses: Counter[Call] = Counter()
        self._kept: dict[Call, _Slot] = {}
        self._pinned: set[_Slot] = set()
        self._free: list[_Slot] = []
        self._scratch = 0
        self._ends: list[int] = []  # of each output's steps
        formulas = [_nested(formula) for formula in formulas]
        for formula in formulas:
            self._count_uses(formula)
        for index, formula in enumerate(formulas):
            self._emit_output(index, formula, cumulative and index > 0)
            self._ends.append(len(self._steps))
        self.rows = sorted({index for _, slots in self._steps for kind, index in slots if kind == "row"})

    def __len__(self) -> int:
        """The number of NumPy calls in one evaluation."""
        return len(self._steps)

    def bind(self, state: Rows, out: Floats) -> list[Instruction]:
        """Calls that fill `out` from whatever `state` holds when they are run.

        Rows of `out` that are constant are filled here, once, so the caller must not overwrite them.
        """
        for index, value in self._constant_outputs.items():
            out[index] = value
        return self.bind_each(state, out, out.shape[1:])

    def bind_in_turn(self, state: Rows, shape: tuple[int, ...]) -> list[tuple[list[Instruction], Floats]]:
        """For each output, the calls that make it and where they leave it, which is reused two outputs later.

        So however many outputs there are, they take two rows of the cache. A constant one has no dimensions.
        """
        pair = list(aligned((2, *shape)))
        out = [pair[index % 2] for index in range(self.outputs)]
        for index, value in self._constant_outputs.items():
            out[index] = np.array(value)
        skipped = 0
        if (
            self._ends[0] == 1
            and self._steps[0][0] is np.positive
            and (slot := self._steps[0][1][0])[0] == "row"
        ):
            out[0], skipped = state[slot[1]], 1
        calls = self.bind_each(state, out, shape)
        return [
            (calls[first:last], row)
            for (first, last), row in zip(pairwise([skipped, *self._ends]), out, strict=True)
        ]

    def bind_each(self, state: Rows, out: Floats | list[Floats], shape: tuple[int, ...]) -> list[Instruction]:
        """Calls that fill each of `out` that is not constant."""
        arrays: dict[str, Any] = {"row": state, "out": out, "scratch": aligned((self._scratch, *shape))}
        return [
            (function, tuple([key if kind == "constant" else arrays[kind][key] for kind, key in slots]))
            for function, slots in self._steps
        ]

    def __call__(self, state: Rows, shape: tuple[int, ...]) -> Floats:
        """The formulas' values, over (formula, *shape)."""
        out = np.empty((self.outputs, *shape))
        execute(self.bind(state, out))
        return out

    def _count_uses(self, node: Expression) -> None:
        if isinstance(node, Call):
            self._uses[node] += 1
            if self._uses[node] == 1:
                for argument in node.arguments:
                    self._count_uses(argument)

    def _emit_output(self, index: int, formula: Expression, add_previous: bool) -> None:
        out = ("out", index)
        if isinstance(formula, Number) and (not add_previous or index - 1 in self._constant_outputs):
            self._constant_outputs[index] = formula.value + (
                self._constant_outputs[index - 1] if add_previous else 0.0
            )
            return
        value = self._emit(formula, out)
        if add_previous:
            self._steps.append((np.add, (value, ("out", index - 1), out)))
        elif value is not out:
            self._steps.append((np.positive, (value, out)))

    def _emit(self, node: Expression, target: _Slot | None = None) -> _Slot:
        """Add the steps that compute `node`, into `target` if that suits, and say where the value is."""
        if isinstance(node, Number):
            return "constant", np.array(node.value)  # a 0-d array is passed faster than a float
        if isinstance(node, Symbol):
            return "row", self._row_of[node.name]
        if node in self._kept:
            return self._kept[node]
        if target is None or self._uses[node] > 1:
            target = self._free.pop() if self._free else ("scratch", self._scratch)
            self._scratch = max(self._scratch, target[1] + 1)
        if self._uses[node] > 1:
            self._kept[node] = target
            self._pinned.add(target)
        self._emit_call(node, target)
        return target

    def _emit_call(self, node: Call, target: _Slot) -> None:
        first, rest = self._emit(node.arguments[0], target), node.arguments[1:]
        if node.function == "pow" and rest[0] in (Number(2.0), Number(4.0)):
            self._steps.append((np.square, (first, target)))
            if rest[0] == Number(4.0):
                self._steps.append((np.square, (target, target)))
        elif node.function == "where" or not rest:
            operands = [self._emit(argument) for argument in rest]
            self._steps.append((_in_place(node.function), (first, *operands, target)))
            self._release(operands)
        else:
            for argument in rest:
                operation = _in_place(node.function)
                if node.function == "add" and isinstance(argument, Call) and argument.function == "neg":
                    operation, argument = np.subtract, argument.arguments[0]
                operand = self._emit(argument)
                self._steps.append((operation, (first, operand, target)))
                self._release([operand])
                first = target

    def _release(self, slots: list[_Slot]) -> None:
        self._free += [slot for slot in slots if slot[0] == "scratch" and slot not in self._pinned]


def _nested(formula: Expression) -> Expression:
    """A short product as pairs with the constant last, so that mass-action laws share their falling factorials."""
    if not isinstance(formula, Call) or formula.function != "mul" or not 2 < len(formula.arguments) < 8:
        return formula
    if formula.depth > 3:  # a constant may be what keeps a wild factor from overflowing
        return formula
    factors = sorted(formula.arguments, key=lambda factor: isinstance(factor, Number))
    if isinstance(factors[1], Call):  # what is worked out first can be multiplied in place
        factors[:2] = factors[1], factors[0]
    return reduce(lambda product, factor: Call("mul", (product, factor)), factors)


def _in_place(function: str) -> Callable[..., Any]:
    if function == "sum":
        return _over_voxels
    operation = operation_of(function)
    if function in ("min", "max"):  # these two take `out` by keyword only
        return partial(_with_keyword, operation)
    return operation if isinstance(operation, np.ufunc) else partial(_with_copy, operation)


def _over_voxels(terms: Floats, out: Floats) -> None:
    """Only a spatial model's events have sums, and its voxels lie along the first axis."""
    out[...] = np.broadcast_to(terms, out.shape).sum(axis=0)


def _with_keyword(operation: Callable[..., Any], left: Floats, right: Floats, out: Floats) -> None:
    operation(left, right, out=out)


def _with_copy(operation: Callable[..., Any], *operands: Floats) -> None:
    operands[-1][...] = operation(*operands[:-1])
