"""Telling a model that explodes from one that is merely long, without capping the number of events."""

from __future__ import annotations

import numpy as np

from vecssa.errors import LARGEST_COUNT
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.expression import ZERO, Call, call, names_in, subtract, walk

_DETERMINISTIC = 1000  # from a count this large, growth follows the rate equations closely


_HOPELESS = 1e8  # a count past which a path is not waited for, whatever chance might yet do


class ExplosionWatch:
    """At ever longer intervals, follows the fullest lane's rate equations to see whether they blow up.

    An exact path would need up to 2^53 events to show that by itself.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._work = 0
        self._next_look = 1 << 22
        self._largest = _DETERMINISTIC / 2.0

    def look(self, state: Floats, times: Floats, ticks: int) -> None:
        self._work += ticks * (times.size + 16)
        if self._work < self._next_look:
            return
        self._next_look *= 2
        fullest = state[: self._network.counted].max(axis=0)
        lane = int(fullest.argmax())
        if fullest[lane] > 1.5 * self._largest and fullest[lane] >= _DETERMINISTIC:
            self._largest = fullest[lane]
            column, now = state[:, [lane]], times[[lane]]
            if self._blows_up(column.copy(), now.copy()):
                problem = (
                    "makes the model explode: counts are bound to pass 2^53 before the end. They run away"
                )
                self._network.fail_by_growth(problem, column[:, 0], now[0])

    def _blows_up(self, state: Floats, now: Floats) -> bool:
        network = self._network
        counts, limit = state[: network.counted], network.next_stop(state)
        if network.kinetics.delayed:
            return False
        hopeless = bool(counts.max() > _HOPELESS)
        # The equations would step over a trigger that tests for one value.
        tests = [
            p
            for t in network.kinetics.triggers
            for p in walk(t)
            if isinstance(p, Call) and p.function == "eq"
        ]
        signs = [call("sign", subtract(*p.arguments)) for p in tests]
        signs += network.kinetics.trigger_changes if network.spatial else []  # space has no alarm
        sides = network.in_every_voxel(Program(signs or [ZERO], network.kinetics.row_of))
        first_sides = sides(state, (1,))
        for _ in range(1000):
            drift = network.stoichiometry.matrix @ (rates := network.rates(state, now))
            if bursts := bursts_of(network):
                drift += bursts.drift(state, now, rates)
            step = 0.05 / (np.abs(drift) / np.maximum(counts, 1.0)).max()
            now += step
            counts += step * drift
            if not now < limit or (network.alarm is not None and network.alarm(state, (1,)).any()):
                return False
            if (sides(state, (1,)) != first_sides).any():
                return False
            if counts.max() > LARGEST_COUNT:
                return hopeless or not self._hangs_on_chance(state, now)
        return False

    def _hangs_on_chance(self, state: Floats, now: Floats) -> bool:
        """Whether the growth, or an event that could end it, reads a scarce count, which the equations misjudge."""
        network, counts = self._network, state[: self._network.counted, 0]
        gains = network.stoichiometry.table([int(counts.argmax())])[0, : network.size]
        law = network.kinetics.propensities[
            int((gains * network.rates(state, now)[:, 0]).argmax()) // network.voxels
        ]
        read = sorted(names_in(law, *network.kinetics.triggers) & network.kinetics.changing)
        return not network.spatial and bool((counts[network.rows_of(read)] < _DETERMINISTIC).any())
