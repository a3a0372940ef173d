"""Sections on spatial models."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

import vecssa as vs
from benchmarks.cases import SPATIAL_CASES, flattened
from benchmarks.peers import fastest_peer
from benchmarks.race import LARGEST_GAP
from benchmarks.speed.answers import SCORE, between_peer_runs
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, peak_megabytes, print_table

COUPLINGS = [vs.SplitPropensity(), vs.CommonProcess(), vs.GroupedSampling(), vs.MultiChoice(67)]
_SHEET = """
import numpy as np, vecssa as vs
start = np.zeros((64, 64), int)
start[32, 32] = 1000
model = vs.SpatialModel(vs.examples.diffusion().model, vs.Grid((64, 64)), {"S1": "d"}, {"S1": start})
for method in (vs.Direct(), vs.TauLeap(0.1)):
    vs.simulate(model, [0.25, 0.5], paths=1000, method=method, seed=1, progress=False)
"""


def voxels(settings: Settings) -> list[Check]:
    """Diffusion with production up to time 4, in ns per event, and the memory of 1,000 paths on a 64 × 64 grid."""
    line, end, paths = vs.examples.diffusion(), 4, settings.paths * 2 // 5
    long = vs.SpatialModel(line.model, vs.Grid(1001), {"S1": "d"}, {"S1": 250 * (np.arange(1001) == 500)})
    shared = {"paths": paths, "seed": 1, "progress": False}
    calls = {
        name: partial(vs.estimate, model, "sum(S2)", end, **shared)
        for name, model in (("101", line), ("1,001", long))
    }
    for coupling in COUPLINGS:
        calls[repr(coupling)] = partial(
            vs.sensitivity, line, "sum(S2)", end, wrt="d", step=0.1, coupling=coupling, **shared
        )
    calls["split tau–exact"] = partial(vs.couple, line, end, coarse=vs.TauLeap(0.25), species="S2", **shared)
    pairs = list(calls)[2:]
    events = float(vs.simulate(line, end, paths=400, species=[], seed=1)["steps"].mean())
    peer, before = fastest_peer(flattened(line), end)
    timings = interleave(calls, settings.rounds if settings.full else 1)
    theirs = min(before, fastest_peer(flattened(line), end, names=[peer])[1])
    costs = {name: timings.seconds(name) / paths for name in calls} | {f"{peer}, 101": theirs}
    print_table(
        ["voxels, or pair", "ns per event"], [(name, 1e9 * cost / events) for name, cost in costs.items()]
    )
    return [
        Check("An event's cost on 101 voxels over the peer's", costs["101"] / theirs, "at most", 0.25),
        Check("An event's cost on 1,001 voxels over 101", timings.ratio("1,001", "101"), "at most", 4),
        *(
            Check(f"A pair's cost over one path: {name}", timings.ratio(name, "101"), "at most", 4)
            for name in pairs
        ),
        Check("Peak MB on a 64 × 64 grid", peak_megabytes(_SHEET), "at most", 2000),
    ]


def graphs(settings: Settings) -> list[Check]:
    """An epidemic on 1,000 nodes with 10 random neighbours each, against one on a 40 × 25 grid, in ns per event."""
    rng, size = np.random.default_rng(1), 1000
    weights = np.zeros((size, size))
    for node, row in enumerate(weights):
        row[(node + 1 + rng.choice(size - 1, 10, replace=False)) % size] = rng.uniform(0, 0.8, 10)
    reactions = [vs.Reaction("S + I -> 2 I", rate=0.1), vs.Reaction("I ->", rate=1)]
    local, paths = vs.Model({"S": 10, "I": 1}, reactions), settings.paths // 5
    spaces = {"grid": vs.Grid((40, 25)), "graph": vs.Graph(weights)}
    models = {name: vs.SpatialModel(local, space, {"S": 0.05, "I": 0.05}) for name, space in spaces.items()}
    calls = {
        name: partial(vs.simulate, model, 0.5, paths=paths, species=[], seed=1, progress=False)
        for name, model in models.items()
    }
    events = {name: float(call()["steps"].sum()) for name, call in calls.items()}
    timings = interleave(calls, settings.rounds if settings.full else 1)
    print_table(["space", "ns per event"], [(n, 1e9 * timings.seconds(n) / events[n]) for n in calls])
    ratio = timings.ratio("graph", "grid") * events["grid"] / events["graph"]
    return [Check("An event's cost on a graph over that on a grid", ratio, "at most", 2)]


def few_voxels(settings: Settings) -> list[Check]:
    """Twenty paths of an epidemic in 12 voxels, against the same written out as a well-mixed model."""
    reactions = [vs.Reaction("S + I -> 2 I", rate=0.001), vs.Reaction("I ->", rate=1)]
    model = vs.SpatialModel(vs.Model({"S": 2000, "I": 3}, reactions), vs.Grid(12), {"I": 0.05})
    calls = {
        name: partial(vs.simulate, each, 10, paths=20, species=[], seed=1, progress=False)
        for name, each in (("in space", model), ("written out", flattened(model)))
    }
    timings = interleave(calls, settings.rounds)
    print_table(["model", "seconds"], [(name, timings.seconds(name)) for name in calls])
    return [Check("A few voxels over the model written out", timings.ratio(*calls), "at most", 2)]


def sensitivities(settings: Settings) -> list[Check]:
    """sensitivity() choosing its coupling, against independent runs of the fastest peer, projected."""
    checks = []

    def rows() -> Iterator[list[object]]:
        for name, case in SPATIAL_CASES.items():
            keywords = {
                "wrt": case.wrt,
                "step": case.step,
                "atol": case.half_width,
                "seed": 1,
                "progress": False,
            }
            call = partial(vs.sensitivity, case.model, case.statistic, case.end, **keywords)
            seconds, result, per_path = between_peer_runs(flattened(case.model), case.end, call)
            theirs = 2 * per_path * 2 * case.variance * (SCORE / (case.half_width * case.step)) ** 2
            gap = abs(result["estimate"] - case.value) / np.hypot(
                result["standard_error"], case.standard_error
            )
            gain = theirs / seconds if gap < LARGEST_GAP else math.nan
            checks.append(Check(f"Speed-up of the automatic sensitivity: case {name}", gain, "at least", 200))
            chosen = result.attrs["coupling"] + " with controls" * ("controls" in result.attrs["reason"])
            yield [
                name,
                f"{float(result['estimate']):.0f} ± {case.half_width}",
                chosen,
                seconds,
                theirs,
                gain,
            ]

    print_table(["case study", "derivative", "coupling", "seconds", "peer, projected", "speed-up"], rows())
    return checks
