"""Proof that no lane can raise the alarm within a stretch, which spares testing it at every tick."""

from __future__ import annotations

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.model.bounds import bounds

_WORTH = 1 << 15  # ticks times lanes, from which a proof costs less than the test
_LONGEST_WAIT = 64  # stretches


class QuietProof:
    """By interval arithmetic, as a tick moves a count by no more than its largest change. It backs off if it fails."""

    def __init__(self, network: Network) -> None:
        self._network, self._wait, self._waited = network, 0, 0
        can_tell = not (network.time_dependent or network.kinetics.bursts or network.kinetics.flow_laws)
        self._alarm = network.alarm if can_tell else None

    def holds(self, state: Floats, ticks: int) -> bool:
        network, alarm = self._network, self._alarm
        if alarm is None or ticks * state.shape[1] < _WORTH:
            return network.alarm is None
        self._waited += 1
        if self._waited <= self._wait:
            return False
        ranges, reach = {}, ticks * network.stoichiometry.largest
        for row in alarm.rows:
            moves = reach * (row < network.counted)
            ranges[network.names[row]] = state[row].min() - moves, state[row].max() + moves
        is_quiet = bool(bounds(alarm.formulas[0], ranges) == (0, 0))
        self._wait, self._waited = 0 if is_quiet else min(2 * self._wait + 1, _LONGEST_WAIT), 0
        return is_quiet
