"""The direct method for large networks: a firing refreshes only the propensities that it changes.

Propensities of the same form, such as `c * A * B`, differ only in which rows and numbers they read. So each
form is one formula, evaluated for whichever of its channels each lane needs.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.trees import SumTree
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import tick_randomness
from vecssa.model.expression import Call, Expression, Number, Symbol, substitute

_MOST_DEPENDENTS = 1 << 22  # entries in a form's table


def _form_of(node: Expression, names: dict[str, int], numbers: list[float]) -> Expression:
    """The formula with its names and numbers replaced by slots. They are added to `names` and `numbers`."""
    if isinstance(node, Number):
        numbers.append(node.value)
        return Symbol(f"number {len(numbers) - 1}")
    if isinstance(node, Symbol):
        return Symbol(f"name {names.setdefault(node.name, len(names))}")
    return Call(node.function, tuple(_form_of(argument, names, numbers) for argument in node.arguments))


class _Form:
    """Its members are `channels`, which read `rows` (slot, member) and `numbers` (slot, member)."""

    def __init__(
        self, form: Expression, channels: list[int], rows: list[list[int]], numbers: list[list[float]]
    ):
        self.channels, self.rows = np.array(channels), np.array(rows, np.intp).T.copy()
        table = np.array(numbers, np.float64).T
        varies = np.ptp(table, axis=1) > 0
        self.numbers = table[varies]
        slots = [f"name {slot}" for slot in range(len(self.rows))]
        slots += [f"number {slot}" for slot in np.flatnonzero(varies)]
        fixed = {f"number {slot}": table[slot, 0] for slot in np.flatnonzero(~varies)}
        self.program = Program([substitute(form, fixed)], {name: slot for slot, name in enumerate(slots)})

    def find_dependents(self, network: Network) -> list[set[int]]:
        readers = defaultdict(set)
        for member, rows in enumerate(self.rows.T.tolist()):
            for row in rows:
                readers[row].add(member)
        table = network.stoichiometry
        changed = np.where(table.amounts != 0, table.targets, -1).T.tolist()
        return [set().union(*(readers.get(row, ()) for row in rows)) for rows in changed]

    def tabulate(self, dependents: list[set[int]]) -> None:
        """Each channel's list is filled up with a member that it leaves unchanged."""
        most = max(map(len, dependents))
        filled = [
            [*some, *[next((m for m in range(most + 1) if m not in some), 0)] * (most - len(some))]
            for some in dependents
        ]
        self.dependents = np.array(filled, np.intp).T.copy()

    def evaluate(self, state: Floats, members: Integers) -> Floats:
        """For `members` (entry, lane) or (entry, 1)."""
        width = state.shape[1]
        counts = state.take(self.rows.take(members, axis=1) * width + np.arange(width))
        slots = dict(enumerate([*counts, *self.numbers.take(members, axis=1)]))
        return self.program(slots, (len(members), width))[0]


@lru_cache(maxsize=4)
def _forms(network: Network) -> list[_Form] | None:
    """None if the tables would be too large, as when most reactions read one species."""
    read = network.kinetics.mass_action.rows
    if np.bincount(read[read >= 0]).max(initial=0) * network.size > _MOST_DEPENDENTS:
        return None
    members: dict[Expression, list[tuple[int, list[int], list[float]]]] = defaultdict(list)
    for channel, law in enumerate(network.kinetics.propensities):
        names: dict[str, int] = {}
        numbers: list[float] = []
        shape = _form_of(law, names, numbers)
        members[shape].append((channel, [network.row_of[name] for name in names], numbers))
    forms = [_Form(form, *map(list, zip(*each, strict=True))) for form, each in members.items()]
    for form in forms:
        counted = form.rows[form.rows < network.counted]
        if np.bincount(counted).max(initial=0) * network.size > _MOST_DEPENDENTS:
            return None
        form.tabulate(form.find_dependents(network))
    return forms


class SparseStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._forms = _forms(self.network) or []
        self.tick_cost = self.cost(1 << 30, False)
        self._tree: SumTree | None = None

    @staticmethod
    def suits(network: Network) -> bool:
        return bool(_forms(network.candidates))

    def cost(self, width: int, exposure: bool) -> float:
        used = [form for form in self._forms if len(form.dependents)]
        refreshed = sum(len(form.dependents) for form in used)
        gathered = sum(len(form.dependents) * len(form.rows) for form in used)
        own = costs.sparse_tick(
            self.network, refreshed, gathered, sum(25 + len(f.program) for f in used), width
        )
        return own + exposure * costs.replayed_exposure(self.network, width)

    def longest(self, width: int) -> int:
        return 64

    def _rates(self, state: Floats) -> Floats:
        rates = np.empty((self.network.size, state.shape[1]))
        for form in self._forms:
            rates[form.channels] = form.evaluate(state, np.arange(form.channels.size)[:, None])
        return rates

    def restart(self, block: Block, lanes: Integers) -> None:
        if self._tree:
            self._tree.assign(lanes, self._rates(pick(block.state, lanes)))

    def keep(self, lanes: Integers) -> None:
        self._tree = None

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, lanes = self.network, block.state, np.arange(block.width)
        tree = self._tree = self._tree or SumTree(self._rates(state))
        tree.resum()
        changing = [form for form in self._forms if len(form.dependents)]
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), np.intp)
        times[0] = block.now
        for tick, (log, choice) in enumerate(tick_randomness(self.rng, ticks, block.width)):
            channel, left, total = tree.choose(lanes, choice)
            np.subtract(times[tick], log / total, times[tick + 1])
            np.putmask(channel, ~(left < tree.value(lanes, channel)), network.size)
            if block.thinning:
                block.thinning.reject(tick, state, channel, times[tick + 1])
            if block.bursts:
                block.bursts.fire(tick, state, channel, times[tick + 1])
            network.stoichiometry.add(state, lanes, channel)
            channels[tick] = channel
            for form in changing:
                members = form.dependents.take(channel, axis=1)
                tree.set(lanes, form.channels.take(members), form.evaluate(state, members))
        return Stretch(network, block.state, block.columns, times, channels)
