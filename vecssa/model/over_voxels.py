"""Formulas of a spatial model, written out in terms of each voxel's counts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vecssa.errors import ModelError
from vecssa.model.expression import OVER_VOXELS, Call, Expression, Number, Symbol, call, names_in, substitute
from vecssa.model.history import BEFORE, counters_in, is_counter, now_and_before
from vecssa.model.space import Field, SpatialModel
from vecssa.model.syntax import parse, write


def count_name(species: str, voxel: int) -> str:
    return f"{species}[{voxel}]"


class OverVoxels:
    """Inside `sum` and `mean`, a species is its count in each voxel, and `x`, `y`, `z` or `voxel` is the place."""

    def __init__(self, model: SpatialModel, fields: Mapping[str, Field]) -> None:
        self._model, self._grid = model, model.grid
        own = {*model.species, *model.model.parameters, *model.observables}
        self._fields = {name: place for name, place in model.grid.coordinates().items() if name not in own}
        self._fields |= fields
        self._local = {*model.species, *self._fields}

    def read(self, formula: object, what: str) -> Expression:
        """Sums and indices are written out. What is left of the local names makes it a formula of one voxel."""
        node = parse(formula, what, statistic=True)
        also = {*self._fields, *counters_in(node)}
        resolved = now_and_before(lambda part: self._model.model.resolve(part, what, also), node)
        return self._written_out(resolved, what)

    def local_names(self, node: Expression) -> list[str]:
        names = {name.removeprefix(BEFORE) for name in names_in(node)}
        return sorted(name for name in names if name in self._local or is_counter(name))

    def in_voxel(self, node: Expression, voxel: int) -> Expression:
        values: dict[str, Expression | float] = {
            name: self._fields[name][voxel] if name in self._fields else Symbol(count_name(name, voxel))
            for name in self.local_names(node)
        }
        return now_and_before(lambda part: substitute(part, values), node)

    def _written_out(self, node: Expression, what: str) -> Expression:
        if not isinstance(node, Call):
            return node
        inner, *rest = (self._written_out(argument, what) for argument in node.arguments)
        if node.function not in OVER_VOXELS:
            return call(node.function, inner, *rest)
        if node.function == "index":
            return self.in_voxel(inner, self._voxel(rest, f"{what}, in {write(node)},"))
        total = call("add", *(self.in_voxel(inner, voxel) for voxel in range(self._grid.size)))
        return total if node.function == "sum" else call("div", total, self._grid.size)

    def _voxel(self, indices: list[Expression], what: str) -> int:
        shape = self._grid.shape
        if len(indices) != len(shape):
            raise ModelError(
                f"{what} has {len(indices)} index(es), but the grid has {len(shape)} dimension(s)."
            )
        places = []
        for index, size in zip(indices, shape, strict=True):
            if not (isinstance(index, Number) and index.value.is_integer() and -size <= index.value < size):
                raise ModelError(
                    f"{what} must index with a whole number from 0 to {size - 1}, not {write(index)}."
                )
            places.append(int(index.value) % size)
        return int(np.ravel_multi_index(places, shape))
