"""The well-mixed case studies with their checked values, and networks of any size."""

from __future__ import annotations

from dataclasses import dataclass

import vecssa as vs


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
