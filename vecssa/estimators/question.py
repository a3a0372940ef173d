"""A question: which statistics are wanted, of which ensemble, and when."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.functions import probe_of
from vecssa.estimators.record import Record, Watchlist
from vecssa.estimators.slopes import TypicalPath
from vecssa.estimators.statistics import Probe, View
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.network.reach import fixed_rows
from vecssa.kernels.observe.observers import Observer
from vecssa.model.expression import TIME, Expression, names_in

_LARGEST = 1e75  # so that fourth powers do not overflow


class Question:
    """Some statistics of one ensemble at some times. Its outputs run over (statistic, sweep point, time).

    The last `carried` statistics are only carried along, with no accuracy of their own. If `pooled`, a path's sample
    is its mean over all the times. An infinite time reads each path when it has stopped, which most have by
    `horizon`. With `abandons`, a path ends once it has made every passage.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        times: Floats,
        statistics: Sequence[object],
        carried: int = 0,
        pooled: bool = False,
        horizon: float = 1.0,
        abandons: bool = False,
    ) -> None:
        self.ensemble, self.carried, self.pooled, self.takes_infinity = ensemble, carried, pooled, False
        self.readings = readings = np.minimum(np.atleast_1d(times), FOR_EVER)
        self.probes = [probe_of(each, View(ensemble, ensemble), readings) for each in statistics]
        self._measured, self.abandons = self.probes, abandons
        self._watchlist = Watchlist(
            ensemble.network, [want for p in self.probes for want in p.wants], abandons
        )
        horizon = max(horizon, 1.01 * readings[readings < FOR_EVER].max(initial=0.0))
        self.times = np.where(readings < FOR_EVER, readings, horizon)[-1 if pooled else 0 :]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.probes), self.ensemble.points, self.times.size

    @property
    def outputs(self) -> int:
        return len(self.probes) * self.cells

    @property
    def cells(self) -> int:
        """The outputs of each statistic."""
        return self.ensemble.points * self.times.size

    @property
    def text(self) -> str:
        return "; ".join(
            dict.fromkeys(probe.text for probe in self.probes[: len(self.probes) - self.carried])
        )

    @property
    def horizon(self) -> float:
        """How long paths last, for choosing steps and knots. It is finite even where the network's end is not."""
        return float(self.times[-1])

    @property
    def demanded(self) -> Mask:
        """Which reported outputs the accuracy is for."""
        size = self.reported_units().size
        return np.arange(size) < size - self.carried * self.cells

    @cached_property
    def fewest_paths(self) -> int:
        return max(probe.fewest_paths for probe in self._measured)

    def at(self, points: Integers) -> Self:
        """The same question for these points of the sweep."""
        some = copy.copy(self)
        some.ensemble = self.ensemble.at(points)
        return some

    def unpooled(self) -> Self:
        """The same with a sample at each of the times."""
        each = copy.copy(self)
        each.pooled, each.times = False, self.readings if self.pooled else self.times
        return each

    def reported(self, samples: Floats) -> Floats:
        """What the accuracy is to be met for, from samples (output, path). It must be linear in them."""
        return samples

    def reported_units(self) -> Floats:
        return self.units()

    def observers(self, width: int) -> list[Observer | None]:
        return [Record(self._watchlist, width, self.ensemble.points)]

    def measured(self, observers: Sequence[Any], lanes: int | None = None) -> Floats:
        """The probes' own values over (statistic, time, lane), which may be undefined."""
        record = observers[0]
        record.lanes = record.lanes if lanes is None else lanes
        with np.errstate(invalid="ignore"):
            return np.stack([probe.values(record) for probe in self._measured])

    def values(self, observers: Sequence[Any], lanes: int | None = None) -> Floats:
        """Samples over (statistic, time, lane), from observers that have seen a block, or its first `lanes`."""
        found = self.measured(observers, lanes)
        if not np.abs(found).max() < _LARGEST:
            self._check(found, observers[0])
        if not self.pooled:
            return self.recast(found)
        total = self.recast(found[:, :1]).copy()
        for slot in range(1, found.shape[1]):
            total += self.recast(found[:, slot : slot + 1])
        return total / found.shape[1]

    def recast(self, measured: Floats) -> Floats:
        """This question's rows, from those that were measured."""
        return measured

    def _check(self, found: Floats, record: Record) -> None:
        faulty = np.isnan(found) if self.takes_infinity else ~(np.abs(found) < _LARGEST)
        for index, slot, lane in np.argwhere(faulty)[:1]:
            probe, time = self._measured[index], self.readings[slot]
            if time == FOR_EVER and found[index, slot, lane] == np.inf:
                raise SimulationError(
                    f"The statistic {probe.text!r} is infinite on a path that came to rest and never met its "
                    "condition, so it has no mean. Ask for it given=vs.Reached(...), or give a finite last time."
                )
            names = names_in(*(want.formula for want in probe.wants if want.kind == "value")) - {TIME.name}
            shown = sorted(name for name in names if not name.startswith("@"))[:10]
            state = ", ".join(f"{name}={record.row(name, probe.times)[slot, lane]:g}" for name in shown)
            when = (
                "when a path stopped"
                if time == FOR_EVER
                else f"at time {time + probe.view.own.network.origin:g}"
            )
            raise SimulationError(
                f"The statistic {probe.text!r} is {found[index, slot, lane]:g} {when}"
                f"{', where ' * bool(state)}{state}, so it has no mean to estimate. Guard it, as "
                "in 'where(X > 0, Y / X, 0)', or ask for it given='X > 0'."
            )

    def slopes(self, row: int, path: TypicalPath) -> Floats | None:
        """A row's derivatives in the counts along a typical path, over (node, count, time), if it has any."""
        slopes = self.probes[row].slopes(path)
        return slopes.mean(axis=2, keepdims=True) if self.pooled and slopes is not None else slopes

    def by_output(self, values: Floats) -> Floats:
        """From (statistic, time, lane) to (output, path)."""
        statistics, points, times = self.shape
        return values.reshape(statistics, times, -1, points).transpose(0, 3, 1, 2).reshape(self.outputs, -1)

    def work(self, steps: float, lanes: int) -> float:
        """The counted work of watching a block."""
        return lanes * self.readings.size * (60 + 5 * len(self._measured)) + steps * self._watchlist.tick_work

    @cached_property
    def _probe_units(self) -> Floats:
        units = np.array([0.0 if probe.is_constant() else probe.unit() for probe in self.probes])
        return np.where(units < FOR_EVER, units, self.horizon)

    def units(self) -> Floats:
        """Each output's `Probe.unit`, or 0 where it is certain not to vary."""
        units = np.ones(self.shape) * self._probe_units[:, None, None]
        if not self.ensemble.paths_differ:
            units[:, :, self.times == 0] = 0
            fixed = fixed_rows(self.ensemble)
            units[np.array([fixed[list(probe.rows)].all(axis=0) for probe in self.probes])] = 0
        return units.reshape(-1)


class RowProbe(Probe):
    """Describes one row of a `Recast` question to the controls and the planner."""

    def __init__(self, like: Probe, formula: Expression | None = None) -> None:
        super().__init__(like.view, like.times, like.text)
        self.rows, self.formula = like.rows, formula

    def values(self, record: Record) -> Floats:
        raise NotImplementedError("The question works out all its rows at once.")


class Recast(Question):
    """A question whose rows are worked out, path by path, from those of an `inner` one."""

    def __init__(self, inner: Question, probes: Sequence[Probe], carried: int) -> None:
        vars(self).update(vars(inner))
        self.inner, self.probes, self.carried = inner, list(probes), carried

    def at(self, points: Integers) -> Self:
        some = super().at(points)
        some.inner = self.inner.at(points)
        return some

    def unpooled(self) -> Self:
        each = super().unpooled()
        each.inner = self.inner.unpooled()
        return each

    @abstractmethod
    def recast(self, measured: Floats) -> Floats: ...

    @abstractmethod
    def units(self) -> Floats: ...

    def work(self, steps: float, lanes: int) -> float:
        return self.inner.work(steps, lanes) + 14 * lanes * self.readings.size * len(self.probes)
