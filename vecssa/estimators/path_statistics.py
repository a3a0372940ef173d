"""Statistics of a whole path: its passages and its extremes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vecssa.estimators.record import Record, Want
from vecssa.estimators.slopes import TypicalPath
from vecssa.estimators.statistics import (
    FormulaProbe,
    Probe,
    Statistic,
    View,
    check_formula,
    is_whole,
    unit_of,
)
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import met
from vecssa.kernels.network.ensemble import read_statistic
from vecssa.kernels.network.switches import rounding_of
from vecssa.model.expression import Expression, call, subtract
from vecssa.model.model import Model


@dataclass(frozen=True)
class Passage(Statistic):
    """A statistic that is settled once its condition has held."""

    condition: str
    looks_back: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_formula(self.condition, type(self).__name__)

    def read(self, view: View) -> Expression:
        """The condition, or the flag of a rule that saw it hold between two events of one instant."""
        node, model = view.read_state(self.condition, type(self).__name__), view.own.model
        unbound = read_statistic(model, self.condition, "It") if isinstance(model, Model) else node
        return call("or", node, view.rename(met(unbound))) if unbound in view.own.additions.passages else node


@dataclass(frozen=True)
class FirstPassage(Passage):
    """The time at which a condition first holds, or the output time if it has not held by then.

    The result's `censored` is the share of paths that were cut off so. With ``times=np.inf`` none are. Exact methods
    see every event. If only passages are asked for, a path stops once it has made them.

    Examples
    --------
    >>> import numpy as np, vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=2)])
    >>> round(float(vs.estimate(births, vs.FirstPassage("X >= 10"), np.inf, atol=0.05, seed=1)["estimate"]))
    5
    """

    @property
    def text(self) -> str:
        return f"first passage to {self.condition}"

    def probe(self, view: View, times: Floats) -> Probe:
        return PassageProbe(view, times, self.text, self.read(view))


class PassageProbe(Probe):
    def __init__(self, view: View, times: Floats, text: str, condition: Expression) -> None:
        super().__init__(
            view, times, text, [Want("passage", condition, times), Want("value", view.clock, times)]
        )

    def values(self, record: Record) -> Floats:
        last = record.value(self.view.clock, self.times)
        return np.minimum(record.passage(self.wants[0].formula), last) + self.view.own.network.origin

    def slopes(self, path: TypicalPath) -> Floats | None:
        time, slopes = path.crossing(self.wants[0].formula)
        return np.where(self.times > time, slopes, 0.0) if time < np.inf else None

    def unit(self) -> float:
        return float(self.times[-1])


@dataclass(frozen=True)
class Reached(Passage):
    """1 once a condition has held, and 0 until then. Its mean is the chance that it has held by each time.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.estimate(decay, vs.Reached("X == 0"), 1, atol=0.01, seed=1)["estimate"]), 1)
    0.6
    """

    @property
    def text(self) -> str:
        return f"having reached {self.condition}"

    def probe(self, view: View, times: Floats) -> Probe:
        return ReachedProbe(view, times, self.text, [Want("passage", self.read(view), times)])


class ReachedProbe(Probe):
    whole = True

    def values(self, record: Record) -> Floats:
        return (record.passage(self.wants[0].formula) <= latest(self.times, self.view)).astype(np.float64)


def latest(times: Floats, view: View) -> Floats:
    """Over (time, 1): the last instant that differs from each output time only by rounding."""
    return (times + rounding_of(times, view.own.network.origin))[:, None]


@dataclass(frozen=True)
class Censored(Statistic):
    """1 on a path that has yet to make some of these passages."""

    passages: tuple[FirstPassage, ...]

    def probe(self, view: View, times: Floats) -> Probe:
        return CensoredProbe(
            view, times, "censored", [Want("passage", p.read(view), times) for p in self.passages]
        )


class CensoredProbe(Probe):
    def values(self, record: Record) -> Floats:
        last = np.max([record.passage(want.formula) for want in self.wants], axis=0)
        return (last > latest(self.times, self.view)).astype(np.float64)


@dataclass(frozen=True)
class Stopped(Statistic):
    """1 on a path that has stopped."""

    def probe(self, view: View, times: Floats) -> Probe:
        return FormulaProbe(view, times, "stopped", subtract(1, view.running))


@dataclass(frozen=True)
class Extreme(Statistic):
    formula: str
    looks_back: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_formula(self.formula, type(self).__name__)

    def read(self, view: View) -> Expression:
        return view.read_state(self.formula, type(self).__name__)


@dataclass(frozen=True)
class Maximum(Extreme):
    """The greatest value that a formula has had up to each output time.

    Exact methods see every event, not only the output times. A leap sees the state where it lands.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 10}, [vs.Reaction("X ->", rate=1)])
    >>> vs.simulate(decay, 5, statistics={"peak": vs.Maximum("X")})["peak"].values.tolist()
    [10.0]
    """

    @property
    def text(self) -> str:
        return f"maximum of {self.formula}"

    def probe(self, view: View, times: Floats) -> Probe:
        return PeakProbe(view, times, self.text, self.read(view), 1.0)


@dataclass(frozen=True)
class Minimum(Extreme):
    """The least value that a formula has had up to each output time, seen as for `Maximum`.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 3}, [vs.Reaction("-> X", rate=1)])
    >>> vs.simulate(births, 5, statistics={"low": vs.Minimum("X")})["low"].values.tolist()
    [3.0]
    """

    @property
    def text(self) -> str:
        return f"minimum of {self.formula}"

    def probe(self, view: View, times: Floats) -> Probe:
        return PeakProbe(view, times, self.text, self.read(view), -1.0)


class PeakProbe(Probe):
    """`sign` times the maximum of `sign` times the formula `node`."""

    def __init__(self, view: View, times: Floats, text: str, node: Expression, sign: float) -> None:
        super().__init__(view, times, text, [Want("maximum", call("mul", sign, node), times)])
        self.node, self.sign, self.whole = node, sign, is_whole(node, view.ensemble)

    def values(self, record: Record) -> Floats:
        return self.sign * record.maximum(self.wants[0].formula, self.times)[0] + 0.0

    def slopes(self, path: TypicalPath) -> Floats:
        """Those of the value at the typical path's peak."""
        ends = np.minimum(self.times, path.crossing(self.view.until)[0])
        heights = np.where(path.mesh[:, None] <= ends, path.along(self.wants[0].formula)[:, None], -np.inf)
        is_last = heights.argmax(axis=0) == path.mesh.searchsorted(ends, "right") - 1
        return path.of_value(
            self.node, np.where(is_last, self.times, path.mesh[heights.argmax(axis=0)]), self.view.until
        )

    def unit(self) -> float:
        return unit_of(self.node, self.ensemble)


@dataclass(frozen=True)
class TimeOfMaximum(Extreme):
    """The first time at which a formula had its greatest value up to each output time, seen as for `Maximum`.

    Examples
    --------
    >>> import vecssa as vs
    >>> once = vs.Model({"A": 1, "B": 0}, [vs.Reaction("A -> B", rate=0.5), vs.Reaction("B ->", rate=1)])
    >>> round(float(vs.estimate(once, vs.TimeOfMaximum("B"), 50, atol=0.05, seed=1)["estimate"]))
    2
    """

    @property
    def text(self) -> str:
        return f"time of the maximum of {self.formula}"

    def probe(self, view: View, times: Floats) -> Probe:
        wants = [Want("time of maximum", self.read(view), times)]
        return _PeakTimeProbe(view, times, self.text, wants)


class _PeakTimeProbe(Probe):
    def values(self, record: Record) -> Floats:
        return record.maximum(self.wants[0].formula, self.times)[1] + self.view.own.network.origin

    def unit(self) -> float:
        return float(self.times[-1])
