"""The direct method for networks in which a few species, the hubs, take part in very many reactions.

Channels that share a hub are dealt into groups. A group's total is its hub's count times a sum that is linear in the
other counts (partial propensities: Ramaswamy, González-Segredo and Sbalzarini, 2009), so a firing updates both by
adding a row of a table. A tick picks a group, and works out only that group's propensities.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, compact
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.by_channel import Chooser, ticks_to_limit, times_of
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import fill_log_uniform, fill_uniform

_MOST_ENTRIES = 1 << 25  # of the table of changes


class _Groups:
    """Over (group, member): `channels`, the row of the count that is each one's own, and its `numbers`.

    The first member of each is no channel, and so are those that fill it up. A channel with no count of its own reads
    the row past the counts, which holds 1. Over (factor, group): the hubs' `rows` and `offsets`.
    """

    def __init__(self, network: Network) -> None:
        self._network, forms = network, network.kinetics.mass_action
        rows = np.where(forms.rows < 0, network.counted, forms.rows).T.tolist()
        offsets = np.where(forms.rows < 0, 0.0, forms.offsets).T.tolist()
        uses = Counter(row for own in rows if network.counted not in own[1:2] for row in own)
        uses[network.counted] = len(rows) ** 2
        by_hub: dict[tuple[int, tuple[tuple[int, float], ...]], list[tuple[int, int]]] = defaultdict(list)
        for channel, kind in enumerate(forms.kinds.tolist()):
            factors = [*zip(rows[channel], offsets[channel], strict=True), (network.counted, 0.0)]
            factors.sort(key=lambda factor: (factor[1] != 0, uses[factor[0]], factor))
            hub = sorted(factor for factor in factors[1:] if factor[0] < network.counted)
            by_hub[kind, tuple(hub)].append((factors[0][0], channel))
        sizes = np.array([len(members) for members in by_hub.values()])
        room = min(range(1, 400), key=lambda n: 1.3 * n + (-(-sizes // n)).sum())
        groups = [
            (key, sorted(own)[i : i + room]) for key, own in by_hub.items() for i in range(0, len(own), room)
        ]
        self.count, self.room = len(groups), room + 1
        self.kinds = np.array([key[0] for key, _ in groups])
        shape = max(1, *(len(key[1]) for key in by_hub)), self.count
        self.rows, self.offsets = np.full(shape, network.counted), np.zeros(shape)
        self.channels, self.own = (
            np.full((self.count, self.room), n) for n in (network.size, network.counted)
        )
        for group, ((_, hubs), members) in enumerate(groups):
            self.own[group, 1 : len(members) + 1], self.channels[group, 1 : len(members) + 1] = np.transpose(
                members
            )
            for place, (row, offset) in enumerate(hubs):
                self.rows[place, group], self.offsets[place, group] = row, offset
        self.numbers = np.append(forms.numbers, 0.0)[self.channels]
        each = np.arange(self.count).repeat(self.room)
        self.sums = compact(self.numbers.ravel(), each, self.own.ravel(), (self.count, network.counted + 1))

    @lru_cache(maxsize=2)  # noqa: B019
    def changes(self, padded: int) -> Floats:
        """What each firing adds to the sums and then to each hub, over (1 + factor, channel + 1, group)."""
        from scipy.sparse import csr_array

        matrix = csr_array(self._network.stoichiometry.matrix, copy=True)
        matrix.resize(matrix.shape[0] + 1, matrix.shape[1] + 1)
        table = np.zeros((1 + len(self.rows), matrix.shape[1], padded))
        for slab, part in zip(
            table, (csr_array(self.sums) @ matrix, *(matrix[r] for r in self.rows)), strict=True
        ):
            entries = part.tocoo()
            slab[entries.col, entries.row] = entries.data
        return table


_groups = lru_cache(maxsize=4)(_Groups)


class HubStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._groups, self._width = _groups(self.network), 0
        self.tick_cost = self.cost(network.block_width, False)

    @staticmethod
    def suits(network: Network) -> bool:
        candidates = network.candidates
        if network.kinetics.bursts:
            return False
        if not network.size or candidates.kinetics.mass_action.irregular or network.kinetics.thins_by_counts:
            return False
        return _groups(candidates).rows.size * network.size <= _MOST_ENTRIES // 2

    def cost(self, width: int, exposure: bool) -> float:
        groups = self._groups
        own = costs.hub_tick(groups.count, groups.room, len(groups.rows), width)
        return own + exposure * costs.replayed_exposure(self.network, width)

    def longest(self, width: int) -> int:
        return int(np.clip(16384 // width, 64, 256))

    def _bind(self, width: int) -> None:
        groups = self._groups
        self._width = width
        self._choose_group, self._choose_member = Chooser(groups.count, width), Chooser(groups.room, width)
        padded, more = self._choose_group.size, ((0, 0), (0, self._choose_member.size - groups.room))
        self._changes = groups.changes(padded)
        self._factors, self._change = np.zeros((2, len(self._changes), width, padded))
        self._own, self._numbers = np.pad(groups.own, more), np.pad(groups.numbers, more)
        self._channels = np.pad(groups.channels, more, constant_values=self.network.size)

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, width, groups = self.network, block.state, block.width, self._groups
        if width != self._width:
            self._bind(width)
        choose_group, choose_member, factors = self._choose_group, self._choose_member, self._factors
        counts = np.vstack([state[: network.counted], np.ones(width)])
        # The sums are made afresh for each stretch, so that rounding errors do not gather in them.
        factors[0, :, : groups.count] = (groups.sums @ counts).T
        factors[1:, :, : groups.count] = (counts[groups.rows] + groups.offsets[..., None]).transpose(0, 2, 1)
        first, *others = factors
        if (formulas := network.kinetics.mass_action.formulas).outputs > 1:
            others.append(np.zeros(first.shape))
            others[-1][:, : groups.count] = formulas(state, (width,))[groups.kinds].T
        ticks = ticks_to_limit(block, np.prod([first, *others], axis=0).sum(axis=1), ticks)

        stages = choose_group.stages
        uniforms = fill_uniform(self.rng, np.empty((ticks * (stages + choose_member.stages), width)))
        logs = fill_log_uniform(self.rng, np.empty((ticks, width), np.float32)).astype(np.float64)
        channels, running = np.empty((ticks, width), np.intp), np.empty((ticks, width, choose_group.blocks))
        flat, starts = np.ascontiguousarray(counts.T).reshape(-1), np.arange(width)[:, None] * len(counts)
        targets, amounts = (
            np.ascontiguousarray(a.T) for a in (network.stoichiometry.targets, network.stoichiometry.amounts)
        )
        totals, (group, member) = np.empty(first.shape), np.empty((2, width), np.intp)
        places, (rates, numbers) = (
            np.empty((width, choose_member.size), np.intp),
            np.empty((2, width, choose_member.size)),
        )
        inner, now = np.empty((width, choose_member.blocks)), block.now.copy()
        rows = zip(uniforms.reshape(ticks, -1, width, 1), running, running[..., -1:], channels, strict=True)
        for tick, (uniform, sums, total, channel) in enumerate(rows):
            np.multiply(first, others[0], totals)
            for factor in others[1:]:
                np.multiply(totals, factor, totals)
            choose_group(totals, uniform, sums, total, group)
            flat.take(np.add(self._own.take(group, 0, places, "clip"), starts, places), None, rates, "clip")
            np.multiply(rates, self._numbers.take(group, 0, numbers, "clip"), rates)
            choose_member(rates, uniform[stages:], inner, inner[:, -1:], member)
            self._channels.take(group * choose_member.size + member, None, channel, "clip")
            if block.thinning:
                now -= logs[tick] / np.abs(total[:, 0])
                block.thinning.reject(tick, state, channel, now)
            np.add(factors, self._changes.take(channel, 1, self._change, "clip"), factors)
            changed = (targets.take(channel, 0) + starts).astype(np.intp, copy=False)
            np.add.at(flat, changed.reshape(-1), amounts.take(channel, 0).reshape(-1))

        state[: network.counted] = flat.reshape(width, -1).T[:-1]
        return Stretch(network, state, block.columns, times_of(block, logs, running[..., -1])[0], channels)
