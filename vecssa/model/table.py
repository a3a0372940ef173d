"""A parameter whose value is looked up by time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vecssa.errors import ModelError, finite_array, shorten, suggest
from vecssa.model.curve import Curve
from vecssa.model.expression import TIME, Expression, Number, call

MOST_ROWS = 1_000_000
KINDS = ("linear", "step")


@dataclass(frozen=True, init=False, repr=False)
class Table:
    """A parameter's value as a function of time, held constant beyond the first and last row.

    It serves in a model's `parameters` and in a call's. An event costs the same however many rows it has.

    Parameters
    ----------
    times : array
        Increasing, and at most a million.
    values : array
        One for each time.
    kind : str
        ``"linear"`` joins the rows by straight lines. ``"step"`` holds each value from its time until the next.

    Examples
    --------
    >>> import vecssa as vs
    >>> signal = vs.Table([0, 10, 20], [0, 4, 1])
    >>> model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="signal")], {"signal": signal})
    >>> signal([5, 30]).tolist()
    [2.0, 1.0]
    """

    curve: Curve

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ModelError(f"There is no kind of Table {shorten(kind)}. {suggest(kind, KINDS)}")
        when, what = (
            finite_array(times, "The times of a Table"),
            finite_array(values, "The values of a Table"),
        )
        if when.ndim != 1 or when.shape != what.shape:
            raise ModelError(
                f"A Table takes two flat lists of one length, but its times have the shape {when.shape} and its "
                f"values {what.shape}."
            )
        if when.size > MOST_ROWS:
            raise ModelError(
                f"The Table has {when.size:,} rows, past the limit of {MOST_ROWS:,}. Thin it out."
            )
        for row in np.flatnonzero(np.diff(when) <= 0)[:1]:
            raise ModelError(
                f"The times of a Table must be increasing, but {when[row + 1]:g} comes after {when[row]:g}. Sort "
                "the rows, and for a jump use kind='step'."
            )
        vars(self)["curve"] = Curve.through(when, what, steps=kind == "step")

    @property
    def times(self) -> NDArray[np.float64]:
        return self.curve.points.copy()

    @property
    def values(self) -> NDArray[np.float64]:
        return self.curve.values.copy()

    @property
    def kind(self) -> str:
        return KINDS[self.curve.steps]

    def __call__(self, times: ArrayLike) -> NDArray[np.float64]:
        return self.curve(np.asarray(times, np.float64))

    def __repr__(self) -> str:
        times, kind = self.curve.points, ", kind='step'" * self.curve.steps
        if times.size > 6:
            return f"Table(<{times.size:,} rows from time {times[0]:g} to {times[-1]:g}>{kind})"
        return f"Table({times.tolist()}, {self.values.tolist()}{kind})"


Value: TypeAlias = float | Table


def as_formula(value: Value) -> Expression:
    return call(value.curve, TIME) if isinstance(value, Table) else Number(float(value))


def extremes(parameters: Mapping[str, Value]) -> list[dict[str, float]]:
    """The parameters with every table at its least value, and at its greatest; or just as they are."""
    picks = (np.min, np.max) if any(isinstance(value, Table) for value in parameters.values()) else (np.min,)
    return [
        {name: float(pick(v.curve.values)) if isinstance(v, Table) else v for name, v in parameters.items()}
        for pick in picks
    ]
