"""A question: which statistics are wanted, of which ensemble, and when."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.statistics import probe_of
from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.observe.observers import Observer, States
from vecssa.model.expression import TIME


class Question:
    """Some statistics of one ensemble at some times. Its outputs run over (statistic, sweep point, time)."""

    def __init__(self, ensemble: Ensemble, times: Floats, statistics: Sequence[object]) -> None:
        self.ensemble = ensemble
        self.times = np.atleast_1d(times)
        self.probes = [probe_of(statistic, ensemble, self.times) for statistic in statistics]
        self._rows = sorted({row for probe in self.probes for row in probe.rows})
        self.shape = len(self.probes), ensemble.points, self.times.size
        self.outputs = int(np.prod(self.shape))

    @property
    def text(self) -> str:
        return "; ".join(dict.fromkeys(probe.text for probe in self.probes))

    @property
    def horizon(self) -> float:
        """How long paths last, for choosing steps and knots. It is finite even where the network's end is not."""
        return float(self.times[-1])

    @property
    def demanded(self) -> Mask:
        """Which reported outputs the accuracy is for. The others are only carried along."""
        return np.ones(self.reported_units().size, bool)

    @property
    def fewest_paths(self) -> int:
        return max(probe.fewest_paths for probe in self.probes)

    def reported(self, samples: Floats) -> Floats:
        """What the accuracy is to be met for, from samples (output, path). It must be linear in them."""
        return samples

    def reported_units(self) -> Floats:
        return self.units()

    def observers(self, width: int) -> list[Observer | None]:
        return [States(self._rows, self.times, width), *(probe.observer(width) for probe in self.probes)]

    def values(self, observers: Sequence[Any]) -> Floats:
        """Samples over (statistic, time, lane), from observers that have seen a block."""
        readings, names = observers[0].values, self.ensemble.network.names
        state = {names[row]: values for row, values in zip(self._rows, readings, strict=True)}
        state[TIME.name] = self.times[:, None]
        found = [
            p.values(state, own, readings.shape[2]) for p, own in zip(self.probes, observers[1:], strict=True)
        ]
        for probe, values in zip(self.probes, found, strict=True):
            if not np.abs(values).max() < 1e75:  # fourth powers must not overflow
                slot, lane = np.argwhere(~(np.abs(values) < 1e75))[0]
                where = ", ".join(
                    f"{names[row]}={state[names[row]][slot, lane]:g}" for row in probe.rows[:10]
                )
                raise SimulationError(
                    f"The statistic {probe.text!r} is {values[slot, lane]:g} at time {self.times[slot]:g}, where "
                    f"{where}, so it has no mean to estimate. Guard it, as in 'where(X > 0, Y / X, 0)'."
                )
        return np.stack(found)

    def by_output(self, values: Floats) -> Floats:
        """From (statistic, time, lane) to (output, path)."""
        statistics, points, times = self.shape
        return values.reshape(statistics, times, -1, points).transpose(0, 3, 1, 2).reshape(self.outputs, -1)

    def work(self, steps: float, lanes: int) -> float:
        """The counted work of watching a block."""
        readings = lanes * self.times.size * (60 + 5 * len(self.probes))
        return readings + sum(probe.work(steps) for probe in self.probes)

    def units(self) -> Floats:
        """Each output's `Probe.unit`, or 0 where it is certain not to vary."""
        ensemble, network = self.ensemble, self.ensemble.network
        units = (
            np.ones(self.shape)
            * np.array([0.0 if p.is_constant() else p.unit() for p in self.probes])[:, None, None]
        )
        if ensemble.own_paths:
            return units.reshape(-1)
        units[:, :, self.times == 0] = 0
        if not network.has_stops and not network.time_dependent:
            with np.errstate(all="ignore"):
                rates = network.rates(ensemble.start_paths(np.zeros(1, np.intp)), np.zeros(ensemble.points))
            units[:, ~rates.any(axis=0)] = 0
        return units.reshape(-1)
