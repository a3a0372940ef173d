"""A small call for every kind of result."""

from functools import cache, partial

import numpy as np
from scipy import stats

import vecssa as vs

R = vs.Reaction
MODEL = vs.Model(
    {"A": 30, "B": 0},
    [R("-> A", rate="k"), R("A -> B", rate="c")],
    {"k": 10, "c": 0.5},
    name="$chain$ <b>",
    units={"time": "s", "A": "molecules"},
)
LINE = vs.SpatialModel(MODEL, vs.Grid(12), {"A": 2}, {"A": 200 * (np.arange(12) == 0)})
SHEET = vs.SpatialModel(MODEL, vs.Grid((4, 3)), {"A": 1}, {"A": 100 * np.eye(4, 3)})
TIMES, LADDER = np.linspace(0, 2, 11), vs.Multilevel.geometric(0.5, 2, 1)
DATA, PRIORS = {"time": [1, 2], "A": [26, 24], "B": [14, 26]}, {"k": stats.uniform(0, 30), "c": stats.expon()}
PEAK, FANO = {"peak": vs.Maximum("A")}, vs.Derived("v / m", v=vs.Variance("B"), m="B")

CALLS = {
    "paths": partial(vs.simulate, MODEL, TIMES, paths=50),
    "one time": partial(vs.simulate, MODEL, 1, paths=200, method=vs.RLeap(3)),
    "sweep": partial(vs.simulate, MODEL, TIMES, paths=30, parameters={"k": [1, 10, 30]}),
    "events": partial(vs.simulate, MODEL, 1, paths=3, every_event=True),
    "pairs": partial(vs.couple, MODEL, TIMES, paths=5, coarse=vs.TauLeap(0.5)),
    "ladder": partial(vs.couple, MODEL, TIMES, paths=5, method=LADDER, statistics=PEAK),
    "line": partial(vs.simulate, LINE, TIMES, paths=10),
    "sheet": partial(vs.simulate, SHEET, [0.1, 0.3], paths=10),
    "estimate": partial(vs.estimate, MODEL, "A", 1, atol=0.3, method=LADDER),
    "estimates": partial(vs.estimate, MODEL, {"a": "A", "spread": vs.Variance("B")}, TIMES, paths=200),
    "swept estimate": partial(vs.estimate, MODEL, "B", 1, paths=100, parameters={"c": [0.1, 0.5, 1, 2]}),
    "profile": partial(vs.estimate, LINE, "A", 1, paths=50),
    "derivative": partial(vs.sensitivity, MODEL, "B", TIMES, wrt="c", paths=200),
    "derivatives": partial(vs.sensitivity, MODEL, "A", 1, wrt=["k", "c"], atol=1),
    "distribution": partial(vs.distribution, MODEL, "B", 1, atol=0.03, method=LADDER, moments=3),
    "distributions": partial(vs.distribution, MODEL, "B", TIMES, paths=500),
    "stopped": partial(vs.simulate, MODEL, [0.5, 1, np.inf], until="B >= 30", statistics=PEAK, paths=30),
    "stopping": partial(vs.simulate, MODEL, np.inf, until="B >= 30", given="A > 20", paths=30),
    "conditional": partial(
        vs.estimate, MODEL, [vs.FirstPassage("B >= 12"), FANO], 1, given="A > 22", rtol=0.2
    ),
    "scenario": partial(
        vs.estimate, MODEL, "A", [1, 2, np.inf], until="B >= 40", baseline={"k": 5}, paths=100
    ),
    "long run": partial(vs.estimate, MODEL, vs.Quantile("A", 0.9), np.inf, paths=50),
    "conditional derivatives": partial(
        vs.sensitivity, MODEL, "A", 1, wrt=["k", "c"], given="B > 9", paths=200
    ),
    "joint": partial(vs.distribution, MODEL, vs.Joint("A", PEAK["peak"]), [1, 2], given="B > 9", paths=500),
    "posterior": partial(vs.infer, MODEL, DATA, priors=PRIORS, tolerances=[20, 6], samples=200),
}


@cache
def result_of(name):
    return CALLS[name](seed=2**127 + 1)
