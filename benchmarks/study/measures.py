"""What the study measures. Each measure gives a part of its Dataset."""

from __future__ import annotations

import math
import tracemalloc
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

import vecssa as vs
from benchmarks.cases import ring
from benchmarks.loops import Network, method_loop, sample
from benchmarks.peers import PEERS, QUICK_TO_BUILD, fastest_peer
from benchmarks.scalar import Unsupported
from benchmarks.timing import interleave, paths_within, timed
from benchmarks.workloads import Problem, Workload, spatial, well_mixed
from vecssa.estimators.planning.rival import left_out
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.large_arrays import evaluate_with_numexpr
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.model.expression import evaluate
from vecssa.model.syntax import parse
from vecssa.verbs.overrides import build_ensemble


@dataclass(frozen=True)
class Scale:
    """A run that would take more than `seconds` is left out."""

    paths: Sequence[int]
    reactions: Sequence[int]
    events: int
    seconds: float
    peers: Sequence[str]


QUICK = Scale([1, 10, 100, 1000, 10_000], [2, 50, 500, 5000], 300, 1.5, QUICK_TO_BUILD)
FULL = Scale([10**power for power in range(7)], [2, 10, 50, 200, 1000, 5000], 1000, 40, list(PEERS))


def _peer_cost(model: vs.Model, end: float, events: float, names: Sequence[str]) -> float:
    try:
        return 1e9 * fastest_peer(model, end, 0.05, names)[1] / events
    except Unsupported:
        return math.nan


def _costs(work: Workload, scale: Scale) -> tuple[list[float], list[float]]:
    """In ns per event at each size. The loop, whose cost has no size, is timed beside each to cancel drift."""
    arrays, loops = [math.nan] * len(scale.paths), [math.nan] * len(scale.paths)
    with suppress(vs.ModelError, vs.SimulationError):  # a user's model may rule a method out
        work.arrays(2, 0)
        few = paths_within(partial(work.loop, seed=0), scale.seconds / 50) if work.loop else 0
        for index, paths in enumerate(scale.paths):
            if paths >= work.fewest_paths:
                calls = {"arrays": partial(work.arrays, paths, 1)} | (
                    {"loop": partial(work.loop, few, 1)} if few else {}
                )
                timings = interleave(calls, 1)
                arrays[index] = 1e9 * timings.seconds("arrays") / (paths * work.events)
                loops[index] = 1e9 * timings.seconds("loop") / (few * work.events) if few else math.nan
                if timings.seconds("arrays") * (10 if paths >= 10_000 else 3) > scale.seconds:
                    break
    return arrays, loops


def by_paths(problem: Problem, end: float, scale: Scale) -> xr.Dataset:
    """Cost per event against the number of paths"""
    workloads = well_mixed(problem) | spatial(scale.events / 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vs.VecssaWarning)
        arrays, loops = np.array([_costs(work, scale) for work in workloads.values()]).transpose(1, 0, 2)
    peer = _peer_cost(problem.model, problem.end, problem.events, scale.peers)
    variables = {
        "array_cost": (("kernel", "paths"), arrays),
        "loop_cost": (("kernel", "paths"), loops),
        "peer_cost": peer,
    }
    return xr.Dataset(variables, {"kernel": list(workloads), "paths": list(scale.paths)})


def by_reactions(problem: Problem, end: float, scale: Scale) -> xr.Dataset:
    """Cost per event against the number of reactions"""
    rows = []
    for size in scale.reactions:
        model, until, paths = ring(size), 4 * scale.events / size, 1000
        run = partial(vs.simulate, model, until, species="X0", seed=1, progress=False)
        run(paths=paths // 2)  # compiling is left out, as it is for the loop and the peers
        seconds, result = timed(partial(run, paths=paths))
        events = float(result["steps"].mean())
        loop = partial(sample, method_loop(Network.of(model), vs.Direct()), until, seed=1)
        few = paths_within(loop, 0.1)
        peers = ["rebop sparse"] if size > 100 else QUICK_TO_BUILD
        costs = seconds / paths, timed(partial(loop, few))[0] / few
        rows.append([*(1e9 * cost / events for cost in costs), _peer_cost(model, until, events, peers)])
    coords = {"reactions": list(scale.reactions), "simulator": ["vecssa", "plain loop", "fastest peer"]}
    return xr.Dataset({"network_cost": (("reactions", "simulator"), rows)}, coords)


class _Ticks(Observer):
    count = 0

    def observe(self, span: Span) -> None:
        self.count += span.channels.size if isinstance(span, Stretch) else 0


def waste_and_memory(problem: Problem, end: float, scale: Scale) -> xr.Dataset:
    """Lanes wasted by masking, and peak memory"""
    ensemble = build_ensemble(problem.model, problem.end, None, None)
    wasted, peaks = [], []
    for paths in scale.paths:
        ticks, width = _Ticks(), min(paths, ensemble.network.block_width)
        stats = vs.Direct().run(
            ensemble.network, ensemble.start(np.arange(width)), [ticks], np.random.default_rng(1)
        )
        wasted.append(1 - stats.steps.sum() / ticks.count)
        peaks.append([])
        for verb in (partial(vs.simulate, problem.model), partial(vs.estimate, problem.model, problem.watch)):
            tracemalloc.start()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", vs.VecssaWarning)
                verb(np.linspace(0, problem.end / 2, 11), paths=max(paths, 2), seed=1, progress=False)
            peaks[-1].append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    variables = {"wasted": ("paths", wasted), "peak_megabytes": (("paths", "verb"), peaks)}
    return xr.Dataset(variables, {"paths": list(scale.paths), "verb": ["simulate", "estimate"]})


def formulas(problem: Problem, end: float, scale: Scale) -> xr.Dataset:
    """NumPy against numexpr on a rate law"""
    import numexpr

    numexpr.set_num_threads(1)
    law, sizes, rows = (
        parse("3 * A * A * B / (40 + A * A) / (1 + 0.2 * B) + 0.5 * B"),
        4 ** np.arange(4, 12),
        [],
    )
    program = Program([law], {"A": 0, "B": 1})
    for size in sizes:
        state = np.random.default_rng(1).random((2, size))
        values, bound = {"A": state[0], "B": state[1]}, program.bind(state, np.empty((1, size)))
        ways = {
            "NumPy expression": partial(evaluate, law, values),
            "NumPy in place": lambda bound=bound: [function(*operands) for function, operands in bound],
            "numexpr": partial(evaluate_with_numexpr, law, values),
        }
        timings = interleave(ways, 9 if size < 1e5 else 3, warm_up=True)
        rows.append([1e9 * timings.seconds(name) / size for name in ways])
    return xr.Dataset(
        {"formula_cost": (("elements", "evaluator"), rows)}, {"elements": sizes, "evaluator": list(ways)}
    )


def by_tolerance(problem: Problem, end: float, scale: Scale) -> xr.Dataset:
    """Time against tolerance"""
    ways = {"plain": {"method": vs.Direct()}, "multi-level": {"control_variates": False}, "automatic": {}}
    tolerances = 0.1 / 3.0 ** np.arange(8)
    seconds = np.full((len(ways), tolerances.size), np.nan)
    for row, keywords in zip(seconds, ways.values(), strict=True):
        for index, rtol in enumerate(tolerances):
            call = partial(vs.estimate, problem.model, problem.watch, end, rtol=rtol, seed=1, progress=False)
            with warnings.catch_warnings(), left_out():
                warnings.simplefilter("ignore", vs.VecssaWarning)
                spent, result = timed(partial(call, max_seconds=max(8, 2 * scale.seconds), **keywords))
            row[index] = spent if result["converged"] else np.nan
            if not row[index] < max(3, scale.seconds / 2):
                break
    return xr.Dataset(
        {"seconds": (("estimator", "rtol"), seconds)}, {"estimator": list(ways), "rtol": tolerances}
    )


MEASURES = [by_paths, by_reactions, waste_and_memory, formulas, by_tolerance]
