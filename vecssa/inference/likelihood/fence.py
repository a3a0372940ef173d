"""Which states the master equation need not follow: those too large, and those that cannot lead to the next row."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import product

import numpy as np

from vecssa.inference.experiment import Experiment
from vecssa.inference.likelihood.measurement import Measurement
from vecssa.kernels.arrays import Floats, Mask
from vecssa.model.calculus import derivative
from vecssa.model.expression import TIME, Call, Expression, Number, evaluate, names_in, walk
from vecssa.model.history import BEFORE

_MOST_COLUMNS = 5


@dataclass(frozen=True)
class OneWay:
    """Sums and differences (combination, column) of columns that are seen exactly, which no reaction lowers."""

    formulas: list[Expression]
    values: Floats  # over (column, row)
    combinations: Floats

    @classmethod
    def find(cls, experiment: Experiment, measurement: Measurement) -> OneWay | None:
        network, formulas, changes = experiment.ensemble.network, dict[str, Expression](), list[Floats]()
        if network.kinetics.rules or "burst" in network.features:
            return None
        for column, (draw, (formula, *_)) in measurement.laws.items():
            counts = sorted(names_in(formula) & network.changing)
            slopes = [derivative(formula, name) for name in counts]
            is_linear = all(isinstance(slope, Number) for slope in slopes) and _is_arithmetic(formula)
            if not draw and counts and is_linear and len(changes) < _MOST_COLUMNS:
                table = network.stoichiometry.table([network.row_of[name] for name in counts])
                formulas[column] = formula
                changes.append([evaluate(slope, {}) for slope in slopes] @ table)
        if not changes:
            return None
        signs = np.array(list(product((0, 1, -1), repeat=len(changes))), np.float64)
        effects = signs @ np.array(changes)
        values = np.array([experiment.data.values[column] for column in formulas])
        return cls(list(formulas.values()), values, signs[(effects >= 0).all(axis=1) & effects.any(axis=1)])


def _is_arithmetic(formula: Expression) -> bool:
    """Whether it has no jumps that its slopes would miss, and does not read the clock."""
    calls = {part.function for part in walk(formula) if isinstance(part, Call)}
    return calls <= {"add", "mul", "neg", "div"} and not names_in(formula) & {TIME.name, BEFORE + TIME.name}


@dataclass
class Fence:
    """Keeps the states that are under the ceiling, and from which the data's `row` can still be reached."""

    one_way: OneWay | None
    count_rows: int
    ceiling: float
    names: list[str] = field(default_factory=list)  # of the chain's rows
    row: int | None = None

    def overflows(self, states: Floats) -> Mask:
        return states[: self.count_rows].max(axis=0, initial=0) > self.ceiling

    def reaches(self, states: Floats) -> Mask | bool:
        if self.row is None or self.one_way is None:
            return True
        known, seen = dict(zip(self.names, states, strict=True)), self.one_way.values[:, self.row]
        values = [np.broadcast_to(evaluate(each, known), states.shape[1]) for each in self.one_way.formulas]
        usable = self.one_way.combinations[~self.one_way.combinations[:, np.isnan(seen)].any(axis=1)]
        return (usable @ (values - np.nan_to_num(seen)[:, None]) <= 1e-9 * np.nansum(np.abs(seen))).all(
            axis=0
        )

    def __call__(self, states: Floats) -> Mask:
        return self.reaches(states) & ~self.overflows(states)
