"""Networks for the loops, built from a model without vecssa's kernels, so that tests can compare the two."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import vecssa as vs
from benchmarks.scalar import Step, Unsupported, steps_of
from vecssa.loops.network import ScalarNetwork
from vecssa.model.expression import TIME, Number, Symbol, call, names_in, substitute


class Network(ScalarNetwork):
    """In space, the species and the channels are listed voxel by voxel."""

    def __init__(self, species: Mapping[str, int], steps: Sequence[Step], voxels: int = 1) -> None:
        propensities = [step.propensity for step in steps]
        if TIME.name in names_in(*propensities):
            raise Unsupported("the plain loops have no time-dependent rates")
        super().__init__(species, [step.change for step in steps], propensities)
        self.voxels = voxels

    @classmethod
    def of(cls, model: vs.Model, parameters: Mapping[str, float] | None = None) -> Network:
        if model.rules:
            raise Unsupported("the plain loops have no events")
        return cls(model.species, steps_of(model, parameters))

    @classmethod
    def on_line(
        cls,
        model: vs.Model,
        initial: Mapping[str, Sequence[int]],
        jumps: Mapping[str, tuple[float, float]],
        parameters: Mapping[str, float] | None = None,
    ) -> Network:
        """The model in each of a row of voxels with reflecting ends. `jumps` are rates to the left and right."""
        voxels = len(next(iter(initial.values())))
        local = steps_of(model, parameters, assigned=model.species)
        species, steps = {}, []
        for k in range(voxels):
            here = {name: Symbol(f"{name}@{k}") for name in model.species}
            species |= {f"{name}@{k}": int(initial[name][k]) for name in model.species}
            for step in local:
                change = {f"{name}@{k}": amount for name, amount in step.change.items()}
                steps.append(Step(change, substitute(step.propensity, here)))
            for name, rates in jumps.items():
                for rate, to in zip(rates, (k - 1, k + 1), strict=True):
                    jump = Step({f"{name}@{k}": -1, f"{name}@{to}": 1}, call("mul", rate, here[name]))
                    steps.append(jump if 0 <= to < voxels else Step({}, Number(0.0)))
        return cls(species, steps, voxels)
