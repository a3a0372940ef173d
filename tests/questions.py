"""Small models whose answers are known, for the tests of what can be asked."""

import matplotlib

import vecssa as vs
from tests.laws import agrees

matplotlib.use("Agg")

R = vs.Reaction
BIRTHS = vs.Model({"X": 0}, [R("-> X", rate="k", name="birth")], {"k": 10})
QUEUE = vs.Model(
    {"X": 0}, [R("-> X", rate="k", name="birth"), R("X ->", rate="d", name="death")], {"k": 10, "d": 1}
)
SIR = vs.Model(
    {"S": 99, "I": 1, "R": 0},
    [R("S + I -> 2 I", rate="b", name="infection"), R("I -> R", rate=1)],
    {"b": 0.02},
)
TELEGRAPH = vs.Model(
    {"Off": 1, "On": 0, "M": 0},
    [R("Off <-> On", rate=(0.25, 0.15)), R("On -> On + M", rate=15), R("M ->", rate=1)],
)


def is_right(result, truth):
    return agrees(result["estimate"], truth, result["standard_error"] + 1e-12)
