"""Data as arrays: the time of each row, its values, and which path it was seen on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import Floats, Integers


@dataclass(frozen=True)
class Observations:
    """Rows in order of group and time. `values` holds each column, with NaN where it is missing.

    A group is one path, or with `snapshots` all the paths under one condition, of which equal rows are held once
    with their `repeats`. `conditions` gives parameters or initial counts a value in each group, and `labels`
    names the groups if there can be several. `places` are the rows' numbers in the source, as its `noun` counts
    them. `origin` is the date of time 0, if times were dates.
    """

    times: Floats
    values: Mapping[str, Floats]
    groups: Integers
    repeats: Integers
    places: Integers
    noun: str
    conditions: Mapping[str, Floats]
    labels: NDArray[np.generic] | None
    snapshots: bool
    origin: str | None

    @property
    def group_count(self) -> int:
        return int(self.groups[-1]) + 1

    @cached_property
    def rows_by_group(self) -> list[Integers]:
        return np.split(np.arange(self.times.size), np.flatnonzero(np.diff(self.groups)) + 1)

    @cached_property
    def last_times(self) -> Floats:
        return self.times[[rows[-1] for rows in self.rows_by_group]]

    def by_time(self, rows: Integers) -> list[Integers]:
        """The rows of one group, split into those of each time."""
        return np.split(rows, np.flatnonzero(np.diff(self.times[rows])) + 1)

    def describe(self, row: int) -> str:
        """A row as a message names it."""
        when = f"time {self.times[row]:g}"
        if self.origin is not None:
            moment = np.datetime64(self.origin, "s") + np.timedelta64(round(self.times[row] * 86400), "s")
            when = str(np.datetime_as_string(moment, "auto"))
        group = "" if self.labels is None else f" of series {self.labels[self.groups[row]]}"
        seen = [f"{name} = {each[row]:g}" for name, each in self.values.items() if not np.isnan(each[row])]
        listed = ", ".join(seen[:6] + ["..."] * (len(seen) > 6)) or "no values"
        return f"{self.noun} {self.places[row]} ({when}{group}: {listed})"
