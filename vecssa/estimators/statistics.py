"""What can be estimated. A statistic is what the user writes; a probe is that bound to one call."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecssa.errors import ModelError, shorten, suggest
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Integrals, Observer
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import TIME, Call, Expression, Number, evaluate, names_in, walk
from vecssa.model.syntax import parse


class Probe(ABC):
    """Turns what was seen of a block into samples over (time, lane)."""

    formula: Expression | None = None  # given where control variates can follow the statistic
    averaged = False  # whether the statistic is the formula's time average, and not its value
    fewest_paths = 1  # in a block

    def __init__(self, ensemble: Ensemble, times: Floats, text: str) -> None:
        self.ensemble, self.times, self.text = ensemble, times, text
        self.rows: Sequence[int] = ()  # of the state, wanted at the output times

    def observer(self, width: int) -> Observer | None:
        """An observer of its own, if it needs more than the state at the output times."""
        return None

    @abstractmethod
    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats: ...

    def formulas(self) -> tuple[Expression, ...]:
        """All that it works out from a path."""
        return () if self.formula is None else (self.formula,)

    def unit(self) -> float:
        """How far the statistic might move in an event too rare to have been seen."""
        return 1.0

    def is_constant(self) -> bool:
        """Whether no reaction or event can change it."""
        return False

    def work(self, steps: float) -> float:
        """The counted work that its observer adds to a block of that many steps."""
        return 0.0


class Statistic(ABC):
    @abstractmethod
    def probe(self, ensemble: Ensemble, times: Floats) -> Probe: ...


class FormulaProbe(Probe):
    formula: Expression

    def __init__(self, ensemble: Ensemble, times: Floats, text: str, formula: object) -> None:
        super().__init__(ensemble, times, text)
        self.formula = formula if isinstance(formula, Expression) else ensemble.read(formula, "The statistic")
        self.rows = sorted(ensemble.network.row_of[name] for name in names_in(self.formula) - {TIME.name})

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        return np.broadcast_to(evaluate_large(self.formula, state), (self.times.size, width))

    def unit(self) -> float:
        network = self.ensemble.network
        names = names_in(self.formula)
        low, high = bounds(
            self.formula, {name: network.kinetics.ranges.get(name, (0, np.inf)) for name in names}
        )
        if np.isfinite(high - low):
            return float(high - low)
        start = {TIME.name: network.end, **dict(zip(network.names, self.ensemble.base, strict=True))}
        moved = start | {name: start[name] + 1 for name in names & set(network.species)}
        step = abs(evaluate(self.formula, moved) - evaluate(self.formula, start))
        return float(step) if 0 < step < np.inf else 1.0

    def is_constant(self) -> bool:
        network = self.ensemble.network
        names = names_in(self.formula)
        plain_names = {name.partition("[")[0] for name in names}  # an event assigns in every voxel
        if any(target in plain_names for rule in network.kinetics.rules for target, _ in rule.assignments):
            return False
        changing = sorted(names & network.changing)
        if not changing:
            return True
        if len(changing) > 200 or any(
            isinstance(part, Call) and part.function not in ("add", "neg", "mul")
            for part in walk(self.formula)
        ):
            return False
        slopes = [derivative(self.formula, name) for name in changing]
        weights = [slope.value for slope in slopes if isinstance(slope, Number)]
        table = network.stoichiometry.table([network.row_of[name] for name in changing])
        return len(weights) == len(slopes) and not (np.array(weights) @ table).any()


@dataclass(frozen=True)
class TimeAverage(Statistic):
    """The average of a formula along a path, from time 0 to each output time.

    Exact methods integrate it exactly, and leaps by the trapezium rule.
    """

    formula: str

    def __post_init__(self) -> None:
        parse(self.formula, "The formula of TimeAverage")

    def probe(self, ensemble: Ensemble, times: Floats) -> Probe:
        return _AverageProbe(ensemble, times, f"time average of {self.formula}", self.formula)


class _AverageProbe(FormulaProbe):
    averaged = True

    def __init__(self, ensemble: Ensemble, times: Floats, text: str, formula: object) -> None:
        super().__init__(ensemble, times, text, formula)
        if TIME.name in names_in(self.formula):
            raise ModelError(f"The {text} uses time. TimeAverage takes a formula of the state alone.")
        self._program = Program([self.formula], ensemble.network.row_of)

    def observer(self, width: int) -> Observer:
        return Integrals(self._program, self.times, width)

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        times = self.times[:, None]
        averages = observer.values[0] / np.where(times > 0, times, 1.0)
        return np.where(times > 0, averages, super().values(state, observer, width))

    def work(self, steps: float) -> float:
        return steps * (1.5 + 1.5 * len(self.rows) + 0.3 * len(self._program))


@dataclass(frozen=True)
class InVoxel(Statistic):
    """One voxel's value of a formula or time average, which has been read as `local`."""

    given: object
    local: Expression
    voxel: int

    def probe(self, ensemble: Ensemble, times: Floats) -> Probe:
        formula = ensemble.network.bind(ensemble.over_voxels.in_voxel(self.local, self.voxel))
        if isinstance(self.given, TimeAverage):
            return _AverageProbe(ensemble, times, f"time average of {self.given.formula}", formula)
        return FormulaProbe(ensemble, times, str(self.given), formula)


class _Readings(dict[str, Any]):
    """What a callable statistic is given."""

    def __missing__(self, name: str) -> Any:
        raise ModelError(
            f"The statistic asks for {shorten(name)}, no species or observable. {suggest(name, self)}"
        )


class _CallableProbe(Probe):
    def __init__(self, ensemble: Ensemble, times: Floats, function: Callable[..., Any]) -> None:
        super().__init__(ensemble, times, getattr(function, "__name__", "function"))
        self._function = function
        model = ensemble.model
        self._outputs = {name: ensemble.output(name) for name in (*model.species, *model.observables)}
        self._names = sorted(names_in(*self._outputs.values()) - {TIME.name})
        self.rows = ensemble.network.rows_of(self._names)

    def formulas(self) -> tuple[Expression, ...]:
        return tuple(self._outputs.values())

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        shape = self.times.size, width
        network, space = self.ensemble.network, tuple(self.ensemble.space.values())
        rows = np.stack([state[network.names[row]] for row in self.rows])
        known = {**network.readings(self._names, rows), TIME.name: state[TIME.name]}
        readings = _Readings()
        for name, formula in self._outputs.items():
            by_voxel = np.broadcast_to(evaluate_large(formula, known), (math.prod(space), *shape))
            readings[name] = np.moveaxis(by_voxel, 0, -1).reshape(-1, *space).copy()
        result = self._function(readings)
        try:
            return np.asarray(result, np.float64).reshape(shape)
        except (TypeError, ValueError):
            raise ModelError(
                f"The statistic {self.text} must give one number for each entry of the arrays that it is given "
                f"({shape[0] * width}), but gave {shorten(result, 40)}. Work element by element, and do not average."
            ) from None


def probe_of(statistic: object, ensemble: Ensemble, times: Floats) -> Probe:
    if isinstance(statistic, Statistic):
        return statistic.probe(ensemble, times)
    if isinstance(statistic, str):
        return FormulaProbe(ensemble, times, statistic, statistic)
    if callable(statistic):
        return _CallableProbe(ensemble, times, statistic)
    raise ModelError(
        "A statistic is a formula such as 'X > 300', a function of the state, vs.TimeAverage(...), or a dict "
        f"of these, not {shorten(statistic)}."
    )
