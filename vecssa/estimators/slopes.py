"""How a statistic moves with the counts along a typical path, from which adjoint weights are made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.model.expression import COMPARISONS, Call, Expression, call, evaluate, rewrite, subtract, walk


@dataclass(frozen=True)
class TypicalPath:
    """The rate equations at one `point` of a sweep: `rows` by name at the times `mesh`, heedless of any stop.

    `gradient` gives a formula's derivatives over (node, count). Slopes are over (node, count, output time).
    """

    mesh: Floats
    rows: Mapping[str, Floats]
    gradient: Callable[[Expression], Floats]
    point: int

    def along(self, formula: Expression) -> Floats:
        return np.nan_to_num(evaluate(formula, self.rows) + np.zeros(self.mesh.size))

    def _covered(self, times: Floats) -> Floats:
        """The share of each cell that lies before each time."""
        return np.clip((times - self.mesh[:-1, None]) / np.diff(self.mesh)[:, None], 0, 1)

    def at(self, times: Floats) -> Floats:
        """The weights over (node, time) that interpolate at these times."""
        return -np.diff(self._covered(times), axis=0, prepend=1.0, append=0.0)

    def up_to(self, times: Floats) -> Floats:
        """The weights over (node, time) that integrate up to these times."""
        covered, widths = self._covered(times), np.diff(self.mesh)[:, None]
        late = widths * covered**2 / 2
        return np.pad(widths * covered - late, ((0, 1), (0, 0))) + np.pad(late, ((1, 0), (0, 0)))

    def crossing(self, condition: Expression | None) -> tuple[float, Floats | float]:
        """When a condition first holds and that time's slopes (node, count, 1), or else infinity and 0."""

        def passed(node: Expression) -> Expression:
            if not isinstance(node, Call) or node.function != "eq":
                return node
            gap = subtract(*node.arguments)
            return call("lt", call("mul", np.sign(self.along(gap)[0]), gap), 0.5)

        condition = call("add", 0) if condition is None else rewrite(condition, passed)
        node = int((self.along(condition) != 0).argmax())
        for test in (
            p for p in walk(condition) if node and isinstance(p, Call) and p.function in COMPARISONS
        ):
            if np.ptp(self.along(test)[node - 1 : node + 1]):
                gap, (early, late) = subtract(*test.arguments), self.mesh[node - 1 : node + 1]
                before, after = self.along(gap)[node - 1 : node + 1]
                pace = (after - before) / (late - early)
                time = early - before / pace
                return time, self.gradient(gap)[..., None] * self.at(np.array([time]))[:, None] / -pace
        return np.inf, 0.0

    def of_value(self, formula: Expression, times: Floats, until: Expression | None) -> Floats:
        """The slopes of a formula at these times, on a path that stops when `until` holds."""
        stop, delay = self.crossing(until)
        slopes = self.gradient(formula)[..., None] * self.at(np.minimum(times, stop))[:, None]
        if stop < np.inf:
            slopes += (
                np.interp(stop, self.mesh, np.gradient(self.along(formula), self.mesh))
                * delay
                * (times > stop)
            )
        return slopes
