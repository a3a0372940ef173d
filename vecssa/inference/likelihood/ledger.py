"""What an algorithm has found of each point's likelihood, as it works through the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from vecssa.inference.experiment import Experiment, Points
from vecssa.inference.likelihood.measurement import Measurement
from vecssa.kernels.arrays import Floats, Integers, Mask

_PANEL = 32  # groups that are run side by side, at most


@dataclass(frozen=True)
class Panel:
    """Groups that were seen at the same `times`. `rows` has for each time a row of each, or a group's snapshots.

    Each time of each panel is a step, and these are numbered from `first_step`.
    """

    groups: Integers
    times: Floats
    rows: Sequence[Integers]
    first_step: int


@dataclass(frozen=True)
class Dropping:
    """Russian roulette for points that fit poorly, which leaves the mean of every weight as it was.

    A point's weight is hoped to end at `exp(head_start + power * (log-likelihood so far + hopes[step]))`. If that
    is under 1, it is the chance of going on, and the weight is divided by it.
    """

    head_starts: Floats
    power: float
    hopes: Floats

    def take(self, some: Integers | slice) -> Dropping:
        return Dropping(self.head_starts[some], self.power, self.hopes)


@dataclass
class Ledger:
    """Arrays whose last axis is the point. The likelihood is `exp(by_step.sum(0) + boosts)`.

    `worst_rows` are the rows that fewest particles fitted, and `survivors` how many those were worth: 0 where the
    row was impossible. `errors` bound what a solver's truncation took from the log-likelihood. `peaks` are the
    largest counts of paths that fitted, and `states` hold one path of each group at its last row, drawn by weight.
    """

    by_step: Floats
    by_group: Floats
    by_row: Floats  # of one repeat of each row, if a solver is asked to keep them
    states: Floats
    boosts: Floats
    errors: Floats
    relative_errors: Floats
    peaks: Floats
    survivors: Floats
    worst_rows: Integers
    work: Floats
    unsolved: Floats  # 1 where the master equation was too large
    complaints: list[str] = field(default_factory=list)

    @classmethod
    def join(cls, parts: Sequence[Ledger]) -> Ledger:
        arrays: list[Any] = [
            np.concatenate([getattr(p, each.name) for p in parts], -1) for each in fields(cls)[:-1]
        ]
        return cls(*arrays, [text for part in parts for text in part.complaints][:1])  # type: ignore[call-arg]

    def take(self, points: Integers) -> Ledger:
        return Ledger(*(getattr(self, each.name)[..., points] for each in fields(self)[:-1]))

    def put(self, point: int, other: Ledger) -> None:
        """Replace a point by another go at it, which adds to its boost and its work."""
        for name in (each.name for each in fields(self)[:-1]):
            kept = getattr(self, name)[point] if name in ("boosts", "work") else 0
            getattr(self, name)[..., point] = getattr(other, name)[..., 0] + kept
        self.complaints += other.complaints

    @property
    def totals(self) -> Floats:
        return self.by_step.sum(axis=0)

    def add(
        self, step: int, points: Integers, groups: Integers, rows: Integers, terms: Floats, survivors: Floats
    ) -> None:
        """Enter the log-likelihood of each of these rows given those before it."""
        np.add.at(self.by_step[step], points, terms)
        np.add.at(self.by_group, (groups, points), terms)
        order = np.lexsort((rows, survivors))
        order = order[np.unique(points[order], return_index=True)[1]]
        worse = order[survivors[order] < self.survivors[points[order]]]
        self.survivors[points[worse]], self.worst_rows[points[worse]] = survivors[worse], rows[worse]

    def thin(self, step: int, dropping: Dropping | None, rng: np.random.Generator) -> Mask:
        """Which points go on after a step."""
        if dropping is not None:
            hoped = dropping.power * (self.by_step[: step + 1].sum(axis=0) + dropping.hopes[step])
            going = np.flatnonzero(self.boosts > -np.inf)
            chances = np.minimum(dropping.head_starts[going] + hoped[going] + self.boosts[going], 0.0)
            lucky = -rng.standard_exponential(going.size) < chances
            self.boosts[going] = np.where(lucky, self.boosts[going] - chances, -np.inf)
        return self.boosts > -np.inf


@dataclass(frozen=True)
class FilterSettings:
    """A filter's particles, the count past which they may be dropped, and whether it looks ahead.

    A search that takes a low `power` of the likelihood needs it only roughly.
    """

    particles: int
    ceiling: float
    looks_ahead: bool = False
    power: float = 1.0


@dataclass(frozen=True)
class LikelihoodAlgorithm(ABC):
    """A way to find the likelihood at many points at once, exactly or without bias."""

    experiment: Experiment
    measurement: Measurement

    @cached_property
    def panels(self) -> list[Panel]:
        data, times = self.experiment.data, self.experiment.times
        alike: dict[object, list[Integers]] = {}
        for group, rows in enumerate(data.rows_by_group):
            alike.setdefault(group if data.snapshots else times[rows].tobytes(), []).append(rows)
        panels, step = [], 0
        for members in alike.values():
            for some in np.array_split(members, -(-len(members) // _PANEL)):
                by_time = data.by_time(some[0]) if data.snapshots else list(some.T)
                panels.append(Panel(data.groups[some[:, 0]], times[[r[0] for r in by_time]], by_time, step))
                step += len(by_time)
        return panels

    @property
    def steps(self) -> int:
        return self.panels[-1].first_step + self.panels[-1].times.size

    def new_ledger(self, count: int, by_row: bool = False) -> Ledger:
        groups, rows = self.experiment.data.group_count, len(self.experiment.kept_rows)
        shapes = {"by_step": (self.steps,), "by_group": (groups,), "states": (rows, groups)}
        shapes["by_row"] = (self.experiment.data.times.size * by_row,)
        arrays: dict[str, Any] = {
            each.name: np.zeros((*shapes.get(each.name, ()), count)) for each in fields(Ledger)[:-1]
        }
        arrays |= {"survivors": np.full(count, np.inf), "worst_rows": np.zeros(count, np.intp)}
        return Ledger(**arrays)

    def run(
        self,
        points: Points,
        effort: FilterSettings,
        rng: np.random.Generator,
        dropping: Dropping | None = None,
    ) -> Ledger:
        self.fill(ledger := self.new_ledger(len(points)), points, effort, rng, dropping)
        return ledger

    def fill(
        self,
        ledger: Ledger,
        points: Points,
        effort: FilterSettings,
        rng: np.random.Generator,
        dropping: Dropping | None,
    ) -> None:
        for panel in self.panels:
            if (going := np.flatnonzero(ledger.boosts > -np.inf)).size:
                self.run_panel(panel, points, going, effort, ledger, rng, dropping)

    @abstractmethod
    def run_panel(
        self,
        panel: Panel,
        points: Points,
        going: Integers,
        effort: FilterSettings,
        ledger: Ledger,
        rng: np.random.Generator,
        dropping: Dropping | None,
    ) -> None:
        """Enter a panel's rows in the ledger, for the points that are still `going`."""

    @abstractmethod
    def paths_per_point(self, effort: FilterSettings) -> int:
        """What a point counts as towards `max_paths`."""

    @abstractmethod
    def block_size(self, effort: FilterSettings) -> int:
        """How many points to run together."""
