"""What can be estimated. A statistic is what the user writes; a probe is that bound to one call."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, finite_number, shorten
from vecssa.estimators.record import Record, Want, rows_read
from vecssa.estimators.slopes import TypicalPath
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import STOPPED
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import FOR_EVER, RUNNING
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import (
    LOGICAL,
    ONE,
    TIME,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    evaluate,
    names_in,
    substitute,
    subtract,
    walk,
)
from vecssa.model.history import BEFORE, looks_back, now_and_before
from vecssa.model.syntax import parse

_KEEP_WHOLE = {"add", "mul", "neg", "min", "max", "abs", "where", "mod"}


@dataclass(frozen=True)
class View:
    """Where a statistic finds its names in the state of `ensemble`: all of it, one `voxel`, or one side of a pair.

    A side is written in terms of its `own` ensemble, whose rows have been `renamed`.
    """

    ensemble: Ensemble
    own: Ensemble
    renamed: Mapping[str, Expression] = field(default_factory=dict)
    voxel: int | None = None

    def rename(self, node: Expression) -> Expression:
        return now_and_before(lambda part: substitute(part, self.renamed), node) if self.renamed else node

    def read(self, formula: object, what: str = "The statistic") -> Expression:
        node = self.rename(self.own.read(formula, what, self.voxel))
        if not self.ensemble.network.endless:
            return node
        return now_and_before(lambda part: substitute(part, {TIME.name: self.clock}), node)

    def read_state(self, formula: object, who: str) -> Expression:
        """A formula that is followed along the path, and so may read nothing but the state."""
        node = self.rename(self.own.read(formula, f"The formula of {who}", self.voxel))
        if TIME.name in names_in(node) or looks_back(node):
            used = "increment" if looks_back(node) else "time"
            raise ModelError(f"{shorten(formula)} uses {used}. {who} takes a formula of the state alone.")
        return node

    @property
    def running(self) -> Expression:
        return self.rename(RUNNING) if self.own.additions.stops else ONE

    @property
    def until(self) -> Expression | None:
        condition = self.own.until
        return None if condition is None else self.rename(condition)

    @property
    def clock(self) -> Expression:
        """The time since the start. Read at infinity, it is when the path stopped, if it did."""
        if not self.ensemble.network.endless:
            return TIME
        stopped = subtract(self.rename(STOPPED), self.own.network.origin)
        return call("where", call("lt", TIME, FOR_EVER), TIME, call("where", self.running, np.inf, stopped))


class Probe(ABC):
    """Turns what was seen of a block into samples over (time, lane). `times` count from the start."""

    formula: Expression | None = None  # given where control variates can follow the statistic
    averaged = False  # whether the statistic is the formula's time average, and not its value
    fewest_paths = 1  # in a block
    whole = False  # whether the formulas show that it is a whole number, given whole counts

    def __init__(self, view: View, times: Floats, text: str, wants: Sequence[Want] = ()) -> None:
        self.view, self.times, self.text, self.wants = view, times, text, wants

    @property
    def ensemble(self) -> Ensemble:
        return self.view.ensemble

    @cached_property
    def rows(self) -> Sequence[int]:
        """Those of the state that it reads."""
        return sorted({row for want in self.wants for row in rows_read(self.ensemble.network, want.formula)})

    @abstractmethod
    def values(self, record: Record) -> Floats: ...

    def formulas(self) -> tuple[Expression, ...]:
        """All that it works out from a path."""
        return tuple(want.formula for want in self.wants)

    def slopes(self, path: TypicalPath) -> Floats | None:
        """Its derivatives in the counts along a typical path, if it has any to speak of."""
        return None

    def unit(self) -> float:
        """How far the statistic might move in an event too rare to have been seen."""
        return 1.0

    def is_constant(self) -> bool:
        """Whether no reaction or event can change it."""
        return all(_is_conserved(want.formula, self.ensemble) for want in self.wants)


class Statistic(ABC):
    """A frozen dataclass. Its fields that are text are formulas, and those that are statistics are its parts."""

    of_one_path: ClassVar[bool] = True  # and not a property of their law, as a variance is
    looks_back: ClassVar[bool] = False  # whether it depends on all of a path, so that it has no long-run law

    @abstractmethod
    def probe(self, view: View, times: Floats) -> Probe: ...

    @property
    def text(self) -> str:
        return repr(self)

    def parts(self) -> Sequence[object]:
        values: list[object] = (
            [getattr(self, each.name) for each in fields(self)] if is_dataclass(self) else []
        )
        return [value for value in values if isinstance(value, str | Statistic) or callable(value)]


StatisticLike: TypeAlias = str | Statistic | Callable[[Mapping[str, Floats]], ArrayLike]


def text_of(statistic: object) -> str:
    """What labels a statistic in a result."""
    return (
        statistic.text
        if isinstance(statistic, Statistic)
        else statistic
        if isinstance(statistic, str)
        else getattr(statistic, "__name__", "function")
    )


def parts_of_statistic(statistic: object) -> Iterator[Any]:
    """The statistic, and every formula, function and statistic within it."""
    yield statistic
    for part in statistic.parts() if isinstance(statistic, Statistic) else ():
        yield from parts_of_statistic(part)


def check_formula(formula: object, who: str) -> None:
    parse(formula, f"The formula of {who}", statistic=True)


class FormulaProbe(Probe):
    def __init__(self, view: View, times: Floats, text: str, node: Expression) -> None:
        super().__init__(view, times, text, [Want("value", node, times)])
        self.node, self.formula = node, None if looks_back(node) else node
        self.whole = not self.averaged and is_whole(node, view.ensemble)

    def values(self, record: Record) -> Floats:
        return record.value(self.node, self.times)

    def slopes(self, path: TypicalPath) -> Floats:
        past = {
            name: Symbol(name.removeprefix(BEFORE)) for name in names_in(self.node) if name.startswith(BEFORE)
        }
        if not past:
            return path.of_value(self.node, self.times, self.view.until)
        # An increment is taken to be linear, so that its two ends count apart.
        now = substitute(self.node, dict.fromkeys(past, 0.0))
        before = substitute(self.node, dict.fromkeys(names_in(self.node), 0.0) | past)
        earlier = path.of_value(before, np.append(0.0, self.times[:-1]), self.view.until)
        return path.of_value(now, self.times, self.view.until) + earlier

    def unit(self) -> float:
        return unit_of(self.node, self.ensemble)


def is_whole(formula: Expression, ensemble: Ensemble) -> bool:
    if isinstance(formula, Call):
        keeps_whole = formula.function in _KEEP_WHOLE and all(
            is_whole(a, ensemble) for a in formula.arguments
        )
        return keeps_whole or formula.function in (*LOGICAL, "floor", "ceil", "sign")
    if isinstance(formula, Number):
        return formula.value.is_integer()
    network = ensemble.network
    return network.row_of.get(formula.name.removeprefix(BEFORE), network.counted) < network.counted


def unit_of(formula: Expression, ensemble: Ensemble) -> float:
    """The width of a formula's range if that is finite, and otherwise what one more of each molecule adds."""
    network, names = ensemble.network, names_in(formula)
    low, high = bounds(formula, {name: network.kinetics.ranges.get(name, (0, np.inf)) for name in names})
    if np.isfinite(high - low):
        return float(high - low)
    start = {name: ensemble.first_values.get(name.removeprefix(BEFORE), 0.0) for name in names}
    start |= {TIME.name: min(network.end, FOR_EVER)}
    counts = [name for name in names if network.row_of.get(name, network.counted) < network.counted]
    with np.errstate(all="ignore"):
        step = abs(evaluate(formula, start | {n: start[n] + 1 for n in counts}) - evaluate(formula, start))
    return float(step) if 0 < step < np.inf else 1.0


def _is_conserved(formula: Expression, ensemble: Ensemble) -> bool:
    network, names = ensemble.network, names_in(formula)
    plain_names = {name.partition("[")[0] for name in names}  # an event assigns in every voxel
    if any(target in plain_names for rule in network.kinetics.rules for target, _ in rule.assignments):
        return False
    if not names.isdisjoint(network.kinetics.flow_laws):
        return False
    changing = sorted(name for name in names if name in network.changing)
    if not changing:
        return True
    is_linear = all(not isinstance(p, Call) or p.function in ("add", "neg", "mul") for p in walk(formula))
    if not 1 < len(changing) <= 200 or not is_linear:
        return False
    slopes = [derivative(formula, name) for name in changing]
    weights = [slope.value for slope in slopes if isinstance(slope, Number)]
    table = network.stoichiometry.matrix[[network.row_of[name] for name in changing]]
    return len(weights) == len(slopes) and not (table.T @ np.array(weights)).any()


@dataclass(frozen=True)
class TimeAverage(Statistic):
    """The average of a formula along a path, up to each output time.

    Exact methods integrate it exactly, and leaps by the trapezium rule. At ``times=np.inf`` with `until`, it is the
    average until the path stops.

    Parameters
    ----------
    formula : str
    start : float, optional
        When the average begins. The default is when the path does.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=10)])
    >>> round(float(vs.estimate(births, vs.TimeAverage("X", start=2), 4, atol=0.1, seed=1)["estimate"]))
    30
    """

    formula: str
    start: float | None = None

    def __post_init__(self) -> None:
        check_formula(self.formula, "TimeAverage")
        if self.start is not None:
            object.__setattr__(self, "start", finite_number(self.start, "The start of TimeAverage"))

    @property
    def text(self) -> str:
        return f"time average of {self.formula}" + ("" if self.start is None else f" from {self.start:g}")

    def probe(self, view: View, times: Floats) -> Probe:
        origin = view.own.network.origin
        since = 0.0 if self.start is None else self.start - origin
        if not 0 <= since <= times[0]:
            raise ModelError(
                f"The start of TimeAverage, {self.start:g}, must lie between the start of the paths, {origin:g}, and "
                "the first output time. Change it, or leave out the earlier times."
            )
        return AverageProbe(view, times, self.text, view.read_state(self.formula, "TimeAverage"), since)


class AverageProbe(FormulaProbe):
    averaged = True

    def __init__(self, view: View, times: Floats, text: str, node: Expression, since: float) -> None:
        super().__init__(view, times, text, node)
        self.since, self.formula = since, None if since else node
        self._grid = np.append(since, times) if since else times
        self._while_running = call("mul", node, view.running) if times[-1] == FOR_EVER else node
        integrals = [Want("integral", each, self._grid) for each in (node, self._while_running)]
        self.wants = [*self.wants, *integrals[int(times[0] == FOR_EVER) :], Want("value", view.clock, times)]

    def values(self, record: Record) -> Floats:
        def gathered(integrand: Expression) -> Floats:
            integral = record.integral(integrand, self._grid)
            return integral[1:] - integral[0] if self.since else integral

        totals = gathered(self._while_running)
        if self.times[0] < FOR_EVER <= self.times[-1]:
            totals = np.vstack([gathered(self.node)[:-1], totals[-1]])
        lengths = record.value(self.view.clock, self.times) - self.since
        spans = (lengths > 0) & (lengths < np.inf)
        return np.where(spans, totals / np.where(spans, lengths, 1.0), super().values(record))

    def slopes(self, path: TypicalPath) -> Floats:
        ends = np.minimum(self.times, path.mesh[-1])
        shares = (path.up_to(ends) - path.up_to(np.array([self.since]))) / np.maximum(
            ends - self.since, 1e-300
        )
        return path.gradient(self.node)[..., None] * shares[:, None]
