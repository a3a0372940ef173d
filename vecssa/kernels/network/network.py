"""A model's kinetics laid over its topology: the channels and the state that every method runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from vecssa.errors import LARGEST_COUNT, ModelError
from vecssa.kernels.arrays import Floats, Integers, Lanes, pick
from vecssa.kernels.network.events import tally_name, truth_name
from vecssa.kernels.network.kinetics import RUNNING, Kinetics
from vecssa.kernels.network.program import Program, Rows
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.kernels.network.switches import REACHED
from vecssa.kernels.network.topology import WELL_MIXED, Topology
from vecssa.kernels.network.voxel_events import OWN, SET, names_outside_sums
from vecssa.model.expression import TIME, Symbol, names_in
from vecssa.model.over_voxels import count_name

# What a method or a pair may be unable to run, as a message names it.
FEATURES = {
    "delay": "a reaction with a delay",
    "burst": "a reaction with a burst",
    "time": "a propensity that varies smoothly with time",
    "trigger": "an event that reactions set off",
    "space": "a spatial model",
    "flow": "a model with flows",
}


class Network:
    """Row `species * voxels + voxel` of the state is a count, and channel `kind * voxels + voxel` is one of the
    kinetics' in that voxel. The rows after the counts are shared by all voxels, and last comes what events keep
    in each. So one voxel's formulas serve them all, and a well-mixed network is laid out just as its kinetics is.

    `local` names what differs by voxel. `firsts` gives the state's row for voxel 0 of each such row of the kinetics.
    """

    def __init__(self, kinetics: Kinetics, topology: Topology = WELL_MIXED) -> None:
        self.kinetics, self.topology = kinetics, topology
        self.spatial, self.voxels, voxels = topology.spatial, topology.voxels, topology.voxels
        self.end, self.origin, self.bind = kinetics.end, kinetics.origin, kinetics.bind
        self.endless = kinetics.endless
        self.size, self.counted = kinetics.size * voxels, kinetics.counted * voxels
        self.time_dependent, self.has_stops = kinetics.time_dependent, kinetics.has_stops
        self.fields = {kinetics.row_of[name]: values for name, values in topology.fields.items()}
        self.local = _local_names(kinetics, topology)
        others = [row for row in range(kinetics.counted, len(kinetics.names)) if row not in self.fields]
        self._kept = [row for row in others if kinetics.names[row] in self.local]
        shared = [row for row in others if kinetics.names[row] not in self.local]
        self.firsts = {row: row * voxels for row in range(kinetics.counted)}
        self.firsts |= {row: self.counted + len(shared) + i * voxels for i, row in enumerate(self._kept)}
        self.shared = {row: self.counted + place for place, row in enumerate(shared)}
        self.species, self.changing = (
            tuple(self._by_voxel(kinetics.species)),
            set(self._by_voxel(kinetics.changing)),
        )
        self.names = [
            *self._by_voxel(kinetics.names[: kinetics.counted]),
            *(kinetics.names[r] for r in shared),
            *self._by_voxel([kinetics.names[r] for r in self._kept]),
        ]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self.running_row = self.row_of.get(RUNNING.name)
        own = np.tile(np.arange(voxels), (kinetics.size, 1))
        reached = own.copy()
        self.moves = dict(enumerate(topology.moves, kinetics.size - len(topology.moves)))  # by kind
        for kind, (_, neighbours) in self.moves.items():
            reached[kind] = np.where(neighbours >= 0, neighbours, own[kind])
        # The voxels whose counts each channel can change. The last column is for no firing.
        self.touched = np.pad([own.ravel(), reached.ravel()][: 1 + self.spatial], ((0, 0), (0, 1)))
        self.stoichiometry = self._spread_changes(reached) if self.spatial else kinetics.stoichiometry
        if self.spatial:
            self._check_envelope()

    def _by_voxel(self, names: Sequence[str] | set[str]) -> list[str]:
        return (
            [count_name(n, voxel) for n in names for voxel in range(self.voxels)]
            if self.spatial
            else [*names]
        )

    def _spread_changes(self, reached: Integers) -> Stoichiometry:
        """Each local change in every voxel. A move is a local loss, so its gains take the places after that."""
        table, voxels = self.kinetics.stoichiometry, self.voxels
        places = 2 * max((len(names) for names, _ in self.moves.values()), default=1)
        padding = (0, max(0, places - len(table.targets))), (0, 0)
        targets = np.pad(table.targets[:, :-1], padding)[..., None] * voxels + np.arange(voxels)
        amounts = np.pad(table.amounts[:, :-1], padding)[..., None].repeat(voxels, axis=2)
        for kind, (names, neighbours) in self.moves.items():
            for place, name in enumerate(names, len(names)):
                targets[place, kind] = self.kinetics.row_of[name] * voxels + reached[kind]
                amounts[place, kind] = neighbours >= 0
        shape = len(targets), self.size
        return Stoichiometry(self.counted, targets.reshape(shape), amounts.reshape(shape))

    def _check_envelope(self) -> None:
        if self.kinetics.envelope and self.kinetics.envelope.reads_counts:
            raise ModelError(
                "In a spatial model, a propensity must rise or fall with each of its parts that vary in time, as "
                "'(1 + sin(time)) * A' does. Keep counts and values by voxel out of functions such as sin."
            )

    @cached_property
    def features(self) -> dict[str, str]:
        """Those of `FEATURES` that it has, each with the words that point to it."""
        kinetics = self.kinetics
        timed = [*kinetics.envelope.ratios] if kinetics.envelope and self.time_dependent else []
        found = {
            name: f"{FEATURES[name]} ({kinetics.label(channels[0])!r})"
            for name, channels in (("delay", kinetics.delayed), ("time", timed))
            if channels
        }
        flags = {"burst": bool(kinetics.bursts), "trigger": kinetics.watches_state, "space": self.spatial}
        flags["flow"] = bool(kinetics.flows)
        return found | {name: FEATURES[name] for name, has in flags.items() if has}

    @cached_property
    def flow_rows(self) -> dict[int, str]:
        """The rows that hold flowing values, as they were at the last stop."""
        return {self.row_of[name]: name for name in self.kinetics.flow_laws}

    @cached_property
    def _flow_readings(self) -> dict[int, Program]:
        flows = self.kinetics.flows
        assert flows
        return {row: Program([flows.reading(Symbol(n))], self.row_of) for row, n in self.flow_rows.items()}

    def with_flows(
        self, found: Floats, rows: Sequence[int], state: Floats, lanes: Lanes, times: Floats
    ) -> Floats:
        """`found` holds these rows of these lanes. Bring those that flow up to `times`, in place."""
        for place, row in enumerate(rows if self.flow_rows else ()):
            if program := self._flow_readings.get(row):
                known = {each: pick(state[each], lanes) for each in program.rows}
                found[place] = program(known | {self.row_of[TIME.name]: times}, times.shape)[0]
        return found

    @cached_property
    def candidates(self) -> Network:
        """What a stepper runs: the network itself, or bounds on its propensities if they vary with time."""
        return Network(self.kinetics.candidates(), self.topology) if self.time_dependent else self

    @property
    def block_width(self) -> int:
        """Lanes in a block: enough to spread the cost of NumPy's calls, few enough to stay in the cache."""
        rows = len(self.names) + self.size
        if self.spatial:
            return max(16, min(4096, (1 << 24) // rows))
        if self.kinetics.delayed:  # each path also holds its products that are on their way
            return max(64, min(4096, (1 << 23) // rows))
        return 10_240 if rows <= 32 else max(64, min(5120, (1 << 23) // rows))

    def start(self, counts: Sequence[float] | Floats) -> Floats:
        """One lane's rows at time 0, before any event."""
        local = np.append(np.zeros(len(self.kinetics.species)), self.kinetics.first_values)
        rest = local[list(self.shared)], local[self._kept].repeat(self.voxels)
        return np.concatenate([counts, np.zeros(self.counted - len(self.species)), *rest])

    def state_rows(self, local_rows: Sequence[int]) -> list[int]:
        """The rows of the state that hold these rows of the kinetics."""
        if not self.spatial:
            return list(local_rows)
        firsts = [self.firsts[row] for row in local_rows if row in self.firsts]
        found = [first + voxel for first in firsts for voxel in range(self.voxels)]
        return found + [self.shared[row] for row in local_rows if row in self.shared]

    def rows_of(self, names: Sequence[str]) -> list[int]:
        """The rows of the state that hold what the model calls these."""
        return self.state_rows([self.kinetics.row_of[name] for name in names])

    def readings(self, names: Sequence[str], values: Floats) -> dict[str, Floats]:
        """The `values` of `rows_of(names)`, by name."""
        if not self.spatial:
            return dict(zip(names, values, strict=False))
        known, rows = (
            dict(zip(self.rows_of(names), values, strict=True)),
            [self.kinetics.row_of[n] for n in names],
        )
        return dict(zip(names, self.spread(known, rows, values.ndim - 1).values(), strict=True))

    def spread(self, state: Rows, local_rows: Sequence[int], ndim: int = 1) -> dict[int, Floats]:
        """Rows of the kinetics, each of which broadcasts to (voxel, ...) with `ndim` more dimensions."""
        found = {}
        for row in local_rows:
            last = (first := self.firsts.get(row, 0)) + self.voxels
            if row in self.fields:
                found[row] = self.fields[row].reshape(-1, *[1] * ndim)
            elif row in self.shared:
                found[row] = state[self.shared[row]]
            elif isinstance(state, np.ndarray):
                found[row] = state[first:last]
            else:
                rows = np.stack([state[each] for each in range(first, last)])
                found[row] = np.expand_dims(rows, tuple(range(1, ndim + 2 - rows.ndim)))  # if it is constant
        return found

    def gather(self, state: Floats, name: str, lanes: Integers, voxels: Integers | int) -> Floats:
        """What the kinetics calls `name`, in a voxel of each of these lanes."""
        row = self.kinetics.row_of[name]
        if row in self.fields:
            return self.fields[row].take(voxels)
        if row in self.shared or not self.spatial:
            return state[self.shared.get(row, row)].take(lanes)
        return state[self.firsts[row] + voxels, lanes]

    def evaluate(self, program: Program, state: Rows, shape: tuple[int, ...]) -> Floats:
        """Formulas of the kinetics in every voxel, over (formula, voxel, *shape)."""
        return program(self.spread(state, program.rows, len(shape)), (self.voxels, *shape))

    def in_every_voxel(self, program: Program) -> Program:
        """A program of the kinetics as one of this state, with each output for each voxel in turn."""
        return _InEveryVoxel(self, program) if self.spatial else program

    def local_state(self, state: Floats) -> Floats:
        """The state as one of the kinetics, with a lane for each voxel and lane. In space it is a copy."""
        if not self.spatial:
            return state
        rows = self.spread(state, range(len(self.kinetics.names))).values()
        return np.stack([np.broadcast_to(row, (self.voxels, state.shape[1])).reshape(-1) for row in rows])

    @cached_property
    def rate_program(self) -> Program:
        return self.in_every_voxel(self.kinetics.rate_program)

    @cached_property
    def orders(self) -> Floats:
        return self.kinetics.orders.repeat(self.voxels)

    @property
    def alarm(self) -> Program | None:
        """See `Kinetics.alarm`. In space, steppers test each voxel as it changes instead."""
        return None if self.spatial else self.kinetics.alarm

    def rates(self, state: Floats, now: Floats) -> Floats:
        """Propensities over (channel, lane), unchecked."""
        if self.time_dependent:
            state[self.row_of[TIME.name]] = now
        return self.rate_program(state, now.shape)

    def next_stop(self, state: Rows) -> Floats | float:
        """The next instant at which something switches in each lane, or else the end."""
        kinetics = self.kinetics
        if not (self.spatial and kinetics.instants):
            return kinetics.next_stop(state)
        rows = {row: state[place] for row, place in self.shared.items()}
        if not self._local_instants:
            return kinetics.next_stop(rows)
        rows |= self.spread(state, self._local_instants)
        reached = rows[row := kinetics.row_of[REACHED.name]]
        rows[row] = np.broadcast_to(reached, (self.voxels, reached.size))
        return np.asarray(np.min(kinetics.next_stop(rows), axis=0))

    @cached_property
    def _local_instants(self) -> list[int]:
        """The rows of the kinetics by which one voxel may switch at another time than the next."""
        return [self.kinetics.row_of[name] for name in names_in(*self.kinetics.instants) & self.local]

    def settle(self, state: Floats, now: Floats, whole: bool = True, flows: bool = True) -> None:
        """Bring switches up to `now` and run the events that are due, in place."""
        if not self.has_stops or not now.size:
            return
        self.kinetics.settle(
            local := self.local_state(state), np.tile(now, self.voxels), whole, self.voxels, flows
        )
        if self.spatial:
            state[: self.counted] = local[: self.kinetics.counted].reshape(self.counted, -1)
            state[self.counted : (end := self.counted + len(self.shared))] = local[
                list(self.shared), : now.size
            ]
            state[end:] = local[self._kept].reshape(-1, now.size)

    def check_rates(self, rates: Floats, state: Floats, now: Floats) -> None:
        """Raise unless every propensity is finite, not negative, and zero where it would overdraw."""
        if self.kinetics.unproven or not rates.max(initial=0) < np.inf:
            by_kind = rates.reshape(self.kinetics.size, -1)
            self.kinetics.check_rates(by_kind, self.local_state(state), np.tile(now, self.voxels))

    def check_counts(self, state: Floats, now: Floats) -> None:
        if state[: self.counted].max(initial=0) >= LARGEST_COUNT:  # adding 1 to 2^53 changes nothing
            lane = state[: self.counted].max(axis=0).argmax()
            self.fail_by_growth("takes a count to the limit of 2^53", state[:, lane], now[lane])

    def fail_by_growth(self, problem: str, column: Floats, time: float) -> NoReturn:
        """Blame the channel that adds most to the largest count."""
        gain = self.stoichiometry.table([int(column[: self.counted].argmax())])[0, : self.size]
        rates = self.rates(column[:, None].copy(), np.array([time]))[:, 0]
        cure = "Check the rates, add a reaction that limits growth, or stop earlier."
        if self.endless and self.running_row is not None:
            cure = "The condition that stops paths is never met on this one. Add a limit, as in 'X == 0 or X > 1000'."
        self.fail(int(np.nan_to_num(gain * rates).argmax()), problem, column, time, cure)

    def fail(self, channel: int, problem: str, column: Floats, time: float, cure: str) -> NoReturn:
        kind, voxel = divmod(channel, self.voxels)
        place = f"in {self.topology.place(voxel)} " * self.spatial
        self.kinetics.fail(kind, place + problem, self.local_state(column[:, None])[:, voxel], time, cure)

    def refuse(self, who: str, refused: Mapping[str, str]) -> None:
        """Raise `ModelError` if the network has a feature that `who` cannot run. Each comes with a cure."""
        for feature in sorted(refused.keys() & self.features.keys()):
            raise ModelError(f"{who} cannot run {self.features[feature]}. {refused[feature]}")


def _local_names(kinetics: Kinetics, topology: Topology) -> set[str]:
    """Counts, fields, parameters that voxels keep, and the records of events that happen in each separately."""
    if not topology.spatial:
        return set()
    kept = [name for name in kinetics.ranges if name.startswith((OWN, SET))]
    local = {*kinetics.names[: kinetics.counted], *topology.fields, *kept}
    separate = [i for i, rule in enumerate(kinetics.rules) if names_outside_sums(rule.trigger) & local]
    return local | {name(index) for index in separate for name in (truth_name, tally_name)}


class _InEveryVoxel(Program):
    def __init__(self, network: Network, program: Program) -> None:
        self._network, self._program = network, program
        self.rows, self.outputs = network.state_rows(program.rows), program.outputs * network.voxels

    def __len__(self) -> int:
        return len(self._program) * self._network.voxels

    def __call__(self, state: Rows, shape: tuple[int, ...]) -> Floats:
        return self._network.evaluate(self._program, state, shape).reshape(self.outputs, *shape)
