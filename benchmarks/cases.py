"""The well-mixed case studies with their checked values, and networks of any size."""

from __future__ import annotations

from dataclasses import dataclass

import vecssa as vs
from vecssa.model.expression import Symbol, substitute
from vecssa.model.reaction import write_equation
from vecssa.model.syntax import write


@dataclass(frozen=True)
class Case:
    """The mean of `statistic` at `end` is `value`, to within `standard_error` (0 if it was solved for).

    `variance` and `events` belong to one exact path.
    """

    model: vs.Model
    end: float
    statistic: str
    value: float
    standard_error: float
    variance: float
    events: float


# Exact values are from the master equation or closed moment equations. The others are from the direct method
# with mean-zero control variates: 20,000 paths for MAPK, 3,000 for dimerisation, 50,000 for Lotka-Volterra.
CASES = {
    "logistic": Case(vs.examples.logistic(), 3.0, "A", 1000.0, 0.0, 1000.0, 53_040),
    "gene_network": Case(vs.examples.gene_network(), 1.0, "D", 3714.141, 0.0, 1.229e6, 17_446),
    "mapk": Case(vs.examples.mapk(), 250.0, "K_PP", 2682.93, 0.10, 13_400, 10_114),
    "dimerisation": Case(vs.examples.dimerisation(), 30.0, "S3", 20591.55, 0.04, 9530, 612_367),
    "growth": Case(vs.examples.growth(), 100.0, "S3", 1535.73, 0.0, 3.98e5, 616_500),
    "lotka_volterra": Case(vs.examples.lotka_volterra(), 3.0, "A", 783.31, 0.32, 50_600, 89_331),
    "schloegl": Case(vs.examples.schloegl(), 4.0, "X", 309.8847, 0.0, 46_660, 13_506),
    "michaelis_menten": Case(vs.examples.michaelis_menten(), 50.0, "P", 284.0497, 0.0, 18.602, 584.0),
}
LOGISTIC_TIME_AVERAGE = 899.84118  # of A up to time 3; one path's variance is 84.768


def ring(reactions: int, count: int = 100) -> vs.Model:
    """A sparse network of an even number of reactions, near equilibrium, firing about once per unit time each.

    Each species is made at a constant rate, and is lost by meeting the next one round a ring.
    """
    names = [f"X{index}" for index in range(reactions // 2)]
    steps = []
    for name, following in zip(names, names[1:] + names[:1], strict=True):
        steps.append(vs.Reaction(f"-> {name}", rate="inflow"))
        steps.append(vs.Reaction(f"{name} + {following} -> {following}", rate=1 / count**2))
    return vs.Model(dict.fromkeys(names, count), steps, {"inflow": 1}, name=f"ring of {len(steps)}")


def flattened(model: vs.SpatialModel) -> vs.Model:
    """A model on a line as the well-mixed network that a peer needs, with a species for each voxel."""
    voxels, reactions = model.grid.size, []
    for voxel in range(voxels):
        here = {name: Symbol(f"{name}_{voxel}") for name in model.species}
        for channel in model.model.channels:
            sides = (
                tuple((here[name].name, n) for name, n in side)
                for side in (channel.reactants, channel.products)
            )
            reactions.append(
                vs.Reaction(write_equation(*sides), propensity=write(substitute(channel.propensity, here)))
            )
        for jump in model.jumps:
            if 0 <= voxel + jump.direction < voxels:
                equation = f"{jump.species}_{voxel} -> {jump.species}_{voxel + jump.direction}"
                reactions.append(vs.Reaction(equation, rate=write(jump.rate)))
    counts = {f"{name}_{k}": int(values[k]) for name, values in model.species.items() for k in range(voxels)}
    return vs.Model(counts, reactions, model.parameters)


@dataclass(frozen=True)
class SpatialCase:
    """The centred difference of `statistic` in `wrt` over `step` is `value`, to within `standard_error`.

    `variance` belongs to one path. `printed` has the thesis's variances of the difference, by coupling.
    """

    model: vs.SpatialModel
    end: float
    statistic: str
    wrt: str
    step: float
    value: float
    standard_error: float
    variance: float
    half_width: float  # that the thesis aims at
    printed: dict[str, float]


SPATIAL_CASES = {
    "3, Fisher–KPP": SpatialCase(
        vs.examples.fisher_kpp(),
        25,
        "sum(A)",
        "d",
        0.01,
        6274,
        47,
        15_900,
        250,
        {"SplitPropensity": 8479, "CommonProcess": 1869, "MultiChoice": 469},
    ),
    "8, diffusion": SpatialCase(
        vs.examples.diffusion(),
        50,
        "sum(S2)",
        "d",
        0.1,
        -877.74,
        0,
        4270.5,
        10,
        {"SplitPropensity": 606, "CommonProcess": 210},
    ),
    "9, biased diffusion": SpatialCase(
        vs.examples.biased_diffusion(),
        50,
        "sum(S2)",
        "dl",
        0.5,
        4566.18,
        0,
        30_429,
        10,
        {"SplitPropensity": 13_269, "CommonProcess": 6738, "GroupedSampling": 4206},
    ),
}
