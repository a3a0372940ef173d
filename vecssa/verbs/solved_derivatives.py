"""`sensitivity` by the master equation: differences of solved answers, which have no noise to outweigh the step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.between_paths import Quantile
from vecssa.estimators.solved.quantities import Unsolvable
from vecssa.estimators.solved.reading import Fineness
from vecssa.estimators.solved.refining import Answers, allowed_error
from vecssa.estimators.solved.request import Request
from vecssa.kernels.arrays import Floats
from vecssa.methods.master_equation import MasterEquation
from vecssa.results.solved import solved_dataset, with_sides
from vecssa.verbs.questions import Asked
from vecssa.verbs.solved_estimates import SolvedMeans, notes_of, spread
from vecssa.verbs.solver import Solver, alone

_FIRST_STEP = 0.01  # of the value, or from a value of 0
_MOST_HALVINGS = 8


@dataclass(frozen=True)
class Direction:
    """`ask` gives the question with `name` at other values, and `step` is that of a difference that was asked for.

    Its sides are `step` / 2 from the `value`, unless it is `forward` or the lower would be negative.
    """

    name: str
    value: xr.DataArray
    ask: Callable[[xr.DataArray], Asked]
    step: float | None = None
    forward: bool = False

    @cached_property
    def _over_paths(self) -> list[str]:
        return ["path"] if "path" in self.value.dims else []

    @cached_property
    def first_step(self) -> xr.DataArray:
        size = abs(self.value).mean(self._over_paths)
        return xr.full_like(size, self.step, float) if self.step else _FIRST_STEP * size.where(size > 0, 1.0)

    @cached_property
    def one_sided(self) -> xr.DataArray:
        return ((self.value >= 0) & (self.value < self.first_step / 2)).any(self._over_paths) | self.forward


class DerivativeSolver(Solver):
    """A derivative is extrapolated from ever shorter steps (Richardson), and its last change counts as an error."""

    first_tolerance = 1e-9

    def __init__(
        self,
        asked: Asked,
        directions: Sequence[Direction],
        accuracy: Accuracy,
        method: MasterEquation | None,
        competes: bool,
        relative: bool,
        long_name: str,
    ) -> None:
        super().__init__(asked, accuracy, method, competes)
        self._directions, self._relative, self._long_name = directions, relative, long_name
        rows, cells, _ = asked.layout()
        self._sizes, self._sides = rows | cells, dict[tuple[str, int], list[SolvedMeans]]()

    @cached_property
    def _centre(self) -> SolvedMeans:
        if any(isinstance(part, Quantile) for part in self.asked.parts) and not all(
            d.step for d in self._directions
        ):
            raise Unsolvable("the derivative of a quantile, which may move in jumps, without a step")
        return SolvedMeans(alone(self.asked, noted=True))

    @property
    def requests(self) -> list[Request]:
        return [self._centre.request] * (1 + sum(2 if each.step else 4 for each in self._directions))

    def _spread(self, array: xr.DataArray) -> Floats:
        return np.array(array.variable.set_dims(self._sizes).values)

    def _solved(self, means: SolvedMeans, fineness: Fineness) -> tuple[Floats, Floats, xr.Dataset]:
        found, is_bounded = means.solve(self.effort, fineness)
        self._is_bounded &= is_bounded
        return spread(found, "value", self._sizes), spread(found, "errors", self._sizes), found

    def _quotient(self, direction: Direction, halvings: int, fineness: Fineness) -> tuple[Floats, Floats]:
        step = direction.first_step / 2**halvings
        if (key := (direction.name, halvings)) not in self._sides:
            low = direction.value - (step / 2).where(~direction.one_sided, 0.0)
            self._sides[key] = [
                SolvedMeans(alone(direction.ask(each), noted=False)) for each in (low, low + step)
            ]
        (below, one, _), (above, other, _) = (self._solved(each, fineness) for each in self._sides[key])
        return (above - below) / self._spread(step), (one + other) / self._spread(step)

    def _derivative(
        self, direction: Direction, scale: Floats, fineness: Fineness
    ) -> tuple[Floats, Floats, Floats]:
        """Times `scale`, with its errors and the step that it came to."""
        row = [self._quotient(direction, 0, fineness)]
        best, change, halvings = row[0], np.zeros(scale.shape), 0
        ratio = np.where(self._spread(direction.one_sided), 2.0, 4.0)
        for halvings in range(1, 1 if direction.step else _MOST_HALVINGS + 1):
            earlier, row = row, [self._quotient(direction, halvings, fineness)]
            for order, (value, errors) in enumerate(earlier[:3], 1):
                weight, (own, own_errors) = 1 / (ratio**order - 1), row[-1]
                row.append((own + weight * (own - value), own_errors + weight * (own_errors + errors)))
            best, change = row[-1], np.abs(row[-1][0] - earlier[-1][0])
            allowed = np.maximum(
                allowed_error(best[0] * scale, self.goal) / 2, np.abs(scale) * best[1].sum(axis=0)
            )
            if not (np.abs(scale) * change > allowed).any():
                break
        errors = best[1] + np.array([0 * change, change])
        return scale * best[0], np.abs(scale) * errors, self._spread(direction.first_step) / 2**halvings

    def answers(self, fineness: Fineness) -> Answers:
        self._is_bounded, found = True, []
        mean, mean_errors, centre = self._solved(self._centre, fineness)
        with np.errstate(all="ignore"):
            for each in self._directions:
                size = self._spread(each.value) if self._relative and not each.forward else 1.0
                scale = size / np.where(mean == 0, np.nan, mean) if self._relative else np.ones(mean.shape)
                value, errors, step = self._derivative(each, scale, fineness)
                found.append(
                    (value, errors + (np.abs(value / mean) * mean_errors if self._relative else 0), step)
                )
        values, errors, steps = map(np.array, zip(*found, strict=True))
        return Answers(
            values, np.nan_to_num(errors.swapaxes(0, 1), posinf=np.inf), self._is_bounded, (steps, centre)
        )

    def dataset(self, answers: Answers) -> xr.Dataset:
        (steps, centre), dims, directions = answers.details, ("parameter", *self._sizes), self._directions
        value, width = (xr.Variable(dims, each) for each in (answers.values, answers.half_width))
        result = solved_dataset(value, width, self._long_name, self.method, {})

        def by_output(values: Floats, text: str) -> xr.Variable:
            flat = values.reshape(len(values), -1)
            own = xr.Variable(dims[:1], flat[:, 0], {"long_name": text})
            return own if (flat == flat[:, :1]).all() else xr.Variable(dims, values, own.attrs)

        sided = np.array([self._spread(each.one_sided) for each in directions])
        result = with_sides(result).drop_vars("step", errors="ignore")
        result["step"] = by_output(steps, "distance between the two values")
        result["one_sided"] = by_output(sided, "whether the difference is one-sided")
        if not all(each.step for each in directions):
            result["bias"] = dims, np.zeros(value.shape), {"long_name": "estimated bias of the step"}
        if not self._relative and not all(each.value.ndim for each in directions):
            values = [np.nan if each.value.ndim else float(each.value) for each in directions]
            result["parameter_value"] = "parameter", values, {"long_name": "value of the parameter"}
        names = [each.name for each in directions]
        labels = {"parameter": names, "coupling": "none", **self.asked.layout()[2]}
        return (
            result.assign(notes_of(centre))
            .assign_coords(labels)
            .assign_attrs(wrt=", ".join(names), coupling="none")
        )
