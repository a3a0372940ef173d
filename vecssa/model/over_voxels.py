"""Formulas of a spatial model: written out in terms of each voxel's counts, or left as sums over voxels."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from vecssa.errors import ModelError
from vecssa.model.expression import (
    OVER_VOXELS,
    TIME,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    names_in,
    substitute,
    walk,
)
from vecssa.model.graph import Graph, Space
from vecssa.model.history import BEFORE, counters_in, is_counter, now_and_before
from vecssa.model.model import Model
from vecssa.model.syntax import labels_in, parse, write

PLACE = "@place"  # the field that numbers the voxels, and with an axis's name, their places along it


def count_name(species: str, voxel: int) -> str:
    return f"{species}[{voxel}]"


def places(grid: Space) -> dict[str, NDArray[np.float64]]:
    """The fields that `OverVoxels.totalled` may use."""
    along = {f"{PLACE} {name}": place for name, place in grid.coordinates().items()}
    return {PLACE: np.arange(grid.size, dtype=np.float64), **along}


class OverVoxels:
    """Inside `sum` and `mean`, a species is its count in each voxel, and `x`, `y`, `z`, `voxel` or `node` is the place.

    `own` gives the formula of each parameter that voxels keep for themselves, in terms of rows that each has.
    """

    def __init__(
        self,
        model: Model,
        grid: Space,
        fields: Mapping[str, NDArray[np.float64]] | None = None,
        own: Mapping[str, Expression] | None = None,
    ) -> None:
        self._model, self._grid, self._own = model, grid, own or {}
        taken = {*model.species, *model.parameters, *model.observables}
        self._places = {name: place for name, place in grid.coordinates().items() if name not in taken}
        self._fields = {**self._places, **(fields or {})}
        self._local = {*model.species, *self._fields, *(names_in(*self._own.values()) - self._own.keys())}

    def read(self, formula: object, what: str) -> Expression:
        """Sums and indices are written out. What is left of the local names makes it a formula of one voxel."""

        def written_out(inner: Expression, voxel: int | None) -> Expression:
            voxels = range(self._grid.size) if voxel is None else [voxel]
            return call("add", *(self.in_voxel(inner, each) for each in voxels))

        node = self.resolved(parse(formula, what, statistic=True), what)
        node = now_and_before(lambda part: substitute(part, self._own), node) if self._own else node
        return self._summed(node, what, written_out)

    def totalled(self, node: Expression, what: str) -> Expression:
        """For an event or a stop: means and indices become `sum`s, and places become the fields of `places`."""

        def total(inner: Expression, voxel: int | None) -> Expression:
            if any(
                part == TIME or (isinstance(part, Call) and part.function == "sum") for part in walk(inner)
            ):
                raise ModelError(
                    f"{what} has time, or another sum, mean or index, inside one. Take it outside."
                )
            here = inner if voxel is None else call("where", call("eq", Symbol(PLACE), voxel), inner, 0)
            return call("sum", here)

        fields = {name: Symbol(f"{PLACE} {name}") for name in self._places}
        return self._summed(substitute(self._numbered(node, what), fields), what, total)

    def local_names(self, node: Expression) -> list[str]:
        names = {name.removeprefix(BEFORE) for name in names_in(node)}
        return sorted(name for name in names if name in self._local or is_counter(name))

    def in_voxel(self, node: Expression, voxel: int) -> Expression:
        values: dict[str, Expression | float] = {
            name: self._fields[name][voxel] if name in self._fields else Symbol(count_name(name, voxel))
            for name in self.local_names(node)
        }
        return now_and_before(lambda part: substitute(part, values), node)

    def resolved(self, node: Expression, what: str) -> Expression:
        """Checked, and with observables written out."""
        also = {*self._fields, *counters_in(node)}
        return now_and_before(lambda part: self._model.resolve(part, what, also), self._numbered(node, what))

    def _numbered(self, node: Expression, what: str) -> Expression:
        numbers = {}
        for name in labels_in(node):
            label = name.removeprefix(BEFORE)
            if not isinstance(self._grid, Graph):
                raise ModelError(f"{what} indexes by the label {label}, but a grid's voxels are numbered.")
            numbers[name] = float(self._grid.number(label[1:-1], what))
        return substitute(node, numbers) if numbers else node

    def _summed(
        self, node: Expression, what: str, total: Callable[[Expression, int | None], Expression]
    ) -> Expression:
        """With the `total` of a formula, over all voxels or in one, in place of each sum, mean and index."""
        if not isinstance(node, Call):
            return node
        inner, *rest = (self._summed(argument, what, total) for argument in node.arguments)
        if node.function not in OVER_VOXELS:
            return call(node.function, inner, *rest)
        if node.function == "index":
            return total(inner, self._voxel(rest, f"{what}, in {write(node)},"))
        return call("div", total(inner, None), 1 if node.function == "sum" else self._grid.size)

    def _voxel(self, indices: list[Expression], what: str) -> int:
        shape = self._grid.shape
        if len(indices) != len(shape):
            raise ModelError(
                f"{what} has {len(indices)} index(es), but the {type(self._grid).__name__.lower()} has "
                f"{len(shape)} dimension(s)."
            )
        found = []
        for index, size in zip(indices, shape, strict=True):
            if not (isinstance(index, Number) and index.value.is_integer() and -size <= index.value < size):
                raise ModelError(
                    f"{what} must index with a whole number from 0 to {size - 1}, not {write(index)}."
                )
            found.append(int(index.value) % size)
        return int(np.ravel_multi_index(found, shape))
