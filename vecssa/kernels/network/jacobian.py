"""Derivatives of formulas in the rows of the state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from vecssa.kernels.arrays import Floats, Matrix, compact
from vecssa.kernels.network.program import Program
from vecssa.model.calculus import derivative
from vecssa.model.expression import ZERO, Expression, names_in


class InSpace(Protocol):
    """What a Jacobian needs of a network."""

    voxels: int

    def in_every_voxel(self, program: Program) -> Program: ...


class Jacobian:
    """The derivatives of `weights @ formulas` in the rows that hold `variables`, from the formula trees.

    Given a spatial `network`, they are those of one of its voxels, and stand for those of every voxel in turn.
    """

    def __init__(
        self,
        formulas: Sequence[Expression],
        row_of: Mapping[str, int],
        variables: Sequence[str],
        weights: Matrix | None = None,
        network: InSpace | None = None,
    ) -> None:
        from scipy.sparse import csc_array, eye_array

        place, voxels = (
            {name: index for index, name in enumerate(variables)},
            network.voxels if network else 1,
        )
        reads = [(j, name) for j, law in enumerate(formulas) for name in sorted(names_in(law) & place.keys())]
        program = Program([derivative(formulas[j], name) for j, name in reads] or [ZERO], row_of)
        self._program = network.in_every_voxel(program) if network else program
        pairs = np.array([(j, place[name]) for j, name in reads], np.intp).reshape(-1, 2).T
        terms, columns = (pairs[..., None] * voxels + np.arange(voxels)).reshape(2, -1)
        entries = csc_array(eye_array(len(formulas) * voxels) if weights is None else weights)[
            :, terms
        ].tocoo()
        self.shape = entries.shape[0], len(place) * voxels
        cells = entries.row.astype(np.intp) * self.shape[1] + columns[entries.col]
        self._spread = compact(
            entries.data, cells, entries.col, (math.prod(self.shape), self._program.outputs)
        )

    def __len__(self) -> int:
        return len(self._program)

    def __call__(self, state: Floats) -> Floats:
        """Over (output, variable, lane). An infinite slope, as of a root at 0, is left out."""
        slopes = self._program(state, state.shape[1:])
        slopes[~np.isfinite(slopes)] = 0
        return (self._spread @ slopes).reshape(*self.shape, state.shape[1])
