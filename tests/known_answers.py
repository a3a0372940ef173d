"""Small models with checked answers, most of them from ../shared/answers.md, for tests and benchmarks."""

import numpy as np
from scipy import stats

import vecssa as vs
from tests.questions import BIRTHS, SIR, TELEGRAPH

R = vs.Reaction
_FUTILE = vs.Model(
    {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0},
    [
        *(R("S1 + S2 <-> S3", rate=(1, 1)), R("S3 -> S1 + S5", rate=0.1)),
        *(R("S4 + S5 <-> S6", rate=(1, 1)), R("S6 -> S4 + S2", rate=0.1)),
    ],
)
_SIRS = vs.Model(
    {"S": 100, "I": 1, "R": 0}, [R("S + I -> 2 I", rate=0.002), R("I -> R", rate=0.2), R("R -> S", rate=0.1)]
)
# Each is (model, condition, time, the probability that it has held by then).
RARE = {
    "queue": (vs.Model({"X": 40}, [R("-> X", rate=1), R("X ->", rate=0.025)]), "X >= 80", 100, 2.985961e-7),
    "isomers": (vs.Model({"A": 100, "B": 0}, [R("A <-> B", rate=(0.12, 1))]), "B >= 30", 10, 1.191148e-5),
    "futile cycle": (_FUTILE, "S5 <= 25", 100, 1.738153e-7),
    "SIRS": (_SIRS, "I >= 50", 30, 2.936461e-12),
}

_SCHLOEGL, _OVER = vs.examples.schloegl(), {"until": "I == 0"}
_SIS = vs.Model({"I": 33}, [R("I -> 2 I", propensity="1.5 * I * (100 - I) / 100"), R("I ->", rate=1)])
# Each is (model, statistic, keywords, the answer at an infinite time).
ENDLESS = {
    "telegraph gene": (
        TELEGRAPH,
        ["M", vs.Variance("M"), "M == 0"],
        {},
        np.array([9.375, 47.04241, 0.1840027]),
    ),
    "Schlögl": (_SCHLOEGL, ["X", "X > 256"], {}, np.array([454.8613, 0.779739])),
    "Schlögl, passage up": (_SCHLOEGL, vs.FirstPassage("X >= 563"), {"initial": {"X": 82}}, 50_307.9),
    "Schlögl, passage down": (_SCHLOEGL, vs.FirstPassage("X <= 82"), {"initial": {"X": 563}}, 178_100.5),
    "SIS, extinction": (_SIS, vs.FirstPassage("I == 0"), {}, 2379.213),
    "SIR, size and duration": (SIR, ["R", "R > 20", "time"], _OVER, np.array([38.34319, 0.480105, 5.251365])),
    "SIR, size given": (SIR, "R", {"given": "R > 20", **_OVER}, 77.48266),
    "SIR, peak": (SIR, vs.Maximum("I"), _OVER, 11.71674),
}

_CASCADE = vs.Model(
    {f"X{i}": 0 for i in range(1, 11)},
    [
        R("-> X1", rate="b"),
        *(R(f"X{i} -> X{i} + X{i + 1}", rate="k") for i in range(1, 10)),
        *(R(f"X{i} ->", rate="g") for i in range(1, 11)),
    ],
    {"b": 10, "k": 5, "g": 1},
)
_GENE = vs.Model(
    {"M": 0, "P": 0},
    [R("-> M", rate=0.6), R("M -> M + P", rate=1.7329), R("M ->", rate=0.3466), R("P ->", rate="g")],
    {"g": 0.0023},
)
# Each is (model, statistic, time, the derivative in each parameter).
DERIVATIVES = {
    "cascade": (_CASCADE, "X10", 1, np.array([0.2176279, 3.917302, -1.962454])),
    "gene": (_GENE, "P", 100, np.array([-12_213.87])),
}

_WAVE = vs.Model(
    {"X": 0}, [R("-> X", rate="3 * (1 + sin(2 * pi * time / P))"), R("X ->", rate=0.5)], {"P": 24}
)
_SWITCH = vs.Model(
    {"X": 250},
    [R("2 X <-> 3 X", rate=(0.015, 1e-4 / 6)), R("-> X", rate=200), R("X ->", rate="out")],
    {"out": 3.5},
)
# Derivatives that a step of a tenth would miss (../shared/faults.md). Each is (model, statistic, time, keywords, it).
STEEP = {
    "a narrow tail": (
        BIRTHS,
        "X > 1070",
        1,
        {"parameters": {"k": 1000}, "rtol": 0.1},
        stats.poisson.pmf(1070, 1000),
    ),
    "a rate of zero": (vs.Model({"X": 50}, [R("X ->", rate="d")], {"d": 0}), "X", 1e4, {"rtol": 0.1}, -5e5),
    "a rate near its bound": (
        vs.Model({"X": 0}, [R("-> X", rate="10 * (1 - p)")], {"p": 0.9}),
        "X",
        1,
        {"rtol": 0.05},
        -10,
    ),
    "a period": (_WAVE, "X", 240, {"atol": 0.5}, -12.27),
    "a switch": (_SWITCH, "X > 300", 4, {"paths": 1000}, -3.127),
}

_RESET = vs.Model(
    {"X": 250}, [R("-> X", rate=2000), R("X ->", rate=10)], events=[vs.Event("X >= 260", {"X": 100})]
)
_LATENT = vs.Model(
    {"G": 1, "On": 0, "X": 0}, [R("G -> On", rate=1e-3), R("-> X", rate=10), R("On -> On + 100 X", rate=100)]
)
# Means that a rare jump moves (../shared/faults.md), in the same form.
JUMPS = {
    "a rare reset": (_RESET, "X", 0.7, {"atol": 0.12}, 199.9626),
    "a rare switch": (_LATENT, "X", 1, {"rtol": 0.05}, 10 + 1e4 * (1 + np.expm1(-1e-3) / 1e-3)),
}
