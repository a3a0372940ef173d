"""A spatial model bound to one call. It offers what any network does, from the formulas of one voxel."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.lattice import Lattice
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program, Rows
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.model.bounds import Interval
from vecssa.model.calculus import derivative
from vecssa.model.expression import TIME, names_in
from vecssa.model.over_voxels import count_name
from vecssa.model.space import Field, SpatialModel


class SpatialNetwork(Network):
    """Its state is laid out as `Lattice` says. `channels` and `propensities` are those of one voxel."""

    def __init__(
        self,
        model: SpatialModel,
        parameters: Mapping[str, float],
        varying: Mapping[str, Interval],
        fields: Mapping[str, Field],
        end: float,
    ) -> None:
        self.grid, self.fields, voxels = model.grid, fields, model.grid.size
        ranges = {name: (values.min(), values.max()) for name, values in fields.items()}
        self.local = local = Network(
            list(model.species),
            model.channels,
            model.rules,
            {**parameters, **dict.fromkeys(fields, 0.0)},
            {**varying, **ranges},
            end,
        )
        _check_uniform_in_time(local, fields)
        reached = np.tile(np.arange(voxels), (local.size, 1))
        gains = np.zeros((local.size, voxels))
        movers = np.zeros((local.size, 1), np.intp)
        for kind, jump in enumerate(model.jumps, local.size - len(model.jumps)):
            neighbours = model.grid.neighbours(jump.axis, jump.direction)
            gains[kind], movers[kind] = neighbours >= 0, local.row_of[jump.species]
            reached[kind] = np.where(neighbours >= 0, neighbours, reached[kind])
        self.lattice = Lattice(local, voxels, fields, reached.reshape(-1))
        self.stoichiometry = self._spread_changes(movers * voxels + reached, gains)

        self.end, self.constants, self.rules, self.instants = (
            end,
            local.constants,
            local.rules,
            local.instants,
        )
        self.channels, self.propensities = local.channels, local.propensities
        self.delayed, self.time_dependent = [], False
        self.ranges = {name: span for name, span in local.ranges.items() if name not in fields}
        self.species = tuple(count_name(name, voxel) for name in local.species for voxel in range(voxels))
        self.changing = {count_name(name, voxel) for name in local.changing for voxel in range(voxels)}
        self.names = [*self.species, *(local.names[row] for row in self.lattice.shared)]
        self.counted = len(self.species)
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self._start = local.start([0.0] * local.counted)[list(self.lattice.shared)].tolist()
        self.watches_state, self.alarm = False, None
        self.orders = local.orders.repeat(voxels)
        self.rate_program = _InEveryVoxel(self.lattice, local.rate_program, None)
        self.drift_program = _InEveryVoxel(self.lattice, local.rate_program, self.stoichiometry.matrix)

    def _spread_changes(self, arrival_rows: np.ndarray, gains: Floats) -> Stoichiometry:
        """Each local change in every voxel. A jump is a local loss, so its gain takes the second place."""
        table, voxels = self.local.stoichiometry, self.grid.size
        padding = (0, max(0, 2 - len(table.targets))), (0, 0)
        targets = np.pad(table.targets[:, :-1], padding)[..., None] * voxels + np.arange(voxels)
        amounts = np.pad(table.amounts[:, :-1], padding)[..., None].repeat(voxels, axis=2)
        targets[1], amounts[1] = np.where(gains, arrival_rows, targets[1]), amounts[1] + gains
        shape = len(targets), gains.size
        return Stoichiometry(table.rows * voxels, targets.reshape(shape), amounts.reshape(shape))

    @property
    def size(self) -> int:
        return self.local.size * self.grid.size

    @property
    def block_width(self) -> int:
        return max(16, min(4096, (1 << 24) // (len(self.names) + self.size)))

    @property
    def rate_cost(self) -> float:
        return self.local.rate_cost * self.grid.size

    @cached_property
    def unproven(self) -> list[int]:
        return self.local.unproven

    def widen(self, name: str, span: Interval) -> None:
        super().widen(name, span)
        self.local.widen(name, span)

    def label(self, channel: int) -> str:
        return self.local.label(channel // self.grid.size)

    def readings(self, names: list[str], values: Floats) -> dict[str, Floats]:
        known = dict(zip(self.rows_of(names), values, strict=True))
        rows = [self.local.row_of[name] for name in names]
        return dict(zip(names, self.lattice.spread(known, rows, values.ndim - 1).values(), strict=True))

    def rows_of(self, names: list[str]) -> list[int]:
        return self.lattice.state_rows([self.local.row_of[name] for name in names])

    def _shared_rows(self, state: Rows) -> dict[int, Floats]:
        return {row: state[place] for row, place in self.lattice.shared.items()}

    def next_stop(self, state: Rows) -> Floats | float:
        return self.local.next_stop(self._shared_rows(state)) if self.instants else self.end

    def settle(self, state: Floats, now: Floats) -> None:
        if self.has_stops and now.size:
            local = self.lattice.local_state(state)
            self.local.settle(local, np.tile(now, self.grid.size))
            state[: self.counted] = local[: self.local.counted].reshape(self.counted, -1)
            state[self.counted :] = local[list(self.lattice.shared), : now.size]

    def check_rates(self, rates: Floats, state: Floats, now: Floats) -> None:
        if self.unproven or not rates.max(initial=0) < np.inf:
            by_kind = rates.reshape(self.local.size, -1)
            self.local.check_rates(by_kind, self.lattice.local_state(state), np.tile(now, self.grid.size))

    def fail(self, channel: int, problem: str, column: Floats, time: float, cure: str) -> NoReturn:
        kind, voxel = divmod(channel, self.grid.size)
        local = self.lattice.local_state(column[:, None])[:, voxel]
        self.local.fail(kind, f"in voxel {voxel} {problem}", local, time, cure)

    @cached_property
    def _slopes(self) -> tuple[Program, np.ndarray]:
        local = self.local
        places = [
            (kind, local.row_of[name])
            for kind, law in enumerate(local.propensities)
            for name in sorted(names_in(law) & set(local.species))
        ]
        slopes = [derivative(local.propensities[kind], local.names[row]) for kind, row in places]
        return Program(slopes, local.row_of), np.array(places, np.intp).reshape(-1, 2).T

    def rate_jacobian(self, column: Floats) -> Any:
        """The propensities' derivatives in the counts of one lane, as a sparse (channel, count) matrix."""
        from scipy.sparse import csr_array

        program, places = self._slopes
        slopes = self.lattice.evaluate(program, column[:, None], (1,)).reshape(-1)
        channels, rows = ((a[:, None] * self.grid.size + np.arange(self.grid.size)).ravel() for a in places)
        return csr_array((slopes, (channels, rows)), shape=(self.size, self.counted))


class _InEveryVoxel(Program):
    """A local program's outputs for every voxel, or `matrix` times them."""

    def __init__(self, lattice: Lattice, program: Program, matrix: Any) -> None:
        self._lattice, self._program, self._matrix = lattice, program, matrix
        self.rows = lattice.state_rows(program.rows)
        self.outputs = program.outputs * lattice.voxels if matrix is None else matrix.shape[0]

    def __len__(self) -> int:
        return len(self._program) * self._lattice.voxels

    def __call__(self, state: Rows, shape: tuple[int, ...]) -> Floats:
        values = self._lattice.evaluate(self._program, state, shape)
        if self._matrix is not None:
            values = self._matrix @ values.reshape(self._matrix.shape[1], int(np.prod(shape)))
        return values.reshape(self.outputs, *shape)


def _check_uniform_in_time(local: Network, fields: Mapping[str, Field]) -> None:
    for channel, law in enumerate(local.propensities):
        if TIME.name in names_in(law):
            raise ModelError(
                f"The propensity of reaction {local.label(channel)!r} varies smoothly with time, which a spatial "
                "model cannot follow. Write it in steps, as in 'k * (time > 5)'."
            )
    everywhere = [*local.instants, *(rule.trigger for rule in local.rules)]
    for target, value in (assignment for rule in local.rules for assignment in rule.assignments):
        everywhere += [] if target in local.species else [value]
        if target in fields:
            raise ModelError(
                f"An event assigns to {target}, which differs by voxel. Assign to a factor of it."
            )
    for name in sorted(names_in(*everywhere) & {*fields, *local.species}):
        raise ModelError(
            f"Events and switches in time happen in all voxels at once, so they cannot use {name}."
        )
