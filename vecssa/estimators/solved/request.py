"""What is wanted of the master equation, in groups that one law can serve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from vecssa.estimators.combined import Part, Share
from vecssa.estimators.solved.marginals import Margin
from vecssa.estimators.solved.quantities import Quantity, Unsolvable, quantity_of
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.network.reach import upstream
from vecssa.master.chain import refusal
from vecssa.model.expression import TIME, Expression
from vecssa.model.history import BEFORE

Wanted = Part | Share | Margin
_ORDER = {"begin": 0, "carry": 1, "read": 2, "remember": 3}  # at one time


class Appointment(NamedTuple):
    """At `time`: begin the integral `index`, carry that value on to a `slot`, read a slot, or remember the state."""

    time: float
    action: Literal["begin", "carry", "read", "remember"]
    quantity: int = -1
    slot: int = -1


def _rows(want: Wanted) -> list[int]:
    rows = [want.row] if isinstance(want, Share) else [*want.rows]
    return rows + ([] if want.given is None else [want.given])


@dataclass
class Group:
    """What is read from one law at some `slots` of the `times`. Its states tell apart all that is in `followed`."""

    ensemble: Ensemble
    times: Floats
    slots: list[int]
    followed: frozenset[str]
    wanted: list[Wanted] = field(default_factory=list)
    quantities: dict[int, Quantity] = field(default_factory=dict)

    @property
    def reads(self) -> list[int]:
        return sorted(row for name, row in self.ensemble.network.row_of.items() if name in self.followed)

    @property
    def peaks(self) -> dict[str, Expression]:
        return {name: peak for each in self.quantities.values() for name, peak in each.peaks.items()}

    @property
    def memory(self) -> list[str]:
        return sorted(name for name in self.followed if name.startswith(BEFORE))

    @cached_property
    def lags(self) -> dict[int, Floats]:
        """When each quantity is read that is not read at the times themselves."""
        own = {index: each.probe.times for index, each in self.quantities.items()}
        return {index: times for index, times in own.items() if (times != self.times).any()}

    @cached_property
    def agenda(self) -> list[Appointment]:
        found = [Appointment(float(self.times[slot]), "read", slot=slot) for slot in self.slots]
        found += [Appointment(q.since, "begin", index) for index, q in self.quantities.items() if q.since]
        for index, times in self.lags.items():
            found += [Appointment(float(times[slot]), "carry", index, slot) for slot in self.slots]
        if not self.memory:
            return sorted(found, key=lambda each: (each.time, _ORDER[each.action]))
        earlier = np.append(0.0, self.times)[self.slots].tolist()
        found += [Appointment(time, "remember") for time in earlier[1:]]
        found.sort(key=lambda each: (each.time, _ORDER[each.action]))
        place = next(place for place, each in enumerate(found) if each.time >= earlier[0])
        return [*found[:place], Appointment(earlier[0], "remember"), *found[place:]]

    @property
    def most_lagged(self) -> int:
        """How many values are being carried at once."""
        changes = {"carry": 1, "read": -len(self.lags)}
        return int(np.cumsum([changes.get(each.action, 0) for each in self.agenda]).max(initial=0))

    def check(self) -> None:
        for each in (self.quantities[index] for index in self.lags):
            if any(name.startswith(BEFORE) for name in each.names):
                raise Unsolvable(f"an increment that is read with a lag ({each.probe.text})")
        for want in self.wanted:
            own = [self.quantities[index] for index in _rows(want)]
            if want.given is not None and own[-1].accrues:
                raise Unsolvable(f"a condition on the {own[-1].probe.text}")
            if not isinstance(want, Part):
                is_alone = len(own) == 1 + (want.given is not None) and not self.memory
                for each in (each for each in own if each.accrues and not (each.is_clock and is_alone)):
                    raise Unsolvable(f"the {'joint ' * each.is_clock}law of the {each.probe.text}")
            elif len(want.rows) == 2 and want.rows[1] in self.lags and own[0].accrues:
                raise Unsolvable(f"a covariance with a lag whose first statistic is the {own[0].probe.text}")


@dataclass
class Request:
    """Means, quantiles and laws of the rows that `probes` give at `times`, and `keep` draws of each mean's value.

    If it `settles`, the times count from the long run. The law of a passage time is found on the bins of `edges`.
    """

    ensemble: Ensemble
    times: Floats
    probes: Sequence[Probe]
    wanted: Sequence[Wanted]
    settles: bool
    seed: int
    keep: int = 0
    edges: Floats | None = None

    def __post_init__(self) -> None:
        """Raises `Unsolvable`."""
        if reason := refusal(self.ensemble.network):
            raise Unsolvable(reason)
        for row in self.ensemble.drawn:
            raise Unsolvable(
                f"a value that each path draws from a distribution ({self.ensemble.network.names[row]})"
            )
        self.groups = [*self._grouped(ended=False), *self._grouped(ended=True)]
        for group in self.groups:
            group.check()

    def _grouped(self, ended: bool) -> list[Group]:
        """A want joins a group that follows all that it needs anyway. Two peaks would multiply the states."""
        if not (slots := np.flatnonzero((self.times == FOR_EVER) == ended).tolist()):
            return []
        used = sorted({index for want in self.wanted for index in _rows(want)})
        quantities = {index: quantity_of(self.probes[index], ended) for index in used}
        followed = {index: self._followed(each) for index, each in quantities.items()}
        needs = {
            place: frozenset[str]().union(*(followed[index] for index in _rows(want)))
            for place, want in enumerate(self.wanted)
        }
        groups: list[Group] = []
        for place in sorted(needs, key=lambda place: -len(needs[place])):
            if not (group := next((each for each in groups if needs[place] <= each.followed), None)):
                groups.append(group := Group(self.ensemble, self.times, slots, needs[place]))
            group.wanted.append(self.wanted[place])
            group.quantities |= {index: quantities[index] for index in _rows(self.wanted[place])}
        return groups

    def _followed(self, quantity: Quantity) -> set[str]:
        network = self.ensemble.network
        own = {name for name in quantity.names if name not in network.row_of}
        names = {name.removeprefix(BEFORE) for name in quantity.names} - {TIME.name}
        rows = upstream(network, [network.row_of[name] for name in names if name in network.row_of])
        return own | {network.names[row] for row in rows}
